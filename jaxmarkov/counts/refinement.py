"""The search around the best end point of a grid, for when few starts agree on it."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmarkov.counts.endings import finish_best, summarise
from jaxmarkov.counts.grid_starts import GivenStarts
from jaxmarkov.counts.local_search import DEFAULT_SOLVER
from jaxmarkov.counts.sweep import Sweep
from jaxmarkov.fitting.maxima import TOLERANCE, Peak, tie_tolerance
from jaxmarkov.record import Record

# The top counts as a plateau in the plot of log-likelihood against rank with this many starts.
_AGREEING = 20
_ROUND = 128
_MAX_ROUNDS = 10


@dataclass(frozen=True, eq=False)
class Refinement(Record):
    """Extra starts around the best point.

    Attributes:
        starts: How many ran.
        hits: How many of the last round returned to the best point.
        gain: The rise in log-likelihood over the grid's best.
    """

    starts: int
    hits: int
    gain: float


def refine(sweep: Sweep, peaks: list[Peak], seed: int) -> tuple[list[Peak], Refinement | None]:
    """Search around the best peak until enough starts return to it, moving to any better one."""
    objective, tie = sweep.objective, tie_tolerance(sweep.objective.weight)
    if sum(peak.hits for peak in peaks if peak.value >= peaks[0].value - tie) >= _AGREEING:
        return peaks, None
    rng, best, free = np.random.default_rng(seed), peaks[0], objective.structure.free
    numbers, rounds, hits = np.arange(min(_ROUND, sweep.capacity)), 0, 0
    while hits < min(_AGREEING, len(numbers) // 2) and rounds < _MAX_ROUNDS:
        rounds += 1
        noise = rng.exponential(size=(len(numbers), *free.shape)) * free
        weight = 10 ** rng.uniform(-2.5, -0.3, (len(numbers), 1, 1)) / objective.gaps[0]
        shares = (1 - weight) * best.point.reshape(free.shape)
        shares += weight * noise / noise.sum(-1, keepdims=True)
        nearby = GivenStarts(objective.structure, objective.structure.matrix(shares))
        ends = replace(sweep, starts=nearby, solver=DEFAULT_SOLVER).launch(numbers)()
        found = finish_best(objective, summarise(objective, ends, numbers))[0]
        if found.value > best.value + tie or (
            found.converged and not best.converged and found.value >= best.value
        ):
            best, hits = replace(found, hits=0), 0
        else:
            hits = int((np.asarray(ends.value) >= best.value - TOLERANCE * objective.weight).sum())
    refinement = Refinement(rounds * len(numbers), hits, best.value - peaks[0].value)
    if best is peaks[0]:
        return peaks, refinement
    return [best, *(peak for peak in peaks if peak.converged)], refinement
