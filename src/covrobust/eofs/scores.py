"""The scores of samples on the patterns."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from .._support import Array, warn_caller
from ..labelled.matching.alignment import apply_to_rows
from ..result import CovarianceEstimate
from ..results.conditional import Predictor
from ..results.repair import Repairer

# Takes the wild values that were replaced in some rows: each feature's count.
OnRepair = Callable[[Array], None]


def project_rows(
    array: xr.DataArray,
    estimate: CovarianceEstimate,
    fields: dict[str, xr.DataArray],
    repair: bool = True,
    on_repair: OnRepair | None = None,
) -> xr.DataArray:
    """`array` has the fit's features in the fit's order. `fields` are those of an `EOFs`."""
    record, layout, variance = estimate._record, estimate._record.layout, fields["variance"]
    shape = (layout.count(layout.batch), variance.sizes["mode"], layout.count(layout.feature))
    patterns = np.nan_to_num(fields["patterns"].values).reshape(shape)
    absent = np.isnan(variance.values).reshape(shape[:2])
    # Rotated patterns overlap, so a sample's scores are its least squares fit by all of them.
    overlaps = patterns @ patterns.mT + absent[:, None] * np.eye(shape[1])
    scale = np.nan_to_num(fields["scale"].values).reshape(shape[0], 1, shape[2])
    filters = np.linalg.solve(overlaps, patterns) * scale
    repairer = Repairer(record, estimate._members)

    def scores(member: int, rows: Array) -> Array:
        predictor = Predictor.of(record, estimate._members, member)
        if repair:
            patch = repairer.replacements(member, rows)
            if on_repair and (wild := ~np.isnan(patch) & ~np.isnan(rows)).any():
                on_repair(wild.sum(axis=0))
            deviations = predictor.deviations(np.where(np.isnan(patch), rows, patch))
        else:
            deviations = predictor.model.completed(predictor.deviations(rows))
        deviations[:, ~filters[member].any(axis=0)] = 0.0  # masked features are NaN
        return np.where(absent[member], np.nan, deviations @ filters[member].T)

    power = int("units" in fields["pcs"].attrs)
    return apply_to_rows(array, layout, scores, {"mode": shape[1]}, "pcs", power)


def project_with_warning(
    array: xr.DataArray, estimate: CovarianceEstimate, fields: dict[str, xr.DataArray], repair: bool
) -> xr.DataArray:
    """Chunked data warns for each chunk, once that is computed."""
    layout, found = estimate._record.layout, list[Array]()

    def warn(counts: Array) -> None:
        place = layout.describe(layout.feature, int(counts.argmax()))
        warn_caller(
            f"project replaced {counts.sum():,} wild value{'s' * (int(counts.sum()) > 1)} by what "
            f"the others imply, most often at {place}. To take the data as it is, such as a biased "
            "model's, pass repair=False. estimate.clean(x) shows the replacements."
        )

    pcs = project_rows(array, estimate, fields, repair, warn if array.chunks else found.append)
    if found:
        warn(np.sum(found, axis=0))
    return pcs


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
