"""Running the forward-backward kernels, in NumPy or as compiled programs.

A program takes tables and steps that are padded to fixed sizes. It knows no parameter, mask or
formula, so the one for a number of states serves every later model and data set.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmarkov.kernels.arrays import Tensor, constant, exp, is_traced, log, look_up
from jaxmarkov.kernels.streams import Passed, Streams, few_rows, log_pass, scaled_pass
from jaxmarkov.runtime.compilation import cached_program
from jaxmarkov.runtime.workers import compiled_lanes, current_device, has_accelerator

STEPS_IN_A_LANE = 256
MOST_OPERATORS = 4096
# Evidence is kept above the exponential of this, so that its loss shows in the scaled pass.
_LEAST_LOG = -650.0
# What has underflowed can only come to matter in a history whose terms multiply to less than this.
_SAFE_LOG = -600.0


def _grown(size: int, least: int) -> int:
    """The capacity for a size. Only a very long history needs more than the least."""
    return least if size <= least else _grown(size, 4 * least)


def _padded(array: np.ndarray, axis: int, size: int, dtype: type = float) -> np.ndarray:
    padded: np.ndarray = np.zeros((*array.shape[:axis], size, *array.shape[axis + 1 :]), dtype)
    padded[(slice(None),) * axis + (slice(array.shape[axis]),)] = array
    return padded


def _pass(tables: tuple[Tensor, ...], streams: Streams, *, in_logs: bool, tuned: bool) -> Passed:
    if in_logs:
        operators, factors, logs, weights = tables
        return log_pass(operators, factors, logs, weights, streams)
    operators, evidence, weights = (*tables, None)[:3]
    return scaled_pass(operators, evidence, weights, streams, tuned=tuned)


def _kernel(tables: tuple[Tensor, ...], streams: Streams, *, in_logs: bool) -> Passed:
    """The operators and their gradient go entry by entry, as the pass gathers them.

    XLA cancels the transposes, and the host need only turn the entries that are in use.
    """
    tables = tables[0].transpose(1, 2, 0, 3), *tables[1:]
    found = _pass(tables, streams, in_logs=in_logs, tuned=tables[0].shape[-1] == 1)
    if len(tables) == 2:
        return found
    return found._replace(for_operators=found.for_operators.transpose(2, 0, 1, 3))


def _kernel_with_tangent(
    tables: tuple[Tensor, ...], tangents: tuple[Tensor, ...], streams: Streams, *, in_logs: bool
) -> tuple[Passed, Passed]:
    import jax

    return jax.jvp(lambda *at: _kernel(at, streams, in_logs=in_logs), tables, tangents)


@dataclass(frozen=True, eq=False)
class Passes:
    """The passes over one batch's steps."""

    streams: Streams
    is_compiled: bool

    @cached_property
    def _padded_streams(self) -> Streams:
        steps = len(self.streams.operator)
        capacity = _grown(steps, STEPS_IN_A_LANE)
        operator, evidence = (_padded(part, 0, capacity, np.int32) for part in self.streams[:2])
        # The last row of evidence says nothing, which makes the unused steps harmless.
        evidence[steps:] = self.streams.evidence.max()
        return Streams(operator, evidence, np.int32(self.streams.openings), np.int32(steps))

    @property
    def width(self) -> int:
        """The points in one call. They fill a GPU, or the vector registers if lanes are few."""
        is_full = self.streams.operator.shape[1] == compiled_lanes()[0]
        return 1 if is_full and not has_accelerator() else 8

    def _compiled(self, tables: tuple[np.ndarray, ...], *, in_logs: bool) -> Passed:
        """An imaginary part goes through the program as a tangent."""
        streams, (size, rows, batch) = self._padded_streams, tables[1].shape
        count, tables = tables[0].shape[2], (tables[0].transpose(2, 0, 1, 3), *tables[1:])
        evidence = few_rows(size) if rows <= few_rows(size) else streams.operator.size + 1
        operators = 2 if count == 2 else _grown(count, MOST_OPERATORS)
        shapes = [(0, operators), *[(1, evidence)] * (1 + in_logs), (0, len(streams.operator))]
        kept: Tensor = np.s_[: streams.used], np.s_[:count], np.s_[:, :rows], np.s_[:]
        kept = kept if len(tables) > 2 else (kept[0], *[np.s_[:]] * 3)
        options, results = {"in_logs": in_logs, "device": current_device()}, []

        def padded(parts: list[np.ndarray]) -> tuple[np.ndarray, ...]:
            return tuple(_padded(part, *shape) for part, shape in zip(parts, shapes, strict=False))

        def trimmed(found: Passed) -> list[np.ndarray]:
            return [np.asarray(part)[where] for part, where in zip(found, kept, strict=True)]

        for first in range(0, batch, self.width):
            members = np.arange(first, first + self.width)
            given = [table[..., np.minimum(members, table.shape[-1] - 1)] for table in tables]
            real = padded([part.real for part in given])
            if tables[0].dtype.kind != "c":
                results.append(trimmed(cached_program(_kernel)(real, streams, **options)))
                continue
            tangents = padded([part.imag for part in given])
            found = cached_program(_kernel_with_tangent)(real, tangents, streams, **options)
            results.append([a + 1j * b for a, b in zip(*map(trimmed, found), strict=True)])
        whole = Passed(
            *(np.concatenate(parts, axis=-1)[..., :batch] for parts in zip(*results, strict=True))
        )
        if len(tables) == 2:
            return whole
        return whole._replace(for_operators=whole.for_operators.transpose(1, 2, 0, 3))

    def _run(self, *tables: Tensor, in_logs: bool = False) -> Passed:
        # The pass in logarithms is seldom needed, so it is compiled for long histories alone.
        if self.is_compiled and not is_traced(*tables) and not (in_logs and self.width == 1):
            return self._compiled(tables, in_logs=in_logs)
        return _pass(tables, self.streams, in_logs=in_logs, tuned=False)

    def _scaled(
        self, operators: Tensor, factors: Tensor, logs: Tensor | None, *weights: Tensor
    ) -> tuple[Passed, Tensor]:
        """The scaled pass with its terms as logarithms, and what each of those still lacks."""
        densities, lacking = 1.0, 0.0
        if logs is not None:
            shifts = np.where(factors.real > 0, logs.real, -np.inf).max(0)
            shifts = np.where(np.isfinite(shifts), shifts, 0)
            relative, lacking = logs - shifts, look_up(shifts, self.streams.evidence)
            densities = exp(relative - relative.real + np.clip(relative.real, _LEAST_LOG, 200))
        found = self._run(operators, factors * densities, *weights)
        for_evidence = found.for_evidence * (densities if weights else 1)
        return found._replace(terms=log(found.terms), for_evidence=for_evidence), lacking

    def terms(self, operators: Tensor, factors: Tensor, logs: Tensor | None) -> Tensor:
        """The log terms alone, which need no backward pass unless a history is very unlikely."""
        if not is_traced(operators):
            found, lacking = self._scaled(operators, factors, logs)
            sums, opens = found.terms.real.cumsum(0), self.streams.operator < self.streams.openings
            # The sums only fall, so the least of those at the openings is the latest.
            before = np.minimum.accumulate(opens[..., None] * (sums - found.terms.real))
            if (sums - before > _SAFE_LOG).all():
                return found.terms + lacking
        return self(operators, factors, logs, np.zeros((*self.streams.operator.shape, 1))).terms

    def __call__(
        self, operators: Tensor, factors: Tensor, logs: Tensor | None, weights: Tensor
    ) -> Passed:
        """Log terms, and gradients for the operators and the factors of ``factors * exp(logs)``."""
        if logs is not None and is_traced(operators):
            return self._run(operators, factors, logs, weights, in_logs=True)
        found, lacking = self._scaled(operators, factors, logs, weights)
        found = found if logs is None else found._replace(terms=found.terms + lacking)
        if is_traced(operators):
            return found
        # A point outside the model's range is not worth a second look.
        again = ~(constant(found.doubt) < 1) & (constant(operators) >= 0).all((0, 1, 2))
        if again.any():
            logs = np.zeros_like(factors) if logs is None else logs
            weights = np.broadcast_to(weights, found.terms.shape)
            tables = (part.compress(again, -1) for part in (operators, factors, logs, weights))
            for part, careful in zip(found, self._run(*tables, in_logs=True), strict=True):
                part[..., again] = careful
        return found
