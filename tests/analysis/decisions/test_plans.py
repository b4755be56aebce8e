"""Formulas, waning, scenarios, prices, information and exports, against closed forms or a trace."""

import copy
import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxmarkov as jm
from jaxmarkov.cli.main import main
from tests.analysis.decisions.test_decide import MATRIX, PLAN, STATES, estimates

pytestmark = pytest.mark.filterwarnings("ignore::jaxmarkov.NoticeWarning")
HORIZON = 70
KNOWN = {"known": {"first": 900, "fade": 0.2}}
AMOUNTS = {
    "100 / state_time": lambda age, d: 100 / d,
    "ifelse(state_time <= 4, first, 50)": lambda age, d: 900 if d <= 4 else 50,
    "first * exp(-fade * state_time) * (1.5 - age / 100)": lambda age, d: (
        900 * np.exp(-0.2 * d) * (1.5 - age / 100)
    ),
    "0.95 - 0.003 * age": lambda age, d: 0.95 - 0.003 * age,
}


@pytest.fixture(scope="module")
def table():
    return jm.fit_counts(1000 * MATRIX, 1, states=STATES)


@pytest.fixture(scope="module")
def trial():
    visits = pd.DataFrame({"subject": np.arange(4500) // 9, "time": np.arange(4500) % 9})
    visits = visits.assign(arm=visits.subject % 2, age=60 + visits.subject % 3 + visits.time / 4)
    return jm.simulate(MATRIX, visits, states=STATES, coefficients={"well:ill": {"arm": -0.5}})


LIFE = pd.DataFrame({"age": range(111), "qx": 1e-4 * 1.08 ** np.arange(111)})
MODELS = {
    "markov": {},
    "substates": {"substates": "ill=2", "starts": 1},
    "classes": {"classes": 2, "starts": 1},
    "weibull": {"hazard": "ill:dead=weibull", "background": LIFE, "starts": 1},
}


@pytest.fixture(scope="module")
def fits(trial):
    shared = {"states": STATES, "clock": "age=1/4", "cycle_length": "3m", "absorbing": "dead"}
    return {name: jm.fit_panel(trial, **shared, **model) for name, model in MODELS.items()}


def followed(fit, amount, state, destination):
    """The expected amount at each time, with a share for each row of the chain and duration."""
    model, point = fit._model, fit._estimate.point
    state_of, paid = model.state_of, np.zeros(HORIZON + 1)
    firsts = np.arange(model.classes) * len(model.parent)
    now = {(row, 1): share for row, share in zip(firsts, fit.class_shares, strict=True)}
    for time in range(HORIZON + 1):
        later, age = {}, 60 + time / 4
        profiles = [{"age": age, "state_time": d} for d in range(1, time + 2)]
        profiles = [{name: one[name] for name in model.design.variables} for one in profiles]
        chains = model.chain(point, model.design.encode(profiles))[0]
        for (row, duration), share in now.items():
            moves = chains[duration - 1, row]
            part = 1 if destination is None else moves[state_of == destination].sum()
            paid[time] += share * part * amount(age, duration) * (state_of[row] == state)
            for end in np.flatnonzero(moves):
                key = end, duration + 1 if state_of[end] == state_of[row] else 1
                later[key] = later.get(key, 0) + share * moves[end]
        now = later
    return paid


@pytest.mark.parametrize("text", AMOUNTS)
@pytest.mark.parametrize("name", MODELS)
def test_formula_amounts_equal_a_trace_of_every_duration(name, text, fits):
    places = {"cost": ("states", "ill"), "well": ("states", "well"), "dead": ("states", "dead")}
    places["dying"] = "moves", "ill:dead"
    rewards = {key: {"discount": 0.03, kind: {at: text}} for key, (kind, at) in places.items()}
    plan = PLAN | KNOWN | {"horizon": HORIZON, "rewards": rewards, "effect": "well"}
    plan |= {"profile": {"age": 60}, "strategies": {"usual": {}, "same": {}}}
    found = estimates(jm.decide(fits[name], plan, draws=4))[0]
    worth, ends = 1.03 ** -(np.arange(HORIZON + 1) / 4), np.r_[0.5, np.ones(HORIZON - 1), 0.5]
    wanted = [followed(fits[name], AMOUNTS[text], k, None) @ (ends * worth) / 4 for k in (1, 0, 2)]
    wanted.append(followed(fits[name], AMOUNTS[text], 1, 2)[:-1] @ (worth[:-1] + worth[1:]) / 2)
    np.testing.assert_allclose(found, wanted, rtol=1e-9)


def test_each_draw_has_its_own_amounts_and_a_plan_its_own_clock(table):
    text = "first * exp(-fade * state_time) + age"
    uncertain = {"fade": {"value": 0.2, "se": 0.05, "distribution": "gamma"}}
    plan = copy.deepcopy(PLAN) | {"uncertain": uncertain, "known": {"first": 900}, "count": "start"}
    plan |= {"clocks": {"age": 60}, "from_state": "ill", "horizon": 40}
    plan["rewards"]["cost"] = {"discount": 0, "states": {"ill": text}}
    for _, row in jm.decide(table, plan, draws=5).draws().query("strategy == 'usual'").iterrows():
        moves = np.array([[row[f"transition {a}:{b}"] for b in STATES[:2]] for a in STATES[:2]])
        well, ill, cost = 0, np.ones(1), 0
        for time in range(40):
            cost += ill @ (900 * np.exp(-row.fade * (1 + np.arange(len(ill)))) + 60 + time / 4) / 4
            well, ill = (
                moves[:, 0] @ [well, ill.sum()],
                np.r_[well * moves[0, 1], ill * moves[1, 1]],
            )
        assert row.cost == pytest.approx(cost)


@pytest.fixture(scope="module")
def arms(trial):
    return jm.fit_panel(trial, states=STATES, absorbing="dead", move_covariates="well:ill=arm")


def arms_plan(**new):
    plan = copy.deepcopy(PLAN)
    plan["strategies"] = {"usual": {"profile": {"arm": 0}}, "new": {"profile": {"arm": 1}, **new}}
    return plan


def test_a_fitted_effect_wanes_in_every_draw(arms):
    plan = arms_plan(waning={"until": "1y", "wanes_until": 8}) | {"count": "end"}
    decision = jm.decide(arms, plan, draws=6)
    for _, row in decision.draws().query("strategy == 'new'").iterrows():
        base = [[row[f"transition {a}:{b}"] for b in STATES] for a in STATES[:2]]
        now, qalys = np.eye(3)[0], 0
        for time, power in enumerate([1] * 4 + [7 / 8, 5 / 8, 3 / 8, 1 / 8] + [0] * 12, 1):
            matrix = np.vstack([base, [0, 0, 1]])
            matrix[0, 1] *= np.exp(power * row["coefficient arm on well:ill"])
            now = now @ (matrix / matrix.sum(1, keepdims=True))
            qalys += now @ [0.9, 0.5, 0] / 4 / 1.015 ** (time / 4)
        assert row.qalys == pytest.approx(qalys)
    assert "waning over 4 more" in decision.assumptions["Strategy new"]


def test_scenarios_and_subgroups_equal_the_plans_that_they_stand_for(trial):
    fit, other = (
        jm.fit_panel(trial, states=STATES, absorbing="dead", covariates=terms, clock="age=1/4")
        for terms in ("arm + age", "arm * age")
    )
    base = arms_plan(waning={"until": 4}, rewards={"cost": {"once": "price"}})
    base |= {"uncertain": {"price": {"value": 500, "se": 50, "distribution": "gamma"}}}
    wide = {"value": 500, "interval": [300, 700], "distribution": "gamma"}
    lasting = arms_plan(rewards={"cost": {"once": "price"}})["strategies"]
    pairs = {
        "short": ({"horizon": 8}, {"horizon": 8}),
        "lasting": ({"strategies": {"new": {"waning": False}}}, {"strategies": lasting}),
        "wide": (
            {"uncertain": {"price": {"interval": [300, 700]}}},
            {"uncertain": {"price": wide}},
        ),
        "refitted": ({"fit": other}, {}),
    }
    base["population"] = trial
    scenarios = {name: changes for name, (changes, _) in pairs.items()}
    plan = base | {"scenarios": scenarios, "subgroups": {"older": {"where": "age >= 61"}}}
    decision = jm.decide(fit, plan, draws=50)
    found = pd.concat(
        [decision.scenarios(), decision.subgroups().rename(columns={"subgroup": "scenario"})]
    )
    older = trial[trial.subject % 3 > 0]
    whole = {name: changes for name, (_, changes) in pairs.items()}
    for name, changes in (whole | {"base case": {}, "older": {"population": older}}).items():
        alone = jm.decide(other if name == "refitted" else fit, base | changes, draws=50)
        rows = found[found.scenario == name].reset_index(drop=True)
        pd.testing.assert_frame_equal(rows[list(alone.increments())], alone.increments())
        gain = alone.differences().iloc[-1]
        assert rows.set_index("strategy").benefit_upper["new"] == pytest.approx(gain.upper)
    assert json.loads(json.dumps(decision.to_dict()))["scenarios"][2]["scenario"] == "short"
    assert "Horizon: 8 cycles" in str(decision)


def certain(**keys):
    """Strategies that differ by a single payment alone, whose mean is 100."""
    normal = {"distribution": "normal"}
    uncertain = {
        name: normal | {"value": 0, "se": se} for name, se in {"a": 300, "b": 400, "c": 50}.items()
    }
    plan = copy.deepcopy(PLAN) | {"uncertain": uncertain, **keys}
    plan["strategies"]["new"]["rewards"]["cost"]["once"] = "100 + a + b + c"
    return plan


def normal_loss(deviation):
    return deviation * norm.pdf(100 / deviation) - 100 * norm.sf(100 / deviation)


@pytest.mark.parametrize("correlation", [0, 0.6, -0.8])
def test_partial_values_equal_the_normal_loss(table, correlation):
    plan = certain(groups={"both": ["a", "b"]}, correlations={"a": {"b": correlation}})
    decision = jm.decide(table, plan, draws=40_000)
    both = np.sqrt(300**2 + 400**2 + 2 * correlation * 300 * 400)
    spreads = {"a": 300 + 400 * correlation, "b": 400 + 300 * correlation, "c": 50, "both": both}
    wanted = {name: normal_loss(abs(spread)) for name, spread in spreads.items()} | {"fit": 0}
    rows = decision.to_dict()["partial_value_of_information"]
    assert {row["parameter"]: row["value"] for row in rows} == pytest.approx(
        wanted, rel=0.03, abs=1
    )
    assert decision.value_of_information == pytest.approx(normal_loss(np.hypot(both, 50)), rel=0.03)
    drawn = decision._run.inputs
    assert np.corrcoef(drawn["a"], drawn["b"])[0, 1] == pytest.approx(correlation, abs=0.015)


def test_the_value_of_the_fit_is_that_of_its_draws_with_the_inputs_at_their_means(arms):
    plan = arms_plan(rewards={"cost": {"once": "price"}})
    gain = jm.decide(arms, plan | {"known": {"price": 0}}, draws=2).differences().estimate.iloc[-1]
    alone = jm.decide(arms, plan | {"known": {"price": gain}}, draws=4000).value_of_information
    price = {"value": gain, "se": 3000, "distribution": "normal"}
    decision = jm.decide(arms, plan | {"uncertain": {"price": price}}, draws=4000)
    values = decision.partial_value_of_information().set_index("parameter").value
    assert values["fit"] == pytest.approx(alone, rel=0.08)
    assert values["fit"] < 0.8 * decision.value_of_information


@pytest.mark.parametrize(
    ("text", "inverse"), [("price", lambda x: x), ("price^2 / 10", lambda x: (10 * x) ** 0.5)]
)
def test_a_strategy_ties_at_its_break_even_price(arms, text, inverse):
    plan = arms_plan(rewards={"cost": {"once": text}}, price="price")
    free = (
        jm.decide(arms, plan | {"known": {"price": 1e-9}}, draws=2).differences().estimate.iloc[-1]
    )
    (row,) = jm.decide(arms, plan | {"known": {"price": 40}}, draws=2).to_dict()["prices"]
    assert (row["break_even"], row["versus"]) == (pytest.approx(inverse(free)), "usual")


@pytest.mark.usefixtures("this_process")
@pytest.mark.parametrize("name", ["markov", "weibull"])
def test_the_workbook_alone_rebuilds_the_totals(name, fits, trial, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits[name].save("trial.fit")
    trial.to_csv("trial.csv")
    (tmp_path / "plan.toml").write_text("""
        horizon = "10y"
        threshold = 20000
        population = "trial.csv"
        uncertain.care = { value = 4000, se = 500, distribution = "gamma" }
        rewards.cost = { discount = 0.035, states.ill = "care / state_time", moves."ill:dead" = 70 }
        rewards.qalys = { discount = 0.015, living = "1 - age / 300" }
        labels = { states.ill = "=1+1", strategies.new = "@SUM(A1)" }
        strategies.usual = {}
        [strategies.new]
        rewards.cost = [{ once = "age", after = 3 }, { states.well = 900, until = "5m" }]
        treatment = { hazard_ratio = 0.5, moves = ["well:ill"], until = 4, wanes_until = 9 }
    """)
    assert main(["decide", "trial.fit", "plan.toml", "--draws", "10", "--output", "d.xlsx"]) == 0
    book = pd.read_excel("d.xlsx", sheet_name=None, engine="openpyxl")
    states = list(book["trace"].state.unique())
    assert states == ["well", "=1+1", "dead"]
    assert any(column.startswith("transition") for column in book["draws"])
    for total in book["totals"].itertuples():
        own = {
            key: book[key][book[key].strategy == total.strategy]
            for key in ("trace", "matrices", "payments")
        }
        matrices, shares = (
            own["matrices"].probability.to_numpy().reshape(-1, 3, 3),
            [own["trace"].share[:3].to_numpy()],
        )
        for matrix in matrices:
            shares.append(shares[-1] @ matrix)
        np.testing.assert_allclose(np.ravel(shares), own["trace"].share, atol=1e-12)
        rebuilt = 0
        for row in own["payments"].query("reward == @total.reward").itertuples():
            share = shares[row.time][origin := states.index(row.state)]
            share *= 1 if pd.isna(row.to) else matrices[row.time, origin, states.index(row.to)]
            rebuilt += share * row.amount * row.due * row.discount
        assert rebuilt == pytest.approx(total.estimate, rel=1e-10)


def with_amount(text):
    plan = copy.deepcopy(PLAN)
    plan["rewards"]["cost"]["states"]["ill"] = text
    return plan


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('touch ran')",
        "open('ran', 'w')",
        "state_time.__class__",
        "(lambda: 1)()",
        "[x for x in (1, 2)]",
        "s(state_time)",
        "'words'",
        "c(1, 2)",
        "1 / (state_time - 3)",
        "9**9**9**9",
        "(" * 900 + "1" + ")" * 900,
        "1,000",
        "agee",
        "",
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_formula_runs_nothing_and_names_its_key(table, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jm.InputError, match=re.escape("at rewards.cost.states.ill:")):
        jm.decide(table, with_amount(text), draws=2)
    assert not list(tmp_path.iterdir())


def test_an_input_hides_a_clock_and_keeps_an_odd_name(table):
    plain = estimates(jm.decide(table, with_amount(7), draws=2))
    for name in ("state_time", "cost - of care"):
        named = with_amount(name) | {"known": {name: 7}}
        np.testing.assert_allclose(estimates(jm.decide(table, named, draws=2)), plain)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scenarios": {"x": {"horizn": 3}}}, 'scenarios.x.horizn: .*"horizon"'),
        (
            {"scenarios": {"x": {"rewards": {"cost": {"discount": 2}}}}},
            "scenarios.x.rewards.cost.discount",
        ),
        ({"scenarios": {"x": {"population": False}}}, "no such key"),
        ({"scenarios": {"x": {"from_state": "sick"}}}, 'In the scenario "x"'),
        ({"subgroups": {"x": {"where": "1 > 0"}}}, "chooses among a population"),
        ({"correlations": {"a": {"b": 0.9, "c": 0.9}, "b": {"c": -0.9}}}, "no inputs can have"),
        ({"correlations": {"a": {"d": 0.5}}}, "correlations.a.d"),
        ({"groups": {"x": ["a", "d"]}}, "groups.x"),
        ({"known": {"a": 1}}, "another input"),
        ({"strategies": {"usual": {}, "new": {"waning": {"until": 3}}}}, "no fitted effect"),
        ({"labels": {"states": {"ill": 3}}}, "labels.states.ill"),
    ],
)
def test_a_mistake_is_refused_with_its_place(table, keys, message):
    with pytest.raises(jm.InputError, match=message):
        jm.decide(table, certain() | keys, draws=2)


def test_false_removes_a_covariates_value_and_never_means_zero(trial):
    fit = jm.fit_panel(trial, covariates="arm + age", states=STATES)
    plan = copy.deepcopy(PLAN) | {"scenarios": {"any age": {"profile": {"age": False}}}}
    plans = jm.decide(fit, plan | {"profile": {"age": 60, "arm": 1}}, draws=20)
    del plan["scenarios"]
    alone = jm.decide(fit, plan | {"profile": {"arm": 1}}, draws=20)
    assert estimates(plans._variants["scenarios", "any age"]) == pytest.approx(estimates(alone))
    for profile, changed in [({"arm": 1}, "arm"), ({"arm": 1}, "age")]:
        scenarios = {"x": {"profile": {changed: False}}}
        with pytest.raises(jm.InputError, match=r"scenarios.x.profile.*false"):
            jm.decide(fit, plan | {"profile": profile, "scenarios": scenarios}, draws=20)


def test_a_misspelt_input_of_a_scenario_gets_a_notice(table):
    decision = jm.decide(table, PLAN | {"scenarios": {"x": {"known": {"drgu": 1}}}}, draws=20)
    assert any("scenarios.x.known.drgu is not used" in text for text in decision.notices)


@pytest.mark.parametrize("larger", [0, 1])
def test_survivors_are_those_of_the_first_strategy_whichever_arm_is_larger(trial, larger):
    copies = trial[trial.arm == larger].assign(subject=lambda rows: rows.subject + 1000)
    records = pd.concat([trial, copies])
    fit = jm.fit_panel(records, states=STATES, absorbing="dead", move_covariates="well:ill=arm")
    plan = arms_plan() | {"start": 6}
    del plan["from_state"]
    decision = jm.decide(fit, plan, draws=2)
    reached = np.linalg.matrix_power(fit.matrix(profile="arm=0"), 6)[0, :2]
    shares = decision.trace().query("time == time.min() and state == 'well'").share
    assert shares.to_list() == pytest.approx([reached[0] / reached.sum()] * 2)
    assert "first strategy's covariates" in decision.assumptions["Who"]


def test_a_profile_that_every_strategy_overrules_is_never_silent(arms):
    with pytest.raises(
        jm.InputError, match=r"subgroups\.treated\.profile.*every strategy sets arm"
    ):
        jm.decide(arms, arms_plan() | {"subgroups": {"treated": {"profile": {"arm": 1}}}}, draws=2)
    decision = jm.decide(arms, arms_plan() | {"profile": {"arm": 1}}, draws=2)
    assert any("arm has no effect" in text for text in decision.notices)


def test_a_clock_that_hides_the_fits_gets_a_notice(trial):
    fit = jm.fit_panel(trial, states=STATES, absorbing="dead", clock="age=1/4", covariates="age")
    decision = jm.decide(fit, PLAN | {"clocks": {"age": 40}}, draws=2)
    assert any("the fit has this clock too" in text for text in decision.notices)
