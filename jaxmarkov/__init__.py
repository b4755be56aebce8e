"""Maximum-likelihood estimation of discrete-time multi-state Markov models.

The public names load on first use, so importing the package does not import JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxmarkov import datasets
    from jaxmarkov.chain.count_result import CountFit
    from jaxmarkov.chain.fit_counts import fit_counts
    from jaxmarkov.chain.grid_result import GridFit
    from jaxmarkov.chain.search_grid import search_grid
    from jaxmarkov.errors import InputError
    from jaxmarkov.inference.result import Mode
    from jaxmarkov.kernels.counts import count_log_likelihood
    from jaxmarkov.kernels.powers import matrix_power
    from jaxmarkov.report import plots

__version__ = "0.1.0"

__all__ = [
    "CountFit",
    "GridFit",
    "InputError",
    "Mode",
    "__version__",
    "count_log_likelihood",
    "datasets",
    "fit_counts",
    "matrix_power",
    "plots",
    "search_grid",
]

_MODULES = {"datasets": "datasets", "plots": "report.plots"}
_HOMES = {
    "CountFit": "chain.count_result",
    "GridFit": "chain.grid_result",
    "search_grid": "chain.search_grid",
    "InputError": "errors",
    "Mode": "inference.result",
    "count_log_likelihood": "kernels.counts",
    "fit_counts": "chain.fit_counts",
    "matrix_power": "kernels.powers",
}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return import_module(f"{__name__}.{_MODULES[name]}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
