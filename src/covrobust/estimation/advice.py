"""Warnings about a finished fit, each with what to do about it."""

import numpy as np

from .._support import ConvergenceWarning, CovrobustWarning
from .missing import MOST_ROUNDS, Filled
from .prepare.cleaning import Cleaned, Names
from .screen import Screened
from .settings import Settings
from .solve import Solved

_MANY_OUTLIERS = 0.1
# A feature with less than this share of the largest variance falls under any default λ₁.
_UNSEEN_VARIANCE = 1e-4


def advise(
    cleaned: Cleaned, filled: Filled, fit: Solved, settings: Settings, names: Names
) -> list[Warning]:
    messages = [
        *_fill_values(cleaned, filled.screened, names),
        *_many_outliers(filled.screened, settings),
        *_unequal_scales(cleaned, fit, settings, names),
        *_rank_zero(fit, settings),
    ]
    warnings: list[Warning] = [CovrobustWarning(message) for message in messages]
    if not fit.solution.converged:
        message = (
            f"The solver {fit.solver!r} did not converge: after {fit.solution.n_iter} steps its "
            f"optimality residual is {fit.solution.residual:.2g}. Raise its max_iter, as in "
            "solver=PGD(max_iter=100_000), or use a larger lambda2."
        )
        warnings.append(ConvergenceWarning(message))
    if not filled.converged:
        message = (
            f"The imputation had not converged after {MOST_ROUNDS} rounds. Leave out the "
            'features with the most gaps, or use missing="drop".'
        )
        warnings.append(ConvergenceWarning(message))
    return warnings


def _fill_values(cleaned: Cleaned, screened: Screened, names: Names) -> list[str]:
    messages = []
    for fill in cleaned.fill_values:
        holders = fill.rows[cleaned.rows]
        if (holders & screened.kept).any() or holders.mean() > _MANY_OUTLIERS:
            first = names.sample(int(fill.rows.argmax()))
            messages.append(
                f"The value {fill.value:g} stands far from all others and is in "
                f"{fill.rows.sum():,} of {fill.rows.size:,} samples, the first at {first}. If it "
                f"is a fill value, mask it first: data.where(data != {fill.value!r})."
            )
    return messages


def _many_outliers(screened: Screened, settings: Settings) -> list[str]:
    count, n = int((screened.scores > 1).sum()), screened.scores.size
    given_threshold = not settings.refit and (settings.model != "contamination" or settings.lambda2)
    if count <= _MANY_OUTLIERS * n or given_threshold:
        return []
    fate = "were set aside as outliers" if settings.refit else "lie far out and count for little"
    advice = "refit=False" if settings.model == "heavy-tailed" else 'model="heavy-tailed"'
    return [
        f"{count:,} of {n:,} samples ({count / n:.0%}) {fate}. If they are real extremes, this "
        f"understates the variance and the risk: use {advice} to keep them."
    ]


def _unequal_scales(cleaned: Cleaned, fit: Solved, settings: Settings, names: Names) -> list[str]:
    unseen = fit.variance < _UNSEEN_VARIANCE * fit.variance.max()
    if settings.standardize or isinstance(settings.lambda1, float) or unseen.mean() < 0.5:
        return []
    largest = names.feature(int(np.flatnonzero(cleaned.varying)[fit.variance.argmax()]))
    return [
        f"The features' scales differ widely: {unseen.sum():,} of {unseen.size:,} vary less than a "
        f"hundredth as much as {largest}, so the fit misses their correlations. If the features "
        "are in different units, use standardize=True."
    ]


def _rank_zero(fit: Solved, settings: Settings) -> list[str]:
    target = fit.solution.target
    if fit.low_rank.values.size or settings.lambda1 == "cv" or target is None:
        return []
    return [
        f"lambda1={fit.lambda1:.3g} leaves rank 0, so low_rank is zero and the covariance is "
        f"diagonal. A lambda1 below {2 * np.linalg.eigvalsh(target)[-1]:.3g} keeps a component."
    ]
