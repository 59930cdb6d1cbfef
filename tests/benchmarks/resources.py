"""Start-up time and memory, each measured in a process of its own. Linux only."""

import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr

import pymc_gaussmarkov as gm
from tests.benchmarks.common import data, logp_and_gradient, ours, report
from tests.benchmarks.speed import made_up_trace

FIRST_USE = """
import sys, time
import numpy as np, pymc as pm, nutpie
start = time.perf_counter()
x = np.sort(np.random.default_rng(0).uniform(0, 100, 1000))
with pm.Model():
    a, b, noise = pm.HalfNormal("a"), pm.HalfNormal("b"), pm.HalfNormal("noise")
    if sys.argv[1] == "ours":
        import pymc_gaussmarkov as gm
        gm.NoisyGaussMarkov("y", gm.Matern12(eta=a, ls=b), x, noise_sigma=noise, observed=np.sin(x))
    else:
        pm.Normal("y", a + b * x, noise, observed=np.sin(x))
    settings = {"nuts_sampler": sys.argv[2], "random_seed": 1, "progressbar": False}
    idata = pm.sample(100, tune=100, chains=2, **settings)
    if sys.argv[1] == "ours":
        gm.conditional_moments(idata, x + 0.5)
print(time.perf_counter() - start)
"""


def startup(options):
    """Time added to a first pm.sample and helper call in a new process, over a linear regression"""
    for sampler in ("nutpie", "pymc"):
        times = {}
        for which in ("ours", "regression"):
            with tempfile.TemporaryDirectory() as cache:
                environment = os.environ | {
                    "PYTENSOR_FLAGS": f"base_compiledir={cache}",
                    "NUMBA_CACHE_DIR": cache,
                }
                command = [sys.executable, "-c", FIRST_USE, which, sampler]
                runs = [
                    subprocess.run(command, env=environment, capture_output=True, check=True)
                    for _ in range(4)
                ]
            cold, *warm = (float(run.stdout.split()[-1]) for run in runs)
            times[which] = {"warm": min(warm), "cold": cold}
        for cache, target in (("warm", "≤ 3 s"), ("cold", None)):
            with_us, without = times["ours"][cache], times["regression"][cache]
            report(
                f"{sampler}, {cache} caches",
                f"{with_us - without:.1f} s ({with_us:.1f} against {without:.1f})",
                target,
            )


def megabytes(field):
    return (
        int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    )


def peak_of(function):
    """How far the resident memory rises during the call, and its seconds."""
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = megabytes("VmRSS"), time.perf_counter()
    function()
    return megabytes("VmHWM") - before, time.perf_counter() - start


def gradient_peak(kind, n):
    function = logp_and_gradient(ours(kind, *data(n)))
    function()
    return peak_of(function)[0]


def summary_peak():
    model, trace = ours("Matern12", *data(1000)), made_up_trace(4000)
    gm.conditional_summary(trace, [1.0], model=model)
    grid = np.linspace(0, 100, 100_000)
    return peak_of(lambda: gm.conditional_summary(trace, grid, model=model, progressbar=False))


def elsewhere(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def memory(options):
    """Peak memory"""
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "131072"  # or freed memory would hide a second call's
    for kind in ("Brownian", "Matern32"):
        small, large = (elsewhere(gradient_peak, kind, n) for n in (10**5, 10**6))
        report(f"{kind} logp and gradient, n = 1e5 and 1e6", f"{small:.1f} MB and {large:.1f} MB")
    del os.environ["MALLOC_MMAP_THRESHOLD_"]
    peak, seconds = elsewhere(summary_peak)
    report(
        "conditional_summary, 4,000 draws at 100,000 points",
        f"{peak:.0f} MB in {seconds:.0f} s",
        "< 500 MB",
    )


def cluster(options):
    """8 GB of sample paths to Zarr, on two Dask worker processes"""
    from dask.distributed import Client, LocalCluster, futures_of, wait

    model, trace, grid = (
        ours("Matern12", *data(1000)),
        made_up_trace(4000),
        np.linspace(0, 100, 125_000),
    )
    paths = gm.sample_conditional(
        trace, grid, model=model, chunks=25, random_seed=1
    ).predictions.to_dataset()
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(**settings) as workers,
        Client(workers) as client,
    ):
        for restart in (False, True):
            start, store = time.perf_counter(), Path(folder, str(restart))
            job = client.compute(paths.to_zarr(store, compute=False, consolidated=False))
            peaks = []
            if restart:
                while not job.done() and sum(1 for _ in store.glob("y/c/*/*/*")) < 80:
                    time.sleep(0.2)
                assert not job.done()
                peaks += client.run(megabytes, "VmHWM").values()
                client.restart_workers([next(iter(client.nthreads()))])
            wait(futures_of(job))
            job.result()
            peaks += client.run(megabytes, "VmHWM").values()
            figure = f"{max(peaks):.0f} MB a worker at most, {time.perf_counter() - start:.0f} s"
            report(
                f"{paths.nbytes / 1e9:.1f} GB" + ", one worker restarted midway" * restart,
                figure,
                "≤ 1,500 MB",
            )
        first, second = (
            xr.open_zarr(Path(folder, name), consolidated=False) for name in ("False", "True")
        )
        # A chunk that was never written reads as NaN, which equals nothing.
        assert (first == second).all().to_dataarray().all().compute()
        report("the two results", "equal in every number")
