"""Models in continuous time, against SciPy's matrix exponential, closed forms and msm's fits."""

import json
import re
import shlex
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm, logm
from scipy.optimize import approx_fprime
from scipy.stats import CensoredData, ecdf

import jaxmarkov as jm
from benchmarks.msm_rates import COMMANDS
from jaxmarkov.cli.main import main
from jaxmarkov.maths.kernels.exponential import over_steps
from jaxmarkov.output.plots.curves import extrapolation

pytestmark = pytest.mark.filterwarnings("ignore::jaxmarkov.NoticeWarning")

STATES = ["well", "ill", "dead"]
RATES = np.array([[-0.35, 0.3, 0.05], [0.2, -0.6, 0.4], [0, 0, 0]])
MODEL = {"states": STATES, "absorbing": "dead", "rates": True}


def with_diagonal(moves):
    moves = moves * (1 - np.eye(len(moves)))
    return moves - np.diag(moves.sum(1))


def simulated(subjects, *, changes=False, seed=0):
    """Exact paths, seen at irregular visits and at death, or at every change."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(subjects):
        x, age, time, state = subject % 2, 60 + subject % 3, 0.0, 0
        rates = with_diagonal(RATES * np.array([[1, 2**x, 1], [1, 1, 1], [1, 1, 1]]))
        visits = list(np.r_[0, rng.uniform(0.4, 1.6, 5).cumsum()] if not changes else [0, 6])
        while visits:
            time += rng.exponential(-1 / rates[state, state])
            while visits and visits[0] < time:
                rows.append((subject, visits.pop(0), STATES[state], x, age))
            chances = rates[state].clip(0)
            state = rng.choice(3, p=chances / chances.sum())
            if visits and (changes or state == 2):
                rows.append((subject, time, STATES[state], x, age))
                visits = [] if state == 2 else visits
    return pd.DataFrame(rows, columns=["subject", "time", "state", "x", "age"])


@pytest.fixture(scope="module")
def visits():
    return simulated(150)


@pytest.fixture(scope="module")
def fit(visits):
    return jm.fit_panel(visits, **MODEL, exact="dead", move_covariates="well:ill=x")


def rates_of(fit, interval=1, **profile):
    table = fit.rates(profile, level=None).query("parameter == 'rate'")
    table = table[table.interval == interval] if "interval" in table else table
    moves = np.zeros((3, 3))
    moves[table["from"].map(STATES.index), table["to"].map(STATES.index)] = table.estimate
    return with_diagonal(moves)


def subject_logs(records, rates_at, breaks=lambda *_: (), shown=None, initial=None):
    """The forward pass with exact deaths. The rates are constant between a gap's ``breaks``."""
    logs = []
    for _, history in records.groupby("subject"):
        rows, emits = list(history.itertuples()), np.eye(3) if shown is None else shown
        now = emits[:, STATES.index(rows[0].state)] * (1 if initial is None else initial)
        for before, row in pairwise(rows):
            inner = [time for time in breaks(before, row) if before.time < time < row.time]
            for begin, end in pairwise([before.time, *inner, row.time]):
                now = now @ expm((rates := rates_at(before, begin)) * (end - begin))
            now = (now @ rates if row.state == "dead" else now) * emits[:, STATES.index(row.state)]
        logs.append(np.log(now.sum()))
    return np.array(logs)


@pytest.mark.parametrize("steps", [0.3, 7, 2**20])
def test_the_kernel_is_the_matrix_exponential(steps):
    rates = with_diagonal(np.random.default_rng(1).exponential(1e-5, (4, 4)) * [[1], [1], [1], [0]])
    found = over_steps((np.eye(4) + rates)[:3, :, None], steps)[..., 0]
    np.testing.assert_allclose(found, expm(rates * steps)[:3], rtol=1e-10)


def test_the_fit_is_the_maximum_of_the_exact_likelihood(visits, fit):
    moves, (effect,) = fit.rate_matrix > 0, fit.coefficients

    def total(point):
        rates = np.zeros((3, 3))
        rates[moves] = np.exp(point[:4])
        factor = np.ones((2, 3, 3))
        factor[1, 0, 1] = np.exp(point[4])
        return subject_logs(visits, lambda row, _: with_diagonal(rates * factor[row.x])).sum()

    point = np.r_[np.log(fit.rate_matrix[moves]), effect.estimate]
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(total(point), abs=2e-4)
    assert np.abs(approx_fprime(point, total)).max() < 2e-3
    assert effect.ratio == pytest.approx(rates_of(fit, x=1)[0, 1] / fit.rate_matrix[0, 1], rel=1e-5)
    np.testing.assert_allclose(fit.transition_matrix, expm(fit.rate_matrix), atol=1e-12)


def test_recorded_changes_give_events_over_exposure():
    records = simulated(200, changes=True)
    fit = jm.fit_piecewise(records, **MODEL, cuts=0)
    spells = records.assign(length=-records.time.diff(-1), to=records.state.shift(-1))
    spells = spells[records.subject.diff(-1) == 0]
    exposure = spells.groupby("state").length.sum()
    events = spells[spells.state != spells.to].groupby(["state", "to"]).size()
    table = fit.rates().query("parameter == 'rate'").set_index(["from", "to"]).loc[events.index]
    rates = events / exposure
    np.testing.assert_allclose(table.estimate, rates, rtol=1e-5)
    np.testing.assert_allclose(table.standard_error, rates / np.sqrt(events), rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(events @ np.log(rates) - events.sum(), abs=1e-3)


def test_the_cycle_and_the_unit_of_time_change_no_rate(visits, fit):
    options = MODEL | {"exact": "dead", "move_covariates": "well:ill=x"}
    monthly = jm.fit_panel(visits, **options, cycle="1/12")
    np.testing.assert_allclose(monthly.rate_matrix, fit.rate_matrix, rtol=1e-4)
    np.testing.assert_allclose(monthly.transition_matrix, expm(fit.rate_matrix / 12), rtol=1e-4)
    assert jm.compare([fit, monthly]).delta_aic.max() < 1e-3
    in_days = jm.fit_panel(visits.assign(time=visits.time * 365), **options)
    np.testing.assert_allclose(in_days.rate_matrix * 365, fit.rate_matrix, rtol=1e-4)
    deaths = (visits.state == "dead").sum()
    assert in_days.log_likelihood + deaths * np.log(365) == pytest.approx(
        fit.log_likelihood, abs=1e-3
    )


def test_rates_change_at_cuts_given_or_found(visits):
    found = jm.fit_panel(visits, **MODEL, exact="dead", cuts="0-1", min_length=2)
    given = jm.fit_panel(visits, **MODEL, exact="dead", at=3)
    rates = [rates_of(given, interval) for interval in (1, 2)]
    exact = subject_logs(visits, lambda _, time: rates[time >= 3], lambda *_: [3]).sum()
    assert given.log_likelihood == pytest.approx(exact, abs=2e-4)
    assert found.candidates[0].log_likelihood == pytest.approx(found.log_likelihood)
    assert exact - 1e-3 < found.candidates[1].log_likelihood < exact + 5


def test_a_clock_advances_by_the_cycle_and_background_mortality_adds_its_rate(visits):
    table = pd.DataFrame({"age": range(111), "qx": 0.02})
    fit = jm.fit_panel(
        visits,
        **MODEL,
        exact="dead",
        cycle="1/2",
        clock="age=1/2",
        cycle_length="6m",
        move_covariates="well:ill=age",
        background=table,
    )
    (slope,), at_60 = fit.coefficients, rates_of(fit, age=60)

    def rates_at(row, time):
        factor = np.ones((3, 3))
        factor[0, 1] = slope.ratio ** (row.age + time - 60)
        return with_diagonal(at_60 * factor)

    exact = subject_logs(visits, rates_at, lambda row, _: row.time + np.arange(1, 4) / 2)
    assert fit.converged
    assert at_60[0, 2] >= -np.log(0.98) * (1 - 1e-5)
    assert fit.log_likelihood == pytest.approx(exact.sum(), abs=2e-4)
    np.testing.assert_allclose(fit.score().log_likelihood, exact, atol=1e-4)
    ages = pd.DataFrame({"age": [60]}).itertuples()
    first = next(ages)
    year = expm(rates_at(first, 0) / 2) @ expm(rates_at(first, 0.5) / 2)
    alive = fit.survival(2, profile={"age": 60}, from_state="well", level=None).estimate
    assert alive.iloc[-1] == pytest.approx(1 - year[0, 2], abs=1e-6)


def test_hidden_states_have_rates_too(visits):
    is_misread = (np.random.default_rng(0).random(len(visits)) < 0.1) & (visits.state == "ill")
    records = visits.assign(state=visits.state.mask(is_misread, "well"))
    fit = jm.fit_hmm(records, **MODEL, exact="dead", misclassify="ill:well", initial="well")
    exact = subject_logs(
        records, lambda *_: fit.rate_matrix, shown=fit.emission_matrix, initial=fit.initial
    )
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(exact.sum(), abs=2e-4)
    np.testing.assert_allclose(fit.score().log_likelihood, exact, atol=1e-4)
    np.testing.assert_allclose(fit.decode().time, records.time, atol=1e-4)
    (outcome,) = jm.check_fit(fit).outcomes
    assert outcome.residual_test.p_value > 0.001


@pytest.mark.parametrize(
    "options", [{"classes": 2}, {"random": "well:ill"}, {"substates": "ill=2"}], ids=str
)
def test_larger_models_fit_no_worse_and_score_their_own_likelihood(visits, options):
    plain = jm.fit_panel(visits, **MODEL, exact="dead")
    larger = jm.fit_panel(visits, **MODEL, exact="dead", starts=2, **options)
    assert larger.log_likelihood >= plain.log_likelihood - 1e-3
    assert larger.score().log_likelihood.sum() == pytest.approx(larger.log_likelihood, abs=1e-3)
    assert "mean stay" in str(larger)


def test_equal_rates_are_equal_at_all_covariates(visits):
    options = MODEL | {"exact": "dead", "covariates": "x"}
    tied = jm.fit_panel(visits, **options, equal_rates="well:ill,ill:dead")
    for x in (0, 1):
        assert rates_of(tied, x=x)[0, 1] == pytest.approx(rates_of(tied, x=x)[1, 2], rel=1e-5)
    assert jm.likelihood_ratio_test(tied, jm.fit_panel(visits, **options)).degrees_of_freedom == 2
    other = jm.fit_panel(visits, **options, equal_rates="well:dead,ill:well,ill:dead")
    with pytest.raises(jm.InputError, match="neither model contains"):
        jm.likelihood_ratio_test(tied, other)
    with pytest.raises(jm.InputError, match="different covariates"):
        jm.fit_panel(visits, **MODEL, move_covariates="well:ill=x", equal_rates="well:ill,ill:dead")


@pytest.mark.parametrize("options", [{"at": 3}, {"equal_rates": "well:ill,ill:dead"}], ids=str)
def test_a_device_finds_the_same_maximum_and_errors(visits, options, quick_compiling):
    given = (
        MODEL | options | {"exact": "dead", "move_covariates": "well:ill,ill:dead=x", "starts": 1}
    )
    host, device = (jm.fit_panel(visits, **given, backend=name) for name in ("numpy", "jax"))
    assert device.converged
    assert device.log_likelihood == pytest.approx(host.log_likelihood, abs=1e-5)
    for ours, theirs in zip(host.coefficients, device.coefficients, strict=True):
        assert ours.standard_error == pytest.approx(theirs.standard_error, rel=1e-3)


def test_measures_follow_the_rates_within_a_cycle(fit):
    rates, whose = rates_of(fit, x=1), {"profile": {"x": 1}, "level": None}
    np.testing.assert_allclose(fit.rescale("1/30", profile={"x": 1}), expm(rates / 30), atol=1e-12)
    table = fit.matrix_frame(profile={"x": 1}, rescale=2.5)
    np.testing.assert_allclose(table.probability, expm(rates * 2.5).ravel(), atol=1e-12)
    # Some fall ill and recover between the ends of two cycles, and they count.
    ever = fit.ever_reaches("ill", from_state="well", **whose).estimate.item()
    assert ever == pytest.approx(-rates[0, 1] / rates[0, 0])
    exits = fit.exit_hazards(1, **whose).set_index(["from", "to"]).estimate
    assert exits["ill", "dead"] == pytest.approx(np.expm1(rates[1, 1]) * rates[1, 2] / rates[1, 1])
    stays = fit.rates(**whose).query("parameter == 'mean stay'").estimate
    np.testing.assert_allclose(stays, -1 / np.diag(rates)[:2])
    with pytest.warns(jm.NoticeWarning, match="as coarse as the cycle"):
        fit.life_expectancy(**whose)


def test_a_treatment_multiplies_the_rate_itself(fit):
    treatment = {"hazard_ratio": 0.5, "moves": "well:ill"}
    plan = {
        "cycle_length": "1y",
        "horizon": 10,
        "threshold": 1,
        "rewards": {"cost": {"discount": 0, "living": 1}, "years": {"discount": 0, "living": 1}},
        "strategies": {
            "usual": {"profile": {"x": 0}},
            "new": {"profile": {"x": 0}, "treatment": treatment},
        },
    }
    decision = jm.decide(fit, plan | {"count": "start"}, draws=20)
    step = expm(with_diagonal(fit.rate_matrix * [[1, 0.5, 1], [1, 1, 1], [1, 1, 1]]))
    years = sum(np.linalg.matrix_power(step, cycle)[0, :2].sum() for cycle in range(10))
    totals = decision.totals().set_index(["strategy", "reward"]).estimate
    assert totals["new", "years"] == pytest.approx(years, rel=1e-5)
    assert "rate of well to ill" in set(decision.one_way().parameter)


def test_a_saved_fit_scores_new_records_and_resampling_agrees_with_the_errors(
    visits, fit, tmp_path
):
    fit.save(tmp_path / "rates.fit")
    loaded, some = jm.load(tmp_path / "rates.fit"), visits[visits.subject < 5]
    assert loaded.to_dict() == fit.to_dict()
    exact = subject_logs(some, lambda row, _: rates_of(fit, x=row.x))
    np.testing.assert_allclose(loaded.score(some).log_likelihood, exact, atol=1e-4)
    drawn = fit.resample(bootstrap=100)
    spreads = [drawn.rates({"x": 0}, method=m).standard_error for m in ("likelihood", "bootstrap")]
    assert drawn.bootstrap.failed == 0
    np.testing.assert_allclose(*spreads, rtol=0.35)


@pytest.mark.slow
def test_posterior_draws_agree_with_the_errors(fit):
    drawn = fit.resample(draws=400)
    tables = [drawn.rates({"x": 0}, method=m) for m in ("likelihood", "posterior")]
    np.testing.assert_allclose(*(table.standard_error for table in tables), rtol=0.3)


def test_checks_are_not_misled_by_a_long_cycle():
    fit = jm.fit_panel(
        simulated(1500), **MODEL, exact="dead", move_covariates="well:ill=x", cycle=4
    )
    checks = jm.check_fit(fit, folds=2)
    (curve,) = checks.survival
    assert 1 < curve.times.max() < 2.5
    assert np.abs(curve.model - curve.kaplan_meier)[curve.at_risk > 300].max() < 0.03
    assert 0 < fit.log_likelihood - checks.held_out.log_likelihood < 25


def test_checks_with_a_clock_say_that_they_round(visits, fit):
    timed = jm.fit_panel(
        visits, **MODEL, exact="dead", clock="age=1", move_covariates="well:ill=age"
    )
    assert "With a clock, these checks round" in str(jm.check_fit(timed))
    assert "these checks round" not in str(jm.check_fit(fit))


def test_survival_plots_count_everyone_at_unrounded_times(visits):
    fit = jm.fit_panel(visits, **MODEL, exact="dead", cycle=2)
    ends = visits.groupby("subject").last()
    lived = ends.time / 2
    expected = ecdf(CensoredData.right_censored(lived, ends.state != "dead")).sf
    beyond = extrapolation(fit, fit.survival(3))
    times, shares = next(
        line.get_data() for line in beyond.lines if line.get_drawstyle() == "steps-post"
    )
    places = np.linspace(0.01, 2.9, 30)
    drawn = shares[np.searchsorted(times, places, "right") - 1]
    np.testing.assert_allclose(drawn, expected.evaluate(places), atol=1e-9)
    # The checks round to a 64th of a cycle or finer.
    for ax, slack in ((beyond, 0), (jm.plots.survival(jm.check_fit(fit)), 1 / 64)):
        counts = {text.xy[0]: int(text.get_text()) for text in ax.texts if text.get_gid()}
        assert counts[0] == len(lived)
        for tick, count in counts.items():
            assert (lived > tick + slack).sum() <= count <= (lived > tick - slack).sum()


@pytest.mark.parametrize("clock", [{}, {"clock": "age=1", "move_covariates": "ill:well=age"}])
def test_a_forecast_starts_at_the_unrounded_time_of_the_last_visit(visits, clock):
    fit, times = (
        jm.fit_panel(visits, **MODEL, exact="dead", at=[3], **clock),
        [0.3, 2, 2.4, 2.9, 3.5],
    )
    new = pd.DataFrame({"subject": range(5), "time": times, "state": "ill", "age": 61})

    def after(begin, cycles):
        shares = np.eye(3)[1]
        for k in range(cycles):
            before = np.clip(3 - begin - k, 0, 1)
            at = {"profile": {"age": 61 + k}} if clock else {}
            first, second = (logm(fit.matrix(start, **at)).real for start in (0, 3))
            shares = shares @ expm(before * first) @ expm((1 - before) * second)
        return shares

    found = fit.prognosis(new, forecast=[1, 4], horizon=6, level=None)
    forecasts = found.query("kind == 'forecast'")[["p_well", "p_ill", "p_dead"]]
    np.testing.assert_allclose(forecasts, [after(t, k) for t in times for k in (1, 4)], atol=1e-7)
    lives = [sum(after(t, k)[:2].sum() for k in range(6)) for t in times]
    np.testing.assert_allclose(found.life_expectancy.dropna(), lives, atol=1e-6)


def test_simulating_from_rates_says_what_it_rounds(fit):
    schedule = pd.DataFrame({"subject": 1, "time": [0, 2.4, 2.7], "x": 0})
    with pytest.warns(jm.NoticeWarning) as caught:
        jm.simulate(fit, schedule, exact="dead")
    texts = " ".join(str(warning.message) for warning in caught)
    assert "2 times were rounded" in texts
    assert "dated at the end of its cycle" in texts


def test_rates_compare_with_cycles_only_where_both_are_probabilities(visits, fit):
    whole = jm.simulate(expm(RATES), range(5), subjects=300, states=STATES)
    rates, cycles = (jm.fit_panel(whole, **MODEL | {"rates": flag}) for flag in (True, False))
    # This matrix can be embedded, so both models reach the saturated likelihood.
    assert jm.compare([rates, cycles]).delta_aic.max() < 1e-3
    with pytest.raises(jm.InputError, match="neither contains the other"):
        jm.likelihood_ratio_test(rates, cycles)
    with pytest.raises(jm.InputError, match="density"):
        jm.compare([fit, jm.fit_panel(visits, absorbing="dead", exact="dead", cycle="1/12")])


@pytest.mark.parametrize(
    "options",
    [
        {"link": "scaled"},
        {"fix": {"well:ill": 0.1}},
        {"min_stay": 0.5},
        {"visit_process": True},
        {"test_cut": 5},
        {"clock": "age=1", "backend": "jax"},
        {"clock": "age=1", "draws": 10},
    ],
    ids=str,
)
def test_what_cannot_go_with_rates_is_refused_before_any_file_is_read(options):
    with pytest.raises(jm.InputError, match="rates"):
        jm.fit_panel("absent.csv", rates=True, **options)


def test_tables_that_can_be_embedded_give_back_their_rates(tmp_path):
    tables = [1e4 * expm(RATES * gap) for gap in (0.5, 3)]
    fit = jm.fit_counts(tables, ["1/2", 3], states=STATES, rates=True, bootstrap=50)
    fit.save(tmp_path / "table.fit")
    loaded = jm.load(tmp_path / "table.fit")
    assert loaded.proven_global
    np.testing.assert_allclose(loaded.to_dict()["rate_matrix"], RATES, rtol=1e-4)
    np.testing.assert_allclose(loaded.transition_matrix, expm(RATES), rtol=1e-4)
    errors = [loaded.rates(method=method).standard_error for method in ("likelihood", "bootstrap")]
    np.testing.assert_allclose(*errors, rtol=0.4)
    jm.write_report(loaded, tmp_path / "table.html")
    assert "continuous-time" in (tmp_path / "table.html").read_text("utf-8")


def test_a_table_with_no_rates_pays_for_assuming_them():
    """No rates make a subject likelier to have changed state than not, on average."""
    rates, cycles = (jm.fit_counts([[30, 70], [60, 40]], 1, rates=flag) for flag in (True, False))
    assert rates.log_likelihood == pytest.approx(90 * np.log(0.45) + 110 * np.log(0.55), abs=1e-3)
    assert jm.compare([rates, cycles]).delta_aic[0] > 10
    assert rates.flat_moves


def test_rating_counts_reach_the_maximum_of_ctmcd(reference):
    fit = jm.fit_counts(reference / "raw/sp_2000_counts.csv", 1, absorbing="D", rates=True)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-3194.25372, abs=1e-3)
    assert not fit.flat_moves
    # A rate whose logarithm has run off must not pass for another maximum, or for a known one.
    assert len(fit.modes) == 1
    assert re.search(r"AAA:BBB +0 +- +- +-", str(fit))


IN_MSM = "cav cav_sex cav_sex_two_moves cav_panel_only cav_misclassified cav_misclassified_sex"
IN_MSM += " cav_dage_sex cav_sex_constrained cav_qconstraint cav_pci5 bos_exact"


@pytest.mark.parametrize("name", IN_MSM.split())
def test_raw_files_reach_the_fits_of_msm(name, reference, capsys, this_process):
    cases = json.loads((reference / "rates.json").read_text())["cases"]
    (case,) = (case for case in cases if case["name"] == name)
    command, *flags = shlex.split(case["arguments"] or COMMANDS[name])
    has_limits = "sojourn" in case and "--emission-covariates" not in flags
    flags += ["--json", *(["--intervals"] if has_limits else [])]
    assert main([command, str(reference / case["file"]), *flags]) == 0
    shown, theirs = json.loads(capsys.readouterr().out), case["Q_at_zero"]
    gain = shown["log_likelihood"] - case["log_likelihood"]
    # msm stops short where a ratio runs to zero.
    has_run_off = any(c["status"] == "infinite" for c in shown["coefficients"])
    assert -1e-3 < gain < (0.05 if has_run_off else 1e-3)
    np.testing.assert_allclose(shown["rate_matrix"], theirs["estimates"], rtol=0.02)
    if has_limits:
        rows, moves = pd.DataFrame(shown["intervals"]), np.array(theirs["estimates"]) > 0
        rows = rows[rows.parameter.isin(["rate", "mean stay"])]
        for ours, key, sign in (("lower", "L", -1), ("upper", "U", 1)):
            limits = np.r_[np.array(theirs[key])[moves], [row[key] for row in case["sojourn"]]]
            # A profile may widen an interval beyond Wald's, which is all that msm has.
            beyond = sign * (rows[ours] / limits - 1)
            assert beyond.min() > -0.02
            assert (beyond[rows.method == "wald"] < 0.02).all()
            half = np.exp(sign * 1.96 * rows.standard_error / rows.estimate)
            np.testing.assert_allclose(rows.estimate * half, limits, rtol=0.02)
    for effect in shown["coefficients"]:
        move = f"State {effect['from']} - State {effect['to']}"
        (row,) = (row for row in case["hazard_ratios"][effect["term"]] if row["name"] == move)
        if effect["status"] == "estimated":
            assert effect["ratio"] == pytest.approx(row["HR"], rel=0.02)
            if gain < 1e-3:
                limits = [effect["lower"], effect["upper"]]
                assert limits == pytest.approx([row["L"], row["U"]], rel=0.02)
