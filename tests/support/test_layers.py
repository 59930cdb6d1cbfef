"""The folders keep to the order and the interfaces that the architecture page gives them."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pymc_gaussmarkov

PACKAGE = Path(pymc_gaussmarkov.__file__).parent
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.glob("_*/**/*.py")
}


def imports_of(module):
    """Those at the top level, even if only for types."""
    top = ast.parse(SOURCES[module].read_text(encoding="utf-8")).body
    statements = [
        inner for node in top for inner in (node.body if isinstance(node, ast.If) else [node])
    ]
    for node in (node for node in statements if isinstance(node, ast.ImportFrom)):
        parent = node.module.removeprefix("pymc_gaussmarkov.")
        for name in (f"{parent}.{alias.name}" for alias in node.names):
            if name in SOURCES or parent in SOURCES:
                yield name if name in SOURCES else parent


def test_imports_make_no_circle():
    order = TopologicalSorter({module: set(imports_of(module)) for module in SOURCES})
    assert set(order.static_order()) == set(SOURCES)


def test_only_the_methods_import_their_insides():
    outside = [module for module in SOURCES if not module.startswith("_methods")]
    taken = {name for module in outside for name in imports_of(module) if "_methods" in name}
    assert taken == {"_methods"}


def test_only_processes_and_terms_know_the_kinds_of_table():
    asking = re.compile(r"_processes\.(lags|coupled|discrete)\b|\.stepping\b")
    folders = {
        m.split(".")[0] for m, path in SOURCES.items() if asking.search(path.read_text("utf-8"))
    }
    assert folders == {"_processes", "_terms"}
