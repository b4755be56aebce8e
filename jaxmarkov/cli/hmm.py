"""``jaxmarkov hmm``."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter

from jaxmarkov.cli.cluster import ClusterOptions
from jaxmarkov.cli.console import NOT_CONVERGED, announcer, progress_bar, show_json, tell
from jaxmarkov.cli.delivery import Delivery, check_destinations
from jaxmarkov.cli.measures import MeasureOptions
from jaxmarkov.cli.options import (
    LABELS,
    FileOptions,
    ModelOptions,
    OutputOptions,
    SearchOptions,
    UncertaintyOptions,
    given,
)
from jaxmarkov.cli.process import configure_jax
from jaxmarkov.cli.records import CheckOptions, ColumnOptions, CovariateOptions, ObservationOptions
from jaxmarkov.errors import InputError
from jaxmarkov.report.export import frame_rows, write_rows
from jaxmarkov.summary import printable


@Parameter(name="*", group=Group("Hidden states", sort_key=0))
@dataclass(frozen=True, kw_only=True)
class HiddenOptions:
    """What is hidden, and how it shows.

    Parameters
    ----------
    misclassify
        The possible `true:seen` errors, written as for `--allow`. Where hidden and observed labels
        differ, every permitted pair. Default: all among the living.
    emission
        `categorical` (default), `gaussian` or `poisson`; a list for several outcomes.
    value
        The outcomes' columns.
    n_states
        How many hidden states, absorbing ones included: `4`, or a range to compare: `3-6`.
    criterion
        `bic` (default) or `aic`, to choose among them.
    initial
        Everyone's first state, or fixed shares: `a=0.8,b=0.2`. Default: estimated.
    known
        A column that is 1 where the state is read without error.
    true_state
        A column with the hidden state, where it is known.
    classes
        How many latent classes, each with its own transition matrix.
    class_covariates
        A formula for their probabilities.
    initial_covariates
        A formula for the initial distribution.
    emission_covariates
        A formula for the emissions.
    by
        A column of groups to fit separately. Each output file's name gains the group's.
    window
        Pool visits into windows of this many cycles. It biases the estimates.
    solver
        `accelerated-em` (default) or `optax`.
    """

    misclassify: Annotated[str | None, LABELS] = None
    emission: str | None = None
    value: str | None = None
    n_states: str | None = None
    criterion: str | None = None
    initial: Annotated[str | None, LABELS] = None
    known: str | None = None
    true_state: str | None = None
    classes: int | None = None
    class_covariates: str | None = None
    initial_covariates: str | None = None
    emission_covariates: str | None = None
    by: str | None = None
    window: int | None = None
    solver: str | None = None


def hmm(
    records: Path,
    /,
    *,
    hidden: HiddenOptions = HiddenOptions(),
    columns: ColumnOptions = ColumnOptions(),
    rows: ObservationOptions = ObservationOptions(),
    model: ModelOptions = ModelOptions(),
    terms: CovariateOptions = CovariateOptions(),
    files: FileOptions = FileOptions(),
    search: SearchOptions = SearchOptions(),
    resampling: UncertaintyOptions = UncertaintyOptions(),
    measures: MeasureOptions = MeasureOptions(),
    checking: CheckOptions = CheckOptions(),
    out: OutputOptions = OutputOptions(),
    decode: Annotated[Path | None, Parameter(group="Output")] = None,
    forecast: Annotated[str | None, Parameter(group="Output")] = None,
    cluster: ClusterOptions = ClusterOptions(),
) -> int:
    """Estimate a hidden Markov model from states that can be misread, or from measurements.

    Parameters
    ----------
    records
        A CSV, Excel or Parquet file with a row for each observation.
    decode
        Write each visit's state probabilities and the most likely path to this CSV file.
    forecast
        Add rows to it for these cycles after each subject's last: `6,12`.
    """
    inputs = [records, *model.files(), Path(hidden.misclassify or "")]
    delivery = Delivery.checked(out, inputs, measures, resampling, decode=decode)
    if forecast is not None and decode is None:
        raise InputError("--forecast adds rows to a table. Name its file with --decode.")
    keywords = model.keywords() | given(hidden, columns, rows, terms, files, search, resampling)
    configure_jax()
    leads = cluster.join()
    from jaxmarkov.hidden.fit_hmm import fit_hmm

    with progress_bar() as progress:
        announce = announcer(out.json) if leads and hidden.by is None else None
        fit = fit_hmm(
            records,
            **keywords,
            group=checking.group,
            progress=progress if leads else None,
            announce=announce,
        )
    fits = fit if hidden.by is not None else {"": fit}
    if cluster.is_used:
        # Profiles need every process, and only the first goes on to deliver.
        for own in fits.values():
            own.intervals(measures.level), own.intervals()
    if not leads:
        return 0
    if hidden.by is not None:
        return _send_groups(fits, hidden.by, delivery, inputs, (decode, forecast), checking)
    try:
        return delivery.send(fit, checking.run(fit, None), skip="Data")
    finally:
        _write_decoded(fit, decode, forecast)


def _write_decoded(fit: Any, path: Path | None, forecast: str | None) -> None:
    if path is not None:
        write_rows(path, frame_rows(fit.decode(forecast=forecast)))


def _send_groups(
    fits: dict[str, Any],
    by: str,
    delivery: Delivery,
    inputs: list[Path],
    decoding: tuple,
    checking: CheckOptions,
) -> int:
    """One result with all the groups, and files of its own for each."""
    options, shown = delivery.options, {}
    paths = {
        name: path
        for name, path in (vars(options) | {"decode": decoding[0]}).items()
        if isinstance(path, Path)
    }
    endings = [re.sub(r"[^\w.-]", "_", group) for group in fits]
    if len({ending.casefold() for ending in endings}) < len(endings):
        endings = [f"{number}-{ending}" for number, ending in enumerate(endings, 1)]
    for (group, fit), ending in zip(fits.items(), endings, strict=True):
        own: Any = {name: path.with_stem(f"{path.stem}-{ending}") for name, path in paths.items()}
        check_destinations(inputs, **own)
        _write_decoded(fit, own.pop("decode", None), decoding[1])
        replace(delivery, options=replace(options, **own)).write_files(
            fit, checks := checking.run(fit, None)
        )
        for notice in fit.notices:
            tell(f"Notice for {by}={printable(group)}", notice)
        shown[group] = delivery.describe(fit, checks)
    converged = all(fit.converged for fit in fits.values())
    if options.json:
        totals = {
            key: sum(getattr(fit, key) for fit in fits.values())
            for key in ("log_likelihood", "n_parameters", "aic")
        }
        show_json({"by": by, "converged": converged, **totals, "groups": shown})
    else:
        print(
            "\n\n".join(
                f"{printable(f'{by} = {group}')}\n\n{text}" for group, text in shown.items()
            )
        )
    return 0 if converged else NOT_CONVERGED
