"""What each option does to a result, beside the result of the same command without it.

The inputs are those of ``test_every_option.py``: 120 simulated subjects who are seen at the times 0
to 5, and the two-cycle table of their ``MATRIX``.
"""

from dataclasses import dataclass
from functools import partial
from io import BytesIO, StringIO

import numpy as np
import pandas as pd
from scipy.linalg import expm

MATRIX = np.array([[0.7, 0.2, 0.1], [0.3, 0.5, 0.2], [0, 0, 1]])


@dataclass(frozen=True)
class Result:
    """What a command printed, as JSON values or as text, and the files that it wrote."""

    shown: dict | str
    files: dict[str, bytes]

    def __getitem__(self, key):
        return self.shown[key]

    def chance(self, origin, end):
        matrix = self.shown.get("transition_matrix") or self["transition_matrices"][0]
        return matrix[self["states"].index(origin)][self["states"].index(end)]

    @property
    def table(self):
        """The first table of measures, of subjects or of simulated records."""
        if isinstance(self.shown, str):
            return pd.read_csv(StringIO(self.shown)) if self.shown else self.written
        tables = self.shown.get("measures", {} if "converged" in self.shown else self.shown)
        return pd.DataFrame(next(iter(tables.values()))) if tables else self.written

    @property
    def written(self):
        ((name, content),) = self.files.items()
        read = partial(pd.read_excel, engine="openpyxl") if name.endswith("xlsx") else pd.read_csv
        return read(BytesIO(content))

    @property
    def values(self):
        return self.table["estimate"].to_numpy(float)

    @property
    def intervals(self):
        return pd.DataFrame(self.shown.get("intervals") or self.table)

    @property
    def terms(self):
        return {(c["from"], c["to"], c["term"]): c for c in self["coefficients"]}


def near(one, other, tolerance=1e-6):
    return np.allclose(one, other, rtol=0, atol=tolerance)


def more_parameters(count):
    """So many more in each interval, and a likelihood that is no lower."""

    def holds(new, old):
        intervals = len(new.shown.get("cuts", ())) + 1
        return (
            new["n_parameters"] - old["n_parameters"] in (count, count * intervals)
            and new["log_likelihood"] >= old["log_likelihood"] - 1e-4
        )

    return holds


def errors(run):
    return np.nan_to_num(np.array(run["standard_errors"], float))


def effects(run, name):
    return pd.DataFrame(run.shown.get("measures", run.shown)[name])


def starts_with(mark):
    return lambda new, _: [content.startswith(mark) for content in new.files.values()] == [True]


def width(frame):
    return (frame["upper"] - frame["lower"]).astype(float).sum()


def is_narrower(new, old):
    if "increments" in new.shown:
        return 0 < width(pd.DataFrame(new["totals"])) < width(pd.DataFrame(old["totals"]))
    return 0 < width(new.intervals) < width(old.intervals)


def only_the_spread_changes(new, old):
    """The estimates stay, since the option is about their uncertainty."""
    if "totals" in new.shown:
        return [r["estimate"] for r in new["totals"]] == [r["estimate"] for r in old["totals"]]
    if "log_likelihood" not in new.shown:
        return near(new.values, old.values)
    return near(new["log_likelihood"], old["log_likelihood"], 1e-4)


def same_rows_other_values(new, old):
    return len(new.table) == len(old.table) and not near(new.values, old.values)


def has_rows_for(column, values):
    return lambda new, _: set(new.table[column]) == set(values)


def other_seed(new, old):
    if isinstance(new.shown, str):
        return set(new.table.subject) == set(old.table.subject)
    if "cases" in new.shown:
        return new["cases"][0]["starts"] == old["cases"][0]["starts"]
    return only_the_spread_changes(new, old)


def profile(new, old):
    if new.files:
        return new.written.shape[1] == old.written.shape[1]
    return same_rows_other_values(new, old)


def observed(new, old):
    if isinstance(new.shown, str):
        return set(new.table.time) <= {0, 3, 6} < set(old.table.time)
    changes = [np.array(run["data"]["moves"])[~np.eye(3, dtype=bool)] for run in (new, old)]
    return near(*changes) and new["data_hash"] != old["data_hash"]


def exact(new, old):
    if isinstance(new.shown, str):
        between = new.table[~new.table.time.isin([0, 3, 6])]
        return set(between.state) == {"dead"}
    return new["log_likelihood"] < old["log_likelihood"]


def from_state(new, old):
    if isinstance(new.shown, str):
        return set(new.table.state[new.table.time == 0]) == {"ill"}
    ill = new.table.state == "ill"
    return new.values[ill] > old.values[ill] and new.values[ill] >= 1


def versus(new, old):
    sides = new.table.groupby("quantity").estimate.apply(np.array)
    return near(sides["profile"], old.values) and near(
        sides["difference"], sides["profile"] - sides["versus"]
    )


def subject_table(column):
    return lambda new, _: any(name.startswith(column) for name in new.table)


def is_half_a_cycle_less(new, old):
    """Over a whole life, the correction takes off half of the first cycle."""
    return near(old.values.sum() - new.values.sum(), 0.5)


def draws_written(new, _):
    frame = new.written
    if "probability" not in frame:
        return frame.draw.max() == 20
    rows = [name for name in ("draw", "interval", "from") if name in frame]
    return frame.draw.max() == 8 and near(frame.groupby(rows).probability.sum(), 1)


def forbidden_moves_are_zero(new, _):
    return 0 in (new.chance("well", "dead"), new.chance("ill", "well"))


def rescaled(new, _):
    table = new.table.pivot(index="from", columns="to", values="probability")
    return near(table.sum(axis=1), 1) and table.loc["well", "dead"] > 0.6


# Each is a function of the result with the option, and of that without it.
EFFECTS = {
    "--states": lambda new, _: new["states"] == ["dead", "ill", "well"],
    "--allow": forbidden_moves_are_zero,
    "--absorbing": lambda new, _: new.chance("ill", "ill") == 1,
    "--fix": lambda new, _: near(new.chance("well", "dead"), 0.2),
    "--min-stay": lambda new, _: near(new.chance("ill", "ill"), 0.8),
    "--sheet": lambda new, old: (
        new["n_observations"] < old["n_observations"]
        if "n_observations" in new.shown
        else len(new.table) == len(old.table) - 20
    ),
    "--decimal": lambda new, _: near(new.chance("well", "well"), 0.7, 0.01),
    "--encoding": lambda new, _: "болен" in new["states"],
    "--cycles": lambda new, _: near(
        np.linalg.matrix_power(new["transition_matrix"], 3), MATRIX @ MATRIX
    ),
    "--prove": lambda new, old: old["proven_global"] and not new["proven_global"],
    "--example": lambda new, _: (
        new.shown.get("n_observations") == 1086 or len(new["strategies"]) == 2
    ),
    "--probabilities": lambda new, _: new["n_observations"] is None,
    "--sample-sizes": lambda new, _: near(new["n_observations"], 120),
    "--resolution": lambda new, _: new["grid_size"] == 6**2,
    "--sample": lambda new, _: new.shown.get("cases", [new])[0]["starts"] == 5,
    "--solver": lambda new, old: near(new["log_likelihood"], old["log_likelihood"], 1e-3),
    "--checkpoint": lambda new, old: new.shown == old.shown and len(new.files) == 1,
    "--end-points": lambda new, _: len(np.load(BytesIO(new.files["ends.npy"]))) == new["starts"],
    "--subject": lambda new, old: new.table.subject.nunique() > old.table.subject.nunique(),
    "--time": lambda new, old: near(new.table.time, 2 * old.table.time),
    "--state": lambda new, old: (
        (new.table.most_likely == "well").sum() > (old.table.most_likely == "well").sum()
    ),
    "--observed": observed,
    "--exact": exact,
    "--missing": lambda new, _: new["states"] == ["well", "dead"],
    "--covariates": more_parameters(4),
    "--link": lambda new, old: (
        near(new["log_likelihood"], old["log_likelihood"], 0.5)
        and new.terms.keys() == old.terms.keys()
    ),
    "--move-covariates": lambda new, _: list(new.terms) == [("well", "ill", "treated")],
    "--drop-term": lambda new, old: (
        old.terms.keys() - new.terms.keys() == {("well", "dead", "treated")}
    ),
    "--share": lambda new, _: (
        new.terms["well", "dead", "treated"]["estimate"]
        == new.terms["ill", "dead", "treated"]["estimate"]
    ),
    "--clock": lambda new, _: new["clocks"] == {"age": 1},
    "--birth-date": lambda new, _: near(new["clocks"]["age"], 1 / 365.25),
    "--cycle-length": lambda new, _: new["cycle_length"] == "1 month",
    "--background": lambda new, old: new["n_parameters"] == old["n_parameters"],
    "--background-columns": lambda new, old: new["n_parameters"] == old["n_parameters"],
    "--substates": lambda new, _: len(new["substates"]) == 4,
    "--hazard": more_parameters(1),
    "--time-so-far": lambda new, old: (
        new["laws"][-1]["parameters"] != old["laws"][-1]["parameters"]
    ),
    "--move": lambda new, _: new["move"] == "well:ill",
    "--laws": lambda new, _: {row["law"] for row in new["laws"]} == {"weibull", "gompertz"},
    "--share-emissions": lambda new, old: old["n_parameters"] - new["n_parameters"] == 1,
    "--trials": lambda new, _: near(
        sorted(new["emission"]["probability"]), [1 / 40, 6 / 40], 0.015
    ),
    "--random-level": more_parameters(1),
    "--labels": lambda new, _: "Our trial\n=========" in new.shown,
    "--cut-clock": lambda new, _: (new["cut_clock"], new["cut_values"]) == ("age", [3]),
    "--ages": has_rows_for("age", [4]),
    "--strata": has_rows_for("treated", [0, 1]),
    "--closing-age": lambda new, old: (new.values <= old.values + 1e-12).all(),
    "--prevalence": lambda new, old: near(
        *(run.values[run.table["from"] != "population"] for run in (new, old))
    ),
    "--at": lambda new, _: new["cuts"] == [3],
    "--cuts": lambda new, _: len(new["cuts"]) == 1 and new["cuts_estimated"],
    "--criterion": lambda new, _: near(new["aic"], min(c["aic"] for c in new["candidates"])),
    "--share-intervals": lambda new, old: old["n_parameters"] - new["n_parameters"] == 4,
    "--reference": lambda new, _: new["reference"] == {"treated": 1},
    "--test-cut": lambda new, _: new["cut_test"]["replicates"] == 2,
    "--misclassify": lambda new, _: new["emission_matrix"][0][1] == 0,
    "--emission": lambda new, _: near(sorted(new["emission"]["rate"]), [1, 6], 0.5),
    "--value": lambda new, _: list(new["emissions"]) == ["count"],
    "--value-codes": lambda new, old: new["n_observations"] < old["n_observations"],
    "--value-order": lambda new, _: list(new["emission"]) == ["1", "0"],
    "--n-states": lambda new, _: len(new["states"]) == 2,
    "--initial": lambda new, _: new["initial"] == [0.5, 0.5, 0],
    "--known": lambda new, old: new["emission_matrix"][0][1] <= old["emission_matrix"][0][1] + 0.1,
    "--true-state": lambda new, old: new["data_hash"] != old["data_hash"],
    "--classes": lambda new, _: (
        near(np.sum(new["class_shares"]), 1) and len(new["class_shares"]) == 2
    ),
    "--class-covariates": lambda new, _: len(new["other_coefficients"]["class"]) == 1,
    "--initial-covariates": more_parameters(1),
    "--emission-covariates": more_parameters(1),
    "--by": lambda new, old: (
        sum(fit["data"]["rows"] for fit in new["groups"].values()) == old["data"]["rows"]
    ),
    "--window": lambda new, _: new["data"]["times"] == [0, 2],
    "--decode": lambda new, _: len(new.table) == new["data"]["rows"],
    "--forecast": lambda new, old: len(new.table) == len(old.table) + 120,
    "--random": more_parameters(1),
    "--random-by": lambda new, _: new["random_effects"]["by"] == "treated",
    "--quadrature": lambda new, _: new["random_effects"]["nodes"] == 3,
    # The more who fall ill in the first cycle, the fewer die straight from health.
    "--effect": lambda new, old: new.values[1] > old.values[1],
    "--effects": lambda new, _: len(new.table) == 120,
    "--own-columns": subject_table("given_time"),
    "--prognosis": subject_table("life_expectancy"),
    "--calibration": subject_table("predicted"),
    "--cluster": lambda new, old: new["clusters"] == 2 and only_the_spread_changes(new, old),
    "--survey-strata": lambda new, old: (
        "2 strata" in new["survey_design"] and only_the_spread_changes(new, old)
    ),
    "--survey-population": lambda new, old: near(errors(new), errors(old) * 0.5**0.5, 1e-4),
    "--replicate-weights": lambda new, _: new["clusters"] == 5,
    "--replicate-factor": lambda new, _: "factor 1.333" in new["survey_design"],
    "--replicate-file": lambda new, old: (new["clusters"], old["clusters"]) == (4, 5),
    "--rates": lambda new, _: near(
        expm(np.array(new["rate_matrix"]))[0, 1], new.chance("well", "ill")
    ),
    "--equal-rates": lambda new, _: near(new["rate_matrix"][0][1], new["rate_matrix"][1][2], 1e-4),
    "--coefficient-prior": lambda new, old: (
        new["effective_parameters"] < old["n_parameters"] - 2
        and new["log_likelihood"] < old["log_likelihood"]
    ),
    "--ratios": lambda new, _: (effects(new, "ratios").p_value.dropna() <= 1).any(),
    "--term-tests": lambda new, _: effects(new, "term_tests").term[0] == "treated",
    "--per": lambda new, old: near(
        *(effects(run, "ratios").ratio[0] ** power for run, power in ((new, 1), (old, 2)))
    ),
    "--robust": lambda new, old: new["clusters"] == 120 and only_the_spread_changes(new, old),
    "--visit-process": lambda new, old: new["n_parameters"] == old["n_parameters"] + 3,
    "--visit-covariates": lambda new, _: len(new["other_coefficients"]["visit"]) >= 2,
    "--planned": lambda new, old: new["visit_probabilities"][0] < old["visit_probabilities"][0],
    "--follow-up-end": lambda new, old: (
        new["visit_probabilities"][1] < old["visit_probabilities"][1]
    ),
    "--folds": lambda new, _: new["checks"]["held_out"]["folds"] == 2,
    "--starts": lambda new, _: new["starts"] == 5,
    "--seed": other_seed,
    "--bootstrap": lambda new, _: new["bootstrap"]["count"] + new["bootstrap"]["failed"] == 8,
    "--draws": lambda new, _: new.shown.get("n_draws") == 5 or new["draws"]["count"] == 3,
    "--draws-from": lambda new, _: new["draws"]["method"] == "bootstrap",
    "--prior": only_the_spread_changes,
    "--measure": has_rows_for("state", ["well", "ill"]),
    "--horizon": lambda new, _: (
        list(new.files) == ["plot.png"]
        or new.shown.get("horizon") == 3
        or 1 < new.values.sum() <= 3
    ),
    "--profile": profile,
    "--path": same_rows_other_values,
    "--start": lambda new, _: "time" not in new.table or new.table.time.min() == 3,
    "--from-state": from_state,
    "--latent-class": same_rows_other_values,
    "--target": has_rows_for("state", ["ill"]),
    "--given-survival": lambda new, _: near(new.values[new.table.state == "dead"], 0),
    "--rewards": lambda new, _: (
        near(new.values[-1], new.values[:-1].sum()) or "rewards" in new.shown
    ),
    "--discount": lambda new, old: (new.values < old.values).all(),
    "--discount-cycles": lambda new, old: (new.values > old.values).all(),
    "--half-cycle": is_half_a_cycle_less,
    "--rescale": lambda new, old: "rescaled" in new.shown or rescaled(new, old),
    "--intervals": lambda new, _: {"lower", "upper", "method"} <= set(new.intervals),
    "--level": is_narrower,
    "--method": only_the_spread_changes,
    "--versus": versus,
    "--profiles": has_rows_for("treated", [0, 1]),
    "--population": same_rows_other_values,
    "--each-draw": has_rows_for("draw", range(1, 9)),
    "--checks": lambda new, _: len(new["checks"]["survival"]) == 1,
    "--group": lambda new, _: new["checks"]["groups"] == ["treated=0", "treated=1"],
    "--check-replicates": lambda new, _: new["checks"]["moves_p_value"] in (1 / 3, 2 / 3, 1),
    "--phases": lambda new, _: len(new["checks"]["phases"]) == 1,
    "--visits": lambda new, _: new.table.time.max() == 2,
    "--subjects": lambda new, _: new.table.subject.nunique() == 5,
    "--json": lambda new, old: isinstance(new.shown, dict) and isinstance(old.shown, str),
    "--output": lambda new, _: len(new.written) >= 1,
    "--draws-output": draws_written,
    "--report": lambda new, _: b"<html" in new.files["fit.html"],
    "--save": starts_with(b"PK"),
    "--plot": starts_with(b"\x89PNG"),
}
