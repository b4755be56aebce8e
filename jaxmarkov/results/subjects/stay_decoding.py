"""The passes of decoding, where the moves depend on the time in a state."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxmarkov.engine.batches import Batch, stay_batches
from jaxmarkov.engine.stay_reader import Passed, StayReader
from jaxmarkov.engine.units import Units
from jaxmarkov.maths.kernels.logs import log_of, log_sum
from jaxmarkov.maths.kernels.pooling import running_sums
from jaxmarkov.maths.kernels.stay_passes import backward
from jaxmarkov.model.spec import Model
from jaxmarkov.reading.cohorts.cohort import Cohort


def _smoothed(reader: StayReader, passed: Passed, seen: np.ndarray) -> np.ndarray:
    """(rows of the matrix, ticks, batch) in logarithms, at the ticks that have evidence."""
    algebra, trellis = passed.algebra, passed.trellis
    after = backward(algebra, trellis, passed.forward.terms)[0][:, seen]
    joint = algebra.times(passed.forward.predicted[:, seen], trellis.evidence[:, seen])
    return np.asarray(algebra.logs(reader.by_row(algebra, algebra.times(joint, after))))


@dataclass(frozen=True, eq=False)
class StayDecoder:
    """Each row of the cohort is one step. Latent classes are passed apart, and mixed afterwards."""

    cohort: Cohort
    model: Model

    @cached_property
    def _batches(self) -> list[Batch]:
        units = Units.of_subjects(self.cohort, replace(self.model, random=None), predicts=True)
        return [batch for batch, _ in stay_batches(units, self.model, split=True)]

    def _next_durations(self, reader: StayReader, ticks: np.ndarray) -> np.ndarray:
        """(places, ticks) which cycle of its stay each place comes to next."""
        places, given, rows = reader.places, reader.ticks, self.cohort.histories
        opening = given.duration[ticks] + given.cycles[ticks]
        opening = rows.durations[given.step[ticks]] if self.cohort.changes else opening
        later = given.slot[ticks] + given.cycles[ticks] - places.slot[:, None]
        durations = np.where(places.slot[:, None] < 0, opening, np.maximum(later, 1))
        return np.where(self.model.timed[places.row, None], durations, 1)

    def _in_classes(
        self, points: np.ndarray, origins: np.ndarray, *, both_ways: bool
    ) -> tuple[np.ndarray, ...]:
        """By row of the cohort, with a last axis of classes times points.

        They are the logs of the predicted, filtered and smoothed vectors, the terms of the
        likelihood, and the filtered stays at the origins.
        """
        model, rows, size = self.model, self.cohort.histories, len(self.model.parent)
        width = model.classes * len(points)
        vectors, terms = np.zeros((3, len(rows), size, width)), np.zeros((len(rows), width))
        longest = (rows.time[rows.last] - rows.time[rows.first] + rows.durations[rows.first]).max()
        stays, origin = np.zeros((len(origins), longest * size, width)), np.full(len(rows), -1)
        origin[origins] = np.arange(len(origins))
        for batch in self._batches:
            reader, table = batch.reader, batch.operators.at(model, points.T)[0]
            assert isinstance(reader, StayReader)
            passed, step = reader.passed(model, table, points.T), reader.ticks.step
            algebra, seen = passed.algebra, np.flatnonzero(reader.ticks.ends_step)
            np.add.at(terms, step, passed.log_terms)
            predicted = passed.forward.predicted[:, seen]
            filtered = algebra.times(predicted, passed.trellis.evidence[:, seen])
            filtered = algebra.times(filtered, algebra.inverse(passed.forward.terms[seen]))
            by_row = [algebra.logs(reader.by_row(algebra, part)) for part in (predicted, filtered)]
            by_row[0] += terms[step[seen]] - passed.log_terms[seen]
            by_row.append(_smoothed(reader, passed, seen) if both_ways else by_row[1])
            vectors[:, step[seen]] = np.swapaxes(by_row, 1, 2)
            wanted = np.flatnonzero(origin[step[seen]] >= 0)
            place = (self._next_durations(reader, seen[wanted]) - 1) * size
            place = origin[step[seen[wanted]]], place + reader.places.row[:, None]
            np.add.at(stays, place, algebra.plain(filtered[:, wanted]))
        return *vectors, terms, log_of(stays)

    def passes(
        self, points: np.ndarray, origins: np.ndarray, *, both_ways: bool
    ) -> tuple[np.ndarray, ...]:
        """The fields of ``Decoded`` in logarithms, with the points second. The path is blank."""
        model, rows, covariates = self.model, self.cohort.histories, self.cohort.covariates
        *vectors, terms, stays = (
            np.moveaxis(part.reshape(*part.shape[:-1], model.classes, -1), (-1, -2), (1, 2))
            for part in self._in_classes(points, origins, both_ways=both_ways)
        )
        shares = model.class_shares(points, covariates.values[covariates.pattern[rows.first]])
        prior = log_of(shares).swapaxes(0, 1)[rows.owner]
        through = (
            running_sums(terms.reshape(len(rows), -1), rows.owner).reshape(terms.shape) + prior
        )
        before = np.where(rows.first[:, None, None], prior, np.roll(through, 1, axis=0))

        def mixed(logs: np.ndarray, weights: np.ndarray) -> np.ndarray:
            weights = np.nan_to_num(weights - log_sum(weights, 2)[..., None], nan=-np.inf)
            joint = np.where(weights[..., None] < -1e300, -np.inf, logs + weights[..., None])
            return joint.reshape(*logs.shape[:2], logs.shape[2] * logs.shape[3])

        sums = before, through, through[rows.last][rows.owner]
        return (
            *map(mixed, vectors, sums),
            np.zeros(through.shape[:2], int),
            log_sum(through, 2) - log_sum(before, 2),
            mixed(stays, through[origins]),
        )
