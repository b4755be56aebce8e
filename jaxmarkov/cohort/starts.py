"""Starting matrices made from the moves that were seen."""

import numpy as np

from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.inference.layout import write_shares
from jaxmarkov.kernels.links import Rows


def step_counts(cohort: Cohort) -> np.ndarray:
    """(S, S) rough one-cycle counts: each move seen is one step, and the rest of its gap stays."""
    rows = cohort.histories
    origin = rows.latest(rows.known)
    held = ~rows.last & (origin >= 0)
    cycles = np.diff(rows.time, append=0) * rows.weight
    exposure = np.bincount(rows.state[origin[held]], cycles[held], len(rows.labels))
    moves = rows.moves * (1 - np.eye(len(exposure)))
    return moves + np.diag(np.maximum(exposure - moves.sum(1), 0))


def gradient_scale(counts: np.ndarray, cohort: Cohort) -> np.ndarray:
    """The counts that gradients are measured against. Long stays add little to the rounding."""
    moves = counts * (1 - np.eye(len(counts)))
    stays = np.maximum(np.diag(counts) / 100, np.diag(counts) / max(cohort.summary.gaps[1], 1))
    return moves + np.diag(stays)


def smoothed_shares(cohort: Cohort, counts: np.ndarray, extra: float = 0.5) -> np.ndarray:
    """The shares of step counts, with a little added so that none starts at zero."""
    structure = cohort.structure
    empty = counts.sum(1) == 0
    counts = (counts + np.diag(empty * counts.sum() / len(counts)) + extra) * structure.free
    shares = structure.shares(counts / counts.sum(1, keepdims=True)) + 1e-9 * structure.free
    return shares / shares.sum(1, keepdims=True)


def shaken(shares: np.ndarray, rng: np.random.Generator, size: float) -> np.ndarray:
    """Multiply each share by a random factor whose logarithm has this standard deviation."""
    moved = shares * np.exp(size * rng.normal(size=shares.shape))
    return moved / moved.sum(-1, keepdims=True)


def points_from(rows: Rows, size: int, shares: list[np.ndarray]) -> np.ndarray:
    """Points with these baselines and all coefficients zero."""
    points = np.zeros((len(shares), size))
    for point, own in zip(points, shares, strict=True):
        write_shares(rows, point, own)
    return points
