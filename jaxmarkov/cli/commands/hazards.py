"""``jaxmarkov hazards``: the named laws for one move, side by side."""

from pathlib import Path

from jaxmarkov.analysis.hazards.hazard_comparison import HazardComparison
from jaxmarkov.api.compare_hazards import HazardOptions, compared
from jaxmarkov.cli.console import NOT_CONVERGED, progress_bar, show_json, tell, write
from jaxmarkov.cli.delivery import Failures, check_destinations, named_files
from jaxmarkov.cli.flags import command
from jaxmarkov.cli.output_options import JsonOption, OutputFile, PictureOptions, output_files
from jaxmarkov.cli.process import configure_jax
from jaxmarkov.errors import without_notices
from jaxmarkov.options.shared import LabelOption
from jaxmarkov.output import export
from jaxmarkov.results.wording import Wording
from jaxmarkov.runtime.archive import write_file


class HazardFiles(JsonOption, PictureOptions, LabelOption):
    SECTION = JsonOption.SECTION

    output: OutputFile = None
    """An `.xlsx` workbook with a sheet for each table, or another format for the curves."""
    save: OutputFile = None
    """Write the fit with the lowest AIC to this file."""


def _write(comparison: HazardComparison, name: str, path: Path, wording: Wording) -> None:
    if name == "output" and export.is_workbook(path):
        tables = comparison.tables().items()
        export.write_sheets(
            path, {title: export.frame_rows(wording.frame(frame)) for title, frame in tables}
        )
    elif name == "output":
        export.write_rows(path, export.frame_rows(comparison.tables()["curves"]))
    else:
        from jaxmarkov.output.figures import picture
        from jaxmarkov.output.reports.hazards_page import hazard_panels, write_hazards

        if name == "report":
            write_hazards(comparison, path, wording)
        else:
            with wording.in_plots():
                write_file(path, picture(hazard_panels(comparison), path.suffix[1:].lower()))


@command(common="move laws horizon subject time state cycle observed events covariates plot save")
def hazards(records: Path, /, *, options: HazardOptions, files: HazardFiles) -> int:
    """Fit the named laws to one move, and compare their AIC, hazards and extrapolated survival.

    For example, `jaxmarkov hazards changes.csv --observed changes --move ill:dead --plot laws.png`.

    Parameters
    ----------
    records
        A CSV, Excel, Parquet, Stata, SAS, SPSS or R file with a row for each observation.
    """
    paths, failures = output_files(files), Failures()
    tables = named_files(options.allow, options.background, options.replicate_file, files.labels)
    with without_notices():
        Wording.of(files.labels, [])
    check_destinations([records, *tables], **paths)
    configure_jax()
    with progress_bar() as progress:
        comparison = compared(records, HazardOptions.of({**options.given, "progress": progress}))
    if (saved := paths.pop("save", None)) is not None:
        with failures.kept(), progress_bar():
            comparison.fit.save(saved)
    wording = Wording.of(files.labels, [comparison.fit._model])
    for notice in comparison.notices:
        tell("Notice", notice)
    with failures.kept():
        if files.json:
            show_json(comparison.to_dict())
        else:
            write(wording.summary(comparison.summary(notices=False)).to_text())
    for name, path in paths.items():
        with failures.kept():
            _write(comparison, name, path, wording)
    failures.report()
    return 0 if comparison.fit.converged else NOT_CONVERGED
