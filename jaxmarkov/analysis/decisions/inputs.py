"""A plan's uncertain inputs: costs, utilities and ratios, each with its distribution."""

from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from jaxmarkov.errors import notice
from jaxmarkov.reading.files.entries import Entries

DISTRIBUTIONS = ("gamma", "beta", "lognormal", "normal")
_NARROWEST = 1e-15
_WIDEST_LOGARITHM = 20
Z95 = NormalDist().inv_cdf(0.975)


@dataclass(frozen=True)
class Input:
    """``value`` is the mean, or a lognormal's median. ``spread`` is then that of its logarithm."""

    value: float
    spread: float
    distribution: str
    interval: tuple[float, float] | None = None

    @classmethod
    def read(cls, entries: Entries) -> "Input":
        entries.only(("value", "se", "log_se", "interval", "distribution"))
        kind, value = entries.choice("distribution", DISTRIBUTIONS), entries.number("value")
        if kind != "normal" and not 0 < value < (1 if kind == "beta" else np.inf):
            inside = "between 0 and 1" if kind == "beta" else "above 0"
            raise entries.error("value", f"a {kind} distribution needs one {inside}. Use normal.")
        if len(entries.values.keys() & {"se", "log_se", "interval"}) != 1:
            raise entries.error("", "give either se or a 95% interval, as in interval = [1, 2].")
        if "log_se" in entries.values:
            if kind != "lognormal":
                raise entries.error("log_se", "this is for a lognormal distribution. Give se.")
            uncertain = cls(value, entries.number("log_se", low=0, high=_WIDEST_LOGARITHM), kind)
        elif "se" in entries.values:
            spread = entries.number("se", low=0)
            if 0 < spread < _NARROWEST * abs(value):
                raise entries.error(
                    "se", "this is too small to draw with. Give 0 for a known value."
                )
            uncertain = cls(value, spread / (value if kind == "lognormal" else 1), kind)
        else:
            uncertain = cls._from_interval(entries, value, kind)
        if kind == "beta" and uncertain.spread**2 >= value * (1 - value):
            raise entries.error("", "no beta distribution is this wide. Narrow it, or use normal.")
        return uncertain

    @classmethod
    def _from_interval(cls, entries: Entries, value: float, kind: str) -> "Input":
        given = entries.values["interval"]
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise entries.error("interval", "give its two ends, as in [0.36, 0.71].")
        ends = (Entries({"interval": end}, entries.source, entries.path) for end in given)
        low, high = (end.number("interval") for end in ends)
        if not low < value < high or (kind == "lognormal" and low <= 0):
            raise entries.error(
                "interval", f"it must hold {value:g}, and suit a {kind}. Correct it."
            )
        below, above = np.diff(
            np.log([low, value, high]) if kind == "lognormal" else [low, value, high]
        )
        if not 2 / 3 < below / above < 3 / 2:
            notice(
                f"{entries.place('interval')}: the value is far from its middle, and only its "
                f"width sets the {kind} distribution. Check both."
            )
        return cls(value, float(below + above) / (2 * Z95), kind, (low, high))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        value, spread = self.value, self.spread
        if spread == 0:
            return np.full(count, value)
        if self.distribution == "gamma":
            return rng.gamma((value / spread) ** 2, spread**2 / value, count)
        if self.distribution == "beta":
            size = value * (1 - value) / spread**2 - 1
            return rng.beta(value * size, (1 - value) * size, count)
        normal = spread * rng.standard_normal(count)
        return value * np.exp(normal) if self.distribution == "lognormal" else value + normal

    def limits(self) -> tuple[float, float]:
        """The 95% interval: as given, or else the middle of many draws."""
        if self.interval is not None:
            return self.interval
        low, high = np.quantile(self.draw(np.random.default_rng(0), 200_000), [0.025, 0.975])
        return float(low), float(high)


def at_estimates(known: Mapping[str, float], inputs: Mapping[str, Input]) -> dict[str, float]:
    """The known inputs, and the uncertain ones at their estimates."""
    return {**known, **{name: one.value for name, one in inputs.items()}}
