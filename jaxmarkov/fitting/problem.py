"""A likelihood to maximise, which the search, profiles, bootstrap and posterior share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jaxmarkov.engine.likelihood import Likelihood
from jaxmarkov.fitting.maxima import TOLERANCE
from jaxmarkov.runtime.workers import Progress
from jaxmarkov.solvers.climb import METHODS, climb, climb_by_optax
from jaxmarkov.solvers.multistart import EndPoints
from jaxmarkov.solvers.newton import Coordinates, Solution, newton_on_host

# The weight of a constrained link's barrier in a finished fit, and so about the log-likelihood
# that each binding constraint costs.
FINAL_BARRIER = 1e-6
# Points climb together in groups whose evaluation takes about this many seconds.
_GROUP_SECONDS = 0.03
_LARGEST_GROUP = 256


class RefitData(NamedTuple):
    """What differs between refits: the weights of the subjects or cells, and perhaps the cuts."""

    weights: np.ndarray
    cuts: tuple[int, ...] = ()


class ProfilePenalty(NamedTuple):
    """A penalty ``stiffness (point[entry] - target)^2 / 2``, which traces a profile likelihood."""

    entry: int = 0
    target: float = 0.0
    stiffness: float = 0.0


Task = tuple[RefitData, ProfilePenalty]


@dataclass(frozen=True, eq=False)
class Problem:
    """What to maximise.

    Attributes:
        likelihood: The model with its fixed data.
        variation: The rest of the data, as observed.
        coordinates: Which entries of the point form simplices. All are free.
        resample: From a NumPy generator, draws the data of one bootstrap replicate.
        with_cuts: Gives the likelihood under other cuts.
        method: The local search.
        barrier: The weight of a constrained link's barrier.
    """

    likelihood: Likelihood
    variation: RefitData
    coordinates: Coordinates
    resample: Callable[[np.random.Generator], RefitData] = field(default=None)  # type: ignore[assignment]
    with_cuts: Callable[[tuple[int, ...]], Likelihood] | None = None
    method: str = METHODS[0]
    barrier: float = FINAL_BARRIER

    @cached_property
    def _weights(self) -> np.ndarray:
        return self.likelihood.pooled(self.variation.weights)[:, None]

    def _evaluator(self, tasks: list[Task], report: Callable[[int], None]) -> Callable[..., tuple]:
        """The likelihood for tasks that share their cuts."""
        cuts, likelihood, weights = tasks[0][0].cuts, self.likelihood, self._weights
        if cuts != self.variation.cuts and self.with_cuts is not None:
            likelihood = self.with_cuts(cuts)
        if any(data is not self.variation for data, _ in tasks):
            weights = np.stack([likelihood.pooled(data.weights) for data, _ in tasks], axis=1)
        entry, target, stiffness = map(np.array, zip(*(task[1] for task in tasks), strict=True))

        def evaluate(points: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            report(len(tasks) - len(numbers) if self.method == METHODS[0] else numbers[0])
            chosen = weights.take(numbers, axis=1) if weights.shape[1] > 1 else weights
            values, gradients = likelihood.evaluate(points.T.copy(), chosen, self.barrier)
            place = np.arange(len(numbers)), entry[numbers]
            off, gradients = points[place] - target[numbers], gradients.T.copy()
            gradients[place] -= stiffness[numbers] * off
            return values - stiffness[numbers] * off**2 / 2, gradients

        return evaluate

    def group_size(self, *, is_varied: bool) -> int:
        """How many points climb together."""
        numbers = len(self.coordinates.entries) ** 2 + len(self.variation.weights) * is_varied
        seconds = self.likelihood.work + 5e-9 * numbers
        return int(np.clip(_GROUP_SECONDS / seconds, self.likelihood.width, _LARGEST_GROUP))

    def climb(
        self,
        starts: np.ndarray,
        vary: Callable[[int], Task] | None = None,
        *,
        tolerance: float = TOLERANCE,
        max_iterations: int = 1000,
        inverse: np.ndarray | None = None,
        progress: tuple[Progress | None, str] = (None, ""),
    ) -> EndPoints:
        """Climb from each start. ``vary`` gives each its own data, and is called in order.

        ``inverse`` is the inverse curvature in roots, for all the starts or for each.
        """
        count, (tell, label), ends = len(starts), progress, []
        width, done = self.group_size(is_varied=vary is not None), 0

        def report(finished: int) -> None:
            if tell is not None:
                tell(label, done + finished, count)

        for first in range(0, count, width):
            numbers = range(first, min(first + width, count))
            tasks = [vary(n) if vary else (self.variation, ProfilePenalty()) for n in numbers]
            for _, group in groupby(tasks, key=lambda task: task[0].cuts):
                alike = list(group)
                chosen = slice(done, done + len(alike))
                given = self._evaluator(alike, report), starts[chosen]
                known = inverse if inverse is None or inverse.ndim == 2 else inverse[chosen]
                how = self.coordinates, (tolerance, max_iterations)
                is_default = self.method == METHODS[0]
                ends.append(
                    climb(*given, *how, known) if is_default else climb_by_optax(*given, *how)
                )
                done += len(alike)
        report(0)
        return EndPoints(*map(np.concatenate, zip(*ends, strict=True)))

    def newton(
        self,
        point: np.ndarray,
        *,
        tolerance: float = 1e-9,
        max_iterations: int = 40,
        progress: Progress | None = None,
    ) -> Solution:
        """Finish from a point near a maximum, with the derivatives there."""
        return newton_on_host(
            lambda at: self.likelihood.derivatives(at, self._weights, self.barrier, progress),
            lambda at: self.values(at[None])[0],
            point,
            self.coordinates,
            (tolerance, max_iterations),
        )

    def values(self, points: np.ndarray) -> np.ndarray:
        """The log-likelihood at each point."""
        return np.asarray(self.likelihood.evaluate(points.T.copy(), self._weights, self.barrier)[0])
