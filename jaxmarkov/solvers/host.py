"""Accelerated EM on simplices from many starts at once, in NumPy, with nothing to compile."""

from collections.abc import Callable

import numpy as np

from jaxmarkov.kernels.arrays import Tensor
from jaxmarkov.solvers.accelerated_em import AcceleratedEM
from jaxmarkov.solvers.multistart import EndPoints
from jaxmarkov.solvers.newton import Coordinates
from jaxmarkov.solvers.simplex import Slope, violation
from jaxmarkov.solvers.status import Status

Evaluate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From points (lanes, entries) and the numbers of their starts to values and gradients."""
Report = Callable[[float], None]
"""Called with the fraction of the work that is done."""


def _only(state: Tensor, lanes: np.ndarray) -> Tensor:
    """Some lanes of an array, or of a named tuple of them."""
    if isinstance(state, np.ndarray):
        return state.compress(lanes, -1)
    return state._make(_only(part, lanes) for part in state)


def joined(parts: list[EndPoints]) -> EndPoints:
    """The end points of several blocks of starts."""
    return EndPoints(*map(np.concatenate, zip(*parts, strict=True)))


@np.errstate(all="ignore")
def climb_on_host(
    evaluate: Evaluate,
    starts: np.ndarray,
    coordinates: Coordinates,
    limits: tuple[float, int],
    *,
    inverse: np.ndarray | None = None,
    report: Report | None = None,
) -> EndPoints:
    """Climb from each start (n, entries), in which each simplex is a run of adjacent entries.

    Args:
        limits: The tolerance of the optimality residual, and the most iterations.
        inverse: The inverse curvature in roots to begin with. By default the first step is EM's.
        report: Called after every step.
    """
    _, opening, simplex = np.unique(coordinates.simplex, return_index=True, return_inverse=True)
    scale, active = np.asarray(coordinates.scale), np.arange(len(starts))

    def row_sums(points: np.ndarray) -> np.ndarray:
        return np.add.reduceat(points, opening)[simplex]

    def slope(roots: np.ndarray) -> Slope:
        norm = row_sums(roots**2)
        shares = roots**2 / norm
        value, gradient = evaluate(shares.T, active)
        expected = row_sums(shares * gradient.T)
        excess = gradient.T - expected
        metric = np.where(expected > 0, norm / (4 * expected), 0)
        residual = (violation(shares, excess) / scale[:, None]).max(0)
        opening_metric = metric if inverse is None else inverse[..., None]
        return Slope(value, 2 * excess * roots / norm, opening_metric, residual)

    solver = AcceleratedEM(slope, *limits, *(() if inverse is None else (len(inverse),)))
    state = solver.init(np.sqrt(starts.T.copy()))
    ends = [np.array(part) for part in state[: len(EndPoints._fields)]]
    while len(active):
        state = solver.step(state)
        running = state.status == Status.RUNNING
        if report is not None:
            report(1 - running.sum() / len(starts) * (1 - state.iterations.max() / limits[1]))
        # Dropping the finished lanes costs about as much as a step, so it waits for several.
        if running.mean() <= 0.8:
            for stored, part in zip(ends, state, strict=False):
                stored[..., active] = part
            active = active[running]
            state = _only(state, running)
    return EndPoints((ends[0] ** 2 / row_sums(ends[0] ** 2)).T, *ends[1:])
