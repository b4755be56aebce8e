"""The multinomial logit: each entry's odds against the reference are ``exp(effect)``."""

import numpy as np

from jaxmarkov.kernels.arrays import Tensor, constant, exp, namespace

RATIO = "odds ratio"
DESCRIPTION = "a multinomial logit of each move against staying"
CONSTRAINED = False


def shares(effects: Tensor, free: Tensor, reference: Tensor) -> Tensor:
    xp = namespace(effects, free)
    top = xp.where(free, constant(effects), -xp.inf).max(1, keepdims=True)
    return shares_of_odds(free * exp(xp.where(free, effects - top, 0)), axis=1)


def shares_of_odds(odds: Tensor, axis: int) -> Tensor:
    """The odds may be against any one entry of their row."""
    return odds * (1 / odds.sum(axis, keepdims=True))


def pull_back(gradient: Tensor, shares: Tensor, reference: Tensor) -> Tensor:
    expected = shares * gradient
    return expected - shares * expected.sum(1, keepdims=True)


def effects(shares: Tensor, reference: Tensor) -> Tensor:
    logs = namespace(shares).log(shares)
    return logs - (logs * reference).sum(1, keepdims=True)


def normaliser(
    odds: np.ndarray, stays: np.ndarray, at_risk: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    total = 1 + odds.sum(0)
    moves = odds / total
    return -at_risk * np.log(total), at_risk * moves, -moves
