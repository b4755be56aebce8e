"""The plots and the report of a comparison of laws."""

from functools import partial
from pathlib import Path

from jaxmarkov.analysis.hazards.hazard_comparison import HazardComparison
from jaxmarkov.output import plots
from jaxmarkov.output.figures import Panel
from jaxmarkov.output.reports.document import Plot, Report, section
from jaxmarkov.output.reports.methods import methods_paragraph
from jaxmarkov.output.reports.writing import write_document
from jaxmarkov.results.wording import Wording
from jaxmarkov.summary import Paragraph, Summary


def hazard_panels(comparison: HazardComparison) -> list[Panel]:
    chosen = [("Survival", plots.law_survival), ("Hazard", plots.law_hazards)]
    return [(f"{title} of {comparison.move}", partial(draw, comparison)) for title, draw in chosen]


def write_hazards(comparison: HazardComparison, path: Path, wording: Wording) -> None:
    summary = comparison.summary(notices=False)
    first, *others = summary.sections
    verdict, *tables = first.blocks
    assert isinstance(verdict, Paragraph)
    choice = f"The law of {comparison.move} was chosen among {len(comparison.fits)} by AIC."
    report = Report(
        title=summary.title,
        answer=[wording.text(verdict.text)],
        lead=section(first.title, *tables, *map(Plot._make, hazard_panels(comparison))),
        chapters=[Summary("The laws", others)],
        methods=[f"{methods_paragraph(comparison.fit, 0.95, 'likelihood')} {choice}"],
        notices=comparison.notices,
        converged=comparison.fit.converged,
        wording=wording,
    )
    write_document(path, report)
