"""The sheets and blocks of a source that together make one life table."""

import io
import os
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jaxmarkov.errors import InputError
from jaxmarkov.notation import life_table_headings as headings
from jaxmarkov.notation.labels import quote, split_list
from jaxmarkov.notation.life_table_headings import BOTH, FEMALE, MALE
from jaxmarkov.reading.background.mortality_columns import Series, read_series, title_sex
from jaxmarkov.reading.files.table_blocks import TableBlock, read_table_blocks
from jaxmarkov.reading.files.table_sources import MAX_BYTES
from jaxmarkov.reading.files.text import read_bytes
from jaxmarkov.reading.files.workbooks import is_workbook

_EXPECTED = (
    "Give it a column age, and a column qx of yearly probabilities of death or mx of yearly rates."
)


class _Sheet(NamedTuple):
    name: str | None
    blocks: list[TableBlock]
    notices: list[str]

    @property
    def sex(self) -> str | None:
        """That which its name gives, or else the titles of all its tables."""
        name = str(self.name or "")
        named = headings.sex_in(name, letters=headings.names_only_a_sex(name))
        titled = {title_sex(block) for block in self.blocks}
        return named or (titled.pop() if len(titled) == 1 else None)

    @property
    def captioned_blocks(self) -> list[TableBlock]:
        """A sheet's name such as "qx" or "ex" serves as the outermost title of its tables."""
        name = str(self.name or "")
        is_caption = headings.measure_in(name) or headings.is_other_function(name)
        return [replace(b, titles=[[name], *b.titles]) if is_caption else b for b in self.blocks]


def _with_own_flag(text: str) -> str:
    return text.replace("--sheet", "--background-sheet")


def _read_sheet(source: object, name: str | None) -> _Sheet:
    def is_age(heading: str) -> bool:
        return headings.age_rank(heading) > 0

    try:
        blocks, notices = read_table_blocks(source, name, is_age, headings.is_known)
    except InputError as error:
        raise InputError(_with_own_flag(error.args[0])) from None
    return _Sheet(name, blocks, [_with_own_flag(text) for text in notices])


def _sheet_names(source: object) -> dict[str, bool]:
    """A workbook's sheets, and whether each is a visible one with cells."""
    if not isinstance(source, str | os.PathLike) or not Path(source).expanduser().is_file():
        return {}
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    content = read_bytes(source, MAX_BYTES)
    try:
        if not is_workbook(content):
            return {}
        sheets = CalamineWorkbook.from_filelike(io.BytesIO(content)).sheets_metadata
    except (CalamineError, zipfile.BadZipFile):
        return {}  # The damage is reported when the file is read.
    shown = (SheetVisibleEnum.Visible, SheetTypeEnum.WorkSheet)
    return {sheet.name: (sheet.visible, sheet.typ) == shown for sheet in sheets}


def _series_of(sheet: _Sheet, notices: list[str]) -> list[Series]:
    """A table with no sex of its own has that of its title, the title before, or its sheet."""
    all_series, sex = [], sheet.sex
    notices += sheet.notices
    for block in sheet.captioned_blocks:
        series, sex = read_series(block), title_sex(block) or sex
        notices += block.table.notices
        if len(series) == 1 and sex and not series[0].sexes[0]:
            series = [series[0].with_sex(sex)]
        if len(series) > 1 and sex in (MALE, FEMALE) and not any(one.sexes[0] for one in series):
            raise InputError(
                f"{block.table.source} has the columns {quote([one.name for one in series])} under "
                f'a title for the sex "{sex}". Keep one, or head them as in qx_male and qx_female.'
            )
        if not series:
            notices.append(
                f"{block.table.place(0)} begins a table with no column of mortality, which was "
                "not used."
            )
        all_series += series
    return all_series


def _has_mortality(sheet: _Sheet) -> bool:
    blocks = (replace(b, table=replace(b.table, notices=[])) for b in sheet.captioned_blocks)
    try:
        return any(map(read_series, blocks))
    except InputError:
        # Its fault matters only if this sheet is chosen.
        return True


def _likely_sheets(source: object, names: list[str], notices: list[str]) -> list[_Sheet]:
    """Of the latest period, the first sheet, or the first for each sex."""
    by_age = [sheet for name in names if (sheet := _read_sheet(source, name)).blocks]
    if not (sheets := list(filter(_has_mortality, by_age))):
        return [_read_sheet(source, None)]
    years = [headings.latest_year_in(str(sheet.name)) for sheet in sheets]
    latest = [s for s, year in zip(sheets, years, strict=True) if year == max(years) or not year]
    by_sex = {sheet.sex: sheet for sheet in reversed(latest)}
    chosen = latest[:1]
    if {MALE, FEMALE} <= by_sex.keys():
        sexes_held = {sex for series in _series_of(latest[0], []) for sex in series.sexes}
        if len(sexes_held) == 1:
            chosen = [by_sex[sex] for sex in (MALE, FEMALE, BOTH) if sex in by_sex]
    read = [str(sheet.name) for sheet in chosen]
    if unused := [str(sheet.name) for sheet in by_age if sheet.name not in read]:
        notices.append(
            f"{source}: the life table was read from {quote(read)}, and not from {quote(unused)}. "
            "Choose among the sheets with --background-sheet."
        )
    elif len(read) > 1:
        notices.append(f"{source}: the sheets {quote(read)} were read, each for its own sex.")
    return chosen


def published_series(source: object, sheet: object, notices: list[str]) -> list[Series]:
    """Every column of mortality in the sheets that are named, or else in the likely ones."""
    is_file, names = isinstance(source, str | os.PathLike), _sheet_names(source)
    if sheet is not None and not is_file:
        raise InputError("The life table is a frame, which has no sheets. Drop --background-sheet.")
    visible = [name for name, is_visible in names.items() if is_visible]
    if sheet is not None:
        named = [sheet] if str(sheet) in names else split_list(sheet)
        numbered = {str(k): name for k, name in enumerate(names, 1) if str(k) not in names}
        sheets = [_read_sheet(source, numbered.get(str(name), str(name))) for name in named]
    elif len(visible) > 1:
        sheets = _likely_sheets(source, visible, notices)
    else:
        sheets = [_read_sheet(source, None)._replace(name=visible[0] if visible else None)]
    all_series = []
    for one in sheets:
        if not one.blocks:
            place = (str(source) if is_file else "the frame") + (
                f' sheet "{one.name}"' if sheet is not None else ""
            )
            raise InputError(f"{place} has no column of ages with rows under it. {_EXPECTED}")
        if not (series := _series_of(one, notices)):
            table = one.blocks[0].table
            raise InputError(
                f"{table.source} has no column of mortality among "
                f"{quote([name for name in table.heading if name])}. {_EXPECTED}"
            )
        all_series += series
    if not all_series:
        raise InputError("--background-sheet names no sheet. Give a name, or drop it.")
    return all_series
