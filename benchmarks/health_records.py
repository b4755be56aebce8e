"""Random effects, the visit process, clustered errors and the checks, on simulated records."""

import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxmarkov as jm
from benchmarks.commands import time_command
from benchmarks.hmm import KIDNEY, first_start
from benchmarks.hmm_study import quantities
from benchmarks.recording import measure_one_part
from jaxmarkov.datasets.kidney import MECHANISMS, kidney_cohort, kidney_model, kidney_study
from jaxmarkov.fitting.maxima import TOLERANCE
from jaxmarkov.runtime.workers import available_cores

COHORTS = 500
STATES = ["well", "ill", "dead"]
MATRIX = np.array([[0.92, 0.06, 0.02], [0.08, 0.84, 0.08], [0, 0, 1]])
MODEL: dict[str, Any] = {"states": STATES, "absorbing": "dead", "exact": "dead"}
MISREAD = np.array([[0.9, 0.1, 0], [0.15, 0.85, 0], [0, 0, 1]])
NORMAL = {"y": ("gaussian", {"mean": [0, 3], "sd": [1, 1]})}
MOVES, CHANCES, DEVIATION, EFFECT = "well:ill,ill:dead", (0.1, 0.4, 1), 0.8, 0.4
CLINICS, LAST_DAY = 60, 6 * 365
_VISITS = {"visit_process": True, "planned": "planned"}
STUDY_MODELS: dict[str, dict[str, Any]] = {
    "without": {},
    "with": _VISITS,
    "with the last reading": _VISITS | {"visit_covariates": "C(reading)"},
}


def _quietly(work: Callable[[int], dict], seed: int) -> dict:
    warnings.simplefilter("ignore", jm.NoticeWarning)
    return work(seed)


def _replicates(work: Callable[[int], dict], count: int) -> pd.DataFrame:
    with ProcessPoolExecutor(available_cores(), get_context("spawn")) as pool:
        return pd.DataFrame(
            pool.map(partial(_quietly, work), range(count), chunksize=min(count // 10, 5))
        )


def _simulated(
    seed: int, matrix: Any = MATRIX, visits: Any = range(0, 21, 2), **more: Any
) -> pd.DataFrame:
    more = {"subjects": 400} | more
    return jm.simulate(matrix, visits, states=STATES, exact="dead", seed=seed, **more)


def _in_clinics(seed: int) -> pd.DataFrame:
    """One cycle, in clinics that are treated whole, with an effect of their own."""
    clinic = np.arange(20 * CLINICS).repeat(2) % CLINICS
    visits = {"subject": np.arange(len(clinic)) // 2, "time": np.arange(len(clinic)) % 2}
    return jm.simulate(
        [[0.7, 0.3], [0, 1]],
        pd.DataFrame(visits).assign(clinic=clinic, arm=clinic % 2),
        coefficients={"1:2": {"arm": EFFECT}},
        random="1:2",
        random_sd=DEVIATION,
        random_by="clinic",
        seed=seed,
    )


def _marginal_effect() -> float:
    """The log odds ratio between the arms over all clinics, which clustered errors are about."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(61)
    chances = (
        expit(np.log(3 / 7) + np.array([[0], [EFFECT]]) + DEVIATION * nodes)
        @ weights
        / weights.sum()
    )
    return float(np.diff(np.log(chances / (1 - chances)))[0])


def _covered(seed: int) -> dict:
    records = _simulated(seed, random=MOVES, random_sd=DEVIATION)
    effect = jm.fit_panel(records, **MODEL, random=MOVES, starts=2).random_effects
    records = _simulated(seed, visits=[0, 20], visit_probabilities=CHANCES)
    table = jm.fit_panel(records, **MODEL, visit_process=True, starts=2).intervals()
    clinics, ratio = _in_clinics(seed), np.exp(_marginal_effect())
    fit = partial(jm.fit_panel, clinics, covariates="arm", absorbing="2", starts=2)
    (robust,), (naive,) = fit(cluster="clinic").coefficients, fit().coefficients
    shared = fit(random="1:2", random_by="clinic").random_effects
    visits = zip(table[table.parameter == "visit"].itertuples(), CHANCES, strict=False)
    return {
        "deviation between subjects": effect.lower <= DEVIATION <= effect.upper,
        "deviation between clinics": shared.lower <= DEVIATION <= shared.upper,
        **{
            f"visit chance {k}": row.lower <= v <= row.upper for k, (row, v) in enumerate(visits, 1)
        },
        "clustered coefficient": robust.lower <= ratio <= robust.upper,
        "the same without --cluster": naive.lower <= ratio <= naive.upper,
    }


def coverage() -> dict:
    """How often the default 95% intervals hold the truth."""
    return {"cohorts": COHORTS, "coverage": _replicates(_covered, COHORTS).mean().to_dict()}


def _rejected(seed: int, fault: str | None) -> dict:
    faster = MATRIX + np.array([[-0.08, 0.08, 0], [0, 0, 0], [0, 0, 0]])
    faults: dict[str | None, dict[str, Any]] = {
        "a change in time": {"matrix": [MATRIX, faster], "cuts": [10]},
        "heavy tails": {
            "emissions": {"y": ("student_t", {"location": [0, 3], "scale": [1, 1], "df": [5, 5]})}
        },
    }
    more = faults.get(fault, {})
    records = _simulated(seed, **{"emissions": NORMAL} | more)
    if fault == "a level for each patient":
        records["y"] += np.random.default_rng(seed).normal(0, 0.5, 401)[records.subject]
    fits = {
        "measured": jm.fit_hmm(
            records, **MODEL, emission="gaussian", value="y", initial="well", starts=1
        )
    }
    if fault in (None, "a change in time"):
        records = _simulated(seed, emission_matrix=MISREAD, **more)
        fits["misread"] = jm.fit_hmm(records, **MODEL, initial="well", starts=1)
    tests = {
        f"{name}: {kind}": getattr(own, f"{kind}_test")
        for name, fit in fits.items()
        for own in jm.check_fit(fit).outcomes
        for kind in ("prevalence", "moves", "residual")
    }
    if fault is None or fault == "visits by state":
        chances = (0.2, 0.2 if fault is None else 0.3, 1)
        records = _simulated(seed, visits=[0, 20], visit_probabilities=chances)
        tests["visits"] = jm.fit_panel(records, **MODEL, visit_process=True, starts=1).visit_test
        records = _simulated(seed, random=MOVES, random_sd=0 if fault is None else DEVIATION)
        tests["random effect"] = jm.fit_panel(
            records, **MODEL, random=MOVES, starts=1
        ).random_effects
    return {
        name: np.nan if test is None else float(test.p_value < 0.05) for name, test in tests.items()
    }


def checks() -> dict:
    """How often each test rejects at 5%, under a true model and under wrong ones."""
    faults = None, "a change in time", "heavy tails", "a level for each patient", "visits by state"
    runs = {
        f or "true model": _replicates(partial(_rejected, fault=f), 100 if f else COHORTS)
        for f in faults
    }
    return {
        name: {
            "cohorts": len(found),
            "rejected": found.mean().dropna().to_dict(),
            "tested": found.count().to_dict(),
        }
        for name, found in runs.items()
    }


def _study_estimates(number: int, mechanism: str, names: tuple[str, ...]) -> dict:
    """The cohorts of ``hmm_study``, whose last day is a planned visit."""
    records = kidney_study(
        mechanism, 1, seed=1000 * (10 * MECHANISMS.index(mechanism) + 1) + number
    )
    records["planned"], found = (records.time == LAST_DAY) & (records.state < 5), {}
    model = {"allow": "adjacent", "absorbing": "5", "misclassify": "adjacent", "exact": "5"}
    records["reading"] = records.state.clip(upper=4)
    for name in names:
        problem, start = first_start(records, **model, **STUDY_MODELS[name])
        end = problem.climb(start[None], tolerance=TOLERANCE / 10)
        point, spec = end.point[0], problem.likelihood.model
        parts = spec.initial(point, spec.zero)[0], spec.matrices(point, spec.zero)[0, 0]
        estimates = quantities(*parts, spec.emission(0, point, spec.zero)[0], 1)
        found |= {(name, key): value for key, value in estimates.items()}
        found[name, "converged"] = end.residual[0] <= TOLERANCE
    return found


def study(
    replicates: int = 10,
    mechanisms: tuple[str, ...] = MECHANISMS,
    names: tuple[str, ...] = ("without", "with"),
) -> dict:
    """Bias in the study of Luo and others, without and with the visit process."""
    truth, results = quantities(*kidney_model(), 1), {}
    for mechanism in mechanisms:
        found = _replicates(partial(_study_estimates, mechanism=mechanism, names=names), replicates)
        for name in names:
            bias = pd.DataFrame({key: found[name, key] - value for key, value in truth.items()})
            results[f"{mechanism}, {name}"] = {
                "converged": int(found[name, "converged"].sum()),
                "bias": bias.mean().round(5).to_dict(),
                "in_monte_carlo_errors": (bias.mean() / bias.sem()).round(1).to_dict(),
            }
    return {"replicates": replicates, **results}


def kidney_records(part: str, patients: int = 66_633) -> pd.DataFrame:
    """The women's model, with chance visits over six and a half years, or with a random effect."""
    initial, matrix, emission = kidney_model("women")
    given: dict[str, Any] = {"states": list("ABCDEF"), "from_state": initial, "exact": "F"}
    given["emissions"] = {
        "seen": ("categorical", dict(zip("1234", emission[:, :4].T, strict=True)))
    }
    if part == "visits":
        chances = np.array([1.1, 1.5, 2.5, 6, 15, 1000]) / 1000
        records = jm.simulate(
            matrix, [0, 2373], subjects=patients, visit_probabilities=chances, **given
        )
    else:
        visits = kidney_cohort(patients, women=1.0)[["subject", "time"]]
        records = jm.simulate(matrix, visits, random="A:B,B:C,C:D,D:E", random_sd=0.5, **given)
    return records.assign(state=records.seen.mask(records.state == "F", "5"))[
        ["subject", "time", "state"]
    ]


def commands() -> dict:
    """The whole command on 66,633 patients with daily cycles."""
    flags = f"--states A,B,C,D,E,F --allow adjacent --absorbing F --exact F --misclassify {KIDNEY}"
    parts = {"visits": "--visit-process", "random": "--random A:B,B:C,C:D,D:E"}
    return {
        part: time_command(kidney_records(part), "hmm", *f"{flags} {more}".split())
        for part, more in parts.items()
    }


def main() -> None:
    """Measure one part and save it."""
    parts = {"coverage": coverage, "checks": checks, "study": study, "commands": commands}
    parts["readings"] = partial(study, 10, ("MAR",), ("with the last reading",))
    measure_one_part("health_records", parts, __doc__)


if __name__ == "__main__":
    main()
