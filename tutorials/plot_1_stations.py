"""
Stations: check a network and fill its gaps
===========================================

Twenty stations report monthly temperatures for 20 years, with gaps, slips and two faulty sensors.
The data is generated, so the filled values can be set beside the true ones.
"""

# %%
# The network
# -----------
# Nearby stations share their weather. Each is closed for up to two years, and misses one month in
# twenty besides. A few values slip by 10 °C. Station 3 reads 7 °C too high for two years, and
# station 8 sticks for one.
import numpy as np
import xarray as xr

import covrobust

rng = np.random.default_rng(0)
time = xr.date_range("2001", periods=240, freq="MS")
lat, lon = rng.uniform(38, 41, 20), rng.uniform(-108, -105, 20)
shared = 4 * np.exp(-np.hypot(lat - lat[:, None], lon - lon[:, None]) / 10)
weather = rng.multivariate_normal(np.zeros(20), shared + 0.1 * np.eye(20), 240, method="cholesky")
seasons = np.outer(-np.cos((time.month - 1) * np.pi / 6), rng.uniform(10, 14, 20))
truth = xr.DataArray(
    rng.uniform(10, 20, 20) + seasons + weather,
    {"time": time, "station": range(20), "lat": ("station", lat), "lon": ("station", lon)},
    ("time", "station"),
    attrs={"units": "°C"},
)

since_closing = np.arange(240)[:, None] - rng.integers(240, size=20)
closed = (since_closing >= 0) & (since_closing < rng.integers(24, size=20))
slips = (rng.random(truth.shape) < 0.002) * rng.choice([-10, 10], truth.shape)
data = truth.copy(data=truth + slips)
data.loc["2008":"2009", 3] += 7
data.loc["2015", 8] = data.loc["2015-01-01", 8]
data = data.where(~closed & (rng.random(truth.shape) > 0.05))

# %%
# Check and fill it
# -----------------
# ``clean_record`` takes out the seasons, and compares each value with what the other stations and
# months imply. It returns the filled record, with a flag and an error bar for each value.
record = covrobust.clean_record(data)
for code, meaning in enumerate(record.flag.flag_meanings.split()):
    print(f"{meaning}: {int((record.flag == code).sum())}")

errors = (record.cleaned - truth).where(record.flag > 0)
covered = (abs(errors) < 1.645 * record["std"]).sum() / errors.count()
print(f"Typical error of a replacement: {np.sqrt((errors**2).mean()):.2f} °C")
print(f"Within their 90% intervals: {covered:.0%}")

# %%
# Station 3 has both a slip and a lasting fault. The line is what replaces them.
ax = covrobust.plot.record(record, data, anomalies=True, station=3, time=slice("2005", "2012"))
_ = ax.set(title="Station 3: a slip, and two years of readings that are 7 °C too high", xlabel="")

# %%
# Station 8 repeats its January reading all through 2015. The raw values show that best.
ax = covrobust.plot.record(record, data, station=8, time=slice("2013", "2017"))
_ = ax.set(title="Station 8: a stuck sensor", xlabel="", ylabel="temperature [°C]")

# %%
# List the faults
# ---------------
# A fit to the anomalies gives them as tables. ``outlier_periods`` has a line for each fault that
# lasts. The stuck sensor's anomalies still move, so here it shows only in summer, when they are
# far off. ``record.flag`` has its whole year.
result = covrobust.estimate_covariance(data - record.normal)
result.outlier_periods.to_dataframe().round({"offset": 1, "lat": 2, "lon": 2})

# %%
# ``outlier_cells`` has one for each *wild* value, also within those periods. These are the others.
cells = result.outlier_cells
single = record.flag.sel(time=cells.time, station=cells.station) == 2
cells.isel(cell=single.values).round(1).to_dataframe()

# %%
# A change that is real looks just like a fault. If you know that it is, pass its dates as
# ``trusted={"station": 3, "time": slice("2008", "2009")}``, and it stays.
