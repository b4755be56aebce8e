"""Every option of every command does what it says, gives a notice or is refused.

The flags come from the commands' definitions, so a new flag fails here until it has a row. A row
holds for each command that has its flag, unless ``on`` names some.
"""

import json
import os
import shlex
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import dataclass, replace
from functools import partial
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmarkov as jm
from jaxmarkov.api.pipeline import Pipeline
from jaxmarkov.cli.main import COMMANDS, application, main
from jaxmarkov.options.for_records import FitOptions, RecordOptions
from tests import oracle
from tests.cli.option_effects import EFFECTS, MATRIX, Result

# The command lines that the rows add to. A row's own file or flags replace those given here.
BASE = {
    "counts": "table.csv --cycles 2 --starts 8 --json",
    "grid": "table.csv --cycles 2 --resolution 4 --json",
    "study": "hiv3 --sample 50 --json",
    "panel": "visits.csv --starts 2 --json",
    "piecewise": "visits.csv --at 2 --json",
    "hmm": "visits.csv --starts 1 --misclassify well:ill --json",
    "hazards": "visits.csv --move ill:dead --laws weibull --starts 1 --json",
    "show": "cuts.fit --json",
    "compare": "cuts.fit plain.fit --json",
    "predict": "cuts.fit --measure life-expectancy --json",
    "decide": "draws.fit plan.toml --draws 20 --json",
    "simulate": "cuts.fit --visits 0,3,6 --subjects 30",
}
CLASSES = "--classes 2"
AGEING = "--clock age=1 --covariates age+treated"
BACKGROUND = "--clock age --cycle-length 1y --background life.csv"
DATED = "--time date --date-order dmy --cycle 1d"
LIFE_TABLE = "--measure life-table --closing-age 30"
COUNTS = "marker.csv --emission poisson --value count --misclassify= --n-states 2"
RANDOM = "--random well:ill"
REPLICATES = "--survey-weights weight --replicate-weights rep --replicate-factor 1/3"
VISITS = "--visit-process --observed visits --cycle 1/2"
SAVED_FITS = {
    "random.fit": ("panel", RANDOM),
    "plain.fit": ("piecewise", ""),
    "cuts.fit": ("piecewise", "--covariates treated"),
    "ageing.fit": ("panel", AGEING),
    "classes.fit": ("hmm", CLASSES),
    "draws.fit": ("counts", "--bootstrap 8"),
}
TABLES, RECORDS, SAVED = "counts grid", "panel piecewise hmm", "show predict"
FITS = f"counts {RECORDS}"
TIME, CURVE, TREATED = (
    "--measure time-in-state",
    "--measure survival --horizon 4",
    "--covariates treated",
)
PLAN = """
cycle_length = "1y"
horizon = 5
threshold = 100
rewards = { cost = { discount = 0, living = 10 }, years = { discount = 0, living = 1 } }
strategies = { usual = {}, new = { treatment = { risk_ratio = 0.5, moves = "all" } } }
"""
DRAWS = "--draws 3 --draws-from bootstrap"
# The options without which their rows' commands are refused. Any other baseline must succeed.
_FOR_TABLES = "--decimal --cycles --example"
_FOR_RECORDS = (
    "--date-order --wide --events --event-type --gaps --drop-incomplete --replicate-weights "
    "--replicate-factor"
)
NEEDED = {
    "counts": _FOR_TABLES,
    "grid": f"{_FOR_TABLES} --resolution",
    "panel": _FOR_RECORDS,
    "piecewise": f"{_FOR_RECORDS} --decimal --at --cuts",
    "hmm": f"{_FOR_RECORDS} --emission --value --n-states --trials",
    "hazards": "--move",
    "predict": "--measure",
    "simulate": "--visits",
    "decide": "--example",
}


@dataclass(frozen=True)
class Row:
    """``option`` is tried beside ``context``."""

    outcome: str
    option: str
    context: str = ""
    on: str = ""
    words: str = ""

    @property
    def flag(self):
        return self.option.split()[0]

    def is_needed(self, command):
        """Whether the command is refused without the option, which is then its effect."""
        return self.flag in NEEDED.get(command, "").split()


changes = partial(Row, "changes")
# The summary of the records changes, which shows without a fit.
reads = partial(Row, "reads")
# Where an option can have no effect, a notice or a refusal names it.
idle = partial(Row, "idle")
# The refusal comes before the fit, and has ``words`` or else the flag.
refused = partial(Row, "refused")

ROWS = [
    # The model.
    changes("--states dead,ill,well"),
    changes("--allow well:ill,ill:well,ill:dead", on=TABLES),
    changes("--allow well:ill,well:dead,ill:dead", on="hmm"),
    refused("--allow well:ill,well:dead,ill:dead", on="panel piecewise"),
    refused("--absorbing ill", on=f"{TABLES} panel piecewise", words="ill"),
    changes("--absorbing ill", on="hmm"),
    changes("--fix well:dead=0.2"),
    changes("--min-stay 0.8"),
    # Files and tables.
    changes("--sheet second", "tables.xlsx", on=TABLES),
    reads("--sheet second", "visits.xlsx", on=RECORDS),
    changes("--sheet second", "cuts.fit visits.xlsx --measure=", on="predict"),
    idle("--sheet second"),
    changes("--decimal ,", "commas.csv", on=TABLES),
    reads("--decimal ,", "visit_commas.csv", on=RECORDS),
    idle("--decimal ,", on="predict"),
    changes("--encoding windows-1251", "russian.csv", on=TABLES),
    idle("--encoding windows-1251", on=f"{SAVED} simulate"),
    refused("--encoding utf-32", on=f"{RECORDS} decide"),
    refused("--encoding unheard-of"),
    changes("--cycles 3"),
    changes("--prove 0", "--min-stay 0.9"),
    refused("--prove -1"),
    changes("--example hiv3", "nothing", on=TABLES),
    changes("--probabilities", "percentages.csv"),
    changes("--sample-sizes 50,40,30", "shares.csv"),
    idle("--sample-sizes 50,40,30"),
    # Grids. The layout and the processes change only the speed: see the tests of the grid.
    changes("--resolution 5"),
    changes("--sample 5"),
    changes("--solver em", on="grid"),
    changes("--checkpoint state", on="grid study"),
    refused("--checkpoint state", on="counts"),
    refused("--whole"),
    idle("--run-to-end", "--solver em"),
    changes("--end-points ends.npy"),
    refused("--end-points ends.csv"),
    refused("--max-hours 1e-12"),
    refused("--layout tall"),
    refused("--coordinator 127.0.0.1:1"),
    refused("--processes 2"),
    refused("--process-index 1"),
    # Records.
    *(reads(f"--{name} other_{name}", on=RECORDS) for name in ("subject", "time", "state")),
    *(
        changes(f"--{name} other_{name}", "cuts.fit visits.csv --measure=", on="predict")
        for name in ("subject", "time", "state")
    ),
    idle("--subject other_subject", on="predict"),
    reads("--date-order dmy", "--time date --cycle 1d", on=RECORDS),
    idle("--date-order dmy"),
    reads("--wide w0=0,w1=1,w2=2,w3=3,w4=4", "wide.csv", on=RECORDS),
    reads("--events well,dead=end:died", "wide.csv --misclassify=", on=RECORDS),
    reads(
        "--event-type kind:died",
        "by_kind.csv --events well,dead=1 --time end --misclassify=",
        on=RECORDS,
    ),
    refused("--event-type kind", on=RECORDS),
    idle("--event-type kind", on="predict"),
    idle("--wide w0=0,w1=1", on="predict"),
    idle("--events well,dead=end:died", on="predict"),
    reads("--gaps previous", "--time gap", on=RECORDS),
    idle("--gaps previous", on="predict"),
    reads("--keep-events", "--cycle 2 --observed changes", on="panel piecewise"),
    idle("--keep-events"),
    reads("--cycle 1/2"),
    changes("--observed changes", "--cycle 1/2", on="panel hmm"),
    changes("--observed visits", "--cycle 1/2", on="piecewise"),
    changes("--observed visits", on="simulate"),
    changes("--exact dead", "--cycle 1/2 --observed visits", on=RECORDS),
    changes("--exact dead", "--observed visits", on="simulate"),
    reads("--missing lost", "--state lost_state --observed visits", on=RECORDS),
    changes("--missing ill", on=TABLES),
    reads("--state-set lost=well,ill", "--state lost_state --observed visits"),
    idle("--exact dead", "--observed changes", on="panel piecewise"),
    idle("--missing lost"),
    idle("--state-set lost=well,ill"),
    reads("--weights weight"),
    reads("--survey-weights weight"),
    refused("--same-cycle refuse", "--cycle 2", words="cycle"),
    # Covariates.
    changes(TREATED),
    changes("--link scaled", TREATED),
    idle("--link scaled"),
    changes("--move-covariates well:ill=treated"),
    changes("--drop-term treated@well:dead", TREATED),
    idle("--drop-term treated@well:dead"),
    changes("--share treated@well:dead,ill:dead", TREATED),
    idle("--share treated@well:dead,ill:dead"),
    reads("--drop-incomplete", "--covariates partial"),
    idle("--drop-incomplete"),
    changes("--coefficient-prior 0.05", TREATED),
    idle("--coefficient-prior 2"),
    refused("--coefficient-prior 0"),
    changes("--ratios", TREATED, on=RECORDS),
    changes("--term-tests", TREATED, on=RECORDS),
    changes("--per treated=2", f"{TREATED} --ratios", on=RECORDS),
    changes("--ratios", on=SAVED),
    changes("--term-tests", on=SAVED),
    changes("--per treated=2", "--ratios", on=SAVED),
    refused("--ratios", on=FITS),
    refused("--term-tests", on=FITS),
    idle("--per treated=2"),
    # Age and time.
    changes("--rates", "--observed visits", on=RECORDS),
    changes("--equal-rates well:ill,ill:dead", "--rates --observed visits", on=RECORDS),
    changes("--rates", on="counts"),
    changes("--equal-rates well:ill,ill:dead", "--rates", on="counts"),
    refused("--equal-rates well:ill,ill:dead"),
    changes("--clock age=1", "--covariates age"),
    idle("--clock age=1"),
    refused("--clock age=0"),
    changes("--birth-date born", f"{DATED} --covariates age"),
    refused("--birth-date born", "--cycle-length 1y --date-order dmy"),
    changes("--cycle-length 1m"),
    refused("--cycle-length 12"),
    changes("--background life.csv", f"{AGEING} --cycle-length 1y"),
    refused("--background life.csv", words="--clock"),
    changes("--background-columns age=years", f"{BACKGROUND} --clock age,years"),
    idle("--background-columns age=years"),
    refused("--background-sheet 2019", BACKGROUND),
    idle("--background-sheet 2019"),
    refused("--background-year 2019", BACKGROUND),
    idle("--background-year 2019"),
    changes("--hazard ill:dead=weibull", on=RECORDS),
    refused("--hazard ill:dead=unheard-of"),
    changes("--time-so-far weight", "--hazard ill:dead=weibull", on=RECORDS),
    idle("--time-so-far weight", on=RECORDS),
    changes("--move well:ill", on="hazards"),
    changes("--laws weibull,gompertz"),
    changes("--horizon 3", on="hazards"),
    idle("--background-sexes 1=male"),
    refused("--background-state ill", BACKGROUND),
    idle("--background-state dead"),
    changes("--substates ill=2"),
    refused("--substates dead=2"),
    changes("--cut-clock age", "--clock age=1 --at 3"),
    idle("--cut-clock age", "--clock age=1 --at= --cuts 0"),
    *(
        changes(option, f"{context} {LIFE_TABLE}", on=on)
        for option in ("--ages 4", "--strata treated", "--closing-age 20", "--prevalence period")
        for context, on in ((AGEING, RECORDS), ("ageing.fit", SAVED))
    ),
    refused("--ages 4", on=FITS, words="--clock"),
    *map(idle, ("--strata treated", "--closing-age 20", "--prevalence period")),
    # Cuts.
    changes("--at 3"),
    changes("--cuts 1", "--at="),
    refused("--min-length 4", "--at= --cuts 1"),
    idle("--exhaustive"),
    idle("--min-length 2", "--at= --cuts 0"),
    changes("--criterion aic", "--at= --cuts 0-1 --state drifting_state", on="panel piecewise"),
    idle("--criterion aic"),
    changes("--share-intervals all", f"{TREATED} --at 2"),
    idle("--share-intervals all"),
    changes("--reference treated=1", TREATED),
    idle("--reference treated=1"),
    changes("--test-cut 2", "--at= --cuts 0", on="panel piecewise"),
    refused("--test-cut 2", on="hmm"),
    # Hidden states.
    changes("--misclassify ill:well"),
    changes("--emission poisson", "marker.csv --value count --misclassify= --n-states 2"),
    changes("--value count", "marker.csv --emission poisson --misclassify= --n-states 2"),
    changes(
        "--value-codes 0=missing",
        "marker.csv --emission poisson --value count --misclassify= --n-states 2",
    ),
    idle("--value-codes 0=missing"),
    changes("--n-states 2", "marker.csv --emission poisson --value count --misclassify="),
    changes("--initial well=0.5,ill=0.5"),
    changes("--known treated"),
    changes("--true-state truth"),
    changes(CLASSES),
    changes("--class-covariates treated", CLASSES),
    changes("--initial-covariates treated"),
    changes("--emission-covariates treated"),
    changes("--share-emissions treated", f"{COUNTS} --emission-covariates treated"),
    refused("--share-emissions treated"),
    changes(
        "--trials 40", "marker.csv --emission binomial --value count --misclassify= --n-states 2"
    ),
    refused("--trials 40"),
    changes("--random-level count", COUNTS),
    refused("--random-level count"),
    changes("--by treated"),
    changes("--window 2"),
    changes("--solver optax", on="hmm"),
    # The backend changes only the speed: see the tests of the engine.
    refused("--backend gpu"),
    changes("--decode states.csv"),
    refused("--decode states.sav"),
    changes("--forecast 2", "--decode states.csv", on=RECORDS),
    changes("--forecast 2", "cuts.fit visits.csv --measure=", on="predict"),
    refused("--forecast soon", "--decode states.csv", on=RECORDS),
    # Subjects who differ, and their visits.
    changes(RANDOM),
    refused("--random dead:well"),
    changes("--random-by treated", RANDOM),
    refused("--random-by treated"),
    changes("--quadrature 3", RANDOM),
    idle("--quadrature 3"),
    changes("--effect 1", f"{RANDOM} {CURVE}", on=RECORDS),
    changes("--effect 1", f"random.fit {CURVE}", on=SAVED),
    idle("--effect 1", CURVE),
    changes("--effects effects.csv", RANDOM, on=RECORDS),
    refused("--effects effects.csv", on=RECORDS),
    changes("--effects", "random.fit visits.csv --measure=", on="predict"),
    changes("--own-columns", "--decode states.csv", on=RECORDS),
    changes("--own-columns", "cuts.fit visits.csv --measure=", on="predict"),
    idle("--own-columns"),
    changes("--prognosis outlook.csv", on=RECORDS),
    changes("--prognosis", "cuts.fit visits.csv --measure=", on="predict"),
    changes("--calibration", "cuts.fit visits.csv --measure= --horizon 2", on="predict"),
    changes("--cluster weight"),
    changes("--survey-strata treated"),
    changes("--survey-population population", "--robust"),
    changes("--replicate-weights rep", "--survey-weights weight --replicate-factor 1/3"),
    changes("--replicate-factor 4/3", "--survey-weights weight --replicate-weights rep"),
    changes("--replicate-file replicates.csv", REPLICATES),
    *map(refused, ("--replicate-factor 1/3", "--replicate-file replicates.csv")),
    changes("--robust"),
    idle("--robust", "--cluster weight"),
    changes("--visit-process", "--observed visits --cycle 1/2"),
    changes("--visit-covariates treated", VISITS),
    changes("--planned treated", VISITS),
    changes("--follow-up-end 9", VISITS),
    *map(refused, ("--visit-covariates treated", "--planned treated", "--follow-up-end 9")),
    changes("--value-order treated=1,0", "--emission categorical,ordinal --value treated"),
    idle("--value-order treated=1,0"),
    changes("--folds 2"),
    refused("--folds 1"),
    # The search and resampling.
    changes("--starts 5", on="counts panel hmm"),
    idle("--starts 5", on="piecewise"),
    changes("--seed 1", "--bootstrap 8", on=FITS),
    changes("--seed 1", "--sample 5", on="grid"),
    changes("--seed 1", on="simulate study"),
    changes("--bootstrap 8"),
    refused("--bootstrap 8", "shares.csv", on="counts", words="--sample-sizes"),
    changes("--draws 3", "--draws-from bootstrap", on=FITS),
    changes("--draws-from bootstrap", "--draws 3", on="counts"),
    idle("--draws-from bootstrap"),
    changes("--prior 30", "--draws 3 --draws-output draws.csv", on="counts"),
    idle("--prior 30"),
    idle("--prior 30", DRAWS),
    # Measures.
    changes(TIME),
    changes("--horizon 3", TIME, on=f"{FITS} {SAVED}"),
    idle("--horizon 3", on=f"{FITS} show"),
    idle("--horizon 3", "cuts.fit visits.csv --measure=", on="predict"),
    changes("--horizon 3", "--plot plot.png", on="show"),
    refused("--horizon 100001", TIME, on=f"{FITS} {SAVED}"),
    refused("--horizon 100001", on="hazards"),
    changes("--profile treated=1", f"{TIME} {TREATED}", on=RECORDS),
    changes("--profile treated=1", "--output out.csv", on=f"{SAVED} simulate"),
    idle("--profile treated=1", on="show"),
    refused("--profile treated=1,treated=0"),
    refused("--profile age=60", TIME, on=FITS),
    changes("--path 2:treated=1", f"{TIME} {TREATED}", on=RECORDS),
    changes("--path 3:treated=1", CURVE, on=SAVED),
    idle("--path 4:treated=1", CURVE, on=SAVED),
    refused("--path soon:treated=1", TIME),
    refused("--path 2:treated=1 --path 2:treated=0", TIME),
    refused("--path 2:age=60", TIME, on=FITS),
    changes("--start 3", CURVE),
    idle("--start 3", TIME, on="counts"),
    changes("--start 3", TIME, on="panel hmm"),
    idle("--start 3", f"{TIME} --from-state ill", on="panel hmm"),
    refused("--start -1", TIME),
    changes("--from-state ill", TIME, on=f"{FITS} {SAVED}"),
    idle("--from-state ill", "--measure probabilities", on=f"{FITS} {SAVED}"),
    changes("--from-state ill", on="simulate"),
    refused("--from-state well=0.5,ill=0.5,well=0.5", TIME, on=f"{FITS} {SAVED}"),
    refused("--from-state sick", TIME, on=FITS),
    changes("--latent-class 2", f"{CURVE} {CLASSES}", on=RECORDS),
    changes("--latent-class 2", f"classes.fit {CURVE}", on=SAVED),
    idle("--latent-class 1", TIME),
    refused("--latent-class 2", TIME, on=FITS),
    changes("--target ill", "--measure ever-reaches --target dead"),
    idle("--target ill", TIME),
    refused("--target sick", "--measure ever-reaches", on=FITS),
    changes("--given-survival", "--measure occupancy --horizon 2"),
    idle("--given-survival", TIME),
    changes("--rewards well=1,ill=3"),
    refused("--rewards well=1,well=3"),
    refused("--rewards sick=3", on=FITS),
    changes("--discount 0.03", TIME),
    idle("--discount 0.03", CURVE),
    idle("--discount 0.03", "--measure time-in-state,mean-stay"),
    refused("--discount 3.5", TIME),
    changes("--discount-cycles 12", f"{TIME} --discount 0.03"),
    idle("--discount-cycles 12", TIME),
    changes("--half-cycle", TIME),
    idle("--half-cycle", CURVE),
    changes("--rescale 12"),
    refused("--rescale 12,6"),
    changes("--intervals"),
    changes("--level 0.5", "--bootstrap 8 --method bootstrap", on=FITS),
    changes("--level 0.5", "draws.fit", on=SAVED),
    idle("--level 0.5", on=f"{FITS} show"),
    refused("--level 95", TIME, on=f"{FITS} {SAVED}"),
    changes("--method likelihood", "--bootstrap 8", on=FITS),
    changes("--method likelihood", "draws.fit", on=SAVED),
    refused("--method bootstrap", TIME, on=f"{FITS} {SAVED}", words="--bootstrap"),
    refused("--method posterior", f"{TIME} {DRAWS}", on=FITS),
    # Contrasts and decisions.
    *(
        changes(option, f"{context} {TIME} --profile {profile}", on=on)
        for option, profile in (
            ("--versus treated=0", "treated=1"),
            ("--profiles treated", "age=1"),
        )
        for context, on in ((f"{AGEING} --horizon 3", RECORDS), ("ageing.fit --horizon 3", SAVED))
    ),
    changes("--versus draws.fit", TIME, on="counts"),
    refused("--versus age=1", TIME, on=FITS),
    refused("--profiles age=1,2", TIME, on=FITS),
    changes("--population visits.csv", f"{TIME} {TREATED}", on=RECORDS),
    changes("--population visits.csv", TIME, on=SAVED),
    idle("--population visits.csv", TIME, on="counts"),
    idle("--population-weights treated", TIME),
    changes("--each-draw", f"{TIME} --bootstrap 8", on=FITS),
    changes("--each-draw", f"draws.fit {TIME}", on=SAVED),
    refused("--each-draw", TIME, on=FITS),
    *(
        changes(option, on="decide")
        for option in (
            "--draws 5",
            "--method likelihood",
            "--level 0.5",
            "--seed 1",
            "--draws-output d.csv",
        )
    ),
    changes("--example chancellor", "nothing", on="decide"),
    refused("--example chancellor", on="decide"),
    # Checks.
    changes("--checks"),
    changes("--group treated", "--checks"),
    changes("--check-replicates 2", "--checks", on="panel piecewise"),
    refused("--check-replicates 2", on="hmm"),
    changes("--phases 1", "--checks"),
    refused("--phases 7"),
    # Simulation and output.
    changes("--visits 0,2"),
    changes("--subjects 5"),
    refused("--subjects 0"),
    changes("--json"),
    changes("--output out.xlsx"),
    refused("--output out.rds"),
    changes("--draws-output draws.csv", "--bootstrap 8", on=FITS),
    changes("--draws-output draws.csv", "draws.fit", on="show"),
    refused("--draws-output draws.csv", on=f"{FITS} grid show"),
    refused("--draws-output draws.xlsx", "--draws 200000", on=FITS, words="a sheet holds"),
    changes("--report fit.html"),
    refused("--report fit.pdf"),
    changes("--labels labels.toml", "--json="),
    refused("--labels visits.csv", words="TOML"),
    changes("--save out.fit"),
    refused("--save out.json"),
    changes("--plot plot.png"),
    refused("--plot plot.gif"),
    refused("--debug", "absent.csv absent.fit", on="compare counts grid decide", words="Traceback"),
    refused("--debug", "--whole", on="study", words="Traceback"),
    refused("--debug", "absent.csv", on=f"{RECORDS} {SAVED} simulate hazards", words="Traceback"),
]

FLAGS = {
    command: {
        argument.name for argument in application([command])[command].assemble_argument_collection()
    }
    for command in COMMANDS
}
# The hazards command hands the options of its fits to those of panel, whose rows stand for them.
FLAGS["hazards"] -= {option.flag for option in FitOptions.declarations().values()}
CASES = [
    pytest.param(
        command,
        row,
        id=f"{command} {row.outcome} {row.option} {row.context}".strip(),
    )
    for command in COMMANDS
    for row in ROWS
    if command in row.on.split() or (not row.on and row.flag in FLAGS[command])
]


def write_inputs():
    """A small simulated cohort and its table of moves, in each layout that a flag is for."""
    rng = np.random.default_rng(0)
    visits = jm.simulate(
        MATRIX, range(6), subjects=120, states=oracle.STATES, from_state="well=0.6,ill=0.4"
    )
    subject, time, state = visits.subject, visits.time, visits.state
    visits = visits.assign(
        treated=(subject % 3 == 0) * 1,
        partial=(subject % 2).where(subject > 1),
        weight=1 + subject % 2,
        population=240,
        **{f"rep{k}": (1 + subject % 2) * (subject % 5 != k) * 1.25 for k in range(5)},
        count=rng.poisson(np.where(state == "well", 1, 6)),
        truth=state.where(subject % 4 == 0),
        date=(time + 1).map("{:02}/01/2020".format),
        other_subject=subject + 1000 * (time > 3) * (subject % 2) * (state != "dead"),
        age=subject % 2 + time,
        years=subject % 5 + time,
        born=(subject % 9 + 1).map("{:02}/01/1950".format),
        gap=(time > 0) * 1,
        other_time=time * 2,
        other_state=state.mask((time == 0) & (subject < 9), "well"),
        drifting_state=state.mask((time == 5) & (state == "well") & (subject % 3 == 0), "ill"),
        lost_state=state.mask((time == 1) & (state != "dead") & (subject < 9), "lost"),
    )
    visits.to_csv("visits.csv", index=False)
    visits.drop(columns="rep4").to_csv("replicates.csv", index=False)
    visits.drop(columns="state").to_csv("marker.csv", index=False)
    pd.DataFrame({"age": range(12), "qx": np.arange(12) / 100}).to_csv("life.csv")
    Path("plan.toml").write_text(PLAN)
    Path("labels.toml").write_text('title = "Our trial"')
    last = visits.groupby("subject").last()
    wide = visits.pivot(index="subject", columns="time", values="state").add_prefix("w")
    wide.assign(end=last.time, died=(last.state == "dead") * 1).to_csv("wide.csv")
    ends = last.assign(end=last.time, died=(last.state == "dead") * 1, kind=1)
    pd.concat([ends, ends.assign(kind=2)])[["end", "died", "kind"]].to_csv("by_kind.csv")
    table = pd.DataFrame(1000 * MATRIX @ MATRIX, oracle.STATES, oracle.STATES).round()
    table.to_csv("table.csv")
    russian = {"ill": "болен"}
    table.rename(index=russian, columns=russian).to_csv("russian.csv", encoding="cp1251")
    (table / 1000).to_csv("shares.csv")
    (table / 10).to_csv("percentages.csv")
    (table + 1).clip(upper=999).to_csv("commas.csv", sep="\t", decimal=",", float_format="%.3f")
    visits.assign(time=time + 1.0).to_csv("visit_commas.csv", decimal=",", float_format="%.3f")
    for name, first, second in [("tables", table, table**0.5), ("visits", visits, visits[:-20])]:
        with pd.ExcelWriter(f"{name}.xlsx") as book:
            first.to_excel(book, sheet_name="first")
            second.to_excel(book, sheet_name="second")


def command_line(command, context, option="", without=""):
    """The base with its parts replaced. ``--flag=`` drops a flag, and ``nothing`` the files."""
    files, flags = [], {}
    for text in (BASE[command], context):
        names, *parts = f" {text}".split(" --")
        files = names.split() or files
        flags |= {f"--{part.split()[0].rstrip('=')}": f"--{part}" for part in parts}
    if option or without in BASE[command].split():
        flags.pop(without or option.split()[0], None)
    kept = [text for text in flags.values() if not text.endswith("=")]
    return " ".join([command, *(name for name in files if name != "nothing"), *kept, option])


def without_echoes(shown):
    """A result, less the keys that repeat options or comment on them."""
    if not isinstance(shown, dict):
        return shown
    echoes = ("settings", "seed", "notices", "solver", "link", "window", "observed", "exact")
    return {key: without_echoes(value) for key, value in shown.items() if key not in echoes}


def stop_with_summary(summary):
    raise jm.InputError(f"Read: {summary}")


def too_late(*_):
    raise RuntimeError("The fit began before the option was refused.")


def run_in_copy(line, inputs, folder):
    """The status, the output with the files written, and the messages."""
    out, err = StringIO(), StringIO()
    for path in inputs.iterdir():
        os.link(path, folder / path.name)
    with chdir(folder), redirect_stdout(out), redirect_stderr(err):
        status = main(shlex.split(line))
    written = (path for path in folder.rglob("*.*") if not (inputs / path.name).exists())
    shown = out.getvalue()
    shown = without_echoes(json.loads(shown)) if shown.startswith("{") else shown
    return status, (shown, {path.name: path.read_bytes() for path in written}), err.getvalue()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Run a command in this process, fitting each model only once, and return all that it gave."""
    inputs, fits, runs = tmp_path_factory.mktemp("inputs"), {}, {}
    wanted, run_pipeline = "", Pipeline.run

    def remembered(fit_function, *arguments, **keywords):
        if wanted == "reads":
            fit_function(*arguments, **keywords | {"announce": stop_with_summary})
        if wanted == "refused":
            fit_function(*arguments, **keywords | {"progress": too_late})
            too_late()
        options = {key: value for key, value in keywords.items() if not callable(value)}
        key = repr((fit_function, arguments, options))
        if key not in fits or wanted == "idle":
            fits[key] = fit_function(*arguments, **keywords)
        return fits[key]

    def fit_records(pipeline, records):
        if wanted == "reads":
            stop = lambda cohort, _: stop_with_summary(cohort.summary)  # noqa: E731
            run_pipeline(replace(pipeline, before_fitting=stop), records)
        if wanted == "refused":
            options = RecordOptions.of({**pipeline.options.given, "progress": too_late})
            run_pipeline(replace(pipeline, options=options), records)
            too_late()
        key = repr((pipeline.kind, records, {**pipeline.options.given, "progress": None}))
        if key not in fits:
            fits[key] = run_pipeline(pipeline, records)
        return fits[key]

    def command(line, outcome=""):
        nonlocal wanted
        wanted = outcome
        key = line, outcome if outcome in ("reads", "refused") else ""
        if key not in runs:
            runs[key] = run_in_copy(line, inputs, tmp_path_factory.mktemp("run"))
        return runs[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_NUM_CPU_DEVICES", "1")
        patch.setattr(f"{jm.fit_counts.__module__}.fit_counts", partial(remembered, jm.fit_counts))
        patch.setattr(Pipeline, "run", fit_records)
        with chdir(inputs):
            write_inputs()
        for name, (maker, context) in SAVED_FITS.items():
            _, (_, files), messages = command(command_line(maker, context, f"--save {name}"))
            assert name in files, messages
            Path(inputs, name).write_bytes(files[name])
        yield command


def test_every_flag_of_every_command_has_a_row():
    covered = {(command, row.flag) for command, row in (case.values for case in CASES)}
    defined = {(command, flag) for command in FLAGS for flag in FLAGS[command] if flag[0] == "-"}
    assert covered == defined


@pytest.mark.slow
@pytest.mark.parametrize(("command", "row"), CASES)
def test_the_option(run, command, row):
    line = command_line(command, row.context, row.option)
    status, result, messages = run(line, row.outcome)
    if row.outcome == "refused":
        assert (status, result) == (2, ("", {})), messages
        assert (row.words or row.flag) in messages
    elif row.outcome == "reads":
        assert "Read: " in messages
        other_messages = run(command_line(command, row.context, without=row.flag), "reads")[2]
        assert ("Read: " in other_messages) != row.is_needed(command), other_messages
        assert messages != other_messages
    elif row.outcome == "idle":
        said = [text for text in messages.splitlines() if text.startswith(("Notice", "Error"))]
        assert any(row.flag in text for text in said), messages
    else:
        assert status in (0, 3), messages
        baseline = command_line(command, row.context, without=row.flag)
        other_status, other, other_messages = run(baseline)
        is_expected = (other_status == 2) if row.is_needed(command) else (other_status in (0, 3))
        assert is_expected, f"{baseline}: {other_messages}"
        assert result != other
        assert EFFECTS[row.flag](Result(*result), Result(*other))


def test_latent_classes_are_rescaled_before_they_are_mixed(run):
    line = "predict classes.fit --rescale 6 --measure probabilities --horizon 6 --json"
    shown = run(line)[1][0]
    expected = [cell["estimate"] for cell in shown["probabilities"]]
    assert [cell["probability"] for cell in shown["rescaled"]] == pytest.approx(expected, abs=1e-12)
