"""Large fits on a device, as multiples of a page of plain JAX that fits one of them.

A time is the CPU time of a whole command on one core, with an empty compilation cache. All records
are simulated. The prototype and the daily records come with the reference data.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

import jaxmarkov as jm
from benchmarks.cases import REFERENCE
from benchmarks.commands import run_process
from benchmarks.hmm import KIDNEY
from benchmarks.recording import interleaved, measure_one_part, time_once
from benchmarks.simulated_surveys import STATES, survey
from jaxmarkov.datasets.kidney import kidney_cohort
from jaxmarkov.engine.device.blocks import filled_share

PROTOTYPE = REFERENCE.parent / "prototypes" / "survey_fit.py"
DAILY = REFERENCE.parent / "faults" / "questions" / "daily10y.csv"
SURVEY = {"clock": "age=1/12", "covariates": "age+sex+x"}
HIDDEN = {"states": "A,B,C,D,E,F", "allow": "adjacent", "absorbing": "F", "exact": "F"}


def many_covariates(subjects: int = 3000, terms: int = 100) -> pd.DataFrame:
    """Three yearly visits with monthly cycles, in which each move is seen about 200 times."""
    rng, waves = np.random.default_rng(0), []
    values = pd.DataFrame(rng.normal(size=(subjects, terms)).round(3)).add_prefix("x")
    odds = np.tile([[1, 0.005, 0.004], [0.014, 1, 0.012], [0, 0, 1]], (subjects, 1, 1))
    odds[:, 0, 1] *= np.exp(0.3 * values.x0.to_numpy())
    yearly = np.linalg.matrix_power(odds / odds.sum(2, keepdims=True), 12)
    state, followed = 1 * (rng.random(subjects) < 0.27), np.ones(subjects, bool)
    for month in (0, 12, 24):
        wave = {"subject": np.arange(subjects), "time": month, "state": np.take(STATES, state)}
        waves.append(pd.concat([pd.DataFrame(wave), values], axis=1)[followed])
        followed, rows = state < 2, yearly[np.arange(subjects), state]
        state = (rows.cumsum(1)[:, :2] <= rng.random((subjects, 1))).sum(1)
    return pd.concat(waves).sort_values(["subject", "time"], ignore_index=True)


CASES: dict[str, tuple[str, Callable[[], pd.DataFrame], dict[str, str]]] = {
    "survey": ("panel", partial(survey, 50_000, 0, has_x=True), SURVEY),
    "kidney": ("hmm", partial(kidney_cohort, 66_633, women=1.0), HIDDEN | {"misclassify": KIDNEY}),
    "daily": (
        "panel",
        partial(pd.read_csv, DAILY),
        {"clock": "age", "cycle_length": "1d", "covariates": "age"},
    ),
    "100 covariates": (
        "panel",
        many_covariates,
        {"covariates": "+".join(f"x{k}" for k in range(100))},
    ),
    "million": ("panel", partial(survey, 1_000_000, 0, has_x=True), SURVEY),
}


def _command(name: str, path: Path) -> list[str]:
    kind, _, options = CASES[name]
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    return [sys.executable, "-m", "jaxmarkov", kind, str(path), *flags, "--json"]


def fits(repeats: int = 3) -> dict[str, Any]:
    """The medians of some rounds, in each of which the prototype runs too."""
    with tempfile.TemporaryDirectory() as directory:
        commands = {"prototype": [sys.executable, str(PROTOTYPE), f"{directory}/survey.csv"]}
        for name, (_, records, _) in CASES.items():
            records().to_csv(path := Path(directory, f"{name}.csv"), index=False)
            commands[name] = _command(name, path)
        runs: dict[str, list] = {name: [] for name in commands}
        for number in range(repeats):
            for name, command in commands.items():
                if name != "million" or not number:
                    runs[name].append(run_process(command, cores=1))
    unit, rows = median(run.cpu_seconds for run in runs["prototype"]), {}
    for name, own in runs.items():
        seconds, result = [run.cpu_seconds for run in own], json.loads(own[0].output)
        rows[name] = {
            "cpu_seconds": seconds,
            "multiple": median(seconds) / unit,
            "peak_megabytes": max(run.peak_megabytes for run in own),
            "log_likelihood": result if name == "prototype" else result["log_likelihood"],
            "converged": name == "prototype" or result["converged"],
        }
    return rows


def bootstrap() -> dict[str, Any]:
    """1,000 refits of 5,000 subjects, with compiling. The host's time is scaled up from 20."""
    records, seconds = survey(5000, 0, has_x=True), {}
    for backend, count in (("numpy", 10), ("auto", 1000), ("numpy", 10)):
        fit = jm.fit_panel(records, **SURVEY, backend=backend)
        spent, drawn = time_once(lambda: [fit.resample(bootstrap=count)])  # noqa: B023
        seconds.setdefault(backend, []).append(spent * 1000 / count)
        assert not drawn[0].bootstrap.failed
    host, device = np.mean(seconds["numpy"]), seconds["auto"][0]
    return {"numpy_seconds": host, "default_seconds": device, "ratio": host / device}


def gradients() -> dict[str, Any]:
    """One value and gradient at the estimate: by hand in NumPy, and by autodiff once compiled."""
    rows = {}
    for name in ("survey", "kidney", "daily", "100 covariates"):
        kind, records, options = CASES[name]
        fit = getattr(jm, f"fit_{kind}")(records(), **options, starts=1, backend="jax")
        device, point = fit._problem(), fit._estimate.point[:, None] + 1e-3
        host = replace(device, likelihood=device.with_cuts(()))
        works = {
            label: partial(own.likelihood.evaluate, point, own.pooled_weights, 0.0)
            for label, own in (("hand", host), ("autodiff", device))
        }
        hand, autodiff = interleaved(works, clock=time.process_time).values()
        difference = np.abs(hand.result[1] - autodiff.result[1]).max()
        rows[name] = {
            "hand_seconds": hand.seconds,
            "autodiff_seconds": autodiff.seconds,
            "difference": difference / np.abs(hand.result[1]).max(),
            "filled_share": filled_share(device.likelihood.data(None)[0]),
        }
    return rows


def main() -> None:
    """Measure one part and save it."""
    parts = {part.__name__: part for part in (fits, bootstrap, gradients)}
    measure_one_part("engine", parts, __doc__)


if __name__ == "__main__":
    main()
