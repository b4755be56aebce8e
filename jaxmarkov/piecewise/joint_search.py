"""The search for cuts where the likelihood does not split: each set of them is a whole fit."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.inference.maxima import TOLERANCE
from jaxmarkov.inference.problem import Problem, Pull
from jaxmarkov.piecewise.cut_search import Found, Profile, span_of
from jaxmarkov.runtime.devices import Progress

# Fits times the work of one value: about a minute. A fit costs at least the second number.
_AFFORDABLE = 5e8
_OVERHEAD = 1.5e4
_LEAST_FITS = 60
_CLIMBED_FROM = 3

Cuts = tuple[int, ...]


@dataclass(eq=False)
class _Landscape:
    """The value of each set of cuts that has been fitted."""

    problem: Problem
    start: np.ndarray
    first: int
    last: int
    least: int
    progress: Progress | None
    values: dict[Cuts, float] = field(default_factory=dict)
    failed: int = 0

    def fit(self, sets: Iterable[Iterable[int]]) -> None:
        """Fit those that are valid and new."""
        ordered = dict.fromkeys(tuple(sorted(map(int, cuts))) for cuts in sets)
        new = [
            c
            for c in ordered
            if c not in self.values and min(np.diff([self.first, *c, self.last])) >= self.least
        ]
        if not new:
            return
        variation = self.problem.variation
        ends = self.problem.climb(
            np.tile(self.start, (len(new), 1)),
            lambda k: (variation._replace(cuts=np.array(new[k], np.int32)), Pull()),
            progress=(self.progress, "Cuts"),
        )
        self.failed += int((~(np.asarray(ends.residual) <= 100 * TOLERANCE)).sum())
        self.values.update(zip(new, np.nan_to_num(ends.value, nan=-np.inf).tolist(), strict=True))

    def ranked(self) -> list[Cuts]:
        return sorted(self.values, key=self.values.__getitem__, reverse=True)

    def lattice(self, number: int, stride: int) -> Iterable[Cuts]:
        """Every valid set whose spare lengths are multiples of ``stride``."""
        spare = self.last - self.first - (number + 1) * self.least
        for places in combinations(range(spare // stride + number), number):
            yield tuple(
                self.first + (k + 1) * self.least + (p - k) * stride for k, p in enumerate(places)
            )

    def lattice_size(self, number: int, stride: int) -> int:
        return math.comb(
            (self.last - self.first - (number + 1) * self.least) // stride + number, number
        )

    def climb(self, cuts: Cuts, stride: int) -> None:
        """Move one cut at a time while that helps: anywhere, then ever closer to where it is."""
        anywhere, step = np.arange(self.first, self.last, stride), stride
        while True:
            before = cuts
            for k in range(len(cuts)):
                places = anywhere if step == stride else cuts[k] + step * np.arange(-3, 4)
                sets = [cuts, *(tuple(sorted((*cuts[:k], int(p), *cuts[k + 1 :]))) for p in places)]
                self.fit(sets)
                cuts = max(sets, key=lambda c: self.values.get(c, -np.inf))
            if cuts == before:
                if step == 1:
                    return
                step = -(-step // 3)

    def profiles(self) -> tuple[list[Profile], Profile | None]:
        sets, values = np.array(list(self.values)), np.array(list(self.values.values()))
        times, places = np.unique(sets, return_inverse=True)
        places = places.reshape(sets.shape)
        best = np.full((sets.shape[1], len(times)), -np.inf)
        np.maximum.at(best, (np.arange(sets.shape[1]), places), values[:, None])
        if sets.shape[1] != 2:
            return [(times, own) for own in best], None
        surface = np.full((len(times),) * 2, -np.inf)
        surface[places[:, 0], places[:, 1]] = values
        return [(times, own) for own in best], (times, surface)


@dataclass(frozen=True, eq=False)
class JointSearch:
    """Every set of cuts where that is affordable; otherwise a lattice, then one cut at a time.

    Attributes:
        prepare: For a cohort and a number of cuts, the problem and a warm start.
        share: The part of the usual effort to spend.
    """

    prepare: Callable[[Cohort, int], tuple[Problem, np.ndarray]]
    least: int
    share: float = 1.0

    def __call__(
        self, cohort: Cohort, numbers: list[int], progress: Progress | None
    ) -> list[Found]:
        found: list[Found] = []
        for number in numbers:
            land = _Landscape(*self.prepare(cohort, number), *span_of(cohort), self.least, progress)
            budget = max(
                self.share * _AFFORDABLE / (land.problem.likelihood.work + _OVERHEAD), _LEAST_FITS
            )
            stride, whole = 1, land.lattice_size(number, 1) <= budget
            while not whole and land.lattice_size(number, stride) > budget / 3:
                stride += 1 + stride // 8
            land.fit(land.lattice(number, stride))
            if not whole:
                fine = max(-(-(land.last - land.first) * 12 * number // int(budget)), 2)
                # A cut added to the last best set keeps a larger model from fitting worse.
                if found and len(found[-1].cuts) == number - 1:
                    land.fit(
                        (*found[-1].cuts, place) for place in range(land.first, land.last, fine)
                    )
                for cuts in land.ranked()[:_CLIMBED_FROM]:
                    land.climb(cuts, fine)
            best = land.ranked()[0]
            found.append(
                Found(
                    best,
                    land.values[best],
                    whole and not land.failed,
                    land.profiles,
                    not land.failed,
                )
            )
        return found
