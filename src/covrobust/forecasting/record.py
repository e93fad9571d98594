"""A run's predictions as the fields of a `CovarianceEstimate`."""

from typing import Any

import numpy as np

from .._support import Array
from ..estimation.report import blank_fields
from ..estimation.settings import make_settings
from ..estimation.units import with_fixed_signs
from ..labelled.time.windows import padded
from ..linalg.blocks import MemoryBlocks
from ..linalg.cells import fingerprints
from ..linalg.factored import FactoredCovariance
from ..linalg.spectral import left_singular, squared_norms
from ..results.schema import Record
from .history import Rows
from .judging import Limits
from .notes import hints_for, warnings_for
from .run import Run
from .state import Prediction


def as_record(run: Run) -> Record:
    layout, rows, limits = run.result_layout, run.history.since(0), run.options.limits
    count, marks = layout.count(layout.feature), fingerprints(MemoryBlocks(rows.returns))
    blank = blank_fields(0, np.ones(count), make_settings())
    blank |= {"model": "forecast", "warnings": ""}
    members = []
    for k, window in enumerate(run.windows):
        own = Rows(*(values[window] for values in rows))
        fields = _of_matrix(run.predictions[k], limits) | _of_rows(own, marks[window], limits)
        member = blank | fields
        if run.options.step is not None:
            member = padded(member, layout.count(layout.sample)) | {"window_end": window.stop - 1}
        members.append(member)
    members[-1] |= {"warnings": "\n".join(warnings_for(run)), "hints": "\n".join(hints_for(run))}
    return Record.stack(layout, members, run.skipped_variables)


def _of_matrix(prediction: Prediction, limits: Limits) -> dict[str, Any]:
    model = prediction.covariance
    leading, variance = _leading_part(model), model.variance
    vectors, singular = left_singular(leading)
    return {
        "eigenvalues": singular**2,
        "components": np.where(model.masked, np.nan, with_fixed_signs(vectors).T),
        "rank": singular.size,
        "residual_variance": variance - squared_norms(leading),
        "factors": np.where(model.masked, np.nan, model.factor.T),
        "noise_variance": np.where(model.masked, np.nan, model.noise),
        "location": prediction.location,
        "wild_cutoff": np.where(variance > 0, limits.wild, np.nan),
        "least_wild_error": limits.least_wild * np.sqrt(variance),
        "n_features": int((~model.masked).sum()),
        "n_masked_features": int(model.masked.sum()),
        "n_constant_features": int((variance == 0).sum()),
        "n_effective": prediction.n_effective,
    }


def _leading_part(model: FactoredCovariance) -> Array:
    """The factors, less as much variance as the average mode of the correlation has."""
    varies = model.noise > 0
    gains = squared_norms((model.factor[varies] / np.sqrt(model.noise[varies, None])).T)
    average = gains.sum() / max(varies.sum(), 1)
    above = gains > average
    return model.factor[:, above] * np.sqrt(1 - average / gains[above])


def _of_rows(rows: Rows, marks: Array, limits: Limits) -> dict[str, Any]:
    """No row is set aside: a forecast takes a day on which all assets move for news."""
    used, wild = ~np.isnan(rows.returns).all(axis=1), np.nonzero(~np.isnan(rows.scores))
    return {
        "outlier_score": np.where(used, 0.0, np.nan),
        "is_outlier": np.zeros(used.size, dtype=bool),
        "trust": np.where(used, 1.0, np.nan),
        "fingerprint": marks,
        "wild_sample": wild[0].astype(float),
        "wild_feature": wild[1].astype(float),
        "wild_value": rows.returns[wild],
        "wild_expected": rows.expected[wild],
        "wild_score": rows.scores[wild],
        "wild_period": np.zeros(wild[0].size),
        "wild_trust": limits.trust_in(limits.wild * rows.scores[wild]),
        "n_outlier_cells": wild[0].size,
        "n_samples": int(used.sum()),
        "n_dropped_samples": int((~used).sum()),
    }
