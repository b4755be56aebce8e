"""``jaxmarkov decide``: from a saved fit and a plan to a cost-effectiveness analysis."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmarkov.cli.console import NOT_CONVERGED, progress_bar, show_json, tell, write
from jaxmarkov.cli.delivery import Failures, check_destinations
from jaxmarkov.cli.flags import command
from jaxmarkov.cli.output_options import JsonOption, OutputFile, PictureOptions, output_files
from jaxmarkov.cli.process import configure_jax
from jaxmarkov.errors import InputError, kept_notices
from jaxmarkov.notation.choices import one_of
from jaxmarkov.options.for_analyses import DecisionOptions
from jaxmarkov.output import export
from jaxmarkov.runtime.archive import write_file
from jaxmarkov.summary import Facts

if TYPE_CHECKING:
    from jaxmarkov.analysis.decisions.decision import Decision


_REBUILDING = (
    "A strategy's trace at one time, times its matrix for that time, gives the next. A reward's "
    "total is the sum of share * amount * due * discount over its payments, where the "
    "share is that "
    'of the trace, times the matrix\'s probability if the payment has a "to".'
)


def _fit_and_plan(fit: Path | None, plan: Path | None, example: str | None) -> tuple[Any, Path]:
    from jaxmarkov.results.loading.load import load

    if example is None and fit is not None and plan is not None:
        return load(fit), plan
    if example is None or fit is not None:
        raise InputError(
            "Give a saved fit and a plan, as in trial.fit plan.toml, or --example alone."
        )
    from jaxmarkov import datasets
    from jaxmarkov.api.fit_counts import fit_counts

    table = datasets.example(one_of("--example", example, ("chancellor",)))
    return fit_counts(table.path, table.cycles, allow=table.allow), table.path.with_suffix(".toml")


def _write_tables(decision: "Decision", output: Path) -> None:
    from jaxmarkov.analysis.decisions.decision_summary import worded_assumptions

    if not export.is_workbook(output):
        export.write_rows(output, export.frame_rows(decision.increments()))
        return
    wording, tables = decision._plan.wording, decision.tables()
    for name in ("trace", "matrices", "payments", "draws"):
        tables[name] = getattr(decision, name)()
        if len(tables[name]) >= export.SHEET_ROWS:
            tell(
                "Notice",
                (
                    f"{output} has no sheet of {name}, as its {len(tables.pop(name)):,} rows "
                    "are too many."
                ),
            )
    sheets = {name: export.frame_rows(wording.frame(frame)) for name, frame in tables.items()}
    notices = (("Notice", text) for text in decision.notices)
    facts = [*worded_assumptions(decision).items()]
    facts = wording.block(Facts(facts)).items if wording.is_given else facts
    about = [
        ("item", "value"),
        *facts,
        ("Threshold", decision.threshold),
        ("To rebuild a total", _REBUILDING),
    ]
    export.write_sheets(output, sheets | {"about": [*about, *notices]})


def _write_plot(decision: "Decision", plot: Path) -> None:
    from jaxmarkov.output.figures import picture
    from jaxmarkov.output.reports.decision_page import decision_panels

    write_file(plot, picture(decision_panels(decision), plot.suffix[1:].lower()))


def _write_report(decision: "Decision", report: Path) -> None:
    from jaxmarkov.output.reports.decision_page import write_decision

    write_decision(decision, report)


def _write_draws(decision: "Decision", draws_output: Path) -> None:
    export.write_rows(draws_output, export.frame_rows(decision.draws()))


_WRITERS = {
    "output": _write_tables,
    "draws_output": _write_draws,
    "plot": _write_plot,
    "report": _write_report,
}


class DecisionFiles(JsonOption, PictureOptions):
    SECTION = JsonOption.SECTION

    example: str | None = None
    """Run a shipped analysis in place of a fit and a plan: `chancellor`."""
    output: OutputFile = None
    """An `.xlsx` workbook with every table, each cycle's trace, matrix and payments, and the
    draws; or another format for the increments."""
    draws_output: OutputFile = None
    """Write each draw's rewards, inputs and fitted parameters to this `.csv`,
    `.tsv`, `.xlsx` or `.parquet` file."""


@command(common="example report output draws")
def decide(
    fit: Path | None = None,
    plan: Path | None = None,
    /,
    *,
    options: DecisionOptions,
    files: DecisionFiles,
) -> int:
    """Compare strategies on cost and effect, and say how sure the choice is.

    For example, `jaxmarkov decide trial.fit plan.toml --report decision.html`, or try
    `jaxmarkov decide --example chancellor`.

    Parameters
    ----------
    fit
        A file written by `--save`.
    plan
        A TOML file with the strategies, rewards, horizon and threshold.
    """
    configure_jax()
    from jaxmarkov.analysis.decisions.decide import run_plan
    from jaxmarkov.analysis.decisions.plan import read_plan

    paths = output_files(files)
    with progress_bar() as progress, kept_notices() as notices:
        loaded, source = _fit_and_plan(fit, plan, files.example)
        read = read_plan(source, loaded)
        check_destinations([source, *filter(None, [fit]), *read.files], **paths)
        decision = run_plan(read, replace(options, progress=progress))
    decision = replace(decision, notices=tuple(notices))
    failures = Failures()
    with failures.kept():
        if files.json:
            show_json(decision.to_dict())
        else:
            write(str(decision))
    for name, write_file_of in _WRITERS.items():
        if (path := paths.get(name)) is not None:
            with failures.kept():
                write_file_of(decision, path)
    failures.report()
    return 0 if decision.converged else NOT_CONVERGED
