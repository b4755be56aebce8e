"""The likelihood with a random effect integrated out.

The plain likelihood is evaluated at each node's shifted point. A first pass gives every subject's
log-likelihood there, and so the posterior weight of each node. The gradient is then that of the
plain likelihood with those weights.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.engine.likelihood import Likelihood, reported
from jaxmarkov.engine.readers import weighted_sum
from jaxmarkov.kernels.arrays import Tensor, add_at, exp, namespace
from jaxmarkov.kernels.logs import log_sum
from jaxmarkov.model.random_effect import RandomEffect
from jaxmarkov.model.spec import Model

# The most log-likelihoods of subjects or of their units that are held at one time.
_NUMBERS = 2**21
# A node with less posterior weight than this for everyone adds nothing to the gradient.
_NEGLIGIBLE = 1e-16


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedLikelihood(Likelihood):
    """Its subjects are the owners of the effects: single subjects, or groups such as clinics.

    Attributes:
        plain: The likelihood at given effects.
        owner: Where groups share an effect, each member's group.
        within: Each member's weight in its group.
    """

    plain: Likelihood
    owner: np.ndarray | None = None
    within: np.ndarray | None = None

    @property
    def effect(self) -> RandomEffect:
        assert self.model.random is not None
        return self.model.random

    def with_nodes(self, count: int) -> "MixedLikelihood":
        """The same under another quadrature."""
        return replace(self, model=replace(self.model, random=replace(self.effect, nodes=count)))

    @cached_property
    def work(self) -> float:
        return 1.5 * self.effect.nodes * self.plain.work

    @property
    def width(self) -> int:
        return 1

    def of_subjects(self, weights: np.ndarray) -> np.ndarray:
        """A group counts as many times as its members' weights have been multiplied."""
        if self.owner is None:
            return weights
        return np.bincount(self.owner, weights) / np.bincount(self.owner, self.within)

    def pooled(self, weights: np.ndarray) -> np.ndarray:
        return self.of_subjects(weights)

    def _blocks(self, count: int) -> list[slice]:
        size = self.plain.subjects if self.pool is None else len(self.pool.unit)
        width = max(_NUMBERS // size, self.plain.width)
        return [slice(first, first + width) for first in range(0, count, width)]

    def _shifted(self, points: Tensor) -> Tensor:
        """(entries, batch x nodes)."""
        steps = self.effect.direction(len(points))[:, None, None] * self.effect.rule.nodes
        return (points[..., None] + steps * points[self.effect.entry, :, None]).reshape(
            len(points), -1
        )

    def node_logs(self, points: Tensor) -> Tensor:
        """(owners, batch, nodes) the log of each node's weight times the likelihood there."""
        xp, shifted, parts = namespace(points), self._shifted(points), []
        for block in self._blocks(shifted.shape[1]):
            logs = self.plain.subject_logs(shifted[:, block])
            if self.owner is not None and self.within is not None:
                sums = xp.zeros((self.subjects, logs.shape[1]), logs.dtype)
                logs = add_at(sums, self.owner, self.within[:, None] * logs)
            parts.append(logs)
        logs = xp.concatenate(parts, axis=1).reshape(self.subjects, points.shape[1], -1)
        return logs + np.log(self.effect.rule.weights)

    def subject_logs(self, points: Tensor) -> Tensor:
        return log_sum(self.node_logs(points), 2)

    def _for_units(self, posterior: np.ndarray) -> np.ndarray:
        """The plain likelihood's weights, from those of the owners."""
        if self.owner is not None and self.within is not None:
            posterior = posterior[self.owner] * self.within[:, None]
        if self.pool is None:
            return posterior
        unit, subject, count = self.pool
        sums = np.zeros((self.batches[-1].weighted.stop, posterior.shape[1]), posterior.dtype)
        return np.asarray(add_at(sums, unit, posterior[subject] * np.reshape(count, (-1, 1))))

    @np.errstate(all="ignore")
    def _at_points(
        self, points: np.ndarray, weights: np.ndarray, terms: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        logs, effect, size = self.node_logs(points), self.effect, len(points)
        totals, shifted = log_sum(logs, 2), self._shifted(points)
        posterior = (weights[..., None] * exp(logs - totals[..., None])).reshape(len(logs), -1)
        needed = np.flatnonzero(~(posterior.real.max(0) < _NEGLIGIBLE))
        by_node = np.zeros((1 + len(terms), *shifted.shape), points.dtype)
        for chosen in (needed[block] for block in self._blocks(len(needed))):
            given = shifted.take(chosen, 1), self._for_units(posterior.take(chosen, 1))
            by_node[..., chosen] = self.plain._evaluate(*given, 0.0, terms)[1]
        by_node = by_node.reshape(len(by_node), size, -1, effect.nodes)
        gradients = by_node.sum(-1)
        gradients[:, effect.entry] = by_node[:, effect.intercepts].sum(1) @ effect.rule.nodes
        return weighted_sum(weights, reported(totals)), gradients

    def _evaluate(
        self, points: Tensor, weights: Tensor, barrier: float, terms: tuple[int, ...] = ()
    ) -> tuple[Tensor, Tensor]:
        width = max(_NUMBERS // (self.subjects * self.effect.nodes), 1)
        blocks = (np.s_[:, first : first + width] for first in range(0, points.shape[1], width))
        parts = [
            self._at_points(
                points[block], weights[block] if weights.shape[1] > 1 else weights, terms
            )
            for block in blocks
        ]
        values, gradients = zip(*parts, strict=True)
        return np.concatenate(values), np.concatenate(gradients, axis=-1)


def likelihood_of(cohort: Cohort, model: Model, **how: bool) -> Likelihood:
    """The likelihood of any model. ``how`` goes to ``Likelihood.of``."""
    plain = Likelihood.of(cohort, model, **how)
    if model.random is None:
        return plain
    parts = model, plain.batches, plain.pool, plain.design
    if model.random.by is None:
        return MixedLikelihood(*parts, plain.steady_terms, plain.subjects, plain=plain)
    labels, owner = cohort.groups(model.random.by, "--random-by")
    within = cohort.histories.subject_weights
    return MixedLikelihood(*parts, (), len(labels), plain=plain, owner=owner, within=within)
