"""A program written against commit 69435c0. It must keep working, so never edit it.

Run there as ``python program.py FOLDER``, it wrote the files in ``stored``.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import pymc_gaussmarkov as gm

DAYS = pd.Timestamp("2021-03-01") + pd.to_timedelta([0, 1, 3, 3, 6, 8, 9, 13], unit="D")
AHEAD = ["2021-03-05", "2021-03-20"]
SITE, Z = list("abababab"), np.linspace(-1, 1, 8)
Y = np.array([0.3, -0.2, np.nan, 0.4, 1.3, 0.1, 1.9, 0.8])


class Fading(gm.Process):
    size: float

    def transition(self, x, x_next):
        return pt.exp(x - x_next), -(self.size**2) * pt.expm1(2 * (x - x_next))

    def state_cov(self, x):
        return self.size**2


def build():
    with pm.Model(coords={"site": ["a", "b", "c"], "row": range(8)}) as model:
        sigma, beta = pm.HalfNormal("sigma", dims="site"), pm.Normal("beta")
        trend = gm.BrownianMotion(
            mu=0.1, sigma=sigma, mu0=0, sigma0=1, x0="2021-02-27", name="trend"
        )
        gm.NoisyGaussMarkov(
            "y",
            trend + gm.Matern12(eta=0.3, ls=2),
            DAYS,
            noise_sigma=0.2,
            offset=beta * pm.Data("z", Z, dims="row"),
            group=SITE,
            group_dim="site",
            time_unit="D",
            observed=Y,
            dims="row",
        )
        rate = gm.GaussMarkov("rate", gm.Matern32(eta=1, ls=2), [0, 1, 4], centered=False)
        pm.Poisson("count", pt.exp(rate), observed=[1, 3, 0])
    return model


def results(idata, model):
    """All that does not depend on random numbers."""
    y = {"model": model, "var_name": "y", "progressbar": False}
    return {
        "moments": gm.conditional_moments(idata, AHEAD, **y),
        "paired": gm.conditional_moments(idata, AHEAD, group=["c", "a"], component="trend", **y),
        "past": gm.conditional_moments(idata, given="past", **y),
        "latent": gm.conditional_moments(idata, [2.5], model=model, var_name="rate"),
        "summary": gm.conditional_summary(
            idata, AHEAD, prob=0.8, noisy=True, offset=0, noise_sigma=0.1, **y
        ),
        "densities": gm.compute_log_likelihood(
            idata, given="others", extend_inferencedata=False, **y
        ),
    }


def covariances():
    processes = [
        gm.BrownianBridge(sigma=1, x0=0, x1=5, mu0=0, mu1=1, sigma0=1, sigma1=2, rho=0.3),
        gm.IntegratedBrownianMotion(sigma=1, mu0=0, sigma0=1, slope0=0, slope_sigma0=1, x0=0),
        gm.OrnsteinUhlenbeck(mu=1, theta=2, sigma=1, mu0=0, sigma0=1, x0=0),
        gm.Matern52(eta=1, ls=2, mu=0) + gm.DampedOscillator(eta=1, period=3, quality=2, mu=0),
        gm.CustomProcess(mean=lambda x: x, cov=lambda a, b: 1 + pt.minimum(a, b), name="own"),
        gm.from_gp(cov_func=pm.gp.cov.Exponential(1, 2.0), mean_func=pm.gp.mean.Constant(1)),
        Fading(size=2),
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
        gm.sample_conditional(
            idata, AHEAD, offset=0, noise_sigma=0.2, random_seed=1, chunks=None, **y
        )
        gm.compute_log_likelihood(idata, **y)
        gm.plot_path(
            idata,
            AHEAD,
            var_name="y",
            groups=["a"],
            prob=0.5,
            num_samples=1,
            show_data=False,
            random_seed=1,
        )
        gm.conditional("later", variable="y", x=AHEAD, group=["a", "b"], dims=None)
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
