"""The parameters of one outcome, and its likelihood in each hidden state."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmarkov.maths.kernels.arrays import Tensor, add_at, look_up, matmul, namespace
from jaxmarkov.model.emissions import Density, Scale
from jaxmarkov.model.rows import PullBack, StochasticRows, pick, unpick, with_intercept


@dataclass(frozen=True, eq=False)
class Categorical:
    """An emission matrix, from hidden states to labels."""

    rows: StochasticRows

    @property
    def slots(self) -> np.ndarray:
        return self.rows.slots

    @property
    def terms(self) -> np.ndarray:
        return self.rows.terms

    def parameters(self, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        """(patterns, S, labels)."""
        return self.rows.at(point, design)[0]

    def in_lanes(
        self, points: Tensor, seen: Tensor, design: Tensor, pattern: np.ndarray | None
    ) -> tuple[Tensor, PullBack]:
        """The probability (S, observations, batch) of the labels each row of ``seen`` marks.

        Without a ``pattern``, the design has a row for each observation, or one for all.
        """
        matrices, pull_back = self.rows.in_lanes(points, design)
        marks = seen.T[:, None, :, None]

        def to_point(gradient: Tensor) -> Tensor:
            sums = namespace(gradient).zeros(matrices.shape, gradient.dtype)
            sums = add_at(sums, pattern, gradient[:, None, None] * marks)
            return self.rows.to_point(pull_back(sums), design, len(points))

        if pattern is None and len(design) == 1:
            return matmul(matrices[:, :, 0, 0].swapaxes(1, 2), seen.T).swapaxes(1, 2), to_point
        row_matrices = matrices if pattern is None else look_up(matrices, pattern)
        return (row_matrices * marks).sum((1, 2)), to_point


class Effect(NamedTuple):
    """A coefficient on a density's parameter, which is reported as ``point[slot] * unit``."""

    parameter: int
    state: int
    term: int
    slot: int
    unit: float


@dataclass(frozen=True, eq=False)
class Numeric:
    """A density with some parameters for each state. Covariates add to the first of them.

    Attributes:
        entries: (S, parameters) their places in the point; -1 in a state with no density.
        slots: (S, terms) those of the coefficients, stacked if they shift several parameters.
        offsets: (parameters, terms) the columns that are added with no coefficient.
    """

    entries: np.ndarray
    slots: np.ndarray
    scale: Scale
    density: Density
    offsets: np.ndarray | None = None

    @cached_property
    def terms(self) -> np.ndarray:
        """Which columns of the design it depends on."""
        return np.asarray((self.slots >= 0).any(0) | self._constants[:, 1:].any(0))

    @cached_property
    def _constants(self) -> np.ndarray:
        """(parameters, 1 + terms) what each column adds to a raw parameter as an offset."""
        constants = np.zeros(self.places[:, 0].shape)
        if self.offsets is not None:
            constants[:, 1:] = self.offsets
            constants[: self.density.shifted] /= np.reshape(self.density.unit(self.scale), (-1, 1))
        return constants

    @cached_property
    def emits(self) -> np.ndarray:
        """Which states have a density."""
        return np.asarray(self.entries[:, 0] >= 0)

    @cached_property
    def places(self) -> np.ndarray:
        """(parameters, S, 1 + terms) the entries and then the slots."""
        slots = np.full((*self.entries.T.shape, self.slots.shape[1]), -1)
        slots[: self.density.shifted] = np.split(self.slots, self.density.shifted)
        return np.concatenate([self.entries.T[..., None], slots], axis=-1)

    def effects(self, spread: np.ndarray) -> list[Effect]:
        """The coefficients, for design columns that were divided by ``spread``."""
        slots, units = self.places[..., 1:], np.atleast_1d(self.density.unit(self.scale))
        return [
            Effect(p, i, k, slots[p, i, k], units[p] / spread[k])
            for p, i, k in np.argwhere(slots >= 0)
        ]

    def parameters(
        self, point: np.ndarray, design: np.ndarray, level: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """(patterns, S, parameters) as they are reported. ``level`` adds to the first raw one."""
        raw = (pick(point, self.places) + self._constants[:, None]) @ with_intercept(design).T
        raw = raw + (np.arange(len(raw)) == 0)[:, None, None] * level
        return self.density.parameters(raw, self.scale).T

    def in_lanes(
        self, points: Tensor, seen: Tensor, design: Tensor, pattern: np.ndarray | None
    ) -> tuple[Tensor, PullBack]:
        """The log density (S, observations, batch) of values that are NaN where missing."""
        xp = namespace(points, seen)
        given = ~xp.isnan(seen).reshape(len(seen), -1).all(1)
        # Missing values and states without a density borrow real ones, which are then masked.
        borrowed = xp.where(given.any(), seen[given.argmax()][None].T, 1)
        values = xp.where(given, seen.T, borrowed).T[:, None]
        places = np.where(self.emits[:, None], self.places, self.places[:, [self.emits.argmax()]])
        has_terms, used = bool(self.terms.any()), (self.emits[:, None] & given)[..., None]
        rows = with_intercept(design if has_terms else design[:1])
        rows = rows[pattern] if has_terms and pattern is not None else rows
        factors = pick(points, places)
        if self.offsets is not None:
            factors = factors + self._constants[:, None, :, None].astype(factors.dtype)
        logs, scores = self.density.log_prob(matmul(rows, factors), values, self.scale)

        def to_point(gradient: Tensor) -> Tensor:
            weighted = xp.where(used & (gradient != 0), scores * gradient, 0)
            weighted = weighted if has_terms else weighted.sum(2, keepdims=True)
            return unpick(rows.T @ weighted, places, len(points))

        return xp.where(used, logs, 0), to_point

    def write(self, point: np.ndarray, raw: np.ndarray) -> None:
        """Set the parameters (S, parameters) in a point."""
        point[self.entries[self.entries >= 0]] = raw[self.entries >= 0]

    def has_collapsed(self, point: np.ndarray) -> bool:
        return self.density.has_collapsed(point[self.entries[self.emits]].T)


Outcome = Categorical | Numeric
