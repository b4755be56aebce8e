"""State probabilities, most likely paths and forecasts, for fitted or new subjects."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.engine.mixed import MixedLikelihood, likelihood_of
from jaxmarkov.engine.readers import evidence_at, openings_at
from jaxmarkov.engine.steps import Runs, Sequences, Spans, Steps, in_lanes
from jaxmarkov.errors import InputError
from jaxmarkov.kernels.logs import (
    best_path,
    filter_logs,
    log_of,
    log_powers,
    log_product,
    log_sum,
    smooth,
)
from jaxmarkov.model.spec import Model
from jaxmarkov.model.visits import PLANNED

# The entries of the matrices that are held at one time.
_NUMBERS = 2**21


class Decoded(NamedTuple):
    """What the rows say about the states of the chain: each substate in each latent class.

    Attributes:
        predicted: (rows, states) given the earlier rows, and that this one came when it did.
        filtered: The same given this row too.
        smoothed: The same given all of a subject's rows.
        path: (rows,) the state on the most likely path.
        terms: (rows,) the log probability of each, given the earlier ones.
        origins: (nodes, origins, states) the filtered probabilities of the rows from which to
            forecast, jointly with the node of any random effect.
    """

    predicted: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray
    path: np.ndarray
    terms: np.ndarray
    origins: np.ndarray


def _running_sums(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Within each subject, so that one wild row costs the others no digits."""
    sums, shift = values.copy(), 1
    while (same := owner[shift:] == owner[:-shift]).any():
        sums[shift:] += np.where(same, sums[:-shift], 0)
        shift *= 2
    return sums


def _shares(logs: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(logs - log_sum(logs, 1)[:, None]))


@dataclass(frozen=True, eq=False)
class Subjects:
    """A cohort under a fitted model. A state here is a pair of a latent class and a state."""

    cohort: Cohort
    model: Model
    point: np.ndarray

    @cached_property
    def _sequences(self) -> Sequences:
        return Sequences.of(self.cohort, self.model, whole=True)

    @cached_property
    def mixed(self) -> MixedLikelihood:
        """The likelihood, for a model with a random effect."""
        likelihood = likelihood_of(self.cohort, self.model)
        assert isinstance(likelihood, MixedLikelihood)
        return likelihood

    def at_nodes(self, point: np.ndarray) -> np.ndarray:
        """(nodes, entries) the point at each value of the random effect, or the point alone."""
        effect = self.model.random
        return point[None] if effect is None else effect.at_node(point, effect.rule.nodes[:, None])

    def by_state(self, probabilities: np.ndarray) -> np.ndarray:
        """Add up the latent classes and the substates on the last axis."""
        return np.asarray(probabilities @ np.eye(len(self.model.states))[self.model.state_of])

    @property
    def labels(self) -> np.ndarray:
        """Each subject's identifier, as the source has it."""
        rows = self.cohort.histories
        return np.asarray(rows.ids.values[rows.ids.codes[rows.row[rows.first]]])

    def _width(self, cycles: float) -> int:
        """How many spans of so many cycles are handled at a time."""
        runs = cycles + 1 if self.model.design.ticking else 1
        return max(int(_NUMBERS / len(self.model.state_of) ** 3 / runs), 1)

    def _log_matrices(
        self, point: np.ndarray, spans: Spans, masks: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """(states, states, spans). ``rows`` has a row with each span's covariates, for messages."""
        model, cuts = self.model, np.array(self.model.cuts, int)
        runs = Runs.of(spans, cuts, by_cycle=model.varies and bool(model.design.ticking))
        later = self.cohort.covariates.later(runs.pattern, runs.elapsed)
        matrices = model.chain(point, later.values)
        matrices = matrices[runs.interval, later.pattern]
        if (invalid := ~(matrices >= 0).all((1, 2))).any():
            raise InputError(
                f"{self.cohort.histories.place(rows[runs.span[invalid.argmax()]])} has covariates "
                f"at which the {model.transitions.link} link gives no valid matrix. Fit with "
                "--link logit to go beyond the fitted covariates."
            )
        if model.visits is None:
            factors = np.tile(masks, model.classes)[runs.mask, :, None].transpose(1, 2, 0)
        else:
            given = point[:, None], model.standardised(later.values), model.state_of
            factors = model.visits.in_lanes(*given)[0][:, :, runs.mask, later.pattern, 0]
        matrices = matrices.transpose(1, 2, 0) * factors
        logs = log_powers(matrices.copy(), runs.cycles, max(int(runs.cycles.max()), 1).bit_length())
        counts = np.bincount(runs.span)
        first = counts.cumsum() - counts
        result = logs[..., first]
        for run in range(1, counts.max()):
            going = np.flatnonzero(counts > run)
            result[..., going] = log_product(result[..., going], logs[..., first[going] + run])
        return result

    def _pass(self, point: np.ndarray, steps: Steps, *, both_ways: bool) -> tuple[np.ndarray, ...]:
        """The first five fields of ``Decoded`` at one node, with probabilities as logarithms."""
        model, cohort, points, sequences = self.model, self.cohort, point[:, None], self._sequences
        size, opens, moved = len(model.state_of), steps.opens, ~steps.opens
        patterns = cohort.covariates.pattern[steps.row[opens]]
        shares = model.class_shares(point, cohort.covariates.values[patterns])
        initial = model.entering.T @ openings_at(model, cohort.design[patterns], points)[0][..., 0]
        moves = np.zeros((size, size, len(opens) + 1))
        moves[..., np.flatnonzero(opens)] = log_of((shares.T[:, None] * initial).reshape(size, -1))
        if moved.any():
            used, first, span = np.unique(
                steps.operator[moved], return_index=True, return_inverse=True
            )
            given = sequences.spans.take(used), sequences.masks, steps.row[moved][first] - 1
            moves[..., np.flatnonzero(moved)] = self._log_matrices(point, *given)[..., span]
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
        predicted = log_sum(np.roll(filtered, 1, axis=0)[:, :, None] + moves, 1)
        smoothed, path = filtered, np.zeros(terms.shape, int)
        if both_ways:
            smoothed, path = log_of(smooth(moves, evidence, filtered)), best_path(moves, evidence)
        found = *(part.swapaxes(1, 2) for part in (predicted, filtered, smoothed)), path, terms
        order = np.argsort(place[place >= 0])
        return tuple(part[place >= 0][order] for part in found)

    def _passes(self, point: np.ndarray, *, both_ways: bool) -> tuple[np.ndarray, ...]:
        rows = self.cohort.histories
        firsts = np.flatnonzero(rows.first)
        block = firsts // self._width(self.cohort.summary.gaps[1])
        edges = np.append(firsts[np.diff(block, prepend=-1) > 0], len(rows))
        parts = (
            self._pass(point, self._sequences.steps.take(part), both_ways=both_ways)
            for part in map(slice, edges[:-1], edges[1:])
        )
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def _log_priors(self, point: np.ndarray) -> np.ndarray:
        """(nodes, subjects or 1) before a subject's own rows. The rest of its group counts."""
        if (effect := self.model.random) is None:
            return np.zeros((1, 1))
        if effect.by is None:
            return np.log(effect.rule.weights)[:, None]
        groups = self.mixed.node_logs(point[:, None])[self.mixed.owner, 0]
        others = groups - self.mixed.plain.subject_logs(self.at_nodes(point).T.copy())
        return np.asarray((others - log_sum(others, 1)[:, None]).T)

    @np.errstate(all="ignore")
    def at(self, point: np.ndarray, origins: np.ndarray, *, both_ways: bool = False) -> Decoded:
        """Run every subject through the kernels that work in logarithms, at each node."""
        rows, joint, kept = self.cohort.histories, np.full((3, 1, 1), -np.inf), []
        best, path = np.full(len(rows), -np.inf), np.zeros(len(rows), int)
        for own, prior in zip(self.at_nodes(point), self._log_priors(point), strict=True):
            *logs, likeliest, terms = self._passes(own, both_ways=both_ways)
            through = _running_sums(terms, rows.owner) + prior[rows.owner % len(prior)]
            before = np.where(rows.first, prior[rows.owner % len(prior)], np.roll(through, 1))
            whole = through[rows.last][rows.owner]
            joint = np.logaddexp(joint, logs + np.stack([before, through, whole])[..., None])
            kept.append(logs[1][origins] + through[origins, None])
            best, path = np.maximum(best, whole), np.where(whole > best, likeliest, path)
        through = log_sum(joint[1], 1)
        predicted, filtered, smoothed = map(_shares, joint)
        return Decoded(
            predicted,
            filtered,
            smoothed,
            path=self.model.state_of[path],
            terms=through - np.where(rows.first, 0, np.roll(through, 1)),
            origins=np.exp(np.stack(kept) - through[origins, None]),
        )

    @cached_property
    def last_rows(self) -> np.ndarray:
        return np.flatnonzero(self.cohort.histories.last)

    @cached_property
    def decoded(self) -> Decoded:
        """At the estimate, ready to forecast from each subject's last row."""
        found = self.at(self.point, self.last_rows, both_ways=True)
        if not (is_possible := np.isfinite(found.terms)).all():
            raise InputError(
                f"{self.cohort.histories.place(int(is_possible.argmin()))} has probability zero "
                "under the fit, which estimates a move or an error that it needs as 0. Leave the "
                "subject out, or refit with it."
            )
        return found

    @np.errstate(divide="ignore")
    def forecast(
        self, point: np.ndarray, origins: np.ndarray, now: np.ndarray, cycles: int
    ) -> np.ndarray:
        """(rows, states) so many cycles after some rows. ``now`` is their ``Decoded.origins``."""
        rows, later = self.cohort.histories, np.zeros(now.shape[1:])
        masks, unseen = (
            np.ones((1, len(self.model.parent)), bool),
            PLANNED * bool(self.model.visits),
        )
        for first in range(0, len(origins), width := self._width(cycles)):
            part = origins[block := slice(first, first + width)]
            time, pattern = rows.time[part], self.cohort.covariates.pattern[part]
            spans = Spans(pattern, time, time + cycles, 0 * part + unseen, 0 * part + unseen)
            spans, span = spans.distinct(np.array(self.model.cuts, int))
            examples = part[np.unique(span, return_index=True)[1]]
            for own, start in zip(self.at_nodes(point), now[:, block], strict=True):
                matrices = np.exp(self._log_matrices(own, spans, masks, examples))
                later[block] += np.einsum("ni,ijn->nj", start, matrices[..., span])
        return later
