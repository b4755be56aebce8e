"""Simulated records under random combinations of features, each with a random point."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxmarkov as jm
from jaxmarkov.engine.host_likelihood import HostLikelihood
from jaxmarkov.fitting.records.model_parameters import lay_out, substate_counts
from jaxmarkov.options.for_records import RecordOptions
from jaxmarkov.reading.cohorts.checked_records import CheckedRecords
from tests.engine.reference import Reference, reported
from tests.oracle import MATRIX, STATES


def logistic_density(parameters, value):
    import jax.numpy as jnp

    z = (value - parameters[0]) / jnp.exp(parameters[1])
    return -z - 2 * jnp.logaddexp(0, -z) - parameters[1]


CUSTOM = jm.CustomEmission(logistic_density, [0.0, 0.0])
EMISSIONS = [
    {"emission": ["categorical"]},
    {"emission": ["gaussian"], "value": ["marker"]},
    {"emission": ["poisson"], "value": ["count"]},
    {"emission": ["categorical", "gaussian", "poisson"], "value": ["marker", "count"]},
]


def random_options(seed):
    """Even seeds have recorded states, and odd ones hidden states."""
    rng = np.random.default_rng([seed, 1])
    is_hidden, options = seed % 2, {"states": STATES, "absorbing": "dead"}

    def perhaps(chance, **more):
        if is_chosen := rng.random() < chance:
            options.update(more)
        return is_chosen

    if is_hidden:
        options |= EMISSIONS[seed // 2 % len(EMISSIONS)]
        if seed % 16 == 11:
            options["emission"] = [CUSTOM]
        perhaps(0.4, initial_covariates="treated")
        perhaps(0.5, emission_covariates="dose")
    if "value" in options or not perhaps(0.25, observed="changes"):
        perhaps(0.6, exact="dead")
        perhaps(0.4, state_set={"alive": ["well", "ill"]})
    if perhaps(0.6, covariates=str(rng.choice(["treated", "treated + dose"]))):
        perhaps(0.35, link="scaled")
        perhaps(0.3, share="treated@well:dead,ill:dead")
    elif perhaps(0.4, move_covariates={"ill:dead": "dose"}):
        perhaps(0.35, link="scaled")
    if perhaps(0.4, classes=int(rng.integers(2, 4))):
        perhaps(0.5, class_covariates="treated")
    perhaps(0.3, fix={("ill", "well"): 0.1})
    perhaps(0.4, weights="weight")
    perhaps(0.5, at=[(2,), (3,), (1, 4)][rng.integers(3)])
    return options


def random_records(seed, options, subjects, cycles=5, *, gap=None, mortality=1):
    """Some subjects enter late. Where the options name a set of states, some states are vague."""
    rng, rows = np.random.default_rng([seed, 2]), []
    varies, is_measured = (
        rng.random() < 0.5,
        "categorical" not in options.get("emission", ["categorical"]),
    )
    matrix = (MATRIX + np.array([[0, 0.2, 0.03], [0.2, 0, 0], [0, 0, 0]])) * [1, 1, mortality]
    sums = (matrix / np.maximum(matrix.sum(1, keepdims=True), 1e-9)).cumsum(1)
    for subject in range(subjects):
        state, first, dose = subject % 2, int(not gap and rng.random() < 0.3), rng.uniform(-1, 1)
        treated, weight = subject // 2 % 2, rng.integers(1, 4)
        for time in range(first, cycles + 1):
            is_visit = time % gap == 0 if gap else state == 2 or rng.random() < 0.5
            if is_visit or time in (first, cycles):
                label = STATES[state]
                if state < 2 and time > first and "state_set" in options:
                    label = rng.choice([label, label, "alive", ""])
                if state < 2 and is_measured and rng.random() < 0.8:
                    label = ""
                values = np.array([rng.normal(2 * state), rng.poisson(1 + 3 * state)])
                values[(state == 2) | (rng.random(2) < 0.15)] = np.nan
                dose = rng.uniform(-1, 1) if varies else dose
                rows.append((subject, time, label, *values, treated, dose, weight))
                if state == 2:
                    break
            state = int(np.searchsorted(sums[state], rng.random()))
    columns = ["subject", "time", "state", "marker", "count", "treated", "dose", "weight"]
    return pd.DataFrame(rows, columns=columns)


def keywords(options):
    """The options as a fit takes them."""
    fixed = [f"{a}:{b}={value}" for (a, b), value in options.get("fix", {}).items()]
    return options | ({"fix": ",".join(fixed)} if fixed else {})


class Case(NamedTuple):
    options: dict
    records: pd.DataFrame
    cohort: object
    model: object
    points: np.ndarray
    coordinates: object

    @classmethod
    def of(cls, options, records, seed=0):
        given, rng = RecordOptions.restored(keywords(options)), np.random.default_rng([seed, 3])
        reading = (
            CheckedRecords.hidden(records, given)
            if "emission" in options
            else CheckedRecords.recorded(records, given, "visits")
        )
        cohort = next(reading.cohorts(reading.histories))
        substates = substate_counts(cohort.structure, options.get("substates"))
        model, coordinates = lay_out(
            cohort,
            given,
            options.get("at", ()),
            options.get("classes", 1),
            reading.custom,
            substates,
        )
        points = rng.normal(0, 0.15, (3, len(coordinates.entries)))
        for point in points:
            for rows in model.probability_rows():
                shares = rows.free * (
                    rng.uniform(0.5, 1.5, rows.entries.shape) + 6 * rows.reference
                )
                rows.write(point, shares / shares.sum(-1, keepdims=True))
        if model.random is not None:
            points[:, model.random.entry] += 0.7
        return cls(options, records, cohort, model, points.T.copy(), coordinates)

    @property
    def weights(self):
        return self.cohort.histories.subject_weights

    @property
    def reference(self):
        """The independent likelihood at the first point."""
        table = reported(self.model, self.points[:, 0])
        return Reference(table, self.options, self.options.get("at", ()))

    def likelihood(self, **how):
        return HostLikelihood.of(self.cohort, self.model, **how)

    def evaluated(self, **how):
        """The values and the gradients at all the points."""
        likelihood = self.likelihood(**how)
        return likelihood.evaluate(self.points, likelihood.pooled(self.weights)[:, None], 0.0)

    def derivatives(self, barrier=0.0, **how):
        """The value, the gradient and the Hessian at the first point."""
        likelihood = self.likelihood(**how)
        weights = likelihood.pooled(self.weights)[:, None]
        return likelihood.derivatives(self.points[:, 0], weights, barrier, None)


@cache
def random_case(seed, subjects=16):
    options = random_options(seed)
    return Case.of(options, random_records(seed, options, subjects), seed)


def case_with_more(seed):
    """With a random effect, a visit process or both."""
    rng, options = np.random.default_rng([seed, 7]), random_options(seed)
    if options.get("link") != "scaled" and seed % 3:
        options |= {"random": "well:ill,ill:dead", "quadrature": 5}
        options |= {"random_by": "treated"} if rng.random() < 0.3 else {}
    if options.get("observed") != "changes" and (rng.random() < 0.7 or "random" not in options):
        options |= {"visit_process": True}
        options |= {"visit_covariates": "treated"} if rng.random() < 0.5 else {}
    return Case.of(options, random_records(seed, options, 14), seed)


def case_with_clock(seed, formula="age * treated + dose", **more):
    options = random_options(seed) | {"clock": "age=0.3", "covariates": formula} | more
    records = random_records(seed, options, 16)
    return Case.of(options, records.assign(age=records.subject % 3 + 0.3 * records.time), seed)


def case_with_background(seed):
    table = pd.DataFrame({"age": range(8), "qx": np.linspace(0.01, 0.2, 8)})
    return case_with_clock(seed, "treated", cycle_length="3.6m", background=table)


def case_with_substates(seed):
    options = random_options(seed) | {"substates": "ill=2"}
    return Case.of(options, random_records(seed, options, 16), seed)


LAWS = ["weibull", "gompertz", "loglogistic", "lognormal", "gengamma"]


def timed_options(seed):
    """The time in a state, by a formula or by laws, among the other features."""
    rng, options = np.random.default_rng([seed, 9]), random_options(seed)
    for name in ("link", "fix"):
        options.pop(name, None)
    if seed % 3:
        moves = ["ill:dead", "well:ill", "ill:well"][: rng.integers(1, 4)]
        options["hazard"] = {move: LAWS[(seed + k) % 5] for k, move in enumerate(moves)}
    if seed % 3 != 1:
        terms = ["state_time", "treated*log(state_time)", "age*state_time"][rng.integers(3)]
        options["move_covariates"] = {str(rng.choice(["ill:dead", "all"])): terms}
        options |= {"clock": "age=0.3"} if "age" in terms else {}
    return options | ({"time_so_far": "so_far"} if rng.random() < 0.5 else {})


def case_with_stays(seed, **more):
    options = timed_options(seed) | more
    records = random_records(seed, options, 16)
    if seed % 5 < 2:
        # Nobody recovers, so only some gaps can hold an entry.
        options["allow"] = "well:ill,well:dead,ill:dead"
        options.get("hazard", {}).pop("ill:well", None)
        has_been_ill = (records.state == "ill").groupby(records.subject).cummax()
        records.loc[has_been_ill & (records.state == "well"), "state"] = "ill"
    if "emission" not in options:
        # Blank rows at the end of a history would be left out.
        is_seen = (records.state != "")[::-1].groupby(records.subject).cummax()
        records = records[is_seen[::-1]]
    age, so_far = records.subject % 3 + 0.3 * records.time, records.subject % 4
    return Case.of(options, records.assign(age=age, so_far=so_far), seed)


def case_with_stays_and_more(seed):
    """With a random effect, and a visit process, substates or background mortality."""
    more = {"random": "well:ill,ill:dead", "quadrature": 5} if seed % 2 else {}
    if seed % 3 == 0 and timed_options(seed).get("observed") != "changes":
        more |= {"visit_process": True}
    elif seed % 3 == 1:
        more |= {"hazard": {"ill:dead": LAWS[seed % 5]}, "substates": "well=2"}
    else:
        table = pd.DataFrame({"age": range(8), "qx": np.linspace(0.01, 0.2, 8)})
        more |= {"clock": "age=0.3", "cycle_length": "3.6m", "background": table}
    return case_with_stays(seed, **more)
