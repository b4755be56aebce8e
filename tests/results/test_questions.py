"""Lists of profiles, contrasts, standardised measures and measures by draw."""

import numpy as np
import pandas as pd
import pytest

import jaxmarkov as jm
from jaxmarkov.cli.main import main
from jaxmarkov.results.questions.captions import facts_of, readable_term

pytestmark = pytest.mark.filterwarnings("ignore::jaxmarkov.NoticeWarning")
ARMS = {"profile": "arm=1,age=60", "versus": "arm=0", "from_state": "well"}
MEASURES = {
    "probabilities": (3,),
    "occupancy": (3,),
    "survival": (3,),
    "hazard": (3,),
    "cumulative_hazard": (3,),
    "time_in_state": (9,),
    "life_expectancy": (9,),
    "absorption": (9,),
    "visits": (9,),
    "mean_stay": (9,),
    "exit_hazards": (3,),
    "first_passage": ("ill", 3),
    "ever_reaches": ("ill", 9),
    "rewards": ("well=1,ill=-2", 9),
}


@pytest.fixture(scope="module")
def records():
    visits = pd.DataFrame({"subject": np.arange(6000) // 6, "time": np.arange(6000) % 6 * 2})
    visits = visits.assign(arm=visits.subject % 2, age=50 + visits.subject % 5 * 5 + visits.time)
    matrix = [[0.97, 0.025, 0.005], [0.1, 0.8, 0.1], [0, 0, 1]]
    effects = {"well:ill": {"arm": -0.5, "age": 0.02}, "well:dead": {"age": 0.03}}
    return jm.simulate(matrix, visits, states="well,ill,dead", coefficients=effects, clock="age=1")


@pytest.fixture(scope="module")
def fit(records):
    model = {"covariates": "arm + age", "clock": "age=1", "states": "well,ill,dead"}
    return jm.fit_panel(records, bootstrap=300, **model)


def part(frame, quantity):
    return frame[frame.quantity == quantity].drop(columns="quantity").reset_index(drop=True)


@pytest.mark.parametrize("name", MEASURES)
def test_a_contrast_and_a_grid_hold_the_separate_answers(fit, name):
    def measure(**options):
        return getattr(fit, name)(*MEASURES[name], **ARMS | {"versus": None} | options)

    treated, usual, both = measure(), measure(profile="arm=0,age=60"), measure(versus="arm=0")
    pd.testing.assert_frame_equal(part(both, "profile"), treated)
    pd.testing.assert_frame_equal(part(both, "versus"), usual)
    np.testing.assert_allclose(part(both, "difference").estimate, treated.estimate - usual.estimate)
    np.testing.assert_allclose(part(both, "ratio").estimate, treated.estimate / usual.estimate)
    grid = measure(profile=None, profiles={"age": [70, 60], "arm": [0, 1]})
    np.testing.assert_array_equal(grid.query("age == 60 and arm == 0").lower, usual.lower)


def test_a_difference_in_life_years_has_its_closed_form():
    """Each arm's lives are geometric, so the mean is one over the share of cycles that end one."""
    visits = pd.DataFrame({"subject": np.arange(1600) // 2, "time": [0, 10] * 800})
    given = {"coefficients": {"1:2": {"arm": -0.4}}, "observed": "changes"}
    rows = jm.simulate([[0.9, 0.1], [0, 1]], visits.assign(arm=visits.subject % 2), **given)
    last = rows.groupby("subject").last()
    deaths, cycles = ((last.state == "2").groupby(last.arm).sum(), last.groupby("arm").time.sum())
    means = cycles / deaths
    error = np.sqrt((means**2 * (1 - 1 / means) / deaths).sum())
    together = jm.fit_panel(rows, covariates="arm", observed="changes")
    usual, treated = (jm.fit_panel(own, observed="changes") for _, own in rows.groupby("arm"))
    for found in (
        together.life_expectancy(profile="arm=1", versus="arm=0"),
        treated.life_expectancy(versus=usual),
    ):
        row = part(found, "difference").iloc[0]
        assert [row.estimate, row.standard_error] == pytest.approx(
            [means[1] - means[0], error], 1e-5
        )
        assert row.upper - row.lower == pytest.approx(2 * 1.96 * error, rel=0.02)


def test_the_draws_of_a_contrast_give_its_bootstrap_interval(fit):
    draws = part(fit.life_expectancy(20, each_draw=True, **ARMS), "difference")
    found = part(fit.life_expectancy(20, method="bootstrap", **ARMS), "difference").iloc[0]
    assert draws.draw.tolist() == list(range(1, 301))
    assert np.sort(draws.value)[[7, 292]] == pytest.approx([found.lower, found.upper])
    likelihood = part(fit.life_expectancy(20, **ARMS), "difference").standard_error[0]
    assert found.standard_error == pytest.approx(likelihood, rel=0.15)


def test_two_fits_with_one_seed_are_still_independent():
    first, second = (jm.fit_counts([[80 + k, 20], [0, 1]], 1, bootstrap=400) for k in (0, 1))
    found = first.life_expectancy(versus=second, method="bootstrap").standard_error
    assert found[2] == pytest.approx(np.hypot(found[0], found[1]), rel=0.15)


def test_a_standardised_curve_is_the_mean_of_the_subjects_curves(fit, records):
    shuffled = records[records.subject % 5 != 0].sample(frac=1, random_state=0)
    given = {"profile": "arm=1", "from_state": "well"}
    curves = fit.survival(30, profiles="age=55,60,65,70", **given).groupby("time").estimate.mean()
    found = fit.survival(30, population=shuffled, **given)
    np.testing.assert_allclose(found.estimate, curves)
    hazard = fit.hazard(30, population=shuffled, **given).estimate
    np.testing.assert_allclose(hazard, 1 - curves[1:].to_numpy() / curves[:-1].to_numpy())


def test_life_tables_are_contrasted(fit):
    given = {"closing_age": 80, "profile": "arm=1"}
    both = fit.life_table("55,60", versus="arm=0", **given)
    usual = fit.life_table("55,60", **given | {"profile": "arm=0"})
    np.testing.assert_allclose(part(both, "versus").upper, usual.upper)
    assert len(jm.plots.life_table(both).lines) == 6


def test_a_table_says_what_it_is_for(fit):
    about = fit.life_expectancy(20, discount=0.03, **ARMS).attrs
    assert (about["profile"], about["versus"]["arm"]) == ({"arm": 1, "age": 60}, 0)
    assert (about["horizon"], about["discount"], about["from_state"]["well"]) == (20, (0.03, 1), 1)


def test_draws_carry_their_profile(fit):
    draws = fit.draw_matrices(profile="age=60", profiles="arm")
    assert draws.profile.unique().tolist() == ["age=60, arm=0", "age=60, arm=1"]
    alone = fit.draw_matrices(profile="age=60,arm=1").probability
    np.testing.assert_array_equal(draws.probability[len(alone) :], alone)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"versus": "arm=0"}, "other value in `profile`"),
        ({"profiles": "age"}, "continuous"),
        ({"profiles": [{"arm": 0}, {"arm": 1, "age": 60}]}, "only some"),
        ({"profile": "arm=1", "profiles": "arm"}, "Keep one"),
        ({"population": pd.DataFrame({"arm": [1]})}, "age"),
        ({"population": pd.DataFrame({"arm": [1, 0], "age": [60, None]})}, "no value"),
        ({"population": pd.DataFrame({"subject": [1, None], "arm": 1, "age": 60})}, "no .subject"),
        ({"versus": jm.fit_counts([[8, 2], [0, 1]], 1)}, "same states"),
    ],
)
def test_an_unclear_question_is_refused(fit, options, words):
    with pytest.raises(jm.InputError, match=words):
        fit.survival(3, **options)


@pytest.mark.parametrize(
    ("term", "readable"),
    [
        ("sex[T.male]", "sex = male"),
        ("C(arm)[T.1]:age", "arm = 1 by age"),
        ("I(age ** 2)", "age squared"),
        ("bs(age, df=4)[2]", "age, spline 2"),
        ("site[T.a:b]", "site = a:b"),
        ("log(dose)", "log(dose)"),
    ],
)
def test_terms_are_readable(term, readable):
    assert readable_term(term) == readable


@pytest.mark.usefixtures("this_process")
def test_the_workbook_and_the_report_hold_what_was_asked_for(records, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    records.to_csv("trial.csv", index=False)
    flags = (
        "--covariates C(arm) --profile arm=1 --versus arm=0 --measure survival,life-expectancy "
        "--horizon 30 --output a.xlsx --report a.html"
    )
    assert main(["panel", "trial.csv", *flags.split()]) == 0
    sheets = pd.read_excel("a.xlsx", sheet_name=None, engine="openpyxl")
    assert list(sheets)[1:] == ["survival", "life_expectancy", "about"]
    assert len(sheets["survival"]) == 4 * 31
    page = (tmp_path / "a.html").read_text()
    gain = sheets["life_expectancy"].estimate[2]
    for words in (
        f"{gain:.4f}",
        "arm: 1 versus 0",
        "Numbers at risk",
        "the difference",
        "beyond the data",
    ):
        assert words in page


@pytest.mark.parametrize("layout", ["gaps", "dates", "incomplete"])
def test_a_population_is_read_as_the_fitted_records_were(records, layout):
    rows = records[records.subject < 100]
    ages, reading = rows.groupby("subject").age.first(), {"clock": "age=1"}
    if layout == "gaps":
        rows = rows.assign(time=rows.groupby("subject").time.diff(-1).abs().fillna(0))
        reading["gaps"] = "next"
    elif layout == "dates":
        days = [pd.to_timedelta(365.25 * years, "D") for years in (rows.time, rows.time - rows.age)]
        time, born = (pd.Timestamp("2000-01-01") + since for since in days)
        rows = rows.assign(time=time, born=born, age=0)
        reading = {"birth_date": "born", "cycle": "1y"}
    else:
        rows, ages = rows.assign(age=rows.age.where(rows.subject >= 7)), ages[7:]
        reading["drop_incomplete"] = True
    fit = jm.fit_panel(rows, covariates="age", states="well,ill,dead", starts=1, **reading)
    given = {"from_state": "well", "level": None}
    each = {age: fit.survival(9, profile={"age": age}, **given).estimate[9] for age in set(ages)}
    found = fit.survival(9, population=rows, **given).estimate[9]
    assert found == pytest.approx(ages.map(each).mean(), rel=1e-3)


def test_a_caption_gives_each_sides_start_and_the_path(fit):
    frame = fit.survival(1, profile="arm=1,age=80", versus="arm=0", path="7:arm=0", start=6)
    other = fit.occupancy(0, profile="arm=0,age=80", start=6).estimate
    facts = dict(facts_of(frame.attrs))
    assert facts["Versus starts in"] == f"well {other[0]:.4g}, ill {other[1]:.4g}"
    assert (facts["From time 7"], facts["Horizon"]) == ("arm=0", "1 cycle")


def test_a_rate_for_each_month_gets_a_notice():
    fit = jm.fit_counts([[8, 2], [0, 1]], 1, cycle_length="1m")
    with pytest.warns(jm.NoticeWarning, match="add `discount_cycles=12`"):
        fit.life_expectancy(discount=0.035)


def test_exported_matrices_say_that_a_clock_will_change_them(fit):
    with pytest.warns(jm.NoticeWarning, match="first cycle, at age=60"):
        fit.draw_matrices(profile="age=60,arm=1")


def test_a_caption_names_the_group_that_the_others_are_contrasted_with(fit):
    frame = fit.survival(1, profiles="arm", profile="age=60", versus="arm=0")
    assert frame.attrs["versus"] == {"age": 60, "arm": 0}
    with pytest.raises(jm.InputError, match="Use `ages`"):
        fit.life_table(60, closing_age=80, versus="age=50")


def test_the_time_beyond_the_data_is_that_of_the_whole_population(fit):
    """The data end at age 80, which only the older subject passes."""
    given = {"profile": "arm=1", "from_state": "well"}
    young, old, old_within = (
        fit.life_expectancy(horizon, profiles={"age": [age]}, **given).estimate[0]
        for age, horizon in ((50, 20), (78, 20), (78, 2))
    )
    with pytest.warns(jm.NoticeWarning, match=f"{(old - old_within) / (2 * young + old):.0%} of"):
        fit.life_expectancy(20, population=pd.DataFrame({"age": [50, 50, 78]}), **given)
