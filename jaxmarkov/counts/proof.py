"""Proving that a maximum of the count likelihood is global, or bounding what may be higher.

A pass rules out every box of matrices whose bound is below one level, and so proves that level.
The levels fall from pass to pass, so a search that runs out of time still has a bound to give, and
it never holds more than a stack of boxes.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxmarkov.counts.objective import Objective
from jaxmarkov.errors import InputError
from jaxmarkov.fitting.maxima import Peak
from jaxmarkov.kernels.arrays import Tensor, namespace
from jaxmarkov.kernels.boxes import Box, Tables, bounded, tightened
from jaxmarkov.kernels.powers import product_count
from jaxmarkov.runtime.compilation import cached_program
from jaxmarkov.runtime.devices import is_wide
from jaxmarkov.runtime.workers import Progress, available_cores, current_device, in_threads
from jaxmarkov.solvers.branching import Expansion, Stack, branch, branch_on_host

PROVEN_WITHIN = 0.01
MOST_STATES, _MOST_PRODUCTS = 8, 24
# The last level lies a little lower, so that rounding cannot put it beyond the tolerance.
_LAST_LEVEL = 0.9
# For each count and cycle, what is allowed for rounding in a bound. It is 45 times float64's.
_ROUNDING = 1e-14
# A default fit tries this many boxes in NumPy, which is a few tenths of a second.
_BRIEF_BOXES, _BRIEF_PARAMETERS, _BRIEF_PRODUCTS = 2000, 6, 6
_HOST_LANES = 256
_STACK_DEPTH, _HANDED_DEPTH = 32, 8
_CALL_SECONDS = 0.1
# Each pass aims at this many times the boxes of the last.
_GROWTH = 4.0


class Proof(NamedTuple):
    """A log-likelihood that no matrix exceeds, the maxima with any better one, and the work."""

    upper_bound: float
    peaks: list[Peak]
    boxes: int = 0
    notices: tuple[str, ...] = ()


def check_seconds(seconds: float | None) -> None:
    """Refuse a time for the proof that cannot be used."""
    if seconds is not None and not (isinstance(seconds, int | float) and 0 <= seconds < math.inf):
        raise InputError(f"--prove is {seconds}. Give the most seconds to search, such as 10.")


def proof_tolerance(objective: Objective, *, is_sized: bool) -> float:
    """Probabilities alone are judged as if they were 1,000 counts, and tiny counts as 100."""
    return PROVEN_WITHIN * (min(objective.total / 100, 1) if is_sized else objective.total / 1000)


def expand(rows: Tensor, counts: Tensor, level: Tensor, tables: Tables) -> Expansion:
    """Bound boxes (lanes, numbers), and halve each across the entry that matters most.

    A width counts for more in a row with many counts, and at a small probability.
    """
    xp, size = namespace(rows, counts), counts.shape[-1]
    found = bounded(Box(*rows.T.reshape(2, size, size, -1)), counts, level, tables)
    (low, high), totals = found.box, counts.sum((0, 2)) + counts.sum() / (10 * size)
    scores = (high - low) * xp.sqrt(totals[:, None, None] / (high + low + 1 / tables.steps[-1]))
    widest = scores.reshape(size * size, -1).argmax(0) == np.arange(size * size).reshape(
        size, size, 1
    )
    middle = (low + high) / 2
    halves = Box(low, xp.where(widest, middle, high)), Box(xp.where(widest, middle, low), high)
    flat = xp.stack([xp.stack(tightened(half)) for half in halves]).reshape(2, rows.shape[1], -1)
    points = found.centre.reshape(size * size, -1).T
    return Expansion(flat.transpose(2, 0, 1), ~(found.upper <= level), points, found.value)


def _branch(stack: Stack, counts: Tensor, level: Tensor, steps: Tensor, *, tables: Tables) -> Stack:
    work = partial(expand, counts=counts, level=level, tables=tables)
    return branch(work, stack, len(stack.boxes) // _STACK_DEPTH, steps)


@dataclass
class _Prover:
    """The passes over one likelihood."""

    objective: Objective
    peaks: list[Peak]
    tolerance: float
    boxes: int = 0
    steps: int = 4

    @cached_property
    def tables(self) -> Tables:
        structure = self.objective.structure
        varying = structure.free & (structure.free.sum(1, keepdims=True) > 1)
        return Tables(tuple(self.objective.gaps.tolist()), tuple(np.flatnonzero(varying).tolist()))

    @cached_property
    def whole(self) -> np.ndarray:
        """The box of every permitted matrix, as a stack's row."""
        structure = self.objective.structure
        box = tightened(Box(structure.base, structure.matrix(structure.free)))
        return np.stack(box).reshape(1, -1)

    @property
    def last_level(self) -> float:
        return self.peaks[0].value + _LAST_LEVEL * self.tolerance

    def _stack(self, boxes: np.ndarray, count: int) -> Stack:
        point = np.zeros(self.objective.size**2)
        return Stack(boxes, np.int64(count), np.int64(0), point, np.float64(-np.inf))

    def _note(self, stack: Stack) -> None:
        """Count the work, and climb from a point that beats the best."""
        objective, self.boxes = self.objective, self.boxes + int(stack.examined)
        if stack.value > self.peaks[0].value + self.tolerance / 10:
            shares = objective.structure.shares(np.reshape(stack.point, (objective.size, -1)))
            start = shares.ravel()[objective.coordinates.entries][None]
            end = objective.climb(start, (1e-8, 1000), lambda _: None).point[0]
            peak = objective.finish(objective.flattened(end))
            self.peaks = sorted([peak, *self.peaks], key=lambda own: -own.value)

    def on_host(self, boxes: np.ndarray, level: np.float64) -> np.ndarray:
        """The boxes that are open after one step."""
        work = partial(expand, counts=self.objective.moves, level=level, tables=self.tables)
        with np.errstate(all="ignore"):
            stack = branch_on_host(work, self._stack(boxes, len(boxes)), _HOST_LANES)
        self._note(stack)
        return np.asarray(stack.boxes)

    def on_devices(self, boxes: np.ndarray, level: np.float64) -> np.ndarray:
        """Deal the newest boxes to the cores or devices for a moment, and take back the rest."""
        size, workers = self.objective.size, available_cores()
        lanes = max(2 ** int(math.log2((2**22 if is_wide() else 2**15) / size**4)), 8)
        first = max(len(boxes) - workers * lanes * _HANDED_DEPTH, 0)

        def run(worker: int) -> Stack:
            own, rows = (
                boxes[first + worker :: workers],
                np.zeros((_STACK_DEPTH * lanes, 2 * size**2)),
            )
            rows[: len(own)] = own
            given = self._stack(rows, len(own)), self.objective.moves, level, np.int64(self.steps)
            program = cached_program(_branch)
            return Stack(
                *map(np.asarray, program(*given, tables=self.tables, device=current_device()))
            )

        began = time.perf_counter()
        stacks = list(in_threads(run, range(workers)))
        if len(boxes) > workers * lanes:
            self.steps = int(
                np.clip(
                    self.steps * _CALL_SECONDS / (time.perf_counter() - began), 1, 2 * self.steps
                )
            )
        for stack in stacks:
            self._note(stack)
        # The workers' boxes are interleaved again, so that the deepest stay on top.
        depth = np.concatenate([np.arange(-stack.count, 0) for stack in stacks])
        left = np.concatenate([stack.boxes[: stack.count] for stack in stacks])
        return np.concatenate([boxes[:first], left[np.argsort(depth, kind="stable")]])

    def proves(
        self,
        level: float,
        advance: Callable[[np.ndarray, np.float64], np.ndarray],
        goes_on: Callable[[], bool],
    ) -> bool:
        """Whether a pass ends. A better point that turns up raises its level."""
        boxes, objective = self.whole, self.objective
        margin = _ROUNDING * objective.total * max(int(objective.gaps[-1]), 100)
        while len(boxes) and goes_on():
            boxes = advance(boxes, np.float64(max(level, self.last_level) - margin))
        return not len(boxes)


def _in_passes(prover: _Prover, seconds: float, progress: Progress | None) -> float:
    """The lowest level that is proven in the time, which starts once the program is compiled."""
    prover.on_devices(prover.whole[:0], np.float64(0))
    began, proven, fall, earlier = time.perf_counter(), prover.objective.bound, 0.2, 0

    def goes_on() -> bool:
        spent = time.perf_counter() - began
        if progress is not None:
            progress("Proving", int(100 * min(spent / seconds, 1)), 100)
        return spent + _CALL_SECONDS < max(seconds, 2 * _CALL_SECONDS)

    while proven > prover.last_level:
        best, before = prover.peaks[0].value, prover.boxes
        gap = (proven - best) * math.exp(-fall)
        level = best + gap * (gap > 30 * prover.tolerance)
        if not prover.proves(level, prover.on_devices, goes_on):
            break
        proven, boxes = max(level, prover.last_level), prover.boxes - before
        # Passes that are over in a moment are not worth many levels.
        growth = max(boxes / max(earlier, 20_000), 1.2)
        fall, earlier = max(fall * min(math.log(_GROWTH) / math.log(growth), 3), 0.02), boxes
    return proven


def prove(
    objective: Objective,
    peaks: list[Peak],
    seconds: float | None,
    tolerance: float,
    progress: Progress | None = None,
) -> Proof:
    """Search for so many seconds or, by default, briefly if the problem is small."""
    prover, bound = _Prover(objective, peaks, tolerance), objective.bound
    parameters, products = (
        objective.structure.n_parameters,
        product_count(objective.gaps.tolist()[: _MOST_PRODUCTS + 2]),
    )
    if not parameters:
        return Proof(peaks[0].value, peaks)
    if objective.size > MOST_STATES or products > _MOST_PRODUCTS:
        too_large = (
            f"--prove has no effect: it handles up to {MOST_STATES} states, and gaps that need up "
            f"to {_MOST_PRODUCTS} matrix products. The upper bound is the saturated likelihood."
        )
        return Proof(max(bound, peaks[0].value), peaks, 0, (too_large,) if seconds else ())
    if bound <= peaks[0].value + tolerance or seconds == 0:
        return Proof(max(bound, peaks[0].value), peaks)
    is_cheap = parameters <= _BRIEF_PARAMETERS and products <= _BRIEF_PRODUCTS
    if is_cheap and prover.proves(-np.inf, prover.on_host, lambda: prover.boxes < _BRIEF_BOXES):
        bound = prover.last_level
    elif seconds is not None:
        bound = _in_passes(prover, seconds, progress)
    gain, notices = prover.peaks[0].value - peaks[0].value, []
    if gain > 0:
        notices.append(f"The proof found a matrix that beats the search's best by {gain:.4g}.")
    if seconds is not None and bound > prover.peaks[0].value + tolerance:
        notices.append(
            f"The proof did not end in {seconds:g} s. No matrix can gain more than "
            f"{bound - prover.peaks[0].value:.4g} in log-likelihood; a longer --prove lowers it."
        )
    return Proof(max(bound, prover.peaks[0].value), prover.peaks, prover.boxes, tuple(notices))
