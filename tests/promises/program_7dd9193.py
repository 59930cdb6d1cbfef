"""A program written against commit 7dd9193. It must keep working, so never edit it.

Run there as ``python program_7dd9193.py FOLDER``, it wrote the files in ``stored/7dd9193``.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import pymc_gaussmarkov as gm

WEEKS = pd.date_range("2021-03-01", periods=4, freq="7D").strftime("%d %b %Y").repeat(3)
AHEAD, SHOP = ["2021-03-10", "2021-04-05"], list("abc") * 4
PRICE = np.cos(np.arange(12.0))
Y = np.where(np.arange(12) == 4, np.nan, np.sin(np.arange(12.0)) - PRICE)


def build():
    with pm.Model(coords={"shop": list("abcd"), "row": range(12)}) as model:
        size = pm.HalfNormal("size", shape=2)
        process = (
            gm.Seasonal(period=5.5, harmonics=[1, 2], eta=0.5, sigma=0.1, name="season")
            + gm.Matern32(eta=size, ls=2, name="region")
            + gm.Constant(sigma=1, mu=-0.5, name="price")
            + gm.Matern12(eta=0.3, ls=2)
        )
        gm.NoisyGaussMarkov(
            "y",
            process,
            WEEKS,
            noise_sigma=0.2,
            loadings={"price": PRICE},
            group=SHOP,
            group_dim="shop",
            shared={"season": None, "price": None, "region": ["n", "s", "n", "s"]},
            time_unit="W",
            observed=Y,
            dims="row",
        )
        both = gm.Matern12(eta=1, ls=2, name="all") + gm.Matern12(eta=0.5, ls=1)
        rate = gm.GaussMarkov("rate", both, [0, 1, 0, 4], group=[0, 0, 1, 1], shared="all")
        pm.Poisson("count", pt.exp(rate + pm.Normal("level")), observed=[1, 3, 0, 2])
    return gm.reparametrize(model)


def results(idata, model):
    """All that does not depend on random numbers."""
    y = {"model": model, "var_name": "y", "progressbar": False}
    return {
        "moments": gm.conditional_moments(idata, AHEAD, loadings={"price": 0.5}, **y),
        "parts": gm.conditional_moments(idata, AHEAD, component=["season", "region"], **y),
        "slope": gm.conditional_moments(idata, AHEAD, component="region", derivative=1, **y),
        "latent": gm.conditional_moments(idata, [2.5], model=model, var_name="rate"),
        "summary": gm.conditional_summary(idata, AHEAD, component="price", **y),
        "densities": gm.compute_log_likelihood(
            idata, given="other_groups", extend_inferencedata=False, **y
        ),
    }


def covariances():
    processes = [
        gm.Periodic(eta=1, period=3, ls=1, harmonics=4) * gm.Matern12(eta=1, ls=9),
        gm.IntegratedOrnsteinUhlenbeck(theta=1, sigma=2, mu0=0, sigma0=1, mu=0.5, x0=0),
        sum([gm.Constant(sigma=2), gm.Seasonal(period=7, harmonics=2, eta=1)]),
    ]
    x = [1.0, 2.5]
    values = [
        pt.concatenate([p.mean(x)[None], p.cov(x, x2=x)]).eval(mode="FAST_COMPILE")
        for p in processes
    ]
    return xr.Dataset({"values": (("process", "line", "x"), values)})


def extend(idata, model):
    y = {"var_name": "y", "overwrite": True, "extend_inferencedata": True}
    with model:
        gm.sample_conditional(idata, given="others", random_seed=1, **y)
        gm.compute_log_likelihood(idata, **y)
        gm.plot_path(idata, var_name="y", groups=["a", "b"], overlay=True, component="region")
        gm.plot_path(idata, var_name="rate", transform=np.exp, show_data=False)
        gm.conditional("later", "y", AHEAD, loadings={"price": 1.0})
    return gm.drop_missing(idata)


if __name__ == "__main__":
    folder, model = Path(sys.argv[1]), build()
    idata = pm.sample(4, tune=200, chains=2, random_seed=1, model=model)
    stored = xr.DataTree.from_dict(results(idata, model) | {"covariances": covariances()})
    stored.to_netcdf(folder / "results.nc")
    extend(idata, model)
    del idata["sample_stats"]
    idata.to_netcdf(folder / "trace.nc")
    idata.to_zarr(folder / "trace.zarr")
