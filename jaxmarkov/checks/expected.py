"""What a fit expects of the very subjects that it was fitted to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.data.covariates import pooled
from jaxmarkov.engine.steps import distinct_sequences
from jaxmarkov.kernels.measures import propagate
from jaxmarkov.model.random_effect import quadrature
from jaxmarkov.model.spec import Model

_CELLS_AT_ONCE = 2**22
_MOST_NODES = 33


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
    class_shares: np.ndarray
    openings: np.ndarray | None
    model: Model
    point: np.ndarray

    @classmethod
    def of(cls, cohort: Cohort, model: Model, point: np.ndarray) -> "Fitted":
        design, spec = cohort.covariates.values, model.observation
        terminal = model.absorbing if spec is None else spec.terminal
        starts = (
            model.class_shares(point, design),
            None if spec is None else model.initial(point, design),
        )
        ended = ~model.living[model.state_of]
        return cls(
            cohort, model.chain(point, design), model.cuts, terminal, ended, *starts, model, point
        )

    @property
    def is_markov(self) -> bool:
        """Whether the recorded states are those of a Markov chain."""
        return self.model.is_markov

    @property
    def has_clocks(self) -> bool:
        return bool(self.cohort.covariates.design.ticking)

    def later(self, pattern: np.ndarray, cycles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Matrices, and where among their patterns are some of the cohort's so many cycles on."""
        if not self.has_clocks:
            return self.matrices, pattern
        found = self.cohort.covariates.later(pattern.ravel(), cycles.ravel())
        return self.model.chain(self.point, found.values), found.pattern.reshape(pattern.shape)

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
        if (effect := self.model.random) is not None:
            plain, rule = (
                replace(self.model, random=None),
                quadrature(min(effect.nodes, _MOST_NODES)),
            )
            each = [
                Fitted.of(self.cohort, plain, effect.at_node(self.point, z)) for z in rule.nodes
            ]
            before, after = np.tensordot(rule.weights, [own.flows(chosen) for own in each], 1)
            return before, after
        rows, pattern = self.cohort.histories, self.cohort.covariates.pattern
        turns = np.flatnonzero(
            (rows.first | (~rows.last & (pattern != np.roll(pattern, 1)))) & chosen[rows.owner]
        )
        opens, time = rows.first[turns], rows.time[turns] - self.origin
        example, unit = distinct_sequences(opens, time, pattern[turns], rows.state[turns] * opens)
        weight, first = np.bincount(unit, rows.weight[turns[opens]]), np.flatnonzero(opens)[example]
        size = self.matrices.shape[-1]
        keys, moments = (
            (np.cumsum(opens) - 1) * (self.steps + 1) + time,
            np.arange(self.steps)[:, None],
        )
        opening, states = pattern[turns[first]], len(self.cohort.structure.states)
        initial = (
            np.eye(states)[rows.state[turns[first]]]
            if self.openings is None
            else self.openings[opening]
        )
        initial = initial @ self.model.entering
        initial = (self.class_shares[opening, :, None] * initial[:, None]).reshape(len(first), size)
        before, after = np.zeros((2, self.steps, size))
        width = max(_CELLS_AT_ONCE // self.steps // size ** (1 + 2 * self.has_clocks), 1)
        for part in (slice(begin, begin + width) for begin in range(0, len(example), width)):
            turn = np.searchsorted(keys, example[part] * (self.steps + 1) + moments, "right") - 1
            entered = moments >= time[first[part]]
            turn = np.where(entered, turn, first[part])
            matrices, which = self.later(pattern[turns[turn]], (moments - time[turn]) * entered)
            stack = np.concatenate([matrices.reshape(-1, size, size), np.eye(size)[None]])
            schedule = self.interval[moments] * matrices.shape[1] + which
            course = propagate(initial[part], stack, np.where(entered, schedule, len(stack) - 1))
            before += np.einsum("tn,tns->ts", entered * weight[part], course[:-1])
            after += np.einsum("tn,tns->ts", entered * weight[part], course[1:])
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
            gaps = rows.time[at + 1] - rows.time[at]
            for cycle in range(gaps.max() if self.has_clocks else 0):
                moving, origin = going[gaps > cycle], at[gaps > cycle]
                stack, which = self.later(pattern[origin], cycle + 0 * origin)
                step = stack[self.interval[rows.time[origin] + cycle - self.origin], which]
                found[moving] = np.einsum("ni,nij->nj", found[moving], step)
            for interval, matrices in enumerate(() if self.has_clocks else self.matrices):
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
