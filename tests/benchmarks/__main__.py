"""``make bench``, or ``make bench ARGS="gradient moments"`` for some of it."""

import argparse
import logging
import os
import time
import warnings
from importlib.metadata import version

from tests.benchmarks import (
    arima,
    cliffs,
    counts,
    everyday,
    forecasts,
    neighbours,
    resources,
    sampling,
    speed,
    states,
    vectors,
    waiting,
    whole,
)

SECTIONS = {
    section.__name__: section
    for section in (
        *(whole.beside, whole.posteriors, whole.ahead, whole.cold, forecasts.m3),
        *(speed.gradient, speed.scaling, speed.moments, speed.sampling),
        *(states.states, states.calendar, states.state_costs, arima.arima, vectors.var),
        *(waiting.compiling, waiting.pictures, waiting.backtests, waiting.updates),
        *(everyday.everyday, everyday.tenfold, neighbours.neighbours, cliffs.cliffs, cliffs.routes),
        *(sampling.hierarchies, sampling.growth, sampling.latent, counts.counts),
        *(resources.startup, resources.memory, resources.cluster),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(SECTIONS)}")
    parser.add_argument("--plot", help="where the scaling section saves its plot")
    parser.add_argument("--all-series", action="store_true", help="for m3, in place of a share")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(SECTIONS)}")
    warnings.filterwarnings("ignore", "Numba will use object mode to run _?Celerite")
    warnings.filterwarnings("ignore", "_CeleriteOp should implement")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    libraries = ("pymc", "pytensor", "numba", "nutpie", "celerite2", "tinygp", "jax", "pymc-extras")
    print(f"{os.cpu_count()} cores; " + ", ".join(f"{name} {version(name)}" for name in libraries))
    for name in options.sections or SECTIONS:
        print(f"\n{SECTIONS[name].__doc__}", flush=True)
        start = time.perf_counter()
        SECTIONS[name](options)
        print(f"  ({name} took {time.perf_counter() - start:.0f} s)")
