"""Figures derived from a fit, as every command offers them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Group, Parameter

from jaxmarkov.cli.options import LABELS
from jaxmarkov.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_OVER_TIME = ("occupancy", "survival", "hazard", "cumulative_hazard", "first_passage")
_TOTALS = (
    "time_in_state",
    "life_expectancy",
    "absorption",
    "ever_reaches",
    "visits",
    "mean_stay",
    "rewards",
)
MEASURES = ("probabilities", *_OVER_TIME, *_TOTALS)


@Parameter(name="*", group=Group("Measures", sort_key=6))
@dataclass(frozen=True, kw_only=True)
class MeasureOptions:
    """What to derive, and for whom. Times are in cycles.

    Parameters
    ----------
    measure
        `probabilities`, `occupancy`, `survival`, `hazard`, `cumulative-hazard`, `first-passage`,
        `time-in-state`, `life-expectancy`, `absorption`, `ever-reaches`, `visits` or `mean-stay`.
        Repeatable.
    horizon
        How many cycles to look ahead. Totals default to for ever.
    profile
        Covariates: `age=60,sex=1`. Default: the mean or the commonest value.
    path
        A later change to them: `24:treated=1`. Repeatable.
    start
        The time to start from. Default: 0.
    from_state
        The state to start in, or shares: `well=0.8,ill=0.2`.
    latent_class
        One latent class, from 1. Default: their mixture.
    target
        The state for `first-passage` and `ever-reaches`.
    given_survival
        Make `probabilities` conditional on not being absorbed.
    rewards
        Costs or life-years for a cycle in each state: `well=100,ill=900`.
    discount
        The discount rate on rewards, such as 0.035.
    discount_cycles
        The cycles that the rate is for: 12, for a yearly rate and monthly cycles. Default: 1.
    half_cycle
        Apply the half-cycle correction to rewards.
    rescale
        Also give the matrix for a cycle this many times as long: `12`, or `1/30`.
    intervals
        List every parameter with its interval.
    level
        The confidence level. Default: 0.95.
    method
        Intervals from the `likelihood`, the `bootstrap` or the `posterior`. Default: the
        bootstrap where there is one, otherwise the likelihood.
    """

    measure: tuple[str, ...] = ()
    horizon: int | None = None
    profile: str | None = None
    path: tuple[str, ...] = ()
    start: int = 0
    from_state: Annotated[str | None, LABELS] = None
    latent_class: int | None = None
    target: Annotated[str | None, LABELS] = None
    given_survival: bool = False
    rewards: str | None = None
    discount: float = 0.0
    discount_cycles: float = 1.0
    half_cycle: bool = False
    rescale: str | None = None
    intervals: bool = False
    level: float = 0.95
    method: str | None = None

    def names(self) -> list[str]:
        """The measures that were asked for, once it is known that they have what they need."""
        names = [
            name.strip().replace("-", "_") for text in self.measure for name in text.split(",")
        ]
        names = list(dict.fromkeys(names + ["rewards"] * (self.rewards is not None)))
        for name in names:
            if name not in MEASURES:
                listed = ", ".join(MEASURES).replace("_", "-")
                raise InputError(f'--measure is "{name}". Choose from: {listed}.')
            needs = {
                "horizon": name in _OVER_TIME,
                "target": name in ("first_passage", "ever_reaches"),
                "rewards": name == "rewards",
            }
            for flag in (
                flag for flag, needed in needs.items() if needed and getattr(self, flag) is None
            ):
                raise InputError(f"--measure {name.replace('_', '-')} needs --{flag}. Add it.")
        return names

    def how(self, fit: Any) -> dict[str, Any]:
        """The level and the method of intervals."""
        return {
            "level": self.level,
            "method": self.method or ("bootstrap" if fit.bootstrap else "likelihood"),
        }

    def frames(self, fit: Any) -> dict[str, pd.DataFrame]:
        """Each table that was asked for, by name."""
        keys = ("profile", "path", "start", "from_state", "latent_class")
        scenario, frames = {key: getattr(self, key) for key in keys}, {}
        if self.intervals or fit.bootstrap is not None:
            frames["intervals"] = fit.intervals(**self.how(fit))
        for name in self.names():
            own: dict[str, Any] = {} if self.horizon is None else {"horizon": self.horizon}
            extra = {
                "probabilities": ("given_survival",),
                "first_passage": ("target",),
                "ever_reaches": ("target",),
                "rewards": ("rewards", "discount", "discount_cycles", "half_cycle"),
            }
            own |= {key: getattr(self, key) for key in extra.get(name, ())}
            frames[name] = getattr(fit, name)(**own, **scenario, **self.how(fit))
        if self.rescale is not None:
            import pandas as pd

            matrix = pd.DataFrame(fit.rescale(self.rescale, **scenario), fit.states, fit.states)
            frames["rescaled"] = (
                matrix.stack().rename_axis(["from", "to"]).reset_index(name="probability")
            )
        return frames
