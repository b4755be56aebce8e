"""The options of a fit that cannot go together, or lack another that they need."""

import numpy as np

from jaxmarkov.engine.backend import NO_CLOCKS_ON_DEVICE
from jaxmarkov.errors import InputError
from jaxmarkov.fitting.quadrature import MOST_NODES
from jaxmarkov.fitting.records.clusters import NO_BOOTSTRAP
from jaxmarkov.messages import as_flag
from jaxmarkov.model.links import link_named
from jaxmarkov.notation.choices import whole_option
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.options.shared import RateOptions
from jaxmarkov.reading.cohorts.replicate_weights import replicate_factor
from jaxmarkov.reading.records.clocks import clock_rates
from jaxmarkov.reading.records.state_time import named_laws
from jaxmarkov.results.uncertain import check_resampling

MAX_CLASSES = 8
# Options that are part of another, without which they have no meaning.
_NEEDS = {
    "event_type": "events",
    "share_emissions": "emission_covariates",
    "visit_covariates": "visit_process",
    "planned": "visit_process",
    "follow_up_end": "visit_process",
    "replicate_weights": "survey_weights",
    "replicate_factor": "replicate_weights",
    "equal_rates": "rates",
}
_NOT_WITH_RATES = {
    "link": "covariates always multiply rates",
    "fix": "that sets a probability for a cycle",
    "min_stay": "that limits a probability for a cycle",
    "visit_process": "its visits have a chance in each cycle",
    "hazard": "its laws count whole cycles, which can be short",
    "window": "that rounds the times",
    "test_cut": "its simulated cohorts move in whole cycles",
    **dict.fromkeys(("prove", "checkpoint"), "a proof is over matrices for a cycle"),
}


def _require_wholes(options: RateOptions) -> None:
    """Refuse a part of a model that is not asked for. Tables have only some of these options."""
    for name, needed in _NEEDS.items():
        if getattr(options, name, None) and not getattr(options, needed):
            raise InputError(
                f"{as_flag(name)} is part of a model with {as_flag(needed)}. Add that, or drop it."
            )


def _require_one_design(options: RecordOptions) -> None:
    """A survey is described by its strata and clusters, or else by its replicate weights."""
    design = [name for name in ("survey_strata", "survey_population") if getattr(options, name)]
    if design and options.weights:
        raise InputError(
            f"--weights counts identical subjects, but {as_flag(design[0])} needs each on its own. "
            "For sampling weights, use --survey-weights."
        )
    if options.replicate_weights is None:
        if options.replicate_file is not None:
            raise InputError("--replicate-file needs its columns' names. Add --replicate-weights.")
        return
    replicate_factor(options)
    if design or options.cluster:
        raise InputError(
            "Replicate weights already allow for the survey's design. Drop "
            f"{as_flag([*design, 'cluster'][0])}, or --replicate-weights."
        )
    if options.random_by:
        raise InputError(
            "Replicate weights differ within the groups of --random-by, which can only be weighted "
            "whole. Describe the design with --survey-strata and --cluster."
        )
    if options.bootstrap or (options.draws and options.draws_from == "bootstrap"):
        raise InputError(NO_BOOTSTRAP)


def _refuse_beside_rates(options: RateOptions) -> None:
    declared = options.declarations()
    for name in filter(declared.__contains__, _NOT_WITH_RATES):
        value, default = getattr(options, name), declared[name].default
        if value is not None and (default is None or value != default):
            raise InputError(
                f"--rates cannot go with {as_flag(name)}, because {_NOT_WITH_RATES[name]}. Drop "
                "one of them."
            )


def require_usable_for_tables(options: RateOptions) -> None:
    """Refuse what cannot be used, whatever the tables hold."""
    _require_wholes(options)
    if options.rates:
        _refuse_beside_rates(options)


def _require_rates_can_work(options: RecordOptions) -> None:
    _refuse_beside_rates(options)
    if options.equal_rates and (options.substates or options.random is not None):
        raise InputError(
            "--equal-rates ties the rates of whole states, for all subjects alike. Drop it, or "
            "drop --substates and --random."
        )
    if clock_rates(options) and options.backend == "jax":
        raise InputError(NO_CLOCKS_ON_DEVICE + " Drop --backend jax.")
    if clock_rates(options) and options.draws and options.draws_from == "posterior":
        raise InputError(NO_CLOCKS_ON_DEVICE + " Add --draws-from bootstrap.")


def require_usable(options: RecordOptions) -> None:
    """Refuse what cannot be used, whatever the records hold."""
    check_resampling(options)
    if options.classes > MAX_CLASSES:
        raise InputError(
            f"--classes is {options.classes}, over the limit of {MAX_CLASSES}. Give fewer."
        )
    if options.class_covariates and options.classes == 1:
        raise InputError("--class-covariates needs latent classes. Add --classes 2.")
    _require_wholes(options)
    if options.random_by and not options.has_random:
        raise InputError("--random-by is part of a model with --random. Add that, or drop it.")
    if options.random is not None and options.random_level is not None:
        raise InputError(
            "A model has one random effect, as two would need a grid of nodes over both. Drop "
            "--random or --random-level; --classes can stand in for the first."
        )
    if (options.quadrature or 0) > MOST_NODES:
        raise InputError(f"--quadrature is over the limit of {MOST_NODES:,} nodes. Give fewer.")
    if options.folds is not None:
        whole_option("--folds", options.folds, 2)
    if options.coefficient_prior is not None and not 0 < options.coefficient_prior < np.inf:
        raise InputError(
            f"--coefficient-prior is {options.coefficient_prior}. Give a positive number, such as "
            "2.5."
        )
    if options.coefficient_prior and options.test_cut:
        raise InputError(
            "--test-cut compares plain likelihoods. Drop --coefficient-prior, or compare numbers "
            "of cuts by BIC."
        )
    _require_one_design(options)
    if named_laws(options) and link_named(options.link).CONSTRAINED:
        raise InputError(
            f"--hazard says how covariates act, so --link {options.link} cannot. Drop it."
        )
    if options.rates:
        _require_rates_can_work(options)
    clock_rates(options)
