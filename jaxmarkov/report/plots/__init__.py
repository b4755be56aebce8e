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
from jaxmarkov.report.plots.search import distances, gradients, maxima, ranks

__all__ = [
    "cumulative_hazard",
    "cut_profiles",
    "cut_surface",
    "diagram",
    "distances",
    "gradients",
    "maxima",
    "occupancy",
    "prevalence",
    "ranks",
    "survival",
]
