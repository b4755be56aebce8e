"""State probabilities, most likely paths and forecasts, for fitted or new subjects."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmarkov.cohort.steps import NONE, in_lanes
from jaxmarkov.data.covariates import pooled
from jaxmarkov.errors import InputError
from jaxmarkov.hidden.model import HiddenModel
from jaxmarkov.hidden.observations import Observations
from jaxmarkov.hidden.problem import hidden_steps
from jaxmarkov.kernels.hidden import best_path, filter_logs, smooth
from jaxmarkov.kernels.logs import log_of, log_powers
from jaxmarkov.kernels.measures import propagate

if TYPE_CHECKING:
    import pandas as pd


class Decoded(NamedTuple):
    """For each row: probabilities (classes, S) given all rows, its state on the best path, and
    for each subject the log-likelihood."""

    probabilities: np.ndarray
    path: np.ndarray
    log_likelihoods: np.ndarray


@partial(jax.jit, static_argnames="bits")
def _decode(observer: Any, point: Array, spans: tuple, steps: tuple, bits: int) -> tuple:
    matrices, pattern, gaps = spans
    size = matrices.shape[-1]
    powers = jax.lax.map(
        lambda span: log_powers(matrices[span[0]], span[1], bits), (pattern, gaps), batch_size=256
    )
    openings = log_of(observer.openings(point).reshape(-1, 1, size))
    operators = jnp.concatenate([jnp.repeat(openings, size, axis=1), powers])
    factors, logs = observer.parts(point)
    # A last row of evidence that says nothing serves as padding.
    evidence = jnp.pad(jnp.tile(log_of(factors) + logs, size // logs.shape[1]), ((0, 1), (0, 0)))

    def lane(own: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        moves, seen = operators[own[0]], evidence[own[1]]
        filtered, terms = filter_logs(moves, seen)
        return smooth(moves, seen, filtered), best_path(moves, seen), terms

    return jax.lax.map(lane, steps, batch_size=8)


def decode(seen: Observations, model: HiddenModel, point: np.ndarray) -> Decoded:
    """Run every subject through the kernels that work in logarithms."""
    rows, covariates = seen.cohort.histories, seen.cohort.covariates
    steps, observer = hidden_steps(seen, model)
    opens, matrices = steps.opening != NONE, model.chain(point, covariates.values)[0]
    pattern, gaps = covariates.pattern[steps.row - 1] * ~opens, (steps.end - steps.start) * ~opens
    for bad in np.flatnonzero(~(matrices >= 0).all((1, 2))[pattern] & ~opens)[:1]:
        raise InputError(
            f"{rows.place(steps.row[bad] - 1)} has covariates at which the scaled link gives no "
            "valid matrix. Fit with --link logit to go beyond the fitted covariates."
        )
    example, span = pooled(pattern, gaps)
    operator, first = (
        np.where(opens, steps.opening, len(observer.opening_design) + span),
        np.flatnonzero(opens),
    )
    sequence, within = (part[0].T for part in in_lanes(np.diff(first, append=len(opens)), 1))
    step, real = first[sequence] + within, sequence != NONE
    lanes = (
        np.where(real, operator[step], 0),
        np.where(real, steps.evidence[step], len(observer.table)),
    )
    with jax.enable_x64(True):
        spans = matrices, pattern[example], gaps[example]
        found = _decode(observer, point, spans, lanes, max(int(gaps.max()), 1).bit_length())
    order = np.argsort(step[real])
    probabilities, path, terms = (np.asarray(part)[real][order] for part in found)
    for bad in np.flatnonzero(~np.isfinite(terms))[:1]:
        raise InputError(
            f"{rows.place(steps.row[bad])} has probability zero under the fit, which estimates a "
            "move or an error that it needs as exactly 0. Leave the subject out, or refit with it."
        )
    own = np.r_[steps.row[1:] != steps.row[:-1], True]
    return Decoded(
        probabilities[own].reshape(len(rows), model.classes, -1),
        path[own] % len(model.states),
        np.bincount(rows.owner[steps.row], terms),
    )


def subject_labels(seen: Observations) -> np.ndarray:
    """Each subject's identifier, as the source has it."""
    rows = seen.cohort.histories
    return np.asarray(rows.ids.values[rows.ids.codes[rows.row[rows.first]]])


def decoded_frame(
    seen: Observations, model: HiddenModel, point: np.ndarray, ahead: list[int]
) -> pd.DataFrame:
    """A row for each visit, and for each of the cycles ``ahead`` of a subject's last."""
    import pandas as pd

    rows, found = seen.cohort.histories, decode(seen, model, point)
    owner, time, joint, path = [rows.owner], [rows.time], [found.probabilities], [found.path]
    now, pattern = found.probabilities[rows.last], seen.cohort.covariates.pattern[rows.last]
    chain = model.chain(point, seen.cohort.covariates.values)[0]
    for cycles, step in zip(ahead, np.diff(ahead, prepend=0), strict=True):
        with jax.enable_x64(True):
            later = propagate(
                now.reshape(len(now), -1), np.linalg.matrix_power(chain, step), pattern[None]
            )
        now = np.asarray(later)[1].reshape(now.shape)
        owner.append(np.arange(len(now)))
        time.append(rows.time[rows.last] + cycles)
        joint.append(now)
        path.append(now.sum(1).argmax(1))
    order = np.argsort(np.concatenate(owner), kind="stable")
    subject, when, both, state = (
        np.concatenate(part)[order] for part in (owner, time, joint, path)
    )
    columns = {
        "subject": subject_labels(seen)[subject],
        "time": when,
        "kind": np.where(order < len(rows), "visit", "forecast"),
        "most_likely": np.array(model.states, object)[state],
        **{f"p_{name}": own for name, own in zip(model.states, both.sum(1).T, strict=True)},
    }
    if model.classes > 1:
        columns |= {f"class_{k + 1}": own for k, own in enumerate(both.sum(2).T)}
    return pd.DataFrame(columns)
