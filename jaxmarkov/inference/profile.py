"""Profile-likelihood limits for the entries near a boundary, where the delta method fails."""

import math
from dataclasses import dataclass

import numpy as np

from jaxmarkov.inference.estimate import Estimate, Limits, normal_quantile
from jaxmarkov.inference.problem import Problem, Pull
from jaxmarkov.inference.refit import inverse_in_roots, off_the_boundary
from jaxmarkov.runtime.devices import Progress

# An entry within this many standard errors of zero rests on fewer than about nine events.
_NEAR = 3.0
# The longest move of a standardised logarithm between two refits.
_STRIDE = 1.5
_MAX_TRIALS = 30
_CLOSE_ENOUGH = 2e-3


def near_boundary(estimate: Estimate) -> np.ndarray:
    """The entries that need a profile."""
    share, error, flat = estimate.simplex >= 0, estimate.errors, estimate.flat
    largest = estimate.point >= (estimate.same_simplex * estimate.point).max(1, initial=0)
    small = (estimate.point <= _NEAR * error) & ~flat & ~largest
    return np.flatnonzero(np.where(share, small, (error > 1 / _NEAR) | flat))


def _allowed_fall(level: float, errors_from_zero: float) -> float:
    """Half the chi-squared quantile, raised near zero to match the exact Poisson upper limit.

    With no events the usual 1.92 gives 1.92 / n where 3.69 / n is needed, and covers 85%.
    """
    usual = normal_quantile(level) ** 2 / 2
    return usual + (math.log(2 / (1 - level)) - usual) / (1 + errors_from_zero)


@dataclass
class _Path:
    """One side of one entry's profile, measured as a distance from the estimate."""

    problem: Problem
    estimate: Estimate
    top: float
    entry: int
    side: int
    point: np.ndarray

    def fall_at(self, distance: float, width: float) -> tuple[np.ndarray, float, float, float]:
        """Near a distance: the point, its distance, the fall in log-likelihood, and its slope.

        A penalised maximum lies exactly on the profile, whatever the stiffness.
        """
        origin = self.estimate.point[self.entry]
        pull = Pull(self.entry, origin + self.side * distance, 300 / width**2)
        hessian = self.estimate.hessian.copy()
        hessian[self.entry, self.entry] -= pull.stiffness
        end = self.problem.climb(
            self.point[None],
            lambda _: (self.problem.variation, pull),
            tolerance=1e-7,
            max_iterations=300,
            inverse=inverse_in_roots(self.estimate, self.point, hessian),
        )
        point = np.asarray(end.point[0])
        short = self.side * (pull.target - point[self.entry])
        fall = self.top - float(end.value[0]) - pull.stiffness * short**2 / 2
        return point, distance - short, fall, pull.stiffness * short

    def limit(self, target: float, guess: float, reach: float) -> tuple[np.ndarray, bool]:
        """The point where the fall is ``target``, and whether there is none within ``reach``."""
        origin, share = self.estimate.point[self.entry], self.estimate.simplex[self.entry] >= 0
        inside, outside, distance = 0.0, math.inf, min(guess, reach)
        for _ in range(_MAX_TRIALS):
            width = min(distance, origin - distance) if share and self.side < 0 else distance
            point, reached, fall, slope = self.fall_at(
                distance, width if share else min(width, 1.0)
            )
            if abs(fall - target) < _CLOSE_ENOUGH:
                return point, False
            if fall < target:
                # A point beyond the limit may lie in another valley, so only these lead on.
                self.point, inside = point, reached
                if distance >= reach:
                    break
            else:
                outside = reached
            # The root of the fall is nearly linear in the distance.
            rise = 2 * (math.sqrt(max(fall, 0) * target) - fall)
            wanted = reached + (rise / slope if slope > 1e-6 and fall > 1e-4 else math.inf)
            if not inside < wanted < outside:
                wanted = (inside + outside) / 2
            furthest = 4 * distance if share else distance + _STRIDE
            distance = min(wanted + distance - reached, furthest, reach)
        return point, math.isinf(outside) and (fall < target / 2 or distance >= reach)


def profile_limits(
    problem: Problem, estimate: Estimate, level: float, progress: Progress | None = None
) -> Limits:
    """Both ends of the profile interval of every entry near a boundary."""
    entries, quantile = near_boundary(estimate), normal_quantile(level)
    points = np.tile(estimate.point, (len(entries), 2, 1))
    unbounded = np.zeros((len(entries), 2), bool)
    if not len(entries):
        return Limits(level, entries, points, unbounded)
    top = float(problem.values(estimate.point[None])[0])
    start = off_the_boundary(estimate, np.asarray(problem.coordinates.scale))
    for k, entry in enumerate(entries):
        value, error = estimate.point[entry], estimate.errors[entry]
        for end, side in enumerate((-1, 1)):
            target, guess, reach = (
                quantile**2 / 2,
                min(quantile * error, _STRIDE) or _STRIDE,
                math.inf,
            )
            if estimate.simplex[entry] >= 0:
                if side < 0 and value == 0:
                    continue
                reach = 1 - value if side > 0 else 0.99 * value
                guess = quantile * error if side > 0 else min(quantile * error, 0.8 * value)
                if value == 0:
                    guess = 30 * start[entry]
                if side > 0:
                    target = _allowed_fall(level, value / error if value else 0)
            elif estimate.silent[entry]:
                if side * value > 0:
                    unbounded[k, end] = True
                    continue
                target, guess = _allowed_fall(level, 0), _STRIDE
            elif side * value < 0 and error > 1:
                target = _allowed_fall(level, 1 / error)
            path = _Path(problem, estimate, top, int(entry), side, start)
            points[k, end], unbounded[k, end] = path.limit(target, guess, reach)
        if progress is not None:
            progress("Profiling", k + 1, len(entries))
    return Limits(level, entries, points, unbounded)
