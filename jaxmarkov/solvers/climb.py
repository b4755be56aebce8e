"""Accelerated EM on the host, for a batch of points of simplices and unconstrained parameters.

It is the method of :mod:`jaxmarkov.solvers.accelerated_em`: shares are climbed in their square
roots, the first step is an EM step, and BFGS bends the later ones. Each step evaluates the
likelihood once for all the points that are still climbing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmarkov.solvers import simplex
from jaxmarkov.solvers.curvature import Limited
from jaxmarkov.solvers.multistart import EndPoints
from jaxmarkov.solvers.newton import Coordinates
from jaxmarkov.solvers.status import Status

METHODS = ("accelerated-em", "optax")
# An unconstrained parameter is divided by this, so that one cap on the step suits both kinds.
STRETCH = 4.0
_MAX_STEP = 0.2
_MIN_STEP = 1e-13
_SUFFICIENT_RISE = 1e-4
_ROUNDING = 2000 * np.finfo(float).eps
_MAX_GROWTH = 4.0
_CONVEX_GROWTH = 2.0

Evaluate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From points (n, entries) and the numbers of their starts to values and gradients."""


class Slope(NamedTuple):
    """A batch of points, with the gradient in their roots. ``metric * gradient`` is the EM step."""

    point: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    metric: np.ndarray
    residual: np.ndarray


class Roots:
    """The coordinates in which a point is climbed."""

    def __init__(self, where: Coordinates) -> None:
        self.scale, self.is_share = where.scale, where.simplex >= 0
        self._members = 1.0 * (where.simplex[:, None] == np.unique(where.simplex[self.is_share]))

    def _totals(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values @ self._members @ self._members.T)

    def of(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.is_share, np.sqrt(np.abs(points)), points / STRETCH)

    def slope(self, roots: np.ndarray, evaluate: Evaluate, numbers: np.ndarray) -> Slope:
        norm = np.where(self.is_share, self._totals(roots * roots), 1)
        point = np.where(self.is_share, roots * roots / norm, STRETCH * roots)
        value, gradient = evaluate(point, numbers)
        expected = self._totals(point * gradient)
        excess, for_shares = gradient - expected, np.where(expected > 0, norm / (4 * expected), 0)
        violation = np.maximum(excess, -excess * np.where(self.is_share, point, 1))
        return Slope(
            point,
            value,
            np.where(self.is_share, 2 * roots / norm, STRETCH) * excess,
            np.where(self.is_share, for_shares, 1 / (STRETCH**2 * self.scale)),
            (violation / self.scale).max(1),
        )


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ni,ni->n", left, right))


class _Whole:
    """Each point's inverse curvature as a whole matrix, with the self-scaled BFGS update."""

    def __init__(self, here: Slope, inverse: np.ndarray | None) -> None:
        count, size = here.point.shape
        first = here.metric[:, :, None] * np.eye(size) if inverse is None else inverse
        self.inverse, self.unscaled = first * np.ones((count, 1, 1)), np.ones(count, bool)

    def keep(self, going: np.ndarray) -> None:
        self.inverse, self.unscaled = self.inverse[going], self.unscaled[going]

    def direction(self, here: Slope) -> np.ndarray:
        return _times(self.inverse, here.gradient)

    def learn(self, step: np.ndarray, fall: np.ndarray, _: Slope, rose: np.ndarray) -> None:
        image = _times(self.inverse, fall)
        bend, predicted = _dot(step, fall), _dot(image, fall)
        concave, ratio = rose & (bend > 0) & (predicted > 0), bend / predicted
        growth = np.where(self.unscaled, ratio, ratio.clip(1, _MAX_GROWTH))
        growth = np.where(concave, growth, np.where(rose, _CONVEX_GROWTH, 1))
        along, across = (1 + growth / ratio) / (2 * bend), growth / bend
        other = np.where(concave[:, None], along[:, None] * step - across[:, None] * image, 0)
        self.inverse *= growth[:, None, None]
        pair = np.array([step, other, step]).swapaxes(0, 1)
        self.inverse += pair[:, :2].mT @ pair[:, 1:]
        self.unscaled &= ~concave


class _Recent:
    """The same from the last few steps. The solver that this borrows has its points last."""

    def __init__(self, here: Slope) -> None:
        self.memory = Limited.empty(here.point.T)._replace(
            direction=(here.metric * here.gradient).T
        )

    def keep(self, going: np.ndarray) -> None:
        self.memory = Limited(*(part[..., going] for part in self.memory))

    def direction(self, _: Slope) -> np.ndarray:
        return np.asarray(self.memory.direction.T)

    def learn(self, step: np.ndarray, fall: np.ndarray, found: Slope, rose: np.ndarray) -> None:
        slope = simplex.Slope(found.value, found.gradient.T, found.metric.T, found.residual)
        self.memory = self.memory.learn(step.T, fall.T, slope, rose, np.zeros_like(rose))


@np.errstate(all="ignore")
def climb(
    evaluate: Evaluate,
    starts: np.ndarray,
    where: Coordinates,
    limits: tuple[float, int],
    inverse: np.ndarray | None = None,
    *,
    limited: bool = False,
) -> EndPoints:
    """Climb until the optimality residual is below a tolerance, or for the most iterations.

    ``inverse`` is the inverse curvature in roots, where that is already roughly known.
    ``limited`` keeps the last few steps in place of a matrix, which suits very many entries.
    """
    (tolerance, max_iterations), count, space = limits, len(starts), Roots(where)
    numbers, roots = np.arange(count), space.of(starts)
    here = space.slope(roots, evaluate, numbers)
    ends = EndPoints(starts.copy(), *np.zeros((2, count)), *np.zeros((2, count), int))
    curvature = _Recent(here) if limited else _Whole(here, inverse)
    step = curvature.direction(here)
    for iteration in range(1, max_iterations + 1):
        length = np.abs(step).max(1)
        status = np.full(len(numbers), Status.ITERATION_LIMIT * (iteration == max_iterations))
        status[~(length > _MIN_STEP)] = Status.STALLED
        status[here.residual <= tolerance] = Status.CONVERGED
        status[~np.isfinite(here.value + here.residual)] = Status.NOT_FINITE
        if not (going := status == Status.RUNNING).all():
            latest = here.point, here.value, here.residual, iteration + 0 * status, status
            for every, part in zip(ends, latest, strict=True):
                every[numbers] = part
            if not going.any():
                break
            here = Slope(*(part[going] for part in here))
            numbers, roots, step, length = (part[going] for part in (numbers, roots, step, length))
            curvature.keep(going)
        step = step * np.minimum(1, _MAX_STEP / length)[:, None]
        trial = roots + step
        found = space.slope(trial, evaluate, numbers)
        finite = np.isfinite(found.value + found.residual)
        promised, rise = _dot(step, here.gradient), found.value - here.value
        rose = finite & (rise >= _SUFFICIENT_RISE * promised - _ROUNDING * np.abs(here.value))
        curvature.learn(step, here.gradient - found.gradient, found, rose)
        fell = np.flatnonzero(~rose)
        for old, new in zip((roots, *here), (trial, *found), strict=True):
            new[fell] = old[fell]
        roots, here = trial, found
        # After a failed step, aim at the top of the parabola through what is now known.
        shrink = np.where(finite, np.clip(promised / (2 * (promised - rise)), 0.1, 0.5), 0.1)
        step = np.where(rose[:, None], curvature.direction(here), step * shrink[:, None])
    return ends


@np.errstate(all="ignore")
def climb_by_optax(
    evaluate: Evaluate, starts: np.ndarray, where: Coordinates, limits: tuple[float, int]
) -> EndPoints:
    """The same with the directions of optax's L-BFGS, as an independent check on the default."""
    import jax
    import optax

    (tolerance, max_iterations), space, ends = limits, Roots(where), []
    solver = optax.scale_by_lbfgs()
    update = jax.jit(solver.update)
    for number, start in enumerate(starts):
        roots, index = space.of(start[None]), np.array([number])
        here, status, iteration = space.slope(roots, evaluate, index), Status.ITERATION_LIMIT, 1
        with jax.enable_x64(True):
            memory = solver.init(roots)
            while iteration < max_iterations and here.residual[0] > tolerance:
                direction, memory = update(-here.gradient, memory, roots)
                step = np.asarray(direction) * np.sign((direction * here.gradient).sum().item())
                step = step * min(1, _MAX_STEP / np.abs(step).max())
                floor = here.value[0] - _ROUNDING * abs(here.value[0])
                trials = (roots + step * 0.5**halvings for halvings in range(40))
                tried = ((trial, space.slope(trial, evaluate, index)) for trial in trials)
                if (moved := next((t for t in tried if t[1].value[0] >= floor), None)) is None:
                    status = Status.STALLED
                    break
                (roots, here), iteration = moved, iteration + 1
        status = Status.CONVERGED if here.residual[0] <= tolerance else status
        ends.append((here.point[0], here.value[0], here.residual[0], iteration, status))
    return EndPoints(*map(np.array, zip(*ends, strict=True)))
