"""Matching the sexes of the records to those of the life table, however each writes them."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.formulas.background_risk import LifeTable, sex_position
from jaxmarkov.notation.labels import as_label, quote
from jaxmarkov.notation.life_table_headings import BOTH, FEMALE, MALE, sexes_of
from jaxmarkov.notation.named_values import parse_values
from jaxmarkov.notation.numbers import parse_number
from jaxmarkov.reading.files.columns import MISSING_MARKS, RecordTable


def shorter_lived(ages: np.ndarray, mortality: np.ndarray) -> int | None:
    """Which of two columns is clearly the higher among adults, as men's is in every country."""
    adults = mortality[(ages >= 20) & (ages < 85)]
    for column in (0, 1):
        if len(adults) and (adults[:, column] > adults[:, 1 - column]).mean() > 0.8:
            return column
    return None


def matched_to_records(table: LifeTable, records: RecordTable, stated: object) -> LifeTable:
    """The table, knowing its sex for each value in the records. Its notices pass to the records.

    ``stated`` maps the records' values to the table's, where the user has said how.
    """
    table = table.copy()
    records.notices.extend(table.pop("notices", ()))
    codes, pairs = table.pop("sex_codes", {}), parse_values(stated, "--background-sexes")
    name = table["variables"].get("sex")
    if name is None or not records.has(name):
        if pairs and name is None:
            records.notices.append(
                "--background-sexes has no effect, because the life table is not by sex."
            )
        return table if name is None else _for_both_sexes(table, records, name)
    labels, column = table["keys"]["sex"], records.column(name, "--background-columns")
    own_codes = {as_label(code): text for code, text in (column.labels or {}).items()}
    texts = {column.text(code) for code in range(len(column.values))}
    levels = sorted({_plain(text) for text in texts if text.casefold() not in MISSING_MARKS})
    aliases = {_plain(level): _stated(label, labels) for level, label in pairs.items()}
    known = [*levels, *own_codes]
    if unknown := [level for level in aliases if sex_position(level, known) is None]:
        records.notices.append(
            f'--background-sexes names {quote(unknown)}, which "{name}" never is in the records.'
        )
    aliases = {level.casefold(): label for level, label in aliases.items()}
    aliases |= {own_codes[code].casefold(): aliases[code] for code in aliases.keys() & own_codes}
    meanings, reason = _meanings(table, own_codes)
    assumed = []
    for level, meaning in zip(levels, sexes_of(levels), strict=True):
        position = sex_position(level, labels)
        is_alike = position is not None and labels[position].casefold() == level.casefold()
        # M is for mujer in one file and for male in another.
        if level.casefold() in aliases or (is_alike and meaning in (None, meanings[position or 0])):
            continue
        code = next((code for code, text in own_codes.items() if text == level), None)
        sex = meaning or sexes_of([own_codes.get(level, "")])[0]
        if sex is not None and meanings.count(sex) == 1:
            label = labels[meanings.index(sex)]
        elif level in codes or (code in labels and not (sex and any(meanings))):
            label = codes.get(level, str(code))
        else:
            choices = [label for label in labels if sexes_of([label]) != [BOTH]]
            example = ",".join(f"{a}={b}" for a, b in zip(levels, choices, strict=False))
            raise InputError(
                f'{records.source}: "{name}" is "{level}", but the life table has {quote(labels)}. '
                "Write the sexes alike in both files, or say which is which, as in "
                f'--background-sexes "{example}".'
            )
        aliases[level.casefold()] = label
        assumed.append(f'"{level}" to "{label}"')
    if reason and not own_codes and (plain := set(levels) & set(labels) - aliases.keys()):
        records.notices.append(
            f'"{name}" has the codes {quote(sorted(plain))} in both files, which were matched as '
            f'they stand. In the life table "{labels[meanings.index(MALE)]}" has the higher '
            "mortality. If that is not men in the records, give --background-sexes."
        )
    if assumed:
        records.notices.append(
            f'"{name}" was matched to the sexes of the life table: {", ".join(assumed)}{reason}.'
        )
    if aliases:
        table["sex_aliases"] = aliases
    return table


def _plain(text: str) -> str:
    """A code as the fit will know it: "1.0" is "1"."""
    number = parse_number(text)
    return text if number is None else as_label(number)


def _stated(given: object, labels: Sequence[str]) -> str:
    if (position := sex_position(as_label(given), labels)) is None:
        raise InputError(
            f'--background-sexes: the life table has no sex "{given}". After each = give one of '
            f"{quote(labels)}."
        )
    return labels[position]


def _meanings(table: LifeTable, own_codes: Mapping[str, str]) -> tuple[list[str | None], str]:
    """The sex behind each of the table's labels and, if they are only codes, how that is known."""
    labels, hazards = table["keys"]["sex"], table["hazards"]
    meanings = sexes_of(labels)
    if any(meanings) or len(labels) != 2:
        return meanings, ""
    by_sex = hazards.reshape(len(hazards), 2, -1).mean(axis=2)
    if (male := shorter_lived(table["keys"]["age"], by_sex)) is None:
        return meanings, ""
    if sexes_of([own_codes.get(labels[male], "")]) == [FEMALE]:
        # The records' labels and the table's mortality disagree, so only the user can say.
        return [BOTH, BOTH], ""
    meanings = [MALE, FEMALE] if male == 0 else [FEMALE, MALE]
    return meanings, f', as "{labels[male]}" has the higher mortality'


def _for_both_sexes(table: LifeTable, records: RecordTable, name: str) -> LifeTable:
    meanings = sexes_of(table["keys"]["sex"])
    remedy = "name the column with --background-columns sex=NAME"
    if BOTH not in meanings:
        raise InputError(
            f'The life table is by sex, but {records.source} has no column "{name}". Keep one sex '
            f"in the table, or {remedy}."
        )
    records.notices.append(
        f'{records.source} has no column "{name}", so the life table for both sexes together was '
        f"used. For each sex's own, {remedy}."
    )
    table["variables"] = {
        key: column_name for key, column_name in table["variables"].items() if key != "sex"
    }
    table["keys"] = {key: values for key, values in table["keys"].items() if key != "sex"}
    table["hazards"] = table["hazards"][:, meanings.index(BOTH)]
    return table
