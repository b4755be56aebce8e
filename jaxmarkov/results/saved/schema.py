"""Version 2 of the saved fit, written out.

A file is a zip archive of NumPy arrays. The array ``header`` is UTF-8 JSON with the keys
``format``, ``version``, ``written_by``, ``kind`` (one of ``KINDS``) and ``fit``, a record of that
kind. A record is an object with the keys listed here, each followed by its type:

- ``int``, ``bool``, ``str``: as in JSON. A ``fraction`` is text such as ``"3/2"``.
- ``float``: a number, or ``"nan"``, ``"inf"`` or ``"-inf"``.
- ``floats``, ``ints``, ``bools``: the name of an array in the archive. A digit is its rank.
- ``tree``: nested values, in which ``{"array": name}``, ``{"tuple": items}``, ``{"float": text}``
  and ``{"pairs": items}``, for a mapping, stand for what JSON lacks.
- ``T[]`` is a list, ``T{}`` an object with text keys, and ``T?`` may be null or absent.

A later release may add a key that ends in ``?``. Any other change needs a new version.
"""

import re
from dataclasses import fields

FORMAT = "jaxmarkov fit"
FORMAT_VERSION = 2
KINDS = ("counts", "grid", "panel", "piecewise", "hmm")
PLAIN = {"int": int, "bool": bool, "str": str}
ARRAY = re.compile(r"(float|int|bool)s(\d?)")

_FIT = """states:str[] log_likelihood:float converged:bool n_parameters:int n_observations:float?
    notices:str[] seed:int settings:tree{} data_hash:str bootstrap:draws? draws:draws? model:model
    estimate:estimate sized:bool limits:limits[] transition_matrix:floats2 modes:mode[] starts:int
    failed:int optimality_residual:float flat_moves:str[] oscillates:bool"""
_COUNTS = f"""{_FIT} standard_errors:floats2? cycles:fraction[] plateau:int unfinished:int
    saturated_log_likelihood:float proven_global:bool observed_matrices:floats3
    fitted_matrices:floats3 frobenius_distances:tree root_diagnosis:str? roots:floats2[]?
    roots_note:str? steady_fit:counts? upper_bound:float? boxes:int? between_tables_gap:float?
    agreement_test:test? shortcuts:shortcut[]?"""
_RECORDS = f"""{_FIT} data:data observed:str exact:str[] link:str? coefficients:coefficient[]
    standard_errors:floats candidates:candidate[] steady_fit:panel? cuts:int[]
    transition_matrices:floats3 cuts_estimated:bool exhaustive:bool min_length:int?
    cut_profiles:cut_profile[] cut_surface:cut_profile? cut_test:cut_test? reference:tree{{}}
    class_shares:floats1 class_matrices:floats3 other_coefficients:coefficient[]{{}}
    initial:floats1? observed_states:str[]? emission_matrix:floats2? emission:floats1{{}}?
    emissions:floats1{{}}{{}} window:int? substate_matrices:floats3? random_effects:random_effects?
    visit_probabilities:floats1? visit_test:test? clusters:int? survey_design:str?
    effective_parameters:float?"""

_WRITTEN = {
    "counts": _COUNTS,
    "grid": f"""{_COUNTS} resolution:int? grid_size:int solver:str optimal:int near_top:int
        mean_iterations:float histogram:histogram sample:end_points refinement:refinement?
        off_plateau:refinement? default_search:refinement? found_by:str? early_ends:early_ends?""",
    "panel": _RECORDS,
    "piecewise": _RECORDS,
    "hmm": _RECORDS,
    "model": """states:str[] transitions:rows start:floats1 cuts:int[] earliest:int substeps:int
        design:design centre:floats1 spread:floats1 membership:rows? observation:observation?
        opening:rows? outcomes:outcome[] substates:int[]? timescale:timescale?
        cycle_in_units:float? coverage:coverage? random:random? visits:visits?
        precision:floats1?""",
    "random": "moves:bools2 intercepts:ints1 entry:int nodes:int by:str? outcome:int? unit:float?",
    "visits": "rows:rows exact:bools1",
    "random_effects": """moves:str[] by:str? sd:float standard_error:float lower:float upper:float
        statistic:float p_value:float nodes:int quadrature_error:float column:str?""",
    "test": "statistic:float degrees_of_freedom:int p_value:float",
    "rows": """base:floats2 room:floats2 free:bools2 reference:bools2 entries:ints3 slots:ints4
        link:str? hazards:hazards? offsets:bools4?""",
    "hazards": "names:str[] law:ints2 shapes:ints3 typical:float column:int",
    "design": """formula:str columns:str[] factors:str[][] levels:tree typical:tree state:tree
        clocks:float{}? background:tree? has_state_time:bool?""",
    "timescale": "cycle_days:float? clock:str? origin:float rate:float is_calendar:bool",
    "coverage": """entry_times:int[] follow_up:int last_time:int ranges:float[]{}
        at_entry:float[]{} first_states:floats2? prevalence:floats2? knots:float[]{}?
        entrants_by_age:observed_shares? prevalence_by_age:observed_shares? weight_unit:float?""",
    "observed_shares": """variables:str[] groups:floats2 clock:str? ages:floats1 observed:floats3
        expected:floats3 entered:floats2 left:floats2 worth:float""",
    "observation": """structure:structure labels:str[] shows:bools2 terminal:bools1 exact:bools1
        kinds:str[] columns:str?[] levels:str[][]""",
    "structure": "states:str[] allowed:bools2 fixed:floats2 min_stay:float adjacent:bool",
    # A categorical outcome has rows, and a numeric one has the other keys. A joint one has its
    # centres and spreads as the two rows of scales.
    "outcome": """kind:str rows:rows? entries:ints2? slots:ints2? centre:float? spread:float?
        scales:floats2? offsets:bools2?""",
    "estimate": """point:floats1 simplex:ints1 factor:floats2 ridges:floats2 gradient:floats1
        hessian:floats2 clusters:int? strata:int?""",
    "limits": "level:float entries:ints1 points:floats3 unbounded:bools2",
    "draws": """method:str count:int failed:int seed:int cuts:ints2 r_hat:float?
        effective_sample_size:float? points:floats2""",
    "mode": "log_likelihood:float transition_matrix:floats2 hits:int",
    "shortcut": """method:str transition_matrix:floats2 log_likelihood:float loss:float
        largest_error:float frobenius_distance:float is_permitted:bool""",
    "candidate": """model:str log_likelihood:float n_parameters:int aic:float? bic:float?
        converged:bool held_out:float? held_out_error:float?""",
    "coefficient": """from:str to:str term:str interval:int? estimate:float standard_error:float
        ratio:float lower:float upper:float status:str""",
    "data": """subjects:int rows:int gaps:float[] times:int[] labels:str[] moves:floats2
        left_out:left_out[]""",
    "left_out": "reason:str rows:ints1",
    "cut_profile": "times:ints1 log_likelihoods:floats",
    "cut_test": "cuts:int[] statistic:float p_value:float replicates:int",
    "histogram": "log_likelihoods:floats1 starts:ints1",
    "end_points": "log_likelihoods:floats1 gradients:floats distances:floats",
    "early_ends": "starts:int checked:int elsewhere:int",
    "refinement": "starts:int hits:int gain:float",
}

RECORDS: dict[str, dict[str, str]] = {
    name: dict(item.split(":") for item in text.split()) for name, text in _WRITTEN.items()
}
"""Each record's keys and their types."""


def attribute_of(holder: type, key: str) -> str:
    """The attribute for a key may be private, or avoid a word of Python's."""
    names = {part.name for part in fields(holder)}
    return next(name for name in (key, f"_{key}", f"{key}_") if name in names)
