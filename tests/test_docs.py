"""Every code block of the README and the manual runs, and the stored notebooks are fit to read."""

import json
import re
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm
import pytest

import pymc_gaussmarkov as gm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), flags=re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_blocks_run_in_order(page, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        pm, "sample", partial(pm.sample, draws=100, tune=100, chains=2, cores=1, progressbar=False)
    )
    scope = {"__name__": "page"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), scope)
    assert scope.get("gm") is gm or scope["Sweep"].__module__.startswith(gm.__name__)
    plt.close("all")


def test_ci_runs_every_shell_block():
    commands = [
        line.split("#")[0].strip()
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.splitlines()
    ]
    script = (ROOT / ".ci/run").read_text("utf-8")
    assert commands
    assert [command for command in commands if command not in script] == []


def test_the_reference_lists_all_that_is_exported():
    listed = re.findall(
        r"auto(?:class|function):: (\w+)", (ROOT / "docs/api.md").read_text("utf-8")
    )
    assert sorted(listed) == sorted(gm.__all__)


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_are_stored_with_clean_outputs(path):
    cells = [
        cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"
    ]
    outputs = [output for cell in cells for output in cell["outputs"]]
    text = "".join(line for output in outputs for line in output.get("text", []))
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not re.search(r"Warning|site-packages", text)
    for rhat, divergences in re.findall(r"largest R-hat (\S+), (?:(\d+) divergences)?", text):
        assert float(rhat) <= 1.01
        assert divergences in ("0", "")  # gm.sample has none to count
