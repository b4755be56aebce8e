"""Offsets, binomial outcomes, shared effects and random levels, against plain forward passes."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmarkov as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmarkov.NoticeWarning")

MATRIX, VISITS = np.array([[0.85, 0.15], [0.25, 0.75]]), 8
HIDDEN = {"states": "low,high", "starts": 4}


@pytest.fixture(scope="module")
def records():
    rng, size = np.random.default_rng(0), 150
    frame = jm.simulate(MATRIX, range(VISITS), subjects=size, from_state={"1": 0.6, "2": 0.4})
    high, rows = frame.pop("state").eq("2").to_numpy(), len(frame)
    frame["days"], frame["n"] = rng.integers(5, 60, rows), rng.integers(0, 30, rows)
    frame["x"], level = rng.normal(size=rows), np.repeat(rng.normal(size=size), VISITS)
    frame["events"] = rng.poisson(frame.days * np.where(high, 0.3, 0.05) * np.exp(0.2 * frame.x))
    frame["hits"] = rng.binomial(frame.n, np.where(high, 0.6, 0.2))
    frame["of_ten"] = rng.binomial(10, np.where(high, 0.7, 0.2))
    frame["change"] = frame.days + rng.normal(10 * high, 2)
    frame["reading"] = rng.normal(10 * high + 2.5 * level, 2)
    return frame


def subject_logs(fit, logs):
    """``logs`` (rows, 2) are each state's log densities."""
    now, total = np.tile(fit.initial, (len(logs) // VISITS, 1)), 0
    for visit in range(VISITS):
        now = now * np.exp(logs[visit::VISITS])
        total += np.log(now.sum(1))
        now = now / now.sum(1, keepdims=True) @ fit.transition_matrix
    return total


def column(records, name):
    return records[name].to_numpy()[:, None]


def poisson_logs(fit, records):
    slopes = np.array([c.estimate for c in fit.other_coefficients["events"]])
    means = fit.emission["rate"] * column(records, "days") * np.exp(column(records, "x") * slopes)
    return stats.poisson.logpmf(column(records, "events"), means)


CASES = {
    "exposure": (
        {"emission": "poisson", "value": "events", "emission_covariates": "x + offset(log(days))"},
        poisson_logs,
    ),
    "trials": (
        {"emission": "binomial", "value": "hits", "trials": "n"},
        lambda fit, r: stats.binom.logpmf(
            column(r, "hits"), column(r, "n"), fit.emission["probability"]
        ),
    ),
    "ten trials": (
        {"emission": "binomial", "value": "of_ten", "trials": 10},
        lambda fit, r: stats.binom.logpmf(column(r, "of_ten"), 10, fit.emission["probability"]),
    ),
    "baseline": (
        {"emission": "gaussian", "value": "change", "emission_covariates": "offset(days)"},
        lambda fit, r: stats.norm.logpdf(
            column(r, "change") - column(r, "days"), *fit.emission.values()
        ),
    ),
}
TRUTH = {
    "exposure": [0.05, 0.3],
    "trials": [0.2, 0.6],
    "ten trials": [0.2, 0.7],
    "baseline": [0, 10],
}


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_is_that_of_a_plain_forward_pass(name, records, tmp_path):
    options, logs = CASES[name]
    fit = jm.fit_hmm(records, **HIDDEN, **options)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(
        subject_logs(fit, logs(fit, records)).sum(), abs=1e-7
    )
    first = next(iter(fit.emission.values()))
    assert first == pytest.approx(TRUTH[name], rel=0.1, abs=0.2 * (name == "baseline"))

    fit.save(tmp_path / "fit.npz")
    loaded = jm.load(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(loaded.decode(records), fit.decode(records))
    (readings,) = jm.check_fit(fit).outcomes
    assert readings.residual_sd == pytest.approx(1, abs=0.06)
    again = jm.simulate(loaded, records[["subject", "time", "days", "n", "x"]], seed=1)
    value = options["value"]
    assert again[value].mean() == pytest.approx(records[value].mean(), rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exposure", "trials"])
def test_a_device_gives_the_same_likelihood(name, records):
    fit = jm.fit_hmm(records, **HIDDEN, **CASES[name][0])
    model = fit.to_jax()
    total = float(model.total(model.parameters, model.prepare(records)))
    assert total == pytest.approx(fit.log_likelihood, rel=1e-5)


def test_states_can_share_a_coefficient(records):
    fit = jm.fit_hmm(records, **HIDDEN, **CASES["exposure"][0], share_emissions="x")
    one, other = fit.other_coefficients["events"]
    assert one.estimate == other.estimate == pytest.approx(0.2, abs=0.03)
    assert fit.n_parameters == 6
    logs = subject_logs(fit, poisson_logs(fit, records))
    assert fit.log_likelihood == pytest.approx(logs.sum(), abs=1e-7)


@pytest.mark.parametrize("model", [{}, {"cuts": 1}, {"at": 3}])
def test_an_offset_on_a_move_is_a_logistic_regression_with_one(model):
    from statsmodels import api

    rng, rows = np.random.default_rng(1), []
    for subject in range(500):
        dose, x = rng.uniform(0.3, 3), rng.normal()
        end = rng.geometric(1 / (1 + np.exp(2 - 0.5 * x) / dose))
        rows += [
            (subject, t, "dead" if t == end else "well", dose, x) for t in range(min(end, 7) + 1)
        ]
    frame = pd.DataFrame(rows, columns=["subject", "time", "state", "dose", "x"])
    fit = jm.fit_piecewise(
        frame, absorbing="dead", covariates="x + offset(log(dose))", **(model or {"cuts": 0})
    )
    steps, total = frame[frame.time > 0], 0
    for number, part in steps.groupby(np.searchsorted(fit.cuts, steps.time - 1, "right")):
        family, offset = api.families.Binomial(), np.log(part.dose)
        peer = api.GLM(part.state == "dead", api.add_constant(part.x), family, offset=offset).fit()
        total, ours = total + peer.llf, fit.coefficients[number]
        assert [ours.estimate, ours.standard_error] == pytest.approx(
            [peer.params.x, peer.bse.x], 1e-4
        )
    assert fit.log_likelihood == pytest.approx(total, abs=1e-6)
    if not model:
        risk = peer.predict([[1, 0.5]], offset=np.log([2]))[0]
        survival = fit.survival(4, profile={"x": 0.5, "dose": 2}, level=None).estimate
        assert survival.iloc[-1] == pytest.approx((1 - risk) ** 4, rel=1e-5)


def test_a_random_level_is_integrated_out_and_explains_the_correlation(records, tmp_path):
    options = {**HIDDEN, "emission": "gaussian", "value": "reading"}
    plain = jm.fit_hmm(records, **options)
    fit = jm.fit_hmm(records, **options, random_level="reading")
    effect, (mean, sd) = fit.random_effects, fit.emission.values()
    assert effect.lower < 2.5 < effect.upper
    levels = np.linspace(-15, 15, 601)
    at_levels = [
        subject_logs(fit, stats.norm.logpdf(column(records, "reading"), mean + level, sd))
        for level in levels
    ]
    joint = np.exp(at_levels).T * stats.norm.pdf(levels, 0, effect.sd) * 0.05
    assert fit.log_likelihood == pytest.approx(np.log(joint.sum(1)).sum(), abs=2e-3)
    np.testing.assert_allclose(fit.effects().effect, joint @ levels / joint.sum(1), atol=2e-3)
    before, after = (jm.check_fit(each).outcomes[0] for each in (plain, fit))
    assert before.residual_correlation > 0.12 > 0.06 > abs(after.residual_correlation)
    assert after.residual_sd == pytest.approx(1, abs=0.05)

    fit.save(tmp_path / "fit.npz")
    loaded = jm.load(tmp_path / "fit.npz")
    assert "the level of reading" in str(loaded)
    again = jm.simulate(loaded, range(VISITS), subjects=3000)
    noise = (
        again.reading - again.true_effect - again.true_state.map({"low": mean[0], "high": mean[1]})
    )
    assert again.true_effect.std() == pytest.approx(effect.sd, rel=0.05)
    assert noise.std() == pytest.approx(sd.mean(), rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"emission": "binomial", "value": "hits"}, "Add `trials`"),
        ({"emission": "binomial", "value": "hits", "trials": 5}, "out of 5 trials"),
        ({"emission": "binomial", "value": "hits", "trials": "x"}, "whole number of trials"),
        ({"emission": "poisson", "value": "hits", "trials": "n"}, "belongs to a binomial"),
        ({"emission": "poisson", "value": "hits", "covariates": "x:offset(days)"}, "of its own"),
        ({"emission": "poisson", "value": "hits", "random_level": "x"}, "not an outcome"),
        (
            {"emission": "poisson", "value": "hits", "random_level": "hits", "random": "all"},
            "one random",
        ),
    ],
)
def test_what_cannot_work_is_refused(options, message, records):
    with pytest.raises(jm.InputError, match=message):
        jm.fit_hmm(records, **HIDDEN, **options)


@pytest.mark.parametrize(
    ("options", "first", "value"),
    [
        (
            CASES["exposure"][0] | {"emission_covariates": "offset(log(days))"},
            [0.0494, 0.3044],
            -3015.2461,
        ),
        (CASES["trials"][0] | {"trials": "trials"}, [0.1951, 0.5957], -3435.0531),
    ],
)
def test_published_counts_reach_their_maxima(options, first, value, reference):
    fit = jm.fit_hmm(reference.parent / "faults/tables/h.csv", n_states=2, **options)
    assert fit.log_likelihood == pytest.approx(value, abs=1e-4)
    assert next(iter(fit.emission.values())) == pytest.approx(first, abs=1e-4)


def test_lung_function_reaches_the_fit_of_msm(reference):
    cases = json.loads((reference / "rates.json").read_text())["cases"]
    (case,) = (case for case in cases if case["name"] == "fev_normal")
    fit = jm.fit_hmm(
        reference / case["file"], subject="ptnum", time="days", rates=True, states="1,2,3",
        allow="1:2,1:3,2:3", exact="3", initial="1", emission="gaussian", value="fev",
        value_codes="999=3", emission_covariates="acute", share_emissions="acute",
    )  # fmt: skip
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-3)
    np.testing.assert_allclose(fit.rate_matrix, case["Q_at_zero"]["estimates"], rtol=0.02)
    effects = [c.estimate for c in fit.other_coefficients["fev"]]
    assert effects == pytest.approx(case["emission"]["covariate_effect"], rel=0.02)


def test_a_binomial_fit_reads_the_records_that_it_simulates(records):
    fit = jm.fit_hmm(records, emission="binomial", value="hits", trials="n", **HIDDEN)
    simulated = jm.simulate(fit, range(3), subjects=5)
    assert set(simulated.n) == {round(records.n.mean())}
    assert len(fit.prognosis(simulated, level=None)) == len(simulated)
