"""A fit as a pytree of parameters, and pure JAX functions of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmarkov.engine.likelihood import reported
from jaxmarkov.fitting.problem import Problem
from jaxmarkov.results.jax_measures import JaxMeasures
from jaxmarkov.results.parameter_tree import Parameters

if TYPE_CHECKING:
    from jaxmarkov.results.uncertain import Uncertain


@dataclass(frozen=True, eq=False)
class JaxModel(JaxMeasures):
    """What ``fit.to_jax()`` returns. Its methods work under ``jit``, ``grad`` and ``vmap``.

    Any real values of the parameters are valid, except under the scaled link. Turn on
    ``jax_enable_x64`` to reproduce the fit's own figures.
    """

    _fit: Uncertain

    @property
    def determined(self) -> dict[str, np.ndarray]:
        """Which of the ``parameters`` the data determine, as booleans in the same shape.

        One is not determined if it lies on a ridge or has run off to infinity, or if it is the log
        odds of a share that is estimated at zero, or against such a share.
        """
        estimate = self._fit._estimate
        undetermined = self._tree.depends_on(estimate.silent | estimate.flat)
        return {name: ~mask for name, mask in undetermined.items()}

    @property
    def weights(self) -> np.ndarray:
        """How often each term of ``log_likelihood`` counts."""
        problem = self._problem
        return problem.likelihood.of_subjects(problem.variation.weights)

    @cached_property
    def _problem(self) -> Problem:
        return self._fit._live_problem()

    def log_likelihood(self, parameters: Parameters) -> Float[Array, " subjects"]:
        """Each subject's, in the order of ``fit.score()``. Their sum with ``weights`` is the fit's.

        With ``random_by`` there is one for each group, and for counts one for each cell with any.
        """
        point = self._tree.to_point(parameters)
        logs = self._problem.likelihood.subject_logs(point[:, None])[:, 0]
        return jnp.where(jnp.isneginf(reported(logs)), -jnp.inf, logs)
