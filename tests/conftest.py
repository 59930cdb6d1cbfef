import gc
import os

import pytest
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_ENABLE_X64", "1")
# The tests run in several processes, which threads would only crowd.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpool_limits(1, "blas")  # some of pytest's plugins have imported NumPy already
# Compiling makes millions of small objects, and each full collection walks all the libraries too.
gc.set_threshold(200_000)


def pytest_collection_modifyitems(items):
    """A process that takes the loops in any case need not take them twice."""
    never_unrolled = {"seasonal", "periodic", "fading", "large"}

    def is_repeat(item):
        values = getattr(getattr(item, "callspec", None), "params", {}).values()
        names = {value for value in values if isinstance(value, str)}
        return "unrolled" in names and names & never_unrolled

    items[:] = [item for item in items if not is_repeat(item)]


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
