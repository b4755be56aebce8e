"""Ordered labels under proportional odds: ``P(label <= k) = expit(threshold_k - location)``.

Each state has a location, and all share the thresholds. The first threshold is 0, and the other
raw parameters give the steps between them through a softplus. That is straight for large steps, so
Newton's method can follow states whose labels do not overlap.
"""

import numpy as np

from jaxmarkov.maths.kernels.arrays import Tensor, constant, exp, log, namespace
from jaxmarkov.model.emissions import Density, Scale


def log_expit(logits: Tensor) -> Tensor:
    """The log probability of some log odds, without overflow."""
    below = namespace(logits).where(constant(logits) < 0, logits, 0)
    return below - log(1 + exp(2 * below - logits))


class Ordinal(Density):
    gives_ratios = is_discrete = has_labels = True

    def __init__(self, labels: tuple[str, ...] = ()) -> None:
        self.names, self.shared = labels, tuple(range(1, len(labels) - 1))

    @property
    def width(self) -> int:
        return len(self.names) - 1

    def sized(self, levels: tuple[str, ...]) -> Density:
        return Ordinal(levels)

    def bounds(self, name: str) -> str:
        return "probability"

    def _of_each_label(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        """Log probabilities (labels, ...) and their gradients (parameters, labels, ...).

        The difference of two expits is their product with ``1 - exp(-step)``, which is stable.
        """
        xp, none, steps = namespace(raw), 0 * raw[:1], -log_expit(-raw[1:])
        logits = xp.concatenate([none, steps.cumsum(0)]) - raw[0]
        under = xp.concatenate([log_expit(logits), none])
        over = xp.concatenate([none, log_expit(-logits)])
        narrow = exp(-steps)
        logs = under + over + xp.concatenate([none, log(1 - narrow), none])
        upper, lower = 1 - exp(under), exp(over) - 1
        label = np.arange(len(logs)).reshape(-1, *(1,) * (raw.ndim - 1))
        for_steps = [
            (1 - part) * (upper * (label >= k) + lower * (label > k)) + (label == k) * part
            for k, part in enumerate(narrow, 1)
        ]
        return logs, xp.stack([-upper - lower, *for_steps])

    def parameters(self, raw: Tensor, scale: Scale) -> Tensor:
        return exp(self._of_each_label(raw)[0])

    def log_prob(self, raw: Tensor, values: Tensor, scale: Scale) -> tuple[Tensor, Tensor]:
        logs, gradients = self._of_each_label(raw)
        seen = values == np.arange(len(logs)).reshape(-1, *(1,) * (raw.ndim - 1))
        return namespace(raw).where(seen, logs, 0).sum(0), (seen * gradients).sum(1)

    def cdf(self, parameters: np.ndarray, values: np.ndarray, column: int = 0) -> np.ndarray:
        return np.asarray(sum(share * (k <= values) for k, share in enumerate(parameters)))

    def sample(self, parameters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.asarray((parameters[:-1].cumsum(0) < rng.random(parameters.shape[1])).sum(0))

    def start(self, means: np.ndarray, deviations: np.ndarray, scale: Scale) -> np.ndarray:
        step, ranks = 1.3 / scale.spread + 1, np.argsort(np.argsort(means, kind="stable"))
        locations = step * (means - 1 + (ranks + 0.5) / len(means))
        return np.vstack([locations, np.full((self.width - 1, len(means)), np.log(np.expm1(step)))])

    def information(self, scale: Scale) -> float:
        return 0.3


DENSITY = Ordinal()
