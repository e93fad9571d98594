"""A forecast's labels, state, history and predictions, and carrying them through more rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._memory import check_memory
from .._progress import steps
from .._support import Array
from ..labelled.layout import Layout
from ..labelled.time.windows import rolled_layout
from ..linalg.factored import FactoredCovariance
from .assets import SIZES, OutOfRange
from .history import History, Rows
from .modes import MOST_FACTORS
from .options import Options
from .schedule import forecast_rows
from .state import Prediction, State

# The assets × assets matrices that are held while a row is taken in,
_WORKING_MATRICES = 20
# and the copies of each forecast's factors, once its estimate has been built.
_COPIES_OF_FACTORS = 3
# What is held at once for each portfolio: copies of its past losses and of its weights,
_COPIES_OF_LOSSES = 8
_COPIES_OF_WEIGHTS = 4
# and single numbers for each forecast.
_FIGURES_PER_LOSS = 16


@dataclass(frozen=True, eq=False)
class Run:
    """`layout` labels all rows. There is one prediction for each of the rows in `ends`."""

    layout: Layout
    options: Options
    state: State
    history: History
    ends: Array
    predictions: "tuple[Prediction, ...] | _Replay"
    skipped_variables: tuple[str, ...] = ()

    @classmethod
    def before(cls, layout: Layout, options: Options, skipped: tuple[str, ...] = ()) -> "Run":
        """One that has seen no rows."""
        state = State.empty(layout.count(layout.feature), options)
        return cls(layout, options, state, History(), np.zeros(0, dtype=int), (), skipped)

    @cached_property
    def windows(self) -> list[slice]:
        """The rows that each forecast is the first to have seen."""
        stops = (self.ends + 1).tolist()
        return list(map(slice, [0, *stops], stops))

    @cached_property
    def result_layout(self) -> Layout:
        return (
            self.layout if self.options.step is None else rolled_layout(self.layout, self.windows)
        )

    def continued(
        self,
        rows: Array,
        layout: Layout,
        inactive: Array | bool = False,
        trusted: Array | bool = False,
    ) -> "Run":
        """After `rows`, which are the last of `layout`. This run is left as it is."""
        if not len(rows):
            return self
        options, first, count = self.options, self.history.n_rows, rows.shape[1]
        ends = forecast_rows(layout, options)
        old = int(np.searchsorted(ends, first))
        n_factors = count if options.is_legacy else min(count, MOST_FACTORS)
        _check_size(ends.size - old, count, n_factors)
        state, predictions = self.state.copy(count), [self.predictions[k] for k in range(old)]
        if added := count - self.state.ages.size:
            if options.proxy and old:  # the earlier dates need the new assets' proxies too
                unknown = np.full((3, first, added), np.nan)
                past = np.dstack([self.history.since(0)[:3], unknown])
                rows, *masks = np.hstack([past, np.broadcast_arrays(rows, inactive, trusted)])
                fresh = Run.before(layout, options, self.skipped_variables)
                return fresh.continued(rows, layout, *masks)
            predictions = [_widened(prediction, count) for prediction in predictions]
        part = np.empty((len(Rows._fields), *rows.shape))
        part[0], part[1], part[2] = rows, inactive, trusted
        for k in steps(range(len(rows)), "forecasting"):
            try:
                part[3:, k] = state.advance(rows[k], part[1, k] != 1, part[2, k] == 1, options)
            except OutOfRange as error:
                raise _out_of_range(layout, *error.args) from None
            if first + k == ends[len(predictions)]:
                predictions.append(state.predict(options))
        history = self.history.followed_by(part)
        return Run(
            layout, options, state, history, ends, tuple(predictions), self.skipped_variables
        )

    def at_every_row(self) -> "Run":
        """With a forecast for every row, which must be asked for in order."""
        options = replace(self.options, step=1)
        ends, rows = forecast_rows(self.layout, options), self.history.since(0)
        return replace(self, options=options, ends=ends, predictions=_Replay(rows, options))


class _Replay:
    """Makes each row's prediction again, and keeps only the latest."""

    def __init__(self, rows: Rows, options: Options) -> None:
        self._coming, self._position = self._walk(rows, options), -1

    def __getitem__(self, position: int) -> Prediction:
        assert position >= self._position
        while self._position < position:
            self._latest, self._position = next(self._coming), self._position + 1
        return self._latest

    @staticmethod
    def _walk(rows: Rows, options: Options) -> Iterator[Prediction]:
        state = State.empty(rows.returns.shape[1], options)
        for k in steps(range(len(rows.returns)), "forecasting"):
            state.advance(rows.returns[k], rows.inactive[k] != 1, rows.trusted[k] == 1, options)
            if k >= options.first_row:
                yield state.predict(options)


def _out_of_range(layout: Layout, asset: int, size: float) -> ValueError:
    return ValueError(
        f"The first returns of {layout.describe(layout.feature, asset)} are of size {size:.2g}, "
        f"and outside {SIZES[0]:g} to {SIZES[1]:g} their squares underflow or overflow. Rescale "
        "the returns, or if those values are errors, make them NaN."
    )


def _widened(prediction: Prediction, count: int) -> Prediction:
    model, added = prediction.covariance, (0, count - prediction.location.size)
    noise = np.pad(np.where(model.masked, np.nan, model.noise), added, constant_values=np.nan)
    return replace(
        prediction,
        covariance=FactoredCovariance(np.pad(model.factor, (added, (0, 0))), noise),
        location=np.pad(prediction.location, added, constant_values=np.nan),
    )


def _check_size(n_forecasts: int, n_assets: int, n_factors: int) -> None:
    needed = (
        8 * n_assets * (_WORKING_MATRICES * n_assets + _COPIES_OF_FACTORS * n_factors * n_forecasts)
    )
    remedy = "Pass a larger step, or use" if n_forecasts > 1 else "Use"
    work = f"Forecasts for {n_assets:,} assets at {n_forecasts:,} dates need"
    check_memory(needed, work, f"{remedy} fewer assets.")


def check_portfolios(run: Run, count: int, n_past: int) -> None:
    """Refuse portfolios whose losses in the `n_past` rows before each forecast would not fit."""
    n_rows, n_weights = run.history.n_rows, run.ends.size * run.state.ages.size
    each = _COPIES_OF_LOSSES * min(n_rows, n_past) + 2 * (n_rows - run.ends[0])
    each += _COPIES_OF_WEIGHTS * n_weights + _FIGURES_PER_LOSS * run.ends.size
    check_memory(
        8 * count * each, f"The losses of {count:,} portfolios need", "Pass fewer at a time."
    )
