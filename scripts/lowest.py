"""Print what the build and the tests require, each at the lowest version that pyproject.toml allows."""

import tomllib
from pathlib import Path

settings = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
project = settings["project"]
extras = [project["optional-dependencies"][name] for name in ("plot", "spark", "test")]
for requirements in (settings["build-system"]["requires"], project["dependencies"], *extras):
    for requirement in requirements:
        if not requirement.startswith(project["name"]):
            print(requirement.split(",")[0].replace(">=", "=="))
