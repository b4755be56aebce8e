"""Running R's msm on the same records as jaxmarkov."""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

SCRIPT = Path(__file__).with_name("msm.R")


def run_msm(records: Any, rscript: str = "Rscript", **settings: Any) -> dict[str, Any]:
    """Fit a frame whose states are numbered from 1. ``msm.R`` lists the settings and results."""
    # Idle BLAS threads would spin and be charged to R.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as directory:
        files = [Path(directory, name) for name in ("records.csv", "settings.json", "result.json")]
        records.to_csv(files[0], index=False)
        files[1].write_text(json.dumps(settings, default=lambda array: array.tolist()))
        subprocess.run([rscript, SCRIPT, *files], check=True, env=environment)
        return json.loads(files[2].read_text())
