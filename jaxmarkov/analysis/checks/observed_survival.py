"""The survival that some records show, to draw under a curve that goes beyond them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmarkov.fitting.records.product_limit import Curve, product_limit
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.records.cleaning import has_ended
from jaxmarkov.results.course.members import coded


def kaplan_meier(
    cohort: Cohort, profile: Mapping[str, Any], start: int = 0, *, has_cuts: bool = False
) -> Curve | None:
    """That of the subjects who enter with some covariates, from so many cycles after their entry.

    With cuts it is from that time on their axis instead, and later entrants join as they come. It
    is None if nobody is followed from the start, or nobody is absorbed.
    """
    rows, covariates = cohort.histories, cohort.covariates
    ended, entry = has_ended(rows, cohort.terminal)[rows.last], rows.steps[rows.first]
    origin = start * rows.substeps + (0 if has_cuts else entry)
    begin, end = np.maximum(entry - origin, 0), rows.steps[rows.last] - origin
    chosen = end > begin
    for name, value in profile.items():
        own = covariates.frame[name][covariates.pattern[rows.first]]
        chosen &= own == coded(covariates.design, name, value)
    if not ended[chosen].any() or begin[chosen].min() > 0:
        return None
    # Under rates the steps are too many to list, and only their order matters.
    steps, rank = np.unique(np.r_[begin[chosen], end[chosen]], return_inverse=True)
    first, last = np.split(rank, 2)
    curve = product_limit(first, last, ended[chosen], rows.subject_weights[chosen])
    return curve._replace(times=steps[1:] / rows.substeps)
