"""Accelerated EM as a compiled loop, with starts, replicates or sets of cuts side by side.

The loop returns to Python about twice a second, which reports progress and lets Ctrl-C through.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmarkov.engine.device.blocks import Blocks
from jaxmarkov.engine.device.forward import Setting
from jaxmarkov.engine.device.totals import Care, value_and_gradient
from jaxmarkov.engine.likelihood import lifted, reported
from jaxmarkov.fitting.maxima import TOLERANCE
from jaxmarkov.fitting.problem import Problem, ProfilePenalty, Task
from jaxmarkov.kernels.arrays import Tensor
from jaxmarkov.kernels.batching import varying_like
from jaxmarkov.model.spec import Model
from jaxmarkov.solvers.accelerated_em import AcceleratedEM, State, with_inverse
from jaxmarkov.solvers.climb import Roots, for_lanes
from jaxmarkov.solvers.multistart import EndPoints
from jaxmarkov.solvers.newton import Coordinates
from jaxmarkov.solvers.status import Status

_CALL_SECONDS = 0.5

Objective = Callable[[Array], tuple[Array, Array, Array]]
"""From points (entries, lanes) to their values, their gradients, and whether each is in doubt."""


def climb_in_loop(
    objective: Objective, space: Roots, limits: tuple[Tensor, Tensor], state: State, steps: Tensor
) -> tuple[State, Array]:
    """Take at most so many steps. A point in doubt counts as a failed step, and flags its lane."""

    def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        (state, was_doubted, taken), doubts = carry, []

        def evaluate(points: Array) -> tuple[Array, Array]:
            values, gradients, is_doubted = objective(points)
            doubts.append(is_doubted & (state.status == Status.RUNNING))
            return jnp.where(is_doubted, -jnp.inf, reported(values)), gradients

        solver = AcceleratedEM(partial(space.slope, evaluate), *limits, np.inf)
        return solver.step(state), was_doubted | doubts[0], taken + 1

    def is_going(carry: tuple[State, Array, Array]) -> Array:
        return (carry[2] < steps) & (carry[0].status == Status.RUNNING).any()

    start = varying_like((state, jnp.zeros(state.status.shape, bool), jnp.int32(0)))
    return lax.while_loop(is_going, step, start)[:2]


def unevaluated(roots: Tensor) -> State:
    """The state before the first step."""
    return AcceleratedEM(lambda _: NotImplemented, 0, 0, np.inf).init(roots)


class _Lanes(NamedTuple):
    """All that a call of the loop takes besides the blocks. None of it grows with the cohort.

    Attributes:
        setting: Its ``cuts`` are (lanes, cuts).
    """

    state: State
    setting: Setting
    penalty: ProfilePenalty
    barrier: Tensor
    scale: Tensor
    limits: tuple[Tensor, Tensor]
    steps: Tensor


def _advance(
    model: Model, where: Coordinates, care: Care, blocks: Blocks, used: Array, lanes: _Lanes
) -> tuple[State, Array]:
    def in_lane(point: Array, weights: Array, cuts: Array) -> tuple[Array, Array, Array]:
        own, setting = replace(blocks, weights=weights), lanes.setting._replace(cuts=cuts)
        given = setting, lanes.barrier, lifted(model, point)
        return value_and_gradient(model, care, own, used, *given)

    is_shared = blocks.weights.shape[1] == 1
    weights = blocks.weights[:, 0] if is_shared else blocks.weights

    def objective(points: Array) -> tuple[Array, Array, Array]:
        if points.shape[1] == 1:
            alone = in_lane(points[:, 0], weights, lanes.setting.cuts[0])
            values, gradients, doubted = (part[..., None] for part in alone)
        else:
            in_lanes = jax.vmap(in_lane, (1, None if is_shared else 1, 0), -1)
            values, gradients, doubted = in_lanes(points, weights, lanes.setting.cuts)
        return *lanes.penalty.applied(points, values, gradients), doubted > 0

    space = Roots(where._replace(scale=lanes.scale))
    return climb_in_loop(objective, space, lanes.limits, lanes.state, lanes.steps)


@np.errstate(all="ignore")
def climb_on_device(
    problem: Problem,
    starts: np.ndarray,
    tasks: list[Task],
    limits: tuple[float, int],
    inverse: np.ndarray | None,
    report: Callable[[int], None],
) -> EndPoints:
    """Climb from each start under its own task. ``report`` is told how many have ended."""
    likelihood, space, count = problem.on_device(), Roots(problem.coordinates), len(starts)
    # A program has one lane or all of them, and spare lanes repeat the last start.
    lane = np.minimum(np.arange(1 if count == 1 else likelihood.width), count - 1)
    data, penalties = zip(*(tasks[number] for number in lane), strict=True)
    weights = problem.pooled_weights
    if any(own.weights is not problem.variation.weights for own in data):
        weights = np.stack([likelihood.pooled(own.weights) for own in data], axis=1)
    lanes = _Lanes(
        unevaluated(space.of(starts[lane].T)),
        Setting.of(likelihood.model)._replace(cuts=np.array([own.cuts for own in data], np.int32)),
        ProfilePenalty.side_by_side(list(penalties)),
        np.float64(problem.barrier),
        np.asarray(problem.coordinates.scale, float),
        (np.float64(limits[0]), np.int32(limits[1])),
        np.int32(np.clip(_CALL_SECONDS / likelihood.work, 1, limits[1])),
    )
    function = partial(_advance, likelihood.model, problem.coordinates)
    advance = partial(likelihood.run, "climb", function, weights)
    state, was_doubted = lanes.state, np.zeros(len(lane), bool)
    if inverse is not None:
        state, was_doubted = advance(lanes._replace(steps=np.int32(1)))
        known = inverse if inverse.ndim == 2 else inverse[lane]
        state = with_inverse(state, for_lanes(known, len(lane)))
    while (state.status == Status.RUNNING).any():
        report(int((state.status[:count] != Status.RUNNING).sum()))
        state, is_doubted = advance(lanes._replace(state=state))
        was_doubted = was_doubted | is_doubted
    if (was_doubted & ~(state.residual <= max(limits[0], TOLERANCE))).any():
        likelihood.take_care()
        return climb_on_device(problem, starts, tasks, limits, inverse, report)
    return EndPoints(*(np.array(part[:count]) for part in space.ends(state)))
