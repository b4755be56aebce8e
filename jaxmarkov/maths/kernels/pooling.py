"""Finding the distinct rows among several columns of codes, and summing within groups."""

import numpy as np


def ranked(values: np.ndarray) -> np.ndarray:
    """Each value's place among the distinct ones."""
    return np.unique(values, return_inverse=True)[1]


def pooled(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For columns of whole numbers: a row of each distinct combination, and every row's."""
    key, size = np.zeros(len(columns[0]), np.int64), 1
    for column in columns:
        low = int(column.min(initial=0))
        width = int(column.max(initial=0)) - low + 1
        if size * width >= 2**62:
            key = np.unique(key, return_inverse=True)[1]
            size = len(key)
        key, size = key * width + (column - low), size * width
    if size <= 4 * len(key):
        # Counting beats sorting when the keys are few.
        key = (np.cumsum(np.bincount(key, minlength=size) > 0) - 1)[key]
    else:
        key = np.unique(key, return_inverse=True)[1]
    example = np.zeros(key.max(initial=-1) + 1, np.int64)
    example[key[::-1]] = np.arange(len(key))[::-1]
    return example, key


def running_sums(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Within each owner, so that one wild row costs the others no digits."""
    sums, shift = values.copy(), 1
    while (same := owner[shift:] == owner[:-shift]).any():
        sums[shift:] += np.where(same[:, None], sums[:-shift], 0)
        shift *= 2
    return sums
