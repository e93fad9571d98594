"""The data as the loop sees it, and its bold first verdict. Arrays are features × samples."""

from dataclasses import dataclass

import numpy as np

from ..._support import Array, median, ramp
from ...linalg.places import ABSENT
from ..places import Places
from ..prepare.samples import Samples
from ..prepare.scaling import medians
from .cores import outlyingness
from .look import Look
from .neighbours import (
    AROUND,
    CLIP,
    LIKE_THOSE_AROUND,
    NEIGHBOURS,
    PARTNERS,
    Around,
    Graph,
    correlated,
)
from .periods import Periods, first_periods
from .rows import apart, for_season, season_levels
from .sizes import GROSS, feature_scales
from .values import Gauge, first_trust

# The first model leaves a sample out as its size passes these multiples of the median, or as its
# distance from a core passes these.
_ORDINARY, _IN_CORE = (2.0, 1.3), (4.0, 2.5)
# This share of a feature's values are clipped for its unit.
_CLIPPED_AT_FIRST = 0.2
# And this share of its errors for their scale, with so many times the share that all doubt.
_CLIPPED, _PER_DOUBTED = 0.05, 1.5
# In σ, an error is large as it passes these, and middling from half as much on.
_LARGE = (3.5, 4.5)
# Far values in up to this share of a feature are errors, and no switch, if the rest of it has
# the other features' unit, to within these factors.
_NEARLY_HALF, _ALIKE = 0.45, (5.0, 2.5)
# A heavy tail makes a feature's σ up to this many times its unit.
_MOST_SPREAD = 3.0
# Features come in this many stages by their share of gaps, so that full ones predict short ones.
_STAGES = 4
# In σ. Any value beyond this is as wild as can be.
_FARTHEST = 1e6
# A lone value in a constant feature is an event up to this many times the median feature's σ.
_LONE_EVENT = 10.0
# A season that is over this many times quieter than the loudest says little of a value's size.
_QUIET_SEASON = 3.0
# No feature's scale is under this share of the median, in their own units.
_LIKE_THE_REST = 0.02


@dataclass(frozen=True, eq=False)
class Units:
    """The loop's feature k is (the data's column `order[k]` − `centre[k]`) / `unit[k]`."""

    order: Array
    centre: Array
    unit: Array

    def look_at(self, data: Array) -> Look:
        """At samples × features, with full trust."""
        values = data.T[self.order] - self.centre[:, None]
        known, limit = ~np.isnan(values), _FARTHEST * self.unit[:, None]
        given = np.where(known, values.clip(-limit, limit), 0.0) / self.unit[:, None]
        return Look.unexplained(given, 1.0 * known, 1.0 * known)

    def restored(self, values: Array, features: Array) -> Array:
        return self.centre[features] + self.unit[features] * values


@dataclass(frozen=True, eq=False)
class Table:
    """The features stand in an order that does not depend on the columns' own.

    `samples` are in the order of time. `kept` leaves out those that lie plainly apart, and
    `loud` those of a quiet season.
    """

    units: Units
    graph: Graph
    samples: Samples
    kept: Array
    loud: Array
    seed: int

    def gauge(self, look: Look, counted: Array) -> Gauge:
        """From the values that are `counted`. A doubted one's error counts at half its size."""
        counts = counted.sum(axis=1) + 1e-9
        clipped = _CLIPPED + _PER_DOUBTED * (1 - np.vdot(look.trust, counted) / counts.sum())
        clipped = clipped + _PER_DOUBTED * _surplus(look, counted) / counts
        scales = feature_scales(look.errors * (1 + look.trust) / 2, counted, clipped)[0]
        around = self.graph.around if self.graph.n_places else None
        scales = _with_floor(scales, self.units.unit, around)
        spread = np.sqrt(np.vecdot(np.square(look.values), counted) / counts)
        return Gauge(
            np.clip(spread, 1, _MOST_SPREAD), np.minimum(scales, _MOST_SPREAD), self.graph.around
        )


def _surplus(look: Look, counted: Array) -> Array:
    """How many more large, doubted errors than middling ones each feature has.

    A heavy tail has fewer, and a sensor that often fails has more, which must not set its scale.
    """
    sizes = np.abs(look.errors)
    j, i = np.nonzero(sizes > _LARGE[0] / 2)
    large, either = (ramp(k * sizes[j, i], *_LARGE) for k in (1, 2))
    votes = (large * (2 - look.trust[j, i]) - either) * counted[j, i]
    return np.bincount(j, votes, len(sizes)).clip(0)


def start(
    data: Array, samples: Samples, places: Places | None, seed: int, rows: Array | None
) -> tuple[Table, Look, Array, Periods]:
    """For samples × features: the table, a first look, the `rows`' trust unless it is known, and
    the stretches that the look distrusts.
    """
    units = _robust_units(data, kept := np.ones(len(data)) if rows is None else rows)
    look = units.look_at(data)
    levels = season_levels(_sizes(look), samples.seasons)
    loud = np.minimum(_QUIET_SEASON * levels / levels.max(), 1) ** 2
    if loud.min() < 1:
        look = (units := _robust_units(data, kept, loud)).look_at(data)
    if rows is None:
        sizes = _sizes(look)
        cores = outlyingness(look.given.T.clip(-CLIP, CLIP), 1 - look.known.mean(axis=1), seed)
        scores = [for_season(x, samples.seasons) for x in (sizes, *cores)]
        kept = 1 - np.max([apart(x) for x in scores], axis=0)
        if kept.min() < 1:  # once more, so that those that lie plainly apart have no say
            sizes = _sizes(look := (units := _robust_units(data, kept, loud)).look_at(data))
        sizes = sizes / levels + 1e-9
        rows = kept * ramp(sizes / medians(sizes[:, None], kept), *_ORDINARY)
        rows *= np.min([ramp(x, *_IN_CORE) for x in scores[1:]], axis=0)
    units, placed = _in_order(units, look, kept, places)
    look = units.look_at(data)
    counted, around = look.known * kept * loud, placed.around if placed else None
    trust, expected = first_trust(look, counted, around)
    periods = first_periods(look, expected, counted, around, units.unit)
    trust = periods.applied(trust)
    table = Table(units, correlated(look.given, trust * kept, placed), samples, kept, loud, seed)
    return table, Look.unexplained(look.given, look.known, trust), rows, periods


def _sizes(look: Look) -> Array:
    """Each sample's typical size: a mean of roots, which one value does not decide."""
    return (
        np.sqrt(np.minimum(np.abs(look.given), GROSS)).sum(axis=0) ** 2
        / np.maximum(look.known.sum(axis=0), 1) ** 2
    )


def _robust_units(data: Array, kept: Array, loud: Array | float = 1.0) -> Units:
    centre = np.nan_to_num(medians(data, kept))
    sizes = np.abs(data.T - centre[:, None], order="C")
    known, sizes = ~np.isnan(sizes), np.fmax(sizes, 0.0)
    largest = np.maximum(sizes.max(axis=1), 1e-290)
    sizes, counted = sizes / largest[:, None], known * (kept * loud)
    unit, moving = feature_scales(sizes, counted, _CLIPPED_AT_FIRST)
    unit, count = largest * unit, counted.sum(axis=1)
    usual = np.sort(unit)[unit.size // 4] + 1e-300
    if (some := np.flatnonzero(unit > max(_ALIKE) * usual)).size:
        inner = feature_scales(sizes[some], counted[some], _CLIPPED_AT_FIRST, _NEARLY_HALF)[0]
        inner = inner * largest[some] + 1e-300
        say = ramp(np.abs(np.log(inner / usual)), *np.log(_ALIKE))
        say *= ramp(unit[some] / usual / max(_ALIKE), 1, 2)
        unit[some] *= (inner / unit[some]) ** say
    # Where most values are tied, as among counts, the others show the size of an event.
    of_events = unit * np.sqrt(np.maximum(count / np.maximum(moving, 1), 1))
    # A lone value has only the other features to go by.
    of_events = np.where(unit > 0, of_events, largest)
    of_lone = np.minimum(_LONE_EVENT * median(unit) or np.inf, of_events)
    unit = of_lone + (of_events - of_lone) * ramp(moving, 1, 2)
    return Units(np.arange(centre.size), centre, unit)


def _in_order(
    units: Units, look: Look, kept: Array, places: Places | None
) -> tuple[Units, Graph | None]:
    """From coarse to fine, or else with short and sparse histories last."""
    d, marks = len(look.given), np.minimum(np.abs(look.given), CLIP)
    marks = -marks @ (kept * (2 + np.cos(np.arange(kept.size))))
    counts = look.known.sum(axis=1)
    shortness = (_STAGES * (1 - counts / counts.max())).astype(int)
    if places is None or d < 2:
        # Unlike the values, the pattern of the gaps cannot change gradually and so cause a jump.
        order = np.lexsort((marks, *np.packbits(look.known == 0, axis=1).T[::-1], shortness))
        return Units(order, units.centre[order], units.unit[order]), None
    near = places.neighbourhoods(min(NEIGHBOURS - PARTNERS, d - 1), marks, shortness)
    order, around = near.order, places.surrounding(min(AROUND, d - 1), marks)
    ranks = np.append(np.argsort(order), ABSENT)
    graph, unit = Graph.of_places(ranks[near.own], ranks[around[order]]), units.unit[order]
    unit = unit * _with_floor(np.ones(d), unit, graph.around)
    return Units(order, units.centre[order], unit), graph


def _with_floor(scales: Array, unit: Array, around: Around | None) -> Array:
    if around is not None:
        scales = np.maximum(scales, LIKE_THOSE_AROUND * around.mean(scales * unit) / unit)
    return np.maximum(scales, _LIKE_THE_REST * np.median(scales) + 1e-6)
