"""Models with an age clock: bias and coverage of health expectancy, and the cost of a fit."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

import jaxmarkov as jm
from benchmarks.cases import REFERENCE
from benchmarks.commands import time_command
from benchmarks.recording import measure_one_part
from benchmarks.simulated_surveys import STATES, expected_years, survey, true_matrices

AGE, CLOSING_AGE, SUBJECTS = 65, 110, 1000


def _expectancies(seed: int) -> np.ndarray:
    """For those healthy at 65: the estimates and limits of healthy, disabled and total years."""
    warnings.simplefilter("ignore", jm.NoticeWarning)
    records = survey(SUBJECTS, seed)
    # An age in whole months lets subjects share their matrices.
    records["age"] = (records.age * 12).round() / 12
    fit = jm.fit_panel(records, clock="age=1/12", covariates="age + sex", states=STATES)
    table = fit.life_table(AGE, profile="sex=0", closing_age=CLOSING_AGE, half_cycle=True)
    rows = table.loc[table["from"] == "healthy", ["estimate", "lower", "upper"]]
    return rows.assign(converged=1.0 * fit.converged).to_numpy().T


def coverage(surveys: int = 500) -> dict:
    """Monthly cycles, with six waves two years apart."""
    years = expected_years(true_matrices(np.arange(12 * AGE, 12 * CLOSING_AGE) / 12, 0))[0, :2]
    truth = np.append(years, years.sum())
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        estimate, lower, upper, converged = np.stack(
            list(pool.map(_expectancies, range(surveys))), axis=1
        )
    return {
        "surveys": surveys,
        "subjects": SUBJECTS,
        "converged": converged.mean(),
        "years": ["healthy", "disabled", "total"],
        "truth": truth,
        "bias": estimate.mean(0) - truth,
        "monte_carlo_error": estimate.std(0, ddof=1) / np.sqrt(surveys),
        "coverage": ((lower <= truth) & (truth <= upper)).mean(0),
    }


def commands() -> dict:
    """Whole commands. With a continuous covariate, no two subjects share a matrix."""
    work = pd.read_csv(REFERENCE / "work.csv", keep_default_na=False)
    table = (
        "--subject ID --time Age --state State --missing NA --covariates Gender+Age+I(Age**2) "
        "--clock Age=1 --ages 50 --strata Gender --closing-age 99 --half-cycle"
    )
    model = ["--clock", "age=1/12", "--covariates", "age + sex + x"]
    return {
        "work_yearly": time_command(work, "panel", *table.split()),
        "work_five_yearly": time_command(work[work.Age % 5 == 0], "panel", *table.split()),
        "survey_5000": time_command(survey(5000, 0, has_x=True), "panel", *model),
    }


def main() -> None:
    """Measure one part and save it."""
    parts = {"coverage": coverage, "commands": commands}
    measure_one_part("surveys", parts, __doc__)


if __name__ == "__main__":
    main()
