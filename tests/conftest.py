import contextlib

import dask
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings

from tests.references import daily, rain

# The laws are tried on a few seeded cases. `--hypothesis-profile=long` tries 500 fresh ones each.
_UNHURRIED = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile(
    "quick",
    max_examples=12,
    derandomize=True,
    phases=[Phase.explicit, Phase.generate],
    **_UNHURRIED,
)
settings.register_profile(
    "long", max_examples=500, derandomize=False, phases=list(Phase), **_UNHURRIED
)
settings.load_profile("quick")


@pytest.fixture
def never_computing():
    """Return a context in which any dask computation fails."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed early")

    @contextlib.contextmanager
    def context():
        with dask.config.set(scheduler=refuse):
            yield

    return context


@pytest.fixture
def grid():
    """Twelve synthetic years on a 2 × 3 grid, laid out as in a file."""
    record = daily(rain((2, 3, 4383)), dims=("lat", "lon", "time")).transpose("time", ...)
    return record.assign_coords(lat=[10.0, 11.0], lon=np.arange(3.0))


@pytest.fixture
def series():
    return daily(rain(1500, seed=1))
