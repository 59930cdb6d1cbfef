"""A program written against commit be778cb. It must keep working, so never edit it.

Run there as ``python program_be778cb.py FOLDER``, it wrote the files in ``stored/be778cb``.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import pymc_gaussmarkov as gm

MONTHS = pd.period_range("2021-01", periods=9, freq="M").delete(3).repeat(2)
AHEAD, SHOP = ["2021-04-01", "2021-12-01"], list("ab") * 8
X = pd.DataFrame({"price": np.cos(np.arange(16.0)), "offer": np.arange(16) % 3 == 0})
PLANNED = pd.DataFrame({"offer": [1.0, 0.0], "price": [0.5, -0.5]})
Y = np.where(np.arange(16) == 4, np.nan, np.sin(np.arange(16.0)) - X.price)


def build():
    with pm.Model(coords={"shop": list("ab"), "row": range(16)}) as model:
        size = pm.HalfNormal("size")
        process = (
            gm.ARMA(ar=[0.5, -0.2], ma=[0.3], sigma=size, mu=0.1, name="cycle")
            + gm.Regression(sigma=[1.0, 0.5], mu=[-0.5, 0.0], name="effects")
            + gm.WhiteNoise(sigma=0.2, name="month")
        )
        gm.NoisyGaussMarkov(
            "y",
            process,
            MONTHS,
            noise_sigma=0.3,
            loadings={"effects": X},
            group=SHOP,
            group_dim="shop",
            shared=["effects", "month"],
            time_unit="M",
            observed=Y,
            dims="row",
        )
        walk = gm.BrownianMotion(sigma=size, mu0=0.0, sigma0=0.0)
        gm.GaussMarkov("exact", walk, [0.0, 1.0, 1.0, 2.5], observed=[0.0, 0.4, 0.4, -0.3])
    return model


def results(idata, model):
    """All that does not depend on random numbers."""
    y = {"model": model, "var_name": "y", "progressbar": False}
    planned = {"loadings": {"effects": PLANNED}, **y}
    return {
        "moments": gm.conditional_moments(idata, AHEAD, **planned),
        "coefficients": gm.conditional_moments(idata, component="effects", **y),
        "loaded": gm.conditional_summary(idata, AHEAD, component="effects", loaded=True, **planned),
        "so_far": gm.conditional_moments(idata, given="so_far", **y),
        "residuals": gm.residuals(idata, **y),
        "backtest": gm.backtest(idata, 2, cutoffs=["2021-05-01", "2021-07-01"], **y),
        "exact": gm.conditional_moments(idata, [0.5, 1.0, 3.0], model=model, var_name="exact"),
    }


def covariances():
    processes = [gm.ARMA(ar=[0.6], ma=[0.2, 0.1], sigma=2, step=0.5), gm.WhiteNoise(sigma=3)]
    x = [1.0, 2.5]
    values = [
        pt.concatenate([p.mean(x)[None], p.cov(x, x2=x)]).eval(mode="FAST_COMPILE")
        for p in processes
    ]
    return xr.Dataset({"values": (("process", "line", "x"), values)})


def extend(idata, model):
    y = {"var_name": "y", "overwrite": True, "extend_inferencedata": True}
    with model:
        gm.compute_log_likelihood(idata, given="past", **y)
        gm.plot_residuals(idata, var_name="y", groups=["a"], max_draws=4)
        gm.plot_backtest(gm.backtest(idata, 2, prob=0.8, var_name="y"), groups=["b"])
        gm.plot_path(idata, var_name="y", component="cycle", sharey=False)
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
