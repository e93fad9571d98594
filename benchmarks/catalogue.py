"""Every real file, as an analyst would pass it: a DataArray whose first dim is time."""

import functools
from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import real_data
import xarray as xr
from real_data import anomalies

BUNDLED = Path(iris_sample_data.path)


def _field(path, name):
    return xr.load_dataset(path)[name].astype(float).transpose("time", ...)


def _network(folder, file, name):
    """The stations with at least 300 of the 360 months from 1968 to 1997."""
    field = _field(folder / file, name).sel(time=slice("1968", "1997"))
    return field.isel(station=field.count("time").values >= 300)


def _panel(frame):
    frame = frame.dropna()
    return xr.DataArray(frame.values, {"time": frame.index.values, "asset": list(frame.columns)})


def _returns(folder, file, since=None):
    prices = real_data.dated(folder, file)[since:]
    prices = prices.loc[:, prices.notna().mean() > 0.9]
    return _panel(np.log(prices.dropna()).diff())


def _cities(folder):
    cities = xr.load_dataset(folder / "daily_surface_cancities_1990-1993.nc")
    names = ["tas", "tasmax", "tasmin", "psl", "hurs", "sfcWind"]
    return cities[names].to_dataarray().astype(float).transpose("time", ...)


def on_sphere(data):
    """Each flat feature's point, or None without latitudes and longitudes."""
    for names in (("lat", "lon"), ("latitude", "longitude")):
        if set(names) <= set(data.coords):
            grid = (data[name].variable.set_dims(data[0].sizes) for name in names)
            lat, lon = (np.deg2rad(axis.values.ravel().astype(float)) for axis in grid)
            return np.column_stack(
                [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
            )
    return None


def fields(folder):
    """Loaders of the data that has places, by name."""
    ostia = functools.partial(_field, BUNDLED / "ostia_monthly.nc", "surface_temperature")
    e1 = functools.partial(_field, BUNDLED / "E1_north_america.nc", "air_temperature")
    found = {
        "OSTIA": ostia,
        "OSTIA anomalies": lambda: anomalies(ostia()),
        "E1, 60 years": lambda: e1()[:60],
        "A1B": lambda: _field(BUNDLED / "A1B_north_america.nc", "air_temperature"),
    }
    if folder is None:
        return found

    def load(file, name):
        return _field(folder / file, name)

    return found | {
        "xmca SST": lambda: load("xmca_sst.nc", "sst"),
        "xmca SST anomalies": lambda: anomalies(load("xmca_sst.nc", "sst")),
        "xmca rain anomalies": lambda: anomalies(load("xmca_prcp.nc", "prcp")),
        "Kaplan": lambda: load("kaplan_sst.nc", "kaplan"),
        "Kaplan anomalies, 1961–90": lambda: anomalies(
            load("kaplan_sst.nc", "kaplan").sel(time=slice("1961", "1990"))
        ),
        "Surface temperature": lambda: load("surface_temperature.nc", "ts"),
        "Surface temperature anomalies": lambda: anomalies(load("surface_temperature.nc", "ts")),
        "Sea ice": lambda: load("sea_ice_fraction.nc", "fice"),
        "CanESM5 sea ice": lambda: load("sic_CanESM5_2020.nc", "siconc")[:, ::2, ::2],
        "Monthly rain": lambda: load("monthly_rain.nc", "regpre"),
        "Niño Decembers": lambda: load("nino_decembers.nc", "sst"),
        "Snowfall": lambda: load("prsn_day_CanESM5.nc", "prsn"),
        "Colorado tmax anomalies": lambda: anomalies(
            _network(folder, "colorado_tmax.nc", "co_tmax")
        ),
        "Colorado rain": lambda: _network(folder, "colorado_rain.nc", "co_ppt"),
        "Swiss rain maxima": lambda: load("swiss_rain_maxima.nc", "swiss"),
        "Three stations' tmax": lambda: load("ahccd_1950-2013.nc", "tasmax"),
        "Five cities, six variables": lambda: _cities(folder),
    }


def panels(folder):
    """Loaders of the data without places, by name."""
    found = {"20 stocks": lambda: _panel(real_data.twenty_stocks()[-1008:])}
    if folder is None:
        return found

    def table(file):
        return real_data.dated(folder, file)

    def spectra():
        clean = pd.read_csv(folder / "octane.csv").drop(columns="y", index=[24, 25, *range(35, 39)])
        return _panel(clean)

    return found | {
        "452 stocks": lambda: _panel(real_data.many_stocks(folder)),
        "452 stocks, one year": lambda: _panel(real_data.many_stocks(folder)[-336:]),
        "18 ETFs": lambda: _panel(real_data.etfs(folder)),
        "Dow": lambda: _returns(folder, "dow30_prices.csv", "2009"),
        "Euro Stoxx": lambda: _returns(folder, "eurostoxx_prices.csv", "2010"),
        "Treasury curve": lambda: _panel(table("treasury_yields.csv").diff()[-2000:]),
        "World indices": lambda: _returns(folder, "world_indices.csv", "2006"),
        "Five factors": lambda: _panel(table("ff5.csv").drop(columns="RF")),
        "Crypto and funds": lambda: _returns(folder, "crypto_allocation_prices.csv", "2018"),
        "PyPortfolioOpt stocks": lambda: _returns(folder, "pypfopt_stock_prices.csv", "2014-10"),
        "Octane's clean spectra": spectra,
        "hbk's clean rows": lambda: _panel(pd.read_csv(folder / "hbk.csv").iloc[14:, :3]),
    }
