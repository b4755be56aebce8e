"""Maximum-likelihood estimation of discrete-time multi-state Markov models.

The public names load on first use, so importing the package does not import JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxmarkov import datasets
    from jaxmarkov.checks.calibration import calibration
    from jaxmarkov.checks.check_fit import check_fit
    from jaxmarkov.checks.result import FitChecks
    from jaxmarkov.counts.fit_counts import fit_counts
    from jaxmarkov.counts.grid_result import GridFit
    from jaxmarkov.counts.result import CountFit
    from jaxmarkov.counts.search_grid import search_grid
    from jaxmarkov.decision.decide import decide
    from jaxmarkov.decision.result import Decision
    from jaxmarkov.errors import InputError, NoticeWarning
    from jaxmarkov.io.saving import load
    from jaxmarkov.kernels.counts import count_gradient, count_log_likelihood
    from jaxmarkov.kernels.powers import matrix_power
    from jaxmarkov.model.custom_emission import CustomEmission
    from jaxmarkov.pure.baum_welch import baum_welch
    from jaxmarkov.pure.cuts import search_cuts
    from jaxmarkov.pure.estimator import estimate_counts
    from jaxmarkov.pure.hidden import forward, forward_backward, viterbi
    from jaxmarkov.pure.links import logit_link, scaled_link
    from jaxmarkov.pure.maxima import fit_tables, maximise_counts
    from jaxmarkov.pure.measures import propagate, time_in_states
    from jaxmarkov.pure.paths import sample_hidden_paths, sample_paths
    from jaxmarkov.pure.records import panel_log_likelihood, piecewise_log_likelihood
    from jaxmarkov.records.api import fit_hmm, fit_panel, fit_piecewise
    from jaxmarkov.records.building import build_model
    from jaxmarkov.records.result import HiddenFit, PanelFit, PiecewiseFit
    from jaxmarkov.report import plots
    from jaxmarkov.report.page import write_report
    from jaxmarkov.results.comparison import compare, likelihood_ratio_test
    from jaxmarkov.results.differentiable import JaxModel
    from jaxmarkov.results.fit import Mode
    from jaxmarkov.simulation.simulate import simulate

__version__ = "0.1.0"

__all__ = [
    "CountFit",
    "CustomEmission",
    "Decision",
    "FitChecks",
    "GridFit",
    "HiddenFit",
    "InputError",
    "JaxModel",
    "Mode",
    "NoticeWarning",
    "PanelFit",
    "PiecewiseFit",
    "__version__",
    "baum_welch",
    "build_model",
    "calibration",
    "check_fit",
    "compare",
    "count_gradient",
    "count_log_likelihood",
    "datasets",
    "decide",
    "estimate_counts",
    "fit_counts",
    "fit_hmm",
    "fit_panel",
    "fit_piecewise",
    "fit_tables",
    "forward",
    "forward_backward",
    "likelihood_ratio_test",
    "load",
    "logit_link",
    "matrix_power",
    "maximise_counts",
    "panel_log_likelihood",
    "piecewise_log_likelihood",
    "plots",
    "propagate",
    "sample_hidden_paths",
    "sample_paths",
    "scaled_link",
    "search_cuts",
    "search_grid",
    "simulate",
    "time_in_states",
    "viterbi",
    "write_report",
]

_MODULES = {"datasets": "datasets", "plots": "report.plots"}
_HOMES = {
    "counts.result": ("CountFit",),
    "counts.fit_counts": ("fit_counts",),
    "counts.grid_result": ("GridFit",),
    "counts.search_grid": ("search_grid",),
    "checks.calibration": ("calibration",),
    "checks.check_fit": ("check_fit",),
    "checks.result": ("FitChecks",),
    "simulation.simulate": ("simulate",),
    "decision.decide": ("decide",),
    "decision.result": ("Decision",),
    "errors": ("InputError", "NoticeWarning"),
    "results.comparison": ("compare", "likelihood_ratio_test"),
    "pure.estimator": ("estimate_counts",),
    "results.fit": ("Mode",),
    "io.saving": ("load",),
    "kernels.counts": ("count_gradient", "count_log_likelihood"),
    "pure.baum_welch": ("baum_welch",),
    "pure.cuts": ("search_cuts",),
    "pure.maxima": ("fit_tables", "maximise_counts"),
    "pure.paths": ("sample_hidden_paths", "sample_paths"),
    "pure.hidden": ("forward", "forward_backward", "viterbi"),
    "pure.links": ("logit_link", "scaled_link"),
    "pure.measures": ("propagate", "time_in_states"),
    "kernels.powers": ("matrix_power",),
    "pure.records": ("panel_log_likelihood", "piecewise_log_likelihood"),
    "model.custom_emission": ("CustomEmission",),
    "records.api": ("fit_hmm", "fit_panel", "fit_piecewise"),
    "records.building": ("build_model",),
    "results.differentiable": ("JaxModel",),
    "records.result": ("HiddenFit", "PanelFit", "PiecewiseFit"),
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
