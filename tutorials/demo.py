"""Estimate the covariance of real sea-surface temperatures, and map its leading component."""

import sys
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import xarray as xr

from covrobust import estimate_covariance

sst = xr.load_dataset(Path(iris_sample_data.path, "ostia_monthly.nc")).surface_temperature
anomalies = sst.groupby("time.month") - sst.groupby("time.month").mean()
anomalies.attrs["units"] = "K"
# Two months get a 15 K fault over part of the Atlantic.
anomalies[[10, 31], :, 385:] += 15

print("The paper's estimator, which clips the pull of the two bad months:")
print(estimate_covariance(anomalies, weights="coslat", refit=False))
print("\nThe default, which sets them aside:")
result = estimate_covariance(anomalies, weights="coslat")
print(result)

path = Path(sys.argv[1] if len(sys.argv) > 1 else "demo.png")
path.parent.mkdir(parents=True, exist_ok=True)
figure, ax = plt.subplots(figsize=(10, 2.6), layout="constrained")
result.plot.components(ax=ax)
figure.savefig(path)
print(f"\nThe map of the leading component, El Niño, is in {path}")
