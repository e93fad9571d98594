"""Covariance estimators as functions from samples to a matrix."""

import numpy as np
from qis import qis
from skfolio.moments import DenoiseCovariance
from sklearn.covariance import OAS, LedoitWolf, MinCovDet

from covrobust import estimate_covariance


def ours(data, **options):
    return estimate_covariance(data, **options).covariance.values


def ledoit_wolf(data):
    return LedoitWolf(store_precision=False).fit(data).covariance_


def ogk(data):
    from robpy.covariance import OGK

    return OGK().fit(data).covariance_


ESTIMATORS = {
    "covrobust": ours,
    "sample": lambda data: np.cov(data.T),
    "LedoitWolf": ledoit_wolf,
    "QIS": qis,
    "OAS": lambda data: OAS().fit(data).covariance_,
    "skfolio denoising": lambda data: DenoiseCovariance().fit(data).covariance_,
    "MinCovDet": lambda data: MinCovDet(random_state=0).fit(data).covariance_,
    "robpy OGK": ogk,
}
SLOW = ("MinCovDet", "robpy OGK")


def can_run(name, shape):
    """MinCovDet is undefined with more features than samples, where OGK takes up to minutes."""
    return name not in SLOW or shape[0] > shape[1]
