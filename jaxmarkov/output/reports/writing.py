"""Finishing a report: its plots are drawn, its cautions placed and its names reworded."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxmarkov.errors import without_notices
from jaxmarkov.output.export import WORD_ENDING
from jaxmarkov.output.figures import picture
from jaxmarkov.output.reports.cautions import cautions, place_of, without_advice
from jaxmarkov.output.reports.document import Caution, Picture, Plot, Report
from jaxmarkov.runtime.archive import write_file
from jaxmarkov.summary import Paragraph, Section, Summary

_NOT_CONVERGED = "The fit did not converge. Do not report these figures."
_SIZE = 6.4, 3.6


def _drawn(section: Section, report: Report, notices: list[str]) -> Section:
    """What a plot has to say stands under it, unless it is among the ``notices`` already."""
    blocks: list[Any] = []
    for block in section.blocks:
        if not isinstance(block, Plot):
            blocks.append(block)
            continue
        with without_notices() as said, report.wording.in_plots():
            content = picture([("", block.draw)], "png", 150, _SIZE)
        new = [text for text in said if text not in notices]
        blocks += [Picture(report.wording.text(block.title), content), *cautions(new)]
        notices += new
    return Section(section.title, blocks)


def _finished(report: Report) -> Report:
    wording, notices = report.wording, list(dict.fromkeys(report.notices))
    sections = [report.lead, *(s for chapter in report.chapters for s in chapter.sections)]
    shown = {block.text for s in sections for block in s.blocks if isinstance(block, Caution)}
    beside: dict[int, list[str]] = {}
    for text in notices:
        beside.setdefault(place_of(text, sections), []).append(text)

    def finish(number: int, section: Section) -> Section:
        added = [one for one in cautions(beside.get(number, ())) if one.text not in shown]
        section = _drawn(without_advice(section), report, notices)
        return wording.section(Section(section.title, [*section.blocks, *added]))

    done = iter([finish(*numbered) for numbered in enumerate(sections)])
    lead = next(done)
    chapters = [Summary(one.title, [next(done) for _ in one.sections]) for one in report.chapters]
    group = report.group
    only = [f"Only one group of the records was used ({group})."] if group else []
    methods = Section("", [*map(Paragraph, [*map(wording.text, report.methods), *only])])
    given = Section("Notices, as the program gave them", [*map(Paragraph, notices)])
    appendix = Summary("Appendix", [*map(wording.section, report.appendix), given])
    chapters = [
        Summary(one.title, kept)
        for one in (*chapters, Summary("Methods", [methods]), appendix)
        if (kept := [section for section in one.sections if section.blocks])
    ]
    warning = [] if report.converged else [Caution(_NOT_CONVERGED)]
    opening = Section("", [*warning, Paragraph(" ".join([*report.answer, *only]))])
    title = wording.title or wording.text(report.title)
    return replace(
        report,
        title=f"{title} ({group})" if group else title,
        chapters=[Summary("Summary", [opening, lead]), *chapters],
    )


def write_document(path: Path, report: Report) -> None:
    """As a Word file if the name ends so, and otherwise as one self-contained HTML page."""
    report = _finished(report)
    if path.suffix.lower() == WORD_ENDING:
        from jaxmarkov.output.reports.word_layout import as_word

        write_file(path, as_word(report.title, report.chapters))
    else:
        from jaxmarkov.output.reports.html_layout import as_html

        write_file(path, as_html(report.title, report.chapters))
