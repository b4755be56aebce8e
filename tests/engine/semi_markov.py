"""Semi-Markov models of three states in plain NumPy and SciPy, from their reported parameters."""

import itertools

import numpy as np
from scipy import stats

from tests.engine.reference import Reference
from tests.oracle import STATES

TITLES = {
    "exponential": "exponential",
    "weibull": "Weibull",
    "gompertz": "Gompertz",
    "loglogistic": "log-logistic",
    "lognormal": "log-normal",
    "gengamma": "generalised gamma",
}


def cumulative_hazard(law, value, time, effect=0.0):
    """``value`` gives a parameter by name, and ``effect`` is the covariates' log ratio."""
    if law == "exponential":
        return np.exp(effect) * value("rate") * time
    if law == "weibull":
        return -np.exp(effect) * stats.weibull_min.logsf(time, value("shape"), 0, value("scale"))
    if law == "gompertz":
        return np.exp(effect) * value("rate") * np.expm1(value("shape") * time) / value("shape")
    time = time * np.exp(effect)
    if law == "loglogistic":
        return -stats.fisk.logsf(time, value("shape"), 0, value("scale"))
    if law == "lognormal":
        return -stats.lognorm.logsf(time, value("sdlog"), 0, np.exp(value("meanlog")))
    q, sigma = value("Q"), value("sigma")
    scale = np.exp(value("mu")) * (q * q) ** (sigma / q)
    return -stats.gengamma.logsf(time, q**-2, q / sigma, 0, scale)


def with_terms(row, duration, elapsed=0):
    """The columns of the tests' formulas."""
    age = row.get("age", 0) + 0.3 * elapsed
    terms = {"age": age, "state_time": duration, "log(state_time)": np.log(duration)}
    terms["treated:log(state_time)"] = row["treated"] * np.log(duration)
    terms["age:state_time"] = age * duration
    return {**row, **terms}


class SemiMarkov(Reference):
    def row_of(self, state, latent, time, row, duration, elapsed=0):
        """The chances of each state after one cycle."""
        row = with_terms(row, duration, elapsed)
        if state == 2 or "hazard" not in self.options:
            return self._matrix(latent, time, row)[state]
        interval, origin = 1 + sum(cut <= time for cut in self.cuts), STATES[state]
        hazards, places = np.zeros(3), ((latent, interval), (1, 1))
        for end in (k for k in range(3) if k != state):
            law = self.options["hazard"].get(f"{origin}:{STATES[end]}", "exponential")

            def value(name, law=law, end=end):
                tables = (self.values[f"{TITLES[law]} {name}", *at, origin] for at in places)
                return next(t[STATES[end], None] for t in tables if (STATES[end], None) in t)

            if (STATES[end], None) in self.values["transition", latent, interval, origin]:
                effect = self._effect(("coefficient", latent, interval, origin), STATES[end], row)
                ends = cumulative_hazard(law, value, np.array([duration - 1.0, duration]), effect)
                hazards[end] = ends[1] - ends[0]
        total = hazards.sum()
        return hazards / total * -np.expm1(-total) + (np.arange(3) == state) * np.exp(-total)

    def paths(self, rows):
        """Every path of one subject, and its probability with the rows in each class."""
        evidence = self.factors([with_terms(row, 1) for row in rows])[0]
        first, cycles = rows[0]["time"], evidence.shape[1] - 1
        latest = [[r for r in rows if r["time"] <= first + t][-1] for t in range(cycles)]
        so_far = rows[0]["so_far"] if "time_so_far" in self.options else 0
        paths = np.array(list(itertools.product(range(3), repeat=cycles + 1)))
        chances = evidence[:, np.arange(cycles + 1), paths].prod(2)
        duration = np.full(len(paths), so_far + 1)
        for t, row in enumerate(latest):
            stays = np.unique(np.column_stack([paths[:, t], duration]), axis=0)
            for latent, (state, d) in itertools.product(range(len(evidence)), stays):
                moves = self.row_of(state, latent + 1, first + t, row, d, first + t - row["time"])
                chosen = (paths[:, t] == state) & (duration == d)
                chances[latent, chosen] *= moves[paths[chosen, t + 1]]
            duration = np.where(paths[:, t + 1] == paths[:, t], duration + 1, 1)
        return paths, chances, duration

    def trace(self, profile, start, horizon, treat=lambda state, cycle, moves: moves):
        """(horizon + 1, 3) from shares by state and duration, and (horizon, 3, 3) the flows."""
        now, shares, flows = dict(start), [], np.zeros((horizon, 3, 3))
        for cycle in range(horizon + 1):
            shares.append([sum(v for (s, _), v in now.items() if s == k) for k in range(3)])
            if cycle == horizon:
                break
            later = {}
            for (state, duration), share in now.items():
                moves = treat(state, cycle, self.row_of(state, 1, cycle, profile, duration, cycle))
                flows[cycle, state] += share * moves
                for end in np.flatnonzero(moves):
                    key = end, duration + 1 if end == state != 2 else 1
                    later[key] = later.get(key, 0) + share * moves[end]
            now = later
        return np.array(shares), flows
