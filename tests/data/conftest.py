import pytest

from jaxmarkov.records.reading import Reading


@pytest.fixture
def read(tmp_path):
    """Prepare records for a fit, from the text of a file or from any other source."""

    def run(source, encoding="utf-8", **options):
        if isinstance(source, str):
            (path := tmp_path / "visits.csv").write_bytes(source.encode(encoding))
            source = path
        reading = Reading.recorded(source, options, "visits")
        return next(reading.cohorts(reading.histories))

    return run
