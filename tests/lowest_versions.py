"""Print pip constraints that pin each dependency to the lowest version that we declare."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
# The benchmarks have an environment of their own, whose peers need a newer PyMC than the lowest.
del project["optional-dependencies"]["bench"]
extras = [line for lines in project["optional-dependencies"].values() for line in lines]
# The tests install the other extras, whose bounds come last and so replace the package's own.
bounds = (re.match(r"([\w-]+)[^>]*>=([\d.]+)", line) for line in project["dependencies"] + extras)
for name, version in dict(bound.groups() for bound in bounds if bound).items():
    print(f"{name}=={version}")
