"""The members of a cohort: their weights, starting times and covariates through time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.formulas.design import STATE_TIME, Design
from jaxmarkov.maths.kernels.arrays import Tensor
from jaxmarkov.maths.kernels.tracing import array_library, is_jax, rounded_readings
from jaxmarkov.reading.records.covariates import Covariates, with_categories

Profile = dict[str, Any]


def describe_profile(profile: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{k}={v:.6g}" if isinstance(v, float) else f"{k}={v}" for k, v in profile.items()
    )


def coded(design: Design, name: str, values: object) -> Tensor:
    """One value or one for each member, as numbers or as the positions of levels."""
    if (levels := design.levels[name]) is None:
        return array_library(values).asarray(values, float)
    distinct, which = np.unique(np.asarray(values, str), return_inverse=True)
    known = (design.value(name, level, "--population") for level in distinct.tolist())
    return np.array([levels.index(level) for level in known])[which]


@dataclass(frozen=True, eq=False)
class Members:
    """Cycles count from each member's own start. JAX may trace the numbers and the start.

    A stage lasts until a covariate is changed. Within it the clocks run, forwards or backwards.

    Attributes:
        values: For each variable, (stages, members) its value as each stage begins.
        since: (stages, members) the cycle at which each begins.
        start: (members,) the time on the axis of the model's cuts. It is whole, except in the
            outlook of recorded subjects under rates.
        weights: (members,) how much each counts.
        number: (members,) each one's place in the whole cohort, of which these may be a part.
    """

    design: Design
    values: dict[str, Tensor]
    since: np.ndarray
    start: Tensor
    weights: np.ndarray
    number: np.ndarray

    @classmethod
    def of(
        cls,
        design: Design,
        profile: Profile,
        path: Mapping[int, Profile],
        start: Tensor,
        weights: np.ndarray,
    ) -> "Members":
        """``profile`` has a value for every variable, or an array with one for each member.

        ``path`` has later changes by time. One that is not after a member's start holds from it.
        """
        zeros = np.zeros(len(weights), int)
        stages = [{name: coded(design, name, profile[name]) + zeros for name in design.variables}]
        since = [zeros]
        for time, change in path.items():
            since.append(np.maximum(time - start, zeros))
            given = {name: coded(design, name, value) + zeros for name, value in change.items()}
            elapsed: Tensor = since[-1] - since[-2]
            stages.append(design.later(stages[-1], elapsed) | given)
        values = {}
        for name in design.variables:
            by_stage = [stage[name] for stage in stages]
            values[name] = array_library(*by_stage).stack(by_stage)
        return cls(design, values, np.stack(since), start + zeros, weights, np.arange(len(weights)))

    @classmethod
    def recorded(
        cls,
        covariates: Covariates,
        pattern: np.ndarray,
        since: np.ndarray,
        start: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> "Members":
        """With the covariates of some records, whose ``pattern`` is (stages, members)."""
        values = {name: column[pattern] for name, column in covariates.frame.items()}
        weights = np.ones(len(start)) if weights is None else weights
        return cls(covariates.design, values, since, start, weights, np.arange(len(weights)))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def is_traced(self) -> bool:
        return any(map(is_jax, (self.start, *self.values.values())))

    def take(self, chosen: slice | np.ndarray) -> "Members":
        return replace(
            self,
            values={name: stages[:, chosen] for name, stages in self.values.items()},
            since=self.since[:, chosen],
            start=self.start[chosen],
            weights=self.weights[chosen],
            number=self.number[chosen],
        )

    def with_values(self, profile: Profile) -> "Members":
        """The same members if they all had some other covariates throughout."""
        zeros = np.zeros(self.since.shape, int)
        changed = {name: coded(self.design, name, value) + zeros for name, value in profile.items()}
        return replace(self, values=self.values | changed)

    def _stages(self, cycles: Tensor) -> Tensor:
        if len(self.since) == 1:
            return np.zeros((1, len(self)), int)
        has_begun = array_library(cycles).maximum(cycles, 0) >= self.since[1:, None]
        return has_begun.sum(0)

    def at(self, cycles: Tensor) -> dict[str, Tensor]:
        """Each variable at some cycles (times, members or 1). If all are steady, at the first."""
        stages, clocks, readings = self._stages(cycles), self.design.clocks, {}
        if not self.design.ticking and not is_jax(stages) and (stages == stages[0]).all():
            stages, cycles = stages[:1], cycles[:1]
        place = stages, np.arange(len(self))
        elapsed = cycles - array_library(stages).asarray(self.since)[place]
        for name, values in self.values.items():
            readings[name] = array_library(values, stages).asarray(values)[place]
            if name in clocks:
                readings[name] = rounded_readings(readings[name] + clocks[name] * elapsed)
            readings[name] = array_library(readings[name]).broadcast_to(
                readings[name], elapsed.shape
            )
        return readings

    def design_at(self, cycles: Tensor) -> Tensor:
        """(times or 1, members, terms) on the user's scale, as ``Design.matrix`` gives it."""
        if not self.design.columns:
            return np.zeros((1, len(self), 0))
        values = {name: reading.ravel() for name, reading in self.at(cycles).items()}
        frame = with_categories(values, self.design.levels)
        rows = self.design.matrix(frame).reshape(-1, len(self), len(self.design.columns))
        if not is_jax(rows) and not np.isfinite(rows).all():
            time, member, column = np.argwhere(~np.isfinite(rows))[0]
            cycle = np.broadcast_to(cycles, (len(cycles), len(self)))[time, member]
            raise InputError(
                f"{self.design.columns[column]} is not finite at "
                f"{describe_profile(self.profile(member, cycle))}. Change the profile, the "
                "horizon or the formula."
            )
        return rows

    def first_design(self) -> Tensor:
        """(members, terms) in the first cycle."""
        return self.design.at_durations(self.design_at(np.zeros((1, 1), int))[0], self.durations)

    @property
    def durations(self) -> np.ndarray:
        """(members,) which cycle of its stay each one's first is, if the model counts that."""
        if not self.design.has_state_time:
            return np.ones(len(self), int)
        return np.asarray(self.values[STATE_TIME][0], int)

    def profile(self, member: int = 0, cycle: int = 0) -> Profile:
        """One member's covariates, as a user would give them."""
        levels, values = self.design.levels, self.take(np.array([member])).at(np.array([[cycle]]))
        return {
            name: float(column[0, 0]) if levels[name] is None else levels[name][int(column[0, 0])]
            for name, column in values.items()
        }
