"""A wide range of models of simulated records, and the outputs that are compared for each.

`outputs.json` and the saved fits in `fits` were written by release 0.1.0, with
`python -m tests.released.models DIRECTORY`.
"""

import json
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmarkov as jm

MATRIX = np.array([[0.90, 0.07, 0.03], [0.10, 0.75, 0.15], [0, 0, 1]])
STATES = np.array(["well", "ill", "dead"])
MISREAD = np.array([[0.92, 0.08, 0], [0.15, 0.85, 0], [0, 0, 1]])


@cache
def records(subjects=400, *, changes=False, cut=None, frail=False, gaps=(1, 2, 3, 5)):
    """Step each subject through every cycle, in plain NumPy. Deaths are seen in their cycle."""
    rng, rows = np.random.default_rng(7), []
    for subject in range(subjects):
        arm, age, site = rng.integers(2), rng.integers(40, 80), rng.choice(["a", "b", "c"])
        speed = rng.choice([0.3, 3.0]) if frail else 1
        visits, state = np.cumsum([0, *rng.choice(gaps, 7)]), int(rng.random() < 0.25)
        before = state
        for time in range(visits[-1] + 1):
            is_seen = time in visits[[0, -1]] or state != before if changes else time in visits
            if is_seen or state == 2:
                seen = STATES[rng.choice(3, p=MISREAD[state])]
                marker, count = rng.normal(3 * state + 0.5 * arm), rng.poisson(1 + 4 * state)
                measured = (marker, count) if state < 2 else (np.nan, np.nan)
                rows.append((subject, time, STATES[state], seen, *measured, arm, age, site))
            if state == 2:
                break
            odds = MATRIX[state] * np.where(np.arange(3) == state, 1, speed)
            odds[1] *= np.exp(-0.6 * arm * (state == 0)) * (3 if cut and time >= cut else 1)
            odds[2] *= np.exp(0.03 * (age - 60))
            before, state = state, rng.choice(3, p=odds / odds.sum())
    columns = ["subject", "time", "state", "seen", "marker", "count", "arm", "age", "site"]
    frame = pd.DataFrame(rows, columns=columns)
    return frame.assign(weight=1 + frame.subject % 3, sure=(frame.state == frame.seen) * 1)


def _vague(frame):
    """Some living states are recorded as a set, and some not at all."""
    place = np.arange(len(frame)) % 7
    living = (frame.state != "dead") & (frame.time > 0)
    state = frame.state.mask(living & (place == 0), "alive").mask(living & (place == 3), "")
    return frame.assign(state=state)


def _measured(frame):
    return frame.assign(state=frame.state.where(frame.state == "dead", ""))


DATA = {
    "visits": records,
    "regular": lambda: records(gaps=(3,)),
    "vague": lambda: _vague(records()),
    "changes": lambda: records(changes=True, cut=8),
    "late": lambda: records(cut=8),
    "frail": lambda: records(600, frail=True),
    "measured": lambda: _measured(records()),
}
ORDER = {"states": "well,ill,dead", "exact": "dead"}
NOISY = ORDER | {"state": "seen"}
MARKER = ORDER | {"emission": "gaussian", "value": "marker"}
MODELS = {
    "panel": ("panel", "visits", {"states": "well,ill,dead"}),
    "panel exact": ("panel", "visits", ORDER),
    "panel regular": ("panel", "regular", ORDER),
    "panel covariates": ("panel", "visits", ORDER | {"covariates": "arm + age", "bootstrap": 5}),
    "panel levels": ("panel", "visits", ORDER | {"covariates": "site", "weights": "weight"}),
    "panel spline": ("panel", "visits", ORDER | {"move_covariates": "ill:dead=bs(age, df=4)"}),
    "panel scaled": ("panel", "visits", ORDER | {"covariates": "arm", "link": "scaled"}),
    "panel shared": (
        "panel",
        "visits",
        ORDER | {"covariates": "age", "share": "age@well:dead,ill:dead", "fix": "ill:well=0.1"},
    ),
    "panel floor": ("panel", "visits", ORDER | {"min_stay": 0.8}),
    "panel sets": ("panel", "vague", ORDER | {"state_set": "alive=well,ill", "covariates": "arm"}),
    "panel changes": ("panel", "changes", ORDER | {"observed": "changes", "covariates": "age"}),
    "piecewise": ("piecewise", "changes", ORDER | {"cuts": 2, "bootstrap": 5}),
    "piecewise covariates": ("piecewise", "changes", ORDER | {"cuts": 1, "covariates": "arm"}),
    "piecewise shared": (
        "piecewise",
        "changes",
        ORDER | {"cuts": 1, "covariates": "age", "share_intervals": "all", "min_length": 4},
    ),
    "piecewise given": (
        "piecewise",
        "late",
        ORDER | {"at": "4,8", "observed": "visits", "covariates": "arm"},
    ),
    "piecewise visits": (
        "piecewise",
        "late",
        ORDER | {"cuts": 1, "observed": "visits", "min_length": 4},
    ),
    "hmm": ("hmm", "visits", NOISY),
    "hmm known": ("hmm", "visits", NOISY | {"known": "sure", "covariates": "arm"}),
    "hmm formulas": (
        "hmm",
        "visits",
        NOISY | {"initial_covariates": "age", "emission_covariates": "arm"},
    ),
    "hmm window": ("hmm", "visits", NOISY | {"window": 2}),
    "hmm gaussian": ("hmm", "measured", MARKER | {"emission_covariates": "arm"}),
    "hmm poisson": ("hmm", "measured", ORDER | {"emission": "poisson", "value": "count"}),
    "hmm outcomes": (
        "hmm",
        "visits",
        NOISY | {"emission": "categorical,gaussian", "value": "marker"},
    ),
    "hmm classes": (
        "hmm",
        "frail",
        NOISY | {"emission": "categorical,gaussian", "value": "marker", "classes": 2},
    ),
}


def fitted(name):
    family, data, options = MODELS[name]
    return getattr(jm, f"fit_{family}")(DATA[data](), **options)


def outputs(fit, frame):
    """What a user reads from a fit. A saved fit can give all of it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.NoticeWarning)
        tables = {
            "intervals": fit.intervals(),
            "life_expectancy": fit.life_expectancy(),
            "occupancy": fit.occupancy(12).tail(3),
            "decoded": fit.decode(frame[frame.subject < 3], forecast=[4]),
        }
    shown = {name: json.loads(table.to_json(orient="values")) for name, table in tables.items()}
    return fit.to_dict() | {"tables": shown}


if __name__ == "__main__":
    directory, recorded = Path(sys.argv[1]), {}
    for model_name, (_, data_name, _) in MODELS.items():
        result = fitted(model_name)
        recorded[model_name] = outputs(result, DATA[data_name]())
        result.save(directory / f"{model_name.replace(' ', '_')}_v1.fit")
        (directory / "outputs.json").write_text(json.dumps(recorded, separators=(",", ":")))
