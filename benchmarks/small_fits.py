"""Small fits beside those of an earlier commit, to show that none has become slower.

Each round starts a process on one core for each version, which fits every model twice.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import REFERENCE
from benchmarks.commands import ROOT, run_process, write_bytecode
from benchmarks.recording import save

_FITS = """
import json, sys, time, warnings
sys.path.insert(0, sys.argv[1])
import jaxmarkov as jm
warnings.simplefilter("ignore")
cav = dict(subject="PTNUM", time="years", cycle="1/12", exact="4")
forward, errors = "1:2,2:3,1:4,2:4,3:4", "1:2,2:1,2:3,3:2"
hiv4 = [[1251, 350, 116, 17], [0, 731, 512, 15], [0, 0, 1312, 437], [0, 0, 0, 469]]
fits = {
    "panel": lambda: jm.fit_panel(sys.argv[2], **cav),
    "covariates": lambda: jm.fit_panel(
        sys.argv[2], covariates="sex+dage", allow=forward + ",2:1,3:2", **cav
    ),
    "hidden": lambda: jm.fit_hmm(sys.argv[2], allow=forward, misclassify=errors, **cav),
    "table": lambda: jm.fit_counts(hiv4, 12),
}
seconds = {name: [] for name in fits}
for name in [*fits, *fits]:
    began = time.process_time()
    fits[name]()
    seconds[name].append(time.process_time() - began)
print(json.dumps(seconds))
"""


def compare(commit: str, rounds: int = 5) -> dict[str, Any]:
    """The median CPU seconds of each fit's first and second call, then and now."""
    runs: dict[str, list[dict[str, list[float]]]] = {commit: [], "now": []}
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "jaxmarkov"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=earlier, check=True)
        write_bytecode(Path(earlier))
        for _ in range(rounds):
            for own, folder in zip(runs.values(), (earlier, ROOT), strict=True):
                command = [sys.executable, "-c", _FITS, folder, REFERENCE / "raw" / "cav.csv"]
                own.append(json.loads(run_process(command, cores=1).output))
    return {
        version: {name: np.median([run[name] for run in own], 0) for name in own[0]}
        for version, own in runs.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="such as that of the last release")
    print(save("small_fits", compare(parser.parse_args().commit)).read_text())
