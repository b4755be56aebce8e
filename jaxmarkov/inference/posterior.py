"""Posterior draws under Dirichlet priors, by the No-U-Turn sampler of blackjax."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmarkov.inference.draws import Draws
from jaxmarkov.inference.estimate import Estimate
from jaxmarkov.inference.model import Model
from jaxmarkov.inference.problem import Problem
from jaxmarkov.inference.refit import off_the_boundary
from jaxmarkov.runtime.compilation import tuned_jit
from jaxmarkov.runtime.devices import Progress, over_subjects

CHAINS = 4
_WARM_UP = 300
_LEAST_PER_CHAIN = 250
# The standard deviation of the normal prior on a coefficient of a standardised column, and on a
# standardised emission parameter.
PRIOR_SD = 5.0


def _point(position: Array, basis: Array, centre: Array, same: Array) -> Array:
    """Shares are a softmax of logarithms; other entries are as they are."""
    logs = centre + basis @ position
    top = jnp.where(same > 0, logs, -jnp.inf).max(1)
    bounded = same.any(1)
    powers = jnp.exp(jnp.where(bounded, logs - jnp.where(bounded, top, 0), 0))
    return jnp.where(bounded, powers / jnp.where(bounded, same @ powers, 1), logs)


def _log_prior(point: Array, blocks: list, normal: Array, prior: Array) -> Array:
    """In logarithms, a Dirichlet density times its Jacobian is the product of ``share^prior``."""
    total = -jnp.sum(jnp.where(normal, point, 0) ** 2) / (2 * PRIOR_SD**2)
    for rows in blocks:
        shares = rows.shares(point, jnp.zeros((1, rows.slots.shape[-1])))
        weight = prior - (rows.reference if rows.link == "scaled" else 0)
        total += jnp.sum(weight * jnp.log(jnp.where(rows.free, shares, 1)))
    return total


@cache
def _program(length: int, by_subject: bool) -> Callable[..., Any]:
    import blackjax

    def chain(key: Array, likelihood: Any, variation: Any, frame: tuple, priors: tuple) -> Any:
        evaluate = likelihood.bind(variation)

        @jax.custom_jvp
        def log_likelihood(point: Array) -> Array:
            return evaluate(point)[0]

        @log_likelihood.defjvp
        def _(points: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            value, gradient = evaluate(*points)
            return value, gradient @ tangents[0]

        def density(position: Array) -> Array:
            point = _point(position, *frame)
            return log_likelihood(point) + _log_prior(point, *priors)

        def draw(state: Any, key: Array) -> tuple[Any, tuple[Array, Array]]:
            state, info = sampler.step(key, state)
            return state, (_point(state.position, *frame), info.is_divergent)

        opening, tuning, sampling = jax.random.split(key, 3)
        start = jax.random.normal(opening, frame[0].shape[1:])
        start = jnp.where(jnp.isfinite(density(start)), start, 0)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, density, target_acceptance_rate=0.9, max_num_doublings=7
        )
        (state, tuned), _ = adaptation.run(tuning, start, _WARM_UP)
        sampler = blackjax.nuts(density, **tuned)
        return jax.lax.scan(draw, state, jax.random.split(sampling, length))[1]

    return (over_subjects if by_subject else tuned_jit)(chain)


def _whitened(estimate: Estimate, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Axes of unit posterior spread, in logarithms with each simplex's largest entry held."""
    bounded, same = estimate.simplex >= 0, estimate.same_simplex
    held = bounded & ((same * point).argmax(1) == np.arange(len(point)))
    jacobian = (np.diag(np.where(bounded, point, 1)) - same * np.outer(point, point))[:, ~held]
    sizes, axes = np.linalg.eigh(np.nan_to_num(-jacobian.T @ estimate.hessian @ jacobian))
    basis = np.eye(len(point))[:, ~held] @ (axes / np.sqrt(np.abs(sizes) + 1))
    return basis, np.where(bounded, np.log(np.where(bounded, point, 1)), point)


def posterior(
    problem: Problem,
    model: Model,
    estimate: Estimate,
    count: int,
    seed: int,
    prior: float,
    progress: Progress | None = None,
) -> Draws:
    """Draw from the posterior around the estimate, given its cuts."""
    from blackjax import diagnostics

    start = off_the_boundary(estimate, np.asarray(problem.coordinates.scale))
    blocks, normal = model.probability_rows(), np.ones(len(start), bool)
    for rows in blocks:
        normal[rows.entries[rows.entries >= 0]] = False
    length = max(-(-count // CHAINS), _LEAST_PER_CHAIN)
    program = _program(length, problem.likelihood.shares > 1)
    shared = (
        (*_whitened(estimate, start), estimate.same_simplex * 1.0),
        (blocks, normal, float(prior)),
    )
    variation, runs = problem.variation._replace(barrier=np.float64(0)), []
    for key in np.asarray(jax.random.split(jax.random.PRNGKey(seed), CHAINS)):
        runs.append(jax.device_get(program(key, problem.likelihood, variation, *shared)))
        if progress is not None:
            progress("Sampling", len(runs), CHAINS)
    points = np.stack([run[0] for run in runs])
    r_hat, size = jax.jit(lambda x: (diagnostics.rhat(x), diagnostics.ess_bulk(x)))(points)
    kept = np.linspace(0, CHAINS * length - 1, count).round().astype(int)
    return Draws(
        method="posterior",
        count=count,
        failed=int(sum(run[1].sum() for run in runs)),
        seed=seed,
        cuts=np.tile(np.array(model.cuts, int), (count, 1)),
        r_hat=float(np.max(np.nan_to_num(r_hat, nan=np.inf))),
        effective_sample_size=float(np.min(np.nan_to_num(size))),
        _points=points.reshape(-1, len(start))[kept],
    )
