"""Plots of readings against their predictions, for models with unseen parts."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmarkov.analysis.checks.fit_checks import FitChecks
from jaxmarkov.analysis.checks.readings import OutcomeCheck
from jaxmarkov.errors import InputError
from jaxmarkov.notation.labels import quote
from jaxmarkov.output.plots.measure_plots import time_axis
from jaxmarkov.output.plots.style import COLOURS, colour, legend, literal, prepared
from jaxmarkov.results.records.record_fit import RecordFit

_MOST_OWNERS_NAMED = 40


def _chosen(checks: FitChecks, outcome: str | None) -> OutcomeCheck:
    for candidate in checks.outcomes:
        if outcome in (None, candidate.name):
            return candidate
    names = quote([candidate.name for candidate in checks.outcomes])
    raise InputError(
        f"These checks are of {names}. Name one of those."
        if names
        else "These checks compare no readings with predictions. Plot their survival."
    )


def readings(checks: FitChecks, ax: Axes | None = None, *, outcome: str | None = None) -> Axes:
    """The share of each class of reading in each period: observed (points) and expected."""
    checked = _chosen(checks, outcome)
    ax = prepared(
        ax,
        f"{time_axis(checks._unit)}, at the period's start",
        "Share: seen, and expected (dashed)",
    )
    observed, expected = checked.observed.sum(1), checked.expected.sum(1)
    used = observed.any(1)
    totals = observed[used].sum(1)
    for k, name in enumerate(checked.classes):
        ax.plot(
            checked.starts[used], observed[used, k] / totals, "o", label=literal(name), **colour(k)
        )
        ax.plot(checked.starts[used], expected[used, k] / totals, "--_", **colour(k))
    ax.set_ylim(bottom=0)
    return legend(ax)


def moves(checks: FitChecks, ax: Axes | None = None, *, outcome: str | None = None) -> Axes:
    """Observed against expected moves between readings, coloured by their Pearson residuals."""
    checked = _chosen(checks, outcome)
    ax = prepared(ax, "Next reading: seen (expected)", "Reading")
    off = (checked.observed_moves - checked.expected_moves) / np.sqrt(
        np.maximum(checked.expected_moves, 1)
    )
    heat_map = ax.imshow(off, cmap="PuOr_r", vmin=-6, vmax=6, aspect="auto")
    for (i, j), seen in np.ndenumerate(checked.observed_moves if len(off) <= 6 else []):
        text, ink = (
            f"{seen:,.0f}\n({checked.expected_moves[i, j]:,.0f})",
            "white" if abs(off[i, j]) > 4 else "black",
        )
        ax.text(j, i, text, ha="center", va="center", fontsize="small", color=ink)
    for set_ticks in (ax.set_xticks, ax.set_yticks):
        set_ticks(range(len(off)), [*map(literal, checked.classes)], fontsize="small")
    ax.figure.colorbar(heat_map, ax=ax, label="Pearson residual")
    return ax


def residuals(checks: FitChecks, ax: Axes | None = None, *, outcome: str | None = None) -> Axes:
    """The quantiles of the pseudo-residuals against the normal's, which a true model follows."""
    ax = prepared(ax, "Normal quantile", "Pseudo-residual")
    ax.axline((0, 0), slope=1, color="0.5", linewidth=1)
    ax.plot(*_chosen(checks, outcome).residual_quantiles, ".", **colour(0))
    return ax


def densities(checks: FitChecks, ax: Axes | None = None, *, outcome: str | None = None) -> Axes:
    """A histogram of the readings, under each state's fitted density and their sum."""
    checked = _chosen(checks, outcome)
    ax, middles = (
        prepared(ax, literal(checked.name), "Readings"),
        (checked.edges[1:] + checked.edges[:-1]) / 2,
    )
    ax.bar(
        middles,
        checked.histogram,
        np.diff(checked.edges),
        color="0.85",
        edgecolor="white",
        label="data",
    )
    style = "o:" if checked.labels else "-"
    for k, (state, counts) in enumerate(zip(checks.states, checked.fitted_histogram, strict=True)):
        if counts.any():
            ax.plot(middles, counts, style, label=literal(f"state {state}"), **colour(k))
    ax.plot(
        middles,
        checked.fitted_histogram.sum(0),
        "_" if checked.labels else "--",
        color="black",
        markersize=22,
        label="all",
    )
    if checked.labels:
        ax.set_xticks(middles, [*map(literal, checked.labels)])
    return legend(ax)


def calibration(table: pd.DataFrame | FitChecks, ax: Axes | None = None) -> Axes:
    """Observed against predicted chances, from :func:`calibration` or from checks with folds."""
    if isinstance(table, FitChecks):
        if table.held_out is None:
            raise InputError("These checks held no subjects out. Give check_fit some folds.")
        table = table.held_out.to_frame()
    ax = prepared(ax, "Predicted chance", "Observed share")
    ax.axline((0, 0), slope=1, color="0.5", linewidth=1)
    events = table["event"]
    if events.nunique() > len(COLOURS):
        events = events.str.split(": ").str[0]
    for k, (event, event_rows) in enumerate(table.groupby(events, sort=False)):
        bars = np.abs(
            [
                event_rows["observed"] - event_rows["lower"],
                event_rows["upper"] - event_rows["observed"],
            ]
        )
        ax.errorbar(
            event_rows["predicted"],
            event_rows["observed"],
            bars,
            fmt="o",
            markersize=4,
            linewidth=1,
            label=literal(event),
            **colour(k),
        )
    return legend(ax)


def effects(fit: RecordFit, ax: Axes | None = None) -> Axes:
    """The predicted random effects in rising order, with their 95% limits."""
    table = fit.effects().sort_values("effect")
    assert fit.random_effects is not None
    scale = fit.random_effects.target if fit.random_effects.column else "the log odds"
    ax, ranks = (
        prepared(ax, literal(f"Each {table.columns[0]}, in order"), literal(f"Effect on {scale}")),
        np.arange(len(table)),
    )
    ax.axhline(0, color="0.5", linewidth=1)
    if len(table) > _MOST_OWNERS_NAMED:
        shown = ranks[:: -(-len(table) // 1000)]
        lower, upper = table[["lower", "upper"]].to_numpy()[shown].T
        ax.fill_between(
            shown,
            lower,
            upper,
            step="mid",
            alpha=0.2,
            linewidth=0,
            **colour(0),
        )
        ax.plot(shown, table["effect"].to_numpy()[shown], **colour(0))
        return ax
    ax.errorbar(
        ranks,
        table["effect"],
        table["upper"] - table["effect"],
        fmt="o",
        markersize=4,
        linewidth=1,
        **colour(0),
    )
    ax.set_xticks(
        ranks, [literal(str(name)) for name in table.iloc[:, 0]], rotation=90, fontsize="x-small"
    )
    return ax
