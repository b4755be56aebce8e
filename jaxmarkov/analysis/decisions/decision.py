"""The result of a cost-effectiveness analysis."""

from dataclasses import dataclass
from typing import Any

from jaxmarkov.analysis.decisions.decision_summary import decision_summary
from jaxmarkov.analysis.decisions.decision_tables import DecisionTables
from jaxmarkov.notation.r_values import is_called_from_r
from jaxmarkov.summary import Summarised, Summary


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Decision(DecisionTables, Summarised):
    """Strategies compared on their discounted cost and effect for one subject.

    Attributes:
        cost: The name of the reward that is the cost; likewise ``effect``.
        threshold: What a unit of effect is worth.
        best: The strategy with the highest mean net benefit at that threshold.
        value_of_information: The expected value of perfect information there.
        n_draws: How many draws the probabilistic results rest on.
        assumptions: What the tables are for: the start, horizon, discount rates and so on.
        converged: Whether every fit did.
        better: Whether ``"more"`` or ``"less"`` of the effect is. A gain may be a fall.
    """

    def summary(self) -> Summary:
        """Lay the result out for reading."""
        return self._plan.wording.summary(decision_summary(self))

    def _json_items(self) -> dict[str, Any]:
        derived = {
            name: getattr(self, name) for name in ("best", "value_of_information", "n_draws")
        }
        tables = {name: frame.to_dict("records") for name, frame in self.tables().items()}
        return super()._json_items() | derived | tables

    def __repr__(self) -> str:
        if is_called_from_r():
            return str(self)
        return f"<Decision: {len(self.strategies)} strategies, best={self.best!r}>"
