"""What differs between systems and libraries: threads, processes, memory, caches and JAX."""

import os
import threading
from types import SimpleNamespace

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.sampling.jax import get_jaxified_logp
from pytensor.graph import vectorize_graph
from pytensor.link.c.op import COp
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._posterior.condition import resources
from tests.helpers import INTERPRETED, python

X = np.arange(30.0)
PROCESSES = {
    "unrolled": lambda s: gm.Matern52(eta=s, ls=3),
    "looped": lambda s: (
        gm.Matern12(eta=s, ls=3) + gm.Seasonal(period=7, harmonics=2, eta=1, sigma=0.1)
    ),
    "regressed": lambda s: gm.Matern12(eta=s, ls=3) + gm.Seasonal(period=29, harmonics=14, eta=s),
    "discrete": lambda s: gm.ARMA(ar=[pt.tanh(s) / 2, 0.2], sigma=1),
}


def model_of(name):
    with pm.Model() as model:
        process = PROCESSES[name](pm.HalfNormal("s"))
        gm.NoisyGaussMarkov("y", process, X, noise_sigma=0.5, observed=np.sin(X))
    return model


def logp_and_slope(model):
    (value,), logp = model.value_vars, model.logp()
    return value, [logp, pt.grad(logp, value)]


def blas_threads():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


def in_a_thread(function):
    found = []
    thread = threading.Thread(target=lambda: found.append(function()))
    thread.start(), thread.join()
    return found[0]


def test_blas_gets_its_threads_back_and_other_threads_can_limit_it():
    def overlapping():
        with resources.one_blas_thread():
            return True

    def own_limit():
        with threadpool_limits(2, user_api="blas"):
            before = blas_threads()
            with resources.one_blas_thread():
                assert in_a_thread(overlapping)
                assert blas_threads() == {1}
            return before, blas_threads()

    with resources.one_blas_thread():
        pass
    assert in_a_thread(own_limit) == ({2}, {2})


def test_a_mac_may_use_more_than_it_calls_available(monkeypatch, tmp_path):
    monkeypatch.setattr(resources, "_MEMBERSHIPS", tmp_path / "none")
    memory = SimpleNamespace(total=16, available=2)
    monkeypatch.setattr(resources.psutil, "virtual_memory", lambda: memory)
    for platform, expected in (("linux", 2), ("darwin", 16)):
        monkeypatch.setattr(resources, "sys", SimpleNamespace(platform=platform))
        assert resources.free_memory() == expected


def test_no_op_of_ours_has_c_code():
    """Every PyTensor program unpickles the keys in the C cache, and would import this package."""

    def ours(kind):
        own = [kind] * kind.__module__.startswith("pymc_gaussmarkov")
        return own + [found for child in kind.__subclasses__() for found in ours(child)]

    assert ours(pytensor.graph.Op)
    assert not ours(COp)


CACHED = """
import shutil, sys, numpy as np, pytensor
from pymc_gaussmarkov._kernels.sorting import sort_rows
if sys.argv[1:]:
    shutil.rmtree(pytensor.config.base_compiledir / "numba")
print(*sort_rows(np.array([2.0, 0.0, 1.0]), np.zeros(3), np.arange(3)))
"""


@pytest.mark.slow
def test_a_damaged_or_deleted_cache_is_compiled_again(tmp_path):
    flags = {"PYTENSOR_FLAGS": f"cxx=,base_compiledir={tmp_path.as_posix()}"}
    assert python("-c", CACHED, "delete", **flags).split() == ["1", "2", "0"]
    for pattern in ("*.nbc", "*.nbi"):
        (file,) = tmp_path.rglob(pattern)
        os.truncate(file, size := file.stat().st_size // 2)
        assert python("-c", CACHED, **flags).split() == ["1", "2", "0"]
        assert file.stat().st_size > size


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unrolled", "discrete"])
def test_a_jax_function_is_unpickled_in_a_new_process(name, tmp_path):
    value, outputs = logp_and_slope(model_of(name))
    function = pytensor.function([value], outputs, mode="JAX")
    (tmp_path / "function").write_bytes(cloudpickle.dumps(function))
    code = "import pickle, sys; print(*pickle.load(open(sys.argv[1], 'rb'))(0.1))"
    assert_allclose(
        np.array(python("-c", code, tmp_path / "function").split(), float), function(0.1)
    )


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
@pytest.mark.parametrize("name", PROCESSES)
def test_a_vectorised_logp(name, mode):
    """Numba's object mode is an error in all our tests."""
    (value, outputs), many = logp_and_slope(model_of(name)), pt.dvector()
    found = pytensor.function([many], vectorize_graph(outputs, {value: many}), mode=mode)(
        [0.1, -0.4]
    )
    single = pytensor.function([value], outputs, mode=INTERPRETED)
    assert_allclose(np.transpose(found), [single(0.1), single(-0.4)], rtol=1e-9)


@pytest.mark.slow
def test_jax_may_pass_single_precision():
    with pm.Model() as model:
        process = gm.ARMA(ar=pm.Normal("ar", 0, 0.3, shape=2), sigma=1)
        gm.NoisyGaussMarkov("y", process, X, noise_sigma=0.5, observed=np.sin(X))
    logp, point = get_jaxified_logp(model), [0.5, -0.25]
    assert_allclose(logp([jnp.array(point, "float32")]), logp([jnp.array(point)]), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unrolled", "looped"])
def test_chains_in_spawned_processes(name):
    options = {"chains": 2, "random_seed": 1, "nuts_sampler": "pymc", "progressbar": False}
    options |= {"model": model_of(name), "tune": 30, "compute_convergence_checks": False}
    spawned, here = (
        pm.sample(20, cores=2, mp_ctx="spawn", **options),
        pm.sample(20, cores=1, **options),
    )
    assert_allclose(spawned.posterior["s"], here.posterior["s"])


BEFORE_ITS_KERNEL = """
import numpy as np, pymc as pm, pymc_gaussmarkov as gm
from scipy import stats
from pymc_gaussmarkov._kernels.loops.passes import filter_rows
x = np.arange(5.0)
with pm.Model() as model:
    path = gm.Matern12(eta=pm.Flat("eta"), ls=1, name="f")
    gm.NoisyGaussMarkov("y", path, x, loadings={"f": x}, noise_sigma=1, observed=x)
logp = model.compile_logp(mode="NUMBA")
print(bool(filter_rows.loaded))
covariance = 4 * np.outer(x, x) * np.exp(-abs(x[:, None] - x)) + np.eye(5)
print(np.isclose(logp({"eta": 2.0}), stats.multivariate_normal(cov=covariance).logpdf(x)))
"""


@pytest.mark.slow
@pytest.mark.skipif(os.cpu_count() < 2, reason="there is no idle core")
def test_a_graph_is_compiled_before_its_kernel_and_then_waits_for_it(tmp_path):
    flags = {"PYTENSOR_FLAGS": f"cxx=,base_compiledir={tmp_path.as_posix()}"}
    assert python("-c", BEFORE_ITS_KERNEL, **flags).split() == ["False", "True"]
