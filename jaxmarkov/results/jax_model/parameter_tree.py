"""A model's flat point as a pytree of labelled, unconstrained vectors, and the way back."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmarkov.errors import InputError
from jaxmarkov.maths.kernels.arrays import namespace
from jaxmarkov.maths.solvers.simplex import simplex_pairs
from jaxmarkov.model.outcomes import Categorical
from jaxmarkov.model.rows import StochasticRows
from jaxmarkov.model.spec import Model

Parameters = dict[str, Any]
# A share of zero has no logarithm, so this one stands for it.
_SMALLEST_SHARE = float(np.exp(-30))


class _Leaf(NamedTuple):
    """One number of the pytree, which is ``unit`` times an entry of the point or its log odds."""

    group: str
    label: str
    entry: int
    unit: float = 1.0


def _floor_notes(rows: StochasticRows, row: int) -> tuple[str, str]:
    """What a floor on staying adds to the labels of a row's baselines and of its coefficients."""
    floor = float(rows.base[row, rows.reference[row]].sum())
    if not floor:
        return "", ""
    if rows.is_constrained:
        # Staying takes the rest, so the floor rescales the moves and leaves their ratios alone.
        return f" as a share of {rows.room[row, 0]:.6g}", ""
    note = f" against staying above {floor:.6g}"
    return note, note


def _of_rows(
    model: Model, rows: StochasticRows, name: str, axes: tuple[tuple[str, ...], tuple[str, ...]]
) -> Iterator[_Leaf]:
    def label(regime: int, i: int, j: int) -> str:
        where = model.regimes[regime] if rows is model.transitions else {}
        move = ":".join(filter(None, (axes[0][i], axes[1][j])))
        return move + "".join(f" in {kind} {number}" for kind, number in where.items())

    for cell in np.argwhere((rows.entries >= 0) & ~rows.reference):
        note = _floor_notes(rows, cell[1])[0]
        yield _Leaf(name, label(*cell) + note, rows.entries[*cell])
    group = "coefficient" if rows is model.transitions else f"{name} coefficient"
    for *place, k in np.argwhere(rows.slots >= 0):
        note = _floor_notes(rows, place[1])[1]
        term = f"{model.design.columns[k]} on {label(*place)}{note}"
        yield _Leaf(group, term, rows.slots[*place, k], 1 / model.spread[k])


def _leaves(model: Model) -> Iterator[_Leaf]:
    states = model.states
    yield from _of_rows(model, model.transitions, "transition", (model.row_names,) * 2)
    for i, j, law, entries in (
        model.transitions.hazards.moves() if model.transitions.hazards else ()
    ):
        move = f"{model.row_names[i]}:{model.row_names[j]}"
        for number, entry in enumerate(entries, 1):
            yield _Leaf("shape", f"{law.title} raw shape {number} of {move}", entry)
    for rows, name, axes in (
        (model.opening, "initial", (("",), states)),
        (model.membership, "class", (("",), model.class_names)),
        (model.visits.rows if model.visits else None, "visit", (states, ("", ""))),
    ):
        yield from () if rows is None else _of_rows(model, rows, name, axes)
    for number, (name, outcome) in enumerate(zip(model.outcome_names, model.outcomes, strict=True)):
        if isinstance(outcome, Categorical):
            yield from _of_rows(model, outcome.rows, name, (states, model.parameter_names(number)))
            continue
        for i, k in np.argwhere(outcome.entries >= 0):
            yield _Leaf(name, f"parameter {k + 1} of {states[i]}", outcome.entries[i, k])
        for effect in outcome.effects(model.spread):
            term, state = model.design.columns[effect.term], states[effect.state]
            label = f"{term} on parameter {effect.parameter + 1} of {state}"
            yield _Leaf(f"{name} coefficient", label, effect.slot, effect.unit)
    if model.random is not None:
        yield _Leaf("random effect sd", "sd", model.random.entry, model.random.unit)


@dataclass(frozen=True, eq=False)
class ParameterTree:
    """Converts between a model's point and its parameters, under ``jit``, ``grad`` and ``vmap``.

    Attributes:
        model: What the point's entries mean.
        simplex: (entries,) those with one number are shares that sum to 1, and -1 marks the rest.
    """

    model: Model
    simplex: np.ndarray

    @cached_property
    def _groups(self) -> dict[str, list[_Leaf]]:
        """An entry that several cells share goes by the first of them."""
        first_leaves = {leaf.entry: leaf for leaf in reversed([*_leaves(self.model)])}
        groups: dict[str, list[_Leaf]] = {}
        for leaf in reversed(first_leaves.values()):
            groups.setdefault(leaf.group, []).append(leaf)
        return groups

    @cached_property
    def _entries(self) -> dict[str, np.ndarray]:
        return {
            name: np.array([leaf.entry for leaf in leaves]) for name, leaves in self._groups.items()
        }

    @cached_property
    def _references(self) -> np.ndarray:
        """(entries,) the share that each share is measured against. Any other entry has itself."""
        has_parameter = np.zeros(len(self.simplex), bool)
        for entries in self._entries.values():
            has_parameter[entries] = True
        references = np.arange(len(self.simplex))
        for entry in np.flatnonzero((self.simplex >= 0) & ~has_parameter):
            references[self.simplex == self.simplex[entry]] = entry
        return references

    def _units(self, name: str, dtype: np.dtype) -> np.ndarray:
        return np.array([leaf.unit for leaf in self._groups[name]], dtype)

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """What each of the parameters is."""
        return {name: tuple(leaf.label for leaf in leaves) for name, leaves in self._groups.items()}

    def depends_on(self, mask: np.ndarray) -> dict[str, np.ndarray]:
        """Which parameters depend on some entries. Log odds also depend on their reference."""
        involved = mask | mask[self._references]
        return {name: involved[entries] for name, entries in self._entries.items()}

    def from_point(self, point: Float[Array | np.ndarray, " entries"]) -> Parameters:
        """The parameters at a point, in its dtype. A share of zero has a derivative of zero."""
        xp, is_share = namespace(point), self.simplex >= 0
        logs = xp.log(xp.where(is_share & ~(point < _SMALLEST_SHARE), point, _SMALLEST_SHARE))
        values = xp.where(is_share, logs - logs[self._references], point)
        return {
            name: jnp.asarray(values[entries] * self._units(name, values.dtype))
            for name, entries in self._entries.items()
        }

    def to_vector(self, parameters: Parameters) -> Float[Array, " parameters"]:
        """The parameters in one vector, with coefficients for standardised covariates."""
        shapes = {name: entries.shape for name, entries in self._entries.items()}
        if {name: jnp.shape(values) for name, values in parameters.items()} != shapes:
            raise InputError(
                f"The parameters need the shapes {shapes}. Use jax.vmap for several sets."
            )
        dtype = jnp.result_type(float, *parameters.values())
        parts = (jnp.asarray(parameters[name], dtype) / self._units(name, dtype) for name in shapes)
        return jnp.concatenate([jnp.zeros(0, dtype), *parts])

    def from_vector(self, vector: Float[Array, " parameters"]) -> Parameters:
        """The inverse of ``to_vector``."""
        edges = np.cumsum([len(entries) for entries in self._entries.values()])
        return {
            name: part * self._units(name, vector.dtype)
            for name, part in zip(self._entries, jnp.split(vector, edges[:-1]), strict=True)
        }

    def to_point(self, parameters: Parameters) -> Float[Array, " entries"]:
        """The point that some parameters stand for."""
        vector = self.to_vector(parameters)
        entries = np.concatenate([np.zeros(0, int), *self._entries.values()])
        values = jnp.zeros(len(self.simplex), vector.dtype).at[entries].set(vector)
        alike = simplex_pairs(self.simplex) | np.eye(len(self.simplex), dtype=bool)
        totals = jax.nn.logsumexp(jnp.where(alike, values, -jnp.inf), axis=1)
        return jnp.where(self.simplex >= 0, jnp.exp(values - totals), values)
