"""Whether a likelihood runs in NumPy or on a device.

The choice rests on the size of the problem alone, never on a clock or on what is cached, so a seed
gives the same answer each time. Making it does not import JAX.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxmarkov.engine.device.packing import has_clock, seconds_for_a_gradient
from jaxmarkov.engine.units import GOES_ON, Units
from jaxmarkov.errors import InputError
from jaxmarkov.model.spec import Model
from jaxmarkov.runtime.workers import has_accelerator

if TYPE_CHECKING:
    from jaxmarkov.engine.device.device_likelihood import DeviceLikelihood

BACKENDS = ("auto", "numpy", "jax")
NO_CLOCKS_ON_DEVICE = (
    "A model of rates with a clock runs in NumPy alone, which has no posterior draws."
)
# Rough seconds on one core: to import JAX and compile a fit, and for a compiled step of a search.
_START_UP = 7.0
_STEP_ON_DEVICE = 1e-4
# The estimates are rough, so the device must win even if it is this many times slower than thought.
_MARGIN = 1.5
# The same in NumPy: for one cell of a product of matrices, and for Python to get through a step.
_CELL_ON_HOST = 1e-8
_STEP_ON_HOST = 1e-5
# The same where stays are followed cycle by cycle.
_STAY_CELL_ON_HOST = 4e-8
_CYCLE_ON_HOST = 2e-5


def _seconds_in_stays(units: Units, model: Model) -> float:
    assert units.stays is not None
    size = len(model.parent)
    cells = units.ticks @ (size + units.stays.window * model.timed.sum()).astype(float) * size
    # Where patterns are many, so are the matrices, each of which costs as much as a few places.
    cells += min(units.cycles.sum(), len(units.design) * units.stays.slot.max()) * 2.0 * size**2
    longest = np.add.reduceat(units.ticks, np.flatnonzero(units.moves.opens != GOES_ON)).max()
    return float(cells * _STAY_CELL_ON_HOST + longest * _CYCLE_ON_HOST)


def _seconds_on_host(units: Units, model: Model) -> float:
    """Roughly, for one gradient."""
    copies = model.classes * (1 if model.random is None else 1.5 * model.random.nodes)
    cycles, opens = units.spans.end - units.spans.start, units.moves.opens != GOES_ON
    if units.stays is not None and units.cohort is not None and not units.cohort.changes:
        return _seconds_in_stays(units, model) * copies
    if has_clock(model) or model.is_timed:
        products = 2 * cycles.sum()
    else:
        products = (1 + 2 * model.varies * np.log2(cycles + 1)).sum()
    longest = np.diff(np.flatnonzero(opens), append=len(opens)).max()
    cells = (products + len(opens) * (longest > 1)) * len(model.parent) ** 2
    return float(cells * copies * _CELL_ON_HOST + longest * _STEP_ON_HOST)


@dataclass(frozen=True, eq=False)
class DeviceOption:
    """A likelihood that can be put on a device when it is needed there.

    Attributes:
        backend: One of ``BACKENDS``.
        like: Another likelihood of the same model, whose programs this one is to share.
    """

    model: Model
    find_units: Callable[[], Units]
    backend: str = BACKENDS[0]
    like: "DeviceLikelihood | None" = None

    @property
    def _is_possible(self) -> bool:
        """A device follows a clock step by step, and rates have far too many steps."""
        return not (self.model.has_rates and has_clock(self.model))

    @cached_property
    def units(self) -> Units:
        return self.find_units()

    @cached_property
    def likelihood(self) -> "DeviceLikelihood":
        from jaxmarkov.engine.device.device_likelihood import DeviceLikelihood

        if not self._is_possible:
            raise InputError(f"{NO_CLOCKS_ON_DEVICE} Use --draws-from bootstrap.")
        return DeviceLikelihood.of(self.units, self.model, self.like)

    def is_repaid(self, evaluations: float) -> bool:
        """Whether to make so many evaluations on the device."""
        if self.backend != "auto" or not self._is_possible:
            return self.backend == "jax"
        on_host = _seconds_on_host(self.units, self.model)
        if evaluations * on_host < _START_UP:
            return False
        if has_accelerator():
            return True
        # The host interpolates between the many nodes that large groups need.
        if self.units.groups is not None:
            return False
        on_device = _MARGIN * seconds_for_a_gradient(self.units, self.model) + _STEP_ON_DEVICE
        return evaluations * (on_host - on_device) > _START_UP
