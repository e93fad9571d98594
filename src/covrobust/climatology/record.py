"""`clean_record`: from a raw record to a checked and filled one, labelled like the data."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from .._memory import check_new_values
from .._support import Array, CovrobustWarning, warn_caller
from ..estimation.settings import make_settings
from ..labelled.layout import Layout, check_free
from ..labelled.matching.variables import VARIABLE
from ..labelled.reading.inputs import read_input
from ..labelled.reading.places import doubts_about_places
from ..labelled.reading.quantities import doubts_about_bearings
from ..labelled.reading.trusted import vouched_values
from ..labelled.time.dates import sample_dates
from ..labelled.time.seasons import Seasons
from ..results.bounds import checked_bounds, count_new_negatives, hint_at_bounds
from ..storage.exporting import exportable
from .api import checked_cycles, cycle_model, left_out_note, with_reach_checked
from .checking import BAD_SAMPLE, GOOD, NO_VALUE, Checker
from .cycle import Cycle
from .normals import Normals

_NAMES = ("cleaned", "normal", "expected", "std", "trust", "flag")
_MEANINGS = "good filled wild lasting_fault bad_sample"
# So many copies of the data are held at once, and so many matrices over each feature's cycle.
_COPIES, _MATRICES = 50, 5


def clean_record(
    data: Any,
    dim: str | Iterable[str] | None = None,
    *,
    cycle: Literal["annual", "daily"] | Sequence[Literal["annual", "daily"]] | None = "annual",
    trend: bool = False,
    bounds: tuple[float | None, float | None] | None = None,
    trusted: Any = None,
    seed: int = 0,
) -> xr.Dataset:
    """Check a raw record, replace its faults and fill its gaps, with error bars.

    It takes out the cycles of the mean and of the spread, fits a covariance to what is left, and
    puts both back. A short record's normals are taken again from the filled record.

    Parameters
    ----------
    data : DataArray, Dataset, DataFrame, Series or array
        A Dataset's variables are checked one by one, and come back stacked as for
        `estimate_covariance`. Chunked data is computed, and the result is in memory.
    dim, cycle, trend
        As for `robust_climatology`.
    bounds : (low, high), optional
        The range of the predictions and the normals, as in ``(0, None)`` for rain. The values that
        stay are not held to it.
    trusted, seed
        As for `estimate_covariance`.

    Returns
    -------
    Dataset
        With the data's dims, labels and units. ``cleaned`` is the data where ``flag`` is 0, and
        ``expected`` elsewhere. ``expected`` and its ``std`` are given all other good values, and
        ``normal`` is the seasonal mean. ``trust`` is how far a value counted, and NaN in a gap.
        ``flag`` is 0 for good, 1 for filled, 2 for wild, 3 for a lasting fault, 4 for a bad sample,
        and -1 for a gap that stays.

    Warns
    -----
    CovrobustWarning
        As `robust_climatology` and `estimate_covariance` do, and if a feature has too few values
        to be checked and filled.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from covrobust import clean_record
    >>> rng, dates = np.random.default_rng(0), pd.date_range("1991", periods=240, freq="MS")
    >>> weather = 2 * rng.normal(size=(240, 1)) + 0.3 * rng.normal(size=(240, 6))
    >>> tas = pd.DataFrame(weather, dates).add(10 - 9 * np.cos(dates.month * np.pi / 6), axis=0)
    >>> tas.iloc[100, :2] = np.nan, 45.0
    >>> clean_record(tas).flag[100].values.tolist()
    [1, 2, 0, 0, 0, 0]
    """
    cycles, limits = checked_cycles(cycle, trend), checked_bounds(bounds)
    settings = make_settings(standardize=True, seed=seed)
    array, sample, skipped = read_input(data, dim, ())
    layout = Layout.of(array, sample, ())
    notes = doubts_about_bearings(data, skipped) + left_out_note(skipped)
    _check_room(array, model := cycle_model(layout, cycles, trend, notes))
    vouched, array = vouched_values(trusted, layout)[0], array.compute()
    with_reach_checked(array, array, layout, cycles, model)
    ordered = array.variable.set_dims({dim: layout.sizes[dim] for dim in layout.feature + sample})
    given = ordered.values.reshape(-1, layout.count(sample)).astype(float)
    vouched = np.broadcast_to(False if vouched is None else vouched.T, given.shape)
    phases = Seasons.of(sample_dates(layout, "")).phases if "annual" in cycles else np.zeros(1)

    floats, flag = np.full((4, *given.shape), np.nan), np.full(given.shape, NO_VALUE, np.int8)
    raised: list[Warning] = []
    for own, part in _variables(array, layout):
        if np.isnan(given[own]).all() and not np.isnan(given).all():
            continue
        found = Checker(part, Normals(model, phases), settings, vouched[own]).checked(given[own])
        floats[:, own] = found.normal, found.expected, found.std, found.trust
        flag[own] = found.flag
        raised += found.warnings
    (normal, expected), (std, trust) = floats[:2].clip(*limits), floats[2:]
    parts = np.where(flag == GOOD, given, expected), normal, expected, std, trust, flag
    result, added = xr.Dataset(coords=array.coords), set(ordered.dims) - set(array.dims)
    for name, values in zip(_NAMES, parts, strict=True):
        attrs = layout.units_attribute(int(name not in ("trust", "flag")), absolute=name != "std")
        whole = xr.Variable(ordered.dims, values.reshape(ordered.shape), attrs)
        result[name] = whole.squeeze(list(added)).transpose(*array.dims)
    codes = np.arange(GOOD, BAD_SAMPLE + 1, dtype=flag.dtype)
    result["flag"].attrs = {"flag_values": codes, "flag_meanings": _MEANINGS, "valid_min": codes[0]}

    unchecked = np.isnan(expected).all(axis=1)
    notes += doubts_about_places(layout, ~unchecked)
    if (scarce := np.flatnonzero(unchecked & (flag == GOOD).any(axis=1))).size:
        notes.append(
            f"{scarce.size:,} of the features have too few values to tell their normals from their "
            f"weather, first {layout.describe(layout.feature, scarce[0])}. They are neither "
            "checked nor filled. Use a longer record, or cycle=None."
        )
    for warning in [*map(CovrobustWarning, notes), *raised]:
        warn_caller(warning)
    if bounds is None:
        hint_at_bounds(count_new_negatives(array, result["cleaned"].where(result["flag"] > GOOD)))
    if isinstance(data, pd.Series) and len(given) == 1:
        result = result.squeeze(layout.feature, drop=True)
    return exportable(result)


def _variables(array: xr.DataArray, layout: Layout) -> Iterator[tuple[Array | slice, Layout]]:
    """Each variable's flat features and layout. Rain would look wild among temperatures."""
    names = layout.labels.variables.get(VARIABLE)
    if names is None or names.ndim != 1 or names.dims[0] not in layout.feature:
        yield slice(None), layout
        return
    flat = layout.flat(names.to_base_variable(), layout.feature)
    for name in dict.fromkeys(names.values):
        part = array.isel({names.dims[0]: np.flatnonzero(names.values == name)})
        yield np.flatnonzero(flat == name), Layout.of(part, layout.sample, ())


def _check_room(array: xr.DataArray, model: Cycle) -> None:
    check_free(_NAMES, [*array.dims, *array.coords])
    features = array.size // model.seasons.size
    count = _COPIES * array.size + _MATRICES * features * model.unknowns**2
    check_new_values(count, "Clean one region or variable at a time.")
