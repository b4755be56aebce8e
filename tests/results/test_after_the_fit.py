"""Figures after a fit that are easy to get silently wrong, each against a closed form."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxmarkov as jm
from jaxmarkov.cli.main import main
from tests.results.test_one_course import fit_to, fitted, records

pytestmark = pytest.mark.filterwarnings("ignore::jaxmarkov.NoticeWarning")


@cache
def yearly():
    return jm.fit_counts([[900, 100], [0, 0]], 1, states="alive,dead", cycle_length="1y")


def plan(effect, **strategy):
    rewards = {"cost": {"discount": 0}, "dalys": {"discount": 0} | effect}
    strategies = {"usual": {}, "new": strategy}
    common = {"horizon": 2, "threshold": 1000, "count": "start"}
    return common | {"rewards": rewards, "strategies": strategies}


def test_less_of_a_harm_is_better():
    halves = {"treatment": {"risk_ratio": 0.5, "moves": "all"}, "rewards": {"cost": {"once": 10}}}
    harm = {"states": {"dead": 1}}
    decision = jm.decide(yearly(), plan(harm | {"better": "less"}, **halves), draws=20)
    assert decision.best == "new"
    assert decision.increments().ratio[1] == pytest.approx(10 / 0.05)
    unsaid = jm.decide(yearly(), plan(harm, **halves), draws=20)
    assert any('better = "less"' in notice for notice in unsaid.notices)


def test_half_a_cycle_is_paid_for_in_part():
    cost = {"cost": {"living": 100, "after": "6m", "until": "18m"}}
    totals = jm.decide(yearly(), plan({"living": 1}, rewards=cost), draws=2).totals()
    assert totals.estimate[2] == pytest.approx(50 + 0.9 * 50)


@pytest.mark.parametrize(("term", "unused"), [("arm", "c"), ("relevel(arm, 'a')", "0")])
def test_one_way_moves_one_parameter_and_leaves_out_those_that_do_nothing(term, unused):
    frame = records().assign(arm=lambda rows: np.take(["a", "b", unused], rows.subject % 3))
    fit = fit_to(frame, {"move_covariates": f"well:dead={term}"})
    given = plan({"living": 1}, profile={"arm": "b"}) | {"from_state": "well"}
    given["strategies"]["usual"] = {"profile": {"arm": "a"}}
    decision = jm.decide(fit, given, draws=2)
    assert not any(f"= {unused}" in name for name in decision._one_way.names)
    place = decision._one_way.names.index(f"{term} = b on well to dead")
    usual = decision._one_way.totals[0, 1, 2 * place : 2 * place + 2]
    np.testing.assert_allclose(usual, decision._estimates[0, 1], rtol=1e-12)


def test_a_rescaled_matrix_passes_through_the_substates():
    fit = fit_to(records(), {"substates": "ill=2"})
    np.testing.assert_allclose(fit.rescale(5), fit.matrix(0, 5), atol=1e-12)


def test_a_rescaled_matrix_reads_its_population_in_the_given_encoding(tmp_path):
    arms = ["\u0434\u0430", "\u043d\u0435\u0442"]
    frame = records().assign(arm=lambda rows: np.take(arms, rows.subject % 2))
    fit, path = fit_to(frame, {"covariates": "arm"}), tmp_path / "people.csv"
    pd.DataFrame({"arm": arms, "age": 70}).to_csv(path, index=False, encoding="windows-1251")
    each = [fit.rescale(2, profile={"arm": arm, "age": 70}) for arm in arms]
    found = fit.rescale(2, population=path, encoding="windows-1251")
    np.testing.assert_allclose(found, np.mean(each, axis=0), atol=1e-12)


def test_cycles_of_different_lengths_are_not_compared():
    options = {"covariates": "age", "starts": 1}
    slow, fast = (jm.fit_panel(records(), clock=f"age={rate}", **options) for rate in (0.5, 1))
    with pytest.raises(jm.InputError, match="same length of cycle"):
        slow.survival(2, versus=fast)
    with pytest.raises(jm.InputError, match=r"age grows by 0\.5"):
        jm.decide(slow, plan({"living": 1}) | {"cycle_length": "1y"})


def test_each_group_is_averaged_over_its_own_subjects_and_weights_are_named():
    fits = fit_to(records(), {"covariates": "age", "by": "x"})
    people = pd.DataFrame({"age": [58, 70], "x": [0, 1], "wt": [1, 5]})
    for fit, age in zip(fits.values(), people.age, strict=True):
        with pytest.warns(jm.NoticeWarning, match='unweighted, although it has a column "wt"'):
            found = fit.survival(4, population=people)
        np.testing.assert_allclose(found.estimate, fit.survival(4, profile={"age": age}).estimate)
        assert "unweighted" in found.attrs["averaged_over"]


def test_raw_shares_are_those_seen_and_their_error_is_counted():
    fit, frame = fit_to(records(), {"covariates": "age"}), records()
    seen = frame[(np.floor(frame.age + 0.5) == 62) & (frame.state != "dead")]
    table = fit.life_table(62, prevalence="raw", closing_age=62.5).set_index(["from", "state"])
    share = (seen.state == "ill").mean()
    assert table.estimate["population", "ill"] == pytest.approx(0.5 * share)
    error = 0.5 * np.sqrt(share * (1 - share) / len(seen))
    assert table.standard_error["population", "ill"] == pytest.approx(error, rel=0.1)


def test_a_prognosis_forecasts_nothing_for_the_dead():
    table = fitted(0).prognosis(forecast=[2])
    dead = set(records().subject[records().state == "dead"])
    assert set(table.subject[table.kind == "forecast"].astype(int)) == set(range(160)) - dead


@pytest.mark.usefixtures("this_process")
@pytest.mark.parametrize(
    "mistake",
    [
        "--checks --group nosuch",
        "--measure life-expectancy --population nosuch.csv",
        "--measure life-expectancy --population other.csv",
        "--measure life-expectancy --population other.csv --by x",
        "--measure life-expectancy --population one_group.csv --by x",
        "--ages 60 --closing-age 50",
        "--ages 60 --closing-age inf",
    ],
)
def test_a_mistake_is_found_before_the_fit(mistake, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    records().to_csv("visits.csv")
    records()[["subject"]].to_csv("other.csv")
    records().query("x == 0").to_csv("one_group.csv")
    fits = []
    monkeypatch.setattr("jaxmarkov.api.pipeline.NestedModels", lambda *given: fits.append(given))
    assert main(f"panel visits.csv --clock age=0.5 --covariates age {mistake}".split()) == 2
    assert not fits


@pytest.mark.usefixtures("this_process")
@pytest.mark.parametrize(("by", "saved"), [("", ["kept"]), ("--by x", ["kept-0", "kept-1"])])
def test_a_finished_fit_is_saved_before_its_bootstrap_can_fail(by, saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    records().to_csv("visits.csv")
    monkeypatch.setattr("jaxmarkov.fitting.draws.bootstrap", lambda *_: 1 / 0)
    assert main(f"panel visits.csv --bootstrap 5 --save kept.fit {by}".split()) == 1
    assert all(jm.load(f"{name}.fit").converged for name in saved)
