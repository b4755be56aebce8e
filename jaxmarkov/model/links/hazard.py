"""Competing risks: an effect is the log of a move's cumulative hazard over the cycle.

A subject stays with the probability ``exp(-total)``, and the moves share the rest in proportion.
"""

from jaxmarkov.maths.kernels.arrays import Tensor, constant, exp, expm1, log, log1p, namespace

RATIO = "hazard ratio"
DESCRIPTION = "proportional hazards for competing moves"
CONSTRAINED = False
# Nobody stays under a log hazard a tenth as large as this.
_LARGEST = 70.0
_TINY = 1e-300


def shares(effects: Tensor, free: Tensor, reference: Tensor) -> Tensor:
    xp = namespace(effects, free)
    hazards = (free & ~reference) * exp(xp.where(constant(effects) > _LARGEST, _LARGEST, effects))
    total = hazards.sum(1, keepdims=True)
    is_small = constant(total) < xp.finfo(constant(total).dtype).eps ** 0.5
    leaving = xp.where(is_small, 1 - total / 2, -expm1(-total) / xp.where(is_small, 1, total))
    return xp.where(reference, exp(-total), hazards * leaving)


def pull_back(gradient: Tensor, shares: Tensor, reference: Tensor) -> Tensor:
    xp, moves = namespace(shares), shares * ~reference
    staying, leaving = (shares * reference).sum(1, keepdims=True), moves.sum(1, keepdims=True)
    is_slow = constant(leaving) < 0.5
    total = -xp.where(is_slow, log1p(-leaving * is_slow), log(staying + _TINY))
    parts = moves / (leaving + _TINY)
    for_leaving = (gradient * parts).sum(1, keepdims=True)
    for_staying = (gradient * reference).sum(1, keepdims=True)
    return moves * (gradient - for_leaving) + parts * staying * total * (for_leaving - for_staying)


def effects(shares: Tensor, reference: Tensor) -> Tensor:
    xp = namespace(shares)
    staying = xp.clip((shares * reference).sum(1, keepdims=True), _TINY, 1 - 1e-15)
    return xp.where(reference, 0, xp.log(shares * xp.log(staying) / (staying - 1)))
