"""A model of four rows, whose answers are a line of NumPy."""

import numpy as np
import pymc as pm
import xarray as xr

import pymc_gaussmarkov as gm

X, Y = np.array([0.0, 1.0, 2.5, 3.0]), np.array([0.7, -0.4, 1.2, 1.9])
PATH, NOISE = gm.Matern12(eta=1, ls=2), 0.05
COV = np.exp(-abs(X[:, None] - X) / 2)
TOTAL = COV + NOISE**2 * np.eye(4)


def smoothed(y):
    return COV @ np.linalg.solve(TOTAL, y)


def noisy(process=PATH, x=X, observed=Y, name="y", **kwargs):
    return gm.NoisyGaussMarkov(
        name, process, x, observed=observed, **{"noise_sigma": NOISE} | kwargs
    )


def repeated(draws=1, **values):
    """A posterior with the same values in every draw."""
    arrays = {k: np.broadcast_to(v, (1, draws, *np.shape(v))) for k, v in values.items()}
    return xr.Dataset(
        {
            k: (("chain", "draw", *(f"{k}_dim_{i}" for i in range(v.ndim - 2))), v.copy())
            for k, v in arrays.items()
        }
    )


def predictive_mean(model, name="f", **values):
    drawn = pm.sample_posterior_predictive(
        repeated(100, **values),
        model=model,
        var_names=[name],
        random_seed=1,
        progressbar=False,
        compile_kwargs={"mode": "FAST_COMPILE"},
    )
    return drawn.posterior_predictive[name].mean(("chain", "draw")).values
