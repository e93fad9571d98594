"""Warnings about a finished fit, each with what to do about it."""

import numpy as np

from ..._support import EPS, Array, ConvergenceWarning, CovrobustWarning
from ..prepare.fill_values import FillValue, codes_among
from ..prepare.refusals import Names
from ..stages import Stages
from .clear_errors import Verdicts
from .contradiction import contradictions
from .understatement import KeptShares, clips_little, kept_shares, plain_shares

# A feature with less than this share of the largest variance falls under any default λ₁.
_UNSEEN_VARIANCE = 1e-4
# Below this share, the rounding in a clipped pair of samples can outweigh a feature's variance.
_LOST_VARIANCE = EPS**3
# Setting over this share of the samples aside is always told.
_MANY_SAMPLES = 0.2
# Law 3 allows new samples up to this many times the distance that is expected.
_FURTHEST_HELD_OUT = 2.0
# Among fewer samples, chance alone passes that.
_FEWEST_HELD_OUT = 50
# An estimate says so whenever a feature, a leading mode or the sum keeps less than this share.
_ENOUGH_VARIANCE = 0.75
# And whenever filling gives a feature over this many times the σ of its own values.
_MOST_SPREAD = 10.0


def advise(stages: Stages) -> list[Warning]:
    checks = [contradictions, _fill_values, _crowd, _uncalibrated, _understated]
    checks += [_unequal_scales, _rank_zero, _too_large_for_local]
    messages = [message for check in checks for message in check(stages)]
    return [*map(CovrobustWarning, messages), *map(ConvergenceWarning, _unconverged(stages))]


def _crowd(stages: Stages) -> list[str]:
    if (aside := stages.mended.rows.trust < 0.5).mean() <= _MANY_SAMPLES:
        return []
    return [
        f"{aside.sum():,} of {aside.size:,} samples were set aside, since they lie clearly apart "
        "from the rest. So many may be real, such as another season or regime. See is_outlier. To "
        'keep them, name them in trusted= or use model="heavy-tailed".'
    ]


def _uncalibrated(stages: Stages) -> list[str]:
    distance, count = stages.mended.held_out_distance, stages.filled.samples.effective_count
    if distance <= _FURTHEST_HELD_OUT or count < _FEWEST_HELD_OUT:
        return []
    return [
        f"Samples that the model had not seen lie {distance:.1f} times as far out as it expects "
        "(diagnostics.held_out_distance). The covariance probably changes over time, so intervals "
        "for new data may be too narrow. Fit a steady period, or use halflife."
    ]


def _unconverged(stages: Stages) -> list[str]:
    messages, solution = [], stages.solved.solution
    if not solution.converged:
        messages.append(
            f"The solver {stages.solved.solver!r} did not converge: after {solution.n_iter} steps "
            f"its optimality residual is {solution.residual:.2g}. Pass a solver object with a "
            "higher max_iter, or use a larger lambda2."
        )
    if not stages.mended.converged:
        remedy = "Its only gaps are wild values, which cells=False leaves as they are."
        if stages.cleaned.gaps_per_column.any():
            remedy = "Leave out the samples or, with min_periods, the features with the most gaps."
        messages.append(f"The imputation did not converge. {remedy}")
    return messages


def _fill_values(stages: Stages) -> list[str]:
    cleaned, doubted = stages.cleaned, stages.mended.doubted
    found = {fill.value: fill for fill in cleaned.fill_values}
    for value, rows in codes_among(cleaned.data, doubted.rows, doubted.columns):
        holders = np.zeros_like(cleaned.rows)
        holders[np.flatnonzero(cleaned.rows)[rows]] = True
        found.setdefault(value, FillValue(value, holders))
    return [_code_message(fill, cleaned.names) for fill in found.values()]


def _code_message(fill: FillValue, names: Names) -> str:
    where = " where it is not trusted" if fill.is_trusted else ""
    fate = "" if fill.cells is None else f" It was treated as missing{where}."
    return (
        f"The value {fill.value:g} stands far from all others and is in {fill.rows.sum():,} of "
        f"{fill.rows.size:,} samples, the first at {names.sample(int(fill.rows.argmax()))}.{fate} "
        f"If it is a fill value, mask it first: data.where(data != {fill.value!r})."
    )


def _understated(stages: Stages) -> list[str]:
    """The warnings of law 4: what keeps under three quarters of its sample variance."""
    verdicts = Verdicts.of(stages)
    distrusts = verdicts.any_doubt
    # A given λ₂ is the user's own choice of how much an extreme may count.
    discounts = distrusts or (stages.settings.lambda2 is None and not clips_little(stages))
    if not (discounts or stages.cleaned.gaps_per_column.any()):
        return []
    kept = kept_shares(stages, verdicts)
    messages = _lost_to_extremes(kept, distrusts, stages) if discounts else []
    return _inflated_by_gaps(kept, stages) + _lost_to_gaps(kept, stages) + messages


def _least_kept(shares: Array, stages: Stages, when: str = "") -> str:
    """Names the feature that keeps the least, and counts the others that keep too little."""
    worst = stages.cleaned.feature_name(shares.argmin())
    others = np.count_nonzero(shares < _ENOUGH_VARIANCE) - 1
    more = f", and {others:,} more features lose over a quarter" if others else ""
    return f"{worst} keeps {shares.min():.0%} of its variance{when}{more}"


def _inflated_by_gaps(kept: KeptShares, stages: Stages) -> list[str]:
    spreads = np.sqrt(kept.features) * (stages.cleaned.gaps_per_column > 0)
    if not (count := np.count_nonzero(spreads > _MOST_SPREAD)):
        return []
    return [
        f"Once the gaps are filled, {count:,} of the features have over {_MOST_SPREAD:g} times the "
        f"standard deviation of their own values, most of all "
        f"{stages.cleaned.feature_name(spreads.argmax())}. Their variances and filled values may "
        "be far off, as beside a rare event in a short record. Use a longer record, or leave them "
        "out with min_periods."
    ]


def _lost_to_gaps(kept: KeptShares, stages: Stages) -> list[str]:
    if (shares := np.where(kept.by_gaps, kept.features, 1.0)).min() >= _ENOUGH_VARIANCE:
        return []
    return [
        f"{_least_kept(shares, stages, ' once its gaps are filled')}. The other features "
        "suggest that it varied less where it was not observed. For its own values' variance, fit "
        "only the period that it covers."
    ]


def _lost_to_extremes(kept: KeptShares, distrusts: bool, stages: Stages) -> list[str]:
    losses, shares = [], np.where(kept.by_gaps, 1.0, kept.features)
    if count := np.count_nonzero(shares < _ENOUGH_VARIANCE):
        losses.append(_least_kept(shares, stages))
        in_all = np.count_nonzero((plain_shares(stages) < _ENOUGH_VARIANCE) & ~kept.by_gaps)
        if in_all > count:
            losses[0] += f" ({in_all:,} in all, with those that hold clear errors)"
    if kept.total < _ENOUGH_VARIANCE and kept.features.size > 1:
        losses.append(f"the sum of all features keeps {kept.total:.0%} of its variance")
    if kept.modes.min(initial=1.0) < _ENOUGH_VARIANCE and kept.features.size > 1:
        mode, share = kept.modes.argmin() + 1, kept.modes.min()
        losses.append(f"the sample's mode {mode} keeps {share:.0%} of its variance")
    if not losses:
        return []
    model, remedy = stages.settings.model, "If they are real, use a larger lambda2 to keep them."
    if distrusts:
        switch = 'model="heavy-tailed"' if model == "contamination" else "refit=False"
        remedy = (
            f"See trust and outlier_cells. If they are real, use {switch} or trusted= to keep them."
        )
    return [f"Extremes that may be real count for less: {'; '.join(losses)}. {remedy}"]


def _unequal_scales(stages: Stages) -> list[str]:
    variance, settings = stages.solved.variance, stages.settings
    if (lost := (variance > 0) & (variance < _LOST_VARIANCE * variance.max())).any():
        first = stages.cleaned.feature_name(lost.argmax())
        return [
            f"The features' scales differ so widely that rounding may spoil {lost.sum():,} of "
            f"them, first {first}. Use standardize=True, or bring them to similar units."
        ]
    unseen = variance < _UNSEEN_VARIANCE * variance.max()
    if settings.standardize or isinstance(settings.lambda1, float) or unseen.mean() < 0.5:
        return []
    largest = stages.cleaned.feature_name(variance.argmax())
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


def _too_large_for_local(stages: Stages) -> list[str]:
    fallback = stages.residual and stages.residual.fallback
    if stages.settings.residual != "local" or not fallback:
        return []
    return [
        f'residual="local" fell back to {fallback}. Coarsen the data, split it '
        "with batch_dims, or give its features coordinates such as lat and lon."
    ]


def _rank_zero(stages: Stages) -> list[str]:
    solved, settings = stages.solved, stages.settings
    if solved.low_rank.values.size or settings.lambda1 == "cv":
        return []
    effect = " and the covariance is diagonal" if settings.residual == "diagonal" else ""
    return [
        f"lambda1={solved.lambda1:.3g} leaves rank 0, so low_rank is zero{effect}. A lambda1 "
        f"below {2 * np.linalg.eigvalsh(solved.target)[-1]:.3g} keeps a component."
    ]
