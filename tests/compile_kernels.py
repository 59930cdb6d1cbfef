"""Compile the kernels that all models share, so that the tests' workers only have to load them.

Each worker would otherwise compile its own copy of every kernel, at the same time as the others.
"""

import os
from concurrent.futures import ProcessPoolExecutor

import pymc_gaussmarkov  # noqa: F401  # which defines the kernels
from pymc_gaussmarkov._kernels.compiling import Kernel

# The regression's kernels share their inner functions. With these others they take half the time.
FIRST_HALF = ("regression", "autoregression", "coupled")


def compile_half(is_first):
    for kernel in Kernel.every:
        if (kernel.name.split(".")[2] in FIRST_HALF) == is_first:
            kernel.compiled()


if __name__ == "__main__":
    with ProcessPoolExecutor(min(2, os.cpu_count())) as pool:
        list(pool.map(compile_half, [True, False]))
