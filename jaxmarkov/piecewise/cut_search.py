"""What a search for cut-points returns, and the exact search where the likelihood splits."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Protocol

import jax
import numpy as np

from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.piecewise.segments import Proportions, Table, regression_table
from jaxmarkov.runtime.compilation import tuned_jit
from jaxmarkov.runtime.devices import Progress, padded_size
from jaxmarkov.solvers.segmentation import best_prefixes

# Segments times patterns times terms that an exhaustive search may take on: a few minutes' work.
_AFFORDABLE = 3e9
_MAX_TABLE_EDGES = 3000
_MAX_CLOSED_FORM_EDGES = 40_000
_MAX_COUNTS = 3e7
_SURFACE_EDGES = 240

Profile = tuple[np.ndarray, np.ndarray]
"""Times, and the best value with a cut at each or, for a surface, with a pair of them."""


@dataclass(frozen=True, eq=False)
class Found:
    """The best cuts. Values differ from log-likelihoods by one constant for each cohort."""

    cuts: tuple[int, ...]
    value: float
    exhaustive: bool
    profiles: Callable[[], tuple[list[Profile], Profile | None]] = field(default=lambda: ([], None))
    converged: bool = True


class CutSearch(Protocol):
    """From a cohort, the best cuts for each number of them."""

    def __call__(
        self, cohort: Cohort, numbers: list[int], progress: Progress | None
    ) -> list[Found]: ...


def span_of(cohort: Cohort) -> tuple[int, int]:
    return int(cohort.histories.time.min()), int(cohort.histories.time.max())


@cache
def _program(layers: int) -> Callable[..., Any]:
    return tuned_jit(partial(best_prefixes, layers=layers))


def _prefixes(segments: Any, edges: np.ndarray, least: int, layers: int) -> list[np.ndarray]:
    size = padded_size(len(edges))
    times = np.pad(edges, (0, size - len(edges)), "edge").astype(np.int32)
    found = _program(layers)(segments.padded(size), times, least)
    return [np.asarray(part)[:, : len(edges)] for part in found]


@jax.jit
def _columns(segments: Any, ends: Any) -> Any:
    return jax.lax.map(lambda end: segments.ending_at(end)[-2:][0][ends], ends)


def _profiles(
    segments: Any, edges: np.ndarray, least: int, best: np.ndarray, number: int
) -> tuple[list[Profile], Profile | None]:
    """The best prefix up to a time plus the best suffix from it."""
    if isinstance(segments, Table):
        segments = replace(segments, role=segments.role[: number + 1])
    rest = _prefixes(segments.backwards(), -edges[::-1], least, number + 1)[0][:, ::-1]
    profiles = [(edges, best[k] + rest[number - 1 - k]) for k in range(number)]
    if number != 2:
        return profiles, None
    shown = np.arange(0, len(edges), -(-len(edges) // _SURFACE_EDGES))
    surface = best[0, shown, None] + np.asarray(_columns(segments, shown)).T + rest[0, shown]
    times = edges[shown]
    return profiles, (times, np.where(times - times[:, None] >= least, surface, -np.inf))


@dataclass(frozen=True, eq=False)
class SplitSearch:
    """Dynamic programming over the segments' best values.

    Attributes:
        present: (intervals, S, S, terms) which terms each interval has, for the most cuts.
    """

    present: np.ndarray
    least: int

    def _over(
        self, cohort: Cohort, edges: np.ndarray, numbers: list[int], progress: Any
    ) -> list[Found]:
        layers, failed = max(numbers) + 1, 0
        segments: Any
        if self.present.any():
            segments, failed = regression_table(
                cohort, edges, self.least, self.present[:layers], progress
            )
        else:
            segments = Proportions.of(cohort, edges)
        best, begins = _prefixes(segments, edges, self.least, layers)
        found = []
        for number in numbers:
            places = [len(edges) - 1]
            for layer in range(number, 0, -1):
                places.insert(0, begins[layer, places[0]])
            profiles = partial(_profiles, segments, edges, self.least, best, number)
            cuts = tuple(edges[places[:-1]].tolist())
            found.append(Found(cuts, float(best[number, -1]), not failed, profiles, not failed))
        return found

    def _most_edges(self, cohort: Cohort, most_cuts: int) -> int:
        if not self.present.any():
            return _MAX_CLOSED_FORM_EDGES
        patterns, terms = cohort.covariates.values.shape
        each = (patterns + 20) * (terms + 1) * cohort.structure.n_parameters
        affordable = _AFFORDABLE / each / 2 if most_cuts < 2 else np.sqrt(2 * _AFFORDABLE / each)
        stored = _MAX_COUNTS / patterns / len(cohort.structure.states)
        return int(max(min(affordable, stored, _MAX_TABLE_EDGES), 8 * (most_cuts + 1)))

    def __call__(
        self, cohort: Cohort, numbers: list[int], progress: Progress | None
    ) -> list[Found]:
        first, last = span_of(cohort)
        stride = -(-(last - first) // self._most_edges(cohort, max(numbers)))
        # The tightest packing is always among the candidates, so that some set of cuts is valid.
        packed = first + self.least * np.arange(max(numbers) + 1)
        edges = np.unique(np.r_[np.arange(first, last, stride), packed[packed < last], last])
        found = self._over(cohort, edges, numbers, progress)
        if stride == 1:
            return found
        return [self._refined(cohort, rough, stride, progress) for rough in found]

    def _refined(self, cohort: Cohort, rough: Found, stride: int, progress: Any) -> Found:
        """Look between the candidates next to each cut, ever more finely."""
        (first, last), best = span_of(cohort), rough
        while stride > 1 and rough.cuts:
            stride = -(-stride // 4)
            near = np.add.outer(best.cuts, stride * np.arange(-6, 7)).ravel()
            edges = np.unique(np.clip(np.r_[first, near, last], first, last))
            (best,) = self._over(cohort, edges, [len(rough.cuts)], progress)
        return replace(best, exhaustive=not rough.cuts, profiles=rough.profiles)
