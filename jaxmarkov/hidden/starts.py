"""Starting points for a hidden model: from the data, and from the maxima of simpler models."""

from typing import Any, NamedTuple

import numpy as np

from jaxmarkov.cohort.starts import shaken
from jaxmarkov.errors import InputError
from jaxmarkov.hidden.emissions import Categorical
from jaxmarkov.hidden.model import HiddenModel
from jaxmarkov.hidden.observations import Observations
from jaxmarkov.inference.layout import write_shares
from jaxmarkov.kernels.links import Rows, pick

_FASTEST_START = 0.4


class Guess(NamedTuple):
    """A model without covariates or classes, apart from any layout.

    Attributes:
        outcomes: For each, (S, labels) shares or (S, parameters) entries of the point.
    """

    transitions: np.ndarray
    initial: np.ndarray
    outcomes: list[np.ndarray]

    @classmethod
    def at(cls, model: HiddenModel, point: np.ndarray) -> "Guess":
        """What a point gives at the mean covariates."""

        def shares(rows: Rows) -> np.ndarray:
            return np.asarray(rows.shares(point, model.zero)[0, 0])

        outcomes = [
            shares(o.rows) if isinstance(o, Categorical) else pick(point, o.entries)
            for o in model.outcomes
        ]
        return cls(shares(model.transitions), shares(model.opening)[0], outcomes)

    def with_twin(self, state: int) -> "Guess":
        """One more state, next to this one and just like it, which keeps the likelihood."""
        old = np.insert(np.arange(len(self.initial)), state, state)
        half = np.where(old == state, 0.5, 1)
        transitions, twins = self.transitions[np.ix_(old, old)] * half, [state, state + 1]
        stay, swap = (
            self.transitions[state, state],
            min(1 - self.transitions[state, state], 0.25) / 2,
        )
        transitions[np.ix_(twins, twins)] = stay * np.array([[1 - swap, swap], [swap, 1 - swap]])
        return Guess(transitions, self.initial[old] * half, [own[old] for own in self.outcomes])


def _inside(shares: np.ndarray, rows: Rows, least: Any) -> np.ndarray:
    lifted = np.maximum(shares, least) * rows.free
    return np.asarray(lifted / lifted.sum(-1, keepdims=True))


def as_point(
    guess: Guess, model: HiddenModel, size: int, rng: np.random.Generator, noise: float
) -> np.ndarray:
    """A start near a guess. Latent classes start at different speeds."""
    point, stay = np.zeros(size), np.eye(len(guess.initial), dtype=bool)
    moves = np.where(stay, 0, guess.transitions)
    speeds = np.exp(np.linspace(-1, 1, model.classes) * min(noise + 0.05, 1) * (model.classes > 1))
    shares = np.where(stay, guess.transitions, moves * speeds[:, None, None])
    least = max(moves.sum(1).mean(), 1e-7) * 1e-3
    write_shares(
        model.transitions, point, shaken(_inside(shares, model.transitions, least), rng, noise)
    )
    for rows, own in ((model.opening, guess.initial), (model.membership, np.ones(model.classes))):
        write_shares(rows, point, shaken(_inside(own[None], rows, 1e-4), rng, noise))
    for outcome, own in zip(model.outcomes, guess.outcomes, strict=True):
        if isinstance(outcome, Categorical):
            write_shares(outcome.rows, point, shaken(_inside(own, outcome.rows, 1e-4), rng, noise))
        else:
            used = outcome.entries >= 0
            point[outcome.entries[used]] = (own + 0.2 * noise * rng.normal(size=own.shape))[used]
    return point


def _moves(seen: Observations) -> np.ndarray:
    """Each state is left about as often as the labels change, or at one visit in six."""
    rows, form, free = seen.cohort.histories, seen.form, seen.form.structure.free
    cycles = max(float((np.diff(rows.time) * (rows.weight * ~rows.first)[1:]).sum()), 1)
    changes = rows.moves * (1 - np.eye(len(rows.labels)))
    living = (
        changes[:, ~form.terminal].sum() / 2 if form.noisy else rows.weight[~rows.first].sum() / 6
    )
    ends = rows.weight[rows.known & form.terminal[rows.state % len(form.labels)]].sum()
    rates, leaving = np.zeros(free.shape), free & ~np.eye(len(free), dtype=bool)
    for ending, count in ((form.ended, ends), (~form.ended, living)):
        own = leaving & ending
        rates += (
            own
            / np.maximum(own.sum(1, keepdims=True), 1)
            * min((count + 1) / cycles, _FASTEST_START)
        )
    return rates + np.diag(1 - rates.sum(1))


def _outcome(
    seen: Observations, model: HiddenModel, number: int, place: np.ndarray, custom: Any
) -> np.ndarray:
    """States at ``place``, from 0 to 1, show the values or labels at that quantile."""
    outcome, form = model.outcomes[number], seen.form
    if isinstance(outcome, Categorical):
        levels = form.levels[number]
        living = ~form.terminal if form.columns[number] is None else np.ones(len(levels), bool)
        along = (living.cumsum() - 0.5) / living.sum()
        near = np.exp(-3 * living.sum() * np.abs(place[:, None] - along)) + 0.02
        return (
            np.eye(len(levels)) + 0.08
            if levels == model.states
            else near / near.max(1, keepdims=True)
        )
    if outcome.kind == "custom":
        own = np.zeros(outcome.entries.shape)
        try:
            own[~form.ended] = custom.guess
        except ValueError:
            raise InputError(
                f"The custom emission's guess has shape {np.shape(custom.guess)}. Give one row, or "
                f"one for each of the {(~form.ended).sum()} states with a density."
            ) from None
        return own + (np.ndim(custom.guess) < 2) * (2 * place[:, None] - 1) * (
            np.arange(own.shape[1]) == 0
        )
    values = np.nanquantile(seen.of(str(form.columns[number])), place)
    if outcome.kind == "poisson":
        return np.log((values + place) / outcome.centre)[:, None]
    return np.column_stack([(values - outcome.centre) / outcome.spread, np.full(len(place), -0.5)])


def fresh_starts(
    seen: Observations,
    model: HiddenModel,
    size: int,
    custom: tuple[Any, ...],
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The states in rising, falling or random order along each outcome, each start noisier."""
    living, moves, points = ~seen.form.ended, _moves(seen), []
    rising = np.clip((living.cumsum() - 0.5) / living.sum(), 0.01, 0.99)
    for k in range(count):
        outcomes = []
        for number, outcome in enumerate(model.outcomes):
            falls = k % 2 if number == 0 or k < 2 else rng.integers(2)
            ordered = isinstance(outcome, Categorical) and k % 4 < 3
            place = rising if ordered or not falls else 1 - rising
            place = (
                rng.uniform(0.03, 0.97, len(place))
                if k >= 4 and k % 4 >= 2 and not ordered
                else place
            )
            outcomes.append(_outcome(seen, model, number, place, custom[number]))
        guess = Guess(moves, np.exp(-3 * rising * (k % 3 < 2)), outcomes)
        points.append(as_point(guess, model, size, rng, min(0.1 + 0.2 * k, 1.0)))
    return np.array(points)
