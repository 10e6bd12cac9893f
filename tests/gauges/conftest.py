import pytest

import xkcde


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, saved_as="utf-8", **options):
        (tmp_path / "table.csv").write_bytes(text.encode(saved_as))
        return xkcde.read_gauges(tmp_path / "table.csv", units="mm", **options)

    return write_and_read
