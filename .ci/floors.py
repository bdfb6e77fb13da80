"""Prints pins for the oldest NumPy and SciPy that the project accepts."""

import pathlib
import sys
import tomllib

project = tomllib.loads(pathlib.Path("pyproject.toml").read_text())["project"]
if sys.version_info[:2] <= (3, 13):
    for requirement in project["dependencies"]:
        if requirement.startswith(("numpy", "scipy")):
            print(requirement.replace(">=", "=="))
else:
    print("The oldest NumPy and SciPy have no wheels for this Python: not tested.", file=sys.stderr)
