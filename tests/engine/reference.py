"""The likelihood of any model of three states, in plain NumPy, from its reported parameters."""

import itertools
from collections import defaultdict

import numpy as np
from scipy import stats

from tests.oracle import STATES

SETS = {"alive": ["well", "ill"], "": STATES}
KEYS = ("parameter", "class", "interval", "from", "to", "term")


class Reference:
    """``table`` has a mapping for each reported parameter, with its labels and its estimate."""

    def __init__(self, table, options, cuts=()):
        self.options, self.cuts, self.values = options, cuts, defaultdict(dict)
        for row in table:
            name, latent, interval, origin, end, term = (
                None if row.get(key) != row.get(key) else row.get(key) or None for key in KEYS
            )
            self.values[name, latent or 1, interval or 1, origin][end, term] = row["estimate"]
        self.kinds = options.get("emission", ())
        self.is_misread = "categorical" in self.kinds

    def _effect(self, place, end, row):
        coefficients = self.values[place].items()
        return sum(value * row[term] for (to, term), value in coefficients if to == end)

    def _tilted(self, name, kind, place, ends, row):
        """A row of probabilities at some covariates, without its fixed entries."""
        base = np.array([self.values[name, *place].get((end, None), 0) for end in ends])
        moved = base * np.exp([self._effect((kind, *place), end, row) for end in ends])
        if name == "transition" and self.options.get("link") == "scaled":
            return moved + (np.array(ends) == place[-1]) * (base.sum() - moved.sum())
        return moved * base.sum() / moved.sum()

    def _rows(self, name, kind, regime, row):
        living = [self._tilted(name, kind, (*regime, state), STATES, row) for state in STATES[:2]]
        return np.array([*living, [0, 0, 1]])

    def _matrix(self, latent, time, row):
        interval = 1 + sum(cut <= time for cut in self.cuts)
        matrix = self._rows("transition", "coefficient", (latent, interval), row)
        for (origin, end), value in self.options.get("fix", {}).items():
            matrix[STATES.index(origin), STATES.index(end)] = value
        return matrix

    def _density(self, kind, column, state, row):
        def parameter(name):
            return self.values[f"{column} {name}", 1, 1, state][None, None]

        effect = self._effect((f"{column} coefficient", 1, 1, state), None, row)
        if kind == "gaussian":
            z = (row[column] - parameter("mean") - effect) / parameter("sd")
            return np.exp(-z * z / 2) / parameter("sd") / np.sqrt(2 * np.pi)
        if kind == "poisson":
            rate = parameter("rate") * np.exp(effect)
            return np.exp(-rate) * rate ** row[column] / np.prod(np.arange(1, row[column] + 1))
        centre, width = parameter("parameter_1") + effect, np.exp(parameter("parameter_2"))
        return stats.logistic.pdf(row[column], centre, width)

    def _evidence(self, row):
        found = np.isin(STATES, SETS.get(row["state"], row["state"])) * 1.0
        if self.is_misread:
            found = self._rows("emission", "emission coefficient", (1, 1), row) @ found
        numeric = (kind for kind in self.kinds if kind != "categorical")
        for kind, column in zip(numeric, self.options.get("value", ()), strict=True):
            if not np.isnan(row[column]):
                found = found * [*(self._density(kind, column, s, row) for s in STATES[:2]), 0]
        return found

    def factors(self, rows):
        """(classes, times, S) evidence, of which the first has the start, and the matrices."""
        times, first = range(rows[0]["time"], rows[-1]["time"] + 1), rows[0]
        latest = [[row for row in rows if row["time"] <= time][-1] for time in times]
        changes = self.options.get("observed") == "changes"
        evidence = np.array(
            [
                self._evidence(row) if changes or row["time"] == time else np.ones(3)
                for time, row in zip(times, latest, strict=True)
            ]
        )
        if self.options.get("exact") and rows[-1]["state"] == "dead":
            evidence[-2, 2] = 0
        if self.kinds:
            evidence[0] *= self._tilted(
                "initial", "initial coefficient", (1, 1, None), STATES, first
            )
        names = [str(k + 1) for k in range(self.options.get("classes", 1))]
        by_class = np.tile(evidence, (len(names), 1, 1))
        if len(names) > 1:
            shares = self._tilted("class", "class coefficient", (1, 1, None), names, first)
            by_class[:, 0] *= shares[:, None]
        steps = list(zip(times[:-1], latest, strict=False))
        return by_class, np.array([[self._matrix(int(k), *step) for step in steps] for k in names])

    def enumerated(self, rows):
        """One subject's probability, and that of each class and state at each of the rows."""
        evidence, matrices = self.factors(rows)
        times = np.arange(evidence.shape[1])
        paths = np.array(list(itertools.product(range(3), repeat=len(times))))
        chances = evidence[:, times, paths].prod(2)
        chances *= matrices[:, times[:-1], paths[:, :-1], paths[:, 1:]].prod(2)
        joint = [chances @ np.eye(3)[paths[:, row["time"] - rows[0]["time"]]] for row in rows]
        return chances.sum(), np.array(joint) / chances.sum()

    def stepped(self, rows):
        """One subject's log-likelihood, for histories with too many paths to list."""
        evidence, matrices = self.factors(rows)
        now, total = evidence[:, 0], 0.0
        for time in range(matrices.shape[1]):
            now = np.einsum("ci,cij->cj", now, matrices[:, time]) * evidence[:, time + 1]
            now, total = now / now.sum(), total + np.log(now.sum())
        return total


def histories(records):
    """Each subject's rows."""
    rows = records.to_dict("records")
    return [list(group) for _, group in itertools.groupby(rows, lambda row: row["subject"])]


def reported(model, point):
    """The parameters that a summary would show, without the work of their intervals."""
    return [
        labels | {"estimate": value}
        for block in model.blocks(point)
        for labels, value in zip(block.labels, block.values, strict=True)
    ]
