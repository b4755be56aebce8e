"""Autodiff on a device equals the hand-written derivatives on the host, in every layout."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

from jaxmarkov.engine.device import packing, totals
from jaxmarkov.engine.device.device_likelihood import DeviceLikelihood
from jaxmarkov.engine.device.packing import Geometry
from jaxmarkov.engine.mixed import likelihood_of
from jaxmarkov.engine.units import Units
from jaxmarkov.fitting.differences import differenced
from jaxmarkov.fitting.records.cohort_problems import cohort_problem
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.runtime.devices import BlockSizes
from tests.engine import cases
from tests.engine.cases import EMISSIONS, Case, random_records
from tests.engine.reference import histories
from tests.oracle import STATES

pytestmark = pytest.mark.usefixtures("quick_compiling")
PLAIN = {"states": STATES, "absorbing": "dead"}
KINDS = {
    "random": (cases.random_case, range(40)),
    "more": (cases.case_with_more, range(24)),
    "clock": (cases.case_with_clock, range(12)),
    "curved": (partial(cases.case_with_clock, formula="log(age + 1) + treated"), range(2)),
    "background": (cases.case_with_background, range(2)),
    "substates": (cases.case_with_substates, range(4)),
    "stays": (cases.case_with_stays, range(4)),
    "stays and more": (cases.case_with_stays_and_more, range(2)),
}
EVERY_CASE = [(kind, seed) for kind, (_, seeds) in KINDS.items() for seed in seeds]
SOME_CASES = [("random", 2), ("random", 7), ("more", 1), ("clock", 4), ("stays", 2)]
# Gaps reach five cycles, so the first two must cut some into several slots.
WAYS = [
    Geometry(2),
    Geometry(3, 2),
    Geometry(7, 2, has_tables=True),
    Geometry(8, 3, has_tables=True, is_joined=True),
    Geometry(5),
]


@pytest.fixture
def case(kind, seed, monkeypatch):
    """In several small blocks. The seed also picks the way in which vectors move."""
    found = KINDS[kind][0](seed)
    is_stepped = packing.has_clock(found.model) or found.model.is_timed
    way = WAYS[0 if is_stepped else seed % len(WAYS)]
    monkeypatch.setattr(packing, "_cheapest", lambda *_: (1.0, way))
    monkeypatch.setattr(packing, "block_sizes", lambda: BlockSizes(2, 16, 1, 4))
    return found


def both(case):
    host = likelihood_of(case.cohort, case.model)
    return host, DeviceLikelihood.of(Units.distinct(case.cohort, case.model), case.model)


def assert_agree(likelihoods, compute):
    for wanted, found in zip(*map(compute, likelihoods), strict=True):
        assert np.isfinite(wanted).all()
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)


def gradients(case, likelihood):
    return likelihood.evaluate(case.points, likelihood.pooled(case.weights)[:, None], 0.01)


def second_derivatives(case, likelihood):
    weights = likelihood.pooled(case.weights)[:, None]
    return likelihood.derivatives(case.points[:, 0], weights, 0.01, None)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "seed"), EVERY_CASE)
def test_autodiff_equals_the_hand_written_gradient(case):
    host, device = both(case)
    assert_agree((host, device), partial(gradients, case))
    assert device.care == "flagged"


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "seed"), SOME_CASES)
def test_the_careful_pass_changes_nothing(case, monkeypatch):
    monkeypatch.setattr(totals, "_is_doubted", lambda sensitivity: (sensitivity != np.e).all())
    host, device = both(case)
    assert_agree((host, device), partial(gradients, case))
    assert device.care == "guarded"


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "seed"), SOME_CASES)
def test_hessians_and_scores_equal_the_hosts(case):
    likelihoods, point = both(case), case.points[:, 0]
    assert_agree(likelihoods, partial(second_derivatives, case))
    assert_agree(likelihoods, lambda own: [own.scores(point, np.eye(len(point))[:, :4])])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "seed"), [("random", 2), ("random", 5), ("clock", 2)])
def test_differences_give_the_hessian_and_the_size_of_their_error(case):
    problem = cohort_problem(
        case.cohort, case.model, case.coordinates, RecordOptions(backend="jax")
    )
    found = differenced(replace(problem, barrier=0.01), case.points[:, 0], None)
    wanted = second_derivatives(case, both(case)[0])[2]
    error = np.abs(found.hessian - wanted).max()
    assert error < 1e-6 * np.abs(wanted).max()
    assert error < 30 * np.abs(found.error).max()


def test_long_histories_equal_stepping_through_them():
    options = PLAIN | EMISSIONS[1]
    records = random_records(0, options, 2, 600, mortality=0)
    records.loc[len(records) - 1, ["state", "marker"]] = "dead", np.nan
    case = Case.of(options, records)
    likelihoods = both(case)
    stepped = sum(map(case.reference.stepped, histories(case.records)))
    assert gradients(case, likelihoods[1])[0][0] == pytest.approx(stepped, abs=1e-8)
    assert_agree(likelihoods, partial(gradients, case))


def test_the_program_does_not_grow_with_the_cohort(x64):
    options, texts = PLAIN | EMISSIONS[0] | {"covariates": "dose"}, []
    records = random_records(0, options, 1500)
    for copies in (1, 8):
        frame = records.loc[records.index.repeat(copies)]
        frame = frame.assign(subject=frame.subject + 1500 * (np.arange(len(frame)) % copies))
        frame["dose"] += 1e-6 * frame.subject
        case = Case.of(options, frame)
        blocks = both(case)[1].data(np.ones((Units.distinct(case.cohort, case.model).count, 1)))[0]
        blocks = replace(blocks, weights=blocks.weights[:, 0])
        total = jax.jit(jax.grad(partial(totals.sound_total, case.model)))
        texts.append(total.lower(case.points[:, 0], blocks).as_text())
    assert len(texts[1]) == pytest.approx(len(texts[0]), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "is_packed"),
    [
        ({"covariates": "dose + treated", "exact": "dead", "at": (3,)}, True),
        ({"covariates": "dose", "clock": "dose=0.1"}, True),
        ({"covariates": "dose", "classes": 2}, False),
        ({"covariates": "dose", "link": "scaled"}, False),
    ],
)
def test_leaving_out_lanes_without_weight_changes_nothing(options, is_packed, monkeypatch):
    monkeypatch.setattr(packing, "_cheapest", lambda *_: (1.0, Geometry(2)))
    monkeypatch.setattr(packing, "block_sizes", lambda: BlockSizes(8, 16, 1, 4))
    records = random_records(1, PLAIN, 40, 6, gap=2)
    records["dose"] = np.sin(records.subject) + 0.1 * records.time
    case = Case.of(PLAIN | options, records)
    likelihoods, drawn = both(case), np.random.default_rng(0).poisson(1, 40).astype(float)

    def resampled(likelihood):
        return likelihood.evaluate(case.points, likelihood.pooled(drawn)[:, None], 0.01)

    assert_agree(likelihoods, resampled)
    device = likelihoods[1]
    every, used = (device.data(w)[1].sum() for w in (None, device.pooled(drawn)[:, None]))
    assert (used < every) == is_packed
