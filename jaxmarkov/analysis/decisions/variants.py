"""Scenarios and subgroups: a plan with some of its keys overridden."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxmarkov.analysis.decisions.strategies import RATIOS
from jaxmarkov.reading.files.entries import Entries

KINDS = {"scenarios": "scenario", "subgroups": "subgroup"}
"""The tables of a plan that hold variants, and what one of each is called."""
BASE = {"scenarios": "base case", "subgroups": "all"}
"""What the plan itself is called beside them."""

# Only one key of each of these sets can be given, so a new one replaces the old.
_ALTERNATIVES = ({"se", "log_se", "interval"}, set(RATIOS))
# Shares must add up, so they are replaced whole.
_WHOLE = ("from_state",)


def _is_a_covariates_value(changes: Entries, key: str, before: object) -> bool:
    """Whether ``false`` sets a covariate that is true or false, and so removes nothing."""
    if changes.path[-1] not in ("profile", "to"):
        return False
    if before in (0, 1) and not isinstance(before, bool):
        raise changes.error(
            key, "false could mean 0, or no value. Write 0, or give it in each strategy instead."
        )
    return before is None or isinstance(before, bool)


def _overridden(values: Mapping[str, Any], changes: Entries) -> dict[str, Any]:
    """Tables are merged key by key, and ``false`` removes a key."""
    replaced = {key for keys in _ALTERNATIVES if keys & changes.values.keys() for key in keys}
    merged = {str(k): v for k, v in values.items() if k not in replaced or k in changes.values}
    for key, value in changes.values.items():
        if value is False and not _is_a_covariates_value(changes, key, merged.get(key)):
            if merged.pop(key, None) is None:
                raise changes.error(key, "false removes a key, but the plan has no such key.")
        elif (
            isinstance(value, Mapping)
            and isinstance(merged.get(key), Mapping)
            and key not in _WHOLE
        ):
            merged[key] = _overridden(merged[key], changes.table(key))
        else:
            merged[key] = value
    return merged


def variants_of(plan: Entries, kind: str) -> dict[str, Entries]:
    """Each as a whole plan, whose errors name its place."""
    shared = {key: value for key, value in plan.values.items() if key not in (*KINDS, "labels")}
    variants = {}
    for name, changes in plan.table(kind).named().items():
        if name == BASE[kind] or not changes.values:
            raise changes.error("", "the plan itself is shown already. Rename this, or fill it in.")
        for key in changes.values.keys() & {*KINDS, "labels"}:
            raise changes.error(key, "this belongs at the top of the plan. Move it there.")
        variants[name] = replace(changes, values=_overridden(shared, changes))
    return variants
