"""Fitting a record's anomalies, and taking its normals again from what the fit makes of it.

Arrays are features × samples, in the data's units.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from .._support import Array
from ..estimation.mend.look import Look
from ..estimation.mend.neighbours import Around
from ..estimation.mend.periods import _stuck
from ..estimation.mend.values import Gauge
from ..estimation.prepare.refusals import TooLittleData
from ..estimation.report import Fit
from ..estimation.settings import Settings
from ..labelled.layout import Layout
from ..labelled.time.order import sample_order
from ..results.cell_table import wild_places
from ..results.conditional import Predictor
from ..results.repair import soundness
from ..results.schema import Record
from ..results.timeline import Timeline, traits
from ..running.batches import fit_members
from .codes import blank_codes
from .normals import Normals, lengths

NO_VALUE, GOOD, FILLED, WILD, LASTING, BAD_SAMPLE = range(-1, 5)
# The fit is repeated until no feature's normals move by this many σ of its errors.
_SETTLED, _MOST_FITS = 0.2, 3
# The weather of a feature's own years matters if it moves its normals by this many σ.
_WEATHER_MATTERS = 0.1
# Short records predict one another, so their normals are taken this many times.
_PASSES = 5
# A feature's errors cannot be measured if its normals leave under this share of their freedom.
_LEAST_FREEDOM = 1 / 3
_FEWEST_CHANGES = 10


@dataclass(frozen=True, eq=False)
class Checked:
    """`expected` and `std` are NaN for a feature that has too few values."""

    normal: Array
    expected: Array
    std: Array
    trust: Array
    flag: Array
    warnings: Sequence[Warning]


@dataclass(frozen=True, eq=False)
class Checker:
    layout: Layout
    normals: Normals
    settings: Settings
    vouched: Array

    def checked(self, given: Array) -> Checked:
        values = np.where(np.isfinite(given), given, np.nan)
        blank_codes(values, frozenset(blank_codes(values, frozenset())))
        values = np.where(self.vouched & np.isfinite(given), given, values)
        normals, kept, weather, moving = self.normals, values, None, None
        retaken = normals.means(values) + normals.trends(values)
        for _ in range(_MOST_FITS):
            normal = retaken
            spread = normals.spreads(kept - normal)
            anomalies = (values - normal) / spread
            anomalies = anomalies if moving is None else np.where(moving < 0.5, np.nan, anomalies)
            fit, record, predictor = self._fit(anomalies, self.settings)
            flag, trust = _verdicts(record, ~np.isnan(values))
            moving = self._moving(values, fit) if moving is None else moving
            flag[moving < 0.5], trust = LASTING, trust * moving
            kept = np.where(flag == GOOD, values, np.nan)
            weather = weather or self._weather(kept, spread)
            retaken, leverage = self._retaken(kept, spread, weather)
            moves = np.mean(((retaken - normal) / spread) ** 2, axis=1)
            if not (moves > _SETTLED**2 * predictor.error_variance).any():
                break
        deviations = predictor.deviations((anomalies := (kept - normal) / spread).T)
        predicted, variance = predictor.left_out_moments(deviations)
        sound = soundness(predictor, deviations, predicted)
        expected, explained = Timeline.fitted_to(self.layout).expected(
            anomalies,
            predictor.values(predicted).T,
            sound.T,
            traits(predictor, record.fields["persistence"][0]),
        )
        # The errors that the fit saw were too small by what the normals took of them.
        freedom = 1 - np.vecdot(leverage, flag == GOOD) / np.maximum((flag == GOOD).sum(axis=1), 1)
        freedom = np.where(predictor.known & (freedom > _LEAST_FREEDOM), freedom, np.nan)[:, None]
        std = np.sqrt((variance.T - explained).clip(0) * (1 + leverage) / freedom) * spread
        expected = np.where(np.isnan(std), np.nan, normal + expected * spread)
        # Errors have seasons of their own, as where summer's storms are more local than winter's.
        std *= normals.spreads((kept - expected) / np.where(std > 0, std, np.nan), say=1.0)
        unchecked = np.isnan(freedom) & ~np.isnan(values)
        flag[unchecked], trust[unchecked] = GOOD, 1.0
        flag[np.isnan(values) & np.isnan(expected)] = NO_VALUE
        coded = np.isnan(values) & ~np.isnan(given)
        flag[coded], trust[coded] = WILD, 0.0
        return Checked(normal, expected, std, trust, flag, fit.warnings)

    def _fit(self, anomalies: Array, settings: Settings) -> tuple[Fit, Record, Predictor]:
        layout, ones = self.layout, np.ones(len(anomalies))
        dims = layout.feature + layout.sample
        array = layout.label(anomalies.reshape(layout.shape(dims)), dims)
        vouched = xr.Variable(dims, self.vouched.reshape(array.shape)).transpose(*layout.sizes)
        trusted = vouched.values if self.vouched.any() else None
        (fit,) = fit_members(array, layout, ones[None], settings, None, None, trusted)
        record = Record.stack(layout, [fit.fields], ())
        # The normals know a short record's mean better than the fit does.
        mean = fit.fields["location"] * lengths(anomalies)
        return fit, record, Predictor(record.factored(0), ones, mean)

    def _moving(self, values: Array, fit: Fit) -> Array:
        """The trust that a value is not of a stuck sensor, whose anomalies move like any other."""
        trust, sizes = np.ones(values.shape), fit.fields["least_wild_error"]
        if (judged := np.flatnonzero(sizes > 0)).size:
            at = np.ix_(judged, np.argsort(sample_order(self.layout), kind="stable"))
            known, ones = 1.0 * ~np.isnan(values[at]), np.ones(judged.size)
            look = Look.unexplained(np.nan_to_num(values[at]) / sizes[judged, None], known, known)
            around = Around.evenly(np.searchsorted(judged, fit.fields["around"][:, judged].T))
            trust[at] = _stuck(look, Gauge(ones, ones, around))
        # Rain, snow and ice rest on their bounds.
        low, high = (end.reduce(values, axis=1, keepdims=True) for end in (np.fmin, np.fmax))
        return np.where((low < values) & (values < high) & ~self.vouched, trust, 1.0)

    def _weather(self, kept: Array, spread: Array) -> Predictor | None:
        """How features share their weather, if some have gaps enough for that to matter.

        It is fitted to the changes within each season, which wrong normals do not affect.
        """
        model, counts = self.normals.model, np.isfinite(kept).sum(axis=1)
        counts = counts[counts > 0]
        if model.unknowns * (1 / counts.min() - 1 / counts.max()) < _WEATHER_MATTERS**2:
            return None
        cells = model.seasons * model.day.knots.size + model.day.slots
        order, changes = np.lexsort((sample_order(self.layout), cells)), np.full(kept.shape, np.nan)
        now, last = (x[np.diff(cells[order]) == 0] for x in (order[1:], order[:-1]))
        anomalies = (kept - self.normals.means(kept)) / spread
        changes[:, now] = anomalies[:, now] - anomalies[:, last]
        try:
            return self._fit(changes, replace(self.settings, min_periods=_FEWEST_CHANGES))[2]
        except TooLittleData:
            return None

    def _retaken(
        self, kept: Array, spread: Array, weather: Predictor | None
    ) -> tuple[Array, Array]:
        """The normals of the filled record, and their variance over an error's."""
        normals, implied = self.normals, np.zeros(kept.shape)
        normal = normals.means(kept)
        for _ in range(_PASSES if weather else 1):
            if weather:
                deviations = np.where(weather.known, ((kept - normal) / spread).T, np.nan)
                implied = np.nan_to_num(weather.left_out(deviations).T) * spread
            errors = kept - normal - implied
            offsets, leverage = normals.offsets(normal, errors)
            filled = np.where(np.isnan(kept), normal + implied + offsets, kept)
            normal = normals.means(filled)
        if normals.model.years is not None:  # what the others imply already holds their trend
            normal = normals.means(filled + np.isnan(kept) * normals.trends(errors), trend=True)
        return normal, leverage


def _verdicts(record: Record, seen: Array) -> tuple[Array, Array]:
    """Each value's flag and trust."""
    fields, (_, slots, samples, features) = record.fields, wild_places(record)
    trust = np.where(seen, np.nan_to_num(fields["trust"][0], nan=1.0), np.nan)
    flag = np.where(seen, np.where(trust < 0.5, BAD_SAMPLE, GOOD), FILLED).astype(np.int8)
    flag[features, samples] = np.where(fields["wild_period"][0, slots] > 0, LASTING, WILD)
    trust[features, samples] *= fields["wild_trust"][0, slots]
    return flag, trust
