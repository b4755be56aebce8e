"""Information criteria and likelihood-ratio tests across fits to the same data."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.errors import InputError, NoticeWarning, notice
from jaxmarkov.fitting.chi_squared import ChiSquaredTest, chi_squared_test
from jaxmarkov.model.laws import CONSTANT, LAWS
from jaxmarkov.model.spec import Model
from jaxmarkov.options.signatures import public
from jaxmarkov.results.candidates import (
    Candidate,
)
from jaxmarkov.results.fit import Fit

if TYPE_CHECKING:
    import pandas as pd


_SPECIAL_CASES = {
    "weibull": (CONSTANT,),
    "gompertz": (CONSTANT,),
    "gengamma": (CONSTANT, "weibull", "lognormal"),
}


def _require_same_data(fits: Mapping[str, Fit]) -> None:
    (first, one), *others = fits.items()
    for name, fit in others:
        if fit.data_hash != one.data_hash and fit._model.has_rates != one._model.has_rates:
            raise InputError(
                f"Only one of {first} and {name} has --rates, and their likelihoods cannot be "
                "compared. Exact times give rates a density and cycles a probability, and times "
                "between cycles are rounded in only one. They compare where the same subjects are "
                "seen at whole cycles, with no --exact state."
            )
        if fit.data_hash != one.data_hash:
            raise InputError(
                f"{first} and {name} were fitted to different data, so their likelihoods cannot "
                "be compared. Use the same rows, --cycle, --exact, --observed, "
                "--visit-process and weights. A hidden model counts each first row, which a panel "
                "model takes as given."
            )
    if one.n_observations is None:
        raise InputError("Probabilities alone have no likelihood to compare. Give --sample-sizes.")


@public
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
        Candidate.scored(
            name,
            fit.log_likelihood,
            fit.n_parameters,
            sample,
            fit.converged,
            fit._counted_parameters,
        )
        for name, fit in named.items()
    )
    frame = pd.DataFrame([candidate.to_dict() for candidate in scored])
    return frame.assign(
        delta_aic=frame.aic - frame.aic.min(), delta_bic=frame.bic - frame.bic.min()
    )


def _dimension(fit: Fit) -> int:
    """Cuts that two fits share are taken as given in both."""
    return int(fit.n_parameters - getattr(fit, "cuts_estimated", False) * len(fit._model.cuts))


def _random_moves(fit: Any) -> set[str]:
    return set(fit.random_effects.moves)


def _has_the_ties_of(small: Model, large: Model, order: Any) -> bool:
    """Whether rates that are equal in the larger model are equal in the smaller."""
    ours, theirs = small.transitions.entries[0].ravel(), large.transitions.entries[0][order].ravel()
    is_tied = (theirs[:, None] == theirs) & (theirs >= 0)
    return bool((ours[:, None] == ours)[is_tied].all())


def _laws(model: Model) -> np.ndarray:
    """(rows, rows) the name of each move's law, which is constant where it has none."""
    if (hazards := model.transitions.hazards) is None:
        return np.full(model.transitions.free.shape, CONSTANT)
    return np.array([*hazards.names, CONSTANT])[hazards.law]


def _has_laws_within(small: Model, large: Model, order: Any) -> bool:
    """Whether each of its laws is a case of the larger model's, with covariates that act alike."""
    has_terms = (small.transitions.slots >= 0).any((0, 3)) | (small.frailty is not None)
    is_tied = len(np.unique(used := small.transitions.slots[small.transitions.slots >= 0])) < len(
        used
    )
    pairs = zip(_laws(small).flat, _laws(large)[order].flat, has_terms.flat, strict=True)
    return all(
        ours == theirs
        or (
            ours in _SPECIAL_CASES.get(theirs, ())
            # A Weibull's hazard ratios are acceleration factors too, but not where they are shared.
            and not (terms and is_tied and LAWS[ours].multiplies != LAWS[theirs].multiplies)
        )
        for ours, theirs, terms in pairs
    )


def _not_chi_squared(small: Any, large: Any) -> str | None:
    one, other = small._model, large._model
    if one.precision is not None or other.precision is not None:
        return "a penalised fit does not maximise the likelihood. Use AIC, or --term-tests"
    if one.has_rates != other.has_rates:
        return "only one has rates, so neither contains the other. Compare them by AIC or BIC"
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
    if one.is_timed and small._options.time_so_far != large._options.time_so_far:
        return "they differ in their --time-so-far. Compare them by AIC or BIC"
    if one.random is not None and not (
        other.random
        and one.random.by == other.random.by
        and small.random_effects.column == large.random_effects.column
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
        or not _has_the_ties_of(one, other, order)
        or not _has_laws_within(one, other, order)
        or (
            (one.design.formula or one.design.background)
            and one.transitions.link not in (None, other.transitions.link)
        )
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
