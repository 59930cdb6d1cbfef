"""What was written against a release keeps working, and what it stored keeps opening."""

import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import xarray as xr

from pymc_gaussmarkov._support.compat import new_trace, trace_groups
from tests.helpers import mostly_slow
from tests.promises import program as program_69435c0
from tests.promises import program_7dd9193, program_736decd, program_be778cb

STORED = Path(__file__).parent / "stored"


def opened(path, **kwargs):
    with xr.open_datatree(path, **kwargs) as tree:
        groups = trace_groups(tree.load())
    return {name: group for name, group in groups.items() if group.variables}  # as ArviZ 0 does


@pytest.fixture(params=["69435c0", "7dd9193", "be778cb", "736decd"])
def release(request):
    """Its program, the folder of what that stored, and how many of its y are there."""
    return {
        "69435c0": (program_69435c0, STORED, 7),
        "7dd9193": (program_7dd9193, STORED / "7dd9193", 11),
        "be778cb": (program_be778cb, STORED / "be778cb", 15),
        "736decd": (program_736decd, STORED / "736decd", 13),
    }[request.param]


@pytest.fixture(params=mostly_slow(["netcdf", "zarr"], "netcdf"))
def groups(request, release, tmp_path):
    if request.param == "netcdf":
        return opened(release[1] / "trace.nc")
    shutil.unpack_archive(release[1] / "trace.zarr.tar.gz", tmp_path, filter="data")
    return opened(tmp_path / "trace.zarr", engine="zarr")


@pytest.mark.filterwarnings("error::UserWarning:pymc_gaussmarkov", "error::UserWarning:tests")
def test_a_stored_trace_gives_the_stored_results(groups, release):
    program, folder, _ = release
    expected = opened(folder / "results.nc")
    found = program.results(new_trace(groups), program.build())
    for name, result in (found | {"covariances": program.covariances()}).items():
        if result.attrs.get("refits"):  # where that release warned that its weights were poor
            result, expected[name] = result[["observed"]], expected[name][["observed"]]
        xr.testing.assert_allclose(result, expected[name], rtol=1e-10, atol=1e-12)


def test_a_stored_trace_is_extended_as_it_was(groups, release):
    program, _, seen = release
    idata = new_trace({name: group.copy() for name, group in groups.items()})
    assert program.extend(idata, program.build()).observed_data.y.size == seen
    plt.close("all")
    after = trace_groups(idata)
    assert set(after) == set(groups)
    for name, group in groups.items():
        xr.testing.assert_allclose(after[name][list(group.data_vars)], group, rtol=1e-9)
