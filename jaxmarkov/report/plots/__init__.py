"""Plots of a fit or of its checks. Each takes optional matplotlib axes and returns its own."""

from jaxmarkov.report.plots.curves import (
    cumulative_hazard,
    cut_profiles,
    cut_surface,
    occupancy,
    prevalence,
    survival,
)
from jaxmarkov.report.plots.diagram import diagram
from jaxmarkov.report.plots.lives import exit_hazards, life_table
from jaxmarkov.report.plots.search import distances, gradients, maxima, ranks

__all__ = [
    "cumulative_hazard",
    "cut_profiles",
    "cut_surface",
    "diagram",
    "distances",
    "exit_hazards",
    "gradients",
    "life_table",
    "maxima",
    "occupancy",
    "prevalence",
    "ranks",
    "survival",
]
