"""The laws that were fitted to one move, over what the records show."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmarkov.analysis.hazards.hazard_comparison import HazardComparison
from jaxmarkov.model.laws import LAWS
from jaxmarkov.output.plots.style import at_risk_below, colour, legend, literal, prepared

# The observed hazard is averaged over spans that hold like shares of the events.
_SPANS = 10


def _with_laws(comparison: HazardComparison, ax: Axes, column: str) -> Axes:
    curves = comparison._curves()
    for law, rows in curves.groupby("law", sort=False):
        style: dict[str, Any] = colour(list(LAWS).index(law)) | {
            "linewidth": 2.2 if law == comparison.best else 1
        }
        ax.plot(rows["time"], rows[column], label=LAWS[law].title, **style)
    ax.set_xlim(0, comparison.horizon)
    return ax


def _prepared(comparison: HazardComparison, ax: Axes | None, y: str) -> Axes:
    fit = comparison.fit
    origin = fit.states[comparison._move[0]]
    return prepared(ax, literal(f"Time in {origin}, in {fit._model.timescale.unit}"), y)


def law_survival(comparison: HazardComparison, ax: Axes | None = None) -> Axes:
    """Each law's survival up to the horizon, over the Kaplan-Meier curve and its band."""
    ax, curve = _prepared(comparison, ax, "Share yet to make the move"), comparison._stays.curve
    name = "Kaplan-Meier" if comparison._stays.is_exact else "Kaplan-Meier, from midpoints"
    times, survival = np.r_[curve.times[0] - 1, curve.times], np.r_[1, curve.survival]
    ax.fill_between(curve.times, *curve.band(), step="post", color="0.85", linewidth=0)
    ax.step(times, survival, where="post", color="black", linewidth=1, label=name)
    ax.set_ylim(0, 1.02)
    _with_laws(comparison, ax, "survival")
    return legend(at_risk_below(ax, {0: ("", curve.times, curve.at_risk)}))


def law_hazards(comparison: HazardComparison, ax: Axes | None = None) -> Axes:
    """Each law's hazard, over the share of those at risk who made the move in a cycle."""
    ax, curve = _prepared(comparison, ax, "Chance of the move in a cycle"), comparison._stays.curve
    so_far = curve.events.cumsum() / curve.events.sum()
    edges = np.unique(np.r_[0, so_far.searchsorted(np.arange(1, _SPANS) / _SPANS) + 1])
    edges = edges[edges < len(so_far)]
    before = np.r_[1, curve.survival[:-1]]
    hazard = 1 - curve.survival / np.where(before > 0, before, 1)
    events, at_risk = (np.add.reduceat(curve.at_risk * part, edges) for part in (hazard, 1))
    ends = curve.times[0] - 0.5 + np.r_[edges, len(so_far)]
    observed = events / np.where(at_risk > 0, at_risk, np.nan)
    ax.stairs(observed, ends, baseline=None, color="black", label="observed")
    _with_laws(comparison, ax, "hazard")
    # A hazard that runs off late must not flatten those that the data show.
    ax.set_ylim(0, min(ax.get_ylim()[1], 3 * np.nanmax(observed)))
    return legend(ax)
