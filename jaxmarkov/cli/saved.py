"""``jaxmarkov show``, ``compare``, ``predict`` and ``simulate``: the commands for saved fits."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from jaxmarkov.cli.console import progress_bar, show_json, tell, write
from jaxmarkov.cli.delivery import Delivery, check_destinations
from jaxmarkov.cli.measures import MeasureOptions
from jaxmarkov.cli.options import (
    LABELS,
    FileOptions,
    OutputOptions,
    UncertaintyOptions,
    as_flag,
    given,
)
from jaxmarkov.cli.process import configure_jax
from jaxmarkov.cli.records import ColumnOptions
from jaxmarkov.errors import InputError
from jaxmarkov.report.export import as_csv, frame_rows, is_workbook, write_rows, write_sheets
from jaxmarkov.runtime.effort import whole_option
from jaxmarkov.summary import Facts, Section, frame_table


def _load(path: Path) -> Any:
    from jaxmarkov.io.saving import load

    fit = load(path)
    if not fit.converged:
        tell("Notice", f"{path} holds a fit that did not converge, so do not rely on its figures.")
    return fit


def show(
    fit: Path,
    /,
    *,
    measures: MeasureOptions = MeasureOptions(),
    encoding: str | None = None,
    out: OutputOptions = OutputOptions(),
) -> int:
    """Print a saved fit, or write its report, plots, matrix or draws.

    Parameters
    ----------
    fit
        A file written by `--save`.
    encoding
        The encoding of text files, such as `windows-1251`. Default: detected.
    """
    configure_jax()
    loaded = _load(fit)
    held = UncertaintyOptions(bootstrap=loaded.bootstrap and loaded.bootstrap.count)
    if loaded.draws is not None:
        held = replace(held, draws=loaded.draws.count, draws_from=loaded.draws.method)
    return Delivery.checked(out, [fit], measures, held).send(loaded)


def compare(*fits: Path, json: bool = False, debug: bool = False) -> int:
    """Compare saved fits to the same data by AIC and BIC, and two nested ones by their likelihoods.

    Parameters
    ----------
    fits
        Files written by `--save`.
    json
        Print one JSON object.
    debug
        Show the traceback of an error.
    """
    if len(set(fits)) < 2:
        raise InputError(
            "Give two or more saved fits, as in: jaxmarkov compare small.fit large.fit."
        )
    if len(set(fits)) < len(fits):
        tell("Notice", "A fit that is named twice is listed once.")
    configure_jax()
    from jaxmarkov.results import comparison

    loaded, test = {str(path): _load(path) for path in fits}, None
    table = comparison.compare(loaded)
    if len(loaded) == 2:
        try:
            test = comparison.likelihood_ratio_test(*loaded.values())
        except InputError as reason:
            tell("Notice", str(reason))
    if json:
        show_json({"fits": table.to_dict("records"), "likelihood_ratio_test": test})
        return 0
    write(Section("Fits compared", [frame_table(table)]).to_text())
    if test is not None:
        facts = [
            ("Statistic", f"{test.statistic:.3f}"),
            ("Degrees of freedom", str(test.degrees_of_freedom)),
            ("p", f"{test.p_value:.3g}"),
        ]
        write("\n" + Section("Likelihood-ratio test", [Facts(facts)]).to_text())
    return 0


def _note_unused(options: Iterable[str], reason: str) -> None:
    for name in options:
        tell("Notice", f"{as_flag(name)} has no effect {reason}.")


def _subject_table(name: str, fit: Any, forecast: str | None, keywords: dict[str, Any]) -> Any:
    from jaxmarkov.checks.calibration import calibration

    if name == "calibration":
        return calibration(fit, **keywords)
    if name == "effects":
        return fit.effects(**keywords)
    return (fit.prognosis if name == "prognosis" else fit.decode)(forecast=forecast, **keywords)


def predict(
    fit: Path,
    records: Path | None = None,
    /,
    *,
    forecast: str | None = None,
    own_columns: bool = False,
    prognosis: bool = False,
    effects: bool = False,
    calibration: bool = False,
    measures: MeasureOptions = MeasureOptions(),
    columns: ColumnOptions = ColumnOptions(),
    files: FileOptions = FileOptions(),
    output: Path | None = None,
    json: bool = False,
    debug: bool = False,
) -> int:
    """Derive measures from a saved fit, or decode and forecast subjects under it.

    Parameters
    ----------
    fit
        A file written by `--save`.
    records
        Subjects to decode, fitted or new. They are read as the fitted ones were.
    forecast
        Add rows for these cycles after each subject's last: `6,12`.
    own_columns
        Add the file's own ids, times and readings to the decoded rows, to join on.
    prognosis
        In place of decoding, give each visit's state probabilities from the past alone, and each
        subject's life expectancy up to any `--horizon`, with intervals.
    effects
        In its place, give the predicted random effects.
    calibration
        In its place, compare the predictions for these subjects with what happened to them: their
        next readings, and absorption within any `--horizon`.
    output
        Write the table to this `.csv`, `.tsv`, `.xlsx` or `.parquet` file, in place of printing it.
        A workbook gets a sheet for each measure.
    json
        Print one JSON object.
    debug
        Show the traceback of an error.
    """
    check_destinations([fit, *filter(None, [records]), *measures.files()], output=output)
    asked = len(measures.names()) + measures.intervals + (measures.rescale is not None)
    flags = {"prognosis": prognosis, "effects": effects, "calibration": calibration}
    tables = [name for name, is_asked in flags.items() if is_asked]
    if bool(asked) == (records is not None) or ((forecast or tables) and records is None):
        raise InputError(
            "Give either a --measure, as in --measure survival --horizon 60, or a file "
            "of records to decode."
        )
    if output is not None and asked + len(tables) > 1 and not is_workbook(output):
        raise InputError(
            "--output holds one table, unless it is a workbook. End its name in .xlsx."
        )
    if own_columns and (tables or records is None):
        _note_unused(["own_columns"], "except on decoded records")
    configure_jax()
    loaded = _load(fit)
    if records is None:
        _note_unused(given(columns, replace(files, encoding=None)), "without a file of records")
        measures.check()
        frames = measures.frames(loaded)
    elif hasattr(loaded, "decode"):
        reason = "on decoded records, which hold their covariates and times"
        _note_unused(measures.unused_by(tables), reason)
        if forecast and tables and not prognosis:
            _note_unused(["forecast"], "without a table of visits to add rows to")
        reading = given(columns, files) | {"records": records}
        reading |= {} if tables else {"own_columns": own_columns}
        with progress_bar():
            frames = {
                name: _subject_table(
                    name, loaded, forecast, measures.keywords(name, loaded) | reading
                )
                for name in tables or ["subjects"]
            }
    else:
        raise InputError(
            f"{fit} was fitted to counts, so it cannot read records. Give a --measure."
        )
    if output is not None and is_workbook(output) and (records is None or len(frames) > 1):
        write_sheets(output, measures.sheets(frames))
    elif output is not None:
        write_rows(output, frame_rows(*frames.values()))
    if json:
        show_json({name: frame.to_dict("records") for name, frame in frames.items()})
    elif output is None:
        write("\n\n".join(section.to_text() for section in measures.sections(frames, loaded)))
    return 0


def simulate(
    fit: Path,
    /,
    *,
    visits: str,
    subjects: int | None = None,
    profile: str | None = None,
    from_state: Annotated[str | None, LABELS] = None,
    observed: str | None = None,
    exact: Annotated[str | None, LABELS] = None,
    seed: int = 0,
    encoding: str | None = None,
    output: Path | None = None,
    debug: bool = False,
) -> int:
    """Simulate records from a saved fit, as CSV. Times are in cycles.

    Parameters
    ----------
    fit
        A file written by `--save`.
    visits
        Everyone's times, `0,12,24` or `0:120:12`; or a file with `subject`, `time` and covariates.
    subjects
        How many share those times. Default: 1000.
    profile
        Their covariates: `age=60,sex=1`.
    from_state
        The state to start in, or shares: `well=0.8,ill=0.2`.
    observed
        `changes` adds a row for each change of state. Default: as in the fit.
    exact
        States whose entry is a row of its own. Default: as in the fit.
    seed
        The same seed gives the same records. Default: 0.
    encoding
        The encoding of text files, such as `windows-1251`. Default: detected.
    output
        The `.csv`, `.tsv`, `.xlsx` or `.parquet` file to write. Default: standard output.
    debug
        Show the traceback of an error.
    """
    check_destinations([fit, Path(visits[:200])], output=output)
    if subjects is not None:
        whole_option("--subjects", subjects, 1)
    configure_jax()
    from jaxmarkov.simulation import simulate as simulation

    settings: Any = {
        "profile": profile,
        "from_state": from_state,
        "observed": observed,
        "exact": exact,
    }
    with progress_bar():
        frame = simulation.simulate(_load(fit), visits, subjects=subjects, seed=seed, **settings)
        if output is None:
            write(as_csv(frame_rows(frame), "\n").removesuffix("\n"))
        else:
            write_rows(output, frame_rows(frame))
    return 0
