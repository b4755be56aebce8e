"""Histories that are checked against a model and ready to fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from jaxmarkov.formulas.design import DURATION
from jaxmarkov.model.structure import Structure
from jaxmarkov.model.visits import PLANNED, VISITED
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.cohorts.data_summary import DataSummary
from jaxmarkov.reading.cohorts.digest import digest
from jaxmarkov.reading.cohorts.replicate_weights import ReplicateWeights
from jaxmarkov.reading.cohorts.sampling import Sample
from jaxmarkov.reading.records import cleaning
from jaxmarkov.reading.records.covariates import Covariates, read_covariates
from jaxmarkov.reading.records.groups import subject_groups
from jaxmarkov.reading.records.histories import Histories
from jaxmarkov.reading.records.state_time import duration_shares


@dataclass(frozen=True, eq=False)
class Cohort:
    """Clean histories with their model's structure.

    Attributes:
        exact: For each of the histories' labels, whether its cycle of entry is known.
        changes: Whether every change of state is a row.
        scale: The standardisation of the cohort that this one was derived from, if any.
        planned: Under a visit process, whether each row of the source was planned in advance.
        cluster: The column of the groups whose subjects are not independent, if there is one.
        strata: The column of a survey's strata, if there is one.
        population: The column for its finite population correction, if there is one.
        replicates: A survey's replicate weights, if it has any.
    """

    histories: Histories
    structure: Structure
    covariates: Covariates
    exact: np.ndarray
    changes: bool
    link: str
    scale: tuple[np.ndarray, np.ndarray] | None = None
    planned: np.ndarray | None = None
    cluster: str | None = None
    strata: str | None = None
    population: str | None = None
    replicates: ReplicateWeights | None = None

    def sampled_as(
        self, options: RecordOptions, replicates: ReplicateWeights | None = None
    ) -> Self:
        """With the columns that say how the subjects were sampled."""
        return replace(
            self,
            cluster=options.cluster or options.random_by,
            strata=options.survey_strata,
            population=options.survey_population,
            replicates=replicates,
        )

    @cached_property
    def sample(self) -> Sample | None:
        """The survey's design, if it has strata or a finite population."""
        if self.strata is None and self.population is None:
            return None
        return Sample.of(self.histories, self.strata, self.cluster, self.population)

    @cached_property
    def summary(self) -> DataSummary:
        return DataSummary.of(self.histories)

    @property
    def notices(self) -> list[str]:
        return [*self.histories.notices, *(entry.sentence for entry in self.summary.left_out)]

    @cached_property
    def entered(self) -> np.ndarray:
        """The rows that mark the very cycle in which their state was entered."""
        return cleaning.entries_of(self.histories, self.exact)

    @cached_property
    def density_terms(self) -> np.ndarray:
        """By row, what turns the log probability of a move in one step into its log density."""
        rows = self.histories
        if rows.cycle_in_units is None:
            return np.zeros(len(rows))
        has_moved = ~rows.first & (rows.state != np.roll(rows.state, 1))
        return (has_moved if self.changes else self.entered) * np.log(
            rows.substeps / rows.cycle_in_units
        )

    @cached_property
    def endings(self) -> np.ndarray | None:
        """Under a visit process, how each row's cycle ends. Rows in one cycle are one visit."""
        if self.planned is None:
            return None
        rows = self.histories
        row_endings = np.where(self.planned[rows.row], PLANNED, VISITED) * self.is_observed
        begins = rows.first | (np.diff(rows.time, prepend=0) > 0)
        return np.asarray(
            np.maximum.reduceat(row_endings, np.flatnonzero(begins))[begins.cumsum() - 1]
        )

    @property
    def terminal(self) -> np.ndarray:
        """The labels that end a history."""
        return self.structure.absorbing

    def groups(self, column: str, flag: str) -> tuple[tuple[str, ...], np.ndarray]:
        """The labels of a column of clinics or clusters, and each subject's place among them."""
        return subject_groups(self.histories, column, flag, np.inf)

    @cached_property
    def standardisation(self) -> tuple[np.ndarray, np.ndarray]:
        """Each design column's mean and standard deviation over the rows."""
        if self.scale is not None:
            return self.scale
        values, rows = self.covariates.values, np.bincount(self.covariates.pattern)
        values = values[: len(rows)]
        centre = rows @ values / rows.sum()
        constant = np.ptp(values, axis=0) == 0
        spread = np.sqrt(rows @ (values - centre) ** 2 / rows.sum())
        centre, spread = np.where(constant, values[0], centre), np.where(constant, 1, spread)
        if (design := self.covariates.design).has_state_time:
            # The time in a state is taken to be independent of the other covariates.
            durations, shares = duration_shares(self.histories)
            factors, timed = design.by_duration(durations), design.timed
            squares = rows @ values**2 / rows.sum() * (shares @ factors**2)
            centre[timed] *= (shares @ factors)[timed]
            deviations = np.sqrt(np.maximum(squares - centre**2, 0))
            spread[timed] = np.where(deviations > 1e-6 * np.abs(centre), deviations, 1)[timed]
            centre[design.columns.index(DURATION)], spread[design.columns.index(DURATION)] = 0, 1
        spread[design.offsets] = 1
        if design.background is not None:
            centre[-1], spread[-1] = 0, 1
        return centre, spread

    @cached_property
    def design(self) -> np.ndarray:
        """(patterns, terms), standardised."""
        centre, spread = self.standardisation
        return (self.covariates.values - centre) / spread

    def design_later(
        self, pattern: np.ndarray, cycles: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distinct standardised rows of patterns so many cycles on, and each one's number."""
        later, (centre, spread) = self.covariates.later(pattern, cycles), self.standardisation
        return (later.values - centre) / spread, later.pattern

    @property
    def possible_moves(self) -> Structure:
        """The structure, with the deaths that background mortality adds."""
        structure, table = self.structure, self.covariates.design.background
        if table is None:
            return structure
        dies = ~structure.absorbing[:, None] & (np.array(structure.states) == table["state"])
        return Structure(
            structure.states, structure.reachable(1) | dies, np.full(dies.shape, np.nan)
        )

    def take(self, rows: np.ndarray) -> Self:
        """Some subjects, whose design keeps its scale."""
        covariates = self.covariates.take(rows)
        histories = self.histories.take(rows)
        return replace(self, histories=histories, covariates=covariates, scale=self.standardisation)

    @property
    def keeps_covariates(self) -> np.ndarray:
        """Whether each row has the covariates of the one before it, but for the clocks."""
        design, pattern = self.covariates.design, self.covariates.pattern
        if not design.clocks:
            return np.asarray(pattern == np.roll(pattern, 1))
        kept = np.ones(len(pattern), bool)
        for name, values in self.covariates.frame.items():
            if name not in design.clocks:
                kept &= values[pattern] == np.roll(values[pattern], 1)
        return kept

    def without_idle_rows(self) -> Self:
        """Less the rows that show nothing and change no covariate, so that gaps join up."""
        rows = self.histories
        idle = ~(self.is_observed | rows.first | rows.last | self.changes) & self.keeps_covariates
        return self.take(~idle) if idle.any() else self

    def without_covariates(self) -> Self:
        return replace(self, covariates=read_covariates(self.histories, "", {}), scale=None)

    @property
    def is_observed(self) -> np.ndarray:
        """The rows that add a factor to the likelihood."""
        rows = self.histories
        return np.asarray(~rows.first & (rows.state != rows.unknown_code))

    def data_hash(self) -> str:
        """Equal for cohorts whose likelihoods can be compared, whatever the order of the states."""
        rows, order = self.histories, np.argsort(self.histories.labels)
        codes = (rows.sets[:, order] @ np.sqrt(np.arange(2, len(order) + 2)))[rows.state]
        seen = (
            rows.first,
            self._times_seen,
            codes.round(9),
            rows.move_weights,
            self.entered & (not self.changes),
        )
        return digest(sorted(rows.labels), self.changes, *seen, *self._visit_data)

    @property
    def _times_seen(self) -> np.ndarray:
        """Rates and cycles share their data if all times are whole and no move is timed."""
        times, rows = self.histories.given_time, self.histories
        if rows.has_rates and (self.density_terms.any() or (times % 1).any()):
            return np.append(rows.moment, rows.cycle if rows.dated else -1)
        return times.astype(np.int64)

    @property
    def _visit_data(self) -> list[np.ndarray]:
        return [] if self.endings is None else [self.endings]
