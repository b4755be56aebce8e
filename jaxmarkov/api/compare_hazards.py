"""Fitting each named law to one move."""

from dataclasses import replace

import numpy as np

from jaxmarkov.analysis.hazards.hazard_comparison import HazardComparison
from jaxmarkov.analysis.hazards.observed_stays import ObservedStays
from jaxmarkov.api.pipeline import Pipeline
from jaxmarkov.errors import InputError, notice
from jaxmarkov.maths.kernels.pooling import pooled
from jaxmarkov.messages import as_flag
from jaxmarkov.model.laws import LAWS
from jaxmarkov.notation.labels import split_list
from jaxmarkov.options.for_analyses import LawOptions
from jaxmarkov.options.for_records import FitOptions, RecordOptions
from jaxmarkov.options.signatures import takes
from jaxmarkov.options.value_types import Records
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.files.encodings import text_encoding
from jaxmarkov.reading.records.state_time import law_named, named_laws
from jaxmarkov.reading.records.terms import free_moves
from jaxmarkov.results.course.cohort_course import Course
from jaxmarkov.results.course.members import Members
from jaxmarkov.results.course.scenario import checked_horizon
from jaxmarkov.results.course.starting import StartingCohort
from jaxmarkov.results.records.record_fit import PanelFit

# By default the curves run this many times as long as the longest stay that was watched.
_EXTRAPOLATED = 2
_IDLE = ("criterion", "folds", "group")


class HazardOptions(LawOptions, FitOptions):
    """The keywords of :func:`jaxmarkov.compare_hazards`."""


class _Call(HazardOptions, kw_only=False):
    records: Records


def _move_of(cohort: Cohort, text: str) -> tuple[int, int]:
    if len(moves := np.argwhere(free_moves(text, cohort.structure, "--move"))) != 1:
        raise InputError(f'--move is "{text}". Name one move, as in ill:dead.')
    return int(moves[0, 0]), int(moves[0, 1])


def _require_events(cohort: Cohort, text: str) -> None:
    if not ObservedStays.of(cohort, *_move_of(cohort, text)).ends_in_move.any():
        raise InputError(f"--move: nobody is seen to make the move {text}. Name another.")


def _hazards(
    fit: PanelFit, stays: ObservedStays, move: tuple[int, int], horizon: int
) -> np.ndarray:
    """The chance of the move in each cycle if it were the only exit, over the records' stays."""
    model, rows, covariates = fit._model, fit._cohort.histories, fit._cohort.covariates
    pattern, start = covariates.pattern[stays.row], rows.time[stays.row] * bool(model.cuts)
    example, member = pooled(pattern, start)
    shares, zeros = np.bincount(member, stays.weight), np.zeros(len(example), int)
    members = Members.recorded(
        covariates, pattern[None, example], zeros[None], start[example], shares / shares.sum()
    )
    course = Course.at(StartingCohort(model, members, zeros), fit._estimate.point)
    course = course.starting_from(np.eye(len(model.states))[move[0]]).under(is_one_stay=True)
    flows = course.flows(horizon)[0, 0, :, move[0]]
    with np.errstate(invalid="ignore"):
        staying, exits = flows[:, move[0]] / flows.sum(1), np.delete(flows, move[0], 1).sum(1)
        # The exits share the cycle's whole hazard in proportion to their flows.
        return np.asarray(1 - staying ** (flows[:, move[1]] / np.where(exits > 0, exits, 1)))


def compared(records: object, options: HazardOptions) -> HazardComparison:
    """See :func:`compare_hazards`."""
    laws = dict.fromkeys(law_named(law, "--laws") for law in split_list(options.laws or [*LAWS]))
    if options.horizon is not None and not checked_horizon(options.horizon):
        raise InputError("--horizon is 0. Give the cycles that the curves should run for.")
    keywords = {k: v for k, v in options.given.items() if k in FitOptions.declarations()}
    for name in (name for name in _IDLE if keywords.pop(name, None)):
        notice(
            f"{as_flag(name)} has no effect here, as the laws are compared by AIC and BIC alone."
        )
    others, fits = named_laws(RecordOptions.restored(keywords)), dict[str, PanelFit]()
    written = [f"{':'.join(map(str, m[0])) if isinstance(m, list) else m}={k}" for m, k in others]
    # Only the fit that is chosen needs its draws.
    unsampled = {k: v for k, v in keywords.items() if k not in ("bootstrap", "draws")}
    Pipeline.of(PanelFit, keywords)
    for law in laws:
        pipeline = Pipeline.of(
            PanelFit, unsampled | {"hazard": [*written, f"{options.move}={law}"]}
        )
        pipeline = replace(pipeline, before_fitting=lambda c, _: _require_events(c, options.move))
        with text_encoding(options.encoding):
            fits[law] = pipeline.run(records)  # type: ignore[assignment]
        unsampled.pop("announce", None)
    best = min(fits, key=lambda law: (not fits[law].converged, fits[law].aic))
    fits[best] = fits[best]._resampled(options, fits[best].seed, options.progress)
    cohort = fits[best]._cohort
    move = _move_of(cohort, options.move)
    stays = ObservedStays.of(cohort, *move)
    horizon = options.horizon or _EXTRAPOLATED * int(stays.end.max())
    hazards = {law: _hazards(fit, stays, move, horizon) for law, fit in fits.items()}
    return HazardComparison(fits, best, move, hazards, stays)


@takes(_Call)
def compare_hazards(call: _Call) -> HazardComparison:
    """Fit each named law to one move, and set their hazards and survival beside the data's.

    Args:
        records: As for :func:`fit_panel`, whose keywords describe the rest of the model.
    """
    return compared(call.records, call)
