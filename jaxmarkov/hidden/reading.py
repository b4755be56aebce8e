"""The columns that a hidden model reads."""

from collections.abc import Sequence
from typing import Any

from jaxmarkov.data.design import formula_variables
from jaxmarkov.data.histories import Histories
from jaxmarkov.data.records import read_histories
from jaxmarkov.data.terms import whole_formula

OTHER_FORMULAS = ("initial_covariates", "emission_covariates", "class_covariates")


def hidden_formula(options: Any) -> str:
    """Every term of the model."""
    return whole_formula(options, [options.get(name) for name in OTHER_FORMULAS])


def read_hidden(
    source: Any, options: Any, outcomes: Sequence[str | None], declared: tuple[str, ...] = ()
) -> Histories:
    """``outcomes`` are columns, with None for the state column, which is otherwise optional."""
    formula = hidden_formula(options)
    named = [*outcomes, *(options.get(name) for name in ("known", "true_state", "by", "group"))]
    columns = [*(formula_variables(formula) if formula else ()), *filter(None, named)]
    with_states = True if None in outcomes else None
    return read_histories(
        source, options, declared=declared, columns=columns, with_states=with_states
    )
