"""How covariates change a row of probabilities. Each module of this package is one link."""

from importlib import import_module
from pkgutil import iter_modules
from typing import Protocol, cast

from jaxmarkov.kernels.arrays import Tensor
from jaxmarkov.solvers.multinomial import Normaliser

LINKS = tuple(module.name for module in iter_modules(__path__))
DEFAULT_LINK = "logit"


class Link(Protocol):
    """What a link's module defines. Arrays are (rows, columns, ...), and masks broadcast to them.

    Attributes:
        RATIO: What the exponential of a coefficient is called.
        DESCRIPTION: How a methods paragraph names the link.
        CONSTRAINED: Whether some effects leave the reference entry negative.

    A module may also define ``normaliser``, as :mod:`jaxmarkov.solvers.multinomial` describes it.
    That allows the exact search for cuts. Without it the joint search is used.
    """

    RATIO: str
    DESCRIPTION: str
    CONSTRAINED: bool

    def shares(self, effects: Tensor, free: Tensor, reference: Tensor) -> Tensor:
        """Each row's shares of its free entries. The reference entry's effect is zero."""

    def pull_back(self, gradient: Tensor, shares: Tensor, reference: Tensor) -> Tensor:
        """From a gradient with respect to the shares to that with respect to the effects."""

    def effects(self, shares: Tensor, reference: Tensor) -> Tensor:
        """The inverse of ``shares``, for positive ones."""


def link_named(name: str) -> Link:
    """One of ``LINKS``."""
    return cast("Link", import_module(f"{__name__}.{LINKS[LINKS.index(name)]}"))


def normaliser_of(name: str) -> Normaliser | None:
    """The link's ``normaliser``, if it has one."""
    return getattr(link_named(name), "normaliser", None)
