"""A program written against the latest release, commit 736decd. It must keep working as it is.

Run there as ``python program.py FOLDER``, it wrote the files in ``stored/736decd``.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import pymc_gaussmarkov as gm

DAYS = pd.bdate_range("2021-03-01", periods=14)
Y = np.where(np.arange(14) == 5, np.nan, np.sin(np.arange(14.0)).cumsum())
STEP, WHICH = np.arange(6.0).repeat(2), np.tile(["income", "spending"], 6)
PAIR, JUDGE = np.cos(np.arange(12.0)), pd.Categorical([3, 7, 9] * 4)


def build():
    with pm.Model(coords={"series": ["income", "spending"], "row": range(14)}) as model:
        size, partial = pm.HalfNormal("size"), pm.Uniform("partial", -1, 1, shape=1)
        arima = gm.ARIMA(
            ar=gm.stationary_ar(partial), d=1, seasonal_ma=[0.4], period=5, sigma=size, sigma0=100
        )
        gm.NoisyGaussMarkov("y", arima, DAYS, time_unit="B", noise_sigma=0, observed=Y, dims="row")
        both = gm.VAR(ar=[[0.6, 0.0], [0.3, 0.5]], cov=[[1, 0.2], [0.2, 0.5]], mu=1, name="series")
        rows = {"loadings": {"series": WHICH, "judge": JUDGE}, "noise_sigma": 0.3}
        judges = gm.Constant(sigma=size, name="judge")
        gm.NoisyGaussMarkov("pair", both + judges, STEP, observed=PAIR, **rows)
        path = gm.Matern32(eta=size, ls=2)
        gm.NoisyGaussMarkov("plain", path, pm.Data("at", STEP), noise_sigma=0.5, observed=PAIR)
    return model


def results(idata, model):
    """All that does not depend on random numbers."""
    y, pair = ({"model": model, "var_name": name, "progressbar": False} for name in ("y", "pair"))
    return {
        "ahead": gm.conditional_summary(idata, ["2021-03-08", "2021-03-22"], **y),
        "errors": gm.residuals(idata, **y)[["one_step"]],
        "series": gm.conditional_moments(idata, [2, 7], component="series", **pair),
        "judges": gm.conditional_moments(idata, component="judge", **pair),
    }


def covariances():
    processes = [gm.ARIMA(d=1, ma=[0.3], sigma=2, mu0=1, sigma0=3), gm.ARIMA(ar=[0.6], sigma=1)]
    x = [1.0, 4.0]
    values = [
        pt.concatenate([p.mean(x)[None], p.cov(x, x2=x)]).eval(mode="FAST_COMPILE")
        for p in processes
    ]
    return xr.Dataset({"values": (("process", "line", "x"), values)})


def extend(idata, model):
    with model:
        gm.compute_log_likelihood(idata, var_name="y", given="past", overwrite=True)
        gm.plot_path(idata, var_name="pair", component="series", series=["income"])
    gm.update(idata, fitted=build(), model=model, random_seed=1)
    with gm.predictive_model(model):
        pm.set_data({"at": [6.0, 7.0]})
        pm.sample_posterior_predictive(idata, var_names=["plain"], predictions=True, random_seed=1)
    return gm.drop_missing(idata)


if __name__ == "__main__":
    folder, model = Path(sys.argv[1]), build()
    idata = gm.sample(40, chains=2, random_seed=1, model=model)
    stored = xr.DataTree.from_dict(results(idata, model) | {"covariances": covariances()})
    stored.to_netcdf(folder / "results.nc")
    extend(idata, model)
    idata.to_netcdf(folder / "trace.nc")
    idata.to_zarr(folder / "trace.zarr")
