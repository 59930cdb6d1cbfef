"""Threads, forks, read-only folders, bounds checks, and what importing the package does."""

import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._kernels.loops.passes import filter_rows
from pymc_gaussmarkov._sweeps.kernel import SWEEPS
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._sweeps.sweep import Port, Sweep
from tests import oracle
from tests.helpers import draws_of, python


@pytest.mark.slow
def test_several_threads_at_once():
    x, y, _ = oracle.messy_data()
    with pm.Model() as model:
        process = oracle.CASES["custom"].process(scale=pm.HalfNormal("scale"))
        gm.NoisyGaussMarkov("y", process, x, noise_sigma=0.3, observed=y)

    def work(seed):
        trace = draws_of(scale=np.random.default_rng(seed).uniform(0.1, 1, (2, 200)))
        paths = gm.sample_conditional(trace, x + seed, model=model, random_seed=seed).predictions.y
        return gm.conditional_moments(trace, x + seed, model=model).assign(y=paths)

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, range(8)))
    assert all(result.equals(work(seed)) for seed, result in enumerate(together))


SCRIPT = """
import sys
import numpy as np, pymc as pm, xarray as xr
before = set(sys.modules)
import pymc_gaussmarkov as gm
assert not {"jax", "dask", "matplotlib"} & (set(sys.modules) - before)

with pm.Model():
    process = gm.Matern12(eta=pm.HalfNormal("eta"), ls=1)
    gm.NoisyGaussMarkov("y", process, range(500), noise_sigma=1, observed=np.sin(range(500)))
    gm.conditional_summary(xr.Dataset({"eta": ("draw", np.ones(2000))}), [1.5])
    forked = {"chains": 2, "cores": 2, "mp_ctx": "fork", "nuts_sampler": "pymc"}
    idata = pm.sample(20, tune=20, random_seed=1, **forked)
    print(gm.__file__, gm.conditional_moments(idata).f_mean.shape)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no fork")
def test_from_a_folder_that_cannot_be_written_to_and_across_a_fork(tmp_path):
    """Permissions do not stop root, so a file stands wherever a cache folder would go."""
    package = tmp_path / "pymc_gaussmarkov"
    shutil.copytree(Path(gm.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    files = sorted(package.rglob("*"))
    output = python("-c", SCRIPT, cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path / "cache"))
    assert f"{package / '__init__.py'} (2, 20, 500)" in output
    assert sorted(package.rglob("*")) == files


OUT_OF_BOUNDS = """
import numpy as np, pytest
from pymc_gaussmarkov._sweeps import kernel
from pymc_gaussmarkov._sweeps.sweep import Port, Sweep
import pytensor
pytensor.config.numba__cache = False
kernel.check_indices = lambda *_: None
sweep = Sweep.record({Port("out"): Port("a", 1, "index").read()})
with pytest.raises(IndexError):
    kernel.run(sweep, {"a": np.ones((1, 1, 2)), "index": np.array([0, 2])})

from pymc_gaussmarkov._kernels.gaps import transitions
lags, xs, too_few_entries = np.full((1, 1, 2), 0.1), np.array([[np.nan], [0.0]]), [2, 3, 1]
with pytest.raises(IndexError):
    transitions(lags, lags[..., :1], np.zeros((0, 0)), xs, [1.0], [], too_few_entries)
"""


EVERY_KERNEL = """
import sys, pytest
from pymc_gaussmarkov._kernels.compiling import Kernel
assert pytest.main(["-p", "no:cacheprovider", *sys.argv[1:]]) == 0
unused = [kernel.name for kernel in Kernel.every if not kernel.loaded]
assert not unused, unused
"""
UNDER_BOUNDS_CHECKS = {
    "sweeps/test_sweeps.py": "plain_loop",
    "methods/test_properties.py": "lemma_1 or modifies",
    "methods/test_shared_terms.py": "(noisy and (gradient or fitted_rows))",
    "methods/test_regression.py": "test_moments_and_leaving_out or long_series",
    "distributions/test_latent_sums.py": "standard_normals_map or batch_dims",
    "terms/test_order.py": "sorted",
    "processes/test_discrete.py": "across_gaps and NumPy",
    "processes/test_arima.py": "(across_gaps and airline) or (latent_path and non-centred)",
    "methods/test_shortcuts.py": "each_cutoff",
    "processes/test_coupled.py": "plain_var or (logp_gradient and 0.3)",
    "methods/test_vector_terms.py": "test_crossed_labels",
    "posterior/test_residuals.py": "test_shared_and_loaded_terms",
    "posterior/test_backtest.py": "calendar_horizons",
    "promises/test_promises.py": "stored_results and netcdf-be778cb",
}


@pytest.mark.slow
def test_no_kernel_reads_out_of_bounds():
    python("-c", OUT_OF_BOUNDS, NUMBA_BOUNDSCHECK="1")  # the check does reach our loops
    files = [f"tests/{file}" for file in UNDER_BOUNDS_CHECKS]
    names = " or ".join(
        f"({Path(file).name} and ({words}))" for file, words in UNDER_BOUNDS_CHECKS.items()
    )
    python("-c", EVERY_KERNEL, *files, "-k", names, NUMBA_BOUNDSCHECK="1")


UPGRADED = """
import importlib.metadata as metadata, pathlib
known = metadata.version
def version(name):
    if "gaussmarkov" in name:
        raise metadata.PackageNotFoundError(name)
    return known(name)
metadata.version = version

import pymc_gaussmarkov as gm
from pymc_gaussmarkov._kernels.compiling import source_digest
from pymc_gaussmarkov._kernels.loops.passes import filter_rows
from pymc_gaussmarkov._sweeps import kernel
folder = pathlib.Path(gm.__file__).parent
assert folder.parent == pathlib.Path.cwd()
print(gm.__version__)
for name in ("", "_support/graphs.py", "_sweeps/expr.py", "_kernels/loops/plan.py"):
    name and (folder / name).write_text("upgraded")
    print(source_digest(kernel.__name__), source_digest(filter_rows.__module__))
print(kernel.SWEEPS, filter_rows.key())
"""


@pytest.mark.slow
def test_a_plain_copy_imports_and_an_upgrade_under_it_keeps_its_cache_keys(tmp_path):
    shutil.copytree(Path(gm.__file__).parent, tmp_path / "pymc_gaussmarkov")
    (version,), *digests, running = map(
        str.split, python("-c", UPGRADED, cwd=tmp_path).splitlines()
    )
    assert [version, *running] == [gm.__version__, SWEEPS, filter_rows.key()]
    changed = np.not_equal(digests[1:], digests[:-1])
    assert changed.tolist() == [[False, False], [True, False], [False, True]]


BEFORE_DIMS = """
import pytensor.tensor as pt
from pymc_gaussmarkov._support.compat import function_for_few_calls
a = pt.dscalar()
double = function_for_few_calls([a], [2 * a])
import pymc.dims
print(*double(2.0))
"""


@pytest.mark.slow
def test_pymc_dims_can_be_imported_after_a_helper_has_run():
    assert python("-c", BEFORE_DIMS).split() == ["4.0"]


def test_kernels_keep_their_order_of_operations_under_pytensors_fast_math():
    (a,), (b,) = Port("a").read(), Port("b").read()
    sweep, tensors = Sweep.record({Port("lost"): [(a + b) - a]}), [pt.dtensor3(), pt.dtensor3()]
    (lost,) = apply_sweep(sweep, dict(zip("ab", tensors, strict=True)), "lost")
    function = pytensor.function(tensors, lost, mode="NUMBA")
    assert pytensor.config.numba__fastmath
    assert not function(np.full((1, 1, 9), 1e17), np.ones((1, 1, 9))).any()


LATENT = """
import pymc_gaussmarkov as gm
with pm.Model() as model:
    f = gm.GaussMarkov("f", gm.Matern12(eta=1, ls=2), np.arange(5.0))
    pm.Poisson("y", np.exp(f), observed=[1, 2, 3, 4, 5])
pm.draw(2 * f, mode=mode)
"""


@pytest.mark.slow
def test_an_unrelated_program_does_not_import_the_package_from_the_c_cache(tmp_path):
    def imports_it(model):
        start = (
            "import sys, numpy as np, pymc as pm\nmode = 'CVM' if pm.__version__ >= '6' else None"
        )
        end = "model.compile_logp(mode=mode)\nprint('pymc_gaussmarkov' in sys.modules)"
        code = "\n".join([start, model, end])
        return python("-c", code, PYTENSOR_FLAGS=f"base_compiledir={tmp_path}").strip()

    assert imports_it(LATENT) == "True"
    assert list(tmp_path.rglob("key.pkl"))
    assert imports_it("with pm.Model() as model: pm.Normal('a')") == "False"


def test_only_the_promised_names_are_public():
    assert {name for name in vars(gm) if not name.startswith("_")} == set(gm.__all__)
