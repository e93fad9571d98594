"""Picking members of a batch, at a cost that does not depend on the size of the others."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace

import numpy as np
import xarray as xr

from .schema import Record

_MEMBER = "__covrobust_member__"


def select(
    record: Record, names: Iterable[Hashable], pick: Callable[[xr.Dataset], xr.Dataset]
) -> Record:
    """The members that `pick` keeps of a Dataset, by indexing it along `names`."""
    layout = record.layout
    if other := [name for name in names if name not in layout.names_along(layout.batch)]:
        raise ValueError(
            f"{other[0]!r} is not one of the batch dims {layout.batch}. To pick features or "
            "samples, select from a member such as result.covariance."
        )
    numbers = np.arange(layout.count(layout.batch)).reshape(layout.shape(layout.batch))
    picked = pick(layout.labels.assign({_MEMBER: (layout.batch, numbers)}))
    members = picked.variables[_MEMBER]
    batch = tuple(map(str, members.dims))
    sizes = {dim: layout.sizes[dim] for dim in layout.sample + layout.feature}
    sizes |= dict(zip(batch, members.shape, strict=True))
    kept = replace(
        record,
        layout=replace(layout, batch=batch, sizes=sizes, labels=picked.drop_vars(_MEMBER)),
        fields={name: values[members.values.ravel()] for name, values in record.fields.items()},
    )
    # Reading a Dataset drops the padding that only the other members needed.
    return Record.from_dataset(kept.to_dataset())
