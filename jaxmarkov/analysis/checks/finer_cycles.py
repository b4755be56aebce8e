"""Checking a model of rates on a grid that is much finer than its records' gaps.

The checks count in whole cycles. A model's own cycle may be as long as a gap, and rounding the
records to it would show a misfit where there is none.
"""

from dataclasses import replace

import numpy as np

from jaxmarkov.analysis.checks.expected import Fitted
from jaxmarkov.analysis.checks.fit_checks import FitChecks
from jaxmarkov.reading.records.cleaning import kept_apart

_PARTS_IN_A_GAP = 32
_FEWEST_CYCLES_IN_A_GAP = 4
_MOST_PARTS = 10_000


def parts_of_a_cycle(fitted: Fitted) -> int:
    """A power of 2. Clocks advance by the cycle, so with them it stays whole."""
    if not fitted.model.has_rates or fitted.has_clocks:
        return 1
    gap = max(fitted.cohort.summary.gaps[1], 1e-9)
    parts = min(_PARTS_IN_A_GAP / gap, _MOST_PARTS / (fitted.steps + 1), fitted.model.substeps / 2)
    return int(2 ** max(round(np.log2(parts)), 0))


def is_coarse(fitted: Fitted) -> bool:
    """Whether a clock keeps the checks on a cycle that is not much shorter than the gaps."""
    is_long = fitted.cohort.summary.gaps[1] < _FEWEST_CYCLES_IN_A_GAP
    return bool(fitted.model.has_rates and fitted.has_clocks and is_long)


def in_finer_cycles(fitted: Fitted, parts: int) -> Fitted:
    """The same, with each cycle in so many parts. Rows at different times stay apart."""
    model, rows = fitted.model, fitted.cohort.histories
    if model.cycle_in_units is None:
        return fitted
    rows = replace(rows, substeps=rows.substeps // parts, cycle=rows.cycle / parts).at_steps(
        rows.steps
    )
    rows = replace(rows, time=kept_apart(rows, rows.time))
    finer = replace(
        model,
        substeps=rows.substeps,
        cycle_in_units=model.cycle_in_units / parts,
        cuts=tuple(cut * parts for cut in model.cuts),
        earliest=model.earliest * parts,
    )
    return Fitted(replace(fitted.cohort, histories=rows), finer, fitted.point)


def in_whole_cycles(checks: FitChecks, parts: int) -> FitChecks:
    """The checks, with their times in the fit's own cycles again."""
    if parts == 1:
        return checks
    shares, moves = checks.prevalence, checks.moves
    return replace(
        checks,
        survival=tuple(replace(curve, times=curve.times / parts) for curve in checks.survival),
        prevalence=shares and replace(shares, times=shares.times / parts),
        moves=moves and replace(moves, starts=moves.starts / parts),
        outcomes=tuple(replace(part, starts=part.starts / parts) for part in checks.outcomes),
    )
