"""``reparametrize`` changes the coordinates, and nothing else."""

import warnings

import arviz as az
import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.initial_point import make_initial_point_fn
from pymc.sampling.jax import get_jaxified_graph
from pytensor.graph import ancestors

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._distributions.reparametrize.model_graph import with_transforms
from pymc_gaussmarkov._distributions.transforms import Steering
from pymc_gaussmarkov._methods.root import PseudoObservations
from pymc_gaussmarkov._support.compat import interpret
from tests import oracle
from tests.distributions.test_samplers import SAMPLERS, backend
from tests.helpers import draws_of, mostly_slow, prefer
from tests.latent import assert_gradient, functions, implied_prior, linearised, random_point

pytestmark = pytest.mark.filterwarnings("error:reparametrize leaves")
RNG = np.random.default_rng(0)
X, Z = RNG.uniform(0, 10, 12), RNG.normal(size=12)
COUNTS, Y = RNG.poisson(np.exp(2 + np.sin(X))), np.sin(X) + RNG.normal(0, 0.2, 12)
GROUP = np.arange(12) % 3


def scale_of(case):
    return next(key for key in case.parameters if key.endswith(("sigma", "eta", "scale")))


def counts(name="matern32", x=X, **kwargs):
    case = oracle.CASES[name]
    with pm.Model() as model:
        process = case.process(**{scale_of(case): pm.LogNormal("scale", 0, 0.3)}, name="own")
        if "shared" in kwargs:
            process += gm.Matern32(eta=0.5, ls=3, name="all")
        f = gm.GaussMarkov("f", process, x, **kwargs)
        pm.Poisson(
            "y", pt.exp(f + pm.Normal("b") * Z), observed=COUNTS + np.zeros(f.type.shape, int)
        )
    return model


def assert_exact(original, fitted, paths=("f",)):
    """With its normals integrated out but for the path, its logp is the original's."""
    point = random_point(fitted)
    to_paths = functions(fitted, *fitted.replace_rvs_by_values([fitted[name] for name in paths]))
    values, found = (
        dict(zip(paths, to_paths(point), strict=True)),
        functions(fitted, fitted.logp())(point)[0],
    )
    for name in paths:
        found += oracle.logp(values[name].ravel(), *implied_prior(fitted, name, point))
        found -= functions(fitted, fitted.logp(fitted[name]))(point)[0]
    assert_allclose(found, functions(original, original.logp())(point | values)[0], rtol=1e-9)
    assert_gradient(fitted, point)
    return point, values


def steered(model, curvature, pull):
    return with_transforms(
        model, {"f": Steering(model["f"].owner.op.spec, PseudoObservations(curvature, pull))}
    )


PROCESSES = ["matern32", "brownian", "matern52", "loose_bridge", "custom", "sum", "fading", "large"]


@pytest.mark.slow
@pytest.mark.usefixtures("way")
@pytest.mark.parametrize("name", mostly_slow(PROCESSES, "matern32"))
def test_deliberately_bad_pseudo_observations_are_exact_too(name):
    model, rng = counts(name), np.random.default_rng(2)
    fitted = steered(model, rng.uniform(0, 30, 12) * (np.arange(12) % 4 > 0), rng.normal(0, 3, 12))
    point, values = assert_exact(model, fitted)
    path = fitted["f"]
    back = fitted.rvs_to_transforms[path].forward(pt.as_tensor(values["f"]), *path.owner.inputs)
    (normals,) = functions(fitted, *fitted.replace_rvs_by_values([back]))(point)
    again = functions(fitted, *fitted.replace_rvs_by_values([path]))(point | {"f": normals})
    assert_allclose(again[0], values["f"], atol=1e-7)
    if len(normals) == len(X):  # otherwise many normals give the same path
        assert_allclose(normals, point["f"], atol=1e-7)


@pytest.mark.usefixtures("way")
def test_gaussian_pseudo_observations_map_normals_to_the_posterior():
    case, x = oracle.CASES["sum"], np.r_[X[:-1], X[0]]
    with pm.Model() as model:
        gm.GaussMarkov("f", case.process(), x, centered=False)
    fitted = steered(model, np.full(12, 4.0), 4 * Y)
    mean, root, _, _ = linearised(fitted, "f", random_point(fitted))
    expected = oracle.posterior(case, x, Y, np.eye(12) / 4, x)
    assert_allclose(mean, expected[0], rtol=1e-9)
    assert_allclose(root @ root.T, expected[1], atol=1e-10)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        pytest.param({"group": GROUP, "shared": "all"}, marks=pytest.mark.slow),
        *(
            pytest.param(a, marks=pytest.mark.slow)
            for a in ({"group": GROUP}, {"size": 2}, {"name": "large", "size": 2})
        ),
    ],
    ids=str,
)
def test_the_pilots_coordinates_are_exact_and_the_original_is_unchanged(arguments):
    model = counts(**arguments)
    before = (
        model.str_repr(),
        [value.name for value in model.value_vars],
        list(model["f"].owner.inputs),
    )
    fitted = gm.reparametrize(model)
    assert_exact(model, fitted)
    assert before == (model.str_repr(), [v.name for v in model.value_vars], model["f"].owner.inputs)
    assert set(fitted.named_vars) == set(model.named_vars)


LIKELIHOODS = {
    "binomial": lambda f: pm.Binomial("y", 40, logit_p=f, observed=COUNTS),
    "negative binomial": lambda f: pm.NegativeBinomial(
        "y", pt.exp(f), pm.LogNormal("alpha", 2), observed=COUNTS
    ),
    "student": lambda f: pm.StudentT("y", nu=4, mu=f, sigma=pm.LogNormal("s", -1, 0.3), observed=Y),
    "censored": lambda f: pm.Censored("y", pm.Normal.dist(f, 0.3), 0, None, observed=Y.clip(0)),
    "volatility": lambda f: pm.Normal("y", 0, pt.exp(f / 2), observed=Y),
    "indexed": lambda f: pm.Poisson("y", pt.exp(f[[3, 3, 0, 7]]), observed=COUNTS[:4]),
    "potential": lambda f: pm.Potential("y", -pt.sum((f - f.mean() - Y) ** 2)),
    "noise": lambda f: gm.NoisyGaussMarkov(
        "y", gm.Matern12(eta=1, ls=2), X, noise_sigma=pt.exp(f), observed=Y
    ),
    "two paths": lambda f: pm.Normal(
        "y", f, pt.exp(gm.GaussMarkov("g", gm.Matern12(eta=1, ls=2), X)), observed=Y
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_any_likelihood(name):
    with pm.Model() as model:
        LIKELIHOODS[name](
            gm.GaussMarkov("f", gm.Matern32(eta=pm.LogNormal("eta", 0, 0.3), ls=2), X)
        )
        fitted = gm.reparametrize()
    assert_exact(model, fitted, [name for name in "fg" if name in model.named_vars])


@pytest.mark.slow
def test_for_a_gaussian_likelihood_the_normals_are_standard_whatever_a_coefficient_is():
    with pm.Model() as model:
        f = gm.GaussMarkov("f", gm.Matern32(eta=1, ls=2), X, initval=Y)
        pm.Normal("y", f + pm.Normal("b", initval=0.5) * Z, 0.1, observed=Y)
    fitted = gm.reparametrize(model)
    slope = functions(fitted, fitted.dlogp([fitted["f"]]))
    for b in (-2.0, 1.0):
        assert_allclose(slope({"f": Z, "b": b})[0], -Z, atol=1e-3)
    assert fitted.initial_point()["b"] == 0.5


def coefficient_model(likelihood, prior=pm.HalfNormal):
    with pm.Model() as model:
        pm.Normal("unread", shape=70)
        f = gm.GaussMarkov("f", gm.Matern32(eta=1, ls=2, mu=2), X)
        likelihood(f, prior("b"))
    return model


BOUNDED = {
    "a factor": (lambda f, b: pm.Poisson("y", b * pt.exp(f), observed=COUNTS), [True]),
    "a coefficient": (lambda f, b: pm.Normal("y", f + b * Z, 0.1, observed=Y), [False]),
    "a scale": (lambda f, b: pm.Normal("y", f, b, observed=Y), []),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BOUNDED)
def test_a_bounded_variable_is_followed_on_the_scale_where_it_competes(name):
    likelihood, in_log = BOUNDED[name]
    model = coefficient_model(likelihood)
    fitted = gm.reparametrize(model)
    assert [own.is_log for own in fitted.rvs_to_transforms[fitted["f"]].followed] == in_log
    assert_exact(model, fitted)


@pytest.fixture(scope="module")
def following():
    model = coefficient_model(lambda f, b: pm.Normal("y", f + b, 0.01, observed=Y), pm.Normal)
    return model, gm.reparametrize(model)


@pytest.mark.slow
def test_a_followed_variable_is_no_parent_of_the_path(following):
    fitted = following[1]
    assert fitted["b"] not in ancestors([fitted["f"]])
    draws = {"b": np.zeros((1, 50)), "f": (("chain", "draw", "row"), np.tile(Y, (1, 50, 1)))}
    trace, asked = draws_of(**draws), {"random_seed": 1, "progressbar": False}
    found = pm.sample_posterior_predictive(trace, pm.do(fitted, {"b": 3.0}), **asked)
    assert_allclose(found.posterior_predictive.y[0], np.tile(Y + 3, (50, 1)), atol=0.05)


def test_a_copy_goes_on_following_whatever_is_still_free(following):
    model, fitted = following
    copy, point = pm.do(fitted, {"unread": np.zeros(70)}), {"f": np.zeros(12), "b": 0.7}
    (path,) = functions(copy, *copy.replace_rvs_by_values([copy["f"]]))(point)
    assert_allclose(path, Y - 0.7, atol=0.2)
    values = {"b": 1.0, "unread": np.zeros(70)}
    assert_exact(pm.do(model, values), pm.do(fitted, values))


@pytest.mark.slow
def test_an_initial_value_and_a_prior_draw_take_account_of_what_is_followed(following):
    fitted = following[1]
    to_path = functions(fitted, *fitted.replace_rvs_by_values([fitted["f"]]))

    def paths(count, **arguments):
        start = make_initial_point_fn(model=fitted, **arguments)
        points = (start(seed) for seed in range(count))
        return [to_path(p | {"f": p["f_fitted__"]})[0] for p in points]

    assert_allclose(paths(1, overrides={fitted["f"]: Z, fitted["b"]: 2.0})[0], Z, atol=1e-6)
    case = oracle.CASES["matern32"]  # as sequential Monte Carlo starts
    prior = np.full(12, 2.0), case.C(X, X, eta=1, ls=2)
    oracle.assert_draws_match(np.array(paths(300, default_strategy="prior")), *prior)


@pytest.mark.slow
def test_two_paths_that_are_seen_as_a_sum_are_named():
    with pm.Model():
        f, g = (gm.GaussMarkov(name, gm.Matern12(eta=1, ls=2), X) for name in "fg")
        pm.Poisson("y", pt.exp(1 + f + Z * g[::-1]), observed=COUNTS)
        with pytest.warns(UserWarning, match="'f' and 'g' only as a sum.*as one GaussMarkov"):
            gm.reparametrize()
        pm.Normal("z", g, observed=Y)
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*only as a sum")
            gm.reparametrize()


@pytest.mark.slow
def test_the_pilot_does_not_collapse_a_noise_scale():
    x, rng = np.arange(300), np.random.default_rng(1)
    y = np.cumsum(rng.normal(0, 0.2, 300)) + 0.3 * rng.standard_t(4, 300)
    with pm.Model() as model:
        f = gm.GaussMarkov("f", gm.BrownianMotion(sigma=pm.HalfNormal("s"), mu0=0, sigma0=1), x)
        pm.StudentT("y", nu=4, mu=f, sigma=pm.HalfNormal("noise"), observed=y)
    fitted = gm.reparametrize(model)
    information = (4 + 1) / (4 + 3) / 0.3**2  # Fisher's, of one row
    curvature = fitted.rvs_to_transforms[fitted["f"]].pseudo.curvature
    assert curvature.mean() == pytest.approx(information, rel=0.5)


@pytest.mark.slow
def test_after_set_data_it_stays_exact():
    with pm.Model() as model:
        x, y = pm.Data("x", X), pm.Data("data", COUNTS)
        f = gm.GaussMarkov("f", gm.Matern32(eta=pm.LogNormal("eta"), ls=2), x)
        pm.Poisson("y", pt.exp(f + pm.Normal("b")), observed=y)
    fitted = gm.reparametrize(model)
    for data in (
        {"x": X[:7], "data": COUNTS[5:]},
        {"x": np.r_[X, X + 20], "data": np.r_[COUNTS, COUNTS]},
    ):
        pm.set_data(data, model=fitted)
        assert len(model["x"].get_value()) != len(data["x"])
        pm.set_data(data, model=model)
        assert_exact(model, fitted)


@pytest.mark.parametrize(
    ("likelihood", "reason"),
    [
        (lambda f: None, "found no information"),
        (lambda f: pm.Poisson("y", f - 5, observed=COUNTS), "the pilot failed"),
    ],
)
def test_without_a_pilot_it_is_non_centred_and_says_so(likelihood, reason):
    with pm.Model() as model:
        likelihood(gm.GaussMarkov("f", gm.Matern32(eta=1, ls=2), X))
    with pytest.warns(UserWarning, match=f"leaves 'f' in the non-centred form.*{reason}"):
        assert [value.name for value in gm.reparametrize(model).value_vars] == ["f_whitened__"]


def test_a_model_without_a_latent_path_is_refused():
    with pm.Model():
        gm.NoisyGaussMarkov("y", gm.Matern12(eta=1, ls=1), X, noise_sigma=1, observed=Y)
        with pytest.raises(ValueError, match=r"no latent path.*NoisyGaussMarkov"):
            gm.reparametrize()


@pytest.mark.slow
@pytest.mark.usefixtures("way")
def test_jax_and_second_derivatives():
    fitted = steered(counts(), np.full(12, 3.0), Z)
    assert_jax_and_second_derivatives(fitted)


def assert_jax_and_second_derivatives(fitted):
    values = [np.linspace(-0.5, 0.4, v.type.shape[0]) if v.ndim else 0.2 for v in fitted.value_vars]
    logp, gradient = fitted.logp(), fitted.dlogp()
    curvature = pt.grad(gradient[0], fitted.value_vars, disconnected_inputs="ignore")
    expected = interpret(fitted.value_vars, [logp, gradient, *curvature])(*values)
    function = get_jaxified_graph(fitted.value_vars, [logp, gradient])
    assert_allclose(np.hstack(jax.jit(function)(*values)), np.hstack(expected[:2]), rtol=1e-9)
    by_jax = jax.jit(jax.grad(lambda p: jax.grad(lambda p: function(*p)[0])(p)[0]))(values)
    assert_allclose(np.hstack(by_jax), np.hstack(expected[2:]), rtol=1e-7, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_sampler_and_the_helpers(sampler, monkeypatch):
    """A shared term in two stages, and own ones in the loops. The posterior is known."""
    prefer(monkeypatch, max)
    case, same = oracle.CASES["matern32"], np.equal.outer(GROUP, GROUP)
    with pm.Model(coords={"row": range(12)}) as model:
        process = case.process(name="own") + case.process(name="all")
        f = gm.GaussMarkov(
            "f", process, X, loadings={"own": 1}, group=GROUP, shared="all", dims="row"
        )
        pm.Normal("y", f + pm.Normal("b") * Z, 0.3, observed=Y)
        pm.Normal("z", gm.GaussMarkov("g", case.process(), X), 0.3, observed=Y)
    with gm.reparametrize(model):
        idata = pm.sample(
            300, tune=200, chains=2, cores=1, random_seed=1, progressbar=False, **backend(sampler)
        )
        again = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
        assert_allclose(gm.conditional_moments(idata, var_name="f").f_mean, idata.posterior.f)
    C, errors = case.C(X, X) * (1 + same), 0.09 * np.eye(12)
    expected = {
        "f": oracle.lemma1(Y, 2 * case.m(X), C + errors + np.outer(Z, Z), 2 * case.m(X), C, C)[0],
        "g": oracle.posterior(case, X, Y, errors, X)[0],
    }
    for name, mean in expected.items():
        error = az.mcse(idata, var_names=[name])[name].values
        assert np.all(abs(idata.posterior[name].mean(("chain", "draw")).values - mean) < 5 * error)
    assert (again.posterior_predictive.z.values - idata.posterior.g.values).std() == pytest.approx(
        0.3, rel=0.05
    )
