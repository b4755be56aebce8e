"""A cohort's blocks on the devices, behind the same methods as the likelihood in NumPy.

The blocks are sent once. After that only points, values and derivatives cross, and weights when
they change. Each process of a ``jax.distributed`` run holds only its own share of the blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxmarkov.engine.device.blocks import Blocks, Capacity, in_blocks
from jaxmarkov.engine.device.curvature import Derivatives, HessianPlan, columns
from jaxmarkov.engine.device.forward import Setting, subject_logs
from jaxmarkov.engine.device.packing import seconds_for_a_gradient
from jaxmarkov.engine.device.totals import Care, mapped, value_and_gradient, with_care
from jaxmarkov.engine.device.weighted_lanes import has_idle_lanes, weighted_first
from jaxmarkov.engine.host_likelihood import lifted, reported
from jaxmarkov.engine.units import Groups, Units, steady_terms
from jaxmarkov.maths.kernels.arrays import Tensor, add_at
from jaxmarkov.model.spec import Model
from jaxmarkov.runtime.compilation import program_for
from jaxmarkov.runtime.devices import block_sizes
from jaxmarkov.runtime.processes import process_place
from jaxmarkov.runtime.workers import Progress, total_over

# With fewer steps than this for each device, they would spend their time waiting for each other.
_STEPS_FOR_A_DEVICE = 2048
# A sample shares the programs of a cohort up to this size, and is padded to the size for that.
_SHARED_BYTES = 2**26


@dataclass(eq=False)
class _Resident:
    """What is on the devices.

    Attributes:
        used: Which blocks are not empty.
        subject: The blocks' field of that name, kept on the host to put weights in their places.
        programs: Those that have been compiled, by their purpose and their arguments' shapes.
        weighted: The latest weights that were sent, the blocks under them, and which are used.
    """

    blocks: Blocks
    used: Array
    subject: np.ndarray
    devices: list[Any]
    programs: dict[object, Callable[..., Any]]
    steady_terms: tuple[int, ...]
    weighted: tuple[np.ndarray, Blocks, Array] | None = None
    care: Care = "flagged"


def _sent(tree: Any, devices: list[Any]) -> Any:
    """Arrays on the devices, shared out along their first axis."""
    sharding = NamedSharding(Mesh(devices, ("blocks",)), PartitionSpec("blocks"))
    with jax.enable_x64(True):
        return jax.device_put(tree, sharding if len(devices) > 1 else devices[0])


def _logs_and_slopes(
    model: Model, care: Care, blocks: Blocks, _: Array, given: tuple[Setting, Array, Array]
) -> tuple[tuple[Array, Array], Array]:
    """Each place's log-likelihood at a point, and its slopes (blocks, directions, places)."""

    def of_block(block: Blocks, shared: tuple[Setting, Array, Array]) -> Any:
        setting, point, directions = shared

        def compute(arithmetic: Any) -> tuple[tuple[Array, Array], Array]:
            def logs(at: Array, slack: Array) -> Array:
                return subject_logs(model, at, block, setting, arithmetic(slack))

            # One more direction is that of the slack.
            tangents = jnp.vstack([directions, 0 * point]), jnp.append(0 * directions.sum(1), 1)
            along = partial(jax.jvp, logs, (lifted(model, point), 0 * point[0]))
            values, slopes = jax.vmap(along, out_axes=(None, 0))(tangents)
            return (values, slopes[:-1]), slopes[-1] + 0 * values

        return with_care(compute, model, care)

    log_terms, doubted = mapped(of_block, blocks, given)
    return log_terms, doubted.sum()


@dataclass(frozen=True, eq=False)
class DeviceLikelihood:
    """A model with its data. Points are (entries, batch), and the methods take and give NumPy's.

    Attributes:
        processes: How many share the blocks.
    """

    model: Model
    units: Units
    processes: int
    _resident: _Resident = field(repr=False)

    @classmethod
    def of(
        cls,
        units: Units,
        model: Model,
        like: "DeviceLikelihood | None" = None,
        *,
        is_whole: bool = False,
    ) -> Self:
        """Send this process's share. It takes the sizes of ``like``, to share its programs."""
        (process, processes), capacity = (0, 1) if is_whole else process_place(), None
        devices = jax.local_devices()[: max(len(units.moves.span) // _STEPS_FOR_A_DEVICE, 1)]
        if like is not None and like.bytes_on_devices <= _SHARED_BYTES:
            devices = like._resident.devices
            capacity = Capacity.of(like._resident.blocks, len(devices))
        blocks, used = in_blocks(
            units,
            model,
            np.zeros(units.count),
            least_blocks=processes * len(devices),
            devices=processes * len(devices),
            mine=slice(process * len(devices), (process + 1) * len(devices)),
            like=capacity,
        )
        programs = {} if like is None else like._resident.programs
        sent, is_used = _sent((replace(blocks, weights=None), used), devices)
        steady = () if units.cohort is None or model.is_timed else steady_terms(units.cohort, model)
        if like is not None and set(like._resident.steady_terms) <= set(steady):
            steady = like._resident.steady_terms
        resident = _Resident(sent, is_used, blocks.subject, devices, programs, steady)
        return cls(model, units, processes, resident)

    def with_model(self, model: Model) -> Self:
        """The same data under other cuts or another quadrature, which are data too."""
        return replace(self, model=model)

    def with_nodes(self, count: int) -> Self:
        return self.with_model(self.model.with_nodes(count))

    @property
    def design(self) -> np.ndarray:
        return self.units.design

    @property
    def groups(self) -> Groups | None:
        return self.units.groups

    @property
    def is_whole(self) -> bool:
        """Whether this process holds all of the blocks."""
        return self.processes == 1

    def whole(self) -> Self:
        """With all of the blocks in this process, as ``traced`` needs."""
        return self if self.is_whole else self.of(self.units, self.model, is_whole=True)

    @property
    def bytes_on_devices(self) -> int:
        return sum(leaf.nbytes for leaf in jax.tree.leaves(self._resident.blocks))

    @cached_property
    def work(self) -> float:
        """Roughly the seconds for one point, on one core."""
        return seconds_for_a_gradient(self.units, self.model)

    @property
    def width(self) -> int:
        """The most points that climb side by side."""
        return block_sizes().points

    @property
    def care(self) -> Care:
        """The careful pass is compiled only once a result that matters has been in doubt."""
        return self._resident.care

    def take_care(self) -> None:
        self._resident.care = "guarded"

    def of_subjects(self, weights: np.ndarray) -> np.ndarray:
        """The weights of the rows of ``subject_logs``, from the subjects'."""
        return weights if self.groups is None else self.groups.weights(weights)

    def pooled(self, weights: np.ndarray) -> np.ndarray:
        """The weights that ``evaluate`` takes, from the subjects'."""
        return self.units.weights(weights)

    def data(self, weights: np.ndarray | None) -> tuple[Blocks, Array]:
        """The blocks and which are used. Weights (units, sets) become (blocks, sets, places)."""
        resident = self._resident
        if weights is None:
            return resident.blocks, resident.used
        if resident.weighted is None or resident.weighted[0] is not weights:
            placed = np.vstack([weights, 0 * weights[:1]])[resident.subject].swapaxes(1, 2)
            blocks = replace(resident.blocks, weights=_sent(placed.astype(float), resident.devices))
            data = blocks, resident.used
            if has_idle_lanes(self.units, blocks, weights):
                data = self._called("weighted first", weighted_first, (blocks,))
            resident.weighted = weights, *data
        return resident.weighted[1:]

    def _called(self, purpose: object, function: Callable[..., Any], arguments: Any) -> Any:
        """The function's result on the devices. It is compiled once for each purpose and shape."""
        resident, (leaves, structure) = self._resident, jax.tree.flatten(arguments)
        key = purpose, structure, tuple(map(np.shape, leaves)), len(resident.devices)
        with jax.enable_x64(True):
            if key not in resident.programs:
                resident.programs[key] = program_for(function, arguments, resident.devices)
            return resident.programs[key](*arguments)

    def run(
        self, purpose: str, function: Callable[..., Any], weights: np.ndarray | None, given: Any
    ) -> Any:
        """``function(care, blocks, used, given)``, with its result in NumPy."""
        key, arguments = (purpose, self.care, self._resident.steady_terms), self.data(weights)
        return jax.device_get(self._called(key, partial(function, self.care), (*arguments, given)))

    def _sums(self, compute: Callable[[], tuple[Any, ...]]) -> tuple[Tensor, ...]:
        """Some arrays, added over the processes. The last counts the blocks that are in doubt."""
        *sums, doubted = total_over(
            lambda _: tuple(map(np.asarray, compute())), range(self.processes)
        )
        if not doubted:
            return tuple(sums)
        self.take_care()
        return self._sums(compute)

    def _gradient(self, care: Care, blocks: Blocks, used: Array, given: tuple[Any, ...]) -> Any:
        weighted, point = (
            replace(blocks, weights=blocks.weights[:, 0]),
            lifted(self.model, given[2]),
        )
        return value_and_gradient(self.model, care, weighted, used, given[0], given[1], point)

    def traced(self, care: Care, data: tuple[Blocks, Array], point: Array) -> tuple[Array, Array]:
        """The value and the gradient inside a caller's program; minus infinity where in doubt."""
        given = Setting.of(self.model), np.float64(0), point
        value, gradient, doubted = self._gradient(care, *data, given)
        return jnp.where(doubted > 0, -jnp.inf, reported(value)), gradient

    def evaluate(self, points: Tensor, weights: Tensor, barrier: float) -> tuple[Tensor, Tensor]:
        """The values and the gradients, for pooled weights (units, batch or 1)."""

        def at(number: int) -> tuple[Tensor, ...]:
            point_weights = weights if weights.shape[1] == 1 else weights[:, [number]]
            given = Setting.of(self.model), np.float64(barrier), points[:, number]
            return self._sums(lambda: self.run("gradient", self._gradient, point_weights, given))

        values, gradients = zip(*map(at, range(points.shape[1])), strict=True)
        return reported(np.array(values)), np.stack(gradients, axis=1)

    def _in_groups(self, directions: np.ndarray) -> np.ndarray:
        """(groups, width, entries) from (count, entries), padded with zeros."""
        groups = max(-(-len(directions) // block_sizes().directions), 1)
        width = max(-(-len(directions) // groups), 1)
        padded = np.pad(directions, ((0, groups * width - len(directions)), (0, 0)))
        return padded.reshape(groups, width, -1)

    def derivatives(
        self, point: np.ndarray, weights: np.ndarray, barrier: float, progress: Progress | None
    ) -> tuple[np.float64, np.ndarray, np.ndarray]:
        """The value, gradient and Hessian at one point, by autodiff."""
        plan = self.hessian_plan(len(point))

        def function(care: Care, blocks: Blocks, used: Array, given: Any) -> Any:
            weighted = replace(blocks, weights=blocks.weights[:, 0])
            (totals, changes), doubted = columns(self.model, plan, care, weighted, used, given)
            return *totals[:2], *changes, doubted

        groups, parts = self._in_groups(np.eye(len(point))[plan.direct]), []
        for directions in groups:
            given = Setting.of(self.model), np.float64(barrier), point, directions
            parts.append(self._sums(partial(self.run, "curvature", function, weights, given)))
            if progress is not None:
                progress("Curvature", len(parts), len(groups))
        values, gradients, *along = zip(*parts, strict=True)
        changes = Derivatives(*(np.concatenate(part)[: len(plan.direct)] for part in along))
        hessian = plan.hessian(changes)
        return np.float64(reported(values[0])), gradients[0], (hessian + hessian.T) / 2

    def hessian_plan(self, size: int) -> HessianPlan:
        """For a point with so many entries."""
        return HessianPlan.of(self.model, self._resident.steady_terms, size)

    def _logs_and_slopes(self, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """(subjects, 1 + directions)."""
        subject, given = self._resident.subject, (Setting.of(self.model), point, directions)

        def compute() -> tuple[np.ndarray, np.ndarray]:
            function = partial(_logs_and_slopes, self.model)
            (logs, slopes), doubted = self.run("subjects", function, None, given)
            by_unit = np.zeros((self.units.count + 1, 1 + len(directions)))
            by_unit[subject] = np.concatenate([logs[:, None], slopes], axis=1).swapaxes(1, 2)
            return by_unit[:-1], doubted

        (by_unit,), pool = self._sums(compute), self.units.pool
        if pool is None:
            return np.asarray(by_unit)
        sums = np.zeros((pool.subject[-1] + 1, by_unit.shape[1]))
        times = np.reshape(pool.times, (-1, 1))
        return np.asarray(add_at(sums, pool.subject, times * by_unit[pool.unit]))

    def subject_logs(self, points: np.ndarray) -> np.ndarray:
        """(subjects, batch) each one's log-likelihood, which is finite until ``reported``."""
        none = np.zeros((0, len(points)))
        return np.hstack([self._logs_and_slopes(point, none) for point in points.T])

    def scores(self, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The slope of each of ``subject_logs`` along some directions (entries, count)."""
        parts = [
            self._logs_and_slopes(point, group)[:, 1:] for group in self._in_groups(directions.T)
        ]
        return np.hstack(parts)[:, : directions.shape[1]]
