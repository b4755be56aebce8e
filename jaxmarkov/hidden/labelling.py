"""A stable order for hidden states and latent classes that the model cannot tell apart."""

import numpy as np

from jaxmarkov.hidden.emissions import Categorical
from jaxmarkov.hidden.model import HiddenModel
from jaxmarkov.inference.problem import Problem
from jaxmarkov.kernels.links import Rows, pick


def _move_rows(rows: Rows, point: np.ndarray, moved: np.ndarray, *orders: np.ndarray) -> bool:
    """Write a block with its regimes, rows and columns reordered, if its structure allows."""
    cells, square = np.ix_(*orders), np.ix_(*orders[1:])
    if not rows.room.any():
        return bool((rows.base[square] == rows.base).all())
    if (rows.free[square] != rows.free).any() or (rows.base[square] != rows.base).any():
        return False
    for index in (rows.entries[..., None], rows.slots):
        values = pick(point, index)[cells]
        if rows.link == "logit":
            values = values - (values * rows.reference[..., None]).sum(2, keepdims=True)
        moved[index[index >= 0]] = values[index >= 0]
    return True


def _reordered(
    model: HiddenModel, point: np.ndarray, states: np.ndarray, classes: np.ndarray
) -> np.ndarray | None:
    moved, one = point.copy(), np.zeros(1, int)
    allowed = _move_rows(model.transitions, point, moved, classes, states, states)
    allowed &= _move_rows(model.opening, point, moved, one, one, states)
    allowed &= _move_rows(model.membership, point, moved, one, one, classes)
    for outcome in model.outcomes:
        if isinstance(outcome, Categorical):
            allowed &= _move_rows(
                outcome.rows, point, moved, one, states, np.arange(outcome.rows.free.shape[1])
            )
            continue
        for index in (outcome.entries, outcome.slots):
            moved[index[index >= 0]] = pick(point, index)[states][index >= 0]
    return moved if allowed else None


def _positions(model: HiddenModel, point: np.ndarray) -> np.ndarray:
    """Where each state belongs: at the label that it shows most, or by its first outcome's mean."""
    shown = model.emission(0, point, model.centre[None])[0]
    if not isinstance(model.outcomes[0], Categorical):
        return shown[:, 0]
    if model.form.levels[0] == model.states:
        from scipy.optimize import linear_sum_assignment

        return np.asarray(linear_sum_assignment(shown, maximize=True)[1])
    return np.asarray(shown @ np.arange(shown.shape[1]))


def in_stable_order(model: HiddenModel, problem: Problem, point: np.ndarray) -> np.ndarray:
    """Sort classes from slow to fast and states by position, where the model stays the same."""
    same, living = np.arange(len(model.states)), np.flatnonzero(~model.form.ended)
    stays = np.diagonal(model.matrices(point, model.centre[None])[:, 0], axis1=1, axis2=2)
    classes = np.argsort(np.log(1 - stays[:, ~model.absorbing] + 1e-9).sum(1), kind="stable")
    position = _positions(model, point)
    before: list[float] = []

    def attempt(states: np.ndarray, classes: np.ndarray) -> bool:
        nonlocal point, position
        unchanged = (states == same).all() and (np.diff(classes) > 0).all()
        moved = None if unchanged else _reordered(model, point, states, classes)
        if moved is None:
            return False
        before[:] = before or problem.values(point[None]).tolist()
        # Known states and single terms can also tell labels apart, so the likelihood decides.
        if not np.isclose(problem.values(moved[None])[0], before[0], rtol=1e-11, atol=1e-9):
            return False
        point, position = moved, position[states]
        return True

    attempt(same, classes)
    keep, order = np.arange(model.classes), same.copy()
    order[living] = living[np.argsort(position[living], kind="stable")]
    if attempt(order, keep):
        return point
    order[living] = living[::-1]
    if position[living[0]] > position[living[-1]]:
        attempt(order, keep)
    for i in living:
        for j in living[living > i]:
            if position[i] > position[j]:
                attempt(np.where(same == i, j, np.where(same == j, i, same)), keep)
    return point
