"""The regression's quick ways, each against dense matrices, and each shown to have been taken."""

from unittest import mock

import mpmath
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._methods import DrawSystem, as_draws, shortcuts
from pymc_gaussmarkov._methods.gains import Windows
from pymc_gaussmarkov._methods.regression import conditioning, fit, logp
from pymc_gaussmarkov._methods.regression.op import Regress
from pymc_gaussmarkov._support.compat import function_for_few_calls
from pymc_gaussmarkov._support.graphs import current_value
from pymc_gaussmarkov._terms.values import Rows
from tests.helpers import fixed_model, logp_and_gradient, prefer

X, GROUP = np.tile(np.arange(6.0), 4), np.arange(4).repeat(6)
RNG = np.random.default_rng(0)
Y, Z = RNG.normal(size=24), RNG.normal(size=(24, 2))
SAME = np.equal.outer(GROUP, GROUP)
OWN, WALK = SAME * np.exp(-abs(X[:, None] - X) / 2), 0.25 * np.minimum.outer(X, X)


@pytest.fixture(autouse=True)
def regressed(monkeypatch):
    prefer(monkeypatch, max)


def spy(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def panel(start=1.0, intercept=1.0):
    process = gm.Matern12(eta=1, ls=2) + gm.Constant(sigma=intercept, name="intercept")
    process += gm.BrownianMotion(sigma=0.5, mu0=0, sigma0=start, name="level")
    return process, {"group": GROUP, "shared": ["intercept", "level"], "noise_sigma": 0.5}


def in_mpmath(width):
    """With both priors this wide: C⁻¹ y, the diagonal of C⁻¹, 1ᵀ C⁻¹ 1, and the log density."""
    with mpmath.workdps(40):
        C = mpmath.matrix(OWN + WALK + 0.25 * np.eye(24)) + 2 * width**2
        inverse, y = np.array((C**-1).tolist()), np.array(mpmath.matrix(Y).tolist()).ravel()
        total = -(y @ inverse @ y + mpmath.log(mpmath.det(2 * mpmath.pi * C))) / 2
        slope = width * ((inverse @ y).sum() ** 2 - inverse.sum())
        return (
            (inverse @ y).astype(float),
            inverse.diagonal().astype(float),
            float(slope),
            float(total),
        )


def test_wide_intercepts_are_merged():
    def density(values):
        process, rows = panel(**values)
        return pm.logp(gm.NoisyGaussMarkov.dist(process, X, **rows), Y)

    with spy(Regress, "perform") as perform:
        found, gradient = logp_and_gradient(density, {"start": 1e5, "intercept": 1e5})
    *_, slope, expected = in_mpmath(10**5)
    assert_allclose([found, *gradient.values()], [expected, slope, slope], rtol=1e-10)
    roots = perform.call_args.args[2][3]
    assert np.count_nonzero(roots) == 1


def test_the_helpers_take_wide_intercepts_without_rotating_each_row():
    process, rows = panel(1e4, 1e4)
    with spy(fit, "information_root") as root, fixed_model(process, X, Y, **rows):
        found = gm.conditional_moments({}, X, group=GROUP)
    alpha, precision, *_ = in_mpmath(10**4)
    assert_allclose(found.f_mean, Y - 0.25 * alpha, rtol=1e-9)
    assert_allclose(found.f_var, 0.25 - 0.25**2 * precision, rtol=1e-9)
    assert [call.args[-1][0] for call in root.call_args_list] == [0]


@pytest.mark.parametrize(("noise", "is_taken"), [(0.5, True), (1e3, False)])
def test_fitted_moments_come_from_a_gradient_unless_they_would_lose_digits(noise, is_taken):
    process, rows = panel()
    with (
        spy(conditioning.Regressed, "several") as smoother,
        spy(shortcuts.MomentsByGradient, "__call__") as shortcut,
        fixed_model(process, X, Y, **rows | {"noise_sigma": noise, "offset": Z[:, 0]}),
    ):
        found = gm.conditional_moments({})
    prior = OWN + WALK + 2
    gain = np.linalg.solve(prior + noise**2 * np.eye(24), prior).T
    assert_allclose(found.f_mean, gain @ (Y - Z[:, 0]), rtol=1e-9)
    assert_allclose(found.f_var, np.diag(prior - gain @ prior), rtol=1e-9)
    assert (shortcut.called, smoother.called) == (True, not is_taken)


@pytest.mark.parametrize("level", [0, 1e6])
def test_a_function_of_logp_alone_skips_the_backward_pass(level):
    process, rows = panel(start=1 + level)
    rv, y = gm.NoisyGaussMarkov.dist(process, X, **rows), pt.dvector()
    with spy(Regress, "perform") as perform:
        (found,) = function_for_few_calls([y], [pm.logp(rv, y)])(Y + level)
    assert not perform.call_args.args[0].has_adjoint(0)
    assert_allclose(found, current_value(pm.logp(rv, Y + level)), rtol=1e-12)


def test_a_regression_at_each_cutoff_gives_the_forecasts_and_the_later_densities():
    y, (process, rows) = np.where(np.arange(24) % 7 == 2, np.nan, Y), panel()
    rv = gm.NoisyGaussMarkov.dist(process, X, **rows).owner
    spec, seen = rv.op.spec, ~np.isnan(y)
    inputs = spec.inputs(current_value(own)[None] for own in rv.inputs[2:])
    asked = [np.flatnonzero((cutoff < X) & (cutoff + 2 >= X)) for cutoff in (2, 3)]
    windows = Windows(np.searchsorted([2, 3], X), np.hstack(asked), np.repeat([0, 1], 8), 2)
    with (
        mock.patch.object(conditioning.Regressed, "_refits", return_value=True),
        spy(conditioning, "by_refitting") as refit,
    ):
        method = DrawSystem(spec, Rows(X, GROUP), None).conditioner(plain=True)
        (error,), (variance,), (later,) = method.ahead(
            as_draws(spec, inputs, y[None], stored=False), windows
        )
    C = OWN + WALK + 2 + 0.25 * np.eye(24)

    def density(chosen):
        return stats.multivariate_normal(cov=C[np.ix_(chosen, chosen)]).logpdf(y[chosen])

    assert refit.called
    for c, (cutoff, ahead) in enumerate(zip((2, 3), asked, strict=True)):
        past, own = seen & (cutoff >= X), (windows.cutoff == c) & seen[windows.rows]
        ahead = ahead[seen[ahead]]
        gain = np.linalg.solve(C[np.ix_(past, past)], C[np.ix_(past, ahead)]).T
        assert_allclose(error[own], y[ahead] - gain @ y[past])
        assert_allclose(variance[own], np.diag(C[ahead][:, ahead] - gain @ C[past][:, ahead]))
        assert_allclose(later[c], density(seen) - density(past))


def test_the_unrolled_filter_takes_loadings(monkeypatch):
    prefer(monkeypatch, lambda routes, key: next(r for r in routes if r.split.regressed == (0,)))
    order, y = np.random.default_rng(1).permutation(24), np.where(np.arange(24) == 5, np.nan, Y)
    values = {"chol": np.array([[1.0, 0], [0.3, 0.5]]), "mu": 0.4, "power": 1.5}

    def density(v):
        process = gm.BrownianMotion(sigma=0.5, mu0=0, sigma0=1, name="level")
        process += gm.Regression(chol=v["chol"], mu=v["mu"], name="slopes") + gm.Matern12(
            eta=1, ls=2
        )
        process += gm.Constant(sigma=1, mu=v["mu"], name="dose")
        loadings = {"slopes": Z[order], "dose": (1 + X[order]) ** v["power"]}
        rows = {"group": GROUP[order], "shared": "level", "loadings": loadings, "noise_sigma": 0.5}
        return pm.logp(gm.NoisyGaussMarkov.dist(process, X[order], **rows), y[order])

    def dense(chol, mu, power):
        dose, seen = (1 + X) ** power, ~np.isnan(y)
        C = (
            OWN
            + WALK
            + 1
            + SAME * (Z @ chol @ chol.T @ Z.T + np.outer(dose, dose))
            + 0.25 * np.eye(24)
        )
        mean = mu * (Z.sum(axis=1) + dose)
        return stats.multivariate_normal(mean[seen], C[seen][:, seen]).logpdf(y[seen])

    with spy(logp.LoadedFilter, "__init__") as unrolled:
        found, gradient = logp_and_gradient(density, values)
    assert unrolled.called
    assert_allclose(found, dense(**values), rtol=1e-10)
    for name, value in values.items():
        way = np.tril(np.ones((2, 2))) if name == "chol" else 1.0
        up, down = (dense(**values | {name: value + step * way}) for step in (1e-5, -1e-5))
        assert_allclose(np.sum(gradient[name] * way), (up - down) / 2e-5, rtol=1e-6)


def test_working_memory_is_checked_before_it_is_taken(monkeypatch):
    process, rows = panel()
    monkeypatch.setattr(
        "pymc_gaussmarkov._posterior.condition.resources.free_memory", lambda: 14_000
    )
    with fixed_model(process, X, Y, **rows):
        assert gm.conditional_moments({}, given="others").f_mean.shape == (24,)
        with pytest.raises(MemoryError, match=r"the work on one draw would take.*fewer groups"):
            gm.residuals({})
