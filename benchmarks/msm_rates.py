"""Each of msm's reference fits in continuous time: whole processes, from the raw file."""

import json
import shlex
from pathlib import Path

from benchmarks.cases import REFERENCE
from benchmarks.commands import write_bytecode
from benchmarks.recording import save
from benchmarks.waiting import JAXMARKOV, timed

RATES = REFERENCE / "rates.json"
_MSM = ["Rscript", Path(__file__).with_suffix(".R"), RATES]
_REPEATS = 3
_CAV = "panel --subject PTNUM --time years --rates --allow 1:2,2:1,2:3,3:2,1:4,2:4,3:4 --exact 4"
# The same models as msm's, where the reference has no command line for them.
COMMANDS = {
    "cav_sex_constrained": f"{_CAV} --covariates sex --share sex@1:2,2:3 --share sex@1:4,2:4,3:4 "
    "--share sex@2:1,3:2",
    "cav_qconstraint": f"{_CAV} --equal-rates 1:2,1:4 --equal-rates 2:1,2:3,2:4 --equal-rates "
    "3:2,3:4",
    "cav_pci5": f"{_CAV} --at 5",
    "bos_exact": "piecewise --subject ptnum --rates --cuts 0 --allow 1:2,2:3,3:4,1:5,2:5,3:5,4:5",
    "fev_normal": "hmm --subject ptnum --time days --rates --states 1,2,3 --allow 1:2,1:3,2:3 "
    "--exact 3 --initial 1 --emission gaussian --value fev --value-codes 999=3 "
    "--emission-covariates acute --share-emissions acute",
}


def one_case(case: dict) -> dict:
    """msm's time is that of its faster setting, of those within 0.01 of its better one."""
    command, *flags = shlex.split(case["arguments"] or COMMANDS[case["name"]])
    seconds, output = timed(
        [*JAXMARKOV, command, REFERENCE / case["file"], *flags, "--json"], _REPEATS
    )
    runs = {how: timed([*_MSM, case["name"], how], _REPEATS) for how in ("defaults", "scaled")}
    best = max(float(value) for _, value in runs.values())
    msm, setting = min((s, how) for how, (s, value) in runs.items() if float(value) > best - 0.01)
    return {
        "seconds": seconds,
        "msm_seconds": msm,
        "msm_setting": setting,
        "multiple_of_msm": seconds / msm,
        "gain_over_reference": json.loads(output)["log_likelihood"] - case["log_likelihood"],
        "msm_gain_over_reference": float(runs[setting][1]) - case["log_likelihood"],
    }


def main() -> None:
    """Measure and save."""
    write_bytecode()
    results = {case["name"]: one_case(case) for case in json.loads(RATES.read_text())["cases"]}
    print(save("msm_rates", results).read_text())


if __name__ == "__main__":
    main()
