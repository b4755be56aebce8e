"""What a fit's report opens with: the answer in a few sentences, and its main table."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.results.course.members import describe_profile
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.questions.captions import (
    describe_discount,
    describe_length,
    describe_states,
    shared_profile,
)
from jaxmarkov.results.questions.life_table import POPULATION
from jaxmarkov.results.wording import Wording
from jaxmarkov.summary import Table, format_p

if TYPE_CHECKING:
    import pandas as pd

Row = Mapping[Hashable, Any]
_MOST_SENTENCES = 3
_FIGURES = (
    *("estimate", "standard_error", "lower", "upper", "starting_share", "beyond_data"),
    *("years", "measure", "ratio", "p_value"),
)
_ENDLESS = (
    "At age {:g}, a subject{} has no finite expectation, because the fitted risks let some live "
    "for ever. That happens when the risk of death falls with age."
)
_LENGTHS = ("Life expectancy", "Time in state", "Mean stay")


def number(value: float) -> str:
    """To three significant digits, or whole if it is larger."""
    if not np.isfinite(value):
        return "not known" if np.isnan(value) else "-infinity" if value < 0 else "infinity"
    return f"{value:,.0f}" if abs(value) >= 99.95 or not value else f"{value:#.3g}"


def with_interval(row: Row, key: str = "estimate", unit: str = "") -> str:
    limits = row.get("lower", np.nan), row.get("upper", np.nan)
    is_known = np.isnan(limits).any() or limits[0] == limits[1]
    interval = "" if is_known else " ({} to {})".format(*map(number, limits))
    return f"{number(row[key])} {unit}".rstrip() + interval


def _sides(attrs: Mapping[Hashable, Any], wording: Wording) -> dict[str, str]:
    """The two sides of a contrast, by what they differ in."""
    ours, theirs = attrs.get("profile", {}), attrs.get("versus")
    if not isinstance(theirs, dict):
        return {"profile": "this fit", "versus": "the other fit"}
    names = [name for name, value in theirs.items() if ours.get(name, value) != value]
    sides = {"profile": ours, "versus": theirs}
    return {
        key: wording.text(describe_profile({name: side[name] for name in names})) or key
        for key, side in sides.items()
    }


def with_named_sides(frame: pd.DataFrame, wording: Wording) -> pd.DataFrame:
    if "quantity" not in frame:
        return frame
    return frame.assign(quantity=frame["quantity"].replace(_sides(frame.attrs, wording)))


def life_table_by_state(frame: pd.DataFrame, wording: Wording) -> Table:
    """The population's rows alone, with a column for each state."""
    keys = list(frame.columns[: list(frame).index("from")])
    frame = frame[frame["from"] == POPULATION]
    frame = frame[frame["quantity"] != "ratio"] if "quantity" in frame else frame
    rows = [
        (
            *(f"{value:g}" if isinstance(value, float) else str(value) for value in group),
            *map(with_interval, part.to_dict("records")),
        )
        for group, part in with_named_sides(frame, wording).groupby(keys, sort=False)
    ]
    level = frame.attrs.get("level")
    caption = f"The {frame.attrs['unit']} ahead in each state" + (
        f", with {100 * level:g}% intervals" if level else ""
    )
    return Table([*keys, *frame["state"].unique()], rows, caption)


def _whom(row: Row, wording: Wording) -> str:
    """What tells a row from the others, apart from its side and its time."""
    states = [wording.name(row[key]) for key in ("from", "to", "state") if key in row]
    apart = (*_FIGURES, "quantity", "time", "duration", "from", "to", "state")
    profile = describe_profile({str(k): v for k, v in row.items() if k not in apart})
    named = ["in all" if states == ["total"] else " to ".join(states), wording.text(profile)]
    return f" ({', '.join(filter(None, named))})" if any(named) else ""


def _of_a_life_table(frame: pd.DataFrame, wording: Wording) -> list[str]:
    age, unit, sentences = frame.attrs["clock"], frame.attrs["unit"], []
    frame = frame[(frame["from"] == POPULATION) & (frame[age] == frame[age].iloc[0])]
    closing = frame.attrs.get("closing_age")
    until = "" if closing is None else f" before age {closing:g}"
    keys = list(frame.columns[: list(frame).index("from")])
    for group, part in frame.groupby(keys, sort=False):
        place = dict(zip(keys, group, strict=True))
        at, side, (*states, total) = (
            place.pop(age),
            place.pop("quantity", ""),
            part.to_dict("records"),
        )
        whom = [wording.text(describe_profile(place)), _sides(frame.attrs, wording).get(side)]
        of = f" ({', '.join(filter(None, whom))})" if any(whom) else ""
        within = ", ".join(f"{number(s['estimate'])} in {wording.name(s['state'])}" for s in states)
        if not np.isfinite(total["estimate"]):
            sentences += [_ENDLESS.format(at, of)] if side not in ("difference", "ratio") else []
        elif side == "difference":
            sentences.append(f"The difference{of} is {with_interval(total, unit=unit)}{until}.")
        elif side != "ratio":
            ahead = with_interval(total, unit=f"more {unit}") + until
            sentences.append(f"At age {at:g}, a subject{of} can expect {ahead}: {within}.")
    return sentences[: 2 * _MOST_SENTENCES]


def _of_ratios(frame: pd.DataFrame, wording: Wording) -> list[str]:
    """The clearest effects."""
    rows = frame.dropna(subset="p_value").sort_values("p_value", kind="stable").to_dict("records")
    return [
        f"The {frame.attrs['ratio']} of the move from {wording.name(row['from'])} to "
        f"{wording.name(row['to'])}"
        + (f" in interval {row['interval']}" if row.get("interval") else "")
        + f" is {with_interval(row, 'ratio')} for {wording.cell('term', row['term'])}, with "
        f"{format_p(row['p_value'])}."
        for row in rows[:_MOST_SENTENCES]
    ]


def _of_a_measure(title: str, frame: pd.DataFrame, wording: Wording) -> list[str]:
    """A curve is read at its end, and of moves only the likeliest are given."""
    attrs, when = frame.attrs, ""
    if (axis := next((name for name in ("time", "duration") if name in frame), None)) is not None:
        frame = frame[frame[axis] == frame[axis].max()]
    if "to" in frame:
        frame = frame[frame["from"] != frame["to"]]
        frame = frame if "quantity" in frame else frame.sort_values("estimate", ascending=False)
    if "state" in frame and (frame["state"] == "total").any():
        frame = frame[frame["state"] == "total"]
    if attrs.get("horizon") is not None:
        length = describe_length(attrs["horizon"], attrs.get("unit", "cycles"))
        when = f" after {length}" if axis or "to" in frame else f" within {length}"
        if "target" in attrs:
            when = f" into {wording.name(attrs['target'])} at exactly {length}, and not before,"
    unit = attrs.get("unit", "") if title.startswith(_LENGTHS) else ""
    groups: dict[str, dict[str, str]] = {}
    for row in frame.to_dict("records"):
        groups.setdefault(_whom(row, wording), {})[row.get("quantity", "")] = with_interval(
            row, unit=unit
        )
    sides, sentences = _sides(attrs, wording), []
    for whom, figures in list(groups.items())[:_MOST_SENTENCES]:
        value = figures.get("") or (
            f"{figures['profile']} for {sides['profile']} and {figures['versus']} for "
            f"{sides['versus']}, a difference of {figures['difference']}"
        )
        name, _, manner = title.partition(", ")
        sentences.append(f"{name}{whom}{when}{manner and f', {manner},'} is {value}.")
    return sentences


def _for_whom(attrs: Mapping[Hashable, Any], wording: Wording) -> list[str]:
    """What the figures before it have in common."""
    shared = shared_profile(attrs)
    for design in wording.designs:
        shared = design.without_a_new_stay(shared)
    parts = [f"for {wording.text(describe_profile(shared))}"] if shared else []
    if "averaged_over" in attrs:
        parts.append(f"averaged over {attrs['averaged_over']}")
    starts = [
        describe_states({wording.name(state): share for state, share in attrs[key].items()})
        for key in ("from_state", "versus_from_state")
        if key in attrs
    ]
    if starts[1:]:
        sides = _sides(attrs, wording).values()
        starts = [f"{start} for {side}" for start, side in zip(starts, sides, strict=True)]
    if starts:
        parts.append(f"for a start in {' but in '.join(starts)}")
    if "time_axis" not in attrs and not attrs.get("start", " 0").endswith((" 0", "own")):
        parts.append(f"from {attrs['start']} on")
    if attrs.get("who", "").startswith("the survivors"):
        parts.append(f"among {attrs['who']}")
    if "latent_class" in attrs:
        parts.append(f"for latent class {attrs['latent_class']}")
    if attrs.get("effect") is not None:
        parts.append(f"for a random effect of {attrs['effect']:g}")
    whose = "This fit's" if isinstance(attrs.get("versus"), str) else "These"
    sentences = [f"{whose} figures are {', and '.join(parts)}."] if parts else []
    sentences += [
        f"At time {time} the covariates change to {wording.text(describe_profile(change))}."
        for time, change in attrs.get("path", {}).items()
    ]
    if (discount := describe_discount(attrs)) is not None:
        sentences.append(f"They are discounted at {discount}.")
    return sentences


def sentences_of(title: str, frame: pd.DataFrame, wording: Wording) -> list[str]:
    """The main figures of one table."""
    if "ratio" in frame.attrs:
        return _of_ratios(frame, wording)
    if "estimate" not in frame or "parameter" in frame:
        return []
    is_life_table = "beyond_data" in frame
    figures = (
        _of_a_life_table(frame, wording) if is_life_table else _of_a_measure(title, frame, wording)
    )
    return [*figures, *_for_whom(frame.attrs, wording)]


def group_of(fit: Fit, wording: Wording) -> str:
    """That of a fit to one group of the records, or nothing."""
    column, value = fit._options.by, fit._options.by_level
    if column is None or value is None:
        return ""
    return f"{wording.name(column)}: {wording.level(column, value)}"


def what_was_fitted(fit: Fit, wording: Wording) -> str:
    data = getattr(fit, "data", None)
    size = (
        "probabilities" if fit.n_observations is None else f"{fit.n_observations:,.10g} transitions"
    )
    source = f"a table of {size}" if data is None else f"{data.subjects:,} subjects"
    *states, last = map(wording.name, fit.states)
    return f"A model of the states {', '.join(states)} and {last} was fitted to {source}."
