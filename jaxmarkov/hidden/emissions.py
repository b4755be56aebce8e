"""The likelihood of what is seen at a visit, in each hidden state."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from jaxmarkov.errors import InputError
from jaxmarkov.kernels.links import Rows, namespace, pick, static

# As shares of the outcome's overall standard deviation. The floor lets a collapsing start end
# at a finite value, where it can be recognised.
_LEAST_SD = 1e-6
_COLLAPSED_SD = 1e-4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Categorical:
    """An emission matrix, from hidden states to labels."""

    rows: Rows

    def likelihood(self, point: Array, seen: Array, design: Array, pattern: Array) -> Array:
        """``seen`` (observations, labels) marks the labels that each observation may be."""
        return (self.rows.at(point, design)[0][pattern] * seen[:, None]).sum(-1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Numeric:
    """A density with some parameters for each state. Covariates add to the first of them.

    Attributes:
        entries: (S, parameters) their places in the point; -1 in a state with no density.
        slots: (S, terms) those of the coefficients.
        centre: The outcome's mean. With ``spread`` it keeps the point's entries near 1.
        spread: Its standard deviation.
    """

    entries: Any
    slots: Any
    centre: Any
    spread: Any
    kind: str = static()
    log_density: Callable[[Array, Array], Array] | None = static(default=None)

    def parameters(self, point: Any, design: Any) -> Any:
        """(patterns, S, parameters) on the user's scale: a mean and an sd, a rate, or their own."""
        xp, own = namespace(point, design, self.entries), pick(point, self.entries)
        first = own[:, 0] + design @ pick(point, self.slots).T
        rest = xp.broadcast_to(own[:, 1:], (*first.shape, own.shape[1] - 1))
        if self.kind == "gaussian":
            first, rest = (
                self.centre + self.spread * first,
                self.spread * (_LEAST_SD + xp.exp(rest)),
            )
        elif self.kind == "poisson":
            first = self.centre * xp.exp(first)
        return xp.concatenate([first[..., None], rest], axis=-1)

    def log_likelihood(self, point: Array, seen: Array, design: Array, pattern: Array) -> Array:
        """``seen`` (observations,) is NaN where the outcome is missing."""
        given = ~jnp.isnan(seen)
        # A stand-in that is a real value, so that no density meets one outside its support.
        value, own = (
            jnp.where(given, seen, seen[given.argmax()])[:, None],
            self.parameters(point, design)[pattern],
        )
        value, dense = jnp.nan_to_num(value, nan=1), self.entries[:, 0] >= 0
        own = jnp.where(dense[:, None], own, own[:, dense.argmax()][:, None])
        if self.kind == "gaussian":
            mean, sd = own[..., 0], own[..., 1]
            logs = -(((value - mean) / sd) ** 2) / 2 - jnp.log(sd) - math.log(2 * math.pi) / 2
        elif self.kind == "poisson":
            logs = value * jnp.log(own[..., 0]) - own[..., 0] - gammaln(value + 1)
        elif self.log_density is None:
            raise InputError("A file cannot hold the custom emission. Pass log_density to load.")
        else:
            logs = jax.vmap(jax.vmap(self.log_density, (0, None)))(own, value[:, 0])
        return jnp.where(given[:, None] & dense, logs, 0)

    def has_collapsed(self, point: Any) -> bool:
        """Whether a state has shrunk onto single values, where the likelihood is unbounded."""
        if self.kind != "gaussian":
            return False
        return bool((pick(point, self.entries)[:, 1] < math.log(_COLLAPSED_SD)).any())


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Observer:
    """The initial distributions and the evidence of a hidden model, for ``VisitLikelihood``.

    Attributes:
        table: (observations, S) the states that each distinct observation leaves possible.
        seen: For each outcome, its part of each observation.
        pattern: Each observation's row of ``design``.
        opening_design: The covariates of each distinct start of a history.
    """

    table: Any
    seen: tuple[Any, ...]
    pattern: Any
    design: Any
    opening_design: Any
    outcomes: tuple[Categorical | Numeric, ...]
    initial: Rows
    classes: Rows

    def openings(self, point: Array) -> Array:
        """(openings, classes, S)."""
        classes = self.classes.at(point, self.opening_design)[0, :, 0]
        return classes[:, :, None] * self.initial.at(point, self.opening_design)[0]

    def parts(self, point: Array) -> tuple[Array, Array]:
        """(observations, S) the product of the categorical outcomes, and the log of the others."""
        factors, logs = self.table, jnp.zeros(self.table.shape)
        for outcome, seen in zip(self.outcomes, self.seen, strict=True):
            if isinstance(outcome, Categorical):
                factors = factors * outcome.likelihood(point, seen, self.design, self.pattern)
            else:
                logs += outcome.log_likelihood(point, seen, self.design, self.pattern)
        return factors, logs

    def evidence(self, point: Array) -> tuple[Array, Array]:
        """The likelihoods, and the logarithm of what each row was divided by."""
        factors, logs = self.parts(point)
        logs = jnp.where(self.table > 0, logs, -jnp.inf)
        shifts = jax.lax.stop_gradient(jnp.nan_to_num(logs.max(1), neginf=0))
        return factors * jnp.exp(logs - shifts[:, None]), shifts
