"""The airline model, (0, 1, 1)(0, 1, 1), at several periods."""

import sys
from functools import partial

import numpy as np
import pymc as pm
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX

import pymc_gaussmarkov as gm
from tests.benchmarks.common import best_times, cold_seconds, compare, report, show
from tests.helpers import draws_of

WIDE, POINT = 1e6, np.array([-0.4, -0.6, 1.0])
ROWS = {12: 144, 52: 400, 168: 1500, 365: 1500}


def airline(period):
    y = np.random.default_rng(period).normal(size=ROWS[period]).cumsum()
    with pm.Model() as model:
        ma, seasonal, sigma = (pm.Flat(name, initval=0.5) for name in ("ma", "seasonal", "sigma"))
        orders = {"d": 1, "ma": ma, "seasonal_d": 1, "seasonal_ma": seasonal, "period": period}
        process = gm.ARIMA(**orders, sigma=sigma, sigma0=WIDE)
        gm.NoisyGaussMarkov("y", process, np.arange(len(y)), noise_sigma=0, observed=y)
    function = model.logp_dlogp_function(ravel_inputs=True)._pytensor_function
    function.trust_input = True
    return model, y, partial(function, POINT)


def arima(options):
    """logp and gradient of the airline model, against statsmodels' log likelihood alone"""
    for period, rows in ROWS.items():
        model, y, gradient = airline(period)
        functions, orders = (
            {"ours": gradient},
            {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, period)},
        )
        quickest = SARIMAX(y, **orders, simple_differencing=True)
        functions["SARIMAX on the differences"] = partial(quickest.loglike, POINT)
        if period <= 52:
            functions["SARIMAX"] = partial(SARIMAX(y, **orders).loglike, POINT)
        constant = (period + 1) * np.log(WIDE * np.sqrt(2 * np.pi))
        assert_allclose(gradient()[0] + constant, quickest.loglike(POINT), rtol=1e-7)
        times = best_times(functions, rounds=12 if period <= 52 else 1)
        compare(f"period {period}, {rows:,} rows", times, "1×; aim 10×" if period <= 52 else None)
        count = 100 if period <= 52 else 1
        trace = draws_of(
            **{rv.name: np.full((1, count), v) for rv, v in zip(model.free_RVs, POINT, strict=True)}
        )
        forecast = partial(
            gm.conditional_moments, trace, rows + np.arange(period), model=model, progressbar=False
        )
        report(
            "  a draw of a season's forecast", show(best_times({0: forecast}, rounds=1)[0] / count)
        )
    short, long = (cold_seconds(__name__, str(period)) for period in (12, 52))
    figure = f"{long / short:.2f} ({show(long)} over {show(short)})"
    report("cold, to a gradient and a forecast: period 52 over 12", figure, "≤ 1.2")


if __name__ == "__main__":
    model, y, gradient = airline(int(sys.argv[1]))
    gradient()
    gm.conditional_moments({"ma": -0.4, "seasonal": -0.6, "sigma": 1}, [len(y)], model=model)
