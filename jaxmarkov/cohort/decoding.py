"""State probabilities, most likely paths and forecasts, for fitted or new subjects."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmarkov.cohort.likelihood import KnownStates
from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.cohort.steps import NONE, Steps, in_lanes
from jaxmarkov.data.covariates import pooled
from jaxmarkov.errors import InputError
from jaxmarkov.inference.model import Model
from jaxmarkov.kernels.gaps import overlaps
from jaxmarkov.kernels.hidden import best_path, filter_logs, smooth
from jaxmarkov.kernels.logs import log_of, log_powers, log_product

if TYPE_CHECKING:
    import pandas as pd


class Decoded(NamedTuple):
    """What the rows say about the states behind them."""

    probabilities: np.ndarray  # (rows, classes, S), given all of a subject's rows
    path: np.ndarray  # (rows,)
    log_likelihoods: np.ndarray  # (subjects,)


def _log_spans(matrices: Array, cuts: Array, spans: tuple, bits: int) -> Array:
    """Log matrices from ``start`` to ``end``; where ``stays``, of paths that never move."""

    def one(span: tuple) -> Array:
        pattern, start, end, stays = span
        own = jnp.where(jnp.eye(matrices.shape[-1], dtype=bool) | ~stays, matrices[:, pattern], 0)
        return reduce(
            log_product, log_powers(own, overlaps(start[None], end[None], cuts)[:, 0], bits)
        )

    return jax.lax.map(one, spans, batch_size=256)


_spans = jax.jit(_log_spans, static_argnames="bits")


@jax.jit
def _decode(observer: Any, point: Array, spans: Array, steps: tuple) -> tuple:
    size = spans.shape[-1]
    openings = log_of(observer.openings(point).reshape(-1, 1, size))
    operators = jnp.concatenate([jnp.repeat(openings, size, axis=1), spans])
    factors, logs = observer.parts(point)
    # A last row of evidence that says nothing serves as padding.
    evidence = jnp.pad(jnp.tile(log_of(factors) + logs, size // logs.shape[1]), ((0, 1), (0, 0)))

    def lane(own: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        moves, seen = operators[own[0]], evidence[own[1]]
        filtered, terms = filter_logs(moves, seen)
        return smooth(moves, seen, filtered), best_path(moves, seen), terms

    return jax.lax.map(lane, steps, batch_size=8)


@dataclass(frozen=True, eq=False)
class Subjects:
    """A cohort as whole sequences of steps, under a fitted model."""

    cohort: Cohort
    steps: Steps
    observer: Any
    model: Model
    point: np.ndarray

    @classmethod
    def with_known_states(cls, cohort: Cohort, model: Model, point: np.ndarray) -> Subjects:
        """A recorded change is a stay until the cycle before it, and then one step."""
        rows = cohort.histories
        earlier = np.where(cohort.entered, len(rows.sets) + rows.state, NONE)
        earlier = np.where(rows.first, NONE, np.roll(rows.state, 1)) if cohort.changes else earlier
        opening, own = (
            np.where(rows.first, rows.state, NONE),
            np.where(rows.first, NONE, rows.state),
        )
        steps = Steps.of(rows.time, np.zeros(len(rows), int), opening, earlier, own)
        table = np.vstack([rows.sets, ~np.eye(len(rows.labels), dtype=bool)]) * 1.0
        return cls(cohort, steps, KnownStates(table), model, point)

    @property
    def labels(self) -> np.ndarray:
        """Each subject's identifier, as the source has it."""
        rows = self.cohort.histories
        return np.asarray(rows.ids.values[rows.ids.codes[rows.row[rows.first]]])

    def _over(
        self, row: np.ndarray, start: np.ndarray, end: np.ndarray, stays: Any
    ) -> tuple[Array, np.ndarray]:
        """The distinct log matrices of some spans under their rows' covariates, and each span's."""
        covariates, cuts = self.cohort.covariates, np.array(self.model.cuts, int)
        matrices, pattern = self.model.chain(self.point, covariates.values), covariates.pattern[row]
        for bad in np.flatnonzero(
            ~np.asarray((matrices >= 0).all((0, 2, 3)))[pattern] & (end > start)
        )[:1]:
            raise InputError(
                f"{self.cohort.histories.place(row[bad])} has covariates at which the scaled link "
                "gives no valid matrix. Fit with --link logit to go beyond the fitted covariates."
            )
        start, end = (start, end) if len(cuts) else (0 * start, end - start)
        stays = np.broadcast_to(stays, row.shape)
        example, span = pooled(pattern, start, end, stays.astype(int))
        spans = tuple(part[example] for part in (pattern, start, end, stays))
        return _spans(matrices, cuts, spans, max(int((end - start).max()), 1).bit_length()), span

    def decode(self) -> Decoded:
        """Run every subject through the kernels that work in logarithms."""
        rows, steps = self.cohort.histories, self.steps
        opens, own = steps.opening != NONE, np.r_[steps.row[1:] != steps.row[:-1], True]
        first = np.flatnonzero(opens)
        sequence, within = (part[0].T for part in in_lanes(np.diff(first, append=len(opens)), 1))
        step, real = first[sequence] + within, sequence != NONE
        with jax.enable_x64(True):
            spans, span = self._over(
                steps.row - 1, steps.start * ~opens, steps.end * ~opens, self.cohort.changes & ~own
            )
            openings = jax.eval_shape(
                partial(type(self.observer).openings, self.observer), self.point
            ).shape[0]
            operator = np.where(opens, steps.opening, openings + span)
            lanes = (
                np.where(real, operator[step], 0),
                np.where(real, steps.evidence[step], len(self.observer.table)),
            )
            found = _decode(self.observer, self.point, spans, lanes)
        order = np.argsort(step[real])
        probabilities, path, terms = (np.asarray(part)[real][order] for part in found)
        for bad in np.flatnonzero(~np.isfinite(terms))[:1]:
            raise InputError(
                f"{rows.place(steps.row[bad])} has probability zero under the fit, which estimates "
                "a move or an error that it needs as 0. Leave the subject out, or refit with it."
            )
        return Decoded(
            probabilities[own].reshape(len(rows), self.model.classes, -1),
            path[own] % len(self.model.states),
            np.bincount(rows.owner[steps.row], terms),
        )

    def frame(self, ahead: list[int]) -> pd.DataFrame:
        """A row for each visit, and for each of the cycles ``ahead`` of a subject's last."""
        import pandas as pd

        rows, found, states = self.cohort.histories, self.decode(), self.model.states
        parts, last = (
            [(rows.owner, rows.time, found.probabilities, found.path)],
            np.flatnonzero(rows.last),
        )
        now = found.probabilities[last]
        for cycles in ahead:
            with jax.enable_x64(True):
                spans, span = self._over(last, rows.time[last], rows.time[last] + cycles, False)
            later = np.einsum(
                "ni,nij->nj", now.reshape(len(now), -1), np.exp(np.asarray(spans))[span]
            ).reshape(now.shape)
            parts.append(
                (np.arange(len(now)), rows.time[last] + cycles, later, later.sum(1).argmax(1))
            )
        order = np.argsort(np.concatenate([part[0] for part in parts]), kind="stable")
        subject, time, joint, state = (
            np.concatenate(own)[order] for own in zip(*parts, strict=True)
        )
        columns = {
            "subject": self.labels[subject],
            "time": time,
            "kind": np.where(order < len(rows), "visit", "forecast"),
            "most_likely": np.array(states, object)[state],
            **{f"p_{name}": own for name, own in zip(states, joint.sum(1).T, strict=True)},
        }
        if self.model.classes > 1:
            columns |= {f"class_{k + 1}": own for k, own in enumerate(joint.sum(2).T)}
        return pd.DataFrame(columns)
