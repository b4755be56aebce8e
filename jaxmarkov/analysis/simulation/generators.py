"""What records are simulated from: a fit, or parameters that are given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.model.emissions import Density, density_named, has_labels, is_joint
from jaxmarkov.model.links import link_named
from jaxmarkov.model.outcomes import Numeric
from jaxmarkov.model.spec import Model
from jaxmarkov.notation.choices import whole_option
from jaxmarkov.notation.labels import parse_states, quote, split_list
from jaxmarkov.notation.named_values import state_values
from jaxmarkov.notation.r_values import from_r
from jaxmarkov.options.for_analyses import Effects, GivenModelOptions
from jaxmarkov.reading.cohorts.outcome_columns import DeclaredOutcome, emission_named
from jaxmarkov.reading.tables.move_sets import parse_move, parse_moves

ByPattern = Callable[[np.ndarray], np.ndarray]
"""From a design (patterns, terms) to values (patterns, ...), or to one set for all of them."""


class Emitter(NamedTuple):
    """One outcome.

    Attributes:
        columns: Where it goes. None is the state column.
        labels: Its labels, if it has any.
        parameters: Gives (patterns, S, parameters), or the labels' probabilities. With a random
            level, it takes each pattern's standard normal effect too.
    """

    columns: list[str | None]
    labels: tuple[str, ...]
    density: Density | None
    parameters: Callable[..., np.ndarray]
    has_level: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class RecordGenerator:
    """A model with its parameters.

    Attributes:
        chain: From a design and any standard normal effects to (intervals, patterns, n, n).
        state_of: (n,) the state that each of the chain's is in.
        entering: (S, rows) the row of a latent class at which each state is entered.
        ended: The states that show no outcome.
        deviation: That of the random effect, if there is one, which ``random_by`` may group.
        visits: Gives each state's chance of a visit.
    """

    states: tuple[str, ...]
    cuts: tuple[int, ...]
    chain: Callable[..., np.ndarray]
    state_of: np.ndarray
    entering: np.ndarray
    start: ByPattern
    class_shares: ByPattern
    absorbing: np.ndarray
    ended: np.ndarray
    deviation: float | None = None
    random_by: str | None = None
    visits: ByPattern | None = None
    emitters: list[Emitter] = field(default_factory=list)

    @classmethod
    def fitted(cls, model: Model, point: np.ndarray) -> "RecordGenerator":
        emitters, effect = [], model.random
        for number, outcome in enumerate(model.outcomes):
            assert model.observation is not None
            kind = model.observation.kinds[number]
            emitters.append(
                Emitter(
                    DeclaredOutcome(kind, model.outcome_columns[number]).columns,
                    model.parameter_names(number) * has_labels(kind),
                    outcome.density if isinstance(outcome, Numeric) else None,
                    partial(model.emitted, number, point),
                    effect is not None and effect.outcome == number,
                )
            )
        return cls(
            states=model.states,
            cuts=model.cuts,
            chain=partial(model.chain, point),
            state_of=model.state_of,
            entering=model.entering,
            start=partial(model.initial, point),
            class_shares=partial(model.class_shares, point),
            absorbing=model.absorbing,
            ended=~model.living,
            deviation=None if effect is None else float(point[effect.entry]) * effect.unit,
            random_by=model.random.by if model.random else None,
            visits=partial(model.visit_chances, point) if model.visits else None,
            emitters=emitters,
        )

    @classmethod
    def given(
        cls,
        model: object,
        columns: tuple[str, ...],
        effects: Sequence[Effects],
        parts: GivenModelOptions,
    ) -> "RecordGenerator":
        """``columns`` are those of the design, and ``effects`` their coefficients by interval."""
        cuts = tuple(whole_option("--cuts", from_r(cut), 0) for cut in split_list(parts.cuts))
        matrices, states = _given_matrices(model, parts.states, cuts)
        size, absorbing = len(states), (np.diagonal(matrices, 0, 1, 2) == 1).all(0)
        slopes = _slopes(effects, len(matrices), states, columns)
        deviation = parts.random_sd
        if (parts.random is None) != (deviation is None) or not (deviation or 0) >= 0:
            raise InputError(
                "A random effect needs both random, its moves, and random_sd, from 0 up."
            )
        if deviation is not None and link_named(parts.link).CONSTRAINED:
            raise InputError(
                "A normal effect has no bounds, so it needs the logit link. Drop link."
            )
        if parts.random_by is not None and deviation is None:
            raise InputError("random_by groups a random effect. Give random and random_sd too.")
        moves = (
            0 if deviation is None else deviation * parse_moves(parts.random, states, flag="random")
        )
        return cls(
            states=states,
            cuts=cuts,
            chain=partial(_with_effects, matrices, slopes, moves * (1 - np.eye(size)), parts.link),
            state_of=np.arange(size),
            entering=np.eye(size),
            start=_for_all(np.eye(size)[0]),
            class_shares=_for_all(np.ones(1)),
            absorbing=absorbing,
            ended=absorbing,
            deviation=deviation,
            random_by=parts.random_by,
            visits=_given_visits(parts.visit_probabilities, states),
            emitters=_given_emitters(
                parts.emission_matrix, parts.emissions or {}, states, ~absorbing
            ),
        )


def _for_all(values: np.ndarray) -> ByPattern:
    return lambda design: np.broadcast_to(values, (len(design), *values.shape))


def _is_stochastic(matrices: np.ndarray) -> bool:
    return bool((matrices >= 0).all() and np.allclose(matrices.sum(-1), 1, rtol=0, atol=1e-8))


def _given_matrices(
    model: object, states: object, cuts: Sequence[int]
) -> tuple[np.ndarray, tuple[str, ...]]:
    try:
        matrices = np.array(model, float, ndmin=3)
    except (TypeError, ValueError):
        raise InputError("The model is not a fit or a matrix. Pass one of those.") from None
    size = matrices.shape[-1]
    labels = parse_states(range(1, size + 1) if states is None else states)
    if matrices.shape != (len(cuts) + 1, len(labels), len(labels)) or (np.diff(cuts) <= 0).any():
        raise InputError(
            f"The matrices have shape {matrices.shape}, with {len(labels)} states and cuts "
            f"{list(cuts)}. Pass rising cuts, and one square matrix more than there are cuts."
        )
    if not _is_stochastic(matrices):
        raise InputError(
            "The matrix is not stochastic. Give entries from 0 to 1 in rows that sum to 1."
        )
    return matrices, labels


def _slopes(
    effects: Sequence[Effects], intervals: int, states: tuple[str, ...], columns: tuple[str, ...]
) -> np.ndarray:
    """(intervals or 1, S, S, terms)."""
    if len(effects) not in (1, intervals):
        raise InputError(
            f"coefficients has {len(effects)} entries. Give 1, or one for each interval."
        )
    slopes = np.zeros((len(effects), len(states), len(states), len(columns)))
    for interval, each in enumerate(effects):
        for move, terms in each.items():
            for term, value in terms.items():
                if term not in columns:
                    raise InputError(f'coefficients: "{term}" is not one of {quote(columns)}.')
                slopes[interval, *parse_move(move, states, "coefficients"), columns.index(term)] = (
                    value
                )
    return slopes


def _with_effects(
    matrices: np.ndarray,
    slopes: np.ndarray,
    deviations: np.ndarray,
    link: str,
    design: np.ndarray,
    effects: np.ndarray | float = 0.0,
) -> np.ndarray:
    """(intervals, patterns, S, S). The link takes rows and columns first."""
    given, function = matrices.transpose(1, 2, 0)[..., None], link_named(link)
    reference, free = np.eye(len(given), dtype=bool)[..., None, None], given > 0
    baseline = function.effects(np.where(free, given, 1), reference & free)
    shifts = np.einsum("lijk,mk->ijlm", slopes, design) + deviations[..., None, None] * effects
    return np.asarray(function.shares(baseline + shifts, free, reference)).transpose(2, 3, 0, 1)


def _given_visits(chances: object, states: tuple[str, ...]) -> ByPattern | None:
    if chances is None:
        return None
    values = state_values(chances, states, "visit_probabilities")
    if not ((values >= 0) & (values <= 1)).all():
        raise InputError("visit_probabilities: give each state a chance from 0 to 1.")
    return _for_all(values)


def _given_emitters(
    matrix: Any, outcomes: Mapping[str, Any], states: tuple[str, ...], living: np.ndarray
) -> list[Emitter]:
    emitters = []
    if matrix is not None:
        if np.shape(matrix) != (len(states),) * 2 or not _is_stochastic(np.asarray(matrix, float)):
            raise InputError(
                "emission_matrix: give a row and a column for each state, in rows that sum to 1."
            )
        emitters.append(Emitter([None], states, None, _for_all(np.asarray(matrix, float))))
    for column, (name, given) in outcomes.items():
        kind = emission_named(name)
        columns = DeclaredOutcome(kind, column).columns
        density = (
            None
            if has_labels(kind)
            else density_named(kind, (tuple(map(str, columns)) if is_joint(kind) else ()))
        )
        names = (
            tuple(given) if density is None else density.names + ("trials",) * density.has_trials
        )
        table = np.full((len(states), len(names)), np.nan)
        try:
            for k, parameter in enumerate(names):
                values = np.asarray(given[parameter], float)
                table[living, k] = values[living] if values.shape == living.shape else values
        except (KeyError, ValueError):
            raise InputError(
                f'emissions: "{column}" needs {quote(names)}, each with a value for every state '
                "that can be left."
            ) from None
        if density is None and not _is_stochastic(table[living]):
            raise InputError(f'emissions: the chances of the labels of "{column}" must sum to 1.')
        emitters.append(
            Emitter(
                columns,
                (tuple(map(str, names)) if density is None else ()),
                density,
                _for_all(table),
            )
        )
    return emitters
