"""Panel records collapsed to a count table for each gap, whatever the number of subjects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxmarkov.chain.objective import Objective, TableLikelihood, saturated_log_likelihood
from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.cohort.starts import step_counts
from jaxmarkov.data.covariates import pooled
from jaxmarkov.kernels.ladder import Ladder, ladder_value_and_gradient
from jaxmarkov.kernels.lanes import Matrices
from jaxmarkov.kernels.powers import product_count
from jaxmarkov.runtime.devices import padded_size

# Up to this many gaps get a program of their own, which is faster to run and slower to compile.
_UNROLLED_GAPS = 4


@dataclass(frozen=True)
class LadderLikelihood:
    """Tables at many gaps. The data are a ``Ladder`` with this many sizes of rise."""

    rises: int

    def in_lanes(self, matrices: Matrices, data: Ladder) -> tuple[Array, Matrices]:
        return ladder_value_and_gradient(matrices, data, self.rises)

    def of_one(self, matrix: Array, data: Ladder) -> tuple[Array, Array]:
        value, gradient = self.in_lanes(matrix[..., None], data)
        return value[0], gradient[..., 0]


def _tables(cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
    """The gaps between known states, and (2, gaps, S, S) the visits and the exact entries."""
    rows, size = cohort.histories, len(cohort.structure.states)
    if cohort.changes:
        counts = step_counts(cohort)
        return np.ones(1, int), np.stack([counts, 0 * counts])[:, None]
    before, after = rows.known_pairs()
    if not len(before):
        return np.ones(1, int), np.stack([np.diag(np.full(size, 100.0)), np.zeros((size, size))])[
            :, None
        ]
    gaps = rows.time[after] - rows.time[before]
    example, which = pooled(gaps)
    entered = cohort.entered[after] & (rows.state[before] != rows.state[after]) & (gaps > 1)
    shape = (2, len(example), size, size)
    cells = np.ravel_multi_index((entered, which, rows.state[before], rows.state[after]), shape)
    return gaps[example], np.bincount(cells, rows.weight[after], np.prod(shape)).reshape(shape)


def _ladder(gaps: np.ndarray, visits: np.ndarray, entries: np.ndarray) -> Ladder:
    stops = np.union1d(gaps, gaps[entries.any((1, 2))] - 1)
    rises = [
        bit
        for step in np.diff(stops, prepend=0).tolist()
        for bit in range(step.bit_length())
        if step >> bit & 1
    ]
    rise: Any = np.pad(rises, (0, padded_size(len(rises)) - len(rises))).astype(np.int32)
    tables = np.zeros((2, len(rise), *visits.shape[1:]))
    tables[:, np.searchsorted(np.cumsum(2 ** rise.astype(int)), gaps)] = visits, entries
    return Ladder(rise, tables[0], tables[1] if entries.any() else None)


def panel_objective(cohort: Cohort) -> Objective:
    """The likelihood of the known states without covariates."""
    gaps, (visits, entries) = _tables(cohort)
    shared = cohort.structure, visits + entries, gaps
    bound = saturated_log_likelihood(visits)
    if len(gaps) <= _UNROLLED_GAPS and not entries.any():
        steps = tuple(gaps.tolist())
        return Objective(TableLikelihood(steps), visits, *shared, product_count(steps), bound)
    ladder = _ladder(gaps, visits, entries)
    rises = int(ladder.rise.max()) + 1
    weights = (visits + entries).sum((1, 2))
    periods = range(2, len(cohort.structure.states) + 1)
    varied = all(
        np.bincount(gaps % period, weights).max() < 0.9 * weights.sum() for period in periods
    )
    products = len(ladder.rise) + rises
    return Objective(LadderLikelihood(rises), ladder, *shared, products, bound, varied)
