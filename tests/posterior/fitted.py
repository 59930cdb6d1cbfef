"""A trace for the ``model`` fixture, made up so that no test waits for a sampler."""

import numpy as np
import xarray as xr

from pymc_gaussmarkov._support.compat import new_trace
from tests import oracle
from tests.helpers import draws_of

CASE = oracle.CASES["brownian"]
X, Y, _ = oracle.messy_data()
NEW = oracle.new_points(X)


def trace_of(model, draws=30):
    rng = np.random.default_rng(5)
    log_sigma = rng.normal(-0.4, 0.3, (2, draws))
    posterior = draws_of(
        log_sigma=log_sigma,
        sigma=np.exp(log_sigma),
        noise=rng.uniform(0.3, 0.5, (2, draws)),
        beta=(("chain", "draw", "beta_dim_0"), rng.normal(0, 0.1, (2, draws, 2))),
    )
    observed = xr.Dataset({"y": ("row", Y.copy())}, {"row": list(model.coords["row"])})
    return new_trace({"posterior": posterior, "observed_data": observed})


def dataset(group):
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def exact(posterior, new=NEW):
    """The mean and variance of f, ``(2, chain, draw, x)``, by Lemma 1."""
    result = np.empty((2, *posterior.sigma.shape, len(new)))
    for c, d in np.ndindex(posterior.sigma.shape):
        sigma, noise, beta = (posterior[name].values[c, d] for name in ("sigma", "noise", "beta"))
        mean, cov = oracle.posterior(
            CASE, X, Y, noise**2 * np.eye(len(X)), new, sigma=sigma, mu=beta.sum()
        )
        result[:, c, d] = mean, np.diag(cov)
    return result
