"""Plots of what a fit predicts, and of that against the records."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmarkov.analysis.checks.fit_checks import FitChecks
from jaxmarkov.analysis.checks.observed_survival import kaplan_meier
from jaxmarkov.errors import InputError
from jaxmarkov.fitting.records.product_limit import Curve
from jaxmarkov.options.for_questions import PlotOptions, SurvivorsOption
from jaxmarkov.options.signatures import takes
from jaxmarkov.output.plots.measure_plots import (
    both_sides,
    curve_legend,
    draw_curves,
    named_groups,
    over_time,
    time_axis,
)
from jaxmarkov.output.plots.style import at_risk_below, colour, legend, literal, prepared
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.records.record_fit import RecordFit

_MOST_GROUPS_AT_RISK = 4


def _mark_cuts(ax: Axes, cuts: Any) -> None:
    for k, cut in enumerate(cuts):
        ax.axvline(cut, color="0.4", linestyle=":", linewidth=1, label=None if k else "cut")


def default_horizon(fit: Any) -> int:
    """The time that the data cover; for a table, ten of its gaps."""
    if not hasattr(fit, "data"):
        return int(min(max(10 * max(fit.cycles), 10), 2000))
    first, last = fit.data.times
    return int(min(last - first, 20_000))


class _OccupancyCall(PlotOptions, SurvivorsOption, kw_only=False):
    fit: Fit
    ax: Axes | None = None


@takes(_OccupancyCall)
def occupancy(call: _OccupancyCall) -> Axes:
    """The probability of each state over time, with bands, as ``fit.occupancy`` gives it."""
    fit, ax, scale = call.fit, call.ax, call.fit._model.timescale
    keywords: dict[str, Any] = {"start": 0 if scale.clock else fit._model.earliest, **call.given}
    keywords["horizon"] = default_horizon(fit) if call.horizon is None else call.horizon
    frame = fit.occupancy(**keywords)
    ax, frame = over_time(ax, both_sides(frame), "Probability of the state")
    draw_curves(ax, frame)
    # Subjects who start at different times on a clock meet its cuts at different times too.
    if scale.clock is None or "time_axis" in frame.attrs:
        _mark_cuts(ax, [scale.origin + scale.rate * cut for cut in fit._model.cuts])
    ax.ticklabel_format(useOffset=False)
    ax.set_ylim(0, 1.02)
    return curve_legend(ax, frame)


def _against_data(checks: FitChecks, ax: Axes, observed: str, fitted: str, name: str) -> Axes:
    if not checks.survival:
        raise InputError(
            "Nobody is absorbed in these records, so there is no survival curve to draw."
        )
    is_grouped = len(checks.survival) > 1
    for k, curve in enumerate(checks.survival):
        label = literal(curve.group) if is_grouped else name
        ax.step(
            curve.times,
            getattr(curve, observed),
            where="post",
            linewidth=1,
            label=label,
            **colour(k),
        )
        ax.plot(
            curve.times,
            getattr(curve, fitted),
            "--",
            label=None if is_grouped else "model",
            **colour(k),
        )
    for dashes, label in (("-", name), ("--", "model")) if is_grouped else ():
        ax.plot([], [], dashes, color="0.3", linewidth=1, label=label)
    _mark_cuts(ax, checks.cuts)
    return ax


def with_kaplan_meier(
    ax: Axes, curve: Curve, number: int, unit: float = 1.0, *, is_named: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Draw it faintly, with a cycle ``unit`` long. Gives the times and numbers at risk."""
    times, shares = np.r_[0, curve.times] * unit, np.r_[1, curve.survival]
    ax.step(times, shares, where="post", linewidth=2.5, alpha=0.4, **colour(number))
    if is_named:
        ax.plot([], [], color="0.3", linewidth=2.5, alpha=0.4, label="Kaplan-Meier")
    return times[1:], curve.at_risk


def extrapolation(fit: RecordFit, frame: Any, ax: Axes | None = None) -> Axes:
    """A frame of ``fit.survival``, over the Kaplan-Meier curve of each of its groups."""
    ax, at_risk = prepared(ax, time_axis(frame.attrs["unit"]), "Survival"), dict[int, Any]()
    first_time, has_cuts = int(frame["time"].min()), bool(fit._model.cuts)
    frame = both_sides(frame).assign(time=lambda rows: rows["time"] - first_time)
    start = first_time if has_cuts else 0
    draw_curves(ax, frame)
    versus, own = frame.attrs.get("versus"), frame.attrs["profile"]
    apart = [k for k, v in versus.items() if own.get(k) != v] if isinstance(versus, dict) else []
    for number, (name, rows) in enumerate(named_groups(frame, "time")):
        first = rows.iloc[0]
        side = versus if first.get("quantity") == "versus" else own
        if fit._cohort is None or not isinstance(side, dict):
            continue
        profile = {
            k: first.get(k, side.get(k))
            for k in fit._model.design.variables
            if k in apart or k in rows
        }
        if (seen := kaplan_meier(fit._cohort, profile, start, has_cuts=has_cuts)) is not None:
            at_risk[number] = name, *with_kaplan_meier(ax, seen, number, is_named=not at_risk)
    ax.set(xlim=(0, frame["time"].max()), ylim=(0, 1.02))
    return legend(at_risk_below(ax, at_risk))


def survival(checks: FitChecks, ax: Axes | None = None) -> Axes:
    """The model's survival against Kaplan-Meier and its 95% band, by group."""
    ax = prepared(ax, time_axis(checks._unit), "Survival")
    for k, curve in enumerate(checks.survival):
        ax.fill_between(
            curve.times, curve.lower, curve.upper, step="post", alpha=0.15, linewidth=0, **colour(k)
        )
    ax.set_ylim(0, 1.02)
    _against_data(checks, ax, "kaplan_meier", "model", "Kaplan-Meier")
    at_risk = {
        k: (curve.group * (len(checks.survival) > 1), curve.times, curve.at_risk)
        for k, curve in enumerate(checks.survival)
    }
    return legend(at_risk_below(ax, at_risk if len(at_risk) <= _MOST_GROUPS_AT_RISK else {}))


def cumulative_hazard(checks: FitChecks, ax: Axes | None = None) -> Axes:
    """The model's cumulative hazard against Nelson-Aalen, with the cuts marked."""
    ax = prepared(ax, time_axis(checks._unit), "Cumulative hazard")
    names = "cumulative_hazard", "model_cumulative_hazard", "Nelson-Aalen"
    return legend(_against_data(checks, ax, *names))


def prevalence(checks: FitChecks, ax: Axes | None = None) -> Axes:
    """The observed share in each state (solid) against the expected (dashed)."""
    if checks.prevalence is None:
        raise InputError("Hidden states have no observed prevalence. Plot the readings.")
    ax, shares = (
        prepared(ax, time_axis(checks._unit), "Share: observed, and expected (dashed)"),
        checks.prevalence,
    )
    for k, state in enumerate(checks.states):
        ax.step(
            shares.times,
            shares.observed[:, k],
            where="post",
            linewidth=1,
            label=literal(state),
            **colour(k),
        )
        ax.plot(shares.times, shares.expected[:, k], "--", **colour(k))
    _mark_cuts(ax, checks.cuts)
    ax.set_ylim(0, 1.02)
    return legend(ax)


def cut_profiles(fit: RecordFit, ax: Axes | None = None) -> Axes:
    """The best log-likelihood with each cut at each time."""
    if not fit.cut_profiles:
        raise InputError("This fit estimated no cuts, so they have no profile. Fit with --cuts 1.")
    scale = fit._model.timescale
    axis = literal(scale.clock).capitalize() if scale.clock else "Cycle"
    ax = prepared(ax, f"{axis} of the cut", "Profile log-likelihood")
    for k, (cut, profile) in enumerate(zip(fit.cuts, fit.cut_profiles, strict=True)):
        shown = np.isfinite(profile.log_likelihoods)
        ax.plot(
            scale.origin + scale.rate * profile.times[shown],
            profile.log_likelihoods[shown],
            label=literal(f"cut {k + 1}: {scale.describe(cut)}"),
            **colour(k, line=True),
        )
        ax.plot(scale.origin + scale.rate * cut, fit.log_likelihood, "o", **colour(k))
    ax.ticklabel_format(useOffset=False)
    return legend(ax)


def cut_surface(fit: RecordFit, ax: Axes | None = None) -> Axes:
    """A heat map of the log-likelihood over both cuts."""
    if fit.cut_surface is None:
        raise InputError("A heat map needs two estimated cuts. Fit with --cuts 2.")
    ax, surface = prepared(ax, "First cut", "Second cut"), fit.cut_surface
    below = (surface.log_likelihoods - fit.log_likelihood).T
    mesh = ax.pcolormesh(
        surface.times, surface.times, below, cmap="viridis", vmax=0, rasterized=True
    )
    ax.plot(*fit.cuts, "*", color="white", markeredgecolor="black", markersize=13)
    ax.figure.colorbar(mesh, ax=ax, label="Log-likelihood below the best")
    return ax
