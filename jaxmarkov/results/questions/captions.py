"""What a table of a measure is for, in words."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxmarkov.results.course.members import describe_profile
from jaxmarkov.summary import Facts, Paragraph, Section, frame_table

if TYPE_CHECKING:
    import pandas as pd


_PLAINER = (
    (r"\[T\.(.*)\]$", r" = \1"),
    (r"^I\((\w+) ?\*\* ?2\)$", r"\1 squared"),
    (r"^I\((.*)\)$", r"\1"),
    (r"^(?:bs|ns|cr|cs|cc|s)\((\w+).*\)\[(\d+)\]$", r"\1, spline \2"),
    (r"^poly\((\w+).*\)\[(\d+)\]$", r"\1, degree \2"),
)


def describe_states(shares: Mapping[str, float]) -> str:
    """One state, or several with their shares."""
    parts = (
        f"{s} {share:.4g}" if share < 1 - 1e-9 else s for s, share in shares.items() if share > 0
    )
    return ", ".join(parts)


def shared_profile(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The values of a measure's profile that the other side of a contrast has too."""
    versus = attrs["versus"] if isinstance(attrs.get("versus"), dict) else {}
    return {name: v for name, v in attrs.get("profile", {}).items() if versus.get(name, v) == v}


def describe_length(cycles: float, unit: str) -> str:
    """Such as ``"1 month"`` or ``"12 cycles of 30 days"``."""
    return f"{cycles:,.10g} " + (re.sub(r"s\b", "", unit, count=1) if cycles == 1 else unit)


def describe_discount(attrs: Mapping[Any, Any]) -> str | None:
    """That of a measure, if it has one."""
    rate, cycles = attrs.get("discount", (0, 1))
    return f"{100 * rate:g}% for {describe_length(cycles, attrs['unit'])}" if rate else None


def _for_whom(attrs: Mapping[str, Any]) -> list[tuple[str, str]]:
    facts = []
    if attrs.get("profile"):
        facts.append(("Profile", describe_profile(attrs["profile"])))
    if versus := attrs.get("versus"):
        facts.append(("Versus", versus if isinstance(versus, str) else describe_profile(versus)))
    for time, change in attrs.get("path", {}).items():
        facts.append((f"From time {time}", describe_profile(change)))
    if "latent_class" in attrs:
        facts.append(("Latent class", str(attrs["latent_class"])))
    if "averaged_over" in attrs:
        facts.append(("Averaged over", attrs["averaged_over"]))
    if "effect" in attrs:
        effect = attrs["effect"]
        facts.append(("Random effect", "averaged over" if effect is None else f"{effect:g}"))
    return facts


def facts_of(attrs: Mapping[str, Any]) -> list[tuple[str, str]]:
    """From the ``attrs`` of a measure's frame."""
    unit, facts = attrs.get("unit", "cycles"), _for_whom(attrs)
    if "who" in attrs:
        facts.append(("Who", attrs["who"]))
    if "start" in attrs:
        states = f", in {describe_states(attrs['from_state'])}" if "from_state" in attrs else ""
        facts.append(("Start", attrs["start"] + states))
    if "target" in attrs:
        facts.append(("Target", attrs["target"]))
    if "versus_from_state" in attrs:
        facts.append(("Versus starts in", describe_states(attrs["versus_from_state"])))
    if "prevalence" in attrs:
        facts.append(("Population's states", attrs["prevalence"]))
    if "horizon" in attrs:
        horizon = attrs["horizon"]
        facts.append(("Horizon", "none" if horizon is None else describe_length(horizon, unit)))
    if attrs.get("closing_age") is not None:
        facts.append(("Closing age", f"{attrs['closing_age']:g}"))
    facts.append(("Unit of time", unit))
    if "discount" in attrs:
        facts.append(("Discount", describe_discount(attrs) or "none"))
    if attrs.get("level") is not None:
        facts.append(("Intervals", f"{100 * attrs['level']:g}%, from the {attrs['method']}"))
    return facts


def measure_section(title: str, frame: "pd.DataFrame", *, with_notices: bool = False) -> Section:
    """A measure's table under what it is for."""
    facts = [Facts(facts_of(frame.attrs))] if "unit" in frame.attrs else []
    notices = frame.attrs.get("notices", ()) if with_notices else ()
    return Section(title, [*facts, frame_table(frame), *(Paragraph(f"Note: {t}") for t in notices)])


def readable_term(term: str) -> str:
    """A term as a paper would name it: ``arm = 1 by age`` for ``C(arm)[T.1]:age``."""
    term = re.sub(r"C\((\w+)[^\[]*\)(?=\[)", r"\1", term)
    parts = re.findall(r"(?:[^:\[(]|\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\))+", term)
    if ":".join(parts) != term:
        return term
    for pattern, plain in _PLAINER:
        parts = [re.sub(pattern, plain, part) for part in parts]
    return " by ".join(parts)
