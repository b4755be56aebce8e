"""The plots of a cost-effectiveness analysis. They use the labels of its plan."""

from collections.abc import Callable
from functools import wraps
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter

from jaxmarkov.analysis.decisions.decision import Decision
from jaxmarkov.analysis.decisions.variants import KINDS
from jaxmarkov.errors import InputError
from jaxmarkov.output.plots.style import colour, escaped, legend, prepared

_MOST_POINTS = 1_000
_MOST_BARS = 10
_LONGEST_LINE = 34


def labelled(draw: Callable[..., Axes]) -> Callable[..., Axes]:
    """Have a plot of a decision use the words of its plan."""

    @wraps(draw)
    def with_wording(decision: Decision, ax: Axes | None = None) -> Axes:
        with decision._plan.wording.in_plots():
            return draw(decision, ax)

    return with_wording


def _plain(name: str, label: Callable[[str], str]) -> str:
    """Its label, or else the name with spaces."""
    return escaped(name.replace("_", " ") if label(name) == name else label(name))


def strategy_label(decision: Decision, name: str) -> str:
    return escaped(decision._plan.wording.strategy(name))


def _gain(decision: Decision) -> str:
    return decision._plan.gain(_plain(decision.effect, decision._plan.wording.reward))


def _money(decision: Decision, value: float) -> str:
    return escaped(decision._plan.wording.money(f"{value:,.10g}"))


def _in_money(decision: Decision, axis: Axis, ticks: int = 6) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: _money(decision, value)))
    axis.get_major_locator().set_params(nbins=ticks)  # type: ignore[call-arg]


@labelled
def plane(decision: Decision, ax: Axes | None = None) -> Axes:
    """Each draw's extra effect and cost over the plan's first strategy, and the threshold."""
    first, *others = (strategy_label(decision, name) for name in decision.strategies)
    names = _gain(decision), _plain(decision.cost, decision._plan.wording.reward)
    ax = prepared(ax, *(f"Extra {name} over {first}" for name in names))
    drawn = decision._plan.cost_and_effect(decision._draws[..., :_MOST_POINTS])
    costs, effects = (part - part[0] for part in drawn)
    cost, effect = (part - part[0] for part in decision._plan.cost_and_effect(decision._estimates))
    for k, name in enumerate(others, 1):
        ax.scatter(effects[k], costs[k], s=5, alpha=0.3, linewidths=0, **colour(k))
        ax.plot(effect[k], cost[k], "o", markeredgecolor="black", label=name, **colour(k))
    ax.plot(0, 0, "o", markeredgecolor="black", label=first, **colour(0))
    for line in (ax.axhline, ax.axvline):
        line(0, color="0.6", linewidth=0.8, zorder=0)
    label = f"threshold, {_money(decision, decision.threshold)}"
    ax.axline(
        (0, 0), slope=decision.threshold, color="0.2", linestyle="--", linewidth=1, label=label
    )
    _in_money(decision, ax.yaxis)
    return legend(ax)


@labelled
def acceptability(decision: Decision, ax: Axes | None = None) -> Axes:
    """Each strategy's chance of having the highest net benefit, by the threshold."""
    ax = prepared(ax, f"Threshold, per unit of {_gain(decision)}", "Probability of being best")
    for k, (name, rows) in enumerate(decision.acceptability().groupby("strategy", sort=False)):
        style = colour(k, line=True)
        ax.plot(
            rows["threshold"],
            rows["probability_best"],
            label=strategy_label(decision, name),
            **style,
        )
    ax.axvline(decision.threshold, color="0.4", linestyle=":", linewidth=1)
    ax.set_ylim(-0.02, 1.02)
    _in_money(decision, ax.xaxis, 4)
    return legend(ax)


@labelled
def tornado(decision: Decision, ax: Axes | None = None) -> Axes:
    """The inputs that move the net benefit most, each between its 95% limits."""
    frame = decision.one_way()
    about, frame = frame.attrs, frame[:_MOST_BARS]
    sides = (strategy_label(decision, about[key]) for key in ("strategy", "versus"))
    ax = prepared(ax, "Net benefit of {}\nover {}".format(*sides), "")
    places = -np.arange(len(frame))
    for k, end in enumerate(("low", "high")):
        lengths = frame[f"benefit_at_{end}"] - about["benefit"]
        ax.barh(places, lengths, 0.6, about["benefit"], label=f"{end} limit", **colour(k))
    label = decision._plan.wording.parameter
    names = [fill(_plain(name, label), _LONGEST_LINE) for name in frame["parameter"]]
    ax.set_yticks(places, names, fontsize="x-small", linespacing=0.9)
    ax.axvline(about["benefit"], color="0.2", linewidth=1)
    ax.use_sticky_edges = False
    _in_money(decision, ax.xaxis, 3)
    return legend(ax)


def _variants(decision: Decision, ax: Axes | None, kind: str) -> Axes:
    if (frame := decision._of_variants(kind)).empty:
        raise InputError(f"The plan has no {kind}. Add some, each as a table [{kind}.NAME].")
    first, names = decision.strategies[0], list(frame[KINDS[kind]].unique())
    ax = prepared(ax, f"Net benefit over {strategy_label(decision, first)}", "")
    order = [*dict.fromkeys([*decision.strategies, *frame["strategy"]])]
    for k, strategy in enumerate(order[1:], 1):
        rows = frame[frame["strategy"] == strategy]
        places = rows[KINDS[kind]].map(names.index) + 0.6 * (k / len(order) - 0.5)
        ax.hlines(places, rows["benefit_lower"], rows["benefit_upper"], **colour(k))
        ax.plot(rows["benefit"], places, "o", label=strategy_label(decision, strategy), **colour(k))
    ax.set_yticks(range(len(names)), [escaped(fill(n, _LONGEST_LINE // 2 + 5)) for n in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.axvline(0, color="0.4", linewidth=0.8)
    _in_money(decision, ax.xaxis, 3)
    return legend(ax)


@labelled
def scenarios(decision: Decision, ax: Axes | None = None) -> Axes:
    """Each strategy's net benefit over the first, with its interval, in every scenario."""
    return _variants(decision, ax, "scenarios")


@labelled
def subgroups(decision: Decision, ax: Axes | None = None) -> Axes:
    """The same in every subgroup."""
    return _variants(decision, ax, "subgroups")
