"""``jaxmarkov grid``."""

from dataclasses import asdict, dataclass
from pathlib import Path

from cyclopts import Group, Parameter

from jaxmarkov.cli.cluster import ClusterOptions
from jaxmarkov.cli.console import progress_bar, tell
from jaxmarkov.cli.delivery import Delivery
from jaxmarkov.cli.measures import MeasureOptions
from jaxmarkov.cli.options import FileOptions, ModelOptions, OutputOptions, UncertaintyOptions
from jaxmarkov.cli.process import configure_jax
from jaxmarkov.cli.tables import TableOptions, count_problem


@Parameter(name="*", group=Group("Grid", sort_key=0))
@dataclass(frozen=True, kw_only=True)
class GridOptions:
    """Which starts run, and how.

    Parameters
    ----------
    resolution
        Each row's free entries share this many equal parts, in every possible way.
    sample
        Run only this many points of the grid, drawn at random.
    seed
        Sets the sample. Default: 0.
    solver
        `accelerated-em` (default), `em`, `barrier`, `optax` or `projected-gradient`.
    layout
        `blocked` suits a CPU and `wide` a GPU. Default: `auto`.
    checkpoint
        A directory from which the same command resumes after any interruption.
    end_points
        Write every end point to this `.npy` file.
    max_hours
        Refuse a search that is estimated to take longer. Default: 24.
    """

    resolution: int | None = None
    sample: int | None = None
    seed: int = 0
    solver: str = "accelerated-em"
    layout: str = "auto"
    checkpoint: Path | None = None
    end_points: Path | None = None
    max_hours: float = 24.0


def grid(
    *table: Path,
    search: GridOptions = GridOptions(),
    tables: TableOptions = TableOptions(),
    model: ModelOptions = ModelOptions(),
    files: FileOptions = FileOptions(),
    out: OutputOptions = OutputOptions(),
    cluster: ClusterOptions = ClusterOptions(),
) -> int:
    """Map the maxima of a count table by a local search from every point of a grid.

    Try `jaxmarkov grid --example hiv3 --resolution 21 --sample 100000`. To find the best matrix,
    `jaxmarkov counts` is faster and looks where a grid does not.

    Parameters
    ----------
    table
        As for `jaxmarkov counts`.
    """
    paths, keywords = count_problem(table, tables, model)
    delivery = Delivery.checked(
        out,
        [*paths, *model.files()],
        MeasureOptions(),
        UncertaintyOptions(),
        end_points=search.end_points,
    )
    configure_jax()
    leads = cluster.join()
    from jaxmarkov.chain.search_grid import search_grid

    with progress_bar() as progress:
        fit = search_grid(
            paths[0] if len(paths) == 1 else paths,
            **keywords,
            **asdict(files),
            **asdict(search),
            progress=progress if leads else None,
            announce=(lambda plan: tell("Grid", plan)) if leads else None,
        )
    return delivery.send(fit) if leads else 0
