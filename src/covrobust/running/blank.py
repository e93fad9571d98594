"""What stands in for a window or batch member that has too little data."""

import numpy as np

from .._support import Array, CovrobustWarning
from ..estimation.mend.new_rows import Limits
from ..estimation.report import Estimate, Fit
from ..estimation.settings import Settings


def blank_fit(shape: tuple[int, int], weights: Array, settings: Settings, cause: str) -> Fit:
    """A fit in which every sample is dropped and every feature is masked."""
    n, d = shape
    per_sample, per_feature = np.full(n, np.nan), np.full(d, np.nan)
    note = f"There is too little data, so the estimate is NaN. {cause}"
    estimate = Estimate(
        components=np.zeros((0, d)),
        residual_variance=per_feature,
        factors=np.zeros((0, d)),
        noise_variance=per_feature,
        location=per_feature,
        weights=weights,
        outlier_score=per_sample,
        is_outlier=np.zeros(n, dtype=bool),
        trust=per_sample,
        **vars(Limits.none(d)),
        fingerprint=per_sample,
        lambda1=np.nan,
        lambda2=np.nan,
        model=settings.model,
        residual_model=settings.residual or "shrunk",
        warnings=note,
        n_samples=0,
        n_dropped_samples=n,
        n_features=0,
        n_masked_features=d,
        n_constant_features=0,
        n_imputed=0,
        n_effective=0.0,
    )
    return Fit(estimate, [CovrobustWarning(note)])
