"""The log-likelihood of each subject in one block, for every model, as plain JAX.

For one subject it is ``initial' D_0 (G_1 D_1) (G_2 D_2) ... 1``, summed over latent classes and
over the nodes of a random effect. Every derivative comes from autodiff.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmarkov.engine.device.arithmetic import Arithmetic, Numbers, select
from jaxmarkov.engine.device.blocks import Blocks, Rows
from jaxmarkov.engine.device.moving import Chain, way_to_move
from jaxmarkov.engine.device.stay_moving import through_stays
from jaxmarkov.engine.readers import evidence_at, openings_at
from jaxmarkov.engine.stays import Places
from jaxmarkov.engine.steps import Evidence
from jaxmarkov.engine.units import GOES_ON, from_earliest
from jaxmarkov.maths.kernels.batching import varying_like
from jaxmarkov.maths.kernels.logs import log_sum
from jaxmarkov.model.spec import Model

_LEAST_NODES = 16


class Setting(NamedTuple):
    """The parts of a model that are data to a program, so that changing them compiles nothing.

    Attributes:
        nodes: The quadrature's nodes, padded to one of a few sizes.
        log_weights: Theirs, and minus infinity in padding.
    """

    cuts: Array | np.ndarray
    nodes: Array | np.ndarray
    log_weights: Array | np.ndarray

    @classmethod
    def of(cls, model: Model) -> "Setting":
        cuts = from_earliest(model.step_cuts, model)
        if model.random is None:
            return cls(cuts, np.zeros(0), np.zeros(0))
        (nodes, weights), size = model.random.rule, _LEAST_NODES
        while size < len(nodes):
            size *= 4
        spare = (0, size - len(nodes))
        return cls(
            cuts, np.pad(nodes, spare), np.pad(np.log(weights), spare, constant_values=-np.inf)
        )


def _observed(
    model: Model, point: Array, arithmetic: Arithmetic, places: Places, rows: Rows
) -> tuple[Numbers, Numbers, Array]:
    """For one step: the vector that opens a history, the evidence, and its missing logarithm."""
    points, dtype = point[:, None], point.dtype
    design = model.zero.astype(dtype) if rows.design is None else rows.design.T
    seen = Evidence(rows.possible.T, tuple(part.T for part in rows.seen), None)
    factors, logs, _ = evidence_at(model, seen, design, points)
    if model.opening is None:
        opening = (rows.opens == np.arange(len(model.states))[:, None]).astype(dtype)
    else:
        opening = openings_at(model, design, points)[0][..., 0].astype(dtype)
        opening = jnp.broadcast_to(opening, rows.possible.shape)
    factors = jnp.where(rows.is_row, factors[..., 0], rows.possible) if rows.seen else rows.possible
    factors = factors.astype(dtype)
    logs = None if logs is None else logs[..., 0].astype(dtype)
    if len(state := model.parent[places.row]) > len(model.states):
        is_entered = (model.entering.sum(0)[places.row] > 0) & (places.slot < 0)
        opening = jnp.where(is_entered[:, None], opening[state], 0)
        factors, logs = jax.tree.map(lambda part: part[state], (factors, logs))
    evidence, lacking = arithmetic.evidence(factors, logs)
    return arithmetic.of(opening), evidence, lacking + jnp.zeros(rows.opens.shape, dtype)


def _summed(values: Array, place: Array, size: int) -> Array:
    return jax.ops.segment_sum(values.ravel(), place.ravel(), size, mode="promise_in_bounds")


def subject_logs(
    model: Model,
    point: Float[Array, " entries"],
    block: Blocks,
    setting: Setting,
    arithmetic: Arithmetic,
    offset: Array | None = None,
) -> Float[Array, " places"]:
    """The log-likelihood in each place of one block, finite even for what is impossible.

    ``offset`` (steps or 1, intercepts, spans) adds to the moves' linear predictors.
    """
    members, places = block._members, len(block.subject)
    size = places if members.group is None else len(members.group)
    in_vector = Places(model, block._geometry.window)
    observed = partial(_observed, model, point, arithmetic, in_vector)
    opening, evidence, lacking = jax.vmap(observed)(block._rows)

    def in_class(shifted: Array, number: Array | int) -> Array:
        chain = Chain(model, shifted, number, jnp.asarray(setting.cuts))
        if model.is_timed:
            move, data = through_stays(chain, arithmetic, block)
        else:
            move, data = way_to_move(chain, arithmetic, block, offset)

        def step(vector: Numbers, inputs: tuple) -> tuple[Numbers, Array]:
            opens, opening, evidence, step_inputs = inputs
            return arithmetic.update(
                move(select(opens != GOES_ON, opening, vector), step_inputs), evidence
            )

        inputs = block._rows.opens, opening, evidence, data
        even = arithmetic.of(jnp.full((len(in_vector.row), block._geometry.lanes), 1, point.dtype))
        if block._geometry.steps > 1:
            # The backward pass repeats each step, which is faster than storing all that it made.
            step = jax.checkpoint(step, prevent_cse=False)
        terms = lax.scan(step, varying_like(even, inputs, shifted), inputs)[1]
        return _summed(arithmetic.logs(terms) + lacking, block._member, size)

    def at_node(shifted: Array) -> Array:
        if model.membership is None:
            logs = in_class(shifted, 0)
        else:
            design = model.zero if members.design is None else members.design.T
            shares = model.membership.in_lanes(point[:, None], design)[0][0, :, 0, :, 0]
            by_class = jax.vmap(in_class, (None, 0))(shifted, jnp.arange(model.classes))
            shares = shares.astype(point.dtype) + jnp.finfo(point.dtype).tiny
            logs = log_sum(by_class + jnp.log(shares), 0)
        if members.group is None or members.within is None:
            return logs
        return _summed(members.within * logs, members.group, places)

    if (effect := model.random) is None:
        return at_node(point)

    def weighted(node: tuple[Array, Array]) -> Array:
        shifted = effect.at_node(point, node[0]).astype(point.dtype)
        unused = varying_like(jnp.zeros(places, point.dtype), shifted, block)
        logs = lax.cond(node[1] > -jnp.inf, jax.checkpoint(at_node), lambda _: unused, shifted)
        return jnp.asarray(logs + node[1].astype(point.dtype))

    return jnp.asarray(log_sum(lax.map(weighted, (setting.nodes, setting.log_weights)), 0))
