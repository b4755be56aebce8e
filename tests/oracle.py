"""Likelihoods in plain NumPy, one cycle at a time, that share no code with the package."""

import numpy as np
import pandas as pd

STATES = ["well", "ill", "dead"]
MATRIX = np.array([[0.90, 0.07, 0.03], [0.10, 0.75, 0.15], [0, 0, 1]])


def tilted(matrix, effects, link="logit"):
    moved = matrix * np.exp(effects)
    if link == "logit":
        return moved / moved.sum(1, keepdims=True)
    moved[np.diag_indices(len(matrix))] = 0
    return moved + np.diag(1 - moved.sum(1))


def matrix_of(fit, row, interval=None):
    """The one-cycle matrix for a row's covariates, from the fit's JSON alone."""
    shown = fit.to_dict()
    base = (
        shown["transition_matrix"] if interval is None else shown["transition_matrices"][interval]
    )
    effects = np.zeros(np.shape(base))
    for c in shown["coefficients"]:
        if interval is None or c["interval"] == interval + 1:
            effects[fit.states.index(c["from"]), fit.states.index(c["to"])] += (
                c["estimate"] * row[c["term"]]
            )
    return tilted(np.array(base), effects, fit.link or "logit")


def log_likelihood(records, matrix_at, evidence, initial=None, exact=(), changes=False):
    """``matrix_at(row, time)`` is the step from a time; ``evidence(row)`` has a factor by state."""
    total = 0.0
    for _, own in records.groupby("subject"):
        rows = own.to_dict("records")
        now = evidence(rows[0]) * (1 if initial is None else initial(rows[0]))
        for before, row in zip(rows, rows[1:], strict=False):  # noqa: RUF007
            for time in range(before["time"], row["time"]):
                step, last = matrix_at(before, time), time == row["time"] - 1
                if last and row["state"] in exact:
                    now = now * (evidence(row) == 0)
                now = now @ (np.diag(np.diag(step)) if changes and not last else step)
            now = now * evidence(row)
        total += rows[0].get("weight", 1) * np.log(now.sum())
    return total


def named(states=STATES, **sets):
    """The evidence of a known state, a set of them, or a blank."""
    return lambda row: np.isin(states, sets.get(row["state"], row["state"] or states)) * 1.0


def schedule(subjects, visits, seed=0, longest=4):
    """Irregular visits with a binary covariate, and one that changes at every visit."""
    rng = np.random.default_rng(seed)
    gaps = rng.integers(1, longest + 1, (subjects, visits)) * (np.arange(visits) > 0)
    return pd.DataFrame(
        {
            "subject": np.arange(subjects).repeat(visits),
            "time": gaps.cumsum(1).ravel(),
            "treated": rng.integers(2, size=subjects).repeat(visits),
            "dose": rng.integers(-2, 3, subjects * visits) / 2,
        }
    )
