"""Finding the stretches of a series of errors that stand out from the rest of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._support import Array
from .neighbours import CLIP

# As a stretch passes these shares of its feature's values, it is the rule and no fault.
LONGEST = (0.5, 0.45)
# The mean and the σ of a Gaussian's size.
_MEAN_SIZE, _SIZE_SPREAD = 0.8, 0.6
# A window gets a closer look from this many standard errors on, if its errors average this many σ.
_WORTH_A_LOOK, _LEAST_HARM = 4.0, 0.8
# Sizes are raised by the first for their logarithm. Gaussian ones then have the second as their σ.
_QUIETEST, _LOG_SPREAD = 0.5, 0.45


def far_windows(
    scores: Array, harms_of: Callable[[Array], Array], counted: Array
) -> list[list[int]]:
    """The feature and the ends of each window with large errors, from the furthest out. Windows
    double in length, and overlap by half. Arrays are features × samples.
    """
    sizes, n, found = np.minimum(np.abs(scores), CLIP) * counted, scores.shape[1], []
    total, count, half, within = sizes.sum(axis=1), counted.sum(axis=1), 1, counted
    while 4 * half <= LONGEST[0] * n:
        half, sizes, within = 2 * half, _in_pairs(sizes), _in_pairs(within)
        sums, counts = (x[:, 1:] + x[:, :-1] for x in (sizes, within))
        # A fault that has set its feature's scale leaves the other errors small.
        usual = np.minimum((total[:, None] - sums) / (count[:, None] - counts + 1e-9), _MEAN_SIZE)
        far = (sums - usual * counts) / (_SIZE_SPREAD * np.sqrt(counts + 1e-9))
        j, k = np.nonzero(far > _WORTH_A_LOOK)
        found.append((far[j, k], j, k, counts[j, k]))
    some = np.unique(np.concatenate([np.zeros(0, int), *(level[1] for level in found)]))
    harms, windows = harms_of(some).clip(-CLIP, CLIP) * counted[some], [np.zeros((0, 4))]
    sums = np.array([peaks := np.abs(harms), harms])
    for level, (far, j, k, counts) in enumerate(found, 1):
        half, sums, peaks = 2**level, _in_pairs(sums), _in_pairs(peaks, np.maximum)
        at = np.searchsorted(some, j)
        loud, offset = sums[:, at, k] + sums[:, at, k + 1]
        # One spike is no stretch, so each window's largest error is left out.
        peak = np.maximum(peaks[at, k], peaks[at, k + 1])
        harm = np.maximum(np.abs(offset) - peak, (loud - peak) / 2) / true_spread(2 * half / n)
        ends = np.column_stack([far, j, k * half, np.minimum((k + 2) * half, n)])
        windows.append(ends[harm > _LEAST_HARM * counts])
    ends = np.vstack(windows)
    return ends[np.argsort(-ends[:, 0].round(9), kind="stable"), 1:].astype(int).tolist()


def true_spread(share: float) -> float:
    """Over the σ that a fault in this share of the values has raised."""
    return max(1 - 1.5 * share, 0.4)


def _in_pairs(values: Array, join: np.ufunc = np.add) -> Array:
    half, odd = divmod(values.shape[-1], 2)
    joined = np.empty((*values.shape[:-1], half + odd))
    join(values[..., : 2 * half : 2], values[..., 1::2], out=joined[..., :half])
    joined[..., half:] = values[..., 2 * half :]
    return joined


def clipped(values: Array, inside: Array) -> Array:
    """So that a few spikes among those with a weight `inside` count for little."""
    sizes = np.sort(np.abs(values[inside > inside.max() / 2]))
    cap = 2 * sizes[int(0.7 * (sizes.size - 1))]
    return values.clip(-cap, cap)


@dataclass(frozen=True, eq=False)
class Stretch:
    """Some successive `samples`, and by how many standard errors they differ from the rest."""

    samples: slice
    score: float

    @classmethod
    def near(cls, window: slice, scores: Array, counted: Array) -> "Stretch":
        """The best fit of another mean of the `scores`, or of another size."""
        scores = scores.clip(-CLIP, CLIP)
        signed = scores * np.sign(scores[window] @ counted[window])
        logs = np.log(np.abs(scores) + _QUIETEST) / _LOG_SPREAD
        found = (cls._level(window, x, signed, counted) for x in (signed, logs))
        return max(found, key=lambda stretch: stretch.score)

    @classmethod
    def _level(cls, own: slice, series: Array, scores: Array, counted: Array) -> "Stretch":
        """Of a series whose σ is at least 1, and that is as persistent as the `scores`."""
        sums, reached = np.zeros((2, counted.size + 1))
        sums[1:], reached[1:] = (series * counted).cumsum(), counted.cumsum()

        def counts_and_means(own: slice) -> tuple[tuple[float, float], tuple[float, float]]:
            """Inside the stretch, and outside it."""
            count, total = (float(x[own.stop] - x[own.start]) for x in (reached, sums))
            counts = count + 1e-12, float(reached[-1]) - count + 1e-12
            return counts, (total / counts[0], (float(sums[-1]) - total) / counts[1])

        for _ in range(2):
            gains = sums - sum(counts_and_means(own)[1]) / 2 * reached
            stop = own.start + 1 + int(gains[own.start + 1 :].argmax())
            own = slice(stop - 1 - int(gains[stop - 1 :: -1].argmin()), stop)
        (counts, (level, usual)), outside = counts_and_means(own), counted.copy()
        outside[own] = 0
        scatter = float(np.square(series - usual) @ outside) / counts[1]
        rest = (scores - scores @ outside / counts[1]) * np.sqrt(outside)
        lagged = max(float(rest[1:] @ rest[:-1]) / (float(rest @ rest) + 1e-300), 0)
        # Persistent errors are worth fewer independent ones.
        worths = (1 + max(x - 1, 0) * (1 - lagged) / (1 + lagged) for x in counts)
        variance = sum(scatter / x for x in worths)
        variance += max(1 - scatter, 0) * sum(1 / max(x, 1) for x in counts)
        return cls(own, (level - usual) / variance**0.5)


def weights_of(own: slice, counted: Array) -> tuple[Array, Array]:
    inside = np.zeros(counted.size)
    inside[own] = counted[own]
    return inside + 1e-12, counted - inside + 1e-12


def with_onset(own: slice, errors: Array, counted: Array) -> slice:
    """From where a straight line sets out from 0, if that fits the errors better than a level."""
    inside, outside = weights_of(own, counted)
    errors = clipped(errors, inside)
    errors = errors - errors @ outside / outside.sum()
    # Going back from the end, repeated sums give each onset's products with its line.
    twice = np.array([errors * counted, counted])[:, own.stop - 1 :: -1].cumsum(1).cumsum(1)
    gains = twice[0] ** 2 / (2 * np.cumsum(twice[1]) - twice[1] + 1e-9)
    if gains.max() <= max((errors @ inside) ** 2 / inside.sum(), errors**2 @ inside / 2):
        return own
    return slice(own.stop - 1 - int(np.argmax(gains)), own.stop)
