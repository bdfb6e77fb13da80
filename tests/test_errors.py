"""Mistakes are named, and ordinary input works."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small, wave, wave_solution

import dbr_jax as dbr


def reward(t, x):
    return 0.0


WRONG_EQUATIONS = [
    ({"x0": [0.0, np.nan]}, "`x0` must be finite"),
    ({"x0": np.zeros((2, 2))}, r"`x0`.*\(2, 2\)"),
    ({"x0": "origin"}, "`x0`"),
    ({"horizon": 0}, "`horizon` must be a positive"),
    ({"process": "brownian"}, "`process`"),
    ({"process": dbr.Brownian(np.ones(3))}, r"`sigma`.*\(2,\).*\(3,\)"),
    ({"process": dbr.Brownian(1, drift=[1, 2, 3])}, "`drift`"),
    ({"process": dbr.GeometricBrownian(0, 0.2), "x0": [1, 0]}, "`x0` must be positive"),
    ({"process": dbr.GeometricBrownian(0, 0.2, np.eye(3))}, "`correlation`"),
    ({"process": dbr.Diffusion(lambda t, x: x[:1], lambda t, x: 1.0)}, "`drift`"),
    ({"terminal": 1.0}, "`terminal` must be a function"),
    ({"terminal": lambda x: jnp.outer(x, x)}, r"`terminal`.*\(2, 2\)"),
    ({"terminal": lambda x: np.exp(x).sum()}, "`terminal`.*jax.numpy"),
    ({"terminal": lambda x: math.exp(x[0])}, "`terminal`.*jax.numpy"),
    ({"driver": lambda t, x, y, z: y if y > 0 else 0}, "`driver`.*jnp.where"),
    ({"driver": lambda t, x, y, z: z}, r"`driver`.*\(2,\)"),
    ({"driver": lambda t, x, y: y}, "`driver` failed"),
    ({"region": (1, -1)}, "`region`"),
    ({"obstacle": lambda t, x: 9.0}, "`terminal` must not be below `obstacle`"),
    ({"obstacle": reward, "terminal": lambda x: x, "driver": None}, r"`obstacle`.*shape \(2,\)"),
    ({"obstacle": reward, "exercise_times": [0.5, 1.5]}, "`exercise_times`.*1.5"),
    ({"exercise_times": [0.5]}, "needs an `obstacle`"),
]


@pytest.mark.core
@pytest.mark.parametrize(("change", "message"), WRONG_EQUATIONS)
def test_a_wrong_equation(change, message):
    with pytest.raises(dbr.InputError, match=message):
        dbr.solve(dataclasses.replace(wave(), **change))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steps": 0}, "`steps` must be a positive integer, found 0"),
        ({"paths": 2.5}, "`paths`"),
        ({"inner_samples": -1}, "`inner_samples`"),
        ({"inner_samples": [4, 4], "steps": 3}, "`inner_samples`"),
        ({"tolerance": np.nan}, "`tolerance`"),
        ({"scheme": "dbr3"}, "dbr2, dbr, rdbr, dbdp1, dbdp2"),
        ({"paths": 10**11}, r"about [\d,.]+ GB"),
    ],
)
def test_a_wrong_config(settings, message):
    with pytest.raises(dbr.InputError, match=message):
        dbr.solve(wave(), dbr.Config(**settings))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [([[1, 0.5], [0.4, 1]], "symmetric"), ([[1, 1.2], [1.2, 1]], "semidefinite")],
)
def test_a_wrong_correlation(matrix, message):
    with pytest.raises(dbr.InputError, match=message):
        dbr.GeometricBrownian(0.0, 0.2, matrix)


def test_an_obstacle_is_never_ignored():
    with pytest.raises(dbr.InputError, match="rdbr"):
        dbr.solve(dataclasses.replace(wave(), obstacle=reward), dbr.Config("dbr"))


@pytest.mark.parametrize(
    ("t", "x", "name"), [(1.5, [0, 0], "t"), (0, [0, 0, 0], "x"), (0, [0, np.inf], "x")]
)
def test_a_wrong_point(solved_wave, t, x, name):
    with pytest.raises(dbr.InputError, match=f"`{name}`"):
        solved_wave.u(t, x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"terminal": lambda x: jnp.log(x[0])}, "`terminal`"),
        ({"process": dbr.Diffusion(lambda t, x: -x, lambda t, x: jnp.sqrt(x - 0.05))}, "`sigma`"),
        ({"driver": lambda t, x, y, z: jnp.log(y - 2)}, "`driver`.*y = "),
        ({"driver": lambda t, x, y, z: jnp.log(y) - 4}, r"step \d+ \(t = .*`driver`.*y = -"),
    ],
)
def test_a_nan_names_its_source(change, message):
    with pytest.raises(dbr.SolverError, match=message):
        dbr.solve(dataclasses.replace(wave(), **change), small())


def test_a_blow_up_is_an_error_and_its_approach_is_not():
    def equation(horizon):  # u = 1 / (1 − (T − t))
        return dbr.Equation(dbr.Brownian(2**0.5), 0, horizon, lambda x: 1, lambda t, x, y, z: y**2)

    config = dbr.Config(paths=256, iterations=10, check_paths=256)
    assert dbr.solve(equation(0.5), config).y0 == pytest.approx(2.0, rel=1e-3)
    with pytest.raises(dbr.SolverError, match=r"blew up at step \d+ \(t = .*`driver`"):
        dbr.solve(equation(1.2), config)


def test_plain_python_input():
    equation = dbr.Equation(dbr.Brownian(1), 2, 1, lambda x: x[0], lambda t, x, y, z: 3)
    solution = dbr.solve(equation, small())
    assert solution.y0 == pytest.approx(5, abs=1e-3)
    np.testing.assert_allclose(solution.u(1, [1, 2]), [1, 2], atol=1e-6)


def test_the_residual_finds_a_sign_and_a_factor():
    assert dbr.residual(wave(), wave_solution) < 1e-5
    assert dbr.residual(wave(push=-0.3), wave_solution).pde > 0.1
    assert dbr.residual(dataclasses.replace(wave(), process=dbr.Brownian(2)), wave_solution) > 0.1
    assert dbr.residual(wave(level=3.0), wave_solution).terminal > 0.1
