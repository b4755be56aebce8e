"""How covariates change a transition matrix."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmarkov.model.links import link_named


def _linked(name: str, baseline: ArrayLike, effects: ArrayLike) -> Array:
    """The link's own function takes rows and columns first, and the logarithms of a baseline."""
    given = jnp.broadcast_arrays(jnp.asarray(baseline), jnp.asarray(effects))
    base, shifts = (jnp.moveaxis(part, (-2, -1), (0, 1)) for part in given)
    rows, columns = base.shape[:2]
    stay = jnp.eye(rows, columns, dtype=bool).reshape(rows, columns, *(1,) * (base.ndim - 2))
    logs = jnp.where(base > 0, jnp.log(jnp.where(base > 0, base, 1)) + shifts, 0)
    return jnp.moveaxis(link_named(name).shares(logs, base > 0, stay), (0, 1), (-2, -1))


def logit_link(baseline: ArrayLike, effects: ArrayLike) -> Float[Array, "*batch states states"]:
    """``P[i, j]`` in proportion to ``baseline[i, j] exp(effects[i, j])``.

    With zeros on the diagonal of ``effects``, ``exp(effects[i, j])`` is the odds ratio of moving
    against staying. Any effects give a valid matrix, and zeros stay zeros.

    >>> logit_link([[0.5, 0.5], [0.0, 1.0]], [[0.0, jnp.log(3)], [0.0, 0.0]]).round(2).tolist()
    [[0.25, 0.75], [0.0, 1.0]]
    """
    return _linked("logit", baseline, effects)


def scaled_link(baseline: ArrayLike, effects: ArrayLike) -> Float[Array, "*batch states states"]:
    """``P[i, j] = baseline[i, j] exp(effects[i, j])`` for each move; staying takes the rest.

    Nothing is clipped: a row whose moves add up to more than 1 is NaN.
    """
    matrix = _linked("scaled", baseline, effects)
    return jnp.where((matrix < 0).any(-1, keepdims=True), jnp.nan, matrix)
