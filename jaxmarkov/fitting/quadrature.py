"""Choosing how many nodes the quadrature of a random effect needs."""

import numpy as np

from jaxmarkov.fitting.problem import Problem

NODES = (5, 7, 9, 11, 15, 21, 29, 41, 57, 81, 113, 161, 225, 321, 449, 641, 897, 1281)
MOST_NODES = 2 * NODES[-1]
SETTLED = 1e-3
"""The most that a log-likelihood may change when the nodes are doubled."""


def doubling_change(problem: Problem, point: np.ndarray, nodes: int) -> float:
    """How far the log-likelihood moves with twice the nodes, or with half as many again.

    The error oscillates, so two rules alone can agree by chance.
    """
    likelihood = problem.likelihood
    weights = likelihood.of_subjects(problem.variation.weights)
    with np.errstate(all="ignore"):
        logs = [
            weights @ likelihood.with_nodes(count).subject_logs(point[:, None])[:, 0]
            for count in (nodes, 3 * nodes // 2, 2 * nodes)
        ]
    return float(np.ptp(logs))


def with_enough_nodes(
    problem: Problem, point: np.ndarray, tolerance: float, least: int | None = None
) -> Problem:
    """The problem with the fewest nodes that settle it at a point: by default, its own or more."""
    effect = problem.likelihood.model.random
    assert effect is not None
    counts = [count for count in NODES if count >= (least or effect.nodes)]
    nodes = next((n for n in counts if doubling_change(problem, point, n) < tolerance), NODES[-1])
    return problem if nodes == effect.nodes else problem.with_nodes(nodes)
