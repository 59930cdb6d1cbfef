"""The process that compiles a kernel on another core."""

import os
import subprocess
import sys

import psutil
import pytest

from tests.helpers import ROOT, python

pytestmark = pytest.mark.slow
START = """
import pathlib, sys
sys.path += [pathlib.Path(".."), ""]
from pymc_gaussmarkov._kernels import background
wait = background.start_compiling("pymc_gaussmarkov._kernels.{}", "{}")
"""
SMALL, LARGE = START.format("sorting", "sort_rows"), START.format("loops.passes", "filter_rows")


def cold(folder):
    flags = f"cxx=,base_compiledir='{folder}'"
    return {"PYTENSOR_FLAGS": flags, "PYTHONPATH": str(ROOT)}


def test_it_fills_the_cache_and_runs_nothing_from_the_working_directory(tmp_path):
    (work := tmp_path / "work").mkdir()
    (work / "random.py").write_text("open('ran', 'w')")
    cache = tmp_path / r"Users\Ann, Bob #1"
    python("-P", "-c", SMALL + "wait()", cwd=work, **cold(cache))
    assert len(list(cache.rglob("*.nbi"))) == 1
    assert not (work / "ran").exists()


def test_it_ends_with_a_parent_that_is_killed(tmp_path):
    code = LARGE + "print(background._RUNNING[0].pid, flush=True)\nwait()"
    options = {"env": os.environ | cold(tmp_path), "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, **options) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    for _ in range(600):  # an orphan may stay a zombie
        if not psutil.wait_procs([child], 0.1)[1] or child.status() == psutil.STATUS_ZOMBIE:
            break
    assert not list(tmp_path.rglob("*.nbi"))


INTERRUPTED = """
import logging, signal, threading, numpy as np, psutil, pymc as pm, pymc_gaussmarkov as gm
signal.signal(signal.SIGINT, signal.default_int_handler)
class CtrlC(logging.Handler):
    def emit(self, record):
        if "compiling a kernel" in record.getMessage():
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
with pm.Model() as model:
    path, x = gm.Matern12(eta=pm.Flat("eta"), ls=1, name="f"), np.arange(5.0)
    gm.NoisyGaussMarkov("y", path, x, loadings={"f": x}, noise_sigma=1, observed=x)
logp = model.compile_logp(mode="NUMBA")
children = psutil.Process().children()
logging.getLogger("pymc").addHandler(CtrlC())
try:
    logp({"eta": 2.0})
except KeyboardInterrupt:
    print(*(child.wait() for child in children))
"""


@pytest.mark.skipif(os.name != "posix" or os.cpu_count() < 2, reason="it needs signals and a core")
def test_ctrl_c_is_a_keyboard_interrupt_and_ends_it(tmp_path):
    assert python("-c", INTERRUPTED, **cold(tmp_path)).split() == ["-9"]
