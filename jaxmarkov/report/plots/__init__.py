"""Plots of a fit. Each takes optional matplotlib axes and returns the axes it drew on."""

from jaxmarkov.report.plots.search import distances, gradients, maxima, ranks

__all__ = ["distances", "gradients", "maxima", "ranks"]
