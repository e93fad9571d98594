"""What a fit hands back: its results over all the rows and columns that it was given."""

from dataclasses import dataclass
from typing import Any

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
from .advice import advise
from .cell_list import list_cells
from .modes import Modes, leading_modes
from .staleness import find_stale

# The fields that are empty, and those that count nothing, until a fit finds something.
_LISTS = (
    "eigenvalues", "history", "cv_lambda1", "cv_loss", "link_feature", "link_neighbour",
    "link_weight", "wild_sample", "wild_feature", "wild_value", "wild_expected", "wild_score",
    "wild_trust",
)  # fmt: skip
_COUNTS = (
    "rank", "n_iter", "n_samples", "n_set_aside", "n_features", "n_constant_features", "n_imputed",
    "n_outlier_cells", "n_folded_modes", "n_links",
)  # fmt: skip
_MEASURES = ("residual", "objective", "pilot_norm", "pilot_effective_rank", "n_effective")


@dataclass(frozen=True, eq=False)
class Fit:
    """The `fields` of `results.schema`.

    Warnings are returned, not raised, so that those from dask workers reach the user.
    """

    fields: dict[str, Any]
    warnings: list[Warning]
    warm_start: Eigenpairs | None = None
    modes: Modes | None = None


def blank_fields(n: int, weights: Array, settings: Settings) -> dict[str, Any]:
    """Of a fit in which all `n` samples are dropped and every feature is masked."""
    d = weights.size
    return {
        **dict.fromkeys(_LISTS, np.zeros(0)),
        **dict.fromkeys(_COUNTS, 0),
        **dict.fromkeys(_MEASURES, 0.0),
        **dict.fromkeys(("lambda1", "lambda2", "held_out_distance"), np.nan),
        **dict.fromkeys(("subsampled", "fallback", "hints"), ""),
        **dict.fromkeys(("random_walk", "standardized"), False),
        **dict.fromkeys(("components", "factors"), np.zeros((0, d))),
        **dict.fromkeys(("residual_variance", "noise_variance", "location"), np.full(d, np.nan)),
        **dict.fromkeys(("outlier_score", "trust", "fingerprint"), np.full(n, np.nan)),
        **vars(Limits.none(d)),
        "is_outlier": np.zeros(n, dtype=bool),
        "weights": weights,
        "model": settings.model,
        "residual_model": settings.residual or "shrunk",
        "solver": "none",
        "converged": True,
        "pair_corrections": None,
        "n_dropped_samples": n,
        "n_masked_features": d,
    }


def report_constant(cleaned: Cleaned, settings: Settings) -> Fit:
    """The fit of data in which no feature varies, and the base for every other."""
    present, rows = cleaned.present, cleaned.rows
    fields = blank_fields(rows.size, cleaned.weights, settings)
    fields.update(
        residual_variance=np.where(present, 0.0, np.nan),
        noise_variance=np.where(present, 0.0, np.nan),
        location=np.where(present, cleaned.lowest * cleaned.weights, np.nan),
        outlier_score=np.where(rows, 0.0, np.nan),
        trust=np.where(rows, 1.0, np.nan),
        lambda1=settings.lambda1 if isinstance(settings.lambda1, float) else 0.0,
        lambda2=settings.lambda2 or 0.0,
        standardized=settings.standardize,
        n_effective=cleaned.samples.effective_count,
        n_samples=int(rows.sum()),
        n_dropped_samples=int((~rows).sum()),
        n_features=int(present.sum()),
        n_masked_features=int((~present).sum()),
        n_constant_features=int((present & ~cleaned.varying).sum()),
        n_imputed=int(cleaned.gaps_per_column.sum()),
    )
    return Fit(fields, [CovrobustWarning(note) for note in cleaned.notes])


def report(raw: Blocks, stages: Stages) -> Fit:
    """The stages' results, spread out over the rows and columns of the `raw` matrix."""
    cleaned, mended, filled = stages.cleaned, stages.mended, stages.filled
    solved, factors, settings = stages.solved, stages.factors, stages.settings
    base, (stopped, hints) = report_constant(cleaned, settings), find_stale(cleaned)
    warnings = [*base.warnings, *map(CovrobustWarning, stopped), *advise(stages)]
    fields, solution, cells = base.fields, solved.solution, list_cells(raw, stages)
    over_features = cleaned.over_features
    aside = int((mended.rows.scores > 1).sum()) if settings.refit else 0
    subsampled = ["pilot"] if filled.data.shape[0] > MOST_SAMPLES_FOR_ALL_PAIRS else []
    fields["location"][cleaned.varying] = factors.location
    fields["outlier_score"][cleaned.rows] = mended.rows.scores
    fields["trust"][cleaned.rows] = mended.rows.trust
    fields["n_imputed"] -= coded_cells(cleaned.fill_values).shape[1]
    fields.update(
        eigenvalues=factors.low_rank.values,
        components=over_features(factors.low_rank.vectors.T),
        residual_variance=over_features(factors.residual_variance),
        noise_variance=over_features(factors.residual_variance),
        wild_sample=cells.rows.astype(float),
        wild_feature=cells.columns.astype(float),
        wild_value=read_cells(raw, cells.rows, cells.columns),
        wild_expected=cells.expected,
        wild_score=cells.scores,
        wild_trust=cells.trust,
        **vars(mended.limits.over_all(cleaned.varying, cleaned.weights)),
        held_out_distance=mended.held_out_distance,
        fingerprint=fingerprints(raw) if settings.cells else fields["fingerprint"],
        is_outlier=fields["outlier_score"] > 1,
        lambda1=solved.lambda1,
        lambda2=solved.lambda2,
        rank=factors.low_rank.values.size,
        solver=solved.solver,
        converged=solution.converged and mended.converged,
        n_iter=solution.n_iter,
        residual=solution.residual or 0.0,
        objective=solution.objective or 0.0,
        history=solution.history,
        subsampled="\n".join([*subsampled, *solution.subsampled]),
        pilot_norm=solved.pilot.norm,
        pilot_effective_rank=solved.pilot.effective_rank,
        n_samples=mended.kept.size - aside,
        n_set_aside=aside,
        n_effective=filled.samples.effective_count,
        n_outlier_cells=len(cells),
        random_walk=wanders(filled),
        hints="\n".join(hints),
        cv_lambda1=solved.cv_path[0],
        cv_loss=solved.cv_path[1],
        pair_corrections=_placed_corrections(solution.pair_corrections, cleaned, mended.kept),
    )
    if stages.residual is not None and factors.model is not None:
        links = factors.model.links.spread(cleaned.varying)
        fields.update(
            factors=over_features(factors.model.factor.T),
            noise_variance=over_features(factors.model.noise),
            link_feature=links.features.astype(float),
            link_neighbour=links.neighbours.astype(float),
            link_weight=links.weights,
            n_links=len(links),
            residual_model=stages.residual.name,
            n_folded_modes=stages.residual.n_folded,
            fallback=stages.residual.fallback,
        )
    vectors = np.nan_to_num(over_features(solved.low_rank.vectors.T)).T
    modes = leading_modes(stages) if settings.n_modes else None
    return Fit(fields, warnings, Eigenpairs(solved.low_rank.values, vectors), modes)


def _placed_corrections(corrections: Array | None, cleaned: Cleaned, kept: Array) -> Array | None:
    if corrections is None:
        return None
    rows, columns = np.flatnonzero(cleaned.rows)[kept], np.flatnonzero(cleaned.varying)
    placed = np.full((cleaned.rows.size,) * 2 + (cleaned.varying.size,) * 2, np.nan)
    placed[np.ix_(rows, rows, columns, columns)] = corrections
    return placed
