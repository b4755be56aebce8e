"""A likelihood of a flat point with its data, and the compiled programs that maximise it.

Every family hands one of these to the search, the profile likelihood, the bootstrap and the
posterior. A likelihood is a pytree, so data are arguments and equal shapes share a program.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmarkov.inference.maxima import TOLERANCE
from jaxmarkov.runtime.compilation import tuned_jit
from jaxmarkov.runtime.devices import Progress, collect, over_devices, over_subjects
from jaxmarkov.solvers.climb import METHODS, Effort, climb
from jaxmarkov.solvers.multistart import EndPoints
from jaxmarkov.solvers.newton import (
    Coordinates,
    Solution,
    ValueAndGradient,
    hessian_of,
    newton_on_host,
)

# The weight of the scaled link's barrier in a finished fit, and so about the log-likelihood
# that each binding constraint costs.
FINAL_BARRIER = 1e-6
# Arithmetic operations: below the first, the Hessian is built in one block; the second is about a
# second's work, which is the most that one call takes on before progress is reported.
_SMALL = 2e5
_CALL = 2e7
_MAX_BATCH = 64


class Variation(NamedTuple):
    """What differs between refits of one likelihood."""

    weights: Any
    cuts: Any = np.zeros(0, np.int32)
    barrier: Any = np.float64(FINAL_BARRIER)


class Pull(NamedTuple):
    """A penalty ``stiffness (point[entry] - target)^2 / 2``, which traces a profile likelihood."""

    entry: Any = 0
    target: Any = 0.0
    stiffness: Any = 0.0


class Likelihood(Protocol):
    """A pytree of data."""

    @property
    def shares(self) -> int:
        """How many devices the subjects are split over."""

    @property
    def work(self) -> float:
        """Roughly the arithmetic operations in one value."""

    def bind(self, variation: Variation) -> ValueAndGradient:
        """The value and gradient at a point. Forward mode can differentiate the gradient."""


def _climb_each(method: str, own: tuple, shared: tuple) -> EndPoints:
    (tasks, count), (likelihood, where, effort) = own, shared

    def one(task: tuple[Array, Variation, Pull]) -> EndPoints:
        start, variation, pull = task
        plain = likelihood.bind(variation)

        def evaluate(point: Array) -> tuple[Array, Array]:
            (value, gradient), off = plain(point), point[pull.entry] - pull.target
            return value - pull.stiffness * off**2 / 2, gradient.at[pull.entry].add(
                -pull.stiffness * off
            )

        return climb(evaluate, start, where, effort, method)

    def store(index: Array, ends: EndPoints) -> EndPoints:
        end = one(jax.tree.map(lambda part: part[index], tasks))
        return jax.tree.map(lambda every, part: every.at[index].set(part), ends, end)

    starts, whole = tasks[0], jax.numpy.zeros(len(tasks[0]), np.int32)
    return lax.fori_loop(
        0, count, store, EndPoints(starts, starts[:, 0], starts[:, 0], whole, whole)
    )


@cache
def _climb_program(method: str, by_subject: bool) -> Callable[..., EndPoints]:
    run = over_subjects if by_subject else over_devices
    return run(lambda own, shared: _climb_each(method, own, shared))


@cache
def _hessian_program(block: int, by_subject: bool) -> Callable[..., tuple[Array, Array, Array]]:
    run = over_subjects if by_subject else tuned_jit
    return run(lambda likelihood, varied, point: hessian_of(likelihood.bind(varied), point, block))


@dataclass(frozen=True, eq=False)
class Problem:
    """What to maximise.

    Attributes:
        likelihood: The formula with its fixed data.
        variation: The rest of the data, as observed.
        coordinates: Which entries of the point form simplices. All are free.
        resample: From a NumPy generator, draws the variation of one bootstrap replicate.
        method: The local search.
    """

    likelihood: Likelihood
    variation: Variation
    coordinates: Coordinates
    resample: Any = None
    method: str = METHODS[0]

    def climb(
        self,
        starts: np.ndarray,
        vary: Callable[[int], tuple[Variation, Pull]] | None = None,
        *,
        tolerance: float = TOLERANCE,
        max_iterations: int = 1000,
        inverse: np.ndarray | None = None,
        progress: tuple[Progress | None, str] = (None, ""),
    ) -> EndPoints:
        """Climb from each start. ``vary`` gives each its own data, and is called in order."""
        by_subject, (count, size) = self.likelihood.shares > 1, starts.shape
        devices = 1 if by_subject else jax.local_device_count()
        capacity = int(np.clip(_CALL // self.likelihood.work, 1, _MAX_BATCH))
        capacity = 2 ** capacity.bit_length() // 2
        inverse = np.zeros((size, size)) if inverse is None else inverse
        limits: Any = np.float64(tolerance), np.int32(max_iterations), inverse
        parts: list[Any] = []
        shared = self.likelihood, self.coordinates, Effort(*limits)
        program = _climb_program(self.method, by_subject)
        for first in range(0, count, devices * capacity):
            numbers = range(first, min(first + devices * capacity, count))
            tasks = [(starts[n], *(vary(n) if vary else (self.variation, Pull()))) for n in numbers]
            dealt = np.arange(devices)[:, None] + devices * np.arange(capacity)
            place = dealt % len(tasks)
            stacked = jax.tree.map(lambda *leaves, at=place: np.stack(leaves)[at], *tasks)
            own = stacked, (dealt < len(tasks)).sum(1)
            if by_subject:
                ends: Any = program(jax.tree.map(lambda part: part[0], own), shared)
                parts.append(type(ends)(*(part[: len(tasks)] for part in jax.device_get(ends))))
            else:
                parts.append(collect(program(own, shared), len(tasks)))
            if progress[0] is not None:
                progress[0](progress[1], numbers.stop, count)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    @property
    def _hessian(self) -> Any:
        return _hessian_program(
            64 if self.likelihood.work < _SMALL else 1, self.likelihood.shares > 1
        )

    def newton(
        self, point: np.ndarray, *, tolerance: float = 1e-9, max_iterations: int = 40
    ) -> Solution:
        """Finish from a point near a maximum, with the derivatives there."""
        return newton_on_host(
            lambda at: jax.device_get(self._hessian(self.likelihood, self.variation, at)),
            lambda at: self.values(at[None])[0],
            point,
            self.coordinates,
            (tolerance, max_iterations),
        )

    def compile_newton(self) -> None:
        """Have ``newton`` compiled, without running it."""
        point = np.zeros(len(self.coordinates.entries))
        self._hessian.lower(self.likelihood, self.variation, point).compile()

    def values(self, points: np.ndarray) -> np.ndarray:
        """The log-likelihood at each point, from the program that is already compiled."""
        return np.asarray(self.climb(points, max_iterations=1).value)
