"""The set of plots that suits each kind of fit, as one picture."""

import io
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmarkov.analysis.checks.check_fit import can_be_checked
from jaxmarkov.analysis.checks.fit_checks import FitChecks
from jaxmarkov.errors import without_notices
from jaxmarkov.formulas.design import formula_variables
from jaxmarkov.notation.named_values import parse_values
from jaxmarkov.output import plots
from jaxmarkov.output.plots.curves import default_horizon, extrapolation
from jaxmarkov.output.plots.style import literal
from jaxmarkov.results.course.members import describe_profile
from jaxmarkov.results.questions.captions import shared_profile
from jaxmarkov.results.tables.grid_fit import GridFit
from jaxmarkov.runtime.archive import write_file

if TYPE_CHECKING:
    from jaxmarkov.results.records.record_fit import RecordFit


Panel = tuple[str, Callable[[Axes], Axes]]
"""A title, and what draws under it."""
_OLD_AGE, _LONGEST_PLOT, _MOST_STRATA = 100, 20_000, 4
_OF_READINGS = {
    "Fitted densities": plots.densities,
    "Prevalence": plots.readings,
    "Moves": plots.moves,
    "Pseudo-residuals": plots.residuals,
}


def _bound(chosen: list[tuple[str, Any, Any]]) -> list[Panel]:
    return [(title, partial(draw, subject)) for title, draw, subject in chosen]


def _over_time(title: str, frame: Any, ax: Any, quantity: str | None = None) -> Any:
    """The frame does not know its measure's name, which the axis needs."""
    ax = plots.measure(frame, ax, quantity=quantity)
    if quantity is None:
        ax.set_ylabel(title)
    return ax


def table_panels(tables: Mapping[str, Any]) -> list[Panel]:
    """The measures that have curves. Occupancy is drawn in any case."""
    chosen: list[tuple[str, Any, Any]] = []
    for title, frame in tables.items():
        draw: Any = None
        if "ratio" in frame.attrs:
            draw = plots.forest
        elif "estimate" in frame and "beyond_data" in frame:
            draw = plots.life_table
        elif "estimate" in frame and "time" in frame and "state" not in frame:
            draw = partial(_over_time, title)
        chosen += [(title, draw, frame)] if draw else []
        if draw and "quantity" in frame:
            chosen.append((f"{title}: the difference", partial(draw, quantity="difference"), frame))
    return _bound(chosen)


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


def following(fit: Any, tables: Mapping[str, Any], scenario: Mapping[str, Any]) -> dict[str, Any]:
    """The plots' keywords. Beside a life table they start at its first age, in each stratum."""
    scenario = {key: value for key, value in scenario.items() if value is not None}
    frame = next((frame for frame in tables.values() if "beyond_data" in frame), None)
    if frame is None:
        return scenario
    clock, attrs = frame.attrs["clock"], frame.attrs
    age, rate = float(frame[clock].min()), fit._model.design.clocks[clock]
    last = attrs["closing_age"] or max(_OLD_AGE, frame[clock].max() + 10)
    scenario["profile"] = parse_values(scenario.get("profile"), "--profile") | {clock: age}
    strata = frame[attrs["strata"]].drop_duplicates()
    if (
        attrs["strata"]
        and len(strata) <= _MOST_STRATA
        and not scenario.keys() & {"versus", "profiles"}
    ):
        scenario["profiles"] = strata
    return {"horizon": min(round((last - age) / rate), _LONGEST_PLOT), **scenario}


def course_panels(fit: Any, tables: Mapping[str, Any], scenario: Mapping[str, Any]) -> list[Panel]:
    """For a report: the cohort's trace, its survival beyond the data, and any contrast in that."""
    with without_notices():
        first = {k: v for k, v in scenario.items() if k not in ("horizon", "level", "method")}
        attrs = fit.occupancy(0, **first, level=None).attrs
    whom = describe_profile(fit._model.design.without_a_new_stay(shared_profile(attrs)))
    whom = f", for {whom}" if whom else ""
    chosen: list[Panel] = [(f"Cohort trace{whom}", partial(plots.occupancy, fit, **scenario))]
    if not (hasattr(fit, "data") and fit._model.absorbing.any()):
        return chosen
    if scenario.keys() & {"from_state", "start", "path", "given_survival"}:
        return chosen
    keywords = {"horizon": min(2 * default_horizon(fit), _LONGEST_PLOT), **scenario}
    survival = cache(lambda: fit.survival(**keywords))
    # A life table is for one age, which the curve of all subjects says little about.
    if not any("beyond_data" in frame for frame in tables.values()):
        chosen.append(
            (f"Survival, extrapolated{whom}", lambda ax: extrapolation(fit, survival(), ax))
        )
    if "versus" in scenario and not any(
        title.endswith("difference") for title, _ in table_panels(tables)
    ):
        chosen.append(
            (
                "The difference in survival",
                lambda ax: plots.measure(survival(), ax, quantity="difference"),
            )
        )
    return chosen


def model_panels(fit: Any, scenario: Mapping[str, Any]) -> list[Panel]:
    """Those of the search and of the model's own parts."""
    chosen: list[tuple[str, Any, Any]] = []
    if isinstance(fit, GridFit):
        chosen += [
            ("Where the starts ended", plots.ranks, fit),
            ("Gradients at the end points", plots.gradients, fit),
            ("Distances from the best", plots.distances, fit),
        ]
    elif len(getattr(fit, "modes", ())) > 1:
        chosen.append(("Maxima found", plots.maxima, fit))
    chosen += _of_smooth_terms(fit)
    if fit._model.substates or fit._model.is_timed:
        keywords = {key: value for key, value in scenario.items() if key != "given_survival"}
        chosen.append(("Hazards of exits", partial(plots.exit_hazards, **keywords), fit))
    if getattr(fit, "cut_profiles", ()):
        chosen.append(("Profile of each cut", plots.cut_profiles, fit))
    if getattr(fit, "cut_surface", None):
        chosen.append(("Both cuts", plots.cut_surface, fit))
    if fit._model.random is not None and can_be_checked(fit) and fit.random_effects.sd:
        chosen.append(("Predicted random effects", plots.effects, fit))
    return _bound(chosen)


def check_panels(fit: Any, checks: FitChecks | None) -> list[Panel]:
    if checks is None:
        return []
    chosen: list[tuple[str, Any]] = []
    if checks.survival:
        chosen += [
            ("Survival against the data", plots.survival),
            ("Cumulative hazard", plots.cumulative_hazard),
        ]
    if checks.prevalence is not None:
        chosen.append(("Prevalence", plots.prevalence))
    chosen += [
        (f"{title} of {outcome.name}", partial(draw, outcome=outcome.name))
        for outcome in checks.outcomes
        for title, draw in _OF_READINGS.items()
        if draw is not plots.densities or fit._model.outcomes
    ]
    if checks.held_out and checks.held_out.calibration:
        chosen.append(("Calibration on held-out subjects", plots.calibration))
    return [(title, partial(draw, checks)) for title, draw in chosen]


def panels(
    fit: Any,
    checks: FitChecks | None = None,
    *,
    tables: Mapping[str, Any] | None = None,
    **scenario: Any,
) -> list[Panel]:
    """The plots that this fit can draw. ``scenario`` goes to the plot of occupancy."""
    scenario = following(fit, tables := tables or {}, scenario)
    occupancy = [("State occupancy", partial(plots.occupancy, fit, **scenario))]
    own = model_panels(fit, scenario)
    if isinstance(fit, GridFit):
        is_asked = scenario.keys() - {"profile", "level", "method"}
        return [*table_panels(tables), *own, *(occupancy if is_asked else ())]
    return [*table_panels(tables), *occupancy, *own, *check_panels(fit, checks)]


def picture(
    chosen: list[Panel], kind: str, dpi: int = 110, size: tuple[float, float] = (5.2, 3.8)
) -> bytes:
    """Some plots of a ``size`` in inches, less their legends, as a file's content."""
    columns = 2 if len(chosen) == 4 else min(len(chosen), 3)
    rows, buffer = -(-len(chosen) // columns), io.BytesIO()
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    # Each has a figure of its own, so that one's long labels do not squeeze its neighbours.
    parts = figure.subfigures(rows, columns, squeeze=False).flat
    for (title, draw), part in zip(chosen, parts, strict=False):
        draw(part.add_subplot()).set_title(literal(title, 50), fontsize="medium")
    boxes = [(ax.bbox, ax.get_legend()) for ax in figure.axes]
    below = [box.y0 - legend.get_window_extent().y0 for box, legend in boxes if legend]
    figure.set_figheight(rows * (size[1] + max(max(below, default=0) / figure.dpi - 0.5, 0)))
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def write_overview(
    path: Path, fit: "RecordFit", checks: FitChecks | None = None, **scenario: Any
) -> None:
    """Write all of a fit's plots in the format that the path's suffix names."""
    write_file(path, picture(panels(fit, checks, **scenario), path.suffix[1:].lower()))
