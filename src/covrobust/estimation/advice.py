"""Warnings about a finished fit, each with what to do about it."""

import numpy as np

from .._support import EPS, Array, ConvergenceWarning, CovrobustWarning
from ..linalg.cells import read_cells
from .prepare.cleaning import FEW_SAMPLES
from .prepare.fill_values import is_common_code
from .prepare.refusals import Names
from .settings import Settings
from .stages import Stages
from .understatement import kept_shares

# A feature with less than this share of the largest variance falls under any default λ₁.
_UNSEEN_VARIANCE = 1e-4
# Below this share, the rounding in a clipped pair of samples can outweigh a feature's variance.
_LOST_VARIANCE = EPS**3
_ENOUGH_VARIANCE = 0.75
# A wild value that recurs exactly this often is a code, as is a well-known one that recurs at all.
_RECURRING = 5


def advise(stages: Stages, settings: Settings, names: Names) -> list[Warning]:
    many = _many_outliers(stages, settings)
    messages = [
        *(_fill_values(stages, names) or _recurring_cells(stages, names)),
        *(many or _understated(stages, settings, names)),
        *_unequal_scales(stages, settings, names),
        *_rank_zero(stages, settings),
        *_too_large_for_local(stages, settings),
    ]
    return [*map(CovrobustWarning, messages), *map(ConvergenceWarning, _unconverged(stages))]


def _unconverged(stages: Stages) -> list[str]:
    messages, solution = [], stages.solved.solution
    if not solution.converged:
        messages.append(
            f"The solver {stages.solved.solver!r} did not converge: after {solution.n_iter} steps "
            f"its optimality residual is {solution.residual:.2g}. Raise its max_iter, as in "
            "solver=PGD(max_iter=100_000), or use a larger lambda2."
        )
    if not stages.filled.converged:
        messages.append(
            "The imputation did not converge. Leave out the features with the most gaps, as with "
            'min_periods, or use missing="drop".'
        )
    return messages


def _code_message(value: float, rows: Array, n: int, names: Names, handled: bool) -> str:
    fate = " It was treated as missing." if handled else ""
    return (
        f"The value {value:g} stands far from all others and is in {rows.size:,} of {n:,} samples, "
        f"the first at {names.sample(int(rows[0]))}.{fate} If it is a fill value, mask it first: "
        f"data.where(data != {value!r})."
    )


def _fill_values(stages: Stages, names: Names) -> list[str]:
    messages = []
    for fill in stages.cleaned.fill_values:
        holders = fill.rows[stages.cleaned.rows]
        if (holders & stages.screened.kept).any() or holders.mean() > FEW_SAMPLES:
            rows, handled = np.flatnonzero(fill.rows), fill.cells is not None
            messages.append(_code_message(fill.value, rows, fill.rows.size, names, handled))
    return messages


def _recurring_cells(stages: Stages, names: Names) -> list[str]:
    """A code that other features' larger values hid from the first look."""
    cleaned, wild = stages.cleaned, stages.screened.cells.wild
    masked = wild[stages.screened.kept[wild.rows]]
    if len(masked) < 2:
        return []
    values = read_cells(cleaned.data, masked.rows, masked.columns)
    distinct, counts = np.unique(values, return_counts=True)
    value = float(distinct[counts.argmax()])
    if value == 0 or counts.max() < (2 if is_common_code(value) else _RECURRING):
        return []
    rows = np.unique(np.flatnonzero(cleaned.rows)[masked.rows[values == value]])
    return [_code_message(value, rows, cleaned.rows.size, names, True)]


def _keeping_advice(settings: Settings) -> str:
    return "refit=False" if settings.model == "heavy-tailed" else 'model="heavy-tailed"'


def _many_outliers(stages: Stages, settings: Settings) -> list[str]:
    scores = stages.screened.rows.scores
    count, n = int((scores > 1).sum()), scores.size
    given_threshold = not settings.refit and (settings.model != "contamination" or settings.lambda2)
    if count <= FEW_SAMPLES * n or given_threshold:
        return []
    fate = "were set aside as outliers" if settings.refit else "lie far out and count for little"
    return [
        f"{count:,} of {n:,} samples ({count / n:.0%}) {fate}. If they are real extremes, this "
        f"understates the variance and the risk: use {_keeping_advice(settings)} to keep them."
    ]


def _understated(stages: Stages, settings: Settings, names: Names) -> list[str]:
    # A given λ₂ is the user's own choice of how much an extreme may count.
    shares = kept_shares(stages, settings.lambda2 is None) if settings.refit else None
    if shares is None or not (low := shares < _ENOUGH_VARIANCE).any():
        return []
    worst = names.feature(int(np.flatnonzero(stages.cleaned.varying)[shares.argmin()]))
    others = f", and {low.sum() - 1:,} more features lose over a quarter" if low.sum() > 1 else ""
    return [
        f"Extremes that may be real were set aside or count for less: {worst} keeps "
        f"{shares.min():.0%} of its variance{others}. See is_outlier and outlier_cells. If they "
        f"are real, use {_keeping_advice(settings)} to keep them."
    ]


def _unequal_scales(stages: Stages, settings: Settings, names: Names) -> list[str]:
    variance = stages.solved.variance
    if (lost := (variance > 0) & (variance < _LOST_VARIANCE * variance.max())).any():
        first = names.feature(int(np.flatnonzero(stages.cleaned.varying)[lost.argmax()]))
        return [
            f"The features' scales differ so widely that rounding may spoil {lost.sum():,} of "
            f"them, first {first}. Use standardize=True, or bring them to similar units."
        ]
    unseen = variance < _UNSEEN_VARIANCE * variance.max()
    if settings.standardize or isinstance(settings.lambda1, float) or unseen.mean() < 0.5:
        return []
    largest = names.feature(int(np.flatnonzero(stages.cleaned.varying)[variance.argmax()]))
    effect = (
        "low_rank and components leave them out, though covariance has their correlations"
        if settings.residual != "diagonal"
        else "the fit misses their correlations"
    )
    return [
        f"The features' scales differ widely: {unseen.sum():,} of {unseen.size:,} vary less than a "
        f"hundredth as much as {largest}, so {effect}. If the features are in different units, "
        "use standardize=True."
    ]


def _too_large_for_local(stages: Stages, settings: Settings) -> list[str]:
    if settings.residual != "local" or stages.residual is None or not stages.residual.fallback:
        return []
    return [
        f'residual="local" fell back to {stages.residual.fallback}. Coarsen the data, split it '
        "with batch_dims, or give its features coordinates such as lat and lon."
    ]


def _rank_zero(stages: Stages, settings: Settings) -> list[str]:
    solved, target = stages.solved, stages.solved.solution.target
    if solved.low_rank.values.size or settings.lambda1 == "cv" or target is None:
        return []
    effect = " and the covariance is diagonal" if settings.residual == "diagonal" else ""
    return [
        f"lambda1={solved.lambda1:.3g} leaves rank 0, so low_rank is zero{effect}. A lambda1 "
        f"below {2 * np.linalg.eigvalsh(target)[-1]:.3g} keeps a component."
    ]
