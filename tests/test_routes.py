"""Which of the lattice and the regression answers."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import wave, wave_y0

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.lattice import first_levels, solver
from dbr_jax.solving import routes


class Regressing(Exception):
    pass


@pytest.fixture
def route_of(monkeypatch):
    """The scheme that is begun. Neither is run."""

    def regress(equation, problem, config, started, may_train, start):
        raise Regressing(config.scheme)

    def survey(*given):
        raise Regressing("lattice")

    def route(equation, **settings):
        with pytest.raises(Regressing) as caught:
            dbr.solve(equation, dbr.Config(**settings))
        return caught.value.args[0]

    monkeypatch.setattr(routes, "run_solver", regress)
    monkeypatch.setattr(solver, "Survey", survey)
    return route


def heat(dim):
    return dbr.Equation(dbr.Brownian(1.0), np.zeros(dim), 1.0, lambda x: x @ x)


@pytest.mark.core
def test_the_count_of_continuous_states_decides(route_of):
    assert [route_of(heat(dim)) for dim in (1, 3, 4, 100)] == ["lattice"] * 2 + ["dbr2"] * 2
    assert route_of(heat(4), scheme="lattice") == "lattice"
    flag = dbr.Event(0.5, lambda x: x.at[3].set(x[0] > 0))
    flagged = dataclasses.replace(heat(4), process=dbr.Brownian([1, 1, 1, 0]), events=[flag])
    assert route_of(flagged) == "lattice"


@pytest.mark.parametrize(
    ("settings", "scheme"),
    [
        ({"paths": 1024}, "dbr2"),
        ({"steps": 4}, "dbr2"),
        ({"scheme": "dbr2"}, "dbr2"),
        ({"scheme": "dbdp1"}, "dbdp1"),
        ({"seed": 3, "tolerance": 1e-3, "time_limit": 60}, "lattice"),
    ],
)
def test_a_size_of_the_regression_asks_for_it(route_of, settings, scheme):
    assert route_of(heat(1), **settings) == scheme


def test_a_lattice_that_does_not_fit_gives_way_or_is_refused(monkeypatch):
    monkeypatch.setattr(first_levels, "device_memory", lambda: 1e4)
    with pytest.raises(dbr.InputError, match="does not fit in the memory"):
        dbr.solve(wave(), dbr.Config("lattice"))
    solution = dbr.solve(wave())
    assert solution.config.scheme == "dbr2" and abs(solution.y0 - wave_y0()) <= solution.error


@pytest.mark.slow
def test_a_lattice_that_is_too_dear_gives_way():
    benchmark = problems.consumption()
    solution = dbr.solve(benchmark.equation)
    assert solution.config.scheme == "dbr2"
    assert abs(solution.y0 - benchmark.reference) <= solution.error


def test_a_fault_where_no_path_goes_is_none():
    """The rate is negative below zero, where the drift never lets the state go."""
    process = dbr.Brownian(0.0, drift=1.0)
    jumps = dbr.Jumps(lambda t, x: x[0], lambda key, t, x: x + 1)
    solution = dbr.solve(dbr.Equation(process, 0.5, 1.0, jnp.sum, jumps=jumps))
    assert solution.config.scheme == "lattice"
    assert solution.y0 == pytest.approx(1.5 * math.e - 1, rel=1e-4)
