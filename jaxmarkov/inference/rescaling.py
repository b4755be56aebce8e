"""A transition matrix for a longer or a shorter cycle."""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxmarkov.data.cycles import parse_cycles
from jaxmarkov.errors import NoticeWarning
from jaxmarkov.inference.estimator import estimate_counts


def rescaled(matrix: np.ndarray, cycles: Any) -> np.ndarray:
    """``matrix ** cycles``. A fraction uses the stochastic root whose power is likeliest."""
    ratio = parse_cycles([cycles], "--rescale")[0]
    if ratio.denominator > 1:
        reachable = np.linalg.matrix_power(matrix > 0, len(matrix))
        fit = jax.jit(partial(estimate_counts, cycles=ratio.denominator, allow=reachable))(matrix)
        root = np.asarray(fit.transition_matrix)
        error = np.abs(np.linalg.matrix_power(root, ratio.denominator) - matrix).max()
        if not error <= 1e-7:
            warnings.warn(
                f"No stochastic root was found, so the nearest is used: {ratio.denominator} of its "
                f"steps miss the fitted matrix by up to {error:.2g}. Fitting at the shorter "
                "--cycle avoids this.",
                NoticeWarning,
                stacklevel=3,
            )
        matrix = root
    return np.linalg.matrix_power(matrix, ratio.numerator)
