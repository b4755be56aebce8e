"""Profile-likelihood limits for the entries near a boundary, where the delta method fails."""

import math
from dataclasses import dataclass

import numpy as np

from jaxmarkov.fitting.estimate import Estimate, Limits, normal_quantile
from jaxmarkov.fitting.problem import Problem, ProfilePenalty
from jaxmarkov.fitting.refit import inverse_in_roots, off_the_boundary
from jaxmarkov.runtime.workers import Progress

# An entry within this many standard errors of 0 or 1 rests on fewer than about nine events.
_NEAR = 3.0
# The longest move of a standardised logarithm between two refits.
_STRIDE = 1.5
# The fraction of the way to 0 or 1 that a share is followed.
_REACH = 0.999
# A standardised logarithm that has moved this far has taken its probability to 0 or 1.
_FAR = 40.0
_MAX_TRIALS = 30
_CLOSE_ENOUGH = 1e-3


def near_boundary(estimate: Estimate) -> np.ndarray:
    """The entries that need a profile."""
    share, error, flat = estimate.simplex >= 0, estimate.errors, estimate.flat
    near = np.minimum(estimate.point, 1 - estimate.point) <= _NEAR * error
    # Over several cycles, the likelihood of a row with one outcome is flat beside its maximum at 1.
    near = np.where(flat, estimate.same_simplex @ (flat & (estimate.point > 0.5)), near)
    return np.flatnonzero(np.where(share, near, (error > 1 / _NEAR) | flat))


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
        pull = ProfilePenalty(self.entry, origin + self.side * distance, 300 / width**2)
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
        room = origin if self.side < 0 else 1 - origin
        inside, outside, distance = 0.0, math.inf, min(guess, reach)
        for _ in range(_MAX_TRIALS):
            width = min(distance, room - distance if share else 1.0)
            point, reached, fall, slope = self.fall_at(distance, width)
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


def _alone(problem: Problem, start: np.ndarray, floor: float, entry: int, side: int) -> np.ndarray:
    """Where the likelihood falls to ``floor`` as one entry moves alone, or else the start."""
    step = side * (np.arange(len(start)) == entry)
    inside, outside = 0.0, 2 * float(np.abs(start).max()) + _FAR
    if problem.values((start + outside * step)[None])[0] >= floor:
        return start
    while outside - inside > _CLOSE_ENOUGH:
        middle = (inside + outside) / 2
        likely = problem.values((start + middle * step)[None])[0] >= floor
        inside, outside = (middle, outside) if likely else (inside, middle)
    return np.asarray(start + inside * step)


def _plan(
    estimate: Estimate, start: np.ndarray, entry: int, side: int, level: float
) -> tuple[float, float, float] | None:
    """For one side of an entry: the fall to find, a first distance, and the greatest distance.

    None means that the estimate is already at the end of its range.
    """
    value, error, quantile = estimate.point[entry], estimate.errors[entry], normal_quantile(level)
    usual = quantile**2 / 2
    if estimate.simplex[entry] >= 0:
        ahead, behind = (1 - value, value) if side > 0 else (value, 1 - value)
        if ahead <= (1 - _REACH) * estimate.flat[entry]:
            return None
        if estimate.flat[entry]:
            return _allowed_fall(level, 0), ahead / 4, _REACH * ahead
        if behind == 0:
            return _allowed_fall(level, 0), min(30 * abs(start[entry] - value), 0.5), _REACH
        target = _allowed_fall(level, behind / error) if behind <= _NEAR * error else usual
        return target, min(quantile * error, 0.8 * ahead), _REACH * ahead
    if estimate.silent[entry]:
        return None if side * value > 0 else (_allowed_fall(level, 0), _STRIDE, math.inf)
    target = _allowed_fall(level, 1 / error) if side * value < 0 and error > 1 else usual
    return target, min(quantile * error, _STRIDE) or _STRIDE, math.inf


def profile_limits(
    problem: Problem, estimate: Estimate, level: float, progress: Progress | None = None
) -> Limits:
    """Both ends of the profile interval of every entry near a boundary."""
    normal_quantile(level)
    entries = near_boundary(estimate)
    points = np.tile(estimate.point, (len(entries), 2, 1))
    unbounded = np.zeros((len(entries), 2), bool)
    if not len(entries):
        return Limits(level, entries, points, unbounded)
    top = float(problem.values(estimate.point[None])[0])
    start = off_the_boundary(estimate, np.asarray(problem.coordinates.scale))
    for number, entry in enumerate(entries.tolist()):
        for end, side in enumerate((-1, 1)):
            if (plan := _plan(estimate, start, entry, side, level)) is None:
                unbounded[number, end] = True
            else:
                path = _Path(problem, estimate, top, entry, side, start)
                points[number, end], unbounded[number, end] = path.limit(*plan)
        if progress is not None:
            progress("Profiling", number + 1, len(entries))
    # Log odds that run off together have no limits, but the probabilities that they give do.
    loose = np.flatnonzero(unbounded.any(1) & (estimate.silent & (estimate.simplex < 0))[entries])
    extra, floor = points[loose], top - _allowed_fall(level, 0)
    for number, end in np.argwhere(unbounded[loose]):
        entry = entries[loose[number]]
        extra[number, end] = _alone(problem, estimate.point, floor, entry, 2 * end - 1)
    rows = np.r_[: len(entries), loose]
    return Limits(level, entries[rows], np.concatenate([points, extra]), unbounded[rows])
