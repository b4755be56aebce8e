"""From observations to a fitted hidden model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmarkov.cohort.coefficients import (
    Coefficient,
    coefficient_notices,
    describe_coefficients,
    effect,
)
from jaxmarkov.cohort.description import record_fields
from jaxmarkov.cohort.maximise import Maximum, explore, maximise
from jaxmarkov.cohort.problems import as_problem, screening_problem
from jaxmarkov.hidden.emissions import Categorical, Numeric
from jaxmarkov.hidden.labelling import in_stable_order
from jaxmarkov.hidden.model import HiddenModel
from jaxmarkov.hidden.observations import Observations, check_possible
from jaxmarkov.hidden.problem import Specification, hidden_likelihood, lay_out
from jaxmarkov.hidden.result import HiddenFit
from jaxmarkov.hidden.starts import Guess, as_point, fresh_starts
from jaxmarkov.inference.estimate import Estimate, spread
from jaxmarkov.inference.layout import dimension
from jaxmarkov.inference.maxima import rival_notices
from jaxmarkov.inference.moves import listing
from jaxmarkov.inference.problem import Problem
from jaxmarkov.runtime.devices import Progress

_MOST_STARTS = 48
_FROM_A_SIMPLER_MODEL = 6


@dataclass(frozen=True, eq=False)
class Estimation:
    """One hidden model of some observations, ready to be searched."""

    seen: Observations
    model: HiddenModel
    problem: Problem
    screen: Problem | None
    custom: tuple[Any, ...]

    @classmethod
    def of(
        cls, seen: Observations, specification: Specification, solver: str, seed: int
    ) -> "Estimation":
        model, layout = lay_out(seen, specification)
        check_possible(seen, model.possible_starts)

        def problem_of(cohort: Any, split: bool = False) -> Problem:
            likelihood, pool = hidden_likelihood(replace(seen, cohort=cohort), model, split=split)
            return replace(as_problem(likelihood, pool, cohort, layout.coordinates), method=solver)

        problem = problem_of(seen.cohort, True)
        return cls(
            seen,
            model,
            problem,
            screening_problem(seen.cohort, problem, problem_of, seed),
            specification.custom,
        )

    def starts(self, count: int | None, seed: int, guesses: list[Guess]) -> np.ndarray:
        """First the guesses as they are, so that a larger model fits no worse than a smaller."""
        rng, size = np.random.default_rng(seed), len(self.problem.coordinates.entries)
        noises = [0.01] * len(guesses) + [0.5] * (
            max(_FROM_A_SIMPLER_MODEL - len(guesses), 0) if guesses else 0
        )
        near = [
            as_point(guesses[k % len(guesses)], self.model, size, rng, noise)
            for k, noise in enumerate(noises)
        ]
        fresh = fresh_starts(self.seen, self.model, size, self.custom, count or _MOST_STARTS, rng)
        return np.array([*near, *fresh])[:count]

    def _usable(self) -> Any:
        normal = [
            own
            for own in self.model.outcomes
            if isinstance(own, Numeric) and own.kind == "gaussian"
        ]
        return (
            (lambda point: not any(own.has_collapsed(point) for own in normal)) if normal else None
        )

    def rough(
        self, count: int | None, seed: int, guesses: list[Guess], progress: Progress | None
    ) -> Guess:
        """The best maximum, without the finish."""
        starts, how = (
            self.starts(count, seed, guesses),
            {"screen": self.screen, "usable": self._usable()},
        )
        found = explore(self.problem, starts, adaptive=count is None, progress=progress, **how)
        return Guess.at(self.model, found.tops[0].point)

    def best(
        self, count: int | None, seed: int, guesses: list[Guess], progress: Progress | None
    ) -> Maximum:
        return maximise(
            self.problem,
            self.starts(count, seed, guesses),
            adaptive=count is None,
            screen=self.screen,
            usable=self._usable(),
            relabel=lambda point: in_stable_order(self.model, self.screen or self.problem, point),
            progress=progress,
        )


def _other_coefficients(
    seen: Observations, model: HiddenModel, estimate: Estimate
) -> dict[str, tuple[Coefficient, ...]]:
    design, count = seen.cohort.design, len(seen.cohort.histories)
    found = {
        name: describe_coefficients(model, estimate, rows, (("start",), ends), design, count)
        for name, rows, ends in (
            ("initial", model.opening, model.states),
            ("class", model.membership, model.class_names),
        )
    }
    for number, outcome in enumerate(model.outcomes):
        name, labels = model.form.columns[number] or "emission", model.parameter_names(number)
        if isinstance(outcome, Categorical):
            found[name] = describe_coefficients(
                model, estimate, outcome.rows, (model.states, labels), design, count
            )
            continue
        unit = (outcome.spread if outcome.kind == "gaussian" else 1) / model.spread
        found[name] = tuple(
            effect(
                estimate,
                outcome.slots[i, k],
                unit[k],
                np.ptp(design[:, k]),
                is_ratio=outcome.kind == "poisson",
                from_=model.states[i],
                to=labels[0],
                term=model.design.columns[k],
            )
            for i, k in np.argwhere(outcome.slots >= 0)
        )
    return {name: own for name, own in found.items() if own}


def _flat_notices(model: HiddenModel, estimate: Estimate) -> list[str]:
    """Name the initial and emission parameters that lie on a ridge."""
    names = []
    for number, block in enumerate(model.blocks(estimate.point) if estimate.flat.any() else ()):
        labels = list(block.labels)
        if number < 2 or not labels or "term" in labels[0]:
            continue
        values = spread(
            lambda points, n=number: np.stack([list(model.blocks(p))[n].values for p in points]),  # type: ignore[misc]
            estimate,
            block.bounds,
            0.95,
        )
        for label in np.array(labels)[np.isnan(values.lower)]:
            names.append(
                f"{label['parameter']} {':'.join(filter(None, (label['from'], label.get('to'))))}"
            )
    text = (
        f"The data do not determine {listing(names)}: other values fit equally well. Use "
        "fewer states, or forbid some errors."
    )
    return [text] if names else []


def hidden_fit(estimation: Estimation, best: Maximum, **extra: Any) -> HiddenFit:
    """Describe the best maximum."""
    seen, model, estimate = estimation.seen, estimation.model, best.estimate
    fields, matrices, notices = record_fields(seen.cohort, model, estimate, best.peak)
    shown = [
        model.emission(number, estimate.point, model.zero)[0]
        for number in range(len(model.outcomes))
    ]
    emissions = {
        column: dict(zip(model.parameter_names(number), shown[number].T, strict=True))
        for number, column in enumerate(model.form.columns)
        if column is not None
    }
    others, modes = _other_coefficients(seen, model, estimate), best.modes(model)
    if best.collapsed:
        notices.append(
            f"In {best.collapsed} start(s) a variance collapsed onto repeated values. "
            "They count as failed."
        )
    notices += coefficient_notices(tuple(c for own in others.values() for c in own))
    doubts = [
        *best.notices,
        *rival_notices(modes),
        *_flat_notices(model, estimate),
    ]
    return HiddenFit(
        **fields,
        **extra,
        n_parameters=dimension(estimation.problem.coordinates),
        notices=tuple(dict.fromkeys((*seen.cohort.notices, *doubts, *notices))),
        data_hash=seen.data_hash(),
        transition_matrix=matrices[0],
        initial=model.initial(estimate.point, model.zero)[0],
        observed_states=model.form.labels if model.form.noisy else None,
        emission_matrix=shown[model.form.columns.index(None)] if model.form.noisy else None,
        emission=next(iter(emissions.values()), None),
        emissions=emissions,
        class_shares=model.class_shares(estimate.point, model.zero)[0],
        class_matrices=matrices,
        other_coefficients=others,
        modes=tuple(modes),
        starts=best.starts,
        failed=best.failed,
        _observations=seen,
        _problem=lambda: estimation.problem,
    )
