"""Fit random simulated models with the default search, and compare with the true parameters.

A maximum cannot be below the likelihood of the parameters that made the data. So each fit must
reach that value or say that it did not converge. The simulation and the true likelihood step
through every cycle in plain NumPy, and share no code with the package.

python -m benchmarks.random_models
python -m benchmarks.random_models --seeds 17 42
"""

import argparse
import sys
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

import jaxmarkov as jm

MODELS = 200
FAMILIES = ("panel", "piecewise", "hmm")
# A fit counts as below the truth if it falls short by more than rounding.
ROUNDING = 1e-6


@dataclass
class Case:
    """Simulated records, the options that describe their model, and the true log-likelihood."""

    family: str
    features: list[str]
    records: pd.DataFrame
    options: dict[str, Any]
    truth: float


def draw(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One category from each row."""
    sums = probabilities.cumsum(-1)
    return (rng.random(sums.shape[:-1])[..., None] * sums[..., -1:] > sums).sum(-1)


def log_likelihood(first: np.ndarray, steps: list[np.ndarray], evidence: np.ndarray) -> np.ndarray:
    """Each subject's, from a matrix for each cycle and log evidence (times, subjects, states)."""
    now = np.log(first) + evidence[0]
    for step, seen in zip(steps, evidence[1:], strict=True):
        now = np.logaddexp.reduce(now[..., None] + np.log(step), axis=1) + seen
    return logsumexp(now, axis=1)


def allowed_moves(size: int, shape: str, has_death: bool) -> np.ndarray:
    distance = np.arange(size) - np.arange(size)[:, None]
    moves = {
        "all": distance != 0,
        "forward": distance > 0,
        "adjacent": np.abs(distance) == 1,
    }[shape]
    if has_death:
        moves[:, -1], moves[-1] = True, False
    return moves


def emitted(
    kind: str, path: np.ndarray, size: int, living: int, outliers: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A value for each time and subject, and its log density in each state."""
    if kind == "categorical":
        matrix = np.eye(size)
        errors = rng.dirichlet(np.ones(living), living) * rng.uniform(0.05, 0.35, (living, 1))
        matrix[:living, :living] = errors + np.diag(1 - errors.sum(1))
        values = draw(matrix[path], rng)
        return values, np.log(matrix.T[values])
    order = np.append(rng.permutation(living), np.arange(living, size))
    if kind == "poisson":
        rates = rng.uniform(0.3, 2) * rng.uniform(2, 4, size).cumprod()[order]
        values = rng.poisson(rates[path])
        return values, stats.poisson.logpmf(values[..., None], rates)
    means, widths = rng.uniform(1.5, 6, size).cumsum()[order], rng.uniform(0.5, 1.5, size)
    values = rng.normal(means[path], widths[path])
    values[0, :outliers] += rng.choice([-1, 1]) * rng.uniform(15, 60, len(values[0, :outliers]))
    return values, stats.norm.logpdf(values[..., None], means, widths)


@np.errstate(divide="ignore")
def random_case(seed: int) -> Case:
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    is_hidden, is_series = family == "hmm", rng.random() < 0.15
    has_death = not is_series and rng.random() < 0.6
    living = int(rng.integers(2, 5 if is_hidden or not has_death else 4))
    size, shape = living + has_death, rng.choice(["all", "adjacent", "forward"][: 3 - is_series])
    subjects = 1 if is_series else int(rng.choice([60, 200, 600, 3000], p=[0.35, 0.4, 0.2, 0.05]))
    cycles = int(rng.integers(300, 1500) if is_series else rng.integers(12, 25))
    states, moves = np.array(list("ABCDE"[:size])), allowed_moves(size, shape, has_death)
    features = ["single series"] * is_series
    options: dict[str, Any] = {
        "states": ",".join(states),
        "allow": ",".join(f"{states[i]}:{states[j]}" for i, j in np.argwhere(moves)),
    } | ({"exact": states[-1]} if has_death else {})

    # The matrices, by class, interval and subject.
    columns = {"x": rng.normal(size=subjects).round(1), "site": rng.choice(["a", "b"], subjects)}
    columns["site"][rng.choice(subjects, 3)] = "c"
    terms = np.zeros((subjects, 0))
    if not is_series and (covariate := rng.choice(["", "x", "site"], p=[0.5, 0.2, 0.3])):
        options["covariates"] = str(covariate)
        features.append("continuous covariate" if covariate == "x" else "rare level")
        terms = (
            columns["x"][:, None] if covariate == "x" else columns["site"][:, None] == ["b", "c"]
        )
    changes = family == "piecewise" and (is_series or rng.random() < 0.7)
    cuts = np.zeros(0, int)
    if family == "piecewise":
        cuts = np.sort(
            rng.choice(np.arange(3, cycles - 5, 3), 1 + changes * rng.integers(2), False)
        )
        options |= {"cuts": len(cuts), "min_length": 3}
        options["observed"] = "changes" if changes else "visits"
    classes = 1 + (not is_series and family != "piecewise" and living < 4 and rng.random() < 0.12)
    if classes > 1:
        options["classes"] = classes
        features.append("latent classes")
    effects = rng.uniform(np.log(0.02), np.log(0.2), (classes, len(cuts) + 1, 1, size, size))
    effects[..., -1] -= has_death
    effects = effects + np.tensordot(terms, rng.normal(0, 0.5, (terms.shape[1], size, size)), 1)
    odds = moves * np.exp(effects) + np.eye(size)
    matrices, shares = odds / odds.sum(-1, keepdims=True), rng.dirichlet(np.full(classes, 5.0))
    intervals = np.searchsorted(cuts, np.arange(cycles), "right")

    # The paths, and the times at which they are recorded.
    first = np.append(rng.dirichlet(np.full(living, 3.0)), np.zeros(int(has_death)))
    member, everyone = rng.choice(classes, subjects, p=shares), np.arange(subjects)
    visited = [rng.choice(size, subjects, p=first)]
    for interval in intervals:
        visited.append(draw(matrices[member, interval, everyone, visited[-1]], rng))
    path = np.array(visited)
    is_dead, before = path >= living, np.vstack([path[:1], path[:-1]])
    is_seen = rng.random(path.shape) < (1 if changes else rng.choice([0.3, 0.6, 1]))
    is_seen[[0, -1]] = True
    is_seen = (is_seen | is_dead) & (before < living)
    truly = np.log(np.eye(size))[path]
    evidence, frame = truly, {"state": states[path]}
    if is_hidden:
        kind = str(rng.choice(["categorical", "gaussian", "gaussian", "poisson"]))
        outliers = int(rng.integers(1, 4)) if kind == "gaussian" and rng.random() < 0.4 else 0
        values, evidence = emitted(kind, path, size, living, outliers, rng)
        features += [kind, *["outliers"] * bool(outliers)]
        if kind == "categorical":
            frame["state"] = states[values]
        else:
            frame = {
                "state": np.where(is_dead, states[-1], ""),
                "y": np.where(is_dead, np.nan, values),
            }
            options |= {"emission": kind, "value": "y"}
        evidence[..., living:] = -np.inf
        evidence[is_dead] = truly[is_dead]
        if rng.random() < 0.4:
            is_known = is_seen & ~is_dead & (rng.random(path.shape) < 8 / is_seen.sum())
            frame["true"], options["true_state"] = np.where(is_known, states[path], ""), "true"
            evidence[is_known] += truly[is_known]
            features.append("rare known states")
    evidence = np.where(is_seen[..., None], evidence, 0)
    # A death is recorded in its very cycle, so the subject is alive until then.
    evidence[~is_dead, living:] = -np.inf

    opening = first if is_hidden else np.ones(size)
    by_class = [
        log_likelihood(opening, [each[k] for k in intervals], evidence) for each in matrices
    ]
    truth = logsumexp(by_class, axis=0, b=shares[:, None]).sum()
    subject, times = np.nonzero(is_seen.T)
    records = pd.DataFrame(
        {"subject": subject, "time": times}
        | {name: values[times, subject] for name, values in frame.items()}
        | {name: values[subject] for name, values in columns.items()}
    )
    return Case(family, features, records, options, float(truth))


def attempt(seed: int) -> dict[str, Any]:
    """Fit one case. Its ``verdict`` is "reached", "did not converge", "refused" or "wrong"."""
    case, began = random_case(seed), time.process_time()
    found: dict[str, Any] = {"seed": seed, "family": case.family, "features": case.features}
    try:
        fit = getattr(jm, f"fit_{case.family}")(case.records, **case.options)
    except jm.InputError as error:
        found |= {"verdict": "refused", "message": str(error)}
    else:
        gain = fit.log_likelihood - case.truth
        short = "wrong" if fit.converged else "did not converge"
        found |= {"verdict": "reached" if gain > -ROUNDING else short, "gain": round(gain, 3)}
        found |= {"parameters": fit.n_parameters, "converged": fit.converged}
    return found | {"rows": len(case.records), "seconds": round(time.process_time() - began, 2)}


def main() -> None:
    from benchmarks.recording import save

    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--seeds", type=int, nargs="+", help="fit these alone, and save nothing")
    seeds, results = options.parse_args().seeds, []
    for seed in seeds or range(MODELS):
        results.append(attempt(seed))
        print(*results[-1].values(), flush=True)
    verdicts = Counter(result["verdict"] for result in results)
    summary = {
        "verdicts": verdicts,
        "families": Counter(result["family"] for result in results),
        "features": Counter(name for result in results for name in result["features"]),
        "seconds": round(sum(result["seconds"] for result in results)),
        "slowest": max(results, key=lambda result: result["seconds"]),
        "not_reached_or_not_converged": [
            result
            for result in results
            if result["verdict"] != "reached" or not result["converged"]
        ],
    }
    print(dict(verdicts), f"in {summary['seconds']} s")
    if seeds is None:
        save("random_models", summary)
    sys.exit(bool(verdicts["wrong"] or verdicts["refused"]))


if __name__ == "__main__":
    main()
