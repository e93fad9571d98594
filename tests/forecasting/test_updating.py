import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from panels import panel, ragged
from release_members_0_3 import unpack
from skfolio.model_selection import online_predict
from skfolio.moments import EWMu
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior
from sklearn.base import clone

from covrobust import (
    CovrobustWarning,
    Forecast,
    _memory,
    estimate_covariance,
    forecast_covariance,
    load,
)
from covrobust.forecasting import options
from covrobust.forecasting.judging import Limits
from covrobust.forecasting.state import State
from covrobust.skfolio import ForecastCovariance, RobustCovariance

pytestmark = pytest.mark.filterwarnings("ignore::covrobust.CovrobustWarning")


def assert_same(found, expected):
    xr.testing.assert_allclose(found._dataset(), expected._dataset(), rtol=1e-9, atol=1e-14)
    assert repr(found) == repr(expected)


@pytest.fixture(scope="module")
def daily():
    return forecast_covariance(ragged(), step=1)


@pytest.mark.parametrize("step", [None, 1, 7, "ME", "2W-FRI", pd.Timedelta(days=10)])
def test_updates_equal_one_call_and_see_nothing_later(daily, step):
    returns, rng = ragged(), np.random.default_rng(list(str(step).encode()))
    cuts = np.sort(rng.integers(20, 121, 4))
    whole = forecast_covariance(returns, step=step)
    first = forecast = forecast_covariance(returns[: cuts[0]], step=step)
    for start, stop in zip(cuts, [*cuts[1:], None], strict=True):
        forecast = forecast.update(returns[start:stop])
    assert_same(forecast, whole)
    assert_same(first.update(returns[cuts[0] :]), whole)  # the first is as it was
    date = returns.index[cuts[0] - 1]
    then, w = daily.estimate.sel(time=date).covariance, {"a3": 1.0, "a2": 1.0}
    np.testing.assert_array_equal(first.estimate.covariance.values.reshape(-1, 6, 6)[-1], then)
    expected = float(daily.value_at_risk(w).sel(time=date))
    assert first.value_at_risk(w).values.flat[-1] == pytest.approx(expected)
    assert returns.equals(ragged())


def test_an_update_takes_in_only_the_new_rows(monkeypatch):
    returns, rows = panel(300, 70), []
    forecast, advance = forecast_covariance(returns[:297]), State.advance
    whole = forecast_covariance(returns)
    monkeypatch.setattr(State, "advance", lambda *given: rows.append(1) or advance(*given))
    updated = forecast.update(returns[297:298]).update(returns[298:])
    assert len(rows) == 3
    assert updated._run.history.parts[0] is forecast._run.history.parts[0]
    assert_same(updated, whole)


def as_field(returns):
    dates = xr.date_range("2000", periods=len(returns), calendar="noleap", use_cftime=True)
    coords = {"time": dates, "country": ["x", "y"], "tenor": [1, 5, 10]}
    return xr.DataArray(returns.to_numpy().reshape(-1, 2, 3), coords, attrs={"units": "%"})


KINDS = {
    "array": lambda returns: returns.to_numpy(),
    "numbered": lambda returns: returns.reset_index(drop=True),
    "zoned": lambda returns: returns.tz_localize("Asia/Tokyo"),
    "periods": lambda returns: returns.to_period("D"),
    "text": lambda returns: returns.set_axis(returns.index.strftime("%Y-%m-%d")),
    "american": lambda returns: returns.set_axis(returns.index.strftime("%m/%d/%Y")),
    "arrow": lambda returns: returns.set_axis(
        pd.Index(returns.index.date, dtype="date32[pyarrow]")
    ),
    "levels": lambda returns: returns.rename_axis(index="date").set_index(
        pd.RangeIndex(len(returns), name="k"), append=True
    ),
    "series": lambda returns: returns.a0,
    "polars": lambda returns: pl.from_pandas(returns.reset_index(names="date")),
    "field": as_field,
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("step", [None, 5])
def test_every_kind_of_data_can_be_saved_and_updated(kind, step, tmp_path):
    returns = KINDS[kind](panel(40, 6))
    forecast_covariance(returns[:30], step=step).save(tmp_path / "forecast.nc")
    forecast = load(tmp_path / "forecast.nc").update(returns[30:39])
    is_table = isinstance(returns, pd.DataFrame)
    last = returns.iloc[39] if is_table else returns[39:] if kind == "series" else returns[39]
    assert_same(forecast.update(last), forecast_covariance(returns, step=step))
    unsaved = forecast_covariance(returns[:39], step=step)
    assert_same(unsaved.update(last), forecast.update(last))


@pytest.mark.parametrize("step", [None, 10])
@pytest.mark.parametrize("proxy", [False, True])
def test_an_update_may_list_new_assets_in_any_order(step, proxy):
    returns = panel(80)
    returns.iloc[:40, -1] = np.nan
    forecast = forecast_covariance(returns.iloc[:40, :-1], step=step, proxy=proxy)
    updated = forecast.update(returns.iloc[40:, ::-1])
    whole = forecast_covariance(returns, step=step, proxy=proxy)
    xr.testing.assert_allclose(updated.estimate.covariance, whole.estimate.covariance, atol=1e-15)
    w = {"a4": 1.0}
    xr.testing.assert_allclose(updated.value_at_risk(w), whole.value_at_risk(w))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda later: later.shift(-1, freq="B"), "has seen all up to 2000-02-11"),
        (lambda later: later.iloc[[0, 2, 1]], "not in ascending order"),
        (lambda later: later.iloc[[0, 1, 1]], "several rows for time=2000-02-15"),
        (lambda later: later.drop(columns="a1"), "absent here, such as .'a1'"),
        (lambda later: later.to_numpy(), "lack 'time'"),
        (lambda later: later.tz_localize("UTC"), "same kind"),
        (lambda later: later.reset_index(drop=True), "same kind"),
        (lambda later: later.assign(a3=np.inf), "time=2000-02-14, feature=a3 is infinite"),
    ],
)
def test_rows_that_do_not_follow_on_are_refused(change, message):
    returns = panel(35)
    with pytest.raises(ValueError, match=message):
        forecast_covariance(returns[:30]).update(change(returns[30:]))


@pytest.mark.parametrize(
    ("returns", "options", "message"),
    [
        (panel(19), {}, "over 19 returns along 'time'"),
        (panel(0), {}, "over 0 returns"),
        (panel(30) * np.nan, {}, "over 0 returns"),
        (panel(30) * 0 + 1, {}, "No asset has a forecast"),
        (panel(30)[::-1], {}, "not in ascending order"),
        (panel(30), {"step": 0}, "step must be an integer"),
        (panel(30), {"step": pd.DateOffset(months=1)}, "has no name"),
        (panel(30), {"min_periods": 2}, "at least 5"),
        (panel(30), {"mean": "yes"}, "True or False"),
        (panel(30), {"volatility_halflife": 0.94}, "at least 2 rows"),
        (panel(30), {"correlation_halflife": np.nan}, "a number of samples"),
        (panel(30).to_numpy(), {"correlation_halflife": "90D"}, "needs rows with dates"),
        (panel(30), {"volatility_halflife": "3ME"}, "give them in days"),
        (panel(30) * [1, 1e-198, 1, 1, 1], {}, "feature=a1 are of size .*e-20.*Rescale"),
        (panel(30) * 1e200, {}, "feature=a0 are of size .*Rescale"),
        (panel(30), {"dim": 21}, "step=21"),
    ],
)
def test_bad_input_names_its_remedy(returns, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        forecast_covariance(returns, **options)


@pytest.mark.parametrize("unit", [1e-135, 1e135])
def test_returns_of_any_size_that_is_accepted_give_the_same_forecast(unit):
    found, plain = (forecast_covariance(ragged() * size) for size in (unit, 1))
    np.testing.assert_allclose(found.estimate.std / unit, plain.estimate.std)
    np.testing.assert_allclose(
        found.value_at_risk({"a2": 1}) / unit, plain.value_at_risk({"a2": 1})
    )


@pytest.mark.parametrize("name", ["volatility_halflife", "correlation_halflife"])
def test_a_huge_halflife_forgets_nothing(name):
    huge, long = (forecast_covariance(panel(60), **{name: rows}).estimate for rows in (1e16, 1e7))
    np.testing.assert_allclose(huge.covariance, long.covariance, rtol=0.01)


@pytest.mark.parametrize("step", [None, 150])
def test_too_many_portfolios_are_refused_by_what_they_would_take(monkeypatch, step):
    forecast = forecast_covariance(panel(300), step=step)
    books = xr.DataArray(np.ones((2000, 5)), dims=("book", "feature"))
    forecast.value_at_risk(books[0])  # so that imports are not measured
    tracemalloc.start()
    forecast.value_at_risk(books)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(_memory, "NEGLIGIBLE", 0)
    monkeypatch.setattr(_memory, "free_memory", lambda: peak)
    with pytest.raises(MemoryError, match=r"2,000 portfolios need about.*fewer at a time"):
        forecast.value_at_risk(books)
    assert forecast.expected_shortfall(books[:1000]).notnull().all()


def test_too_many_forecasts_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(_memory, "free_memory", lambda: 10**8)
    monkeypatch.setattr(State, "advance", None)
    with pytest.raises(MemoryError, match="larger step"):
        forecast_covariance(panel(600, 300), step=1)


@pytest.mark.parametrize("name", ["forecast.nc", "forecast.zarr"])
def test_a_saved_forecast_goes_on_as_if_never_saved(name, tmp_path):
    returns, path = ragged().rename_axis(columns="forecast_asset"), tmp_path / name
    forecast = forecast_covariance(returns[:85], step=pd.offsets.MonthEnd(), mean=True)
    estimate_covariance(panel(30), residual="diagonal", refit=False).save(path)
    forecast.save(path)
    for copy in (load(path), pickle.loads(pickle.dumps(forecast))):
        assert isinstance(copy, Forecast)
        assert_same(copy.update(returns[85:]), forecast.update(returns[85:]))
        xr.testing.assert_allclose(*(f.backtest({"a3": 1}).to_dataset() for f in (copy, forecast)))
    forecast.estimate.save(path)
    xr.testing.assert_allclose(load(path).covariance, forecast.estimate.covariance)


@pytest.mark.parametrize("trusted", [True, {"feature": ["a3"]}])
def test_a_saved_forecast_goes_on_trusting_and_using_proxies(trusted, tmp_path):
    returns, options = ragged(), {"step": 20, "trusted": trusted, "proxy": True}
    forecast_covariance(returns[:40], **options).save(tmp_path / "forecast.nc")
    updated = load(tmp_path / "forecast.nc").update(returns[40:])
    assert_same(updated, forecast_covariance(returns, **options))
    assert (
        "a3" not in updated.estimate.outlier_cells.feature and updated.estimate.std.notnull().all()
    )


def test_a_forecast_from_0_3_keeps_its_model_and_gains_the_new_methods(tmp_path):
    objects, w = unpack("forecast", tmp_path)[0], {"A": 1.0, "C": 1.0}
    old, new = load(tmp_path / "result.nc"), objects["new"]
    old.update(new[:1]).save(tmp_path / "again.nc")
    updated = load(tmp_path / "again.nc").update(new[1:])
    assert_same(updated, old.update(new))
    np.testing.assert_allclose(updated.estimate.std**2, np.diag(objects["updated"]), rtol=0.02)
    daily, ten_days = (float(updated.value_at_risk(w, horizon=h)) for h in (1, 10))
    assert ten_days / daily == pytest.approx(10**0.5, rel=0.2)
    with pytest.raises(ValueError, match="cannot take trusted"):
        old.update(new, trusted=True)


def test_a_saved_forecast_keeps_the_limits_that_it_was_made_with(tmp_path, monkeypatch):
    returns, path = ragged(), tmp_path / "forecast.nc"
    with monkeypatch.context() as another_release:
        another_release.setattr(options, "_LONGEST_HOLIDAY", 1)
        another_release.setattr(options, "_LONGEST_HALT", 20)
        another_release.setattr(options, "Limits", lambda: Limits(2.0, 8.0, 6.0, 1.0, 2.0))
        forecast_covariance(returns[:40], step=1).save(path)
        expected = forecast_covariance(returns, step=1)._dataset()
    xr.testing.assert_allclose(load(path).update(returns[40:])._dataset(), expected, atol=1e-14)
    assert expected.wild_cutoff.max() == 8 and np.isnan(expected.location[45 - 19, 2])
    assert forecast_covariance(returns).estimate.to_dataset().wild_cutoff.max() == 12


@pytest.mark.parametrize(
    "edit",
    [
        lambda saved: saved.assign(forecast_matrices=2 * saved.forecast_matrices),
        lambda saved: saved.drop_vars("forecast_slow"),
        lambda saved: saved.isel(time=[0, -1]),
    ],
)
def test_an_edited_forecast_is_refused(edit, tmp_path):
    forecast_covariance(panel(40), step=5).save(tmp_path / "whole.nc")
    edit(xr.load_dataset(tmp_path / "whole.nc")).to_netcdf(tmp_path / "edited.nc")
    with pytest.raises(ValueError, match="damaged or was edited"):
        load(tmp_path / "edited.nc")


@pytest.mark.parametrize("kind", ["array", "numbered", "zoned"])
def test_skfolios_partial_fit_equals_fit(kind):
    returns, active = panel(90).assign(cash=0.0), np.ones((90, 6), dtype=bool)
    active[:30, 0] = active[60:, 1] = active[10:12, 2] = False
    online = ForecastCovariance(volatility_halflife=10)
    for rows in np.split(np.arange(90), [1, 15, 25, 60, 61]):
        online.partial_fit(KINDS[kind](returns.iloc[rows]), active_mask=active[rows])
        waiting = [
            rows[-1] < 49,
            not 19 <= rows[-1] < 60,
            rows[-1] < 31,
            *[rows[-1] < 19] * 2,
            True,
        ]
        assert np.isnan(np.diag(online.covariance_)).tolist() == waiting
    whole = clone(online).fit(KINDS[kind](returns), active_mask=active)
    np.testing.assert_array_equal(online.covariance_, whole.covariance_)
    daily = online.forecast_._run.at_every_row().predictions[90 - 20].covariance.matrix()[:5, :5]
    np.testing.assert_allclose(daily, online.covariance_[:5, :5])
    with pytest.raises(ValueError, match="needs min_periods"):
        online.fit(returns[:10])


DATED = {
    **{kind: KINDS[kind] for kind in ("text", "american", "levels")},
    "integers": lambda returns: returns.set_axis(returns.index.strftime("%Y%m%d").astype(int)),
}


@pytest.mark.parametrize("kind", DATED)
@pytest.mark.parametrize("freq", ["B", "ME"])
def test_skfolio_reads_dates_as_the_forecast_does(kind, freq):
    returns = DATED[kind](panel(60, freq=freq))
    online = ForecastCovariance()
    for rows in np.split(np.arange(60), [1, 25, 26]):
        online.partial_fit(returns.iloc[rows])
    np.testing.assert_allclose(online.covariance_, forecast_covariance(returns).estimate.covariance)
    with pytest.raises(ValueError, match="not in ascending order"):
        ForecastCovariance().fit(returns[::-1])
    with pytest.raises(ValueError, match="Pass only later rows"):
        online.partial_fit(returns[-1:])


@pytest.mark.parametrize("cut", [10, 30])
def test_skfolio_takes_rows_in_order_where_text_does_not_date_them_all(cut):
    returns = panel(40, freq="MS").set_axis(range(5), axis=1)
    expected = forecast_covariance(returns.to_numpy()).estimate.covariance
    with pytest.warns(CovrobustWarning, match="oldest first.*ambiguous"):
        np.testing.assert_allclose(
            ForecastCovariance().fit(KINDS["american"](returns)).covariance_, expected
        )
    daily = KINDS["text"](returns.set_axis(panel(40).index))
    online = ForecastCovariance().partial_fit(daily[:cut]).partial_fit(daily[cut:].to_numpy())
    np.testing.assert_allclose(online.covariance_, expected)


@pytest.mark.parametrize("kind", [ForecastCovariance, RobustCovariance])
@pytest.mark.parametrize("noise", [0.0, 1e-16])
def test_skfolios_least_variance_is_in_cash(kind, noise, rng):
    returns = panel(100).assign(cash=1e-4 + noise * rng.normal(size=100))
    model = MeanRisk(prior_estimator=EmpiricalPrior(covariance_estimator=kind()))
    assert model.fit(returns).weights_[-1] > 0.99
    assert np.isnan(kind().partial_fit(returns.assign(cash=-999.0)).covariance_[-1, -1])


@pytest.mark.filterwarnings("ignore")
def test_skfolio_optimises_on_the_forecast():
    returns = panel(120)
    prior = EmpiricalPrior(mu_estimator=EWMu(), covariance_estimator=ForecastCovariance())
    model = MeanRisk(prior_estimator=prior, min_weights=-1)
    path = online_predict(model, returns, warmup_size=60, test_size=30)
    expected = forecast_covariance(returns[:90]).estimate.solve(np.ones(5)).values
    np.testing.assert_allclose(path[1].weights, expected / expected.sum(), atol=1e-3)
