"""A stable order for hidden states and latent classes that the model cannot tell apart."""

from itertools import combinations

import numpy as np

from jaxmarkov.fitting.problem import Problem
from jaxmarkov.model.outcomes import Categorical
from jaxmarkov.model.rows import StochasticRows, pick
from jaxmarkov.model.spec import Model


def _move_rows(
    rows: StochasticRows | None, point: np.ndarray, moved: np.ndarray, *orders: np.ndarray
) -> bool:
    """Write a block with its regimes, rows and columns reordered, if its structure allows."""
    if rows is None:
        return True
    cells, square = np.ix_(*orders), np.ix_(*orders[1:])
    if not rows.room.any():
        return bool((rows.base[square] == rows.base).all())
    if (rows.free[square] != rows.free).any() or (rows.base[square] != rows.base).any():
        return False
    for index in (rows.entries[..., None], rows.slots):
        values = pick(point, index)[cells]
        if rows.link is not None:
            values = values - (values * rows.reference[..., None]).sum(2, keepdims=True)
        moved[index[index >= 0]] = values[index >= 0]
    if rows.hazards is not None:
        shapes = rows.hazards.shapes
        moved[shapes[shapes >= 0]] = pick(point, shapes)[square][shapes >= 0]
    return True


def relabelled(
    problem: Problem, point: np.ndarray, states: np.ndarray, classes: np.ndarray
) -> np.ndarray | None:
    """The point with its states and classes in another order, if that is the same model."""
    model, moved, one = problem.likelihood.model, point.copy(), np.zeros(1, int)
    regimes = np.arange(len(model.transitions.entries)).reshape(model.classes, -1)[classes].ravel()
    rows = np.argsort(np.argsort(states)[model.parent], kind="stable")
    if (np.bincount(model.parent)[states] != np.bincount(model.parent)).any():
        return None
    allowed = _move_rows(model.transitions, point, moved, regimes, rows, rows)
    allowed &= _move_rows(model.opening, point, moved, one, one, states)
    allowed &= _move_rows(model.membership, point, moved, one, one, classes)
    if model.visits is not None:
        allowed &= _move_rows(model.visits.rows, point, moved, one, states, np.arange(2))
    for outcome in model.outcomes:
        if isinstance(outcome, Categorical):
            labels = np.arange(outcome.rows.free.shape[1])
            allowed &= _move_rows(outcome.rows, point, moved, one, states, labels)
            continue
        index = outcome.places
        moved[index[index >= 0]] = pick(point, index)[:, states][index >= 0]
    # Known states and single terms can also tell labels apart, so the likelihood decides.
    if allowed and np.allclose(
        problem.values(point[None]),
        problem.values(moved[None]),
        rtol=1e-11 + 2e-16 * model.rounding_ulps,
        atol=1e-9,
    ):
        return moved
    return None


def equivalent_orders(problem: Problem, point: np.ndarray) -> list[np.ndarray]:
    """The point with the living states reversed or two exchanged, where that is the same model."""
    model = problem.likelihood.model
    same, living = np.arange(len(model.states)), np.flatnonzero(model.living)
    moved = [list(living), *map(list, combinations(living, 2))]
    orders = np.tile(same, (len(moved), 1))
    for order, states in zip(orders, moved, strict=True):
        order[states] = states[::-1]
    orders = np.unique(orders[(orders != same).any(1)], axis=0) if model.outcomes else orders[:0]
    reordered = (relabelled(problem, point, order, np.arange(model.classes)) for order in orders)
    return [other for other in reordered if other is not None]


def _positions(model: Model, point: np.ndarray) -> np.ndarray:
    """Where each state belongs: at the label that it shows most, or by its first outcome's mean."""
    shown, labels = (
        np.nan_to_num(model.emission(0, point, model.centre[None])[0]),
        model.parameter_names(0),
    )
    if not isinstance(model.outcomes[0], Categorical):
        is_ordinal = model.outcomes[0].density.has_labels
        return shown @ np.arange(shown.shape[1]) if is_ordinal else shown[:, 0]
    if not set(np.array(model.states)[model.living]) <= set(labels):
        return np.asarray(shown @ np.arange(shown.shape[1]))
    by_state = np.column_stack(
        [shown[:, labels.index(s)] if s in labels else ~model.living for s in model.states]
    )
    if (by_state.argmax(1) == np.arange(len(shown)))[model.living].all():
        return np.arange(len(shown))
    from scipy.optimize import linear_sum_assignment

    return np.asarray(linear_sum_assignment(by_state, maximize=True)[1])


def in_stable_order(problem: Problem, point: np.ndarray) -> np.ndarray:
    """Sort classes from slow to fast and states by position, where the model stays the same."""
    model = problem.likelihood.model
    same, keep = np.arange(len(model.states)), np.arange(model.classes)
    stays = np.diagonal(model.matrices(point, model.centre[None])[:, 0], axis1=1, axis2=2)
    speeds = (
        np.log(np.abs(1 - stays[:, ~model.absorbing[model.parent]]) + 1e-9)
        .reshape(model.classes, -1)
        .sum(1)
    )
    position = _positions(model, point) if model.outcomes else same

    def attempt(states: np.ndarray, classes: np.ndarray) -> bool:
        nonlocal point, position
        if (states == same).all() and (classes == keep).all():
            return False
        if (moved := relabelled(problem, point, states, classes)) is not None:
            point, position = moved, position[states]
        return moved is not None

    attempt(same, np.argsort(speeds, kind="stable"))
    order, living = same.copy(), np.flatnonzero(model.living)
    order[living] = living[np.argsort(position[living], kind="stable")]
    if attempt(order, keep):
        return point
    order[living] = living[::-1]
    if position[living[0]] > position[living[-1]]:
        attempt(order, keep)
    for i, j in combinations(living, 2):
        if position[i] > position[j]:
            attempt(np.where(same == i, j, np.where(same == j, i, same)), keep)
    return point
