"""The fits of several laws to one move, with their criteria and curves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmarkov.analysis.comparison import compare
from jaxmarkov.analysis.hazards.observed_stays import ObservedStays
from jaxmarkov.frozen import strict_json
from jaxmarkov.model.laws import LAWS
from jaxmarkov.notation.r_values import for_r, is_called_from_r
from jaxmarkov.results.records.record_fit import PanelFit
from jaxmarkov.summary import (
    Paragraph,
    Section,
    Summarised,
    Summary,
    Table,
    format_number,
    frame_table,
)

if TYPE_CHECKING:
    import pandas as pd

_MIDPOINTS = (
    "Some entries or exits lie between visits. The Kaplan-Meier curve puts those in the middle of "
    "their gaps, and misses stays that no visit saw, so it is only a rough guide. The fits need "
    "neither assumption."
)
# Laws within this much AIC of the best fit about as well.
_CLOSE = 4.0


@dataclass(frozen=True, eq=False, repr=False)
class HazardComparison(Summarised):
    """What :func:`compare_hazards` returns.

    A curve is the chance of the move if the state had no other exit. It is averaged over the
    covariates of the stays in the records, and includes any background mortality.

    Attributes:
        fits: The whole model under each law.
        best: The law with the lowest AIC, among those whose fits converged.
    """

    fits: dict[str, PanelFit]
    best: str
    _move: tuple[int, int]
    _hazards: dict[str, np.ndarray]
    _stays: ObservedStays

    @property
    def fit(self) -> PanelFit:
        """That of the ``best`` law."""
        return self.fits[self.best]

    @property
    def move(self) -> str:
        return ":".join(self.fit.states[state] for state in self._move)

    @property
    def horizon(self) -> int:
        """The cycles that the curves run for."""
        return len(self._hazards[self.best])

    @property
    def notices(self) -> tuple[str, ...]:
        """Those of all the fits, and then those that only some laws have."""
        shared = [t for t in self.fit.notices if all(t in f.notices for f in self.fits.values())]
        # A constant hazard needs no time in a state, so its fit lacks the notices about that.
        texts = dict.fromkeys(text for fit in self.fits.values() for text in fit.notices)
        own = [
            f"For {', '.join(law for law, f in self.fits.items() if text in f.notices)}: {text}"
            for text in texts
            if text not in shared
        ]
        return (*shared, *own, *([] if self._stays.is_exact else [_MIDPOINTS]))

    def _survival(self, law: str) -> np.ndarray:
        return np.r_[1, np.cumprod(1 - np.nan_to_num(self._hazards[law], nan=1))]

    def _table(self) -> pd.DataFrame:
        frame = compare(dict(self.fits)).rename(columns={"model": "law"})
        frame = frame[["law", "log_likelihood", "n_parameters", "aic", "bic", "delta_aic"]]
        curves = np.array([self._survival(law) for law in self.fits])
        has_halved = curves <= 0.5
        return frame.assign(
            converged=[fit.converged for fit in self.fits.values()],
            median=np.where(has_halved.any(1), has_halved.argmax(1), np.nan),
            restricted_mean=curves[:, :-1].sum(1),
            survival_at_horizon=curves[:, -1],
            covariates_multiply=[LAWS[law].multiplies for law in self.fits],
        ).sort_values("aic", kind="stable", ignore_index=True)

    def _parameters(self) -> pd.DataFrame:
        import pandas as pd

        origin, end = (self.fit.states[state] for state in self._move)
        frames = (fit._laws_at(fit.reference, 0.95, "delta") for fit in self.fits.values())
        frame = pd.concat(frames, ignore_index=True)
        frame = frame[(frame["from"] == origin) & (frame["to"] == end)]
        return frame.drop(columns=["from", "to"]).reset_index(drop=True)

    def _curves(self) -> pd.DataFrame:
        import pandas as pd

        times = np.arange(self.horizon + 1)
        return pd.concat(
            pd.DataFrame(
                {
                    "law": law,
                    "time": times,
                    "hazard": np.r_[np.nan, hazards],
                    "survival": self._survival(law),
                }
            )
            for law, hazards in self._hazards.items()
        ).reset_index(drop=True)

    def _kaplan_meier(self) -> pd.DataFrame:
        import pandas as pd

        curve = self._stays.curve
        frame = pd.DataFrame(curve._asdict()).rename(columns={"times": "time"})
        frame = frame.drop(columns="log_variance")
        return frame.assign(**dict(zip(("lower", "upper"), curve.band(), strict=True)))

    def tables(self) -> dict[str, pd.DataFrame]:
        """``laws`` with their criteria, their ``parameters`` and ``curves``, and ``kaplan_meier``.

        Times count cycles since entry. The parameters are for the fit's reference profile.
        """
        tables = {
            "laws": self._table(),
            "parameters": self._parameters(),
            "curves": self._curves(),
            "kaplan_meier": self._kaplan_meier(),
        }
        return {name: for_r(frame) for name, frame in tables.items()}

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON."""
        items = {"move": self.move, "best": self.best, "horizon": self.horizon}
        tables = {name: frame.to_dict("records") for name, frame in self.tables().items()}
        return dict(strict_json(items | tables | {"notices": list(self.notices)}))

    @property
    def conclusion(self) -> str:
        """The answer, in a few sentences."""
        table, unit = self._table(), self.fit._model.timescale.unit
        close = table[table["converged"] & (table["delta_aic"] <= _CLOSE)]
        text = f"The {LAWS[self.best].title} law has the lowest AIC."
        if len(close) > 1:
            titles = [LAWS[law].title for law in close["law"] if law != self.best]
            means = close["restricted_mean"]
            text += (
                f" Within {_CLOSE:g} of it: {', '.join(titles)}. Among these, the mean time to the "
                f"move within {self.horizon:,} {unit} runs from {means.min():.1f} to "
                f"{means.max():.1f}."
            )
        return (
            f"{text} The data end after {self._stays.end.max():,} {unit} in the state, and AIC "
            "cannot say which law is right after that."
        )

    def summary(self, *, notices: bool = True) -> Summary:
        """Lay the comparison out for reading."""
        table, unit = self._table(), self.fit._model.timescale.unit
        header = ("law", "log-likelihood", "AIC", "BIC", "median", "mean", "survival")
        rows = [
            (
                row.law + ("" if row.converged else " (NOT converged)"),
                *(f"{value:.2f}" for value in (row.log_likelihood, row.aic, row.bic)),
                "later" if np.isnan(row.median) else f"{row.median:.0f}",
                f"{row.restricted_mean:.1f}",
                format_number(row.survival_at_horizon),
                row.covariates_multiply,
            )
            for row in table.itertuples()
        ]
        caption = (
            f"The criteria are for the whole model. The mean and the survival are at "
            f"{self.horizon:,} {unit}, if the state had no other exit."
        )
        laws = Table((*header, "covariates multiply the"), rows, caption)
        sections = [
            Section("Laws", [Paragraph(self.conclusion), laws]),
            Section("Parameters", [frame_table(self._parameters(), self.fit._laws_caption)]),
            Section("Notices", [Paragraph(text) for text in self.notices if notices]),
        ]
        return Summary(f"Laws for the hazard of {self.move}", sections)

    def __repr__(self) -> str:
        if is_called_from_r():
            return str(self)
        return f"<HazardComparison: {self.move}, {len(self.fits)} laws, best={self.best!r}>"
