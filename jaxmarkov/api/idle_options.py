"""Notices for the options that were given to a fit of records and could change nothing."""

from jaxmarkov.fitting.cuts.cut_search import CutRequest
from jaxmarkov.formulas.design import STATE_TIME
from jaxmarkov.messages import as_flag
from jaxmarkov.notation.labels import fold
from jaxmarkov.notation.named_values import assignments
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.results.records.record_estimates import RecordEstimates


def idle_option_notices(
    options: RecordOptions, fit: RecordEstimates, request: CutRequest
) -> list[str]:
    """A sentence for each, with its reason."""
    model, changes = fit._model, fit._cohort.changes
    has_terms, has_cuts = bool(model.design.formula), bool(max(request.numbers))
    ordered = (
        [fold(s.column) for s in model.observation.sources if s.levels] if model.observation else []
    )
    named = [fold(name) for name, _ in assignments(options.value_order, "--value-order", "a=b")]
    reasons = {
        "criterion": (not fit.candidates, "only one model was fitted"),
        "min_length": (not (has_cuts or request.replicates), "no cuts are sought"),
        "exhaustive": (not (fit.cuts_estimated and has_cuts), "no cuts are sought"),
        "share_intervals": (not (has_terms and has_cuts), "it needs covariates and cuts"),
        "quadrature": (model.random is None, "there is no --random"),
        "robust": (
            bool(options.cluster or fit.survey_design) or fit._cohort.histories.surveyed,
            "the errors are robust already",
        ),
        "value_order": (
            not ordered or not set(named) <= set(ordered),
            "it names a column that is not an outcome with labels",
        ),
        "link": (
            fit.link is None or bool(options.hazard),
            "--hazard sets it" if options.hazard else "no covariate acts on a move",
        ),
        "time_so_far": (not model.is_timed, "no move depends on the time in a state"),
        "coefficient_prior": (not has_terms, "there are no covariates"),
        "drop_incomplete": (not has_terms, "there are no covariates"),
        "value_codes": (not any(model.outcome_columns), "there are no measurements"),
        "cut_clock": (not has_cuts, "no cuts are sought"),
        **{
            f"background_{name}": (model.design.background is None, "there is no --background")
            for name in ("columns", "sheet", "year", "sexes", "state")
        },
        "exact": (changes, "every change is already recorded in its cycle"),
        "starts": (
            changes
            and model.classes == 1
            and not (model.substates or model.design.background or model.random or options.hazard),
            "this likelihood has only one maximum",
        ),
    }
    idle = [name for name in model.design.clocks if name not in model.design.ticking]
    idle = [name for name in idle if name != model.timescale.clock or not has_cuts]
    idle += [STATE_TIME] if model.design.has_state_time and not model.is_timed else []
    return [
        f"--clock {name} is in no formula, so no risk changes with it. Add it to --covariates."
        for name in idle
    ] + [
        f"{as_flag(name)} has no effect, because {reason}."
        for name, (is_idle, reason) in reasons.items()
        if is_idle and options.given.get(name)
    ]
