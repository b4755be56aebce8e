"""Any measure over time, with a curve for each profile, side of a contrast and state."""

from typing import Any

from matplotlib.axes import Axes

from jaxmarkov.errors import InputError
from jaxmarkov.report.plots.style import DASHES, colour, legend, literal, prepared
from jaxmarkov.results.scenario import describe_profile


def time_axis(unit: str) -> str:
    return "Cycle" if unit == "cycles" else unit.capitalize()


def _side_names(attrs: dict[str, Any]) -> dict[str, str]:
    """The sides of a contrast, by the covariates in which they differ."""
    ours, theirs = attrs.get("profile", {}), attrs.get("versus")
    if not isinstance(theirs, dict):
        return {"profile": "this fit", "versus": "the other fit"}
    differing = [name for name, value in theirs.items() if ours.get(name) != value]
    sides = {"profile": ours, "versus": theirs}
    return {k: describe_profile({n: side[n] for n in differing}) or k for k, side in sides.items()}


def draw_curves(ax: Axes, frame: Any) -> None:
    """States differ in colour and profiles in their dashes or, without states, in colour."""
    keys = list(frame.columns[: frame.columns.get_loc("time")])
    sides = _side_names(frame.attrs)
    for group, (values, rows) in enumerate(
        frame.groupby(keys, sort=False) if keys else [((), frame)]
    ):
        names = [
            sides.get(value, value) if key == "quantity" else f"{key}={value}"
            for key, value in zip(keys, values, strict=True)
        ]
        curves = rows.groupby("state", sort=False) if "state" in rows else [(None, rows)]
        for number, (state, curve) in enumerate(curves):
            label = literal(", ".join(filter(None, [state, *names])))
            shade = group if state is None else number
            style = colour(shade, line=True)
            if state is not None and keys:
                style["linestyle"] = DASHES[group % len(DASHES)]
            ax.plot(curve["time"], curve["estimate"], label=label or "estimate", **style)
            ends = curve["lower"], curve["upper"]
            ax.fill_between(curve["time"], *ends, alpha=0.2, linewidth=0, **colour(shade))


def measure(frame: Any, ax: Axes | None = None, *, quantity: str | None = None) -> Axes:
    """The frame of a measure over time, such as ``fit.survival``, with its bands.

    Of a contrast, both sides are drawn unless ``quantity`` is ``"difference"`` or ``"ratio"``.
    """
    if not {"time", "estimate"} <= set(frame):
        raise InputError("This plot needs the estimates of a measure over time, such as survival.")
    ax = prepared(
        ax, time_axis(frame.attrs.get("unit", "cycles")), (quantity or "estimate").title()
    )
    if "quantity" in frame:
        frame = frame[frame["quantity"].isin([quantity] if quantity else ["profile", "versus"])]
    if quantity is not None:
        ax.axhline(float(quantity == "ratio"), color="0.5", linewidth=0.8)
    draw_curves(ax, frame)
    return legend(ax)
