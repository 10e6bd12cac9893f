import warnings

import pytest

import xkcde


@pytest.fixture(autouse=True)
def _doubts_allowed():
    """Arid and short records raise fair doubts, which other tests look at."""
    with warnings.catch_warnings(action="ignore", category=xkcde.DataWarning):
        warnings.filterwarnings("ignore", ".*Zarr|The specified chunks separate")
        yield
