"""What a user waits for on cav: the wall time of whole processes, beside msm's in the same run.

Each command is timed with an empty cache, and with one that other models and data have filled.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.cases import REFERENCE
from benchmarks.commands import write_bytecode
from benchmarks.recording import save
from benchmarks.simulated_cohorts import misread, panel

CAV = REFERENCE / "cav.csv"
MSM = ["Rscript", REFERENCE.parent / "msm_fits.R", CAV]
JAXMARKOV = [sys.executable, "-m", "jaxmarkov"]

PANEL = {"allow": "1:2,2:1,2:3,3:2,1:4,2:4,3:4", "exact": "4"}
HIDDEN = {
    "allow": "1:2,2:3,1:4,2:4,3:4",
    "misclassify": "1:2,2:1,2:3,3:2",
    "initial": "1",
    "exact": "4",
}
# The names are those of msm_fits.R. The model "men" is fitted to the subjects whose sex is 0.
MODELS = {
    "panel": ("panel", PANEL),
    "sex": ("panel", PANEL | {"covariates": "sex"}),
    "donor": ("panel", PANEL | {"covariates": "donor_age"}),
    "covariates": ("panel", PANEL | {"covariates": "sex + donor_age"}),
    "men": ("panel", PANEL | {"covariates": "donor_age"}),
    "cut": ("panel", PANEL | {"at": "36"}),
    "hidden": ("hmm", HIDDEN),
    "hidden_donor": ("hmm", HIDDEN | {"covariates": "donor_age"}),
}
SINGLE = ("panel", "covariates", "hidden")
# This module imports JAX, so the process that is timed must not import it.
EIGHT_FITS = """
import json, sys
import pandas as pd
import jaxmarkov as jm

cav = pd.read_csv(sys.argv[1])
for name, (kind, options) in json.loads(sys.argv[2]).items():
    fit = getattr(jm, f"fit_{kind}")(cav[cav.sex == 0] if name == "men" else cav, **options)
    print(name, fit.log_likelihood if fit.converged else "nan")
"""


def timed(command: list, repeats: int, cache: Path | None = None) -> tuple[float, str]:
    """The median seconds, and the output. Each run has its own copy of the cache, or a new one."""
    seconds = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as directory:
            if cache is not None:
                shutil.copytree(cache, directory, dirs_exist_ok=True)
            environment, began = os.environ | {"JAXMARKOV_CACHE": directory}, time.perf_counter()
            run = subprocess.run(
                command, env=environment, capture_output=True, text=True, check=False
            )
            seconds.append(time.perf_counter() - began)
        if run.returncode:
            raise RuntimeError(run.stderr)
    return median(seconds), run.stdout


def log_likelihoods(output: str) -> dict[str, float]:
    """From lines of a model's name and its value."""
    return {name: float(value) for name, value in map(str.split, output.splitlines())}


def filled_cache(directory: Path) -> Path:
    """Fit other models to other, simulated data."""
    path, cache = directory / "simulated.csv", directory / "cache"
    cache.mkdir()
    misread(panel(2000, covariates=True)).to_csv(path, index=False)
    for arguments in (
        ["counts", "--example", "hiv5"],
        ["panel", path, "--absorbing", "4", "--covariates", "sex"],
        ["hmm", path, "--allow", "forward", "--misclassify", "adjacent", "--absorbing", "4"],
    ):
        environment = os.environ | {"JAXMARKOV_CACHE": str(cache)}
        subprocess.run(JAXMARKOV + arguments, env=environment, capture_output=True, check=True)
    return cache


def one_model(name: str, cache: Path, repeats: int) -> dict:
    """One command beside one R process."""
    kind, options = MODELS[name]
    command = [*JAXMARKOV, kind, CAV, *(f"--{key}={value}" for key, value in options.items())]
    empty, output = timed([*command, "--json"], repeats)
    filled, _ = timed([*command, "--json"], repeats, cache)
    msm, theirs = timed([*MSM, name], repeats)
    return {
        "seconds": {"empty_cache": empty, "filled_cache": filled, "msm": msm},
        "multiple_of_msm": {"empty_cache": empty / msm, "filled_cache": filled / msm},
        "log_likelihood": json.loads(output)["log_likelihood"],
        "msm_log_likelihood": log_likelihoods(theirs)[name],
    }


def eight_models(repeats: int) -> dict:
    """One Python process with an empty cache beside one R process."""
    seconds, ours = timed([sys.executable, "-c", EIGHT_FITS, CAV, json.dumps(MODELS)], repeats)
    msm, theirs = timed([*MSM, *MODELS], repeats)
    return {
        "seconds": {"empty_cache": seconds, "msm": msm},
        "times_faster": msm / seconds,
        "log_likelihoods": log_likelihoods(ours),
        "msm_log_likelihoods": log_likelihoods(theirs),
    }


def main() -> None:
    """Measure and save. msm's likelihood has a density for each death, as only `--rates` has."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="runs behind each median")
    repeats = parser.parse_args().repeats
    write_bytecode()
    with tempfile.TemporaryDirectory() as directory:
        cache = filled_cache(Path(directory))
        results = {name: one_model(name, cache, repeats) for name in SINGLE}
    results["eight_models"] = eight_models(repeats)
    seconds, _ = timed([*JAXMARKOV, "counts", "--example", "hiv4"], repeats)
    results["hiv4"] = {"seconds": {"empty_cache": seconds}}
    print(save("waiting", results).read_text())


if __name__ == "__main__":
    main()
