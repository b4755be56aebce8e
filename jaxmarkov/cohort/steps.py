"""From rows to the steps of a likelihood: split, pooled, and laid out in lanes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmarkov.data.covariates import pooled
from jaxmarkov.kernels.grid import scramble
from jaxmarkov.runtime.devices import padded_size, subject_lanes

NONE = -1


class Steps(NamedTuple):
    """A sequence is an opening step and the moves after it.

    Attributes:
        row: The row that each comes from.
        opening: Which initial distribution it begins with, or ``NONE`` for a move.
    """

    row: np.ndarray
    opening: np.ndarray
    start: np.ndarray
    end: np.ndarray
    evidence: np.ndarray

    @classmethod
    def of(
        cls,
        time: np.ndarray,
        opening: np.ndarray,
        opening_evidence: np.ndarray,
        earlier_evidence: np.ndarray,
        evidence: np.ndarray,
    ) -> "Steps":
        """Each row gives up to three steps; an evidence of ``NONE`` leaves one out.

        They are an opening, a move to the cycle before the row's, where a state entered at a known
        cycle is ruled out, and the move to the row itself.
        """
        codes = np.stack([opening_evidence, earlier_evidence, evidence], axis=1)
        row, kind = np.nonzero(codes != NONE)
        end = time[row] - (kind == 1)
        start = np.where((kind == 2) & (earlier_evidence[row] != NONE), end - 1, time[row - 1])
        return cls(row, np.where(kind == 0, opening[row], NONE), start, end, codes[row, kind])


@dataclass(frozen=True, eq=False)
class Pool:
    """Which distinct unit (a sequence or a spell) each of the subjects' own is a copy of."""

    unit: np.ndarray
    owner: np.ndarray
    size: int

    def weights(self, subject_weights: np.ndarray) -> np.ndarray:
        return np.bincount(self.unit, subject_weights[self.owner], self.size)


def padded(values: np.ndarray, least: int = 8) -> np.ndarray:
    """Repeat the last entry up to a size that other data are likely to share."""
    size = len(values) if len(values) < least else padded_size(len(values), least)
    return values[np.minimum(np.arange(size), len(values) - 1)]


def distinct_sequences(opens: np.ndarray, *codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An example of each distinct sequence, and every sequence's number among them.

    Sequences are told apart by a 128-bit hash of their steps.
    """
    starts = np.flatnonzero(opens)
    place = (np.arange(len(opens)) - starts[np.cumsum(opens) - 1]).astype(np.uint64)
    step = scramble(scramble(pooled(*codes)[1].astype(np.uint64)) ^ place)
    halves = [np.add.reduceat(part, starts) for part in (step, scramble(step))]
    return pooled(*(np.unique(half, return_inverse=True)[1] for half in halves))


def in_lanes(lengths: np.ndarray, shares: int) -> tuple[np.ndarray, np.ndarray]:
    """(shares, steps, lanes) the sequence in each place and its step there; ``NONE`` is padding.

    Sequences are dealt longest first, back and forth, so that the lanes end close together.
    """
    width = subject_lanes(int(lengths.sum()) // shares, int(lengths.max()))
    bins, order = width * shares, np.argsort(-lengths, kind="stable")
    dealt = np.pad(order, (0, -len(order) % bins), constant_values=NONE).reshape(-1, bins)
    dealt[1::2] = dealt[1::2, ::-1]
    sizes = np.where(dealt == NONE, 0, lengths[dealt]).T
    sequence = np.repeat(dealt.T.ravel(), sizes.ravel())
    within = np.arange(len(sequence)) - np.repeat(sizes.cumsum() - sizes.ravel(), sizes.ravel())
    used = np.arange(padded_size(int(sizes.sum(1).max()))) < sizes.sum(1)[:, None]
    places = np.full((2, *used.shape), NONE)
    places[:, used] = sequence, within
    sequences, steps = places.reshape(2, shares, width, -1).swapaxes(2, 3)
    return sequences, steps
