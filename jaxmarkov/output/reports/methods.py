"""A paragraph that says how a fit was made, from what the fit records."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov import __version__
from jaxmarkov.engine.stays import timed_states
from jaxmarkov.messages import counted
from jaxmarkov.model.links import link_named
from jaxmarkov.model.spec import Model
from jaxmarkov.notation.named_values import entries
from jaxmarkov.reading.records.terms import as_formula
from jaxmarkov.results.records.coefficients import ratio_name
from jaxmarkov.results.records.named_laws import describe_acceleration
from jaxmarkov.results.records.record_fit import HiddenFit, PiecewiseFit, RecordFit
from jaxmarkov.results.records.record_summary import cut_names
from jaxmarkov.results.tables.count_fit import CountFit
from jaxmarkov.results.tables.grid_fit import GridFit
from jaxmarkov.summary import format_p

if TYPE_CHECKING:
    from jaxmarkov.results.fit import Fit


_MOST_NAMED = 20
_EPONYMS = ("gaussian", "poisson", "student")


def _terms(model: Model, chosen: np.ndarray) -> str:
    """The terms that have some columns of the design."""
    return "; ".join(
        dict.fromkeys(":".join(model.design.factors[k]) for k in np.flatnonzero(chosen))
    )


def _terms_of_moves(model: Model) -> list[str]:
    """Moves with the same terms share a sentence."""
    first, moves = model.entering.argmax(1), dict[str, list[str]]()
    has_terms = np.asarray(model.transitions.terms.any(0))[first][:, first]
    for i, j in np.argwhere(has_terms.any(2)):
        moves.setdefault(_terms(model, has_terms[i, j]), []).append(
            f"{model.states[i]}:{model.states[j]}"
        )
    return [
        f"The risk of {', '.join(named)} depended on {terms}." for terms, named in moves.items()
    ]


def _structure(fit: Any) -> list[str]:
    """The moves that the model allows, and what it takes for granted."""
    model, structure = fit._model, fit._model.structure
    moves = np.argwhere(structure.allowed & ~np.eye(len(model.states), dtype=bool))
    named = ", ".join(f"{model.states[i]}:{model.states[j]}" for i, j in moves)
    sentences = [
        f"The possible moves were {named}."
        if len(moves) <= _MOST_NAMED
        else f"There were {len(moves)} possible moves."
    ]
    sentences += [
        f"The probability of {model.states[i]}:{model.states[j]} was fixed at "
        f"{structure.fixed[i, j]:g}."
        for i, j in moves
        if structure.fixed[i, j] > 0
    ]
    if model.is_markov:
        sentences.append(
            "Given the present state and any covariates, earlier states were taken not to matter."
        )
    if isinstance(fit, RecordFit) and model.visits is None:
        sentences.append(
            "The times of visits and the end of follow-up were taken to carry no further "
            "information."
        )
    return sentences


def _data(fit: Any) -> list[str]:
    if isinstance(fit, CountFit):
        gaps = ", ".join(map(str, fit.cycles))
        what = (
            "transition probabilities"
            if fit.n_observations is None
            else f"{fit.n_observations:,.10g} transitions"
        )
        finer = f" The chain was assumed to be Markov in steps of 1/{fit._model.substeps} cycle."
        finer = finer if fit._model.substeps > 1 and not fit._model.has_rates else ""
        sentences = [f"The data were {what} observed over {gaps} cycles.{finer}"]
        if fit._options.missing is not None:
            sentences.append("Subjects who were lost to follow-up were taken as missing at random.")
        if fit.between_tables_gap is not None:
            sentences.append("Tables with equal cycles were summed.")
        if fit.agreement_test is not None:
            p_value = format_p(fit.agreement_test.p_value)
            sentences.append(f"The likelihood-ratio test of their agreement gave {p_value}.")
        return sentences
    how = (
        "Every change of state was taken as recorded"
        if fit.observed == "changes"
        else f"{'Subjects' if isinstance(fit, HiddenFit) else 'States'} were observed at visits"
    )
    exact = (
        f", and entry into {', '.join(fit.exact)} at its exact "
        f"{'time' if fit._model.has_rates else 'cycle'}"
        if fit.exact and fit.observed == "visits"
        else ""
    )
    sentences = [
        f"The data were {fit.data.rows:,} rows from {fit.data.subjects:,} subjects.",
        f"{how}{exact}.",
    ]
    if fit._options.weights:
        sentences.append(f'Subjects had the frequency weights in "{fit._options.weights}".')
    if fit._options.survey_weights:
        sentences.append(f'Subjects had the sampling weights in "{fit._options.survey_weights}".')
    if not isinstance(fit, HiddenFit):
        sentences.append("The likelihood is conditional on each subject's first state.")
    if fit.coefficients:
        how = "proportional hazards" if fit._model.has_rates else link_named(fit.link).DESCRIPTION
        sentences += [f"Covariates acted through {how}.", *_terms_of_moves(fit._model)]
        sentences += filter(None, [describe_acceleration(fit._model)])
    if fit._model.design.smooths:
        sentences.append(
            "Smooth terms were cubic P-splines, whose penalties maximised the Laplace "
            "approximation to the marginal likelihood; intervals take those penalties as known."
        )
    if fit._options.coefficient_prior and fit.effective_parameters:
        sentences.append(
            "The coefficients of standardised terms had normal priors with standard deviation "
            f"{fit._options.coefficient_prior:g}, and the estimate is the posterior mode."
        )
    sentences += [
        f"The moves {moves} had equal rates." for moves in entries(fit._options.equal_rates)
    ]
    return sentences


def _named(kind: str) -> str:
    """An emission's name as a paper writes it, with its article."""
    words = [w.title() if w in _EPONYMS else w for w in kind.replace("logn", "log-n").split("_")]
    return " ".join(["an" if kind[0] in "aeiou" else "a", *words])


def _unseen(fit: RecordFit) -> list[str]:
    form, sentences = fit._model.observation, []
    if form is not None:
        seen = " and ".join(
            f"{_named(kind)} distribution for {column or 'the recorded state'}"
            for kind, column in zip(form.kinds, form.columns, strict=True)
        )
        start = "fixed" if fit._options.initial is not None else "estimated"
        sentences.append(
            f"The states were hidden, each with {seen}; the initial distribution was {start}."
        )
    if len(fit.class_shares) > 1:
        sentences.append(
            f"Subjects belonged to {len(fit.class_shares)} latent classes, each with its "
            "own transition matrix."
        )
    if (effect := fit.random_effects) is not None:
        scale = "odds" if ratio_name(fit._model) == "odds ratio" else "rate"
        target = effect.target if effect.column else f"the log {scale} of {effect.target}"
        sentences.append(
            f"Each {effect.by or 'subject'} had a normal random intercept on {target}, "
            f"integrated by quadrature with {effect.nodes} nodes; its test used an equal mixture "
            "of 0 and chi-squared with one degree of freedom."
        )
    if fit.visit_probabilities is not None:
        sentences.append(
            "Each state had its own probability of a visit in a cycle, estimated jointly with the "
            f"moves{', apart from planned visits' if fit._options.planned else ''}."
        )
    model = fit._model
    parts = {"initial distribution": model.opening, "chance of each class": model.membership}
    parts["chance of a visit"] = model.visits.rows if model.visits else None
    named = (
        f"distribution of {column or 'the recorded state'}" for column in model.outcome_columns
    )
    for name, part in [*parts.items(), *zip(named, model.outcomes, strict=True)]:
        if part is not None and part.terms.any():
            used = np.asarray(part.terms.reshape(-1, len(model.centre)).any(0))
            if (estimated := used & ~model.design.trials).any():
                sentences.append(f"The {name} depended on {_terms(model, estimated)}.")
    if fit._options.trials is not None:
        sentences.append(f"The number of trials was {fit._options.trials}.")
    if model.design.offsets[~model.design.trials].any():
        sentences.append("An offset had its coefficient fixed at 1.")
    if shared := as_formula(fit._options.share_emissions):
        terms = "every term" if shared == "all" else shared
        sentences.append(f"The readings had the same coefficients of {terms} in all states.")
    if fit.window:
        sentences.append(f"Visits were pooled into windows of {fit.window} cycles.")
    return sentences


def _time(fit: "Fit") -> list[str]:
    model, sentences = fit._model, []
    if fit.cycle_length is not None:
        sentences.append(f"One cycle was {fit.cycle_length}.")
    for name, rate in model.design.ticking.items():
        sentences.append(
            f"The covariate {name} advanced by {rate:.4g} in each cycle, between rows too."
        )
    if (table := model.design.background) is not None:
        year = f" for {fit._options.background_year}" if fit._options.background_year else ""
        sentences.append(
            f"Background mortality by {' and '.join(table['variables'])} was taken as known from a "
            f"life table{year}, and the estimated probabilities are for those who escape "
            "it in a cycle."
        )
    if (hazards := model.transitions.hazards) is not None:
        names = model.row_names
        laws = [f"{law.title} for {names[i]}:{names[j]}" for i, j, law, _ in hazards.moves()]
        sentences.append(
            f"The hazards were {', '.join(laws)}. Competing moves added their cumulative hazards "
            "over each cycle."
        )
    if model.is_timed:
        states = ", ".join(np.array(model.states, object)[timed_states(model)])
        column = fit._options.time_so_far
        first = f'had lasted as long as "{column}" gives' if column else "had just begun"
        sentences.append(
            f"The moves out of {states} depended on the time since entry, which was summed over "
            f"where it was not seen. A stay at a subject's first row {first}."
        )
    for state, count in zip(model.states, model.substates, strict=False):
        if count > 1:
            sentences.append(
                f'The state "{state}" had {count} unseen substates in sequence, so that its risks '
                "could depend on the time spent in it."
            )
    return sentences


def _search(fit: Any) -> list[str]:
    sentences = []
    if isinstance(fit, RecordFit) and fit.has_intervals:
        cuts = ("cycles " if not fit.cut_clock else "") + cut_names(fit._model.timescale, fit.cuts)
        search = "an exhaustive search" if fit.exhaustive else "a search that was not exhaustive"
        how_found = (
            f"found by {search} with intervals of at least {fit.min_length} cycles; standard "
            "errors take them as known"
        )
        how = how_found if fit.cuts_estimated else "fixed in advance"
        sentences.append(
            f"The matrix changed at {cuts}, which were {how}."
            if fit.cuts
            else "The matrix did not change with time."
        )
    if not isinstance(fit, PiecewiseFit):
        solver = fit.solver if isinstance(fit, GridFit) else fit._options.solver
        sentences.append(
            f"Local searches ({solver}) ran from {counted(fit.starts, 'start')} with seed "
            f"{fit.seed}, of which "
            f"{fit.modes[0].hits:,} reached the best maximum ({len(fit.modes)} found)."
        )
    if getattr(fit, "candidates", ()):
        criterion = fit._options.criterion.upper()
        criterion = criterion.replace("HELD-OUT", "cross-validated log-likelihood")
        sentences.append(f"The model was chosen among {len(fit.candidates)} by {criterion}.")
    verdict = "met" if fit.converged else "did NOT meet"
    sentences.append(
        f"After Newton's method the estimate {verdict} the conditions for a maximum, with "
        f"log-likelihood {fit.log_likelihood:.3f}."
    )
    if getattr(fit, "proven_global", False):
        sentences.append(
            "Branch and bound proved it to be a global maximum, to within 0.01."
            if fit.boxes
            else "It attains the saturated likelihood, so it is a global maximum."
        )
    return sentences


def describe_measures(tables: Mapping[str, Any]) -> list[str]:
    """How the frames of some measures were derived, where their numbers do not show it."""
    facts = {key: value for frame in tables.values() for key, value in frame.attrs.items()}
    sentences = {
        "population": "Measures were standardised: each subject of the population kept the "
        "covariates that the profile does not set, and the results were averaged.",
        "versus": "The two sides of each contrast came from "
        + ("one set of parameters." if isinstance(facts.get("versus"), dict) else "separate fits."),
        "prevalence": "Life tables followed a cohort from each age, and the population's starting "
        f"states were {facts.get('prevalence')}.",
    }
    return [text for key, text in sentences.items() if key in facts]


def methods_paragraph(fit: Any, level: float | None, method: str) -> str:
    """``level`` and ``method`` are those of the intervals, if any are shown."""
    penalised = "" if fit._model.precision is None else "penalised "
    floor, time = fit._options.min_stay, "continuous" if fit._model.has_rates else "discrete"
    sentences = [
        (
            f"A {time}-time {fit._model.kind} model with {len(fit.states)} states and "
            f"{fit.n_parameters} free parameters was fitted by {penalised}maximum likelihood, "
            f"using jaxmarkov {__version__}."
        ),
        *_data(fit),
        *_structure(fit),
        *_time(fit),
        *(_unseen(fit) if isinstance(fit, RecordFit) else ()),
        *([f"The probability of staying was constrained to be at least {floor}."] if floor else []),
        *_search(fit),
    ]
    if level is None:
        return " ".join(sentences)
    if fit.n_observations is None:
        return " ".join([*sentences, "Without sample sizes there are no intervals."])
    basis = (
        "from the observed information, on the logit or log scale where the quantity is "
        "bounded, and "
        "from the profile likelihood for parameters near a boundary, whose limits also widened "
        "the intervals of quantities that depend on them"
    )
    if clusters := getattr(fit, "clusters", None):
        errors = f"sandwich standard errors over {clusters:,} independent clusters"
        if fit.survey_design is not None:
            errors = f"design-based standard errors ({fit.survey_design})"
        basis = (
            f"from {errors}, with Student's t, on the logit or log scale where the quantity is "
            "bounded"
        )
    if method != "likelihood":
        kind = (
            "bootstrap replicates"
            if method == "bootstrap"
            else "posterior draws under Dirichlet priors"
        )
        basis = f"as percentiles of {fit._chosen_draws(method).count:,} {kind}"
    return " ".join([*sentences, f"{100 * level:g}% intervals were computed {basis}."])
