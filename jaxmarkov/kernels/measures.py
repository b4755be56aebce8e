"""Where a cohort is over time. Every derived figure comes from ``propagate``."""

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float


def propagate(
    initial: ArrayLike, transition_matrices: ArrayLike, schedule: ArrayLike
) -> Float[Array, "times *batch states"]:
    """The distribution at the start and after each step.

    Args:
        initial: (..., S). The identity matrix gives ``P(n, m)`` for every ``m``.
        transition_matrices: (matrices, S, S), or one matrix.
        schedule: (steps,) which matrix each step uses, or (steps, ...) for each row of a batch.

    >>> propagate([1.0, 0.0], [[0.5, 0.5], [0.0, 1.0]], [0, 0]).tolist()
    [[1.0, 0.0], [0.5, 0.5], [0.25, 0.75]]
    """
    matrices, start = jnp.asarray(transition_matrices), jnp.asarray(initial)
    matrices = matrices.reshape(-1, *matrices.shape[-2:])
    start = start.astype(jnp.result_type(start, matrices, float))

    def step(now: Array, which: Array) -> tuple[Array, Array]:
        after = (now[..., None] * matrices.at[which].get(mode="fill")).sum(-2)
        return after, after

    return jnp.concatenate([start[None], lax.scan(step, start, jnp.asarray(schedule, int))[1]])


def time_in_states(
    initial: ArrayLike, transition_matrix: ArrayLike, absorbing: ArrayLike
) -> Float[Array, "*batch states"]:
    """The expected cycles in each state before absorption, ``a (I - T)^-1``; 0 where absorbing.

    Their sum is the mean time to absorption, which must be certain from every other state.

    >>> time_in_states([1.0, 0.0], [[0.75, 0.25], [0.0, 1.0]], [False, True]).tolist()
    [4.0, 0.0]
    """
    matrix, living = jnp.asarray(transition_matrix), ~jnp.asarray(absorbing, bool)
    block = jnp.where(living[..., :, None] & living[..., None, :], matrix, 0)
    system = jnp.eye(matrix.shape[-1], dtype=block.dtype) - jnp.swapaxes(block, -1, -2)
    start = jnp.where(living, jnp.asarray(initial, block.dtype), 0)
    return jnp.linalg.solve(system, start[..., None])[..., 0]
