"""Data that would be constant but for a few samples.

The loop measures each sample against the scatter of the rest, and here the rest has none.
"""

from dataclasses import replace

import numpy as np

from ..._support import Array
from ..prepare.cleaning import Cleaned
from ..prepare.fill_values import FEW_SAMPLES, is_common_code
from ..prepare.scaling import measure_scales
from ..settings import Settings
from . import Fit, report_constant

# More samples than this have a scatter of their own, as rare rain does.
_MOST_LONE = 2
# The values of one feature that are looked at first, which spares most data the rest.
_PROBES = 21


def check_lone_samples(cleaned: Cleaned, settings: Settings) -> Fit | None:
    """Adds a note on any such samples. If they are set aside, gives the fit of the rest.

    With no scatter to compare them with, only a known fill code tells an error from an event.
    """
    if not _first_feature_is_mostly_tied(cleaned):
        return None
    bounds, trust = cleaned.bounds, np.ones(cleaned.data.shape[0])
    centre = measure_scales(cleaned.data, bounds, cleaned.samples, trust, settings)[0]
    lone = cleaned.data.gather(0, _count_off_centre, (), (centre,)) > 0
    extremes = np.unique(np.concatenate([bound[bound != centre] for bound in bounds]))
    are_codes = lone.mean() < 0.5 and all(map(is_common_code, extremes))
    if (vouched := cleaned.samples.vouched) is not None:
        if vouched[lone].all():
            return None
        are_codes = are_codes and not vouched[lone].any()
    if not are_codes and lone.sum() > min(_MOST_LONE, FEW_SAMPLES * lone.size):
        return None
    first = cleaned.sample_name(lone.argmax())
    fate = "The whole covariance comes from those. If they are errors, drop them."
    if are_codes:
        fate = (
            f"They hold the fill value {extremes[0]:g} and were set aside, so the covariance is 0. "
            "If they are real, use refit=False to keep them."
        )
    cleaned.notes.append(
        f"No feature varies but in {lone.sum():,} of {lone.size:,} samples, the first at {first}. "
        + fate
    )
    return _report_without(lone, centre, cleaned, settings) if are_codes else None


def _report_without(lone: Array, centre: Array, cleaned: Cleaned, settings: Settings) -> Fit:
    """The fit of the data that is left, all at the `centre`, when these samples are set aside."""
    rows, values = np.flatnonzero(cleaned.rows)[lone], cleaned.lowest.copy()
    values[cleaned.varying] = centre
    samples, none = cleaned.samples.select(~lone), np.zeros_like(cleaned.varying)
    fit = report_constant(replace(cleaned, samples=samples, varying=none, lowest=values), settings)
    for name, value in (("outlier_score", np.inf), ("is_outlier", True), ("trust", 0.0)):
        fit.fields[name][rows] = value
    fit.fields.update(n_samples=samples.times.size, n_set_aside=rows.size)
    return fit


def _first_feature_is_mostly_tied(cleaned: Cleaned) -> bool:
    data, (n, d) = cleaned.data, cleaned.data.shape
    data = data.select(np.arange(d) == 0, 1) if data.axis == 1 else data
    values = data.take(np.arange(0, n, max(n // _PROBES, 1)))[:, 0]
    values = values[~np.isnan(values)]
    return bool(np.unique(values).size <= values.size / 2 + 1)


def _count_off_centre(block: Array, centre: Array) -> Array:
    return ((block < centre) | (block > centre)).sum(axis=1)
