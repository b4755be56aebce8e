"""Maximum-likelihood estimation of discrete-time multi-state Markov models.

The public names load on first use, so importing the package does not import JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxmarkov import datasets
    from jaxmarkov.chain.count_result import CountFit
    from jaxmarkov.chain.fit_counts import fit_counts
    from jaxmarkov.chain.fit_panel import fit_panel
    from jaxmarkov.chain.grid_result import GridFit
    from jaxmarkov.chain.panel_result import PanelFit
    from jaxmarkov.chain.search_grid import search_grid
    from jaxmarkov.checks.check_fit import check_fit
    from jaxmarkov.checks.result import FitChecks
    from jaxmarkov.cohort.simulation import simulate
    from jaxmarkov.errors import InputError, NoticeWarning
    from jaxmarkov.hidden.fit_hmm import fit_hmm
    from jaxmarkov.hidden.outcomes import CustomEmission
    from jaxmarkov.hidden.result import HiddenFit
    from jaxmarkov.inference.comparison import compare, likelihood_ratio_test
    from jaxmarkov.inference.estimator import estimate_counts
    from jaxmarkov.inference.result import Mode
    from jaxmarkov.inference.saving import load
    from jaxmarkov.kernels.counts import count_log_likelihood
    from jaxmarkov.kernels.hidden import forward, forward_backward, viterbi
    from jaxmarkov.kernels.links import logit_link, scaled_link
    from jaxmarkov.kernels.measures import propagate, time_in_states
    from jaxmarkov.kernels.powers import matrix_power
    from jaxmarkov.kernels.records import panel_log_likelihood, piecewise_log_likelihood
    from jaxmarkov.piecewise.fit_piecewise import fit_piecewise
    from jaxmarkov.piecewise.result import PiecewiseFit
    from jaxmarkov.report import plots
    from jaxmarkov.report.page import write_report

__version__ = "0.1.0"

__all__ = [
    "CountFit",
    "CustomEmission",
    "FitChecks",
    "GridFit",
    "HiddenFit",
    "InputError",
    "Mode",
    "NoticeWarning",
    "PanelFit",
    "PiecewiseFit",
    "__version__",
    "check_fit",
    "compare",
    "count_log_likelihood",
    "datasets",
    "estimate_counts",
    "fit_counts",
    "fit_hmm",
    "fit_panel",
    "fit_piecewise",
    "forward",
    "forward_backward",
    "likelihood_ratio_test",
    "load",
    "logit_link",
    "matrix_power",
    "panel_log_likelihood",
    "piecewise_log_likelihood",
    "plots",
    "propagate",
    "scaled_link",
    "search_grid",
    "simulate",
    "time_in_states",
    "viterbi",
    "write_report",
]

_MODULES = {"datasets": "datasets", "plots": "report.plots"}
_HOMES = {
    "chain.count_result": ("CountFit",),
    "chain.fit_counts": ("fit_counts",),
    "chain.fit_panel": ("fit_panel",),
    "chain.grid_result": ("GridFit",),
    "chain.panel_result": ("PanelFit",),
    "chain.search_grid": ("search_grid",),
    "checks.check_fit": ("check_fit",),
    "checks.result": ("FitChecks",),
    "cohort.simulation": ("simulate",),
    "errors": ("InputError", "NoticeWarning"),
    "hidden.fit_hmm": ("fit_hmm",),
    "hidden.outcomes": ("CustomEmission",),
    "hidden.result": ("HiddenFit",),
    "inference.comparison": ("compare", "likelihood_ratio_test"),
    "inference.estimator": ("estimate_counts",),
    "inference.result": ("Mode",),
    "inference.saving": ("load",),
    "kernels.counts": ("count_log_likelihood",),
    "kernels.hidden": ("forward", "forward_backward", "viterbi"),
    "kernels.links": ("logit_link", "scaled_link"),
    "kernels.measures": ("propagate", "time_in_states"),
    "kernels.powers": ("matrix_power",),
    "kernels.records": ("panel_log_likelihood", "piecewise_log_likelihood"),
    "piecewise.fit_piecewise": ("fit_piecewise",),
    "piecewise.result": ("PiecewiseFit",),
    "report.page": ("write_report",),
}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return import_module(f"{__name__}.{_MODULES[name]}")
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
