"""The columns of mortality in one published table, and the sex that each is for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.notation import life_table_headings as headings
from jaxmarkov.notation.labels import fold, quote
from jaxmarkov.notation.life_table_headings import BOTH, FEMALE, MALE, Measure
from jaxmarkov.reading.files.columns import Column, RecordTable
from jaxmarkov.reading.files.table_blocks import TableBlock

_OLDEST = 150
_LAST_RANK = 1000
# The endings by which pandas, polars and R tell columns of one name apart.
_ADDED_TO_REPEATS = r"(\.+\d\d?|[._][xy]|_duplicated_0)$"


@dataclass(frozen=True, eq=False)
class Series:
    """One column of mortality, with the keys of its rows.

    Attributes:
        name: The column's heading.
        values: For one person, and NaN where blank.
        expectancies: The years left at each age; NaN if they are not given.
        sexes: Blank if the table does not say.
        years: 0 if the table does not say.
        other_keys: The unused columns, one of which may tell repeated rows apart.
        is_yearly: Whether the heading says so.
    """

    table: RecordTable
    name: str
    measure: Measure
    values: np.ndarray
    expectancies: np.ndarray
    ages: np.ndarray
    sexes: np.ndarray
    years: np.ndarray
    other_keys: tuple[str, ...]
    is_yearly: bool

    def with_sex(self, sex: str) -> "Series":
        return replace(self, sexes=np.full(len(self.ages), sex, object))


@dataclass(frozen=True)
class _Candidate:
    position: int
    measure: Measure
    sex: str | None
    texts: tuple[str, ...]


def title_sex(block: TableBlock) -> str | None:
    """The sex that the title nearest to the heading names."""
    named = (headings.sex_in(" ".join(cells)) for cells in reversed(block.titles))
    sexes = [sex for sex in named if sex]
    # Words such as "all" and "total" are common in titles that go on to name a sex.
    return next((sex for sex in sexes if sex != BOTH), sexes[0] if sexes else None)


def read_series(block: TableBlock) -> list[Series]:
    """The best column of mortality for each sex; none if the table has no such column."""
    candidates = _candidates(block, None)
    if not any(headings.measure_in(text) for _, texts in block.columns for text in texts):
        block, indicator = _one_indicator(block)
        candidates = _candidates(block, indicator)
    if not candidates:
        return []
    chosen = _chosen(block, candidates)
    names = [column.name for column, _ in block.columns]
    age_ranks = [max(map(headings.age_rank, texts)) for _, texts in block.columns]
    ages = [j for j, rank in enumerate(age_ranks) if rank == max(age_ranks)]
    sexes = [j for j, name in enumerate(names) if headings.is_sex(name)]
    years = [j for j, name in enumerate(names) if fold(name) == "year"] or [
        j
        for j, (column, _) in enumerate(block.columns)
        if headings.is_year(column.name) and headings.latest_year_in(column.text(0))
    ]
    functions = [
        j
        for j, (_, texts) in enumerate(block.columns)
        if any(map(headings.is_other_function, texts))
    ]
    # Rates and probabilities say the same, so that only a second column of one kind is news.
    kinds = {candidate.measure.kind for candidate in chosen}
    same_news = [c.position for c in candidates if c.measure.kind not in kinds]
    used = {*ages, *sexes, *years, *functions, *same_news, *(c.position for c in chosen)}
    unused = tuple(
        name
        for j, (name, (column, _)) in enumerate(zip(names, block.columns, strict=True))
        if j not in used and name and len(column.values) > 1 and not age_ranks[j]
    )
    table = block.table
    if unused:
        read = quote(list(dict.fromkeys(_name(block, c) for c in chosen)))
        table.notices.append(
            f"{table.source}: mortality was read from {read}. No use was made of {quote(unused)}."
        )
    expectancies = [j for j in functions if any(map(headings.is_expectancy, block.columns[j][1]))]
    all_series = []
    for number, candidate in enumerate(chosen):
        expectancy = expectancies[number] if len(expectancies) == len(chosen) else None
        keys = [_nearest(block, among, candidate, chosen) for among in (ages, sexes, years)]
        series = _series(block, candidate, keys, expectancy, unused)
        if functions and series.measure.spans_band is None:
            # Beside the numbers who survive, a probability is that of reaching the next row.
            spans_band = not any(
                _is_for_one_year(series, block.columns[j].column) for j in functions
            )
            series = replace(series, measure=series.measure._replace(spans_band=spans_band))
            if not spans_band:
                table.notices.append(
                    f'{table.source} has only some ages, and by its survivors "{series.name}" is '
                    "for one year. Each value holds until the next age, which understates "
                    "mortality, so give every age if you can."
                )
        all_series.append(series)
    return all_series


def _is_for_one_year(series: Series, column: Column) -> bool:
    """Whether a column falls as survivors would if each probability were for one year."""
    table, ages = series.table, series.ages
    if len(column.codes) != len(ages) or series.measure.kind != "probability":
        return False
    survivors, widths = table.distinct_numbers(column, units=False)[column.codes], np.diff(ages)
    with np.errstate(all="ignore"):
        ratios = np.diff(np.log(survivors)) / (widths * np.log1p(-series.values[:-1]))
    # Mortality rises within a band, so its mean is somewhat above that of the first year.
    ratios = ratios[(widths > 1) & (ages[:-1] >= 40) & (ages[:-1] <= 85)]
    return bool(len(ratios) > 2 and ((ratios > 0.85) & (ratios < 2)).all())


def _name(block: TableBlock, candidate: _Candidate) -> str:
    column, texts = block.columns[candidate.position]
    return next((text for text in texts[::-1] if headings.measure_in(text)), column.name)


def _one_indicator(block: TableBlock) -> tuple[TableBlock, tuple[Measure, str] | None]:
    """Databases stack the functions of a life table, and name each row's in a column."""
    for column, _ in block.columns:
        if headings.is_sex(column.name) or not column.is_text or len(column.values) > 20:
            continue
        texts = [column.text(code) for code in range(len(column.values))]
        named = [
            (m, k)
            for k, text in enumerate(texts)
            if len(text) > 1 and (m := headings.measure_in(text))
        ]
        if named:
            measure, code = min(named, key=lambda pair: pair[0].rank)
            rows = column.codes == code
            columns = [column._replace(column=column.column.take(rows)) for column in block.columns]
            if not rows.all():
                block.table.notices.append(
                    f'{block.table.source}: only the rows whose "{column.name}" is '
                    f'"{texts[code]}" were used.'
                )
            narrowed = replace(block, table=block.table.take(rows), columns=columns)
            return narrowed, (measure, texts[code])
    return block, None


def _candidates(block: TableBlock, indicator: tuple[Measure, str] | None) -> list[_Candidate]:
    every_word = {w for _, texts in block.columns for t in texts for w in headings.words_of(t)}
    # M alone is the rate m, and beside F it is for men.
    letters = len(every_word & {"m", "f", "w", "h"}) > 1
    by_name = headings.sexes_of([column.name for column, _ in block.columns])
    all_series = []
    for position, (_, texts) in enumerate(block.columns):
        if any(map(headings.age_rank, texts)):
            continue
        sex = next(filter(None, (headings.sex_in(text, letters=letters) for text in texts)), None)
        sex = by_name[position] if letters and by_name[position] else sex
        measures = [m for text in texts if (m := headings.measure_in(text, letters=letters))]
        # A symbol under a description settles it, as does "qx" over the unit "rate".
        measures.sort(key=lambda measure: (measure.rank >= 100, measure.kind == "rate"))
        is_bare = sex and all(headings.names_only_a_sex(t) or _is_unit(t) for t in texts)
        if measures:
            spans = next((m.spans_band for m in measures if m.spans_band is not None), None)
            all_series.append(
                _Candidate(position, measures[0]._replace(spans_band=spans), sex, texts)
            )
        elif indicator and (is_bare or headings.words_of(texts[0])[-1:] == ["value"]):
            all_series.append(_Candidate(position, indicator[0], sex, (*texts, indicator[1])))
        elif is_bare:
            all_series += _under_a_caption(block, position, sex)
    return all_series


def _is_unit(text: str) -> bool:
    words = headings.words_of(text)
    return not words or "per" in words or (text[0] in "([" and not headings.is_other_function(text))


def _under_a_caption(block: TableBlock, position: int, sex: str | None) -> list[_Candidate]:
    """A column that is headed only by a sex holds what the caption over it says, or else rates."""
    texts = block.columns[position].headings
    captions = []
    for cells in reversed(block.titles):
        functions = sum(
            bool(headings.measure_in(c)) or headings.is_other_function(c) for c in cells
        )
        if functions > 1 and block.table.delimiter != " ":
            captions.append(next((c for c in reversed(cells[: position + 1]) if c.strip()), ""))
        else:
            captions.append(" ".join(cells))
    for caption in captions:
        if measure := headings.measure_in(caption):
            return [_Candidate(position, measure, sex, (*texts, *captions))]
        if headings.is_other_function(caption) or headings.is_chance_of_surviving(caption):
            return []
    return [_Candidate(position, Measure("rate", _LAST_RANK), sex, (*texts, *captions))]


def _best(candidates: list[_Candidate]) -> list[_Candidate]:
    rank = min((candidate.measure.rank for candidate in candidates), default=0)
    return [candidate for candidate in candidates if candidate.measure.rank == rank]


def _chosen(block: TableBlock, candidates: list[_Candidate]) -> list[_Candidate]:
    """A column for each sex if there are such, and otherwise the best for everybody."""
    table, chosen = block.table, _best(candidates)
    sex_columns = sum(headings.is_sex(column.name) for column, _ in block.columns)
    named = [c for c in candidates if c.measure.rank < _LAST_RANK] or candidates
    if spanning := _spanning_sexes(block, len(chosen)):
        chosen = [replace(c, sex=sex) for c, sex in zip(chosen, spanning, strict=True)]
    elif {MALE, FEMALE} <= {c.sex for c in named} and not sex_columns:
        named = [replace(c, sex=c.sex or BOTH) for c in named]
        chosen = [c for sex in (MALE, FEMALE) for c in _best([c for c in named if c.sex == sex])]
        chosen += _best([c for c in named if c.sex == BOTH])[:1]
        chosen.sort(key=lambda candidate: candidate.position)
    else:
        chosen = [candidate for candidate in chosen if not candidate.sex] or chosen
    names, sexes = [_name(block, c) for c in chosen], {c.sex for c in chosen}
    # A frame has two tables that were side by side as mx and mx.1, without their titles.
    is_pair = (
        len(names) == 2
        and sexes == {None}
        and not sex_columns
        and len({re.sub(_ADDED_TO_REPEATS, "", name) for name in names}) == 1
    )
    if not is_pair and len(chosen) not in (1, sex_columns, len(sexes - {None})):
        raise InputError(
            f"{table.source} has several columns of mortality, {quote(names)}, and does not say "
            "which is for whom. Keep one for each sex, with headings such as mx_male and mx_female."
        )
    titles = [text for text in block.columns[chosen[0].position].headings if not _is_unit(text)]
    if titles and chosen[0].sex and all(map(headings.names_only_a_sex, titles)):
        kind = "yearly rates" if chosen[0].measure.kind == "rate" else "probabilities"
        table.notices.append(
            f"{table.source}: the columns {quote(names)} were read as {kind} of death for each "
            "sex. If they are not, head them as in qx_male or mx_male."
        )
    return chosen


def _spanning_sexes(block: TableBlock, count: int) -> list[str]:
    """The sexes in a row that spans tables side by side, in order, wherever its cells lie."""
    heading = [texts[0] for _, texts in block.columns]
    for cells in (heading, *reversed(block.titles)):
        named = [headings.sex_in(cell) for cell in cells if cell.strip()]
        # A sentence that the delimiter has split says nothing about the order of the columns.
        if cells is heading or all(named):
            sexes = [sex for sex, _ in groupby(filter(None, named))]
            if count > 1 and len(sexes) == len(set(sexes)) == count:
                return sexes
    return []


def _nearest(
    block: TableBlock, positions: Sequence[int], candidate: _Candidate, chosen: list[_Candidate]
) -> Column | None:
    """Tables side by side may each have their own keys."""
    if not positions:
        return None
    if len(positions) == len(chosen):
        return block.columns[positions[chosen.index(candidate)]].column
    return block.columns[positions[0]].column


def _series(
    block: TableBlock,
    candidate: _Candidate,
    keys: Sequence[Column | None],
    expectancy: int | None,
    unused: tuple[str, ...],
) -> Series:
    age, sex, year = keys
    assert age is not None
    name = _name(block, candidate)
    mortality = replace(block.columns[candidate.position].column, name=name)
    # One of two tables side by side may end before the other.
    rows = ~(age.blank() & mortality.blank())
    if not rows.any():
        raise InputError(f'{block.table.source} has nothing in column "{name}". Fill it in.')
    table = block.table.take(rows)
    values = table.read_numbers(mortality.take(rows))
    if (denominator := headings.denominator_in(candidate.texts)) > 1:
        if not (mortality.is_text and any("%" in text for text in mortality.values)):
            values = values / denominator
        table.notices.append(f'{table.source}: "{name}" was read as per {denominator:,} people.')
    expectancies = np.full(len(values), np.nan)
    if expectancy is not None:
        column = block.columns[expectancy].column.take(rows)
        expectancies = table.distinct_numbers(column, units=False)[column.codes]
    sexes = np.full(len(values), candidate.sex or "", object)
    if sex is not None and candidate.sex is None:
        codes, labels = table.read_labels(sex.take(rows))
        sexes = np.array(labels, object)[codes]
        if (blank := sexes == "").any():
            raise InputError(f'{table.place(int(blank.argmax()))} has no "{sex.name}". Fill it in.')
    ages = _starts(table, age.take(rows), "age", _OLDEST)
    years = np.zeros(len(ages)) if year is None else _years(table, year.take(rows))
    is_yearly = any(map(headings.is_yearly, candidate.texts))
    return Series(
        table, name, candidate.measure, values, expectancies, ages, sexes, years, unused, is_yearly
    )


def _years(table: RecordTable, column: Column) -> np.ndarray:
    """A period holds from its first year, but of rolling periods each is for its middle year."""
    starts = _starts(table, column, "year", np.inf)
    latest = [headings.latest_year_in(column.text(code)) for code in range(len(column.values))]
    ends = np.fmax(np.array(latest, float)[column.codes], starts)
    firsts, example = np.unique(starts, return_index=True)
    if not (ends[example][:-1] > firsts[1:]).any():
        return starts
    table.notices.append(f"{table.source}: its periods overlap, so each is for its middle year.")
    return np.asarray((starts + ends) // 2)


def _starts(table: RecordTable, column: Column, key: str, highest: float) -> np.ndarray:
    texts = [column.text(code) for code in range(len(column.values))]
    starts = np.array([headings.start_of(text) for text in texts], float)[column.codes]
    if (wrong := ~(starts <= highest)).any():
        row = int(wrong.argmax())
        raise InputError(
            f'{table.place(row)} has no {key}: "{column.name}" is "{texts[column.codes[row]]}". '
            "Give a number of years, or a band such as 1-4 or 85+."
        )
    return starts
