"""A model as a pytree of parameters, and pure JAX functions of them and of a pytree of records."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmarkov.engine.device.blocks import Blocks, in_blocks
from jaxmarkov.engine.device.totals import sound_logs, sound_total
from jaxmarkov.engine.host_likelihood import reported
from jaxmarkov.engine.units import Units
from jaxmarkov.errors import InputError
from jaxmarkov.fitting.maximise import Chart, maximum
from jaxmarkov.options.for_records import ClusterOption, NewRecordOptions
from jaxmarkov.options.signatures import method_takes
from jaxmarkov.options.value_types import Records
from jaxmarkov.results.jax_model.jax_measures import JaxMeasures
from jaxmarkov.results.jax_model.parameter_tree import Parameters

if TYPE_CHECKING:
    from jaxmarkov.maths.solvers.newton import Coordinates
    from jaxmarkov.reading.cohorts.cohort import Cohort
    from jaxmarkov.results.uncertain import Uncertain

# Records are cut into about this many blocks or more, so that a slice makes a useful minibatch.
_LEAST_BLOCKS = 16

_Fit = TypeVar("_Fit", covariant=True)


class Maximised(NamedTuple):
    """Where :meth:`JaxModel.maximise` ended.

    Attributes:
        log_likelihood: The total there, without the penalty.
        converged: Whether the first-order conditions for a maximum are met.
    """

    parameters: Parameters
    log_likelihood: Float[Array, ""]
    converged: Array


class _PrepareCall(NewRecordOptions, ClusterOption, kw_only=False):
    records: Records | None = None


class _ToFitCall(NewRecordOptions, ClusterOption, kw_only=False):
    parameters: Parameters
    records: Records | None = None


class RecordSource(Protocol[_Fit]):
    """How a model of subject records reads them, and how it becomes a fit."""

    @property
    def coordinates(self) -> Coordinates:
        """Which entries of the point form simplices, and the counts behind each."""

    def cohort(self, records: object, reading: Mapping[str, object]) -> Cohort:
        """Some records, or with None the model's own."""

    def weights(self, cohort: Cohort) -> np.ndarray:
        """Those of its subjects, on the scale of the model's own."""

    def fit_at(self, point: np.ndarray, cohort: Cohort) -> _Fit:
        """The result for those records, with that point as its estimate."""


@dataclass(frozen=True, eq=False)
class JaxModel(JaxMeasures, Generic[_Fit]):
    """What :func:`build_model` and ``fit.to_jax()`` return.

    ``prepare`` and ``to_fit`` run on the host. The other methods are pure, and work under ``jit``,
    ``grad``, ``vmap`` and ``shard_map``. Any real values of the parameters are valid, except under
    the scaled link. Turn on ``jax_enable_x64`` to reproduce a fit's own figures.
    """

    _fit: Uncertain | None = None
    _source: RecordSource[_Fit] | None = None

    @property
    def _records(self) -> RecordSource[_Fit]:
        if self._source is None:
            raise InputError(
                "This model was fitted to count tables, and this needs subject records. For "
                "tables, use jaxmarkov.maximise_counts."
            )
        return self._source

    @property
    def determined(self) -> dict[str, np.ndarray]:
        """Which of the ``parameters`` the data determine, as booleans in the same shape.

        One is not determined if it lies on a ridge or has run off to infinity, or if it is the log
        odds of a share that is estimated at zero, or against such a share.
        """
        if self._fit is None:
            raise InputError("Only a fit can tell what is determined. Use to_fit(...).to_jax().")
        estimate = self._fit._estimate
        undetermined = self._tree.depends_on(estimate.silent | estimate.flat)
        return {name: ~mask for name, mask in undetermined.items()}

    def _in_blocks(self, units: Units, weights: np.ndarray) -> Blocks:
        how = {"least_blocks": _LEAST_BLOCKS, "devices": jax.device_count()}
        weights = units.weights(weights)
        blocks = in_blocks(units, self._model, weights, **how)[0]  # type: ignore[arg-type]
        return replace(blocks, _count=len(weights))

    @method_takes(_PrepareCall)
    def prepare(self, call: _PrepareCall) -> Blocks:
        """Records as a pytree of arrays whose first axis is blocks of whole subjects.

        Any slice of that axis is a minibatch, and it can be sharded over ``jax.devices()``.

        Args:
            records: A path, a frame or a mapping of columns. By default, the model's own.

        The keywords are needed only where these records are read otherwise than the model's were.
        """
        cohort = self._records.cohort(call.records, call.given)
        units = Units.of_subjects(cohort, self._model)
        return jax.device_put(self._in_blocks(units, self._records.weights(cohort)))  # type: ignore[no-any-return]

    @method_takes(_PrepareCall)
    def subjects(self, call: _PrepareCall) -> np.ndarray:
        """The identifiers that ``data.subject`` counts, or under ``random_by`` the groups' names.

        The arguments are those of :meth:`prepare`.
        """
        cohort, effect = self._records.cohort(call.records, call.given), self._model.random
        if effect is not None and effect.by is not None:
            return np.array(cohort.groups(effect.by, "--random-by")[0], object)
        return cohort.histories.subject_ids

    @cached_property
    def _own(self) -> tuple[Units, np.ndarray]:
        """The subjects or the cells that the model came from, and their weights."""
        if self._source is not None:
            cohort = self._source.cohort(None, {})
            return Units.of_subjects(cohort, self._model), cohort.histories.subject_weights
        assert self._fit is not None
        problem = self._fit._live_problem()
        assert problem.device is not None
        return problem.device.units, problem.variation.weights

    @cached_property
    def _own_blocks(self) -> Blocks:
        return self._in_blocks(*self._own)

    @property
    def weights(self) -> np.ndarray:
        """How often each term of ``log_likelihood`` counts."""
        return self._own[0].weights(self._own[1])

    @cached_property
    def _logs(self) -> Callable[[Array, Blocks], Array]:
        return jax.jit(partial(sound_logs, self._model))

    @cached_property
    def _total(self) -> Callable[[Array, Blocks], Array]:
        return jax.jit(partial(sound_total, self._model))

    def _checked(self, data: object) -> Blocks:
        if not isinstance(data, Blocks):
            raise InputError(f"data is a {type(data).__name__}. Pass model.prepare(records).")
        if jnp.ndim(data.subject) == 1:
            return jax.tree.map(lambda part: part[None], data)  # type: ignore[no-any-return]
        return data

    def log_likelihood(self, parameters: Parameters, data: Blocks | None = None) -> Array:
        """Each subject's, in the order of ``fit.score()``. Their sum with ``weights`` is the fit's.

        With ``random_by`` there is one for each group, and for counts one for each cell with any.
        For some ``data``, they have the shape of ``data.weights``, with 0 in its padding.
        """
        point = self._tree.to_point(parameters)
        if data is not None:
            logs = self._logs(point, self._checked(data)).reshape(data.subject.shape)
            return _with_infinities(jnp.where(data.subject < 0, 0, logs))
        blocks = self._own_blocks
        order = np.argsort(blocks.subject.ravel())[-len(self.weights) :]
        # The barrier keeps the compiler from computing with the records as constants.
        logs = self._logs(point, jax.lax.optimization_barrier(blocks))
        return _with_infinities(logs.ravel()[order])

    def total(self, parameters: Parameters, data: Blocks) -> Float[Array, ""]:
        """The weighted log-likelihood of prepared records. It does not underflow."""
        return _with_infinities(self._total(self._tree.to_point(parameters), self._checked(data)))

    def maximise(
        self,
        parameters: Parameters,
        data: Blocks,
        penalty: Callable[[Parameters], Any] | None = None,
    ) -> Maximised:
        """Climb to a maximum of ``total(parameters, data) - penalty(parameters)``.

        It is one compiled loop, which finds a local maximum; use ``vmap`` for many starts. The
        result can be differentiated in ``data.weights`` and in whatever the penalty closes over.
        """
        if penalty is None:
            return self._unpenalised(parameters, self._checked(data))
        # A penalty may read values that have changed since the last call, so it is traced afresh.
        return jax.jit(partial(self._maximised, penalty))(parameters, self._checked(data))  # type: ignore[no-any-return]

    @cached_property
    def _unpenalised(self) -> Callable[[Parameters, Blocks], Maximised]:
        return jax.jit(partial(self._maximised, lambda _: 0.0))

    def _maximised(
        self, penalty: Callable[[Parameters], Any], parameters: Parameters, data: Blocks
    ) -> Maximised:
        tree = self._tree
        start = tree.to_vector(parameters)

        def cost(vector: Array) -> Array:
            if jnp.shape(value := penalty(tree.from_vector(vector))):
                raise InputError(f"penalty gave the shape {jnp.shape(value)}. Sum it to a number.")
            return jnp.asarray(value, start.dtype)

        chart = Chart(
            lambda vector: tree.to_point(tree.from_vector(vector)),
            lambda point: tree.to_vector(tree.from_point(point)),
        )
        data = replace(data, weights=data.weights.astype(start.dtype))
        end, converged = maximum(self._model, self._records.coordinates, chart, data, cost, start)
        optimum = tree.from_vector(end)
        return Maximised(optimum, self.total(optimum, data), converged)

    @method_takes(_ToFitCall)
    def to_fit(self, call: _ToFitCall) -> _Fit:
        """An ordinary fit with these parameters as its estimate, for life tables and decisions.

        Its log-likelihood and standard errors are those of ``records``: by default the model's own,
        which a saved fit does not hold. If the parameters are not their maximum, a notice says so.
        """
        cohort = self._records.cohort(call.records, call.given)
        if not isinstance(call.parameters, Mapping):
            raise InputError(
                f"parameters is a {type(call.parameters).__name__}. Pass a dictionary like "
                "model.parameters, such as the .parameters of what maximise returned."
            )
        with jax.enable_x64(True):
            given = {name: np.asarray(values, float) for name, values in call.parameters.items()}
            point = np.array(self._tree.to_point(given))
        if not np.isfinite(point).all():
            raise InputError("Some parameters are not finite. Check that the search converged.")
        return self._records.fit_at(point, cohort)


def _with_infinities(logs: Array) -> Array:
    return jnp.where(jnp.isneginf(reported(logs)), -jnp.inf, logs)
