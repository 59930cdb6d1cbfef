"""Simulation-based calibration of the whole pipeline: ``make calibration``.

Each replication draws hyperparameters from the prior and a path and data from dense covariance
matrices, fits with NUTS or with ``gm.sample``, and ranks the truth among the draws. A right
pipeline gives uniform ranks.
"""

import argparse
import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

import pymc_gaussmarkov as gm
from tests import oracle
from tests.hierarchy import At, Hierarchy

KEPT, THIN, BINS = 99, 10, 10
NEW = np.array([-0.5, 5.0, 11.5])  # before, among and after the data


class Design(NamedTuple):
    x: np.ndarray
    priors: dict  # name: the mean, spread and shape of its logarithm
    build: Callable  # makes the variables, from the parameters and the observed data
    law: Callable  # the mean and covariance of f at x and then at NEW, from the parameters
    asked: dict  # of sample_conditional
    uses_nuts: bool = True


def noisy(case, x, group, priors):
    series = np.zeros(len(x) + 3, dtype=int) if group is None else np.append(group, range(3))
    both = np.append(x, NEW)

    def build(p, y):
        noise = p.pop("noise")
        gm.NoisyGaussMarkov("y", case.process(**p), x, noise_sigma=noise, group=group, observed=y)

    def law(p):
        by_row = {k: v[series] if np.ndim(v) else v for k, v in p.items() if k != "noise"}
        return case.m(both, **by_row), case.C(both, both, **by_row) * np.equal.outer(series, series)

    return Design(x, priors, build, law, {"group": None if group is None else np.arange(3)})


def one_series(rng):
    priors = {"eta": (0.0, 0.4, ()), "ls": (0.5, 0.4, ()), "noise": (-1.0, 0.4, ())}
    return noisy(oracle.CASES["matern32"], rng.uniform(0, 10, 30), None, priors)


def panel(rng):
    group = rng.permutation(np.repeat([0, 1, 2], [20, 9, 1]))
    priors = {"mu": (-1.0, 0.7, (3,)), "sigma": (-0.5, 0.4, (3,)), "noise": (-1.0, 0.4, ())}
    return noisy(oracle.CASES["brownian"], rng.uniform(0, 10, 30), group, priors)


def shared_and_loaded(rng):
    x, group, z = rng.uniform(0, 10, 30), np.arange(30) % 3, rng.normal(size=33)
    terms = {
        k: oracle.CASES[v]
        for k, v in (("curve", "matern32"), ("effect", "brownian"), ("own", "matern12"))
    }
    h = Hierarchy(terms, {"curve": None, "effect": None}, None, None, None, groups=3)
    everywhere = At(np.append(x, NEW), np.append(group, range(3)), {"effect": z})
    priors = {
        "curve": (0.0, 0.4, ()),
        "effect": (-1.5, 0.4, ()),
        "own": (-0.7, 0.4, ()),
        "noise": (-1.0, 0.4, ()),
    }

    def scales(p):
        return {
            "curve": {"eta": p["curve"]},
            "effect": {"sigma": p["effect"]},
            "own": {"eta": p["own"]},
        }

    def build(p, y):
        rows = {"group": group, "shared": h.shared, "loadings": {"effect": z[:30]}}
        gm.NoisyGaussMarkov(
            "y", h.process(**scales(p)), x, noise_sigma=p["noise"], observed=y, **rows
        )

    def law(p):
        return h.mean(everywhere), h.cov(everywhere, everywhere, **scales(p))

    return Design(x, priors, build, law, {"group": np.arange(3), "loadings": {"effect": z[30:]}})


def reparametrized_counts(rng):
    """One pilot serves all the replications, so it is a poor one for nearly all of them."""
    case, x = oracle.CASES["matern32"], rng.uniform(0, 10, 30)

    def build(p, y):
        pm.Poisson("count", np.exp(gm.GaussMarkov("y", case.process(**p), x)), observed=y)

    priors = {"eta": (-0.5, 0.3, ()), "ls": (0.5, 0.4, ()), "mu": (0.0, 0.3, ())}
    return Design(x, priors, build, noisy(case, x, None, priors).law, {})


def counts_by_group(rng):
    """Forty groups around a curve, with a coefficient: enough to be steered in two stages."""
    x, group, z = np.tile([1.0, 4, 9], 40), np.arange(40).repeat(3), rng.normal(size=123)
    names = {"curve": "matern32", "effect": "constant", "own": "matern12"}
    terms = {k: oracle.CASES[v] for k, v in names.items()}
    h = Hierarchy(terms, {"curve": None, "effect": None}, None, None, None, groups=40)
    everywhere = At(np.append(x, NEW), np.append(group, range(3)), {"effect": z / 3})

    def scales(p):
        return {k: {"eta": p[k]} for k in ("curve", "own")}

    def build(p, y):
        rows = {"group": group, "shared": h.shared, "loadings": {"effect": z[:120] / 3}}
        pm.Poisson(
            "count", np.exp(gm.GaussMarkov("y", h.process(**scales(p)), x, **rows)), observed=y
        )

    def law(p):
        return h.mean(everywhere), h.cov(everywhere, everywhere, **scales(p))

    asked = {"group": np.arange(3), "loadings": {"effect": z[120:] / 3}}
    return Design(x, {"curve": (-0.5, 0.3, ()), "own": (-1.0, 0.3, ())}, build, law, asked)


def by_gm_sample(rng):
    """Wide priors on few rows, so that many of the posteriors are skewed or have arms."""
    priors = {"eta": (0.0, 1.0, ()), "ls": (0.5, 1.2, ()), "noise": (-1.0, 1.0, ())}
    design = noisy(oracle.CASES["matern32"], rng.uniform(0, 10, 30), None, priors)
    return design._replace(uses_nuts=False)


DESIGNS = (
    one_series,
    panel,
    shared_and_loaded,
    reparametrized_counts,
    counts_by_group,
    by_gm_sample,
)


def simulate(design, rng):
    """The parameters, f at x and at NEW, and the data."""
    truth = {name: rng.lognormal(m, s, shape) for name, (m, s, shape) in design.priors.items()}
    f, n = rng.multivariate_normal(*design.law(truth), method="eigh"), len(design.x)
    if "noise" in truth:
        return truth, f, f[:n] + rng.normal(0, truth["noise"], n)
    return truth, f, rng.poisson(np.exp(f[:n])).astype(float)


def ranks_for(design, replications, rng):
    x, is_latent = design.x, "noise" not in design.priors
    with pm.Model() as model:
        p = {
            name: pm.LogNormal(name, m, s, shape=shape)
            for name, (m, s, shape) in design.priors.items()
        }
        design.build(
            p, pm.Data("data", simulate(design, rng)[2] if is_latent else np.zeros(len(x)))
        )
    model = gm.reparametrize(model) if is_latent else model
    compiled = nutpie.compile_pymc_model(model) if design.uses_nuts else None

    ranks, divergences = {}, 0
    for _ in range(replications):
        truth, f, observed = simulate(design, rng)
        seed = int(rng.integers(2**31))
        settings = {
            "draws": KEPT * THIN,
            "tune": 400,
            "chains": 1,
            "target_accept": 0.9,
            "seed": seed,
        }
        pm.set_data({"data": observed}, model=model)
        if design.uses_nuts:
            trace = nutpie.sample(compiled.with_data(data=observed), progress_bar=False, **settings)
        else:
            trace = gm.sample(
                KEPT * THIN, chains=1, model=model, random_seed=seed, progressbar=False
            )
        divergences += int(trace.sample_stats.diverging.sum())
        trace = trace.sel(draw=slice(None, None, THIN))
        trace["observed_data"] = xr.Dataset({"y": ("y_dim_0", observed)})
        paths = gm.sample_conditional(trace, NEW, model=model, random_seed=seed, **design.asked)

        found = {
            name: (trace.posterior[name].values[0] < value).sum(axis=0)
            for name, value in truth.items()
        }
        labelled = {
            f"{k}[{i}]" if np.ndim(v) else k: r
            for k, v in found.items()
            for i, r in enumerate(np.atleast_1d(v))
        }
        below = (paths.predictions.y_latent.values[0] < f[len(x) :]).sum(axis=0)
        for name, rank in (
            labelled | {f"f({a:g})": r for a, r in zip(NEW, below, strict=True)}
        ).items():
            ranks.setdefault(name, []).append(rank)
    return ranks, divergences


def from_a_formula(replications, rng):
    """The default priors, as one table set them. The truth is drawn with NumPy from their terms."""
    table = pd.DataFrame(
        {"t": np.arange(33.0) // 3, "shop": np.arange(33) % 3, "a": rng.normal(5, 1, 33)}
    )
    table.loc[32, "shop"] = 3  # a new one
    y, t, shop = rng.normal(size=30), table.t.to_numpy(), table.shop.to_numpy()
    model = gm.from_formula("y ~ a + walk(t) + (1 | shop)", table[:30].assign(y=y))
    columns, ranks = np.c_[np.ones(33), table.a], {}
    cov = (10 * y.std()) ** 2 * np.linalg.inv(columns[:30].T @ columns[:30] / 30)
    drawn = pm.draw(model.free_RVs, replications, random_seed=rng)
    for values in zip(*drawn, strict=True):
        truth = {rv.name: value for rv, value in zip(model.free_RVs, values, strict=True)}
        b = rng.multivariate_normal([y.mean(), 0], cov)
        walk = np.cumsum(np.r_[0, rng.normal(truth["walk_mu"], truth["walk_sigma"], 10)])
        f = columns @ b + walk[t.astype(int)] + rng.normal(0, truth["shop_sigma"], 4)[shop]
        seen = pm.observe(model, {"y": rng.normal(f[:30], truth["noise_sigma"])})
        options = {"model": seen, "random_seed": rng, "progressbar": False}
        trace = gm.sample(KEPT * THIN, chains=1, **options).sel(draw=slice(None, None, THIN))
        paths = gm.sample_conditional(trace, table[30:], **options).predictions.y_latent
        found = {name: trace.posterior[name].values[0] < value for name, value in truth.items()}
        found |= zip(["Intercept", "a"], (trace.posterior.fixed_coef.values[0] < b).T, strict=True)
        found |= zip(
            ["f(shop 0)", "f(shop 1)", "f(new)"], (paths.values[0] < f[30:]).T, strict=True
        )
        for name, is_below in found.items():
            ranks.setdefault(name, []).append(is_below.sum())
    return ranks, 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--plot", help="where to save the ranks' distributions")
    parser.add_argument(
        "--only", choices=[design.__name__ for design in (*DESIGNS, from_a_formula)]
    )
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    figure, axes = plt.subplots(2, 4, figsize=(16, 7), sharey=True, layout="constrained")
    p_values, levels = [], np.arange(KEPT + 2) / (KEPT + 1)
    for seed, (ax, design) in enumerate(
        zip(axes.flat[:-1], (*DESIGNS, from_a_formula), strict=True)
    ):
        if options.only not in (None, design.__name__):
            continue
        rng = np.random.default_rng(seed)
        run = design if design is from_a_formula else partial(ranks_for, design(rng))
        ranks, divergences = run(options.replications, rng)
        print(f"{design.__name__}: {options.replications} replications, {divergences} divergences")
        spread = 2.576 * np.sqrt(levels * (1 - levels) / options.replications)
        ax.fill_between(levels, -spread, spread, color="0.9", label="99% pointwise")
        for name, values in ranks.items():
            counts = np.bincount(values, minlength=KEPT + 1)
            p_values.append(stats.chisquare(counts.reshape(BINS, -1).sum(axis=1)).pvalue)
            print(f"  {name:<10} p = {p_values[-1]:.3f}")
            ax.plot(
                levels,
                np.append(0, counts.cumsum()) / len(values) - levels,
                label=name,
                linewidth=1,
            )
        ax.set(title=design.__name__.replace("_", " "), xlabel="rank of the truth")
        ax.set_ylim(-1.9 * spread.max(), 1.3 * spread.max())
        ax.legend(fontsize="x-small", ncols=4, loc="lower center")
    axes[-1, -1].remove()
    figure.supylabel("ECDF − uniform", fontsize="medium")
    if options.plot:
        figure.savefig(options.plot, dpi=110)
    if min(p_values) < 0.01 / len(p_values):
        raise SystemExit("the ranks are not uniform")


if __name__ == "__main__":
    main()
