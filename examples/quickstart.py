"""The Nile's yearly flow as a noisy Brownian motion: fit it, summarise it, plot a forecast."""

import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_gaussmarkov as gm


def main(picture: Path) -> None:
    year, flow = np.loadtxt(
        Path(__file__).parent / "data" / "nile.csv", delimiter=",", skiprows=1
    ).T

    with pm.Model(coords={"year": year}):
        mu, sigma = pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 50)
        path = gm.BrownianMotion(mu=mu, sigma=sigma, mu0=1000, sigma0=300, x0=1871)
        noise = pm.HalfNormal("noise", 200)
        gm.NoisyGaussMarkov("flow", path, x=year, noise_sigma=noise, observed=flow, dims="year")

        idata = pm.sample(chains=4, target_accept=0.95, random_seed=1871)
        forecast = gm.conditional_summary(idata, [1980, 1990, 2000])
        ax = gm.plot_path(idata, np.arange(1871, 2001))

    print(az.summary(idata), end="\n\n")
    print("The level ahead, with its 90% band:")
    print(forecast[["f_mean", "lower", "upper"]].to_dataframe().round(), end="\n\n")
    ax.set(title="The Nile at Aswan, and a forecast", ylabel="flow (10⁸ m³ a year)")
    ax.figure.set_size_inches(8, 3.8)
    ax.figure.savefig(picture, dpi=110)
    print(f"Saved {picture}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "nile.png"))
