"""The result of fitting a hidden Markov model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxmarkov.cohort.coefficients import Coefficient, coefficient_table
from jaxmarkov.cohort.decoding import Subjects
from jaxmarkov.cohort.result import RecordFit
from jaxmarkov.hidden.model import HiddenModel
from jaxmarkov.hidden.observations import check_possible, observe
from jaxmarkov.hidden.problem import hidden_steps
from jaxmarkov.hidden.reading import read_hidden
from jaxmarkov.inference.comparison import Candidate, candidates_section
from jaxmarkov.inference.estimate import spread
from jaxmarkov.inference.result import Mode, describe_starts, modes_section
from jaxmarkov.summary import Block, Section, matrix_table


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class HiddenFit(RecordFit):
    """A hidden Markov model. Probabilities and emissions are at all covariates zero.

    Attributes:
        transition_matrix: For one cycle; with latent classes, that of the first and slowest.
        initial: The distribution at a subject's first row.
        emission_matrix: From hidden states to ``observed_states``, if states can be misread.
        emission: The first other outcome's parameters, each a list by state: ``mean`` and ``sd``,
            ``rate``, or its labels' probabilities. NaN in an absorbing state.
        emissions: The same for every outcome with a column, by its name.
        class_shares: The latent classes' probabilities.
        class_matrices: Their transition matrices, from slow to fast.
        other_coefficients: The effects on ``"initial"``, ``"class"`` and each outcome. Their
            ``from`` is the hidden state, and their ``to`` the state, class, label or parameter.
        window: The cycles pooled into one step, if any were.
        candidates: The numbers of hidden states that were compared.
    """

    transition_matrix: np.ndarray
    initial: np.ndarray
    observed_states: tuple[str, ...] | None
    emission_matrix: np.ndarray | None
    emission: dict[str, np.ndarray] | None
    emissions: dict[str, dict[str, np.ndarray]]
    class_shares: np.ndarray
    class_matrices: np.ndarray
    other_coefficients: dict[str, tuple[Coefficient, ...]]
    window: int | None
    modes: tuple[Mode, ...]
    starts: int
    failed: int
    candidates: tuple[Candidate, ...] = ()
    _model: HiddenModel
    _observations: Any = field(default=None, metadata={"saved": False})

    def _subjects(self, records: Any, options: Any) -> Subjects:
        model, seen = self._model, self._observations
        if records is not None:
            histories = read_hidden(records, options, model.form.columns, model.form.labels)
            seen = observe(histories, model.form, options, model.design.formula, model.design)
            check_possible(seen, model.possible_starts)
        return Subjects(seen.cohort, *hidden_steps(seen, model), model, self._estimate.point)

    def _title(self) -> str:
        return (
            f"Hidden Markov model with {len(self.states)} states, fitted to "
            f"{self.data.subjects:,} subjects"
        )

    def _with_errors(
        self, function: Any, rows: Any, columns: Any, caption: str, corner: str
    ) -> list[Block]:
        """A table for a typical subject, and its standard errors."""
        design = self._model.design.encode([self._shown_profile()])
        found = spread(
            lambda points: np.stack([function(p, design) for p in points]),
            self._estimate,
            "real",
            0.95,
        )
        errors = np.where(found.standard_error > 1e-9, found.standard_error, np.nan)
        tables = [
            (found.estimate, caption),
            *[(errors, "Standard errors")] * bool(np.isfinite(errors).any()),
        ]
        return [
            matrix_table(own, rows, text or None, columns=columns, corner=corner)
            for own, text in tables
        ]

    def _sections(self) -> list[Section]:
        model, (matrices, errors, caption) = self._model, self._shown_matrices()
        step = (
            "One-cycle transition matrix" if self.window is None else "One-window transition matrix"
        )
        sections = [self.data.section(), candidates_section(self.candidates)]
        for k, (matrix, error) in enumerate(zip(matrices, errors, strict=True), 1):
            title = f"{step} of class {k}" if model.classes > 1 else step
            sections.append(Section(title, self._matrix_blocks(matrix, error, caption)))
        if model.classes > 1:
            blocks = self._with_errors(
                model.class_shares, ["share"], model.class_names, "", "class"
            )
            sections.append(Section("Latent classes", blocks))
        sections.append(
            Section(
                "Initial distribution",
                self._with_errors(model.initial, ["share"], self.states, "", "state"),
            )
        )
        for number, column in enumerate(model.form.columns):
            blocks = self._with_errors(
                lambda point, design, n=number: model.emission(n, point, design)[0],
                self.states,
                model.parameter_names(number),
                "",
                "true state" if column else "true \\ seen",
            )
            sections.append(
                Section(f"Emission of {column}" if column else "Emission matrix", blocks)
            )
        sections.append(self._coefficient_section())
        for name, found in self.other_coefficients.items():
            ratio = "" if found[0].to in ("mean", "parameter_1") else "ratio"
            sections.append(
                Section(f"Covariates on {name}", [coefficient_table(found, ratio, "of")])
            )
        return [
            *sections,
            self._trust_section(("Starts", describe_starts(self))),
            modes_section(self.modes),
        ]
