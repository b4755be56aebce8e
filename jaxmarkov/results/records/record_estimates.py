"""All that a fit to subject records has estimated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.fitting.chi_squared import ChiSquaredTest
from jaxmarkov.fitting.cuts.cut_search import CutProfile, CutTest
from jaxmarkov.fitting.maxima import Mode
from jaxmarkov.formulas.design import STATE_TIME
from jaxmarkov.notation.named_values import parse_values
from jaxmarkov.options.for_questions import Method
from jaxmarkov.options.signatures import public
from jaxmarkov.options.value_types import Covariates
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.cohorts.data_summary import DataSummary
from jaxmarkov.results.candidates import Candidate
from jaxmarkov.results.course.members import describe_profile
from jaxmarkov.results.course.scenario import complete_profile, require_stochastic
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.records.coefficients import Coefficient
from jaxmarkov.results.records.heterogeneity import RandomEffects
from jaxmarkov.results.records.named_laws import law_table, laws_in_json

if TYPE_CHECKING:
    import pandas as pd


_DERIVED = ("cut_intervals", "cut_clock", "cut_values", "clocks", "substates")
# The JSON keys that only models with some feature have.
_KEYS = {
    "one matrix": "transition_matrix modes starts failed",
    "panel": "oscillates steady_fit",
    "cuts": "cuts transition_matrices cuts_estimated exhaustive min_length cut_profiles "
    "cut_surface cut_intervals cut_test candidates reference",
    "cut clock": "cut_clock cut_values",
    "substates": "substates substate_matrices",
    "random": "random_effects",
    "visits": "visit_probabilities visit_test other_coefficients",
    "penalised": "effective_parameters",
    "robust": "clusters",
    "survey": "survey_design",
    "classes": "class_shares class_matrices other_coefficients",
    "hidden": "initial observed_states emission_matrix emission emissions window candidates",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RecordEstimates(Fit):
    """Probabilities and emissions are at all covariates zero.

    Attributes:
        data: The records as they were fitted, and the rows that were left out.
        observed: ``"visits"`` or ``"changes"``.
        exact: The states whose cycle of entry was taken as known.
        link: How covariates act on the moves, or None without any.
        coefficients: Their effects.
        transition_matrix: For one cycle, in the first interval and the first, slowest class.
        standard_errors: Those of ``transition_matrices`` if there can be cuts, and otherwise of
            ``transition_matrix``; NaN where undefined.
        flat_moves: Moves, as ``"a:b"``, whose probability the data cannot determine.
        optimality_residual: The largest violation of the first-order conditions for a maximum.
        modes: The distinct maxima, best first.
        starts: How many starts ran, of which some ``failed``.
        candidates: The numbers of cuts or of hidden states that were compared.
        oscillates: Whether a panel fit has a large negative or complex eigenvalue.
        steady_fit: The fit with ``min_stay=0.5``, offered when it does.
        cuts: The times at which a new interval begins.
        transition_matrices: (intervals, S, S), in the first class.
        cuts_estimated: Whether the cuts were searched for, and so count as parameters.
        exhaustive: Whether every set of cuts was covered, so that these are the best.
        min_length: The shortest interval that the search allowed.
        cut_profiles: The profile likelihood of each cut; ``cut_surface`` is that of two.
        cut_test: The test for one more cut, if it was asked for.
        reference: The covariates that the summary's matrices and conversion factors refer to.
        class_shares: The latent classes' probabilities.
        class_matrices: Their matrices in the first interval, from slow to fast.
        other_coefficients: The effects on ``"initial"``, ``"class"`` and each outcome. Their
            ``from`` is the hidden state, and their ``to`` the state, class, label or parameter.
        initial: The distribution of the hidden state at a subject's first row.
        emission_matrix: From hidden states to ``observed_states``, if states can be misread.
        emission: The first other outcome's parameters, each a list by state: ``mean`` and ``sd``,
            ``rate``, or its labels' probabilities. NaN in an absorbing state.
        emissions: The same for every outcome with a column, by its name.
        window: The cycles pooled into one step, if any were.
        substate_matrices: With substates, each regime's matrix between the ``substates``. The
            other matrices are then those of the first cycle in each state.
        random_effects: The random effect, if there is one. The matrices are for an effect of 0.
        visit_probabilities: Under a visit process, each state's chance of a visit in a cycle.
        visit_test: The test of whether those of the states that can be left differ.
        clusters: If the standard errors are robust, how many independent clusters they rest on,
            or how many sets of replicate weights.
        effective_parameters: What a penalised fit's parameters are worth, in AIC and BIC.
        survey_design: In words, the strata or the replicate weights that they allow for, if any.
    """

    data: DataSummary
    observed: str
    exact: tuple[str, ...]
    link: str | None
    coefficients: tuple[Coefficient, ...]
    transition_matrix: np.ndarray
    standard_errors: np.ndarray
    flat_moves: tuple[str, ...]
    optimality_residual: float
    modes: tuple[Mode, ...] = ()
    starts: int = 0
    failed: int = 0
    candidates: tuple[Candidate, ...] = ()
    oscillates: bool = False
    steady_fit: Self | None = None
    cuts: tuple[int, ...] = ()
    transition_matrices: np.ndarray
    cuts_estimated: bool = False
    exhaustive: bool = True
    min_length: int | None = None
    cut_profiles: tuple[CutProfile, ...] = ()
    cut_surface: CutProfile | None = None
    cut_test: CutTest | None = None
    reference: dict[str, Any] = field(default_factory=dict)
    class_shares: np.ndarray
    class_matrices: np.ndarray
    other_coefficients: dict[str, tuple[Coefficient, ...]] = field(default_factory=dict)
    initial: np.ndarray | None = None
    observed_states: tuple[str, ...] | None = None
    emission_matrix: np.ndarray | None = None
    emission: dict[str, np.ndarray] | None = None
    emissions: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    window: int | None = None
    substate_matrices: np.ndarray | None = None
    random_effects: RandomEffects | None = None
    visit_probabilities: np.ndarray | None = None
    visit_test: ChiSquaredTest | None = None
    clusters: int | None = None
    survey_design: str | None = None
    effective_parameters: float | None = None
    _cohort: Cohort = None  # type: ignore[assignment]

    # The groups of JSON keys that a family always has.
    _features: ClassVar[tuple[str, ...]] = ()

    @property
    def _counted_parameters(self) -> float:
        return self.effective_parameters or self.n_parameters

    @property
    def has_intervals(self) -> bool:
        """Whether cuts were given or sought."""
        return "cuts" in self._features or self.cuts_estimated or bool(self.cuts)

    @property
    def cut_intervals(self) -> np.ndarray | None:
        """(cuts, 2) the central 95% of each cut's bootstrap replicates, if there are any."""
        if self.bootstrap is None or not self.bootstrap.count or not self.cuts_estimated:
            return None
        return np.quantile(self.bootstrap.cuts, [0.025, 0.975], axis=0, method="inverted_cdf").T

    @property
    def clocks(self) -> dict[str, float]:
        """The covariates that advance, and by how much in a cycle."""
        return dict(self._model.design.clocks)

    @property
    def cut_clock(self) -> str | None:
        """The clock that times and cuts are on, if any."""
        return self._model.timescale.clock

    @property
    def cut_values(self) -> tuple[float | str, ...]:
        """The cuts as values of that clock, or as dates."""
        return tuple(map(self._model.timescale.value_at, self.cuts))

    @property
    def substates(self) -> tuple[str, ...]:
        """The states, with each substate listed on its own."""
        return self._model.row_names

    def _json_items(self) -> dict[str, Any]:
        features = [
            *self._features,
            *(["cuts"] if self.has_intervals else []),
            *(["classes"] if self._model.classes > 1 else []),
        ]
        if self.has_intervals and self.cut_clock:
            features.append("cut clock")
        model = self._model
        parts = {"substates": model.substates, "random": model.random, "visits": model.visits}
        others = {
            "penalised": model.precision is not None,
            "robust": self.clusters,
            "survey": self.survey_design,
        }
        features += [name for name, part in (parts | others).items() if part]
        absent = set(" ".join(_KEYS.values()).split())
        absent -= {key for feature in features for key in _KEYS[feature].split()}
        absent -= {"reference"} & self.settings.keys()
        items = super()._json_items() | {name: getattr(self, name) for name in _DERIVED}
        if model.transitions.hazards is not None:
            items["laws"] = laws_in_json(model, self._estimate.point)
        return {key: value for key, value in items.items() if key not in absent}

    @public
    def laws(
        self,
        profile: Covariates | None = None,
        *,
        level: float | None = 0.95,
        method: Method = "likelihood",
    ) -> pd.DataFrame:
        """The parameters of each move's named hazard at a profile, for times in cycles."""
        if self._model.transitions.hazards is None:
            raise InputError("This model has no named hazards. Fit with --hazard ill:dead=weibull.")
        given = {STATE_TIME: 1} if self._model.design.has_state_time else {}
        profile = complete_profile(self._model, given | parse_values(profile, "--profile"))
        return self._laws_at(profile, level, method)

    def _laws_at(self, profile: dict[str, Any], level: float | None, method: str) -> pd.DataFrame:
        interval_of = partial(self._interval_of, level=level, method=method)
        return law_table(self._model, self._estimate.point, profile, interval_of)

    @property
    def _laws_caption(self) -> str:
        profile = {name: value for name, value in self.reference.items() if name != STATE_TIME}
        where = f", at {describe_profile(profile)}" if profile else ""
        where += ", with a random effect of 0" if self._model.frailty else ""
        where += ", without background mortality" if self._model.design.background else ""
        return f"For times in {self._model.timescale.unit}{where}, with 95% intervals"

    @public
    def baseline(
        self,
        reference: Covariates | None = None,
        *,
        level: float | None = 0.95,
        method: Method = "likelihood",
    ) -> pd.DataFrame:
        """Each interval's one-cycle probabilities at a reference profile, with standard errors."""
        profile = complete_profile(self._model, reference, "--reference")
        return self._at_profiles([profile], lambda m: m[:, :, 0], "probability", level, method)

    @public
    def conversion_factors(
        self,
        profile: Covariates,
        reference: Covariates | None = None,
        *,
        level: float | None = 0.95,
        method: Method = "likelihood",
    ) -> pd.DataFrame:
        """Each move's probability at ``profile`` divided by that at the reference.

        Covariates that ``profile`` leaves out keep their reference values.
        """
        return self._conversion_factors(profile, reference, level, method)

    def _conversion_factors(
        self, profile: object, reference: object, level: float | None, method: str
    ) -> pd.DataFrame:
        base = complete_profile(self._model, reference, "--reference")
        other = complete_profile(self._model, base | parse_values(profile, "--profile"))
        frame = self._at_profiles(
            [base, other], lambda m: m[:, :, 1] / m[:, :, 0], "positive", level, method
        )
        return frame[frame["from"] != frame["to"]].reset_index(drop=True)

    def _at_profiles(
        self,
        profiles: list[dict[str, Any]],
        choose: Callable[[np.ndarray], np.ndarray],
        bounds: str,
        level: float | None,
        method: str,
    ) -> pd.DataFrame:
        import pandas as pd

        model, design = self._model, self._model.design.encode(profiles)
        require_stochastic(model, model.chain(self._estimate.point, design), profiles)
        free = model.transitions.free & ~model.absorbing[model.parent, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            interval = self._interval_of(
                lambda points, _: choose(model.matrices(points, design))[:, :, free],
                bounds,
                level,
                method,
            )
        labels = [
            (regime or {"interval": 1}) | {"from": model.row_names[i], "to": model.row_names[j]}
            for regime in model.regimes
            for i, j in np.argwhere(free)
        ]
        return pd.DataFrame(labels).assign(**{k: v.ravel() for k, v in interval._asdict().items()})
