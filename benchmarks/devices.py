"""A GPU beside the CPU on a grid, a proof, four kinds of fit to records and a bootstrap.

Each backend runs in a process of its own. A task runs twice, so the second wall time has no
compiling in it. The records are simulated, and no reference data are needed.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

import jaxmarkov as jm
from benchmarks.simulated_surveys import survey
from jaxmarkov.cli.process import configure_jax

# It has no square root, and its proof takes some millions of boxes.
TABLE = [[20, 160, 20], [140, 20, 40], [30, 30, 140]]
CLOCK = {"clock": "age=1/12", "covariates": "age + sex + x", "backend": "jax"}
KIDNEY = {"allow": "adjacent", "misclassify": "adjacent", "absorbing": "5", "exact": "5"}


def grid() -> float:
    table = jm.datasets.example("hiv5")
    options = {"allow": table.allow, "resolution": 9, "sample": 2**18}
    return jm.search_grid(table.path, table.cycles, **options).log_likelihood


def proof() -> float:
    fit = jm.fit_counts(TABLE, 8, prove=60)
    return fit.upper_bound


@cache
def _records() -> object:
    return jm.datasets.kidney_study(subjects=4000)


def misread_states() -> float:
    return jm.fit_hmm(_records(), **KIDNEY, starts=8, backend="jax").log_likelihood


@cache
def _survey(subjects: int = 20_000) -> pd.DataFrame:
    """With a reading that is higher among the disabled."""
    records = survey(subjects, 0, has_x=True)
    noise = np.random.default_rng(1).normal(size=len(records))
    level = (2 * (records.state == "disabled") + noise).where(records.state != "dead")
    return records.assign(level=level)


def covariates() -> float:
    return jm.fit_panel(_survey(), covariates="sex + x", backend="jax").log_likelihood


def clock() -> float:
    return jm.fit_panel(_survey(), **CLOCK).log_likelihood


def continuous_emission() -> float:
    records = _survey(5000).assign(state=lambda rows: rows.state.where(rows.state == "dead", ""))
    options = {"emission": "gaussian", "value": "level", "n_states": 3, "absorbing": "dead"}
    return jm.fit_hmm(records, **options, covariates="x", starts=8, backend="jax").log_likelihood


@cache
def _fitted() -> jm.PanelFit:
    return jm.fit_panel(_survey(5000), **CLOCK, starts=1)


def bootstrap() -> float:
    return float(_fitted().resample(bootstrap=64).intervals(method="bootstrap").standard_error[0])


TASKS = (grid, proof, covariates, clock, misread_states, continuous_emission, bootstrap)


def _timed(task: Callable[[], float]) -> dict[str, float]:
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        result = task()
        seconds.append(time.perf_counter() - began)
    return {"first_seconds": seconds[0], "seconds": seconds[1], "result": result}


def _in_process(platform: str | None) -> dict:
    setting = {"JAXMARKOV_CACHE": "off"} | ({"JAX_PLATFORMS": platform} if platform else {})
    command = [sys.executable, "-m", "benchmarks.devices", "--here"]
    return json.loads(subprocess.check_output(command, env=os.environ | setting))


def main() -> None:
    """Print each backend's times and results, and their ratio if there is a GPU."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--here", action="store_true", help="run on this process's backend alone")
    if parser.parse_args().here:
        configure_jax()
        import jax

        warnings.simplefilter("ignore", jm.NoticeWarning)
        tasks = {task.__name__: _timed(task) for task in TASKS}
        print(json.dumps({"backend": jax.default_backend(), "tasks": tasks}))
        return
    from benchmarks.recording import save

    first = _in_process(None)
    results = {first["backend"]: first["tasks"]}
    if first["backend"] != "cpu":
        results["cpu"] = _in_process("cpu")["tasks"]
        results["times_faster"] = {
            name: results["cpu"][name]["seconds"] / own["seconds"]
            for name, own in first["tasks"].items()
        }
    print(save("devices", results).read_text())


if __name__ == "__main__":
    main()
