"""Any measure over time, with a curve for each profile, side of a contrast and state."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxmarkov.errors import InputError
from jaxmarkov.output.plots.style import DASHES, colour, legend, literal, prepared
from jaxmarkov.results.course.members import describe_profile


def time_axis(unit: str) -> str:
    return "Cycle" if unit == "cycles" else literal(unit).capitalize()


def over_time(ax: Axes | None, frame: pd.DataFrame, y: str) -> tuple[Axes, Any]:
    """Labelled axes, and the frame with its times on them. A clock's times become its values."""
    if "time_axis" not in frame.attrs:
        return prepared(ax, time_axis(frame.attrs.get("unit", "cycles")), y), frame
    clock, origin, rate = frame.attrs["time_axis"]
    ax = prepared(ax, literal(clock).capitalize(), y)
    ax.ticklabel_format(useOffset=False)
    return ax, frame.assign(time=origin + rate * frame["time"])


def _side_names(attrs: dict[str, Any]) -> dict[str, str]:
    """The sides of a contrast, by the covariates in which they differ."""
    ours, theirs = attrs.get("profile", {}), attrs.get("versus")
    if not isinstance(theirs, dict):
        return {"profile": "this fit", "versus": "the other fit"}
    differing = [name for name, value in theirs.items() if ours.get(name, value) != value]
    sides = {"profile": ours, "versus": theirs}
    return {k: describe_profile({n: side[n] for n in differing}) or k for k, side in sides.items()}


def named_groups(frame: Any, before: str) -> list[tuple[str, Any]]:
    """The rows of each profile and side of a contrast, which the columns before one tell apart."""
    keys, sides = list(frame.columns[: frame.columns.get_loc(before)]), _side_names(frame.attrs)

    def name(key: str, value: Any) -> str:
        return str(sides.get(value, value)) if key == "quantity" else describe_profile({key: value})

    groups = frame.groupby(keys, sort=False) if keys else [((), frame)]
    return [(", ".join(map(name, keys, values)), rows) for values, rows in groups]


def both_sides(frame: pd.DataFrame) -> Any:
    """Without the difference and ratio of a contrast."""
    return frame[frame["quantity"].isin(["profile", "versus"])] if "quantity" in frame else frame


def curve_legend(ax: Axes, frame: pd.DataFrame) -> Axes:
    """With several states and groups, name each colour and each kind of dash once."""
    names = [name for name, _ in named_groups(frame, "time")]
    if "state" not in frame or len(names) < 2:
        return legend(ax)
    drawn, count = ax.get_legend_handles_labels()[0], frame["state"].nunique()
    keys = [
        Line2D([], [], label=literal(state), **colour(k))
        for k, state in enumerate(frame["state"].unique())
    ]
    for k, name in enumerate(names):
        style: dict[str, Any] = {"color": "0.3", "linestyle": DASHES[k % len(DASHES)]}
        keys.append(Line2D([], [], label=literal(name), **style))
    return legend(ax, [*keys, *drawn[count * len(names) :]])


def draw_curves(ax: Axes, frame: pd.DataFrame) -> None:
    """States differ in colour and profiles in their dashes or, without states, in colour."""
    for group, (name, rows) in enumerate(named_groups(frame, "time")):
        curves = rows.groupby("state", sort=False) if "state" in rows else [(None, rows)]
        for number, (state, curve) in enumerate(curves):
            label = ", ".join(map(literal, filter(None, [state, name])))
            shade = group if state is None else number
            style = colour(shade, line=True)
            if state is not None and name:
                style["linestyle"] = DASHES[group % len(DASHES)]
            ax.plot(curve["time"], curve["estimate"], label=label or "estimate", **style)
            ends = curve["lower"], curve["upper"]
            ax.fill_between(curve["time"], *ends, alpha=0.2, linewidth=0, **colour(shade))


def measure(frame: pd.DataFrame, ax: Axes | None = None, *, quantity: str | None = None) -> Axes:
    """The frame of a measure over time, such as ``fit.survival``, with its bands.

    Of a contrast, both sides are drawn unless ``quantity`` is ``"difference"`` or ``"ratio"``.
    """
    if not {"time", "estimate"} <= set(frame):
        raise InputError("This plot needs the estimates of a measure over time, such as survival.")
    ax, frame = over_time(ax, frame, (quantity or "estimate").title())
    if "quantity" in frame:
        frame = frame[frame["quantity"].isin([quantity] if quantity else ["profile", "versus"])]
    if quantity is not None:
        ax.axhline(float(quantity == "ratio"), color="0.5", linewidth=0.8)
    draw_curves(ax, frame)
    return curve_legend(ax, frame)
