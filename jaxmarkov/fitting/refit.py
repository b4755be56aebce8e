"""Where, and with what curvature, to begin a refit near a known maximum."""

import numpy as np

from jaxmarkov.fitting.estimate import Estimate
from jaxmarkov.solvers.climb import STRETCH


def off_the_boundary(estimate: Estimate, scale: np.ndarray) -> np.ndarray:
    """The estimate with each zero share raised by a fraction of one count, as EM cannot move it."""
    pull = np.maximum(
        np.abs(estimate.excess), np.sqrt(scale * np.abs(np.diag(estimate.hessian))) / 1e3
    )
    floor = np.minimum(0.1 / np.maximum(pull, 1e-300), 1e-3)
    return renormalised(
        np.where((estimate.simplex >= 0) & (estimate.point < floor), floor, estimate.point),
        estimate,
    )


def renormalised(point: np.ndarray, estimate: Estimate) -> np.ndarray:
    """Rescale each simplex to sum to 1."""
    return point / np.where(estimate.simplex >= 0, estimate.same_simplex @ point, 1)


def inverse_in_roots(estimate: Estimate, point: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """A positive definite inverse of minus the Hessian, in the coordinates of ``climb``."""
    bounded, same = estimate.simplex >= 0, estimate.same_simplex
    roots = np.sqrt(np.where(bounded, point, 0))
    jacobian = np.diag(np.where(bounded, 2 * roots, STRETCH)) - 2 * same * np.outer(point, roots)
    curvature = -jacobian.T @ hessian @ jacobian + np.diag(2 * bounded * np.abs(estimate.excess))
    # Lengthening a simplex's roots changes nothing, so that direction is simply made stiff.
    weight = np.abs(np.diag(curvature)) + 1
    curvature += same * np.outer(roots, roots) * (same * weight).max(1)
    unit = 1 / np.sqrt(np.abs(np.diag(curvature)) + 1)
    sizes, axes = np.linalg.eigh(np.nan_to_num(curvature * unit * unit[:, None]))
    axes = axes * unit[:, None]
    return (axes / np.maximum(np.abs(sizes), np.maximum(1e-7, (axes**2).sum(0)))) @ axes.T
