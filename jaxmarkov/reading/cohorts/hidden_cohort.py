"""Records read for a hidden model: what each row says about the hidden state."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.formulas.background_risk import LifeTable
from jaxmarkov.formulas.design import Design
from jaxmarkov.messages import counted
from jaxmarkov.model.observation import ObservationSpec
from jaxmarkov.model.timescale import Timescale
from jaxmarkov.notation.choices import whole_option
from jaxmarkov.notation.labels import quote, state_index
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.cohorts.digest import digest
from jaxmarkov.reading.cohorts.feasibility import first_impossible, gaps_of
from jaxmarkov.reading.cohorts.follow_up import with_visits
from jaxmarkov.reading.cohorts.outcome_columns import read_outcome, value_codes
from jaxmarkov.reading.cohorts.preparation import (
    background_of,
    has_every_change,
    link_of,
    require_one_weight,
)
from jaxmarkov.reading.cohorts.trials import check_trials
from jaxmarkov.reading.cohorts.windows import in_every_cycle, in_windows
from jaxmarkov.reading.files.columns import MISSING_MARKS
from jaxmarkov.reading.records import cleaning
from jaxmarkov.reading.records.covariates import filled_in, read_covariates
from jaxmarkov.reading.records.histories import Histories
from jaxmarkov.reading.records.terms import model_formula


@dataclass(frozen=True, eq=False, kw_only=True)
class HiddenCohort(Cohort):
    """A cohort whose states are hidden, with its outcomes.

    Attributes:
        true_state: For each row of the source, the hidden state if a column gives it, or -1.
        trusted: For each row of the source, whether its label is free of error.
        values: For each outcome with a column, its values by row of the source.
    """

    observation: ObservationSpec
    true_state: np.ndarray
    trusted: np.ndarray
    values: dict[str, np.ndarray]

    def of(self, column: str) -> np.ndarray:
        """A column by row of the histories, or the columns of a joint outcome side by side.

        A row in an absorbing state has no values, and nor has one that was added.
        """
        rows, spec = self.histories, self.observation
        if column not in self.values:
            return np.column_stack([*map(self.of, spec.levels[spec.columns.index(column)])])
        is_blank = cleaning.has_ended(rows, spec.terminal) | np.isnan(rows.moment)
        return np.where(is_blank, np.nan, self.values[column][rows.row])

    @property
    def terminal(self) -> np.ndarray:
        return self.observation.terminal

    @property
    def given_state(self) -> np.ndarray:
        """Each row's hidden state if a column gives it, or -1."""
        return np.where(np.isnan(self.histories.moment), -1, self.true_state[self.histories.row])

    @property
    def label(self) -> np.ndarray:
        """Each row's code in the state column, as far as that is read with error."""
        rows = self.histories
        return np.where(self.trusted[rows.row], rows.unknown_code, rows.state)

    def possible(self) -> np.ndarray:
        """(rows, S) the states that each row leaves open, before any emission probability."""
        rows, form = self.histories, self.observation
        states, true = form.structure.states, self.given_state
        named = np.equal.outer(np.array(form.labels, object), np.array(states, object))
        named[:, form.ended] = form.shows[form.ended].T
        literal = rows.sets @ named | rows.sets.all(1, keepdims=True)
        possible = np.where(
            self.trusted[rows.row, None],
            literal[rows.state],
            (rows.sets @ form.shows.T)[rows.state],
        )
        possible &= (true[:, None] < 0) | (true[:, None] == np.arange(len(states)))
        for column in self.values:
            possible &= np.isnan(self.of(column))[:, None] | ~form.ended
        return np.asarray(possible)

    @property
    def is_observed(self) -> np.ndarray:
        rows = self.histories
        seen = (rows.state != rows.unknown_code) | (self.given_state >= 0)
        return np.any([seen, *(~np.isnan(self.of(column)) for column in self.values)], axis=0)

    def data_hash(self) -> str:
        """The same for any hidden states, so that their number can be compared."""
        rows = self.histories
        names = [
            sorted(np.array(rows.labels)[members]) if not members.all() else []
            for members in rows.sets
        ]
        codes = np.array(
            [int(digest(list(map(str, column_name)))[:12], 16) for column_name in names]
        )[rows.state]
        seen = (
            rows.first,
            self._times_seen,
            codes,
            rows.weight,
            self.entered,
            self.trusted[rows.row],
        )
        outcomes = (np.nan_to_num(self.of(column), nan=np.inf) for column in sorted(self.values))
        return digest("hidden", *seen, self.given_state >= 0, *outcomes, *self._visit_data)


def _true_states(histories: Histories, column: str | None, states: tuple[str, ...]) -> np.ndarray:
    table = histories.table
    if column is None:
        return np.full(len(table.numbers), -1)
    codes, labels = table.read_labels(table.column(column, "--true-state"), states)
    places = [
        -1
        if label.casefold() in MISSING_MARKS and label not in states
        else state_index(label, states, table.place(int((codes == code).argmax())))
        for code, label in enumerate(labels)
    ]
    return np.array(places)[codes]


def _cleaned(histories: Histories, form: ObservationSpec, options: RecordOptions) -> Histories:
    window, changes = options.window, has_every_change(histories, options, "visits")
    if (changes or window is not None) and form.columns != (None,):
        raise InputError(
            "--window and --observed changes apply to a categorical state alone. Drop them: the "
            "visits are then fitted as they are."
        )
    if changes and histories.has_rates:
        raise InputError(
            "A hidden model takes recorded changes as a reading in every cycle, which --rates has "
            "none of. Give --observed visits, or drop --rates."
        )
    if window is not None and histories.clocks:
        raise InputError("Clocks advance by the cycle, so they cannot be pooled. Drop --window.")
    if changes:
        histories = in_every_cycle(histories)
    if window is not None:
        histories = in_windows(histories, whole_option("--window", window, 1), form.terminal)
        if (days := histories.timescale.cycle_days) is not None:
            histories = replace(histories, timescale=Timescale(days * window))
        histories.notices.append(
            f"Visits were pooled into windows of {window} cycles, so every matrix and time is in "
            "windows. Pooling biases the estimates; without --window the fit is exact."
        )
    entries = cleaning.entries_of(histories, form.terminal | form.exact)
    histories = cleaning.with_entries_apart(histories, entries)
    absorbed = histories.first & cleaning.has_ended(histories, form.terminal)
    return histories.without(absorbed, "belong to a subject who starts in an absorbing state")


def observe(
    histories: Histories,
    form: ObservationSpec,
    options: RecordOptions,
    design: Design | None = None,
    life_table: LifeTable | None = None,
) -> HiddenCohort:
    """Clean the rows, and read their outcomes and covariates."""
    table, states, formula = histories.table, form.structure.states, model_formula(options)
    histories = cleaning.ending_at(
        cleaning.without_repeats(histories.relabelled(form.labels)), form.terminal
    )
    require_one_weight(histories, histories.first)
    drop = options.drop_incomplete
    mortality = background_of(histories, form.structure, options, design, life_table)
    histories, variables = filled_in(
        histories, formula, drop_incomplete=drop, design=design, background=mortality
    )
    histories = _cleaned(histories, form, options)
    known, codes = options.known, value_codes(options)
    trusted = (
        table.read_flags(table.column(known, "--known"))
        if known
        else np.zeros(len(table.numbers), bool)
    )
    values = {
        column: read_outcome(histories, kind, column, levels, codes)
        for _, kind, column, levels in form.sources
    }
    check_trials(histories, form, values, options)
    ended = histories.row[cleaning.has_ended(histories, form.terminal)]
    if ignored := sum(
        int((~np.isnan(column_values[ended])).sum()) for column_values in values.values()
    ):
        histories.notices.append(
            f"On rows in an absorbing state, {counted(ignored, 'value', 'were')} not used."
        )
    closes = histories.last & options.visit_process
    living = histories.row[~cleaning.has_ended(histories, form.terminal) & ~closes]
    for column, column_values in values.items():
        if missing := int(np.isnan(column_values[living]).sum()):
            histories.notices.append(
                f'"{column}" is missing in {counted(missing, "row")}. Such a row is kept.'
            )
    covariates = read_covariates(histories, formula, variables, design, mortality)
    link = link_of(options, form.structure, histories)
    cohort = HiddenCohort(
        *(histories, form.structure, covariates, form.exact),
        changes=False,
        link=link,
        observation=form,
        true_state=_true_states(histories, options.true_state, states),
        trusted=trusted | (not form.noisy),
        values=values,
    )
    return with_visits(cohort, options, is_fitted=design is None)


def check_possible(cohort: HiddenCohort, initial: np.ndarray) -> None:
    """Refuse a history that no hidden path can show. ``initial`` marks the first states."""
    states = np.array(cohort.structure.states, object)
    rows, possible = cohort.histories, cohort.possible()
    opening = np.where(rows.first[:, None], possible & initial, possible)
    impossible = first_impossible(
        cohort.possible_moves, rows.first, gaps_of(rows), opening, cohort.entered
    )
    if impossible is None:
        return
    row, before = impossible
    needs = (
        f"{rows.place(row)} must be in "
        f"{quote(states[possible[row]]) or 'a state that the row rules out'}"
    )
    if rows.first[row]:
        raise InputError(
            f"{needs} at its first row, but can only start in {quote(states[initial])}. Change "
            "--initial or --misclassify, or correct the row."
        )
    later = (before @ cohort.structure.reachable(len(states)) & possible[row]).any()
    raise InputError(
        f"{needs}, which cannot be reached from {quote(states[before])}"
        + (
            (
                f" in {counted(gaps_of(rows)[row], 'cycle')}: the cycle is too long for the moves. "
                "Give a shorter --cycle, or"
            )
            if later
            else ". Correct the row, or"
        )
        + " add to --allow or --misclassify."
    )
