"""A rough set of parameters, which can be carried from one model into a larger one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmarkov.fitting.records.step_counts import visit_rate
from jaxmarkov.model.outcomes import Categorical
from jaxmarkov.model.rows import StochasticRows, pick
from jaxmarkov.model.spec import Model
from jaxmarkov.reading.cohorts.cohort import Cohort

_BY_MOVE = ("transitions", "shapes")


def _coefficient_places(model: Model) -> dict[str, np.ndarray]:
    """Each block's slots. Those of the transitions are (intervals, ...), as classes share them."""
    places = {"transitions": model.transitions.slots[: len(model.cuts) + 1]}
    blocks = {"opening": model.opening, "membership": model.membership}
    blocks["visits"] = model.visits.rows if model.visits else None
    if model.transitions.hazards is not None:
        places["shapes"] = model.transitions.hazards.shapes
    places |= {name: rows.slots for name, rows in blocks.items() if rows is not None}
    return places | {str(number): outcome.slots for number, outcome in enumerate(model.outcomes)}


def _shaken(
    shares: np.ndarray, rows: StochasticRows, least: float, noise: np.ndarray
) -> np.ndarray:
    """Shares that are lifted off zero, each times the exponential of its noise."""
    moved = np.maximum(shares, least) * rows.free * np.exp(noise)
    return np.asarray(moved / moved.sum(-1, keepdims=True))


class Guess(NamedTuple):
    """The parameters at the mean covariates, apart from any layout.

    Attributes:
        transitions: (classes or 1, intervals or 1, S, S) shares.
        outcomes: For each, (S, labels) shares or (S, parameters) entries of the point.
        coefficients: Those that are known, by block.
        visits: (S, 2) the shares of silence and of a visit, under a visit process.
        deviation: That of a random effect, where it is known.
    """

    transitions: np.ndarray
    initial: np.ndarray
    outcomes: tuple[np.ndarray, ...] = ()
    class_shares: np.ndarray = np.ones(1)
    coefficients: tuple[tuple[str, np.ndarray], ...] = ()
    visits: np.ndarray | None = None
    deviation: float | None = None

    @classmethod
    def at(cls, model: Model, point: np.ndarray) -> "Guess":
        def shares(rows: StochasticRows) -> np.ndarray:
            # A law's speed is carried as the shares that a constant hazard would give.
            return np.asarray(replace(rows, hazards=None).shares(point, model.zero)[:, 0])

        size = len(model.parent)
        return cls(
            shares(model.transitions).reshape(model.classes, -1, size, size),
            model.start if model.opening is None else shares(model.opening)[0, 0],
            tuple(
                shares(part.rows)[0] if isinstance(part, Categorical) else pick(point, part.entries)
                for part in model.outcomes
            ),
            model.class_shares(point, model.centre[None])[0],
            tuple((name, pick(point, slots)) for name, slots in _coefficient_places(model).items()),
            shares(model.visits.rows)[0] if model.visits else None,
            point[model.random.entry] if model.random else None,
        )

    def with_even_visits(self, cohort: Cohort) -> "Guess":
        """Under a visit process, with the same chance of a visit in every state."""
        if cohort.planned is None:
            return self
        rate = visit_rate(cohort)
        return self._replace(visits=np.tile([1 - rate, rate], (len(self.initial), 1)))

    def with_states(self, old: np.ndarray) -> "Guess":
        """New states that are copies of old ones. Copies of one state share its probability."""
        part = 1 / np.bincount(old)[old]
        transitions = self.transitions[:, :, old][..., old] * part
        for twin, other in np.argwhere((old[:, None] == old) & ~np.eye(len(old), dtype=bool)):
            stay = self.transitions[:, :, old[twin], old[twin]]
            swap = np.minimum(1 - stay, 0.25) / 2
            transitions[:, :, twin, twin], transitions[:, :, twin, other] = (
                stay * (1 - swap),
                stay * swap,
            )
        outcomes = tuple(values[old] for values in self.outcomes)
        visits = None if self.visits is None else self.visits[old]
        initial = self.initial[old] * part
        return Guess(transitions, initial, outcomes, self.class_shares, (), visits, self.deviation)

    def _with_substates(self, model: Model, rng: np.random.Generator) -> "Guess":
        """Substates that all have their state's exits, which keeps the likelihood at any speed."""
        parent, stay = model.parent, np.eye(len(model.parent), dtype=bool)
        matrices = model.members @ self.transitions @ model.entering
        stays = np.diagonal(self.transitions, axis1=2, axis2=3)[..., parent, None]
        onward = (parent[:, None] == parent) & np.roll(stay, 1, axis=1)
        speed = (
            np.minimum((1 - stays) * np.exp(rng.normal(size=(len(parent), 1))), stays / 2) * onward
        )
        within = stay * (stays - speed.sum(-1, keepdims=True)) + speed
        coefficients = tuple(
            (name, values[..., parent, :, :][..., parent, :] if name in _BY_MOVE else values)
            for name, values in self.coefficients
        )
        transitions = np.where(parent[:, None] == parent, within, matrices)
        return self._replace(transitions=transitions, coefficients=coefficients)

    def as_point(
        self, model: Model, size: int, rng: np.random.Generator, noise: float
    ) -> np.ndarray:
        """A start nearby, in a model with as many states. New classes differ in their speed."""
        if self.transitions.shape[-1] < len(model.parent):
            return self._with_substates(model, rng).as_point(model, size, rng, noise)
        point, stay = np.zeros(size), np.eye(len(model.parent), dtype=bool)
        moves = np.where(stay, 0, self.transitions)
        least = max(moves.sum(-1).mean(), 1e-7) * 1e-3
        if model.classes > len(moves):
            speeds = np.exp(np.linspace(-1, 1, model.classes) * min(noise + 0.05, 1))
            moves = moves * speeds[:, None, None, None]
        shape = (model.classes, len(model.cuts) + 1, *stay.shape)
        shares = np.broadcast_to(moves + stay * self.transitions, shape).reshape(-1, *stay.shape)
        blocks = [(model.transitions, shares, least)]
        blocks += [(model.opening, self.initial, 1e-4), (model.membership, self.class_shares, 1e-4)]  # type: ignore[list-item]
        if model.visits is not None and self.visits is not None:
            blocks.append(
                (model.visits.rows, self.visits, min(1e-3 * self.visits[:, 1].mean(), least))
            )
        if model.random is not None:
            # The likelihood is flat at a deviation of zero, so no start is put there.
            deviation = 0.6 if self.deviation is None else max(abs(self.deviation), 0.1)
            point[model.random.entry] = deviation * np.exp(0.7 * noise * rng.normal())
        for outcome, values in zip(model.outcomes, self.outcomes, strict=True):
            if isinstance(outcome, Categorical):
                blocks.append((outcome.rows, values, 1e-4))
            else:
                moved = values + 0.2 * noise * rng.normal(size=values.shape)
                outcome.write(point, moved)
        for rows, values, floor in blocks:
            if rows is not None:
                logs = noise * rng.normal(size=rows.entries.shape)
                rows.write(point, _shaken(values, rows, floor, logs))
        places = _coefficient_places(model)
        # Under a constrained link, the old coefficients may not suit a moved baseline.
        for name, values in () if model.transitions.is_constrained and noise else self.coefficients:
            if values.size and name in places:
                used = places[name] >= 0
                point[places[name][used]] = np.broadcast_to(np.clip(values, -5, 5), used.shape)[
                    used
                ]
        if (shapes := places.get("shapes")) is not None:
            point[shapes[shapes >= 0]] += 0.5 * noise * rng.normal(size=(shapes >= 0).sum())
        return point
