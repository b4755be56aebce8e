"""Starting points that are made from the data alone."""

from itertools import combinations

import numpy as np

from jaxmarkov.fitting.problem import Problem
from jaxmarkov.fitting.records.guesses import Guess
from jaxmarkov.model.outcomes import Categorical, Numeric
from jaxmarkov.model.spec import Model
from jaxmarkov.reading.cohorts.hidden_cohort import HiddenCohort

_FASTEST_START = 0.4
_CLUSTERED_VALUES = 4000
_MOST_SWAPS = 64


def _moves(cohort: HiddenCohort) -> np.ndarray:
    """Each state is left about as often as the labels change, or at one visit in six."""
    rows, spec, free = cohort.histories, cohort.observation, cohort.structure.free
    cycles = max(float((np.diff(rows.steps) * (rows.weight * ~rows.first)[1:]).sum()), 1)
    changes = rows.moves * (1 - np.eye(len(rows.labels)))
    living = (
        changes[:, ~spec.terminal].sum() / 2 if spec.noisy else rows.weight[~rows.first].sum() / 6
    )
    ends = rows.weight[rows.known & spec.terminal[rows.state % len(spec.labels)]].sum()
    rates, leaving = np.zeros(free.shape), free & ~np.eye(len(free), dtype=bool)
    for ending, count in ((spec.ended, ends), (~spec.ended, living)):
        moves, rate = leaving & ending, min((count + 1) / cycles, _FASTEST_START)
        rates += rate * moves / np.maximum(moves.sum(1, keepdims=True), 1)
    return rates + np.diag(1 - rates.sum(1))


def _labels_shown(model: Model, number: int, place: np.ndarray, *, by_name: bool) -> np.ndarray:
    """States at ``place``, from 0 to 1, show the labels at that quantile, or their own names."""
    spec, levels = model.observation, model.parameter_names(number)
    assert spec is not None
    same = np.equal.outer(np.array(model.states, object), np.array(levels, object))
    if levels == model.states or (by_name and same.any()):
        return np.asarray(same + 0.08)
    living = ~spec.terminal if spec.columns[number] is None else np.ones(len(levels), bool)
    along = (living.cumsum() - 0.5) / living.sum()
    near = np.exp(-3 * living.sum() * np.abs(place[:, None] - along)) + 0.02
    return np.asarray(near / near.max(1, keepdims=True))


def _clusters(values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(2, count) the rising means and the deviations of a k-means partition.

    Each new centre is the best of a few that are drawn far from the earlier ones.
    """
    values = rng.permutation(values)[:_CLUSTERED_VALUES]
    centres = rng.choice(values, 1)
    for _ in range(count - 1):
        distances = ((values[:, None] - centres) ** 2).min(1) + 1e-300
        tried = rng.choice(values, 8, p=distances / distances.sum())
        left = np.minimum((values[:, None] - tried) ** 2, distances[:, None]).sum(0)
        centres = np.sort(np.append(centres, tried[left.argmin()]))
    for _ in range(10):
        nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, values)
        sizes = np.bincount(nearest, minlength=count)
        centres = (np.bincount(nearest, values, count) + 1e-9 * centres) / (sizes + 1e-9)
    squares = (values - centres[nearest]) ** 2
    variances = (np.bincount(nearest, squares, count) + squares.mean()) / (sizes + 1)
    return np.stack([centres, np.sqrt(variances)])


def _measured(
    cohort: HiddenCohort,
    outcome: Numeric,
    column: str,
    place: np.ndarray,
    rng: np.random.Generator | None,
) -> np.ndarray:
    """States show the values at the quantiles ``place`` or, given a generator, clusters of them."""
    table, place = outcome.density.transformed(cohort.of(column)), place[outcome.emits]
    columns = np.atleast_2d(table.T)
    lead = 0 if rng is None or len(columns) == 1 else rng.integers(len(columns))
    values, spread = columns[lead][~np.isnan(columns[lead])], outcome.scale.spread
    if rng is None:
        moments = np.quantile(values, place), np.full(len(place), 0.6 * np.ravel(spread)[lead])
    else:
        moments = tuple(_clusters(values, len(place), rng)[:, place.argsort().argsort()])
    if table.ndim > 1:
        # The other columns follow their regressions on the leading one.
        scores = np.nan_to_num((table - outcome.scale.centre) / spread)
        slopes = spread * (scores[:, lead] @ scores) / (scores[:, lead] ** 2).sum() / spread[lead]
        means = outcome.scale.centre + (moments[0] - outcome.scale.centre[lead])[:, None] * slopes
        moments = (
            means,
            np.where(np.arange(len(columns)) == lead, moments[1][:, None], 0.8 * spread),
        )
    raw = np.zeros(outcome.entries.shape)
    raw[outcome.emits] = outcome.density.start(*moments, outcome.scale).T
    return raw


def _in_likeliest_order(problem: Problem, guess: Guess) -> Guess:
    """Swap the outcomes of two states for as long as that raises the likelihood.

    Where moves or known states tell the states apart, each order has a maximum of its own, and a
    climb keeps the order that it starts in.
    """
    model, size = problem.likelihood.model, len(problem.coordinates.entries)
    pairs = np.array(list(combinations(np.flatnonzero(model.living), 2)), int).reshape(-1, 2)
    rng = np.random.default_rng(0)
    for _ in model.states:
        guesses = [guess]
        for pair in rng.permutation(pairs)[:_MOST_SWAPS]:
            order = np.arange(len(model.states))
            order[pair] = pair[::-1]
            guesses.append(guess._replace(outcomes=tuple(part[order] for part in guess.outcomes)))
        even = (each._replace(initial=np.ones(len(model.states))) for each in guesses)
        values = problem.values(np.stack([each.as_point(model, size, rng, 0.0) for each in even]))
        if not (values > values[0] + 1e-6).any():
            break
        guess = guesses[np.nanargmax(values)]
    return guess


def fresh_start(
    cohort: HiddenCohort, problem: Problem, number: int, rng: np.random.Generator
) -> np.ndarray:
    """The states in rising, falling or random order on each outcome; later starts are noisier."""
    model, size = problem.likelihood.model, len(problem.coordinates.entries)
    rising = np.clip((model.living.cumsum() - 0.5) / model.living.sum(), 0.01, 0.99)
    is_clustered, outcomes = number % 8 in (2, 3, 6), []
    for position, (outcome, column) in enumerate(
        zip(model.outcomes, model.outcome_columns, strict=True)
    ):
        falls = number % 2 if position == 0 or number < 2 else rng.integers(2)
        place = 1 - rising if falls else rising
        if number >= 4 and number % 4 >= 2:
            place = rng.uniform(0.03, 0.97, len(place))
        if isinstance(outcome, Categorical):
            is_plain = number % 4 < 3
            place = rising if is_plain else place
            outcomes.append(_labels_shown(model, position, place, by_name=is_plain))
        else:
            outcomes.append(
                _measured(cohort, outcome, str(column), place, rng if is_clustered else None)
            )
    guess = Guess(
        _moves(cohort)[None, None], np.exp(-3 * rising * (number % 3 < 2)), tuple(outcomes)
    ).with_even_visits(cohort)
    if number % 4 == 2 and any(isinstance(outcome, Numeric) for outcome in model.outcomes):
        guess = _in_likeliest_order(problem, guess)
    point = guess.as_point(model, size, rng, min(0.1 + 0.2 * number, 1.0))
    # Clusters can be far narrower than the noise, which would push a state off its values.
    for outcome, raw in zip(model.outcomes, guess.outcomes, strict=True) if is_clustered else ():
        if isinstance(outcome, Numeric):
            outcome.write(point, raw)
    return point
