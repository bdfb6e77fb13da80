"""Input as people type it, and in any units."""

import dataclasses
import datetime
import os
import pathlib
import subprocess
import sys

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import small, wave
from scipy.stats import norm

import dbr_jax as dbr

NAMES = ["a", "b", "c"]
CORRELATION = np.array([[1, 0.8, 0], [0.8, 1, 0.3], [0, 0.3, 1]])


@pytest.mark.core
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"terminal": lambda x: x[0] + np.random.normal()}, "`terminal`.*`np.random`"),
        ({"terminal": lambda x: x[2]}, "`terminal` uses the index 2 on an axis of length 2"),
        ({"terminal": lambda x: x[-3]}, "index -3"),
        ({"driver": lambda t, x, y, z: z[np.array([0, 2])].sum()}, "`driver` uses the index 2"),
        ({"events": [dbr.Event(0.5, lambda x: x.at[2].set(0.0))]}, "move` uses the index 2"),
        ({"terminal": lambda x: x @ pd.Series([1.0, 2.0])}, "pandas"),
        ({"x0": [1e40, 0]}, "`x0`.*too large"),
        ({"horizon": datetime.timedelta(days=30)}, "`horizon`.*timedelta"),
        ({"horizon": np.timedelta64(30, "D")}, "`horizon`.*timedelta"),
        ({"events": (dbr.Event(0.5) for _ in range(10**9))}, "at most 20,000"),
        ({"obstacle": jnp.add, "exercise_times": np.linspace(0, 1, 10**6)}, "at most 20,000"),
    ],
)
def test_a_silent_mistake_is_named(change, message):
    with pytest.raises(dbr.InputError, match=message):
        dbr.solve(dataclasses.replace(wave(), **change))


def test_a_huge_dimension_is_refused_before_its_functions_are_called():
    def inside(x):
        raise AssertionError

    equation = dbr.Equation(
        dbr.Brownian(1), np.zeros(10**7), 1, jnp.sum, boundary=dbr.Reflecting(inside)
    )
    with pytest.raises(dbr.InputError, match="10,000,000 states"):
        dbr.solve(equation)


def test_labels_are_matched_to_those_of_x0():
    def points(x0, volatility, correlation):
        process = dbr.GeometricBrownian(0.0, volatility, correlation)
        return dbr.simulate(dbr.Equation(process, x0, 1.0, jnp.sum), 1.0, 8)

    table = pd.DataFrame({"spot": [1.0, 2.0, 3.0], "volatility": [0.1, 0.2, 0.3]}, NAMES)
    x0 = table.assign(ticker=NAMES).T.loc["spot"]  # A row of a mixed table holds objects.
    matrix = (
        pd.DataFrame(CORRELATION, NAMES, NAMES).astype("Float64").loc[["c", "a", "b"], NAMES[::-1]]
    )
    expected = points([1, 2, 3], [0.1, 0.2, 0.3], CORRELATION)
    np.testing.assert_array_equal(points(x0, table.volatility[::-1], matrix), expected)
    with pytest.raises(dbr.InputError, match="labels of `correlation`"):
        points([1, 2, 3], table.volatility[::-1], matrix)


def test_a_users_own_folder_of_experiments_is_found_too(tmp_path):
    (tmp_path / "experiments").mkdir()
    (tmp_path / "experiments" / "mine.py").write_text(
        "import experiments.harness.tables; print('both')"
    )
    environment = os.environ | {"PYTHONPATH": str(pathlib.Path(dbr.__file__).parents[1])}
    command = [sys.executable, "-m", "experiments.mine"]
    assert subprocess.check_output(command, cwd=tmp_path, env=environment).strip() == b"both"


def digital_in(rate_unit, index_unit, money, year):
    """On a rate, beside a correlated index."""
    units = np.array([rate_unit, index_unit])
    sigma = units[:, None] * np.array([[0.01, 0], [0.6, 0.8]]) / year**0.5
    equation = dbr.Equation(
        dbr.Brownian(sigma),
        units * [0.03, 4.0],
        year,
        lambda x: money * (jnp.where(x[0] > 0.035 * rate_unit, 1.0, 0.0) + x[1] / index_unit / 10),
        lambda t, x, y, z: -0.1 / year * y,
    )
    solution = dbr.solve(equation, small(inner_samples=16))
    return (
        solution.y0 / money,
        solution.error / money,
        solution.grad(0, equation.x0) * units / money,
    )


@hypothesis.settings(max_examples=4, deadline=None, derandomize=True, database=None)
@hypothesis.given(st.tuples(*[st.sampled_from([1e-4, 1e4, 1.0])] * 4))
@hypothesis.example((1.0, 1e4, 1.0, 1.0))
@pytest.mark.slow
def test_units_change_no_relative_result(units):
    y0, error, slopes = plain = digital_in(1.0, 1.0, 1.0, 1.0)
    assert abs(y0 - np.exp(-0.1) * (norm.sf(0.5) + 0.4)) <= error < 2e-3
    assert slopes[0] == pytest.approx(np.exp(-0.1) * 100 * norm.pdf(0.5), rel=0.02)
    np.testing.assert_allclose(np.hstack(digital_in(*units)), np.hstack(plain), rtol=1e-3)


def angle(function):
    def equation(second):
        return dbr.Equation(dbr.Brownian(1.0), [-1.0, second], 1.0, lambda x: function(x[1], x[0]))

    return dbr.sensitivities(equation, 0.3, small())


@pytest.mark.slow
def test_a_jump_that_no_comparison_makes_is_right_or_refused():
    found = angle(jnp.arctan2)
    assert abs(found.grad - 1.631) <= found.error + 5e-4 < 0.1
    with pytest.raises(dbr.InputError, match="`terminal` jumps where no comparison"):
        angle(lambda height, width: jnp.log(jax.lax.complex(width, height)).imag)


@pytest.mark.core
def test_a_root_finder_compiles_once(compilations):
    def drift(t, x):
        def cube(y):
            return y**3 - x[0]

        return jax.lax.custom_root(cube, 1.0, lambda f, y: jnp.cbrt(x[0]), lambda g, y: y / g(1.0))

    for _ in range(2):
        compilations.clear()
        dbr.simulate(
            dbr.Equation(dbr.Diffusion(drift, lambda t, x: 0.1), 1.0, 1.0, jnp.sum), 0.01, 8
        )
    assert not compilations
