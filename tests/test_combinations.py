"""Walks the manual's table of what combines with what: each cell is right, or refused by name."""

import dataclasses
import pathlib

import jax
import manufactured
import numpy as np
import pytest
from conftest import slow_but, small
from manufactured import NUMBERS, X0

import dbr_jax as dbr

PAGE = pathlib.Path(__file__).parents[1] / "docs" / "combinations.md"
NAMES = {
    "absorbing": "boundary",
    "reflecting": "boundary",
    "stationary": "horizon",
    "coupled": "Coupled",
    "hessian": "hessian_driver",
    "controlled": "Controlled",
    "confined": "Confined",
}
# Between them these hold every pair of parts that the table allows.
SOLVED = [
    "absorbing reflecting events jumps obstacle constraint coupled hessian",
    "absorbing reflecting events jumps obstacle constraint controlled",
    "absorbing reflecting stationary jumps system obstacle constraint",
    "absorbing stationary coupled hessian",
    "stationary controlled volatile",
    "events system coupled",
]
# With these, which regression solves by collocation.
COLLOCATED = [
    "absorbing jumps obstacle constraint controlled system impulses confined",
    "reflecting stationary average jumps controlled system impulses confined",
    "reflecting stationary average coupled hessian impulses",
]
ON_LATTICE_ONLY = ["events controlled impulses confined absorbing"]


def cells(verdict):
    lines = [line for line in PAGE.read_text().splitlines() if line.startswith("|")]
    head, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return [
        (r[0], name) for r in rows for name, cell in zip(head, r, strict=True) if cell == verdict
    ]


@pytest.mark.parametrize(("part", "other"), cells("no"))
def test_a_refusal_names_its_part(part, other):
    parts, name = [part, other], NAMES.get(part, part)
    if "average" in parts:
        parts += ["stationary"]
    if "confined" in parts:
        parts += ["controlled"] if "paper" in other else ["impulses"]
    if parts[:2] == ["stationary", "paper schemes"]:
        parts, name = [*parts, "absorbing"], "boundary|horizon"
    with pytest.raises(dbr.InputError, match=name):
        dbr.solve(
            manufactured.equation(parts), small(scheme="rdbr" if "paper" in other else "dbr2")
        )


def test_every_allowed_pair_is_in_some_case():
    """`test_lattice` and `test_long_run` solve them all. Most are slow tests."""
    solved = [{*parts.split(), "derivatives"} for parts in SOLVED + COLLOCATED + ON_LATTICE_ONLY]
    allowed = cells("yes") + cells("lattice")
    pairs = [{*cell} for cell in allowed if "paper schemes" not in cell]  # See test_schemes.
    assert len(pairs) > 20 and all(any(pair <= parts for parts in solved) for pair in pairs)


@pytest.mark.parametrize("parts", slow_but(SOLVED, "stationary controlled volatile"))
def test_parts_are_right_together(parts, tmp_path, saved_steps, lowered_for_cuda):
    parts = parts.split()
    equation, u = manufactured.equation(parts), manufactured.solution(parts)
    assert dbr.residual(equation, u) < (0.03 if "jumps" in parts else 1e-4)
    assert dbr.residual(equation, lambda t, x: u(t, 1.2 * x)) > 0.1

    config = small(
        steps=32 if "stationary" in parts and "obstacle" in parts else 24,
        inner_samples=16,
        checkpoint_dir=tmp_path,
    )
    found = dbr.sensitivities(lambda n: manufactured.equation(parts, n), NUMBERS, config)
    solution, truth = found.solution, dict.fromkeys(NUMBERS, 0.0) | {"height": u(0.0, X0) - 1}
    for name, slope in truth.items():
        assert np.all(abs(found.grad[name] - slope) <= found.error[name] + 1e-4), name
        assert np.all(found.error[name] < 0.06), name
    assert solution.status == "ok"
    assert {"fit_residual", "model_expand", "advance"} <= {
        n.split(".")[-1] for n in lowered_for_cuda
    }
    assert np.abs(solution.y0 - u(0.0, X0)).max() <= solution.error < 0.01
    x = np.linspace(0.7, 1.7, 9)[:, None]
    np.testing.assert_allclose(solution.u(0.3, x), jax.vmap(u, (None, 0))(0.3, x), atol=0.01)
    assert solution.field_error["grad"] < (0.1 if {"stationary", "obstacle"} <= {*parts} else 0.07)

    solution.save(tmp_path / "u.dbr")
    np.testing.assert_array_equal(
        dbr.load(tmp_path / "u.dbr", equation).u(0.3, x), solution.u(0.3, x)
    )
    for name in ("boundary", "jumps", "hessian_driver", "constraint"):
        # A stationary Coupled process starts from the boundary's values, and shows their loss too.
        if getattr(equation, name) is not None:
            with pytest.raises(dbr.InputError, match=f"`({name}|process)` differs"):
                dbr.load(tmp_path / "u.dbr", dataclasses.replace(equation, **{name: None}))
    saved_steps.clear()
    np.testing.assert_allclose(dbr.solve(equation, config).y0, solution.y0, rtol=1e-6)
    assert not saved_steps
