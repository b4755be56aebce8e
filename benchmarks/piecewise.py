"""The search for cuts: on the Rotterdam cohort beside statsmodels, and on simulated days."""

import warnings

import numpy as np
import pandas as pd

import jaxmarkov as jm
from benchmarks.cases import REFERENCE
from benchmarks.commands import time_command
from benchmarks.recording import cpu_time, measure_one_part, time_once

MOVES, LEAST, SAMPLE = "well:ill,well:dead,ill:dead", 12, 200
DAILY_CUTS = [365, 1100, 2200, 3650, 5500]


def _person_months(records: pd.DataFrame) -> pd.DataFrame:
    spells = records.join(records.groupby("subject").shift(-1).add_suffix("_next")).dropna()
    steps = spells.loc[spells.index.repeat((spells.time_next - spells.time).astype(int))]
    steps = steps.assign(time=steps.time + steps.groupby(level=0).cumcount())
    steps["to"] = steps.state_next.where(steps.time == steps.time_next - 1, steps.state)
    return steps.value_counts(["time", "state", "hormon", "chemo", "to"]).reset_index()


def _with_statsmodels(steps: pd.DataFrame, begin: int, end: int) -> float:
    """CPU seconds for one segment: a multinomial logit of pooled counts is a Poisson model."""
    import statsmodels.api as sm

    seconds, own = 0.0, steps[steps.time.between(begin, end - 1)]
    for origin, ends in (("well", ["well", "ill", "dead"]), ("ill", ["ill", "dead"])):
        table = own[own.state == origin].pivot_table("count", ["hormon", "chemo"], "to", "sum")
        if table.empty:
            continue
        terms = np.column_stack([np.ones(len(table)), table.index.to_frame()])
        design = np.hstack(
            [
                np.kron(np.eye(len(table)), np.ones((len(ends), 1))),
                np.kron(terms, np.eye(len(ends))[:, 1:]),
            ]
        )
        counts = table.reindex(columns=ends).fillna(0).to_numpy().ravel()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds += time_once(
                lambda y=counts, x=design: sm.GLM(y, x, sm.families.Poisson()).fit().llf
            ).seconds
    return seconds


def beside_statsmodels() -> dict:
    """Their time is that of a sample of the segments, scaled up, without pooling the counts."""
    records = pd.read_csv(REFERENCE / "rotterdam.csv")

    def ours() -> jm.PiecewiseFit:
        return jm.fit_piecewise(
            records, allow=MOVES, cuts=2, min_length=LEAST, covariates="hormon + chemo"
        )

    first, (seconds, fit) = time_once(ours).seconds, cpu_time(ours)
    last, steps = records.time.max(), _person_months(records)
    pairs = [(a, b) for a in range(LEAST, last) for b in range(a + LEAST, last - LEAST + 1)]
    segments = sorted({own for a, b in pairs for own in ((0, a), (a, b), (b, last))})
    chosen = np.random.default_rng(0).choice(segments, SAMPLE, replace=False)
    _with_statsmodels(steps, 0, last)
    theirs = np.mean([_with_statsmodels(steps, *segment) for segment in chosen]) * len(segments)
    return {
        "cuts": fit.cuts,
        "first_call_seconds": first,
        "seconds": seconds,
        "segments": len(segments),
        "statsmodels_sample": SAMPLE,
        "statsmodels_seconds": theirs,
        "ratio": theirs / seconds,
    }


def commands() -> dict:
    """Whole commands, compiling included."""
    flags = f"--allow {MOVES} --cuts 2 --min-length {LEAST} --covariates hormon+chemo+age+nodes"
    base = np.array([[0, 2e-4, 3e-5], [2e-4, 0, 3e-4], [0, 0, 0]])
    matrices = [
        base * speed + np.diag(1 - speed * base.sum(1)) for speed in (2, 0.7, 1.5, 0.5, 1.2, 0.4)
    ]
    daily = jm.simulate(matrices, [0, 7305], cuts=DAILY_CUTS, subjects=10_000, observed="changes")
    return {
        "four_covariates": time_command(
            pd.read_csv(REFERENCE / "rotterdam.csv"), "piecewise", *flags.split()
        ),
        "daily": {"true_cuts": DAILY_CUTS}
        | time_command(daily, "piecewise", "--cuts", "5", "--min-length", "30"),
    }


def main() -> None:
    """Measure one part and save it."""
    parts = {"statsmodels": beside_statsmodels, "commands": commands}
    measure_one_part("piecewise", parts, __doc__)


if __name__ == "__main__":
    main()
