"""Background mortality: a life table, read as the known risk of death in each cycle."""

from jaxmarkov.data.background.risks import (
    COLUMN,
    LifeTable,
    beyond_the_table,
    check_clocks,
    cycle_risks,
)
from jaxmarkov.data.background.sexes import matched_to_records

__all__ = [
    "COLUMN",
    "LifeTable",
    "beyond_the_table",
    "check_clocks",
    "cycle_risks",
    "matched_to_records",
    "read_life_table",
]


def read_life_table(source: object, columns: object, sheet: object = None) -> LifeTable:
    """``columns`` names those of the records that are not called age, sex and year."""
    # Most fits have no life table, and start sooner without its reader.
    from jaxmarkov.data.background.reading import read_published

    return read_published(source, columns, sheet)
