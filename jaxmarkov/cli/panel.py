"""``jaxmarkov panel``."""

from pathlib import Path

from jaxmarkov.cli.console import announcer, progress_bar
from jaxmarkov.cli.delivery import Delivery
from jaxmarkov.cli.measures import MeasureOptions
from jaxmarkov.cli.options import (
    FileOptions,
    ModelOptions,
    OutputOptions,
    SearchOptions,
    UncertaintyOptions,
    given,
)
from jaxmarkov.cli.process import configure_jax
from jaxmarkov.cli.records import CheckOptions, ColumnOptions, CovariateOptions, ObservationOptions


def panel(
    records: Path,
    /,
    *,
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
) -> int:
    """Estimate the one-cycle transition matrix from subjects' visits, with or without covariates.

    Parameters
    ----------
    records
        A CSV, Excel or Parquet file with a row for each observation.
    """
    delivery = Delivery.checked(out, [records, *model.files()], measures, resampling)
    keywords = model.keywords() | given(columns, rows, terms, files, search, resampling)
    configure_jax()
    from jaxmarkov.chain.fit_panel import fit_panel

    with progress_bar() as progress:
        fit = fit_panel(
            records,
            **keywords,
            group=checking.group,
            progress=progress,
            announce=announcer(out.json),
        )
        checks = checking.run(fit, progress)
    return delivery.send(fit, checks, skip="Data")
