"""Hidden Markov models of records, exact at any resolution."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack, overload

import jax
import numpy as np

from jaxmarkov.cohort.data_summary import DataSummary
from jaxmarkov.data.groups import subject_groups
from jaxmarkov.data.histories import Histories
from jaxmarkov.data.labels import parse_states
from jaxmarkov.data.ranges import whole_numbers
from jaxmarkov.data.record_options import RecordOptions, check_keywords
from jaxmarkov.data.terms import require_intervals
from jaxmarkov.errors import InputError
from jaxmarkov.hidden.estimation import Estimation, hidden_fit
from jaxmarkov.hidden.form import Form, build_form
from jaxmarkov.hidden.observations import observe
from jaxmarkov.hidden.outcomes import parse_outcomes
from jaxmarkov.hidden.problem import Specification
from jaxmarkov.hidden.reading import hidden_formula, read_hidden
from jaxmarkov.hidden.result import HiddenFit
from jaxmarkov.hidden.starts import Guess
from jaxmarkov.inference.comparison import CRITERIA, Candidate, choice_notice
from jaxmarkov.inference.saving import plain_settings
from jaxmarkov.inference.uncertain import check_resampling
from jaxmarkov.runtime.devices import Progress
from jaxmarkov.runtime.effort import check_effort, one_of, whole_option
from jaxmarkov.solvers.climb import METHODS

MAX_HIDDEN_STATES = 50
MAX_CLASSES = 8


class HiddenOptions(RecordOptions, total=False):
    """The keywords of a hidden model, besides the usual. ``states`` are the hidden ones.

    Attributes:
        misclassify: The possible ``true:seen`` errors, written as for ``allow``. Where hidden and
            observed labels differ, every permitted pair. By default, all among the living.
        emission: ``"categorical"``, ``"gaussian"``, ``"poisson"`` or a ``CustomEmission``; or a
            list, for several outcomes.
        value: The outcomes' columns.
        n_states: How many hidden states, absorbing ones included; or several, as ``"3-6"``.
        criterion: ``"bic"`` or ``"aic"``, to choose among them.
        initial: Everyone's first state, or a fixed distribution. By default it is estimated.
        known: A column that is 1 where the state is read without error.
        true_state: A column with the hidden state, where it is known.
        classes: How many latent classes, each with its own transition matrix.
        class_covariates: A formula for their probabilities.
        initial_covariates: A formula for the initial distribution.
        emission_covariates: A formula for the emissions.
        window: Pool visits into windows of this many cycles.
        solver: ``"accelerated-em"`` or ``"optax"``.
        starts: As for :func:`fit_panel`; likewise all that follow.
    """

    misclassify: Any
    emission: Any
    value: Any
    n_states: Any
    criterion: str
    initial: Any
    known: str | None
    true_state: str | None
    classes: int
    class_covariates: Any
    initial_covariates: Any
    emission_covariates: Any
    window: int | None
    solver: str
    starts: int | None
    seed: int
    bootstrap: int | None
    draws: int | None
    draws_from: str
    prior: float
    progress: Progress | None
    announce: Callable[[DataSummary], None] | None


@overload
def fit_hmm(records: Any, *, by: None = None, **options: Unpack[HiddenOptions]) -> HiddenFit: ...
@overload
def fit_hmm(records: Any, *, by: str, **options: Unpack[HiddenOptions]) -> dict[str, HiddenFit]: ...
def fit_hmm(records: Any, *, by: str | None = None, **options: Unpack[HiddenOptions]) -> Any:
    """Estimate a hidden Markov model, from many starts.

    Args:
        records: As for :func:`fit_panel`.
        by: A column of groups to fit separately. The result is then a mapping from each to its fit.
        options: See :class:`HiddenOptions` and :class:`RecordOptions`.

    Raises:
        InputError: If the records or an option cannot be used.
    """
    check_keywords(options, "fit_hmm", HiddenOptions.__optional_keys__)
    given: dict[str, Any] = {**options, "by": by}
    progress, announce = given.pop("progress", None), given.pop("announce", None)
    defaults = {"bootstrap": None, "draws": None, "draws_from": "posterior", "prior": 1.0}
    resampling = {name: given.pop(name, default) for name, default in defaults.items()}
    check_resampling(**resampling)
    given["starts"], given["seed"] = check_effort(given.get("starts"), given.get("seed", 0))
    classes = _classes(given)
    require_intervals(options, 1)
    outcomes = parse_outcomes(
        given.get("emission"), given.get("value"), given.get("state") or "state"
    )
    columns, states = [own.column for own in outcomes], given.get("states")
    declared = () if None in columns or states is None else parse_states(states)
    histories = read_hidden(records, given, columns, declared)
    counts: Any = given.get("n_states")
    counts = [None] if counts is None else whole_numbers(counts, "--n-states", MAX_HIDDEN_STATES)
    forms = [
        build_form(histories, outcomes, options, given.get("misclassify"), count)
        for count in counts
    ]
    specification = Specification(given, classes, tuple(own.custom for own in outcomes))

    def fit_of(part: Histories) -> HiddenFit:
        with jax.enable_x64(True):
            fit = _chosen(part, forms, specification, progress, announce)
        return fit.resample(**resampling, progress=progress)

    if by is None:
        return fit_of(histories)
    names, group = subject_groups(histories, by, "--by")
    return {
        name: fit_of(histories.take(group[histories.owner] == k)) for k, name in enumerate(names)
    }


def _classes(options: dict[str, Any]) -> int:
    classes = whole_option("--classes", options.get("classes", 1), 1)
    if classes > MAX_CLASSES:
        raise InputError(f"--classes is {classes}, over the limit of {MAX_CLASSES}. Give fewer.")
    if options.get("class_covariates") and classes == 1:
        raise InputError("--class-covariates needs latent classes. Add --classes 2.")
    if options.get("same_cycle") is not None:
        raise InputError("A hidden model uses every row of a cycle. Drop --same-cycle.")
    return classes


def _chosen(
    histories: Histories,
    forms: list[Form],
    specification: Specification,
    progress: Any,
    announce: Any,
) -> HiddenFit:
    """Fit each number of states, starting also from the maxima of the models within it."""
    options, formula = specification.options, hidden_formula(specification.options)
    criterion = one_of("--criterion", options.get("criterion", CRITERIA[0]), CRITERIA)
    solver, count, seed = (
        one_of("--solver", options.get("solver", METHODS[0]), METHODS),
        options["starts"],
        options["seed"],
    )
    fits: list[HiddenFit] = []
    for form in forms:
        seen = observe(histories, form, options, formula)
        if announce is not None and not fits:
            announce(seen.cohort.summary)
        guesses = []
        if fits and len(fits[-1].states) == len(form.structure.states) - 1:
            smaller = Guess.at(fits[-1]._model, fits[-1]._estimate.point)
            guesses = [
                smaller.with_twin(int(k)) for k in np.flatnonzero(~fits[-1]._model.form.ended)
            ]
        if formula or specification.classes > 1:
            plain = Specification({"initial": options.get("initial")}, 1, specification.custom)
            simpler = Estimation.of(
                replace(seen, cohort=seen.cohort.without_covariates()), plain, solver, seed
            )
            guesses = [simpler.rough(count, seed, guesses, progress)]
        estimation = Estimation.of(seen, specification, solver, seed)
        best = estimation.best(count, seed, guesses, progress)
        extra = {"seed": seed, "settings": plain_settings(options), "window": options.get("window")}
        fits.append(hidden_fit(estimation, best, **extra))
    chosen = min(fits, key=lambda fit: getattr(fit, criterion))
    if len(fits) == 1:
        return chosen
    candidates = tuple(Candidate.of(f"{len(fit.states)} states", fit) for fit in fits)
    notice = choice_notice(candidates, fits.index(chosen), criterion)
    return replace(chosen, candidates=candidates, notices=(*chosen.notices, notice))
