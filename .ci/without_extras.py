"""With the wheel alone, fitting and ``conditional_moments`` work."""

from importlib.resources import files

import numpy as np
import pymc as pm

import pymc_gaussmarkov as gm

assert "site-packages" in gm.__file__
assert (files(gm) / "py.typed").is_file()
with pm.Model():
    path = gm.BrownianMotion(sigma=pm.HalfNormal("sigma"), mu0=0, sigma0=1)
    gm.NoisyGaussMarkov("y", path, [1, 3], noise_sigma=0, observed=[0.5, 1.5])
    idata = pm.sample(200, tune=200, chains=2, random_seed=1, progressbar=False)
    halfway = gm.conditional_moments(idata, 2).isel(x=0)
np.testing.assert_allclose(halfway.f_mean, 1)
np.testing.assert_allclose(halfway.f_var, idata.posterior.sigma**2 / 2)
print("The wheel works without extras.")
