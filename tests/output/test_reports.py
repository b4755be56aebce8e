"""Reports as a reader meets them: the answer first, the user's words, and no advice on flags."""

import html
import re
from itertools import combinations

import docx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxmarkov as jm
from jaxmarkov.cli.main import main
from jaxmarkov.output import figures
from jaxmarkov.output.reports.cautions import for_a_reader
from jaxmarkov.output.reports.decision_page import decision_panels
from jaxmarkov.results.wording import Wording
from jaxmarkov.summary import Facts

pytestmark = pytest.mark.filterwarnings("ignore::jaxmarkov.NoticeWarning")
MATRIX = [[0.9, 0.08, 0.02], [0.1, 0.75, 0.15], [0, 0, 1]]
ODD = "<script>=1+1 $x$ & \x07"
LABELS = {
    "title": f"Trial {ODD}",
    "currency": "$",
    "states": {"1": "Healthy", "2": ODD, "3": "Dead"},
    "covariates": {"Gender": "Sex", "rx": "Arm"},
    "levels": {"Gender": {"0": "men", "1": "women"}, "rx": {"Obs": "control", "Lev": "drug"}},
}
PLAN = {
    "horizon": 30,
    "threshold": 20000,
    "profile": {"Gender": 0, "age": 60},
    "rewards": {
        "cost": {"discount": 0.03, "states": {"2": 4000}},
        "qalys": {"discount": 0.03, "living": "1 - age / 300"},
    },
    "strategies": {"a": {"profile": {"rx": "Obs"}}, "b": {"profile": {"rx": "Lev"}}},
    "scenarios": {"Short": {"horizon": 10}},
    "labels": LABELS | {"strategies": {"a": "Usual care", "b": "New care"}},
}


@pytest.fixture(scope="module")
def fit():
    visits = pd.DataFrame({"subject": np.arange(2400) // 8, "time": np.arange(2400) % 8})
    visits = visits.assign(Gender=visits.subject % 2, treated=visits.subject // 2 % 2)
    records = jm.simulate(MATRIX, visits, coefficients={"1:2": {"treated": -0.6, "Gender": 0.3}})
    records = records.assign(rx=np.where(records.treated, "Lev", "Obs"), age=60 + records.time)
    terms = "Gender + relevel(rx, 'Obs') + age"
    records = pd.concat([records, records[:1]])
    return jm.fit_panel(records, covariates=terms, clock="age", cycle_length="1y")


@pytest.fixture(scope="module")
def decision(fit):
    return jm.decide(fit, PLAN, draws=200)


def text_of(path):
    """What a reader sees, in order."""
    if path.suffix == ".docx":
        return "\n".join(node.text or "" for node in docx.Document(path).element.iter("{*}t"))
    page = re.sub(r"<(style|title)>.*?</\1>", "", path.read_text("utf-8"), flags=re.DOTALL)
    assert "<script" not in page
    return html.unescape(re.sub(r"<[^>]*>", "\n", page))


@pytest.mark.parametrize(
    ("kind", "ending"),
    [("fit", "html"), ("life", "docx"), ("decision", "html"), ("decision", "docx")],
)
def test_a_report_opens_with_its_answer_in_the_users_words(kind, ending, fit, decision, tmp_path):
    path = tmp_path / f"report.{ending}"
    if kind == "decision":
        jm.write_report(decision, path)
        answer = (
            f"At $20,000 for a unit of qalys, {PLAN['labels']['strategies'][decision.best]} has"
        )
    elif kind == "life":
        table = fit.life_table(range(60, 90), strata="Gender", profile="rx=Obs")
        jm.write_report(fit, path, tables={"Life table": table}, labels=LABELS)
        total = table.query("state == 'total'").estimate.iloc[0]
        answer = f"At age 60, a subject (Sex: men) can expect {total:#.3g} more years"
    else:
        jm.write_report(fit, path, labels=LABELS)
        answer = f"is {fit.ratios().sort_values('p_value').ratio.iloc[0]:#.3g} ("
    body, appendix = text_of(path).split("\nAppendix\n")
    assert answer in body[:900]
    assert "Trial <script>=1+1 $x$ &" in body
    assert "Arm: drug versus control" in body
    assert re.findall(r"Gender|relevel|\brx\b|\bObs\b|--[a-z]+|\b1:2\b|: 2\d\d\d?\.", body) == []
    assert re.search(r"depended on Sex; Arm; age\.", body)
    assert fit.notices[0] in appendix
    if kind == "life":
        assert "These are the first 25 of 60 rows" in body


def test_a_long_table_is_folded(fit, tmp_path):
    table = fit.life_table(range(60, 90, 5), strata="Gender", profile="rx=Obs")
    jm.write_report(fit, tmp_path / "life.html", tables={"Life table": table})
    page = (tmp_path / "life.html").read_text("utf-8")
    unfolded = re.sub(r"<details>.*?</details>", "", page, flags=re.DOTALL)
    assert max(part.count("<tr>") for part in unfolded.split("<table")) <= 26
    assert f"A table of {len(table)} rows" in page


def test_plots_have_the_labels_and_no_legend_over_their_data(fit, decision):
    tables = {"Life table": fit.life_table([65, 70], strata="Gender", profile="rx=Obs")}
    chosen = [
        *figures.panels(fit, jm.check_fit(fit, group="rx"), tables=tables),
        *decision_panels(decision),
    ]
    chosen += figures.course_panels(fit, {}, {"profile": "rx=Lev", "versus": "rx=Obs"})
    for title, draw in chosen:
        figure = Figure(figsize=(5, 5), layout="constrained")
        with Wording.of(LABELS, [fit._model]).in_plots():
            ax = draw(figure.add_subplot())
        figure.draw_without_rendering()
        box = ax.get_legend().get_window_extent()
        others = [ax.bbox, *(text.get_window_extent() for text in (*ax.texts, ax.xaxis.label))]
        assert not any(box.overlaps(other) for other in others), title
        words = " ".join(
            text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text"))
        )
        assert re.findall(r"Gender|relevel|rx", words) == [], title
        assert ("At risk" in words) == title.startswith("Survival"), title
        if title == "State occupancy":
            assert ax.lines[0].get_xdata()[-1] == 100 - 65


@pytest.mark.parametrize("size", [4, 5])
def test_no_label_of_the_diagram_sits_where_arrows_cross(size):
    fit = jm.fit_counts(np.full((size, size), 10) + 200 * np.eye(size), 1)
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    ax = jm.plots.diagram(fit, figure.add_subplot())
    figure.draw_without_rendering()
    labels = [text.get_window_extent() for text in ax.texts[size:]]
    assert not any(one.overlaps(other) for one, other in combinations(labels, 2))
    paths = (arrow.get_transform().transform_path(arrow.get_path()) for arrow in ax.patches)
    arrows = [list(path.iter_bezier())[1][0](np.linspace(0, 1, 400)) for path in paths]
    for own, label in enumerate(labels):
        under = [k for k, points in enumerate(arrows) if label.padded(-2).count_contains(points)]
        assert under == [own]


@pytest.mark.parametrize(
    ("notice", "caution"),
    [
        (
            "Left out 4 rows that repeat (--cycle keeps both): 1406, 1535.",
            "Left out 4 rows that repeat.",
        ),
        ("--cycle has a unit, so times were taken as days.", "Times were taken as days."),
        ("It runs to infinity; --drop-term removes it. Give --x 2.", "It runs to infinity."),
        ("a.csv row 12 has a row that the fit finds odd. Check it.", ""),
        ("From the fit: It is flat. Do not report it. Add `at`.", "It is flat. Do not report it."),
    ],
)
def test_a_caution_keeps_the_finding_and_drops_the_advice(notice, caution):
    assert for_a_reader(notice) == caution


def test_a_label_for_nothing_gets_a_notice(fit):
    with pytest.warns(jm.NoticeWarning, match="states.sick labels nothing"):
        Wording.of({"states": {"sick": "Ill"}}, [fit._model])


@pytest.mark.parametrize(
    "labels",
    [
        {"strategies": {"a": "Care", "b": "Care"}},
        {"rewards": {"qalys": "cost"}},
        {"states": {"1": "Alive", "2": "Alive"}},
        {"levels": {"Gender": {"0": "1"}}},
    ],
)
def test_two_things_cannot_share_a_label(fit, labels):
    with pytest.raises(jm.InputError, match="would both be"):
        jm.decide(fit, PLAN | {"labels": labels}, draws=2)


def test_labels_replace_numbered_states_and_never_an_article_or_a_count(fit, decision, tmp_path):
    jm.write_report(decision, path := tmp_path / "a.html")
    text = text_of(path).split("\nAppendix\n")[0]
    assert "were compared in a discrete-time" in text
    assert "The cohort started in Healthy and" in text
    assert re.findall(r"\bin [123]\b(?!,\d)", text) == []
    facts = Facts([("Starts", "3"), ("Start", "3"), ("Start", "year 0, in 1 0.25, 3 0.75")])
    shown = [value for _, value in Wording.of(LABELS, [fit._model]).block(facts).items]
    assert shown == ["3", "Dead", "year 0, in Healthy 0.25, Dead 0.75"]


def test_the_answer_says_whom_it_is_for(fit, tmp_path):
    table = fit.survival(5, profile="rx=Lev,Gender=1,age=60", from_state="1")
    jm.write_report(fit, path := tmp_path / "a.html", tables={"Survival": table}, labels=LABELS)
    assert "are for Arm: drug, Sex: women, age 60, and for a start in Healthy." in text_of(path)


def test_the_answer_names_a_late_start_a_change_and_a_discount(fit, tmp_path):
    asked = {"profile": "rx=Lev,Gender=1,age=60", "path": "4:rx=Obs", "discount": 0.03}
    tables = {"Life expectancy": fit.life_expectancy(9, start=2, from_state="1", **asked)}
    jm.write_report(fit, path := tmp_path / "a.html", tables=tables, labels=LABELS)
    assert (
        "and from year 2 on. At time 4 the covariates change to Arm: control. They are discounted "
        "at 3% for 1 year." in text_of(path)
    )


@pytest.mark.parametrize("names", [("all", "low"), ("1", "2")])
def test_a_plans_labels_leave_headings_and_ordinary_words_alone(fit, names, tmp_path):
    inputs, (old, new) = ("effect", "ratio", "price", "low"), names
    paid = {"rewards": {"cost": {"once": " + ".join(inputs)}}, "price": "price"}
    labels = {name: f"<{name}>" for name in names}
    plan = PLAN | {
        "uncertain": {name: {"value": 500, "se": 90, "distribution": "gamma"} for name in inputs},
        "strategies": {old: {"profile": {"rx": "Obs"}}, new: {"profile": {"rx": "Lev"}, **paid}},
        "labels": {
            "strategies": {name: labels[name] for name in names},
            "inputs": {name: f"<an input, {name}>" for name in inputs},
        },
    }
    jm.write_report(jm.decide(fit, plan, draws=200), path := tmp_path / "a.html")
    headings = re.findall(r'<th scope="col"[^>]*>(.*?)</th>', path.read_text("utf-8"))
    assert {"effect", "ratio", "price", "low"} <= set(headings)
    assert [heading for heading in headings if "&lt;" in heading] == []
    text = text_of(path)
    for phrase in ("curve of all who had it", f"Strategy <{old}>", f"Further cost of <{new}>"):
        assert phrase in text
    assert f"\n<{new}>\n" in text
    assert "Input price: <an input, price>" in text


def test_the_report_of_one_group_names_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    visits = pd.DataFrame({"subject": np.arange(400) // 5, "time": np.arange(400) % 5})
    records = jm.simulate(MATRIX, visits)
    records.assign(site=np.where(records.subject % 2, "north", "south")).to_csv("a.csv")
    assert main(["panel", "a.csv", "--by", "site", "--report", "a.html"]) == 0
    assert text_of(tmp_path / "a-north.html").count("(site: north)") == 3
    (tmp_path / "a.toml").write_text('covariates.site = "Site"\nlevels.site.north = "North"')
    assert main(["panel", "a.csv", "--by", "site", "--save", "a.fit"]) == 0
    assert main(["show", "a-north.fit", "--labels", "a.toml", "--report", "b.html"]) == 0
    assert text_of(tmp_path / "b.html").count("(Site: North)") == 3


def test_the_answer_names_a_closing_age_a_target_and_each_sides_start(fit, tmp_path):
    def answer(title, table):
        jm.write_report(fit, path := tmp_path / "a.html", tables={title: table}, labels=LABELS)
        return text_of(path)

    text = answer("Life table", fit.life_table([60], closing_age=65, from_state="1"))
    assert re.search(r"more years \(.*?\) before age 65: .* for a start in Healthy\.", text)
    text = answer("First passage", fit.first_passage("3", 4))
    assert "First passage into Dead at exactly 4 years, and not before, is" in text
    table = fit.survival(4, profile="Gender=1", versus="Gender=0", from_state="1")
    table.attrs["versus_from_state"] = {"1": 0.5, "3": 0.5}
    assert "Healthy for Sex: women but in Healthy 0.5, Dead 0.5 for Sex: men" in answer("S", table)
