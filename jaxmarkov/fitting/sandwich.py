"""The covariance that allows for clusters and survey weights: the sandwich estimator."""

from dataclasses import replace

import numpy as np

from jaxmarkov.fitting.estimate import Estimate

# A direction that moves a standardised logarithm this far in one standard error has run off.
_LOOSE = 5.0


def cluster_sums(
    values: np.ndarray, weights: np.ndarray, cluster: np.ndarray | None
) -> tuple[np.ndarray, int]:
    """Rows whose cross-product estimates the variance of ``weights @ values``, and their number.

    Without clusters, a weight counts independent subjects who have the same values.
    """
    if cluster is None:
        return np.sqrt(weights)[:, None] * values, round(weights.sum())
    sums = np.zeros((cluster.max() + 1, values.shape[1]))
    np.add.at(sums, cluster, weights[:, None] * values)
    return sums, len(sums)


def with_sandwich(estimate: Estimate, sums: np.ndarray, count: int) -> Estimate:
    """From ``cluster_sums`` of the scores along the columns of the estimate's ``factor``.

    The usual factor ``G / (G - 1)`` makes up for the scores' sum being zero at the maximum.
    """
    sizes, axes = np.linalg.eigh(sums.T @ sums * count / (count - 1))
    factor = estimate.factor @ axes * np.sqrt(np.maximum(sizes, 0))
    # What has run off has no scores, which must not pass for a small error.
    runaway = estimate.silent & (estimate.simplex < 0)
    loose = (np.abs(estimate.factor[runaway]) > _LOOSE).any(0)
    factor = np.hstack([factor, estimate.factor[:, loose]])
    return replace(estimate, factor=factor, clusters=count)
