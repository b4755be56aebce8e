"""The result of fitting one matrix to subject records."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmarkov.chain.count_summary import VARIED_HITS, oscillation_section
from jaxmarkov.cohort.result import RecordFit
from jaxmarkov.inference.result import Mode, describe_starts, modes_section
from jaxmarkov.summary import Section


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelFit(RecordFit):
    """A Markov chain estimated from subjects' visits or changes.

    Attributes:
        transition_matrix: The estimate, at all covariates zero.
        modes: The distinct maxima, best first.
        starts: How many starts ran.
        failed: How many of them failed.
        oscillates: Whether the estimate has a large negative or complex eigenvalue.
        steady_fit: The fit with ``min_stay=0.5``, offered when the estimate oscillates.
    """

    transition_matrix: np.ndarray
    modes: tuple[Mode, ...]
    starts: int
    failed: int
    oscillates: bool
    steady_fit: PanelFit | None = None

    def _title(self) -> str:
        return f"Markov chain fitted to the {self.observed} of {self.data.subjects:,} subjects"

    def _sections(self) -> list[Section]:
        matrices, errors, caption = self._shown_matrices()
        return [
            self.data.section(),
            Section(
                "One-cycle transition matrix", self._matrix_blocks(matrices[0], errors[0], caption)
            ),
            oscillation_section(self),
            self._coefficient_section(),
            self._trust_section(("Starts", describe_starts(self))),
            modes_section(self.modes, None if self.link else VARIED_HITS),
        ]
