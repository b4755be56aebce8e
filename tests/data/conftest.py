import pytest

from jaxmarkov.cohort.preparation import prepare_cohort


@pytest.fixture
def read(tmp_path):
    """Prepare records for a fit, from the text of a file or from any other source."""

    def run(source, encoding="utf-8", **options):
        if isinstance(source, str):
            (path := tmp_path / "visits.csv").write_bytes(source.encode(encoding))
            source = path
        return prepare_cohort(source, options, "visits")

    return run
