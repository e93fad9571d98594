import matplotlib
import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, settings
from known_misses import MISSES, OCCASIONAL_MISSES

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        for name, miss in (MISSES | OCCASIONAL_MISSES).items():
            if item.name.startswith(name):
                item.add_marker(pytest.mark.xfail(reason=miss, strict=name in MISSES))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def field(rng):
    """A monthly (time, lat, lon) field with two patterns, one land cell and one bad month."""
    values = rng.normal(size=(48, 2)) @ rng.normal(size=(2, 20)) + 0.3 * rng.normal(size=(48, 20))
    values[7] += 40 * rng.normal(size=20)
    values = 280 + values.reshape(48, 4, 5)
    values[:, 0, 0] = np.nan
    coords = {
        "time": xr.date_range("2001-01-01", periods=48, freq="MS"),
        "lat": ("lat", [-30.0, 0.0, 30.0, 60.0], {"units": "degrees_north"}),
        "lon": np.arange(5) * 10.0,
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), name="sst", attrs={"units": "K"})
