"""The set of plots that suits each kind of fit, as one picture."""

import io
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmarkov.analysis.checks.check_fit import can_be_checked
from jaxmarkov.analysis.checks.fit_checks import FitChecks
from jaxmarkov.formulas.design import formula_variables
from jaxmarkov.output import plots
from jaxmarkov.output.plots.style import literal
from jaxmarkov.results.tables.grid_fit import GridFit
from jaxmarkov.runtime.archive import write_file

if TYPE_CHECKING:
    from jaxmarkov.results.records.record_fit import RecordFit


Panel = tuple[str, Callable[[Axes], Axes]]
"""A title, and what draws under it."""
_OF_READINGS = {
    "Fitted densities": plots.densities,
    "Prevalence": plots.readings,
    "Moves": plots.moves,
    "Pseudo-residuals": plots.residuals,
}


def _of_tables(tables: Mapping[str, Any]) -> list[tuple[str, Any, Any]]:
    """The measures that have curves. Occupancy is drawn in any case."""
    chosen: list[tuple[str, Any, Any]] = []
    for title, frame in tables.items():
        if "ratio" in frame.attrs:
            chosen.append((title, plots.forest, frame))
        elif "estimate" in frame and "beyond_data" in frame:
            chosen.append((title, plots.life_table, frame))
        elif "estimate" in frame and "time" in frame and "state" not in frame:
            chosen.append((title, plots.measure, frame))
            if "quantity" in frame:
                difference = partial(plots.measure, quantity="difference")
                chosen.append((f"{title}: the difference", difference, frame))
    return chosen


def _of_smooth_terms(fit: Any) -> list[tuple[str, Any, Any]]:
    """A curve for each continuous covariate that is in a smooth term of some move."""
    design, terms = fit._model.design, {c.term for c in getattr(fit, "coefficients", ())}
    used = (k for k, *_ in design.smooths.values() if design.columns[k] in terms)
    names = dict.fromkeys(
        name for k in used for name in formula_variables(":".join(design.factors[k]))
    )
    return [
        (f"The effect of {name}", plots.ratio_curve, fit.ratio_curve(name, fit.reference))
        for name in names
        if not design.choices(name)
    ]


def panels(
    fit: Any,
    checks: FitChecks | None = None,
    *,
    tables: Mapping[str, Any] | None = None,
    **scenario: Any,
) -> list[Panel]:
    """The plots that this fit can draw. ``scenario`` goes to the plot of occupancy."""
    occupancy = ("State occupancy", partial(plots.occupancy, **scenario), fit)
    if isinstance(fit, GridFit):
        chosen: list[tuple[str, Any, Any]] = [
            ("Where the starts ended", plots.ranks, fit),
            ("Gradients at the end points", plots.gradients, fit),
            ("Distances from the best", plots.distances, fit),
        ]
        if scenario.keys() - {"profile", "level", "method"}:
            chosen.append(occupancy)
    else:
        chosen = [occupancy]
        if len(getattr(fit, "modes", ())) > 1:
            chosen.append(("Maxima found", plots.maxima, fit))
    chosen = [*_of_tables(tables or {}), *chosen]
    chosen += _of_smooth_terms(fit)
    if fit._model.substates or fit._model.is_timed:
        chosen.append(("Hazards of exits", partial(plots.exit_hazards, **scenario), fit))
    if getattr(fit, "cut_profiles", ()):
        chosen.append(("Profile of each cut", plots.cut_profiles, fit))
    if getattr(fit, "cut_surface", None):
        chosen.append(("Both cuts", plots.cut_surface, fit))
    if fit._model.random is not None and can_be_checked(fit) and fit.random_effects.sd:
        chosen.append(("Predicted random effects", plots.effects, fit))
    if checks is not None:
        if checks.survival:
            chosen += [
                ("Survival against the data", plots.survival, checks),
                ("Cumulative hazard", plots.cumulative_hazard, checks),
            ]
        if checks.prevalence is not None:
            chosen.append(("Prevalence", plots.prevalence, checks))
        chosen += [
            (f"{title} of {outcome.name}", partial(draw, outcome=outcome.name), checks)
            for outcome in checks.outcomes
            for title, draw in _OF_READINGS.items()
            if draw is not plots.densities or fit._model.outcomes
        ]
        has_table = bool(checks.held_out and checks.held_out.calibration)
        if has_table:
            chosen.append(("Calibration on held-out subjects", plots.calibration, checks))
    return [(title, partial(draw, subject)) for title, draw, subject in chosen]


def picture(chosen: list[Panel], kind: str, dpi: int = 110) -> bytes:
    """Some plots, up to three in a row, as a file's content."""
    columns = 2 if len(chosen) == 4 else min(len(chosen), 3)
    rows = -(-len(chosen) // columns)
    figure, buffer = Figure(figsize=(4.8 * columns, 3.8 * rows), layout="constrained"), io.BytesIO()
    for place, (title, draw) in enumerate(chosen, start=1):
        draw(figure.add_subplot(rows, columns, place)).set_title(literal(title), fontsize="medium")
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def write_overview(
    path: Path, fit: "RecordFit", checks: FitChecks | None = None, **scenario: Any
) -> None:
    """Write all of a fit's plots in the format that the path's suffix names."""
    write_file(path, picture(panels(fit, checks, **scenario), path.suffix[1:].lower()))
