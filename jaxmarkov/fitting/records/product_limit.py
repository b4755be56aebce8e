"""The Kaplan-Meier estimate in whole cycles, with late entry and weights."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np


class Curve(NamedTuple):
    """Values for every cycle after the earliest entry. One is at risk in the cycles after entry.

    Attributes:
        log_variance: That of the logarithm of ``survival``.
    """

    times: np.ndarray
    at_risk: np.ndarray
    events: np.ndarray
    survival: np.ndarray
    log_variance: np.ndarray

    def band(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise limits on the log(-log) scale."""
        with np.errstate(divide="ignore", invalid="ignore"):
            width = (
                NormalDist().inv_cdf((1 + level) / 2)
                * np.sqrt(self.log_variance)
                / -np.log(self.survival)
            )
            return self.survival ** np.exp(width), self.survival ** np.exp(-width)


def covering(begin: np.ndarray, end: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """For each step from 0, the weight of the spans ``[begin, end)`` that hold it."""
    change = np.bincount(begin, weights, size + 1) - np.bincount(end, weights, size + 1)
    return change.cumsum()[:size]


def product_limit(
    begin: np.ndarray,
    end: np.ndarray,
    event: np.ndarray,
    weights: np.ndarray,
    *,
    surveyed: bool = False,
    competes: np.ndarray | None = None,
) -> Curve:
    """From each subject's entry, exit, and whether the exit is an event.

    The variance is Greenwood's, with the squares of ``surveyed`` weights in its residuals. One
    whose exit ``competes`` with the event was open to it for half of that cycle, on average.
    """
    origin = int(begin.min())
    size = int(end.max()) - origin

    def counted(each: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those at risk, the cycles that they were open to the event, and the events."""
        present = covering(begin - origin, end - origin, each, size).round(9)
        lost = 0 if competes is None else np.bincount(end - origin, each * competes, size + 1)[1:]
        return present, present - lost / 2, np.bincount(end - origin, each * event, size + 1)[1:]

    at_risk, exposed, events = counted(weights)
    _, in_all, in_events = counted(weights**2 if surveyed else weights)
    hazard = np.minimum(events / np.where(exposed > 0, exposed, 1), 1)
    squares = in_events * (1 - hazard) ** 2 + (in_all - in_events) * hazard**2
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = np.where(events > 0, squares / (exposed - events) ** 2, 0).cumsum()
    return Curve(origin + 1 + np.arange(size), at_risk, events, np.cumprod(1 - hazard), variance)
