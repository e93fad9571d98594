"""Other ways to fill gaps. Each takes samples × features, and gives them back without gaps."""

import contextlib
import io

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

NEAREST, POWER = 8, 2
MOST_MODES = 30
# pydineof needs seven more rows than modes.
FEWEST_FOR_DINEOF = 7


def inverse_distance(rows, points, centre):
    """Weights the nearest values of the same sample, as departures from `centre`."""
    filled = rows - centre
    for row in filled:
        gaps = np.isnan(row)
        if gaps.all():
            row[:] = 0
        elif gaps.any():
            ranks = np.arange(1, min(NEAREST, (~gaps).sum()) + 1)
            apart, nearest = KDTree(points[~gaps]).query(points[gaps], ranks)
            weights = np.maximum(apart, 1e-9) ** -POWER
            row[gaps] = (weights * row[~gaps][nearest]).sum(axis=1) / weights.sum(axis=1)
    return filled + centre


def dineof(rows, centre):
    """pydineof, which picks its rank by cross-validation. It works on logarithms, so it is given
    the exponential, and its filter in time is off, since that is set for daily steps.
    """
    from pydineof import run_2D

    if len(rows) > 2 * rows.shape[1] > 4 * MOST_MODES or len(rows) > 2000:
        # It decomposes a samples × samples matrix. The method is the same for the transpose.
        return dineof((rows - centre).T, 0.0).T + centre
    scale = 3 * np.nanstd(rows - centre)
    field = xr.DataArray(np.exp((rows - centre) / scale)[..., None], dims=("time", "y", "x"))
    modes = min(MOST_MODES, len(rows) - FEWEST_FOR_DINEOF, rows.shape[1] - 1)
    options = {"nev": modes, "ncv": min(2 * modes + 6, len(rows) - 1), "numit": 0, "seed": 0}
    with contextlib.redirect_stdout(io.StringIO()):
        filled = run_2D(field.assign_coords(time=np.arange(len(rows))), rec=False, **options)
    return np.log(filled.values[..., 0].astype(float)) * scale + centre
