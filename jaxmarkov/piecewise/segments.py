"""The best log-likelihood of each stretch of time on its own, where every change is recorded."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.kernels import lanes
from jaxmarkov.runtime.devices import Progress, over_devices, padded_size
from jaxmarkov.solvers.multinomial import best_values

# Numbers in the counts of one block of regressions, which keeps it in the cache.
_BLOCK_NUMBERS = 2**14
_BLOCKS_PER_CALL = 32


def steps_before(cohort: Cohort, edges: np.ndarray, origin: int, *, by_pattern: bool) -> np.ndarray:
    """(edges, S, patterns) the one-cycle steps out of a state that start before each edge."""
    rows, size = cohort.histories, len(cohort.structure.states)
    spell = np.flatnonzero(~rows.last & (rows.state == origin))
    pattern, weight = cohort.covariates.pattern[spell] * by_pattern, rows.weight[spell]
    shape = (len(edges) + 1, size, len(cohort.covariates.values) if by_pattern else 1)

    def before(time: np.ndarray, state: Any, amount: np.ndarray) -> np.ndarray:
        cells = np.ravel_multi_index((np.searchsorted(edges, time, "right"), state, pattern), shape)
        return np.bincount(cells, amount, np.prod(shape)).reshape(shape).cumsum(0)[:-1]

    begin, final = rows.time[spell], rows.time[spell + 1] - 1
    counts = before(final, rows.state[spell + 1], weight).astype(float)
    for time, sign in ((begin, 1), (final, -1)):
        reached = (edges - edges[0])[:, None, None] * before(time, origin, weight)
        counts += sign * (reached - before(time, origin, weight * (time - edges[0])))
    return counts


def _fill(values: np.ndarray, size: int, axis: int = -1) -> np.ndarray:
    return np.take(values, np.minimum(np.arange(size), values.shape[axis] - 1), axis)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Proportions:
    """Without covariates a segment's best matrix is its proportions, from running totals.

    Attributes:
        stays: (rows, edges) for the states with something to estimate.
        moves: (rows, moves, edges) likewise, padded with zeros.
        room: (rows, 1) the probability that is not fixed.
        floor: (rows, 1) the least chance of staying.
    """

    stays: Any
    moves: Any
    room: Any
    floor: Any

    @classmethod
    def of(cls, cohort: Cohort, edges: np.ndarray) -> "Proportions":
        structure = cohort.structure
        live, stay = np.flatnonzero(structure.free.sum(1) > 1), np.diag(structure.free)
        leaving = structure.free & ~np.eye(len(stay), dtype=bool)
        stays, moves = (
            np.zeros((len(live), len(edges))),
            np.zeros((len(live), leaving.sum(1).max(), len(edges))),
        )
        for k, i in enumerate(live):
            counts = steps_before(cohort, edges, int(i), by_pattern=False)[..., 0].T
            stays[k], moves[k, : leaving[i].sum()] = counts[i] * stay[i], counts[leaving[i]]
        floor = (structure.min_stay * stay)[live, None]
        return cls(stays, moves, structure.room[live, None] + floor, floor)

    def backwards(self) -> "Proportions":
        return replace(self, stays=-self.stays[..., ::-1], moves=-self.moves[..., ::-1])

    def padded(self, size: int) -> "Proportions":
        return replace(self, stays=_fill(self.stays, size), moves=_fill(self.moves, size))

    def ending_at(self, end: Array) -> Array:
        def weighted(counts: Array, values: Array) -> Array:
            return counts * lanes.log(jnp.where((counts > 1e-9) & (values > 0), values, 1))

        stays = jnp.maximum(self.stays[:, end][:, None] - self.stays, 0)
        moves = jnp.maximum(self.moves[..., end][..., None] - self.moves, 0)
        left = moves.sum(1)
        stay = jnp.maximum(self.room * stays / (stays + left), self.floor)
        own = weighted(stays, stay) + weighted(left, (self.room - stay) / left)
        return (own + weighted(moves, moves).sum(1)).sum(0)[None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Table:
    """``values[role[layer], end, begin]``. Intervals with the same terms have one role."""

    values: Any
    role: Any

    def backwards(self) -> "Table":
        return Table(self.values[:, ::-1, ::-1].swapaxes(1, 2), self.role[::-1])

    def padded(self, size: int) -> "Table":
        return Table(_fill(_fill(self.values, size), size, 1), self.role)

    def ending_at(self, end: Array) -> Array:
        return self.values[:, end][self.role]


@cache
def _regressions(link: str) -> Callable[..., Any]:
    def run(own: tuple[Array, Array], shared: tuple[Array, Array, Array]) -> Any:
        (pairs, used), (counts, design, present) = own, shared

        def block(index: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
            within = jnp.maximum(counts[pairs[index, :, 1]] - counts[pairs[index, :, 0]], 0)
            found = best_values(within[:, 0], within[:, 1:], design, present, link)
            return results[0].at[index].set(found[0]), results[1].at[index].set(found[1])

        blank = jnp.zeros(pairs.shape[:2])
        return jax.lax.fori_loop(0, used, block, (blank, blank > 0))

    return over_devices(run)


def _origin_values(
    cohort: Cohort,
    edges: np.ndarray,
    pairs: np.ndarray,
    origin: int,
    present: np.ndarray,
    report: Any,
) -> tuple[np.ndarray, int]:
    """The value of each segment for one state, and how many did not converge."""
    ends = np.flatnonzero(cohort.structure.free[origin] & (np.arange(len(present)) != origin))
    counts, design = (
        steps_before(cohort, edges, origin, by_pattern=True)[:, [origin, *ends]],
        cohort.design,
    )
    # Only the scaled link is constrained where nobody is at risk.
    seen = counts[-1].any(0) | (cohort.link == "scaled") | (np.arange(len(design)) == 0)
    size = int(seen.sum()) if seen.sum() < 8 else padded_size(int(seen.sum()))
    counts = np.pad(
        counts[..., seen],
        [(0, padded_size(len(edges)) - len(edges)), (0, 0), (0, size - seen.sum())],
    )
    design = _fill(np.column_stack([np.ones(len(design)), design])[seen], size, 0)
    shared = jax.device_put((counts, design, np.column_stack([np.ones(len(ends)), present[ends]])))
    width = int(np.clip(2 ** (_BLOCK_NUMBERS // counts[0].size).bit_length() // 2, 8, 128))
    devices, values, failed = jax.local_device_count(), [], 0
    for first in range(0, len(pairs), each := devices * _BLOCKS_PER_CALL * width):
        own = pairs[first : first + each]
        blocks = _fill(own, each, 0).reshape(_BLOCKS_PER_CALL, devices, width, 2).swapaxes(0, 1)
        used = np.full(devices, -(-len(own) // (devices * width)))
        found = _regressions(cohort.link)((blocks, used), shared)
        value, reached = (np.asarray(part).swapaxes(0, 1).ravel()[: len(own)] for part in found)
        values.append(value)
        failed += int((~reached).sum())
        report(len(own))
    return np.concatenate(values), failed


def regression_table(
    cohort: Cohort, edges: np.ndarray, least: int, present: np.ndarray, progress: Progress | None
) -> tuple[Table, int]:
    """Fit each segment that some set of cuts can use. ``present`` is (intervals, S, S, terms)."""
    roles, role = np.unique(present, axis=0, return_inverse=True)
    role, live = role.ravel(), np.flatnonzero(cohort.structure.free.sum(1) > 1)
    since, until = edges - edges[0], edges[-1] - edges
    wanted = np.zeros((len(roles), len(edges), len(edges)), bool)
    for layer, own in enumerate(role):
        begins = since >= layer * least if layer else since == 0
        ends = (until == 0) | ((until >= least) & (layer < len(role) - 1))
        wanted[own] |= ends[:, None] & begins & (edges[:, None] - edges >= least)
    done, total = 0, int(wanted.sum()) * len(live)

    def report(more: int) -> None:
        nonlocal done
        done += more
        if progress is not None:
            progress("Segments", done, total)

    values, failed = np.where(wanted, 0.0, -np.inf), 0
    for kind, terms in enumerate(roles):
        pairs = np.argwhere(wanted[kind])[:, ::-1]
        # Short segments take the most iterations, so they go in blocks together.
        pairs = pairs[np.lexsort((pairs[:, 0], (pairs[:, 1] - pairs[:, 0]) // 8))]
        for origin in live.tolist() if len(pairs) else ():
            found, short = _origin_values(cohort, edges, pairs, origin, terms[origin], report)
            values[kind, pairs[:, 1], pairs[:, 0]] += found
            failed += short
    return Table(np.nan_to_num(values, nan=-np.inf, neginf=-np.inf), role), failed
