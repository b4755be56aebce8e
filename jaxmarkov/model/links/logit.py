"""The multinomial logit: each entry's odds against the reference are ``exp(effect)``."""

from jaxmarkov.kernels.arrays import Tensor, constant, exp, namespace

RATIO = "odds ratio"
DESCRIPTION = "a multinomial logit of each move against staying"
CONSTRAINED = False


def shares(effects: Tensor, free: Tensor, reference: Tensor) -> Tensor:
    xp = namespace(effects, free)
    top = xp.where(free, constant(effects), -xp.inf).max(1, keepdims=True)
    odds = free * exp(xp.where(free, effects - top, 0))
    return odds * (1 / odds.sum(1, keepdims=True))


def pull_back(gradient: Tensor, shares: Tensor, reference: Tensor) -> Tensor:
    expected = shares * gradient
    return expected - shares * expected.sum(1, keepdims=True)


def effects(shares: Tensor, reference: Tensor) -> Tensor:
    logs = namespace(shares).log(shares)
    return logs - (logs * reference).sum(1, keepdims=True)
