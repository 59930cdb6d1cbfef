"""The whole wait on real data: to a posterior, to its fitted band, and from a cold cache."""

import logging
import sys
import warnings

import arviz as az
import numpy as np
import pymc as pm
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pymc_gaussmarkov as gm
from tests.benchmarks import real
from tests.benchmarks.common import cold_seconds, cpu_timed, report, show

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

        gradient = model.logp_dlogp_function(ravel_inputs=True)
        gradient.set_extra_values({})
        point = np.hstack([model.initial_point()[v.name] for v in model.continuous_value_vars])
        few, asked = theirs.sel(chain=[0], draw=slice(199)), {"model": model, "progressbar": False}
        bands = min(cpu_timed(gm.conditional_summary, few, **asked)[0] for _ in range(3))
        gradients = min(cpu_timed(list, map(gradient, [point] * 200))[0] for _ in range(3))
        figure = f"{bands / gradients:.1f} ({show(bands / 200)})"
        report("  a draw of conditional_summary, in gradients", figure, "≤ 3" if is_large else None)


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
    targets = {"airline": "≤ 3", "liver": "≤ 5", "only_a_prior": None, "chicago": "≤ 5"}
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
    """From the data to a fit and its fitted values, in CPU seconds, with warm caches"""
    logging.getLogger("cmdstanpy").disabled = logging.getLogger("prophet").disabled = True
    contests = {
        real.chicago: {"Prophet's point estimate": with_prophet},
        mixed: {"Bambi's posterior": with_bambi, "MixedLM's point estimate": with_mixedlm},
        real.airline: {"UnobservedComponents' point estimate": with_components},
    }
    for add, peers in contests.items():
        with_ours(add)
        seconds, ours = cpu_timed(with_ours, add)
        report(add.__doc__[:66], show(seconds))
        for name, peer in peers.items():
            with warnings.catch_warnings(action="ignore"):
                peer()
                seconds, theirs = cpu_timed(peer)
            agreement = np.corrcoef(ours, theirs)[0, 1]
            report(f"  {name}", f"{show(seconds)}; its fit correlates with ours by {agreement:.3f}")


if __name__ == "__main__":
    first_result(sys.argv[1])
