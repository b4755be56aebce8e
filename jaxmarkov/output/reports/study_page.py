"""The published grid study as it was run here: its tables, its plots and its report."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxmarkov import __version__
from jaxmarkov.datasets.grid_study import SOURCE, StudyCase
from jaxmarkov.messages import counted
from jaxmarkov.results.tables.grid_fit import NEAR_TOP, GridFit
from jaxmarkov.summary import UNDEFINED, Paragraph, Section, Summary, Table, format_number

_TITLE = "The published study of local maxima"


def _row(case: StudyCase, fit: GridFit) -> dict[str, Any]:
    sample, following = fit.sample, (fit.off_plateau, fit.refinement, fit.default_search)
    grid_best = fit.log_likelihood - sum(search.gain for search in following if search)
    gradients = sample.gradients[sample.log_likelihoods >= grid_best - NEAR_TOP]
    return {
        "case": case.name,
        "starts": fit.starts,
        "grid_size": fit.grid_size,
        "grid_best": grid_best,
        "log_likelihood": fit.log_likelihood,
        "published_maximum": case.published_maximum,
        "found_by": fit.found_by,
        "maxima": len(fit.modes),
        "near_top": fit.near_top,
        "published_share": case.published_share,
        "plateau": fit.plateau,
        "optimal": fit.optimal,
        "failed": fit.failed,
        "gradient_at_top": float(np.median(gradients)) if len(gradients) else None,
        "largest_gradient": float(sample.gradients.max()),
        "optimality_residual": fit.optimality_residual,
        "frobenius_distance": float(fit.frobenius_distances[0]),
    }


def _share(count: int, starts: int) -> str:
    if not count:
        return "none"
    return f"{100 * count / starts:.1f}%" if count >= starts / 1000 else f"{count:,} of them"


def _maxima(rows: list[dict[str, Any]]) -> Section:
    header = "case", "starts", "the grid's best", "best found", "published, if lower", "maxima"
    values = "grid_best", "log_likelihood", "published_maximum"
    cells = [
        (r["case"], f"{r['starts']:,}", *(format_number(r[k], 3) for k in values), str(r["maxima"]))
        for r in rows
    ]
    caption = (
        "The number after the underscore is the gap in cycles. The grid's best is where Newton's "
        "method leads from its end points, and the best found includes the searches that follow."
    )
    return Section("Maxima", [Table(header, cells, caption)])


def _shares(rows: list[dict[str, Any]]) -> Section:
    header = "case", "reach the top", "published", "on the plateau", "optimal", "failed"
    cells = [
        (
            row["case"],
            _share(row["near_top"], row["starts"]),
            row["published_share"],
            *(_share(row[key], row["starts"]) for key in ("plateau", "optimal", "failed")),
        )
        for row in rows
    ]
    caption = (
        f"The top is within {NEAR_TOP} of the best found. The study's local search differs from "
        "ours, so a start need not end in the same place."
    )
    return Section("Shares of the starts", [Table(header, cells, caption)])


def _gradients(rows: list[dict[str, Any]]) -> Section:
    header = "case", "median at the top", "largest", "optimality residual", "Frobenius distance"
    sizes = "gradient_at_top", "largest_gradient", "optimality_residual"
    cells = [
        (
            row["case"],
            *(UNDEFINED if row[key] is None else f"{row[key]:.3g}" for key in sizes),
            f"{row['frobenius_distance']:.2%}",
        )
        for row in rows
    ]
    caption = (
        "The largest absolute gradient entry of each of up to 2,000 end points: those at the top "
        "of the grid, and all. It stays large at a maximum on the boundary, where the optimality "
        "residual does not. The distance is from the best fitted table to the observed one. A "
        "dash means that none of these end points is at the top."
    )
    blocks: list[Any] = [Table(header, cells, caption)]
    if any(row["case"] == "hiv4_12" for row in rows):
        blocks.append(Paragraph("The study prints a distance of 3.84% for hiv4."))
    return Section("Gradients", blocks)


@dataclass(frozen=True, eq=False)
class Study:
    """Some of the cases, each with its grid search."""

    fits: Sequence[tuple[StudyCase, GridFit]]

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """All the figures of each case."""
        return [_row(*pair) for pair in self.fits]

    @property
    def converged(self) -> bool:
        return all(fit.converged for _, fit in self.fits)

    def summary(self) -> Summary:
        sections = [part(self.rows) for part in (_maxima, _shares, _gradients)]
        return Summary(_TITLE, [Section("Source", [Paragraph(f"{SOURCE}.")]), *sections])

    def panels(self) -> list[Any]:
        """The study's three plots for each case."""
        from jaxmarkov.output.figures import panels

        return [
            (f"{case.name}: {title[0].lower()}{title[1:]}", draw)
            for case, fit in self.fits
            for title, draw in panels(fit)[:3]
        ]

    def write_report(self, path: Path) -> None:
        from jaxmarkov.output.reports.document import Plot, Report, section
        from jaxmarkov.output.reports.writing import write_document

        is_whole = all(row["starts"] == row["grid_size"] for row in self.rows)
        methods = (
            f"Accelerated EM was run from {'every point' if is_whole else 'a random sample'} of "
            f"each grid of the study, using jaxmarkov {__version__} with the seed "
            f"{self.fits[0][1].seed}. The study itself used a log barrier around BFGS."
        )
        if any(fit.early_ends for _, fit in self.fits):
            methods += " Most starts were ended once they were in the basin of a known ending."
        source, maxima, *others = self.summary().sections
        several = sum(row["maxima"] > 1 for row in self.rows)
        figures = section("Figures", *map(Plot._make, self.panels()))
        cases = counted(len(self.rows), "case")
        report = Report(
            title=_TITLE,
            answer=[f"The likelihood has several maxima in {several} of {cases}."],
            lead=maxima,
            chapters=[Summary("Results", [*others, figures, source])],
            methods=[methods],
            notices=(),
            converged=self.converged,
        )
        write_document(path, report)
