"""What the results of all model families share."""

import math
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import Any

import numpy as np

from jaxmarkov.summary import Facts, Paragraph, Section, Summary, format_number


def _read_only(value: Any) -> Any:
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        return tuple(_read_only(item) for item in value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        # A copy, so that the caller's array stays writable and cannot change the result.
        value = value.copy()
        value.flags.writeable = False
    return value


def _strict_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Record):
        return value.to_dict()
    if isinstance(value, dict):
        return {key: _strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict_json(item) for item in value]
    if isinstance(value, Fraction):
        return int(value) if value.denominator == 1 else float(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


@dataclass(frozen=True, eq=False)
class Record:
    """Frozen data whose arrays are read-only and whose fields are its JSON keys."""

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _read_only(getattr(self, field.name)))

    def _json_items(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def to_dict(self) -> dict[str, Any]:
        """Return plain values at full precision for strict JSON, with None for non-finite ones."""
        return _strict_json(self._json_items())


@dataclass(frozen=True, eq=False)
class Mode(Record):
    """A local maximum of the likelihood, and how many starts reached it."""

    log_likelihood: float
    transition_matrix: np.ndarray
    hits: int


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Record):
    """A fitted model. Subclasses pass ``repr=False`` to ``dataclass`` to keep the short repr.

    Attributes:
        states: The labels, in the order of every matrix's rows.
        log_likelihood: The highest value found.
        converged: Whether the estimate meets the conditions for a maximum.
        n_parameters: The number of free parameters.
        n_observations: The sample size in BIC, or None where the data do not give one.
        notices: What was assumed, changed or found doubtful, a sentence each.
        seed: The seed that repeats this fit.
    """

    states: tuple[str, ...]
    log_likelihood: float
    converged: bool
    n_parameters: int
    n_observations: float | None
    notices: tuple[str, ...] = ()
    seed: int = 0

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion, or None without a sample size."""
        if self.n_observations is None:
            return None
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float | None:
        """The Bayesian information criterion, or None without a sample size."""
        if self.n_observations is None:
            return None
        return self.n_parameters * math.log(self.n_observations) - 2 * self.log_likelihood

    def summary(self, *, notices: bool = True) -> Summary:
        """Lay the fit out for reading, ending with its notices unless they are shown elsewhere."""
        sections = self._sections()
        if notices:
            sections.append(Section("Notices", [Paragraph(text) for text in self.notices]))
        return Summary(self._title(), sections)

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
        if self.n_observations is not None:
            facts.append(("Sample size", f"{self.n_observations:,.10g}"))
            facts.append(("AIC, BIC", f"{self.aic:.2f}, {self.bic:.2f}"))
        return facts

    def _json_items(self) -> dict[str, Any]:
        return super()._json_items() | {"aic": self.aic, "bic": self.bic}

    def __str__(self) -> str:
        return self.summary().to_text()

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self.states)} states, "
            f"log_likelihood={self.log_likelihood:.4f}, converged={self.converged}>"
        )
