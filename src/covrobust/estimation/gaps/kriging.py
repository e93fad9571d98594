"""Weights that interpolate each feature from its earlier neighbours, by their places alone."""

import numpy as np

from ..._support import Array
from ...linalg.places import ABSENT

# Ordinary kriging under the variogram distance^power + nugget, in units of the nearest
# neighbours' distance. One suits a smooth field and one a noisy field, and a mixture the rest.
_VARIOGRAMS = ((1.8, 0.001), (1.0, 0.5))
# That unit is the root mean square distance of this many.
_NEAREST = 4
# The systems are solved for this many features at a time, so that they stay in the cache.
AT_A_TIME = 256


def kriging_weights(points: Array, order: Array, neighbours: Array) -> Array:
    """(variograms, d, m), for the table of `neighbours` (d, m) whose rows follow `order`."""
    found = np.empty((len(_VARIOGRAMS), *neighbours.shape))
    for start in range(0, order.size, AT_A_TIME):
        part = slice(start, start + AT_A_TIME)
        exists = neighbours[part] != ABSENT
        offsets = (points[neighbours[part]] - points[order[part], None]) * exists[..., None]
        found[:, part] = _solve(np.pad(offsets, ((0, 0), (1, 0), (0, 0))), exists)
    return found


def _solve(offsets: Array, exists: Array) -> list[Array]:
    """`offsets` (t, 1 + m, axes) has the feature itself first."""
    axes = np.moveaxis(offsets, 2, 0)
    squares = np.sum([(axis[:, :, None] - axis[:, None]) ** 2 for axis in axes], axis=0)
    unit = squares[:, 0, 1 : 1 + _NEAREST].mean(axis=1)
    squares = squares / np.where(unit > 0, unit, 1.0)[:, None, None]
    # The first row and column make the weights sum to 1. Absent neighbours get the weight 0.
    live, same = np.column_stack([exists.any(axis=1), exists]), np.eye(offsets.shape[1])
    found = []
    for power, nugget in _VARIOGRAMS:
        system = squares ** (power / 2) + nugget * (1 - same)
        sides = system[:, 0].copy()
        system[:, 0, 1:] = system[:, 1:, 0] = sides[:, 0] = 1.0
        system = np.where(live[:, :, None] & live[:, None], system, same)
        found.append(np.linalg.solve(system, (sides * live)[..., None])[:, 1:, 0])
    return found
