"""Describes the public interface. To pin a release, run this in its folder and keep the output.

PYTHONPATH=. python path/to/interface.py > interface.json
"""

import importlib
import inspect
import json
import pathlib
import re

# One file for each release, the newest last.
RELEASES = [
    pathlib.Path(__file__).parent / "data" / f"interface_{commit}.json"
    for commit in ("736a7e5", "3142947", "6c4cf5e")
]
PINNED = RELEASES[-1]

# Besides each module's `__all__`: what the manual names by its path.
PATHS = (
    "dbr_jax.errors:AccuracyWarning",
    "dbr_jax.errors:InputError",
    "dbr_jax.errors:SolverError",
    "dbr_jax.problems.reference.two_rates:CallSpread",
    "dbr_jax.residual:residual",
    "dbr_jax.sensitivities:sensitivities",
    "dbr_jax.simulate:simulate",
    "dbr_jax.solve:solve",
    "dbr_jax.solution:Solution",
    "dbr_jax.solution:load",
    "dbr_jax.config:Config",
    "dbr_jax.equation:Equation",
    "dbr_jax.networks:GroupSort",
    "dbr_jax.processes:Brownian",
    "dbr_jax.processes:Diffusion",
    "dbr_jax.processes:GeometricBrownian",
)
MADE_BY_THE_SOLVER = ("Solution", "Scheme", "Family")  # Their constructors are not public.
SCHEME_MEMBERS = ("labels", "sample", "y", "z", "reflects")


def find(path):
    module, _, names = path.partition(":")
    found = importlib.import_module(module)
    for name in names.split("."):
        found = getattr(found, name)
    return found


def parameters(function):
    """The name, kind and default of each parameter; None for what has no signature."""
    if not callable(function) or (inspect.isclass(function) and issubclass(function, Exception)):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _default(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def flags(command):
    text = find(f"experiments.{command}:main").define().help()
    return re.findall(r"^  --(\S+) \(default", text, re.MULTILINE)


def _default(value):
    return repr(value) if isinstance(value, int | float | str | tuple | None) else "an object"


def _describe():
    modules = ("dbr_jax", "dbr_jax.plot", "dbr_jax.problems")
    exported = {name: importlib.import_module(name).__all__ for name in modules}
    paths = [f"{module}:{name}" for module in modules for name in exported[module]]
    for path in paths[:]:
        if inspect.isclass(found := find(path)):
            own = [name for name in vars(found) if not name.startswith("_")]
            members = SCHEME_MEMBERS if found.__name__ == "Scheme" else own
            fields = getattr(found, "__dataclass_fields__", ())
            paths += [f"{path}.{name}" for name in members if name not in fields]
    files = sorted(pathlib.Path(importlib.import_module("experiments").__path__[0]).glob("*.py"))
    commands = [file.stem for file in files if "__main__" in file.read_text()]
    return {
        "exported": exported,
        "signatures": {
            path: None if path.endswith(MADE_BY_THE_SOLVER) else parameters(find(path))
            for path in (*paths, *PATHS)
        },
        "problems": find("dbr_jax.problems:names")(),
        "parts": list(find("dbr_jax.config:PARTS")),
        "flags": {command: flags(command) for command in commands},
    }


if __name__ == "__main__":
    sections = []
    for title, section in _describe().items():  # One entry a line, so that it can be read.
        text = json.dumps(section)
        if isinstance(section, dict):
            lines = (f"  {json.dumps(key)}: {json.dumps(item)}" for key, item in section.items())
            text = "{\n" + ",\n".join(lines) + "\n}"
        sections.append(f'"{title}": {text}')
    print("{\n" + ",\n".join(sections) + "\n}")
