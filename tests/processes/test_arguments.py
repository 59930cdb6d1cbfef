import dataclasses

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import draws_of, evaluate, fixed_model, logp_of

X, Y, NOISE = oracle.messy_data()


def zero(x):
    return 0.0


def test_a_process_is_an_immutable_value_with_a_readable_repr():
    with pm.Model():
        process = gm.BrownianMotion(
            sigma=pm.HalfNormal("s"), mu0=100, sigma0=0.1, x0="2020-03-01", name="trend"
        )
    shown = "BrownianMotion(mu=0, sigma=s, mu0=100, sigma0=0.1, x0=2020-03-01,"
    assert repr(process).startswith(shown)
    assert "harmonics=3," in repr(gm.Seasonal(period=7, harmonics=3, eta=1))
    assert repr(process + gm.Matern32(eta=1, ls=2)).endswith(
        "name='trend') + Matern32(eta=1, ls=2, mu=0)"
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        process.sigma = 1


def test_small_integer_tensors_do_not_overflow():
    process = gm.Matern12(eta=pt.as_tensor(np.int8(100)), ls=pt.as_tensor(np.float32(0.5)))
    assert_allclose(evaluate(process.cov([0.0])), [[1e4]])


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: gm.BrownianMotion(sigma=1).cov([1]), ValueError, "mu0 of Brown.* no value until"),
        (lambda: gm.Seasonal(), TypeError, "period"),
        (
            lambda: gm.BrownianMotion(sigma=-1, mu0=0, sigma0=1),
            ValueError,
            "sigma of BrownianMotion.*negative",
        ),
        (lambda: gm.Matern32(eta=1, ls=0), ValueError, "ls of Matern32.*not positive"),
        (
            lambda: gm.Matern32(eta=[1, np.nan], ls=1),
            ValueError,
            "eta of Matern32 is not finite in row 1",
        ),
        (lambda: gm.Matern32(eta=None, ls=1), ValueError, "eta of Matern32"),
        (lambda: gm.Matern32(eta=np.ones((2, 2)), ls=1), ValueError, "eta of Matern32 has 2 dims"),
        (
            lambda: gm.Matern32(eta=1, ls=np.timedelta64(3, "D")),
            TypeError,
            "ls of Matern32.*time_unit",
        ),
        (lambda: gm.OrnsteinUhlenbeck(theta=0, sigma=1), ValueError, "theta.*not positive"),
        (lambda: gm.OrnsteinUhlenbeck(theta=1, sigma=1, mu0=0), ValueError, "both mu0 and sigma0"),
        (lambda: gm.OrnsteinUhlenbeck(theta=1, sigma=1, x0=0), ValueError, "both mu0 and sigma0"),
        (lambda: oracle.CASES["bridge"].process(rho=1.5), ValueError, "rho.*not a correlation"),
        (
            lambda: gm.GaussMarkov.dist(oracle.CASES["bridge"].process(x1=-1), [0]),
            ValueError,
            "not after x0",
        ),
        (lambda: gm.Matern12(eta=1, ls=1) + 3, TypeError, "offset"),
        (
            lambda: gm.Matern12(eta=[1, 2], ls=1).cov([0, 1]),
            ValueError,
            "eta has one entry per group",
        ),
        (
            lambda: oracle.CASES["sum"].process().cov([0, -3]),
            ValueError,
            "x is before x0=-1.0 in row 1",
        ),
        (
            lambda: oracle.CASES["bridge"].process().mean(13),
            ValueError,
            "x is 13.0, which is after x1",
        ),
        (lambda: gm.CustomProcess(0, zero), TypeError, "mean is 0"),
        (lambda: gm.CustomProcess(zero, pm.gp.cov.Matern12(1, 1)), TypeError, "from_gp"),
        (lambda: gm.GaussMarkov.dist(pm.gp.cov.Matern12(1, 1), X), TypeError, "from_gp"),
    ],
)
def test_an_invalid_constant_raises(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_started_ou_process_without_return_is_brownian():
    start = {"sigma": 0.7, "mu0": 1, "sigma0": 2}
    ou, brownian = gm.OrnsteinUhlenbeck(mu=5, theta=0, **start), gm.BrownianMotion(**start)
    assert_allclose(
        logp_of(ou, X, Y, noise_sigma=NOISE), logp_of(brownian, X, Y, noise_sigma=NOISE)
    )


@pytest.mark.parametrize(
    "cov",
    [
        lambda a, b: pt.exp(-((a - b) ** 2) / 50),
        lambda a, b: pt.exp(-abs(a - b)) + pt.exp(-abs(a - b) / 3),
        lambda a, b: 1e8 + pt.exp(-abs(a - b)),
    ],
    ids=["smooth", "two scales", "under a wide level"],
)
@pytest.mark.parametrize("x", [np.linspace(0, 10, 5000), [1.0, 4.0]], ids=["close", "two rows"])
def test_a_covariance_that_is_not_markov_is_refused(cov, x):
    with pytest.raises(ValueError, match="not Markov"):
        gm.NoisyGaussMarkov.dist(gm.CustomProcess(zero, cov), x, noise_sigma=1)


def test_a_hyperprior_centred_on_a_markov_case_does_not_hide_the_others():
    with pm.Model() as model:
        weight = pm.Normal("weight")
        process = gm.CustomProcess(zero, lambda a, b: pt.exp(-abs(a - b)) + weight**2)
        with pytest.raises(ValueError, match="not Markov"):
            gm.NoisyGaussMarkov("y", process, X, noise_sigma=1, observed=Y)
    assert list(model.named_vars) == ["weight"]


def test_new_points_where_the_covariance_stops_being_markov_are_refused():
    process = gm.CustomProcess(zero, lambda a, b: pt.exp(-pt.minimum(abs(a - b), 11)))
    model = fixed_model(process, X, Y, noise_sigma=1)
    with pytest.raises(ValueError, match="not Markov"):
        gm.conditional_moments({}, [25.0], model=model)
    with model, pytest.raises(ValueError, match="not Markov"):
        gm.conditional("f", "y", [25.0])


def test_a_function_that_is_no_covariance_is_refused():
    with pytest.raises(ValueError, match="not a covariance"):
        gm.GaussMarkov.dist(gm.CustomProcess(zero, lambda a, b: pt.exp(abs(a - b) / 9)), X)


def test_transitions_that_contradict_the_state_covariance_are_refused():
    class Wrong(gm.Process):
        def transition(self, x, x_next):
            return 1.0, x_next - x

        def state_cov(self, x):
            return 1.0

    with pytest.raises(ValueError, match="state_cov"):
        gm.GaussMarkov.dist(Wrong(), X)


def test_a_custom_process_is_refused_when_it_has_lost_its_digits():
    def process(sigma0):
        return gm.CustomProcess(zero, lambda a, b: sigma0**2 + pt.minimum(a, b))

    gm.NoisyGaussMarkov.dist(process(pt.as_tensor(10.0)), X, noise_sigma=0.3)
    with pytest.raises(ValueError, match="lost digits"):
        gm.NoisyGaussMarkov.dist(process(1e6), X, noise_sigma=0.3)


def test_a_custom_mean_may_use_whole_vectors_of_model_variables():
    with pm.Model():
        beta = pm.Normal("beta", shape=3)
        process = gm.CustomProcess(
            lambda x: pt.stack([x**0, x, x**2]) @ beta, lambda a, b: pt.exp(-abs(a - b))
        )
        gm.NoisyGaussMarkov("y", process, X, noise_sigma=NOISE, observed=Y)
        betas, new = np.array([[0.1, 0.2, -0.03], [1.0, 0.0, 0.01]]), oracle.new_points(X)
        result = gm.conditional_moments(draws_of(beta=(("chain", "draw", "k"), betas[None])), new)
    for draw, b in enumerate(betas):
        case = oracle.Case(
            None,
            {"eta": 1, "ls": 1},
            lambda xp, x, b=b, **_: np.polyval(b[::-1], x),
            oracle.matern_cov(0),
        )
        assert_allclose(
            result.f_mean[0, draw],
            oracle.posterior(case, X, Y, np.diag(NOISE**2), new)[0],
            rtol=1e-9,
        )
