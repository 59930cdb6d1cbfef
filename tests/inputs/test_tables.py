"""An ordinary table gives the clean result."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_gaussmarkov as gm
from tests import oracle
from tests.helpers import model_logp
from tests.small import NOISE, PATH, TOTAL, X, Y, noisy, smoothed

DATES = pd.Timestamp("2021-02-03") + pd.to_timedelta(2 * X, unit="D")


@pytest.mark.parametrize(
    "spelling",
    [
        "%d %b %Y",
        "%B %d, %Y",
        "%d-%b-%Y",
        "%d%b%Y",
        "%a, %d %b %Y %H:%M",
        "%Y %b %d",
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%Y-%-m-%-d",
        "%Y/%m/%d %I:%M %p",
    ],
)
def test_dates_with_one_reading(spelling):
    with pm.Model():
        noisy(x=DATES.strftime(spelling), time_unit="2D")
        result = gm.conditional_moments({})
    assert_allclose(result.f_mean, smoothed(Y))
    assert_array_equal(result.x, DATES)


@pytest.mark.parametrize("text", ["Mar 2021", "March 2021", "2021/03", "2021-3"])
def test_a_month_is_its_first_day(text):
    with pm.Model():
        noisy(x=DATES)
        assert gm.conditional_moments({}, text).x == np.datetime64("2021-03-01")


@pytest.mark.parametrize(
    "text",
    [
        "03/04/2021",
        "13/04/2021",
        "21/03/04",
        "3-Feb-21",
        "Feb 3",
        "2021/13/01",
        "3 Feb 21 10:00 +0100",
        "3 Feb 2021 10:00 CST",
        "2021.03",
        "20210304",
    ],
)
def test_dates_with_several_readings_are_refused(text):
    with pytest.raises(ValueError, match=r"x has .* in row 0"):
        gm.NoisyGaussMarkov.dist(PATH, [text], noise_sigma=1)


def table():
    frame = pd.DataFrame(
        {
            "x": DATES.tz_localize("Europe/Oslo"),
            "y": Y + X,
            "site": "a",
            "sd": NOISE,
            "z": X,
            "w": 1.0,
        }
    )
    return frame.astype({"site": "category"}).iloc[[0, 1, 0, 2, 3]].reset_index(drop=True)


def fit(frame):
    with pm.Model(coords={"site": ["b", "a"]}) as model:
        gm.NoisyGaussMarkov(
            "y",
            gm.Matern12(eta=1, ls=2, name="path"),
            frame.x,
            time_unit="2D",
            noise_sigma=frame.sd,
            offset=pm.Flat("b") * frame.z.to_numpy(),
            loadings={"path": frame.w},
            group=frame.site,
            group_dim="site",
            observed=frame.y,
        )
    return model


@pytest.mark.parametrize(
    "lacking", [["x"], ["site"], ["sd"], ["z"], ["w"], ["x", "site", "sd", "z", "w"]], ids="+".join
)
def test_a_row_without_y_may_lack_the_rest(lacking):
    frame, rest = table(), [0, 1, 3, 4]
    frame.loc[2, ["y", *lacking]] = None
    model, point = fit(frame), {"b": 1.0}
    logp, gradient = model.compile_fn([model.logp(), model.dlogp()], mode="FAST_COMPILE")(point)
    assert_allclose(
        [logp, *gradient], [oracle.logp(Y, 0 * Y, TOTAL), X @ np.linalg.solve(TOTAL, Y)]
    )
    with model:
        moments, band = gm.conditional_moments(point), gm.conditional_summary(point, noisy=True)
        drawn = gm.sample_conditional(point, random_seed=1).posterior_predictive
        assert gm.compute_log_likelihood(point).y.notnull().sum() == 4
        assert np.isfinite(gm.plot_path(point, groups="a").dataLim.get_points()).all()
    assert_allclose(moments.f_mean[rest], smoothed(Y))
    needs_it = bool({"x", "site", "w"} & set(lacking))
    assert np.isnan([moments.f_mean[2], band.f_sd[2], drawn.y_latent[2]]).tolist() == [needs_it] * 3
    assert (
        np.isnan(band.lower).values.tolist() == np.isnan(drawn.y).values.tolist() == [0, 0, 1, 0, 0]
    )
    assert moments.x[2].isnull() == ("x" in lacking)
    fresh = pm.draw(pm.do(model, point)["y"], random_seed=1, mode="FAST_COMPILE")
    assert np.isnan(fresh).tolist() == [0, 0, 1, 0, 0]
    with pytest.raises(ValueError, match=r"a row that lacks its x.* has a value"):
        pm.observe(model, {"y": np.zeros(5)}).logp()


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("x", "x is missing"),
        ("site", "group is missing"),
        ("sd", "noise_sigma is not finite"),
        ("z", "offset is missing"),
    ],
)
def test_a_row_with_y_may_not(column, message):
    frame = table()
    frame.loc[2, "y"] = frame.loc[2, column] = frame.loc[4, column] = None
    with pytest.raises(ValueError, match=f"{message} in row 4"):
        fit(frame)


def test_a_noise_cov_may_lack_the_row_too():
    errors = np.full((5, 5), np.nan)
    errors[:4, :4] = NOISE**2 * np.eye(4)
    with pm.Model() as model:
        noisy(x=[*X, None], observed=[*Y, None], noise_sigma=None, noise_cov=errors)
    assert_allclose(model_logp(model), oracle.logp(Y, 0 * Y, TOTAL))


@pytest.mark.filterwarnings("ignore:.*cast")
def test_integers_that_pm_data_has_wrapped():
    milliseconds = 1_700_000_000_000 + np.arange(4) * 10**9
    alike = 400 * 2**32 + np.arange(4) * 1000
    with pm.Model(coords={"time": alike}):
        for i, (values, dims) in enumerate([(milliseconds, None), (alike, "time")]):
            with pytest.raises(ValueError, match=f"x reads pm.Data 'x{i}'.*astype.float"):
                gm.NoisyGaussMarkov.dist(
                    PATH, pm.Data(f"x{i}", values, dims=dims) / 1000, noise_sigma=1
                )
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            gm.NoisyGaussMarkov.dist(PATH, pm.Data("seconds", milliseconds // 1000), noise_sigma=1)
        noisy(x=pm.Data("unseen", alike))
        with pytest.raises(ValueError, match=r"x is beyond 32 bits.*'unseen'"):
            gm.conditional_moments({}, alike + 1)
