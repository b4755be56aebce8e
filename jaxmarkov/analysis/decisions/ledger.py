"""Every number behind a decision's totals, laid out so that a reviewer can rebuild them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.analysis.decisions.runs import Run, weights_of
from jaxmarkov.model.spec import Labels

if TYPE_CHECKING:
    import pandas as pd


def _joined(parts: list[dict[str, Any]]) -> pd.DataFrame:
    import pandas as pd

    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def trace_table(run: Run) -> pd.DataFrame:
    """The share in each state at each time."""
    parts, times = [], np.arange(run.plan.horizon + 1)
    for name, strategy in run.plan.strategies.items():
        shares, states = run.course(name).occupancy(times[-1])[0, 0], strategy.fit.states
        time = times.repeat(len(states))
        place = {"strategy": name, "time": time, "years": time * run.plan.years}
        parts.append(place | {"state": np.tile(states, len(times)), "share": shares.ravel()})
    return _joined(parts)


def matrix_table(run: Run) -> pd.DataFrame:
    """Each cycle's moves, as shares of those who are in each state then."""
    parts, horizon = [], run.plan.horizon
    for name, strategy in run.plan.strategies.items():
        course, model = run.course(name), strategy.fit._model
        stay = np.eye(len(model.states))
        flows = course.flows(horizon)[0, 0]
        # A state that is empty gets the moves of those who would start in it.
        for state in np.flatnonzero(~model.absorbing & ~(flows.sum(2) > 0).all(0)):
            is_empty = ~(flows[:, state].sum(1) > 0)
            entrants = course.starting_from(stay[state]).flows(np.flatnonzero(is_empty)[-1] + 1)
            flows[is_empty, state] = entrants[0, 0, is_empty[: entrants.shape[2]], state]
        flows = np.where(flows.sum(2, keepdims=True) > 0, flows, stay)
        time, origin, end = np.indices(flows.shape).reshape(3, -1)
        states = np.array(model.states, object)
        chances = (flows / flows.sum(2, keepdims=True)).ravel()
        place = {"strategy": name, "time": time, "from": states[origin], "to": states[end]}
        parts.append(place | {"probability": chances})
    return _joined(parts)


def payment_table(run: Run) -> pd.DataFrame:
    """A row for each payment, time, and state or move. The products of the last four add up."""
    import pandas as pd

    parts, plan = [], run.plan
    for name, strategy in plan.strategies.items():
        if not (pairs := list(run.streams(strategy))):
            continue
        course, states = run.course(name), strategy.fit.states
        shares, flows = course.occupancy(plan.horizon)[0, 0], course.flows(plan.horizon)[0, 0]
        paid = course.paid([stream for _, stream in pairs], by_time=True)[0]
        for (payment, stream), earned in zip(pairs, paid, strict=True):
            (due, worth), end = weights_of(plan, payment), stream.destination
            share = shares[:, stream.state] if end is None else flows[:, stream.state, end]
            time = np.flatnonzero(due * share > 0)
            parts.append(
                {
                    "strategy": name,
                    "reward": payment.reward,
                    "time": time,
                    "state": states[stream.state],
                    "to": None if end is None else states[end],
                    "share": share[time],
                    "amount": earned[time] / share[time],
                    "due": due[time],
                    "discount": worth[time],
                }
            )
    return _joined(parts) if parts else pd.DataFrame()


def _name_of(label: Labels) -> str:
    move = ":".join(str(label[end]) for end in ("from", "to") if label.get(end))
    words = [label["parameter"], f"{label['term']} on" if "term" in label else None, move]
    regime = "".join(f", {key} {label[key]}" for key in ("interval", "class") if key in label)
    return " ".join(map(str, filter(None, words))) + regime


def fitted_parameters(run: Run) -> dict[str, np.ndarray]:
    """Each draw's, as a fit reports them: probabilities and laws are at all covariates zero."""
    columns = {}
    for fit, (points, cuts, _) in run.drawn.items():
        owner = next(name for name, one in run.plan.strategies.items() if one.fit is fit)
        names = [
            _name_of(label) for block in fit._model.blocks(points[0]) for label in block.labels
        ]
        values = [np.concatenate([b.values for b in fit._model.blocks(point)]) for point in points]
        names += [f"cut {k + 1}" for k in range(cuts.shape[1])]
        for name, column in zip(names, np.hstack([values, cuts]).T, strict=True):
            columns[f"{name} ({owner})" if len(run.drawn) > 1 else name] = column
    return columns
