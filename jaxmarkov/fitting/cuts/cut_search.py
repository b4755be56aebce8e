"""The options for cut-points, and the choice and testing of cuts."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.fitting.cuts.joint_search import JointSearch
from jaxmarkov.fitting.cuts.split_search import BestCuts, CutSearch, Profile, SplitSearch, span_of
from jaxmarkov.fitting.problem import Problem
from jaxmarkov.fitting.records.clusters import clusters_of, resampled
from jaxmarkov.fitting.records.nested_models import Maximum, NestedModels
from jaxmarkov.fitting.records.replicates import replicate
from jaxmarkov.fitting.refit_data import RefitData
from jaxmarkov.frozen import FrozenData
from jaxmarkov.model.links import normaliser_of
from jaxmarkov.notation.labels import split_list
from jaxmarkov.notation.ranges import whole_numbers
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.cohorts.hidden_cohort import HiddenCohort
from jaxmarkov.reading.records.clocks import cut_clock, cut_times

MAX_CUTS = 50
_DEFAULT_PARTS = 20
# Each replicate searches for its own cuts, with this part of the effort where that is adjustable.
_REPLICATE_EFFORT = 0.02


@dataclass(frozen=True, eq=False)
class CutProfile(FrozenData):
    """The best log-likelihood with a cut at each time, or with a pair; NaN if not fitted."""

    times: np.ndarray
    log_likelihoods: np.ndarray


@dataclass(frozen=True, eq=False)
class CutTest(FrozenData):
    """A parametric bootstrap test for one more cut.

    Attributes:
        cuts: The best cuts with one more.
        statistic: Twice the gain in log-likelihood.
    """

    cuts: tuple[int, ...]
    statistic: float
    p_value: float
    replicates: int


@dataclass(frozen=True)
class CutRequest:
    """What the options ask for.

    Attributes:
        given: The known cuts, or None if they are to be found.
        numbers: How many cuts each of the models to compare has.
        replicates: Those of the test for one more cut, or 0.
    """

    given: tuple[int, ...] | None
    numbers: list[int]
    min_length: int | None
    replicates: int

    @classmethod
    def of(cls, options: RecordOptions, default: str | None) -> "CutRequest":
        """``default`` is the numbers of cuts if none are named, or None for no search."""
        at, cuts, length, test = options.at, options.cuts, options.min_length, options.test_cut
        if at is not None and (cuts is not None or test is not None or length is not None):
            raise InputError("--at gives the cuts, so drop --cuts, --min-length and --test-cut.")
        replicates = test or 0
        if at is not None and cut_clock(options) is not None:
            count = 1 if isinstance(at, int | float) else len(split_list(at))
            return cls((), [count], length, 0)
        if at is not None or (cuts is None and default is None and not replicates):
            given = () if at is None else tuple(whole_numbers(at, "--at", ranges=False))
            return cls(given, [len(given)], length, 0)
        numbers = whole_numbers((default or 0) if cuts is None else cuts, "--cuts", MAX_CUTS)
        return cls(None, numbers, length, replicates)

    def on(self, cohort: Cohort, options: RecordOptions) -> "CutRequest":
        """With any cuts that were given on a clock turned into times."""
        if options.at is None or cut_clock(options) is None:
            return self
        return replace(self, given=cut_times(options, cohort.histories.timescale))

    def least_length(self, cohort: Cohort) -> int:
        """The shortest interval, once it is known that the cuts can fit the time covered."""
        (first, last), source = span_of(cohort), cohort.histories.table.source
        most, scale = max(self.numbers) + bool(self.replicates), cohort.histories.timescale
        if self.replicates and (isinstance(cohort, HiddenCohort) or cohort.planned is not None):
            raise InputError(
                "--test-cut simulates recorded states at the real visits, so it cannot test a "
                "hidden model or one with a visit process. Compare numbers of cuts by BIC, as with "
                "--cuts 0-2."
            )
        if self.replicates and cohort.covariates.design.smooths:
            raise InputError(
                "--test-cut compares plain likelihoods, and a smooth term has a penalty. Write it "
                "with ns(), or compare numbers of cuts by BIC."
            )
        if first < 0 and most:
            raise InputError(
                f"{cohort.histories.place(int(cohort.histories.time.argmin()))} has a negative "
                "time. Cut-points count from time 0, so shift the times."
            )
        if outside := [cut for cut in self.given or () if not first < cut < last]:
            cut = scale.value_at(outside[0]) if scale.clock else outside[0]
            raise InputError(
                f"--at {cut} leaves an interval with no data: {source} covers "
                f"{scale.describe(first)} to {scale.describe(last)}. Give cuts between those."
            )
        if self.given is not None:
            return 1
        covered = last - first
        least = self.min_length or max(
            min(-(-covered // _DEFAULT_PARTS), covered // (2 * most + 2)), 2
        )
        if most and (most + 1) * least > covered:
            raise InputError(
                f"{most + 1} intervals of {least} cycles do not fit in the {covered} that {source} "
                "covers. Lower --cuts or --min-length, or give a shorter --cycle."
            )
        return min(least, covered)


def cut_search(models: NestedModels, most: int, least: int, effort: float = 1.0) -> CutSearch:
    """The exact search if each interval has its own likelihood; otherwise the joint one."""
    variant = models.variant(tuple(range(most)))
    model = models.lay_out(variant)[0]
    slots = model.transitions.slots
    used = slots[slots >= 0]
    is_tied = len(np.unique(used)) < len(used) or (len(used) and models.cohort.structure.min_stay)
    is_counted = not model.has_rates and models.cohort.histories.wave_factors is None
    splits = models.is_concave(variant) and is_counted and not is_tied and model.precision is None
    can_regress = not len(used) or normaliser_of(models.cohort.link) is not None
    can_regress &= model.transitions.offsets is None
    if splits and can_regress and not (model.design.ticking or model.is_timed):
        return SplitSearch(slots >= 0, least, effort == 1 and models.options.exhaustive)
    return JointSearch(models, least, effort)


def profiles_of(best: BestCuts, top: float, *, lacks_constant: bool = False) -> dict[str, object]:
    """The result's fields for the profiles of the cuts, whose fit reached the value ``top``."""

    def record(profile: Profile) -> CutProfile:
        values = profile[1] + (top - best.value) * (best.guess is None or lacks_constant)
        values = np.where(profile[1] == best.value, top, values)
        return CutProfile(profile[0], np.where(values > -1e300, values, np.nan))

    profiles, surface = best.profiles() if best.cuts else ([], None)
    return {
        "cut_profiles": tuple(map(record, profiles)),
        "cut_surface": surface and record(surface),
    }


def with_searched_cuts(models: NestedModels, cuts: tuple[int, ...], least: int) -> Problem:
    """The problem whose bootstrap replicates each search for their own cuts."""
    cohort, search = models.cohort, cut_search(models, len(cuts), least, _REPLICATE_EFFORT)

    cluster = clusters_of(cohort)

    def resample(rng: np.random.Generator) -> RefitData:
        rows = cohort.histories
        weights = resampled(cohort, cluster, rng)
        drawn = replace(cohort, histories=replace(rows, weight=weights[rows.owner]))
        return RefitData(weights, search(drawn, [len(cuts)], None)[0].cuts)

    return replace(models.problem(models.variant(cuts)), resample=resample)


def test_one_more(models: NestedModels, best: Maximum, least: int, count: int) -> CutTest:
    """The real and the simulated cohorts get the same search, so their statistics compare."""
    cohort, number = models.cohort, len(best.model.cuts)
    search = cut_search(models, number + 1, least, _REPLICATE_EFFORT)

    def gain(data: Cohort) -> tuple[float, tuple[int, ...]]:
        first, last = span_of(data)
        if (number + 2) * least > last - first:
            return 0.0, ()
        fewer, more = search(data, [number, number + 1], None)
        return 2 * (more.value - fewer.value), more.cuts

    (statistic, cuts), beyond = gain(cohort), 0
    for done in range(count):
        rng = np.random.default_rng([models.options.seed, done, 1])
        simulated = replicate(cohort, best.model, best.estimate.point, rng)
        beyond += gain(simulated)[0] >= statistic - 1e-9
        if models.progress is not None:
            models.progress("Testing one more cut", done + 1, count)
    return CutTest(cuts, statistic, (beyond + 1) / (count + 1), count)
