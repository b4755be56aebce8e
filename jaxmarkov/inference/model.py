"""What a flat point means: its matrices at any covariates, and the parameters to report."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxmarkov.data.design import Design
from jaxmarkov.kernels.links import Rows, pick


class Block(NamedTuple):
    """Reported parameters of one kind.

    Attributes:
        labels: For each, its values of ``parameter``, ``from``, ``to``, ``term`` and so on.
        values: Their values.
        bounds: ``"probability"``, ``"positive"`` or ``"real"``.
        entries: The entry of the point that each is a rising function of, or -1.
    """

    labels: Iterator[dict[str, Any]]
    values: np.ndarray
    bounds: str
    entries: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A chain's form, apart from its estimates and its data.

    Attributes:
        states: The labels.
        transitions: The matrices of each interval.
        start: The distribution that measures start from by default.
        cuts: Where the intervals meet.
        earliest: The time at which the data begin.
        substeps: The matrix for a cycle is that of ``transitions`` to this power.
        design: The covariates.
        centre: The point's coefficients are for ``(column - centre) / spread``.
        spread: See ``centre``.
    """

    states: tuple[str, ...]
    transitions: Rows
    start: np.ndarray
    cuts: tuple[int, ...] = ()
    earliest: int = 0
    substeps: int = 1
    design: Design = field(default_factory=Design)
    centre: np.ndarray = field(default_factory=lambda: np.zeros(0))
    spread: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def absorbing(self) -> np.ndarray:
        """Which states the structure never lets anyone leave."""
        rows = self.transitions
        possible = rows.base + rows.room * rows.free > 0
        return np.asarray(~(possible & ~np.eye(len(self.states), dtype=bool)).any(1))

    @property
    def zero(self) -> np.ndarray:
        """The design (1, terms) with every column at zero."""
        return np.zeros((1, len(self.centre)))

    @property
    def classes(self) -> int:
        """How many latent classes there are."""
        return 1

    def standardised(self, design: np.ndarray) -> np.ndarray:
        return (design - self.centre) / self.spread

    def matrices(self, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        """(regimes, profiles, S, S) for a design (profiles, terms) on the user's scale."""
        with np.errstate(over="ignore", invalid="ignore"):
            step = self.transitions.at(point, self.standardised(design))
        return np.linalg.matrix_power(step, self.substeps)

    def chain(self, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        """(intervals, profiles, classes x S, classes x S), with a block for each latent class."""
        return self.matrices(point, design)

    def initial(self, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        """(profiles, S) the default starting distribution."""
        return np.tile(self.start, (len(design), 1))

    def class_shares(self, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        """(profiles, classes)."""
        return np.ones((len(design), 1))

    def emit(
        self,
        point: np.ndarray,
        design: np.ndarray,
        pattern: np.ndarray,
        state: np.ndarray,
        rng: Any,
    ) -> dict[str, np.ndarray]:
        """The columns that simulated rows show, given their patterns and states."""
        return {"state": np.array(self.states, object)[state]}

    def blocks(self, point: np.ndarray) -> Iterator[Block]:
        """Every reported parameter. Probabilities are at all covariates zero."""
        count = len(self.transitions.entries)
        name = "class" if self.classes > 1 else "interval"
        regimes = [{name: k + 1} if count > 1 else {} for k in range(count)]
        matrices = self.matrices(point, self.zero)[:, 0]
        yield from self.row_blocks(
            point, self.transitions, matrices, "transition", (regimes, self.states, self.states)
        )

    def row_blocks(
        self, point: np.ndarray, rows: Rows, values: np.ndarray, name: str, axes: tuple
    ) -> Iterator[Block]:
        """The probabilities of a block of rows, then its coefficients."""
        regimes, origins, ends = axes

        def label(kind: str, regime: int, i: int, j: int) -> dict[str, Any]:
            return {"parameter": kind, **regimes[regime], "from": origins[i], "to": ends[j]}

        estimated = np.broadcast_to(rows.free & (rows.free.sum(1, keepdims=True) > 1), values.shape)
        direct = rows.link is None and self.substeps == 1
        yield Block(
            (label(name, *cell) for cell in np.argwhere(estimated)),
            values[estimated],
            "probability",
            rows.entries[estimated] if direct else np.full(estimated.sum(), -1),
        )
        used = rows.slots >= 0
        kind = "coefficient" if name == "transition" else f"{name} coefficient"
        yield Block(
            (label(kind, *at) | {"term": self.design.columns[k]} for *at, k in np.argwhere(used)),
            (pick(point, rows.slots) / self.spread)[used],
            "real",
            rows.slots[used],
        )

    def probability_rows(self) -> list[Rows]:
        """Every block that has a Dirichlet prior in the posterior."""
        return [self.transitions]
