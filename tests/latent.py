"""What a model says of a latent path, whatever coordinates its sampler has."""

import numpy as np
import pymc as pm
from numpy.testing import assert_allclose

from pymc_gaussmarkov._support.compat import interpret


def functions(model, *outputs):
    """Of the value variables, by the names of their random variables."""
    names = [rv.name for rv in model.free_RVs]
    function = interpret([model.rvs_to_values[model[name]] for name in names], list(outputs))
    return lambda point: function(*(point[name] for name in names))


def random_point(model, seed=1):
    start, rng = model.initial_point(), np.random.default_rng(seed)
    shapes = {rv.name: np.shape(start[model.rvs_to_values[rv].name]) for rv in model.free_RVs}
    return {name: rng.normal(0, 0.3, shape) for name, shape in shapes.items()}


def linearised(model, name, point):
    """The path at zero normals and its Jacobian; and the same of the gradient of its logp."""
    (path,) = model.replace_rvs_by_values([model[name]])
    slope = pm.pytensorf.gradient(model.logp(model[name]), [model.rvs_to_values[model[name]]])
    both, shape = functions(model, path, slope), point[name].shape
    units = np.eye(point[name].size + 1, point[name].size, -1).reshape(-1, *shape)
    found = zip(*(both(point | {name: unit}) for unit in units), strict=True)
    paths, slopes = (np.reshape(values, (len(units), -1)) for values in found)
    return paths[0], (paths[1:] - paths[0]).T, slopes[0], (slopes[1:] - slopes[0]).T


def implied_prior(model, name, point):
    """The mean and covariance that its logp gives the path. That logp must integrate to one."""
    path, jacobian, slope, hessian = linearised(model, name, point)
    cov = np.linalg.inv(-hessian)
    mode = point | {name: (cov @ slope).reshape(point[name].shape)}
    height = functions(model, model.logp(model[name]))(mode)[0]
    assert_allclose(height, -0.5 * np.linalg.slogdet(2 * np.pi * cov)[1], rtol=1e-8)
    return path + jacobian @ cov @ slope, jacobian @ cov @ jacobian.T


def assert_gradient(model, point):
    """Against differences, along one random direction for each variable."""
    logp, rng = (
        functions(model, model.logp(), model.dlogp(model.free_RVs)),
        np.random.default_rng(3),
    )
    ends = np.cumsum([values.size for values in point.values()])
    for (name, values), slope in zip(point.items(), np.split(logp(point)[1], ends), strict=False):
        way = rng.normal(size=values.shape)
        up, down = (logp(point | {name: values + h * way})[0] for h in (1e-5, -1e-5))
        assert_allclose(slope @ way.ravel(), (up - down) / 2e-5, rtol=1e-5, err_msg=name)
