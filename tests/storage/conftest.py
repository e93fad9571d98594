import pytest


@pytest.fixture(params=["result.nc", "result.zarr"])
def path(request, tmp_path):
    return tmp_path / request.param
