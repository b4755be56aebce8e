"""The report of a fit."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from textwrap import fill
from typing import Any

from jaxmarkov.checks.check_fit import can_be_checked, check_fit
from jaxmarkov.checks.result import FitChecks
from jaxmarkov.data.distributions import parse_values
from jaxmarkov.decision.result import Decision
from jaxmarkov.errors import without_notices
from jaxmarkov.report import plots
from jaxmarkov.report.decision_page import write_decision
from jaxmarkov.report.export import PAGE_ENDINGS, check_format, check_output
from jaxmarkov.report.figures import panels
from jaxmarkov.report.layout import write_page
from jaxmarkov.report.methods import describe_measures, methods_paragraph
from jaxmarkov.results.captions import measure_section
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.members import describe_profile
from jaxmarkov.summary import Section, Summary, frame_table

_TIMES_SHOWN = 10


def _thinned(frame: Any) -> Any:
    """The first draw alone, or a curve at some evenly spaced times. Its plot shows the rest."""
    if "draw" in frame:
        frame, shown = frame[frame["draw"] == 1], "the first draw"
    elif "time" in frame and (times := frame["time"].unique()).size > 2 * _TIMES_SHOWN:
        every = -(-(len(times) - 1) // _TIMES_SHOWN)
        frame = frame[frame["time"].isin([*times[::every], times[-1]])]
        shown = f"one cycle in {every}"
    else:
        return frame
    note = f"The table shows {shown}. A workbook from --output has them all."
    frame.attrs = frame.attrs | {"notices": [*frame.attrs.get("notices", ()), note]}
    return frame


def default_checks(fit: Any, versus: Any) -> FitChecks | None:
    """The quick checks, within each arm if a contrast is between the levels of a covariate."""
    if not can_be_checked(fit):
        return None
    compared = () if isinstance(versus, Fit) else parse_values(versus, "--versus")
    arms = [name for name in compared if fit._model.design.choices(name)]
    return check_fit(fit, group=fit.settings.get("group") or next(iter(arms), None))


def write_report(
    fit: Any,
    path: str | os.PathLike[str],
    *,
    checks: FitChecks | None = None,
    profile: Any = None,
    level: float = 0.95,
    method: str = "likelihood",
    tables: Mapping[str, Any] | None = None,
    **scenario: Any,
) -> None:
    """Write the data summary, estimates with intervals, plots, checks and methods of a fit.

    Args:
        fit: A fit, or the result of :func:`decide`, for which the keywords are not needed.
        checks: From :func:`check_fit`. By default a fit to records gets the quick ones.
        profile: The covariates of the diagram and the curves.
        level: That of the intervals; ``method`` is as for ``fit.intervals``.
        tables: Frames of measures by their titles, to include with their plots.
        scenario: ``horizon``, ``versus`` or another keyword of the measures, for the plot of
            occupancy.
    """
    check_format(Path(path), PAGE_ENDINGS, "--report")
    check_output(Path(path), flag="--report")
    if isinstance(fit, Decision):
        write_decision(fit, Path(path))
        return
    checks = default_checks(fit, scenario.get("versus")) if checks is None else checks
    summary = fit.summary(notices=False)
    is_timed = bool(fit._model.cuts) and fit._model.timescale.clock is None
    when = f" at time {scenario.get('start', 0)}" * is_timed
    moment = {
        key: scenario[key] for key in ("path", "start", "latent_class", "effect") if key in scenario
    }
    with without_notices():
        whom = fit.probabilities(profile=profile, level=None, **moment).attrs["profile"]
    when += f"\n{fill('for ' + describe_profile(whom), 50)}" * bool(whom)
    drawn: list[Any] = [
        (f"Moves in one cycle{when}", partial(plots.diagram, fit, profile=profile, **moment)),
        *panels(
            fit,
            checks,
            tables=tables,
            profile=profile,
            level=level,
            method=method,
            **scenario,
        ),
    ]
    intervals = frame_table(fit.intervals(level, method=method))
    at_zero = " Probabilities are at all covariates zero." * bool(fit._model.design.columns)
    sections = [Section(f"With {100 * level:g}% intervals.{at_zero}".rstrip("."), [intervals])]
    results = [
        measure_section(title, _thinned(frame), with_notices=True)
        for title, frame in (tables or {}).items()
    ]
    write_page(
        Path(path),
        summary.title,
        methods=" ".join([methods_paragraph(fit, level, method), *describe_measures(tables or {})]),
        drawn=drawn,
        summaries=[
            *[Summary("Results", results)] * bool(results),
            Summary("The fit", summary.sections),
            *([] if checks is None else [checks.summary()]),
            Summary("Every parameter", sections),
        ],
        notices=fit.notices,
        converged=fit.converged,
    )
