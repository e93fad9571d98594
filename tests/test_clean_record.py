import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from covrobust import CovrobustWarning, clean_record, plot, robust_climatology
from covrobust.climatology import normals
from covrobust.climatology.cycle import Cycle
from covrobust.climatology.day import Day

pytestmark = pytest.mark.filterwarnings("ignore:Extremes that may be real")
GOOD, FILLED, WILD, LASTING, BAD_SAMPLE = range(5)


def network(years=20, d=8, noise=0.4, seed=0):
    """Monthly temperatures that share their weather, which is wilder in winter."""
    rng, time = np.random.default_rng(seed), xr.date_range("1991", periods=12 * years, freq="MS")
    winter = np.cos((time.month.values - 1) * np.pi / 6)[:, None]
    weather = 2 * rng.normal(size=(time.size, 1)) + noise * rng.normal(size=(time.size, d))
    values = rng.uniform(5, 15, d) - rng.uniform(8, 12, d) * winter + (1 + winter / 2) * weather
    return xr.DataArray(values, {"time": time, "station": range(d)}, attrs={"units": "degC"})


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def covered(record, truth, where):
    return (abs(record.cleaned - truth) <= 1.645 * record["std"]).where(where)


@pytest.fixture(scope="module")
def faulty():
    data = (truth := network(d=12)).copy()
    data[10, 0], data[30:34, 1], data[200, 6] = np.nan, -999, np.inf
    data[50, 2] += 12
    data[100:124, 3] += 9
    data[150:168, 4] = data[150, 4]
    data[70] += 40 * np.random.default_rng(1).normal(size=12)
    data[:, 11] = np.nan
    return truth, data, clean_record(data)


def test_each_fault_gets_its_flag_and_is_replaced(faulty):
    truth, data, record = faulty
    flags = np.zeros(data.shape)
    flags[10, 0], flags[30:34, 1], flags[50, 2], flags[200, 6] = FILLED, WILD, WILD, WILD
    flags[100:124, 3], flags[150:168, 4], flags[70], flags[:, 11] = LASTING, LASTING, BAD_SAMPLE, -1
    assert_array_equal(record.flag.drop_isel(time=70), np.delete(flags, 70, 0))
    assert np.isin(record.flag[70, :11], (WILD, BAD_SAMPLE)).all()
    assert_array_equal(record.cleaned, data.where(flags == GOOD, record.expected))
    assert_array_equal(record.trust < 0.5, flags > FILLED)
    assert rms((record.cleaned - truth).where(flags > GOOD).drop_isel(time=70)) < 0.7
    assert rms((record.cleaned - truth)[70] / record["std"][70]) < 3
    assert rms(record.normal - robust_climatology(truth)) < 0.25
    assert record.cleaned[:, 11].isnull().all() and data[50, 2] == truth[50, 2] + 12


def test_it_is_a_plain_dataset_that_survives_netcdf(faulty, tmp_path):
    record = faulty[2]
    assert type(record) is xr.Dataset and record["std"].attrs == {"units": "degC"}
    assert record.flag.flag_meanings.split()[LASTING] == "lasting_fault"
    record.to_netcdf(tmp_path / "record.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "record.nc"), record)


def test_trusted_values_stay(faulty):
    data = faulty[1]
    record = clean_record(data, trusted={"station": [1, 2, 4]})
    assert_array_equal(record.cleaned[:, [1, 2, 4]], data[:, [1, 2, 4]])
    assert (record.flag[100:124, 3] == LASTING).all()


@pytest.mark.parametrize("trend", [0, 0.1])
def test_a_short_station_gets_the_climate_and_not_its_own_weather(trend):
    truth = network(30, 6) + trend * xr.DataArray(np.arange(360) / 12, dims="time")
    data = truth.where((truth.time.dt.year > 2017) | (truth.station > 1))
    record, gaps = clean_record(data, trend=bool(trend)), data.isnull()
    assert rms((robust_climatology(data) - robust_climatology(truth))[:, :2]) > 0.9
    assert rms((record.normal - robust_climatology(truth, trend=bool(trend)))[:, :2]) < 0.45
    assert rms((record.cleaned - truth).where(gaps)) < 0.7
    assert covered(record, truth, gaps).mean() > 0.8


def test_intervals_follow_the_seasons_and_bounds_hold(rng):
    weather = network(40) - robust_climatology(network(40))
    rain = np.maximum(weather + 1, 0)
    data = rain.where(rng.random(rain.shape) > 0.25)
    with pytest.warns(CovrobustWarning, match=r"bounds=\(0, None\)"):
        clean_record(data)
    record = clean_record(data, bounds=(0, None))
    assert record.cleaned.min() == 0 and record.expected.min() == 0
    shares = covered(record, rain, data.isnull()).groupby("time.season").mean(...)
    assert shares.min() > 0.8 and shares.max() < 0.97


def test_units_order_chunks_and_type_change_nothing(rng):
    data = network(10, 5).where(rng.random((120, 5)) > 0.1)
    expected, units = clean_record(data), xr.DataArray([1, 1e3, 1e-4, 1.8, 1], dims="station")
    assert_allclose((clean_record(data * units + 32).cleaned - 32) / units, expected.cleaned, 1e-4)
    turned = clean_record(data[::-1].T.chunk(time=30))
    assert turned.cleaned.dims == ("station", "time")
    xr.testing.assert_allclose(turned.sortby("time").transpose("time", ...), expected, 1e-6)
    assert_allclose(clean_record(data.to_pandas().to_period()).cleaned, expected.cleaned)


@pytest.mark.parametrize("grids", [1, 2])
def test_a_datasets_variables_are_checked_one_by_one(grids, rng, tmp_path):
    tas = network(10, 4).where(rng.random((120, 4)) > 0.05)
    rain = tas.copy(data=rng.gamma(0.3, size=tas.shape))
    rain = rain if grids == 1 else rain[:, :3].rename(station="gauge")
    rain[40, 1] = tas[50, 2] = 1e3
    record = clean_record(
        xr.Dataset({"tas": tas, "rain": rain, "none": tas * np.nan}), trusted={"variable": "rain"}
    )
    assert (record.flag.sel(variable="none") == -1).all()
    assert_allclose(record.cleaned.sel(variable="tas"), clean_record(tas).cleaned, atol=0.1)
    assert_array_equal(record.cleaned.sel(variable="rain"), rain)
    record.to_netcdf(tmp_path / "record.nc")


def test_one_series_is_filled_from_time_with_its_daily_cycle(rng):
    hours = pd.date_range("2020-06", periods=24 * 40, freq="h")
    weather = np.convolve(rng.normal(size=1160), 0.95 ** np.arange(201), "valid")
    truth = pd.Series(weather + 5 * np.cos(hours.hour * np.pi / 12), hours)
    record = clean_record(truth.mask(gaps := rng.random(960) < 0.1), cycle="daily")
    errors = (record.cleaned - truth.values)[gaps]
    assert rms(errors) < 0.9 and 0.8 < rms(errors / record["std"][gaps]) < 1.2
    plain = clean_record(np.where(gaps, np.nan, weather), cycle=None)
    assert rms((plain.cleaned - weather)[gaps]) < 0.9


def test_constant_features_and_those_with_too_few_values():
    data = network(10, 5)
    data[12:, 0], data[:, 1], data[7, 1] = np.nan, 3.0, np.nan
    with pytest.warns(CovrobustWarning, match="too few values.*station=0"):
        record = clean_record(data)
    assert_array_equal(record.cleaned[:, 0], data[:, 0])
    assert (record.flag[12:, 0] == -1).all() and record["std"][:, 0].isnull().all()
    assert (record.cleaned[:, 1] == 3).all() and (record["std"][:, 1] == 0).all()
    with warnings.catch_warnings(action="ignore", category=CovrobustWarning):
        assert clean_record(network(1)).expected.isnull().all()


def test_bad_input(monkeypatch):
    data = network(3)
    for given, options, message in [
        (data, {"cycle": "weekly"}, "cycle must be"),
        (data, {"bounds": 0}, "bounds must be"),
        (data.values, {}, "needs dates"),
        (data.rename(station="flag"), {}, "needs the name 'flag'"),
        (data * np.nan, {}, "all NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            clean_record(given, **options)
    monkeypatch.setattr("covrobust._memory.fits", lambda needed: False)
    with pytest.raises(MemoryError, match="one region"):
        clean_record(data.chunk())


@pytest.mark.parametrize("d", [4, 80])
def test_offsets_are_monthly_means_drawn_towards_the_shape_of_many_others(rng, d):
    months, shape = np.arange(240) % 12, rng.normal(size=12)
    normal = (rng.uniform(1, 2, (d, 1)) * shape + 0.02 * rng.normal(size=(d, 12)))[:, months]
    errors = rng.normal(size=(d, 240))
    errors[0, 36:] = np.nan
    usual = normals.Normals(Cycle.monthly(months, None, Day.flat(240)), months / 12)
    offsets, leverage = usual.offsets(normal, errors)
    plain = errors[0, :36].reshape(3, 12).mean(axis=0)
    if d == 4:
        assert_allclose([offsets[0, :12], leverage[0, :12]], [plain, np.full(12, 1 / 3)])
    else:  # only the level and the amplitude are left to find
        terms = np.column_stack([np.ones(12), shape])
        assert_allclose(offsets[0, :12], terms @ np.linalg.lstsq(terms, plain)[0], atol=0.1)
        assert leverage[0].mean() == pytest.approx(2 / 36, rel=0.1)


def test_the_plot_marks_each_flag_at_the_datas_own_value(faulty):
    _, data, record = faulty
    ax = plot.record(record, data, anomalies=True, station=3, time=slice("1998", "2002"))
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert_allclose(lines["lasting fault"], (data - record.normal)[100:124, 3])
    assert len(lines["good"]) == 36 and ax.get_title() == "station=3"
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    top = (record.expected - record.normal + 1.645 * record["std"])[84:144, 3]
    assert band.max() == pytest.approx(top.max())
    ax = plot.record(record.isel(station=1), data, ax=plt.subplots()[1])
    assert -60 < min(line.get_ydata().min() for line in ax.lines) < record.cleaned[:, 1].min()
    plot.record(record, station=11).figure.canvas.draw()
    with pytest.raises(ValueError, match="one series"):
        plot.record(record)
    with pytest.raises(ValueError, match="not what was checked"):
        plot.record(record, data + 1, station=0)
    with pytest.raises(TypeError, match="clean_record"):
        plot.record(data)
    plt.close("all")
