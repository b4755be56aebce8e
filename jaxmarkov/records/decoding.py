"""State probabilities, most likely paths and forecasts, for fitted or new subjects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.engine.readers import evidence_at, openings_at
from jaxmarkov.engine.steps import Runs, Sequences, Spans, Steps, in_lanes
from jaxmarkov.errors import InputError
from jaxmarkov.kernels.logs import best_path, filter_logs, log_of, log_powers, log_product, smooth
from jaxmarkov.model.spec import Model

if TYPE_CHECKING:
    import pandas as pd

# The entries of the matrices that are held at one time.
_NUMBERS = 2**21


class Decoded(NamedTuple):
    """What the rows say about the states behind them."""

    probabilities: np.ndarray  # (rows, classes, substates), given all of a subject's rows
    path: np.ndarray  # (rows,)
    log_likelihoods: np.ndarray  # (subjects,)


@dataclass(frozen=True, eq=False)
class Subjects:
    """A cohort under a fitted model. A state here is a pair of a latent class and a state."""

    cohort: Cohort
    model: Model
    point: np.ndarray

    @property
    def labels(self) -> np.ndarray:
        """Each subject's identifier, as the source has it."""
        rows = self.cohort.histories
        return np.asarray(rows.ids.values[rows.ids.codes[rows.row[rows.first]]])

    def _width(self, cycles: float) -> int:
        """How many spans of so many cycles are handled at a time."""
        runs = cycles + 1 if self.model.design.ticking else 1
        return max(int(_NUMBERS / len(self.model.state_of) ** 3 / runs), 1)

    def _log_matrices(self, spans: Spans, masks: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(states, states, spans). ``rows`` has a row with each span's covariates, for messages."""
        model, cuts = self.model, np.array(self.model.cuts, int)
        runs = Runs.of(spans, cuts, by_cycle=model.varies and bool(model.design.ticking))
        later = self.cohort.covariates.later(runs.pattern, runs.elapsed)
        matrices = model.chain(self.point, later.values)
        matrices = matrices[runs.interval, later.pattern]
        if (invalid := ~(matrices >= 0).all((1, 2))).any():
            raise InputError(
                f"{self.cohort.histories.place(rows[runs.span[invalid.argmax()]])} has covariates "
                f"at which the {model.transitions.link} link gives no valid matrix. Fit with "
                "--link logit to go beyond the fitted covariates."
            )
        matrices = (matrices * np.tile(masks, model.classes)[runs.mask, :, None]).transpose(1, 2, 0)
        logs = log_powers(matrices.copy(), runs.cycles, max(int(runs.cycles.max()), 1).bit_length())
        counts = np.bincount(runs.span)
        first = counts.cumsum() - counts
        result = logs[..., first]
        for run in range(1, counts.max()):
            going = np.flatnonzero(counts > run)
            result[..., going] = log_product(result[..., going], logs[..., first[going] + run])
        return result

    def _decode(self, sequences: Sequences, steps: Steps) -> tuple[np.ndarray, ...]:
        """Each step's smoothed probabilities, state on the best path, and term."""
        model, cohort, points = self.model, self.cohort, self.point[:, None]
        size, opens, moved = len(model.state_of), steps.opens, ~steps.opens
        patterns = cohort.covariates.pattern[steps.row[opens]]
        shares = model.class_shares(self.point, cohort.covariates.values[patterns])
        initial = model.entering.T @ openings_at(model, cohort.design[patterns], points)[0][..., 0]
        moves = np.zeros((size, size, len(opens) + 1))
        moves[..., np.flatnonzero(opens)] = log_of((shares.T[:, None] * initial).reshape(size, -1))
        if moved.any():
            used, first, span = np.unique(
                steps.operator[moved], return_index=True, return_inverse=True
            )
            given = sequences.spans.take(used), sequences.masks, steps.row[moved][first] - 1
            moves[..., np.flatnonzero(moved)] = self._log_matrices(*given)[..., span]
        seen = sequences.evidence.take(steps.evidence)
        patterns, pattern = np.unique(seen.pattern, return_inverse=True)
        factors, logs, _ = evidence_at(
            model, seen._replace(pattern=pattern), cohort.design[patterns], points
        )
        evidence = (log_of(factors) + (0 if logs is None else logs))[..., 0]
        # Padding takes the last entries, which say nothing.
        evidence = np.pad(evidence[model.state_of], ((0, 0), (0, 1)))
        place = in_lanes(steps.lengths, max(len(opens) // steps.lengths.max(), 1))
        moves, evidence = (np.moveaxis(part[..., place], -2, 0) for part in (moves, evidence))
        filtered, terms = filter_logs(moves, evidence)
        found = smooth(moves, evidence, filtered).swapaxes(1, 2), best_path(moves, evidence), terms
        return tuple(part[place >= 0][np.argsort(place[place >= 0])] for part in found)

    @np.errstate(divide="ignore")
    def decode(self) -> Decoded:
        """Run every subject through the kernels that work in logarithms."""
        rows, model = self.cohort.histories, self.model
        sequences, firsts = Sequences.of(self.cohort, model, whole=True), np.flatnonzero(rows.first)
        block = firsts // self._width(self.cohort.summary.gaps[1])
        edges = np.append(firsts[np.diff(block, prepend=-1) > 0], len(rows))
        parts = (
            self._decode(sequences, sequences.steps.take(part))
            for part in map(slice, edges[:-1], edges[1:])
        )
        probabilities, path, terms = map(np.concatenate, zip(*parts, strict=True))
        if not np.isfinite(terms).all():
            raise InputError(
                f"{rows.place(int(np.isfinite(terms).argmin()))} has probability zero under the "
                "fit, which estimates a move or an error that it needs as 0. Leave the subject "
                "out, or refit with it."
            )
        probabilities = probabilities.reshape(len(rows), model.classes, -1)
        return Decoded(probabilities, model.state_of[path], np.bincount(rows.owner, terms))

    def _forecast(self, now: np.ndarray, cycles: int) -> np.ndarray:
        """The probabilities so many cycles after each subject's last row."""
        rows, later = self.cohort.histories, np.zeros((len(now), now[0].size))
        last, masks = np.flatnonzero(rows.last), np.ones((1, len(self.model.parent)), bool)
        for first in range(0, len(now), width := self._width(cycles)):
            part = last[block := slice(first, first + width)]
            time, pattern = rows.time[part], self.cohort.covariates.pattern[part]
            spans = Spans(pattern, time, time + cycles, 0 * part, 0 * part)
            spans, span = spans.distinct(np.array(self.model.cuts, int))
            logs = self._log_matrices(spans, masks, part[np.unique(span, return_index=True)[1]])
            later[block] = np.einsum(
                "ni,ijn->nj", now[block].reshape(len(part), -1), np.exp(logs)[..., span]
            )
        return later.reshape(now.shape)

    def frame(self, ahead: list[int]) -> pd.DataFrame:
        """A row for each visit, and for each of the cycles ``ahead`` of a subject's last."""
        import pandas as pd

        rows, found, states = self.cohort.histories, self.decode(), self.model.states
        parts = [(rows.owner, rows.given_time, found.probabilities, found.path)]
        for cycles in ahead:
            later, times = (
                self._forecast(found.probabilities[rows.last], cycles),
                rows.given_time[rows.last],
            )
            parts.append(
                (
                    np.arange(len(later)),
                    times + cycles,
                    later,
                    (later.sum(1) @ self.model.members).argmax(1),
                )
            )
        order = np.argsort(np.concatenate([part[0] for part in parts]), kind="stable")
        subject, time, joint, state = (
            np.concatenate(each)[order] for each in zip(*parts, strict=True)
        )
        columns = {
            "subject": self.labels[subject],
            "time": time,
            "kind": np.where(order < len(rows), "visit", "forecast"),
            "most_likely": np.array(states, object)[state],
            **{
                f"p_{name}": column
                for name, column in zip(states, (joint.sum(1) @ self.model.members).T, strict=True)
            },
        }
        if self.model.classes > 1:
            columns |= {f"class_{k + 1}": column for k, column in enumerate(joint.sum(2).T)}
        return pd.DataFrame(columns)
