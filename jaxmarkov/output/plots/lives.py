"""Life tables, and the hazards of leaving a state by the time spent in it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from jaxmarkov.engine.stays import timed_states
from jaxmarkov.errors import InputError
from jaxmarkov.notation.labels import quote
from jaxmarkov.options.for_questions import PlotOptions
from jaxmarkov.options.signatures import takes
from jaxmarkov.output.plots.curves import default_horizon
from jaxmarkov.output.plots.measure_plots import both_sides, curve_legend, draw_curves, named_groups
from jaxmarkov.output.plots.style import colour, legend, literal, prepared
from jaxmarkov.results.fit import Fit
from jaxmarkov.results.questions.life_table import POPULATION

if TYPE_CHECKING:
    import pandas as pd


def _bars(ax: Axes, rows: pd.DataFrame) -> Axes:
    """A bar for each state and group, with its interval."""
    groups, states = named_groups(rows, "time"), rows["state"].unique()
    for number, (name, group_rows) in enumerate(groups):
        places = np.arange(len(states)) + 0.8 * ((number + 0.5) / len(groups) - 0.5)
        ax.bar(
            places, group_rows["estimate"], 0.8 / len(groups), label=literal(name), **colour(number)
        )
        ax.vlines(places, group_rows["lower"], group_rows["upper"], color="0.15", linewidth=1)
    ax.set_xticks(range(len(states)), map(literal, states))
    return legend(ax) if len(groups) > 1 else ax


def life_table(
    table: pd.DataFrame,
    ax: Axes | None = None,
    *,
    origin: str = POPULATION,
    quantity: str | None = None,
) -> Axes:
    """The years ahead in each state by age, from the frame of ``fit.life_table``.

    ``origin`` is a starting state. By default the curves are the population's. A table with one
    age is drawn as bars. A contrast has both sides, unless ``quantity`` is ``"difference"``.
    """
    if not {"from", "estimate"} <= set(table):
        raise InputError("This plot needs the estimates of fit.life_table. Drop each_draw.")
    if origin not in set(table["from"]):
        raise InputError(f'origin is "{origin}". Give one of {quote(table["from"].unique())}.')
    place = table.columns.get_loc("from")
    age = table.columns[place - 1 - ("quantity" in table)]
    rows = table[table["from"] == origin]
    rows = both_sides(rows) if quantity is None else rows[rows["quantity"] == quantity]
    ages, rows = rows[age], rows.drop(columns=age)
    rows.insert(rows.columns.get_loc("from"), "time", ages)
    years = (
        f"{table.attrs.get('unit', 'years').capitalize()} {'gained' if quantity else 'expected'}"
    )
    if ages.nunique() == 1:
        return _bars(prepared(ax, "", literal(f"{years} at {age} {ages.iloc[0]:g}")), rows)
    ax = prepared(ax, literal(age).capitalize(), literal(years))
    draw_curves(ax, rows)
    if quantity is None:
        ax.set_ylim(0)
    else:
        ax.axhline(0, color="0.5", linewidth=0.8)
    return curve_legend(ax, rows)


class _ExitsCall(PlotOptions, kw_only=False):
    fit: Fit
    ax: Axes | None = None


@takes(_ExitsCall)
def exit_hazards(call: _ExitsCall) -> Axes:
    """The chance of each exit by the time spent so far, for the states in which that matters."""
    fit, model = call.fit, call.fit._model
    ax = prepared(
        call.ax,
        f"Time in the state, in {model.timescale.unit}",
        "Chance of the exit in the next cycle",
    )
    keywords: dict[str, Any] = {k: v for k, v in call.given.items() if k != "from_state"}
    keywords["horizon"] = default_horizon(fit) if call.horizon is None else call.horizon
    frame = fit.exit_hazards(**keywords)
    has_memory = (model.members.sum(0) > 1) | timed_states(model)
    if has_memory.any():
        frame = frame[frame["from"].isin(np.array(model.states, object)[has_memory])]
    frame = both_sides(frame.assign(state=frame["from"] + " to " + frame["to"]))
    frame = frame.drop(columns=["from", "to"]).rename(columns={"duration": "time"})
    draw_curves(ax, frame)
    ax.set_ylim(0)
    return curve_legend(ax, frame)
