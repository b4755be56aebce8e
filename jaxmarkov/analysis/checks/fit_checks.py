"""All the checks of one fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.analysis.checks.markov import MarkovTest
from jaxmarkov.analysis.checks.observed_moves import MoveTable, Prevalence
from jaxmarkov.analysis.checks.readings import OutcomeCheck
from jaxmarkov.analysis.checks.survival_curves import SurvivalCheck
from jaxmarkov.fitting.chi_squared import ChiSquaredTest
from jaxmarkov.fitting.uninformed_moves import listing
from jaxmarkov.frozen import FrozenData
from jaxmarkov.messages import Message, counted
from jaxmarkov.notation.r_values import is_called_from_r
from jaxmarkov.options.signatures import public
from jaxmarkov.results.candidates import Candidate, candidates_section
from jaxmarkov.summary import (
    Facts,
    Paragraph,
    Passage,
    Section,
    Summarised,
    Summary,
    Table,
    format_number,
    format_p,
    frame_table,
)

if TYPE_CHECKING:
    import pandas as pd

_TIMES_SHOWN = 6


@dataclass(frozen=True, eq=False)
class HeldOut(FrozenData):
    """Cross-validation over the subjects.

    Attributes:
        log_likelihood: Their total, each under the fit that left it out.
        fitted_log_likelihood: That of the fit to all, which is higher.
        calibration: The rows of :func:`calibration`, from the same refits.
    """

    folds: int
    log_likelihood: float
    fitted_log_likelihood: float
    calibration: tuple[dict[str, Any], ...]

    @public
    def to_frame(self) -> pd.DataFrame:
        """The calibration as a table."""
        import pandas as pd

        return pd.DataFrame(self.calibration)

    def blocks(self) -> list[Passage]:
        value = f"{self.log_likelihood:.2f}, against {self.fitted_log_likelihood:.2f} as fitted"
        facts = Facts([("Folds", str(self.folds)), ("Held-out log-likelihood", value)])
        caption = "Calibration: predictions from each subject's past, in groups of rising chance"
        return [facts, *([frame_table(self.to_frame(), caption)] if self.calibration else [])]


def _verdict(test: ChiSquaredTest | None) -> str:
    if test is None:
        return "no test: the subjects or clusters are too few, or the fit matches by design"
    freedom = f"{counted(test.degrees_of_freedom, 'degree')} of freedom"
    return f"{format_p(test.p_value)}, from {test.statistic:.1f} on {freedom}"


def _counts(observed: np.ndarray, expected: np.ndarray) -> list[str]:
    return [f"{a:,.10g} ({b:,.1f})" for a, b in zip(observed.round(1), expected, strict=True)]


def _shown_time(time: float) -> str:
    """Under rates it lies on a fine grid, whose last digits mean nothing."""
    return f"{time:.0f}" if time % 1 == 0 or abs(time) > 100 else f"{time:.3g}"


def _survival_row(curve: SurvivalCheck) -> tuple[str, ...]:
    k = curve.furthest
    absorbed = f"{1 - curve.kaplan_meier[k]:.1%}"
    if 0 < curve.kaplan_meier[k] < 1:
        absorbed += f" ({1 - curve.upper[k]:.1%} to {1 - curve.lower[k]:.1%})"
    distance = format_number(curve.sum_of_squares)
    return curve.group, distance, _shown_time(curve.times[k]), absorbed, f"{1 - curve.model[k]:.1%}"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitChecks(FrozenData, Summarised):
    """How well a fit describes its records.

    Attributes:
        survival: For each group; none without an absorbing state.
        prevalence: None unless the recorded states are a plain Markov chain; likewise ``moves``.
        outcomes: In their place, each column's readings against their predictions.
        held_out: The cross-validation, if it was asked for.
        replicates: How many simulated cohorts were refitted for the bootstrap p-values.
        moves_p_value: The share of them with a larger Pearson statistic, or None without any.
        survival_p_values: The same for each group's Hollander-Proschan statistic.
        phases: The Coxian fits, if any were asked for.
    """

    states: tuple[str, ...]
    cuts: tuple[int, ...]
    observed: str
    groups: tuple[str, ...]
    survival: tuple[SurvivalCheck, ...]
    prevalence: Prevalence | None
    moves: MoveTable | None
    markov: tuple[MarkovTest, ...]
    phases: tuple[Candidate, ...]
    replicates: int
    moves_p_value: float | None
    survival_p_values: tuple[float, ...] | None
    outcomes: tuple[OutcomeCheck, ...] = ()
    held_out: HeldOut | None = None
    _unit: str = "cycles"
    _late: tuple[str, ...] = ()
    _has_exact_ends: bool = False
    _can_be_simulated: bool = True
    _is_coarse: bool = False

    @public
    def residuals(self) -> pd.DataFrame:
        """The pseudo-residual of each reading, by its ``outcome`` and its ``row`` in the source."""
        import pandas as pd

        rows = (
            (outcome.name, *pair)
            for outcome in self.outcomes
            for pair in zip(outcome._rows, outcome._residuals, strict=True)
        )
        return pd.DataFrame(rows, columns=["outcome", "row", "residual"])

    def _outcome_section(self, outcome: OutcomeCheck) -> Section:
        shares = [
            (
                _shown_time(outcome.starts[k]),
                self.groups[g],
                *_counts(outcome.observed[k, g], outcome.expected[k, g]),
            )
            for k, g in np.argwhere(outcome.observed.any(-1))
        ]
        moves = [
            (name, *_counts(*pair))
            for name, *pair in zip(
                outcome.classes, outcome.observed_moves, outcome.expected_moves, strict=True
            )
        ]
        residuals = (
            f"mean {outcome.residual_mean:.3f}, deviation {outcome.residual_sd:.3f}, correlation "
            f"of neighbours {outcome.residual_correlation:.3f}"
        )
        facts = [
            ("Test of prevalence", _verdict(outcome.prevalence_test)),
            ("Test of moves", _verdict(outcome.moves_test)),
            ("Test of residuals", _verdict(outcome.residual_test)),
            ("Pseudo-residuals", residuals),
        ]
        expected = "observed (expected from each subject's earlier rows)"
        return Section(
            f"Readings of {outcome.name}, among the living",
            [
                Table(("from cycle", "group", *outcome.classes), shares, f"Prevalence: {expected}"),
                Table(("from \\ to", *outcome.classes), moves, f"Moves: {expected}"),
                Facts(facts),
            ],
        )

    def summary(self) -> Summary:
        """Lay the checks out for reading."""
        markov = [
            (t.state, f"{t.exits:,.10g}", f"{t.statistic:.2f}", f"{t.p_value:.3g}")
            for t in self.markov
        ]
        caption = (
            "A small p says that the time of entry predicts leaving, which a Markov chain denies"
        )
        advice = [
            Paragraph(
                Message(
                    f'The risk of leaving "{test.state}" depends on the time spent there. '
                    f"To allow for that, fit with --substates {test.state}=2."
                )
            )
            for test in self.markov
            if test.p_value < 0.05
        ]
        rounding = Message(
            "With a clock, these checks round each time to a whole cycle, which is long beside the "
            "gaps. That can show a misfit where there is none. To rule it out, fit with a shorter "
            "--cycle."
        )
        return Summary(
            "Checks of fit",
            [
                *([Section("Rounding", [Paragraph(rounding)])] if self._is_coarse else []),
                Section("Survival against Kaplan-Meier", self._survival_blocks()),
                Section("Prevalence", self._prevalence_blocks()),
                Section("Moves", self._move_blocks()),
                *map(self._outcome_section, self.outcomes),
                Section("Held-out subjects", self.held_out.blocks() if self.held_out else []),
                Section(
                    "The Markov assumption",
                    (
                        [Table(("state", "exits", "z", "p"), markov, caption), *advice]
                        if markov
                        else []
                    ),
                ),
                replace(
                    candidates_section(self.phases),
                    title="Coxian phases in the times of absorption",
                ),
            ],
        )

    def _survival_blocks(self) -> list[Passage]:
        header = ["group", "sum of squares", "furthest at", "absorbed (95% limits)", "expected"]
        rows = [_survival_row(curve) for curve in self.survival]
        verdict: str = Message(
            "The curve was fitted to these subjects, so only --check-replicates gives a test."
        )
        if self.survival_p_values is not None:
            header += ["z", "p"]
            rows = [
                (*row, f"{curve.statistic:.2f}", format_number(p))
                for row, curve, p in zip(rows, self.survival, self.survival_p_values, strict=True)
            ]
            verdict = (
                f"z is Hollander and Proschan's, and p is from {self.replicates} simulated "
                "cohorts. The test can miss curves that cross."
            )
        elif self.moves is None or not self._can_be_simulated:
            verdict = "The curve was fitted to these subjects, so no test is given."
        late: str = Message(
            f"Entry into {listing(list(self._late))} is not --exact, so it is dated at the visit"
        )
        late += (
            " that found it. Kaplan-Meier then lies above even a true model, so expect a gap."
            if self._has_exact_ends
            else " that found it, both in Kaplan-Meier and in the model's curve."
        )
        notes = [Paragraph(verdict), Paragraph(late)] if self._late else [Paragraph(verdict)]
        caption = "The share absorbed, at the time when the two curves are furthest apart"
        return (
            [Table(tuple(header), rows, caption), *notes, self._numbers_at_risk()] if rows else []
        )

    def _numbers_at_risk(self) -> Table:
        every = np.unique(np.concatenate([curve.times for curve in self.survival]))
        times = every[np.unique(np.linspace(0, len(every) - 1, _TIMES_SHOWN).round().astype(int))]
        rows = [
            (c.group, *(f"{c.at_risk[c.times == time].sum():,.0f}" for time in times))
            for c in self.survival
        ]
        return Table(
            ("group", *map(_shown_time, times)),
            rows,
            f"Numbers at risk, by the time in {self._unit}",
        )

    def _prevalence_blocks(self) -> list[Passage]:
        prevalence, rows = self.prevalence, []
        if prevalence is None:
            return []
        for k in np.unique(
            np.linspace(0, len(prevalence.times) - 1, _TIMES_SHOWN + 2).astype(int)[1:-1]
        ):
            rows.append(
                (
                    _shown_time(prevalence.times[k]),
                    "observed",
                    *(f"{p:.3f}" for p in prevalence.observed[k]),
                )
            )
            rows.append(("", "expected", *(f"{p:.3f}" for p in prevalence.expected[k])))
        lag = "Between visits the last state is carried forward, so the observed shares lag"
        return [Table(("time", "", *self.states), rows, lag if self.observed == "visits" else None)]

    def _move_blocks(self) -> list[Passage]:
        table, rows = self.moves, []
        if table is None:
            return []
        for period, group, state in np.argwhere(table.observed.any(-1)):
            cells = zip(
                table.observed[period, group, state],
                table.expected[period, group, state],
                strict=True,
            )
            labels = _shown_time(table.starts[period]), self.groups[group], self.states[state]
            rows.append((*labels, *(f"{seen:,.10g} ({expected:,.1f})" for seen, expected in cells)))
        verdict: str = Message("It is not chi-squared, so give --check-replicates for a p-value.")
        if not self._can_be_simulated:
            verdict = "It is not chi-squared, so no test is given."
        if self.moves_p_value is not None:
            verdict = f"p = {self.moves_p_value:.3g} from {self.replicates} simulated cohorts."
        return [
            Table(("from cycle", "group", "from \\ to", *self.states), rows, "Observed (expected)"),
            Paragraph(f"Pearson's statistic is {table.statistic:.1f}. {verdict}"),
        ]

    def __repr__(self) -> str:
        return str(self) if is_called_from_r() else f"<FitChecks: {len(self.states)} states>"
