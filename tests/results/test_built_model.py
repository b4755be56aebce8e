"""A model that is built from records, maximised as a function and turned back into a fit."""

import re
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree

import jaxmarkov as jm
from jaxmarkov.engine.device.blocks import filled_share
from jaxmarkov.runtime.compilation import tuned_jit as jit
from tests import oracle
from tests.results.test_differentiable import FAMILIES, fitted, records_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxmarkov.NoticeWarning"),
    pytest.mark.usefixtures("x64", "quick_compiling"),
]
MODEL = {"states": oracle.STATES, "exact": "dead", "covariates": "treated"}


@cache
def visits(seed=0):
    schedule = oracle.schedule(300, 4, longest=3)
    return jm.simulate(oracle.MATRIX, schedule, states=oracle.STATES, exact="dead", seed=seed)


@cache
def deaths():
    """One cycle each, so that the maximum is a closed form."""
    died = np.arange(40) % 4 == 0
    states = np.c_[["alive"] * 40, np.where(died, "dead", "alive")].ravel()
    frame = pd.DataFrame({"subject": np.arange(40).repeat(2), "time": [0, 1] * 40, "state": states})
    return frame, died


@pytest.mark.slow
def test_maximising_gives_the_ordinary_fit_and_its_life_table():
    model, fit = jm.build_model(visits(), **MODEL), jm.fit_panel(visits(), **MODEL)
    end = jit(model.maximise)(model.parameters, model.prepare(visits()))
    assert end.converged
    assert end.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-8)
    again = model.to_fit(end.parameters)
    assert again.converged
    for question in (lambda own: own.intervals(), lambda own: own.life_expectancy()):
        pd.testing.assert_frame_equal(question(again), question(fit), rtol=1e-6)


@pytest.mark.slow
def test_a_maximum_in_single_precision_becomes_a_converged_fit():
    with jax.enable_x64(False):
        model = jm.build_model(deaths()[0], absorbing="dead")
        start = jax.tree.map(lambda part: part + 2, model.parameters)
        end = jit(model.maximise)(start, model.prepare())
        fit = model.to_fit(jax.tree.map(lambda part: part + 1e-4, end.parameters))
    assert (end.converged, end.log_likelihood.dtype, fit.converged) == (True, np.float32, True)
    assert fit.transition_matrix[0, 1] == pytest.approx(0.25, abs=1e-9)


def test_a_point_that_is_no_maximum_stays_where_it_is_with_a_notice():
    model = jm.build_model(visits(), **MODEL)
    fit = model.to_fit(model.parameters)
    assert not fit.converged
    assert any("not a maximum" in notice for notice in fit.notices)
    found = fit.to_jax().parameters
    np.testing.assert_allclose(ravel_pytree(found)[0], ravel_pytree(model.parameters)[0], atol=1e-9)


@pytest.mark.slow
def test_the_optimum_has_the_closed_form_derivatives_in_the_weights_and_a_penalty():
    frame, died = deaths()
    model = jm.build_model(frame, absorbing="dead")
    data = model.prepare()

    def log_odds(weights, strength):
        def penalty(parameters):
            return strength * (parameters["transition"] ** 2).sum() / 2

        end = model.maximise(model.parameters, data.with_weights(weights), penalty)
        return end.parameters["transition"][0]

    value, (for_weights, for_strength) = jit(jax.value_and_grad(log_odds, (0, 1)))(np.ones(40), 0.0)
    information = 40 * 0.25 * 0.75
    assert value == pytest.approx(np.log(1 / 3))
    np.testing.assert_allclose(for_weights, (died - 0.25) / information, rtol=1e-6)
    assert for_strength == pytest.approx(-np.log(1 / 3) / information, rel=1e-6)


def test_weights_go_to_the_subjects_that_the_model_names():
    rows = {"subject": [30, 30, 5, 10, 10, 20, 20], "time": [0, 1, 0, 0, 1, 0, 1]}
    frame, given = pd.DataFrame(rows | {"state": [*"aaaabaa"]}), {5: 1, 10: 10, 20: 3, 30: 2}
    model = jm.build_model(frame, absorbing="b")
    assert sorted(model.subjects()) == [10, 20, 30]
    data = model.prepare(frame).with_weights([given[name] for name in model.subjects(frame)])
    even = jax.tree.map(jnp.zeros_like, model.parameters)
    assert jax.grad(model.total)(even, data)["transition"] == pytest.approx([10 - 15 / 2])
    for wrong in (model.weights, np.ones(7), np.ones((4, 1))):
        with pytest.raises(jm.InputError, match="but 4 subjects or groups were prepared"):
            data.with_weights(wrong)
    with pytest.raises(jm.InputError, match=r"the \.parameters of what maximise returned"):
        model.to_fit((even, 0.0, True))
    with pytest.raises(TypeError, match='only with kind="hmm"'):
        jm.build_model(frame, misclassify="adjacent")


def test_survey_weights_keep_their_scale_when_parts_are_prepared(tmp_path):
    frame = visits().assign(w=lambda rows: np.where(rows.subject < 150, 1, 9))
    fit = jm.fit_panel(frame, **MODEL, survey_weights="w")
    fit.save(tmp_path / "saved.fit")
    mean = frame.groupby("subject").w.first().mean()
    built = jm.build_model(frame, **MODEL, survey_weights="w")
    for model in (built, fit.to_jax(), jm.load(tmp_path / "saved.fit").to_jax()):
        for weight, part in frame.groupby("w"):
            data = model.prepare(part)
            np.testing.assert_allclose(data.weights[data.subject >= 0], weight / mean)
    with pytest.raises(jm.InputError, match="name one with `survey_weights`"):
        jm.fit_panel(frame, **MODEL, survey_weights="absent")


def test_a_saved_fit_scores_new_records_and_slices_add_up(tmp_path):
    fit = jm.fit_panel(visits(), **MODEL)
    fit.save(tmp_path / "saved.fit")
    model, new = jm.load(tmp_path / "saved.fit").to_jax(), visits(1)
    data, total = model.prepare(new), jit(model.total)
    wanted = oracle.log_likelihood(
        new, lambda row, _: oracle.matrix_of(fit, row), oracle.named(), exact=["dead"]
    )
    assert total(model.parameters, data) == pytest.approx(wanted, abs=1e-8)
    blocks = len(data.subject)
    assert blocks > 4
    parts = (jax.tree.map(lambda array, k=k: array[k : k + 1], data) for k in range(blocks))
    assert sum(total(model.parameters, part) for part in parts) == pytest.approx(wanted, abs=1e-8)
    refitted = model.to_fit(model.parameters, visits())
    assert refitted.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-8)
    with pytest.raises(jm.InputError, match="holds no data"):
        model.prepare()
    with pytest.raises(jm.InputError, match=r"Pass model\.prepare"):
        model.total(model.parameters, new)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_maximise_exports_for_cuda_with_no_callback(family):
    model = fitted(family).to_jax()
    data = model.prepare(records_of(family))
    assert filled_share(data) > 0.3
    exported = jax.export.export(jax.jit(model.maximise), platforms=["cuda"])(
        model.parameters, data
    )
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_stay_that_no_float_can_hold_has_its_logarithm_and_gradient(dtype):
    long = pd.DataFrame({"subject": 0, "time": [0, 5000], "state": "alive"})
    with jax.enable_x64(dtype == np.float64):
        model = jm.build_model(deaths()[0], absorbing="dead")
        parameters = {"transition": jnp.array([np.log(1 / 3)], dtype)}
        parameters = jax.tree.map(jnp.zeros_like, model.parameters) | parameters
        value, gradient = jit(jax.value_and_grad(model.total))(parameters, model.prepare(long))
    assert value.dtype == dtype
    assert value == pytest.approx(5000 * np.log(0.75), rel=1e-4)
    assert gradient["transition"][0] == pytest.approx(-5000 * 0.25, rel=1e-3)


def test_padding_has_no_weight():
    model = jm.build_model(visits(), **MODEL)
    data = model.prepare()
    assert (data.subject < 0).any()
    noisy = replace(data, weights=jnp.ones_like(data.weights))
    total = jit(model.total)
    assert total(model.parameters, noisy) == pytest.approx(total(model.parameters, data))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"kind": "counts"}, "kind"), ({"bootstrap": 5}, "no fit")],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.build_model(visits(), **options)
