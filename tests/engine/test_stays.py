"""Where moves depend on the time in a state, the likelihood and decoding equal enumerated paths."""

import numpy as np
import pytest

from jaxmarkov.engine import batches, stay_reader
from jaxmarkov.engine.mixed import likelihood_of
from jaxmarkov.engine.units import Units
from jaxmarkov.results.subjects.decoding import Subjects
from tests.engine.cases import EMISSIONS, Case, case_with_stays, case_with_stays_and_more
from tests.engine.reference import histories, reported
from tests.engine.semi_markov import SemiMarkov
from tests.engine.test_likelihood import PLAIN, assert_same, random_records

SEEDS = range(30)


def reference_of(case):
    table = reported(case.model, case.points[:, 0])
    return SemiMarkov(table, case.options, case.options.get("at", ()))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_likelihood_and_decoding_equal_enumerated_paths(seed):
    case = case_with_stays(seed)
    reference, totals, smoothed, ahead = reference_of(case), [], [], []
    for rows in histories(case.records):
        paths, chances, durations = reference.paths(rows)
        at_rows = paths[:, [row["time"] - rows[0]["time"] for row in rows]]
        totals.append(chances.sum())
        smoothed += [chances @ np.eye(3)[states] / totals[-1] for states in at_rows.T]
        ahead.append(np.zeros(3))
        for latent, path in np.argwhere(chances > 0):
            key = paths[path, -1], latent + 1, rows[-1]["time"], durations[path]
            ahead[-1] += chances[latent, path] * next_row(reference, rows[-1], key) / totals[-1]
    weights = case.records.groupby("subject").weight.first() ** ("weights" in case.options)
    for shortcuts in (True, False):
        assert_same([case.evaluated(shortcuts=shortcuts)[0][0]], [weights @ np.log(totals)])
    subjects = Subjects(case.cohort, case.model, case.points[:, 0])
    decoded, kept = subjects.decoded, subjects.labels.astype(int)
    assert_same([np.bincount(case.cohort.histories.owner, decoded.terms)], [np.log(totals)[kept]])
    later = subjects.forecast(subjects.point, subjects.last_rows, decoded.origins, 1)
    assert_same([subjects.by_state(later)], [np.array(ahead)[kept]])
    if len(decoded.path) == len(case.records):
        assert_same([decoded.smoothed], [np.reshape(smoothed, (len(case.records), -1))])
        by_state = np.sum(smoothed, axis=1)
        assert_same([by_state[np.arange(len(by_state)), decoded.path]], [by_state.max(1)])


def next_row(reference, row, key):
    known = reference.__dict__.setdefault("known", {})
    if (place := (row["subject"], *key)) not in known:
        known[place] = reference.row_of(*key[:3], row, key[3])
    return known[place]


@pytest.mark.parametrize("seed", SEEDS[:10])
def test_each_row_is_predicted_from_the_earlier_rows_alone(seed):
    case = case_with_stays(seed)
    if case.options.get("observed") == "changes":
        case = case_with_stays(seed, observed="visits")
    reference, wanted = reference_of(case), []
    reference.options = reference.options | {"exact": None}
    for rows in histories(case.records):
        blank = rows[-1] | {"state": "", "marker": np.nan, "count": np.nan}
        paths, chances, _ = reference.paths([*rows[:-1], blank])
        wanted.append(chances.sum(0) @ np.eye(3)[paths[:, -1]] / chances.sum())
    subjects = Subjects(case.cohort, case.model, case.points[:, 0])
    last, kept = subjects.last_rows, subjects.labels.astype(int)
    is_visit = ~case.cohort.entered[last]
    found = subjects.by_state(subjects.decoded.predicted[last])
    assert_same([found[is_visit]], [np.array(wanted)[kept][is_visit]])


@pytest.mark.parametrize(
    ("make", "seed"),
    [
        *((case_with_stays, k) for k in SEEDS[:15]),
        *((case_with_stays_and_more, k) for k in range(6)),
    ],
)
def test_derivatives_equal_finite_differences(make, seed):
    case = make(seed)
    likelihood, point = likelihood_of(case.cohort, case.model), case.points[:, :1]
    weights, moves = likelihood.pooled(case.weights)[:, None], 1e-6 * np.eye(len(point))
    above, below = (likelihood.evaluate(point + move, weights, 0.0) for move in (moves, -moves))
    found = likelihood.derivatives(point[:, 0], weights, 0.0, None)
    for part, high, low in zip(found[1:], above, below, strict=True):
        np.testing.assert_allclose(part, (high - low) / 2e-6, rtol=1e-5, atol=1e-5)
    if case.model.random is None or case.model.random.by is None:
        terms = Subjects(case.cohort, case.model, point[:, 0]).decoded.terms
        assert terms @ case.cohort.histories.weight == pytest.approx(found[0], abs=1e-9)


@pytest.mark.parametrize("seed", SEEDS[:8])
def test_logarithms_and_small_batches_change_nothing(seed, monkeypatch):
    case = case_with_stays(seed)
    wanted = [*case.evaluated(shortcuts=False), *case.derivatives(shortcuts=False)]
    monkeypatch.setattr(stay_reader, "_SAFE_LOG", 1.0)
    monkeypatch.setattr(batches, "_STAY_NUMBERS", 200)
    assert_same([*case.evaluated(shortcuts=False), *case.derivatives(shortcuts=False)], wanted)


def test_a_wild_reading_does_not_underflow():
    """The first reading all but rules out the one state that a later row needs."""
    options = PLAIN | EMISSIONS[1] | {"allow": "forward", "hazard": {"ill:dead": "weibull"}}
    records = random_records(0, options, 16).assign(state=lambda f: f.state.replace("well", ""))
    first = records.index[(records.subject == 0)][:2]
    records.loc[records.subject == 0, "state"] = records.state[records.subject == 0].replace(
        "ill", ""
    )
    records.loc[first, ["state", "marker"]] = [["", 3.0], ["well", 0.0]]
    case = Case.of(options, records)
    entries, point = case.model.outcomes[0].entries, case.points[:, 0].copy()
    logs = []
    for deviation in (-2.0, -5.0):
        point[entries[0, 1]] = deviation
        found = case.likelihood().subject_logs(point[:, None])[0, 0]
        terms = Subjects(case.cohort, case.model, point).decoded.terms
        assert terms[case.cohort.histories.owner == 0].sum() == pytest.approx(found, rel=1e-12)
        logs.append(found)
    mean, sd = case.model.emission(0, point, case.model.zero)[0, 0]
    assert logs[1] == pytest.approx(-((3 - mean) ** 2 + mean**2) / 2 / sd**2, rel=2e-3)
    assert logs[1] < -10_000


def test_a_progressive_model_needs_places_for_one_gap_alone():
    options = PLAIN | {
        "allow": "forward",
        "hazard": {"ill:dead": "weibull", "well:ill": "gompertz"},
    }
    records = random_records(0, options, 40, 200, gap=4, mortality=0.05)
    has_been_ill = (records.state == "ill").groupby(records.subject).cummax()
    records.loc[has_been_ill & (records.state == "well"), "state"] = "ill"
    case = Case.of(options, records)
    assert case.cohort.histories.durations.max() > 100
    assert Units.distinct(case.cohort, case.model).stays.window.max() == 4
