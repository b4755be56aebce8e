"""Drawing the paths of many subjects, one jump at a time."""

from typing import NamedTuple

import numpy as np


class Paths(NamedTuple):
    """The state at each scheduled row, and every jump with the scheduled row that it follows."""

    states: np.ndarray
    jump_row: np.ndarray
    jump_time: np.ndarray
    jump_state: np.ndarray


def draw(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One category for each row of weights."""
    totals = probabilities.cumsum(-1)
    return np.asarray((totals > rng.random((*totals.shape[:-1], 1)) * totals[..., -1:]).argmax(-1))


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
        state[jumped] = draw(moves[jumped], rng)
        jumps.append((row[jumped], now[jumped], state[jumped]))
        row = row + (now == time[row + 1])
        states[row[now == time[row]]] = state[now == time[row]]
    return Paths(
        states, *(np.concatenate([np.zeros(0, int), *(j[k] for j in jumps)]) for k in range(3))
    )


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
