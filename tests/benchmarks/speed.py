"""Time, beside the peers. Every comparison first checks that the answers agree."""

import time

import arviz as az
import numpy as np
import nutpie
import xarray as xr
from numpy.testing import assert_allclose

import pymc_gaussmarkov as gm
from tests.benchmarks import peers
from tests.benchmarks.common import (
    POINT,
    best_times,
    compare,
    data,
    logp_and_gradient,
    ours,
    report,
    show,
)


def agree_and_time(functions, tolerance, exceptions=None):
    expected = np.hstack(functions["ours"]())
    for name, function in functions.items():
        rtol = (exceptions or {}).get(name, tolerance)
        assert_allclose(np.hstack(function()), expected, rtol=rtol, err_msg=name)
    return best_times(functions)


def contenders(kind, n):
    x, y = data(n)
    functions = {"ours": logp_and_gradient(ours(kind, x, y)), "tinygp": peers.tiny(kind, x, y)}
    for mode in ("CVM", "NUMBA"):
        functions[f"celerite2 ({mode})"] = logp_and_gradient(peers.celerite(kind, x, y), mode=mode)
    if n <= 1000:
        functions["pm.gp.Marginal"] = logp_and_gradient(peers.marginal(kind, x, y))
    # pm.gp puts a floor under distances, and celerite2's Matérn 3/2 is an approximation.
    return agree_and_time(functions, 1e-3)


def gradient(options):
    """logp and gradient through PyMC"""
    for kind, target in (("Matern12", "5×"), ("OU", "5×"), ("Matern32", "2.5×")):
        for n in (1000, 100_000):
            compare(f"{kind}, n = {n:,}", contenders(kind, n), target)
    x, y = data(1000)
    models = {"ours": ours("Brownian", x, y), "dense pm.MvNormal": peers.dense_brownian(x, y)}
    compare(
        "Brownian, n = 1,000",
        agree_and_time({k: logp_and_gradient(m) for k, m in models.items()}, 1e-8),
        "1000×",
    )
    models = {
        "ours": ours("Brownian", np.arange(1000), y),
        **{
            f"statespace ({k})": peers.state_space_brownian(y, k)
            for k in ("standard", "convergent")
        },
    }
    compare(
        "Brownian, n = 1,000, regular x",
        agree_and_time({k: logp_and_gradient(m) for k, m in models.items()}, 1e-4),
    )


def scaling(options):
    """Time per point as the rows grow, and in a panel"""
    for kind in ("Brownian", "Matern12", "Matern32"):
        times = best_times(
            {n: logp_and_gradient(ours(kind, *data(n))) for n in (10**5, 10**6)}, rounds=30
        )
        each = {n: seconds / n for n, seconds in times.items()}
        figure = f"{each[10**6] / each[10**5]:.2f} ({show(each[10**6])} over {show(each[10**5])})"
        report(f"{kind}: time per point at 1e6 over that at 1e5", figure, "≤ 1.3")
    x, y = data(100_000)
    point = np.repeat(POINT, [2000, 2000, 1])
    orders = {
        "group by group": np.repeat(np.arange(2000), 50),
        "interleaved": np.arange(100_000) % 2000,
    }
    panels = {
        k: logp_and_gradient(ours("Brownian", x, y, (2000,), group=g), point)
        for k, g in orders.items()
    }
    times = best_times({"one": logp_and_gradient(ours("Brownian", x, y))} | panels, rounds=30)
    for name in orders:
        report(
            f"2,000 groups of 50 rows, {name}, over one series",
            f"{times[name] / times['one']:.2f}",
            "≤ 1.5",
        )
    if options.plot:
        plot_scaling(options.plot)


def plot_scaling(path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for ax, kind in zip(axes, ("Matern12", "Matern32"), strict=True):
        times = {10**k: contenders(kind, 10**k) for k in range(2, 7)}
        for name in ("ours", "celerite2", "tinygp", "pm.gp.Marginal"):
            best = {
                n: [s for key, s in row.items() if key.startswith(name)] for n, row in times.items()
            }
            points = np.array([(n, min(values)) for n, values in best.items() if values])
            ax.loglog(*points.T, "o-", label="pymc-gaussmarkov" if name == "ours" else name)
        ax.set(title=kind, xlabel="rows")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("seconds for logp and gradient")
    axes[0].legend(loc="lower right", fontsize="small")
    figure.savefig(path, dpi=110)


def made_up_trace(draws):
    values = np.exp(POINT + np.random.default_rng(0).normal(0, 0.1, (4, draws // 4, 3)))
    return xr.Dataset(
        {name: (("chain", "draw"), values[..., i]) for i, name in enumerate(("a", "b", "noise"))}
    )


def moments(options):
    """conditional_moments: Matern12, 4,000 draws, 1,000 rows, 1,000 new points"""
    (x, y), trace = data(1000), made_up_trace(4000)
    new, model = np.linspace(0, 100, 1000), ours("Matern12", x, y)
    functions = peers.predictors(x, y, new, *trace.isel(chain=0, draw=0).to_dataarray().values)
    first = gm.conditional_moments(trace, new, model=model).isel(chain=0, draw=0).to_dataarray()
    for name, function in functions.items():
        assert_allclose(function(), first, atol=1e-7, err_msg=name)
    times = best_times(
        {"ours": lambda: gm.conditional_moments(trace, new, model=model)} | functions
    )
    compare("a whole call, per draw", times | {"ours": times["ours"] / 4000}, "100×")


def sampling(options):
    """Least effective draws a second: Brownian, n = 1,000, nutpie, 2 chains, warm-up included"""
    rng, (x, _) = np.random.default_rng(0), data(1000)
    y = (
        0.5 * x
        + np.cumsum(rng.normal(0, np.sqrt(np.diff(x, prepend=0))))
        + rng.normal(0, 0.4, 1000)
    )
    models = {"ours": ours("Brownian", x, y)}
    models |= {
        name: peers.sampled_brownian(x, y, centered=name == "centred")
        for name in ("centred", "non-centred")
    }
    names, rates, summaries = ["a", "b", "noise"], {}, {}
    for name, model in models.items():
        compiled, runs = nutpie.compile_pymc_model(model, var_names=names), []
        for seed in range(1 if name == "non-centred" else 3):
            start = time.perf_counter()
            trace = nutpie.sample(
                compiled,
                draws=2000,
                tune=1000,
                chains=2,
                seed=seed,
                progress_bar=False,
                save_warmup=False,
            )
            seconds = time.perf_counter() - start
            summaries[name] = az.summary(trace, var_names=names, round_to="none")
            runs.append(summaries[name].ess_bulk.min() / seconds)
        rates[name] = np.median(runs)
        error = np.hypot(summaries[name].mcse_mean, summaries["ours"].mcse_mean)
        assert np.all(abs(summaries[name]["mean"] - summaries["ours"]["mean"]) <= 5 * error), name
    better = max(rates["centred"], rates["non-centred"])
    report("over the better sampled path", f"{rates['ours'] / better:,.0f}×", "30×")
    print("      " + "; ".join(f"{name} {rate:,.1f}" for name, rate in rates.items()))
