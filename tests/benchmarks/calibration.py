"""Simulation-based calibration of the whole pipeline: ``make calibration``.

Each replication draws hyperparameters from the prior and a path and data from dense covariance
matrices, fits with NUTS, and ranks the truth among the draws. A right pipeline gives uniform ranks.
"""

import argparse
import logging

import matplotlib.pyplot as plt
import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from scipy import stats

import pymc_gaussmarkov as gm
from tests import oracle

KEPT, THIN, BINS = 99, 10, 10
NEW = np.array([-0.5, 5.0, 11.5])  # before, among and after the data


def one_series(rng):
    x = rng.uniform(0, 10, 30)
    priors = {"eta": (0.0, 0.4, ()), "ls": (0.5, 0.4, ()), "noise": (-1.0, 0.4, ())}
    return oracle.CASES["matern32"], x, None, priors


def panel(rng):
    group = rng.permutation(np.repeat([0, 1, 2], [20, 9, 1]))
    priors = {"mu": (-1.0, 0.7, (3,)), "sigma": (-0.5, 0.4, (3,)), "noise": (-1.0, 0.4, ())}
    return oracle.CASES["brownian"], rng.uniform(0, 10, 30), group, priors


def ranks_for(design, replications, rng):
    case, x, group, priors = design(rng)
    with pm.Model() as model:
        p = {name: pm.LogNormal(name, m, s, shape=shape) for name, (m, s, shape) in priors.items()}
        noise, y = p.pop("noise"), pm.Data("data", np.zeros(len(x)))
        gm.NoisyGaussMarkov("y", case.process(**p), x, noise_sigma=noise, group=group, observed=y)
    compiled = nutpie.compile_pymc_model(model)
    new_group = None if group is None else np.arange(3)
    both = np.append(x, NEW)
    series = np.zeros(len(both), dtype=int) if group is None else np.append(group, new_group)

    ranks, divergences = {}, 0
    for _ in range(replications):
        truth = {name: rng.lognormal(m, s, shape) for name, (m, s, shape) in priors.items()}
        by_row = {k: v[series] if np.ndim(v) else v for k, v in truth.items() if k != "noise"}
        cov = case.C(both, both, **by_row) * np.equal.outer(series, series)
        f = rng.multivariate_normal(case.m(both, **by_row), cov, method="eigh")
        observed = f[: len(x)] + rng.normal(0, truth["noise"], len(x))

        seed = int(rng.integers(2**31))
        settings = {
            "draws": KEPT * THIN,
            "tune": 400,
            "chains": 1,
            "target_accept": 0.9,
            "seed": seed,
        }
        trace = nutpie.sample(compiled.with_data(data=observed), progress_bar=False, **settings)
        divergences += int(trace.sample_stats.diverging.sum())
        trace = trace.sel(draw=slice(None, None, THIN))
        trace["observed_data"] = xr.Dataset({"y": ("y_dim_0", observed)})
        pm.set_data({"data": observed}, model=model)
        paths = gm.sample_conditional(trace, NEW, group=new_group, model=model, random_seed=seed)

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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--plot", help="where to save the ranks' distributions")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    p_values, levels = [], np.arange(KEPT + 2) / (KEPT + 1)
    for seed, (ax, design) in enumerate(zip(axes, (one_series, panel), strict=True)):
        ranks, divergences = ranks_for(design, options.replications, np.random.default_rng(seed))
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
        ax.set(
            title=design.__name__.replace("_", " "), xlabel="rank of the truth", ylim=(-0.11, 0.07)
        )
        ax.legend(fontsize="x-small", ncols=4, loc="lower center")
    axes[0].set_ylabel("ECDF − uniform")
    if options.plot:
        figure.savefig(options.plot, dpi=110)
    if min(p_values) < 0.01 / len(p_values):
        raise SystemExit("the ranks are not uniform")


if __name__ == "__main__":
    main()
