"""The result of fitting a hidden Markov model."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.cohort.coefficients import Coefficient, coefficient_table
from jaxmarkov.cohort.result import RecordFit
from jaxmarkov.data.ranges import whole_numbers
from jaxmarkov.data.record_options import check_keywords
from jaxmarkov.errors import InputError, NoticeWarning
from jaxmarkov.hidden.decoding import decode, decoded_frame, subject_labels
from jaxmarkov.hidden.model import HiddenModel
from jaxmarkov.hidden.observations import Observations, check_possible, observe
from jaxmarkov.hidden.reading import read_hidden
from jaxmarkov.inference.comparison import Candidate, candidates_section
from jaxmarkov.inference.estimate import spread
from jaxmarkov.inference.result import Mode, describe_starts, modes_section
from jaxmarkov.summary import Block, Section, matrix_table

if TYPE_CHECKING:
    import pandas as pd

# What described the fitted file, and need not hold for a new one.
_OF_THE_FITTED_FILE = ("weights", "sheet", "by", "known", "true_state")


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
    _observations: Observations | None = field(default=None, metadata={"saved": False})

    def decode(self, records: Any = None, *, forecast: Any = None, **reading: Any) -> pd.DataFrame:
        """For each visit, the state on the most likely path and each state's probability.

        Args:
            records: New subjects. By default, those that were fitted.
            forecast: Cycles after each subject's last row, such as ``[6, 12]``, to add rows for.
                They keep the last covariates, and ``most_likely`` is the likeliest single state.
            reading: Options such as ``subject`` or ``sheet``, where they differ from the fit's.
        """
        ahead = [] if forecast is None else whole_numbers(forecast, "--forecast", 1_000_000)
        return decoded_frame(self._seen(records, reading), self._model, self._estimate.point, ahead)

    def score(self, records: Any = None, **reading: Any) -> pd.DataFrame:
        """Each subject's log-likelihood."""
        import pandas as pd

        seen = self._seen(records, reading)
        values = decode(seen, self._model, self._estimate.point).log_likelihoods
        return pd.DataFrame({"subject": subject_labels(seen), "log_likelihood": values})

    def _seen(self, records: Any, reading: dict[str, Any]) -> Observations:
        check_keywords(reading, "decode", ("known", "true_state"))
        if records is None:
            if self._observations is None:
                raise InputError("A saved fit holds no subjects. Give the records to decode.")
            return self._observations
        model, form = self._model, self._model.form
        options = {k: v for k, v in self.settings.items() if k not in _OF_THE_FITTED_FILE} | reading
        histories = read_hidden(records, options, form.columns, form.labels)
        seen = observe(histories, form, options, model.design.formula, model.design)
        check_possible(
            seen, model.opening.base[0] + model.opening.room[0] * model.opening.free[0] > 0
        )
        unused = [k for k in ("known", "true_state") if k in self.settings and k not in reading]
        for text in [
            *seen.cohort.notices,
            *(
                f"The fit's --{k.replace('_', '-')} column is read only if it is named again."
                for k in unused
            ),
        ]:
            warnings.warn(text, NoticeWarning, stacklevel=3)
        return seen

    def _title(self) -> str:
        return f"Hidden Markov model with {len(self.states)} states, fitted to {self.data.subjects:,} subjects"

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
