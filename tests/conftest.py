import gc
import os
import random
import subprocess
from collections import defaultdict
from functools import cache

import pytest
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_ENABLE_X64", "1")
# The tests run in several processes, which threads would only crowd.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpool_limits(1, "blas")  # some of pytest's plugins have imported NumPy already
# Compiling makes millions of small objects, and each full collection walks all the libraries too.
gc.set_threshold(200_000)


def pytest_addoption(parser):
    parser.addoption("--share", type=float, help="of the slow cases, chosen by the commit")
    parser.addoption(
        "--every-function",
        action="store_true",
        help="beside that share, a case of each slow function",
    )


def _lot(item):
    """A number between 0 and 1 that changes with the commit."""
    return random.Random(f"{_commit()} {item.nodeid}").random()


@cache
def _commit():
    return subprocess.check_output(["git", "rev-parse", "HEAD"], text=True)


def _rotated(items, share, every_function):
    """Keep a share of the slow cases, and perhaps one of each function that has no quick case."""
    functions = defaultdict(list)
    for item in items:
        functions[item.path, item.originalname].append(item)
    slow = {item for item in items if item.get_closest_marker("slow")}
    firsts = {min(cases, key=_lot) for cases in functions.values() if slow.issuperset(cases)}
    kept = firsts if every_function else set()
    return [item for item in items if item not in slow or item in kept or _lot(item) < share]


@pytest.hookimpl(tryfirst=True)  # before -m leaves out the quick cases
def pytest_collection_modifyitems(config, items):
    # A process that takes the loops in any case need not take them twice.
    never_unrolled = {"seasonal", "periodic", "fading", "large"}

    def is_repeat(item):
        values = getattr(getattr(item, "callspec", None), "params", {}).values()
        names = {value for value in values if isinstance(value, str)}
        return "unrolled" in names and names & never_unrolled

    items[:] = [item for item in items if not is_repeat(item)]
    if (share := config.getoption("share")) is not None:
        items[:] = _rotated(items, share, config.getoption("every_function"))


@pytest.fixture(params=["unrolled", "looped"])
def way(request, monkeypatch):
    """Both filters. A state too large to unroll takes the loops in any case."""
    if request.param == "looped":
        monkeypatch.setattr("pymc_gaussmarkov._terms.terms.UNROLLED_STATES", 0)
    return request.param


@pytest.fixture(params=["joint", "regressed"])
def route(request, monkeypatch):
    """The routes that regress the fewest terms and the most."""
    from tests.helpers import prefer  # after the settings above

    prefer(monkeypatch, min if request.param == "joint" else max)
    return request.param
