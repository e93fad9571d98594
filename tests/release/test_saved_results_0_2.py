"""What release 0.2.0 saved or pickled opens whole, and gives the numbers that it gave then."""

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from release_members import assert_as_recorded
from release_members_0_2 import read_diagnostics, read_eofs, read_estimate, read_estimator, unpack
from sklearn.base import clone

from covrobust import CVXPY, PGD, SPGD, Diagnostics, EOFs, load

pytestmark = pytest.mark.filterwarnings(
    "ignore::covrobust.CovrobustWarning", "ignore:Trying to unpickle estimator"
)
NAMES = ("field", "members", "variables", "returns")
# The same factors, multiplied out by another BLAS or in another order.
ROUNDING = 1e-10


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("file", ["result.nc", "result.zarr"])
def test_a_saved_result_is_unchanged_and_can_be_saved_again(tmp_path, name, file):
    (objects, recorded), path = unpack(name, tmp_path), tmp_path / file
    result = load(path)
    assert_as_recorded(read_estimate(result, objects["data"], objects["new"]), recorded, ROUNDING)
    result.save(path)
    assert load(path).to_dataset().identical(result.to_dataset())


@pytest.mark.parametrize("name", NAMES)
def test_a_pickled_result_and_its_diagnostics_are_unchanged(tmp_path, name):
    objects, recorded = unpack(name, tmp_path)
    result, diagnostics = objects["result"], objects["diagnostics"]
    assert_as_recorded(read_estimate(result, objects["data"], objects["new"]), recorded, ROUNDING)
    assert "wild value" in repr(result)
    found = read_diagnostics(diagnostics)
    assert_as_recorded(found, {member: recorded[member] for member in found}, ROUNDING)
    assert isinstance(diagnostics, Diagnostics) and "n_outlier_cells" in repr(diagnostics)


@pytest.mark.parametrize("name", ["eofs_field", "eofs_members", "eofs_grids"])
def test_pickled_eofs_are_unchanged(tmp_path, name):
    objects, recorded = unpack(name, tmp_path)
    eofs = objects["eofs"]
    assert isinstance(eofs, EOFs) and "modes" in repr(eofs)
    assert_as_recorded(read_eofs(eofs, objects["data"], objects["new"]), recorded, ROUNDING)
    assert (eofs.isel(member=0) if name == "eofs_members" else eofs).plot.pc().has_data()
    plt.close("all")


def test_pickled_estimators_are_unchanged_and_can_go_on(tmp_path):
    objects, recorded = unpack("estimators", tmp_path)
    data, new = objects["data"], objects["new"]
    for name, then in recorded.items():
        assert_as_recorded(read_estimator(objects[name], data), then, ROUNDING)
        assert objects[name].get_params()["halflife"] == "40D"
    for name, went_on in (
        ("sklearn", objects["sklearn"].fit(pd.concat([data, new]))),
        ("skfolio", objects["skfolio"].partial_fit(new)),
    ):
        fresh = clone(went_on).fit(pd.concat([data, new]))
        assert_allclose(went_on.covariance_, fresh.covariance_, err_msg=name)
    assert objects["solvers"] == [
        PGD(tol=1e-5),
        SPGD(schedule="paper", max_iter=20),
        CVXPY(max_iter=50),
    ]
