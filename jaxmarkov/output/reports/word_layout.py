"""A report as a Word file, in Word's own styles so that it can be edited."""

import io
from collections.abc import Sequence
from typing import Any

import docx
import numpy as np
from docx.document import Document
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.shared import Cm, Length, Pt, RGBColor

from jaxmarkov.output.reports.document import LONGEST_TABLE, Caution, Picture, is_long, is_wordy
from jaxmarkov.summary import Facts, Paragraph, Summary, Table, printable

# In centimetres.
_TEXT_WIDTH, _PICTURE_WIDTH, _LETTER, _MARGINS = 17.0, 14.0, 0.19, 0.45
# A cell of words wraps beyond so many characters.
_WIDEST_CELL = 70
_POINTS, _LEAST_SCALE, _BOLD = 8.5, 0.6, 1.2
_CAUTION, _CELL = "Caution", "Table text"


def _with_styles(document: Document) -> Document:
    page = document.sections[0]
    page.page_width, page.page_height = Cm(21), Cm(29.7)
    page.left_margin = page.right_margin = Cm((21 - _TEXT_WIDTH) / 2)
    document.styles["Normal"].font.name = "Calibri"
    caution, cell = (
        document.styles.add_style(n, WD_STYLE_TYPE.PARAGRAPH) for n in (_CAUTION, _CELL)
    )
    caution.base_style = cell.base_style = document.styles["Normal"]
    caution.font.italic, caution.font.color.rgb = True, RGBColor(0x8A, 0x4B, 0)
    caution.paragraph_format.left_indent = Cm(0.5)
    cell.font.size, cell.paragraph_format.space_after = Pt(_POINTS), Pt(1)
    return document


def _widths(table: Table, is_left: list[bool]) -> tuple[list[Length], float]:
    """With the scale of type at which no number or word is broken. Words share any room left."""
    least, wanted = np.zeros((2, len(is_left)))
    for k, (name, *cells) in enumerate(zip(table.header, *table.rows[:LONGEST_TABLE], strict=True)):
        whole = " ".join(cells).split() if is_left[k] else cells
        longest = max([*map(len, whole), *(_BOLD * len(word) for word in name.split()), 0])
        least[k] = _MARGINS + _LETTER * longest
        wanted[k] = max(_MARGINS + _LETTER * min(max(map(len, cells)), _WIDEST_CELL), least[k])
    part = np.clip((_TEXT_WIDTH - least.sum()) / max((wanted - least).sum(), 1e-9), 0, 1)
    widths = least + part * (wanted - least)
    letters = widths - _MARGINS
    scale = float(np.clip((_TEXT_WIDTH - _MARGINS * len(widths)) / letters.sum(), _LEAST_SCALE, 1))
    widths = _MARGINS + scale * letters
    return [Cm(width) for width in widths * min(_TEXT_WIDTH / widths.sum(), 1)], scale


def _add_table(document: Document, table: Table, *, has_header: bool = True) -> None:
    header = [name[:1].upper() + name[1:] for name in table.header]
    rows = [*([header] if has_header else []), *table.rows[: LONGEST_TABLE if has_header else None]]
    grid = document.add_table(len(rows), len(header), "Light List Accent 1" if has_header else None)
    is_left = [not has_header or is_wordy(table, k) for k in range(len(header))]
    grid.autofit, (widths, scale) = False, _widths(table, is_left)
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = width
    for number, (row, texts) in enumerate(zip(grid.rows, rows, strict=True)):
        for cell, text, width, left in zip(row.cells, texts, widths, is_left, strict=True):
            cell.width, (paragraph,) = width, cell.paragraphs
            paragraph.style = document.styles[_CELL]
            run = paragraph.add_run(printable(text))
            run.bold = has_header and number == 0
            if scale < 0.99:
                run.font.size = Pt(_POINTS * scale)
            paragraph.alignment = None if left else WD_ALIGN_PARAGRAPH.RIGHT
            paragraph.paragraph_format.keep_with_next = has_header and number < len(rows) - 1
    note = (
        f"These are the first {LONGEST_TABLE} of {len(table.rows):,} rows. The workbook and "
        "the web page have them all."
    )
    document.add_paragraph(note if has_header and is_long(table) else "", _CELL)


def _add(document: Document, block: Any) -> None:
    if isinstance(block, Picture):
        document.add_picture(io.BytesIO(block.content), width=Cm(_PICTURE_WIDTH))
        document.paragraphs[-1].paragraph_format.keep_with_next = True
        document.add_paragraph(printable(block.title), "Caption")
    elif isinstance(block, Paragraph):
        document.add_paragraph(
            printable(block.text), _CAUTION if isinstance(block, Caution) else None
        )
    elif isinstance(block, Facts) and block.items:
        _add_table(document, Table(("", ""), block.items), has_header=False)
    elif isinstance(block, Table) and block.rows:
        if block.caption:
            caption = document.add_paragraph(printable(block.caption), "Caption")
            caption.paragraph_format.keep_with_next = True
        _add_table(document, block)


def as_word(title: str, chapters: Sequence[Summary]) -> bytes:
    document, buffer = _with_styles(docx.Document()), io.BytesIO()
    about = document.core_properties
    about.title, about.author, about.comments = printable(title)[:255], "", ""
    document.add_heading(printable(title), 0)
    for chapter in chapters:
        document.add_heading(printable(chapter.title), 1)
        for section in chapter.sections:
            if section.title:
                document.add_heading(printable(section.title), 2)
            for block in section.blocks:
                _add(document, block)
    document.save(buffer)
    return buffer.getvalue()
