"""What all plots share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

# The Okabe-Ito palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.")


def prepared(ax: Axes | None, x: str, y: str) -> Axes:
    """Label the given axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(label: str) -> str:
    """A user's label, safe from matplotlib's mathematics and its hiding of ``_names``."""
    escaped = label.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def colour(number: int, *, line: bool = False) -> dict[str, Any]:
    """The style of a series. Lines also differ in their dashes once the colours run out."""
    dashes = DASHES[number // len(COLOURS) % len(DASHES)]
    return {"color": COLOURS[number % len(COLOURS)]} | ({"linestyle": dashes} if line else {})


def legend(ax: Axes, keys: list[Any] | None = None) -> Axes:
    """Add a legend without a frame, by default for all that has a label."""
    keys = keys or ax.get_legend_handles_labels()[0]
    ax.legend(handles=keys, frameon=False, fontsize="small", ncols=1 + len(keys) // 9)
    return ax


def at_risk_below(ax: Axes, groups: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Axes:
    """Under each tick of time, how many of each group are at risk, from their times and numbers."""
    low, high = ax.get_xlim()
    ticks = [tick for tick in ax.get_xticks() if low <= tick <= high]
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "x-small", "va": "top"}
    for line, (name, (times, counts)) in enumerate(groups.items()):
        down, ink = -36 - 10 * line, colour(line)["color"] if len(groups) > 1 else "0.2"
        title = literal(name or "At risk")
        ax.annotate(title, (0, 0), (-16, down), "axes fraction", ha="right", color=ink, **style)
        for tick, count in zip(ticks, np.interp(ticks, times, counts, right=0), strict=True):
            place = ax.get_xaxis_transform()
            ax.annotate(
                f"{count:,.0f}", (tick, 0), (0, down), place, ha="center", color=ink, **style
            )
    return ax
