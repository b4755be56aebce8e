"""What a fit expects of the very subjects that it was fitted to."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.cohort.steps import distinct_sequences
from jaxmarkov.data.covariates import pooled
from jaxmarkov.inference.model import Model
from jaxmarkov.kernels.measures import propagate
from jaxmarkov.runtime.devices import padded_size

_CELLS_AT_ONCE = 2**22
_propagate = jax.jit(propagate)


@dataclass(frozen=True, eq=False)
class Fitted:
    """A cohort and its matrices (intervals, patterns, S, S).

    Attributes:
        terminal: The labels that end a history.
        ended: The states of the chain behind them.
        openings: (patterns, S) the first state's distribution, where it is hidden.
    """

    cohort: Cohort
    matrices: np.ndarray
    cuts: tuple[int, ...]
    terminal: np.ndarray
    ended: np.ndarray
    openings: np.ndarray | None = None

    @classmethod
    def of(cls, cohort: Cohort, model: Model, point: np.ndarray) -> "Fitted":
        design, form = cohort.covariates.values, getattr(model, "form", None)
        chain = model.chain(point, design)
        if form is None:
            return cls(cohort, chain, model.cuts, model.absorbing, model.absorbing)
        joint = model.class_shares(point, design)[..., None] * model.initial(point, design)[:, None]
        ended = np.tile(form.ended, model.classes)
        return cls(cohort, chain, (), form.terminal, ended, joint.reshape(len(design), -1))

    @cached_property
    def origin(self) -> int:
        return int(self.cohort.histories.time.min())

    @cached_property
    def steps(self) -> int:
        return int(self.cohort.histories.time.max()) - self.origin

    @cached_property
    def interval(self) -> np.ndarray:
        """That of each step from the origin."""
        return np.searchsorted(self.cuts, self.origin + np.arange(self.steps), "right")

    def flows(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(steps, S) the chosen subjects expected in each state before each step, and after it.

        Each starts from its first row and follows its own covariates, keeping the last ones.
        """
        rows, pattern = self.cohort.histories, self.cohort.covariates.pattern
        turns = np.flatnonzero(
            (rows.first | (~rows.last & (pattern != np.roll(pattern, 1)))) & chosen[rows.owner]
        )
        opens, time = rows.first[turns], rows.time[turns] - self.origin
        example, unit = distinct_sequences(opens, time, pattern[turns], rows.state[turns] * opens)
        weight, first = np.bincount(unit, rows.weight[turns[opens]]), np.flatnonzero(opens)[example]
        _, patterns, size, _ = self.matrices.shape
        stack = np.concatenate([self.matrices.reshape(-1, size, size), np.eye(size)[None]])
        keys, length = (np.cumsum(opens) - 1) * (self.steps + 1) + time, padded_size(self.steps)
        moments = np.minimum(np.arange(length), self.steps - 1)[:, None]
        if self.openings is None:
            initial = np.eye(size)[rows.state[turns[first]]]
        else:
            initial = self.openings[pattern[turns[first]]]
        before, after = np.zeros((2, self.steps, size))
        width = min(max(_CELLS_AT_ONCE // length // size, 1), padded_size(len(example)))
        for begin in range(0, len(example), width):
            own = np.minimum(begin + np.arange(width), len(example) - 1)
            turn = np.searchsorted(keys, example[own] * (self.steps + 1) + moments, "right") - 1
            entered = moments >= time[first[own]]
            schedule = np.where(
                entered, self.interval[moments] * patterns + pattern[turns[turn]], len(stack) - 1
            )
            course = np.asarray(_propagate(initial[own], stack, schedule))
            share = (entered * weight[own] * (begin + np.arange(width) < len(example)))[
                : self.steps
            ]
            before += np.einsum("tn,tns->ts", share, course[: self.steps])
            after += np.einsum("tn,tns->ts", share, course[1 : self.steps + 1])
        return before, after

    def hazard(self, chosen: np.ndarray) -> np.ndarray:
        """(steps,) the chance of absorption among the chosen who have entered and survived."""
        before, after = (part @ ~self.ended for part in self.flows(chosen))
        return np.clip(
            1 - np.divide(after, before, out=np.ones_like(after), where=before > 0), 0, 1
        )

    def over_gaps(self, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """(pairs, S) the distribution at each row of ``ends``, from the state at ``begins``."""
        rows, pattern = self.cohort.histories, self.cohort.covariates.pattern
        found, row = np.eye(self.matrices.shape[-1])[rows.state[begins]], begins.copy()
        edges = np.array([rows.time.min(), *self.cuts, rows.time.max()])
        while len(going := np.flatnonzero(row < ends)):
            at = row[going]
            for interval, matrices in enumerate(self.matrices):
                span = np.clip(rows.time[[at, at + 1]], edges[interval], edges[interval + 1])
                example, which = pooled(pattern[at], span[1] - span[0])
                square, gap = matrices[pattern[at[example]]], (span[1] - span[0])[example]
                power = np.broadcast_to(np.eye(square.shape[-1]), square.shape)
                for bit in range(int(gap.max()).bit_length()):
                    power, square = (
                        np.where((gap >> bit & 1)[:, None, None], power @ square, power),
                        square @ square,
                    )
                found[going] = np.einsum("ni,nij->nj", found[going], power[which])
            row[going] += 1
        return found
