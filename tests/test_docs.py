"""Every Python block of the README and the manual runs, with its own assertions."""

import dataclasses
import importlib
import pathlib
import re
import shlex

import pytest

import dbr_jax as dbr

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def name(page):
    return page.stem


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name)
def test_python_blocks(page, tmp_path, monkeypatch):
    solve, solved = dbr.solve, []

    def solve_small(equation, config=None):
        solved.append(equation)
        config = config or dbr.Config()
        sizes = {"steps": 8, "paths": 1024, "check_paths": 2048}
        unset = {key: size for key, size in sizes.items() if getattr(config, key) is None}
        return solve(equation, dataclasses.replace(config, **unset))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(dbr, "solve", solve_small)
    scope = {"__name__": "page"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), scope)
    assert solved or any(isinstance(value, dbr.Equation) for value in scope.values())


def test_the_commands_exist_with_their_flags(capsys):
    text = "\n".join(page.read_text() for page in PAGES)
    commands = re.findall(r"python -m (experiments\.[a-z]\w*)([^\n`|#]*)", text)
    assert commands
    for module, arguments in commands:
        assert importlib.import_module(module).main(["--help"]) in (0, None)
        described = capsys.readouterr().out.replace("--[no]", "--")
        for flag in shlex.split(arguments):
            flag = flag.partition("=")[0]
            assert flag in described or flag.replace("--no", "--") in described, (module, flag)
