"""Correlated inputs, through a normal copula that leaves each one's own distribution as it is."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxmarkov.reading.files.entries import Entries


class Correlations(NamedTuple):
    """The inputs that are in some pair, and the matrix of their correlations."""

    names: tuple[str, ...]
    matrix: np.ndarray

    @classmethod
    def read(cls, entries: Entries, inputs: Collection[str]) -> "Correlations":
        """From pairs that are written ``one.other = 0.5``."""
        pairs: dict[frozenset[str], float] = {}
        for one, table in entries.only(inputs).named().items():
            for other in table.only(inputs).values:
                if one == other or frozenset((one, other)) in pairs:
                    raise table.error(other, "give each pair of two different inputs once.")
                pairs[frozenset((one, other))] = table.number(other, None, -1, 1)
        names = tuple(name for name in inputs if any(name in pair for pair in pairs))
        rows = [[pairs.get(frozenset((a, b)), float(a == b)) for a in names] for b in names]
        matrix = np.reshape(rows, (len(names), len(names)))
        if np.linalg.eigvalsh(matrix).min(initial=0) < -1e-9:
            raise entries.error(
                "",
                "no inputs can have all these correlations, with 0 for any pair that is not given. "
                "Weaken them, or give the other pairs.",
            )
        return cls(names, matrix)

    @property
    def pairs(self) -> list[tuple[str, str, float]]:
        """Those that are not 0."""
        places = np.argwhere(np.triu(self.matrix, 1))
        return [(self.names[i], self.names[j], float(self.matrix[i, j])) for i, j in places]

    def linked_to(self, names: Collection[str]) -> set[str]:
        """Some inputs, and all that are not independent of them."""
        return {*names, *(n for *two, _ in self.pairs if set(two) & set(names) for n in two)}

    def imposed(
        self, draws: dict[str, np.ndarray], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Independent draws, put in the order of correlated normal ones."""
        if not self.names:
            return draws
        count, zeros = len(draws[self.names[0]]), np.zeros(len(self.names))
        normals = rng.multivariate_normal(zeros, self.matrix, count, method="eigh")
        ranks = zip(self.names, normals.argsort(0).argsort(0).T, strict=True)
        return draws | {name: np.sort(draws[name])[rank] for name, rank in ranks}
