"""Plots of a fit or of its checks. Each takes optional matplotlib axes and returns its own."""

from jaxmarkov.output.plots.curves import (
    cumulative_hazard,
    cut_profiles,
    cut_surface,
    occupancy,
    prevalence,
    survival,
)
from jaxmarkov.output.plots.decision_plots import (
    acceptability,
    plane,
    scenarios,
    subgroups,
    tornado,
)
from jaxmarkov.output.plots.diagram import diagram
from jaxmarkov.output.plots.law_plots import law_hazards, law_survival
from jaxmarkov.output.plots.lives import exit_hazards, life_table
from jaxmarkov.output.plots.measure_plots import measure
from jaxmarkov.output.plots.ratio_plots import forest, ratio_curve
from jaxmarkov.output.plots.reading_plots import (
    calibration,
    densities,
    effects,
    moves,
    readings,
    residuals,
)
from jaxmarkov.output.plots.search_plots import distances, gradients, maxima, ranks
from jaxmarkov.output.plots.strategy_plots import strategy_survival, survival_gain, trace

__all__ = [
    "acceptability",
    "calibration",
    "cumulative_hazard",
    "cut_profiles",
    "cut_surface",
    "densities",
    "diagram",
    "distances",
    "effects",
    "exit_hazards",
    "forest",
    "gradients",
    "law_hazards",
    "law_survival",
    "life_table",
    "maxima",
    "measure",
    "moves",
    "occupancy",
    "plane",
    "prevalence",
    "ranks",
    "ratio_curve",
    "readings",
    "residuals",
    "scenarios",
    "strategy_survival",
    "subgroups",
    "survival",
    "survival_gain",
    "tornado",
    "trace",
]
