"""``jaxmarkov piecewise``."""

from dataclasses import dataclass
from pathlib import Path

from cyclopts import Group, Parameter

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


@Parameter(name="*", group=Group("Cut-points", sort_key=0))
@dataclass(frozen=True, kw_only=True)
class CutOptions:
    """Where the matrix changes.

    Parameters
    ----------
    cuts
        How many cuts to find: `2`, or a range to compare: `0-4`. Default: `0-3`.
    at
        Known cuts, in cycles: `19,93`.
    min_length
        The shortest interval. Default: a twentieth of the time covered.
    criterion
        `bic` (default) or `aic`, to choose among numbers of cuts.
    share_intervals
        Terms with one coefficient in all intervals: a formula, or `all`.
    reference
        The covariates that baselines and conversion factors refer to: `age=50,sex=0`.
    test_cut
        Test for one more cut with this many simulated cohorts.
    """

    cuts: str | None = None
    at: str | None = None
    min_length: int | None = None
    criterion: str | None = None
    share_intervals: str | None = None
    reference: str | None = None
    test_cut: int | None = None


def piecewise(
    records: Path,
    /,
    *,
    intervals: CutOptions = CutOptions(),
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
    """Estimate a transition matrix for each interval of time, and where the intervals meet.

    Parameters
    ----------
    records
        A CSV, Excel or Parquet file with a row for each change of state, and for the end of
        follow-up.
    """
    delivery = Delivery.checked(out, [records, *model.files()], measures, resampling)
    keywords = model.keywords() | given(intervals, columns, rows, terms, files, search, resampling)
    configure_jax()
    from jaxmarkov.piecewise.fit_piecewise import fit_piecewise

    with progress_bar() as progress:
        fit = fit_piecewise(
            records,
            **keywords,
            group=checking.group,
            progress=progress,
            announce=announcer(out.json),
        )
        checks = checking.run(fit, progress)
    return delivery.send(fit, checks, skip="Data")
