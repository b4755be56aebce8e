"""A life expectancy and a decision, each standardised over 2,000 simulated subjects.

Each has an age clock and continuous covariates, so no two subjects share a matrix. The times are
those of whole commands on a saved fit.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jaxmarkov as jm
from benchmarks.commands import run_process
from benchmarks.recording import save
from benchmarks.simulated_surveys import survey

SUBJECTS = 2000
PLAN = """
horizon = "{years}y"
threshold = 30000
population = "people.csv"
rewards.cost = {{ discount = 0.035, states = {{ healthy = 500, disabled = 9000 }} }}
rewards.qalys = {{ discount = 0.035, states = {{ healthy = 0.85, disabled = 0.5 }} }}
strategies.usual = {{}}
[strategies.new]
treatment = {{ hazard_ratio = 0.7, moves = ["healthy:disabled"], until = "5y" }}
rewards.cost = {{ once = 4000 }}
"""


def main() -> None:
    """Measure each command and save the results."""
    warnings.simplefilter("ignore", jm.NoticeWarning)
    records = survey(SUBJECTS, 0, has_x=True)
    records["z"] = np.random.default_rng(1).normal(size=SUBJECTS).round(3)[records.subject]
    fit = jm.fit_panel(records, clock="age", cycle_length="1m", covariates="age + x + z")
    with tempfile.TemporaryDirectory() as directory:
        saved, people = Path(directory, "survey.fit"), Path(directory, "people.csv")
        fit.save(saved)
        records.to_csv(people, index=False)
        measure = ["--measure", "life-expectancy", "--population", people]
        commands = {"life expectancy": ["predict", saved, *measure]}
        for years in (10, 40):
            (plan := Path(directory, f"{years}.toml")).write_text(PLAN.format(years=years))
            commands[f"decision over {years} years"] = ["decide", saved, plan, "--draws", "1000"]
        runs = {
            name: run_process([sys.executable, "-m", "jaxmarkov", *command, "--json"])
            for name, command in commands.items()
        }
    results = {name: run._asdict() | {"output": None} for name, run in runs.items()}
    print(save("standardising", results).read_text())


if __name__ == "__main__":
    main()
