"""The labelled modes of a field."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._memory import check_memory
from .._support import check_flag, check_integer, warn_caller
from ..labelled.layout import Layout
from ..labelled.matching.alignment import as_samples, as_weights
from ..labelled.matching.grids import on_grids
from ..labelled.matching.lookup import merged_indexers
from ..labelled.matching.variables import VARIABLE
from ..result import CovarianceEstimate
from ..results import summary
from ..running.seasonality import SEASONS_HINT
from ..storage.exporting import exportable
from ..storage.files import save_dataset
from . import saving
from .choosing import checked_n_modes, given_pcs, positions_of
from .plots import EOFPlots
from .rotation import rotated_fields
from .scores import project_with_warning

_MOST_LISTED = 5
# Rows of the estimate's summary that speak of Ŝ or of forecasts, and would mislead here.
_ONLY_FOR_COVARIANCES = ("model", "rank", "matrix", "limit", "hint")
_WEIGHTED = (
    "patterns, pcs and variances are of the weighted field; regression_maps and reconstruct are "
    "of the unweighted data"
)


@dataclass(frozen=True, eq=False, repr=False)
class EOFs(summary.Summarised):
    """Robust empirical orthogonal functions. Get them from `robust_eofs` or `load`.

    They describe the *analysed field*: the data less its mean, divided by its standard deviations
    under ``standardize=True``, times the weights. Modes count from 0, and masked features are NaN.
    A Dataset's maps are Datasets. Batch dims come first, and NaN pads a member with fewer modes.
    """

    _estimate: CovarianceEstimate
    # The fields of `estimation.report.modes.Modes`, with the PCs of all samples.
    _fields: dict[str, xr.DataArray]
    # From `find_grids`, if the data was a Dataset.
    _grids: xr.Dataset | None
    # The default also serves pickles of earlier releases.
    _is_rotated: bool = False

    @property
    def patterns(self) -> Any:
        """Of the analysed field: of length 1, and orthogonal unless rotated. `align` sets signs."""
        return self._maps(self._fields["patterns"].variable.copy(), "patterns")

    @property
    def pcs(self) -> xr.DataArray:
        """Every sample's scores on the patterns, as from `project`: of the weighted field.

        The coordinate ``set_aside`` marks the outlying samples, which had no say in the modes.
        """
        return self._fields["pcs"].copy()

    @property
    def variance(self) -> xr.DataArray:
        """What each mode explains of the weighted field: its PC's variance. Nothing is shrunk."""
        return self._fields["variance"].copy()

    @property
    def variance_fraction(self) -> xr.DataArray:
        """Each mode's share of the analysed field's total variance."""
        total = self._fields["field_variance"].variable.sum(self._layout.feature)
        return self._labelled(self.variance.variable / total, "variance_fraction")

    @property
    def north_error(self) -> xr.DataArray:
        """The sampling error of `variance` by North's rule of thumb: variance · √(2/n).

        n allows for the serial correlation of each PC. Modes whose variances lie within this of
        each other may be any mixture of the true ones. It is NaN for rotated modes.
        """
        errors = self.variance.variable * (2 / self._fields["n_independent"].variable) ** 0.5
        return self._labelled(errors, "north_error").assign_attrs(self.variance.attrs)

    @property
    def regression_maps(self) -> Any:
        """The anomaly that goes with one standard deviation of each PC, in the data's own units.

        Weights and standardising are undone. A feature with weight 0 is NaN.
        """
        return self._maps(self._unscaled(self._loadings), "regression_maps", power=1)

    @property
    def correlation_maps(self) -> Any:
        """Each feature's correlation with each PC. NaN if it is constant or has weight 0."""
        variance = self._fields["field_variance"].variable
        correlations = self._loadings / variance.where(variance > 0) ** 0.5
        return self._maps(correlations.clip(-1, 1), "correlation_maps")

    @property
    def estimate(self) -> CovarianceEstimate:
        """The covariance estimate of the same fit, with its outliers and diagnostics."""
        return self._estimate

    @property
    def plot(self) -> EOFPlots:
        """``eofs.plot()`` draws each map beside its PC; ``eofs.plot.spectrum()``, North's bars."""
        return EOFPlots(self)

    def project(self, x: Any, repair: bool = True) -> xr.DataArray:
        """The scores of `x` on the patterns. Gaps take what the sample's other values imply.

        Parameters
        ----------
        x : DataArray, Dataset, DataFrame or array
            Data like the fitted data, before any weights. Features are matched by label and its
            other dims are kept. Chunked data gives a lazy result.
        repair : bool
            Replace wild values too, with a warning if there are any. Pass False for data that
            differs for real reasons, such as a biased model's.
        """
        check_flag("repair", repair)
        return project_with_warning(
            as_samples(x, self._layout), self._estimate, self._fields, repair
        )

    def reconstruct(self, n_modes: int | None = None, *, modes: Any = None, pcs: Any = None) -> Any:
        """The unweighted data as some modes give it: in its units, with its mean and no gaps.

        Parameters
        ----------
        n_modes : int, optional
            How many of the leading modes to use. By default all.
        modes : int, sequence of int or slice, optional
            Which modes to use instead, counted from 0.
        pcs : DataArray, DataFrame or array, optional
            Scores in place of the fitted samples', as from `project`. Their dims are kept, but for
            "mode", which is a table's columns or an array's last axis. They hold all the modes,
            just the chosen ones, or those that their labels name.
        """
        layout, count = self._layout, self.variance.sizes["mode"]
        chosen = None if modes is None else positions_of(modes, count)
        if n_modes is not None:
            if modes is not None:
                raise ValueError(
                    "Pass n_modes for the leading modes or modes for others, not both."
                )
            check_integer("n_modes", n_modes, 0)
            self._warn_of_too_many(n_modes)
            chosen = np.arange(count)[:n_modes]
        own = self._fields["pcs"]
        scores, chosen = given_pcs(
            own if pcs is None else pcs, chosen, count, own.attrs.get("units")
        )
        if clash := [dim for dim in scores.dims if dim in layout.feature]:
            raise ValueError(f"pcs has the feature dim {clash[0]!r}. For data, use project first.")
        found = self.variance.isel(mode=chosen).notnull()
        try:
            xr.align(scores, found, join="exact", copy=False)
        except ValueError as error:
            raise ValueError(
                f"pcs does not have the EOFs' labels along the batch dims {layout.batch}. Select "
                "the same members of both, in the same order."
            ) from error
        samples = [dim for dim in scores.dims if dim not in (*layout.batch, "mode")]
        size = layout.count(layout.batch + layout.feature) * math.prod(
            scores.sizes[d] for d in samples
        )
        # One copy for the sum, and one for a Dataset's variables.
        if scores.chunks is None:
            chunked = f"pcs=eofs.pcs.chunk({layout.sample[0]}=100)"
            remedy = f"For a lazy one, pass chunked PCs, as in {chunked}."
            check_memory(16 * size, "The reconstruction needs", remedy)
        maps = self._unscaled(self._fields["patterns"].variable)[{"mode": chosen}]
        terms = (part.where(found.variable, 0.0) for part in (scores.variable, maps))
        field = xr.dot(*terms, dim="mode", optimize=True).transpose(*layout.batch, *samples, ...)
        field += self._stored("location") / self._nonzero_weights
        labels = layout.coordinates(layout.batch + layout.feature).to_dataset()
        # The fit's scalar coordinates give way to those of the PCs.
        theirs = scores.coords.to_dataset().drop_dims("mode", errors="ignore")
        array = xr.DataArray(
            field, labels.assign_coords(theirs.coords).coords, name="reconstruction"
        )
        return self._on_grids(array, power=1, absolute=True)

    def rotate(self, n_modes: float | None = None) -> "EOFs":
        """The leading modes after a varimax rotation, which makes each pattern more regional.

        The rotated modes explain the same variance together, and come in falling order of it.
        Their PCs are uncorrelated, and their patterns are not orthogonal.

        Parameters
        ----------
        n_modes : int or float, optional
            How many modes to rotate and return, or the share of the variance that they are to
            explain. By default all.
        """
        wanted = (
            max(self.variance.sizes["mode"], 1) if n_modes is None else checked_n_modes(n_modes)
        )
        fields, needed = rotated_fields(self._fields, self._layout, wanted)
        if n_modes is not None:
            self._warn_of_too_many(needed, n_modes)
        return replace(self, _fields=_without_padding(fields), _is_rotated=True)

    def align(self, reference: Any) -> "EOFs":
        """These EOFs, with each mode's sign chosen so that it resembles `reference`.

        Until then, each pattern's largest entry is positive.

        Parameters
        ----------
        reference : EOFs, DataArray, Dataset, Series or array
            Patterns, whose features are matched by label and may be only a region. With a dim
            "mode", the first is for the first mode and so on, and further modes stay as they are.
            A single pattern serves for all modes. It may vary along the batch dims.
        """
        layout, patterns = self._layout, self._fields["patterns"].variable
        if isinstance(reference, EOFs):
            # One variable may follow another, such as a model's "tos" the observed "sst".
            is_single = VARIABLE not in {*layout.labels.coords, *reference._layout.labels.coords}
            reference = reference._fields["patterns"] if is_single else reference.patterns
        target = as_weights(reference, layout).variable.compute()
        if other := [dim for dim in target.dims if dim not in patterns.dims]:
            raise ValueError(
                f"The reference has the dim {other[0]!r}, which the patterns {patterns.dims} lack. "
                f'Pick one of it, as in isel({other[0]}=0), or name it "mode".'
            )
        if "mode" in target.dims:
            count = patterns.sizes["mode"]
            target = target[{"mode": slice(count)}]
            target = target.pad({"mode": (0, count - target.sizes["mode"])})
        overlap = xr.dot(patterns.fillna(0), target.fillna(0), dim=layout.feature)
        if overlap.size and not overlap.any():
            raise ValueError("The reference is 0 or NaN wherever the patterns are not.")
        signs = 1 - 2 * (overlap < 0)
        flipped = {
            name: self._fields[name].copy(data=(self._fields[name].variable * signs).values)
            for name in ("patterns", "pcs")
        }
        return replace(self, _fields=self._fields | flipped)

    def sel(
        self, indexers: Mapping[str, Any] | None = None, /, method: str | None = None, **labels: Any
    ) -> "EOFs":
        """The EOFs at these labels of the batch dims, as in :meth:`xarray.Dataset.sel`."""
        chosen = merged_indexers(indexers, labels)
        return self._select(lambda source: source.sel(chosen, method=method))

    def isel(self, indexers: Mapping[str, Any] | None = None, /, **positions: Any) -> "EOFs":
        """The EOFs at these positions of the batch dims, as in :meth:`xarray.Dataset.isel`."""
        chosen = merged_indexers(indexers, positions)
        return self._select(lambda source: source.isel(chosen))

    def to_dataset(self) -> xr.Dataset:
        """The maps, PCs and variances. A Dataset's maps are named as in ``tas_patterns``."""
        arrays: dict[str, xr.DataArray] = {}
        for name in ("patterns", "regression_maps", "correlation_maps"):
            maps = getattr(self, name)
            if isinstance(maps, xr.Dataset):
                arrays |= {f"{variable}_{name}": maps[variable] for variable in maps}
            else:
                arrays[name] = maps
        for name in ("pcs", "variance", "variance_fraction", "north_error"):
            arrays[name] = getattr(self, name)
        taken = {name for array in arrays.values() for name in (*array.coords, *array.dims)}
        prefix = "eof_" if taken & set(arrays) else ""
        return exportable(xr.Dataset({prefix + name: array for name, array in arrays.items()}))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a Zarr store if `path` ends in ``.zarr``, else a NetCDF file. `load` reads either.

        The `estimate` is saved too. What is at `path` is replaced only once the copy is complete.
        """
        parts = self._estimate, self._fields, self._grids, self._is_rotated
        save_dataset(saving.to_dataset(parts), path, saving.from_dataset)

    def _rows(self) -> list[tuple[str, str]]:
        fractions = self.variance_fraction.values
        count = fractions.shape[-1]
        modes = f"up to {count}" if np.isnan(fractions).any() else str(count)
        modes += ", rotated by varimax" * self._is_rotated
        if count and not self._layout.batch:
            listed = ", ".join(f"{share:.1%}" for share in fractions[:_MOST_LISTED])
            more = ", …" if count > _MOST_LISTED else ""
            modes += f", with {fractions.sum():.1%} of the variance: {listed}{more}"
        rows = summary.rows(self._estimate._record, _WEIGHTED)
        shown = (r for r in rows if r[0] not in _ONLY_FOR_COVARIANCES or SEASONS_HINT in r[1])
        return [("modes", modes), *shown]

    def _warn_of_too_many(self, needed: int, n_modes: float | None = None) -> None:
        if needed > (count := self.variance.sizes["mode"]):
            asked = n_modes or needed
            warn_caller(f"n_modes={asked} is more than the {count} modes here. All are used.")

    @property
    def _layout(self) -> Layout:
        return self._estimate._record.layout

    @property
    def _loadings(self) -> xr.Variable:
        return self._fields["patterns"].variable * self.variance.variable**0.5

    @property
    def _nonzero_weights(self) -> xr.Variable:
        weights = self._stored("weights")
        return weights.where(weights != 0)

    def _stored(self, name: str) -> xr.Variable:
        return self._estimate._record.labelled(name).variable

    def _unscaled(self, maps: xr.Variable) -> xr.Variable:
        """Maps of the analysed field, in the data's units."""
        scale = self._fields["scale"].variable
        return maps / (scale.where(scale != 0, 1.0) * self._nonzero_weights)

    def _labelled(self, values: xr.Variable, name: str, power: int = 0) -> xr.DataArray:
        return self._layout.label(values.values, tuple(map(str, values.dims)), name, power)

    def _maps(self, values: xr.Variable, name: str, power: int = 0) -> Any:
        return self._on_grids(self._labelled(values, name), power)

    def _on_grids(self, array: xr.DataArray, power: int, absolute: bool = False) -> Any:
        """`power`, which is 0 or 1, and `absolute` are as for `Layout.units_attribute`."""
        if self._grids is None:
            return array.assign_attrs(self._layout.units_attribute(power, absolute))
        return on_grids(array, self._layout, self._grids, power, absolute)

    def _select(self, pick: Callable[[Any], Any]) -> "EOFs":
        estimate = pick(self._estimate)
        batch = estimate._record.layout.batch
        fields = {name: pick(field).transpose(*batch, ...) for name, field in self._fields.items()}
        return replace(self, _estimate=estimate, _fields=_without_padding(fields))


def _without_padding(fields: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Only the modes that some member has."""
    modes = {"mode": slice(int(fields["variance"].count("mode").values.max(initial=0)))}
    return {name: field.isel(modes, missing_dims="ignore") for name, field in fields.items()}
