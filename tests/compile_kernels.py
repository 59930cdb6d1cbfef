"""Compile the kernels that all models share, so that the tests' workers only have to load them.

Each worker would otherwise compile its own copy of every kernel, at the same time as the others.
"""

import os
from concurrent.futures import ProcessPoolExecutor

import pymc_gaussmarkov  # noqa: F401  # which defines the kernels
from pymc_gaussmarkov._kernels.compiling import Kernel


def compile_folder(folder):
    for kernel in Kernel.every:
        if ("regression" in kernel.name) == (folder == "regression"):
            kernel.compiled()


if __name__ == "__main__":
    # The regression's kernels share their inner functions, and take about half of the time.
    with ProcessPoolExecutor(min(2, os.cpu_count())) as pool:
        list(pool.map(compile_folder, ["regression", "the rest"]))
