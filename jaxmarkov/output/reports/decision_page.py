"""The plots and the report of a cost-effectiveness analysis."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from jaxmarkov import __version__
from jaxmarkov.analysis.decisions.decision import Decision
from jaxmarkov.analysis.decisions.decision_summary import (
    decision_sections,
    figure,
    money,
    worded_assumptions,
)
from jaxmarkov.analysis.decisions.plan import THE_FIT
from jaxmarkov.analysis.decisions.variants import KINDS
from jaxmarkov.output import plots
from jaxmarkov.output.figures import Panel
from jaxmarkov.output.reports.document import Plot, Report, section
from jaxmarkov.output.reports.methods import methods_paragraph
from jaxmarkov.output.reports.writing import write_document
from jaxmarkov.summary import Section, Summary, Table


def decision_panels(decision: Decision) -> list[Panel]:
    chosen: list[tuple[str, Callable[..., Axes]]] = [
        ("Cost-effectiveness plane", plots.plane),
        ("Acceptability", plots.acceptability),
    ]
    if len(decision.one_way()):
        chosen.append(("One-way sensitivity", plots.tornado))
    kinds = {kind for kind, _ in decision._variants}
    chosen += [(kind.capitalize(), getattr(plots, kind)) for kind in KINDS if kind in kinds]
    return [(title, partial(draw, decision)) for title, draw in chosen]


def _choice(decision: Decision) -> list[str]:
    """Which strategy is best, and how it compares with its neighbour on the frontier."""
    name, rows = decision._plan.wording.strategy, decision.increments().set_index("strategy")
    gain = decision._plan.gain(decision._plan.wording.reward(decision.effect))
    chance = decision.net_benefit().set_index("strategy")["probability_best"][decision.best]
    first = (
        f"At {money(decision, decision.threshold)} for a unit of {gain}, {name(decision.best)} has "
        f"the highest expected net benefit of the {len(decision.strategies)} strategies, "
        "and is the "
        f"best in {chance:.0%} of {decision.n_draws:,} draws."
    )
    sentences, priced = [first], rows[rows["versus"] != ""]
    for row in priced[
        (priced.index == decision.best) | (priced["versus"] == decision.best)
    ].itertuples():
        limits = " (its gain may be zero, so that has no interval)"
        if np.isfinite(row.lower):
            ends = (money(decision, end) for end in (row.lower, row.upper))
            limits = " ({:g}% interval {} to {})".format(100 * decision.level, *ends)
        sentences.append(
            f"Against {name(row.versus)}, {name(row.Index)} costs "
            f"{money(decision, row.extra_cost)} "
            f"more and gives {figure(row.extra_effect)} more {gain}, which is "
            f"{money(decision, row.ratio)} for each{limits}."
        )
    if priced.empty:
        sentences.append(
            f"At the estimates, nothing is cheaper or better than {name(rows.index[0])}."
        )
    return sentences


def _doubts(decision: Decision) -> list[str]:
    """What could change the choice."""
    name, sentences = decision._plan.wording.strategy, []
    for kind, word in KINDS.items():
        best = {key[1]: one.best for key, one in decision._variants.items() if key[0] == kind}
        others = [f'{name(one)} in "{key}"' for key, one in best.items() if one != decision.best]
        if best:
            verdict = f"changes, to {' and to '.join(others)}" if others else "is the same"
            sentences.append(
                f"{'Among the ' + kind if others else 'In every ' + word}, the choice {verdict}."
            )
    sentences += [
        f"{name(price.strategy)} is just worth its cost at a price of "
        f"{money(decision, price.break_even)}."
        for price in decision._prices
        if price.versus
    ]
    (largest, value), *_ = decision.partial_value_of_information().itertuples(index=False)
    label = decision._plan.wording.input(largest)
    source = "the fitted transitions" if largest == THE_FIT else f'"{label}"'
    part = f", and that on {source} alone {money(decision, value)}" if value > 0 else ""
    worth = money(decision, decision.value_of_information)
    return [*sentences, f"Perfect information would be worth {worth} for each subject{part}."]


def _methods(decision: Decision) -> list[str]:
    facts, plan = worded_assumptions(decision), decision._plan
    listed = ("Strategy", "Reward", "Further", "Clock", "Averaged", "Effect", "Correlations")
    how = (
        "with a normal copula for the stated correlations"
        if plan.correlations.names
        else "independently"
    )
    model = (
        f"{len(decision.strategies)} strategies were compared in a discrete-time "
        f"{plan.fit._model.kind} cohort model, using jaxmarkov {__version__}. The cohort "
        "started in "
        f"{facts['Start']} and was followed for {facts['Horizon']}, and states were counted "
        f"{facts['States counted']}. The yearly discount rates were: {facts['Yearly discount']}. "
        + " ".join(f"{name}: {text}." for name, text in facts.items() if name.startswith(listed))
    )
    of_draws = (
        "Dominated and extendedly dominated strategies were removed before incremental ratios were "
        f"taken. The probabilistic analysis had {decision.n_draws:,} draws with seed "
        f"{decision.seed}, which took the transitions from {facts['Transitions drawn from']}, and "
        f"the uncertain inputs from their own distributions, {how}. Intervals are "
        f"{100 * decision.level:g}% percentiles. In the one-way analysis each input was set to its "
        "95% limits in turn, with all the others at their estimates. The partial value of "
        "information was estimated by regression of the net benefits on splines of the draws."
    )
    analysis = [of_draws]
    strengths = [one.waning.strength for one in plan.strategies.values() if one.waning]
    if any(((strength > 0) & (strength < 1)).any() for strength in strengths):
        analysis.append(
            "While a fitted effect waned, its logarithm fell evenly to zero in every draw."
        )
    if decision._variants:
        analysis.append("Each scenario or subgroup was a whole analysis with the same seed.")
    return [model, " ".join(analysis), *(methods_paragraph(fit, None, "") for fit in plan.fits)]


def _with_plot(
    tables: Section, title: str, draw: Callable[..., Axes], decision: Decision
) -> Section:
    """A section's figure follows its first table."""
    if not (tables.blocks and isinstance(tables.blocks[0], Table)):
        return tables
    first, *rest = tables.blocks
    return section(tables.title, first, Plot(title, partial(draw, decision)), *rest)


def _course(decision: Decision) -> list[Section]:
    """Who is where over time."""
    trace = Plot(
        "The share of each strategy's cohort in each state", partial(plots.trace, decision)
    )
    if not decision._plan.fit._model.absorbing.any():
        return [section("Cohort trace", trace)]
    data = ", over the Kaplan-Meier curve of all who had it" if decision._observed else ""
    survival = Plot(f"Each strategy's survival{data}", partial(plots.strategy_survival, decision))
    first = decision._plan.wording.strategy(decision.strategies[0])
    gain = Plot(
        (f"The gain in survival over {first}, with its {100 * decision.level:g}% band"),
        partial(plots.survival_gain, decision),
    )
    return [section("Cohort trace", trace), section("Survival, extrapolated", survival, gain)]


def decision_report(decision: Decision) -> Report:
    parts, plan = decision_sections(decision), decision._plan
    at_estimates, *of_draws = parts["increments"].blocks
    plane = Plot("Each draw's extra cost and effect", partial(plots.plane, decision))
    figures: dict[str, tuple[str, Callable[..., Axes]]] = {
        "net_benefit": ("The chance that each strategy is best", plots.acceptability),
        "scenarios": ("The net benefit in each scenario, with its interval", plots.scenarios),
        "subgroups": ("The net benefit in each subgroup, with its interval", plots.subgroups),
        "one_way": ("The net benefit with each input at its 95% limits", plots.tornado),
    }
    parts |= {key: _with_plot(parts[key], *drawn, decision) for key, drawn in figures.items()}
    of_fit = [
        part
        for part in plan.fit.summary(notices=False).sections
        if part.title in ("Data", "Rates", "Hazards", "Covariates")
    ]
    doubts = "net_benefit", "scenarios", "subgroups", "prices", "information", "one_way"
    return Report(
        title=f"Cost-effectiveness of {len(decision.strategies)} strategies",
        answer=[*_choice(decision), *_doubts(decision)],
        lead=section("Costs and effects", at_estimates, plane),
        chapters=[
            Summary("How sure the choice is", [parts[key] for key in doubts]),
            Summary("The cohort over time", _course(decision)),
            Summary("The model", [parts["assumptions"], *of_fit]),
        ],
        methods=_methods(decision),
        appendix=[Section("Increments", of_draws), parts["totals"], parts["differences"]],
        notices=decision.notices,
        converged=decision.converged,
        wording=plan.wording,
    )


def write_decision(decision: Decision, path: Path) -> None:
    write_document(path, decision_report(decision))
