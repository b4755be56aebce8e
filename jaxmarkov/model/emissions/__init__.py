"""The densities of numeric outcomes. Each module of this package defines one, as ``DENSITY``."""

from abc import ABC, abstractmethod
from importlib import import_module
from pkgutil import iter_modules
from typing import NamedTuple

import numpy as np

from jaxmarkov.maths.kernels.arrays import Tensor

DENSITIES = tuple(module.name for module in iter_modules(__path__))


class Scale(NamedTuple):
    """An outcome's typical value and spread, which keep the unconstrained parameters near 1.

    A joint outcome has an array of each, with an entry for each column.
    """

    centre: Tensor
    spread: Tensor


class Density(ABC):
    """A family of densities. ``raw`` is (parameters, ...), and covariates add to the first.

    Attributes:
        names: The parameters as they are reported.
        positive: Those among them that cannot be negative.
        shared: The raw parameters that all states have in common.
        shifted: How many of the first parameters covariates add to.
        gives_ratios: Whether a covariate multiplies the first parameter, and does not add to it.
        support: What the values must be, for the message about one that is not.
        is_discrete: Whether they are whole numbers.
        has_labels: Whether they are the positions of ordered labels.
        is_joint: Whether they have a last axis of several columns, any of which can be NaN.
        has_trials: Whether they are successes. The trials then follow the raw parameters, and the
            reported ones, as one more.
    """

    names: tuple[str, ...]
    positive: tuple[str, ...] = ()
    shared: tuple[int, ...] = ()
    shifted: int = 1
    gives_ratios: bool = False
    support: str = "a number"
    is_discrete: bool = False
    has_labels: bool = False
    is_joint: bool = False
    has_trials: bool = False

    @abstractmethod
    def parameters(self, raw: Tensor, scale: Scale) -> Tensor:
        """The reported parameters, on the first axis."""

    @abstractmethod
    def log_prob(self, raw: Tensor, values: Tensor, scale: Scale) -> tuple[Tensor, Tensor]:
        """The log density of values that broadcast against ``raw[0]``, and its gradient."""

    @abstractmethod
    def cdf(self, parameters: np.ndarray, values: np.ndarray, column: int = 0) -> np.ndarray:
        """The probability of at most each value, from the reported parameters."""

    @abstractmethod
    def sample(self, parameters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One value for each column of reported parameters."""

    @abstractmethod
    def start(self, means: np.ndarray, deviations: np.ndarray, scale: Scale) -> np.ndarray:
        """Raw parameters (parameters, states) for values with these means and deviations."""

    @property
    def width(self) -> int:
        """How many raw parameters a state has."""
        return len(self.names) + self.has_trials

    def sized(self, levels: tuple[str, ...]) -> "Density":
        """The density for some labels or columns, if its parameters depend on them."""
        return self

    def bounds(self, name: str) -> str:
        """What a reported parameter can be, for its interval."""
        return "positive" if name in self.positive else "real"

    def transformed(self, values: np.ndarray) -> np.ndarray:
        """The values on which the scale and the starts are measured."""
        return values

    def is_supported(self, values: np.ndarray) -> np.ndarray:
        """Which values the density can give."""
        return np.ones(len(values), bool)

    def unit(self, scale: Scale) -> Tensor:
        """The reported size of a coefficient that is 1 in the point."""
        return 1.0

    def information(self, scale: Scale) -> float:
        """Roughly the information that one value holds about a raw parameter."""
        return 2.0

    def has_collapsed(self, raw: np.ndarray) -> bool:
        """Whether a state has shrunk onto single values, where the likelihood is unbounded."""
        return False


def density_named(name: str, levels: tuple[str, ...] = ()) -> Density:
    """One of ``DENSITIES``, for an outcome's labels or columns if it has any."""
    density: Density = import_module(f"{__name__}.{DENSITIES[DENSITIES.index(name)]}").DENSITY
    return density.sized(levels) if levels else density


def is_joint(kind: str) -> bool:
    """Whether an outcome of this kind spans several columns."""
    return kind in DENSITIES and density_named(kind).is_joint


def has_trials(kind: str) -> bool:
    """Whether an outcome of this kind counts successes."""
    return kind in DENSITIES and density_named(kind).has_trials


def has_labels(kind: str) -> bool:
    """Whether an outcome of this kind is read as labels, and not as numbers."""
    return kind == "categorical" or (kind in DENSITIES and density_named(kind).has_labels)
