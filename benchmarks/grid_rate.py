"""The grid search on whatever devices JAX finds, GPUs included. It needs no reference data.

Prints starts per second of wall time, with compiling timed apart.
"""

import argparse
import json
import resource
import time

import jax

import jaxmarkov as jm
from benchmarks.recording import environment


def measure(example: str, sample: int, layout: str) -> dict[str, float]:
    """Time a sample of a shipped table's published grid."""
    table, moments = jm.datasets.example(example), [time.perf_counter()]

    def mark(*_: object) -> None:
        moments.append(time.perf_counter())

    fit = jm.search_grid(
        table.path,
        table.cycles,
        allow=table.allow,
        resolution=9 if example == "hiv5" else 21,
        sample=sample,
        layout=layout,
        announce=mark,
        progress=mark,
    )
    return {
        "compile_seconds": moments[1] - moments[0],
        "starts_per_second": fit.starts / (moments[-1] - moments[1]),
        "log_likelihood": fit.log_likelihood,
        "hits": fit.modes[0].hits,
        "peak_host_megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def main() -> None:
    """Print one JSON object."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--example", default="hiv4", choices=list(jm.datasets.EXAMPLES))
    parser.add_argument("--sample", type=int, help="default: 2**18 on a CPU, else 2**22")
    parser.add_argument("--layout", action="append", choices=["blocked", "wide"])
    options = parser.parse_args()
    on_cpu = jax.default_backend() == "cpu"
    sample = options.sample or (2**18 if on_cpu else 2**22)
    layouts = options.layout or (["blocked", "wide"] if on_cpu else ["wide"])
    results = {layout: measure(options.example, sample, layout) for layout in layouts}
    print(json.dumps(environment() | {"results": results}, indent=1))


if __name__ == "__main__":
    main()
