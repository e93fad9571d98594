"""How fast each part of a forecast forgets, and the other options, counted in rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._support import Array, is_number
from ..labelled.time.dates import SECONDS_PER_DAY
from ..labelled.time.durations import duration_seconds, plain_span
from .judging import Limits

# In trading days. Both were chosen on the Dow, the ETFs and the Treasury curve.
_VOLATILITY_HALFLIFE = 32.0
_CORRELATION_HALFLIFE = 84.0
# Markets remember for longer than one exponential does, so each half-life stands for several.
_VOLATILITY_MULTIPLES = (1 / 4, 1.0, 4.0)
_CORRELATION_MULTIPLES = (1 / 3, 3.0)
# An asset's own variance has no modes to follow the last days for it, so its mix is wider.
_OWN_MULTIPLES, OWN_WEIGHTS = (1 / 8, 1.0, 8.0), np.array([0.4, 0.3, 0.3])
# Modes pool the news of many assets, so they can follow it faster than any one asset does.
_MODE_MULTIPLE = 1 / 8
# Longer periods take half-lives of fewer rows, but far from in proportion: precision needs rows.
_FREQUENCY_POWER = 0.25
# Below this, the fastest average would hold the last row alone.
_SHORTEST_HALFLIFE = 2
# No record is long enough to tell this from a longer one, whose decay would round to 1.
_LONGEST_HALFLIFE = 1e9
# Two weeks of trading days outlast any market's holidays.
_LONGEST_HOLIDAY = 10
# After a quarter without returns, a name may well belong to another business.
_LONGEST_HALT = 63
TRADING_DAYS_PER_DAY = 252 / 365.25


@dataclass(frozen=True)
class Options:
    """`period` is the trading days in one row. `first_row` is where an asset first has
    `min_periods` returns. `step` is None, a count or text. An asset that is absent for over
    `longest_holiday` rows has no forecast, and after `longest_halt` it is forgotten.

    `trusted_assets` are those whose later returns are trusted too: positions, or True for all. A
    forecast that `is_legacy` was saved by release 0.3.0. It keeps that release's figures, which are
    those of the joint model alone, with the tails of a Student's t.
    """

    volatility_halflife: float
    correlation_halflife: float
    period: float
    mean: bool
    min_periods: int
    first_row: int
    step: int | str | None
    longest_holiday: int
    longest_halt: int
    limits: Limits
    proxy: bool = False
    trusted_assets: bool | Sequence[int] = ()
    is_legacy: bool = False

    @cached_property
    def own_decays(self) -> Array:
        return 0.5 ** (1 / (self.volatility_halflife * np.array(_OWN_MULTIPLES)))

    @cached_property
    def volatility_decays(self) -> Array:
        return 0.5 ** (1 / (self.volatility_halflife * np.array(_VOLATILITY_MULTIPLES)))

    @cached_property
    def correlation_decays(self) -> Array:
        return 0.5 ** (1 / (self.correlation_halflife * np.array(_CORRELATION_MULTIPLES)))

    @property
    def mode_decay(self) -> float:
        return float(0.5 ** (1 / (self.volatility_halflife * _MODE_MULTIPLE)))


def make_options(
    times: Array | None,
    volatility: Any,
    correlation: Any,
    mean: bool,
    min_periods: int,
    first_row: int,
    step: Any,
) -> Options:
    """`times` are the seconds of the rows before the first forecast, so none looks ahead."""
    gaps = np.diff(times) / SECONDS_PER_DAY if times is not None else np.ones(1)
    period = max(float(np.median(gaps)) * TRADING_DAYS_PER_DAY, 1.0)

    def in_rows(name: str, given: Any, default: float) -> float:
        if given is None:
            return float(default / period**_FREQUENCY_POWER)
        rows = given = plain_span(name, given)
        if not is_number(given):
            seconds = duration_seconds(name, given, times)
            if times is None or np.median(gaps) < 1:
                raise ValueError(
                    f"{name}={given!r} needs rows with dates a day or more apart. Give it as a "
                    "number of rows."
                )
            rows = seconds / SECONDS_PER_DAY / gaps.mean()
        if rows < _SHORTEST_HALFLIFE:
            raise ValueError(f"{name} must be at least {_SHORTEST_HALFLIFE} rows, not {given!r}.")
        return float(min(rows, _LONGEST_HALFLIFE))

    return Options(
        in_rows("volatility_halflife", volatility, _VOLATILITY_HALFLIFE),
        in_rows("correlation_halflife", correlation, _CORRELATION_HALFLIFE),
        period,
        bool(mean),
        int(min_periods),
        first_row,
        step,
        math.ceil(_LONGEST_HOLIDAY / period),
        math.ceil(_LONGEST_HALT / period),
        Limits(),
    )


def latest_share(decay: Any, count: Any) -> Any:
    """The weight of the latest of `count` rows in an exponential average."""
    return (1 - decay) / (1 - decay**count)


def effective_count(decay: float, count: float) -> float:
    """(Σw)²/Σw² for the weights of `count` rows."""
    return (1 + decay) / (1 - decay) * (1 - decay**count) / (1 + decay**count)
