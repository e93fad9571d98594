"""What the places around a feature say of its values."""

import laws
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter


def weather(rng, n=30):
    """Smooth, but with far more modes than samples, so that a history cannot predict itself."""
    values = gaussian_filter(rng.normal(size=(n, 50, 50)), (0, 2, 2), mode="wrap")
    coords = {"time": np.arange(n), "y": np.arange(50), "x": np.arange(50)}
    return xr.DataArray(values / values.std(), coords)


def listed(data):
    cells, found = laws.fit(data).outlier_cells, np.zeros(data.shape, dtype=bool)
    found[cells.time, cells.y, cells.x] = True
    return found


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_neighbours_show_errors_that_a_history_cannot(rng, gaps):
    data = weather(rng).where(lambda x: rng.random(x.shape) >= gaps)
    wrong = (rng.random(data.shape) < 0.002) & data.notnull().values
    spoilt = data + 4 * wrong * rng.choice([-1, 1], data.shape)
    found = listed(spoilt)
    assert found[wrong].mean() > 0.75
    assert found[~wrong].sum() <= 2
    without_places = laws.fit(laws.rows_of(spoilt), residual="diagonal")
    assert without_places.diagnostics.n_outlier_cells < found.sum()


def test_a_front_and_a_quiet_cell_among_loud_ones_hold_no_errors(rng):
    data = weather(rng)
    data[:, 10, 10] = 1e-3 * rng.normal(size=30)
    data[:, :, :25] += 3 * rng.normal(size=(30, 1, 1))
    assert not listed(data).any()


@pytest.mark.parametrize("n", [60, 300])
def test_a_quiet_cell_keeps_events_of_its_neighbours_size(rng, n):
    data, events = weather(rng, n)[:, :12, :12], rng.choice(n, n // 12, replace=False)
    data[:, 5, 5] = 1e-4 * rng.normal(size=n)
    data[events, 5, 5] = rng.uniform(0.3, 1, events.size)
    assert not listed(data).any()
    assert (laws.fit(data, standardize=True).trust == 1).all()
    data[events[0], 5, 5] = 20
    assert np.argwhere(listed(data)).tolist() == [[events[0], 5, 5]]


def test_units_order_and_chunks_change_nothing(rng):
    data = weather(rng, 20)[:, :30, :30]
    assert laws.worst_change(data + 4 * (rng.random(data.shape) < 0.002)) < 1e-6


def test_a_growing_spike_loses_its_trust_gradually(rng):
    data = weather(rng, 20)[:, :16, :16]
    spike = rng.random(data.shape) < 0.002
    assert laws.worst_cliff(lambda t: data + 5 * t * spike, steps=4, residual="local") <= 0.05
