"""What outliers, and a loss on the state probabilities, add to a gradient step. Simulated data."""

import argparse
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmarkov as jm
from benchmarks.recording import cpu_time, save, time_once

PATIENTS, VISITS, LONGEST_GAP = 2000, 16, 120
INITIAL = np.array([0.98, 0.01, 0.01], np.float32)
MATRIX = np.array([[0.996, 0.004, 0], [0, 0.995, 0.005], [0, 0, 1]], np.float32)
MEANS, DEVIATION = np.array([90, 60, 30], np.float32), 5.0
OUTLIER_SHARES = (0, 0.001, 0.01, 0.1)


def squared_error(probabilities: Array, states: Array) -> Array:
    """The Brier score against the true states."""
    return ((probabilities - jax.nn.one_hot(states, len(MEANS))) ** 2).sum()


LOSSES: dict[str, Callable[[tuple, Array], Array]] = {
    "forward, log-likelihood": lambda given, _: jm.forward(*given).log_likelihood,
    "forward_backward, log-likelihood": lambda given, _: jm.forward_backward(*given).log_likelihood,
    "forward_backward, probabilities": lambda given, states: squared_error(
        jm.forward_backward(*given).probabilities, states
    ),
    "forward, probabilities": lambda given, states: squared_error(
        jm.forward(*given).probabilities, states
    ),
}


def total_loss(loss: Callable[..., Array], parameters: tuple, data: tuple) -> Array:
    """For a matrix for each patient, and normal readings."""
    (matrices, means), (readings, gaps, states) = parameters, data
    logs = -(((readings[..., None] - means) / DEVIATION) ** 2) / 2
    return jax.vmap(loss)((jnp.tile(INITIAL, (PATIENTS, 1)), matrices, logs, gaps), states).sum()


def main() -> None:
    """Measure each loss in float32, at each share of outliers, and save the results."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    rng = np.random.default_rng(0)
    gaps = rng.integers(1, LONGEST_GAP, (PATIENTS, VISITS - 1))
    keys = jax.random.split(jax.random.key(0), PATIENTS)
    states = jax.vmap(jm.sample_paths, (0, None, None, 0))(keys, INITIAL, MATRIX, gaps)[:, 0]
    readings = MEANS[states] + DEVIATION * rng.normal(size=states.shape)
    parameters = jax.device_put((np.tile(MATRIX, (PATIENTS, 1, 1)), MEANS))
    steps = {
        name: jax.jit(jax.value_and_grad(partial(total_loss, loss)))
        for name, loss in LOSSES.items()
    }
    rows = []
    for share in OUTLIER_SHARES:
        is_outlier = rng.random(states.shape) < share
        seen = np.where(is_outlier, rng.uniform(20, 100, states.shape), readings)
        data = jax.device_put((seen, gaps, states))
        works = {name: partial(step, parameters, data) for name, step in steps.items()}
        first = {name: time_once(work).seconds for name, work in works.items()}
        runs = {name: cpu_time(work, 7, 0.1) for name, work in works.items()}
        rows.append(
            {
                "outliers": share,
                "cpu_seconds": {name: run.seconds for name, run in runs.items()},
                "first_call_cpu_seconds": first,
                "gradient_is_finite": {
                    name: all(np.isfinite(part).all() for part in run.result[1])
                    for name, run in runs.items()
                },
            }
        )
        print(rows[-1], flush=True)
    save("training", rows)


if __name__ == "__main__":
    main()
