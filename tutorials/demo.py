"""Find the EOFs of real sea-surface temperatures with two bad months, and plot them."""

import sys
from pathlib import Path

import iris_sample_data
import xarray as xr

from covrobust import robust_climatology, robust_eofs

sst = xr.load_dataset(Path(iris_sample_data.path, "ostia_monthly.nc")).surface_temperature
anomalies = sst - robust_climatology(sst)
anomalies.attrs["units"] = "K"

# Two months get a 15 K fault over part of the Atlantic.
faulty = anomalies.copy()
faulty[[10, 31], :, 385:] += 15

eofs = robust_eofs(faulty, n_modes=3, weights="coslat")
print(eofs)

sound = robust_eofs(anomalies, n_modes=3, weights="coslat")
overlaps = abs((eofs.patterns * sound.patterns).sum(["latitude", "longitude"]))
print(f"\nOverlap with the patterns of the sound data: {overlaps.values.round(3)}")

path = Path(sys.argv[1] if len(sys.argv) > 1 else "demo.png")
path.parent.mkdir(parents=True, exist_ok=True)
eofs.plot().savefig(path)
print(f"The maps and PCs, with El Niño first, are in {path}")
