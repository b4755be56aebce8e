"""Piecewise models: given cuts, the best ones of a given number, or the best number."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import jax
import numpy as np

from jaxmarkov.cohort.data_summary import DataSummary
from jaxmarkov.cohort.description import record_fields
from jaxmarkov.cohort.preparation import Cohort, prepare_cohort
from jaxmarkov.cohort.replicates import replicate
from jaxmarkov.data.distributions import parse_values
from jaxmarkov.data.ranges import whole_numbers
from jaxmarkov.data.record_options import RecordOptions, check_keywords
from jaxmarkov.data.terms import require_intervals
from jaxmarkov.errors import InputError
from jaxmarkov.inference.comparison import CRITERIA, Candidate, choice_notice
from jaxmarkov.inference.layout import dimension
from jaxmarkov.inference.maxima import rival_notices
from jaxmarkov.inference.saving import plain_settings
from jaxmarkov.inference.uncertain import check_resampling
from jaxmarkov.piecewise.cut_search import Found, Profile, span_of
from jaxmarkov.piecewise.family import REPLICATE_EFFORT, Family
from jaxmarkov.piecewise.result import CutProfile, CutTest, PiecewiseFit
from jaxmarkov.runtime.devices import Progress
from jaxmarkov.runtime.effort import check_effort, one_of, whole_option

MAX_CUTS = 50
_DEFAULT_CUTS = "0-3"
_DEFAULT_PARTS = 20


def fit_piecewise(
    records: Any,
    *,
    cuts: Any = None,
    at: Any = None,
    min_length: int | None = None,
    criterion: str = "bic",
    share_intervals: Any = None,
    reference: Any = None,
    test_cut: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    bootstrap: int | None = None,
    draws: int | None = None,
    draws_from: str = "posterior",
    prior: float = 1.0,
    progress: Progress | None = None,
    announce: Callable[[DataSummary], None] | None = None,
    **options: Unpack[RecordOptions],
) -> PiecewiseFit:
    """Estimate a matrix for each interval of time, and where the intervals meet.

    Rows are taken to record every change of state, unless ``observed="visits"``. The arguments
    not listed here are those of :func:`fit_panel`.

    Args:
        cuts: How many cuts to find: ``2``, or several to compare, as ``"0-4"`` or ``range(5)``.
            By default 0 to 3 are compared.
        at: Known cuts, in cycles, in place of a search.
        min_length: The shortest interval; by default a twentieth of the time covered.
        criterion: ``"bic"`` or ``"aic"``, to choose among several numbers of cuts.
        share_intervals: Terms with one coefficient in all intervals: a formula, or ``"all"``.
        reference: The covariates that the summary's baselines and conversion factors refer to.
        test_cut: Replicates for a parametric bootstrap test for one more cut.
    """
    check_keywords(options, "fit_piecewise")
    starts, seed = check_effort(starts, seed)
    check_resampling(bootstrap, draws, draws_from, prior)
    one_of("--criterion", criterion, CRITERIA)
    if at is not None and (cuts is not None or test_cut is not None or min_length is not None):
        raise InputError("--at gives the cuts, so drop --cuts, --min-length and --test-cut.")
    given = None if at is None else tuple(whole_numbers(at, "--at", ranges=False))
    numbers = (
        [len(given)]
        if given is not None
        else whole_numbers(_DEFAULT_CUTS if cuts is None else cuts, "--cuts", MAX_CUTS)
    )
    test_cut = None if test_cut is None else whole_option("--test-cut", test_cut, 1)
    require_intervals(options, max(numbers) + 1)
    cohort = prepare_cohort(records, options, "changes")
    least = _least_length(cohort, given, max(numbers) + bool(test_cut), min_length)
    design = cohort.covariates.design
    chosen = {
        k: design.value(k, v, "--reference")
        for k, v in parse_values(reference, "--reference").items()
    }
    if announce is not None:
        announce(cohort.summary)
    family = Family(cohort, options, share_intervals, least, starts, seed)
    settings = {"cuts": cuts, "at": at, "criterion": criterion, "share_intervals": share_intervals}
    extra = {
        "reference": (design.typical or {}) | chosen,
        "settings": plain_settings({**options, **settings, "starts": starts}),
    }
    with jax.enable_x64(True):
        if given is None:
            found = family.search(max(numbers))(cohort, numbers, progress)
        else:
            found = [Found(given, 0.0, exhaustive=True)]
        fit = _chosen(family, found, criterion, given is None, extra, progress)
        if test_cut is not None:
            fit = replace(fit, cut_test=_test_one_more(family, fit, test_cut, progress))
    return fit.resample(
        bootstrap=bootstrap, draws=draws, draws_from=draws_from, prior=prior, progress=progress
    )


def _chosen(
    family: Family, found: list[Found], criterion: str, estimated: bool, extra: Any, progress: Any
) -> PiecewiseFit:
    """The search already has each model's likelihood, so only the chosen one is fitted in full."""
    subjects = family.cohort.histories.subject_weights.sum()

    def scored(offset: float) -> tuple[Candidate, ...]:
        return tuple(
            Candidate.scored(
                f"cuts at {', '.join(map(str, own.cuts))}" if own.cuts else "no cuts",
                own.value + offset,
                family.n_parameters(len(own.cuts)) + len(own.cuts),
                subjects,
                own.converged,
            )
            for own in found
        )

    best = int(np.argmin([getattr(candidate, criterion) for candidate in scored(0)]))
    fit = _with_profiles(_fit(family, found[best], estimated, extra, progress), found[best])
    if len(found) == 1:
        return fit
    candidates = scored(fit.log_likelihood - found[best].value)
    notices = (*fit.notices, choice_notice(candidates, best, criterion))
    return replace(fit, candidates=candidates, notices=notices)


def _least_length(cohort: Cohort, given: tuple[int, ...] | None, most: int, asked: Any) -> int:
    """The shortest interval, once it is known that the cuts can fit the time covered."""
    (first, last), source = span_of(cohort), cohort.histories.table.source
    if first < 0:
        raise InputError(
            f"{cohort.histories.place(int(cohort.histories.time.argmin()))} has a negative time. "
            "Cut-points count from time 0, so shift the times."
        )
    if given is not None:
        for cut in (cut for cut in given if not first < cut < last):
            raise InputError(
                f"--at {cut} leaves an interval with no data: {source} covers cycles {first} to "
                f"{last}. Give cuts, in cycles, between those."
            )
        return 1
    default = max(min(-(-(last - first) // _DEFAULT_PARTS), (last - first) // (2 * most + 2)), 2)
    least = default if asked is None else whole_option("--min-length", asked, 1)
    if most and (most + 1) * least > last - first:
        raise InputError(
            f"{most + 1} intervals of {least} cycles do not fit in the {last - first} "
            f"that {source} "
            "covers. Lower --cuts or --min-length, or give a shorter --cycle."
        )
    return min(least, last - first)


def _fit(
    family: Family, found: Found, estimated: bool, extra: Any, progress: Progress | None
) -> PiecewiseFit:
    cohort, cuts = family.cohort, found.cuts
    model, problem, best = family.fit(cuts, progress)
    fields, matrices, notices = record_fields(
        cohort, model, best.estimate, best.peak, intervals=True
    )
    if not found.exhaustive:
        notices.append(
            "The search for cuts was not exhaustive, so better ones may exist. A longer --cycle, "
            "fewer cuts or fewer distinct covariate values can make it so."
        )
    if estimated and cuts and min(np.diff(np.sort([*span_of(cohort), *cuts]))) == family.least > 1:
        notices.append(
            f"An interval is as short as --min-length {family.least} allows, so that "
            "option sets a cut."
        )
    doubts = [*best.notices, *rival_notices(best.modes(model))]
    return PiecewiseFit(
        **fields,
        **extra,
        n_parameters=dimension(problem.coordinates) + estimated * len(cuts),
        notices=(*cohort.notices, *doubts, *notices),
        seed=family.seed,
        data_hash=cohort.data_hash(),
        cuts=cuts,
        transition_matrices=matrices,
        cuts_estimated=estimated,
        exhaustive=found.exhaustive,
        min_length=family.least if estimated else None,
        _problem=lambda: (
            family.with_searched_cuts(problem, model) if estimated and cuts else problem
        ),
    )


def _with_profiles(fit: PiecewiseFit, found: Found) -> PiecewiseFit:
    def record(profile: Profile) -> CutProfile:
        values = profile[1] - found.value + fit.log_likelihood
        return CutProfile(profile[0], np.where(values > -1e300, values, np.nan))

    profiles, surface = found.profiles() if found.cuts else ([], None)
    return replace(
        fit, cut_profiles=tuple(map(record, profiles)), cut_surface=surface and record(surface)
    )


def _test_one_more(
    family: Family, fit: PiecewiseFit, count: int, progress: Progress | None
) -> CutTest:
    """The real and the simulated cohorts get the same search, so their statistics compare."""
    cohort, number = family.cohort, len(fit.cuts)
    search = family.search(number + 1, REPLICATE_EFFORT)
    matrices = fit._model.matrices(fit._estimate.point, cohort.covariates.values)

    def gain(data: Cohort) -> tuple[float, tuple[int, ...]]:
        first, last = span_of(data)
        if (number + 2) * family.least > last - first:
            return 0.0, ()
        fewer, more = search(data, [number, number + 1], None)
        return 2 * (more.value - fewer.value), more.cuts

    (statistic, cuts), beyond = gain(cohort), 0
    for done in range(count):
        rng = np.random.default_rng([family.seed, done, 1])
        beyond += gain(replicate(cohort, matrices, fit.cuts, rng))[0] >= statistic - 1e-9
        if progress is not None:
            progress("Testing one more cut", done + 1, count)
    return CutTest(cuts, statistic, (beyond + 1) / (count + 1), count)
