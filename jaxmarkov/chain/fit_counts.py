"""The one-cycle matrix from counts seen several cycles apart."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmarkov.chain.count_diagnosis import describe_maxima
from jaxmarkov.chain.count_result import CountFit
from jaxmarkov.chain.objective import count_objective
from jaxmarkov.chain.search import search
from jaxmarkov.data.count_problem import CountProblem, prepare_counts
from jaxmarkov.runtime.devices import Progress
from jaxmarkov.runtime.effort import check_effort

_STEADY_STAY = 0.5


def fit_counts(
    counts: Any,
    cycles: Any = None,
    *,
    states: Any = None,
    allow: Any = None,
    absorbing: Any = None,
    fix: Any = None,
    min_stay: float = 0.0,
    probabilities: bool = False,
    sample_sizes: Any = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    starts: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> CountFit:
    """Find the matrix ``P`` that maximises ``sum n[i, j] log (P^T)[i, j]``, by a global search.

    Args:
        counts: A square table (array, frame or path), a long one with the columns ``from``,
            ``to`` and ``count``, a list of tables, or a mapping from cycles to tables.
        cycles: T, the cycles between observations: a number, a fraction, or one for each table.
        states: The labels of an unlabelled table, or the order wanted for a labelled one.
        allow: The one-cycle moves besides staying: ``"a:b,b:c"``, ``"forward"``,
            ``"adjacent"``, or a boolean array. By default, all.
        absorbing: States that are never left.
        fix: Known entries, as ``"a:b=0.01"`` or ``{("a", "b"): 0.01}``.
        min_stay: A floor on the diagonal; 0.5 rules out oscillating answers.
        probabilities: Read the table as proportions even if its rows do not sum to about 1.
        sample_sizes: The count behind each row of a table of proportions.
        sheet: The sheet of a workbook.
        decimal: The decimal mark, where a file leaves it in doubt.
        starts: How many local searches to run. By default the effort grows with the problem.
        seed: Sets the starts.
        progress: Called with a label, the starts done and their most.

    Raises:
        InputError: If the table or an option cannot be used.

    >>> fit = fit_counts([[81, 19], [0, 100]], cycles=2)
    >>> fit.transition_matrix.round(6).tolist(), fit.proven_global
    ([[0.9, 0.1], [0.0, 1.0]], True)
    """
    starts, seed = check_effort(starts, seed)
    problem = prepare_counts(
        counts,
        cycles=cycles,
        states=states,
        probabilities=probabilities,
        sample_sizes=sample_sizes,
        sheet=sheet,
        decimal=decimal,
        allow=allow,
        absorbing=absorbing,
        fix=fix,
        min_stay=min_stay,
    )
    with jax.enable_x64(True):
        fit = _fit(problem, starts, seed, progress)
        if not fit.oscillates:
            return fit
        steady = _steady_problem(problem)
        steady_fit = None if steady is None else _fit(steady, starts, seed, progress)
    advice = "The fixed entries rule out a fit with --min-stay 0.5."
    if steady_fit is not None:
        loss = max(fit.log_likelihood - steady_fit.log_likelihood, 0)
        advice = (
            f"The fit with --min-stay 0.5 is also given; its log-likelihood is {loss:.4g} lower."
        )
    notice = (
        "The best matrix oscillates: it swings between states from one cycle to the next, "
        f"which seldom describes a disease. {advice}"
    )
    return replace(fit, steady_fit=steady_fit, notices=(*fit.notices, notice))


def _fit(
    problem: CountProblem, starts: int | None, seed: int, progress: Progress | None
) -> CountFit:
    objective = count_objective(problem)
    found = search(objective, starts, seed, progress)
    fit = CountFit(seed=seed, **describe_maxima(problem, objective, found.peaks, found.endings))
    return replace(fit, notices=(*fit.notices, *found.notices))


def _steady_problem(problem: CountProblem) -> CountProblem | None:
    """The same problem with a floor on staying, unless the fixed entries leave no room for it."""
    structure = replace(problem.structure, min_stay=_STEADY_STAY ** (1 / problem.substeps))
    if (np.diag(structure.fixed) < structure.min_stay).any() or (
        structure.base.sum(1) > 1 + 1e-12
    ).any():
        return None
    counts = problem.tables.counts
    for table, steps in zip(counts, problem.steps, strict=True):
        if ((table > 0) & ~structure.reachable(steps)).any():
            return None
    return replace(problem, structure=structure, notices=())
