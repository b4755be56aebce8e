"""The number of trials behind each value of a binomial outcome."""

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.model.emissions import has_trials
from jaxmarkov.model.observation import ObservationSpec
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.records.histories import Histories
from jaxmarkov.reading.records.terms import trials_column


def require_trials(options: RecordOptions, kinds: list[str]) -> None:
    """A binomial outcome and its trials go together."""
    if any(map(has_trials, kinds)) and options.trials is None:
        raise InputError(
            "A binomial outcome counts successes. Add --trials with their column, or their number."
        )
    if options.trials is not None and not any(map(has_trials, kinds)):
        raise InputError("--trials belongs to a binomial outcome. Add that to --emission.")


def check_trials(
    histories: Histories,
    form: ObservationSpec,
    values: dict[str, np.ndarray],
    options: RecordOptions,
) -> None:
    """Refuse a value that its trials cannot give. ``values`` are by row of the source."""
    table, column = histories.table, trials_column(options)
    for source in (source for source in form.sources if has_trials(source.kind)):
        successes = values[source.column][histories.row]
        if column is None:
            trials = np.full(len(successes), float(str(options.trials)))
        else:
            trials = table.read_numbers(table.column(column, "--trials"))[histories.row]
        is_wrong = ~np.isnan(successes) & ~((trials >= successes) & (trials % 1 == 0))
        for row in np.flatnonzero(is_wrong)[:1]:
            given = "a blank number of" if np.isnan(trials[row]) else f"{trials[row]:g}"
            raise InputError(
                f'{histories.place(row)} has {successes[row]:g} in "{source.column}", out of '
                f"{given} trials. Give a whole number of trials that is at least as large."
            )
