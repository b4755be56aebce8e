"""The report of a fit, and of any measures or life table that were asked of it."""

from collections.abc import Mapping
from dataclasses import field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmarkov.analysis.checks.check_fit import can_be_checked, check_fit
from jaxmarkov.analysis.checks.fit_checks import FitChecks
from jaxmarkov.analysis.decisions.decision import Decision
from jaxmarkov.errors import InputError, notice, without_notices
from jaxmarkov.notation.named_values import parse_values
from jaxmarkov.options.declaration import Options
from jaxmarkov.options.for_questions import PlotOptions, SurvivorsOption
from jaxmarkov.options.shared import LabelOption
from jaxmarkov.options.signatures import takes
from jaxmarkov.options.value_types import File, Frame
from jaxmarkov.output import figures, plots
from jaxmarkov.output.export import PAGE_ENDINGS, check_format, check_output
from jaxmarkov.output.reports import fit_answers
from jaxmarkov.output.reports.cautions import cautions
from jaxmarkov.output.reports.decision_page import write_decision
from jaxmarkov.output.reports.document import Plot, Report, section
from jaxmarkov.output.reports.methods import describe_measures, methods_paragraph
from jaxmarkov.output.reports.writing import write_document
from jaxmarkov.results.course.members import describe_profile
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.questions.captions import facts_of
from jaxmarkov.results.wording import Wording
from jaxmarkov.summary import Facts, Section, Summary, frame_table

if TYPE_CHECKING:
    import pandas as pd


_TIMES_SHOWN = 10
_MOMENT = ("profile", "path", "start", "latent_class", "effect")


def _thinned(frame: "pd.DataFrame") -> tuple["pd.DataFrame", str | None]:
    """The first draw alone, or a curve at some evenly spaced times. Its plot shows the rest."""
    if "draw" in frame:
        frame, shown = frame[frame["draw"] == 1], "the first draw"
    elif "time" in frame and (times := frame["time"].unique()).size > 2 * _TIMES_SHOWN:
        every = -(-(len(times) - 1) // _TIMES_SHOWN)
        frame = frame[frame["time"].isin([*times[::every], times[-1]])]
        shown = f"one of every {every} cycles"
    else:
        return frame, None
    return frame, f"The table shows {shown}. An exported workbook has them all."


def _result(title: str, frame: "pd.DataFrame", wording: Wording, *more: Plot) -> Section:
    """One table with its figures, its cautions and what it is for."""
    shown, caption = _thinned(fit_answers.with_named_sides(frame, wording))
    tables = [frame_table(shown.drop(columns="measure", errors="ignore"), caption)]
    if "beyond_data" in frame and "estimate" in frame:
        tables = [fit_answers.life_table_by_state(frame, wording)]
    drawn = [*map(Plot._make, figures.table_panels({title: frame})), *more]
    facts = [Facts(facts_of(frame.attrs))] if "unit" in frame.attrs else []
    return section(title, *tables, *cautions(frame.attrs.get("notices", ())), *drawn, *facts)


def _diagram(fit: Fit, scenario: Mapping[str, Any]) -> tuple[Plot, "pd.DataFrame"]:
    """With the table of its moves."""
    moment = {key: scenario[key] for key in _MOMENT if key in scenario}
    with without_notices():
        moves = fit.probabilities(**moment, level=scenario["level"], method=scenario["method"])
    is_timed = bool(fit._model.cuts) and fit._model.timescale.clock is None
    title = "Moves in one cycle" + (f" at time {scenario.get('start', 0)}" if is_timed else "")
    if whom := fit._model.design.without_a_new_stay(moves.attrs["profile"]):
        title += f", for {describe_profile(whom)}"
    is_shown = (moves["from"] != moves["to"]) & (moves["estimate"] > 0)
    return Plot(title, partial(plots.diagram, fit, **moment)), moves[is_shown]


def _main_tables(
    fit: Any, tables: Mapping[str, Any], scenario: Mapping[str, Any]
) -> dict[str, Any]:
    """Those that were asked for, with the measures first. Failing those, the covariates' ratios."""
    if tables:
        return dict(sorted(tables.items(), key=lambda item: "unit" not in item[1].attrs))
    try:
        with without_notices():
            ratios = fit.ratios(level=scenario["level"]) if getattr(fit, "coefficients", ()) else ()
    except InputError:
        return {}
    return {ratios.attrs["title"]: ratios} if len(ratios) else {}  # type: ignore[union-attr]


def fit_report(
    fit: Fit,
    checks: FitChecks | None,
    tables: Mapping[str, Any],
    keywords: Mapping[str, Any],
    wording: Wording,
) -> Report:
    """The ``keywords`` are those of the measures."""
    scenario = figures.following(fit, tables, {"level": 0.95, "method": "likelihood", **keywords})
    level, method = scenario["level"], scenario["method"]
    (diagram, moves), shown = _diagram(fit, scenario), _main_tables(fit, tables, scenario)
    course = [Plot(*panel) for panel in figures.course_panels(fit, tables, scenario)]
    structure = [section("The states and their moves", diagram)]
    results = [_result(title, frame, wording) for title, frame in shown.items()]
    if not shown:
        shown, structure = {"The probability of a move": moves}, []
        results = [_result("Moves in one cycle", moves, wording, diagram)]
    elif not figures.table_panels(dict([next(iter(shown.items()))])):
        results[0] = _result(
            *next(iter(shown.items())), wording, course.pop(min(len(course) - 1, 1))
        )
    answers = (fit_answers.sentences_of(*item, wording) for item in shown.items())
    answer = [fit_answers.what_was_fitted(fit, wording), *next(filter(None, answers), [])]
    summary, intervals = fit.summary(notices=False), fit.intervals(level, method=method)
    if fit.n_observations is not None:
        answer.append(f"The ranges in brackets are {100 * level:g}% intervals.")
    at_zero = "Probabilities are at all covariates zero" if fit._model.design.columns else None
    whole = [
        section(
            f"{title}, from every state", frame_table(fit_answers.with_named_sides(frame, wording))
        )
        for title, frame in tables.items()
        if "beyond_data" in frame and "estimate" in frame
    ]
    of_model = map(Plot._make, figures.model_panels(fit, scenario))
    of_checks = map(Plot._make, figures.check_panels(fit, checks))
    return Report(
        title=summary.title,
        answer=answer,
        lead=results[0],
        chapters=[
            Summary(
                "Results",
                [*results[1:], *(section(one.title.split(", for ")[0], one) for one in course)],
            ),
            Summary("The fit", [*structure, *summary.sections, section("Figures", *of_model)]),
            Summary(
                "Checks of fit",
                [section("", *of_checks), *(checks.summary().sections if checks else ())],
            ),
        ],
        methods=[" ".join([methods_paragraph(fit, level, method), *describe_measures(tables)])],
        appendix=[*whole, section("Every parameter", frame_table(intervals, at_zero))],
        notices=[
            *fit.notices,
            *(t for frame in tables.values() for t in frame.attrs.get("notices", ())),
        ],
        converged=fit.converged,
        wording=wording,
        group=fit_answers.group_of(fit, wording),
    )


def default_checks(fit: Any, versus: Any) -> FitChecks | None:
    """The quick checks, within each arm if a contrast is between the levels of a covariate."""
    if not can_be_checked(fit):
        return None
    compared = () if isinstance(versus, Fit) else parse_values(versus, "--versus")
    arms = [name for name in compared if fit._model.design.choices(name)]
    return check_fit(fit, group=fit._options.group or next(iter(arms), None))


class _ReportOptions(LabelOption):
    SECTION = "Contents"

    checks: FitChecks | None = None
    """From `check_fit`. By default a fit to records gets the quick ones."""
    tables: Mapping[str, Frame] | None = None
    """Frames of measures by their titles, to include with their plots."""


class _Subject(Options, kw_only=False):
    fit: Fit | Decision


class _Call(_ReportOptions, PlotOptions, SurvivorsOption, _Subject, kw_only=False):
    # This is the report's own file, in place of the measures' path of covariates.
    path: File = field()  # type: ignore[assignment]


@takes(_Call)
def write_report(call: _Call) -> None:
    """Write the answer, estimates with intervals, plots, checks and methods of a fit.

    Args:
        fit: A fit, or the result of :func:`decide`, whose plan has its labels.
        path: The file to write: a web page, or a Word file if its name ends in ``.docx``.

    The keywords of the measures say what the diagram and the plots of the cohort are for.
    """
    check_format(path := Path(call.path), PAGE_ENDINGS, "--report")
    check_output(path, flag="--report")
    if isinstance(call.fit, Decision):
        if call.labels is not None:
            notice("--labels has no effect on a decision. Give them in its plan.")
        write_decision(call.fit, path)
        return
    keywords = {k: v for k, v in call.given.items() if k not in _ReportOptions.declarations()}
    wording = Wording.of(call.labels, [call.fit._model], call.fit._options.by)
    write_fit_page(call.fit, path, call.checks, call.tables, keywords, wording)


def write_fit_page(
    fit: Fit,
    path: Path,
    checks: FitChecks | None,
    tables: Mapping[str, Any] | None,
    keywords: Mapping[str, Any],
    wording: Wording,
) -> None:
    """See :func:`write_report`."""
    checks = default_checks(fit, keywords.get("versus")) if checks is None else checks
    write_document(path, fit_report(fit, checks, tables or {}, keywords, wording))
