"""The sections in which a fit to records is printed."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from jaxmarkov.errors import InputError, NoticeWarning
from jaxmarkov.fitting.estimate import delta_interval
from jaxmarkov.messages import Message, counted
from jaxmarkov.model.outcomes import Categorical, Numeric
from jaxmarkov.model.rows import StochasticRows
from jaxmarkov.model.timescale import Timescale
from jaxmarkov.results.candidates import candidates_section
from jaxmarkov.results.course.members import describe_profile
from jaxmarkov.results.matrix_errors import matrix_spread
from jaxmarkov.results.maxima_summary import describe_starts, modes_section
from jaxmarkov.results.questions.rates import rates_section
from jaxmarkov.results.records.coefficients import (
    coefficient_table,
    move_slots,
    ratio_name,
    without_curves,
)
from jaxmarkov.results.records.named_laws import describe_acceleration
from jaxmarkov.results.records.ratios import entries_worth
from jaxmarkov.results.records.record_estimates import RecordEstimates
from jaxmarkov.results.tables.count_summary import VARIED_HITS, oscillation_section
from jaxmarkov.summary import (
    Facts,
    Paragraph,
    Passage,
    Section,
    Table,
    format_number,
    format_p,
    frame_table,
    matrix_table,
)

_AT_A_BOUND = 1e-7


def cut_names(timescale: Timescale, cuts: Sequence[int]) -> str:
    """Cuts in cycles, or as what their clock shows."""
    return ", ".join(map(timescale.describe if timescale.clock else str, cuts))


def _cut_blocks(fit: RecordEstimates) -> list[Passage]:
    scale = fit._model.timescale
    facts = [("Cuts", cut_names(scale, fit.cuts) or "none")]
    if fit.cuts and fit.cuts_estimated:
        search = "exhaustive" if fit.exhaustive else "NOT exhaustive"
        facts.append(("Search", f"{search}, with intervals of {fit.min_length} cycles or more"))
    if (ends := fit.cut_intervals) is not None:
        facts.append(
            (
                "95% bootstrap intervals",
                ", ".join(f"{cut_names(scale, [a])} to {cut_names(scale, [b])}" for a, b in ends),
            )
        )
    if (test := fit.cut_test) is not None:
        text = (
            f"cuts at {cut_names(scale, test.cuts)} give a likelihood-ratio statistic of "
            f"{test.statistic:.2f}; p = {test.p_value:.3g} from {test.replicates} replicates"
        )
        facts.append(("One more cut", text))
    note = Paragraph("The standard errors below take the cuts as known.")
    return [Facts(facts), *([note] if fit.cuts_estimated and bool(fit.cuts) else [])]


def _matrix_sections(fit: RecordEstimates, design: np.ndarray) -> list[Section]:
    """The matrices are for the reference subject, as zero may lie far outside the data."""
    model, sections = fit._model, []
    whom = describe_profile(model.design.without_a_new_stay(fit.reference))
    caption = f"At {whom}" if whom and model.varies else None
    if model.design.has_state_time:
        caption = f"{caption}, in the first cycle of a stay" if whom else "In a stay's first cycle"
    if model.design.background is not None:
        caption = f"{caption}, including background mortality"
    if model.frailty is not None:
        caption = f"{caption}, with a random effect of 0" if caption else "At a random effect of 0"
        caption += ": a typical subject, and not the average"
    scale, first = model.timescale, fit.data.times[0] if model.timescale.clock else 0
    ends = (*(f"to {cut_names(scale, [cut])}" for cut in fit.cuts), "on")
    edges = list(zip(map(scale.describe, (first, *fit.cuts)), ends, strict=True))
    for regime, matrix, errors in zip(
        model.regimes, *matrix_spread(model, fit._estimate, design), strict=True
    ):
        title = f"One-{'cycle' if fit.window is None else 'window'} transition matrix"
        if scale.cycle is not None:
            title += f" ({scale.cycle})"
        if fit.has_intervals:
            number = int(regime.get("interval") or 1)
            title = "Interval {}: from {} {}".format(number, *edges[number - 1])
        if "class" in regime:
            title += f"{', in' if fit.has_intervals else ' of'} class {regime['class']}"
        blocks: list[Passage] = [matrix_table(matrix, model.row_names, caption)]
        if np.isfinite(errors).any():
            note = "Standard errors (- for an entry that is fixed, at a bound or not determined)"
            blocks.append(matrix_table(errors, model.row_names, note))
        sections.append(Section(title, blocks))
    return sections


def _at_reference(fit: RecordEstimates, part: StochasticRows | Categorical | Numeric) -> str | None:
    """The caption of a table whose values depend on the covariates."""
    return f"At {describe_profile(fit.reference)}" if part.terms.any() else None


def _with_errors(
    fit: RecordEstimates,
    function: Callable[[np.ndarray], np.ndarray],
    axes: tuple[Sequence[str], Sequence[str]],
    corner: str,
    caption: str | None,
) -> list[Passage]:
    interval = delta_interval(
        lambda points: np.stack([function(p) for p in points]), fit._estimate, "real", 0.95
    )
    errors = np.where(interval.standard_error > 1e-9, interval.standard_error, np.nan)
    tables = [
        (interval.estimate, caption),
        *([(errors, "Standard errors")] if np.isfinite(errors).any() else []),
    ]
    return [
        matrix_table(values, axes[0], text, columns=axes[1], corner=corner)
        for values, text in tables
    ]


def _unseen_sections(fit: RecordEstimates, design: np.ndarray) -> list[Section]:
    """The latent classes, the initial distribution and the emissions."""
    model, sections = fit._model, []
    if model.membership is not None:
        axes, caption = (["share"], model.class_names), _at_reference(fit, model.membership)
        blocks = _with_errors(
            fit, lambda point: model.class_shares(point, design), axes, "class", caption
        )
        sections.append(Section("Latent classes", blocks))
    if model.opening is not None:
        axes, caption = (["share"], fit.states), _at_reference(fit, model.opening)
        blocks = _with_errors(
            fit, lambda point: model.initial(point, design), axes, "state", caption
        )
        sections.append(Section("Initial distribution", blocks))
    for number, column in enumerate(model.outcome_columns):

        def emission(point: np.ndarray, number: int = number) -> np.ndarray:
            return np.asarray(model.emission(number, point, design)[0])

        corner = "true state" if column else "true \\ seen"
        caption = _at_reference(fit, model.outcomes[number])
        blocks = _with_errors(
            fit, emission, (fit.states, model.parameter_names(number)), corner, caption
        )
        sections.append(Section(f"Emission of {column}" if column else "Emission matrix", blocks))
    return sections


def _random_blocks(fit: RecordEstimates) -> list[Passage]:
    if (effect := fit.random_effects) is None:
        return []
    facts = [
        (f"One for each {effect.by or 'subject'}, on", effect.target),
        (
            "Standard deviation",
            f"{effect.sd:.4f} (95% interval {effect.lower:.4g} to {effect.upper:.4g})",
        ),
        (
            "Test of no effect",
            f"likelihood ratio {effect.statistic:.2f}, {format_p(effect.p_value)}",
        ),
        (
            "Quadrature",
            f"{effect.nodes} nodes; doubling them changes {effect.quadrature_error:.1g}",
        ),
    ]
    note = (
        f"The matrices and {ratio_name(fit._model)}s are for a given effect. The measures and the "
        "diagram average over it."
    )
    level = f"The emission of {effect.column} is for a subject whose effect is 0."
    return [Facts(facts), Paragraph(note if effect.column is None else level)]


def _visit_blocks(fit: RecordEstimates, design: np.ndarray) -> list[Passage]:
    model, test = fit._model, fit.visit_test
    if model.visits is None:
        return []
    interval = delta_interval(
        lambda at: model.visit_chances(at, design)[:, 0], fit._estimate, "probability", 0.95
    )
    # The delta method gives an estimate of 0 or 1 no width, as if it were known.
    chance, is_fixed = interval.estimate, model.visits.exact & model.absorbing
    at_bound = (np.minimum(chance, 1 - chance) < _AT_A_BOUND) & ~is_fixed
    parts = chance, *(np.where(at_bound, np.nan, part) for part in interval[1:])
    rows = [
        (state, *(format_number(part[k], 5) for part in parts))
        for k, state in enumerate(model.states)
    ]
    verdict = "Too few states have a finite estimate to test whether visits depend on the state."
    if test is not None:
        verdict = (
            f"The test that visits do not depend on the state gives {test.statistic:.1f} on "
            f"{counted(test.degrees_of_freedom, 'degree')} of freedom, {format_p(test.p_value)}."
        )
    if at_bound.any():
        verdict += Message(" --intervals gives the limits of a chance of 0 or 1.")
    header = "state", "chance in a cycle", "s.e.", "95% lower", "upper"
    return [Table(header, rows, _at_reference(fit, model.visits.rows)), Paragraph(verdict)]


def _law_blocks(fit: RecordEstimates) -> list[Passage]:
    if fit._model.transitions.hazards is None:
        return []
    return [frame_table(fit._laws_at(fit.reference, 0.95, "delta"), fit._laws_caption)]


def _smooth_blocks(fit: RecordEstimates) -> list[Passage]:
    model, rows = fit._model, []
    worth, slots = entries_worth(model, fit._estimate), move_slots(model)
    for name, columns in model.design.smooths.items() if worth is not None else ():
        for interval, i, j in np.argwhere((slots[..., columns] >= 0).any(-1)):
            entries = slots[interval, i, j, columns]
            when = f" in interval {interval + 1}" if model.cuts else ""
            freedom = f"{np.asarray(worth)[entries[entries >= 0]].sum():.2f}"
            rows.append((f"{model.states[i]}:{model.states[j]}{when}", name, freedom))
    caption = "A straight line has 1 degree of freedom. The plots show the curves."
    return [Table(("move", "term", "effective degrees of freedom"), rows, caption)] if rows else []


def _factor_blocks(fit: RecordEstimates) -> list[Passage]:
    """Each other level of a covariate, or one unit more, against the reference."""
    design, rows = fit._model.design, []
    header: tuple[str, ...] = ()
    for name in design.variables if fit.coefficients else ():
        for other in design.alternatives(name, fit.reference[name]):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", NoticeWarning)
                    frame = fit._conversion_factors({name: other}, fit.reference, 0.95, "delta")
            except InputError:
                continue  # The fit has no valid matrix at that value.
            label = f"{name}={other:.6g}" if isinstance(other, float) else f"{name}={other}"
            rows += [
                (label, *row) for row in frame_table(frame.drop(columns=["lower", "upper"])).rows
            ]
            header = ("change", *frame.columns[:-4], "factor", "s.e.")
    caption = "The probability of each move, divided by that at the reference profile"
    return [Table(header, rows, caption)] if rows else []


def record_sections(fit: RecordEstimates) -> list[Section]:
    """Those that do not apply are empty."""
    design, is_piecewise = fit._model.design.encode([fit.reference]), "cuts" in fit._features
    ratio = ratio_name(fit._model)
    facts = [*fit._facts(), ("Optimality residual", f"{fit.optimality_residual:.2g}")]
    if fit.starts > is_piecewise:
        facts.append(("Starts", describe_starts(fit)))
    if fit.clusters:
        basis = fit.survey_design or f"{fit.clusters:,} clusters"
        facts.append(("Standard errors", f"robust, from {basis}"))
    plain = without_curves(fit._model, fit.coefficients)
    reading = [Paragraph(text) for text in [describe_acceleration(fit._model)] if text]
    doubt = [Paragraph("The search did not converge: this may not be a maximum.")]
    is_table = not (
        fit._model.transitions.link or fit.cuts or not fit._model.is_markov or fit._model.varies
    )
    return [
        fit.data.section(),
        candidates_section(fit.candidates),
        Section("Cut-points", _cut_blocks(fit) if fit.has_intervals else []),
        rates_section(fit, fit.reference, "one unit of the time column"),
        Section("Hazards", _law_blocks(fit)),
        *_matrix_sections(fit, design),
        oscillation_section(fit),
        *_unseen_sections(fit, design),
        Section("Random effect", _random_blocks(fit)),
        Section("Visits", _visit_blocks(fit, design)),
        Section("Covariates", [coefficient_table(plain, ratio), *reading] if plain else []),
        Section("Smooth terms", _smooth_blocks(fit)),
        *(
            Section(
                f"Covariates on {name}",
                [
                    coefficient_table(
                        coefficients, "" if np.isnan(coefficients[0].ratio) else "ratio", "of"
                    )
                ],
            )
            for name, coefficients in fit.other_coefficients.items()
        ),
        Section("Conversion factors", _factor_blocks(fit) if is_piecewise else []),
        Section("How far to trust it", [*([] if fit.converged else doubt), Facts(facts)]),
        modes_section(fit.modes, VARIED_HITS if is_table else None),
    ]
