"""A Baum-Welch step beside those of dynamax, deeptime and hmmlearn, on simulated sequences."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata

import jax
import numpy as np

import jaxmarkov as jm
from benchmarks.recording import interleaved, save
from jaxmarkov.runtime.compilation import tuned_jit

SEQUENCES, LENGTH, SIZE, STEPS = 5120, 73, 5, 10
REPEATS = 7
PEERS = ("dynamax", "deeptime", "hmmlearn")

Start = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The initial distribution, the transition matrix and the emission matrix."""
Steps = Callable[[], np.ndarray | jax.Array]
"""Takes the steps, and gives the last transition matrix."""


def simulated() -> tuple[Start, np.ndarray]:
    """A start, and labels (sequences, length) from another chain."""
    mixing = np.random.default_rng(0).dirichlet(np.ones(SIZE), (3, SIZE))
    truth, matrix, emission = 0.6 * np.eye(SIZE) + 0.4 * mixing
    initial, gaps = np.full(SIZE, 1 / SIZE), np.ones(LENGTH - 1, int)
    labels = jm.sample_paths(jax.random.key(0), initial, truth, gaps, paths=SEQUENCES)
    return (initial, matrix, emission), np.asarray(labels)


def with_jaxmarkov(start: Start, labels: np.ndarray, *, inside_jit: bool) -> Steps:
    """This also gives the log-likelihood after the last step, which takes one more pass."""

    def steps(start: Start, data: jax.Array) -> jax.Array:
        return jm.baum_welch(*start, data, steps=STEPS).transition_matrix

    return partial(jax.jit(steps) if inside_jit else steps, start, jax.device_put(labels))


def with_hmmlearn(start: Start, labels: np.ndarray, implementation: str) -> Steps:
    """Its fit, with no test of convergence."""
    from hmmlearn.hmm import CategoricalHMM

    def steps() -> np.ndarray:
        model = CategoricalHMM(
            SIZE, n_iter=STEPS, tol=-1, init_params="", implementation=implementation
        )
        model.startprob_, model.transmat_, model.emissionprob_ = start
        return model.fit(labels.reshape(-1, 1), [LENGTH] * SEQUENCES).transmat_

    return steps


def with_deeptime(start: Start, labels: np.ndarray) -> Steps:
    """The loop inside its fit, which would also check each sequence and decode it at the end."""
    from deeptime.markov.hmm import DiscreteOutputModel, HiddenMarkovModel, MaximumLikelihoodHMM

    (initial, matrix, emission), sequences = start, list(labels.astype(np.int32))
    peer = MaximumLikelihoodHMM(HiddenMarkovModel(matrix, emission, initial), 1, reversible=False)
    forward, backward = np.zeros((2, LENGTH, SIZE))
    smoothed = list(np.zeros((SEQUENCES, LENGTH, SIZE)))
    moves = list(np.zeros((SEQUENCES, SIZE, SIZE)))

    def steps() -> np.ndarray:
        model = peer._HMMModelStorage(
            transition_matrix=matrix.copy(),
            output_model=DiscreteOutputModel(emission.copy()),
            initial_distribution=initial.copy(),
        )
        for _ in range(STEPS):
            for sequence, *results in zip(sequences, smoothed, moves, strict=True):
                peer._forward_backward(model, sequence, forward, backward, *results)
            peer._update_model(model, sequences, smoothed, moves)
        return model.transition_matrix

    return steps


def with_dynamax(start: Start, labels: np.ndarray, *, block: int, tuned: bool) -> Steps:
    """Its own E and M steps in one compiled loop, since its ``fit_em`` compiles at every call.

    The E step takes ``block`` sequences at a time, and ``tuned`` lends it our compiler options.
    """
    from dynamax.hidden_markov_model import CategoricalHMM

    (initial, matrix, emission), flat_priors = start, (1.0, 1.0, 0.0, 1.0)
    peer = CategoricalHMM(SIZE, 1, SIZE, *flat_priors)
    first, properties = peer.initialize(
        initial_probs=initial, transition_matrix=matrix, emission_probs=emission[:, None]
    )

    def steps(parameters: object, data: jax.Array) -> jax.Array:
        def step(_: int, now: object) -> object:
            statistics = jax.lax.map(lambda one: peer.e_step(now, one)[0], data, batch_size=block)
            state = peer.initialize_m_step_state(now, properties)
            return peer.m_step(now, properties, statistics, state)[0]

        return jax.lax.fori_loop(0, STEPS, step, parameters).transitions.transition_matrix

    compiled = tuned_jit(steps) if tuned else jax.jit(steps)
    return partial(compiled, first, jax.device_put(labels[..., None]))


def contenders(start: Start, labels: np.ndarray) -> dict[str, Steps]:
    """Each package, in each of its settings."""
    works = {
        "baum_welch": with_jaxmarkov(start, labels, inside_jit=False),
        "baum_welch inside jit": with_jaxmarkov(start, labels, inside_jit=True),
        "deeptime": with_deeptime(start, labels),
        "hmmlearn, scaling": with_hmmlearn(start, labels, "scaling"),
        "hmmlearn, log": with_hmmlearn(start, labels, "log"),
    }
    for block in (SEQUENCES, 512, 128, 32):
        for tuned in (False, True):
            name = f"dynamax, blocks of {block}, {'our' if tuned else 'default'} compiler options"
            works[name] = with_dynamax(start, labels, block=block, tuned=tuned)
    return works


def main() -> None:
    """Take the same steps from the same start in float64, and save the CPU times."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    start, labels = simulated()
    runs = interleaved(contenders(start, labels), REPEATS, clock=time.process_time)
    times = {name: 1e9 * run.seconds / STEPS / labels.size for name, run in runs.items()}
    fastest = {peer: min(times[name] for name in times if name.startswith(peer)) for peer in PEERS}
    expected = runs["hmmlearn, log"].result
    results = {
        "versions": {peer: metadata.version(peer) for peer in PEERS},
        "cpu_nanoseconds_per_observation": times,
        "times_faster_than_each_peer_at_its_fastest": {
            peer: fastest[peer] / times["baum_welch"] for peer in PEERS
        },
        "first_call_cpu_seconds": {name: run.first_seconds for name, run in runs.items()},
        "largest_difference_from_hmmlearn": {
            name: np.abs(run.result - expected).max() for name, run in runs.items()
        },
    }
    print(save("baum_welch", results).read_text())


if __name__ == "__main__":
    main()
