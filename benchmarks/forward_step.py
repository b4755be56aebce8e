"""A gradient step through ``forward`` beside one through a plain scaled pass."""

import argparse
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxmarkov as jm
from benchmarks.recording import interleaved, save
from benchmarks.simulated_tables import slow_chain

LONGEST_GAP = 365
# Patients, visits and states.
SHAPES = ((1000, 20, 4), (200, 10, 3), (2000, 30, 6), (32, 50, 5))


def plain_pass(initial: Array, matrix: Array, logs: Array, gaps: Array, *, whole: bool) -> Array:
    """What a user would write. It builds each gap's ``whole`` power, or moves the vector alone."""
    squares = [matrix]
    for _ in range(LONGEST_GAP.bit_length() - 1):
        squares.append(squares[-1] @ squares[-1])

    def times_power(left: Array, gap: Array) -> Array:
        for bit, square in enumerate(squares):
            left = jnp.where((gap >> bit) & 1, left @ square, left)
        return left

    def step(before: Array, visit: tuple[Array, Array]) -> tuple[Array, Array]:
        joint = (before @ visit[0] if whole else times_power(before, visit[0])) * jnp.exp(visit[1])
        return joint / joint.sum(), jnp.log(joint.sum())

    gaps = jnp.concatenate([jnp.zeros(1, gaps.dtype), gaps])
    stay = jnp.eye(len(matrix), dtype=matrix.dtype)
    moves = jax.vmap(partial(times_power, stay))(gaps) if whole else gaps
    return lax.scan(step, initial, (moves, logs))[1].sum()


PASSES = {
    "jaxmarkov": lambda *sequence: jm.forward(*sequence).log_likelihood,
    "plain, vector by squares": partial(plain_pass, whole=False),
    "plain, whole powers": partial(plain_pass, whole=True),
}


def measure(patients: int, visits: int, size: int, dtype: type) -> dict:
    """The gradient for a covariate's effects and normal emissions' means, on simulated data."""
    rng = np.random.default_rng(0)
    baseline = slow_chain("dense", size, LONGEST_GAP, rng).astype(dtype)
    initial = np.full(size, 1 / size, dtype)
    parameters = rng.normal(0, 0.2, (size, size)).astype(dtype), np.arange(size, dtype=dtype)
    data = (
        rng.normal(size=patients).astype(dtype),
        rng.normal(size / 2, 1, (patients, visits)).astype(dtype),
        rng.integers(1, LONGEST_GAP + 1, (patients, visits - 1)),
    )

    def loss(one_pass: Callable[..., Array], parameters: tuple, data: tuple) -> Array:
        (effects, means), (covariate, values, gaps) = parameters, data
        matrices = jm.logit_link(baseline, covariate[:, None, None] * effects)
        logs = -((values[..., None] - means) ** 2) / 2
        return -jax.vmap(one_pass, (None, 0, 0, 0))(initial, matrices, logs, gaps).mean()

    arguments = jax.device_put((parameters, data))
    steps = {name: jax.jit(jax.value_and_grad(partial(loss, own))) for name, own in PASSES.items()}
    runs = interleaved({name: partial(step, *arguments) for name, step in steps.items()}, 21)
    ours, *others = runs.values()
    found, expected = (np.asarray(run.result[1][0]) for run in (ours, others[0]))
    return {
        "patients": patients,
        "visits": visits,
        "states": size,
        "dtype": dtype.__name__,
        "seconds": {name: run.seconds for name, run in runs.items()},
        "first_call_seconds": {name: run.first_seconds for name, run in runs.items()},
        "multiple_of_the_faster_plain_pass": ours.seconds / min(run.seconds for run in others),
        "gradient_difference": float(np.abs(found - expected).max() / np.abs(expected).max()),
    }


def main() -> None:
    """Measure each shape in both precisions, and save the results."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows = []
    for shape in SHAPES:
        for dtype in (np.float32, np.float64):
            with jax.enable_x64(dtype is np.float64):
                rows.append(measure(*shape, dtype))
            print(rows[-1], flush=True)
    save("forward_step", rows)


if __name__ == "__main__":
    main()
