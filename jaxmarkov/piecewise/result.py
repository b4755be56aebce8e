"""The result of fitting a piecewise model."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmarkov.cohort.result import RecordFit
from jaxmarkov.errors import InputError, NoticeWarning
from jaxmarkov.inference.comparison import Candidate, candidates_section
from jaxmarkov.inference.record import Record
from jaxmarkov.summary import Block, Facts, Paragraph, Section, Table, frame_table


@dataclass(frozen=True, eq=False)
class CutProfile(Record):
    """The best log-likelihood with a cut at each time, or with a pair; NaN if not fitted."""

    times: np.ndarray
    log_likelihoods: np.ndarray


@dataclass(frozen=True, eq=False)
class CutTest(Record):
    """A parametric bootstrap test for one more cut.

    Attributes:
        cuts: The best cuts with one more.
        statistic: Twice the gain in log-likelihood.
    """

    cuts: tuple[int, ...]
    statistic: float
    p_value: float
    replicates: int


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PiecewiseFit(RecordFit):
    """A Markov chain whose matrix changes at cut-points.

    Attributes:
        cuts: The times at which a new interval begins.
        transition_matrices: (intervals, S, S) at all covariates zero.
        cuts_estimated: Whether the cuts were searched for, and so count as parameters.
        exhaustive: Whether every set of cuts was covered, so that these are the best.
        min_length: The shortest interval that the search allowed.
        cut_profiles: The profile likelihood of each cut.
        cut_surface: That of both, where there are two.
        cut_test: The test for one more cut, if it was asked for.
        candidates: The numbers of cuts that were compared.
        reference: The profile that the summary's baselines and conversion factors refer to.
    """

    cuts: tuple[int, ...]
    transition_matrices: np.ndarray
    cuts_estimated: bool
    exhaustive: bool
    min_length: int | None
    cut_profiles: tuple[CutProfile, ...] = ()
    cut_surface: CutProfile | None = None
    cut_test: CutTest | None = None
    candidates: tuple[Candidate, ...] = ()
    reference: dict[str, Any]

    @property
    def cut_intervals(self) -> np.ndarray | None:
        """(cuts, 2) the central 95% of each cut's bootstrap replicates, if there are any."""
        if self.bootstrap is None or not self.bootstrap.count or not self.cuts_estimated:
            return None
        return np.quantile(self.bootstrap.cuts, [0.025, 0.975], axis=0, method="inverted_cdf").T

    def _json_items(self) -> dict[str, Any]:
        return super()._json_items() | {"cut_intervals": self.cut_intervals}

    def _title(self) -> str:
        return (
            f"Piecewise Markov model fitted to the {self.observed} of "
            f"{self.data.subjects:,} subjects"
        )

    def _shown_profile(self) -> dict[str, Any]:
        return self.reference

    def _sections(self) -> list[Section]:
        matrices, errors, caption = self._shown_matrices()
        edges = zip((0, *self.cuts), (*(f"to {cut}" for cut in self.cuts), "on"), strict=True)
        intervals = [
            Section(
                f"Interval {k + 1}: from cycle {begin} {end}",
                self._matrix_blocks(matrices[k], errors[k], caption),
            )
            for k, (begin, end) in enumerate(edges)
        ]
        return [
            self.data.section(),
            candidates_section(self.candidates),
            Section("Cut-points", self._cut_blocks()),
            *intervals,
            self._coefficient_section(),
            Section("Conversion factors", self._factor_blocks()),
            self._trust_section(),
        ]

    def _cut_blocks(self) -> list[Block]:
        facts = [("Cuts", ", ".join(map(str, self.cuts)) or "none")]
        if self.cuts and self.cuts_estimated:
            search = "exhaustive" if self.exhaustive else "NOT exhaustive"
            facts.append(
                ("Search", f"{search}, with intervals of {self.min_length} cycles or more")
            )
        if (ends := self.cut_intervals) is not None:
            facts.append(("95% bootstrap intervals", ", ".join(f"{a} to {b}" for a, b in ends)))
        if (test := self.cut_test) is not None:
            where = ", ".join(map(str, test.cuts))
            text = f"cuts at {where} give a likelihood-ratio statistic of {test.statistic:.2f}"
            facts.append(
                (
                    "One more cut",
                    f"{text}; p = {test.p_value:.3g} from {test.replicates} replicates",
                )
            )
        note = Paragraph("The standard errors below take the cuts as known.")
        return [Facts(facts), *[note] * (self.cuts_estimated and bool(self.cuts))]

    def _factor_blocks(self) -> list[Block]:
        """Each other level of a covariate, or one unit more, against the reference."""
        design, rows = self._model.design, []
        for name in design.variables if self.link else ():
            for other in design.alternatives(name, self.reference[name]):
                try:
                    with warnings.catch_warnings():
                        warnings.simplefilter("ignore", NoticeWarning)
                        frame = self.conversion_factors(
                            {name: other}, self.reference, method="delta"
                        )
                except InputError:
                    continue  # The fit has no valid matrix at that value.
                label = f"{name}={other:.6g}" if isinstance(other, float) else f"{name}={other}"
                frame = frame.drop(columns=["lower", "upper"]).rename(
                    columns={"estimate": "factor"}
                )
                rows += [(label, *row) for row in frame_table(frame).rows]
        header = ("change", "interval", "from", "to", "factor", "s.e.")
        caption = "The probability of each move, divided by that at the reference profile"
        return [Table(header, rows, caption)] if rows else []
