"""A large question is compiled. Forced onto small ones, that gives NumPy's answers."""

import numpy as np
import pandas as pd
import pytest

import jaxmarkov as jm
from jaxmarkov.results.course import cohort_course as course
from jaxmarkov.results.course import compiled_carrying
from tests.results.test_one_course import fitted

pytestmark = pytest.mark.filterwarnings("ignore::jaxmarkov.NoticeWarning")
PEOPLE = pd.DataFrame({"age": np.linspace(58, 72, 9), "x": np.arange(9) % 2})


def standardised(fit):
    return fit.life_expectancy(70, population=PEOPLE, start=3)[["estimate", "lower", "upper"]]


def survival(fit):
    return fit.survival(70, population=PEOPLE, level=None).estimate


def treated(kind, ratio):
    def totals(fit):
        effect = {kind: "effect", "moves": ["well:ill"], "until": 4, "wanes_until": 70}
        rewards = {"cost": {"moves": {"well:ill": 50}}, "years": {"living": 1}}
        plan = {"horizon": 140, "threshold": 1, "population": PEOPLE, "rewards": rewards}
        plan["rewards"] = {name: own | {"discount": 0.03} for name, own in rewards.items()}
        plan["uncertain"] = {"effect": {"value": ratio, "se": 0.2 * ratio, "distribution": "gamma"}}
        plan["strategies"] = {"a": {}, "b": {"treatment": effect}}
        return jm.decide(fit, plan, draws=37).draws().select_dtypes("number")

    return totals


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiling")
@pytest.mark.parametrize(
    ("seed", "question"),
    [
        *((seed, standardised) for seed in (2, 5)),
        *((seed, survival) for seed in (1, 3)),
        (5, treated("hazard_ratio", 0.6)),
        (10, treated("risk_ratio", 2.0)),
    ],
)
def test_the_compiled_loop_gives_the_same_answers(seed, question, monkeypatch):
    expected, programs, compile_one = question(fitted(seed)), [], compiled_carrying.program_for

    def counted(*given):
        programs.append(given)
        return compile_one(*given)

    monkeypatch.setattr(compiled_carrying, "program_for", counted)
    monkeypatch.setattr(course, "_WORTH_COMPILING", 4000)
    # The last block of members and that of points are then smaller than the others.
    monkeypatch.setattr(course, "lanes_at_once", lambda *_: {3: 500, 10: 20}.get(seed, 99))
    np.testing.assert_allclose(question(fitted(seed)), expected, rtol=1e-7)
    assert programs
