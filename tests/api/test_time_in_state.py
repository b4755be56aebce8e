"""Fits whose moves depend on the time in a state, and all that is asked of them afterwards."""

import json
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxmarkov as jm
from jaxmarkov.model.laws import LAWS
from tests.engine.semi_markov import SemiMarkov, cumulative_hazard
from tests.oracle import STATES

pytestmark = pytest.mark.filterwarnings("ignore::jaxmarkov.NoticeWarning")
FORWARD = {"states": STATES, "allow": "forward", "absorbing": "dead", "exact": "dead"}


def weibull_cohort(seed, subjects=600, shape=1.6, every=6, end=60):
    """Simulated in continuous time after onset, and seen at visits until an exact death."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(subjects):
        treated, age = subject % 2, 3 * rng.random()
        leaves, is_ill = rng.geometric(0.05), rng.random() < 0.85
        stay = 14 * (rng.exponential() * np.exp(0.5 * treated)) ** (1 / shape)
        death = leaves + is_ill * int(np.ceil(stay))
        for time in range(0, min(death, end + 1), every):
            rows.append((subject, time, STATES[int(time >= leaves)], treated, age))
        rows += [(subject, death, "dead", treated, age)] if death <= end else []
    frame = pd.DataFrame(rows, columns=["subject", "time", "state", "treated", "age"])
    return frame.assign(age=frame.age + 0.3 * frame.time)


MODELS = {
    **{law: {"hazard": {"ill:dead": law}, "covariates": "treated"} for law in list(LAWS)[1:]},
    "two laws": {"hazard": {"ill:dead": "weibull", "well:ill": "gompertz"}, "at": (20,)},
    "formula": {"move_covariates": {"ill:dead": "treated*log(state_time)"}},
    "ageing": {"hazard": {"ill:dead": "weibull"}, "covariates": "age", "clock": "age=0.3"},
}


QUICK_FIRST = [pytest.param(name, marks=[pytest.mark.slow] * (name == "ageing")) for name in MODELS]


@cache
def fitted(name):
    return jm.fit_panel(weibull_cohort(0), **FORWARD, **MODELS[name])


def reference_of(name):
    fit = fitted(name)
    return SemiMarkov(fit.intervals().to_dict("records"), MODELS[name], fit.cuts)


def profile_of(name, **more):
    return {k: v for k, v in {"treated": 1, "age": 2}.items() if k in fitted(name).reference} | more


def traced(name, start, horizon, **how):
    return reference_of(name).trace({"treated": 1, "age": 2}, start, horizon, **how)


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({"move_covariates": "ill:dead=state_time", "clock": "state_time"}, -5112.8759),
        ({"move_covariates": "ill:dead=log(state_time)"}, -5116.9719),
        ({"hazard": "ill:dead=weibull"}, -5117.0155),
    ],
)
def test_death_after_relapse_in_rotterdam_equals_r(reference, options, wanted):
    path = reference / "rotterdam.csv"
    others = jm.fit_piecewise(path, cuts=0).log_likelihood + 5119.2929
    fit = jm.fit_piecewise(path, cuts=0, **options)
    assert fit.converged
    assert fit.log_likelihood - others == pytest.approx(wanted, abs=2e-4)
    if "hazard" in options:
        laws = fit.laws().set_index("parameter").estimate
        assert [laws["shape"], laws["scale"]] == pytest.approx([0.94786, 45.3735], rel=2e-5)
    elif "log" in options["move_covariates"]:
        (slope,) = fit.coefficients
        assert (slope.estimate, slope.standard_error) == pytest.approx((-0.060058, 0.027681), 1e-4)


def test_a_smooth_hazard_in_rotterdam_is_close_to_mgcv(reference):
    terms = "ill:dead=s(state_time)"
    fit = jm.fit_piecewise(reference / "rotterdam.csv", cuts=0, move_covariates=terms)
    exits = fit.exit_hazards(120, level=None).query("`from` == 'ill' and to == 'dead'")
    found = exits.estimate.to_numpy()[[0, 11, 23, 59, 119]]
    assert found == pytest.approx([0.02254, 0.02329, 0.02341, 0.01869, 0.01275], rel=0.03)


@pytest.mark.parametrize("law", list(LAWS))
@pytest.mark.parametrize("raw", [(-0.9, -2.6), (0.3, -1.02), (0.0, 0.0), (0.8, 2.0), (1e-4, -0.7)])
def test_each_law_has_scipys_hazards(law, raw):
    own, durations = LAWS[law], np.array([1.0, 2, 3, 10, 30, 90])
    shapes = [np.array(value + 1e-3) for value in raw][: len(own.names) - 1]
    values = dict(zip(own.names, own.parameters(np.array(-3.0), shapes, 12.0), strict=True))
    ends = (cumulative_hazard(law, values.get, time) for time in (durations, durations - 1))
    wanted = next(ends) - next(ends)
    found = np.exp(own.log_hazard(np.full(6, -3.0), shapes, durations, 12.0)[0])
    is_plain = np.isfinite(wanted) & (wanted > 1e-40)
    assert is_plain.sum() >= 3
    np.testing.assert_allclose(found[is_plain], wanted[is_plain], rtol=1e-8)


def test_the_generalised_gamma_passes_through_the_log_normal():
    given = np.full(3, -3.0), np.array([1.0, 20, 400]), 12.0
    found = LAWS["gengamma"].log_hazard(given[0], np.array([0.2, -1.0]), *given[1:])[0]
    wanted = LAWS["lognormal"].log_hazard(given[0], np.array([0.2]), *given[1:])[0]
    np.testing.assert_allclose(found, wanted, rtol=1e-10)


def test_a_shape_and_a_hazard_ratio_are_recovered_from_visits():
    options = {"hazard": "ill:dead=weibull", "move_covariates": "ill:dead=treated"}
    fit = jm.fit_panel(weibull_cohort(1, 6000), **FORWARD, **options)
    laws = fit.laws({"treated": 0}).set_index("parameter")
    for name, truth in (("shape", 1.6), ("scale", 14)):
        assert abs(laws.estimate[name] - truth) < 3 * laws.standard_error[name] < 0.1 * truth
    (effect,) = fit.coefficients
    assert abs(effect.estimate + 0.5) < 3 * effect.standard_error < 0.15


@pytest.mark.parametrize("name", QUICK_FIRST)
@pytest.mark.parametrize(("state", "duration"), [(0, 1), (1, 1), (1, 9)])
def test_measures_equal_a_plain_trace(name, state, duration):
    fit, (shares, flows) = fitted(name), traced(name, {(state, duration): 1.0}, 40)
    asked = {"profile": profile_of(name, state_time=duration), "from_state": STATES[state]}
    asked["level"] = None
    assert fit.occupancy(40, **asked).estimate.to_numpy() == pytest.approx(shares.ravel(), abs=1e-9)
    weights = 1.02 ** -np.arange(40)
    time = fit.time_in_state(40, discount=0.02, **asked).estimate
    assert time.to_numpy() == pytest.approx(weights @ shares[:-1, :2], abs=1e-8)
    reached = fit.ever_reaches("ill", 40, **asked).estimate[0]
    assert reached == pytest.approx(state + flows[:, 0, 1].sum(), abs=1e-9)
    if state:
        asked.pop("from_state")
        exits = fit.exit_hazards(40, **asked).query("`from` == 'ill'").estimate
        assert exits.to_numpy() == pytest.approx(flows[:, 1, 2] / shares[:-1, 1], rel=1e-7)


@pytest.mark.parametrize("name", QUICK_FIRST)
@pytest.mark.parametrize("discount", [0, 0.01])
def test_totals_for_ever_equal_those_to_a_far_horizon(name, discount):
    fit, is_heavy = fitted(name), name == "loglogistic" and not discount
    asked = {"profile": profile_of(name), "from_state": "well", "level": None}
    cycles = 1200 if name == "ageing" else 4000
    for measure in (fit.time_in_state, fit.visits):
        for_ever, far = (measure(h, discount=discount, **asked).estimate for h in (None, cycles))
        assert for_ever.to_numpy() == pytest.approx(far.to_numpy(), rel=2e-3 if is_heavy else 1e-6)
    assert fit.absorption(**asked).estimate[0] == pytest.approx(1)


@pytest.mark.parametrize("shape", [1.3, 0.8])
def test_a_heavy_tail_has_its_true_mean_or_none(shape):
    stays = np.ceil(stats.fisk(shape, 0, 10).rvs(3000, np.random.default_rng(2))).astype(int)
    ends = pd.DataFrame({"subject": range(3000), "time": stays.clip(max=80)})
    ends["state"] = np.where(stays <= 80, "dead", "ill")
    records = pd.concat([ends.assign(time=0, state="ill"), ends])
    fit = jm.fit_piecewise(records, cuts=0, hazard="ill:dead=loglogistic", absorbing="dead")
    law = stats.fisk(fit.laws().estimate[0], 0, fit.laws().estimate[1])
    mean = np.inf
    if shape > 1:
        mean = law.sf(np.arange(10**5)).sum() + law.mean() - integrate.quad(law.sf, 0, 1e5 - 0.5)[0]
    assert fit.life_expectancy(from_state="ill").estimate[0] == pytest.approx(mean, rel=1e-4)
    assert fit.mean_stay().estimate[0] == pytest.approx(mean, rel=1e-4)
    assert fit.absorption(from_state="ill").estimate[0] == pytest.approx(1, abs=1e-6)


def test_under_a_falling_gompertz_hazard_some_never_leave(reference):
    options = {"cuts": 0, "allow": "well:ill,well:dead,ill:dead", "hazard": "ill:dead=gompertz"}
    fit = jm.fit_piecewise(reference / "rotterdam.csv", **options)
    laws = fit.laws().query("law == 'Gompertz'").set_index("parameter").estimate
    found = fit.absorption(from_state="ill").estimate[0]
    assert found == pytest.approx(1 - np.exp(laws["rate"] / laws["shape"]), rel=1e-5)
    with pytest.warns(jm.NoticeWarning, match="Absorption is not certain"):
        assert fit.life_expectancy(from_state="ill").estimate[0] == np.inf


def test_later_starts_keep_the_durations_of_the_survivors():
    fit, shares = fitted("two laws"), traced("two laws", {(0, 1): 1.0}, 40)[0]
    alive = fit.survival(25, start=15, level=None).estimate.to_numpy()
    assert alive == pytest.approx(shares[15:, :2].sum(1) / shares[15, :2].sum(), abs=1e-9)


def test_background_mortality_is_added_in_every_cycle_of_a_stay():
    table = pd.DataFrame({"age": range(120), "qx": np.linspace(0.002, 0.2, 120)})
    options = {"hazard": {"ill:dead": "weibull"}, "clock": "age=1", "cycle_length": "1y"}
    records = weibull_cohort(3).assign(age=lambda frame: frame.time + 10)
    fit = jm.fit_panel(records, **FORWARD, **options, background=table)

    def with_background(state, cycle, moves):
        risk = table.qx[20 + cycle] * (state < 2)
        return moves * (1 - risk) + risk * np.eye(3)[2]

    reference = SemiMarkov(fit.intervals().to_dict("records"), options)
    shares = reference.trace({"treated": 0}, {(0, 1): 1.0}, 99, with_background)[0]
    asked = {"profile": {"age": 20}, "from_state": "well", "level": None}
    assert fit.occupancy(99, **asked).estimate.to_numpy() == pytest.approx(shares.ravel(), abs=1e-9)
    years = fit.life_table([20], from_state="well").query("`from` == 'well' and state == 'total'")
    assert years.estimate.item() == pytest.approx(shares[:, :2].sum(), rel=1e-6)


@pytest.mark.parametrize(
    "name", ["weibull", "formula", pytest.param("ageing", marks=pytest.mark.slow)]
)
def test_a_decision_equals_a_plain_trace(name):
    def treated(state, cycle, moves):
        if state != 1 or cycle >= 12:
            return moves
        return np.array([0, moves[1] ** 0.6, 1 - moves[1] ** 0.6])

    effect = {"moves": ["ill:dead"], "hazard_ratio": 0.6, "until": 12}
    plan = {
        "cycle_length": "109.575d",
        "threshold": 1,
        "horizon": 30,
        "count": "start",
        "from_state": "well",
        "profile": profile_of(name),
        "rewards": {
            "cost": {"discount": 0, "moves": {"ill:dead": 100}},
            "life": {"discount": 0, "states": {"well": 1, "ill": 2}},
        },
        "strategies": {"usual": {}, "new": {"treatment": effect}},
    }
    totals = jm.decide(fitted(name), plan, draws=20).increments().set_index("strategy")
    for strategy, how in (("usual", {}), ("new", {"treat": treated})):
        shares, flows = traced(name, {(0, 1): 1.0}, 30, **how)
        wanted = 100 * flows[:, 1, 2].sum(), 0.3 * shares[:-1].sum(0) @ [1, 2, 0]
        assert tuple(totals.loc[strategy, ["cost", "effect"]]) == pytest.approx(wanted, rel=1e-8)


@pytest.mark.parametrize("name", ["gompertz", "ageing"])
def test_a_prognosis_weighs_each_cycle_in_which_the_stay_may_have_begun(name):
    rows = {"subject": [1] * 3, "time": [0, 6, 12], "state": ["well", "ill", "ill"]}
    rows |= {"treated": [1] * 3, "age": [2 - 3.6, 2 - 1.8, 2]}
    reference, start = reference_of(name), {}
    for onset in range(1, 7):
        chance = 1.0
        for cycle in range(12):
            state, row = int(cycle >= onset), {"treated": 1, "age": 2 - 3.6}
            moves = reference.row_of(state, 1, cycle, row, cycle - onset * state + 1, cycle)
            chance *= moves[int(cycle + 1 >= onset)]
        start[1, 13 - onset] = chance
    shares = traced(name, start, 150)[0] / sum(start.values())
    table = fitted(name).prognosis(rows, forecast=5, level=None)
    assert table.p_ill.iloc[-1] == pytest.approx(shares[5, 1], rel=1e-8)
    assert table.life_expectancy[2] == pytest.approx(shares[:, 1].sum(), rel=1e-6)


def test_simulated_cohorts_follow_the_fit():
    fit, profile = fitted("ageing"), profile_of("ageing")
    records = jm.simulate(fit, [0, 10, 25], subjects=20_000, profile=profile, from_state="well")
    shares = traced("ageing", {(0, 1): 1.0}, 25)[0]
    for time in (10, 25):
        seen = records[records.time == time].state.value_counts()[["well", "ill"]] / 20_000
        assert seen.to_numpy() == pytest.approx(shares[time, :2], abs=0.011)
    assert "state_time" not in records


def test_checks_pass_the_true_law_and_reject_a_wrong_one():
    records = weibull_cohort(4, 2500, shape=3)
    options = FORWARD | {"move_covariates": "ill:dead=treated"}
    right, wrong = (
        jm.check_fit(jm.fit_panel(records, **options, hazard=hazard), folds=2)
        for hazard in ("ill:dead=weibull", "well:ill=weibull")
    )
    assert right.survival[0].sum_of_squares < 0.01 < wrong.survival[0].sum_of_squares
    assert right.held_out.log_likelihood > wrong.held_out.log_likelihood + 100


@pytest.mark.slow
def test_the_jax_model_agrees_and_has_gradients(x64):
    fit, asked = fitted("lognormal"), {"profile": profile_of("lognormal"), "from_state": "well"}
    model = fit.to_jax()
    total = model.total(model.parameters, model.prepare())
    assert total == pytest.approx(fit.log_likelihood, abs=1e-8)
    at = jax.jit(jax.value_and_grad(lambda at: model.life_expectancy(at, **asked)))
    life, slopes = at(model.parameters)
    assert life == pytest.approx(fit.life_expectancy(**asked).estimate[0], rel=1e-7)
    higher = model.parameters | {"shape": model.parameters["shape"] + 1e-6}
    change = (at(higher)[0] - life) / 1e-6
    assert slopes["shape"].sum() == pytest.approx(float(change), rel=1e-3)


def test_a_saved_fit_keeps_its_laws(tmp_path):
    fit = fitted("gengamma")
    fit.save(tmp_path / "laws.fit")
    loaded, asked = jm.load(tmp_path / "laws.fit"), {"profile": profile_of("gengamma")}
    assert json.dumps(loaded.to_dict()["laws"]) == json.dumps(fit.to_dict()["laws"])
    pd.testing.assert_frame_equal(loaded.survival(30, **asked), fit.survival(30, **asked))
    assert "acceleration factor" in str(loaded)
    assert loaded.score(weibull_cohort(0)).log_likelihood.sum() == pytest.approx(fit.log_likelihood)


def test_nested_laws_have_a_likelihood_ratio_test_and_others_do_not():
    assert jm.likelihood_ratio_test(fitted("weibull"), fitted("gengamma")).degrees_of_freedom == 1
    with pytest.raises(jm.InputError, match="neither model contains"):
        jm.likelihood_ratio_test(fitted("gompertz"), fitted("gengamma"))


def test_the_time_so_far_is_left_truncation():
    """Stays that are first seen late give the estimate of those seen from their start."""
    rng = np.random.default_rng(5)
    stays, so_far = np.ceil(20 * rng.weibull(2, 6000)), rng.integers(0, 20, 6000)
    ends = pd.DataFrame({"subject": range(6000), "time": stays - so_far, "weeks": so_far})
    ends = ends[ends.time > 0].assign(state="dead")
    records = pd.concat([ends.assign(time=0, state="ill"), ends])
    options = {"hazard": "ill:dead=weibull", "exact": "dead", "absorbing": "dead"}
    fit = jm.fit_panel(records, time_so_far="weeks", **options)
    assert fit.laws().estimate.to_numpy() == pytest.approx([2, 20], rel=0.04)
    assert not any("just entered" in text for text in fit.notices)
    assert any("just entered" in text for text in jm.fit_panel(records, **options).notices)
    visits = pd.DataFrame({"subject": np.arange(8000) // 2, "time": [0, 5] * 4000, "weeks": 15})
    drawn, (shape, scale) = jm.simulate(fit, visits, from_state="ill"), fit.laws().estimate
    expected = 1 - np.exp((15 / scale) ** shape - (20 / scale) ** shape)
    assert (drawn.state == "dead").sum() / 4000 == pytest.approx(expected, abs=0.025)
    assert (drawn.weeks == 15).all()
    with pytest.raises(jm.InputError, match="Keep one of them"):
        jm.simulate(fit, visits.assign(state_time=3))


def test_a_time_in_the_state_goes_with_a_late_start_where_rows_have_their_own_states():
    fit, profile = fitted("weibull"), {"treated": 0, "state_time": 9}
    np.testing.assert_allclose(fit.matrix(4, profile=profile), fit.matrix(profile=profile))
    exits = fit.exit_hazards(2, start=4, profile=profile, level=None)
    whole = fit.exit_hazards(10, profile={"treated": 0}, level=None).query("duration >= 8")
    found, expected = (t.query("`from` == 'ill'")[["duration", "estimate"]] for t in (exits, whole))
    np.testing.assert_allclose(found, expected)


def test_a_populations_own_times_in_a_state_get_a_notice():
    people = pd.DataFrame({"treated": [0, 1], "state_time": [5, 9]})
    with pytest.warns(jm.NoticeWarning, match='"state_time" in .* is not used'):
        fitted("weibull").survival(2, population=people, level=None)


def test_a_life_table_names_the_longest_follow_up():
    model = {"hazard": "ill:dead=weibull", "clock": "age=0.3", "move_covariates": "well:ill=age"}
    records = weibull_cohort(0, 200, end=24)
    fit = jm.fit_panel(records.assign(age=records.age + records.subject / 4), **FORWARD, **model)
    with pytest.warns(jm.NoticeWarning, match="nobody for more than 24 cycles"):
        assert fit.life_table([5], closing_age=20, level=None).beyond_data.max() > 0.1


def test_a_laws_curve_is_for_a_state_without_its_other_exits():
    rng = np.random.default_rng(0)
    waits = rng.exponential([10, 2.5], (8000, 2))
    ends = {"subject": range(8000), "time": np.ceil(waits.min(1))}
    ends = pd.DataFrame(ends).assign(state=np.take(STATES[1:], waits.argmin(1)))
    records = pd.concat([ends.assign(time=0, state="well"), ends])
    model = {"observed": "changes", "absorbing": "ill,dead", "laws": "exponential", "horizon": 20}
    with pytest.warns(jm.NoticeWarning, match="`folds` has no effect here"):
        comparison = jm.compare_hazards(records, move="well:ill", folds=3, **model)
    tables = comparison.tables()
    rate = tables["parameters"].estimate.item()
    np.testing.assert_allclose(tables["curves"].survival, np.exp(-rate * np.arange(21)))
    observed = tables["kaplan_meier"].survival[:4]
    np.testing.assert_allclose(observed, np.exp(-0.1 * np.arange(1, 5)), atol=0.015)


def test_fits_with_other_times_so_far_are_not_nested():
    records, model = weibull_cohort(0, 100).assign(before=3), FORWARD | {"hazard": "all=weibull"}
    small = jm.fit_panel(records, **model, time_so_far="before", starts=1)
    large = jm.fit_panel(records, **model, covariates="treated", starts=1)
    with pytest.raises(jm.InputError, match="differ in their `time_so_far`"):
        jm.likelihood_ratio_test(small, large)


def test_the_most_likely_state_of_a_hidden_stay_has_the_highest_probability():
    records = weibull_cohort(0, 150)
    is_misread = (np.random.default_rng(0).random(len(records)) < 0.12) & (records.state != "dead")
    records.loc[is_misread, "state"] = records.state.map({"well": "ill", "ill": "well"})
    fit = jm.fit_hmm(records, **FORWARD, hazard="ill:dead=weibull", initial="well", starts=1)
    decoded = fit.decode()
    highest = decoded[[f"p_{state}" for state in STATES]].to_numpy().argmax(1)
    assert decoded.most_likely.to_list() == [STATES[k] for k in highest]


def test_a_column_of_that_name_is_an_ordinary_covariate():
    records = weibull_cohort(0, 200)
    named, plain = (
        jm.fit_panel(records.rename(columns={"age": name}), **FORWARD, covariates=name)
        for name in ("state_time", "age")
    )
    assert named.log_likelihood == plain.log_likelihood


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hazard": "ill:dead=wiebull"}, "weibull"),
        ({"hazard": ["ill:dead=weibull", "all=gompertz"]}, "names ill:dead twice"),
        ({"hazard": "ill:well=weibull"}, "not a move that the model estimates"),
        ({"hazard": "ill:dead=weibull", "rates": True}, "whole cycles"),
        ({"covariates": "state_time", "rates": True}, "whole cycles"),
        ({"covariates": "state_time", "link": "scaled"}, "no upper limit"),
        ({"covariates": "state_time", "clock": "state_time=1/12"}, "takes no amount"),
        ({"covariates": "I(age - state_time)"}, "inside one function"),
        ({"covariates": "log(state_time - 1)"}, "not finite"),
        ({"hazard": "ill:dead=weibull", "substates": "ill=2"}, "substates"),
        ({"classes": 2, "class_covariates": "state_time"}, "moves alone"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit_panel(weibull_cohort(0, 50), **FORWARD, **options)


def test_the_comparison_of_laws_has_each_fit_and_scipys_kaplan_meier(reference):
    records = pd.read_csv(reference / "rotterdam.csv")
    comparison = jm.compare_hazards(records, move="ill:dead", observed="changes", horizon=300)
    tables = comparison.tables()
    assert (comparison.best, len(tables["laws"])) == ("gompertz", 6)
    assert tables["laws"].converged.all()
    ill = records[records.groupby("subject").state.transform(lambda s: (s == "ill").any())]
    ill = ill[ill.state != "well"].groupby("subject")
    stays, died = ill.time.max() - ill.time.min(), ill.state.last() == "dead"
    curve = stats.ecdf(stats.CensoredData.right_censored(stays, ~died)).sf
    table = tables["kaplan_meier"]
    assert table.survival.to_numpy() == pytest.approx(curve.evaluate(table.time))
    weibull = tables["curves"].query("law == 'weibull'")
    assert weibull.survival.to_numpy() == pytest.approx(
        np.exp(-((weibull.time / 45.3735) ** 0.94786)), abs=3e-5
    )
