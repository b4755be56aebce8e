import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmarkov as jm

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
def test_a_version_1_file_gives_what_it_gave_when_it_was_written(family):
    fit, then = (
        jm.load(FIXTURES / f"{family}_v1.fit"),
        json.loads((FIXTURES / "v1.json").read_text())[family],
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
