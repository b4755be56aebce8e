"""What a fit says about its named hazards."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.fitting.estimate import Interval
from jaxmarkov.model.laws import LAWS, AcceleratedLaw
from jaxmarkov.model.spec import Model
from jaxmarkov.results.uncertain import Quantity

if TYPE_CHECKING:
    from collections.abc import Callable

    import pandas as pd


def _values_at(model: Model, design: np.ndarray) -> Quantity:
    def values(point: np.ndarray) -> np.ndarray:
        return np.concatenate([block.values for block in model.law_blocks(point, design)])

    return lambda points, _: np.stack([*map(values, points)])


def law_table(
    model: Model,
    point: np.ndarray,
    profile: dict[str, Any],
    interval_of: "Callable[[Quantity, str], Interval]",
) -> "pd.DataFrame":
    """A row for each parameter of each move's law."""
    import pandas as pd

    design, rows, is_real = model.design.encode([profile]), [], []
    for block in model.law_blocks(point, design):
        for label in block.labels:
            law, _, name = str(label.pop("parameter")).rpartition(" ")
            regime = {key: label.get(key) for key in model.regimes[0]}
            move = {"from": label["from"], "to": label["to"]}
            rows.append({**move, "law": law, "parameter": name, **regime})
            is_real.append(block.bounds == "real")
    with np.errstate(invalid="ignore", divide="ignore"):
        real, positive = (interval_of(_values_at(model, design), b) for b in ("real", "positive"))
    interval = Interval(*np.where(is_real, real, positive))
    return pd.DataFrame(rows, dtype=object).assign(**interval._asdict())


def laws_in_json(model: Model, point: np.ndarray) -> list[dict[str, Any]]:
    """Each move's law, with its parameters at covariates zero in the first interval and class."""
    hazards, blocks = model.transitions.hazards, model.law_blocks(point, model.zero)
    assert hazards is not None
    return [
        {
            "from": model.row_names[i],
            "to": model.row_names[j],
            "law": hazards.names[hazards.law[i, j]],
            "covariates_multiply": law.multiplies,
            "parameters": {name: next(blocks).values[0] for name in law.names},
        }
        for i, j, law, _ in hazards.moves()
    ]


def accelerated_moves(model: Model) -> np.ndarray:
    """(rows, rows) those whose covariates multiply the speed of time, and not the hazard."""
    if (hazards := model.transitions.hazards) is None:
        return np.zeros(model.transitions.free.shape, bool)
    chosen = [k for k, name in enumerate(hazards.names) if isinstance(LAWS[name], AcceleratedLaw)]
    return np.isin(hazards.law, chosen)


def describe_acceleration(model: Model) -> str | None:
    """How to read the coefficients of such moves, if any has some."""
    names, has_terms = model.row_names, (model.transitions.slots >= 0).any((0, 3))
    moves = [f"{names[i]}:{names[j]}" for i, j in np.argwhere(accelerated_moves(model) & has_terms)]
    text = (
        f"On {', '.join(moves)}, covariates multiply the speed of time. An acceleration factor of "
        "2 halves the time to the move, and its reciprocal is the time ratio."
    )
    return text if moves else None
