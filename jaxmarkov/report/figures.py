"""The set of plots that suits each kind of fit, as one picture."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmarkov.chain.grid_result import GridFit
from jaxmarkov.report import plots
from jaxmarkov.runtime.archive import write_file

Panel = Callable[[Any, Axes], Axes]


def panels(fit: Any) -> list[Panel]:
    """The plots that this fit can draw."""
    if isinstance(fit, GridFit):
        return [plots.ranks, plots.gradients, plots.distances]
    return [plots.maxima]


def overview(fit: Any) -> Figure:
    """All of a fit's plots, up to three in a row."""
    chosen = panels(fit)
    columns = 2 if len(chosen) == 4 else min(len(chosen), 3)
    rows = -(-len(chosen) // columns)
    figure = Figure(figsize=(4.6 * columns, 3.7 * rows), layout="constrained")
    for place, draw in enumerate(chosen, start=1):
        draw(fit, figure.add_subplot(rows, columns, place))
    return figure


def write_overview(path: Path, fit: Any) -> None:
    """Write the overview in the format that the path's suffix names."""
    buffer = io.BytesIO()
    overview(fit).savefig(buffer, format=path.suffix[1:].lower(), dpi=110)
    write_file(path, buffer.getvalue())
