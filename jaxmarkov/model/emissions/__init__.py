"""The densities of numeric outcomes. Each module of this package defines one, as ``DENSITY``."""

from abc import ABC, abstractmethod
from importlib import import_module
from pkgutil import iter_modules
from typing import NamedTuple

import numpy as np

from jaxmarkov.kernels.arrays import Tensor

DENSITIES = tuple(module.name for module in iter_modules(__path__))


class Scale(NamedTuple):
    """An outcome's typical value and spread, which keep the unconstrained parameters near 1."""

    centre: float
    spread: float


class Density(ABC):
    """A family of densities. ``raw`` is (parameters, ...), and covariates add to the first.

    Attributes:
        names: The parameters as they are reported.
        positive: Those among them that cannot be negative.
        gives_ratios: Whether a covariate multiplies the first parameter, and does not add to it.
        support: What the values must be, for the message about one that is not.
    """

    names: tuple[str, ...]
    positive: tuple[str, ...] = ()
    gives_ratios: bool = False
    support: str = "a number"

    @abstractmethod
    def parameters(self, raw: Tensor, scale: Scale) -> Tensor:
        """The reported parameters, in the same shape."""

    @abstractmethod
    def log_prob(self, raw: Tensor, values: Tensor, scale: Scale) -> tuple[Tensor, Tensor]:
        """The log density of values that broadcast against ``raw[0]``, and its gradient."""

    @abstractmethod
    def sample(self, parameters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One value for each column of reported parameters."""

    @abstractmethod
    def start(self, means: np.ndarray, deviations: np.ndarray, scale: Scale) -> np.ndarray:
        """Raw parameters (parameters, states) for values with these means and deviations."""

    def is_supported(self, values: np.ndarray) -> np.ndarray:
        """Which values the density can give."""
        return np.ones(len(values), bool)

    def unit(self, scale: Scale) -> float:
        """The reported size of a coefficient that is 1 in the point."""
        return 1.0

    def information(self, scale: Scale) -> float:
        """Roughly the information that one value holds about a raw parameter."""
        return 2.0

    def has_collapsed(self, raw: np.ndarray) -> bool:
        """Whether a state has shrunk onto single values, where the likelihood is unbounded."""
        return False


def density_named(name: str) -> Density:
    """One of ``DENSITIES``."""
    density: Density = import_module(f"{__name__}.{DENSITIES[DENSITIES.index(name)]}").DENSITY
    return density
