"""``jaxmarkov study``."""

from pathlib import Path
from typing import TYPE_CHECKING

from jaxmarkov.cli.console import NOT_CONVERGED, progress_bar, show_json, write
from jaxmarkov.cli.delivery import Failures, check_destinations
from jaxmarkov.cli.flags import command
from jaxmarkov.cli.output_options import JsonOption, OutputFile, PictureOptions
from jaxmarkov.cli.process import configure_jax
from jaxmarkov.errors import InputError
from jaxmarkov.options.for_tables import SampleOptions
from jaxmarkov.output import export
from jaxmarkov.runtime.archive import write_file
from jaxmarkov.runtime.stopping import tidy_stop

if TYPE_CHECKING:
    from jaxmarkov.output.reports.study_page import Study

_USUAL_SAMPLE = 20_000


def _write_files(done: "Study", paths: dict[str, Path | None], failures: Failures) -> None:
    if (output := paths["output"]) is not None:
        with failures.kept():
            export.write_rows(output, [[*done.rows[0]], *([*row.values()] for row in done.rows)])
    if (plot := paths["plot"]) is not None:
        from jaxmarkov.output.figures import picture

        with failures.kept():
            write_file(plot, picture(done.panels(), plot.suffix[1:].lower()))
    if (report := paths["report"]) is not None:
        with failures.kept():
            done.write_report(report)


class StudyOptions(SampleOptions, JsonOption, PictureOptions):
    SECTION = SampleOptions.SECTION

    whole: bool = False
    """Run every point of each grid, 156 million in all, in place of a sample of 20,000."""
    output: OutputFile = None
    """Write a row for each case to this `.csv`, `.tsv`, `.xlsx` or `.parquet` file."""


@command(common="report sample whole")
def study(*case: str, options: StudyOptions) -> int:
    """Repeat the published study of local maxima, and print its tables beside the published ones.

    For example, `jaxmarkov study --report study.html` also draws its figures.

    Parameters
    ----------
    case
        Such as `hiv3`, `study4` or `study4_24`. Default: all 18.
    """
    sample, whole = options.sample, options.whole
    checkpoint = None if options.checkpoint is None else Path(options.checkpoint)
    if whole and sample is not None:
        raise InputError("--whole runs every point, and --sample only some. Give one of them.")
    paths = {"output": options.output, "plot": options.plot, "report": options.report}
    check_destinations([], **paths)
    configure_jax()
    from jaxmarkov.api.search_grid import search_grid
    from jaxmarkov.datasets.grid_study import study_cases
    from jaxmarkov.output.reports.study_page import Study

    fits, size = [], _USUAL_SAMPLE if sample is None and not whole else sample
    with progress_bar() as progress, tidy_stop():
        for published in study_cases(case):

            def report_case(_: str, done: int, total: int, name: str = published.name) -> None:
                progress(f"The grid of {name}", done, total)

            fit = search_grid(
                published.counts,
                published.cycles,
                allow=published.allow,
                resolution=published.resolution,
                sample=size,
                seed=options.seed,
                checkpoint=checkpoint and checkpoint / published.name,
                progress=report_case,
            )
            fits.append((published, fit))
    done, failures = Study(fits), Failures()
    with failures.kept():
        if options.json:
            show_json({"converged": done.converged, "cases": done.rows})
        else:
            write(str(done.summary()))
    with progress_bar(), tidy_stop():
        _write_files(done, paths, failures)
    failures.report()
    return 0 if done.converged else NOT_CONVERGED
