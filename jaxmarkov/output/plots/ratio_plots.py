"""The covariates' ratios: a forest plot, and curves for a continuous covariate."""

from __future__ import annotations

from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from jaxmarkov.errors import InputError
from jaxmarkov.output.plots.style import colour, escaped, legend, literal, prepared
from jaxmarkov.results.wording import IN_PLOTS

if TYPE_CHECKING:
    import pandas as pd

# An interval that reaches beyond this factor from 1 ends in an arrow, so that it hides no others.
_WIDEST = 30.0
_ROWS_AT_FULL_SIZE = 20
_LONGEST_LINE = 40


def _in_words(term: str) -> str:
    return term if (wording := IN_PLOTS.get()) is None else wording.cell("term", term)


def _reach(table: pd.DataFrame) -> tuple[float, float]:
    """The ends of the axis, which holds 1 and every finite ratio."""
    ratios, limits = (
        table[names].to_numpy(float).ravel() for names in (["ratio"], ["lower", "upper"])
    )
    ratios, limits = (part[np.isfinite(part) & (part > 0)] for part in (ratios, limits))
    logs = np.log([1, *ratios, *limits.clip(1 / _WIDEST, _WIDEST)])
    margin = max(np.ptp(logs), 0.1) * 0.06
    return float(np.exp(logs.min() - margin)), float(np.exp(logs.max() + margin))


def _mark_ratios(axis: Axis, reach: tuple[float, float]) -> None:
    """Plain numbers on a logarithmic axis."""
    width = reach[1] / reach[0]
    axis.set_major_locator(
        LogLocator(subs=(1,) if width > 200 else (1, 2, 5))
        if width > 4
        else MaxNLocator(5, steps=(1, 2, 5, 10))
    )
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def _draw_interval(ax: Axes, place: int, values: np.ndarray, number: int) -> None:
    (ratio, lower, upper), (least, most), style = values, ax.get_xlim(), colour(number)
    ax.hlines(place, *np.clip([lower, upper], least, most), linewidth=1.2, **style)
    if least <= ratio <= most:
        ax.plot(ratio, place, "s", markersize=4, **style)
    for is_beyond, edge, arrow in ((lower < least, least, "<"), (upper > most, most, ">")):
        if is_beyond:
            ax.plot(edge, place, arrow, markersize=4, clip_on=False, **style)


def forest(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Each ratio with its interval, under its term, from the frame of ``fit.ratios``."""
    if not {"term", "ratio", "lower", "upper"} <= set(table) or table.empty:
        raise InputError("A forest plot needs rows of fit.ratios(). Give it that frame.")
    ax = prepared(ax, table.attrs.get("ratio", "ratio").capitalize(), "")
    ax.set(xscale="log", xlim=(reach := _reach(table)))
    labels: list[str] = []
    numbers: dict[int, str] = {}
    for number, (term, rows) in enumerate(table.groupby("term", sort=False)):
        labels.append(escaped(fill(_in_words(str(term)), _LONGEST_LINE)))
        for row in rows.to_dict("records"):
            values = np.array([row["ratio"], row["lower"], row["upper"]], float)
            _draw_interval(ax, len(labels), values, number)
            text = "{:.3g} ({:.3g} to {:.3g})".format(*values).replace("inf", "∞")
            numbers[len(labels)] = "not determined" if np.isnan(values).any() else text
            when = f", interval {row['interval']}" if "interval" in row else ""
            labels.append(f"{literal(row['from'])} to {literal(row['to'])}{when}")
    size = 8.5 * min(1, _ROWS_AT_FULL_SIZE / len(labels))
    ax.set_yticks(range(len(labels)), labels, fontsize=size)
    for place, label in enumerate(ax.get_yticklabels()):
        label.set_fontweight("normal" if place in numbers else "bold")
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(list(numbers), list(numbers.values()), fontsize=size)
    for axes in (ax, beside):
        axes.tick_params(axis="y", length=0)
        axes.spines[["left", "right"]].set_visible(False)
    ax.axvline(1, color="0.5", linewidth=0.8, zorder=0)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    _mark_ratios(ax.xaxis, reach)
    return ax


def ratio_curve(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Each move's ratio against a covariate, with its band, from ``fit.ratio_curve``."""
    if "covariate" not in table.attrs:
        raise InputError("This plot needs the frame of fit.ratio_curve(). Give it that.")
    name, at = table.attrs["covariate"], table.attrs["profile"][table.attrs["covariate"]]
    ax = prepared(
        ax, literal(name), literal(f"{table.attrs['ratio'].capitalize()} against {at:.4g}")
    )
    keys = [key for key in ("from", "to", "interval") if key in table]
    for number, ((origin, end, *interval), rows) in enumerate(table.groupby(keys, sort=False)):
        label = f"{origin} to {end}" + "".join(f", interval {k}" for k in interval)
        ax.plot(rows["value"], rows["ratio"], label=literal(label), **colour(number, line=True))
        ax.fill_between(
            rows["value"], rows["lower"], rows["upper"], alpha=0.15, linewidth=0, **colour(number)
        )
    ax.axhline(1, color="0.5", linewidth=0.8, zorder=0)
    ax.set(yscale="log", ylim=(reach := _reach(table)))
    _mark_ratios(ax.yaxis, reach)
    return legend(ax)
