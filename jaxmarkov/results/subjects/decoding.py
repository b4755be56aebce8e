"""State probabilities, most likely paths and forecasts, for fitted or new subjects."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmarkov.engine.mixed import MixedLikelihood, likelihood_of
from jaxmarkov.engine.readers import evidence_at, openings_at
from jaxmarkov.engine.steps import Runs, Spans, Steps, StepSequences, in_lanes
from jaxmarkov.errors import InputError
from jaxmarkov.maths.kernels.logs import (
    best_path,
    filter_logs,
    log_of,
    log_powers,
    log_product,
    log_sum,
    smooth,
)
from jaxmarkov.maths.kernels.pooling import pooled, running_sums
from jaxmarkov.model.spec import Model
from jaxmarkov.reading.cohorts.cohort import Cohort
from jaxmarkov.results.course.members import Members
from jaxmarkov.results.course.outlook import Outlook
from jaxmarkov.results.subjects.stay_decoding import StayDecoder

# The entries of the matrices that are held at one time.
_NUMBERS = 2**21


class Decoded(NamedTuple):
    """What the rows say about the states of the chain: each substate in each latent class.

    Attributes:
        predicted: (rows, states) given the earlier rows, and that this one came when it did.
        filtered: The same given this row too.
        smoothed: The same given all of a subject's rows.
        path: (rows,) the state on the most likely path or, with time in a state, the likeliest.
        terms: (rows,) the log probability of each, given the earlier ones.
        origins: (nodes, origins, states) the filtered probabilities of the rows from which to
            forecast, jointly with the node of any random effect, as ``Outlook`` takes them.
        levels: (rows, nodes, S) under a random level, the chance of each of its nodes given the
            earlier rows and the state.
    """

    predicted: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray
    path: np.ndarray
    terms: np.ndarray
    origins: np.ndarray
    levels: np.ndarray | None = None


def _shares(logs: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(logs - log_sum(logs, 1)[:, None]))


@dataclass(frozen=True, eq=False)
class Subjects:
    """A cohort under a fitted model. A state here is a pair of a latent class and a state."""

    cohort: Cohort
    model: Model
    point: np.ndarray

    @cached_property
    def _sequences(self) -> StepSequences:
        return StepSequences.of(self.cohort, self.model, whole=True)

    @cached_property
    def _stays(self) -> StayDecoder:
        return StayDecoder(self.cohort, self.model)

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
        return self.cohort.histories.subject_ids

    def _width(self, cycles: float) -> int:
        """How many spans of so many cycles are handled at a time."""
        runs = cycles + 1 if self.model.design.ticking else 1
        return max(int(_NUMBERS / len(self.model.state_of) ** 3 / runs), 1)

    def _invalid_at(self, row: int) -> InputError:
        return InputError(
            f"{self.cohort.histories.place(row)} has covariates at which the "
            f"{self.model.transitions.link} link gives no valid matrix. Fit with --link logit to "
            "go beyond the fitted covariates."
        )

    def _log_matrices(
        self, points: np.ndarray, spans: Spans, masks: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """(states, states, points, spans). ``rows`` has one row of each span, for messages."""
        model = self.model
        runs = Runs.of(spans, model, by_cycle=model.varies and bool(model.design.ticking))
        later = self.cohort.covariates.later(runs.pattern, runs.elapsed)
        matrices = model.chain(points, later.values, steps=1).transpose(3, 4, 0, 1, 2)
        matrices = matrices[..., runs.interval, later.pattern]
        if (invalid := ~(matrices >= 0).all((0, 1, 2))).any():
            raise self._invalid_at(rows[runs.span[invalid.argmax()]])
        if model.visits is None:
            factors = np.tile(masks, model.classes)[runs.mask].T[:, None, None]
        else:
            given = points.T, model.standardised(later.values), model.state_of
            factors = model.visits.in_lanes(*given)[0][:, :, runs.mask, later.pattern].mT
        matrices = np.multiply(matrices, factors, order="C")
        logs, raised = log_of(matrices), np.flatnonzero(runs.cycles != 1)
        if len(raised):
            cycles = np.tile(runs.cycles[raised], (len(points), 1))
            bits = max(int(cycles.max()), 1).bit_length()
            logs[..., raised] = log_powers(matrices.take(raised, -1), cycles, bits)
        counts = np.bincount(runs.span)
        first = counts.cumsum() - counts
        result = logs.take(first, -1)
        for run in range(1, counts.max()):
            going = np.flatnonzero(counts > run)
            result[..., going] = log_product(
                result.take(going, -1), logs.take(first[going] + run, -1)
            )
        return result

    def _pass(self, points: np.ndarray, steps: Steps, *, both_ways: bool) -> tuple[np.ndarray, ...]:
        """The first five fields of ``Decoded``, in logarithms, with the points on a second axis."""
        model, cohort, sequences = self.model, self.cohort, self._sequences
        size, opens, moved = len(model.state_of), steps.opens, ~steps.opens
        patterns = cohort.covariates.pattern[steps.row[opens]]
        shares = model.class_shares(points, cohort.covariates.values[patterns])
        initial = openings_at(model, cohort.design[patterns], points.T)[0].T @ model.entering
        initial = (shares[..., None] * initial[:, :, None]).reshape(len(points), -1, size)
        moves = np.zeros((size, size, len(points), len(opens) + 1))
        moves[..., np.flatnonzero(opens)] = log_of(np.moveaxis(initial, 2, 0))
        if moved.any():
            used, first, span = np.unique(
                steps.operator[moved], return_index=True, return_inverse=True
            )
            given = sequences.spans.take(used), sequences.masks, steps.row[moved][first] - 1
            moves[..., np.flatnonzero(moved)] = self._log_matrices(points, *given)[..., span]
        seen = sequences.evidence.take(steps.evidence)
        patterns, pattern = np.unique(seen.pattern, return_inverse=True)
        factors, logs, _ = evidence_at(
            model, seen._replace(pattern=pattern), cohort.design[patterns], points.T
        )
        evidence = (log_of(factors) + (0 if logs is None else logs)).mT
        # Padding takes the last entries, which say nothing.
        evidence = np.pad(evidence[model.state_of], ((0, 0), (0, 0), (0, 1)))
        place = in_lanes(steps.lengths, max(len(opens) // steps.lengths.max(), 1))
        moves, evidence = (np.moveaxis(part.take(place, -1), -2, 0) for part in (moves, evidence))
        filtered, terms = filter_logs(moves, evidence)
        predicted = log_sum(np.roll(filtered, 1, axis=0)[:, :, None] + moves, 1)
        smoothed, path = filtered, np.zeros(terms.shape, int)
        if both_ways:
            smoothed, path = log_of(smooth(moves, evidence, filtered)), best_path(moves, evidence)
        by_row = (part.swapaxes(1, -1) for part in (predicted, filtered, smoothed, path, terms))
        order = np.argsort(place[place >= 0])
        return tuple(part[place >= 0][order] for part in by_row)

    def _passes(
        self, points: np.ndarray, origins: np.ndarray, *, both_ways: bool
    ) -> tuple[np.ndarray, ...]:
        """The fields of ``Decoded`` at some points, as for ``_pass``."""
        if self.model.is_timed:
            return self._stays.passes(points, origins, both_ways=both_ways)
        rows = self.cohort.histories
        firsts = np.flatnonzero(rows.first)
        block = firsts // self._width(self.cohort.summary.gaps[1])
        edges = np.append(firsts[np.diff(block, prepend=-1) > 0], len(rows))
        parts = (
            self._pass(points, self._sequences.steps.take(part), both_ways=both_ways)
            for part in map(slice, edges[:-1], edges[1:])
        )
        logs = tuple(map(np.concatenate, zip(*parts, strict=True)))
        return *logs, logs[1][origins]

    def _log_priors(self, point: np.ndarray) -> np.ndarray:
        """(subjects or 1, nodes) before a subject's own rows. The rest of its group counts."""
        if (effect := self.model.random) is None:
            return np.zeros((1, 1))
        if effect.by is None:
            return np.log(effect.rule.weights)[None]
        others = self.mixed.others_logs(point, once=not self.cohort.histories.surveyed)
        return np.asarray(others - log_sum(others, 1)[:, None])

    def _given_state(self, logs: np.ndarray) -> np.ndarray:
        """From the joint logarithms (rows, nodes, states) to shares of the nodes in each state."""
        joint = self.by_state(np.exp(logs - logs.max((1, 2), keepdims=True))) + 1e-300
        return np.asarray(joint / joint.sum(1, keepdims=True))

    @np.errstate(all="ignore")
    def at(self, point: np.ndarray, origins: np.ndarray, *, both_ways: bool = False) -> Decoded:
        """Run every subject through the kernels that work in logarithms, at each node."""
        rows, joint, kept = self.cohort.histories, np.full((3, 1, 1), -np.inf), []
        best, path = np.full(len(rows), -np.inf), np.zeros(len(rows), int)
        points, priors = self.at_nodes(point), self._log_priors(point)
        has_level, by_node = self.model.random is not self.model.frailty, []
        width = max(self._width(self.cohort.summary.gaps[1]) // len(rows), 1)
        for nodes in (slice(first, first + width) for first in range(0, len(points), width)):
            *logs, likeliest, terms, ends = self._passes(
                points[nodes], origins, both_ways=both_ways
            )
            prior = priors[rows.owner % len(priors), nodes]
            through = running_sums(terms, rows.owner) + prior
            before = np.where(rows.first[:, None], prior, np.roll(through, 1, axis=0))
            whole = through[rows.last][rows.owner]
            weighted = logs + np.stack([before, through, whole])[..., None]
            joint = np.logaddexp(joint, np.logaddexp.reduce(weighted, axis=2))
            by_node += [weighted[0]] if has_level else []
            kept.append((ends + through[origins, :, None]).swapaxes(0, 1))
            path = np.where(
                whole.max(1) > best, likeliest[np.arange(len(rows)), whole.argmax(1)], path
            )
            best = np.maximum(best, whole.max(1))
        through = log_sum(joint[1], 1)
        predicted, filtered, smoothed = map(_shares, joint)
        # The best path through every cycle of a stay would stake all on one cycle for each unseen
        # entry, and so on states that are unlikely at the visits.
        path = (
            self.by_state(smoothed).argmax(1) if self.model.is_timed else self.model.state_of[path]
        )
        return Decoded(
            predicted,
            filtered,
            smoothed,
            path=path,
            terms=through
            - np.where(rows.first, 0, np.roll(through, 1))
            + self.cohort.density_terms,
            origins=np.exp(np.concatenate(kept) - through[origins, None]),
            levels=self._given_state(np.concatenate(by_node, 1)) if has_level else None,
        )

    @cached_property
    def last_rows(self) -> np.ndarray:
        return np.flatnonzero(self.cohort.histories.last)

    @cached_property
    def decoded(self) -> Decoded:
        """At the estimate, ready to forecast from each subject's last row."""
        at_last_rows = self.at(self.point, self.last_rows, both_ways=True)
        if not (is_possible := np.isfinite(at_last_rows.terms)).all():
            raise InputError(
                f"{self.cohort.histories.place(int(is_possible.argmin()))} has probability zero "
                "under the fit, which estimates a move or an error that it needs as 0. Leave the "
                "subject out, or refit with it."
            )
        return at_last_rows

    def members_at(self, origins: np.ndarray) -> tuple[Members, np.ndarray]:
        """The distinct futures from some rows, and each row's place among them."""
        pattern = self.cohort.covariates.pattern[origins]
        rows, has_cuts = self.cohort.histories, bool(self.model.cuts)
        start = rows.unrounded_time[origins] * has_cuts
        example, member = pooled(pattern, rows.steps[origins] * has_cuts)
        since = np.zeros((1, len(example)), int)
        covariates = self.cohort.covariates
        return Members.recorded(covariates, pattern[None, example], since, start[example]), member

    def outlook(
        self, points: np.ndarray, cuts: np.ndarray, origins: np.ndarray, now: np.ndarray
    ) -> Outlook:
        """From some rows, where ``now`` is their ``Decoded.origins`` at each point in turn."""
        shifted = np.concatenate([*map(self.at_nodes, points)])
        cuts = np.repeat(cuts, len(shifted) // len(points), axis=0)
        return Outlook(self.model, *self.members_at(origins), shifted, cuts, now)

    def forecast(
        self, point: np.ndarray, origins: np.ndarray, now: np.ndarray, cycles: int
    ) -> np.ndarray:
        """(rows, states) so many cycles after some rows. ``now`` is their ``Decoded.origins``."""
        cuts = np.array([self.model.cuts], int)
        later = self.outlook(point[None], cuts, origins, now).later(cycles).sum(0)
        for row in origins[np.isnan(later).any(1)][:1]:
            raise self._invalid_at(row)
        return np.asarray(later)
