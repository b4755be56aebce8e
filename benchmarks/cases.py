"""The 18 reference count tables, with the settings of the published grid study."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"

# Inner and outer tolerances of constrOptim: by table for the HIV data, else by cycles.
HIV_TOLERANCES = {"hiv3": (1e-9, 1e-11), "hiv4": (1e-12, 1e-13), "hiv5": (1e-10, 1e-12)}
STUDY_TOLERANCES = {2: (1e-8, 1e-10), 24: (1e-9, 1e-11), 100: (1e-10, 1e-12)}
COARSE_TABLES = {"hiv5", "study7", "study8"}


@dataclass(frozen=True, eq=False)
class Case:
    """A count table, its best-known maximum, and how the published study searched it."""

    name: str
    cycles: int
    counts: np.ndarray
    allowed: np.ndarray
    log_likelihood: float
    transition_matrix: np.ndarray
    resolution: int
    inner_tolerance: float
    outer_tolerance: float


def load_cases(directory: Path = REFERENCE) -> list[Case]:
    """Read the cases from ``counts.json`` in the directory of reference data."""
    return [_case(entry) for entry in json.loads((directory / "counts.json").read_text())]


def _case(entry: dict) -> Case:
    table = entry["name"].partition("_")[0]
    inner, outer = HIV_TOLERANCES.get(table) or STUDY_TOLERANCES[entry["cycles"]]
    return Case(
        name=entry["name"],
        cycles=entry["cycles"],
        counts=np.array(entry["counts"], dtype=float),
        allowed=np.array(entry["allowed"], dtype=bool),
        log_likelihood=entry["log_likelihood"],
        transition_matrix=np.array(entry["transition_matrix"]),
        resolution=9 if table in COARSE_TABLES else 21,
        inner_tolerance=inner,
        outer_tolerance=outer,
    )


def grid_starts(case: Case, count: int, seed: int = 0) -> np.ndarray:
    """Draw points uniformly, with replacement, from the case's published grid."""
    rng = np.random.default_rng(seed)
    starts = np.zeros((count, *case.allowed.shape))
    positions = np.tile(np.arange(1, case.resolution), (count, 1))
    for row, allowed in enumerate(case.allowed):
        cuts = np.sort(rng.permuted(positions, axis=1)[:, : allowed.sum() - 1], axis=1)
        starts[:, row, allowed] = np.diff(cuts, prepend=0, append=case.resolution)
    return starts / case.resolution
