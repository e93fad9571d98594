"""What is known of each asset by itself: its variance, and whether it is trading."""

from dataclasses import dataclass, fields

import numpy as np

from .._support import Array
from .options import Options, latest_share

# So many moves give a first variance that two errors cannot spoil, or prove a new regime: two bad
# prices make only four.
RUN = 5
# The least move of a run, in σ, at which a new regime begins to count, and at which it is certain.
_NEW_REGIME = (3.0, 6.0)
# A new regime's σ is at most this many times its least move, which errors are least likely to be.
_MOST_OVER_LEAST = 3.0
_MEDIAN_OF_NORMAL = 0.6745
# An asset that is unchanged on more than this share of days is judged by the size of its moves.
_USUAL_SHARE_MOVING = 0.5
# A resting asset's variance stops falling at this share, well before it underflows.
LEAST_SHARE = 1e-8
# A σ from n rows is taken as √(1 + this/n) times larger, as the tails of Student's t ask.
_DOUBTFUL_ROWS = 10
# A difference under this share of a size is rounding: far below any tick, and above a float's.
_ROUNDING = 1e-9
# Sizes within this share of each other may be one fill code, less the price that it replaced.
_SAME_SIZE = 0.01
# An asset's largest moves are within this factor of each other, and different fill codes are not.
_MOST_APART = 1e3
# A rate of interest is not reset by more than this factor.
_LARGEST_RESET = 10.0
# Beyond these sizes, the squares of returns and small shares of them do not fit in a float.
SIZES = (1e-140, 1e140)


class OutOfRange(ArithmeticError):
    """Its arguments are an asset's position, and the size of its first moves."""


@dataclass(eq=False)
class Assets:
    """The last axis runs over all assets, and all is 0 for one that has not been seen."""

    n_values: Array
    n_moves: Array  # values other than 0 or a repeat
    n_repeats: Array  # of a value other than 0
    n_absent: Array  # rows since the last value
    memory: Array  # rows behind the variances
    previous: Array
    run: Array  # (RUN, assets): the latest values, without repeats
    largest: Array  # (RUN, assets): the values of the largest distinct sizes, ascending in size
    rounding: Array  # the size up to which a value is a 0 with noise, once real moves show it
    mean: Array
    variances: Array  # (half-lives, assets)
    moving: Array  # (half-lives, assets): the share of values that are not 0

    @classmethod
    def unseen(cls, count: int, options: Options) -> "Assets":
        halflives = options.volatility_decays.shape
        leading = {"run": (RUN,), "largest": (RUN,), "variances": halflives, "moving": halflives}
        return cls(*(np.zeros((*leading.get(f.name, ()), count)) for f in fields(cls)))

    @property
    def variance(self) -> Array:
        return self.variances.sum(axis=0) / len(self.variances)

    def are_cash(self, most: float) -> Array:
        """Which assets earn a rate under `most`, and have at most reset it a few times."""
        rates = np.where(self.run == 0, self.previous, self.run) * np.sign(self.previous)
        is_steady = rates.max(axis=0) / _LARGEST_RESET < rates.min(axis=0)
        return is_steady & (self.n_repeats > self.n_moves) & (np.abs(self.previous) < most)

    def forget(self, which: Array) -> None:
        for values in vars(self).values():
            values[..., which] = 0

    def rank(self, row: Array) -> Array:
        """Keep a row's values that are among the largest. Returns where that raises `rounding`."""
        if (kept := np.abs(row) > np.abs(self.largest[0])).any():
            kept &= _differ(np.abs(row), np.abs(self.largest), _SAME_SIZE).all(axis=0)
            values = np.vstack([row, self.largest[1:]])[:, kept]
            self.largest[:, kept] = np.take_along_axis(values, np.abs(values).argsort(axis=0), 0)
            # Unlike errors, moves go both ways and are of like sizes. The last may be a fill code.
            sizes = np.abs(self.largest)
            kept &= (self.largest.min(axis=0) < 0) & (self.largest.max(axis=0) > 0)
            kept &= sizes[-2] / _MOST_APART <= sizes[0]
            self.rounding[kept] = _ROUNDING * sizes[0, kept]
        return kept

    def note(self, row: Array) -> None:
        """Count a row's values, before they are judged."""
        seen = ~np.isnan(row)
        # A fill code repeats, which must not pass for a run of large moves.
        moved = (row != 0) & _differ(row, self.previous, _ROUNDING)
        self.n_repeats += seen & (row != 0) & ~moved
        joins_run = moved | ((row == 0) & (self.n_moves >= RUN))
        self.run = np.where(joins_run, np.vstack([self.run[1:], row]), self.run)
        self.previous = np.where(seen, row, self.previous)
        self.memory += (self.n_moves >= RUN) | moved | (seen & (self.n_moves > 0))
        self.n_values += seen
        self.n_moves += moved
        self.n_absent = np.where(seen, 0.0, self.n_absent + 1)

    def start(self, which: Array, options: Options) -> None:
        """The first variances, from the moves that agree with their median."""
        moves = self.run[:, which]
        self.mean[which] = np.median(moves, axis=0) if options.mean else 0.0
        sizes = np.abs(moves - self.mean[which])
        # About the mean, most moves can be 0, as when two values take turns.
        typical = np.nanmedian(np.where(sizes > 0, sizes, np.nan), axis=0) / _MEDIAN_OF_NORMAL
        if (beyond := (typical < SIZES[0]) | (typical > SIZES[1])).any():
            raise OutOfRange(np.flatnonzero(which)[beyond][0], typical[beyond][0])
        trust = options.limits.trust_in(np.minimum(sizes, 1e3 * typical) / typical)
        capped = np.minimum(sizes, options.limits.cap * typical)
        squares = np.average(capped**2, axis=0, weights=trust)
        self.moving[:, which] = RUN / self.memory[which]
        self.variances[:, which] = squares * self.moving[:, which]

    def new_regime(self, live: Array, variance: Array) -> tuple[Array, Array]:
        """How far a whole run is large for `variance`, as when a peg breaks, and its own level."""
        run = self.run[:, live] - self.mean[live]
        sizes, std = np.abs(run), np.sqrt(variance)
        least = sizes.min(axis=0)
        shares = np.interp(np.minimum(least, _NEW_REGIME[1] * std) / std, _NEW_REGIME, (0.0, 1.0))
        if not shares.any():
            return shares, variance
        # Moves that strictly take turns are those of a price that flips between two units.
        shares *= ~np.diff(run > 0, axis=0).all(axis=0)
        level = np.fmin(np.median(sizes, axis=0) / _MEDIAN_OF_NORMAL, _MOST_OVER_LEAST * least)
        return shares, level**2

    def restart(self, live: Array) -> Array:
        """Let go of the past where there is a new regime. Returns how far."""
        shares, level = self.new_regime(live, self.variance[live])
        if shares.any():
            self.variances[:, live] += shares * (level - self.variances[:, live])
            self.moving[:, live] += shares * (1 - self.moving[:, live])
            self.memory[live] = self.memory[live] ** (1 - shares) * RUN**shares
        return shares

    def stretch(self, live: Array) -> Array:
        """How many times larger than its σ a move is expected to be. 1 for a liquid asset."""
        share = self.moving.sum(axis=0)[live] / len(self.moving)
        return np.sqrt(np.maximum(_USUAL_SHARE_MOVING / share, 1.0))

    def learn(
        self, live: Array, deviations: Array, squares: Array, moved: Array, options: Options
    ) -> None:
        """Take in a row that has been judged. `moved` is NaN for its gaps."""
        memory, moving = self.memory[live], self.moving[:, live]
        shares = latest_share(options.volatility_decays[:, None], memory)
        shares = np.where((moved == 0) & (moving < LEAST_SHARE), 0.0, shares)
        self.variances[:, live] += shares * (squares - self.variances[:, live])
        self.moving[:, live] = np.where(np.isnan(moved), moving, moving + shares * (moved - moving))
        if options.mean:
            self.mean[live] += latest_share(options.correlation_decays[-1], memory) * deviations


def doubt(n_rows: Array) -> Array:
    return np.sqrt(1 + _DOUBTFUL_ROWS / n_rows)


def _differ(values: Array, others: Array, share: float) -> Array:
    return np.abs(values / 2 - others / 2) > share / 2 * np.abs(others)  # halves cannot overflow
