"""The private parts of our dependencies: each is still there, and is used in one file alone."""

import ast
import gc
import operator
import re
from importlib import import_module
from pathlib import Path

import numba
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from llvmlite import ir
from pytensor.graph import Op

from pymc_gaussmarkov._support.pymc_internals import run_in_python_under_numba

PACKAGE = Path(__file__).parents[2] / "pymc_gaussmarkov"
SOURCES = {path: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
HOMES = {
    "_support/pymc_internals.py": (
        r"pymc\.\S* import _|MODEL_MANAGER|link\.numba\.dispatch|_factor_list|\.transform_value"
    ),
    "_kernels/numba_internals.py": (
        r"numba\.(core|cache)|call_conv|\.fndesc|\.make_array|enable_boundscheck|_nrt\b"
        r"|\.attributes\b|\.operands\b"
    ),
}


def imported_by_the_homes():
    """Read as text, so that this file still runs once the package no longer imports."""
    for home in HOMES:
        for node in ast.parse(SOURCES[PACKAGE / home]).body:
            if isinstance(node, ast.ImportFrom) and "gaussmarkov" not in node.module:
                yield from (f"{node.module}:{name.name}" for name in node.names)


def code_helpers():
    used = {name for text in SOURCES.values() for name in re.findall(r"cgutils\.(\w+)", text)}
    return [f"numba.core.cgutils:{name}" for name in sorted(used)]


@pytest.mark.parametrize("name", [*imported_by_the_homes(), *code_helpers()])
def test_what_we_import_is_there(name):
    module, member = name.split(":")
    assert hasattr(import_module(module), member)


@pytest.fixture(scope="module")
def objects():
    kernel = numba.njit((numba.float64,))(lambda a: a)
    (compiled,) = kernel.overloads.values()
    module = ir.Module()
    return {
        "compiled": compiled,
        "context": kernel.targetctx,
        "library": kernel.targetctx.codegen().create_library("test"),
        "options": kernel.targetdescr.options,
        "function": ir.Function(module, ir.FunctionType(ir.VoidType(), []), "f"),
        "metadata": module.add_metadata([]),
        "covariance": pm.gp.cov.Matern12(1, 1) + pm.gp.cov.Matern32(1, 1),
        "model": pm.Model(model=None),
        "manager": pm.model.core.MODEL_MANAGER,
    }


@pytest.mark.parametrize(
    "name",
    [
        "compiled.fndesc.llvm_func_name",
        "compiled.library.get_pointer_to_function",
        "context.call_conv.call_function",
        "context.call_conv.get_function_type",
        "context.call_conv.return_status_propagate",
        "context.call_conv.return_user_exc",
        "context.enable_boundscheck",
        "context.get_executable",
        "context.make_array",
        "library._finalize_final_module",
        "library._finalized",
        "library._optimize_final_module",
        "library.add_ir_module",
        "options._nrt",
        "function.attributes.add",
        "metadata.operands",
        "covariance._factor_list",
        "model.rvs_to_initial_values",
        "manager.active_contexts",
    ],
)
def test_what_we_reach_into_is_there(objects, name):
    owner, *path, last = name.split(".")
    found = operator.attrgetter(".".join(path))(objects[owner]) if path else objects[owner]
    assert hasattr(found, last)


@pytest.mark.parametrize("home", HOMES)
def test_each_librarys_private_parts_have_one_home(home):
    users = [path for path, text in SOURCES.items() if re.search(HOMES[home], text)]
    assert users == [PACKAGE / home]


def test_kernels_import_no_graph_code_and_nothing_else_imports_numba():
    def imports(text):
        return set(re.findall(r"^ *(?:from|import) ([\w.]+)", text, re.MULTILINE))

    allowed = r"pymc_gaussmarkov\.(_kernels.*|_support\.notices)|pytensor(\.link\.numba\.cache)?"
    for path, text in SOURCES.items():
        if "_kernels" in path.parts:
            ours = {name for name in imports(text) if name.startswith(("pymc", "pytensor"))}
            assert {name for name in ours if not re.fullmatch(allowed, name)} == set(), path
        elif "_sweeps" not in path.parts:
            assert not {name.split(".")[0] for name in imports(text)} & {"numba", "llvmlite"}, path


def test_numba_does_not_pickle_an_op_that_it_runs_in_python():
    """The bytes of an Op that holds a trace would be copied at every call."""
    pickled = []

    class Doubling(Op):
        itypes = otypes = (pt.dvector,)

        def __reduce__(self):
            pickled.append(self)
            return Doubling, ()

        def perform(self, node, inputs, output_storage):
            output_storage[0][0] = 2 * inputs[0]

    run_in_python_under_numba(Doubling)
    x = pt.dvector()
    function = pytensor.function([x], Doubling()(x), mode="NUMBA")
    gc.collect()
    assert function([1.0, 2.0]).tolist() == [2, 4]
    assert not pickled
