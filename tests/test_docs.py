"""Every Python block of the README and the manual runs, and what it prints or builds is right."""

import dataclasses
import importlib
import pathlib
import re
import shlex

import numpy as np
import pytest
from conftest import slow_but

import dbr_jax as dbr
from dbr_jax import problems

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def name(page):
    return page.stem


def autocall_by_plain_paths():
    random, correlation = np.random.default_rng(0), 0.5 + 0.5 * np.eye(4)
    noise = random.multivariate_normal(np.zeros(4), correlation, (2, 400_000))
    first, last = 100 * np.exp(np.cumsum(0.03 - 0.25**2 / 2 + 0.25 * noise, axis=0)).min(axis=2)
    at_end = np.exp(-0.06) * np.where(last >= 100, 120, last)
    return np.where(first >= 100, np.exp(-0.03) * 110, at_end).mean()


def swaption_of_the_catalogue():
    """Its u is in basis points, and not in units of the last bond."""
    return dbr.solve(problems.bermudan_swaption().equation).y0 * 1.025**21 / 1e4


WITH_CODE = [page for page in PAGES if blocks(page, "python")]
# Words, and numbers by closed forms, for each page that prints in a block with no assertion.
PRINTED = {
    "README": [4.5902],
    "derivatives": [67.29, 9.556, 0.5358],
    "equations": list(np.exp([-1.0, -1.5, -2.0])),
    "error": ["tolerance_met"],
}
# u(0, x0) of each equation that a page builds and does not solve.
UNSOLVED = {
    "boundaries.equation": lambda: 0.75,
    "contracts.autocall": autocall_by_plain_paths,
    "contracts.convertible": lambda: problems.convertible().reference,
    "contracts.swing": lambda: problems.swing().reference,
    "contracts.plant": lambda: problems.plant().reference,
    "contracts.strip": lambda: problems.put_strip().reference,
    "contracts.swaption": swaption_of_the_catalogue,
}


@pytest.mark.parametrize("page", WITH_CODE, ids=name)
def test_what_a_page_prints_is_checked(page):
    unchecked = [b for b in blocks(page, "python") if "print(" in b and "assert " not in b]
    assert bool(unchecked) == (name(page) in PRINTED)


@pytest.mark.parametrize("page", slow_but(WITH_CODE, PAGES[0], ROOT / "docs/tutorial.md"), ids=name)
def test_python_blocks(page, tmp_path, monkeypatch, capsys):
    solved = []

    def with_small_sizes(solve, arguments, **sizes):
        def run(*given, **named):
            solved.append(given[0])
            config = given[arguments] if len(given) > arguments else dbr.Config()
            unset = {key: size for key, size in sizes.items() if getattr(config, key) is None}
            is_lattice = config.scheme in ("auto", "lattice") and getattr(given[0], "dim", 3) < 3
            if is_lattice or name(page) == "whole_paths":  # Any size would keep to backward passes.
                unset = {}
            elif getattr(given[0], "horizon", 0) == np.inf:  # Its steps span many lifetimes.
                del unset["steps"]
            return solve(*given[:arguments], dataclasses.replace(config, **unset), **named)

        return run

    def noting(expectation):
        def run(equation, **named):
            solved.append(equation)
            return expectation(equation, **named)

        return run

    sizes = {"steps": 8, "paths": 1024, "check_paths": 2048}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(dbr, "solve", with_small_sizes(dbr.solve, 1, **sizes))
    # A calibration magnifies the error of a family, which therefore keeps its paths.
    monkeypatch.setattr(dbr, "solve_family", with_small_sizes(dbr.solve_family, 3, steps=8))
    monkeypatch.setattr(dbr, "expectation", noting(dbr.expectation))
    scope = {"__name__": "page"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), scope)
    printed = capsys.readouterr().out
    numbers = [float(each) for each in re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", printed)]
    for each in PRINTED.get(name(page), ()):
        assert each in printed if isinstance(each, str) else pytest.approx(each, 5e-3) in numbers
    for label, built in scope.items():
        if isinstance(built, dbr.Equation) and not any(built is each for each in solved):
            solution, value = dbr.solve(built), np.array(UNSOLVED[f"{name(page)}.{label}"]())
            assert np.abs(solution.y0 - value).max() <= solution.error + 2e-3 * value.max(), label
    assert solved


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
