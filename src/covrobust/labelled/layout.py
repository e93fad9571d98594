"""Which dims are batches, samples and features, and putting their labels back on arrays."""

import math
import re
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._support import Array
from .reading.quantities import DIFFERENCE_UNITS

# Dims that results add, with no coordinates.
OWN_DIMS = (
    "mode", "solver_step", "cv_step", "factor_index", "wild_index", "link_index", "around_index",
    "size_term", "persistence_term",
)  # fmt: skip
# In a rolling result the dim "time" labels windows, and "time_of_sample" the samples they span.
OF_SAMPLE = "_of_sample"


def paired(names: Iterable[Hashable]) -> tuple[str, ...]:
    return tuple(f"{name}_2" for name in names)


def check_free(names: Iterable[str], taken: Collection[Hashable]) -> None:
    for name in names:
        if name in taken:
            raise ValueError(
                f"The result needs the name {name!r}, which the data already uses for a dim or "
                f"coordinate. Rename it first: data.rename({name}=...)."
            )


@dataclass(frozen=True, eq=False)
class Layout:
    """The data's dims by role, their sizes, and its coordinates as a Dataset without variables.

    `name` is that of the one fitted variable, if known. `difference_units` are given only where
    they are not `units`.
    """

    batch: tuple[str, ...]
    sample: tuple[str, ...]
    feature: tuple[str, ...]
    sizes: dict[str, int]
    labels: xr.Dataset
    units: str | None
    name: str | None = None
    difference_units: str | None = None

    @classmethod
    def of(cls, array: xr.DataArray, sample: tuple[str, ...], batch: tuple[str, ...]) -> "Layout":
        feature = tuple(str(dim) for dim in array.dims if dim not in sample + batch)
        sizes = {str(dim): size for dim, size in array.sizes.items()}
        labels = array.coords.to_dataset()
        # No result runs over both samples and features, so a coordinate that does has no place.
        labels = labels.drop_vars({*_along(labels, sample)} & {*_along(labels, feature)})
        if not feature:
            name = "feature" if "feature" not in {*sizes, *labels.variables} else "feature_"
            feature, sizes = (name,), {**sizes, name: 1}
        labels = labels.copy(deep=True)
        for variable in labels.variables.values():
            variable.load()
        described = (array.attrs.get("units"), array.name, array.attrs.get(DIFFERENCE_UNITS))
        texts = (None if text is None else str(text) for text in described)
        layout = cls(batch, sample, feature, sizes, labels, *texts)
        layout._check_names()
        return layout

    @cached_property
    def rolled(self) -> str | None:
        """The dim along which windows were rolled, also after one of them has been picked."""
        spare = (str(dim) for dim in self.labels.dims if dim not in self.sizes)
        return next((d.removesuffix(OF_SAMPLE) for d in spare if d.endswith(OF_SAMPLE)), None)

    @property
    def time_dim(self) -> str:
        """The sample dim that is taken to run through time, where no dates say which does."""
        return "time" if "time" in self.sample else self.sample[0]

    def shape(self, dims: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in dims)

    def count(self, dims: tuple[str, ...]) -> int:
        return math.prod(self.shape(dims))

    def flat(self, variable: xr.Variable, *groups: tuple[str, ...]) -> Array:
        """The values spread over all these dims, with one axis for each group of them."""
        spread = variable.set_dims({dim: self.sizes[dim] for group in groups for dim in group})
        return spread.values.reshape([self.count(group) for group in groups])

    def names_along(self, dims: tuple[str, ...]) -> list[Hashable]:
        """These dims, and every coordinate that runs along one of them."""
        return list(dict.fromkeys([*dims, *_along(self.labels, dims)]))

    def _check_names(self) -> None:
        taken = {*self.sizes, *self.labels.variables}
        check_free((*OWN_DIMS, *paired(self.names_along(self.feature))), taken)
        for dim in self.feature:
            index = self.labels.indexes.get(dim)
            if index is not None and not index.is_unique:
                repeated = index[index.duplicated()].unique().tolist()
                raise ValueError(
                    f"The feature dim {dim!r} has {len(repeated)} duplicate labels, such as "
                    f"{repeated[:3]}. Rename them, or use data.drop_duplicates({dim!r})."
                )

    @cached_property
    def _paired_labels(self) -> xr.Dataset:
        """The labels, and a copy of those along the features under their names with _2."""
        present = {*self.labels.variables, *self.labels.dims}
        names = [name for name in self.names_along(self.feature) if name in present]
        copy = self.labels.drop_vars([name for name in self.labels.variables if name not in names])
        return self.labels.assign_coords(
            copy.rename(dict(zip(names, paired(names), strict=True))).coords
        )

    def coordinates(self, dims: tuple[str, ...]) -> xr.Coordinates:
        labels = self._paired_labels if set(dims) & set(paired(self.feature)) else self.labels
        return (
            labels.drop_dims([dim for dim in labels.dims if dim not in dims]).copy(deep=True).coords
        )

    def label(
        self, values: Array, dims: tuple[str, ...], name: str | None = None, power: int = 0
    ) -> xr.DataArray:
        """`values` as a DataArray whose units are the data's to the given power."""
        return xr.DataArray(values, self.coordinates(dims), dims, name, self.units_attribute(power))

    def paired_point(self, flat_index: int) -> dict[str, xr.Variable]:
        """One feature's coordinates, under their names with _2."""
        at = zip(self.feature, np.unravel_index(flat_index, self.shape(self.feature)), strict=True)
        point = self.labels.isel(dict(at), missing_dims="ignore").variables
        return {f"{name}_2": point[name].copy() for name in _along(self.labels, self.feature)}

    def units_attribute(self, power: int, absolute: bool = False) -> dict[str, str]:
        """For a power of differences in the data, or with `absolute` for values like its own."""
        units = self.units if absolute else self.difference_units or self.units
        return {"units": _raise_units(units, power)} if units and power else {}

    def describe(self, dims: tuple[str, ...], flat_index: int) -> str:
        """A position among these dims, as "lat=10.0, lon=5.0"."""
        positions = np.unravel_index(flat_index, self.shape(dims))
        return ", ".join(
            f"{dim}={self.label_at(dim, int(k))}" for dim, k in zip(dims, positions, strict=True)
        )

    def label_at(self, dim: str, position: int) -> str:
        index = self.labels.indexes.get(dim)
        label: Any = position if index is None else index[position]
        if isinstance(label, tuple):
            return f"({', '.join(map(str, label))})"
        return str(label).removesuffix(" 00:00:00")


def _along(labels: xr.Dataset, dims: tuple[str, ...]) -> list[Hashable]:
    return [name for name, variable in labels.variables.items() if set(variable.dims) & set(dims)]


def _raise_units(units: str, power: int) -> str:
    if power == 1 or units == "1":
        return units
    return f"{units}^{power}" if re.fullmatch(r"[^\W\d]+|%", units) else f"({units})^{power}"
