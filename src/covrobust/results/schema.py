"""Every array in a result, and their form as a Dataset. This is what the file format stores."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._support import Array
from ..labelled.layout import OF_SAMPLE, OWN_DIMS, Layout, paired
from ..linalg.factored import FactoredCovariance
from ..linalg.links import Links
from ..linalg.spectral import Eigenpairs, squared_norms

FORMAT_VERSION = 4
VERSION_ATTRIBUTE = "covrobust_format_version"
_LAYOUT_ATTRIBUTE = "covrobust_layout"

_SCALARS = (
    "lambda1", "lambda2", "rank", "model", "solver", "converged", "n_iter", "residual", "objective",
    "subsampled", "warnings", "pilot_norm", "pilot_effective_rank", "n_samples", "n_set_aside",
    "n_dropped_samples", "n_features", "n_masked_features", "n_constant_features", "n_imputed",
    "residual_model", "n_effective", "n_outlier_cells", "n_folded_modes", "random_walk",
    "hints", "n_links", "fallback", "standardized", "held_out_distance",
)  # fmt: skip
_WILD = ("wild_sample", "wild_feature", "wild_value", "wild_expected", "wild_score")
_LINKS = ("link_feature", "link_neighbour", "link_weight")
# Each field's axes after the batch axis, and the power of the data's units that it has.
_FIELDS: dict[str, tuple[tuple[str, ...], int]] = {
    "eigenvalues": (("mode",), 2),
    "components": (("mode", "feature"), 0),
    "residual_variance": (("feature",), 2),
    "factors": (("factor_index", "feature"), 1),
    "noise_variance": (("feature",), 2),
    **dict.fromkeys(_LINKS, (("link_index",), 0)),
    "location": (("feature",), 1),
    "weights": (("feature",), 0),
    "outlier_score": (("sample",), 0),
    "is_outlier": (("sample",), 0),
    "trust": (("sample",), 0),
    **dict.fromkeys((*_WILD, "wild_trust", "wild_period"), (("wild_index",), 0)),
    "wild_cutoff": (("feature",), 0),
    "least_wild_error": (("feature",), 1),
    "median": (("feature",), 1),
    "error_scale": (("feature",), 0),
    "around": (("around_index", "feature"), 0),
    "size_weights": (("size_term",), 0),
    "persistence": (("persistence_term", "feature"), 0),
    "fingerprint": (("sample",), 0),
    "history": (("solver_step",), 0),
    "cv_lambda1": (("cv_step",), 0),
    "cv_loss": (("cv_step",), 0),
    "pair_corrections": (("sample", "sample_2", "feature", "feature_2"), 0),
    "window_end": ((), 0),
    **dict.fromkeys(_SCALARS, ((), 0)),
}
_OPTIONAL = ("pair_corrections", "window_end")
# The fields that version 1 lacks, each with what it is for a record of that version: an array with
# the flat batch axis first. They are filled in in this order, so each sees those before it.
_ADDED_IN_VERSION_2: dict[str, Callable[[dict[str, Array]], Array]] = {
    "factors": lambda old: old["components"][:, :0],
    "noise_variance": lambda old: old["residual_variance"],
    **dict.fromkeys(_WILD, lambda old: old["eigenvalues"][:, :0]),
    "wild_cutoff": lambda old: np.full_like(old["location"], np.nan),
    "least_wild_error": lambda old: np.full_like(old["location"], np.nan),
    "fingerprint": lambda old: np.full_like(old["outlier_score"], np.nan),
    "residual_model": lambda old: np.full(old["rank"].shape, "diagonal"),
    "n_effective": lambda old: old["n_samples"].astype(float),
    "n_outlier_cells": lambda old: np.zeros_like(old["rank"]),
    "n_folded_modes": lambda old: np.zeros_like(old["rank"]),
    "random_walk": lambda old: np.zeros_like(old["converged"]),
}
_ADDED_IN_VERSION_3: dict[str, Callable[[dict[str, Array]], Array]] = {
    **dict.fromkeys(("hints", "fallback"), lambda old: np.full(old["rank"].shape, "")),
    **dict.fromkeys(_LINKS, lambda old: old["eigenvalues"][:, :0]),
    "n_links": lambda old: np.zeros_like(old["rank"]),
    # Earlier versions kept or dropped each sample and value whole. NaN stays NaN.
    "trust": lambda old: np.where(
        np.isnan(old["outlier_score"]),
        np.nan,
        ~(old["is_outlier"] & (old["n_set_aside"] > 0)[:, None]),
    ),
    "wild_trust": lambda old: 0 * old["wild_sample"],
}
_ADDED_IN_VERSION_4: dict[str, Callable[[dict[str, Array]], Array]] = {
    "standardized": lambda old: np.zeros_like(old["converged"]),
    **dict.fromkeys(("median", "error_scale"), lambda old: np.full_like(old["location"], np.nan)),
    **dict.fromkeys(("around", "persistence"), lambda old: old["components"][:, :0]),
    "wild_period": lambda old: 0 * old["wild_sample"],
    "size_weights": lambda old: old["eigenvalues"][:, :0],
    "held_out_distance": lambda old: np.full(old["rank"].shape, np.nan),
}
_ADDED_IN = {2: _ADDED_IN_VERSION_2, 3: _ADDED_IN_VERSION_3, 4: _ADDED_IN_VERSION_4}


@dataclass(frozen=True, eq=False)
class Record:
    """A result's fields. Each has a flat batch axis first, and one flat axis for each role."""

    layout: Layout
    fields: dict[str, Array]
    skipped_variables: tuple[str, ...]

    @classmethod
    def stack(
        cls, layout: Layout, members: Sequence[dict[str, Any]], skipped: tuple[str, ...]
    ) -> "Record":
        fields = {}
        for name in _FIELDS:
            values = [member.get(name) for member in members]
            if (known := next((v for v in values if v is not None), None)) is not None:
                # A member that needed no solver lacks what only a solver gives.
                fields[name] = stack_padded([known * np.nan if v is None else v for v in values])
        return cls(layout, fields, skipped)

    def labelled(self, name: str) -> xr.DataArray:
        """A copy of the field, with its dims and coordinates."""
        values, dims, attrs = self._unflattened(name)
        return xr.DataArray(values, self.layout.coordinates(dims), dims, name, attrs)

    def _unflattened(self, name: str) -> tuple[Array, tuple[str, ...], dict[str, str]]:
        """A copy of the field, its dims, and its attributes."""
        layout, values = self.layout, self.fields[name]
        roles, power = _FIELDS[name]
        dims, shape = layout.batch, layout.shape(layout.batch)
        for role, length in zip(roles, values.shape[1:], strict=True):
            dims += _dims_of(role, layout)
            data_dims = _data_dims(role, layout)
            shape += (length,) if data_dims is None else layout.shape(data_dims)
        return values.reshape(shape).copy(), dims, layout.units_attribute(power, name == "location")

    def scalar(self, name: str) -> Any:
        """A plain number or string, or a DataArray over the batch dims if there are any."""
        return self.labelled(name) if self.layout.batch else self.fields[name].item()

    def factored(self, member: int) -> FactoredCovariance:
        fields = {name: values[member] for name, values in self.fields.items()}
        noise, factors = fields["noise_variance"], fields["factors"]
        if fields["residual_model"] == "diagonal":
            return FactoredCovariance(self.low_rank(member).positive_factor(), noise)
        # A batch pads with NaN, which no feature that has a variance holds otherwise.
        factor = factors[: np.count_nonzero(~np.isnan(factors[:, np.isnan(noise).argmin()]))].T
        if not (count := fields["n_links"]):
            return FactoredCovariance(factor, noise)
        features, neighbours, weights = (fields[name][:count] for name in _LINKS)
        links = Links(features.astype(int), neighbours.astype(int), weights, noise.size)
        # The diagonal is slow to find from links, and is the same under every model.
        explained = squared_norms(self.low_rank(member).positive_factor())
        return FactoredCovariance(factor, noise, links, explained + fields["residual_variance"])

    def low_rank(self, member: int) -> Eigenpairs:
        """Ŝ, with 0 for masked features."""
        rank, fields = self.fields["rank"][member], self.fields
        vectors = np.nan_to_num(fields["components"][member, :rank].T)
        return Eigenpairs(fields["eigenvalues"][member, :rank], vectors)

    def to_dataset(self) -> xr.Dataset:
        layout, prefix = self.layout, ""
        while any(prefix + name in {*layout.sizes, *layout.labels.variables} for name in _FIELDS):
            prefix += "estimate_"
        description = {
            "batch": layout.batch,
            "sample": layout.sample,
            "feature": layout.feature,
            "units": layout.units,
            "name": layout.name,
            "difference_units": layout.difference_units,
            "prefix": prefix,
            "skipped_variables": self.skipped_variables,
        }
        variables = {}
        for name in self.fields:
            values, dims, attrs = self._unflattened(name)
            variables[prefix + name] = xr.Variable(dims, values, attrs)
        return xr.Dataset(
            variables,
            layout.labels.copy(deep=True).coords,
            {VERSION_ATTRIBUTE: FORMAT_VERSION, _LAYOUT_ATTRIBUTE: json.dumps(description)},
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Record":
        """The inverse of `to_dataset`, also after a selection along batch dims or a transpose.

        A Dataset of an earlier format version is brought up to date.
        """
        check_version(dataset.attrs[VERSION_ATTRIBUTE], "This estimate")
        description = json.loads(dataset.attrs[_LAYOUT_ATTRIBUTE])
        batch = tuple(dim for dim in description["batch"] if dim in dataset.dims)
        sample, feature = tuple(description["sample"]), tuple(description["feature"])
        sizes = {dim: dataset.sizes[dim] for dim in batch + sample + feature}
        texts = (description.get(key) for key in ("units", "name", "difference_units"))
        layout = Layout(batch, sample, feature, sizes, dataset.coords.to_dataset(), *texts)
        fields = {
            name: _flattened(dataset.variables[variable], _FIELDS[name][0], layout)
            for name, variable in stored_fields(dataset.attrs).items()
            if name not in _OPTIONAL or variable in dataset
        }
        if layout.rolled is not None:  # a selection of windows has no use for later samples' labels
            spanned = {layout.rolled + OF_SAMPLE: slice(fields["window_end"].max(initial=0) + 1)}
            layout = replace(layout, labels=layout.labels.isel(spanned))
        record = cls(layout, fields, tuple(description["skipped_variables"]))
        for name, default in _added_after(dataset.attrs[VERSION_ATTRIBUTE]).items():
            fields[name] = default(fields)
        return record


def _added_after(version: int) -> dict[str, Callable[[dict[str, Array]], Array]]:
    later = (added for since, added in _ADDED_IN.items() if since > version)
    return {name: default for added in later for name, default in added.items()}


def check_version(version: Any, subject: str) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{subject} has format version {version}, and this covrobust reads up to version "
            f"{FORMAT_VERSION}. Upgrade to a newer covrobust."
        )


def stored_fields(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """The fields that a Dataset with these attributes can hold, and their variables' names."""
    prefix = json.loads(attrs[_LAYOUT_ATTRIBUTE])["prefix"]
    version = attrs[VERSION_ATTRIBUTE]
    later = {*_added_after(version), *(["window_end"] if version == 1 else [])}
    return {name: prefix + name for name in _FIELDS if name not in later}


def stored_batch_dims(attrs: Mapping[Any, Any]) -> list[str]:
    return json.loads(attrs[_LAYOUT_ATTRIBUTE])["batch"]


def _data_dims(role: str, layout: Layout) -> tuple[str, ...] | None:
    """The data's dims that a role stands for. None if the role is a dim of the result's own."""
    return {"sample": layout.sample, "feature": layout.feature}.get(role.removesuffix("_2"))


def _dims_of(role: str, layout: Layout) -> tuple[str, ...]:
    dims = _data_dims(role, layout)
    return (role,) if dims is None else paired(dims) if role.endswith("_2") else dims


def _flattened(variable: xr.Variable, roles: tuple[str, ...], layout: Layout) -> Array:
    """The variable with one axis for the batch and one for each role. Dims are found by name."""
    groups = [layout.batch, *(_dims_of(role, layout) for role in roles)]
    shape = [math.prod(variable.sizes[dim] for dim in group) for group in groups]
    ordered = variable.transpose(*(dim for group in groups for dim in group))
    values = ordered.values.reshape(shape)
    if roles and roles[0] in OWN_DIMS:
        # A selection along batch dims can leave padding that no member needs.
        values = values[:, ~np.isnan(values).all(axis=(0, *range(2, values.ndim)))]
    return values.astype(object).astype(str) if values.dtype.kind in "OT" else values


def stack_padded(members: list[Any]) -> Array:
    """Stack the members, padding the first axis of shorter ones with NaN."""
    if len(members) == 1:
        return np.asarray(members[0])[None]
    if len({np.shape(member) for member in members}) == 1:
        return np.array(members)
    stacked = np.full((len(members), *max(member.shape for member in members)), np.nan)
    for row, member in zip(stacked, members, strict=True):
        row[: len(member)] = member
    return stacked
