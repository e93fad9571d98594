"""The scores of samples on the patterns."""

import numpy as np
import xarray as xr

from .._support import Array
from ..labelled.matching.alignment import apply_to_rows
from ..results.estimate import CovarianceEstimate
from ..results.repair import Repairer


def project_rows(
    array: xr.DataArray, estimate: CovarianceEstimate, fields: dict[str, xr.DataArray]
) -> xr.DataArray:
    """`array` has the fit's features in the fit's order. `fields` are those of an `EOFs`."""
    layout, variance = estimate._record.layout, fields["variance"]
    shape = (layout.count(layout.batch), variance.sizes["mode"], layout.count(layout.feature))
    filters = (fields["patterns"].variable * fields["scale"].variable).fillna(0.0)
    filters, absent = filters.values.reshape(shape), np.isnan(variance.values).reshape(shape[:2])
    repairer = Repairer(estimate._record, estimate._members)
    weights, location = (estimate._record.fields[name] for name in ("weights", "location"))

    def scores(member: int, rows: Array) -> Array:
        patch = repairer.replacements(member, rows)
        deviations = np.where(np.isnan(patch), rows, patch) * weights[member] - location[member]
        deviations[:, ~filters[member].any(axis=0)] = 0.0  # masked features stay NaN in the patch
        found = deviations @ filters[member].T
        return np.where(absent[member], np.nan, found)

    power = int("units" in fields["pcs"].attrs)
    return apply_to_rows(array, layout, scores, {"mode": shape[1]}, "pcs", power)


def completed_pcs(
    array: xr.DataArray, estimate: CovarianceEstimate, fields: dict[str, xr.DataArray]
) -> xr.DataArray:
    """The PCs that the fit left over, and projections of the fitted `array` for the others."""
    pcs, dim = fields["pcs"].transpose(..., "mode").copy(), estimate._record.layout.sample[0]
    lacking = pcs.variable.isnull() & fields["variance"].variable.notnull()
    rows = {dim: np.flatnonzero(lacking.any([other for other in pcs.dims if other != dim]))}
    if rows[dim].size:
        found = project_rows(array[rows], estimate, fields)
        pcs.variable[rows] = found.transpose(*pcs.dims).values
    return pcs
