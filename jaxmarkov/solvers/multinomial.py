"""Many small regressions of moves on covariates at once, by Newton's method.

Both links give a concave problem. Under the scaled link a shrinking barrier keeps the chance of
staying positive at every pattern, whether or not anyone with it is at risk.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmarkov.kernels import lanes

_CLOSE = 1e-7
_MAX_ITERATIONS = 80
_MAX_STEP = 6.0
_BARRIERS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


class _State(NamedTuple):
    coefficients: Float[Array, "batch moves terms"]
    value: Float[Array, " batch"]
    step: Float[Array, "batch moves terms"]
    promised: Float[Array, " batch"]
    iterations: Array


def _solve(matrix: Array, right: Array) -> Array:
    """Positive definite systems, by elimination with the batch last: LAPACK takes each alone."""
    size = right.shape[1]
    system = jnp.moveaxis(jnp.concatenate([matrix, right[..., None]], axis=2), 0, -1)

    def eliminate(k: Array, system: Array) -> Array:
        row = lanes.keep_apart(system[k] / jnp.maximum(system[k, k], 1e-300))
        return jnp.where(
            (jnp.arange(size) == k)[:, None, None], row, system - system[:, k][:, None] * row
        )

    return lax.fori_loop(0, size, eliminate, system)[:, size].T


def best_values(
    stays: Float[Array, "batch patterns"],
    moves: Float[Array, "batch moves patterns"],
    design: Float[Array, "patterns terms"],
    present: Float[Array, "moves terms"],
    link: str,
) -> tuple[Float[Array, " batch"], Array]:
    """Each one's highest log-likelihood, and whether it was reached. Term 0 is the intercept."""
    batch, count, _ = moves.shape
    terms, at_risk = design.shape[1], stays + moves.sum(1)
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    totals, free = moves @ design, present.ravel()
    same, diagonal = jnp.eye(count)[:, :, None], jnp.eye(count * terms)

    def evaluate(coefficients: Array, barrier: Array) -> tuple[Array, Array, Array]:
        odds = lanes.keep_apart(jnp.exp(jnp.minimum(coefficients @ design.T, 600)))
        if link == "logit":
            whole, weight, sign = 1 + odds.sum(1), at_risk, -1
        else:
            whole, weight, sign = 1 - odds.sum(1), stays + barrier, 1
        value = (coefficients * totals).sum((1, 2)) + sign * (weight * lanes.log(whole)).sum(1)
        share = lanes.keep_apart(odds / whole[:, None])
        expected = weight[:, None] * share
        bend = (expected[:, :, None] * (same + sign * share[:, None])) @ products
        bend = bend.reshape(batch, count, count, terms, terms).swapaxes(2, 3)
        return value, (totals - expected @ design) * present, bend.reshape(batch, len(free), -1)

    def stage(coefficients: Array, barrier: Array) -> tuple[Array, tuple[Array, Array]]:
        def iterate(state: _State) -> _State:
            trial = state.coefficients + state.step
            value, gradient, bend = evaluate(trial, barrier)
            bend = bend * free * free[:, None]
            ridge = diagonal * (1e-13 * jnp.abs(bend).max((1, 2), keepdims=True) + 1e-12)
            step = _solve(bend + ridge, gradient.reshape(batch, -1)).reshape(trial.shape)
            promised = (step * gradient).sum((1, 2))
            step /= jnp.maximum(jnp.abs(step).max((1, 2), keepdims=True) / _MAX_STEP, 1)
            rose = (value >= state.value - 1e-9) & jnp.isfinite(promised)
            return _State(
                jnp.where(rose[:, None, None], trial, state.coefficients),
                jnp.where(rose, value, state.value),
                jnp.where(rose[:, None, None], step, state.step / 2),
                jnp.where(rose, promised, state.promised),
                state.iterations + 1,
            )

        far = jnp.full(batch, jnp.inf)
        end = lax.while_loop(
            lambda state: (state.promised > _CLOSE).any() & (state.iterations < _MAX_ITERATIONS),
            iterate,
            _State(coefficients, -far, 0 * coefficients, far, jnp.int32(0)),
        )
        return end.coefficients, (end.value, end.promised)

    # A move that nobody makes starts so low that it needs no iterations.
    base = (stays.sum(1) if link == "logit" else 1.01 * at_risk.sum(1))[:, None] + 1e-9
    start = jnp.zeros_like(totals).at[..., 0].set(jnp.log((moves.sum(2) + 1e-10 / count) / base))
    barriers = jnp.array(_BARRIERS if link == "scaled" else (0.0,))
    scanned: Any = lax.scan(stage, start, barriers)
    coefficients, (values, promised) = scanned
    rest = jnp.log1p(-jnp.exp(coefficients @ design.T).sum(1)).sum(1) if link == "scaled" else 0
    return values[-1] - barriers[-1] * rest, promised[-1] < 1e-3
