"""The derivative of a maximum on a product of simplices, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Matrix = Float[Array, "rows width"]


def differentiable_maximum(gradient: Callable[[Matrix], Matrix], found: Matrix) -> Matrix:
    """Return ``found``, with the derivatives that it has as a maximiser.

    Entries at zero stay there, and the others of a row keep one gradient and a sum of 1.
    ``gradient`` closes over whatever the derivative is taken with respect to.
    """
    found = lax.stop_gradient(found)
    positive = found > 0
    largest = jnp.arange(found.shape[1]) == found.argmax(1)[:, None]
    size = jnp.abs(lax.stop_gradient(gradient(found)) * largest).sum(1, keepdims=True)

    def conditions(point: Matrix) -> Matrix:
        slope = gradient(jnp.where(positive, point, 0))
        excess = slope - jnp.where(largest, slope, 0).sum(1, keepdims=True)
        level = jnp.where(size > 0, found * excess / jnp.where(size > 0, size, 1), point - found)
        return jnp.where(
            largest, point.sum(1, keepdims=True) - 1, jnp.where(positive, level, point)
        )

    def solve_linear(linear: Callable[[Matrix], Matrix], right: Matrix) -> Matrix:
        system = jax.jacfwd(linear)(jnp.zeros_like(found)).reshape(found.size, found.size)
        return jnp.linalg.solve(system, right.ravel()).reshape(found.shape)

    return lax.custom_root(conditions, found, lambda _, start: start, solve_linear)
