"""The choice between NumPy and the compiled kernels, which agree to rounding error.

It depends on the size of the data alone, and not on what is loaded or cached, so that equal inputs
give equal bits in any process.
"""

import contextlib
import contextvars
from collections.abc import Iterator

# Up to this many values, as in 5,000 × 100, the kernels save about as long as numba takes to load.
_MOST_CELLS_FOR_NUMPY = 2**19

_whole: contextvars.ContextVar[int | None] = contextvars.ContextVar("whole", default=None)


@contextlib.contextmanager
def working_on(cells: int) -> Iterator[None]:
    """Within this block, all work is part of that on a matrix of at least so many values."""
    token = _whole.set(max(cells, _whole.get() or 0))
    try:
        yield
    finally:
        _whole.reset(token)


def is_small(cells: int) -> bool:
    """Whether to use NumPy on this many values. A part goes the way of its whole."""
    return (_whole.get() or cells) <= _MOST_CELLS_FOR_NUMPY
