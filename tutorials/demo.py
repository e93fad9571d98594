"""Plant faults in real sea-surface temperatures, find and mend them, and plot the outcome."""

import sys
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.dates import YearLocator

from covrobust import clean_record

# A coarse grid over the equatorial Pacific, for 54 months.
sst = xr.load_dataset(Path(iris_sample_data.path, "ostia_monthly.nc")).surface_temperature
truth = sst.sel(longitude=slice(160, 275))[:, ::3, ::6].astype(float) - 273.15

site = {"latitude": 3, "longitude": 14}
faulty = truth.copy()
series = faulty[site]  # a view
series[[5, 45]] += [8, -8]  # two spikes
series[15:25] = series[14]  # a sensor that sticks for ten months
series[32:38] = np.nan  # an outage

record = clean_record(faulty)

planted, flagged = faulty.notnull() & (faulty != truth), record.flag > 1
errors = (record.cleaned - truth).where(faulty != truth)
print(f"Wrong values found: {int((flagged & planted).sum())} of {int(planted.sum())}")
print(
    f"Sound values flagged: {int((flagged & ~planted).sum())} of {int((faulty == truth).sum()):,}"
)
print(f"Typical error of a mended or filled value: {np.sqrt((errors**2).mean()):.2f} °C")

figure, (top, bottom) = plt.subplots(2, figsize=(8, 3.6), sharex=True, layout="constrained")
time, flag, cleaned = truth.time, record.flag[site], record.cleaned[site]
top.plot(time, series, ".-", color="0.3", linewidth=1, label="given")
for code, name, marker in (2, "wild value", "o"), (3, "stuck sensor", "s"):
    found = series.where(flag == code)
    top.plot(time, found, marker, color="C3", fillstyle="none", markersize=7, label=name)
bottom.plot(time, truth[site], color="0.3", linewidth=1, label="true record")
bottom.plot(time, cleaned.where(flag > 0), "o", markersize=4, label="mended or filled")
place = f"{float(series.latitude):.0f}°N, {360 - float(series.longitude):.0f}°W"
top.set_title(f"Sea-surface temperature at {place}, with planted faults", loc="left")
bottom.set_title("After clean_record", loc="left")
for ax in top, bottom:
    ax.set_ylabel("°C")
    ax.margins(y=0.12)
    ax.xaxis.set_major_locator(YearLocator())
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)

path = Path(sys.argv[1] if len(sys.argv) > 1 else "demo.png")
path.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(path)
print(f"The picture is in {path}")
