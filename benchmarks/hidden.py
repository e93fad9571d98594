"""Real fields and networks with some of their values hidden."""

import catalogue
import numpy as np
import xarray as xr
from real_data import anomalies
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist
from spatial_peers import on_sphere

HIDDEN = 0.2
# A patch is about this share of the region's length across.
PATCH = 1 / 12
# The peers treat all features as one variable, and these are not, or have no places to go by.
NOT_ONE_FIELD = ("Five cities, six variables",)


def colorado(folder, name="tmax"):
    """The whole network, of which 62% is missing."""
    (network,) = xr.load_dataset(folder / f"colorado_{name}.nc").data_vars.values()
    return network


def loaders(folder):
    found = {k: v for k, v in catalogue.fields(folder).items() if k not in NOT_ONE_FIELD}
    if folder is None:
        return found
    return found | {
        "Colorado tmax, all": lambda: colorado(folder),
        "Colorado tmax anomalies, all": lambda: anomalies(colorado(folder)),
        "Colorado rain, all": lambda: colorado(folder, "rain"),
        "Alboran SST": lambda: xr.load_dataset(folder / "alboran_cloudy_sst.nc").alboran.astype(
            float
        ),
    }


def points_of(data):
    """On the sphere if there are latitudes, else on the grid or by the stations' coordinates."""
    if (points := on_sphere(data)) is not None:
        return points
    if data.ndim > 2:
        return np.indices(data.shape[1:]).reshape(data.ndim - 1, -1).T.astype(float)
    axes = [c.values for c in data[0].coords.values() if c.ndim and c.dtype.kind == "f"]
    return np.column_stack(axes) if axes else None


def scattered(data, rng, share=HIDDEN):
    return rng.random(data.shape) < share


def patches(data, rng, share=HIDDEN):
    """Where a smooth random field is highest."""
    clouds = rng.standard_normal(data.shape)
    if data.ndim > 2:
        clouds = gaussian_filter(
            clouds, (0, *(PATCH * size for size in data.shape[1:])), mode="wrap"
        )
    elif (points := points_of(data)) is not None:
        apart = cdist(points, points)
        kernel = np.exp(-((apart / (PATCH * apart.max())) ** 2) / 2)
        clouds = clouds @ (kernel / np.linalg.norm(kernel, axis=0))
    return clouds > np.quantile(clouds, 1 - share)


def other_clouds(data, _rng):
    """The three clearest days get the clouds of the three days that come next in clearness."""
    days, mask = np.argsort(-data.count(data.dims[1:]).values), np.zeros(data.shape, dtype=bool)
    mask[days[:3]] = data.isnull().values[days[3:6]]
    return mask


def cases(folder, names=None, seed=0):
    """Each file's name, the pattern's, the data with gaps, and the true values."""
    for name, load in loaders(folder).items():
        if names and not any(part in name for part in names):
            continue
        data = load()
        for pattern in (scattered, patches, *([other_clouds] if "Alboran" in name else [])):
            mask = pattern(data, np.random.default_rng(seed))
            yield name, pattern.__name__.replace("_", " "), data.where(~mask), data
