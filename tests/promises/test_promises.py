"""What was written against a release keeps working, and what it stored keeps opening."""

import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import xarray as xr

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._support.compat import new_trace, trace_groups
from tests.helpers import mostly_slow
from tests.promises import program

STORED = Path(__file__).parent / "stored"
RELEASES = {"69435c0": 7, "7dd9193": 11, "be778cb": 15, "736decd": 13}  # with how many y are seen
LATEST = STORED / "736decd"
FORMATS = mostly_slow(["netcdf", "zarr"], "netcdf")


def opened(path, **kwargs):
    with xr.open_datatree(path, **kwargs) as tree:
        groups = trace_groups(tree.load())
    return {name: group for name, group in groups.items() if group.variables}  # as ArviZ 0 does


def trace_in(folder, form, scratch):
    if form == "netcdf":
        return opened(folder / "trace.nc")
    shutil.unpack_archive(folder / "trace.zarr.tar.gz", scratch, filter="data")
    return opened(scratch / "trace.zarr", engine="zarr")


@pytest.mark.parametrize("release", RELEASES)
def test_every_releases_files_open_whole(release, tmp_path):
    groups, zarr = (trace_in(STORED / release, form, tmp_path) for form in ("netcdf", "zarr"))
    assert {"posterior", "observed_data", "log_likelihood"} <= set(groups) == set(zarr)
    for name, group in groups.items():
        xr.testing.assert_equal(group, zarr[name])
    seen = gm.drop_missing(new_trace(groups))
    assert seen.observed_data.y.size == RELEASES[release]
    xr.testing.assert_equal(trace_groups(seen)["posterior"], groups["posterior"])
    assert all(result.data_vars for result in opened(STORED / release / "results.nc").values())


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.filterwarnings("error::UserWarning:pymc_gaussmarkov", "error::UserWarning:tests")
def test_a_stored_trace_gives_the_stored_results(form, tmp_path):
    expected = opened(LATEST / "results.nc")
    found = program.results(new_trace(trace_in(LATEST, form, tmp_path)), program.build())
    for name, result in (found | {"covariances": program.covariances()}).items():
        xr.testing.assert_allclose(result, expected[name], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("form", FORMATS)
def test_a_stored_trace_is_extended_as_it_was(form, tmp_path):
    groups = trace_in(LATEST, form, tmp_path)
    idata = new_trace({name: group.copy() for name, group in groups.items()})
    assert program.extend(idata, program.build()).observed_data.y.size == RELEASES[LATEST.name]
    plt.close("all")
    after = trace_groups(idata)
    assert set(after) == set(groups)
    for name, group in groups.items():
        xr.testing.assert_allclose(after[name][list(group.data_vars)], group, rtol=1e-9)
