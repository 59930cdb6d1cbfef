"""Run the notebooks and store their outputs. With --quick, use few draws and store nothing."""

import argparse
import os
import re
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
WAITING = re.compile("compiling a kernel|this will take about")
FEW_DRAWS = """
import pymc
def sample_briefly(*args, sample=pymc.sample, **kwargs):
    return sample(**kwargs | {"draws": 20, "tune": 60, "chains": 2})
pymc.sample = sample_briefly
"""


def run(path: Path, quick: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    if quick:
        notebook.cells.insert(0, nbformat.v4.new_code_cell(FEW_DRAWS))
    resources = {"metadata": {"path": FOLDER}}
    NotebookClient(
        notebook, timeout=1800, resources=resources, record_timing=False, store_widget_state=False
    ).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Word of a wait depends on the cache and the machine, and not on the notebook.
        cell.outputs = [o for o in cell.outputs if not WAITING.search(o.get("text", ""))]
    if not quick:
        nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    # Libraries' notices to each other would put this machine's paths in the stored outputs.
    os.environ["PYTHONWARNINGS"] = "ignore::FutureWarning,ignore:PyTensor could not link"
    for path in options.notebooks or sorted(FOLDER.glob("*.ipynb")):
        start = time.perf_counter()
        run(path, options.quick)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
