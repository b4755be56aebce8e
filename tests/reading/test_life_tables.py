"""Simulated life tables in the layouts of national ones, against the law that made them."""

from itertools import pairwise

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from jaxmarkov.errors import InputError
from jaxmarkov.formulas.background_risk import cycle_risks
from jaxmarkov.formulas.functions import Categories
from jaxmarkov.reading.background.read_life_table import read_life_table
from jaxmarkov.reading.background.sexes import matched_to_records
from jaxmarkov.reading.files.table_sources import read_table

AGES = np.arange(101)


def law(age, sex):
    """Gompertz's hazard in the middle of a year of age."""
    return {"male": 3e-5, "female": 2e-5}[sex] * np.exp(0.095 * (np.asarray(age) + 0.5))


MEN, WOMEN = law(AGES, "male"), law(AGES, "female")
Q_MEN, Q_WOMEN = -np.expm1(-MEN), -np.expm1(-WOMEN)


def body(*columns):
    return [list(row) for row in zip(*(np.asarray(c).tolist() for c in columns), strict=True)]


def long(men=MEN, women=WOMEN, sexes=("male", "female"), ages=AGES):
    return body(ages, [sexes[0]] * len(ages), men) + body(ages, [sexes[1]] * len(ages), women)


def write(path, **sheets):
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(path)
    else:
        mark = {".csv": ",", ".txt": "   ", ".ssv": ";"}[path.suffix]
        lines = (mark.join(map(str, row)) for row in sheets["table"])
        text = "\n".join(lines)
        path.write_text(text.replace(".", ",") if mark == ";" else text, "utf-8")
    return path


def hazards(table, sex, ages=AGES):
    frame = {"age": np.asarray(ages, float), "sex": Categories(np.zeros(len(ages), int), (sex,))}
    return -np.log1p(-cycle_risks(table, frame, 1.0))


def assert_both_sexes(table, scale=1):
    np.testing.assert_allclose(hazards(table, "male"), scale * MEN, rtol=1e-9)
    np.testing.assert_allclose(hazards(table, "female"), scale * WOMEN, rtol=1e-9)


def says(table, words):
    return any(words in notice for notice in table["notices"])


BLANK, ALIVE = [""] * len(AGES), 100_000 - 900 * AGES
BANDS = [f"{age}\u2013{age + 1}" for age in AGES[:-1]] + ["100 and over"]
LAYOUTS = {
    "letters": [["Age", "M", "F"], *body(AGES, MEN, WOMEN)],
    "letters over units": [["Age", "M", "F"], ["-", "(per year)", "-"], *body(AGES, MEN, WOMEN)],
    "Spanish letters": [["Edad", "H", "M"], *body(AGES, MEN, WOMEN)],
    "both ends": [["age_from", "age_to", "M", "F"], *body(AGES, AGES + 1, MEN, WOMEN)],
    "remarks": [
        ["age", "mx_m", "mx_f", "remark"],
        *body(AGES, MEN, WOMEN, ["", "death rate smoothed"] * 50 + [""]),
    ],
    "words": [
        ["Nowhere, Death rates (period 1x1)"],
        [],
        ["Year", "Age", "Female", "Male", "Total"],
        *body([2020] * 101, [*AGES[:-1], "100+"], WOMEN, MEN, (MEN + WOMEN) / 2),
    ],
    "suffixes": [["x", "qx_f", "qx_m"], *body(AGES, Q_WOMEN, Q_MEN)],
    "unlike names": [["age", "Male mx", "Female death rate"], *body(AGES, MEN, WOMEN)],
    "titled probabilities": [
        ["Probabilities of dying"],
        ["Age (years)", "Men", "Women"],
        *body(BANDS, Q_MEN, Q_WOMEN),
    ],
    "side by side": [
        ["National life tables"],
        ["", "", "Females", "", "", "", "Males"],
        ["age", "qx", "lx", "", "age", "qx", "lx"],
        *body(AGES, Q_WOMEN, ALIVE, BLANK, AGES, Q_MEN, ALIVE),
    ],
    "titles lost": [["age", "mx", "age", "mx"], *body(AGES, WOMEN, AGES, MEN)],
    "sexes over symbols": [
        ["Exact age", "Male", "", "Female", ""],
        ["", "Death probability", "Number of lives", "Death probability", "Number of lives"],
        *body(AGES, Q_MEN, ALIVE, Q_WOMEN, ALIVE),
    ],
    "symbols over sexes": [
        ["", "Life expectancy", "", "qx", ""],
        ["Age", "Male", "Female", "Male", "Female"],
        *body(AGES, 80 - AGES / 2, 84 - AGES / 2, Q_MEN, Q_WOMEN),
    ],
    "units under symbols": [
        ["", "Males", "", "Females", ""],
        ["Age", "lx", "qx", "lx", "qx"],
        ["years", "no.", "rate", "no.", "rate"],
        *body(AGES, ALIVE, Q_MEN, ALIVE, Q_WOMEN),
    ],
    "stacked": [
        ["Table 1. Females", 2020],
        ["x", "q(x)"],
        *body(AGES, Q_WOMEN),
        ["Source: simulated"],
        [],
        ["Table 2. Males", 2020],
        ["x", "q(x)"],
        *body(AGES, Q_MEN),
    ],
    "captions": [["age", "mx"], ["Men"], *body(AGES, MEN), ["Women"], *body(AGES, WOMEN)],
    "notes": [
        ["age", "gender", "mx"],
        ["(years)", "", "(per person-year)"],
        *long(sexes="MF"),
        [],
        ["Source: simulated", 2020],
        ["These figures are provisional"],
    ],
    "scaled": [["age", "sex", "Death rate per 100 000"], *long(1e5 * MEN, 1e5 * WOMEN)],
    "scaled in units": [["age", "sex", "mx"], ["", "", "per 1000"], *long(1e3 * MEN, 1e3 * WOMEN)],
    "daily": [["age", "sex", "rate"], *long(MEN / 365.25, WOMEN / 365.25)],
    "surviving": [["_age", "sex", "prob"], *long(1 - Q_MEN, 1 - Q_WOMEN)],
    "database": [
        ["indicator", "age", "sex", "OBS_VALUE"],
        *(["lx", *row] for row in long(ALIVE, ALIVE)),
        *(["nMx", f"Y{age}", sex, value] for age, sex, value in long()),
    ],
}


@pytest.mark.parametrize("suffix", [".csv", ".ssv", ".xlsx"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_sex_gets_its_own_mortality(tmp_path, layout, suffix):
    rows = LAYOUTS[layout]
    assert_both_sexes(read_life_table(write(tmp_path / f"t{suffix}", table=rows), None))


def test_columns_may_be_aligned_with_spaces(tmp_path):
    table = read_life_table(write(tmp_path / "t.txt", table=LAYOUTS["words"]), None)
    assert_both_sexes(table)
    assert says(table, "were read as yearly rates")


@pytest.mark.parametrize("layout", ["letters", "titles lost", "notes", "daily", "database"])
def test_a_frame_reads_as_its_file(tmp_path, layout):
    frame = pd.read_csv(write(tmp_path / "t.csv", table=LAYOUTS[layout]))
    assert_both_sexes(read_life_table(frame, None))


def test_m_without_f_is_the_rate():
    table = read_life_table({"age": AGES, "m": MEN}, None)
    np.testing.assert_allclose(table["hazards"], MEN)
    assert not table["notices"]


def test_a_sheet_is_named_for_the_function_that_it_holds(tmp_path):
    def sheet(men, women):
        return [["Age", "Males", "Females"], *body(AGES, men, women)]

    alone = {"qx": sheet(Q_MEN, Q_WOMEN)}
    assert_both_sexes(read_life_table(write(tmp_path / "a.xlsx", **alone), None))
    path = write(tmp_path / "b.xlsx", ex=sheet(80 - 0.78 * AGES, 84 - 0.82 * AGES), **alone)
    assert_both_sexes(read_life_table(path, None))


def test_sheets_are_chosen_by_period_and_sex(tmp_path):
    def sheet(rates):
        return [["age", "mx"], *body(AGES, rates)]

    sheets = {
        "Contents": [["Life tables"], ["By age and sex"]],
        "Males 1990": sheet(2 * MEN),
        "Females 1990": sheet(2 * WOMEN),
        "Females 2020": sheet(WOMEN),
        "Males 2020": sheet(MEN),
    }
    path = write(tmp_path / "t.xlsx", **sheets)
    assert_both_sexes(table := read_life_table(path, None))
    assert says(table, 'not from "Males 1990", "Females 1990"')
    for chosen in ("males 1990,Females 1990", [3, 2]):
        assert_both_sexes(read_life_table(path, None, chosen), scale=2)
    assert says(read_life_table(path, None, "Males 2020"), "is used for every subject")
    with pytest.raises(InputError, match="Give `background_sheet` one of"):
        read_life_table(path, None, "2000")
    with pytest.raises(InputError, match='"Contents" has no column of ages'):
        read_life_table(path, None, "Contents")


def test_an_abridged_table_has_a_constant_rate_in_each_band():
    starts = np.r_[0, 1, 5:90:5]
    labels = [
        "<1 year",
        *(f"{a}-{b - 1} years" for a, b in pairwise(starts[1:])),
        "85+",
    ]
    total = np.add.reduceat(MEN, starts)[:-1]
    frame = {"Age group": labels, "nqx": np.r_[-np.expm1(-total), 1], "ex": [6.0] * len(labels)}
    expected = np.repeat(np.r_[total / np.diff(starts), 1 / 6], np.diff(starts, append=101))
    np.testing.assert_allclose(hazards(read_life_table(frame, None), "male"), expected)
    yearly = read_life_table({"age": labels, "yearly qx": Q_MEN[starts]}, None)
    np.testing.assert_allclose(yearly["hazards"], MEN[starts])


def test_an_open_last_age_is_not_certain_death_within_a_year():
    rows = long(np.r_[Q_MEN[:80], 1], np.r_[Q_WOMEN[:80], 1], ages=[*map(str, range(80)), "80+"])
    table = read_life_table(pd.DataFrame(rows, columns=["age", "sex", "qx"]), None)
    assert_both_sexes(table)
    assert says(table, "Gompertz")


def test_a_table_that_reaches_100_closes_there():
    table = read_life_table({"age": BANDS, "qx": np.r_[Q_MEN[:-1], 1]}, None)
    np.testing.assert_allclose(cycle_risks(table, {"age": AGES}, 1.0)[-2:], [Q_MEN[99], 1], 2e-6)
    assert says(table, "nobody lives beyond")


def test_blanks_among_centenarians_take_the_rate_before():
    table = read_life_table({"age": np.arange(103), "mx": [*MEN, ".", "."]}, None)
    np.testing.assert_allclose(hazards(table, "male", [100, 102]), MEN[100])
    assert says(table, "taken from the age before")


@pytest.mark.parametrize(
    ("name", "rates"), [("mx", MEN / 12), ("yearly mx", MEN / 365), ("mx", 0 * MEN + 1e-4)]
)
def test_rates_that_cannot_be_human_get_a_notice(name, rates):
    table = read_life_table({"age": AGES, name: rates}, None)
    np.testing.assert_array_equal(table["hazards"], rates)
    assert says(table, "It was used as it is")


def test_an_unused_column_gets_a_notice():
    table = read_life_table({"age": AGES, "mx": MEN, "qx": Q_MEN, "mx_smokers": 2 * MEN}, None)
    np.testing.assert_array_equal(table["hazards"], MEN)
    assert says(table, 'No use was made of "mx_smokers".')


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([["age", "mx_2010", "mx_2020"], *body(AGES, MEN, WOMEN)], "which is for whom"),
        ([["age", "region", "mx"], *long(sexes=("north", "south"))], 'one value of "region"'),
        ([["age", "qx"], *body(np.delete(AGES, 50), np.delete(Q_MEN, 50))], "no row for age 50"),
        ([["age", "mx"], [0, 0.01], ["04-Jan", 0.001], [5, 0.001]], "row 3 has no age"),
        ([["age", "mx"], [0, 0.01], [1, ""], [2, 0.001]], 'row 3 has no "mx"'),
        ([["age", "mx"], [0, 0.01], [1, 0.01], ["", 0.001]], "row 4 has no age"),
        ([["age", "qx"], [0, 0.01], [1, 0.001], ["2+", 1]], "gives no yearly rate"),
        ([["years", "mx"], [0, 0.01]], "no column of ages"),
        ([["Males"], ["age", "mx", "mx"], *body(AGES, 2 * MEN, MEN)], 'title for the sex "male"'),
        (
            [["Probability of surviving"], ["age", "M", "F"], *body(AGES, 1 - Q_MEN, 1 - Q_WOMEN)],
            "no column of mortality",
        ),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, rows, words):
    with pytest.raises(InputError, match=words):
        read_life_table(write(tmp_path / "t.csv", table=rows), None)


def saved(path, frame, labels):
    pyreadstat.write_dta(frame, path, variable_value_labels={"sex": labels} if labels else None)
    return path


def matched(tmp_path, own, theirs, *, own_labels=None, their_labels=None, stated=None):
    """``own`` and ``theirs`` are how the records and the table write male and female."""
    frame = pd.DataFrame(long(sexes=theirs), columns=["age", "sex", "mx"])
    table = read_life_table(saved(tmp_path / "t.dta", frame, their_labels), None)
    path = saved(tmp_path / "r.dta", pd.DataFrame({"sex": own}), own_labels)
    return matched_to_records(table, read_table(path, ["sex"], sheet=None, decimal=None), stated)


@pytest.mark.parametrize(
    ("own", "theirs", "options", "written"),
    [
        (["M", "F"], ["male", "female"], {}, None),
        (["H", "M"], ["M", "F"], {}, None),
        (["Man", "Woman"], [2, 1], {}, None),
        ([1, 2], [1, 2], {"own_labels": {1: "Male", 2: "Female"}}, ["Male", "Female"]),
        ([1, 2], [1, 2], {"own_labels": {1: "Mies", 2: "Nainen"}}, ["Mies", "Nainen"]),
        ([1, 2], [1, 2], {"their_labels": {1: "Male", 2: "Female"}}, None),
        ([1, 0], ["Males", "Females"], {"stated": "0=F,1=M"}, None),
        ([2, 1], [1, 2], {"stated": {2: 1, 1: 2}}, None),
    ],
)
def test_sexes_are_matched_however_they_are_written(tmp_path, own, theirs, options, written):
    table = matched(tmp_path, own, theirs, **options)
    for level, expected in zip(written or own, (MEN, WOMEN), strict=True):
        np.testing.assert_allclose(hazards(table, str(level)), expected)


@pytest.mark.parametrize(
    ("own", "theirs", "labels"),
    [([1, 2], ["M", "F"], None), ([0, 1], [1, 2], None), ([2, 1], [1, 2], {1: "F", 2: "M"})],
)
def test_codes_of_sexes_are_not_guessed(tmp_path, own, theirs, labels):
    with pytest.raises(InputError, match="`background_sexes="):
        matched(tmp_path, own, theirs, own_labels=labels)


def test_records_without_sexes_take_both_sexes_together(tmp_path):
    records = read_table({"age": [70]}, ["age"], sheet=None, decimal=None)
    table = read_life_table(write(tmp_path / "t.csv", table=LAYOUTS["words"]), None)
    np.testing.assert_allclose(
        matched_to_records(table, records, None)["hazards"], (MEN + WOMEN) / 2
    )
    assert "both sexes together" in records.notices[-1]
    table = read_life_table(write(tmp_path / "t.csv", table=LAYOUTS["letters"]), None)
    with pytest.raises(InputError, match='`background_columns="sex=NAME"`'):
        matched_to_records(table, records, None)


@pytest.mark.parametrize("is_for_one_year", [True, False])
def test_the_survivors_tell_selected_ages_from_bands(is_for_one_year):
    alive = 1e5 * np.exp(-np.r_[0, MEN.cumsum()])[:101:5]
    chances = Q_MEN[:100:5] if is_for_one_year else 1 - alive[1:] / alive[:-1]
    table = read_life_table(
        pd.DataFrame({"age": AGES[:100:5], "qx": chances, "lx": alive[:-1]}), None
    )
    expected = MEN[70] if is_for_one_year else MEN[70:75].mean()
    assert hazards(table, "male", [70]) == pytest.approx([expected])
    assert says(table, "is for one year") == is_for_one_year


@pytest.mark.parametrize(
    ("periods", "years"),
    [(["2010-2012", "2011-2013"], [2011, 2012]), (["2010-2014", "2015-2019"], [2010, 2015])],
)
def test_rolling_periods_are_for_their_middle_years(periods, years):
    rows = pd.concat(pd.DataFrame({"age": AGES, "mx": MEN, "year": period}) for period in periods)
    assert read_life_table(rows, None)["keys"]["year"].tolist() == years


def test_codes_that_are_matched_as_they_stand_get_a_notice():
    table = read_life_table(pd.DataFrame(long(sexes=(2, 1)), columns=["age", "sex", "mx"]), None)
    records = read_table(pd.DataFrame({"sex": [1, 2]}), ["sex"], sheet=None, decimal=None)
    matched_to_records(table, records, None)
    assert any('"2" has the higher mortality. If that is not men' in n for n in records.notices)
