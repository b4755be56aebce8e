"""1,000 simulated four-state tables in one call of ``fit_tables``, beside ``fit_counts``."""

import argparse
import time
import warnings

import jax
import numpy as np

import jaxmarkov as jm
from benchmarks.recording import interleaved, save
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


def main() -> None:
    """Time the batch, compare its maxima, and save the results."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compare", type=int, default=TABLES, help="tables for fit_counts")
    compared = parser.parse_args().compare
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jm.NoticeWarning)
    kinds = np.resize(EVERY_KIND, TABLES)
    tables = np.array([one_table(kind, FIRST_NUMBER + n) for n, kind in enumerate(kinds)], float)
    inside_jit = jax.jit(lambda counts: jm.fit_tables(counts, CYCLES))
    works = {"direct": lambda: jm.fit_tables(tables, CYCLES), "in jit": lambda: inside_jit(tables)}
    runs = interleaved(works, 3)
    fits, began = jax.device_get(runs["direct"].result), time.perf_counter()
    shortfall = np.full(TABLES, np.nan)
    shortfall[:compared] = [
        jm.fit_counts(table, CYCLES).log_likelihood for table in tables[:compared]
    ]
    shortfall -= fits.log_likelihood
    tallies = {
        "tables": np.ones(TABLES, bool),
        "compared": np.isfinite(shortfall),
        "at_bound": fits.saturated_gap < MISS,
        "doubtful": fits.doubtful,
        "lower": shortfall > MISS,
        "lower_and_not_doubtful": (shortfall > MISS) & ~fits.doubtful,
        "higher": shortfall < -MISS,
    }
    results = {
        "seconds": {name: run.seconds for name, run in runs.items()},
        "first_call_seconds": {name: run.first_seconds for name, run in runs.items()},
        "fit_counts_seconds": time.perf_counter() - began,
        "unflagged_shortfalls": shortfall[tallies["lower_and_not_doubtful"]],
        "kinds": {
            kind: {name: int(flags[kinds == kind].sum()) for name, flags in tallies.items()}
            for kind in EVERY_KIND
        },
    }
    print(save("table_batches", results).read_text())


if __name__ == "__main__":
    main()
