"""The search from many starts for a model of subject records, and its second-order finish."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.inference.estimate import Estimate
from jaxmarkov.inference.information import information
from jaxmarkov.inference.maxima import TOLERANCE, Peak, search_notices
from jaxmarkov.inference.model import Model
from jaxmarkov.inference.problem import FINAL_BARRIER, Problem
from jaxmarkov.inference.refit import inverse_in_roots, off_the_boundary
from jaxmarkov.inference.result import Mode
from jaxmarkov.runtime.compilation import in_background
from jaxmarkov.runtime.devices import Progress
from jaxmarkov.solvers.newton import Solution, same_simplex
from jaxmarkov.solvers.status import Status

_FIRM = 5e-10
# Log-likelihoods this close are one maximum, seen from two starts or with its labels exchanged.
_SAME_HEIGHT = 1e-3
_ROUND = 8
_AGREEING = 4
_CONFIRMED = 3
# A sample's maximum this far below its best is not worth a climb on all the data.
_WORTH_CONFIRMING = 6.0
_FIRST_BARRIER = 1e-2


class Top(NamedTuple):
    """A distinct end point, and how many starts reached it."""

    value: float
    point: np.ndarray
    hits: int
    start: int


@dataclass(frozen=True, eq=False)
class Maximum:
    """The finished best point, with the lower maxima and the count of starts."""

    peak: Peak
    estimate: Estimate
    others: list[Top]
    starts: int
    failed: int
    collapsed: int
    screened: bool

    @property
    def notices(self) -> list[str]:
        """What a reader should know about the search."""
        sample = (
            f"The {self.starts} starts ran on a random sample of the subjects, and the best maxima "
            "were then refitted to all. Hits count the sample's, and another --seed draws another."
        )
        return [*search_notices([self.peak], self.starts), *[sample] * self.screened]

    def modes(self, model: Model) -> list[Mode]:
        """Every maximum, best first, with its matrix at all covariates zero."""
        tops: list[Any] = [self.peak, *self.others]
        return [
            Mode(top.value, model.matrices(top.point, model.zero)[0, 0], top.hits) for top in tops
        ]


def _with_barrier(problem: Problem, weight: float) -> Problem:
    return replace(problem, variation=problem.variation._replace(barrier=np.float64(weight)))


def is_constrained(problem: Problem) -> bool:
    return problem.likelihood.transitions.link == "scaled"  # type: ignore[attr-defined]


def _tops(
    values: np.ndarray, points: np.ndarray, hits: np.ndarray, optimal: np.ndarray
) -> list[Top]:
    """Pool by height, best first. Below the best, only points that are maxima count."""
    tops: list[Top] = []
    for k in np.argsort(-values, kind="stable")[: np.isfinite(values).sum()]:
        if tops and tops[-1].value - values[k] <= _SAME_HEIGHT + 1e-8 * abs(values[k]):
            tops[-1] = tops[-1]._replace(hits=tops[-1].hits + int(hits[k]))
        elif optimal[k] or not tops:
            tops.append(Top(float(values[k]), points[k], int(hits[k]), int(k)))
    return tops


def _confirmed(problem: Problem, screen: Problem, tops: list[Top], starts: np.ndarray) -> list[Top]:
    """Take a sample's best maxima to all the data, with the curvature that the sample shows."""
    tops = [top for top in tops[:_CONFIRMED] if top.value > tops[0].value - _WORTH_CONFIRMING]
    ratio, ends = problem.variation.weights.sum() / screen.variation.weights.sum(), []
    for top in tops:
        rough = Estimate.of(screen.newton(top.point, max_iterations=0), screen.coordinates)
        start = off_the_boundary(rough, np.asarray(screen.coordinates.scale))
        # What ran off to infinity in the sample need not do so in the whole.
        start = np.where(
            (rough.simplex < 0) & (rough.silent | (rough.errors > 3)), starts[top.start], start
        )
        rough = replace(rough, gradient=ratio * rough.gradient)
        inverse = inverse_in_roots(rough, start, ratio * rough.hessian)
        end = problem.climb(start[None], tolerance=_FIRM, inverse=inverse)
        if not np.isfinite(end.value[0]):
            end = problem.climb(starts[[top.start]], tolerance=_FIRM)
        ends.append(end)
    values, points, residuals = (
        np.concatenate([getattr(end, name) for end in ends])
        for name in ("value", "point", "residual")
    )
    hits = np.array([top.hits for top in tops])
    return _tops(
        np.nan_to_num(values, nan=-np.inf, neginf=-np.inf), points, hits, residuals <= TOLERANCE
    )


def _snapped(problem: Problem, point: np.ndarray) -> np.ndarray:
    """Put at zero what is all but there, which saves Newton's method a whole Hessian."""
    simplex, scale = np.asarray(problem.coordinates.simplex), np.asarray(problem.coordinates.scale)
    point = np.where((simplex >= 0) & (point < 1e-7) & (point * scale < 1e-4), 0, point)
    return point / np.where(simplex >= 0, same_simplex(problem.coordinates) @ point, 1)


def _finished(problem: Problem, point: np.ndarray) -> Solution:
    if is_constrained(problem):
        for weight in np.geomspace(_FIRST_BARRIER, FINAL_BARRIER, 5)[1:-1]:
            point = np.asarray(
                _with_barrier(problem, weight).climb(point[None], tolerance=1e-8).point[0]
            )
    end = problem.newton(_snapped(problem, point))
    return problem.newton(point) if end.status == Status.NOT_FINITE else end


def _unstuck(problem: Problem, end: Solution) -> Solution:
    """A logarithm far down has no gradient to speak of, even where its probability should grow."""
    free, slope, bend = (
        np.asarray(problem.coordinates.simplex) < 0,
        end.gradient,
        np.diag(end.hessian),
    )
    stuck = free & (bend > 0.1 * np.abs(slope)) & (np.abs(slope) > 0) & (np.abs(end.point) > 10)
    if not stuck.any():
        return end
    start = np.where(stuck, np.clip(end.point, -7, 7), end.point)
    again = _finished(problem, np.asarray(problem.climb(start[None], tolerance=_FIRM).point[0]))
    return again if again.value > end.value else end


def finish(problem: Problem, point: np.ndarray) -> tuple[Peak, Estimate]:
    """Newton's method. The peak's value leaves out the scaled link's barrier."""
    end = _unstuck(problem, _finished(problem, point))
    value = float(end.value)
    if is_constrained(problem):
        value = float(_with_barrier(problem, 0).values(np.asarray(end.point)[None])[0])
    known = information(end, problem.coordinates)
    peak = Peak(np.asarray(end.point), value, float(end.residual), Status(int(end.status)), known)
    return peak, Estimate.of(end, problem.coordinates)


class Explored(NamedTuple):
    """The distinct maxima, best first, and what became of the starts."""

    tops: list[Top]
    starts: int
    failed: int
    collapsed: int


def _enough(tops: list[Top], done: int) -> bool:
    """Whether all starts so far agree, or there are two rounds and several reached the best."""
    return bool(tops) and (tops[0].hits == done or (done > _ROUND and tops[0].hits >= _AGREEING))


def explore(
    problem: Problem,
    starts: np.ndarray,
    *,
    adaptive: bool = False,
    screen: Problem | None = None,
    usable: Callable[[np.ndarray], bool] | None = None,
    progress: Progress | None = None,
) -> Explored:
    """Climb from the starts: from all, or if ``adaptive`` only until they agree."""
    if is_constrained(problem):
        problem = _with_barrier(problem, _FIRST_BARRIER)
        screen = screen and _with_barrier(screen, _FIRST_BARRIER)
    tolerance, rounds = _FIRM if screen is None and len(starts) == 1 else TOLERANCE / 10, []
    for first in range(0, len(starts), _ROUND):
        rounds.append(
            (screen or problem).climb(starts[first : first + _ROUND], tolerance=tolerance)
        )
        points, values, residuals, _, _ = map(np.concatenate, zip(*rounds, strict=True))
        collapsed = np.array([usable is not None and not usable(point) for point in points])
        # Where some starts collapse, one that is still climbing is on its way there too.
        collapsed |= collapsed.any() & (residuals > TOLERANCE)
        values = np.where(np.isfinite(values) & ~collapsed, values, -np.inf)
        tops = _tops(values, points, np.ones(len(values)), residuals <= TOLERANCE)
        if progress is not None:
            progress("Searching", len(values), len(starts))
        if adaptive and _enough(tops, len(values)):
            break
    if tops and screen is not None:
        tops = _confirmed(problem, screen, tops, starts)
        tops = [top for top in tops if usable is None or usable(top.point)]
    if not tops:
        raise InputError(
            "In every start a state's variance collapsed onto repeated values, where "
            "the likelihood "
            "has no maximum. Use fewer states, or a categorical emission."
            if collapsed.any()
            else "No start gave the data a probability that float64 can hold. Allow more moves "
            "with --allow, or look for a mistyped time or value."
        )
    return Explored(tops, len(values), int(np.isinf(values).sum()), int(collapsed.sum()))


def maximise(
    problem: Problem,
    starts: np.ndarray,
    *,
    relabel: Callable[[np.ndarray], np.ndarray] = np.asarray,
    progress: Progress | None = None,
    **how: Any,
) -> Maximum:
    """Explore, and finish the best point. ``relabel`` puts hidden states in their stable order."""
    if not starts.shape[1]:
        raise InputError("Every probability is fixed, so there is nothing to estimate. Free one.")
    ready = in_background(problem.compile_newton)
    try:
        found = explore(problem, starts, progress=progress, **how)
    finally:
        ready.result()
    best, *others = (top._replace(point=relabel(top.point)) for top in found.tops)
    if progress is not None:
        progress("Finishing", 0, 1)
    peak, estimate = finish(problem, best.point)
    if others and is_constrained(problem):
        values = _with_barrier(problem, 0).values(np.stack([top.point for top in others]))
        others = [top._replace(value=float(v)) for top, v in zip(others, values, strict=True)]
    return Maximum(
        replace(peak, hits=best.hits),
        estimate,
        others,
        *found[1:],
        screened=how.get("screen") is not None,
    )
