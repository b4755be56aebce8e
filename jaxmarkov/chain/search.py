"""The default global search: rounds of fresh and varied starts until the top stops moving."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmarkov.chain.endings import Endings, finish_best, summarise
from jaxmarkov.chain.objective import Arrays, Likelihood, Objective
from jaxmarkov.chain.starts import fresh_starts, varied_starts
from jaxmarkov.errors import InputError
from jaxmarkov.inference.maxima import TOLERANCE, Peak, tie_tolerance
from jaxmarkov.runtime.compilation import in_background
from jaxmarkov.runtime.devices import Progress, is_wide, over_devices, start_lanes
from jaxmarkov.solvers.accelerated_em import AcceleratedEM
from jaxmarkov.solvers.multistart import EndPoints, run_starts

_MAX_ITERATIONS = 600
_PARENTS = 24
# Multiplications per EM step, summed over the starts of one round.
_ROUND_WORK = 1.2e7
_MAX_ROUND = 2048
_MIN_ROUND = 32


class Search(NamedTuple):
    """The distinct maxima, best first, and what became of the starts."""

    peaks: list[Peak]
    endings: Endings
    notices: tuple[str, ...]


@cache
def _program(likelihood: Likelihood, lanes: int) -> Callable[[Any, Any], EndPoints]:
    def climb_own(own: tuple[Array, Array], arrays: Arrays) -> EndPoints:
        shares, count = own
        solver = AcceleratedEM(
            lambda points: arrays.slope(likelihood, points), TOLERANCE, _MAX_ITERATIONS
        )
        return run_starts(solver, jnp.sqrt(shares), count, lanes)

    return over_devices(climb_own)


def round_size(objective: Objective) -> int:
    """How many starts make one round: fewer where each costs more."""
    step = (3 * objective.products + 8) * objective.size**3
    return int(np.clip(2 ** round(np.log2(_ROUND_WORK / step)), _MIN_ROUND, _MAX_ROUND))


def climb(objective: Objective, shares: np.ndarray) -> EndPoints:
    """Accelerated EM from up to a round of starts (n, S, S). The end points are flat shares."""
    devices, count, size = jax.local_device_count(), len(shares), objective.size
    capacity = -(-round_size(objective) // devices)
    # Starts are dealt in turn, so that each device gets a like mix of easy and hard ones.
    dealt = np.arange(devices)[:, None] + devices * np.arange(capacity)
    own = shares.reshape(count, -1)[dealt % count], (dealt < count).sum(1)
    lanes = min(start_lanes(size * size, wide=is_wide()), round_size(objective))
    ends = jax.device_get(_program(objective.likelihood, lanes)(own, objective.arrays))
    ends = EndPoints(*(part.swapaxes(0, 1).reshape(-1, *part.shape[2:])[:count] for part in ends))
    squares = np.asarray(ends.point).reshape(count, size, size) ** 2
    return ends._replace(point=(squares / squares.sum(-1, keepdims=True)).reshape(count, -1))


def _parents(objective: Objective, endings: Endings) -> np.ndarray:
    """The best end points, one for each height."""
    pooled = endings.maxima.merge(endings.stopped).merge(endings.flat)
    _, first = np.unique(np.round(-pooled.values * 1e5 / objective.total), return_index=True)
    return objective.matrix(pooled.points[first[:_PARENTS]])


def _plan(objective: Objective) -> tuple[int, int]:
    """The most rounds to run, and how many in a row must bring nothing better."""
    if objective.gaps[-1] == 1 or objective.structure.n_parameters == 0:
        return 1, 1  # the log-likelihood is concave
    live = int((objective.structure.free.sum(1) > 1).sum())
    if live > 16:
        return 12, 3
    return max(8, 6 * (live - 3)), max(2, 2 * (live - 4))


def search(
    objective: Objective, starts: int | None, seed: int, progress: Progress | None = None
) -> Search:
    """Find the maxima from ``starts`` starts, or by default from as many as the problem needs."""
    finish_ready = in_background(objective.compile_finish)
    rng, size = np.random.default_rng(seed), round_size(objective)
    rounds, patience = _plan(objective)
    budget = starts or (rounds * size if rounds > 1 else _MIN_ROUND)
    endings = summarise(objective, *_round(objective, rng, None, min(size, budget)))
    quiet = 0
    while endings.starts < budget:
        if progress is not None:
            progress("Searching", endings.starts, budget)
        at_bound = endings.best_value >= objective.bound - tie_tolerance(objective.total)
        if starts is None and (at_bound or quiet >= patience):
            break
        count = min(size, budget - endings.starts)
        latest = summarise(objective, *_round(objective, rng, endings, count))
        better = latest.best_value > endings.best_value + TOLERANCE * objective.total
        quiet = 0 if better else quiet + 1
        endings = endings.merge(latest)
    finish_ready.result()
    if endings.failed == endings.starts:
        raise InputError(
            "No start gave the data a probability that float64 can hold. The moves seen may need "
            "far more steps than is likely: allow more moves with --allow, or lower --min-stay."
        )
    settled = starts is not None or endings.starts < budget or rounds == 1 or quiet >= patience
    notice = (
        "The search was still finding higher maxima late in its run, so a higher one may exist. "
        f"Try --starts {4 * budget}."
    )
    return Search(finish_best(objective, endings), endings, () if settled else (notice,))


def _round(
    objective: Objective, rng: np.random.Generator, earlier: Endings | None, count: int
) -> tuple[EndPoints, np.ndarray]:
    """The end points of one round of starts, and their numbers."""
    done = 0 if earlier is None else earlier.starts
    varied = 0 if earlier is None or earlier.failed == done else 2 * count // 3
    shares = fresh_starts(objective, rng, count - varied, first=earlier is None)
    if earlier is not None and varied:
        offspring = varied_starts(objective, rng, _parents(objective, earlier), varied)
        shares = np.concatenate([shares, offspring])
    return climb(objective, shares), done + np.arange(count)
