"""A decision's tables, laid out for reading."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

from jaxmarkov.analysis.decisions.assumptions import assumptions_of, differences_from
from jaxmarkov.analysis.decisions.decision_tables import BASES, DecisionTables
from jaxmarkov.analysis.decisions.plan import THE_FIT
from jaxmarkov.analysis.decisions.variants import KINDS
from jaxmarkov.summary import (
    Facts,
    Paragraph,
    Passage,
    Section,
    Summary,
    Table,
    Verbatim,
    format_number,
)

if TYPE_CHECKING:
    import pandas as pd

_PARAMETERS_SHOWN = 12
_NET_BENEFIT = "net benefit"
_FIGURES = ("estimate", "mean", "lower", "upper")


def figure(value: object) -> str:
    """An amount to the precision that it is read at."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else format_number(value, 3)


def money(decision: DecisionTables, value: float) -> str:
    """The same in the plan's currency."""
    wording = decision._plan.wording
    if value != value or not wording.currency:
        return figure(value)
    return wording.money(f"{value:,.0f}" if abs(value) >= 10 or not value else f"{value:.2f}")


def _table(
    decision: DecisionTables, frame: pd.DataFrame, caption: str, amounts: Collection[str] = ()
) -> Table:
    """``amounts`` are the columns of money. With a column of rewards, only the cost's rows are."""
    rows = [
        tuple(
            money(decision, value)
            if name in amounts and row.get("reward", _NET_BENEFIT) in (decision.cost, _NET_BENEFIT)
            else figure(value)
            for name, value in row.items()
        )
        for row in frame.to_dict("records")
    ]
    effect = decision._plan.wording.of_a_plan.get("rewards", {}).get(decision.effect, "effect")
    gain = "effect averted" if decision.better == "less" else "extra effect"
    header = [
        name.replace("extra_effect", gain).replace("_", " ").replace("effect", effect)
        for name in frame.columns
    ]
    return Table([*map(Verbatim, header)], rows, caption)


def worded_assumptions(decision: DecisionTables) -> dict[str, str]:
    """With the labels of the plan's strategies, rewards and inputs."""
    return assumptions_of(decision._run, decision._plan.wording)


def increment_blocks(decision: DecisionTables, basis: str) -> list[Passage]:
    frame, wording = decision.increments(basis), decision._plan.wording
    cost, gain = wording.reward(decision.cost), decision._plan.gain(wording.reward(decision.effect))
    caption = Verbatim(f"At the {basis}. The ratio is the extra {cost} per extra unit of {gain}")
    doubtful = frame["strategy"][frame["ratio"].notna() & frame["lower"].isna()]
    notes = [
        Paragraph(
            f"The ratio of {wording.strategy(name)} has no interval, because its gain in effect "
            "may be zero. Use its net benefit."
        )
        for name in doubtful
    ]
    table = _table(decision, frame, caption, ("cost", "extra_cost", "ratio", "lower", "upper"))
    return [table, *(notes if basis == BASES[1] else [])]


def _settings(decision: DecisionTables) -> dict[str, str]:
    """All that a scenario can change."""
    laws = (fit._model.transitions.hazards for fit in decision._plan.fits)
    named = ", ".join(law.title for one in laws if one for _, _, law, _ in one.moves())
    fits = (f"log-likelihood {fit.log_likelihood:.2f}" for fit in decision._plan.fits)
    others = {"Threshold": money(decision, decision.threshold), "Fit": "; ".join([*fits, named])}
    compared = " and ".join(map(decision._plan.wording.reward, (decision.cost, decision.effect)))
    return worded_assumptions(decision) | others | {"Compared on": compared}


def _variant_blocks(decision: DecisionTables, kind: str) -> list[Passage]:
    if (frame := decision._of_variants(kind)).empty:
        return []
    frame["ratio"] = [
        money(decision, row.ratio) if row.versus else row.status.replace("efficient", "cheapest")
        for row in frame.itertuples()
    ]
    frame[KINDS[kind]] = frame[KINDS[kind]].mask(frame[KINDS[kind]].duplicated(), "")
    shown = [KINDS[kind], "strategy", "cost", "effect", "ratio", "benefit", "probability_best"]
    caption = (
        "At the estimates. A ratio is against the next cheaper efficient strategy, and the "
        f"benefit is the net benefit over {decision._plan.wording.strategy(decision.strategies[0])}"
    )
    changes = [
        (Verbatim(name), differences_from(_settings(decision), _settings(variant)))
        for (own, name), variant in decision._variants.items()
        if own == kind
    ]
    return [_table(decision, frame[shown], caption, ("cost", "benefit")), Facts(changes)]


def _information_blocks(decision: DecisionTables) -> list[Passage]:
    frame = decision.partial_value_of_information()
    if frame["value"].isna().all():
        return [Paragraph("The draws are too few to divide it among the inputs.")]
    frame["parameter"] = frame["parameter"].replace({THE_FIT: "the fitted transitions"})
    caption = "For each subject, if only one input or one group were known exactly"
    return [_table(decision, frame, caption, ("value",))]


def _price_blocks(decision: DecisionTables) -> list[Passage]:
    caption = "At the estimates, the price at which a strategy ties with the best of the others"
    frame = decision.prices()
    return [_table(decision, frame, caption, ("price", "break_even"))] if len(frame) else []


def _one_way_blocks(decision: DecisionTables) -> list[Passage]:
    frame = decision.one_way()
    ours, theirs = (decision._plan.wording.strategy(frame.attrs[k]) for k in ("strategy", "versus"))
    caption = Verbatim(
        f"The net benefit of {ours} over {theirs}, which is "
        f"{money(decision, frame.attrs['benefit'])} at the estimates"
    )
    amounts = "benefit_at_low", "benefit_at_high"
    return [_table(decision, frame[:_PARAMETERS_SHOWN], caption, amounts)] if len(frame) else []


def decision_sections(decision: DecisionTables) -> dict[str, Section]:
    """Each by the name of its table."""
    draws = f"Means and {100 * decision.level:g}% intervals are those of {decision.n_draws:,} draws"
    gain = decision._plan.gain(decision._plan.wording.reward(decision.effect))
    worth = f"{money(decision, decision.threshold)} per unit of {gain}"
    value = f"{money(decision, decision.value_of_information)} for each subject"
    best = decision._plan.wording.strategy(decision.best)
    facts = Facts([("Highest mean net benefit", best), ("Value of perfect information", value)])
    increments = [block for basis in BASES for block in increment_blocks(decision, basis)]
    totals, differences, benefit = (
        _table(decision, frame, draws, _FIGURES)
        for frame in (decision.totals(), decision.differences(), decision.net_benefit())
    )
    return {
        "assumptions": Section(
            "What the figures are for", [Facts([*worded_assumptions(decision).items()])]
        ),
        "increments": Section("Increments", increments),
        "totals": Section("Totals", [totals]),
        "differences": Section("Differences", [differences]),
        "net_benefit": Section(f"Net benefit at {worth}", [benefit, facts]),
        **{kind: Section(kind.capitalize(), _variant_blocks(decision, kind)) for kind in KINDS},
        "prices": Section("Break-even prices", _price_blocks(decision)),
        "information": Section("Partial value of information", _information_blocks(decision)),
        "one_way": Section("One-way sensitivity", _one_way_blocks(decision)),
    }


def decision_summary(decision: DecisionTables) -> Summary:
    title = f"Cost-effectiveness of {len(decision.strategies)} strategies"
    return Summary(title, list(decision_sections(decision).values()))
