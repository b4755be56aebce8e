"""1,000 simulated four-state tables in one call of ``fit_tables``, beside ``fit_counts``."""

import argparse
import os
import warnings

import jax
import numpy as np

import jaxmarkov as jm
from benchmarks.recording import interleaved, save, time_once
from benchmarks.simulated_tables import KINDS, brisk_table, simulated_table

SIZE, CYCLES, TABLES = 4, 12, 1000
EVERY_KIND = (*KINDS, "brisk")
# The search's settings were chosen on tables with lower numbers than this.
FIRST_NUMBER = 1000
# A log-likelihood this far below that of fit_counts is a miss.
MISS = 1e-3


def one_table(kind: str, number: int) -> np.ndarray:
    """A table of one of the kinds."""
    if kind == "brisk":
        return brisk_table(SIZE, CYCLES, number)
    return simulated_table(kind, SIZE, CYCLES, number)


def timed(tables: np.ndarray, _kinds: np.ndarray) -> dict:
    """The wall and CPU time of a direct call, and of one inside the caller's ``jit``."""
    inside_jit = jax.jit(lambda counts: jm.fit_tables(counts, CYCLES))
    works = {"direct": lambda: jm.fit_tables(tables, CYCLES), "in jit": lambda: inside_jit(tables)}
    runs = interleaved(works, 2)
    return {
        "seconds": {name: run.seconds for name, run in runs.items()},
        "cpu_seconds": {name: time_once(work).seconds for name, work in works.items()},
        "load_average": os.getloadavg()[0],
        "first_call_seconds": {name: run.first_seconds for name, run in runs.items()},
    }


def maxima(tables: np.ndarray, kinds: np.ndarray) -> dict:
    """How many tables of each kind are flagged, and how many fall short. This takes minutes."""
    fits = jax.device_get(jm.fit_tables(tables, CYCLES))
    highest = np.array([jm.fit_counts(table, CYCLES).log_likelihood for table in tables])
    shortfall = highest - fits.log_likelihood
    tallies = {
        "tables": np.ones(TABLES, bool),
        "at_bound": fits.saturated_gap < MISS,
        "doubtful": fits.doubtful,
        "lower": shortfall > MISS,
        "lower_and_not_doubtful": (shortfall > MISS) & ~fits.doubtful,
        "higher": shortfall < -MISS,
    }
    return {
        kind: {name: int(flags[kinds == kind].sum()) for name, flags in tallies.items()}
        for kind in EVERY_KIND
    }


def main() -> None:
    """Measure one part and save it."""
    parts = {"time": timed, "maxima": maxima}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    part = parser.parse_args().part
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jm.NoticeWarning)
    kinds = np.resize(EVERY_KIND, TABLES)
    tables = np.array([one_table(kind, FIRST_NUMBER + n) for n, kind in enumerate(kinds)], float)
    print(save(f"table_batches_{part}", parts[part](tables, kinds)).read_text())


if __name__ == "__main__":
    main()
