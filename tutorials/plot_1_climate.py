"""
Climate: from a raw file to rotated modes
=========================================

Three faulty months in 54 are enough to take over an ordinary EOF analysis. The data is the Met
Office's OSTIA sea-surface temperature along the equator, from the package ``iris-sample-data``.
"""

# %%
# A raw file with three faults
# ----------------------------
# Land is NaN in the file and needs no handling. Three months get a 12 K fault over one basin each.
# sphinx_gallery_thumbnail_number = 2
import tempfile
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from covrobust import load, robust_climatology, robust_eofs

sound = xr.load_dataset(Path(iris_sample_data.path, "ostia_monthly.nc")).surface_temperature
sst = sound.copy()
sst.loc["2007-02", :, 320:] += 12
sst.loc["2008-11", :, 320:] += 12
sst.loc["2009-06", :, 50:95] -= 12

# %%
# Anomalies
# ---------
# A plain mean of the four Februaries would be 3 K too warm in the Atlantic, and would pass that on
# to the three good ones. The robust climatology leaves each fault in its own month.
mean = robust_climatology(sst)
faulty = (sst - mean).assign_attrs(units="K")
clean = sound - robust_climatology(sound)

figure, ax = plt.subplots(figsize=(8, 2.6), layout="constrained")
for label, field in {"data": sst, "climatology": mean}.items():
    field.sel(latitude=0, longitude=340, method="nearest").plot(ax=ax, label=label)
ax.set(title="0°N, 20°W", xlabel="", ylabel="K")
_ = ax.legend()

# %%
# The modes
# ---------
# Each mode is a pattern (an EOF) with its time series (a PC). A fraction for ``n_modes`` asks for
# as many modes as explain that share of the variance.
eofs = robust_eofs(faulty, n_modes=0.9, weights="coslat")
eofs


# %%
# Ordinary and robust EOFs
# ------------------------
# The ordinary EOF of the clean data is El Niño's tongue in the Pacific. With the faults it shows
# only the Atlantic error. The robust EOF of the same faulty data is El Niño again.
def ordinary_eof(field):
    weighted = (field - field.mean("time")) * np.sqrt(np.cos(np.deg2rad(field.latitude)))
    rows = weighted.fillna(0).values.reshape(field.sizes["time"], -1)
    pattern = np.linalg.svd(rows, full_matrices=False)[2][0].reshape(field.shape[1:])
    return xr.zeros_like(field[0]) + pattern * np.sign(pattern.sum())


patterns = {
    "Ordinary EOF, clean data": ordinary_eof(clean),
    "Ordinary EOF, three bad months": ordinary_eof(faulty),
    "covrobust, three bad months": eofs.patterns.isel(mode=0),
}
figure, axes = plt.subplots(3, figsize=(8, 4.8), sharex=True, layout="constrained")
for ax, (title, pattern) in zip(axes, patterns.items(), strict=True):
    pattern = pattern.where(sst[0].notnull())
    mesh = ax.pcolormesh(sst.longitude, sst.latitude, pattern, cmap="RdBu_r", vmin=-0.04, vmax=0.04)
    ax.set(title=title, ylabel="latitude", facecolor="0.6")
    print(f"{title}: overlap {abs((pattern * ordinary_eof(clean)).sum().item()):.3f}")
axes[-1].set_xlabel("longitude")
_ = figure.colorbar(mesh, ax=axes, label="loading")

# %%
# Each map beside its PC
# ----------------------
# The maps are in kelvin for one standard deviation of the PC. The PCs have every date, and the
# three dates that were set aside as outliers are crosses.
_ = eofs.plot()

# %%
# Which modes to trust
# --------------------
# A mode whose bar overlaps its neighbour's may be any mixture of the two. El Niño changes so slowly
# that these 54 months tell little about its variance, and its bar is long.
_ = eofs.plot.spectrum()

# %%
# Which dates are suspect
# -----------------------
# The three faults score above the cut-off of 1. The El Niño of 2009 and the La Niña of 2007 do not:
# they are large, but lie along a pattern that other months share.
eofs.estimate.plot.outliers()
print(faulty.time[eofs.pcs.set_aside].dt.strftime("%Y-%m").values)

# %%
# Rotated modes
# -------------
# Varimax turns the leading modes so that each is concentrated in one region. Here it separates the
# eastern from the central Pacific. The result has all the methods of the unrotated one, and a saved
# copy can project new data later.
rotated = eofs.rotate(4)
with tempfile.TemporaryDirectory() as folder:
    rotated.save(Path(folder, "modes.nc"))
    rotated = load(Path(folder, "modes.nc"))
_ = rotated.plot(n_modes=4)

# %%
# A field from a few noisy sites
# ------------------------------
# The fit set November 2008 aside, so it has not learnt that month. Suppose that ten buoys measured
# the Pacific then, each with an error of 0.3 K. ``conditional`` gives the likeliest field and its
# error bars, which are widest in the restless east. That mean is smoother than any real month.
# ``sample`` draws fields that agree with the buoys and are as rough as the data, for an ensemble.
truth = (sound - mean).sel(time="2008-11").squeeze()
buoys = {
    "latitude": xr.DataArray([9, 3, 15, 9, 9, 3, 15, 9, 3, 9], dims="buoy"),
    "longitude": xr.DataArray([186, 204, 204, 222, 246, 264, 264, 288, 312, 318], dims="buoy"),
}
seen = xr.full_like(truth, np.nan)
seen[buoys] = truth[buoys].variable + np.random.default_rng(0).normal(0, 0.3, 10)
found = eofs.estimate.conditional(seen, noise=0.3)
draw = eofs.estimate.sample(1, seed=0, given=seen, noise=0.3).squeeze()

figure, axes = plt.subplots(4, figsize=(8, 6), sharex=True, layout="constrained")
maps = {"The truth, and the buoys": truth, "The mean": found["mean"], "A draw": draw}
for ax, (title, field) in zip(axes, maps.items(), strict=False):
    mesh = ax.pcolormesh(sst.longitude, sst.latitude, field, cmap="RdBu_r", vmin=-2, vmax=2)
    ax.set(title=title, ylabel="latitude", facecolor="0.6")
axes[0].plot(truth[buoys].longitude, truth[buoys].latitude, "k^")
figure.colorbar(mesh, ax=axes[:3], label="anomaly [K]")
middle, bar = found["mean"][9], 1.645 * found["std"][9]
axes[3].fill_between(sst.longitude, middle - bar, middle + bar, alpha=0.3, label="90% interval")
axes[3].plot(sst.longitude, truth[9], "k", label="truth")
axes[3].plot(sst.longitude, seen[9], "C1^", label="buoys")
axes[3].set(title="Along the equator", xlim=(140, 280), xlabel="longitude", ylabel="K")
axes[3].legend(ncols=3)
covered = (abs(found["mean"] - truth) < 1.645 * found["std"]).where(truth.notnull())
print(f"The 90% intervals hold {covered.mean().item():.0%} of the true values.")

# %%
# A one-point covariance map
# --------------------------
# The full matrix would have 60 million entries; one column is found without forming it. The
# central Pacific varies with the whole cold tongue, and against the far western Pacific.
column = eofs.estimate.covariance_with(latitude=0, longitude=220)
figure, ax = plt.subplots(figsize=(8, 2.4), layout="constrained")
column.plot(ax=ax, robust=True)
ax.plot(column.longitude_2, column.latitude_2, "w*", markersize=12)
_ = ax.set(title="Covariance with 0°N, 140°W", facecolor="0.6")
