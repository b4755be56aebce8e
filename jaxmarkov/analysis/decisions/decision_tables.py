"""The tables of a cost-effectiveness analysis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxmarkov.analysis.decisions import economics, ledger
from jaxmarkov.analysis.decisions.information import partial_values
from jaxmarkov.analysis.decisions.plan import Plan
from jaxmarkov.analysis.decisions.runs import Run
from jaxmarkov.analysis.decisions.sensitivity import BreakEven, OneWay
from jaxmarkov.analysis.decisions.variants import BASE, KINDS
from jaxmarkov.fitting.estimate import percentiles
from jaxmarkov.fitting.records.product_limit import Curve
from jaxmarkov.frozen import FrozenData
from jaxmarkov.notation.choices import one_of
from jaxmarkov.options.signatures import public

if TYPE_CHECKING:
    import pandas as pd

BASES = ("estimates", "mean of draws")
_THRESHOLDS = 101


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DecisionTables(FrozenData):
    """See ``Decision``. Totals are (strategies, rewards, ...), and ``_run`` has the valid draws."""

    strategies: tuple[str, ...]
    rewards: tuple[str, ...]
    cost: str
    effect: str
    threshold: float
    level: float
    seed: int
    assumptions: dict[str, str]
    converged: bool
    better: str = "more"
    notices: tuple[str, ...] = ()
    _estimates: np.ndarray
    _draws: np.ndarray
    _run: Run
    _prices: tuple[BreakEven, ...]
    _one_way: OneWay | None = None
    _variants: Mapping[tuple[str, str], DecisionTables] = field(default_factory=dict)
    _observed: Mapping[str, Curve] = field(default_factory=dict)

    @cached_property
    def _at_estimates(self) -> Run:
        return Run.at_estimates(self._plan, self._run.courses)

    @property
    def _plan(self) -> Plan:
        return self._run.plan

    def _frame(self, rows: object, columns: object = None) -> pd.DataFrame:
        import pandas as pd

        frame = pd.DataFrame(rows, columns=columns)
        frame.attrs = dict(self.assumptions)
        return frame

    def _interval_of(self, estimate: np.ndarray, draws: np.ndarray) -> dict[str, np.ndarray]:
        interval = percentiles(estimate, draws.T, self.level)
        return {
            "estimate": estimate,
            "mean": draws.mean(1),
            "lower": interval.lower,
            "upper": interval.upper,
        }

    @property
    def n_draws(self) -> int:
        return int(self._draws.shape[2])

    @property
    def best(self) -> str:
        return self.strategies[self._plan.benefit(self._draws).mean(1).argmax()]

    @property
    def value_of_information(self) -> float:
        return economics.value_of_information(self._plan.benefit(self._draws))

    @public
    def totals(self) -> pd.DataFrame:
        """Each strategy's rewards: at the estimates, and the mean and interval of the draws."""
        names = {
            "strategy": np.repeat(self.strategies, len(self.rewards)),
            "reward": np.tile(self.rewards, len(self.strategies)),
        }
        draws = self._draws.reshape(-1, self.n_draws)
        return self._frame(names | self._interval_of(self._estimates.ravel(), draws))

    @public
    def differences(self) -> pd.DataFrame:
        """The same for each later strategy less the plan's first, and for their net benefit."""
        estimates, draws = (
            np.concatenate([totals, self._plan.benefit(totals)[:, None]], axis=1)
            for totals in (self._estimates, self._draws)
        )
        quantities = [*self.rewards, "net benefit"]
        names = {
            "strategy": np.repeat(self.strategies[1:], len(quantities)),
            "versus": self.strategies[0],
            "reward": np.tile(quantities, len(self.strategies) - 1),
        }
        gains = (
            (estimates[1:] - estimates[0]).ravel(),
            (draws[1:] - draws[0]).reshape(-1, self.n_draws),
        )
        return self._frame(names | self._interval_of(*gains))

    @public
    def increments(self, basis: str = BASES[0]) -> pd.DataFrame:
        """By cost, each efficient strategy against the one before it, with their ratio.

        The ratio has no interval where the gain in effect may be zero. ``basis`` is
        ``"estimates"`` or ``"mean of draws"``.
        """
        one_of("basis", basis, BASES)
        totals = dict(zip(BASES, (self._estimates, self._draws.mean(2)), strict=True))[basis]
        (cost, effect), drawn = (
            self._plan.cost_and_effect(totals),
            self._plan.cost_and_effect(self._draws),
        )
        (kept, status), rows = economics.frontier(cost, effect), []
        cheaper = dict(zip(kept[1:], kept, strict=False))
        for k in np.lexsort((-effect, cost)).tolist():
            versus, figures = cheaper.get(k), [np.nan] * 5
            if versus is not None:
                extra, gain = cost[k] - cost[versus], effect[k] - effect[versus]
                extras, gains = (part[k] - part[versus] for part in drawn)
                figures[:3] = extra, gain, extra / gain
                if (gains <= 0).mean() < (1 - self.level) / 20:
                    # A draw without a gain has an infinite ratio, and not a negative one.
                    ratios = extras / np.maximum(gains, 1e-300)
                    figures[3:] = map(float, percentiles(extra / gain, ratios, self.level)[2:])
            name = None if versus is None else self.strategies[versus]
            rows.append(
                (
                    self.strategies[k],
                    cost[k],
                    self._plan.sign * effect[k],
                    status[k],
                    name or "",
                    *figures,
                )
            )
        columns = "strategy cost effect status versus extra_cost extra_effect ratio lower upper"
        return self._frame(rows, columns.split())

    @public
    def net_benefit(self, threshold: float | None = None) -> pd.DataFrame:
        """``threshold * effect - cost``, and each strategy's chance that its own is the highest."""
        estimate, draws = (self._plan.benefit(t, threshold) for t in (self._estimates, self._draws))
        chances = {"probability_best": economics.chances_of_being_best(draws)}
        return self._frame(
            {"strategy": self.strategies} | self._interval_of(estimate, draws) | chances
        )

    @public
    def acceptability(self, thresholds: Sequence[float] | np.ndarray | None = None) -> pd.DataFrame:
        """Those chances, and the value of perfect information, up to twice the threshold."""
        if thresholds is None:
            thresholds = np.linspace(0, 2 * self.threshold, _THRESHOLDS)
        rows = []
        for threshold in np.unique(np.asarray(thresholds, float)):
            benefit = self._plan.benefit(self._draws, threshold)
            best, value = benefit.mean(1).argmax(), economics.value_of_information(benefit)
            for k, chance in enumerate(economics.chances_of_being_best(benefit)):
                rows.append((threshold, self.strategies[k], chance, bool(k == best), value))
        columns = "threshold strategy probability_best is_best_on_average value_of_information"
        return self._frame(rows, columns.split())

    @public
    def one_way(self) -> pd.DataFrame:
        """The net benefit of the best strategy over the next, with each input at its 95% limits."""
        assert self._one_way is not None
        benefit, (names, limits, totals) = self._plan.benefit(self._estimates), self._one_way
        first, second = np.argsort(-benefit, kind="stable")[:2]
        gain = np.subtract(*self._plan.benefit(totals)[[first, second]]).reshape(-1, 2)
        frame = self._frame({"parameter": names})
        frame[["low", "high"]], frame[["benefit_at_low", "benefit_at_high"]] = limits, gain
        frame = frame.iloc[np.argsort(-np.ptp(gain, axis=1), kind="stable")].reset_index(drop=True)
        frame.attrs |= {"strategy": self.strategies[first], "versus": self.strategies[second]}
        frame.attrs["benefit"] = float(benefit[first] - benefit[second])
        return frame

    @public
    def draws(self) -> pd.DataFrame:
        """A row for each draw and strategy: its rewards, uncertain inputs and fitted parameters."""
        count = len(self.strategies)
        columns = {
            "draw": np.arange(self.n_draws).repeat(count) + 1,
            "strategy": np.tile(self.strategies, self.n_draws),
        }
        given = [
            *zip(
                self.rewards,
                self._draws.transpose(1, 2, 0).reshape(len(self.rewards), -1),
                strict=True,
            )
        ]
        drawn = [(name, self._run.inputs[name]) for name in self._plan.inputs]
        drawn += ledger.fitted_parameters(self._run).items()
        for name, values in [*given, *((k, v.repeat(count)) for k, v in drawn)]:
            columns[f"{name} (plan)" if name in columns else name] = values
        return self._frame(columns)

    @cached_property
    def _partial_values(self) -> dict[str, float]:
        return partial_values(self._run, self._plan.benefit(self._draws))

    @public
    def partial_value_of_information(self) -> pd.DataFrame:
        """What it is worth to learn one input, one group of them or the fit, highest first."""
        rows = sorted(self._partial_values.items(), key=lambda row: -row[1])
        return self._frame(rows, ["parameter", "value"])

    @public
    def prices(self) -> pd.DataFrame:
        """The value of each strategy's ``price`` at which it ties with the best of the others."""
        return self._frame([*self._prices], BreakEven._fields)

    def _beside_the_first(self) -> pd.DataFrame:
        """The increments, with each strategy's net benefit over the plan's first."""
        gains = (self._plan.benefit(totals) for totals in (self._estimates, self._draws))
        interval = self._interval_of(*(gain - gain[0] for gain in gains))
        columns = {
            "strategy": self.strategies,
            "benefit": interval["estimate"],
            "benefit_lower": interval["lower"],
            "benefit_upper": interval["upper"],
            "probability_best": economics.chances_of_being_best(self._plan.benefit(self._draws)),
        }
        prices = {price.strategy: price.break_even for price in self._prices}
        frame = self.increments().merge(self._frame(columns))
        return frame.assign(break_even=frame["strategy"].map(prices))

    def _of_variants(self, kind: str) -> pd.DataFrame:
        import pandas as pd

        named = {name: one for (own, name), one in self._variants.items() if own == kind}
        parts = {
            name: one._beside_the_first() for name, one in ({BASE[kind]: self} | named).items()
        }
        frame = pd.concat(parts, names=[KINDS[kind]]).reset_index(0).reset_index(drop=True)
        return self._frame(frame if named else frame[:0])

    @public
    def scenarios(self) -> pd.DataFrame:
        """The increments of the base case and of each scenario, if the plan has any.

        ``benefit`` is the net benefit over the first strategy, with its interval.
        """
        return self._of_variants("scenarios")

    @public
    def subgroups(self) -> pd.DataFrame:
        """The same for all subjects, and for each subgroup."""
        return self._of_variants("subgroups")

    @public
    def trace(self) -> pd.DataFrame:
        """Each strategy's share in each state at each time, at the estimates."""
        return self._frame(ledger.trace_table(self._at_estimates))

    @public
    def matrices(self) -> pd.DataFrame:
        """Each cycle's matrix for the whole cohort, which takes one time's trace to the next."""
        return self._frame(ledger.matrix_table(self._at_estimates))

    @public
    def payments(self) -> pd.DataFrame:
        """Every term of the totals at the estimates, as ``share * amount * due * discount``.

        ``share`` is in the ``state``, or moves from it ``to`` another. ``amount`` is their mean.
        ``due`` is the years, or the part of a move or of a single payment, that count at that time.
        """
        return self._frame(ledger.payment_table(self._at_estimates))

    @public
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table but those with a row for each draw or cycle, by name."""
        return {
            "increments": self.increments(),
            "mean_increments": self.increments(BASES[1]),
            "totals": self.totals(),
            "differences": self.differences(),
            "net_benefit": self.net_benefit(),
            "acceptability": self.acceptability(),
            "one_way": self.one_way(),
            "partial_value_of_information": self.partial_value_of_information(),
            "prices": self.prices(),
            "scenarios": self.scenarios(),
            "subgroups": self.subgroups(),
        }
