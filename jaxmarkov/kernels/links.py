"""How covariates change a row of probabilities. These accept NumPy arrays as well as JAX's."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

LINKS = ("logit", "scaled")


def static(**options: Any) -> Any:
    """A field of a registered dataclass that selects the compiled program."""
    return field(metadata={"static": True}, **options)


def namespace(*arrays: Any) -> Any:
    """NumPy for NumPy's arrays, so that work on the host compiles nothing; otherwise JAX."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


def _normalised(xp: Any, weights: Any, effects: Any) -> Any:
    effects = xp.where(weights > 0, effects, -xp.inf)
    tilted = weights * xp.exp(effects - effects.max(-1, keepdims=True))
    return tilted / tilted.sum(-1, keepdims=True)


def _with_rest(xp: Any, moves: Any, reference: Any) -> Any:
    return xp.where(reference, 1 - moves.sum(-1, keepdims=True), moves)


def logit_link(baseline: ArrayLike, effects: ArrayLike) -> Float[Array, "*batch states states"]:
    """``P[i, j]`` in proportion to ``baseline[i, j] exp(effects[i, j])``.

    With zeros on the diagonal of ``effects``, ``exp(effects[i, j])`` is the odds ratio of moving
    against staying. Any effects give a valid matrix, and zeros stay zeros.

    >>> logit_link([[0.5, 0.5], [0.0, 1.0]], [[0.0, jnp.log(3)], [0.0, 0.0]]).round(2).tolist()
    [[0.25, 0.75], [0.0, 1.0]]
    """
    return _normalised(jnp, jnp.asarray(baseline), jnp.asarray(effects))


def scaled_link(baseline: ArrayLike, effects: ArrayLike) -> Float[Array, "*batch states states"]:
    """``P[i, j] = baseline[i, j] exp(effects[i, j])`` for each move; staying takes the rest.

    Nothing is clipped: a row whose moves add up to more than 1 is NaN.
    """
    baseline, stay = (
        jnp.asarray(baseline),
        jnp.eye(jnp.shape(jnp.asarray(baseline))[-1], dtype=bool),
    )
    moves = jnp.where(stay, 0, baseline) * jnp.exp(jnp.where(baseline > 0, jnp.asarray(effects), 0))
    matrix = _with_rest(jnp, moves, stay)
    return jnp.where((matrix < 0).any(-1, keepdims=True), jnp.nan, matrix)


def pick(point: Any, index: Any) -> Any:
    """``point[index]``, with 0 where the index is negative."""
    xp = namespace(point, index)
    return xp.concatenate([point, xp.zeros(1, point.dtype)])[index]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of probabilities, ``base + room * shares``, as a function of a flat point.

    Without a link the point holds the shares themselves, so that an estimate can be exactly 0.
    With one it holds logarithms and coefficients. Regimes are intervals or latent classes.

    Attributes:
        base: (rows, columns) the fixed part.
        room: (rows, 1) what is left to share.
        free: (rows, columns) the entries that share it.
        reference: (rows, columns) in each row, the entry that has no parameter under a link.
        entries: (regimes, rows, columns) where each parameter is in the point, or -1.
        slots: (regimes, rows, columns, terms) the same for the coefficients.
        link: None, or one of ``LINKS``.
    """

    base: Any
    room: Any
    free: Any
    reference: Any
    entries: Any
    slots: Any
    link: str | None = static(default=None)

    def shares(self, point: Any, design: Any) -> Any:
        """(regimes, patterns, rows, columns), for a design (patterns, terms)."""
        xp, own = namespace(point, design, self.entries), pick(point, self.entries)[:, None]
        if self.link is None:
            sole = self.free & (self.free.sum(-1, keepdims=True) == 1)
            return xp.broadcast_to(own + sole, (len(own), len(design), *self.free.shape))
        effects = own + xp.einsum("lrck,mk->lmrc", pick(point, self.slots), design)
        if self.link == "logit":
            return _normalised(xp, self.free * 1.0, effects)
        return _with_rest(xp, (self.free & ~self.reference) * xp.exp(effects), self.reference)

    def at(self, point: Any, design: Any) -> Any:
        """The probabilities, in the same shape."""
        return self.base + self.room * self.shares(point, design)

    def barrier(self, point: Array, design: Array) -> Array:
        """The sum of log staying shares, which keeps a fit under the scaled link stochastic."""
        if self.link != "scaled":
            return jnp.zeros((), point.dtype)
        return jnp.log(jnp.where(self.reference, self.shares(point, design), 1)).sum()
