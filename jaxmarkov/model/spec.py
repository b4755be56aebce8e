"""The one description of a model: what a flat point means at any covariates."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmarkov.formulas.design import Design
from jaxmarkov.maths.kernels.arrays import Tensor, namespace
from jaxmarkov.maths.kernels.exponential import over_steps
from jaxmarkov.model.coverage import Coverage
from jaxmarkov.model.observation import ObservationSpec
from jaxmarkov.model.outcomes import Categorical, Numeric, Outcome
from jaxmarkov.model.random_effect import RandomEffect
from jaxmarkov.model.rows import MatrixCells, PullBack, StochasticRows, like_cells, pick
from jaxmarkov.model.structure import Structure
from jaxmarkov.model.timescale import Timescale
from jaxmarkov.model.visits import VISITED, VisitProcess

Labels = dict[str, str | int | None]
# A certain death would have an infinite rate.
_NEARLY_CERTAIN = 1 - 1e-12
# The chance of staying is rounded once, and multiplied about a million times in every gap.
_ULPS_OF_RATES = 2**23


class ParameterGroup(NamedTuple):
    """Reported parameters of one kind.

    Attributes:
        labels: For each, its values of ``parameter``, ``from``, ``to``, ``term`` and so on.
        values: Their values.
        bounds: ``"probability"``, ``"positive"``, ``"deviation"``, ``"correlation"`` or ``"real"``.
        entries: The entry of the point that each is a rising function of, or -1.
    """

    labels: Iterator[Labels]
    values: np.ndarray
    bounds: str
    entries: np.ndarray


def block_diagonal(blocks: Tensor) -> Tensor:
    """From (classes, ..., S, S) to (..., classes x rows, classes x rows)."""
    classes, size = len(blocks), blocks.shape[-1]
    rows = namespace(blocks).moveaxis(blocks, 0, -3)[..., None, :]
    whole = namespace(blocks).where(np.eye(classes, dtype=bool)[:, None, :, None], rows, 0)
    return whole.reshape(*blocks.shape[1:-2], classes * size, classes * size)


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A model apart from its estimates and its data. Every family is a case of it.

    The methods for matrices and distributions take one point, or points on a first axis, of
    NumPy or of JAX.

    Attributes:
        states: The labels.
        transitions: The matrix of each regime: the intervals of the first class, then the next's.
        start: The distribution that measures start from, where the first states are given.
        cuts: Where the intervals meet.
        earliest: The time at which the data begin.
        substeps: The matrix for a cycle is that of ``transitions`` to this power.
        cycle_in_units: In a model of rates, a cycle's length in the unit that they are given for.
            Its steps are so short that a move's probability in one, over that length, is its rate.
        design: The covariates.
        centre: The point's coefficients are for ``(column - centre) / spread``.
        spread: See ``centre``.
        membership: One row with the probabilities of the latent classes, if there are any.
        observation: How hidden states show in the records; None where states are recorded.
        opening: One row with the initial distribution of hidden states.
        outcomes: What the hidden states emit.
        substates: How many substates each state has, if any has several.
        coverage: What the fitted records covered.
        random: A normal intercept on some moves or on an outcome. Here it is zero unless given.
        visits: Each state's chance of a visit, where that is part of the likelihood.
        precision: A penalised fit maximises the log-likelihood less ``precision @ point**2 / 2``.
    """

    states: tuple[str, ...]
    transitions: StochasticRows
    start: np.ndarray
    cuts: tuple[int, ...] = ()
    earliest: int = 0
    substeps: int = 1
    cycle_in_units: float | None = None
    design: Design = field(default_factory=Design)
    centre: np.ndarray = field(default_factory=lambda: np.zeros(0))
    spread: np.ndarray = field(default_factory=lambda: np.zeros(0))
    membership: StochasticRows | None = None
    observation: ObservationSpec | None = None
    opening: StochasticRows | None = None
    outcomes: tuple[Outcome, ...] = ()
    substates: tuple[int, ...] = ()
    timescale: Timescale = field(default_factory=Timescale)
    coverage: Coverage | None = None
    random: RandomEffect | None = None
    visits: VisitProcess | None = None
    precision: np.ndarray | None = None

    @property
    def has_rates(self) -> bool:
        """Whether time is continuous."""
        return self.cycle_in_units is not None

    @property
    def rounding_ulps(self) -> int:
        """How many of a log-likelihood's last places its steps may spoil, beyond the usual few."""
        return _ULPS_OF_RATES if self.has_rates else 0

    @property
    def step_cuts(self) -> np.ndarray:
        """The cuts, counted in steps."""
        return np.array(self.cuts, int) * self.substeps

    @cached_property
    def parent(self) -> np.ndarray:
        """The state that each row of ``transitions`` is, or is a substate of."""
        return np.repeat(np.arange(len(self.states)), self.substates or 1)

    @property
    def state_of(self) -> np.ndarray:
        """The same for each state of the ``chain``."""
        return np.tile(self.parent, self.classes)

    @cached_property
    def members(self) -> np.ndarray:
        """(rows, S) which state each row belongs to."""
        return np.asarray(np.eye(len(self.states))[self.parent])

    @cached_property
    def entering(self) -> np.ndarray:
        """(S, rows) the row at which each state is entered."""
        return np.asarray(self.members.T * (np.diff(self.parent, prepend=-1) > 0))

    @property
    def row_names(self) -> tuple[str, ...]:
        """The labels of the rows of ``transitions``: a substate is written ``ill (2)``."""
        counts = self.substates or (1,) * len(self.states)
        return tuple(
            f"{state} ({number + 1})" if count > 1 else state
            for state, count in zip(self.states, counts, strict=True)
            for number in range(count)
        )

    @property
    def varies(self) -> bool:
        """Whether the matrices of the likelihood differ between patterns of covariates."""
        blocks = [self.transitions, *([self.visits.rows] if self.visits else [])]
        has_terms = any(rows.terms.any() for rows in blocks)
        return has_terms or self.design.background is not None or self.is_timed

    @cached_property
    def timed(self) -> np.ndarray:
        """The rows of ``transitions`` whose moves depend on the time in the state."""
        rows = self.transitions
        has_terms = np.asarray(rows.terms[..., self.design.timed].any((0, 2, 3)))
        return has_terms if rows.hazards is None else has_terms | rows.hazards.is_shaped.any(1)

    @property
    def is_timed(self) -> bool:
        """Whether it is a semi-Markov model."""
        return self.design.has_state_time and bool(self.timed.any())

    @property
    def kind(self) -> str:
        """The word for it in a title."""
        return "semi-Markov" if self.is_timed else "Markov"

    @property
    def frailty(self) -> RandomEffect | None:
        """The random effect, if it acts on the moves."""
        return self.random if self.random is not None and self.random.outcome is None else None

    @property
    def deviation(self) -> int | None:
        """The entry of a random effect's standard deviation, if there is one."""
        return None if self.random is None else self.random.entry

    def with_nodes(self, count: int) -> "Model":
        """The same with another quadrature for its random effect."""
        assert self.random is not None
        return replace(self, random=replace(self.random, nodes=count))

    @property
    def is_seen(self) -> bool:
        """Whether the moves depend on nothing but recorded states and covariates."""
        unseen = self.observation, self.membership, self.random, self.visits
        return not (any(unseen) or self.substates)

    @property
    def is_markov(self) -> bool:
        """Whether the recorded states alone are those of one Markov chain."""
        return self.is_seen and not self.is_timed

    @property
    def background_row(self) -> np.ndarray:
        """Which row background mortality leads to."""
        assert self.design.background is not None
        return np.asarray(self.entering[self.states.index(self.design.background["state"])] > 0)

    def with_background(
        self, moves: Tensor, risk: Tensor, cells: MatrixCells | None = None
    ) -> tuple[Tensor, Tensor]:
        """Matrices (rows, columns, ...) with a background risk added, and the chance to escape it.

        Whoever escapes it in a cycle goes by ``moves``, which may hold only some ``cells``.
        """
        origin, destination = cells or MatrixCells.whole(len(self.parent))
        risk = like_cells(~self.absorbing[self.parent][origin], moves) * risk
        return moves * (1 - risk) + risk * like_cells(
            self.background_row[destination], moves
        ), 1 - risk

    def in_lanes(self, points: Tensor, design: Tensor) -> tuple[Tensor, PullBack]:
        """One step's matrices (rows, rows, regimes, patterns, batch) for a standardised design.

        The pull-back gives the gradient with respect to the moves' linear predictors.
        """
        moves, pull_back = self.transitions.in_lanes(points, design)
        if self.design.background is None:
            return moves, pull_back
        risk = design[:, -1, None]
        if self.has_rates:
            risk = 1 - (1 - risk.clip(max=_NEARLY_CERTAIN)) ** (1 / self.substeps)
        matrices, spared = self.with_background(moves, risk)
        return matrices, lambda gradient: pull_back(spared * gradient)

    @cached_property
    def absorbing(self) -> np.ndarray:
        """Which states the structure never lets anyone leave."""
        rows = self.transitions
        possible = self.members.T @ (rows.base + rows.room * rows.free) @ self.members > 0
        return np.asarray(~(possible & ~np.eye(len(self.states), dtype=bool)).any(1))

    @property
    def structure(self) -> Structure:
        """The permitted moves between states."""
        rows = self.transitions
        free, base = (self.entering @ part @ self.members for part in (rows.free, rows.base))
        return Structure(self.states, free + base > 0, np.where(free > 0, np.nan, base))

    @property
    def possible_starts(self) -> np.ndarray:
        """The states that a history can begin in."""
        if (rows := self.opening) is None:
            return np.ones(len(self.states), bool)
        return np.asarray(rows.base + rows.room * rows.free > 0)[0]

    @property
    def living(self) -> np.ndarray:
        """The states that are not a recorded end of a history."""
        return ~(self.absorbing if self.observation is None else self.observation.ended)

    @property
    def zero(self) -> np.ndarray:
        """The design (1, terms) with every column at zero."""
        return np.zeros((1, len(self.centre)))

    @property
    def classes(self) -> int:
        """How many latent classes there are."""
        return 1 if self.membership is None else self.membership.free.shape[1]

    @property
    def class_names(self) -> tuple[str, ...]:
        return tuple(str(k + 1) for k in range(self.classes))

    @property
    def regimes(self) -> list[Labels]:
        """The class and the interval of each matrix, counted from 1, where there are several."""
        sizes = {"class": self.classes, "interval": len(self.cuts) + 1}
        return [
            {name: k + 1 for (name, size), k in zip(sizes.items(), place, strict=True) if size > 1}
            for place in np.ndindex(*sizes.values())
        ]

    def standardised(self, design: np.ndarray) -> np.ndarray:
        return (design - self.centre) / self.spread

    def _steps(self, point: np.ndarray, design: np.ndarray, effects: np.ndarray | None) -> Tensor:
        """(rows, rows, regimes, profiles, points) the matrices of one step."""
        model, columns = self, self.standardised(design)
        if effects is not None and (effect := self.frailty) is not None:
            # The effect is one more covariate, whose coefficient is the standard deviation.
            rows = self.transitions
            slot = np.where(np.isin(rows.entries, effect.intercepts), effect.entry, -1)
            slots = np.concatenate([slot[..., None], rows.slots], axis=-1)
            offsets = None if rows.offsets is None else np.insert(rows.offsets, 0, False, axis=-1)
            model = replace(self, transitions=replace(rows, slots=slots, offsets=offsets))
            columns = namespace(columns).column_stack([effects, columns])
        with np.errstate(over="ignore", invalid="ignore"):
            return model.in_lanes(point.T if point.ndim > 1 else point[:, None], columns)[0]

    def matrices(
        self,
        point: np.ndarray,
        design: np.ndarray,
        effects: np.ndarray | None = None,
        steps: float | None = None,
    ) -> np.ndarray:
        """(regimes, profiles, rows, rows) for a design (profiles, terms) on the user's scale.

        ``effects`` (profiles,) are their random effects, in standard deviations. The matrices are
        for a cycle, or for so many ``steps``, which only with rates need not be whole.
        """
        lanes, steps = self._steps(point, design, effects), steps or self.substeps
        is_exponential = self.has_rates and steps != 1
        step = (over_steps(lanes, steps) if is_exponential else lanes).transpose(4, 2, 3, 0, 1)
        step = step if point.ndim > 1 else step[0]
        return step if is_exponential else namespace(step).linalg.matrix_power(step, int(steps))

    def rates(self, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        """In the same shape, the matrices of rates. Each row sums to 0."""
        assert self.cycle_in_units is not None
        stays = np.eye(len(self.parent))
        moves = self.matrices(point, design, steps=1) * (1 - stays)
        return np.asarray(
            (moves - stays * moves.sum(-1, keepdims=True)) * self.substeps / self.cycle_in_units
        )

    def chain(
        self,
        point: np.ndarray,
        design: np.ndarray,
        effects: np.ndarray | None = None,
        steps: float | None = None,
    ) -> np.ndarray:
        """(intervals, profiles, classes x rows, classes x rows), with a block for each class."""
        matrices = self.matrices(point, design, effects, steps)
        if self.classes == 1:
            return matrices
        by_class = matrices.reshape(*matrices.shape[:-4], self.classes, -1, *matrices.shape[-3:])
        return block_diagonal(namespace(point).moveaxis(by_class, -5, 0))

    def _row(self, rows: StochasticRows, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        return rows.at(point, self.standardised(design))[..., 0, :, 0, :]

    def initial(self, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        """(profiles, S) the default starting distribution."""
        if self.opening is None:
            return np.tile(self.start, (*point.shape[:-1], len(design), 1))
        return self._row(self.opening, point, design)

    def class_shares(self, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        """(profiles, classes)."""
        if self.membership is None:
            return np.ones((*point.shape[:-1], len(design), 1))
        return self._row(self.membership, point, design)

    def visit_chances(self, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        """(profiles, S) the probability of a visit in a cycle."""
        assert self.visits is not None
        return np.asarray(
            self.visits.rows.at(point, self.standardised(design))[..., 0, :, :, VISITED]
        )

    @property
    def outcome_columns(self) -> tuple[str | None, ...]:
        """Each outcome's column, or None for the state column read with error."""
        return () if self.observation is None else self.observation.columns

    @property
    def outcome_names(self) -> tuple[str, ...]:
        """What each outcome is called in tables, where it must not pass for another block."""
        taken = ("transition", "initial", "class", "emission", "coefficient", "visit", "random")
        return tuple(
            "emission" if column is None else column + (" (outcome)" if column in taken else "")
            for column in self.outcome_columns
        )

    def emitted(
        self, number: int, point: np.ndarray, design: np.ndarray, effects: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """(profiles, S, all that an outcome's distribution takes); NaN in a state that has none.

        ``effects`` (profiles,) are their random effects, in standard deviations.
        """
        outcome, columns = self.outcomes[number], self.standardised(design)
        if self.random is not None and self.random.outcome == number:
            assert isinstance(outcome, Numeric)
            values = outcome.parameters(point, columns, effects * point[self.random.entry])
        else:
            values = outcome.parameters(point, columns)
        silent = ~self.living & (self.outcome_columns[number] is not None)
        return np.where(silent[:, None], np.nan, values)

    def emission(self, number: int, point: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The part of that which is reported: the chances of labels, or the parameters."""
        return self.emitted(number, point, design)[..., : len(self.parameter_names(number))]

    def parameter_names(self, number: int) -> tuple[str, ...]:
        """The labels of the last axis of ``emission``."""
        outcome = self.outcomes[number]
        if isinstance(outcome, Numeric):
            return outcome.density.names
        assert self.observation is not None
        return self.observation.levels[number]

    def probability_rows(self) -> list[StochasticRows]:
        """Every block of probabilities."""
        shown = [outcome.rows for outcome in self.outcomes if isinstance(outcome, Categorical)]
        others = self.opening, self.membership, self.visits.rows if self.visits else None
        return [self.transitions, *filter(None, others), *shown]

    def blocks(self, point: np.ndarray) -> Iterator[ParameterGroup]:
        """Every reported parameter. Probabilities are at all covariates zero."""
        matrices = self.matrices(point, self.zero)[:, 0]
        yield from self._row_blocks(point, self.transitions, matrices, "transition", self.row_names)
        for rows, name, ends in (
            (self.opening, "initial", self.states),
            (self.membership, "class", self.class_names),
        ):
            if rows is not None:
                values = self._row(rows, point, self.zero)[None]
                yield from self._row_blocks(point, rows, values, name, ends)
        for number, outcome in enumerate(self.outcomes):
            name = self.outcome_names[number]
            values, ends = self.emission(number, point, self.zero), self.parameter_names(number)
            if isinstance(outcome, Categorical):
                yield from self._row_blocks(point, outcome.rows, values, name, ends)
            else:
                yield from self._numeric_blocks(point, outcome, values[0], name)
        if self.visits is not None:
            rows = self.visits.rows
            values = rows.at(point, self.standardised(self.zero))[:, 0]
            shown = replace(rows, free=rows.free & [False, True] & rows.free.all(1, keepdims=True))
            yield from self._row_blocks(point, shown, values, "visit", ("", None), least=1)
        if self.random is not None:
            label: Labels = {"parameter": "random effect sd", "from": None}
            entry = np.array([self.random.entry])
            deviation = np.abs(point[entry]) * self.random.unit
            yield ParameterGroup(iter([label]), deviation, "deviation", entry)
        if self.has_rates:
            yield self.rate_block(point, self.zero)
        yield from self.law_blocks(point, self.zero)

    def law_blocks(self, point: np.ndarray, design: np.ndarray) -> Iterator[ParameterGroup]:
        """At one profile, each parameter of each move's named law."""
        rows, names = self.transitions, self.row_names
        if rows.hazards is None:
            return
        speeds = rows.linear_predictors(point[:, None], self.standardised(design))[..., 0, 0]
        for i, j, law, entries in rows.hazards.moves():
            with np.errstate(over="ignore"):
                values = law.parameters(speeds[i, j], list(point[entries]), rows.hazards.typical)
            for name, value in zip(law.names, values, strict=True):
                # A shape is the same in all regimes.
                regimes = self.regimes if np.ndim(value) else [{}]
                move = {"from": names[i], "to": names[j]}
                labels = [{"parameter": f"{law.title} {name}", **at, **move} for at in regimes]
                bounds, unprofiled = "real" if name in law.real else "positive", [-1] * len(labels)
                yield ParameterGroup(iter(labels), np.ravel(value), bounds, np.array(unprofiled))

    def rate_block(self, point: np.ndarray, design: np.ndarray) -> ParameterGroup:
        """At one profile, each regime's estimated rates and then its mean stays."""
        rates, names = self.rates(point, design)[:, 0], self.row_names
        moves = self.transitions.free & ~np.eye(len(names), dtype=bool)
        labels: list[Labels] = []
        for regime in self.regimes:
            for i, j in np.argwhere(moves):
                labels.append({"parameter": "rate", **regime, "from": names[i], "to": names[j]})
            for i in np.flatnonzero(moves.any(1)):
                labels.append({"parameter": "mean stay", **regime, "from": names[i], "to": None})
        with np.errstate(divide="ignore"):
            stays = -1 / rates.diagonal(0, 1, 2)[:, moves.any(1)]
        values = np.hstack([rates[:, moves], np.abs(stays)]).ravel()
        return ParameterGroup(iter(labels), values, "positive", np.full(len(values), -1))

    def _row_blocks(
        self,
        point: np.ndarray,
        rows: StochasticRows,
        values: np.ndarray,
        name: str,
        ends: tuple[str | None, ...],
        least: int = 2,
    ) -> Iterator[ParameterGroup]:
        """The probabilities of the rows with ``least`` free entries, then the coefficients."""

        def label(kind: str, regime: int, i: int, j: int) -> Labels:
            where = self.regimes[regime] if rows is self.transitions else {}
            origins = self.row_names if rows is self.transitions else self.states
            origin = None if rows in (self.opening, self.membership) else origins[i]
            return {"parameter": kind, **where, "from": origin, "to": ends[j]}

        estimated = rows.free & (rows.free.sum(1, keepdims=True) >= least)
        estimated = np.broadcast_to(estimated, values.shape)
        direct = rows.link is None and self.substeps == 1
        yield ParameterGroup(
            (label(name, *cell) for cell in np.argwhere(estimated)),
            values[estimated],
            "probability",
            rows.entries[estimated] if direct else np.full(estimated.sum(), -1),
        )
        used = rows.slots >= 0
        kind = "coefficient" if rows is self.transitions else f"{name} coefficient"
        yield ParameterGroup(
            (label(kind, *at) | {"term": self.design.columns[k]} for *at, k in np.argwhere(used)),
            (pick(point, rows.slots) / self.spread)[used],
            "real",
            rows.slots[used],
        )

    def _numeric_blocks(
        self, point: np.ndarray, outcome: Numeric, values: np.ndarray, column: str
    ) -> Iterator[ParameterGroup]:
        density, emitting = outcome.density, np.flatnonzero(outcome.emits)
        for k, name in enumerate(density.names):
            labels: list[Labels] = [
                {"parameter": f"{column} {name}", "from": self.states[i]} for i in emitting
            ]
            entries = np.full(len(emitting), -1)
            yield ParameterGroup(iter(labels), values[emitting, k], density.bounds(name), entries)
        effects = outcome.effects(self.spread)
        yield ParameterGroup(
            (
                {
                    "parameter": f"{column} coefficient",
                    "from": self.states[effect.state],
                    **({"to": density.names[effect.parameter]} if density.shifted > 1 else {}),
                    "term": self.design.columns[effect.term],
                }
                for effect in effects
            ),
            np.array([point[effect.slot] * effect.unit for effect in effects]),
            "real",
            np.array([effect.slot for effect in effects], int),
        )
