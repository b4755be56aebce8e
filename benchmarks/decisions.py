"""The coverage of a difference in life years, and the time that a decision takes."""

import contextlib
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmarkov as jm
from benchmarks.commands import run_process
from benchmarks.recording import measure_one_part

STATES = ["stable", "progressed", "dead"]
CONTROL = np.array([[0.962, 0.034, 0.004], [0, 0.95, 0.05], [0, 0, 1]])
EFFECT, HORIZON = -0.45, 120
PLAN = """
horizon = 480
threshold = 30000
uncertain.care = { value = 12000, se = 1500, distribution = "gamma" }
uncertain.effect = { value = 0.8, interval = [0.64, 1.0], distribution = "lognormal" }
rewards.cost = { discount = 0.035, states.progressed = "care", moves."progressed:dead" = 5000 }
rewards.qalys = { discount = 0.035, states = { stable = 0.8, progressed = 0.55 } }
strategies.control.profile.arm = 0
strategies.drug = { profile.arm = 1, rewards.cost.living = 5000 }
strategies.rival.profile.arm = 0
[strategies.rival.treatment]
hazard_ratio = "effect"
moves = "all"
until = 24
wanes_until = 60
"""


def fitted_trial(seed: int, **options: object) -> jm.PanelFit:
    """200 patients in each arm, who are seen every three months for three years."""
    visits = pd.DataFrame({"subject": np.arange(5200) // 13, "time": np.arange(5200) % 13 * 3})
    effects = {"stable:progressed": {"arm": EFFECT}}
    visits["arm"] = visits.subject % 2
    rows = jm.simulate(
        CONTROL, visits, states=STATES, coefficients=effects, exact="dead", seed=seed
    )
    model = {"states": STATES, "allow": "forward", "exact": "dead", "cycle_length": "1m"}
    return jm.fit_panel(rows, covariates="arm", **model, **options)


def _months_alive(matrix: np.ndarray) -> float:
    return sum(np.linalg.matrix_power(matrix, month)[0, :2].sum() for month in range(HORIZON))


def coverage(trials: int = 1000) -> dict:
    """The default 95% interval for the months gained within ten years."""
    odds = CONTROL * np.exp([[0, EFFECT, 0], [0, 0, 0], [0, 0, 0]])
    truth = _months_alive(odds / odds.sum(1, keepdims=True)) - _months_alive(CONTROL)
    found = pd.DataFrame(
        fitted_trial(seed).life_expectancy(HORIZON, profile="arm=1", versus="arm=0").iloc[2]
        for seed in range(trials)
    )
    return {
        "trials": trials,
        "truth": truth,
        "mean_estimate": found.estimate.mean(),
        "coverage": ((found.lower <= truth) & (truth <= found.upper)).mean(),
    }


def command() -> dict:
    """The wall time of 10,000 draws of three strategies over 480 cycles, from a saved fit."""
    seconds = {}
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "plan.toml").write_text(PLAN)
        for name, options in {"likelihood": {}, "bootstrap": {"bootstrap": 10_000}}.items():
            fitted_trial(0, **options).save(Path(directory, "trial.fit"))
            arguments = ["decide", "trial.fit", "plan.toml", "--draws", "10000"]
            began = time.perf_counter()
            subprocess.check_output([sys.executable, "-m", "jaxmarkov", *arguments], cwd=directory)
            seconds[name] = time.perf_counter() - began
    return {"wall_seconds": seconds}


def _in_r(folder: str) -> dict:
    """The plain trace of ``decision_trace.R``, on the draws that the command wrote."""
    script = Path(__file__).with_name("decision_trace.R")
    run = run_process(["Rscript", script, Path(folder, "draws.csv")])
    seconds, difference = map(float, run.output.split())
    return {
        "trace_seconds": seconds,
        "peak_megabytes": run.peak_megabytes,
        "largest_relative_difference": difference,
    }


def stays() -> dict:
    """The same with a cost that falls with the time since progression, beside a trace in R."""
    plan = PLAN.replace('progressed = "care"', 'progressed = "care / sqrt(state_time)"')
    first_year = PLAN.replace('"care"', '"ifelse(state_time <= 12, care, 4000)"')
    cases = {
        "falling": (plan, {}),
        "first year": (first_year, {}),
        "falling, with a Weibull hazard": (plan, {"hazard": "progressed:dead=weibull"}),
    }
    found: dict = {}
    for name, (text, options) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "plan.toml").write_text(text)
            fitted_trial(0, **options).save(fit := Path(folder, "trial.fit"))
            line = [sys.executable, "-m", "jaxmarkov", "decide", fit, Path(folder, "plan.toml")]
            run = run_process([*line, "--draws", "10000"])
            found[name] = {"wall_seconds": run.wall_seconds, "peak_megabytes": run.peak_megabytes}
            if name == "falling":
                run_process(
                    [*line, "--draws", "10000", "--draws-output", Path(folder, "draws.csv")]
                )
                found["R"] = _in_r(folder)
    return found


def tutorial() -> dict:
    """Each command of ``docs/decisions.md``, from R's raw table to the report in Word."""
    page = (Path(__file__).parents[1] / "docs" / "decisions.md").read_text(encoding="utf-8")
    (plan,), found = re.findall(r"```toml\n(.*?)```", page, re.DOTALL), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("plan.toml").write_text(plan, encoding="utf-8")
        for line in re.findall(r"```sh\n(.*?)```", page, re.DOTALL):
            run = run_process(["sh", "-c", line])
            name = " ".join(line.split()[:2])
            found[name] = {"wall_seconds": run.wall_seconds, "peak_megabytes": run.peak_megabytes}
    return found


def main() -> None:
    """Measure one part and save it."""
    parts = {"coverage": coverage, "command": command, "stays": stays, "tutorial": tutorial}
    measure_one_part("decisions", parts, __doc__)


if __name__ == "__main__":
    main()
