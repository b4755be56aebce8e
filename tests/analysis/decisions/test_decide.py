"""Decisions, against a published example, closed forms and a plain trace."""

import copy
import json
import tomllib
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jaxmarkov as jm
from jaxmarkov.analysis.decisions.economics import frontier
from jaxmarkov.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxmarkov.NoticeWarning")
STATES = ["well", "ill", "dead"]
MATRIX = np.array([[0.9, 0.08, 0.02], [0.1, 0.75, 0.15], [0, 0, 1]])
PLAN = {
    "cycle_length": "3m",
    "horizon": "5y",
    "threshold": 20000,
    "from_state": "well",
    "rewards": {
        "cost": {"discount": 0.035, "states": {"ill": 4000}, "moves": {"well:ill": 900}},
        "qalys": {"discount": 0.015, "states": {"well": 0.9, "ill": 0.5}},
    },
    "strategies": {"usual": {}, "new": {"rewards": {"cost": {"once": 500}}}},
}


def plan_with(new=None, **top):
    plan = copy.deepcopy(PLAN) | top
    plan["strategies"]["new"] |= new or {}
    return plan


def plain_trace(matrices, start=(1, 0, 0), early=0.5):
    """The cost and QALYs of PLAN's shared rewards."""
    now, cost, qalys = np.array(start, float), 0, 0
    for cycle, matrix in enumerate(matrices):
        for weight, shares, time in ((early, now, cycle), (1 - early, now @ matrix, cycle + 1)):
            spent = 4000 * shares[1] / 4 + 900 * now[0] * matrix[0, 1]
            cost += weight * spent / 1.035 ** (time / 4)
            qalys += weight * shares @ [0.9, 0.5, 0] / 4 / 1.015 ** (time / 4)
        now = now @ matrix
    return np.array([cost, qalys])


def estimates(decision):
    return decision.totals().estimate.to_numpy().reshape(len(decision.strategies), -1)


@pytest.fixture(scope="module")
def fit():
    return jm.fit_counts(1000 * MATRIX, 1, states=STATES)


@pytest.fixture(scope="module")
def trial():
    visits = pd.DataFrame({"subject": np.arange(7200) // 9, "time": np.arange(7200) % 9})
    visits = visits.assign(arm=visits.subject % 2, age=60 + visits.subject % 3 + visits.time / 4)
    effects = {"well:ill": {"arm": -0.5, "age": 0.002}}
    return jm.simulate(MATRIX, visits, states=STATES, coefficients=effects)


@pytest.mark.usefixtures("this_process")
def test_the_textbook_example(capsys):
    assert main(["decide", "--example", "chancellor", "--json"]) == 0
    mono, both = json.loads(capsys.readouterr().out)["increments"]
    assert [round(mono["cost"]), round(both["cost"]), round(both["ratio"])] == [44663, 50602, 6276]
    assert [round(mono["effect"], 3), round(both["effect"], 3)] == [7.991, 8.937]


@pytest.mark.parametrize(("count", "early"), [("half", 0.5), ("start", 1), ("end", 0)])
def test_totals_equal_a_plain_trace(fit, count, early):
    usual = plain_trace([MATRIX] * 20, early=early)
    found = estimates(jm.decide(fit, plan_with(count=count)))
    np.testing.assert_allclose(found, [usual, usual + np.array([500, 0])])


def with_ratio(kind, ratio):
    row = MATRIX[0] * [1, ratio, 1]
    if kind == "risk_ratio":
        row[0] = 1 - row[1:].sum()
    elif kind == "hazard_ratio":
        rates = np.zeros((3, 3))
        rates[0, 1:] = -np.log(0.9) * row[1:] / 0.1
        row = expm(rates - np.diag(rates.sum(1)))[0]
    return np.vstack([row / row.sum(), MATRIX[1:]])


@pytest.mark.parametrize("kind", ["risk_ratio", "hazard_ratio", "odds_ratio"])
def test_a_treatment_from_outside_wanes(fit, kind):
    treatment = {kind: 0.4, "moves": ["well:ill"], "until": "1y", "wanes_until": 8}
    powers = [1] * 4 + [7 / 8, 5 / 8, 3 / 8, 1 / 8] + [0] * 12
    expected = plain_trace([with_ratio(kind, 0.4**power) for power in powers])
    found = estimates(jm.decide(fit, plan_with({"treatment": treatment, "rewards": {}})))
    np.testing.assert_allclose(found[1], expected)


def test_payments_keep_to_their_period(fit):
    cost = [{"living": 100, "after": 2, "until": 4}, {"once": 50, "after": "1y"}]
    found = estimates(jm.decide(fit, plan_with({"rewards": {"cost": cost}}, count="start")))
    alive = [np.linalg.matrix_power(MATRIX, t)[0, :2].sum() / 1.035 ** (t / 4) for t in (2, 3, 4)]
    assert found[1, 0] - found[0, 0] == pytest.approx(np.dot(alive, [25, 25, 50]))


@pytest.mark.parametrize(
    "model",
    [{}, {"at": 4}, {"clock": "age=1/4", "covariates": "arm + age"}, {"cuts": 1, "bootstrap": 10}],
)
def test_arms_follow_their_own_matrices(trial, model):
    fit = jm.fit_panel(trial, states=STATES, **{"covariates": "arm"} | model)
    plan = plan_with({"profile": {"arm": 1}}, profile={"age": 60} if "clock" in model else {})
    plan["strategies"]["usual"]["profile"] = {"arm": 0}
    for arm, found in enumerate(estimates(jm.decide(fit, plan))):
        ages = ({"age": 60 + t / 4} if "clock" in model else {} for t in range(20))
        matrices = [fit.matrix(t, profile={"arm": arm} | age) for t, age in enumerate(ages)]
        np.testing.assert_allclose(found, plain_trace(matrices) + np.array([500 * arm, 0]))


def test_a_population_is_the_mean_of_its_subjects(trial):
    fit = jm.fit_panel(trial, states=STATES, covariates="arm")
    arms = [estimates(jm.decide(fit, plan_with(profile={"arm": arm}))) for arm in (0, 1)]
    mixed = jm.decide(fit, plan_with(population=pd.DataFrame({"arm": [0, 1, 1, 1]})))
    np.testing.assert_allclose(estimates(mixed), 0.25 * arms[0] + 0.75 * arms[1])


def test_a_treatment_leaves_background_mortality_alone(trial):
    table = pd.DataFrame({"age": range(120), "mx": 0.04})
    fit = jm.fit_panel(trial, states=STATES, clock="age=1/4", cycle_length="3m", background=table)
    cure = {"treatment": {"risk_ratio": 1e-12, "moves": "all"}, "rewards": {}}
    spared = np.exp(-0.01)
    expected = plain_trace([np.array([[spared, 0, 1 - spared], [0, 1, 0], [0, 0, 1]])] * 20)
    found = estimates(jm.decide(fit, plan_with(cure, profile={"age": 60})))
    np.testing.assert_allclose(found[1], expected, atol=1e-6)


def test_the_value_of_information_has_its_closed_form(fit):
    """With a normal difference in cost alone, it is the normal loss integral."""
    uncertain = {"price": {"value": 100, "se": 200, "distribution": "normal"}}
    plan = plan_with({"rewards": {"cost": {"once": "price"}}}, uncertain=uncertain)
    found, normal = jm.decide(fit, plan, draws=100_000), NormalDist()
    assert found.best == "usual"
    expected = 200 * normal.pdf(0.5) - 100 * normal.cdf(-0.5)
    assert found.value_of_information == pytest.approx(expected, rel=0.02)
    assert found.net_benefit().probability_best[1] == pytest.approx(normal.cdf(-0.5), abs=0.005)
    top = found.one_way().iloc[0]
    assert (top.parameter, top.benefit_at_high) == ("price", pytest.approx(492, abs=4))


@pytest.mark.parametrize("distribution", ["gamma", "beta", "normal", "lognormal"])
def test_an_input_has_its_value_and_error(fit, distribution):
    uncertain = {"u": {"value": 0.4, "se": 0.03, "distribution": distribution}}
    plan = plan_with({"rewards": {"qalys": {"once": "-u"}}}, uncertain=uncertain)
    draws = jm.decide(fit, plan, draws=20_000).draws()
    loss = draws.qalys[::2].to_numpy() - draws.qalys[1::2].to_numpy()
    assert [loss.mean(), loss.std()] == pytest.approx([0.4, 0.03], rel=0.02)


def test_the_draws_spread_as_the_likelihood_says(fit):
    draws = jm.decide(fit, plan_with(count="start"), draws=5000).draws().qalys
    error = fit.rewards("well=0.225,ill=0.125", 20, discount=0.015, discount_cycles=4).iloc[-1]
    assert draws.std() == pytest.approx(error.standard_error, rel=0.05)


def test_each_strategy_may_have_its_own_fit(fit, tmp_path):
    better = np.array([[0.95, 0.04, 0.01], *MATRIX[1:]])
    order = [2, 0, 1]
    table = pd.DataFrame(1000 * better, STATES, STATES).iloc[order, order]
    jm.fit_counts(table, 1).save(tmp_path / "new.fit")
    found = jm.decide(fit, plan_with({"fit": str(tmp_path / "new.fit"), "rewards": {}}))
    np.testing.assert_allclose(estimates(found)[1], plain_trace([better] * 20))


def test_a_ratio_has_no_interval_if_the_gain_may_be_zero(fit):
    ratio = {"value": 0.9, "interval": [0.6, 1.35], "distribution": "lognormal"}
    treatment = {"hazard_ratio": "hr", "moves": "well:dead"}
    found = jm.decide(fit, plan_with({"treatment": treatment}, uncertain={"hr": ratio}))
    assert found.increments().ratio[1] > 0
    assert np.isnan(found.increments().lower[1])
    assert "may be zero" in " ".join(str(found).split())


@pytest.mark.parametrize("seed", range(30))
def test_a_strategy_is_efficient_if_some_threshold_makes_it_best(seed):
    cost, effect = np.random.default_rng(seed).random((2, 7))
    kept, status = frontier(cost, effect)
    best = (np.outer(np.geomspace(1e-6, 1e6, 100_000), effect) - cost).argmax(1)
    assert kept == list(dict.fromkeys(best.tolist()))
    beaten = ((cost[:, None] < cost) & (effect[:, None] > effect)).any(0)
    assert [s == "dominated" for s in status] == beaten.tolist()


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        (plan_with(horizen=3), 'Did you mean "horizon"'),
        (plan_with(horizon=""), "at horizon"),
        (plan_with(cycle_length=None), "no known length"),
        (plan_with(threshold="high"), "at threshold"),
        (plan_with({"rewards": {"costs": {"once": 1}}}), 'Did you mean "cost"'),
        (plan_with({"rewards": {"cost": {"once": "price"}}}), "Define it"),
        (plan_with({"rewards": {"cost": {"states": {"sick": 1}}}}), "sick"),
        (plan_with({"rewards": {"cost": {"once": 1, "after": "9y"}}}), "never paid"),
        (plan_with({"treatment": {"risk_ratio": 0.5}}), "moves"),
        (plan_with({"treatment": {"risk_ratio": 0.5, "moves": "dead:ill"}}), "no move dead:ill"),
        (plan_with({"treatment": {"risk_ratio": 20, "moves": "all"}}), "more than 1"),
        (plan_with({"profile": {"arm": 1}}), 'no covariate "arm"'),
        (plan_with(uncertain={"u": {"value": 0.5, "se": 1, "distribution": "beta"}}), "this wide"),
    ],
)
def test_a_faulty_plan_is_refused(fit, plan, words):
    with pytest.raises(jm.InputError, match=words):
        jm.decide(fit, plan)


def leaves(table):
    for key, value in table.items():
        yield table, key
        if isinstance(value, dict):
            yield from leaves(value)


def test_any_value_in_any_place_gives_a_result_or_an_input_error():
    example = jm.datasets.example("chancellor")
    fit = jm.fit_counts(example.path, 1)
    plan = tomllib.loads(example.path.with_suffix(".toml").read_text())
    outcomes = set()
    for table, key in list(leaves(plan)):
        kept = table[key]
        for table[key] in (0, -1, 1e300, np.nan, True, "", "x", [], [1, "a"], [{}], {}, {"a": 1}):
            try:
                outcomes.add(bool(np.isfinite(estimates(jm.decide(fit, plan, draws=2))).all()))
            except jm.InputError:
                outcomes.add("refused")
        table[key] = kept
    assert outcomes == {True, "refused"}


@pytest.mark.usefixtures("this_process")
def test_the_files_hold_every_table_and_names_stay_text(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("a.fit")
    plan = 'cycle_length = "1y"\nhorizon = 5\nthreshold = 1\n'
    plan += '[strategies."=1+1"]\n[strategies."<b>$x$"]\n'
    plan += "[rewards.cost]\ndiscount = 0\nliving = 2\n[rewards.years]\ndiscount = 0\nliving = 1\n"
    (tmp_path / "plan.toml").write_bytes(plan.replace("\n", "\r\n").encode("utf-8-sig"))
    assert main(["decide", "a.fit", "plan.toml", "--output", "a.xlsx", "--report", "a.html"]) == 0
    sheets = pd.read_excel("a.xlsx", sheet_name=None, engine="openpyxl")
    by_cycle = "trace", "matrices", "payments", "draws"
    assert list(sheets) == [*jm.decide(fit, "plan.toml").tables(), *by_cycle, "about"]
    assert sheets["net_benefit"].strategy.tolist() == ["=1+1", "<b>$x$"]
    assert sheets["net_benefit"].probability_best.tolist() == [0.5, 0.5]
    page = (tmp_path / "a.html").read_text()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


@pytest.fixture(scope="module")
def late_trial():
    """Follow-up begins at time 100, and the treated arm begins sicker."""
    visits = pd.DataFrame({"subject": np.arange(2400) // 8, "time": 100 + np.arange(2400) % 8})
    arms = [
        jm.simulate(MATRIX, visits, states=STATES, from_state=start, seed=arm).assign(arm=arm)
        for arm, start in enumerate(["well=0.9,ill=0.1", "well=0.5,ill=0.5"])
    ]
    rows = pd.concat([arms[0][arms[0].subject < 200], arms[1].assign(subject=-1 - arms[1].subject)])
    return rows.assign(older=rows.subject % 2)


def test_a_cohort_begins_at_the_plans_start(late_trial):
    fit = jm.fit_piecewise(late_trial, at=104, states=STATES)
    first, second = fit.transition_matrices
    found = estimates(jm.decide(fit, plan_with(start=100), draws=2))[0]
    np.testing.assert_allclose(found, plain_trace([first] * 4 + [second] * 16))


def test_strategies_start_in_the_states_that_suit_the_first(late_trial):
    fit = jm.fit_panel(late_trial, covariates="arm * older", states=STATES, observed="changes")
    plan = plan_with(from_state=None)
    plan["strategies"] = {name: {"profile": {"arm": k, "older": 1}} for k, name in enumerate("ab")}
    entrants = late_trial.query("time == 100 and arm == 0 and older == 1").state
    start = [(entrants == state).mean() for state in STATES]
    expected = [plain_trace([fit.matrix(profile=f"arm={k},older=1")] * 20, start) for k in (0, 1)]
    np.testing.assert_allclose(estimates(jm.decide(fit, plan, draws=2)), expected, rtol=1e-3)


def test_a_decision_lists_its_payments(fit):
    plan = plan_with({"rewards": {"cost": [{"once": 500}, {"living": 80, "until": "1y"}]}})
    facts = jm.decide(fit, plan, draws=2).assumptions
    assert facts["Reward cost"] == "4,000 a year in ill; 900 on well:ill"
    assert facts["Further cost of new"] == "500 once; 80 a year alive until cycle 4"


def test_simulated_subjects_start_as_those_with_their_covariates_did(late_trial):
    fit = jm.fit_panel(late_trial, covariates="arm", states=STATES, observed="changes")
    entrants = late_trial.query("time == 100 and arm == 0").state
    first = jm.simulate(fit, [0, 1], subjects=5000, profile="arm=0").query("time == 0").state
    assert (first == "ill").mean() == pytest.approx((entrants == "ill").mean(), abs=0.015)
