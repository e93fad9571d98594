"""What holds in every result of format version 1, which has no checksums to show damage."""

from collections.abc import Iterator

import numpy as np

from .._support import Array
from ..results.schema import Record

# Far above the rounding in a unit vector's squared length, even from a solver of the user's own.
_LENGTH_TOLERANCE = 1e-4


def check_consistency(record: Record) -> None:
    for holds, fault in _conditions(record.fields):
        if not np.all(holds):
            raise ValueError(fault)
    for dim, index in record.layout.labels.indexes.items():
        if dim in record.layout.feature and not index.is_unique:
            raise ValueError(f"the labels of {dim!r} are repeated")


def _conditions(fields: dict[str, Array]) -> Iterator[tuple[Array | bool, str]]:
    """Each condition, and the fault if it fails. Each relies on those before it."""
    modes, present = ~np.isnan(fields["eigenvalues"]), ~np.isnan(fields["residual_variance"])
    components, scores = fields["components"], fields["outlier_score"]
    yield modes.sum(axis=1) == fields["rank"], "'rank' and 'eigenvalues' disagree"
    yield (
        present.sum(axis=1) == fields["n_features"],
        "'residual_variance' has gaps",
    )
    yield (~present).sum(axis=1) == fields["n_masked_features"], "'n_masked_features' is wrong"
    constant = (fields["residual_variance"] == 0).sum(axis=1)
    yield constant == fields["n_constant_features"], "'n_constant_features' is wrong"
    for name in ("location", "weights"):
        yield ~np.isnan(fields[name][present]), f"{name!r} has gaps"

    yield components.shape[:2] == modes.shape, "'components' and 'eigenvalues' disagree"
    for vectors, rank, features in zip(components, fields["rank"], present, strict=True):
        lengths = np.einsum("mf,mf->m", *[vectors[:rank, features]] * 2)
        yield np.abs(lengths - 1) < _LENGTH_TOLERANCE, "'components' are not unit vectors"

    used = fields["n_samples"] + fields["n_set_aside"]
    yield used + fields["n_dropped_samples"] == scores.shape[1], "the counts of samples disagree"
    yield (~np.isnan(scores)).sum(axis=1) == used, "'outlier_score' has gaps"
    yield (scores > 1) == fields["is_outlier"], "'is_outlier' and 'outlier_score' disagree"

    for name in ("lambda1", "lambda2", "pilot_norm", "pilot_effective_rank"):
        yield ~np.isnan(fields[name]), f"{name!r} is empty"
    for name in ("model", "solver"):
        yield fields[name] != "", f"{name!r} is empty"
    warned = np.char.find(fields["warnings"], "converge") >= 0
    yield fields["converged"] | warned, "'converged' and 'warnings' disagree"
    yield fields["cv_loss"].shape == fields["cv_lambda1"].shape, "the cross-validation has gaps"
    if "pair_corrections" in fields:
        yield not np.isnan(fields["pair_corrections"]).all(), "'pair_corrections' is empty"

    # A solver of the user's own may report these as it likes.
    built_in = np.isin(fields["solver"], ("pgd", "spgd", "cvxpy"))
    for name in ("residual", "objective"):
        yield ~np.isnan(fields[name][built_in]), f"{name!r} is empty"
    steps = (~np.isnan(fields["history"])).sum(axis=1)
    yield (steps == fields["n_iter"])[fields["solver"] == "pgd"], "'history' and 'n_iter' disagree"
    yield (fields["n_iter"] >= steps)[built_in], "'n_iter' is wrong"
