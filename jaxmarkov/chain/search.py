"""The default global search: independent runs, until enough of them agree on the top.

A run is a round of fresh starts and then rounds that vary its own best points, until its top
stops moving. Varied starts fall back to their parents, so their hits prove little. Runs share
nothing, so it is their agreement that ends the search, and their disagreement that is reported.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmarkov.chain.endings import Endings, finish_best, summarise
from jaxmarkov.chain.local_search import as_shares
from jaxmarkov.chain.objective import Arrays, Likelihood, Objective
from jaxmarkov.chain.starts import fresh_starts, varied_starts
from jaxmarkov.errors import InputError
from jaxmarkov.inference.maxima import TOLERANCE, Peak, tie_tolerance
from jaxmarkov.runtime.compilation import in_background
from jaxmarkov.runtime.devices import Progress, collect, deal, is_wide, over_devices, start_lanes
from jaxmarkov.solvers.accelerated_em import AcceleratedEM
from jaxmarkov.solvers.multistart import EndPoints, run_starts
from jaxmarkov.solvers.status import Status

_MAX_ITERATIONS = 600
# A large problem's starts get this many iterations, and only the best eighth of them go on.
_SCREENING_ITERATIONS = 120
_SCREENED_FROM_STATES = 6
_PARENTS = 24
_AGREEING_RUNS = 3
_CONSENSUS = 0.5
# Multiplications per EM step, summed over the starts of one round.
_ROUND_WORK = 8e6
_MAX_ROUND = 256
_MIN_ROUND = 32


class Search(NamedTuple):
    """The distinct maxima, best first, and what became of the starts."""

    peaks: list[Peak]
    endings: Endings
    notices: tuple[str, ...]


@cache
def _program(likelihood: Likelihood, lanes: int) -> Callable[[Any, Any], EndPoints]:
    def climb_own(own: tuple[Array, Array], shared: tuple[Arrays, Array]) -> EndPoints:
        (shares, count), (arrays, limit) = own, shared
        solver = AcceleratedEM(lambda points: arrays.slope(likelihood, points), TOLERANCE, limit)
        return as_shares(run_starts(solver, jnp.sqrt(shares), count, lanes), len(arrays.base))

    return over_devices(climb_own)


def round_size(objective: Objective) -> int:
    """How many starts make one round: fewer where each costs more."""
    if objective.varied_gaps:
        return _MIN_ROUND
    step = (3 * objective.products + 8) * objective.size**3
    return int(np.clip(2 ** round(np.log2(_ROUND_WORK / step)), _MIN_ROUND, _MAX_ROUND))


def climb(
    objective: Objective, shares: np.ndarray, max_iterations: int = _MAX_ITERATIONS
) -> EndPoints:
    """Accelerated EM from up to a round of starts (n, S, S). The end points are flat shares."""
    count, size = len(shares), objective.size
    own = deal(shares.reshape(count, -1), -(-round_size(objective) // jax.local_device_count()))
    lanes = min(start_lanes(size * size, wide=is_wide()), round_size(objective))
    program = _program(objective.likelihood, lanes)
    return collect(program(own, (objective.arrays, max_iterations)), count)


def _parents(objective: Objective, endings: Endings) -> np.ndarray:
    """The best end points, one for each height."""
    pooled = endings.maxima.merge(endings.stopped).merge(endings.flat)
    _, first = np.unique(np.round(-pooled.values * 1e5 / objective.total), return_index=True)
    return objective.matrix(pooled.points[first[:_PARENTS]])


def _climb_screened(objective: Objective, shares: np.ndarray) -> EndPoints:
    """Like ``climb``, without the long crawl of the starts that are far behind."""
    small = objective.size < _SCREENED_FROM_STATES and not objective.varied_gaps
    if small or len(shares) < _MIN_ROUND:
        return climb(objective, shares)
    ends = climb(objective, shares, _SCREENING_ITERATIONS)
    cut_short = np.flatnonzero(ends.status == Status.ITERATION_LIMIT)
    leaders = cut_short[np.argsort(-ends.value[cut_short], kind="stable")[: len(shares) // 8]]
    if not len(leaders):
        return ends
    parts = [np.array(part) for part in ends]
    for part, further in zip(parts, climb(objective, parts[0][leaders]), strict=True):
        part[leaders] = further
    return jax.tree.unflatten(jax.tree.structure(ends), parts)


def _is_concave(objective: Objective) -> bool:
    return bool(objective.gaps[-1] == 1 or objective.structure.n_parameters == 0)


def _plan(objective: Objective) -> tuple[int, int]:
    """The most starts by default, and how many rounds without a gain end a run."""
    if _is_concave(objective):
        return _MIN_ROUND, 1
    live = int((objective.structure.free.sum(1) > 1).sum())
    rounds, patience = (24, 2) if live > 16 else (min(12 * max(live, 4), 128), (live - 2) // 2)
    return rounds * round_size(objective), int(np.clip(patience, 1, 4))


@dataclass
class _Runs:
    """The runs so far, and the means to add one."""

    objective: Objective
    rng: np.random.Generator
    patience: int
    stop_at_bound: bool
    report: Callable[[int], None]
    done: int = 0
    tops: list[float] = field(default_factory=list)

    @property
    def agreeing(self) -> int:
        """How many runs reached the highest top."""
        floor = max(self.tops) - TOLERANCE * self.objective.total
        return sum(top >= floor for top in self.tops)

    @property
    def settled(self) -> bool:
        """Whether the runs agree well enough. Each one that fell short asks for another."""
        return self.agreeing >= _AGREEING_RUNS + min(len(self.tops) - self.agreeing, 3)

    def at_bound(self, endings: Endings) -> bool:
        return endings.best_value >= self.objective.bound - tie_tolerance(self.objective.total)

    def round(self, earlier: Endings | None, budget: int) -> Endings:
        """One round of starts, most of them varied from the best of ``earlier``."""
        objective, rng = self.objective, self.rng
        count = min(round_size(objective), budget - self.done)
        varied = 0 if earlier is None or earlier.failed == earlier.starts else 3 * count // 4
        shares = fresh_starts(objective, rng, count - varied, first=self.done == 0)
        if earlier is not None and varied:
            offspring = varied_starts(objective, rng, _parents(objective, earlier), varied)
            shares = np.concatenate([shares, offspring])
        ends = _climb_screened(objective, shares)
        self.done += count
        self.report(self.done)
        return summarise(objective, ends, np.arange(self.done - count, self.done))

    def improve(self, endings: Endings, budget: int) -> Endings:
        """Add rounds until the top stops moving."""
        quiet = 0
        while quiet < self.patience and self.done < budget:
            if self.stop_at_bound and self.at_bound(endings):
                break
            latest = self.round(endings, budget)
            better = latest.best_value > endings.best_value + TOLERANCE * self.objective.total
            quiet = 0 if better else quiet + 1
            endings = endings.merge(latest)
        return endings

    def add(self, budget: int) -> Endings:
        """A run that owes nothing to the earlier ones."""
        endings = self.round(None, budget)
        if self.stop_at_bound and not self.tops and self.objective.varied_gaps:
            # Fresh starts are independent too. Where they all but agree, that is evidence enough.
            floor, maxima = endings.best_value - TOLERANCE * self.objective.total, endings.maxima
            agreeing = int(maxima.hits[maxima.values >= floor].sum())
            if agreeing >= _CONSENSUS * endings.starts and (maxima.values >= floor).all():
                self.tops += [endings.best_value] * _AGREEING_RUNS
                return endings
        endings = self.improve(endings, budget)
        self.tops.append(endings.best_value)
        return endings


def _doubts(runs: _Runs, best: float) -> tuple[str, ...]:
    """A notice, unless the best is proven or several runs, and most of them, reached it."""
    objective, count = runs.objective, len(runs.tops)
    if _is_concave(objective) or best >= objective.bound - tie_tolerance(objective.total):
        return ()
    agreeing = sum(top >= best - TOLERANCE * objective.total for top in runs.tops)
    if agreeing >= _AGREEING_RUNS and 2 * agreeing > count:
        return ()
    reason = f"{agreeing} of {count} independent runs of the search reached the best maximum"
    if count < _AGREEING_RUNS:
        reason = "The search was too short to confirm its best maximum"
    more = max(4 * runs.done, _plan(objective)[0])
    return (f"{reason}, so a higher one may exist. Try --starts {more}, or another --seed.",)


def search(
    objective: Objective, starts: int | None, seed: int, progress: Progress | None = None
) -> Search:
    """Find the maxima from ``starts`` starts, or by default from as many as the problem needs."""
    finish_ready = in_background(objective.compile_finish)
    most, patience = _plan(objective)
    budget = starts or most

    def report(done: int) -> None:
        if progress is not None:
            progress("Searching", done, budget)

    runs = _Runs(objective, np.random.default_rng(seed), patience, starts is None, report)
    endings = runs.add(budget)
    # The last rounds are kept for varying the best points of all the runs together.
    kept = min(budget // 8, 2 * patience * round_size(objective))
    while runs.done < budget - kept:
        if starts is None and (runs.settled or runs.at_bound(endings)):
            break
        endings = endings.merge(runs.add(budget - kept))
    if runs.agreeing < len(runs.tops):
        endings = runs.improve(endings, budget)
    while starts is not None and runs.done < budget:
        endings = runs.improve(endings, budget)
    finish_ready.result()
    if endings.failed == endings.starts:
        raise InputError(
            "No start gave the data a probability that float64 can hold. The moves seen may need "
            "far more steps than is likely: allow more moves with --allow, or lower --min-stay."
        )
    peaks = finish_best(objective, endings)
    return Search(peaks, endings, _doubts(runs, peaks[0].value))
