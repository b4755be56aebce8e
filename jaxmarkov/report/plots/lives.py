"""Life tables, and the hazards of leaving a state by the time spent in it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes

from jaxmarkov.report.plots.curves import default_horizon
from jaxmarkov.report.plots.style import DASHES, colour, legend, literal, prepared
from jaxmarkov.results.life_table import POPULATION, TOTAL

if TYPE_CHECKING:
    import pandas as pd


def life_table(table: pd.DataFrame, ax: Axes | None = None, *, origin: str = POPULATION) -> Axes:
    """The years ahead in each state by age, from the frame of ``fit.life_table``.

    ``origin`` is a starting state. By default the curves are the population's.
    """
    keys = list(table.columns[: table.columns.get_loc("from")])
    age = keys.pop(-2 if "quantity" in keys else -1)
    if "quantity" in keys:
        table = table[table["quantity"].isin(["profile", "versus"])]
    ax = prepared(ax, literal(age).capitalize(), "Years expected")
    rows = table[table["from"] == origin]
    groups = rows.groupby(keys, sort=False) if keys else [((), rows)]
    for dash, (values, group) in enumerate(groups):
        name = ", ".join(
            f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}"
            for key, value in zip(keys, values, strict=True)
        )
        for number, (state, curve) in enumerate(group.groupby("state", sort=False)):
            style: Any = {"color": "0.15"} if state == TOTAL else colour(number)
            label = literal(", ".join(filter(None, (state, name))))
            dashes = DASHES[dash % len(DASHES)]
            ax.plot(
                curve[age],
                curve["estimate"],
                label=label,
                linestyle=dashes,
                marker="o" * (len(curve) < 4),
                **style,
            )
            ax.fill_between(
                curve[age], curve["lower"], curve["upper"], alpha=0.15, linewidth=0, **style
            )
    ax.set_ylim(0)
    return legend(ax)


def exit_hazards(
    fit: Any, ax: Axes | None = None, *, horizon: int | None = None, **options: Any
) -> Axes:
    """The chance of each exit by the time spent so far, for the states that have substates."""
    model = fit._model
    ax = prepared(
        ax, f"Time in the state, in {model.timescale.unit}", "Chance of the exit in the next cycle"
    )
    options = {k: v for k, v in options.items() if k not in ("from_state", "versus", "profiles")}
    frame = fit.exit_hazards(default_horizon(fit) if horizon is None else horizon, **options)
    if model.substates:
        frame = frame[frame["from"].map(dict(zip(model.states, model.substates, strict=True))) > 1]
    for number, ((origin, end), curve) in enumerate(frame.groupby(["from", "to"], sort=False)):
        label = literal(f"{origin} to {end}")
        ax.plot(curve["duration"], curve["estimate"], label=label, **colour(number, line=True))
        ax.fill_between(
            curve["duration"],
            curve["lower"],
            curve["upper"],
            alpha=0.2,
            linewidth=0,
            **colour(number),
        )
    ax.set_ylim(0)
    return legend(ax)
