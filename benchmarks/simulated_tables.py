"""Seeded, simulated count tables: from a slow chain, or arbitrary numbers with no root."""

import numpy as np

KINDS = ("dense", "banded", "absorbing", "arbitrary")


def slow_chain(kind: str, size: int, cycles: int, rng: np.random.Generator) -> np.ndarray:
    """A one-cycle matrix whose states are left 0.2 to 1.5 times over a gap, on average."""
    distance = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    moves = rng.exponential(size=(size, size)) * (
        distance == 1 if kind == "banded" else distance > 0
    )
    leave = -np.expm1(-rng.uniform(0.2, 1.5, (size, 1)) / cycles)
    if kind == "absorbing":
        leave[-1] = 0
    return (1 - leave) * np.eye(size) + leave * moves / moves.sum(1, keepdims=True)


def simulated_table(kind: str, size: int, cycles: int, number: int = 0) -> np.ndarray:
    """The table of this kind and shape with this number; the same at every call."""
    rng = np.random.default_rng([KINDS.index(kind), size, cycles, number])
    if kind == "arbitrary":
        return rng.integers(1, 200, (size, size))
    over_gap = np.linalg.matrix_power(slow_chain(kind, size, cycles, rng), cycles)
    return rng.multinomial(rng.integers(50, 500, size), over_gap / over_gap.sum(1, keepdims=True))


def brisk_table(size: int, cycles: int, number: int) -> np.ndarray:
    """A table from a chain that is stirred in 5% to 50% of cycles, so it may forget its start."""
    rng = np.random.default_rng([len(KINDS), size, cycles, number])
    leave = rng.uniform(0.05, 0.5)
    matrix = (1 - leave) * np.eye(size) + leave * rng.dirichlet(np.ones(size), size)
    return rng.multinomial(rng.integers(50, 500, size), np.linalg.matrix_power(matrix, cycles))
