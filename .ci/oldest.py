"""Print pip constraints that pin each lower bound in pyproject.toml."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [line for lines in project["optional-dependencies"].values() for line in lines]
for line in [*project["dependencies"], *extras]:
    if bound := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=(.+)", line):
        print(f"{bound[1]}=={bound[2]}")

# The tests' other packages, of an age to work with those.
print("pandas<2.3", "polars<1.20", "pyarrow<19", "astropy<7.1", "xarray<2025.2", sep="\n")
