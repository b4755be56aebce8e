"""What a fit expects of each reading, given the subject's earlier rows and that it is alive."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxmarkov.engine.steps import states_behind
from jaxmarkov.messages import counted
from jaxmarkov.model.outcomes import Numeric
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.reading.cohorts.hidden_cohort import HiddenCohort
from jaxmarkov.reading.records.cleaning import has_ended
from jaxmarkov.results.subjects.decoding import Decoded, Subjects

_BINS = 4
# A reading, or the timing of a row, that is less likely than this gets a notice.
_NEARLY_IMPOSSIBLE = 1e-6
_NEARLY_IMPOSSIBLE_ROW = 1e-12
_NAMED = 3


@dataclass(frozen=True, eq=False)
class Readings:
    """The values of one column, and their distributions.

    Attributes:
        rows: Those of the histories that have a value that the model has to predict.
        values: Numbers, or positions among the ``labels``.
        state_cdf: From values to (rows, S) each state's probability of at most those.
        predicted: (rows, S) the states' probabilities from the past alone.
        smoothed: The same from all of a subject's rows.
    """

    name: str
    labels: tuple[str, ...]
    is_discrete: bool
    rows: np.ndarray
    values: np.ndarray
    state_cdf: Callable[[np.ndarray], np.ndarray]
    predicted: np.ndarray
    smoothed: np.ndarray

    def cdf(self, values: np.ndarray | float) -> np.ndarray:
        """(rows,) the predicted probability of at most these."""
        return np.asarray((self.predicted * self.state_cdf(np.reshape(values, (-1, 1)))).sum(1))

    def tails(self) -> tuple[np.ndarray, np.ndarray]:
        """The predicted probability of less than each value, and of at most that."""
        return self.cdf(self.values - self.is_discrete), self.cdf(self.values)

    def bins(self) -> tuple[np.ndarray, tuple[str, ...]]:
        """The highest value of each class but the last, and their names: labels, or quartiles."""
        if self.labels:
            seen = np.unique(self.values)
            return seen[:-1], tuple(self.labels[int(k)] for k in seen)
        edges = np.quantile(self.values, np.arange(1, _BINS) / _BINS, method="lower")
        edges = np.unique(edges[edges < self.values.max()])
        return edges, (*(f"to {edge:.4g}" for edge in edges), "higher")

    def in_bins(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each value's class, and (rows, classes) the predicted probabilities."""
        below = np.column_stack([0 * self.values, *map(self.cdf, edges), 1 + 0 * self.values])
        return np.searchsorted(edges, self.values), np.diff(below)


def _label_cdf(chances: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.asarray((chances * (np.arange(chances.shape[2]) <= values[..., None])).sum(2))


def _outcome_cdf(
    subjects: Subjects,
    decoded: Decoded,
    point: np.ndarray,
    place: tuple[int, int],
    rows: np.ndarray,
) -> Any:
    """``Readings.state_cdf`` for the ``place`` of a column: its outcome, and its place in that."""
    (number, column), model, covariates = place, subjects.model, subjects.cohort.covariates
    outcome, effect = model.outcomes[number], model.random
    varies = outcome.terms.any()

    def at_effect(value: float) -> Callable[[np.ndarray], np.ndarray]:
        shown = model.emitted(number, point, covariates.values if varies else model.zero, value)
        shown = np.nan_to_num(shown, nan=1)[covariates.pattern[rows] if varies else [0]]
        if isinstance(outcome, Numeric):
            return partial(outcome.density.cdf, np.moveaxis(shown, 2, 0), column=column)
        return partial(_label_cdf, shown)

    if effect is None or effect.outcome != number or (levels := decoded.levels) is None:
        return at_effect(0.0)
    return lambda values: sum(
        levels[rows, k] * at_effect(node)(values) for k, node in enumerate(effect.rule.nodes)
    )


def readings_of(subjects: Subjects, decoded: Decoded, point: np.ndarray) -> list[Readings]:
    """Those of each column whose distribution is known.

    There are none where a row is made by a change to a state that can be left, as the row's very
    presence then gives its reading away.
    """
    cohort, model, rows = subjects.cohort, subjects.model, subjects.cohort.histories
    if cohort.changes or (cohort.exact & ~cohort.terminal).any():
        return []
    is_alive, readings = ~has_ended(rows, cohort.terminal), []

    def add(
        name: str, labels: tuple[str, ...], values: np.ndarray, number: int | None, column: int = 0
    ) -> None:
        used = np.flatnonzero(is_alive & ~np.isnan(values))
        outcome = None if number is None else model.outcomes[number]
        is_discrete = not isinstance(outcome, Numeric) or outcome.density.is_discrete
        cdf = partial(_label_cdf, np.eye(len(labels))[None])
        if number is not None:
            cdf = _outcome_cdf(subjects, decoded, point, (number, column), used)
        states = (
            subjects.by_state(p[used]) * model.living for p in (decoded.predicted, decoded.smoothed)
        )
        predicted, smoothed = (p / np.maximum(p.sum(1, keepdims=True), 1e-300) for p in states)
        if len(used) and not np.isnan(cdf(values[used, None])).any():
            readings.append(
                Readings(name, labels, is_discrete, used, values[used], cdf, predicted, smoothed)
            )

    if not isinstance(cohort, HiddenCohort):
        add("state", rows.labels, np.where(rows.known & ~rows.first, rows.state, np.nan), None)
        return readings
    spec = cohort.observation
    if spec.noisy:
        read = np.where(cohort.label < len(rows.labels), cohort.label, np.nan)
        add("state", spec.labels, read, spec.columns.index(None))
    for number, _, name, labels in spec.sources:
        column = [column.column for column in spec.sources if column.number == number].index(name)
        add(name, labels, cohort.of(name), number, column)
    return readings


def found_late(cohort: Cohort) -> np.ndarray:
    """The absorbing labels that some subject may have entered before the row that shows them."""
    rows = cohort.histories
    after_gaps = rows.state[~rows.first & (np.diff(rows.steps, prepend=0) > 1)]
    is_seen = np.isin(np.arange(len(rows.labels)), after_gaps)
    return np.asarray(cohort.terminal & ~cohort.exact & is_seen & (not cohort.changes))


def chances_of_finding(subjects: Subjects, decoded: Decoded) -> tuple[np.ndarray, np.ndarray]:
    """The visits, and the chance from the past that each finds a subject absorbed.

    An exact entry makes its own row, so it is no visit, and no visit can find it.
    """
    cohort, model = subjects.cohort, subjects.model
    visits = np.flatnonzero(cohort.is_observed & ~cohort.histories.first & ~cohort.entered)
    is_exact = states_behind(cohort, model)[cohort.terminal & cohort.exact].any(0)
    shares = subjects.by_state(decoded.predicted[visits]) * (model.living | ~is_exact)
    return visits, shares @ ~model.living / shares.sum(1)


def surprise_notices(subjects: Subjects) -> list[str]:
    """Name the subjects with a row that the fit finds nearly impossible."""
    rows, decoded = subjects.cohort.histories, subjects.decoded
    with np.errstate(divide="ignore", invalid="ignore"):
        # A density has no scale of its own, so it is judged by its tails alone.
        has_density = any(isinstance(outcome, Numeric) for outcome in subjects.model.outcomes)
        is_odd = (decoded.terms < np.log(_NEARLY_IMPOSSIBLE_ROW)) & (
            not has_density or has_ended(rows, subjects.cohort.terminal)
        )
        # One state has to explain all of a row's readings, so each is as likely as its worst.
        chances = np.ones((len(rows), len(subjects.model.states)))
        for readings in readings_of(subjects, decoded, subjects.point):
            below, through = (
                readings.state_cdf(readings.values[:, None] - k) for k in (readings.is_discrete, 0)
            )
            tails = through - below if readings.labels else np.minimum(through, 1 - below)
            chances[readings.rows] = np.minimum(chances[readings.rows], tails)
            is_odd[readings.rows] |= (readings.predicted * chances[readings.rows]).sum(
                1
            ) < _NEARLY_IMPOSSIBLE
    first = np.flatnonzero(is_odd)[np.unique(rows.owner[is_odd], return_index=True)[1]]
    advice = (
        "so its probabilities and forecasts are not to be trusted. Check the row and its units."
    )
    return [
        *(
            f"{rows.place(row)} has a row that the fit finds nearly impossible, {advice}"
            for row in first[:_NAMED]
        ),
        *(
            [f"The same holds for {counted(len(first) - _NAMED, 'more subject')}."]
            if len(first) > _NAMED
            else []
        ),
    ]
