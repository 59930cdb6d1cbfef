"""Draws the picture of the processes: ``python docs/figures.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_gaussmarkov as gm

PROCESSES = {
    "BrownianMotion": gm.BrownianMotion(mu=0.1, sigma=0.6, mu0=0, sigma0=0.3),
    "IntegratedBrownianMotion": gm.IntegratedBrownianMotion(
        sigma=0.2, mu0=0, sigma0=0.3, slope_sigma0=0.2
    ),
    "BrownianBridge": gm.BrownianBridge(sigma=0.6, x0=0, x1=10, mu0=-1, mu1=1),
    "OrnsteinUhlenbeck, Matern12": gm.Matern12(eta=1, ls=1.5),
    "Matern32": gm.Matern32(eta=1, ls=1.5),
    "Matern52": gm.Matern52(eta=1, ls=1.5),
    "IntegratedOrnsteinUhlenbeck": gm.IntegratedOrnsteinUhlenbeck(
        theta=1, sigma=1, mu0=0, sigma0=0.3
    ),
    "Seasonal, drifting": gm.Seasonal(period=2.5, harmonics=3, eta=0.5, sigma=0.1),
    "Periodic * Matern32": gm.Periodic(eta=1, period=2, ls=0.7, harmonics=3)
    * gm.Matern32(eta=1, ls=8),
    "DampedOscillator, quality 10": gm.DampedOscillator(eta=1, period=2, quality=10),
    "ARMA, ar=[1.2, -0.5]": gm.ARMA(ar=[1.2, -0.5], sigma=0.5, step=0.2),
    "a trend + a cycle": gm.BrownianMotion(sigma=0.5, mu0=0, sigma0=2)
    + gm.DampedOscillator(eta=0.5, period=1, quality=50),
}

if __name__ == "__main__":
    figure, axes = plt.subplots(4, 3, figsize=(9, 7.2), sharex=True, layout="constrained")
    for seed, (ax, (title, process)) in enumerate(zip(axes.flat, PROCESSES.items(), strict=True)):
        x = np.linspace(0, 10, 51 if isinstance(process, gm.ARMA) else 400)
        dist = gm.GaussMarkov.dist(process, x, size=3)
        ax.plot(x, pm.draw(dist, random_seed=seed, mode="FAST_COMPILE").T, linewidth=1)
        ax.set_title(title, fontsize="medium")
    figure.savefig(Path(__file__).parent / "images" / "processes.png", dpi=110)
