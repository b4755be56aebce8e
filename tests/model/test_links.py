"""A link is one module, and no other code knows it by name."""

import ast
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jaxmarkov as jm
from jaxmarkov.model import links
from jaxmarkov.model.links import LINKS, link_named, logit, normaliser_of
from jaxmarkov.options.for_records import FitOptions
from tests import oracle


def lines_that_test_a_name(source):
    """The lines that compare something with a link's name, or that look one up in a dictionary."""

    def operands(node):
        if isinstance(node, ast.Dict):
            # As a key, "hazard" names the option or a column.
            return [key for key in node.keys if key and getattr(key, "value", "") != "hazard"]
        return [node] if isinstance(node, ast.Compare | ast.MatchValue) else []

    return [
        part.lineno
        for node in ast.walk(ast.parse(source))
        for operand in operands(node)
        for part in ast.walk(operand)
        if getattr(part, "value", None) in LINKS or getattr(part, "id", None) == "DEFAULT_LINK"
    ]


def test_no_code_outside_the_links_tests_a_name():
    assert lines_that_test_a_name('link == "scaled"\nlink in ("logit",)\nlink != DEFAULT_LINK') == [
        1,
        2,
        3,
    ]
    home = Path(links.__file__).parent
    outside = [path for path in Path(jm.__file__).parent.rglob("*.py") if path.parent != home]
    lines = {path: lines_that_test_a_name(path.read_text(encoding="utf-8")) for path in outside}
    assert {path: found for path, found in lines.items() if found} == {}


@pytest.mark.parametrize(
    "name", [name for name in LINKS if hasattr(link_named(name), "normaliser")]
)
def test_a_normaliser_is_the_likelihood_of_its_links_shares(name):
    effects, counts = np.array([0, -1.5, -0.9]), np.array([7.0, 2, 3])
    reference, free = np.array([[True, False, False]]), np.ones((1, 3), bool)

    def normaliser(moves):
        return normaliser_of(name)(np.exp(moves), counts[0], counts.sum())

    term, expected, cross = normaliser(effects[1:])
    shares = link_named(name).shares(effects[None], free, reference)[0]
    assert counts @ effects + term == pytest.approx(counts @ np.log(shares), rel=1e-12)
    stepped = normaliser(effects[1:, None] + 1e-30j * np.eye(2))
    np.testing.assert_allclose(stepped[0].imag * 1e30, -expected, rtol=1e-12)
    second = expected[:, None] * (np.eye(2) + cross)
    np.testing.assert_allclose(stepped[1].imag * 1e30, second, rtol=1e-12)


@pytest.fixture(params=[None, logit.normaliser], ids=["no normaliser", "a copy of the logit's"])
def new_link(request, monkeypatch):
    """Odds of ``x + sqrt(1 + x^2)``, whose tails are far heavier than the logit's."""

    def pull_back(gradient, shares, reference):
        odds = shares / (shares * reference).sum(1, keepdims=True)
        return logit.pull_back(gradient, shares, reference) * 2 * odds / (1 + odds**2)

    module = SimpleNamespace(
        RATIO="ratio",
        DESCRIPTION="a link with heavy tails",
        CONSTRAINED=False,
        shares=lambda effects, *masks: logit.shares(np.arcsinh(effects), *masks),
        pull_back=pull_back,
        effects=lambda shares, reference: np.sinh(logit.effects(shares, reference)),
        normaliser=request.param,
        __spec__=None,
    )
    monkeypatch.setitem(sys.modules, f"{links.__name__}.heavy", module)
    for name, holder in list(sys.modules.items()):
        if name.startswith("jaxmarkov.") and getattr(holder, "LINKS", None) is LINKS:
            monkeypatch.setattr(holder, "LINKS", (*LINKS, "heavy"))
    monkeypatch.setitem(vars(FitOptions.declarations()["link"].rules), "choices", (*LINKS, "heavy"))
    return "heavy"


@pytest.mark.filterwarnings("ignore::jaxmarkov.NoticeWarning")
def test_a_new_link_gives_the_best_of_all_cuts(new_link):
    visits = oracle.schedule(300, 2, longest=8)
    visits["dose"] = visits.subject % 4
    records = jm.simulate(
        [[[0.97, 0.03], [0, 1]], [[0.95, 0.05], [0, 1]]],
        visits,
        cuts=[4],
        coefficients={"1:2": {"dose": 1.0}},
        observed="changes",
    )
    options = {"covariates": "dose", "link": new_link}
    fit = jm.fit_piecewise(records, cuts=1, min_length=2, **options)
    first, last = records.time.min(), records.time.max()
    values = {
        cut: jm.fit_piecewise(records, at=[cut], **options).log_likelihood
        for cut in range(first + 2, last - 1)
    }
    assert fit.cuts == (max(values, key=values.get),)
    assert fit.log_likelihood == pytest.approx(max(values.values()), abs=1e-5)
    # Regressions that took this link for the logit would give other heights at the other cuts.
    (profile,) = fit.cut_profiles
    heights = dict(zip(profile.times, profile.log_likelihoods, strict=True))
    np.testing.assert_allclose([heights[cut] for cut in values], [*values.values()], atol=1e-3)
