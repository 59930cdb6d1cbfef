"""What every process must do. A new process is one more row of ``oracle.CASES``."""

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._distributions.validity.markov import transitions
from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._terms.sums import trace_process
from pymc_gaussmarkov._terms.values import Inputs
from tests import oracle
from tests.helpers import draws_of, evaluate, fixed_model, logp_and_gradient, logp_of, mostly_slow
from tests.latent import linearised

X, Y, NOISE = oracle.messy_data()
NEW = oracle.new_points(X)
TIGHT = {"rtol": 1e-9, "atol": 1e-11}


@pytest.fixture(params=mostly_slow(oracle.CASES, "matern32", "seasonal"))
def case(request, way):
    return oracle.CASES[request.param]


def freedom(case):
    """How many values without noise the process can go through."""
    return np.linalg.matrix_rank(case.C(X, X))


def steps(case, low, high):
    """A and Q of the whole state, and where each block's f stands in it."""
    traced, values = trace_process(case.process()._on_axis(Axis()))
    inputs = Inputs([np.asarray(evaluate(value))[None] for value in values], *[None] * 4)
    series = np.zeros(len(low), dtype=int)
    found = [transitions(term, inputs, low, high, series) for term in traced.terms]
    blocks = [block for term in found for block in term.swapaxes(0, 1)]
    ends = np.cumsum([0, *(block.shape[-1] for block in blocks)])
    whole = np.zeros((2, len(low), ends[-1], ends[-1]))
    for block, start, end in zip(blocks, ends, ends[1:], strict=False):
        whole[..., start:end, start:end] = block
    return whole, ends[:-1]


def test_mean_and_cov_are_the_closed_forms(case):
    process = case.process()
    assert_allclose(evaluate(process.mean(NEW)), case.m(NEW), **TIGHT)
    assert_allclose(evaluate(process.cov(NEW, X)), case.C(NEW, X), **TIGHT)


def test_transitions_agree_with_cov_and_two_steps_compose_into_one(case):
    a, b, c = np.sort(np.random.default_rng(1).uniform(-1, 12, (3, 40)), axis=0)
    ((A1, Q1), heads), ((A2, Q2), _), ((A, Q), _) = (
        steps(case, *ends) for ends in ((a, b), (b, c), (a, c))
    )
    (_, Va), (_, Vc) = (steps(case, np.full(40, np.nan), x)[0] for x in (a, c))
    assert_allclose(A2 @ A1, A, **TIGHT)
    assert_allclose(A2 @ Q1 @ A2.mT + Q2, Q, **TIGHT)
    assert_allclose(A @ Va @ A.mT + Q, Vc, **TIGHT)
    assert_allclose(
        (A @ Va)[:, heads][:, :, heads].sum(axis=(1, 2)), np.diag(case.C(a, c)), **TIGHT
    )


def test_logp_and_gradient_agree_with_lemma_1_and_finite_differences(case):
    seen = ~np.isnan(Y)
    values = case.parameters | {"noise": NOISE, "offset": 0.1 * X}

    def ours(p):
        process = case.build(**{name: p[name] for name in case.parameters})
        return pm.logp(
            gm.NoisyGaussMarkov.dist(process, X, noise_sigma=p["noise"], offset=p["offset"]), Y
        )

    def dense(p, xp=jnp, density=jax.scipy.stats.multivariate_normal.logpdf):
        own, x = {name: p[name] for name in case.parameters}, X[seen]
        cov = case.C(x, x, xp, **own) + xp.diag(p["noise"][seen] ** 2)
        return density(Y[seen], case.m(x, xp, **own) + p["offset"][seen], cov)

    logp, gradient = logp_and_gradient(ours, values)
    expected, expected_gradient = jax.jit(jax.value_and_grad(dense))(values)
    assert_allclose(logp, expected, **TIGHT)
    for name in values:
        assert_allclose(gradient[name], expected_gradient[name], **TIGHT, err_msg=name)
    for name, value in case.parameters.items():
        up, down = (dense(values | {name: value + h}, np, oracle.logp) for h in (1e-6, -1e-6))
        assert_allclose(gradient[name], (up - down) / 2e-6, rtol=1e-5, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("exact_rows", [[], [0, 2, 9, 13]])
def test_moments_agree_with_lemma_1(case, exact_rows):
    noise = NOISE.copy()
    noise[exact_rows[: freedom(case)]] = 0
    model = fixed_model(case.process(), X, Y, noise_sigma=noise)
    for x, points in ((NEW, NEW), (None, X)):
        result = gm.conditional_moments({}, x, model=model)
        mean, cov = oracle.posterior(case, X, Y, np.diag(noise**2), points)
        assert_allclose(result.f_mean, mean, **TIGHT)
        assert_allclose(result.f_var, np.diag(cov), **TIGHT)
        assert (result.f_var >= 0).all()


@pytest.mark.parametrize("given", ["others", "past"])
def test_held_out_rows_agree_with_brute_force(case, given):
    noise = np.where(np.arange(len(X)) == 9, 0.0, NOISE)
    model = fixed_model(case.process(), X, Y, noise_sigma=noise)
    m, C = case.m(X), case.C(X, X)
    mean, variance, density = oracle.held_out(
        Y, m, C + np.diag(noise**2), m, C, given, np.argsort(X, kind="stable")
    )
    result = gm.conditional_moments({}, model=model, given=given)
    pointwise = gm.compute_log_likelihood({}, model=model, given=given).y
    assert_allclose(result.f_mean, mean, **TIGHT)
    assert_allclose(result.f_var, variance, **TIGHT)
    assert_allclose(pointwise, density[~np.isnan(Y)], **TIGHT)
    if given == "past":
        assert_allclose(pointwise.sum(), oracle.logp(Y, m, C + np.diag(noise**2)), **TIGHT)


def test_paths_have_the_joint_posterior(case):
    model = fixed_model(case.process(), X, Y, noise_sigma=NOISE)
    result = gm.sample_conditional(
        draws_of(draws=20_000), NEW, model=model, noise_sigma=0.5, random_seed=1
    )
    mean, cov = oracle.posterior(case, X, Y, np.diag(NOISE**2), NEW)
    oracle.assert_draws_match(result.predictions.y_latent.values[0], mean, cov)
    oracle.assert_draws_match(result.predictions.y.values[0], mean, cov + 0.25 * np.eye(len(NEW)))


def test_the_latent_path_has_the_prior_law_in_both_forms(case):
    x = np.array([6.0, 0.5, 9.0, 2.0, 3.5, 11.0])[: freedom(case)]
    f, m, C = np.cos(x), case.m(x), case.C(x, x)
    assert_allclose(
        evaluate(pm.logp(gm.GaussMarkov.dist(case.process(), x), f)), oracle.logp(f, m, C), **TIGHT
    )
    with pm.Model() as model:
        path = gm.GaussMarkov("f", case.process(), x, centered=False)
    transform, inputs = model.rvs_to_transforms[path], path.owner.inputs
    root = linearised(model, "f", {"f": np.zeros(model.value_vars[0].type.shape)})
    assert_allclose(root[0], m, **TIGHT)
    assert_allclose(root[1] @ root[1].T, C, **TIGHT)
    white = transform.forward(pt.as_tensor(f), *inputs)
    assert_allclose(evaluate(transform.backward(white, *inputs)), f, **TIGHT)
    result = gm.conditional_moments({"f": f}, NEW, model=model)
    mean, cov = oracle.posterior(case, x, f, 0, NEW)
    assert_allclose(result.f_mean, mean, **TIGHT)
    assert_allclose(result.f_var, np.diag(cov), **TIGHT)


@pytest.mark.slow
def test_a_panel_is_its_series_side_by_side(case):
    """Interleaved, with a series of one row, one of a missing row, and one of none."""
    group = np.arange(len(X)) % 2 * 2
    group[[0, 4]] = 3, 4
    factors = np.array([1.0, 0.95, 1.05, 1.1, 0.9])
    per_group = {k: v * factors for k, v in case.parameters.items() if not k.endswith(("x0", "x1"))}
    arguments = {"noise_sigma": NOISE, "group": group, "group_dim": "series"}
    model = fixed_model(
        case.process(**per_group), X, Y, coords={"series": list("abcde")}, **arguments
    )
    result, total = gm.conditional_moments({}, NEW, model=model), 0.0
    for g, label in enumerate("abcde"):
        rows, own = group == g, {k: v[g] for k, v in per_group.items()}
        x, y, noise = X[rows], Y[rows], np.diag(NOISE[rows] ** 2)
        mean, cov = oracle.posterior(case, x, y, noise, NEW, **own)
        assert_allclose(result.f_mean.sel(series=label), mean, **TIGHT)
        assert_allclose(result.f_var.sel(series=label), np.diag(cov), **TIGHT)
        if label in "acd":
            total += oracle.logp(y, case.m(x, **own), case.C(x, x, **own) + noise)
    with model:
        assert_allclose(logp_of(case.process(**per_group), X, Y, **arguments), total, **TIGHT)
