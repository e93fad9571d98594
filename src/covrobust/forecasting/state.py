"""All that the next forecast needs of the past, and how one more row changes it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._support import Array
from ..linalg.factored import FactoredCovariance
from ..linalg.spectral import squared_norms
from .anchoring import anchored, proxies
from .assets import LEAST_SHARE, RUN, Assets, doubt
from .judging import FARTHEST, judge
from .listings import AGES, backfill
from .modes import Modes
from .options import Options, latest_share
from .own import OwnVariances
from .roots import orthogonal, shocks_of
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

    `scatters` and `modes` cover the live assets only. With `assets`, they are the joint model,
    which judges each row. A forecast is that model, anchored to the assets' `own` variances.
    """

    assets: Assets
    own: OwnVariances
    scatters: Scatters
    modes: Modes
    ages: Array
    recent: Array  # (rows, assets): the latest rows as judged, of which row n is at n % rows
    n_stale: int = 0  # rows since the modes were renewed
    _model: FactoredCovariance | None = None  # the live assets' forecast, once it is known

    @classmethod
    def empty(cls, count: int, options: Options) -> "State":
        parts = Assets.unseen(count, options), OwnVariances.unseen(count), Scatters.none(options)
        return cls(*parts, Modes.none(), np.full(count, -1), np.zeros((AGES[-1], count)))

    def copy(self, count: int) -> "State":
        """With unseen assets added at the end, to make `count`."""

        def widened(values: Array, filler: int = 0) -> Array:
            added = np.full((*values.shape[:-1], count - self.ages.size), filler)
            return np.concatenate([values, added], axis=-1)

        def wider(part: Any) -> Any:
            return type(part)(*map(widened, vars(part).values()))

        return replace(
            self,
            assets=wider(self.assets),
            own=wider(self.own),
            scatters=replace(self.scatters, matrices=self.scatters.matrices.copy()),
            modes=replace(self.modes),  # its arrays are replaced, and never written to
            ages=widened(self.ages, -1),
            recent=widened(self.recent),
        )

    def standing(self, options: Options, with_halted: bool = True) -> tuple[Array, Array]:
        """Which assets have no forecast from recent returns of their own, and which are cash."""
        assets, live = self.assets, self.ages >= 0
        # A constant that would be a wild return for every other asset is a fill code.
        cash = ~live & assets.are_cash(options.limits.wild * np.sqrt(assets.variance.max()))
        lacking = (assets.n_values < options.min_periods) | (~live & ~cash & (assets.n_moves > 0))
        return lacking | ((assets.n_absent > options.longest_holiday) & with_halted), cash

    def predict(self, options: Options) -> Prediction:
        assets, live = self.assets, self.ages >= 0
        lacking, cash = self.standing(options, with_halted=not options.proxy)
        location = np.where(cash & options.mean, assets.previous, assets.mean)
        factor, noise = np.zeros((live.size, 0)), np.where(lacking, np.nan, 0.0)
        if (shown := live & ~lacking).any():
            model = self._forecast(options)
            factor = np.zeros((live.size, model.factor.shape[1]))
            factor[shown], noise[shown] = model.factor[shown[live]], model.noise[shown[live]]
            if options.proxy:
                least, location[lacking] = (live * self.own.variance)[lacking], 0.0
                factor[lacking], noise[lacking] = proxies(factor[shown], noise[shown], least)
                shown |= lacking
            if (lacking & (live | shown)).any():  # other rows spoil the columns' right angles
                turned = orthogonal(factor[shown], noise[shown]).factor
                factor = np.zeros((live.size, turned.shape[1]))
                factor[shown] = turned
        location[np.isnan(noise)] = np.nan
        return Prediction(FactoredCovariance(factor, noise), location, self.scatters.n_effective())

    def _forecast(self, options: Options) -> FactoredCovariance:
        if self._model is None:
            live = self.ages >= 0
            std = self.modes.std(np.sqrt(self.assets.variance[live]))
            factor, noise = self.modes.factors(in_full=options.is_legacy)
            parts = factor * std[:, None], noise * std**2
            parts = parts if options.is_legacy else anchored(*parts, self.own.variance[live])
            self._model = orthogonal(*parts)
        return self._model

    def advance(self, row: Array, active: Array, trusted: Array, options: Options) -> Array:
        """Take in a row. Returns each value's shock, size, expected value and score, or NaN.

        Shocks are the row over the root of its forecast, and sizes are in each asset's own σ. The
        other two are given only for values that were clipped or are wild, and the score is over 1
        for the wild ones.
        """
        assets, found = self.assets, np.full((4, row.size), np.nan)
        if not np.isnan(row := np.where(active, row, np.nan)).all():
            ranked = assets.rank(row)
            row = np.where(np.abs(row) <= assets.rounding, 0.0, row)
            assets.note(row)
            if (live := np.flatnonzero(self.ages >= 0)).size:
                model, listed = self._forecast(options), np.zeros(row.size, dtype=bool)
                self._follow_regimes(live, ranked, options)
                if not options.is_legacy:
                    seen = live[~np.isnan(row[live])]
                    listed[self.own.learn(seen, row, trusted, assets, options)] = True
                found[:, live] = self._learn(live, row[live], trusted[live], model, options)
                found[2:, ~listed & (trusted | ~(found[3] > 1))] = np.nan
                self._backfill(live)
        self._model = None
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
            self.own.start(noisy, assets)
        if assets.restart(live).any() or noisy.any():
            # What is new in the variance is not yet known to be shared with any other asset.
            self.scatters.matrices += np.diag(np.maximum(assets.variance[live] - before, 0.0))
            self._renew()

    def _learn(
        self, live: Array, row: Array, trusted: Array, model: FactoredCovariance, options: Options
    ) -> tuple[Array, ...]:
        assets, modes, vectors, limits = self.assets, self.modes, self.modes.vectors, options.limits
        mean, stretch, predicted = assets.mean[live], assets.stretch(live), modes.variances()
        unit = modes.std(np.sqrt(assets.variance[live])) * stretch
        given = np.clip(row - mean, -FARTHEST * unit, FARTHEST * unit) / unit
        # That an asset which seldom moves has not moved says nothing of the others.
        resting = (row == 0) & (stretch > 1)
        root = vectors / np.sqrt(predicted)
        verdict = judge(np.where(resting, np.nan, given), root, doubt(assets.memory[live]), limits)
        doubted, trust = verdict.doubted, limits.trust_in(verdict.distances)
        trust[trusted] = limits.wild / np.maximum(verdict.distances[trusted], limits.wild)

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
        believed = (values + trust * np.nan_to_num(given - values)) * unit
        shocks = shocks_of(model, believed, limits.wild + limits.fade)
        sizes = np.abs(believed) / np.sqrt(model.variance)
        shocks, sizes = np.where(np.isnan(moved), np.nan, [shocks, sizes])
        return shocks, sizes, values * unit + mean, verdict.distances / limits.wild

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
            self.own.start(new, self.assets)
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
