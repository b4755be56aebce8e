"""The named laws for the time in a state before a move.

A law has a *speed*, which is the move's linear predictor, and up to two raw shapes. A higher speed
always makes the move come sooner. With its raw shapes at zero, a law is the exponential or near it.
The parameters are reported as R's flexsurv names them, for times in cycles.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from jaxmarkov.maths.kernels.arrays import Tensor, constant, exp, expm1, log, namespace
from jaxmarkov.maths.kernels.tails import (
    CumulativeHazard,
    generalised_gamma_tail,
    logistic_tail,
    normal_tail,
)

Slopes = tuple[Tensor, ...]
"""Those of a log hazard in the speed, and then in each raw shape."""


class Law(ABC):
    """``typical`` is a usual duration, at which a law's shapes leave its hazard about the same.

    Attributes:
        title: Its name in a paper.
        names: The parameters as they are reported.
        real: Those among them that can be negative.
        multiplies: What covariates multiply: the ``"hazard"``, or the ``"speed of time"``.
    """

    title: str
    names: tuple[str, ...]
    real: tuple[str, ...] = ()
    multiplies: str = "hazard"

    @abstractmethod
    def log_hazard(
        self, speed: Tensor, shapes: Sequence[Tensor], duration: Tensor, typical: float
    ) -> tuple[Tensor, Slopes]:
        """The log of the cumulative hazard over one cycle of a stay, which counts from 1."""

    @abstractmethod
    def parameters(self, speed: Tensor, shapes: Sequence[Tensor], typical: float) -> list[Tensor]:
        """The reported ones."""


class Exponential(Law):
    """The hazard is ``rate``."""

    title, names = "exponential", ("rate",)

    def log_hazard(
        self, speed: Tensor, shapes: Sequence[Tensor], duration: Tensor, typical: float
    ) -> tuple[Tensor, Slopes]:
        return speed, (1,)

    def parameters(self, speed: Tensor, shapes: Sequence[Tensor], typical: float) -> list[Tensor]:
        return [np.exp(speed)]


class Weibull(Law):
    """The cumulative hazard is ``(t / scale) ** shape``."""

    title, names = "Weibull", ("shape", "scale")

    def log_hazard(
        self, speed: Tensor, shapes: Sequence[Tensor], duration: Tensor, typical: float
    ) -> tuple[Tensor, Slopes]:
        xp, shape, is_later = namespace(speed, duration), exp(shapes[0]), duration > 1
        by_end = shape * xp.log(duration / typical)
        # The log of the part of the cumulative hazard that lies before the cycle.
        before = shape * xp.log1p(-1 / xp.where(is_later, duration, 2))
        within = -expm1(before)
        value = speed + float(np.log(typical)) + by_end + is_later * log(within)
        return value, (1, by_end - is_later * before * exp(before) / within)

    def parameters(self, speed: Tensor, shapes: Sequence[Tensor], typical: float) -> list[Tensor]:
        shape = np.exp(shapes[0])
        return [shape, typical * np.exp(-(speed + np.log(typical)) / shape)]


class Gompertz(Law):
    """The hazard is ``rate * exp(shape * t)``. Under a negative shape, some never make the move."""

    title, names, real = "Gompertz", ("shape", "rate"), ("shape",)

    def log_hazard(
        self, speed: Tensor, shapes: Sequence[Tensor], duration: Tensor, typical: float
    ) -> tuple[Tensor, Slopes]:
        xp, half = namespace(speed, duration), shapes[0] / (2 * typical)
        # The hazard's mean over a cycle is sinh(half) / half times that at its middle.
        is_small = abs(constant(half)) < 0.01
        far = xp.where(is_small, 1, half)
        series = half**2 / 6 - half**4 / 180 + half**6 / 2835
        excess = xp.where(is_small, series, log(xp.sinh(far) / far))
        series_slope = half / 3 - half**3 / 45 + 2 * half**5 / 945
        excess_slope = xp.where(is_small, series_slope, 1 / xp.tanh(far) - 1 / far)
        middle = (duration - 0.5) / typical - 1
        return speed + shapes[0] * middle + excess, (1, middle + excess_slope / (2 * typical))

    def parameters(self, speed: Tensor, shapes: Sequence[Tensor], typical: float) -> list[Tensor]:
        return [shapes[0] / typical, np.exp(speed - shapes[0])]


class AcceleratedLaw(Law):
    """The log time is ``-speed + exp(shapes[0]) * w``, for a ``w`` of some standard form."""

    multiplies = "speed of time"

    @abstractmethod
    def tail(self, w: Tensor, shapes: Sequence[Tensor]) -> CumulativeHazard:
        """That of the standard form, which may have further ``shapes``."""

    def log_hazard(
        self, speed: Tensor, shapes: Sequence[Tensor], duration: Tensor, typical: float
    ) -> tuple[Tensor, Slopes]:
        xp, precision = namespace(speed, duration), exp(-shapes[0])
        rounding = float(xp.finfo(constant(speed).dtype).eps)
        # Very late in a stay, the ends of one cycle differ in too few digits. A wider span serves.
        half = xp.maximum(0.5, duration * rounding ** (1 / 3))

        def by(time: Tensor) -> list[Tensor]:
            w = (xp.log(xp.where(time > 0, time, 1)) + speed) * precision
            value, slope, others = self.tail(w, shapes[1:])
            return [(time > 0) * part for part in (value, slope * precision, -slope * w, *others)]

        ends = zip(by(duration - 0.5 + half), by(duration - 0.5 - half), strict=True)
        rise, *slopes = (late - early for late, early in ends)
        is_seen = constant(rise) > rounding**4
        rise = xp.where(is_seen, rise, rounding**4)
        return log(rise / (2 * half)), tuple(is_seen * slope / rise for slope in slopes)


class LogLogistic(AcceleratedLaw):
    """Survival is ``1 / (1 + (t / scale) ** shape)``."""

    title, names = "log-logistic", ("shape", "scale")

    def tail(self, w: Tensor, shapes: Sequence[Tensor]) -> CumulativeHazard:
        return logistic_tail(w)

    def parameters(self, speed: Tensor, shapes: Sequence[Tensor], typical: float) -> list[Tensor]:
        return [np.exp(-shapes[0]), np.exp(-speed)]


class LogNormal(AcceleratedLaw):
    """The log time is normal."""

    title, names, real = "log-normal", ("meanlog", "sdlog"), ("meanlog",)

    def tail(self, w: Tensor, shapes: Sequence[Tensor]) -> CumulativeHazard:
        return normal_tail(w)

    def parameters(self, speed: Tensor, shapes: Sequence[Tensor], typical: float) -> list[Tensor]:
        return [-speed, np.exp(shapes[0])]


class GeneralisedGamma(AcceleratedLaw):
    """Prentice's form, which is the Weibull at a ``Q`` of 1 and the log-normal at 0."""

    title, names, real = "generalised gamma", ("mu", "sigma", "Q"), ("mu", "Q")

    def tail(self, w: Tensor, shapes: Sequence[Tensor]) -> CumulativeHazard:
        return generalised_gamma_tail(w, 1 + shapes[0])

    def parameters(self, speed: Tensor, shapes: Sequence[Tensor], typical: float) -> list[Tensor]:
        return [-speed, np.exp(shapes[0]), 1 + shapes[1]]


CONSTANT = "exponential"
LAWS: dict[str, Law] = {
    CONSTANT: Exponential(),
    "weibull": Weibull(),
    "gompertz": Gompertz(),
    "loglogistic": LogLogistic(),
    "lognormal": LogNormal(),
    "gengamma": GeneralisedGamma(),
}
MOST_SHAPES = max(len(law.names) for law in LAWS.values()) - 1
