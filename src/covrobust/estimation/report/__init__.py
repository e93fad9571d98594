"""What a fit hands back: its results over all the rows and columns that it was given."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._support import Array, CovrobustWarning
from ...linalg.blocks import Blocks
from ...linalg.cells import fingerprints, read_cells
from ...linalg.spectral import Eigenpairs
from ...solvers.protocol import MOST_SAMPLES_FOR_ALL_PAIRS
from ..mend.new_rows import Limits
from ..persistence import wanders
from ..prepare.cleaning import Cleaned
from ..prepare.fill_values import coded_cells
from ..settings import Settings
from ..stages import Stages
from .cell_list import list_cells
from .modes import Modes, leading_modes


def _empty() -> Array:
    return np.zeros(0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The fields of `results.schema`. The defaults describe data in which nothing varies."""

    eigenvalues: Array = field(default_factory=_empty)
    components: Array
    residual_variance: Array
    factors: Array
    noise_variance: Array
    link_feature: Array = field(default_factory=_empty)
    link_neighbour: Array = field(default_factory=_empty)
    link_weight: Array = field(default_factory=_empty)
    location: Array
    weights: Array
    outlier_score: Array
    is_outlier: Array
    trust: Array
    wild_sample: Array = field(default_factory=_empty)
    wild_feature: Array = field(default_factory=_empty)
    wild_value: Array = field(default_factory=_empty)
    wild_expected: Array = field(default_factory=_empty)
    wild_score: Array = field(default_factory=_empty)
    wild_trust: Array = field(default_factory=_empty)
    wild_cutoff: Array
    least_wild_error: Array
    median: Array
    error_scale: Array
    around: Array
    size_weights: Array
    fingerprint: Array
    lambda1: float
    lambda2: float
    rank: int = 0
    model: str
    residual_model: str
    solver: str = "none"
    converged: bool = True
    n_iter: int = 0
    residual: float = 0.0
    objective: float = 0.0
    history: Array = field(default_factory=_empty)
    subsampled: str = ""
    warnings: str
    pilot_norm: float = 0.0
    pilot_effective_rank: float = 0.0
    n_samples: int
    n_set_aside: int = 0
    n_dropped_samples: int
    n_features: int
    n_masked_features: int
    n_constant_features: int
    n_imputed: int
    n_effective: float
    held_out_distance: float = np.nan
    n_outlier_cells: int = 0
    n_folded_modes: int = 0
    n_links: int = 0
    fallback: str = ""
    random_walk: bool = False
    standardized: bool = False
    hints: str = ""
    cv_lambda1: Array = field(default_factory=_empty)
    cv_loss: Array = field(default_factory=_empty)
    pair_corrections: Array | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """Warnings are returned, not raised, so that those from dask workers reach the user."""

    estimate: Estimate
    warnings: list[Warning]
    warm_start: Eigenpairs | None = None
    modes: Modes | None = None


def report_constant(cleaned: Cleaned, settings: Settings) -> Fit:
    """The fit of data in which no feature varies, and the base for every other."""
    present, rows = cleaned.present, cleaned.rows
    estimate = Estimate(
        components=np.zeros((0, present.size)),
        residual_variance=np.where(present, 0.0, np.nan),
        factors=np.zeros((0, present.size)),
        noise_variance=np.where(present, 0.0, np.nan),
        location=np.where(present, cleaned.lowest * cleaned.weights, np.nan),
        weights=cleaned.weights,
        outlier_score=np.where(rows, 0.0, np.nan),
        is_outlier=np.zeros(rows.size, dtype=bool),
        trust=np.where(rows, 1.0, np.nan),
        lambda1=settings.lambda1 if isinstance(settings.lambda1, float) else 0.0,
        lambda2=settings.lambda2 or 0.0,
        **vars(Limits.none(present.size)),
        fingerprint=np.full(rows.size, np.nan),
        model=settings.model,
        standardized=settings.standardize,
        residual_model=settings.residual or "shrunk",
        n_effective=cleaned.samples.effective_count,
        warnings="\n".join(cleaned.notes),
        n_samples=int(rows.sum()),
        n_dropped_samples=int((~rows).sum()),
        n_features=int(present.sum()),
        n_masked_features=int((~present).sum()),
        n_constant_features=int((present & ~cleaned.varying).sum()),
        n_imputed=int(cleaned.gaps_per_column.sum()),
    )
    return Fit(estimate, [CovrobustWarning(note) for note in cleaned.notes])


def report(
    raw: Blocks, stages: Stages, advice: list[Warning], hints: list[str], settings: Settings
) -> Fit:
    """The stages' results, spread out over the rows and columns of the `raw` matrix."""
    cleaned, mended, filled = stages.cleaned, stages.mended, stages.filled
    solved, factors = stages.solved, stages.factors
    base = report_constant(cleaned, settings)
    solution, warnings, cells = solved.solution, base.warnings + advice, list_cells(raw, stages)
    links = factors.links.spread(cleaned.varying)
    aside = int((mended.rows.scores > 1).sum()) if settings.refit else 0
    subsampled = ("pilot",) * (
        filled.data.shape[0] > MOST_SAMPLES_FOR_ALL_PAIRS
    ) + solution.subsampled
    over_features = cleaned.over_features
    location, scores = base.estimate.location.copy(), base.estimate.outlier_score.copy()
    location[cleaned.varying], scores[cleaned.rows] = factors.location, mended.rows.scores
    trust = base.estimate.trust.copy()
    trust[cleaned.rows] = mended.rows.trust
    estimate = replace(
        base.estimate,
        eigenvalues=factors.low_rank.values,
        components=over_features(factors.low_rank.vectors.T),
        residual_variance=over_features(factors.residual_variance),
        factors=over_features(factors.factors),
        noise_variance=over_features(factors.noise),
        link_feature=links.features.astype(float),
        link_neighbour=links.neighbours.astype(float),
        link_weight=links.weights,
        n_links=len(links),
        location=location,
        wild_sample=cells.rows.astype(float),
        wild_feature=cells.columns.astype(float),
        wild_value=read_cells(raw, cells.rows, cells.columns),
        wild_expected=cells.expected,
        wild_score=cells.scores,
        wild_trust=cells.trust,
        **vars(mended.limits.over_all(cleaned.varying, cleaned.weights)),
        held_out_distance=mended.held_out_distance,
        fingerprint=fingerprints(raw) if settings.cells else base.estimate.fingerprint,
        outlier_score=scores,
        is_outlier=scores > 1,
        trust=trust,
        lambda1=solved.lambda1,
        lambda2=solved.lambda2,
        rank=factors.low_rank.values.size,
        solver=solved.solver,
        converged=solution.converged and mended.converged,
        n_iter=solution.n_iter,
        residual=solution.residual or 0.0,
        objective=solution.objective or 0.0,
        history=solution.history,
        subsampled="\n".join(subsampled),
        warnings="\n".join(map(str, warnings)),
        pilot_norm=solved.pilot.norm,
        pilot_effective_rank=solved.pilot.effective_rank,
        n_samples=mended.kept.size - aside,
        n_set_aside=aside,
        n_imputed=base.estimate.n_imputed - coded_cells(cleaned.fill_values).shape[1],
        n_effective=filled.samples.effective_count,
        n_outlier_cells=len(cells),
        random_walk=wanders(filled),
        hints="\n".join(hints),
        cv_lambda1=solved.cv_path[0],
        cv_loss=solved.cv_path[1],
        pair_corrections=_placed_corrections(solution.pair_corrections, cleaned, mended.kept),
    )
    if (residual := stages.residual) is not None:
        estimate = replace(
            estimate,
            residual_model=residual.name,
            n_folded_modes=residual.n_folded,
            fallback=residual.fallback,
        )
    vectors = np.nan_to_num(over_features(solved.low_rank.vectors.T)).T
    modes = leading_modes(stages, settings) if settings.n_modes else None
    return Fit(estimate, warnings, Eigenpairs(solved.low_rank.values, vectors), modes)


def _placed_corrections(corrections: Array | None, cleaned: Cleaned, kept: Array) -> Array | None:
    if corrections is None:
        return None
    rows, columns = np.flatnonzero(cleaned.rows)[kept], np.flatnonzero(cleaned.varying)
    placed = np.full((cleaned.rows.size,) * 2 + (cleaned.varying.size,) * 2, np.nan)
    placed[np.ix_(rows, rows, columns, columns)] = corrections
    return placed
