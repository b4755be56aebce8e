"""What a fit in continuous time says about its rates and mean stays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.errors import InputError
from jaxmarkov.messages import Message
from jaxmarkov.model.spec import Model
from jaxmarkov.options.for_questions import Method
from jaxmarkov.options.signatures import public
from jaxmarkov.options.value_types import Covariates
from jaxmarkov.results.course.members import describe_profile
from jaxmarkov.results.course.scenario import complete_profile
from jaxmarkov.results.uncertain import Quantity, Uncertain
from jaxmarkov.summary import Paragraph, Passage, Section, Table, format_number

if TYPE_CHECKING:
    import pandas as pd

# This part of the largest rate is all that is left of a logarithm that has run off.
_NEGLIGIBLE = 1e-7


def require_whole_cycles(has_rates: bool) -> None:
    """Refuse a model of rates, whose tiny steps a caller's single precision would lose."""
    if has_rates:
        raise InputError(
            "A model of rates has no JAX function. Drop --rates, and use a short cycle."
        )


def _rates_at(model: Model, design: np.ndarray) -> Quantity:
    return lambda points, _: np.stack([model.rate_block(at, design).values for at in points])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Rates(Uncertain):
    """The part of any fit that only one with ``rates`` has values for."""

    @property
    def _has_rates(self) -> bool:
        return self._model is not None and self._model.has_rates

    @property
    def rate_matrix(self) -> np.ndarray | None:
        """With ``rates``, those that ``transition_matrix`` comes from.

        They are for one unit of the time column, or for a cycle with dates or a table.
        """
        model = self._model
        if not model.has_rates:
            return None
        return np.asarray(
            model.entering @ model.rates(self._estimate.point, model.zero)[0, 0] @ model.members
        )

    @public
    def rates(
        self,
        profile: Covariates | None = None,
        *,
        level: float | None = 0.95,
        method: Method = "likelihood",
    ) -> pd.DataFrame:
        """Each move's rate and each state's mean stay at a profile, in the unit of ``rate_matrix``.

        A mean stay is that under rates which stay as they are at the profile and in the interval.
        """
        import pandas as pd

        model = self._model
        if not model.has_rates:
            raise InputError(
                "This model has probabilities for a cycle, and no rates. Fit with --rates."
            )
        design = model.design.encode([complete_profile(model, profile)])
        interval = self._interval_of(_rates_at(model, design), "positive", level, method)
        labels = model.rate_block(self._estimate.point, design).labels
        return pd.DataFrame(list(labels), dtype=object).assign(**interval._asdict())

    def _json_items(self) -> dict[str, Any]:
        rates = {"rate_matrix": self.rate_matrix} if self._has_rates else {}
        return super()._json_items() | rates


def rates_section(fit: Rates, profile: dict[str, Any], unit: str) -> Section:
    """Those at a profile, with Wald intervals. ``unit`` is what the data's times count."""
    if not fit._has_rates:
        return Section("Rates", [])
    model = fit._model
    design = model.design.encode([profile])
    interval = fit._interval_of(_rates_at(model, design), "positive", 0.95, "delta")
    labels, tables = list(model.rate_block(fit._estimate.point, design).labels), list[Passage]()
    is_rate = np.array([label["parameter"] == "rate" for label in labels])
    is_zero = is_rate & (interval.estimate < _NEGLIGIBLE * interval.estimate[is_rate].max())
    columns = [np.where(is_zero, 0, interval.estimate), *np.where(is_zero, np.nan, interval[1:])]
    unit = (model.timescale.cycle or unit) if model.cycle_in_units == 1 else unit
    where = f", at {describe_profile(profile)}" if model.varies else ""
    where += ", including background mortality" if model.design.background else ""
    where += ", with a random effect of 0" if model.frailty else ""
    for name, caption in (("rate", f"For {unit}{where}"), ("mean stay", "In the same unit")):
        rows = [
            (
                ":".join(str(label[end]) for end in ("from", "to") if label[end] is not None),
                *(str(label[key]) for key in model.regimes[0]),
                *map(format_number, numbers),
            )
            for label, *numbers in zip(labels, *columns, strict=True)
            if label["parameter"] == name
        ]
        header = (
            "move" if name == "rate" else "state",
            *model.regimes[0],
            name,
            "s.e.",
            "95% lower",
            "upper",
        )
        tables.append(Table(header, rows, caption))
    if is_zero.any():
        tables.insert(1, Paragraph(Message("--intervals gives the upper limit of a rate of 0.")))
    return Section("Rates", tables)
