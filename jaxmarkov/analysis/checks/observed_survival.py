"""The survival that some records show, to draw under a curve that goes beyond them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmarkov.fitting.records.product_limit import Curve, product_limit
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.records.cleaning import has_ended
from jaxmarkov.results.course.members import coded


def kaplan_meier(cohort: Cohort, profile: Mapping[str, Any], start: int = 0) -> Curve | None:
    """That of the subjects who enter with some covariates, from so many cycles after their entry.

    It is None if none of them is absorbed.
    """
    rows, covariates = cohort.histories, cohort.covariates
    ended = has_ended(rows, cohort.terminal)[rows.last]
    lived = (rows.steps[rows.last] - rows.steps[rows.first]) / rows.substeps - start
    chosen = lived > 0
    for name, value in profile.items():
        own = covariates.frame[name][covariates.pattern[rows.first]]
        chosen &= own == coded(covariates.design, name, value)
    if not ended[chosen].any():
        return None
    # Under rates the times are not whole, and only their order matters.
    times, rank = np.unique(lived[chosen], return_inverse=True)
    curve = product_limit(0 * rank, 1 + rank, ended[chosen], rows.subject_weights[chosen])
    return curve._replace(times=times)
