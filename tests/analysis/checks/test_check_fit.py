import subprocess

import numpy as np
import pandas as pd
import pytest

import jaxmarkov as jm
from jaxmarkov.analysis.checks.expected import Fitted
from jaxmarkov.analysis.checks.markov import markov_tests
from jaxmarkov.analysis.checks.survival_curves import hollander_proschan
from jaxmarkov.fitting.records.model_parameters import lay_out
from jaxmarkov.fitting.records.product_limit import product_limit
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.cohorts.checked_records import CheckedRecords
from tests import oracle


def test_kaplan_meier_with_late_entry_agrees_with_rs_survival(rscript, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"begin": rng.integers(4, size=200), "event": rng.integers(2, size=200)})
    frame["end"] = frame.begin + rng.integers(1, 15, 200)
    frame.to_csv(tmp_path / "a.csv")
    script = """library(survival); d <- read.csv("a.csv")
    s <- summary(survfit(Surv(begin, end, event) ~ 1, d, conf.type = "log-log"), times = 1:14)
    cat(format(c(s$surv, s$lower, s$upper), digits = 15))"""
    theirs = subprocess.check_output([rscript, "-e", script], cwd=tmp_path, text=True).split()
    curve = product_limit(frame.begin.values, frame.end.values, frame.event.values, np.ones(200))
    np.testing.assert_allclose(
        np.stack([curve.survival, *curve.band()])[:, :14].ravel(),
        np.array(theirs, float),
        rtol=1e-9,
    )


def test_the_checks_of_a_true_model(relapse_fit, relapse_records):
    checks = jm.check_fit(relapse_fit, group="treated")
    assert checks.groups == ("treated=0", "treated=1")
    expected = relapse_fit.survival(
        int(checks.survival[1].times[-1]), profile={"treated": 1}
    ).estimate[1:]
    np.testing.assert_allclose(checks.survival[1].model, expected)
    assert np.abs(checks.prevalence.observed - checks.prevalence.expected)[:15].max() < 0.04
    assert checks.moves.observed.sum() == relapse_records.groupby("subject").time.last().sum()
    # With a coefficient for each interval, the fit reproduces each group's moves over all periods.
    np.testing.assert_allclose(
        checks.moves.observed.sum(0), checks.moves.expected.sum(0), atol=1e-4
    )


def prepare_cohort(records, options, observed):
    reading = CheckedRecords.recorded(records, RecordOptions.of(options), observed)
    return next(reading.cohorts(reading.histories))


def test_expected_moves_between_visits_follow_the_covariates_and_cuts():
    records = pd.DataFrame(
        {"subject": 1, "time": [0, 2, 5], "state": ["well", "", "ill"], "x": [0, 1, 1]}
    )
    cohort = prepare_cohort(
        records, {"states": oracle.STATES, "covariates": "x", "allow": "all"}, "visits"
    )
    model, coordinates = lay_out(cohort, RecordOptions(covariates="x"), (3,))
    point = np.random.default_rng(0).normal(size=len(coordinates.entries))
    (a, b), (_, d) = model.matrices(point, np.array([[0.0], [1.0]]))
    found = Fitted(cohort, model, point).over_gaps(np.array([0]), np.array([2]))
    np.testing.assert_allclose(found[0], (a @ a @ b @ d @ d)[0])


def test_hollander_proschan_holds_its_size_with_ties_and_censoring():
    def statistic(seed, hazard):
        rng = np.random.default_rng(seed)
        life, limit = rng.geometric(hazard, 200), rng.integers(1, 12, 200)
        curve = product_limit(
            np.zeros(200, int), np.minimum(life, limit), life <= limit, np.ones(200)
        )
        return hollander_proschan(curve, np.full(len(curve.times), 0.15))

    assert np.mean([abs(statistic(seed, 0.15)) > 1.96 for seed in range(3000)]) == pytest.approx(
        0.05, abs=0.012
    )
    assert statistic(0, 0.25) > 3


@pytest.mark.slow
def test_the_markov_test_holds_its_size_and_sees_duration():
    def statistic(records):
        cohort = prepare_cohort(records, {"states": "1,2,3"}, "changes")
        model, coordinates = lay_out(cohort, RecordOptions(), ())
        point = np.zeros(len(coordinates.entries))
        model.transitions.write(point, oracle.MATRIX)
        return markov_tests(Fitted(cohort, model, point))[-1].statistic

    null = [
        statistic(jm.simulate(oracle.MATRIX, [0, 20], subjects=150, observed="changes", seed=s))
        for s in range(600)
    ]
    assert np.mean(np.abs(null) > 1.96) == pytest.approx(0.05, abs=0.02)
    # Two hidden phases of illness make the long ill likelier to die.
    phases = [[0.9, 0.1, 0, 0], [0, 0.7, 0.3, 0], [0, 0, 0.7, 0.3], [0, 0, 0, 1]]
    records = jm.simulate(phases, [0, 20], observed="changes")
    assert statistic(records.replace({"state": {"3": "2", "4": "3"}})) < -3


@pytest.mark.slow
def test_the_bootstrap_tests_hold_their_size():
    def p_values(seed):
        records = jm.simulate(
            [[0.9, 0.1], [0, 1]], [0, 8], subjects=150, observed="changes", seed=seed
        )
        checks = jm.check_fit(jm.fit_piecewise(records, cuts=0), replicates=9, seed=seed)
        return checks.moves_p_value, *checks.survival_p_values

    rejected = (np.array([p_values(seed) for seed in range(80)]) <= 0.2).mean(0)
    np.testing.assert_allclose(rejected, 0.2, atol=0.1)


def test_one_coxian_phase_is_geometric_and_two_fit_better(relapse_fit, relapse_records):
    one, two = jm.check_fit(relapse_fit, phases=2).phases
    ends = relapse_records.groupby("subject").last()
    deaths, cycles = (ends.state == "dead").sum(), ends.time.sum()
    assert one.log_likelihood == pytest.approx(
        deaths * np.log(deaths / cycles) + (cycles - deaths) * np.log1p(-deaths / cycles)
    )
    assert two.bic < one.bic


def test_survival_shows_its_largest_gap_and_only_a_calibrated_p():
    early, late = [[0.85, 0.15], [0, 1]], [[0.98, 0.02], [0, 1]]
    records = jm.simulate([early, late], [0, 20], cuts=[3], observed="changes", subjects=300)
    fit = jm.fit_panel(records, observed="changes")
    deaths = records.time[records.state.astype(str) == "2"]
    observed, expected = (deaths <= 3).sum() / 300, 1 - fit.transition_matrix[0, 0] ** 3
    for replicates, last in ((0, "expected"), (3, "p")):
        table = jm.check_fit(fit, replicates=replicates).summary().sections[0].blocks[0]
        _, _, time, absorbed, fitted, *_ = table.rows[0]
        assert (time, absorbed.split()[0], fitted) == ("3", f"{observed:.1%}", f"{expected:.1%}")
        assert table.header[-1] == last


def test_the_variance_of_a_surveyed_curve_is_that_between_samples():
    rng, curves = np.random.default_rng(0), []
    for _ in range(600):
        lives, weights = rng.geometric(0.1, 300), rng.choice([0.2, 4.2], 300, p=[0.8, 0.2])
        curves.append(product_limit(0 * lives, lives, lives > 0, weights, surveyed=True))
    between = np.var([np.log(curve.survival[5]) for curve in curves])
    assert np.mean([curve.log_variance[5] for curve in curves]) == pytest.approx(between, rel=0.15)
