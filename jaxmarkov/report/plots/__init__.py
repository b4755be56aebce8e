"""Plots of a fit or of its checks. Each takes optional matplotlib axes and returns its own."""

from jaxmarkov.report.plots.curves import (
    cumulative_hazard,
    cut_profiles,
    cut_surface,
    occupancy,
    prevalence,
    survival,
)
from jaxmarkov.report.plots.decisions import acceptability, plane, tornado
from jaxmarkov.report.plots.diagram import diagram
from jaxmarkov.report.plots.lives import exit_hazards, life_table
from jaxmarkov.report.plots.measures import measure
from jaxmarkov.report.plots.outcomes import (
    calibration,
    densities,
    effects,
    moves,
    readings,
    residuals,
)
from jaxmarkov.report.plots.search import distances, gradients, maxima, ranks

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
    "gradients",
    "life_table",
    "maxima",
    "measure",
    "moves",
    "occupancy",
    "plane",
    "prevalence",
    "ranks",
    "readings",
    "residuals",
    "survival",
    "tornado",
]
