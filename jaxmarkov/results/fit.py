"""What the results of all model families share."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from jaxmarkov.notation.r_values import is_called_from_r
from jaxmarkov.results.questions.measures import Measures
from jaxmarkov.results.questions.rates import Rates, require_whole_cycles
from jaxmarkov.summary import Facts, Paragraph, Section, Summarised, Summary, format_number

if TYPE_CHECKING:
    from jaxmarkov.results.jax_model.differentiable import JaxModel


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Measures, Rates, Summarised):
    """A fitted model. Subclasses pass ``repr=False`` to ``dataclass`` to keep the short repr.

    Attributes:
        states: The labels, in the order of every matrix's rows.
        log_likelihood: The highest value found.
        converged: Whether the estimate meets the conditions for a maximum.
        n_parameters: The number of free parameters.
        n_observations: The sample size in BIC, or None where the data do not give one.
        data_hash: A digest of the data as the likelihood sees them.
    """

    states: tuple[str, ...]
    log_likelihood: float
    converged: bool
    n_parameters: int
    n_observations: float | None
    data_hash: str = ""

    # The name of the kind of fit, in a saved file and for the command that makes it.
    _kind: ClassVar[str]

    @property
    def _counted_parameters(self) -> float:
        """Those that AIC and BIC charge for."""
        return self.n_parameters

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion, or None without a sample size."""
        if self.n_observations is None:
            return None
        return 2 * self._counted_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float | None:
        """The Bayesian information criterion, or None without a sample size."""
        if self.n_observations is None:
            return None
        return self._counted_parameters * math.log(self.n_observations) - 2 * self.log_likelihood

    @property
    def cycle_length(self) -> str | None:
        """How long a cycle is, such as ``"1 month"``, if that is known."""
        return self._model.timescale.cycle if self._model else None

    def summary(self, *, notices: bool = True) -> Summary:
        """Lay the fit out for reading, ending with its notices unless they are shown elsewhere."""
        sections = [*self._sections(), *self._uncertainty_sections()]
        if notices:
            sections.append(Section("Notices", [Paragraph(text) for text in self.notices]))
        return Summary(self._title(), sections)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without any subject's rows, for :func:`jaxmarkov.load`."""
        from jaxmarkov.results.saved.writing import save_fit

        if self._problem is not None:
            # The profile limits need the data, which the file will not hold.
            self._profile_limits(0.95)
        save_fit(self, self._kind, path)

    def to_jax(self) -> JaxModel:
        """The parameters as a pytree, with the log-likelihood and measures as functions of it."""
        from jaxmarkov.results.jax_model.differentiable import JaxModel

        require_whole_cycles(self._model.has_rates)
        return JaxModel(self._model, self._estimate.simplex, self._estimate.point, self)

    def _title(self) -> str:
        return "Fitted Markov model"

    def _sections(self) -> list[Section]:
        return [Section("Fit", [Facts(self._facts())])]

    def _facts(self) -> list[tuple[str, str]]:
        facts = [
            ("Converged", "yes" if self.converged else "NO"),
            ("Log-likelihood", format_number(self.log_likelihood)),
            ("Parameters", str(self.n_parameters)),
        ]
        if self._counted_parameters != self.n_parameters:
            facts.append(
                ("Effective parameters", f"{self._counted_parameters:.2f}, in AIC and BIC")
            )
        if self.n_observations is not None:
            facts.append(("Sample size in BIC", f"{self.n_observations:,.10g}"))
            facts.append(("AIC, BIC", f"{self.aic:.2f}, {self.bic:.2f}"))
        return facts

    def _json_items(self) -> dict[str, Any]:
        return super()._json_items() | {
            "aic": self.aic,
            "bic": self.bic,
            "cycle_length": self.cycle_length,
        }

    def __repr__(self) -> str:
        # R prints an object by this method, and its users expect the summary.
        if is_called_from_r():
            return str(self)
        return (
            f"<{type(self).__name__}: {len(self.states)} states, "
            f"log_likelihood={self.log_likelihood:.4f}, converged={self.converged}>"
        )
