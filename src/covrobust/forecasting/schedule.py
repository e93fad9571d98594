"""The rows after which a forecast is kept."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from .._support import Array, check_integer
from ..labelled.layout import Layout
from ..labelled.time.durations import duration_seconds, plain_span
from ..labelled.time.windows import find_windows
from .options import Options


def plain_step(step: Any) -> int | str | None:
    """The step in a form that a file can hold."""
    step = plain_span("step", step)
    if step is None or isinstance(step, str):
        return step
    if isinstance(step, datetime.timedelta | np.timedelta64):
        return f"{duration_seconds('step', step):f}s"
    if isinstance(step, pd.offsets.BaseOffset):
        if type(step) is pd.DateOffset or pd.tseries.frequencies.to_offset(step.freqstr) != step:
            raise ValueError(
                f'step={step!r} has no name such as "ME" or "W-FRI". Use one that has, or use '
                "step=1 and select the dates from the estimate."
            )
        return str(step.freqstr)
    check_integer("step", step, 1)
    return int(step)


def forecast_rows(layout: Layout, options: Options) -> Array:
    """They ascend, and end with the last row."""
    last, first = layout.count(layout.sample) - 1, options.first_row
    if options.step is None:
        return np.array([last])
    if isinstance(options.step, int):
        return np.append(np.arange(first, last, options.step), last)
    windows = find_windows(layout, "expanding", options.step, "start", first + 1)
    return np.union1d(np.array([window.stop - 1 for window in windows], dtype=int), [last])
