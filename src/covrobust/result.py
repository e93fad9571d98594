"""The labelled, factored result, which joins `results`, `storage` and `plotting`."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ._support import Array
from .labelled.layout import paired
from .labelled.matching.alignment import apply_to_rows, as_samples, as_vectors
from .labelled.matching.lookup import locate_feature, merged_indexers
from .linalg.factored import FactoredCovariance, low_rank_matrix
from .plotting.estimate import Plots
from .results import gaussian, risk, summary
from .results.bounds import checked_bounds, count_new_negatives, hint_at_bounds
from .results.cell_table import cell_table, period_table
from .results.conditional import conditional
from .results.diagnostics import Diagnostics, read_diagnostics
from .results.patching import patched
from .results.repair import Repairer
from .results.schema import Record
from .results.selection import select
from .running.memory import check_dense_size
from .storage.exporting import exportable
from .storage.files import load_dataset, save_dataset


@dataclass(frozen=True, eq=False, repr=False)
class CovarianceEstimate(summary.Summarised):
    """A robust covariance, held as factors. Get one from `estimate_covariance` or `load`.

    A matrix has the feature dims, then the same with the suffix ``_2``, and is built each time it
    is asked for. Masked features are NaN throughout. With batch dims, every member has those
    first, and numbers such as `rank` are DataArrays over them.

    If the fit had ``weights``, the matrices and all that is read from them are of the *weighted
    field*, the data times the weights. `clean`, `conditional`, `sample`, `log_likelihood` and
    `outlier_cells` are of the data before any weights, and every method takes its `x` in that form.
    """

    _record: Record

    @property
    def covariance(self) -> xr.DataArray:
        """The estimate to use: exactly symmetric, and positive definite but for constant features.

        It is of the weighted field. With ``residual="diagonal"`` it is the positive part of
        `low_rank` plus diag(`residual_variance`). With "shrunk" and "local" it has the same
        diagonal, and correlations that also cover what `low_rank` leaves out.
        """
        return self._matrix("covariance", lambda k: self._members[k].matrix(), 2)

    @property
    def low_rank(self) -> xr.DataArray:
        """Ŝ, the minimiser of the paper's objective on the samples kept, of the weighted field."""
        return self._matrix(
            "low_rank",
            lambda k: low_rank_matrix(self._record.low_rank(k), self._members[k].masked),
            2,
        )

    @property
    def correlation(self) -> xr.DataArray:
        """The correlation matrix of `covariance`. NaN for constant features."""
        return self._matrix("correlation", lambda k: self._members[k].correlation(), 0)

    @property
    def precision(self) -> xr.DataArray:
        """The inverse of the weighted field's `covariance`, with 0 for constant features."""
        return self._matrix("precision", lambda k: self._members[k].precision(), -2)

    @property
    def variance(self) -> xr.DataArray:
        """The diagonal of the weighted field's `covariance`, without forming it."""
        return self._map("variance", [member.variance for member in self._members], 2)

    @property
    def std(self) -> xr.DataArray:
        """Each feature's standard deviation in the weighted field: the root of `variance`."""
        return self._map("std", [np.sqrt(member.variance) for member in self._members], 1)

    @property
    def eigenvalues(self) -> xr.DataArray:
        """The non-zero eigenvalues of the weighted field's Ŝ, descending. A batch pads with NaN."""
        return self._record.labelled("eigenvalues")

    @property
    def components(self) -> xr.DataArray:
        """The eigenvectors of the weighted field's Ŝ, each with its largest entry positive.

        See also `robust_eofs`.
        """
        return self._record.labelled("components")

    @property
    def residual_variance(self) -> xr.DataArray:
        """Each feature's variance in the weighted field that Ŝ leaves out."""
        return self._record.labelled("residual_variance")

    @property
    def location(self) -> xr.DataArray:
        """A robust mean of each feature in the weighted field."""
        return self._record.labelled("location")

    @property
    def trust(self) -> xr.DataArray:
        """How far each sample counted, from 0 to 1: the chance that it is real and not an error.

        It multiplies the sample's weight. It is 1 without the refit, and NaN for a dropped sample.
        """
        return self._record.labelled("trust")

    @property
    def outlier_score(self) -> xr.DataArray:
        """Each sample's squared distance from the rest, over the cut-off. NaN if it was dropped."""
        return self._record.labelled("outlier_score")

    @property
    def is_outlier(self) -> xr.DataArray:
        """Where `outlier_score` exceeds 1. With the refit, their `trust` is under a half."""
        return self._record.labelled("is_outlier")

    @property
    def outlier_cells(self) -> xr.Dataset:
        """The single wild values, along the dim ``cell``, with the data's labels as coordinates.

        ``value`` is what the data holds, and ``expected`` what the fit made of the sample's other
        values, both before any weights. ``score`` is their distance over the cut-off, and ``trust``
        the share of its square that counted, which is under a half. From windows, a value is
        listed under its own date, once for each ``window_end`` that found it. A label that has one
        of these names gets the suffix ``_label``.
        """
        return cell_table(self._record)

    @property
    def outlier_periods(self) -> xr.Dataset:
        """The lasting faults, such as a stuck or shifted sensor, along the dim ``period``.

        The feature's labels are coordinates. ``start`` and ``end`` are the labels of the first and
        the last sample, ``offset`` is the mean of the values less what was expected, and ``trust``
        is their mean trust. Each of the values is also in `outlier_cells`.
        """
        return period_table(self._record)

    @property
    def lambda1(self) -> Any:
        """The penalty on Ŝ's nuclear norm."""
        return self._record.scalar("lambda1")

    @property
    def lambda2(self) -> Any:
        """The penalty on the outlier terms Uᵢⱼ."""
        return self._record.scalar("lambda2")

    @property
    def rank(self) -> Any:
        """The rank of Ŝ."""
        return self._record.scalar("rank")

    @property
    def diagnostics(self) -> Diagnostics:
        """How the estimate was made: convergence, the pilot, and counts of what was left out."""
        return read_diagnostics(self._record)

    @property
    def plot(self) -> Plots:
        """Plots, such as ``result.plot.spectrum()``."""
        return Plots(self._record)

    def clean(self, x: Any, bounds: tuple[float | None, float | None] | None = None) -> Any:
        """`x` with its gaps and wild values replaced by what the other values imply.

        Those are the values of the same sample, and where the fit's errors persist, of the samples
        before and after it. In the fitted samples, the wild values are those of `outlier_cells`.
        Other samples are judged by the fit's cut-offs, unless it had ``cells=False``. Masked
        features and those of weight 0 stay as they are, and so does a sample with no value, unless
        those around it tell of it. `conditional` and `clean_record` give error bars.

        Parameters
        ----------
        x : DataArray, Dataset, DataFrame, Series or array
            Data like the fitted data, before any weights, matched by label. A Dataset's variables
            that were not fitted stay as they are. Of a rolling result, each sample takes the last
            window that ends no later than it, and any before the first window's end stay too.
        bounds : (low, high), optional
            The range of the replacements, in the fitted units, as in ``(0, None)`` for rain. The
            values that stay are not held to it. Without it, there is a warning if data in memory
            that has no negative value gets one.

        Returns
        -------
        same type as `x`
            With the same labels, order and units, and lazy if `x` is chunked. Integers become
            floats if any is replaced, or if they are chunked.
        """
        repairer, negatives = Repairer(self._record, self._members, checked_bounds(bounds)), []

        def find(array: xr.DataArray) -> xr.DataArray:
            patch = repairer.patch(array)
            if bounds is None:
                negatives.append(count_new_negatives(array, patch))
            return patch

        cleaned = patched(x, self._record.layout, find)
        hint_at_bounds(sum(negatives))
        return cleaned

    def conditional(self, x: Any, noise: Any = 0) -> xr.Dataset:
        """Each feature's Gaussian ``mean`` and ``std``, given the values in its sample of `x`.

        Without `noise`, the values are taken at face value, however wild, and come back with a
        ``std`` of 0. Masked features and those of weight 0 tell nothing of the others. They are NaN
        unless given, and then keep their value, with `noise` as its ``std``.

        Parameters
        ----------
        x : dict, Series, DataFrame, DataArray, Dataset or array
            Data like the fitted data, before any weights, matched by label. It may have gaps, or
            hold only a few of the features, as in ``{"AAPL": -0.1, "MSFT": -0.1}``. With several
            feature dims, a dict's keys are tuples such as ``(lat, lon)``. Batch dims and windows
            that `x` lacks each give their own answer.
        noise : float, dict, Series, DataArray, Dataset or array
            The standard deviation of the values' own independent errors, in the data's units: one
            number, or one for each feature that has a value, matched by label. The results are of
            the true values, also at those features.

        Returns
        -------
        Dataset
            Over all the fitted features and the other dims of `x`, in the unweighted data's units.
        """
        return conditional(x, noise, self._record, self._members)

    def transform(self, x: Any) -> xr.DataArray:
        """The scores of the weighted `x` on the components, after subtracting `location`.

        Parameters
        ----------
        x : DataArray, Dataset, DataFrame or array
            Data like the fitted data, before any weights. Features are matched by label and its
            other dims are kept. Gaps take their conditional means.
        """
        modes = self._record.fields["eigenvalues"].shape[1]

        def scores(member: int, rows: Array) -> Array:
            found = self._deviations(member, rows) @ self._record.low_rank(member).vectors
            return np.pad(found, ((0, 0), (0, modes - found.shape[1])), constant_values=np.nan)

        layout = self._record.layout
        return apply_to_rows(as_samples(x, layout), layout, scores, {"mode": modes}, "scores", 1)

    def mahalanobis(self, x: Any) -> xr.DataArray:
        """The squared Mahalanobis distance of each sample in the weighted `x` from `location`.

        Parameters
        ----------
        x : DataArray, Dataset, DataFrame or array
            As for `transform`, before any weights. A sample with gaps is measured over the features
            that it has.
        """

        def distances(member: int, rows: Array) -> Array:
            if self._members[member].masked.all():
                return np.full(len(rows), np.nan)
            return self._members[member].mahalanobis(self._deviations(member, rows))

        layout = self._record.layout
        return apply_to_rows(as_samples(x, layout), layout, distances, {}, "mahalanobis", 0)

    def log_likelihood(self, x: Any) -> xr.DataArray:
        """The Gaussian log-density of each sample in `x`, without forming Σ.

        It is the density of the data before any weights, over the varying features that the
        sample has, and NaN if it has none. Wild values are taken at face value.

        Parameters
        ----------
        x : DataArray, Dataset, DataFrame or array
            As for `transform`. Chunked data gives a lazy result.
        """
        return gaussian.log_likelihood(x, self._record, self._members)

    def sample(
        self,
        n: int,
        seed: int | np.random.Generator | None = None,
        given: Any = None,
        noise: Any = 0,
    ) -> xr.DataArray:
        """Independent Gaussian draws about `location` with `covariance`, without forming it.

        They are like the data before any weights: times the weights, they have that mean and
        covariance. Masked features and those of weight 0 are NaN.

        Parameters
        ----------
        n : int
            How many, along the dim ``draw``. Each batch member or window gets its own.
        seed : int or numpy.random.Generator, optional
            The same number gives the same draws. By default each call gives new ones.
        given : dict, Series, DataFrame, DataArray, Dataset or array, optional
            Values for the draws to agree with, like the `x` of `conditional`, whose ``mean`` and
            ``std`` the draws then have. Each sample gets its own. Chunked data is computed.
        noise : float, dict, Series, DataArray, Dataset or array
            As for `conditional`. Where it is 0, every draw equals the given value.
        """
        return gaussian.sample(n, seed, given, noise, self._record, self._members)

    def solve(self, v: Any) -> xr.DataArray:
        """Σ⁻¹v for the weighted field's Σ, without forming it. It is 0 for constant features.

        Parameters
        ----------
        v : DataArray, Series or array
            One value for each feature, matched by label. Further dims give further vectors.
        """
        layout = self._record.layout

        def solved(member: int, rows: Array) -> Array:
            gaps = np.isnan(rows).any(axis=0) & ~self._members[member].masked
            if gaps.any():
                place = layout.describe(layout.feature, int(gaps.argmax()))
                raise ValueError(f"v is NaN at {gaps.sum():,} features, first {place}. Fill them.")
            return self._members[member].solve(rows)

        sizes = {dim: layout.sizes[dim] for dim in layout.feature}
        return apply_to_rows(as_vectors(v, layout), layout, solved, sizes, "solution", 0)

    def variance_of(self, w: Any) -> xr.DataArray:
        """wᵀΣw, the variance of a portfolio or of an area mean, without forming Σ.

        Σ is of the weighted field, so `w` multiplies any weights that the fit had.

        Parameters
        ----------
        w : DataArray, Dataset, Series, DataFrame, dict or array
            A weight for each feature, matched by label; those left out have none. It may vary
            along the batch dims or the windows' dates, and further dims give further portfolios.
            Masked features are ignored where their weight is 0 or NaN. Any other weight on one
            gives NaN, with a warning.
        """
        return risk.variance_of(w, self._record.layout, self._members)

    def risk_contributions(self, w: Any) -> xr.DataArray:
        """wᵢ(Σw)ᵢ / √(wᵀΣw) for each feature. These sum to the portfolio's volatility.

        Σ is of the weighted field, as for `variance_of`.

        Parameters
        ----------
        w : DataArray, Dataset, Series, DataFrame, dict or array
            As for `variance_of`. A feature without weight contributes 0, even if it is masked.
        """
        return risk.risk_contributions(w, self._record.layout, self._members)

    def factor_form(self) -> xr.Dataset:
        """For optimisers: ``loadings`` L and ``specific_variance`` s, with Σ = LLᵀ + diag(s).

        Σ is of the weighted field. A forecast has up to about 50 factors, along ``factor_index``.
        The "local" model has one for each linked feature too, and is refused beyond 1 GB.
        """
        return risk.factor_form(self._record.layout, self._members)

    def covariance_with(
        self, indexers: Mapping[str, Any] | None = None, /, method: str | None = None, **labels: Any
    ) -> xr.DataArray:
        """Every feature's covariance with one feature, without forming Σ: a one-point map.

        It is of the weighted field.

        Parameters
        ----------
        indexers : mapping, optional
            The labels, for names that cannot be keywords.
        method : {None, "nearest"}
            A latitude, a longitude or any floating-point coordinate always picks the nearest cell,
            also on a curvilinear grid. "nearest" allows a point outside the grid as well.
        **labels
            The feature, as in ``lat=0, lon=220`` or ``asset="XOM"``. The cell that was picked
            comes back as coordinates with the suffix ``_2``.
        """
        feature = locate_feature(self._record.layout, merged_indexers(indexers, labels), method)
        columns = self._map("covariance", [member.column(feature) for member in self._members], 2)
        return columns.assign_coords(self._record.layout.paired_point(feature))

    def correlation_with(
        self, indexers: Mapping[str, Any] | None = None, /, method: str | None = None, **labels: Any
    ) -> xr.DataArray:
        """Every feature's correlation with one feature. NaN for constant features.

        Parameters
        ----------
        indexers, method, **labels
            As for `covariance_with`.
        """
        feature = locate_feature(self._record.layout, merged_indexers(indexers, labels), method)
        columns = [risk.correlations_with(member, feature) for member in self._members]
        point = self._record.layout.paired_point(feature)
        return self._map("correlation", columns, 0).assign_coords(point)

    def sel(
        self, indexers: Mapping[str, Any] | None = None, /, method: str | None = None, **labels: Any
    ) -> "CovarianceEstimate":
        """The estimates at these labels of the batch dims, as in :meth:`xarray.Dataset.sel`."""
        chosen = merged_indexers(indexers, labels)
        return CovarianceEstimate(
            select(self._record, chosen, lambda d: d.sel(chosen, method=method))
        )

    def isel(
        self, indexers: Mapping[str, Any] | None = None, /, **positions: Any
    ) -> "CovarianceEstimate":
        """The estimates at these positions of the batch dims, as in :meth:`xarray.Dataset.isel`."""
        chosen = merged_indexers(indexers, positions)
        return CovarianceEstimate(select(self._record, chosen, lambda d: d.isel(chosen)))

    def to_dataset(self) -> xr.Dataset:
        """The factors, scores and diagnostics as a Dataset. It holds no d × d matrix.

        Its ``to_netcdf`` writes labels that NetCDF lacks, such as periods, as plain ones.
        """
        return exportable(self._record.to_dataset())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a Zarr store if `path` ends in ``.zarr``, else a NetCDF file. `load` reads either.

        What is at `path` is replaced only once the new copy is complete.
        """
        save_dataset(self._record.to_dataset(), path, Record.from_dataset)

    def _rows(self) -> list[tuple[str, str]]:
        return summary.rows(self._record)

    def __reduce__(self) -> tuple:
        # Pickles go through the versioned Dataset, so they outlive changes to internal classes.
        return _from_dataset, (self._record.to_dataset(),)

    @cached_property
    def _members(self) -> list[FactoredCovariance]:
        return [self._record.factored(k) for k in range(len(self._record.fields["rank"]))]

    def _map(self, name: str, rows: list[Array], power: int) -> xr.DataArray:
        layout = self._record.layout
        dims = layout.batch + layout.feature
        return layout.label(np.reshape(rows, layout.shape(dims)), dims, name, power)

    def _matrix(self, name: str, build: Callable[[int], Array], power: int) -> xr.DataArray:
        layout = self._record.layout
        count, size = layout.count(layout.batch), layout.count(layout.feature)
        check_dense_size(name, count, size)
        if count == 1:
            matrices = build(0)
        else:
            matrices = np.empty((count, size, size))
            for member, matrix in enumerate(matrices):
                matrix[:] = build(member)
        shape = layout.shape(layout.batch + layout.feature * 2)
        dims = layout.batch + layout.feature + paired(layout.feature)
        return layout.label(matrices.reshape(shape), dims, name, power)

    def _deviations(self, member: int, rows: Array) -> Array:
        fields = self._record.fields
        return self._members[member].completed(
            rows * fields["weights"][member] - fields["location"][member]
        )


def _from_dataset(dataset: xr.Dataset) -> CovarianceEstimate:
    return CovarianceEstimate(Record.from_dataset(dataset))


def load(path: str | os.PathLike[str]) -> CovarianceEstimate:
    """Where earlier releases kept `covrobust.load`. It reads estimates only."""
    return load_dataset(path, _from_dataset)
