"""The log-likelihood of any model, with its gradient and its Hessian."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmarkov.cohort.preparation import Cohort
from jaxmarkov.engine.batches import Batch, Pool, cohort_batches
from jaxmarkov.engine.readers import Scorer, weighted_sum
from jaxmarkov.kernels.arrays import Tensor, add_at, constant, exp, is_traced, look_up, namespace
from jaxmarkov.kernels.logs import log_sum
from jaxmarkov.model.spec import Model
from jaxmarkov.runtime.workers import Progress, in_threads, total_over

# The complex step. Its square is lost in rounding, and its product with a derivative is not.
_STEP = 1e-40
# The numbers in use for one group of points, which should stay within the processor's cache.
_GROUP_NUMBERS = 2**19
_NEARLY_ZERO = 1e-13
_SECONDS_FOR_A_NUMBER = 1.5e-8


def _mixture(
    model: Model, batch: Batch, scorer: Scorer, points: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The value, each unit's weight in each class, and the gradient for the classes' shares."""
    assert model.membership
    assert batch.pool
    assert batch.class_design is not None
    xp, (unit, subject, count), logs = namespace(points), batch.pool, scorer.logs()
    count = np.reshape(count, (-1, 1))
    # Minus infinity would spoil the imaginary part of a product.
    found = count * xp.where(constant(logs) == -xp.inf, -1e200, logs).take(unit, axis=0)
    by_subject = add_at(xp.zeros((len(weights), logs.shape[1]), logs.dtype), subject, found)
    by_subject = by_subject.reshape(len(weights), model.classes, -1)
    shares, pull_back = model.membership.in_lanes(points, batch.class_design)
    shares = shares[0, :, 0].swapaxes(0, 1)
    totals = log_sum(by_subject + xp.log(shares + 1e-300), 1)
    ratios = by_subject - totals[:, None]
    ratios = weights[:, None] * exp(xp.where(constant(ratios) < 230, ratios, 230))
    posterior = (ratios * shares).reshape(len(weights), -1)
    for_units = add_at(xp.zeros(logs.shape, logs.dtype), unit, count * look_up(posterior, subject))
    for_shares = ratios if len(shares) > 1 else ratios.sum(0, keepdims=True)
    for_shares = pull_back(for_shares.swapaxes(0, 1)[None, :, None])
    gradient = model.membership.to_point(for_shares, batch.class_design, len(points))
    totals = xp.where(constant(totals) < -1e199, -xp.inf, constant(totals))
    return weighted_sum(weights, totals), for_units, gradient


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A model with its data. Points are (entries, batch), and may be NumPy's or JAX's.

    Attributes:
        pool: The map from subjects to the units that are weighted, if they are not the same.
        design: Every pattern of covariates, at each of which a constrained link must hold.
        steady_terms: The columns of the design that are constant within each unit.
    """

    model: Model
    batches: list[Batch]
    pool: Pool | None
    design: np.ndarray
    steady_terms: tuple[int, ...] = ()

    @classmethod
    def of(cls, cohort: Cohort, model: Model, **how: bool) -> "Likelihood":
        """The keywords turn the shortcuts or compiling on or off, and change no result."""
        design = cohort.design
        cohort = cohort.without_idle_rows() if how.get("shortcuts", True) else cohort
        rows = cohort.histories
        is_paired = (
            model.observation is None
            and model.classes == 1
            and rows.known.all()
            and not model.substates
        )
        is_constant = is_paired or (rows.first | rows.last | cohort.keeps_covariates).all()
        batches, pool = cohort_batches(cohort, model, **how)
        # A column's name holds the name of every variable in it.
        steady = tuple(
            term
            for term, name in enumerate(model.design.columns)
            if is_constant and not any(clock in name for clock in model.design.ticking)
        )
        if not model.design.ticking:
            return cls(model, batches, pool, design, steady)
        designs = [batch.operators.design for batch in batches if model.transitions.is_constrained]
        return cls(model, batches, pool, np.vstack([design, *designs]), steady)

    @cached_property
    def work(self) -> float:
        """Roughly the seconds for one point."""
        numbers = sum(batch.size for batch in self.batches) * self.model.classes
        return numbers * _SECONDS_FOR_A_NUMBER

    @property
    def width(self) -> int:
        """The fewest points that are worth evaluating together."""
        return max(batch.width for batch in self.batches)

    def pooled(self, weights: np.ndarray) -> np.ndarray:
        """The weights that ``evaluate`` takes, from the subjects'."""
        if self.pool is None:
            return weights
        unit, subject, count = self.pool
        return np.bincount(unit, weights[subject] * count, self.batches[-1].weighted.stop)

    def _in_batch(
        self, batch: Batch, points: Tensor, weights: Tensor, terms: tuple[int, ...]
    ) -> tuple[Tensor, Tensor]:
        model, design, rest = self.model, batch.operators.design, 0
        table, to_predictors = batch.operators.at(model, points)
        scorer, value = batch.reader.scorer(model, table, points), None
        if batch.pool is not None:
            value, weights, rest = _mixture(model, batch, scorer, points, weights)
        total, for_table, for_points = scorer.weighted(weights)
        predictors, to_point = to_predictors(for_table), model.transitions.to_point
        gradients = [to_point(predictors, design, len(points)) + for_points + rest]
        for term in terms:
            scaled = predictors.imag * design[:, term, None]
            gradients.append(1j * to_point(scaled, design, len(points)))
        return constant(total if value is None else value), namespace(points).stack(gradients)

    def _evaluate(
        self, points: Tensor, weights: Tensor, barrier: float, terms: tuple[int, ...] = ()
    ) -> tuple[Tensor, Tensor]:
        xp, count = namespace(points), points.shape[1]
        if self.model.classes > 1:
            # A class that a zero rules out has no logarithm, yet the zero's derivatives need it.
            points = points + _NEARLY_ZERO * (constant(points) == 0)

        def of_batch(batch: Batch) -> tuple[Tensor, Tensor]:
            width = max(_GROUP_NUMBERS // (batch.size * self.model.classes), batch.width)
            own, groups = weights[batch.weighted], range(0, count, width)

            def of_group(first: int) -> tuple[Tensor, Tensor]:
                group = np.s_[:, first : first + width]
                chosen = own[group] if own.shape[1] > 1 else own
                with np.errstate(all="ignore"):
                    return self._in_batch(batch, points[group], chosen, terms)

            # A lone batch leaves the other cores free for its groups of points.
            is_shared = len(self.batches) == 1 and not is_traced(points)
            parts = in_threads(of_group, groups) if is_shared else map(of_group, groups)
            values, gradients = zip(*parts, strict=True)
            return xp.concatenate(values), xp.concatenate(gradients, axis=-1)

        value, gradients = total_over(of_batch, self.batches, is_serial=is_traced(points))
        if self.model.transitions.is_constrained:
            with np.errstate(all="ignore"):
                logs, gradient = self.model.transitions.barrier(points, self.design)
                value, gradients = value + barrier * constant(logs), gradients + barrier * gradient
        return value, gradients

    def evaluate(self, points: Tensor, weights: Tensor, barrier: float) -> tuple[Tensor, Tensor]:
        """The values and the gradients, for pooled weights (units, batch or 1)."""
        value, gradients = self._evaluate(points, weights, barrier)
        return value, gradients[0]

    def derivatives(
        self, point: np.ndarray, weights: np.ndarray, barrier: float, progress: Progress | None
    ) -> tuple[np.float64, np.ndarray, np.ndarray]:
        """The value, gradient and Hessian at one point.

        A column of the Hessian is the change in the gradient along one entry. Where a covariate
        is constant within each unit, its coefficient moves a unit as the intercept does, times the
        covariate, so the intercept's pass gives that coefficient's column too.
        """
        rows, size = self.model.transitions, len(point)
        places = rows.places[rows.places[..., 0] >= 0]
        terms = self.steady_terms if rows.link is not None and not rows.is_constrained else ()
        slots = places[:, 1 + np.array(terms, int)]
        direct, hessian = np.setdiff1d(np.arange(size), slots), np.zeros((size + 1, size + 1))
        slots_of = dict(zip(places[:, 0].tolist(), slots, strict=True))
        width = int(np.clip(0.06 / self.work, self.width, 256))
        for first in range(0, len(direct), width):
            columns = direct[first : first + width]
            points = point[:, None] + 1j * _STEP * (np.arange(size)[:, None] == columns)
            values, gradients = self._evaluate(points, weights, barrier, terms)
            hessian[:size, columns] = gradients[0].imag / _STEP
            for column, change in zip(columns, gradients[1:].imag.T / _STEP, strict=True):
                if column in slots_of:
                    hessian[:size, slots_of[column]] += change
            if progress is not None:
                progress("Curvature", first + len(columns), len(direct))
        others, shared = np.setdiff1d(direct, places), np.setdiff1d(np.arange(size), direct)
        hessian[np.ix_(others, shared)] = hessian[np.ix_(shared, others)].T
        return values[0], gradients[0, :, 0].real, (hessian + hessian.T)[:size, :size] / 2

    def bind(self, weights: np.ndarray) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """A JAX function from one point to the value and gradient, for the subjects' weights."""
        import jax

        pooled = self.pooled(weights)[:, None]

        def joined(point: Tensor) -> Tensor:
            value, gradient = self.evaluate(point[:, None], pooled, 0.0)
            return namespace(point).concatenate([value, gradient[:, 0]])

        def on_host(bits: np.ndarray) -> np.ndarray:
            return joined(np.array(bits).view(float)[:, 0]).view(np.uint32).reshape(-1, 2)  # type: ignore[no-any-return]

        def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
            if len(self.batches) == 1:
                found = joined(point)
                return found[0], found[1:]
            # Many batches would make a huge program. A callback's thread may lack float64, so the
            # numbers travel as pairs of integers.
            shape = jax.ShapeDtypeStruct((len(point) + 1, 2), np.uint32)
            bits = jax.lax.bitcast_convert_type(point, np.uint32)
            bits = jax.pure_callback(on_host, shape, bits, vmap_method="sequential")
            found = jax.lax.bitcast_convert_type(bits, point.dtype)
            return found[0], found[1:]

        return evaluate
