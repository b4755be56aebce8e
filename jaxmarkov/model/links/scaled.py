"""The link of Ruiz-Castro and Zenga: a move is ``exp(effect)``, and staying takes the rest."""

from jaxmarkov.kernels.arrays import Tensor, exp, namespace

RATIO = "probability ratio"
DESCRIPTION = (
    "a log-linear factor on each move's probability, constrained to give a valid matrix at every "
    "observed value"
)
CONSTRAINED = True


def shares(effects: Tensor, free: Tensor, reference: Tensor) -> Tensor:
    moves = (free & ~reference) * exp(free * effects)
    return moves + reference * (1 - moves.sum(1, keepdims=True))


def pull_back(gradient: Tensor, shares: Tensor, reference: Tensor) -> Tensor:
    return shares * (gradient - (gradient * reference).sum(1, keepdims=True))


def effects(shares: Tensor, reference: Tensor) -> Tensor:
    return namespace(shares).log(shares)
