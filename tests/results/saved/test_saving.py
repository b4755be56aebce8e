import io
import json
import tracemalloc
import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmarkov as jm
from benchmarks.fuzz import is_accepted
from jaxmarkov.results.loading.record_reader import CLASSES
from jaxmarkov.results.saved.schema import RECORDS
from jaxmarkov.runtime.archive import pack, unpack

FIXTURES = Path(__file__).with_name("fixtures")


def test_a_fit_comes_back_whole_without_its_subjects(relapse_records, tmp_path):
    named = relapse_records.assign(subject="patient-" + relapse_records.subject.astype(str))
    fit = jm.fit_piecewise(named, cuts=2, covariates="treated", states="well,ill,dead", bootstrap=3)
    fit.save(tmp_path / "a.fit")
    loaded = jm.load(tmp_path / "a.fit")
    assert (loaded.to_dict(), str(loaded)) == (fit.to_dict(), str(fit))
    pd.testing.assert_frame_equal(loaded.intervals(), fit.intervals())
    pd.testing.assert_frame_equal(
        loaded.draw_matrices(profile="treated=1"), fit.draw_matrices(profile="treated=1")
    )
    assert jm.compare([fit, loaded]).delta_aic.tolist() == [0, 0]
    assert b"patient-" not in (tmp_path / "a.fit").read_bytes()
    for needs_data in (
        loaded.decode,
        lambda: loaded.resample(bootstrap=2),
        lambda: jm.check_fit(loaded),
    ):
        with pytest.raises(jm.InputError, match="saved fit"):
            needs_data()


@pytest.mark.filterwarnings("ignore::jaxmarkov.NoticeWarning")
@pytest.mark.parametrize("family", ["counts", "grid", "panel", "piecewise", "hmm"])
@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_file_gives_what_it_gave_when_it_was_written(family, version):
    fit, then = (
        jm.load(FIXTURES / f"{family}_{version}.fit"),
        json.loads((FIXTURES / f"{version}.json").read_text())[family],
    )
    assert set(then["keys"]) <= fit.to_dict().keys()
    assert f"{then['log_likelihood']:.4f}" in str(fit)
    np.testing.assert_allclose(
        fit.life_expectancy().iloc[0, 1:].astype(float), then["life_expectancy"], rtol=1e-6
    )
    np.testing.assert_allclose(fit.intervals().upper.sum(), then["sum_of_upper_limits"], rtol=1e-6)


def test_damaged_and_newer_files_are_explained(tmp_path):
    content, path = (FIXTURES / "counts_v1.fit").read_bytes(), tmp_path / "a.fit"
    flipped = content[:500] + bytes([content[500] ^ 1]) + content[501:]
    for damaged in (b"", b"subject,time", content[:-40], flipped):
        path.write_bytes(damaged)
        with pytest.raises(jm.InputError, match="damaged"):
            jm.load(path)
    header, buffer = json.dumps({"format": "jaxmarkov fit", "version": 3}), io.BytesIO()
    np.save(buffer, np.frombuffer(header.encode(), np.uint8))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.npy", buffer.getvalue())
    with pytest.raises(jm.InputError, match=r"version 3.*Upgrade"):
        jm.load(path)


@pytest.mark.parametrize("record", CLASSES)
def test_the_schema_covers_every_field_but_those_that_hold_the_data(record):
    names = {field.name.strip("_") for field in fields(CLASSES[record]) if field.init}
    assert names - {"problem", "cohort"} == RECORDS[record].keys()


def test_a_damaged_fit_is_usable_or_refused_in_bounded_memory(tmp_path):
    assert 5 < sum(is_accepted("saved_fits", seed, tmp_path) for seed in range(40)) < 35


@pytest.mark.parametrize(
    ("record", "key", "value"), [(None, "cuts", [9_000_000]), ("observation", "kinds", [])]
)
def test_parts_that_disagree_are_refused_on_loading(record, key, value, tmp_path):
    arrays = unpack((FIXTURES / "hmm_v2.fit").read_bytes())
    header = json.loads(arrays["header"].tobytes())
    header["fit"]["model"].get(record, header["fit"]["model"])[key] = value
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    (tmp_path / "a.fit").write_bytes(pack(arrays))
    with pytest.raises(jm.InputError, match="damaged"):
        jm.load(tmp_path / "a.fit")


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_call_in_a_saved_formula_is_refused_and_not_run(version, tmp_path):
    arrays, mark = unpack((FIXTURES / f"panel_{version}.fit").read_bytes()), tmp_path / "ran"
    header, call = (
        json.loads(arrays["header"].tobytes()),
        f"I(['`', open({str(mark)!r}, 'w'), '`'])",
    )
    if version == "v1":
        design = header["fit"]["fields"]["_model"]["fields"]["design"]["fields"]
    else:
        design = header["fit"]["model"]["design"]
    design["formula"] += f" + {call}"
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    (tmp_path / "a.fit").write_bytes(pack(arrays))
    with pytest.raises(jm.InputError, match=r"damaged.*formula"):
        jm.load(tmp_path / "a.fit")
    assert not mark.exists()


@pytest.mark.parametrize("name", ["a.fit", "checkpoint.npz"])
def test_the_size_limit_applies_before_an_archive_is_unpacked(name, tmp_path):
    arrays, size = unpack((FIXTURES / "counts_v2.fit").read_bytes()), 30_000_000
    search_grid, load = jm.search_grid, jm.load
    with (tmp_path / name).open("wb") as file:
        np.savez_compressed(file, unused=np.zeros(size, np.uint8), **arrays)
    readers = {
        "a.fit": lambda: load(tmp_path / name),
        "checkpoint.npz": lambda: search_grid(
            [[8, 2], [1, 9]], cycles=2, resolution=4, checkpoint=tmp_path
        ),
    }
    tracemalloc.start()
    try:
        with pytest.raises(jm.InputError, match="damaged"):
            readers[name]()
        assert tracemalloc.get_traced_memory()[1] < size / 3
    finally:
        tracemalloc.stop()


def test_a_saved_fit_with_a_random_effect_visits_and_clusters_keeps_its_figures():
    folder = Path(__file__).with_name("fixtures")
    fit, kept = jm.load(folder / "mixed_v2.fit"), json.loads((folder / "mixed_v2.json").read_text())
    assert fit.to_dict()["random_effects"] == kept["random_effects"]
    np.testing.assert_allclose(fit.intervals()["upper"], kept["upper"])
    np.testing.assert_allclose(fit.survival(5)["lower"], kept["survival"])
    patient = {"subject": [1, 1], "time": [0, 3], "y": [0.2, 1.1], "z": [0.4, None]}
    np.testing.assert_allclose(fit.prognosis(patient, level=None)["p_ill"], kept["p_ill"])


def test_a_penalised_survey_fit_of_rates_opens_whole():
    fit = jm.load(FIXTURES / "rates_v2.fit")
    written, rates = json.loads((FIXTURES / "rates_v2.json").read_text()), fit.rates({"z": 1.0})
    assert (fit.aic, fit.survey_design) == (pytest.approx(written["aic"]), written["survey_design"])
    assert rates.estimate.tolist() == pytest.approx(written["rates"])
    assert rates.upper.tolist() == pytest.approx(written["upper"], rel=1e-5)


@pytest.mark.filterwarnings("ignore::jaxmarkov.NoticeWarning")
@pytest.mark.parametrize("name", ["laws", "readings"])
def test_fits_with_laws_offsets_trials_and_a_random_level_open_whole(name):
    fit = jm.load(FIXTURES / f"{name}_v2.fit")
    written = json.loads((FIXTURES / f"{name}_v2.json").read_text())
    assert fit.intervals().upper.tolist() == pytest.approx(written["upper"], rel=1e-5)
    assert fit.occupancy(6).estimate.tolist() == pytest.approx(written["occupancy"])
    outlook = fit.prognosis(written["patient"], level=None).select_dtypes(float).fillna(0)
    assert outlook.to_numpy().ravel().tolist() == pytest.approx(written["prognosis"])
