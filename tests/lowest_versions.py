"""Print pip constraints that pin each dependency to the lowest version that we declare."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = [line for lines in project["optional-dependencies"].values() for line in lines]
# The tests install the extras, whose bounds come last here and so replace the package's own.
bounds = (re.match(r"([\w-]+)[^>]*>=([\d.]+)", line) for line in project["dependencies"] + extras)
for name, version in dict(bound.groups() for bound in bounds if bound).items():
    print(f"{name}=={version}")
