"""``jaxmarkov counts``."""

from pathlib import Path

from jaxmarkov.cli.console import progress_bar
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
from jaxmarkov.cli.tables import TableOptions, count_problem


def counts(
    *table: Path,
    tables: TableOptions = TableOptions(),
    model: ModelOptions = ModelOptions(),
    files: FileOptions = FileOptions(),
    search: SearchOptions = SearchOptions(),
    resampling: UncertaintyOptions = UncertaintyOptions(),
    measures: MeasureOptions = MeasureOptions(),
    out: OutputOptions = OutputOptions(),
) -> int:
    """Estimate the one-cycle transition matrix from moves counted several cycles apart.

    Try `jaxmarkov counts --example hiv3`. The exit status is 0 for a converged fit, 2 for bad
    input, and 3 for a fit that is printed but did not converge.

    Parameters
    ----------
    table
        CSV or Excel files: square with state labels, bare numbers, or `from,to,count[,cycles]`.
    """
    paths, keywords = count_problem(table, tables, model)
    delivery = Delivery.checked(out, [*paths, *model.files()], measures, resampling)
    with progress_bar() as progress:
        configure_jax()
        from jaxmarkov.chain.fit_counts import fit_counts

        fit = fit_counts(
            paths[0] if len(paths) == 1 else paths,
            **keywords,
            **given(files, search, resampling),
            progress=progress,
        )
    return delivery.send(fit)
