"""The real cohorts, through the command line with default settings."""

import json

import numpy as np
import pytest

from jaxmarkov.cli.main import main


def run(reference, capsys, case, *more):
    command, *flags = case["arguments"].split()
    assert main([command, str(reference / case["file"]), *flags, *more, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("number", range(7))
@pytest.mark.parametrize("backend", ["numpy", pytest.param("jax", marks=pytest.mark.slow)])
@pytest.mark.usefixtures("this_process")
def test_visits(reference, capsys, number, backend):
    case = json.loads((reference / "visits.json").read_text())[number]
    fit = run(reference, capsys, case, "--backend", backend)
    assert fit["log_likelihood"] == pytest.approx(case["log_likelihood"], abs=1e-3)
    for key in case.keys() & {"transition_matrix", "emission_matrix", "initial"}:
        np.testing.assert_allclose(fit[key], case[key], atol=2e-4)
    for key in case.keys() & {"mean", "sd"}:
        np.testing.assert_allclose(fit["emission"][key][:2], case[key], atol=1e-2)
    if "mean" in case:
        assert fit["modes"][1]["log_likelihood"] == pytest.approx(-27569.62, abs=0.01)
    for c in fit["coefficients"]:
        expected = case["coefficients"][f"{c['from']}:{c['to']}"]
        assert (
            c["status"] == "infinite"
            if expected < -20
            else c["estimate"] == pytest.approx(expected, abs=1e-3)
        )


@pytest.mark.parametrize("first", [0, 5])
@pytest.mark.usefixtures("this_process")
def test_cuts(reference, capsys, first):
    cases = json.loads((reference / "changes.json").read_text())[first : first + 5]
    fit = run(
        reference,
        capsys,
        cases[0] | {"arguments": cases[0]["arguments"].replace("--cuts 0", "--cuts 0-4")},
    )
    assert fit["exhaustive"]
    for case, found in zip(cases, fit["candidates"], strict=True):
        assert found["log_likelihood"] == pytest.approx(case["log_likelihood"], abs=1e-3)
        places = ", ".join(map(str, case["cuts"]))
        assert found["model"] == (f"cuts at {places}" if places else "no cuts")
    assert (
        fit["cuts"]
        == min(zip(fit["candidates"], cases, strict=True), key=lambda pair: pair[0]["bic"])[1][
            "cuts"
        ]
    )


@pytest.mark.parametrize(
    "name",
    ["clock", pytest.param("hidden clock", marks=pytest.mark.slow), "hidden cut", "substates"],
)
@pytest.mark.parametrize("backend", ["numpy", pytest.param("jax", marks=pytest.mark.slow)])
@pytest.mark.usefixtures("this_process")
def test_composed(reference, capsys, name, backend):
    (case,) = (
        c for c in json.loads((reference / "composed.json").read_text()) if c["name"] == name
    )
    fit = run(reference, capsys, case, "--backend", backend)
    assert fit["log_likelihood"] == pytest.approx(case["log_likelihood"], abs=1e-3)
