"""The plots and the report of a comparison of laws."""

from functools import partial
from pathlib import Path

from jaxmarkov.analysis.hazards.hazard_comparison import HazardComparison
from jaxmarkov.output import plots
from jaxmarkov.output.figures import Panel
from jaxmarkov.output.methods import methods_paragraph
from jaxmarkov.output.page_layout import write_page
from jaxmarkov.summary import Summary


def hazard_panels(comparison: HazardComparison) -> list[Panel]:
    chosen = [("Survival", plots.law_survival), ("Hazard", plots.law_hazards)]
    return [(f"{title} of {comparison.move}", partial(draw, comparison)) for title, draw in chosen]


def write_hazards(comparison: HazardComparison, path: Path) -> None:
    summary = comparison.summary(notices=False)
    choice = f"The law of {comparison.move} was chosen among {len(comparison.fits)} by AIC."
    write_page(
        path,
        summary.title,
        methods=f"{methods_paragraph(comparison.fit, 0.95, 'likelihood')} {choice}",
        drawn=hazard_panels(comparison),
        summaries=[Summary("Results", summary.sections)],
        notices=comparison.notices,
        converged=comparison.fit.converged,
    )
