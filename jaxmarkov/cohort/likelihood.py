"""The two likelihoods of subject records: one for visits, and one for recorded changes."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmarkov.inference.problem import Variation
from jaxmarkov.kernels.counts import weighted_log
from jaxmarkov.kernels.gaps import PowerPlan, gap_powers, overlaps
from jaxmarkov.kernels.links import Rows, static
from jaxmarkov.kernels.streams import Streams, stream_value_and_gradient
from jaxmarkov.runtime.devices import own_share, summed
from jaxmarkov.solvers.newton import ValueAndGradient


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class KnownStates:
    """The evidence of rows that name a state or a set: 1 for the states that they allow."""

    table: Any

    def openings(self, point: Array) -> Array:
        """(openings, classes, S). The likelihood is conditional on the first row."""
        return jnp.ones((1, 1, self.table.shape[1]), point.dtype)

    def parts(self, point: Array) -> tuple[Array, Array]:
        """(observations, S) factors of the likelihood, and logarithms of further ones."""
        return self.table, jnp.zeros(self.table.shape, point.dtype)

    def evidence(self, point: Array) -> tuple[Array, Array]:
        """(observations, S) likelihoods, and the logarithm of what each row was divided by."""
        return self.table, jnp.zeros(len(self.table), point.dtype)


def block_diagonal(blocks: Any, xp: Any = jnp) -> Any:
    """From (classes, n, S, S) to (n, classes x S, classes x S)."""
    classes, count, size, _ = blocks.shape
    spread = blocks.transpose(1, 0, 2, 3)[:, :, :, None] * xp.eye(classes)[:, None, :, None]
    return spread.reshape(count, classes * size, classes * size)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class VisitLikelihood:
    """Sequences of steps, each a span of cycles and then an observation.

    Attributes:
        design: (patterns, terms), standardised.
        observer: Gives the initial distributions and the evidence, as ``KnownStates`` does.
        pattern: For each distinct span, its covariates; ``start`` and ``end`` are its times.
        operator: (devices, steps, lanes) each step's opening or, counting on from them, its span.
        evidence: Its observation.
        sequence: Its sequence, whose weight is in the variation.
    """

    transitions: Rows
    design: Any
    observer: Any
    pattern: Any
    start: Any
    end: Any
    operator: Any
    evidence: Any
    sequence: Any
    plan: PowerPlan = static()
    classes: int = static(default=1)

    @property
    def shares(self) -> int:
        return len(self.operator)

    @property
    def work(self) -> float:
        size, regimes = len(self.transitions.base), len(self.transitions.entries)
        products = len(self.start) * regimes * (1 if self.plan.radix else 2 * self.plan.bits)
        return float(self.operator.size * (size * self.classes) ** 2 + products * size**3 / 4)

    def operators(self, point: Array, cuts: Array) -> Array:
        """The matrix of each span."""
        matrices = self.transitions.at(point, self.design)
        regimes, patterns, size, _ = matrices.shape
        gaps = jnp.broadcast_to(overlaps(self.start, self.end, cuts), (regimes, len(self.start)))
        which = self.pattern + patterns * jnp.arange(regimes, dtype=self.pattern.dtype)[:, None]
        powers = gap_powers(
            matrices.reshape(-1, size, size), which.ravel(), gaps.ravel(), self.plan
        )
        powers = powers.reshape(regimes, -1, size, size)
        if self.classes > 1:
            return block_diagonal(powers)
        return reduce(lambda left, right: (left[..., None] * right[:, None]).sum(2), powers)

    def bind(self, variation: Variation) -> ValueAndGradient:
        weight = variation.weights[own_share(self.sequence)]
        streams = Streams(own_share(self.operator), own_share(self.evidence), weight)
        rows = jnp.zeros(len(self.observer.table), weight.dtype).at[streams.evidence].add(weight)

        def tables(point: Array) -> tuple[Any, Any]:
            operators = self.operators(point, variation.cuts)
            size = operators.shape[-1]
            openings = self.observer.openings(point).reshape(-1, 1, size)
            evidence, shifts = self.observer.evidence(point)
            rest = (
                rows @ shifts
                + variation.barrier * self.transitions.barrier(point, self.design) / self.shares
            )
            operators = jnp.concatenate([jnp.repeat(openings, size, axis=1), operators])
            return (operators, jnp.tile(evidence, self.classes), rest), len(openings)

        def evaluate(point: Array) -> tuple[Array, Array]:
            (operators, evidence, rest), pull_back, openings = jax.vjp(tables, point, has_aux=True)
            value, *gradients = stream_value_and_gradient(operators, evidence, streams, openings)
            return summed(
                (value + rest, *pull_back((*gradients, jnp.ones_like(rest)))), self.shares
            )

        return evaluate


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ChangeLikelihood:
    """Spells in ``origin`` whose last cycle leads to ``destination``, pooled into step counts."""

    transitions: Rows
    design: Any
    pattern: Any
    start: Any
    end: Any
    origin: Any
    destination: Any

    @property
    def shares(self) -> int:
        return 1

    @property
    def work(self) -> float:
        return float(len(self.design) * self.transitions.entries.size * 4 + len(self.start) / 10)

    def bind(self, variation: Variation) -> ValueAndGradient:
        regimes, size, _ = self.transitions.entries.shape
        counts = jnp.zeros((regimes, len(self.design), size, size), variation.weights.dtype)
        stays = overlaps(self.start, self.end - 1, variation.cuts) * variation.weights
        counts = counts.at[:, self.pattern, self.origin, self.origin].add(stays)
        last = (variation.cuts[:, None] < self.end).sum(0)
        counts = counts.at[last, self.pattern, self.origin, self.destination].add(variation.weights)

        def value(point: Array) -> Array:
            matrices = jnp.where(counts > 0, self.transitions.at(point, self.design), 1)
            barrier = variation.barrier * self.transitions.barrier(point, self.design)
            return weighted_log(counts, matrices).sum() + barrier

        return jax.value_and_grad(value)
