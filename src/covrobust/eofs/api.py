"""`robust_eofs`: one fit as for a covariance, with its modes labelled."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._support import warn_caller
from ..api import fit_data
from ..estimation.report.modes import Modes, count_of_modes
from ..estimation.settings import Settings, make_settings
from ..labelled.layout import Layout
from ..labelled.matching.grids import find_grids
from ..results.schema import stack_padded
from .choosing import checked_n_modes
from .result import EOFs
from .scores import completed_pcs


def robust_eofs(
    data: Any,
    dim: str | Iterable[str] | None = None,
    n_modes: float = 10,
    *,
    trusted: Any = None,
    weights: Any = None,
    sample_weight: Any = None,
    halflife: float | str | datetime.timedelta | None = None,
    batch_dims: str | Iterable[str] = (),
    progress: bool | None = None,
    **options: Any,
) -> EOFs:
    """Find the EOFs of a field: the textbook's on clean data, and unmoved by bad records.

    They are the eigenvectors of T(Ŝ), the robust covariance before any shrinkage, with outlying
    samples set aside, and gaps and wild values replaced by what the other values imply.

    Parameters
    ----------
    data, dim
        As for `estimate_covariance`. The mean is removed, but not the seasonal cycle or a trend:
        see `robust_climatology`.
    n_modes : int or float
        How many modes to find. A fraction between 0 and 1 asks for the fewest that explain that
        share of the variance.
    trusted, weights, sample_weight, halflife, batch_dims, progress, **options
        As for `estimate_covariance`. With ``standardize=True``, the modes are those of the field
        divided by its fitted standard deviations, and then weighted.

    Returns
    -------
    EOFs
        Patterns, PCs and variances, and the covariance `estimate` of the same fit.

    Warns
    -----
    CovrobustWarning
        If the data has fewer than `n_modes` modes, and whenever `estimate_covariance` would.

    Examples
    --------
    >>> from covrobust import robust_eofs, simulate
    >>> sample = simulate.scenario(200, 30, fraction=0.05)
    >>> eofs = robust_eofs(sample["data"], n_modes=4)
    >>> eofs.patterns.shape, eofs.pcs.shape
    ((4, 30), (200, 4))
    >>> int(eofs.pcs.set_aside.sum())
    10
    """
    if isinstance(dim, int | float):
        raise TypeError(
            f"The second argument is dim, the name of the sample dim, not {dim!r}. For that many "
            f"modes, call robust_eofs(data, n_modes={dim!r})."
        )
    n_modes = checked_n_modes(n_modes)
    settings = replace(make_settings(halflife=halflife, **options), n_modes=n_modes)
    estimate, fits, array = fit_data(
        data, dim, settings, weights, sample_weight, trusted, batch_dims, progress
    )
    record = estimate._record
    n = record.layout.count(record.layout.sample)
    members = [fit.modes or Modes.none(n, ~np.isnan(fit.fields["location"])) for fit in fits]
    if message := _shortfall(record.layout, members, n_modes):
        warn_caller(message)

    fields = _labelled(record.layout, members, settings)
    pcs = completed_pcs(array, estimate, fields)
    fields["pcs"] = pcs.assign_coords(set_aside=estimate.is_outlier.variable & settings.refit)
    is_dataset = isinstance(data, xr.Dataset)
    grids = find_grids(data, record.layout, record.skipped_variables) if is_dataset else None
    return EOFs(estimate, fields, grids)


def _labelled(
    layout: Layout, members: Sequence[Modes], settings: Settings
) -> dict[str, xr.DataArray]:
    def field(name: str, dims: tuple[str, ...], power: int = 0) -> xr.DataArray:
        values = stack_padded([getattr(member, name) for member in members])
        dims = layout.batch + dims
        shape = [values.shape[1] if dim == "mode" else layout.sizes[dim] for dim in dims]
        return layout.label(values.reshape(shape), dims, name, power)

    return {
        "variance": field("variance", ("mode",), 0 if settings.standardize else 2),
        "patterns": field("patterns", ("mode", *layout.feature)),
        "pcs": field("pcs", ("mode", *layout.sample), 0 if settings.standardize else 1),
        "n_independent": field("n_independent", ("mode",)),
        "scale": field("scale", layout.feature),
        "field_variance": field("field_variance", layout.feature),
    }


def _shortfall(layout: Layout, members: Sequence[Modes], n_modes: float) -> str | None:
    counts = np.array([member.variance.size for member in members])
    wanted = [count_of_modes(n_modes, m.variance, np.nansum(m.field_variance)) for m in members]
    # A member with no feature at all has had a warning of its own.
    short = (counts < wanted) & [np.isfinite(member.scale).any() for member in members]
    if not short.any():
        return None
    first = int(short.argmax())
    where = f" for {layout.describe(layout.batch, first)}" if layout.batch else ""
    others = f" {short.sum() - 1:,} more members fall short too." if short.sum() > 1 else ""
    return (
        f"n_modes={n_modes} asks for more modes than the {counts[first]} that the data has{where}, "
        f"so those are all it gives.{others} Pass a smaller n_modes to silence this."
    )
