"""The three functions that fit subject records. They differ in their defaults alone."""

from collections.abc import Callable
from typing import Any, Unpack, overload

from jaxmarkov.cohort.data_summary import DataSummary
from jaxmarkov.data.encodings import text_encoding
from jaxmarkov.data.record_options import RecordOptions, check_keywords
from jaxmarkov.records.pipeline import Pipeline
from jaxmarkov.records.result import HiddenFit, PanelFit, PiecewiseFit
from jaxmarkov.runtime.workers import Progress


class FitOptions(RecordOptions, total=False):
    """The keywords of every fit to records, besides those of :class:`RecordOptions`.

    Attributes:
        cuts: How many cuts to find: ``2``, or several to compare, as ``"0-4"`` or ``range(5)``.
        at: Known cuts, in cycles, in place of a search.
        exhaustive: Fit every set of cuts, however long that takes.
        min_length: The shortest interval; by default a twentieth of the time covered.
        criterion: ``"bic"``, ``"aic"`` or ``"held-out"``, to choose among numbers of cuts or of
            hidden states.
        folds: Cross-validate those models with so many folds; by default 5 for ``"held-out"``.
        share_intervals: Terms with one coefficient in all intervals: a formula, or ``"all"``.
        reference: The covariates that the summary's matrices and conversion factors refer to.
        test_cut: Replicates for a parametric bootstrap test for one more cut.
        classes: How many latent classes, each with its own transition matrices.
        class_covariates: A formula for their probabilities.
        random: The moves whose log odds get one normal intercept for each subject, or ``"all"``.
        random_by: A column of groups, such as clinics, whose subjects share that intercept.
        quadrature: The nodes that integrate it out. By default, as many as are needed.
        visit_process: Estimate each state's chance of a visit in a cycle.
        visit_covariates: A formula for those chances.
        planned: A column that is 1 where a visit was planned in advance.
        follow_up_end: A column with each subject's end of follow-up, or one time for all.
        cluster: A column of groups within which subjects may be alike, for the standard errors.
        robust: The same sandwich standard errors, with each subject as a cluster.
        starts: How many local searches to run. By default the effort grows with the problem.
        seed: Sets the starts and any resampling.
        backend: Where the fit runs: ``"numpy"``, ``"jax"``, or ``"auto"`` to choose by its size.
        bootstrap: See :meth:`PanelFit.resample`; likewise ``draws``, ``draws_from`` and ``prior``.
        progress: Called with a label, the work done and its total.
        announce: Called before the fit with a summary of the data.
    """

    cuts: Any
    at: Any
    exhaustive: bool
    min_length: int | None
    criterion: str
    folds: int | None
    share_intervals: Any
    reference: Any
    test_cut: int | None
    classes: int
    class_covariates: Any
    random: Any
    random_by: str | None
    quadrature: int | None
    visit_process: bool
    visit_covariates: Any
    planned: str | None
    follow_up_end: Any
    cluster: str | None
    robust: bool
    starts: int | None
    seed: int
    backend: str
    bootstrap: int | None
    draws: int | None
    draws_from: str
    prior: float | None
    progress: Progress | None
    announce: Callable[[DataSummary], None] | None


class HiddenOptions(FitOptions, total=False):
    """The further keywords of a hidden model, whose ``states`` are the hidden ones.

    Attributes:
        misclassify: The possible ``true:seen`` errors, written as for ``allow``. Where hidden and
            observed labels differ, every permitted pair. By default, all among the living.
        emission: ``"categorical"``, ``"gaussian"``, ``"student_t"``, ``"lognormal"``,
            ``"correlated_gaussian"``, ``"poisson"``, ``"negative_binomial"``, ``"ordinal"`` or a
            ``CustomEmission``; or a list, for several outcomes.
        value: The outcomes' columns. Those of a correlated one are joined: ``"egfr+albumin"``.
        value_order: The order of an outcome's labels: ``{"pain": ["none", "mild", "severe"]}``.
        value_codes: Numbers in them that mean a state or a blank: ``"999=dead,-9=missing"``.
        n_states: How many hidden states, absorbing ones included; or several, as ``"3-6"``.
        initial: Everyone's first state, or a fixed distribution. By default it is estimated.
        known: A column that is 1 where the state is read without error.
        true_state: A column with the hidden state, where it is known.
        initial_covariates: A formula for the initial distribution.
        emission_covariates: A formula for the emissions.
        window: Pool visits into windows of this many cycles.
        solver: ``"accelerated-em"`` or ``"optax"``.
    """

    misclassify: Any
    emission: Any
    value: Any
    value_order: Any
    value_codes: Any
    n_states: Any
    initial: Any
    known: str | None
    true_state: str | None
    initial_covariates: Any
    emission_covariates: Any
    window: int | None
    solver: str


@overload
def fit_panel(records: object, *, by: None = None, **options: Unpack[FitOptions]) -> PanelFit: ...
@overload
def fit_panel(
    records: object, *, by: str, **options: Unpack[FitOptions]
) -> dict[str, PanelFit]: ...
def fit_panel(
    records: object, *, by: str | None = None, **options: Unpack[FitOptions]
) -> PanelFit | dict[str, PanelFit]:
    """Estimate the one-cycle matrix from irregular visits, by a global search.

    Args:
        records: A path to a data file, a pandas or polars frame, or a mapping of columns.
        by: A column of groups to fit separately. The result is then a mapping from each to its fit.
        options: See :class:`FitOptions` and :class:`RecordOptions`.

    Raises:
        InputError: If the records or an option cannot be used.

    >>> visits = {"subject": [1, 1, 2, 2], "time": [0, 2, 0, 2], "state": ["a", "a", "a", "b"]}
    >>> round(float(fit_panel(visits, absorbing="b").transition_matrix[0, 0]) ** 2, 6)
    0.5
    """
    check_keywords(options, "fit_panel", FitOptions.__optional_keys__)
    with text_encoding(options.get("encoding")):
        return Pipeline.of(PanelFit, {**options, "by": by}).run(records)


@overload
def fit_piecewise(
    records: object, *, by: None = None, **options: Unpack[FitOptions]
) -> PiecewiseFit: ...
@overload
def fit_piecewise(
    records: object, *, by: str, **options: Unpack[FitOptions]
) -> dict[str, PiecewiseFit]: ...
def fit_piecewise(
    records: object, *, by: str | None = None, **options: Unpack[FitOptions]
) -> PiecewiseFit | dict[str, PiecewiseFit]:
    """Estimate a matrix for each interval of time, and where the intervals meet.

    This is :func:`fit_panel` with two other defaults. Rows record every change of state, unless
    ``observed="visits"``; and 0 to 3 cuts are compared, unless ``cuts`` or ``at`` is given.
    """
    check_keywords(options, "fit_piecewise", FitOptions.__optional_keys__)
    with text_encoding(options.get("encoding")):
        return Pipeline.of(PiecewiseFit, {**options, "by": by}).run(records)


@overload
def fit_hmm(records: object, *, by: None = None, **options: Unpack[HiddenOptions]) -> HiddenFit: ...
@overload
def fit_hmm(
    records: object, *, by: str, **options: Unpack[HiddenOptions]
) -> dict[str, HiddenFit]: ...
def fit_hmm(
    records: object, *, by: str | None = None, **options: Unpack[HiddenOptions]
) -> HiddenFit | dict[str, HiddenFit]:
    """Estimate a hidden Markov model, from many starts.

    The arguments are those of :func:`fit_panel` and of :class:`HiddenOptions`.
    """
    check_keywords(options, "fit_hmm", HiddenOptions.__optional_keys__)
    with text_encoding(options.get("encoding")):
        return Pipeline.of(HiddenFit, {**options, "by": by}).run(records)
