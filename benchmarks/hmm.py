"""Hidden models beside hmmlearn, dynamax and msm, and a large cohort. All data are simulated."""

import argparse
import json

import jax
import numpy as np

import jaxmarkov as jm
from benchmarks.commands import time_command
from benchmarks.peers import run_msm
from benchmarks.recording import cpu_time, interleaved, save, time_once
from benchmarks.simulated_cohorts import MISREAD, MONTHLY, MOVES, misread, panel
from jaxmarkov.datasets.kidney import kidney_cohort, kidney_model
from jaxmarkov.fitting.problem import Problem
from jaxmarkov.records.family import Family
from jaxmarkov.records.guesses import Guess
from jaxmarkov.records.reading import Reading
from jaxmarkov.records.starts import fresh_start
from jaxmarkov.solvers.newton import same_simplex

SEQUENCES, LENGTH, SIZE, STEPS = 5120, 73, 5, 10
KIDNEY = "A:1,A:2,B:1,B:2,B:3,C:1,C:2,C:3,D:2,D:3,D:4,E:3,E:4,F:5"


def first_start(records: object, **options: object) -> tuple[Problem, np.ndarray]:
    """A hidden model's likelihood, and the point from which its search begins."""
    reading = Reading.hidden(records, options)
    (cohort,) = reading.cohorts(reading.histories)
    family = Family(cohort, options | {"classes": 1}, reading.custom)
    problem = family.problem(family.member())
    return problem, fresh_start(cohort, problem, 0, np.random.default_rng(0))


def baum_welch() -> dict:
    """The same ten steps from the same start, on complete sequences, in float64."""
    from dynamax.hidden_markov_model import CategoricalHMM as Dynamax
    from hmmlearn.hmm import CategoricalHMM

    jax.config.update("jax_enable_x64", True)
    mixing = np.random.default_rng(0).dirichlet(np.ones(SIZE), (2, SIZE))
    records = jm.simulate(
        0.6 * np.eye(SIZE) + 0.4 * mixing[0],
        range(LENGTH),
        subjects=SEQUENCES,
        from_state=[0.2] * SIZE,
    )
    symbols = records.state.to_numpy(int).reshape(SEQUENCES, LENGTH, 1) - 1
    problem, start = first_start(records)
    likelihood, same = problem.likelihood, same_simplex(problem.coordinates)
    weights, guess = likelihood.pooled(problem.variation.weights), Guess.at(likelihood.model, start)
    matrix, initial, (emission,) = guess.transitions[0, 0], guess.initial, guess.outcomes

    def steps() -> np.ndarray:
        """A share times its gradient is an expected count, and EM rescales each row of those."""
        point = start[:, None]
        for _ in range(STEPS):
            expected = point * likelihood.evaluate(point, weights[:, None], 0.0)[1]
            point = expected / (same @ expected)
        return Guess.at(likelihood.model, point[:, 0]).transitions[0, 0]

    def hmmlearn() -> np.ndarray:
        model = CategoricalHMM(SIZE, n_iter=STEPS, tol=-1, init_params="", implementation="scaling")
        model.startprob_, model.transmat_, model.emissionprob_ = initial, matrix, emission
        return model.fit(symbols.reshape(-1, 1), [LENGTH] * SEQUENCES).transmat_

    peer = Dynamax(SIZE, 1, SIZE)
    first, properties = peer.initialize(
        initial_probs=initial, transition_matrix=matrix, emission_probs=emission[:, None]
    )

    @jax.jit
    def dynamax(parameters: object, data: jax.Array) -> object:
        def step(_: int, now: object) -> object:
            statistics = jax.vmap(lambda one: peer.e_step(now, one, None)[0])(data)
            return peer.m_step(
                now, properties, statistics, peer.initialize_m_step_state(now, properties)
            )[0]

        return jax.lax.fori_loop(0, STEPS, step, parameters).transitions.transition_matrix

    labels, gaps = jax.device_put(symbols[..., 0]), np.ones((SEQUENCES, LENGTH - 1), int)

    def public(labels: jax.Array) -> jax.Array:
        """This also gives the log-likelihood after the last step, which takes an eleventh pass."""
        return jm.baum_welch(initial, matrix, emission, labels, gaps, steps=STEPS).transition_matrix

    inside_jit = jax.jit(public)
    works = {
        "baum_welch": lambda: public(labels),
        "baum_welch inside jit": lambda: inside_jit(labels),
        "engine": steps,
        "hmmlearn": hmmlearn,
        "dynamax": lambda: dynamax(first, symbols),
    }
    runs = interleaved(works, 3)
    times = {name: 1e9 * run.seconds / STEPS / symbols.size for name, run in runs.items()}
    ours, expected = list(works)[:3], runs["hmmlearn"].result
    return {
        "nanoseconds_per_observation": times,
        "first_call_seconds": {name: run.first_seconds for name, run in runs.items()},
        "times_faster_than_dynamax": {name: times["dynamax"] / times[name] for name in ours},
        "largest_difference_from_hmmlearn": {
            name: np.abs(runs[name].result - expected).max() for name in ours
        },
    }


def log_likelihood_at(
    records: object, initial: np.ndarray, matrix: np.ndarray, emission: np.ndarray, *, exact: bool
) -> float:
    """A forward pass in plain NumPy. States count from 1, and the last is death."""
    gaps, labels = (
        records.groupby("subject").time.diff().fillna(0).to_numpy(int),
        records.state.to_numpy() - 1,
    )
    powers = np.stack([np.linalg.matrix_power(matrix, gap) for gap in range(gaps.max() + 1)])
    dies = exact & (labels == emission.shape[1] - 1)
    owner, place = (
        records.groupby("subject").ngroup().to_numpy(),
        records.groupby("subject").cumcount().to_numpy(),
    )
    now = np.tile(initial, (owner.max() + 1, 1))
    for rows in (np.flatnonzero(place == k) for k in range(place.max() + 1)):
        later = np.einsum("ni,nij->nj", now[owner[rows]], powers[gaps[rows] - dies[rows]])
        later[dies[rows]] = later[dies[rows], :-1] @ matrix[:-1]
        now[owner[rows]] = later * emission.T[labels[rows]]
    return float(np.log(now.sum(1)).sum())


def beside_msm() -> dict:
    """A whole fit with misclassification on 5,000 subjects."""
    records = misread(panel(5000))

    def ours() -> jm.HiddenFit:
        return jm.fit_hmm(records, allow=MOVES, misclassify="adjacent", absorbing="4", initial="1")

    first, (seconds, fit) = time_once(ours).seconds, cpu_time(ours)
    errors = 0.1 * (MISREAD > 0) * (1 - np.eye(4))
    theirs = run_msm(records, rates=MOVES * 1.0, crude=True, errors=errors, initial=[1, 0, 0, 0])
    return {
        "first_call_seconds": first,
        "seconds": seconds,
        "converged": fit.converged,
        "log_likelihood": fit.log_likelihood,
        "true_log_likelihood": log_likelihood_at(
            records, np.eye(4)[0], MONTHLY, MISREAD, exact=False
        ),
        "msm": theirs,
        "ratio": theirs["cpu_seconds"] / seconds,
    }


def cohort() -> list[dict]:
    """Women alone, so that the true parameters are one point of the fitted model."""
    rows = []
    for patients in (66_633, 666_330):
        records = kidney_cohort(patients, women=1.0)
        flags = (
            f"--states A,B,C,D,E,F --allow adjacent --absorbing F --exact F --misclassify {KIDNEY}"
        )
        truth = log_likelihood_at(records, *kidney_model("women"), exact=True)
        rows.append(
            {"patients": patients, "true_log_likelihood": truth}
            | time_command(records, "hmm", *flags.split())
        )
    return rows


def main() -> None:
    """Measure one part and save it."""
    parts = {"step": baum_welch, "msm": beside_msm, "cohort": cohort}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    part = parser.parse_args().part
    print(
        json.dumps(json.loads(save(f"hmm_{part}", parts[part]()).read_text())["results"], indent=1)
    )


if __name__ == "__main__":
    main()
