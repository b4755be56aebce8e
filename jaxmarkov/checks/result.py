"""All the checks of one fit."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmarkov.checks.markov import MarkovTest
from jaxmarkov.checks.moves import MoveTable, Prevalence
from jaxmarkov.checks.survival import SurvivalCheck
from jaxmarkov.record import Record
from jaxmarkov.results.comparison import Candidate, candidates_section
from jaxmarkov.summary import Block, Paragraph, Section, Summary, Table, format_number

_TIMES_SHOWN = 6


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitChecks(Record):
    """How well a fit describes its records.

    Attributes:
        survival: For each group; none without an absorbing state.
        prevalence: None for a hidden model; likewise ``moves``.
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
    _unit: str = "cycles"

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
                f'The risk of leaving "{test.state}" depends on the time spent there. To allow for '
                f"that, fit with --substates {test.state}=2."
            )
            for test in self.markov
            if test.p_value < 0.05
        ]
        return Summary(
            "Checks of fit",
            [
                Section("Survival against Kaplan-Meier", self._survival_blocks()),
                Section("Prevalence", self._prevalence_blocks()),
                Section("Moves", self._move_blocks()),
                Section(
                    "The Markov assumption",
                    [Table(("state", "exits", "z", "p"), markov, caption), *advice] * bool(markov),
                ),
                replace(
                    candidates_section(self.phases),
                    title="Coxian phases in the times of absorption",
                ),
            ],
        )

    def _survival_blocks(self) -> list[Block]:
        calibrated = self.survival_p_values or (None,) * len(self.survival)
        rows = [
            (
                c.group,
                format_number(c.sum_of_squares),
                f"{c.statistic:.2f}",
                f"{c.p_value:.3g}",
                format_number(p),
            )
            for c, p in zip(self.survival, calibrated, strict=True)
        ]
        header = (
            "group",
            "sum of squares",
            "Hollander-Proschan z",
            "conservative p",
            "bootstrap p",
        )
        return [Table(header, rows), self._numbers_at_risk()] if rows else []

    def _numbers_at_risk(self) -> Table:
        every = np.unique(np.concatenate([curve.times for curve in self.survival]))
        times = every[np.unique(np.linspace(0, len(every) - 1, _TIMES_SHOWN).round().astype(int))]
        rows = [
            (c.group, *(f"{c.at_risk[c.times == time].sum():,.0f}" for time in times))
            for c in self.survival
        ]
        return Table(
            ("group", *map(str, times)), rows, f"Numbers at risk, by the time in {self._unit}"
        )

    def _prevalence_blocks(self) -> list[Block]:
        own, rows = self.prevalence, []
        if own is None:
            return []
        for k in np.unique(np.linspace(0, len(own.times) - 1, _TIMES_SHOWN + 2).astype(int)[1:-1]):
            rows.append((str(own.times[k]), "observed", *(f"{p:.3f}" for p in own.observed[k])))
            rows.append(("", "expected", *(f"{p:.3f}" for p in own.expected[k])))
        lag = "Between visits the last state is carried forward, so the observed shares lag"
        return [Table(("time", "", *self.states), rows, lag if self.observed == "visits" else None)]

    def _move_blocks(self) -> list[Block]:
        table, rows = self.moves, []
        if table is None:
            return []
        for period, group, state in np.argwhere(table.observed.any(-1)):
            cells = zip(
                table.observed[period, group, state],
                table.expected[period, group, state],
                strict=True,
            )
            labels = str(table.starts[period]), self.groups[group], self.states[state]
            rows.append((*labels, *(f"{seen:,.10g} ({expected:,.1f})" for seen, expected in cells)))
        verdict = "It is not chi-squared, so give --check-replicates for a p-value."
        if self.moves_p_value is not None:
            verdict = f"p = {self.moves_p_value:.3g} from {self.replicates} simulated cohorts."
        return [
            Table(("from cycle", "group", "from \\ to", *self.states), rows, "Observed (expected)"),
            Paragraph(f"Pearson's statistic is {table.statistic:.1f}. {verdict}"),
        ]

    def __str__(self) -> str:
        return self.summary().to_text()

    def _repr_html_(self) -> str:
        return self.summary().to_html()
