"""Information criteria and likelihood-ratio tests across fits to the same data."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.errors import InputError, NoticeWarning, notice
from jaxmarkov.record import Record
from jaxmarkov.results.fit import Fit
from jaxmarkov.summary import Section, Table, format_number

if TYPE_CHECKING:
    import pandas as pd

CRITERIA = ("bic", "aic")
HELD_OUT = "held-out"


@dataclass(frozen=True, eq=False)
class Candidate(Record):
    """One of the models among which a fit was chosen.

    Attributes:
        held_out: Its cross-validated log-likelihood, if that was asked for.
        held_out_error: The standard error of the difference between that and the best model's.
    """

    model: str
    log_likelihood: float
    n_parameters: int
    aic: float | None
    bic: float | None
    converged: bool
    held_out: float | None = None
    held_out_error: float | None = None

    def _json_items(self) -> dict[str, Any]:
        items = super()._json_items()
        return {k: v for k, v in items.items() if self.held_out is not None or "held" not in k}

    def cost(self, criterion: str) -> float:
        """What a criterion minimises."""
        return float(-(self.held_out or 0) if criterion == HELD_OUT else getattr(self, criterion))

    @classmethod
    def scored(
        cls, name: str, value: float, size: int, sample: float, converged: bool
    ) -> Candidate:
        """From a log-likelihood, its parameters and the sample size."""
        return cls(
            name, value, size, 2 * size - 2 * value, np.log(sample) * size - 2 * value, converged
        )


def choice_notice(candidates: Sequence[Candidate], chosen: int, criterion: str) -> str:
    """Say which of some models of rising size was taken."""
    more = " It is the largest that was tried, so a larger one may be better."
    name = "The held-out log-likelihood" if criterion == HELD_OUT else criterion.upper()
    text = f"{name} chose the model with {candidates[chosen].model}."
    return text + more * (chosen == len(candidates) - 1)


def candidates_section(candidates: Sequence[Candidate]) -> Section:
    """The models side by side, with the best by each criterion starred."""
    best = {name: min((getattr(c, name) for c in candidates), default=0) for name in CRITERIA}

    def cell(candidate: Candidate, name: str) -> str:
        value = getattr(candidate, name)
        return f"{'* ' * (value == best[name])}{value:.2f}"

    def held_out(candidate: Candidate) -> tuple[str, ...]:
        if candidate.held_out is None:
            return ()
        is_best = candidate is min(candidates, key=lambda c: c.cost(HELD_OUT))
        error = "-" if is_best else f"{candidate.held_out_error:.2f}"
        return f"{'* ' * is_best}{candidate.held_out:.2f}", error

    rows = [
        (
            c.model + ("" if c.converged else " (not converged)"),
            *(format_number(c.log_likelihood), str(c.n_parameters), cell(c, "aic"), cell(c, "bic")),
            *held_out(c),
        )
        for c in candidates
    ]
    header = "model", "log-likelihood", "parameters", "AIC", "BIC", "held out", "s.e. of gap"
    return Section("Models compared", [Table(header[: len(rows[0])], rows)] if rows else [])


def _require_same_data(fits: Mapping[str, Fit]) -> None:
    (first, one), *others = fits.items()
    for name, fit in others:
        if fit.data_hash != one.data_hash:
            raise InputError(
                f"{first} and {name} were fitted to different data, so their likelihoods cannot "
                "be compared. Use the same rows, --cycle, --exact, --observed, "
                "--visit-process and weights. A hidden model counts each first row, which a panel "
                "model takes as given."
            )
    if one.n_observations is None:
        raise InputError("Probabilities alone have no likelihood to compare. Give --sample-sizes.")


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """AIC and BIC for fits to the same data, in a list or by name."""
    import pandas as pd

    named = fits if isinstance(fits, Mapping) else {f"fit {k}": f for k, f in enumerate(fits, 1)}
    if not named:
        raise InputError("There is nothing to compare. Give some fits.")
    _require_same_data(named)
    # Release 0.1 counted subjects in BIC, so a fit saved then takes the count of the newer ones.
    sample = max(fit.n_observations or 0 for fit in named.values())
    scored = (
        Candidate.scored(name, fit.log_likelihood, fit.n_parameters, sample, fit.converged)
        for name, fit in named.items()
    )
    frame = pd.DataFrame([candidate.to_dict() for candidate in scored])
    return frame.assign(
        delta_aic=frame.aic - frame.aic.min(), delta_bic=frame.bic - frame.bic.min()
    )


@dataclass(frozen=True, eq=False)
class ChiSquaredTest(Record):
    """A statistic, its degrees of freedom, and its upper tail under chi-squared."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


def chi_squared_test(statistic: float, freedom: int, clusters: int | None = None) -> ChiSquaredTest:
    """A statistic whose variance was estimated from ``clusters`` is referred to Hotelling's law."""
    from scipy.special import chdtrc, fdtrc

    if clusters is None:
        return ChiSquaredTest(statistic, freedom, float(chdtrc(freedom, statistic)))
    ratio = statistic * (clusters - freedom) / (freedom * (clusters - 1))
    return ChiSquaredTest(statistic, freedom, float(fdtrc(freedom, clusters - freedom, ratio)))


def _dimension(fit: Any) -> int:
    """Cuts that two fits share are taken as given in both."""
    return int(fit.n_parameters - getattr(fit, "cuts_estimated", False) * len(fit._model.cuts))


def _random_moves(fit: Any) -> set[str]:
    return set(fit.random_effects.moves)


def _not_chi_squared(small: Any, large: Any) -> str | None:
    one, other = small._model, large._model
    if len(one.parent) != len(other.parent) or one.classes != other.classes:
        return (
            "they differ in their hidden states, substates or classes. Compare them by AIC or BIC"
        )
    if (
        one.design.ticking.items() - other.design.ticking.items()
        or (one.design.background is None) != (other.design.background is None)
        or (one.cuts and one.timescale != other.timescale)
        or set(one.design.variables) & (other.design.ticking.keys() - one.design.clocks.keys())
    ):
        return "they differ in their clocks or background mortality. Compare them by AIC or BIC"
    if one.random is not None and not (
        other.random
        and one.random.by == other.random.by
        and _random_moves(small) == _random_moves(large)
    ):
        return "they differ in their random effects. Compare them by AIC or BIC"
    if one.observation and other.observation and one.observation.kinds != other.observation.kinds:
        return "they differ in their emissions. Compare them by AIC or BIC"
    if one.cuts != other.cuts and any(
        getattr(fit, "cuts_estimated", False) and fit.cuts for fit in (small, large)
    ):
        return "the cuts were estimated. Use --test-cut, or give both fits the same --at"
    order = (
        np.ix_(*[[other.states.index(state) for state in one.states]] * 2)
        if set(one.states) == set(other.states) and not one.substates
        else ...
    )
    if (
        set(one.cuts) - set(other.cuts)
        or set(one.design.variables) - set(other.design.variables)
        or (one.transitions.free & ~other.transitions.free[order]).any()
        or (one.design.columns and one.transitions.link not in (None, other.transitions.link))
        or _dimension(small) == _dimension(large)
    ):
        return "neither model contains the other. Compare them by AIC or BIC"
    return None


def likelihood_ratio_test(one: Fit, other: Fit) -> ChiSquaredTest:
    """Test the smaller of two fits against the larger, which must contain it."""
    _require_same_data({"The first fit": one, "the second": other})
    small, large = sorted((one, other), key=_dimension)
    statistic = 2 * (large.log_likelihood - small.log_likelihood)
    reason = _not_chi_squared(small, large)
    if reason is None and (statistic < -2e-3 or not (small.converged and large.converged)):
        reason = (
            "one did not converge, or the larger fits worse. Check the models, or raise --starts"
        )
    if reason is not None:
        raise InputError(f"A likelihood-ratio test does not apply to these fits: {reason}.")
    if small._model.transitions.free.sum() < large._model.transitions.free.sum():
        text = "The smaller model sets moves to zero, a boundary, so the p-value is conservative."
        warnings.warn(text, NoticeWarning, stacklevel=2)
    freedom, statistic = _dimension(large) - _dimension(small), max(statistic, 0.0)
    if small._estimate.clusters or large._estimate.clusters:
        notice("The likelihood-ratio test does not allow for clusters or survey weights.")
    test = chi_squared_test(statistic, freedom)
    if small._model.random is not None or large._model.random is None:
        return test
    # A deviation of zero is a boundary, where half of the time it adds no degree of freedom.
    fewer = chi_squared_test(statistic, freedom - 1).p_value if freedom > 1 else statistic < 1e-5
    return replace(test, p_value=(test.p_value + fewer) / 2)
