"""Successes out of a known number of trials, with a probability for each state.

The scale's spread is the usual number of trials. The second raw parameter is never estimated: it
is a row's trials less that number.
"""

import numpy as np

from jaxmarkov.maths.kernels.arrays import Tensor, constant, exp, namespace
from jaxmarkov.maths.kernels.gamma import log_factorial
from jaxmarkov.model.emissions import Density, Scale
from jaxmarkov.model.emissions.ordinal import log_expit


class Binomial(Density):
    names = ("probability",)
    gives_ratios = is_discrete = has_trials = True
    support = "a count"

    def bounds(self, name: str) -> str:
        return "probability"

    def parameters(self, raw: Tensor, scale: Scale) -> Tensor:
        return namespace(raw).stack([exp(log_expit(raw[0])), scale.spread + raw[1]])

    def log_prob(self, raw: Tensor, values: Tensor, scale: Scale) -> tuple[Tensor, Tensor]:
        xp = namespace(raw)
        # A missing value borrows another row's, which may exceed this row's trials.
        trials = xp.maximum(xp.round(constant(scale.spread + raw[1])), values)
        success, failures = log_expit(raw[0]), trials - values
        ways = log_factorial(trials) - log_factorial(values) - log_factorial(failures)
        score = values - trials * exp(success)
        return ways + trials * success - failures * raw[0], xp.stack([score, 0 * score])

    def cdf(self, parameters: np.ndarray, values: np.ndarray, column: int = 0) -> np.ndarray:
        from scipy.special import bdtr

        chance, trials = parameters[0], np.round(parameters[1])
        counts = np.floor(np.clip(values, 0, trials))
        return np.where(values < 0, 0, bdtr(counts, trials.astype(int), chance))

    def sample(self, parameters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(rng.binomial(np.round(parameters[1]).astype(int), parameters[0]))

    def start(self, means: np.ndarray, deviations: np.ndarray, scale: Scale) -> np.ndarray:
        ranks = (np.argsort(np.argsort(means, kind="stable")) + 0.5) / len(means)
        chances = np.clip((means + ranks) / (scale.spread + 1), 0.02 * ranks, 0.98 + 0.02 * ranks)
        return np.stack([np.log(chances / (1 - chances)), 0 * means])

    def is_supported(self, values: np.ndarray) -> np.ndarray:
        return np.asarray((values >= 0) & (values % 1 == 0))

    def information(self, scale: Scale) -> float:
        return float(scale.centre * (1 - scale.centre / scale.spread))


DENSITY = Binomial()
