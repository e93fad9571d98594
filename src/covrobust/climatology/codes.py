"""Spotting codes for missing data, such as −888, which may be too many to pass for errors."""

import itertools

import numpy as np

from .._support import Array
from ..estimation.prepare.fill_values import COMMON_APART, is_common_code

# A real bound can recur too. So a code that is no common one stands apart from the other values by
# this many times their range, and by this many of the steps between them.
_RANGES_APART = 2.0
_STEPS_APART = 10.0
# Fewer values than this may lie close together by chance.
_ENOUGH_OTHERS = 10
# How many of the lowest and of the highest values to try as codes, the most first.
_ENDS = [ends for ends in itertools.product((2, 1, 0), repeat=2) if any(ends)]


def blank_codes(values: Array, known: frozenset[float]) -> set[float]:
    """Make gaps of each row's codes, in place, and return them.

    A code in a row that is otherwise constant looks like a count of events, unless it is `known`.
    """
    ends = np.fmin.reduce(values, axis=1)[:, None], np.fmax.reduce(values, axis=1)[:, None]
    recurs = np.any([((values == end) & (end != 0)).sum(axis=1) > 1 for end in ends], axis=0)
    found: set[float] = set()
    for k in np.flatnonzero(recurs):
        row = values[k]
        codes = _codes(*np.unique(row[~np.isnan(row)], return_counts=True), known)
        row[np.isin(row, codes)] = np.nan
        found.update(codes)
    return found


def _codes(levels: Array, counts: Array, known: frozenset[float]) -> list[float]:
    """The outermost of these ascending levels that recur, and stand apart from all the rest."""
    for low, high in _ENDS:
        inner, outer = slice(low, levels.size - high), [*range(low), *range(-high, 0)]
        if len(outer) >= levels.size or (counts[outer] == 1).any() or not levels[outer].all():
            continue
        codes, rest = levels[outer], levels[inner]
        gaps, span = np.maximum(rest[0] - codes, codes - rest[-1]), rest[-1] - rest[0]
        apart = is_common_code(codes) & (gaps > COMMON_APART * span)
        if rest.size == 1:
            apart |= [code in known for code in codes]
        elif counts[inner].sum() >= _ENOUGH_OTHERS:
            apart |= gaps > span * max(_RANGES_APART, _STEPS_APART / (rest.size - 1))
        if apart.all():
            return codes.tolist()
    return []
