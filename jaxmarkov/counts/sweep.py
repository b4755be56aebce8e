"""Run numbered starts over all devices and processes, a batch at a time."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import jax
import numpy as np

from jaxmarkov.counts.census import Census
from jaxmarkov.counts.end_point_file import EndPointFile
from jaxmarkov.counts.grid_starts import GivenStarts, Grid
from jaxmarkov.counts.local_search import launch_search
from jaxmarkov.counts.objective import Objective
from jaxmarkov.runtime.archive import pack, unpack
from jaxmarkov.runtime.devices import collect, deal, start_lanes
from jaxmarkov.runtime.processes import gather, gather_arrays
from jaxmarkov.solvers.multistart import EndPoints

# Multiplications per EM step, summed over one device's batch: a few tenths of a second, which
# bounds both the memory and the work that a kill can lose.
_BATCH_WORK = 2.5e7
_MAX_BATCH = 16384
_PROBE_REFILLS = 16


@dataclass(frozen=True, eq=False)
class Sweep:
    """A local search from every start of a set."""

    objective: Objective
    starts: Grid | GivenStarts
    solver: str
    wide: bool

    @cached_property
    def lanes(self) -> int:
        """How many starts advance side by side on a device."""
        return start_lanes(self.objective.size**2, wide=self.wide)

    @cached_property
    def still_rows(self) -> int:
        """How many of the last rows only ever stay. A grid earns a program of its own."""
        free = self.objective.structure.free
        is_still = (free == np.eye(len(free), dtype=bool)).all(1)
        return int(is_still[:0:-1].cumprod().sum())

    @cached_property
    def capacity(self) -> int:
        """How many starts one device takes in a batch."""
        starts = 2 ** round(np.log2(_BATCH_WORK / self.objective.step_work))
        return max(min(starts, _MAX_BATCH), 8 * self.lanes)

    def launch(self, numbers: np.ndarray) -> Callable[[], EndPoints]:
        """Set this process's devices to work. The function returned waits for the end points."""
        dealt, counts = deal(numbers, self.capacity)
        starts = self.starts.shares(dealt), counts
        ends = launch_search(
            self.objective, starts, self.lanes, solver=self.solver, still_rows=self.still_rows
        )
        return lambda: collect(ends, len(numbers))

    def seconds(self, remaining: int) -> float:
        """Estimate the time left, from starts spread over the whole set. Compile first."""
        most = jax.local_device_count() * min(self.capacity, _PROBE_REFILLS * self.lanes)
        count = min(most, remaining)
        numbers = np.random.default_rng(0).integers(self.starts.count, size=count)
        begun = time.perf_counter()
        iterations = self.launch(numbers)().iterations
        elapsed = time.perf_counter() - begun
        # A short probe ends with most lanes idle, which a full batch hardly does.
        work = int(np.sum(iterations))
        idle = jax.local_device_count() * self.lanes * int(np.max(iterations, initial=0)) / 2
        rate = count / elapsed * (work + idle) / max(work, 1)
        total = float(gather_arrays(np.array(rate)).sum())
        return remaining / total if remaining else 0.0

    def batches(self, done: int, file: EndPointFile | None) -> Iterator[Census]:
        """The census of each next batch of all processes, in the order of the starts' numbers."""
        sizes = gather_arrays(np.array(jax.local_device_count() * self.capacity))
        rank, total = jax.process_index(), self.starts.count

        def launch(first: int) -> tuple[np.ndarray, Callable[[], EndPoints]]:
            # A last, short batch is shared out in the same proportions as a full one.
            size = min(int(sizes.sum()), total - first)
            edges = first + np.r_[0, sizes.cumsum()] * size // sizes.sum()
            numbers = np.arange(edges[rank], edges[rank + 1])
            return numbers, self.launch(numbers)

        def count(numbers: np.ndarray, wait: Callable[[], EndPoints]) -> Census:
            ends = wait()
            if file is not None and len(numbers):
                file.write(int(numbers[0]), ends)
            census = Census.of(self.objective, ends, numbers)
            if jax.process_count() == 1:
                return census
            parts = gather(pack(census.to_arrays()))
            return reduce(Census.merge, (Census.from_arrays(unpack(part)) for part in parts))

        # The devices run the next batch while the host counts the last.
        pending = None
        for first in range(done, total, int(sizes.sum())):
            latest = launch(first)
            if pending is not None:
                yield count(*pending)
            pending = latest
        if pending is not None:
            yield count(*pending)
