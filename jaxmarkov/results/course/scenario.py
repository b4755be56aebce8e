"""The keywords that say whose future is asked for, and the checks on them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmarkov.errors import InputError, notice
from jaxmarkov.maths.kernels.arrays import Tensor
from jaxmarkov.model.spec import Model
from jaxmarkov.model.timescale import YEAR
from jaxmarkov.notation.choices import whole_option
from jaxmarkov.notation.labels import fold
from jaxmarkov.notation.named_values import entries, parse_values
from jaxmarkov.results.course.members import describe_profile

MAX_HORIZON = 100_000
_OLDEST = 150


def checked_horizon(horizon: int) -> int:
    """The horizon, once it is known to be whole and within the limit."""
    if whole_option("--horizon", horizon, 0) > MAX_HORIZON:
        raise InputError(
            f"--horizon is {horizon:,}, over the limit of {MAX_HORIZON:,} cycles. Give a shorter "
            "one, or none for totals that run for ever."
        )
    return int(horizon)


def complete_profile(
    model: Model, profile: object, flag: str = "--profile", *, traced: bool = False
) -> dict[str, Any]:
    """A value for every covariate, with a notice about those that were not given."""
    design = model.design
    given = {
        name: design.value(name, value, flag, traced=traced)
        for name, value in parse_values(profile, flag).items()
    }
    assumed = {name: design.typical[name] for name in design.variables if name not in given}
    if doubtful := design.without_a_new_stay(assumed):
        notice(
            f"No value was given with {flag}, so the figures are for {describe_profile(doubtful)}."
        )
    return assumed | given


def below_floor(model: Model, matrices: Tensor) -> Tensor:
    """The probabilities of a chain that are negative, or less than the model allows."""
    is_plain = model.classes == 1 and model.substeps == 1 and model.design.background is None
    return ~(matrices >= (model.transitions.base if is_plain else 0) - 1e-12)


def first_invalid(model: Model, matrices: np.ndarray) -> tuple[int, str] | None:
    """A profile and a state at which a chain's moves add up to more than 1, if there is any."""
    invalid = np.argwhere(below_floor(model, matrices))
    return (invalid[0, 1], model.states[model.state_of[invalid[0, 2]]]) if len(invalid) else None


def invalid_profile(profile: str, state: str) -> InputError:
    return InputError(
        f'At {profile}, the moves out of "{state}" add up to more than 1 under the scaled link. '
        "Stay within the observed covariates, or fit with --link logit."
    )


def require_stochastic(model: Model, matrices: np.ndarray, profiles: list[dict[str, Any]]) -> None:
    """Refuse a profile at which the scaled link's moves add up to more than 1."""
    if (place := first_invalid(model, matrices)) is not None:
        raise invalid_profile(describe_profile(profiles[place[0]]), place[1])


def path_changes(path: object, start: int) -> dict[int, dict[str, Any]]:
    """The covariates that change at each time, in the order of the times."""
    changes: dict[int, dict[str, Any]] = {}
    written = () if isinstance(path, Mapping) else [e.partition(":")[::2] for e in entries(path)]
    for text, change in path.items() if isinstance(path, Mapping) else written:
        try:
            time = int(str(text))
        except ValueError:
            time = None
        if time is None or not (values := parse_values(change, "--path")):
            raise InputError("--path: give a whole time and its changes, as in 24:treated=1.")
        if time > start + MAX_HORIZON:
            raise InputError(
                f"--path: time {time:,} is more than {MAX_HORIZON:,} cycles after the start. "
                "Give an earlier one."
            )
        if repeated := sorted(changes.setdefault(time, {}).keys() & values.keys()):
            raise InputError(f'--path gives "{repeated[0]}" twice at time {time}. Keep one value.')
        changes[time] |= values
    return dict(sorted(changes.items()))


def checked_class(latent_class: int | None, classes: int) -> int | None:
    """The number of a latent class that the model has, or None for their mixture."""
    if latent_class is not None and whole_option("--latent-class", latent_class, 1) > classes:
        raise InputError(
            f"--latent-class is {latent_class}, and the model has {classes}. Give a lower number."
        )
    return latent_class


def years_in_a_cycle(model: Model) -> float | None:
    """From the fit's own length of cycle, or else from a clock that is plainly an age in years."""
    if (days := model.timescale.cycle_days) is not None:
        return days / YEAR
    ages = [name for name in model.design.clocks if "age" in fold(name)]
    if len(ages) != 1 or (model.coverage and model.coverage.ranges[ages[0]][1] > _OLDEST):
        return None
    return model.design.clocks[ages[0]]


def have_one_cycle(first: Model, second: Model) -> bool:
    """Whether nothing shows that two models' cycles differ in length."""
    ours, theirs = first.design.clocks, second.design.clocks
    pairs: list[Any] = [(ours[name], theirs[name]) for name in ours.keys() & theirs.keys()]
    pairs.append((years_in_a_cycle(first), years_in_a_cycle(second)))
    return all(None in pair or abs(pair[0] / pair[1] - 1) <= 0.02 for pair in pairs)
