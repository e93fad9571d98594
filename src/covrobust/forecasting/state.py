"""All that the next forecast needs of the past, and how one more row changes it."""

from dataclasses import dataclass, fields, replace

import numpy as np

from .._support import Array
from ..linalg.factored import FactoredCovariance
from ..linalg.spectral import left_singular, squared_norms
from .assets import LEAST_SHARE, RUN, Assets
from .judging import FARTHEST, judge
from .listings import AGES, backfill
from .modes import Modes
from .options import Options, latest_share
from .scatters import Scatters

# Renewing the modes every d/32 rows keeps a row's cost of the order of d².
_ASSETS_PER_STALE_ROW = 32
# They are renewed before this share of the fastest scatter's weight is new.
_MOST_UNSEEN = 0.15


@dataclass(frozen=True, eq=False)
class Prediction:
    """For the next row. The factors over √noise are orthogonal. NaN marks assets without one."""

    covariance: FactoredCovariance
    location: Array
    n_effective: float


@dataclass(eq=False)
class State:
    """`ages` are the rows since each asset had its first variance, and −1 unless it is live.

    `scatters` and `modes` cover the live assets only.
    """

    assets: Assets
    scatters: Scatters
    modes: Modes
    ages: Array
    recent: Array  # (rows, assets): the latest rows as judged, of which row n is at n % rows
    n_stale: int = 0  # rows since the modes were renewed

    @classmethod
    def empty(cls, count: int, options: Options) -> "State":
        parts = Assets.unseen(count, options), Scatters.none(options), Modes.none()
        return cls(*parts, np.full(count, -1), np.zeros((AGES[-1], count)))

    def copy(self, count: int) -> "State":
        """With unseen assets added at the end, to make `count`."""

        def widened(values: Array, filler: int = 0) -> Array:
            added = np.full((*values.shape[:-1], count - self.ages.size), filler)
            return np.concatenate([values, added], axis=-1)

        return replace(
            self,
            assets=Assets(*(widened(getattr(self.assets, f.name)) for f in fields(Assets))),
            scatters=replace(self.scatters, matrices=self.scatters.matrices.copy()),
            modes=replace(self.modes),  # its arrays are replaced, and never written to
            ages=widened(self.ages, -1),
            recent=widened(self.recent),
        )

    def predict(self, options: Options) -> Prediction:
        assets, live = self.assets, self.ages >= 0
        # A constant that would be a wild return for every other asset is a fill code.
        cash = ~live & assets.are_cash(options.limits.wild * np.sqrt(assets.variance.max()))
        lacking = (assets.n_values < options.min_periods) | (~live & ~cash & (assets.n_moves > 0))
        lacking |= assets.n_absent > options.longest_holiday
        shown = live & ~lacking
        factor, noise = np.zeros((live.size, shown.sum())), np.where(lacking, np.nan, 0.0)
        if shown.any():
            std, variances = self.modes.std(np.sqrt(assets.variance[live])), self.modes.variances()
            gains = (self.modes.vectors * np.sqrt(variances - variances.min()))[shown[live], ::-1]
            if not shown[live].all():  # leaving out rows has spoilt the columns' right angles
                gains = np.multiply(*left_singular(gains))
            std = std[shown[live]]
            factor[shown], noise[shown] = std[:, None] * gains, std**2 * variances.min()
        return Prediction(
            FactoredCovariance(factor, noise),
            np.where(lacking, np.nan, np.where(cash & options.mean, assets.previous, assets.mean)),
            self.scatters.n_effective(),
        )

    def advance(self, row: Array, active: Array, options: Options) -> Array:
        """Take in a row. Returns each value's shock, expected value and score, or NaN.

        Shocks are the row times the symmetric root of its predicted precision. The other two are
        given for wild values only.
        """
        assets, found = self.assets, np.full((3, row.size), np.nan)
        if not np.isnan(row := np.where(active, row, np.nan)).all():
            ranked = assets.rank(row)
            row = np.where(np.abs(row) <= assets.rounding, 0.0, row)
            assets.note(row)
            if (live := np.flatnonzero(self.ages >= 0)).size:
                self._follow_regimes(live, ranked, options)
                found[:, live] = self._learn(live, row[live], options)
                self._backfill(live)
        assets.forget(~active | (assets.n_absent > options.longest_halt))
        changed = self._admit(options)
        unseen = self.n_stale * latest_share(self.scatters.decays[0], max(self.scatters.n_rows, 1))
        is_due = self.n_stale * _ASSETS_PER_STALE_ROW >= self.modes.values.size
        if changed or (self.n_stale and (is_due or unseen > _MOST_UNSEEN)):
            self._renew()
        return found

    def _follow_regimes(self, live: Array, ranked: Array, options: Options) -> None:
        assets, before = self.assets, self.assets.variance[live]
        # An idle asset's first moves can have been noise on its zeros, which real ones now show.
        if (noisy := ranked & (self.ages >= 0)).any():
            noisy &= np.sqrt(assets.variance) < assets.rounding
        if noisy.any():
            assets.run[:, noisy] = assets.largest[:, noisy]
            assets.start(noisy, options)
        if assets.restart(live).any() or noisy.any():
            # What is new in the variance is not yet known to be shared with any other asset.
            self.scatters.matrices += np.diag(np.maximum(assets.variance[live] - before, 0.0))
            self._renew()

    def _learn(self, live: Array, row: Array, options: Options) -> tuple[Array, Array, Array]:
        assets, modes, vectors, limits = self.assets, self.modes, self.modes.vectors, options.limits
        mean, stretch, predicted = assets.mean[live], assets.stretch(live), modes.variances()
        unit = modes.std(np.sqrt(assets.variance[live])) * stretch
        given = np.clip(row - mean, -FARTHEST * unit, FARTHEST * unit) / unit
        # That an asset which seldom moves has not moved says nothing of the others.
        resting = (row == 0) & (stretch > 1)
        root = vectors / np.sqrt(predicted)
        verdict = judge(np.where(resting, np.nan, given), root, assets.doubt(live), limits)
        doubted, trust = verdict.doubted, limits.trust_in(verdict.distances)

        squares = (verdict.values @ vectors) ** 2
        squares += squared_norms(vectors[doubted].T @ verdict.spread)
        modes.learn(squares, predicted, self.scatters.n_rows, options)

        values = np.where(resting, given, verdict.values)
        spread = verdict.spread * (~resting / stretch)[doubted, None]
        values[np.isnan(row)] /= stretch[np.isnan(row)]
        squares = values**2
        squares[doubted] += squared_norms(spread)
        self.scatters.add(_capped_product(values, unit, doubted, spread, limits.cap))
        moved = np.where(np.isnan(row) | (trust == 0), np.nan, row != 0)
        capped = np.clip(values, -limits.cap, limits.cap) * unit
        assets.learn(live, capped, np.minimum(squares, limits.cap**2) * unit**2, moved, options)
        self.recent[self.scatters.n_rows % len(self.recent), live] = values * unit
        self.ages[live] += 1
        self.n_stale += 1

        # A real jump counts in full towards the tails of a portfolio's losses.
        believed = values + trust * np.nan_to_num(given - values)
        shocks = vectors @ ((believed * stretch) @ root)
        wild = np.where(verdict.distances > limits.wild, 1.0, np.nan)
        expected, scores = (values * unit + mean) * wild, verdict.distances / limits.wild * wild
        return np.where(np.isnan(moved), np.nan, shocks), expected, scores

    def _backfill(self, live: Array) -> None:
        ages, scatters = self.ages[live], self.scatters
        for age in sorted({*AGES} & {*ages.tolist()}, reverse=True):
            rows = self.recent[(scatters.n_rows - np.arange(age)) % len(self.recent)][:, live]
            backfill(scatters.matrices, rows, ages == age, ages > age, scatters.share_before(age))

    def _admit(self, options: Options) -> bool:
        """Make the live assets those that have had enough moves. Returns whether any changed."""
        was, now = self.ages >= 0, self.assets.n_moves >= RUN
        if (was == now).all():
            return False
        if (new := now & ~was).any():
            self.assets.start(new, options)
        if not (was & now).any():
            was[:], self.scatters, self.modes = False, Scatters.none(options), Modes.none()
        self.scatters.rearrange(was, now, self.assets.variance)
        self.ages = np.where(now, np.maximum(self.ages, 0), -1)
        return True

    def _renew(self) -> None:
        scatter = self.scatters.blended()
        least = LEAST_SHARE * self.assets.variance[self.ages >= 0]
        np.fill_diagonal(scatter, np.maximum(np.diag(scatter), least))
        self.modes = self.modes.renewed(scatter, self.scatters.n_effective())
        self.n_stale = 0


def _capped_product(values: Array, unit: Array, doubted: Array, spread: Array, cap: float) -> Array:
    """The row's expected outer product. Capping the row as a whole keeps its exact relations."""
    unit = unit * (cap / max(np.abs(values).max(), cap))
    product = np.outer(values * unit, values * unit)
    if doubted.size:
        spread = spread * unit[doubted, None]
        product[np.ix_(doubted, doubted)] += spread @ spread.T
    return product
