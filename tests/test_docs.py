"""Every Python block of the README and the manual runs, with its own assertions."""

import dataclasses
import importlib
import pathlib
import re
import shlex

import pytest
from conftest import slow_but

import dbr_jax as dbr
from dbr_jax.parts.bind import bind

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def name(page):
    return page.stem


WITH_CODE = [page for page in PAGES if blocks(page, "python")]


@pytest.mark.parametrize("page", slow_but(WITH_CODE, PAGES[0], ROOT / "docs/tutorial.md"), ids=name)
def test_python_blocks(page, tmp_path, monkeypatch):
    solved = []

    def with_small_sizes(solve, arguments, **sizes):
        def run(*given):
            solved.append(given)
            config = given[arguments] if len(given) > arguments else dbr.Config()
            unset = {key: size for key, size in sizes.items() if getattr(config, key) is None}
            return solve(*given[:arguments], dataclasses.replace(config, **unset))

        return run

    sizes = {"steps": 8, "paths": 1024, "check_paths": 2048}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(dbr, "solve", with_small_sizes(dbr.solve, 1, **sizes))
    # A calibration magnifies the error of a family, which therefore keeps its paths.
    monkeypatch.setattr(dbr, "solve_family", with_small_sizes(dbr.solve_family, 3, steps=8))
    scope = {"__name__": "page"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), scope)
    stated = [bind(value) for value in scope.values() if isinstance(value, dbr.Equation)]
    assert solved or stated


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
