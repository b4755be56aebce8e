import pytest

from jaxmarkov.summary import Facts, Paragraph, Section, Summary, Table, format_number, matrix_table


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.0, "0"),
        (-0.0, "0"),
        (1.0, "1.0000"),
        (0.98190159, "0.9819"),
        (0.00033525, "0.000335"),
        (3.2e-9, "3.20e-09"),
        (0.9999968, "0.9999968"),
        (-581.13661, "-581.1366"),
        (float("nan"), "-"),
        (float("-inf"), "-inf"),
    ],
)
def test_numbers_keep_what_matters(value, text):
    assert format_number(value) == text


def test_layout():
    table = matrix_table([[0.5, 0.5], [0, 1]], ["well", "死亡"], "Monthly")
    facts = Facts([("n", "3"), ("seed", "0")])
    summary = Summary("Fit", [Section("Matrix", [table, facts]), Section("Empty", [])])
    assert str(summary).splitlines() == [
        "Fit",
        "===",
        "",
        "Matrix",
        "  Monthly",
        "  from \\ to    well    死亡",
        "  well       0.5000  0.5000",
        "  死亡            0  1.0000",
        "",
        "  n     3",
        "  seed  0",
    ]


def test_labels_are_literal():
    assert Table(["[bold]a\nb"], []).lines() == ["[bold]a\\nb"]
    assert Paragraph("\x1b[2J").lines() == ["\\x1b[2J"]
