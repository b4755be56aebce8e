"""Notices for the options that were given to a fit of records and could change nothing."""

from jaxmarkov.data.record_options import Options
from jaxmarkov.records.cuts import CutRequest
from jaxmarkov.records.result import RecordFit


def idle_option_notices(given: Options, fit: RecordFit, request: CutRequest) -> list[str]:
    """A sentence for each, with its reason."""
    model, changes = fit._model, fit._cohort.changes
    has_terms, has_cuts = bool(model.design.columns), bool(max(request.numbers))
    reasons = {
        "criterion": (not fit.candidates, "only one model was fitted"),
        "min_length": (not (has_cuts or request.replicates), "no cuts are sought"),
        "share_intervals": (not (has_terms and has_cuts), "it needs covariates and cuts"),
        "link": (fit.link is None, "no covariate acts on a move"),
        "drop_incomplete": (not has_terms, "there are no covariates"),
        "value_codes": (not any(model.outcome_columns), "there are no measurements"),
        "exact": (changes, "every change is already recorded in its cycle"),
        "starts": (changes and model.classes == 1, "this likelihood has only one maximum"),
    }
    return [
        f"--{name.replace('_', '-')} has no effect, because {reason}."
        for name, (is_idle, reason) in reasons.items()
        if is_idle and given.get(name)
    ]
