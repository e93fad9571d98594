"""Judging samples that the loop has not seen, by its own yardstick."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._support import Array, ramp, slices
from ...linalg.factored import FactoredCovariance
from ..trust import TrustCurve
from .look import Look, Models
from .loop import Outcome
from .neighbours import Around
from .precision import Precision
from .serial import Persistence
from .sizes import clipped_means
from .table import Units
from .values import HARMLESS, MOST_VOLATILE, SUSPECT, Gauge, Yardstick

# For an estimate that has no yardstick stored: errors go by the level of their sample's others.
_PLAIN_WEIGHTS = (0.3, 0.88, 0.0, 0.0, 0.0, 0.0)
# Such an estimate's cut-offs are under this if its fit found many errors, and are then raised.
_LEAST_CUTOFF = 5.0
# Rows are scored this many values at a time, which bounds the temporaries.
_VALUES_AT_A_TIME = 2**18


def judge_unseen(
    look: Look, models: Models, mean: Array, yardstick: Yardstick
) -> tuple[Look, Array]:
    """The last look at these samples, and their values' scores, which are 0 in plain samples."""
    sizes, trust = np.abs(look.given), look.known.copy()
    large = np.flatnonzero(sizes.max(axis=0) > min(SUSPECT))
    level = clipped_means(sizes[:, large], trust[:, large], 0).clip(1, MOST_VOLATILE)
    trust[:, large] *= ramp(sizes[:, large] / level, *SUSPECT)
    look = Look.unexplained(look.given, look.known, trust).conditioned(models, mean)
    some, scores = np.flatnonzero(yardstick.may_doubt(look)), np.zeros(trust.shape)
    if some.size:
        theirs = [(slice(*np.searchsorted(some, [x.start, x.stop])), model) for x, model in models]
        closer, scores[:, some] = _looked_closer(look.at(some), theirs, mean, yardstick)
        look.put(some, closer)
    return look, scores


def _looked_closer(
    look: Look, models: Models, mean: Array, yardstick: Yardstick
) -> tuple[Look, Array]:
    look = look.conditioned(models, mean, yardstick.gauge.without_suspects(look))
    trust, scores = yardstick.judge(look)
    changed = np.flatnonzero((trust != look.trust).any(axis=0))
    look, trust = look.conditioned(models, mean, trust), trust.copy()
    # A value that gets its trust back may vouch for another.
    trust[:, changed], scores[:, changed] = yardstick.judge(look.at(changed))
    return look.conditioned(models, mean, trust), scores


@dataclass(frozen=True, eq=False)
class Limits:
    """A yardstick as an estimate stores it, by column and in the data's units. Each name is that
    of a field of the estimate. `error_scale` is in the σ that the other features leave.
    """

    wild_cutoff: Array
    least_wild_error: Array
    median: Array
    error_scale: Array
    around: Array
    size_weights: Array
    persistence: Array

    @classmethod
    def of(cls, outcome: Outcome) -> "Limits":
        units, yardstick, d = outcome.table.units, outcome.yardstick, len(outcome.look.given)
        persistence = outcome.persistence.terms[:, back := np.argsort(units.order)]
        if yardstick is None:
            return cls.none(d, persistence)
        sureness = np.mean([model.diagonal[:, 0] for _, model in outcome.model.by_fold], axis=0)
        return cls(
            np.full(d, yardstick.curve.cutoff),
            np.mean(HARMLESS) * (units.unit * yardstick.gauge.spread)[back],
            units.centre[back],
            (yardstick.gauge.scale * np.sqrt(sureness))[back],
            1.0 * units.order[yardstick.gauge.around.nearest[back]].T,
            yardstick.weights,
            persistence,
        )

    @classmethod
    def none(cls, d: int, persistence: Array | None = None) -> "Limits":
        blank, terms = np.full(d, np.nan), Persistence.none(d).terms
        terms = terms if persistence is None else persistence
        return cls(blank, blank, blank, blank, np.zeros((0, d)), np.zeros(0), terms)

    @classmethod
    def joined(cls, parts: Sequence["Limits"], tiles: Sequence[Array]) -> "Limits":
        """Of tiles with these columns."""
        back = np.argsort(np.concatenate(tiles))
        names = ("wild_cutoff", "least_wild_error", "median", "error_scale", "persistence")
        by_column = {k: np.hstack([getattr(x, k) for x in parts])[..., back] for k in names}
        around = [tile[x.around.astype(int)] for x, tile in zip(parts, tiles, strict=True)]
        weights = np.mean([part.size_weights for part in parts], axis=0)
        return cls(**by_column, around=1.0 * np.hstack(around)[:, back], size_weights=weights)

    def over_all(self, varying: Array, weights: Array) -> "Limits":
        """For features that stand where `varying` is true, and are multiplied by their weights."""

        def spread(values: Array) -> Array:
            full = np.full((*values.shape[:-1], varying.size), np.nan)
            full[..., varying] = values
            return full

        return Limits(
            spread(self.wild_cutoff),
            spread(self.least_wild_error) * np.abs(weights),
            spread(self.median) * weights,
            spread(self.error_scale),
            spread(np.flatnonzero(varying)[self.around.astype(int)]),
            self.size_weights,
            spread(self.persistence),
        )

    def wild(self, covariance: FactoredCovariance, location: Array, rows: Array) -> Array:
        """Which values of these rows (n, d) are wild, under a finished estimate."""
        wild, varies = np.zeros(rows.shape, dtype=bool), np.flatnonzero(covariance.variance > 0)
        if not varies.size or np.isnan(self.wild_cutoff[varies]).all():
            return wild
        std, is_stored = np.sqrt(covariance.variance[varies]), not np.isnan(self.median).all()
        unit = self.least_wild_error[varies] / np.mean(HARMLESS)
        unit = np.minimum(unit if is_stored else np.fmax(unit, std / np.mean(HARMLESS)), 1e3 * std)
        units = Units(varies, (self.median if is_stored else location)[varies], unit)
        model = Precision(*covariance.of_varying().scaled(1 / unit).precision_parts)
        yardstick = self._yardstick(varies, model.diagonal[:, 0] ** -0.5, is_stored)
        mean = ((location[varies] - units.centre) / unit)[:, None]
        step = max(_VALUES_AT_A_TIME // varies.size, 1)
        for part in slices(len(rows), step):
            look = judge_unseen(
                units.look_at(rows[part]), [(slice(0, step), model)], mean, yardstick
            )
            wild[part, varies] = (look[0].trust < look[0].known / 2).T
        return wild

    def _yardstick(self, varies: Array, sigmas: Array, is_stored: bool) -> Yardstick:
        cutoff, ones = float(np.nanmedian(self.wild_cutoff[varies])), np.ones(varies.size)
        if not is_stored:
            sigmas = sigmas * np.fmax(self.wild_cutoff[varies] / max(cutoff, _LEAST_CUTOFF), 1)
            gauge = Gauge(ones, sigmas, Around.evenly(np.arange(varies.size)[:, None]))
            curve = TrustCurve.about(max(cutoff, _LEAST_CUTOFF))
            return Yardstick(gauge, np.array(_PLAIN_WEIGHTS), curve)
        around = self.around[:, varies]
        around = np.searchsorted(varies, around[~np.isnan(around).any(axis=1)].T)
        gauge = Gauge(ones, sigmas * self.error_scale[varies], Around.evenly(around))
        return Yardstick(gauge, self.size_weights, TrustCurve.about(cutoff))
