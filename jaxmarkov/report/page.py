"""One self-contained HTML page for a fit."""

import base64
import os
import warnings
from dataclasses import replace
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from jaxmarkov.checks.check_fit import can_be_checked, check_fit
from jaxmarkov.checks.result import FitChecks
from jaxmarkov.errors import NoticeWarning
from jaxmarkov.report import plots
from jaxmarkov.report.export import PAGE_ENDINGS, check_format, check_output
from jaxmarkov.report.figures import panels, picture
from jaxmarkov.report.methods import methods_paragraph
from jaxmarkov.runtime.archive import write_file
from jaxmarkov.summary import Section, Summary, frame_table


def write_report(
    fit: Any,
    path: str | os.PathLike[str],
    *,
    checks: FitChecks | None = None,
    profile: Any = None,
    level: float = 0.95,
    method: str = "likelihood",
    life_table: Any = None,
    **scenario: Any,
) -> None:
    """Write the data summary, estimates with intervals, plots, checks and methods of a fit.

    Args:
        checks: From :func:`check_fit`. By default a fit to records gets the quick ones.
        profile: The covariates of the diagram and the curves.
        level: That of the intervals; ``method`` is as for ``fit.intervals``.
        life_table: A frame from ``fit.life_table``, to include with its plot.
        scenario: ``horizon``, ``path``, ``start``, ``from_state`` or ``latent_class``, for the
            plot of occupancy.
    """
    check_format(Path(path), PAGE_ENDINGS, "--report")
    check_output(Path(path), flag="--report")
    checks = check_fit(fit) if checks is None and can_be_checked(fit) else checks
    summary = fit.summary(notices=False)
    is_timed = bool(fit._model.cuts) and fit._model.timescale.clock is None
    when = f" at time {scenario.get('start', 0)}" * is_timed
    moment = {key: scenario[key] for key in ("path", "start", "latent_class") if key in scenario}
    drawn: list[Any] = [
        (f"Moves in one cycle{when}", partial(plots.diagram, fit, profile=profile, **moment)),
        *panels(
            fit,
            checks,
            life_table=life_table,
            profile=profile,
            level=level,
            method=method,
            **scenario,
        ),
    ]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NoticeWarning)
        pictures = [
            (panel[0], base64.b64encode(picture([panel], "png", 150)).decode()) for panel in drawn
        ]
        intervals = frame_table(fit.intervals(level, method=method))
    at_zero = " Probabilities are at all covariates zero." * bool(fit._model.design.columns)
    sections = [Section(f"With {100 * level:g}% intervals.{at_zero}".rstrip("."), [intervals])]
    summaries = [Summary("The fit", summary.sections), Summary("Every parameter", sections)]
    if life_table is not None:
        caption = '"Beyond data" is the part lived after the oldest age seen, an extrapolation'
        years = replace(frame_table(life_table), caption=caption)
        summaries.insert(1, Summary("Life table", [Section("Years expected", [years])]))
    template = jinja2.Environment(autoescape=True).from_string(
        (files(__package__) / "page.html").read_text("utf-8")
    )
    page = template.render(
        title=summary.title,
        converged=fit.converged,
        notices=list(
            dict.fromkeys(
                [*fit.notices, *(str(w.message) for w in caught if w.category is NoticeWarning)]
            )
        ),
        methods=methods_paragraph(fit, level, method),
        pictures=pictures,
        summaries=summaries + ([] if checks is None else [checks.summary()]),
    )
    write_file(Path(path), page.encode())
