"""The course of each strategy's cohort, in years."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxmarkov.analysis.decisions.decision import Decision
from jaxmarkov.analysis.decisions.runs import Run
from jaxmarkov.output.plots.curves import with_kaplan_meier
from jaxmarkov.output.plots.decision_plots import labelled, strategy_label
from jaxmarkov.output.plots.style import DASHES, at_risk_below, colour, legend, literal, prepared

_DRAWS_FOR_A_BAND = 400


def _years(decision: Decision) -> np.ndarray:
    return np.asarray(np.arange(decision._plan.horizon + 1) * decision._plan.years)


def _survival(run: Run) -> np.ndarray:
    """(strategies, draws, times)."""
    plan = run.plan
    return np.array(
        [
            run.course(name).occupancy(plan.horizon)[:, 0] @ ~strategy.fit._model.absorbing
            for name, strategy in plan.strategies.items()
        ]
    )


@labelled
def trace(decision: Decision, ax: Axes | None = None) -> Axes:
    """The share in each state. States differ in colour, and strategies in their dashes."""
    ax, frame = prepared(ax, "Years", "Share of the cohort"), decision.trace()
    states = list(decision._plan.fit.states)
    for (strategy, state), rows in frame.groupby(["strategy", "state"], sort=False):
        dashes = DASHES[decision.strategies.index(strategy) % len(DASHES)]
        ax.plot(rows["years"], rows["share"], linestyle=dashes, **colour(states.index(state)))
    keys = [Line2D([], [], label=literal(state), **colour(k)) for k, state in enumerate(states)]
    keys += [
        Line2D(
            [],
            [],
            label=strategy_label(decision, name),
            color="0.3",
            linestyle=DASHES[k % len(DASHES)],
        )
        for k, name in enumerate(decision.strategies)
    ]
    ax.set(xlim=(0, _years(decision)[-1]), ylim=(0, 1.02))
    return legend(ax, keys)


@labelled
def strategy_survival(decision: Decision, ax: Axes | None = None) -> Axes:
    """Each strategy's survival, over that of the plan's ``records`` or of the fit's own."""
    ax, years = prepared(ax, "Years", "Survival"), _years(decision)
    at_risk: dict[int, tuple[str, np.ndarray, np.ndarray]] = {}
    for k, (name, curve) in enumerate(
        zip(decision.strategies, _survival(decision._at_estimates), strict=True)
    ):
        ax.plot(years, curve[0], label=strategy_label(decision, name), **colour(k))
        if (seen := decision._observed.get(name)) is not None:
            numbers = with_kaplan_meier(ax, seen, k, years[1], is_named=not at_risk)
            at_risk[k] = decision._plan.wording.strategy(name), *numbers
    ax.set(xlim=(0, years[-1]), ylim=(0, 1.02))
    return legend(at_risk_below(ax, at_risk))


@labelled
def survival_gain(decision: Decision, ax: Axes | None = None) -> Axes:
    """Each strategy's survival less that of the first, with a band from the first 400 draws."""
    first, *others = (strategy_label(decision, name) for name in decision.strategies)
    ax, years = prepared(ax, "Years", f"Survival less that of {first}"), _years(decision)
    estimate, drawn = map(
        _survival, (decision._at_estimates, decision._run.take(slice(_DRAWS_FOR_A_BAND)))
    )
    ends = (1 + np.array([-1, 1]) * decision.level) / 2
    for k, name in enumerate(others, 1):
        ax.plot(years, estimate[k, 0] - estimate[0, 0], label=name, **colour(k))
        band = np.quantile(drawn[k] - drawn[0], ends, axis=0)
        ax.fill_between(years, *band, alpha=0.2, linewidth=0, **colour(k))
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.set_xlim(0, years[-1])
    return legend(ax)
