"""How hidden states show in the records."""

from dataclasses import dataclass

import numpy as np

from jaxmarkov.data.structure import Structure


@dataclass(frozen=True, eq=False)
class ObservationSpec:
    """All that is needed to read records for a hidden model, new ones included.

    Attributes:
        labels: What the state column can hold.
        shows: (S, labels) which of them each hidden state can show.
        terminal: The labels that are a known absorbing state, and so end a history.
        exact: The labels whose cycle of entry is known.
        kinds: Each outcome's distribution.
        columns: Its column, or None for the state column read with error.
        levels: Its labels, if it is categorical.
    """

    structure: Structure
    labels: tuple[str, ...]
    shows: np.ndarray
    terminal: np.ndarray
    exact: np.ndarray
    kinds: tuple[str, ...]
    columns: tuple[str | None, ...]
    levels: tuple[tuple[str, ...], ...]

    @property
    def noisy(self) -> bool:
        """Whether the state column is read with error. If not, it holds true states."""
        return None in self.columns

    @property
    def ended(self) -> np.ndarray:
        """The hidden states behind the terminal labels. They have no other outcome."""
        return np.asarray(self.shows[:, self.terminal].any(1))
