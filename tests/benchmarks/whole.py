"""The whole wait on real data: to a posterior, to its fitted band, and from a cold cache."""

import logging
import sys
import warnings
from functools import partial
from timeit import repeat, timeit

import arviz as az
import numpy as np
import pymc as pm
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xarray as xr

import pymc_gaussmarkov as gm
from tests.benchmarks import real
from tests.benchmarks.common import best_times, cold_seconds, cpu_timed, report, show
from tests.benchmarks.everyday import gradient

QUIET = {"random_seed": 1, "progressbar": False}
NUTS = QUIET | {"cores": 1, "compute_convergence_checks": False}


def effective(trace, names):
    return min(float(own.min()) for own in az.ess(trace, var_names=names).data_vars.values())


def posteriors(options):
    """gm.sample over pm.sample, in effective draws a CPU second of whole calls; and the band"""
    for add in (real.airline, real.clark, real.liver, real.chicago):
        model, is_large = real.built(add), add in (real.liver, real.chicago)
        names = [rv.name for rv in model.free_RVs]
        gm.sample(model=model, **QUIET), pm.sample(2, tune=2, chains=1, model=model, **NUTS)
        quick, ours = cpu_timed(gm.sample, model=model, **QUIET)
        slow, theirs = cpu_timed(pm.sample, model=model, chains=4, **NUTS)
        counts = effective(ours, names), effective(theirs, names)
        figure = (
            f"{counts[0] / quick / (counts[1] / slow):.1f}× ({counts[0]:.0f} in {show(quick)}, "
        )
        figure += f"against {counts[1]:.0f} in {show(slow)})"
        report(add.__name__, figure, "5×" if is_large else None)

        slope, few, asked = (
            gradient(model),
            theirs.sel(chain=[0], draw=slice(199)),
            {"model": model},
        )
        asked |= {"progressbar": False, "max_draws": None}
        bands = min(cpu_timed(gm.conditional_summary, few, **asked)[0] for _ in range(3))
        gradients = min(cpu_timed(timeit, slope, number=200)[0] for _ in range(3))
        figure = f"{bands / gradients:.1f} ({show(bands / 200)})"
        report("  a draw of conditional_summary, in gradients", figure, "≤ 3" if is_large else None)


def ahead(options):
    """A draw of a year's forecast of the 46 cities' ARIMAs, in gradients"""
    model, rng = real.built(real.cities), np.random.default_rng(0)
    draws = {"ma": rng.uniform(-1, 0, 20), "sigma": rng.uniform(0.05, 0.3, 20)}
    draws = xr.Dataset({name: ("draw", values) for name, values in draws.items()})
    forecast = partial(gm.conditional_moments, draws, range(188, 200), model=model)
    times = best_times({"forecast": forecast, "gradient": gradient(model)}, rounds=3)
    each = times["forecast"] / 20
    report(real.cities.__doc__, f"{each / times['gradient']:.1f} ({show(each)})", "≤ 3")


def line():
    x = np.linspace(0, 1, 100)
    mean = pm.Normal("intercept") + pm.Normal("slope") * x
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=np.sin(9 * x))


def only_a_prior():
    """The liver patients' prior for their lines, without any path."""
    chol = pm.LKJCholeskyCov("own", n=2, eta=1, sd_dist=pm.HalfNormal.dist([2, 0.5]))[0]
    pm.Normal("y", chol.sum(), pm.HalfNormal("noise"), observed=np.zeros(5))


def first_result(name):
    with real.built(getattr(real, name, None) or globals()[name]):
        trace = pm.sample(2, tune=2, chains=1, **NUTS)
        if hasattr(real, name):
            gm.conditional_summary(trace, progressbar=False)


def cold(options):
    """A new process with empty caches, to a draw and a band, over a plain regression's time"""
    plain = cold_seconds(__name__, "line")
    targets = {"airline": "≤ 2.5", "liver": "≤ 4", "only_a_prior": None, "chicago": "≤ 3"}
    for name, target in targets.items():
        own = cold_seconds(__name__, name)
        report(name, f"{own / plain:.1f} ({show(own)} over {show(plain)})", target)


def mixed():
    """lme4's log(bili) ~ year + (1 + year | id)"""
    table, sizes = real.visits(), pm.HalfNormal.dist([2, 0.5])
    chol, lines = (
        pm.LKJCholeskyCov("own", n=2, eta=1, sd_dist=sizes)[0],
        table[["intercept", "year"]],
    )
    process = gm.Regression(sigma=10, name="all") + gm.Regression(chol=chol, name="each")
    rows = {"group": table.id - 1, "shared": "all", "loadings": {"all": lines, "each": lines}}
    noise = pm.HalfNormal("noise")
    gm.NoisyGaussMarkov(
        "y", process, table.year, noise_sigma=noise, observed=table.log_bili, **rows
    )


def with_ours(add):
    with real.built(add):
        return gm.conditional_summary(gm.sample(**QUIET), progressbar=False).f_mean


def with_prophet():
    from prophet import Prophet

    table = real.rides()
    holidays = table.dropna(subset="holiday")[["ds", "holiday"]]
    return Prophet(holidays=holidays).fit(table[["ds", "y"]], seed=1).predict().yhat


def with_bambi():
    import bambi

    model = bambi.Model("log_bili ~ year + (1 + year | id)", real.visits(), categorical="id")
    trace = model.fit(chains=4, inference_method="nutpie", **NUTS)
    return model.predict(trace, inplace=False).posterior["mu"].mean(("chain", "draw"))


def with_mixedlm():
    return (
        smf.mixedlm("log_bili ~ year", real.visits(), groups="id", re_formula="~year")
        .fit()
        .fittedvalues
    )


def with_components():
    season = [{"period": 12, "harmonics": 5}]
    model = sm.tsa.UnobservedComponents(real.passengers(), "lltrend", freq_seasonal=season)
    return model.fit(disp=False).get_prediction(information_set="smoothed").predicted_mean


def beside(options):
    """From the data to a fit and its fitted values, in wall time, with warm caches"""
    logging.getLogger("cmdstanpy").disabled = logging.getLogger("prophet").disabled = True
    contests = {
        real.chicago: {"Prophet's point estimate": with_prophet},
        mixed: {"Bambi's posterior": with_bambi, "MixedLM's point estimate": with_mixedlm},
        real.airline: {"UnobservedComponents' point estimate": with_components},
    }
    for add, peers in contests.items():
        ours, seconds = with_ours(add), min(repeat(partial(with_ours, add), number=1, repeat=2))
        report(add.__doc__[:66], show(seconds))
        for name, peer in peers.items():
            with warnings.catch_warnings(action="ignore"):
                theirs, other = peer(), min(repeat(peer, number=1, repeat=2))
            figure = f"{seconds / other:.1f} ({show(other)}); the fits correlate by "
            figure += f"{np.corrcoef(ours, theirs)[0, 1]:.3f}"
            report(f"  over {name}", figure, "≤ 4" if peer is with_prophet else None)


if __name__ == "__main__":
    first_result(sys.argv[1])
