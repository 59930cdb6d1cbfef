"""The same models in other libraries, each with the fastest settings that we found."""

import celerite2
import celerite2.pymc
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import tinygp
from celerite2.pymc import terms
from pymc_extras.statespace import structural
from tinygp.kernels import quasisep

from tests.benchmarks.common import POINT, model_with

jax.config.update("jax_enable_x64", True)


def as_matern(kind, a, b):
    """The standard deviation and length scale."""
    return (a / (2 * b) ** 0.5, 1 / b) if kind == "OU" else (a, b)


def celerite(kind, x, y):
    def likelihood(a, b, noise):
        eta, ls = as_matern(kind, a, b)
        smooth = kind == "Matern32"
        kernel = (
            terms.Matern32Term(sigma=eta, rho=ls, eps=1e-5)
            if smooth
            else terms.RealTerm(a=eta**2, c=1 / ls)
        )
        gp = celerite2.pymc.GaussianProcess(
            kernel, t=x, diag=noise**2 * np.ones(len(x)), quiet=True, check_sorted=False
        )
        gp.marginal("y", observed=y)

    return model_with(likelihood)


def tiny_process(kind, x, a, b, noise):
    eta, ls = as_matern(kind, a, b)
    kernel = (quasisep.Matern32 if kind == "Matern32" else quasisep.Exp)(scale=ls, sigma=eta)
    return tinygp.GaussianProcess(kernel, x, diag=noise**2, assume_sorted=True)


def tiny(kind, x, y):
    """Jitted, and without PyMC around it."""

    @jax.jit
    @jax.value_and_grad
    def function(point, x, y):
        values = jnp.exp(point)
        prior = jnp.sum(0.5 * np.log(2 / np.pi) - 0.5 * values**2 + point)
        return prior + tiny_process(kind, x, *values).log_probability(y)

    arguments = [jnp.asarray(value) for value in (POINT, x, y)]
    return lambda: jax.block_until_ready(function(*arguments))


def marginal(kind, x, y):
    def likelihood(a, b, noise):
        eta, ls = as_matern(kind, a, b)
        kernel = (pm.gp.cov.Matern32 if kind == "Matern32" else pm.gp.cov.Matern12)(1, ls)
        pm.gp.Marginal(cov_func=eta**2 * kernel).marginal_likelihood(
            "y", x[:, None], y, sigma=noise, jitter=0
        )

    return model_with(likelihood)


def dense_brownian(x, y):
    def likelihood(a, b, noise):
        cov = 1 + a**2 * np.minimum.outer(x, x) + noise**2 * np.eye(len(x))
        pm.MvNormal("y", b * x, cov, observed=y)

    return model_with(likelihood)


def state_space_brownian(y, kind):
    """On x = 0, 1, 2, ..., since it takes no other. The drift is a slope that never changes."""
    parts = structural.LevelTrend(
        order=2, innovations_order=[1, 0], name="f"
    ) + structural.MeasurementError(name="e")
    space = parts.build(filter_type=kind, cov_jitter=0.0, verbose=False)

    def likelihood(a, b, noise):
        pm.Deterministic("initial_f", pt.stack([0.0, b]))
        pm.Deterministic("sigma_f", a[None])
        pm.Deterministic("sigma_e", noise)
        pm.Deterministic("P0", pt.as_tensor(np.diag([1.0, 0.0])))
        space.build_statespace_graph(pd.DataFrame({"y": y}))

    return model_with(likelihood)


def sampled_brownian(x, y, *, centered):
    """The path as n + 1 unknowns, from PyMC's own distributions."""
    steps = np.diff(x, prepend=0)

    def likelihood(a, b, noise):
        if centered:
            f = pm.Flat("f", shape=len(x) + 1, initval=np.append(0, y))
            moves = pm.logp(pm.Normal.dist(b * steps, a * np.sqrt(steps)), f[1:] - f[:-1])
            pm.Potential("prior", pm.logp(pm.Normal.dist(), f[0]) + moves.sum())
            f = f[1:]
        else:
            z = pm.Normal("z", shape=len(x) + 1)
            f = z[0] + b * x + a * pt.cumsum(np.sqrt(steps) * z[1:])
        pm.Normal("y", f, noise, observed=y)

    return model_with(likelihood)


def predictors(x, y, new, eta, ls, noise):
    """Functions that give one draw's mean and variance under a Matérn 1/2."""

    def with_celerite():
        kernel = celerite2.terms.RealTerm(a=eta**2, c=1 / ls)
        gp = celerite2.GaussianProcess(
            kernel, t=x, diag=np.full(len(x), noise**2), check_sorted=False
        )
        return gp.predict(y, new, return_var=True)

    @jax.jit
    def predict(x, y, new, values):
        return tiny_process("Matern12", x, *values).predict(y, new, return_var=True)

    arguments = [jnp.asarray(value) for value in (x, y, new, [eta, ls, noise])]
    return {
        "celerite2": with_celerite,
        "tinygp": lambda: jax.block_until_ready(predict(*arguments)),
    }
