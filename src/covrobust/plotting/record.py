"""One feature of a checked record: its values, their predictions and their flags."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._support import check_flag
from ..labelled.reading.inputs import read_input
from .drawing import pyplot, sample_positions, titled, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIGMAS_FOR_90 = 1.645
# By flag, from 1 on.
_MARKS = (
    ("filled", ".", "C0"),
    ("wild", "x", "C3"),
    ("lasting fault", "+", "C1"),
    ("bad sample", "d", "C4"),
)


def record(
    checked: xr.Dataset,
    data: Any = None,
    *,
    anomalies: bool = False,
    ax: "Axes | None" = None,
    **labels: Any,
) -> "Axes":
    """Draw one feature of a checked record, with its prediction, a 90% band and its flags.

    Parameters
    ----------
    checked : Dataset
        From `clean_record`.
    data : DataArray, Dataset, DataFrame, Series or array, optional
        What was checked. Faults are then marked at their own values, and not at their replacements.
        Those far off the scale are drawn at its edge.
    anomalies : bool
        Subtract ``normal``, so that the seasons do not dwarf the band.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.
    **labels
        The feature and any dates, as in ``station="Boulder", time=slice("1990", "1995")``.
    """
    check_flag("anomalies", anomalies)
    if not {"cleaned", "normal", "expected", "std", "flag"} <= {*getattr(checked, "data_vars", ())}:
        raise TypeError("The first argument must be the Dataset that clean_record returned.")
    part = checked.sel(labels)
    part = part.squeeze() if part["flag"].size > 1 else part
    if part["flag"].ndim != 1:
        raise ValueError(
            f"The plot shows one series, and the record has the dims {part['flag'].dims}. Pick one "
            "label for each but time, as in record(checked, station=...)."
        )
    part = part.assign(given=part["cleaned"] if data is None else _given(data, part, labels))
    (dim,), base = part["flag"].dims, part["normal"] * anomalies
    ax = ax or pyplot().subplots(figsize=(8, 3.6), layout="constrained")[1]
    order = np.argsort(x := sample_positions(ax, part.indexes.get(dim), part.sizes[dim]))
    given, expected = ((part[name] - base).values[order] for name in ("given", "expected"))
    x, flag, reach = (
        x[order],
        part["flag"].values[order],
        _SIGMAS_FOR_90 * part["std"].values[order],
    )
    ax.fill_between(x, expected - reach, expected + reach, color="C0", alpha=0.2, linewidth=0)
    ax.plot(x, expected, color="C0", linewidth=0.8, label="expected, with 90% band")
    ax.plot(x[flag == 0], given[flag == 0], ".", color="0.15", markersize=3, label="good")
    low, high = ax.dataLim.intervaly  # one fill code would flatten everything else
    shown = np.where(flag == 1, expected, given.clip(2 * low - high, 2 * high - low))
    for code, (name, marker, colour) in enumerate(_MARKS, 1):
        if (own := flag == code).any():
            ax.plot(x[own], shown[own], marker, color=colour, markersize=5, label=name)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=6, frameon=False)
    picked = {name: c.item() for name, c in part.coords.items() if not c.ndim} | {
        name: label for name, label in labels.items() if name != dim
    }
    title = ", ".join(
        f"{k}={v:.5g}" if isinstance(v, float) else f"{k}={v}" for k, v in picked.items()
    )
    units = part["std" if anomalies else "cleaned"].attrs.get("units")
    return titled(ax, title, str(dim), with_units("anomaly" if anomalies else "value", units))


def _given(data: Any, part: xr.Dataset, labels: dict[str, Any]) -> xr.Variable:
    """The data's values in this part of the record."""
    flag = part["flag"]
    given = read_input(data, str(flag.dims[0]), ())[0].sel(labels)
    own = {dim: flag[dim] for dim in given.dims if dim in flag.coords}
    given = given.sel({k: v for k, v in own.items() if not given[k].equals(v)}).squeeze()
    if given.size != flag.size or (given.values != part["cleaned"].values)[flag.values == 0].any():
        raise ValueError("data is not what was checked. Pass the same data, and select by labels.")
    return xr.Variable(flag.dims, given.values.reshape(flag.shape))
