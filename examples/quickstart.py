"""The Nile's yearly flow as a noisy Brownian motion: fit it, summarise it, plot a forecast."""

import sys
from pathlib import Path

import arviz as az
import pandas as pd

import pymc_gaussmarkov as gm


def main(picture: Path) -> None:
    nile = pd.read_csv(Path(__file__).parent / "data" / "nile.csv")
    future = pd.DataFrame({"year": range(1971, 2001)})

    with gm.from_formula("flow ~ walk(year)", nile):
        idata = gm.sample(random_seed=1871)
        forecast = gm.predict(idata, future).to_dataframe().set_index("year")
        ax = gm.plot_path(idata, future)

    print(az.summary(idata), end="\n\n")
    print("A year's flow ahead, with its 90% band:")
    print(forecast.loc[[1980, 1990, 2000], ["y_mean", "lower", "upper"]].round(), end="\n\n")
    ax.set(title="The Nile at Aswan, and a forecast", ylabel="flow (10⁸ m³ a year)")
    ax.figure.set_size_inches(8, 3.8)
    ax.figure.savefig(picture, dpi=110)
    print(f"Saved {picture}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "nile.png"))
