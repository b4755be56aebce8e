"""What all plots share."""

from collections.abc import Mapping
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from jaxmarkov.results.wording import IN_PLOTS
from jaxmarkov.summary import printable

# The Okabe-Ito palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
DASHES: tuple[Any, ...] = ("-", "--", ":", "-.")
# In points: the room that ticks and a label take under the axes, and a further line.
_UNDER_THE_AXIS, _LINE = 36, 10
_LEGEND_LETTERS = 72
_AT_RISK = "at-risk"


def prepared(ax: Axes | None, x: str, y: str) -> Axes:
    """Label the given axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def escaped(text: str) -> str:
    """Safe from matplotlib's mathematics and its hiding of ``_names``."""
    text = "\n".join(map(printable, text.split("\n"))).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def literal(label: str, width: int | None = None) -> str:
    """A text with the user's names in it: reworded if labels are in use, wrapped and escaped."""
    text = label if (wording := IN_PLOTS.get()) is None else wording.text(label)
    return escaped(text if width is None else fill(text, width))


def colour(number: int, *, line: bool = False) -> dict[str, Any]:
    """The style of a series. Lines also differ in their dashes once the colours run out."""
    dashes = DASHES[number // len(COLOURS) % len(DASHES)]
    return {"color": COLOURS[number % len(COLOURS)]} | ({"linestyle": dashes} if line else {})


def legend(ax: Axes, keys: list[Any] | None = None) -> Axes:
    """Add a legend under the axes and all that is written there, where it can cover no data."""
    keys = keys or ax.get_legend_handles_labels()[0]
    if not keys:
        return ax
    written = [note.xyann[1] - _LINE for note in ax.texts if note.get_gid() == _AT_RISK]  # type: ignore[attr-defined]
    down = min([-_UNDER_THE_AXIS - _LINE * ax.get_xlabel().count("\n"), *written])
    below = offset_copy(ax.transAxes, ax.figure, y=down, units="points")  # type: ignore[arg-type]
    columns = np.clip(_LEGEND_LETTERS // (max(len(str(key.get_label())) for key in keys) + 6), 1, 4)
    ax.legend(
        handles=keys,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        borderaxespad=0,
        frameon=False,
        fontsize="small",
        ncols=int(columns),
    )
    return ax


def at_risk_below(ax: Axes, groups: Mapping[int, tuple[str, np.ndarray, np.ndarray]]) -> Axes:
    """Under each tick of time, how many are at risk. Call this before ``legend``.

    ``groups`` has, by the number of its colour, each one's name, some rising times, and the
    numbers at risk just before them.
    """
    low, high = ax.get_xlim()
    ticks = [tick for tick in ax.get_xticks() if low <= tick <= high]
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "x-small", "va": "top"}
    for line, (number, (name, times, counts)) in enumerate(groups.items()):
        down, ink = -_UNDER_THE_AXIS - 2 * _LINE * line, colour(number)["color"] if name else "0.2"
        title = f"At risk, {literal(name)}" if name else "At risk"
        ax.annotate(title, (0, 0), (-10, down), "axes fraction", color=ink, **style)
        following = np.searchsorted(times, np.add(ticks, 1e-9))
        for tick, count in zip(ticks, np.append(counts, 0)[following], strict=True):
            place = (tick, 0), (0, down - _LINE), ax.get_xaxis_transform()
            ax.annotate(f"{count:,.0f}", *place, ha="center", color=ink, gid=_AT_RISK, **style)
    return ax
