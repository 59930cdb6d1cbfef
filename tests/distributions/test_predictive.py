"""``predictive_model``, against Lemma 1 on dense matrices."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._support.compat import PYMC_6, new_trace
from tests.helpers import mostly_slow
from tests.small import PATH, X, Y, noisy, predictive_mean, repeated, smoothed

NEW = np.array([4.0, 0.5, 4.5])
WHO = np.array([0, 1, 0, 1])


def kernel(a, b):
    return np.exp(-abs(np.subtract.outer(a, b)) / 2)


def lemma_1(joint, noise, residuals):
    """The mean and covariance of the last rows of a centred Gaussian, given the first."""
    n = len(residuals)
    gain = np.linalg.solve(joint[:n, :n] + noise * np.eye(n), joint[:n, n:]).T
    return gain @ residuals, joint[n:, n:] - gain @ joint[:n, n:]


def predict(names=None, draws=300, backend="FAST_COMPILE", **values):
    found = pm.sample_posterior_predictive(
        repeated(draws, **values or {"unused": 0.0}),
        var_names=names,
        predictions=True,
        random_seed=1,
        progressbar=False,
        compile_kwargs={"mode": backend},
    )
    return xr.Dataset(dict(found.predictions.data_vars)).isel(chain=0)


def assert_law(draws, mean, covariance):
    """Whitened by the right moments, the draws are standard normal."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (np.asarray(draws) - mean).T)
    error = 1 / np.sqrt(len(draws))
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=4 * error)
    np.testing.assert_allclose(np.cov(white), np.eye(len(mean)), atol=5.5 * error)


def priced():
    with pm.Model(coords={"row": range(4)}) as model:
        x, price = pm.Data("x", X, dims="row"), pm.Data("price", [1.0, 2, 3, 1], dims="row")
        offset = pm.Deterministic("lift", pm.Normal("b") * price, dims="row")
        gm.NoisyGaussMarkov(
            "y", PATH, x, noise_sigma=0.1 * price, offset=offset, observed=Y, dims="row"
        )
    return model


@pytest.mark.parametrize(
    "backend", mostly_slow(["FAST_COMPILE", "NUMBA", "FAST_RUN"], "FAST_COMPILE")
)
def test_draws_at_new_rows_have_the_law_of_lemma_1(backend):
    model, price, planned = priced(), np.array([1.0, 2, 3, 1]), np.array([5.0, 1, 2])
    with gm.predictive_model(model):
        pm.set_data({"x": NEW, "price": planned}, coords={"row": list("abc")})
        found = predict(["y", "lift"], backend=backend, b=0.5, lift=0.5 * price)
    both = np.r_[X, NEW]
    mean, covariance = lemma_1(kernel(both, both), (0.1 * price) ** 2, Y - 0.5 * price)
    assert_law(found.y, mean + 0.5 * planned, covariance + np.diag(0.1 * planned) ** 2)
    np.testing.assert_allclose(found.lift[0], 0.5 * planned)
    assert list(found.row) == list("abc")
    np.testing.assert_array_equal(model["x"].get_value(), X)
    assert model.coords["row"] == (0, 1, 2, 3)
    assert model.dim_lengths["row"].eval() == 4


def test_the_copy_passes_through_the_data_and_ignores_later_changes_to_the_model():
    with pm.Model() as model:
        y = pm.Data("data", Y)
        gm.NoisyGaussMarkov("y", PATH, X, noise_sigma=1e-4, observed=y)
        copy = gm.predictive_model()
        pm.set_data({"data": 0 * Y})
    with copy:
        pm.set_data({"data": 2 * Y})
        np.testing.assert_allclose(predict(draws=2).y[0], Y, atol=1e-3)
    assert model["data"].get_value().sum() == 0


def test_loadings_shared_terms_missing_rows_and_a_new_label():
    y, dose, planned = np.r_[Y[:3], np.nan], np.array([1.0, 2, 0, 1]), np.array([2.0, 1, 3])
    with pm.Model(coords={"patient": ["a", "b"]}) as model:
        gm.NoisyGaussMarkov(
            "y",
            gm.Matern12(eta=1, ls=2, name="all") + gm.Constant(sigma=1, name="own"),
            pm.Data("x", X),
            noise_sigma=0.1,
            loadings={"own": pm.Data("dose", dose)},
            group=pm.Data("who", WHO),
            group_dim="patient",
            shared="all",
            observed=y,
        )
    with gm.predictive_model(model):
        rows = {"x": NEW, "dose": planned, "who": [0, 1, 0]}
        pm.set_data(rows, coords={"patient": ["new", "a"]})
        found = predict()
    x, who, loading = np.r_[X[:3], NEW], np.r_[WHO[:3], 2, 0, 2], np.r_[dose[:3], planned]
    joint = kernel(x, x) + np.equal.outer(who, who) * np.outer(loading, loading)
    mean, covariance = lemma_1(joint, 0.01, Y[:3])
    assert_law(found.y, mean, covariance + 0.01 * np.eye(3))


def hierarchy(labels=("a", "b"), who=WHO, prior=lambda: pm.Normal("level", 5, 2, dims="patient")):
    with pm.Model(coords={"patient": labels}) as model:
        path = gm.OrnsteinUhlenbeck(theta=0.5, sigma=1, mu=prior())
        x, who = pm.Data("x", X), pm.Data("who", who)
        gm.NoisyGaussMarkov(
            "y", path, x, noise_sigma=0.1, group=who, group_dim="patient", observed=Y
        )
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fitted", "who", "labels", "rows"),
    [
        (("a", "b"), WHO, ["c", "b", "a"], [1, 0, 0]),
        ((101, 102), 101 + WHO, [101, 102, 103], [102, 103, 103]),
    ],
)
def test_a_new_group_draws_its_own_parameters_from_their_prior(fitted, who, labels, rows):
    with gm.predictive_model(hierarchy(fitted, who)):
        pm.set_data({"x": NEW, "who": rows}, coords={"patient": labels})
        found = predict(level=[-3.0, 1.0])
    x, who = np.r_[X, NEW], np.r_[WHO, 1, 2, 2]
    joint = np.equal.outer(who, who) * (kernel(x, x) + 4 * (who == 2))
    mean, covariance = lemma_1(joint, 0.01, Y - np.array([-3, 1])[WHO])
    assert_law(found.y, mean + np.array([1, 5, 5]), covariance + 0.01 * np.eye(3))


@pytest.mark.parametrize(
    ("prior", "coords", "message"),
    [
        (lambda: 0.0, None, "for a new group, pass all the labels"),
        (
            lambda: np.ones(2),
            {"patient": list("abc")},
            "mu of OrnsteinUhlenbeck has 2 values for 3",
        ),
        (lambda: pm.Flat("level", dims="patient"), {"patient": list("abc")}, "give it a proper"),
        (lambda: pm.ZeroSumNormal("level", dims="patient"), {"patient": list("abc")}, "ties those"),
    ],
)
def test_a_new_group_without_parameters_is_refused(prior, coords, message):
    with gm.predictive_model(hierarchy(prior=prior)):
        assert predict(draws=1, level=[-1.0, 1.0]).y.shape == (1, 4)
        pm.set_data({"x": NEW, "who": [0, 1, 2]}, coords=coords)
        with pytest.raises(ValueError, match=message):
            predict(draws=1, level=[-1.0, 1.0])


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    "likelihood",
    [
        lambda mu: pm.Poisson("cases", mu, observed=[1, 2, 3, 4]),
        lambda mu: pm.Poisson("cases", mu, observed=[1, np.nan, 3, 4]),
        lambda mu: pm.ZeroInflatedPoisson("cases", 1.0, mu, observed=[1, 2, 3, 4]),
        lambda mu: pm.ZeroInflatedPoisson("cases", 1.0, mu, observed=[1, np.nan, 3, 4]),
    ],
)
def test_counts_come_out_of_a_latent_path_with_their_exposures(likelihood):
    with pm.Model() as model:
        f = gm.GaussMarkov("f", PATH, pm.Data("x", X), centered=False, dims="row")
        likelihood(pm.Data("exposure", np.ones(4)) * pm.math.exp(f))
    exposure = np.array([1e7, 2e7, 3e7])
    with gm.predictive_model(model):
        np.testing.assert_array_equal(predict(["f_new"], draws=1, f=Y).f_new[0], Y)
        pm.set_data({"x": NEW, "exposure": exposure})
        found = predict(["cases", "f_new", *["f"] * PYMC_6], f=Y)  # PyMC 5 redraws all it returns
    both = np.r_[X, NEW]
    assert_law(found.f_new, *lemma_1(kernel(both, both), 0, Y))
    np.testing.assert_allclose(found.cases, exposure * np.exp(found.f_new.values), rtol=1e-2)
    if PYMC_6:
        np.testing.assert_array_equal(found.f[0], Y)


def test_an_effect_for_each_row_is_kept_for_the_fitted_rows_and_drawn_afresh_for_new_ones():
    with pm.Model(coords={"row": range(4)}) as model:
        f = gm.GaussMarkov("f", PATH, pm.Data("x", X, dims="row"), dims="row")
        pm.Deterministic("extra", 1 * pm.Normal("e", 3, 2, dims="row"), dims="row")
        pm.Poisson("cases", pm.math.exp(f + model["extra"]), observed=[1, 2, 3, 4], dims="row")
    with gm.predictive_model(model):
        np.testing.assert_array_equal(predict(["extra"], draws=1, f=Y, e=-Y).extra[0], -Y)
        pm.set_data({"x": X + 10})
        assert_law(predict(["extra"], f=Y, e=-Y).extra, np.full(4, 3), 4 * np.eye(4))


def test_a_path_that_reads_other_observations_is_conditioned_on_their_data():
    with pm.Model() as model:
        first = pm.Normal("first", pm.Data("mean", np.zeros(4)), 1e-6, observed=X)
        gm.NoisyGaussMarkov("y", PATH, X, noise_sigma=1e-6, offset=first, observed=Y)
    with gm.predictive_model(model):
        pm.set_data({"mean": np.full(4, 7.0)})
        np.testing.assert_allclose(predict(draws=1).y[0], Y - X + 7, atol=1e-4)


def test_correlated_noise_is_fresh_at_the_new_rows():
    with pm.Model() as model:
        x = pm.Data("x", X)
        noise = 0.2 * pm.math.exp(-abs(x[:, None] - x))
        gm.NoisyGaussMarkov("y", PATH, x, noise_cov=noise, observed=Y)
    with gm.predictive_model(model):
        pm.set_data({"x": NEW})
        found = predict()
    both, errors = np.r_[X, NEW], np.zeros((7, 7))
    errors[:4, :4], errors[4:, 4:] = 0.2 * kernel(X, X) ** 2, 0.2 * kernel(NEW, NEW) ** 2
    assert_law(found.y, *lemma_1(kernel(both, both) + errors, 0, Y))


def test_a_conditional_of_the_model_keeps_the_fitted_rows():
    with pm.Model() as model:
        y = gm.NoisyGaussMarkov("y", PATH, pm.Data("x", X), noise_sigma=1e-6, observed=Y)
        gm.conditional("f", y, pm.Data("points", NEW))
    with gm.predictive_model(model):
        pm.set_data({"x": NEW, "points": X[:2]})
        np.testing.assert_allclose(predict(["f"], draws=1).f[0], Y[:2], atol=1e-4)


@pytest.mark.slow
def test_variables_of_pymc_dims_follow_their_labels():
    pmd = pytest.importorskip("pymc.dims")
    model = hierarchy(prior=lambda: pmd.Normal("level", 50, 1e-3, dims=("patient",)))
    with gm.predictive_model(model):
        pm.set_data({"x": [1e3, 1e3], "who": [0, 1]}, coords={"patient": ["c", "b"]})
        found = predict(backend="FAST_RUN", level=[-3.0, -20.0])
    assert_law(found.y, np.array([50, -20]), 1.01 * np.eye(2))


def test_what_cannot_be_predicted_or_fitted_is_refused():
    with pm.Model() as model:
        x = pm.Data("x", X)
        gm.NoisyGaussMarkov("y", PATH, x, noise_sigma=pm.HalfNormal("s"), offset=X, observed=Y)
    with gm.predictive_model(model):
        with pytest.raises(ValueError, match="only for prediction"):
            pm.sample()
        with pytest.raises(ValueError, match="already; pass the fitted model"):
            gm.predictive_model()
        pm.set_data({"x": NEW})
        with pytest.raises(ValueError, match="now has 3 rows, but its offset has 4; put both"):
            predict(draws=1, s=1.0)
    model.set_data("x", X + 1)
    with pytest.raises(ValueError, match=r"pass idata= too.*set_data on the copy"):
        gm.predictive_model(model)
    model.set_data("x", NEW)
    with pytest.raises(ValueError, match="set_data on the copy"):
        gm.predictive_model(model)
    with pytest.raises(ValueError, match="no NoisyGaussMarkov or GaussMarkov"):
        gm.predictive_model(pm.Model())


def fitted_to(x):
    return new_trace(
        {"posterior": repeated(100, b=1.0), "constant_data": xr.Dataset({"z": ("z_dim_0", x)})}
    )


def test_changed_data_are_taken_where_the_trace_shows_that_they_were_fitted():
    with pm.Model() as model:
        noisy(offset=pm.Normal("b") * pm.Data("z", X))
        pm.set_data({"z": -X})
    with pytest.raises(ValueError, match="pass idata= too"):
        gm.predictive_model(model)
    with pytest.raises(ValueError, match="'z' is not what idata was fitted to"):
        gm.predictive_model(model, fitted_to(X))
    copy = gm.predictive_model(model, fitted_to(-X))
    assert_allclose(predictive_mean(copy, "y", b=1.0), smoothed(Y + X) - X, atol=0.03)


def test_a_covariate_that_is_centred_in_the_graph_is_refused_once_it_changes():
    with pm.Model() as model:
        z = pm.Data("z", X)
        noisy(offset=pm.Normal("b") * (z - z.mean()))
    with gm.predictive_model(model) as copy:
        pm.set_data({"z": X + 10})
    with pytest.raises(ValueError, match="'z'"):
        predictive_mean(copy, "y", b=1.0)
