"""Drawing the paths of many subjects, one jump at a time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.maths.kernels.pooling import pooled
from jaxmarkov.reading.records.covariates import Covariates, every_cycle
from jaxmarkov.reading.records.groups import subject_groups
from jaxmarkov.reading.records.histories import Histories


class Paths(NamedTuple):
    """The state at each scheduled row, and every jump with the row that it follows and its ends."""

    states: np.ndarray
    jump_row: np.ndarray
    jump_time: np.ndarray
    jump_state: np.ndarray
    jump_origin: np.ndarray


def draw(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One category for each row of weights."""
    totals = probabilities.cumsum(-1)
    return np.asarray((totals > rng.random((*totals.shape[:-1], 1)) * totals[..., -1:]).argmax(-1))


def _listed(states: np.ndarray, jumps: Sequence[tuple[np.ndarray, ...]]) -> Paths:
    return Paths(
        states, *(np.concatenate([np.zeros(0, int), *(j[k] for j in jumps)]) for k in range(4))
    )


def draw_paths(
    matrices: np.ndarray,
    cuts: np.ndarray,
    schedule: tuple[np.ndarray, np.ndarray, np.ndarray],
    initial: np.ndarray,
    rng: np.random.Generator,
) -> Paths:
    """A stay is geometric until the next row or cut, so the cost does not grow with the cycles.

    Args:
        matrices: (intervals, patterns, S, S).
        schedule: For rows in order: which begin a subject, their times, and their patterns.
        initial: Each subject's state at its first row.
    """
    first, time, pattern = schedule
    last, states, jumps = np.roll(first, -1), np.zeros(len(time), int), []
    row, state, edges = np.flatnonzero(first), initial, np.append(cuts, np.iinfo(np.int64).max)
    now, states[first] = time[row], initial
    while (going := ~last[row]).any():
        row, state, now = row[going], state[going].copy(), now[going]
        interval = np.searchsorted(cuts, now, "right")
        moves = matrices[interval, pattern[row], state]
        moves[np.arange(len(row)), state] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            stay = rng.standard_exponential(len(row)) / np.abs(
                np.log1p(-np.minimum(moves.sum(1), 1))
            )
        limit = np.minimum(time[row + 1], edges[interval])
        jumped = np.floor(stay) < limit - now
        now = np.where(jumped, now + 1 + np.where(jumped, stay, 0).astype(int), limit)
        origins, state[jumped] = state[jumped], draw(moves[jumped], rng)
        jumps.append((row[jumped], now[jumped], state[jumped], origins))
        row = row + (now == time[row + 1])
        states[row[now == time[row]]] = state[now == time[row]]
    return _listed(states, jumps)


def _timed_paths(
    chain_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    state_of: np.ndarray,
    cuts: np.ndarray,
    schedule: tuple[np.ndarray, np.ndarray, np.ndarray],
    start: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> Paths:
    """As ``draw_paths``, one cycle at a time, from each subject's state and duration.

    ``chain_at`` gives the matrices for some patterns, each at its own duration.
    """
    (first, time, pattern), (state, duration) = schedule, start
    last, states, jumps = np.roll(first, -1), np.zeros(len(time), int), []
    row, now, states[first] = np.flatnonzero(first), time[first], state
    while (going := ~last[row]).any():
        row, origin, now, duration = row[going], state[going], now[going] + 1, duration[going]
        example, place = pooled(pattern[row], duration)
        matrices = chain_at(pattern[row[example]], duration[example])
        state = draw(matrices[np.searchsorted(cuts, now - 1, "right"), place, origin], rng)
        jumped = state != origin
        jumps.append((row[jumped], now[jumped], state[jumped], origin[jumped]))
        duration = np.where(state_of[state] == state_of[origin], duration + 1, 1)
        row = row + (now == time[row + 1])
        states[row[now == time[row]]] = state[now == time[row]]
    return _listed(states, jumps)


def walk(
    chain: Callable[..., np.ndarray],
    state_of: np.ndarray,
    cuts: tuple[int, ...],
    planned: tuple[Histories, Covariates],
    initial: np.ndarray,
    rng: np.random.Generator,
    effects: np.ndarray | None = None,
) -> Paths:
    """Paths through planned rows, with any clocks running. A jump between substates is not listed.

    Args:
        chain: From a design to the matrices (intervals, patterns, n, n).
        state_of: (n,) the state that each of the chain's states is in.
        effects: Each subject's random effect, which ``chain`` then takes for each pattern.
    """
    rows, covariates = planned
    source, since = every_cycle(rows.first, rows.time * bool(covariates.design.ticking))
    covariates = covariates.later(covariates.pattern[source], since)
    pattern, given = covariates.pattern, [covariates.values]
    if effects is not None:
        example, pattern = pooled(covariates.pattern, rows.owner[source])
        given = [
            covariates.values[covariates.pattern[example]],
            effects[rows.owner[source[example]]],
        ]

    def chain_at(chosen: np.ndarray, durations: np.ndarray) -> np.ndarray:
        values = covariates.design.at_durations(given[0][chosen], durations)
        if not ((matrices := chain(values, *(part[chosen] for part in given[1:]))) >= 0).all():
            _, invalid, state, _ = np.argwhere(~(matrices >= 0))[0]
            raise InputError(
                f"{rows.place(source[(pattern == chosen[invalid]).argmax()])} has covariates at "
                f"which the moves out of state {state_of[state] + 1} add up to more than 1. Use "
                "the logit link there."
            )
        return matrices

    schedule = rows.first[source] & (since == 0), rows.time[source] + since, pattern
    if covariates.design.has_state_time:
        start = initial, rows.durations[rows.first]
        paths = _timed_paths(chain_at, state_of, np.array(cuts, int), schedule, start, rng)
    else:
        matrices = chain_at(np.arange(len(given[0])), np.ones(1))
        paths = draw_paths(matrices, np.array(cuts, int), schedule, initial, rng)
    seen = state_of[paths.jump_state] != state_of[paths.jump_origin]
    return Paths(
        paths.states[since == 0], source[paths.jump_row[seen]], *(part[seen] for part in paths[2:])
    )


def draw_effects(rows: Histories, by: str | None, rng: np.random.Generator) -> np.ndarray:
    """A standard normal for each subject, which those in one group of a column share."""
    owner = (
        np.arange(rows.owner[-1] + 1)
        if by is None
        else subject_groups(rows, by, "--random-by", np.inf)[1]
    )
    return rng.normal(size=owner.max() + 1)[owner]


def observed_rows(
    paths: Paths, first: np.ndarray, time: np.ndarray, recorded: np.ndarray, absorbing: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scheduled row, time and state of each record, up to a subject's absorption.

    A jump into a ``recorded`` state is a record of its own. It keeps the covariates before it.
    """
    extra = recorded[paths.jump_state] & (paths.jump_time != time[paths.jump_row + 1])
    row = np.r_[np.arange(len(time)), paths.jump_row[extra]]
    when, state = np.r_[time, paths.jump_time[extra]], np.r_[paths.states, paths.jump_state[extra]]
    order = np.lexsort((when, row))
    row, when, state = row[order], when[order], state[order]
    kept = (first[row] & (when == time[row])) | ~np.roll(absorbing[state], 1)
    return row[kept], when[kept], state[kept]
