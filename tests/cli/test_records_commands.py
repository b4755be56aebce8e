import csv
import json
import os
import shutil
import subprocess
from html.parser import HTMLParser

import pandas as pd
import pytest

from jaxmarkov.cli.main import main
from tests.conftest import unavailable

LABELS = {"well": "<script>document.title='run'</script>", "ill": "=1+1", "dead": "$dead_"}
FIT = "piecewise visits.csv --cuts 2 --covariates treated"
pytestmark = pytest.mark.usefixtures("this_process")


@pytest.fixture
def run(relapse_records, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    relapse_records.replace({"state": LABELS}).to_csv("visits.csv", index=False)

    def command(line, status=0):
        code, (out, err) = main(line.split()), capsys.readouterr()
        assert code == status, err
        return out, err

    return command


def test_a_fit_is_saved_shown_compared_predicted_from_and_simulated(run, relapse_fit, tmp_path):
    out, err = run(
        f"{FIT} --save a.fit --json --bootstrap 4 --draws-output draws.csv --output matrix.csv"
    )
    assert err.startswith("Data")
    assert json.loads(out)["log_likelihood"] == pytest.approx(relapse_fit.log_likelihood)
    assert json.loads(run("show a.fit --json")[0]) == json.loads(out)
    run("piecewise visits.csv --cuts 2 --save b.fit")
    assert (
        json.loads(run("compare a.fit b.fit --json")[0])["likelihood_ratio_test"][
            "degrees_of_freedom"
        ]
        == 12
    )
    out, _ = run(
        "predict a.fit --measure life-expectancy --profile treated=1 --method likelihood --json"
    )
    expected = relapse_fit.life_expectancy(profile={"treated": 1}).upper[0]
    assert json.loads(out)["life_expectancy"][0]["upper"] == pytest.approx(expected, rel=1e-5)
    run("simulate a.fit --visits 0:12:6 --subjects 7 --profile treated=0 --output new.csv")
    assert pd.read_csv("new.csv").subject.nunique() == 7
    run("predict a.fit visits.csv --forecast 3 --output later.csv")
    for name in ("draws", "matrix", "new", "later"):
        cells = {
            cell
            for row in csv.reader((tmp_path / f"{name}.csv").read_text().splitlines())
            for cell in row
        }
        assert "=1+1" not in cells
        assert "'=1+1" in cells
    sums = pd.read_csv("draws.csv").groupby(["draw", "interval", "from"]).probability.sum()
    assert (sums - 1).abs().max() < 1e-12


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FIT} --save visits.csv", "is an input"),
        (f"{FIT} --report a --save a", "both --report and --save"),
        (f"{FIT} --measure survival", "needs --horizon"),
        (f"{FIT} --draws-output d.csv", "--draws"),
        ("panel missing.csv", "no such file"),
        ("hmm visits.csv --forecast 3", "--decode"),
        ("show visits.csv", "not a saved fit"),
    ],
)
def test_bad_input_has_status_2_and_no_traceback(run, line, message):
    out, err = run(line, 2)
    assert (out, message in err, "Traceback" in err) == ("", True, False)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_a_report_is_self_contained_and_labels_stay_text_in_a_browser(run, tmp_path):
    if (browser := shutil.which("chromium")) is None:
        unavailable("Chromium is not installed")
    run(f"{FIT} --report report.html")
    flags = (
        "--headless --disable-gpu --disable-background-networking --disable-component-update "
        "--no-first-run --dump-dom"
    )
    root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    arguments = [
        browser,
        *flags.split(),
        *root,
        f"--user-data-dir={tmp_path / 'browser'}",
        (tmp_path / "report.html").as_uri(),
    ]
    page = Page(
        subprocess.run(arguments, capture_output=True, text=True, timeout=120, check=True).stdout
    )
    sources = [
        own.get("src", own.get("href")) for _, own in page.tags if {"src", "href"} & own.keys()
    ]
    assert len(sources) == 9
    assert all(source.startswith("data:image/png") for source in sources)
    assert "script" not in dict(page.tags)
    for words in (
        *LABELS.values(),
        "cycles 4, 9, which were found by an exhaustive search",
        "Kaplan-Meier",
    ):
        assert words in page.text
