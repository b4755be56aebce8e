"""Cumulative hazards of standardised log times, for real, complex-step and traced arrays."""

import math
from typing import NamedTuple

import numpy as np

from jaxmarkov.maths.kernels.arrays import (
    Tensor,
    constant,
    exp,
    expm1,
    is_traced,
    log,
    log1p,
    namespace,
)

_NODES = 48
# An integral stops where the logarithm of its integrand has fallen by this much.
_FALL = 36.0
# Below this size, the series of ``_bend`` is more accurate than its formula.
_SMALL = 0.1
_SERIES = [1 / math.factorial(k + 2) for k in range(10)]


class CumulativeHazard(NamedTuple):
    """Minus the log of survival, and its slopes in the standardised time and in any shapes."""

    value: Tensor
    slope: Tensor
    shape_slopes: tuple[Tensor, ...] = ()


def logistic_tail(w: Tensor) -> CumulativeHazard:
    """``log(1 + exp(w))``."""
    xp, is_late = namespace(w), constant(w) > 0
    value = xp.where(is_late, w, 0) + log1p(exp(xp.where(is_late, -w, w)))
    return CumulativeHazard(value, exp(w - value))


def normal_tail(w: Tensor) -> CumulativeHazard:
    """``-log(1 - Phi(w))``."""
    xp, log_density = namespace(w), -w * w / 2 - math.log(2 * math.pi) / 2
    if is_traced(w):
        from jax.scipy.special import log_ndtr, ndtr

        # JAX takes the logarithm of a survival near 1, which loses the digits of a small hazard.
        early = xp.log1p(-ndtr(xp.where(w < 0, w, 0)))
        value = -xp.where(w < 0, early, log_ndtr(xp.where(w < 0, 0, -w)))
    else:
        from scipy import special

        value = -special.log_ndtr(-w.real)
        if w.dtype.kind == "c":
            value = value + 1j * w.imag * np.exp(log_density.real + value)
    return CumulativeHazard(value, exp(log_density + value))


def _bend(x: Tensor) -> tuple[Tensor, Tensor]:
    """``(exp(x) - 1 - x) / x^2``, and its derivative."""
    xp, is_small = namespace(x), abs(constant(x)) < _SMALL
    near, far = xp.where(is_small, x, 0), xp.where(is_small, 1, x)
    series = series_slope = 0 * near
    for coefficient in reversed(_SERIES):
        series, series_slope = series * near + coefficient, series_slope * near + series
    rise = expm1(far)
    value = (rise - far) / (far * far)
    slope = (rise / far - 2 * value) / far
    return xp.where(is_small, series, value), xp.where(is_small, series_slope, slope)


def _reach(slope: Tensor, curvature: Tensor, q: Tensor) -> Tensor:
    """A length ``y`` by which ``slope * y + curvature * y^2 * bend(q y)`` has reached ``_FALL``."""
    xp = namespace(slope, q)
    flattening, steepening = xp.maximum(-q, 0), xp.maximum(q, 1e-6)
    # This root is for the lower bound 1 / (2 + flattening * y) on the bend.
    square, linear = slope * flattening + curvature, 2 * slope - _FALL * flattening
    root = 4 * _FALL / (linear + xp.hypot(linear, xp.sqrt(8 * _FALL * square)))
    steep = (xp.log1p(_FALL * steepening**2 / curvature) + 1) / steepening
    return xp.where(q > 0, xp.minimum(root, steep), root)


def _upper_integral(start: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """The log integral of ``exp(-x^2 bend(q x))`` from a start above 0, and its slope in ``q``."""
    xp, real = namespace(start, q), constant(start).dtype
    places, weights = (part.astype(real) for part in np.polynomial.legendre.leggauss(_NODES))
    places, bend = (places + 1) / 2, _bend(q * start)[0]
    slope, curvature = start * (1 + q * start * bend), exp(q * start)
    length = _reach(constant(slope), constant(curvature), constant(q))[..., None]
    # Squared places crowd at the start, where the integrand bends most.
    y, q = length * places**2, q[..., None]
    fall = slope[..., None] * y + curvature[..., None] * y * y * _bend(q * y)[0]
    terms, x = length * places * weights * exp(-fall), start[..., None] + y
    total = terms.sum(-1)
    for_q = -xp.sum(terms * x**3 * _bend(q * x)[1], axis=-1) / total
    return log(total) - start * start * bend, for_q


def generalised_gamma_tail(w: Tensor, q: Tensor) -> CumulativeHazard:
    """In Prentice's form, whose density is proportional to ``exp(-w^2 bend(q w))``.

    It is an incomplete gamma function, but no library has the second derivatives of that in its
    shape, and all fail as ``q`` passes 0. Quadrature has neither fault.
    """
    xp = namespace(w, q)
    (above, for_above), (below, for_below) = (_upper_integral(0 * q, side) for side in (q, -q))
    whole = log(exp(above) + exp(below))
    for_whole = exp(above - whole) * for_above - exp(below - whole) * for_below
    # Long before these limits, survival is 0 or 1 to every digit.
    limit = math.log(xp.finfo(constant(w).dtype).max) / 4
    w = xp.where(constant(q * w) > limit, limit / xp.where(constant(q) == 0, 1, q), w)
    is_late = constant(w) > 0
    part, for_part = _upper_integral(xp.where(is_late, w, -w), xp.where(is_late, q, -q))
    earlier = xp.where(is_late, 0, exp(part - whole))
    value = xp.where(is_late, whole - part, -log1p(-earlier))
    for_early = -earlier / (1 - earlier) * (for_part + for_whole)
    rate = exp((-w * w * _bend(q * w)[0] + value) - whole)
    return CumulativeHazard(value, rate, (xp.where(is_late, for_whole - for_part, for_early),))
