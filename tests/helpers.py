"""Ways to put the package to work in a test."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._support.compat import interpret

ROOT = Path(__file__).parents[1]


def evaluate(*tensors):
    """Runs our kernels, but spends no time compiling the graph around them."""
    with np.errstate(all="ignore"):
        values = pytensor.function([], list(tensors), mode=INTERPRETED)()
    return values[0] if len(values) == 1 else values


INTERPRETED = pytensor.compile.Mode(linker="py", optimizer=None)


def fixed_model(process, x, y, **kwargs):
    """A model with nothing unknown, whose trace is ``{}``."""
    with pm.Model(coords=kwargs.pop("coords", None), model=None) as model:
        gm.NoisyGaussMarkov("y", process, x, observed=y, **kwargs)
    return model


def logp_of(process, x, y, **kwargs):
    return float(evaluate(pm.logp(gm.NoisyGaussMarkov.dist(process, x, **kwargs), y)))


def model_logp(model):
    (rv,) = model.observed_RVs
    return float(evaluate(pm.logp(rv, model.rvs_to_values[rv])))


def logp_and_gradient(logp_from, values):
    """``logp_from`` takes a dict of tensors shaped like ``values``."""
    inputs = {name: pt.tensor(name, shape=np.shape(value)) for name, value in values.items()}
    logp = logp_from(inputs)
    gradient = pt.grad(logp, list(inputs.values()), disconnected_inputs="ignore")
    with np.errstate(all="ignore"):
        logp, *gradient = interpret(list(inputs.values()), [logp, *gradient])(*values.values())
    return float(logp), dict(zip(values, gradient, strict=True))


def draws_of(chains=1, draws=None, **variables):
    """A posterior from arrays of shape (chain, draw), or (dims, array) pairs."""
    data = {k: v if isinstance(v, tuple) else (("chain", "draw"), v) for k, v in variables.items()}
    dataset = xr.Dataset(data)
    sizes = {"chain": chains, "draw": draws} | dict(dataset.sizes)
    return dataset.assign_coords({dim: np.arange(sizes[dim]) for dim in ("chain", "draw")})


def mostly_slow(values, *quick):
    """Parameters of which only the ``quick`` ones run in ``make test``."""
    return [v if v in quick else pytest.param(v, marks=pytest.mark.slow) for v in values]


def prefer(monkeypatch, choose):
    """Has ``min`` or ``max`` of the number of regressed terms choose the route."""

    def cheapest(costs):
        return choose(costs, key=lambda route: len(route.split.regressed))

    monkeypatch.setattr("pymc_gaussmarkov._methods.routes._cheapest", cheapest)


def python(*arguments, cwd=ROOT, **environment):
    """Runs a new interpreter, and returns what it printed."""
    result = subprocess.run(
        [sys.executable, *arguments],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=1800,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
