"""Covariance estimators as functions from samples to a matrix."""

import numpy as np
from robpy.covariance import OGK
from skfolio.moments import DenoiseCovariance
from sklearn.covariance import OAS, LedoitWolf, MinCovDet

from covrobust import estimate_covariance


def ours(data, **options):
    return estimate_covariance(data, **options).covariance.values


ESTIMATORS = {
    "covrobust": ours,
    "sample": lambda data: np.cov(data.T),
    "LedoitWolf": lambda data: LedoitWolf().fit(data).covariance_,
    "OAS": lambda data: OAS().fit(data).covariance_,
    "skfolio denoising": lambda data: DenoiseCovariance().fit(data).covariance_,
    "MinCovDet": lambda data: MinCovDet(random_state=0).fit(data).covariance_,
    "robpy OGK": lambda data: OGK().fit(data).covariance_,
}
SLOW = ("MinCovDet", "robpy OGK")


def can_run(name, shape):
    """MinCovDet is undefined with more features than samples, where OGK takes up to minutes."""
    return name not in SLOW or shape[0] > shape[1]
