"""Coefficients on the user's scale, and naming those that the data cannot estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmarkov.fitting.estimate import Estimate
from jaxmarkov.fitting.uninformed_moves import listing
from jaxmarkov.frozen import FrozenData
from jaxmarkov.model.coverage import in_parts
from jaxmarkov.model.links import DEFAULT_LINK, link_named
from jaxmarkov.model.rows import StochasticRows
from jaxmarkov.model.spec import Model
from jaxmarkov.results.records.named_laws import accelerated_moves
from jaxmarkov.summary import Table, format_number

ESTIMATED, INFINITE, UNDETERMINED = "estimated", "infinite", "not determined"
RATE_LINK = "log"
"""A fit's ``link`` where covariates multiply rates."""
# An uncertain coefficient that spans this many logarithms over the data has run off to infinity.
_SEPARATED = 8.0
_NO_EVENTS = 1e-4
# The usual range of a standardised column, for those that the time in a state spreads out.
_TIMED_REACH = 4.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Coefficient(FrozenData):
    """The effect of one term on one move. ``from_`` is ``"from"`` in JSON.

    Attributes:
        interval: Counted from 1, in a piecewise model.
        estimate: The log ratio for one unit of the term. If ``status`` is not ``"estimated"``, it
            is only where the search stopped.
        ratio: ``exp(estimate)``: an odds ratio, a hazard ratio in a model of rates or hazards,
            an acceleration factor under some laws, or a probability ratio under the scaled link.
        lower: The ratio's 95% Wald limit, or the estimate's for an effect on a mean, which has no
            ratio; likewise ``upper``.
        status: ``"estimated"``, ``"infinite"`` (separation) or ``"not determined"``.
    """

    from_: str
    to: str
    term: str
    interval: int | None = None
    estimate: float
    standard_error: float
    ratio: float
    lower: float
    upper: float
    status: str

    @property
    def name(self) -> str:
        where = f" in interval {self.interval}" if self.interval else ""
        return f"{self.term} on {self.from_}:{self.to}{where}"

    def _json_items(self) -> dict[str, Any]:
        return {k: v for k, v in super()._json_items().items() if k != "interval" or v is not None}


def ratio_name(model: Model) -> str:
    """What the exponential of a move's coefficient is called."""
    has_terms, is_accelerated = (model.transitions.slots >= 0).any((0, 3)), accelerated_moves(model)
    if (has_terms & is_accelerated).any():
        return (
            "hazard ratio or " * bool((has_terms & ~is_accelerated).any()) + "acceleration factor"
        )
    if model.has_rates:
        return "hazard ratio"
    return link_named(model.transitions.link or DEFAULT_LINK).RATIO


def without_curves(model: Model, coefficients: Sequence[Coefficient]) -> tuple[Coefficient, ...]:
    """Less those of smooth terms, which mean nothing one by one."""
    design = model.design
    in_curves = {design.columns[k] for columns in design.smooths.values() for k in columns}
    return tuple(c for c in coefficients if c.term not in in_curves)


def effect(
    estimate: Estimate,
    slot: int,
    unit: float,
    reach: float,
    *,
    is_ratio: bool = True,
    **labels: Any,
) -> Coefficient:
    """One entry of the point, times ``unit``. Its standardised column has a range of ``reach``."""
    value, error, status = estimate.point[slot], estimate.errors[slot], ESTIMATED
    if estimate.silent[slot]:
        error, status = np.nan, INFINITE if abs(value) * reach > _SEPARATED else UNDETERMINED
    ends = unit * (value + np.array([-1, 1]) * estimate.quantile(0.95) * error)
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp([unit * value, *ends]) if is_ratio else (np.nan, *ends)
    numbers = {"estimate": unit * value, "standard_error": unit * error, "ratio": ratio}
    return Coefficient(**labels, **numbers, lower=lower, upper=upper, status=status)


def move_slots(model: Model) -> np.ndarray:
    """(intervals, S, S, terms) the entry of each coefficient that is reported, or -1."""
    first = model.entering.argmax(1)
    return np.asarray(model.transitions.slots[: len(model.cuts) + 1, first][:, :, first])


def describe_coefficients(
    model: Model,
    estimate: Estimate,
    rows: StochasticRows,
    axes: tuple[tuple[str, ...], tuple[str, ...]],
    design: np.ndarray,
    cycles: float,
    *,
    intervals: bool = False,
) -> tuple[Coefficient, ...]:
    """Those of one block of rows. ``design`` is standardised, and ``cycles`` were watched."""
    if not (rows.slots >= 0).any():
        return ()
    # A move that never happens has no effects, rather than infinite ones.
    largest = np.max(
        [rows.shares(estimate.point, part).max(1) for part in in_parts(design)], axis=0
    )
    # Latent classes share their coefficients, so those of the first class stand for all.
    classes = model.classes if rows is model.transitions else 1
    happens = largest.reshape(classes, -1, *rows.free.shape).max(0) * cycles > _NO_EVENTS
    slots = move_slots(model) if rows is model.transitions else rows.slots
    if rows is model.transitions and model.substates:
        # So do the substates of a state.
        happens = model.members.T @ happens @ model.members > 0
        axes = model.states, model.states
    return tuple(
        effect(
            estimate,
            slots[regime, i, j, k],
            1 / model.spread[k],
            (_TIMED_REACH if model.design.timed[k] else np.ptp(design[:, k]))
            * happens[regime, i, j],
            from_=axes[0][i],
            to=axes[1][j],
            term=model.design.columns[k],
            interval=int(regime) + 1 if intervals else None,
        )
        for regime, i, j, k in np.argwhere(slots >= 0)
    )


def coefficient_notices(coefficients: tuple[Coefficient, ...]) -> list[str]:
    """Name the coefficients that run to infinity, and those that nothing pins down."""
    infinite = [
        f"{c.name} ({'+' if c.estimate > 0 else '-'})" for c in coefficients if c.status == INFINITE
    ]
    flat = [c.name for c in coefficients if c.status == UNDETERMINED]
    notices = []
    if infinite:
        notices.append(
            f"Separation: the coefficient of {listing(infinite)} runs to infinity, because the "
            "move is never, or always, made at some values of the term. It has no standard error; "
            "--intervals gives its one finite limit, --drop-term removes it, and "
            "--coefficient-prior 2.5 keeps it finite."
        )
    if flat:
        notices.append(
            f"The data do not determine the coefficient of {listing(flat)}: the term is constant "
            "or collinear with others among those at risk, or the move is never made. Do not "
            "report it; --drop-term removes it."
        )
    return notices


def coefficient_table(
    coefficients: tuple[Coefficient, ...], ratio: str, what: str = "move"
) -> Table:
    """A row for each, with a ratio and its interval."""

    def cells(c: Coefficient) -> tuple[str, ...]:
        if c.status == ESTIMATED:
            numbers = map(format_number, (c.estimate, c.standard_error, c.ratio))
            return (*numbers, f"{c.lower:.4g} to {c.upper:.4g}")
        return (
            format_number(np.inf * c.estimate) if c.status == INFINITE else "-",
            "-",
            "-",
            c.status,
        )

    timed = any(c.interval for c in coefficients)
    header = (
        *(["interval"] if timed else []),
        what,
        "term",
        "estimate",
        "s.e.",
        ratio,
        "95% interval",
    )
    rows = [
        (*([str(c.interval)] if timed else []), f"{c.from_}:{c.to}", c.term, *cells(c))
        for c in coefficients
    ]
    return Table(header, rows)
