"""`hist`, once mapped, has the mean, the wet fraction and the annual maxima of `ref`."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.helpers import DAYS, mean_annual_maximum

SEASON = 1 + 0.5 * np.cos(2 * np.pi * np.arange(len(DAYS)) / 365.25)[:, None]
BIASES = {
    "drizzle": lambda draw: draw(0.9) ** 0.6,
    "too dry": lambda draw: draw(0.15) * 2,
    "too heavy": lambda draw: draw(0.4) ** 1.4,
    "wrong seasons": lambda draw: draw(0.5) * (2 - SEASON) ** 2,
    "trace for dry": lambda draw: draw(0.2) + 1e-3,
}


@pytest.mark.parametrize("bias", BIASES)
@pytest.mark.parametrize("keep_change", [True, False])
@pytest.mark.parametrize("group", ["auto", "month", None])
def test_the_training_years_come_out_as_observed(bias, keep_change, group):
    random, shape = np.random.default_rng(0), (len(DAYS), 24)

    def draw(wet):
        return (random.random(shape) < wet) * random.gamma(0.7, 9, shape)

    ref, hist = (
        xr.DataArray(each, {"time": DAYS}, ("time", "cell"), attrs={"units": "mm"})
        for each in (draw(0.35) * SEASON, BIASES[bias](draw))
    )
    mapped = hist.kcde.map_quantiles(
        ref=ref, hist=hist, keep_change=keep_change, group=group, seed=0
    )
    assert mapped.notnull().all()
    assert_allclose(mapped.mean(), ref.mean(), 0.02)
    assert_allclose((mapped > 0).mean(), (ref > 0).mean(), 0.02)
    assert_allclose(mean_annual_maximum(mapped).mean(), mean_annual_maximum(ref).mean(), 0.05)
