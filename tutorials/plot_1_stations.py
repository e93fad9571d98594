"""
Stations: check a network and fill its gaps
===========================================

Forty stations report monthly temperatures for 30 years, with gaps and a few slips of 10 °C. The
data is generated, so the filled values can be set beside the true ones.
"""

# %%
# The network
# -----------
# Nearby stations share their weather. Each is closed for up to ten years, and misses one month in
# twenty besides.
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from covrobust import estimate_covariance, robust_climatology

rng = np.random.default_rng(0)
time = xr.date_range("1991", periods=360, freq="MS")
lat, lon = rng.uniform(37, 41, 40), rng.uniform(-109, -104, 40)
shared = 4 * np.exp(-np.hypot(lat - lat[:, None], lon - lon[:, None]) / 6)
weather = rng.multivariate_normal(np.zeros(40), shared + 0.1 * np.eye(40), 360, method="cholesky")
seasons = np.outer(-np.cos((time.month - 1) * np.pi / 6), rng.uniform(10, 14, 40))
truth = xr.DataArray(
    rng.uniform(10, 20, 40) + seasons + weather,
    {"time": time, "lat": ("station", lat), "lon": ("station", lon)},
    ("time", "station"),
)

since_closing = np.arange(360)[:, None] - rng.integers(360, size=40)
closed = (since_closing >= 0) & (since_closing < rng.integers(120, size=40))
seen = ~closed & (rng.random(truth.shape) > 0.05)
slips = seen & (rng.random(truth.shape) < 0.003)
data = (truth + slips * rng.choice([-10, 10], truth.shape)).where(seen)

# %%
# Check it
# --------
# A slip of 10 °C is small beside the seasons, so the fit is to the anomalies. There it stands out
# from what the neighbours imply. A value that does so is called *wild*, and ``outlier_cells``
# lists it.
mean = robust_climatology(data)
anomalies = data - mean
result = estimate_covariance(anomalies)
print(
    f"{slips.sum()} slips were planted, and {result.outlier_cells.sizes['cell']} values are wild."
)
result.outlier_cells.to_dataframe().head()

# %%
# Fill it, with error bars
# ------------------------
# ``clean`` replaces the gaps and the wild values. ``conditional`` says how sure each replacement
# is, given the values that stayed. The bars leave out the error of the climatology itself.
cleaned = result.clean(anomalies)
record = cleaned + mean
replaced = cleaned != anomalies
std = result.conditional(anomalies.where(~replaced))["std"]

errors = (record - truth).where(replaced)
print(f"Typical error of a replacement: {np.sqrt((errors**2).mean()):.2f} °C")
print(f"Within their 90% intervals: {(abs(errors) < 1.645 * std).sum() / replaced.sum():.0%}")

# %%
# Four years of one station, which has both a slip and a closure in them.
station, month = np.argwhere((slips & np.roll(closed, -24, axis=0))[12:-36].T)[0]
part = {"station": station, "time": slice(month, month + 48)}
dates, bars = time[part["time"]], 1.645 * std.where(replaced)[part]
figure, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
ax.plot(dates, (truth - mean)[part], color="0.6", label="true")
ax.plot(dates, anomalies[part], "k.", label="reported")
ax.errorbar(dates, cleaned.where(replaced)[part], bars, fmt=".", color="C3", label="replaced, 90%")
ax.set(title=f"Station {station}", ylabel="anomaly [°C]")
_ = ax.legend(ncols=3)
