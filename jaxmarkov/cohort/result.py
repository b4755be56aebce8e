"""What the results of fits to subject records share."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.cohort.coefficients import (
    Coefficient,
    coefficient_table,
)
from jaxmarkov.cohort.data_summary import DataSummary
from jaxmarkov.cohort.decoding import Subjects
from jaxmarkov.cohort.description import matrix_spread
from jaxmarkov.cohort.preparation import prepare_cohort
from jaxmarkov.data.distributions import parse_values
from jaxmarkov.data.ranges import whole_numbers
from jaxmarkov.data.record_options import check_keywords
from jaxmarkov.data.structure import Structure
from jaxmarkov.errors import InputError, NoticeWarning
from jaxmarkov.inference.result import Fit
from jaxmarkov.inference.scenario import complete_profile, describe_profile, require_stochastic
from jaxmarkov.summary import Block, Facts, Paragraph, Section, matrix_table

if TYPE_CHECKING:
    import pandas as pd

# What described the fitted file, and need not hold for a new one.
_OF_THE_FITTED_FILE = ("weights", "survey_weights", "sheet", "by", "group", "known", "true_state")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RecordFit(Fit):
    """A fit to subject records.

    Attributes:
        data: The records as they were fitted, and the rows that were left out.
        observed: ``"visits"`` or ``"changes"``.
        exact: The states whose cycle of entry was taken as known.
        link: How covariates act, or None without any.
        coefficients: Their effects.
        standard_errors: Shaped like the estimate, at all covariates zero; NaN where undefined.
        flat_moves: Moves, as ``"a:b"``, whose probability the data cannot determine.
        optimality_residual: The largest violation of the first-order conditions for a maximum.
    """

    data: DataSummary
    observed: str
    exact: tuple[str, ...]
    link: str | None
    coefficients: tuple[Coefficient, ...]
    standard_errors: np.ndarray
    flat_moves: tuple[str, ...]
    optimality_residual: float
    _cohort: Any = field(default=None, metadata={"saved": False})

    def to_frame(self) -> pd.DataFrame:
        """Every parameter with its interval, as from :meth:`intervals`."""
        return self.intervals()

    def decode(self, records: Any = None, *, forecast: Any = None, **reading: Any) -> pd.DataFrame:
        """For each visit, the state on the most likely path and each state's probability.

        Args:
            records: New subjects. By default, those that were fitted.
            forecast: Cycles after each subject's last row, such as ``[6, 12]``, to add rows for.
                They keep the last covariates, and ``most_likely`` is the likeliest single state.
            reading: Options such as ``subject`` or ``sheet``, where they differ from the fit's.
                A hidden model's ``known`` and ``true_state`` are read only if named here.
        """
        ahead = [] if forecast is None else whole_numbers(forecast, "--forecast", 1_000_000)
        return self._read(records, reading).frame(ahead)

    def score(self, records: Any = None, **reading: Any) -> pd.DataFrame:
        """Each subject's log-likelihood. The arguments are those of :meth:`decode`."""
        import pandas as pd

        subjects = self._read(records, reading)
        values = subjects.decode().log_likelihoods
        return pd.DataFrame({"subject": subjects.labels, "log_likelihood": values})

    def _read(self, records: Any, reading: dict[str, Any]) -> Subjects:
        check_keywords(reading, "decode", ("known", "true_state"))
        if records is None and self._cohort is None:
            raise InputError("A saved fit holds no subjects. Give the records to decode.")
        kept = {name: v for name, v in self.settings.items() if name not in _OF_THE_FITTED_FILE}
        subjects = self._subjects(records, kept | reading)
        for text in () if records is None else subjects.cohort.notices:
            warnings.warn(text, NoticeWarning, stacklevel=3)
        return subjects

    def _subjects(self, records: Any, options: Any) -> Subjects:
        model, cohort = self._model, self._cohort
        if records is not None:
            rows, fixed = (
                model.transitions,
                np.where(model.transitions.free, np.nan, model.transitions.base),
            )
            structure = Structure(model.states, rows.free | (rows.base > 0), fixed)
            cohort = prepare_cohort(records, options, self.observed, (structure, model.design))
        return Subjects.with_known_states(cohort, model, self._estimate.point)

    def baseline(self, reference: Any = None, **options: Any) -> pd.DataFrame:
        """Each interval's one-cycle probabilities at a reference profile, with standard errors."""
        profile = complete_profile(self._model, reference, "--reference")
        return self._at_profiles([profile], lambda matrices: matrices[:, 0], "probability", options)

    def conversion_factors(
        self, profile: Any, reference: Any = None, **options: Any
    ) -> pd.DataFrame:
        """Each move's probability at ``profile`` divided by that at the reference.

        Covariates that ``profile`` leaves out keep their reference values.
        """
        base = complete_profile(self._model, reference, "--reference")
        other = complete_profile(self._model, base | parse_values(profile, "--profile"))
        frame = self._at_profiles([base, other], lambda m: m[:, 1] / m[:, 0], "positive", options)
        return frame[frame["from"] != frame["to"]].reset_index(drop=True)

    def _at_profiles(self, profiles: list, pick: Any, bounds: str, options: Any) -> pd.DataFrame:
        import pandas as pd

        model, design = self._model, self._model.design.encode(profiles)
        require_stochastic(model, model.chain(self._estimate.point, design), profiles)
        free = model.transitions.free & ~model.absorbing[:, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            found = self._spread(
                lambda points, _: np.stack(
                    [pick(model.matrices(p, design))[:, free] for p in points]
                ),
                bounds,
                options.get("level", 0.95),
                options.get("method", "likelihood"),
            )
        regime = "class" if model.classes > 1 else "interval"
        labels = [
            {regime: k + 1, "from": self.states[i], "to": self.states[j]}
            for k in range(len(found.estimate))
            for i, j in np.argwhere(free)
        ]
        return pd.DataFrame(labels).assign(**{k: v.ravel() for k, v in found._asdict().items()})

    def _matrix_blocks(
        self, matrix: np.ndarray, errors: np.ndarray, caption: str = ""
    ) -> list[Block]:
        blocks: list[Block] = [matrix_table(matrix, self.states, caption or None)]
        if np.isfinite(errors).any():
            note = " (- for an entry that is fixed, at a bound or not determined)"
            blocks.append(matrix_table(errors, self.states, "Standard errors" + note))
        return blocks

    def _shown_matrices(self) -> tuple[np.ndarray, np.ndarray, str]:
        """Matrices and errors for a typical subject, as zero may lie far outside the data."""
        design = self._model.design
        profile = self._shown_profile()
        found = matrix_spread(self._model, self._estimate, design.encode([profile]))
        return *found, f"At {describe_profile(profile)}" if self.link else ""

    def _shown_profile(self) -> dict[str, Any]:
        return dict(self._model.design.typical or {})

    def _coefficient_section(self) -> Section:
        ratio = "probability ratio" if self.link == "scaled" else "odds ratio"
        return Section(
            "Covariates", [coefficient_table(self.coefficients, ratio)] * bool(self.coefficients)
        )

    def _trust_section(self, *more: tuple[str, str]) -> Section:
        facts = [*self._facts(), ("Optimality residual", f"{self.optimality_residual:.2g}"), *more]
        warning = [Paragraph("The search did not converge: this may not be a maximum.")]
        return Section("How far to trust it", [*warning * (not self.converged), Facts(facts)])
