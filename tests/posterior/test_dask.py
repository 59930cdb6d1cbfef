import dask
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from dask.distributed import Client, LocalCluster

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._support.compat import trace_groups
from tests import oracle
from tests.helpers import draws_of
from tests.posterior.fitted import NEW, X, Y, dataset


def both(trace, model, **arguments):
    paths = gm.sample_conditional(trace, NEW, model=model, random_seed=1, **arguments)
    return gm.conditional_moments(trace, NEW, model=model, **arguments).merge(
        trace_groups(paths)["predictions"]
    )


@pytest.mark.parametrize("chunks", [1, 7, 1000, "auto"])
def test_results_do_not_depend_on_the_chunks(model, idata, chunks):
    lazy = both(idata, model, chunks=chunks)
    assert lazy.y.chunks[:2] == lazy.f_mean.chunks[:2]
    assert lazy.y.chunks[1][0] == {1: 1, 7: 7}.get(chunks, 30)
    xr.testing.assert_equal(lazy.compute(), both(idata, model))


def test_a_lazy_trace_is_not_read_until_it_is_needed(model, idata):
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        lazy = both(dataset(idata.posterior).chunk(draw=4, beta_dim_0=1), model, chunks=9)
    xr.testing.assert_equal(lazy.compute(), both(idata, model))


def test_a_lazy_result_keeps_the_data_that_it_was_asked_for():
    with pm.Model() as model:
        gm.NoisyGaussMarkov(
            "y", gm.Matern12(eta=pm.Data("eta", 1.0), ls=1), X, noise_sigma=1, observed=Y
        )
        now, lazy = both({}, model), both({}, model, chunks=1)
        pm.set_data({"eta": 5.0})
    xr.testing.assert_equal(lazy.compute(), now)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_worker_processes_write_to_zarr(tmp_path):
    with pm.Model() as model:
        process = oracle.CASES["custom"].process(scale=pm.HalfNormal("scale"))
        gm.NoisyGaussMarkov("y", process, X, noise_sigma=0.3, observed=Y)
    trace = draws_of(scale=np.random.default_rng(0).uniform(0.1, 1, (2, 50)))
    expected = both(trace, model)
    trace.to_zarr(tmp_path / "trace")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(processes=True, **settings) as cluster, Client(cluster):
        both(xr.open_zarr(tmp_path / "trace"), model, chunks=10).to_zarr(tmp_path / "result")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "result").compute(), expected)
