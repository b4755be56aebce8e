"""What the point of a hidden model means."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmarkov.cohort.likelihood import block_diagonal
from jaxmarkov.cohort.paths import draw
from jaxmarkov.errors import InputError
from jaxmarkov.hidden.emissions import Categorical, Numeric
from jaxmarkov.hidden.form import Form
from jaxmarkov.inference.model import Block, Model
from jaxmarkov.kernels.links import Rows, pick

PARAMETER_NAMES = {"gaussian": ("mean", "sd"), "poisson": ("rate",)}


@dataclass(frozen=True, eq=False, kw_only=True)
class HiddenModel(Model):
    """The regimes of ``transitions`` are latent classes.

    Attributes:
        opening: One row: the initial distribution.
        membership: One row: the shares of the latent classes.
    """

    form: Form
    opening: Rows
    membership: Rows
    outcomes: tuple[Categorical | Numeric, ...]

    @property
    def classes(self) -> int:
        return len(self.transitions.entries)

    @property
    def possible_starts(self) -> np.ndarray:
        """The states that the initial distribution can give."""
        return np.asarray(self.opening.base[0] + self.opening.room[0] * self.opening.free[0] > 0)

    def chain(self, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        return np.asarray(block_diagonal(self.matrices(point, design), np))[None]

    def initial(self, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        return np.asarray(self.opening.at(point, self.standardised(design))[0, :, 0])

    def class_shares(self, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        return np.asarray(self.membership.at(point, self.standardised(design))[0, :, 0])

    def emission(self, number: int, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        """(profiles, S, labels or parameters) for one outcome; NaN in a state that has none."""
        outcome, design = self.outcomes[number], self.standardised(design)
        if isinstance(outcome, Categorical):
            values = outcome.rows.at(point, design)[0]
        else:
            values = outcome.parameters(point, design)
        silent = self.form.ended & (self.form.columns[number] is not None)
        return np.where(silent[:, None], np.nan, values)

    def parameter_names(self, number: int) -> tuple[str, ...]:
        """The labels of the last axis of ``emission``."""
        outcome = self.outcomes[number]
        if isinstance(outcome, Categorical):
            return self.form.levels[number]
        own = tuple(f"parameter_{k + 1}" for k in range(outcome.entries.shape[1]))
        return PARAMETER_NAMES.get(outcome.kind, own)

    @property
    def class_names(self) -> tuple[str, ...]:
        return tuple(str(k + 1) for k in range(self.classes))

    def blocks(self, point: np.ndarray) -> Iterator[Block]:
        yield from super().blocks(point)
        for rows, name, ends in (
            (self.opening, "initial", self.states),
            (self.membership, "class", self.class_names),
        ):
            values = rows.at(point, self.standardised(self.zero))[:, 0]
            yield from self.row_blocks(point, rows, values, name, ([{}], [None], ends))
        for number, outcome in enumerate(self.outcomes):
            name, values = (
                self.form.columns[number] or "emission",
                self.emission(number, point, self.zero),
            )
            if isinstance(outcome, Categorical):
                axes: tuple = [{}], self.states, self.parameter_names(number)
                yield from self.row_blocks(point, outcome.rows, values, name, axes)
            else:
                yield from self._numeric_blocks(number, outcome, point, values[0])

    def _numeric_blocks(
        self, number: int, outcome: Numeric, point: np.ndarray, values: np.ndarray
    ) -> Iterator[Block]:
        column, dense = self.form.columns[number], outcome.entries[:, 0] >= 0
        for k, name in enumerate(self.parameter_names(number)):
            labels = [
                {"parameter": f"{column} {name}", "from": s}
                for s in np.array(self.states, object)[dense]
            ]
            bounds = "positive" if name in ("sd", "rate") else "real"
            yield Block(iter(labels), values[dense, k], bounds, np.full(dense.sum(), -1))
        used, unit = outcome.slots >= 0, outcome.spread if outcome.kind == "gaussian" else 1
        yield Block(
            (
                {
                    "parameter": f"{column} coefficient",
                    "from": self.states[i],
                    "term": self.design.columns[k],
                }
                for i, k in np.argwhere(used)
            ),
            (pick(point, outcome.slots) * unit / self.spread)[used],
            "real",
            outcome.slots[used],
        )

    def probability_rows(self) -> list[Rows]:
        shown = [outcome.rows for outcome in self.outcomes if isinstance(outcome, Categorical)]
        return [self.transitions, self.opening, self.membership, *shown]

    def emit(
        self,
        point: np.ndarray,
        design: np.ndarray,
        pattern: np.ndarray,
        state: np.ndarray,
        rng: Any,
    ) -> dict[str, np.ndarray]:
        (which, state), names = np.divmod(state, len(self.states)), np.array(self.states, object)
        ended = self.form.ended[state]
        columns = {"state": np.where(ended, names[state], "")}
        for number, (kind, column) in enumerate(
            zip(self.form.kinds, self.form.columns, strict=True)
        ):
            own = np.nan_to_num(self.emission(number, point, design), nan=1)[pattern, state]
            if kind == "custom":
                raise InputError(
                    "A custom emission has no sampler. Simulate from fit.transition_matrix."
                )
            if kind == "categorical":
                labels = np.array(self.form.levels[number], object)[draw(own, rng)]
                columns[column or "state"] = np.where(ended & (column is not None), "", labels)
            else:
                values = rng.normal(*own.T) if kind == "gaussian" else rng.poisson(own[:, 0])
                columns[str(column)] = np.where(ended, np.nan, values)
        return (
            columns
            | {"true_state": names[state]}
            | ({"true_class": which + 1} if self.classes > 1 else {})
        )
