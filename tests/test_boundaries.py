"""Absorbing and reflecting boundaries, and problems with no horizon."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import plan_for, small
from scipy.stats import norm

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.parts.bind import bind
from dbr_jax.stepping.transition import TRUE_LAW, step_paths


def bounded(boundary, x0=0.5, horizon=1.0, driver=None):
    terminal = None if horizon == math.inf else jnp.sum
    return dbr.Equation(dbr.Brownian(1.0), x0, horizon, terminal, driver, boundary=boundary)


def one_step(equation):
    """Of length one from x0, for evenly spread noises."""
    problem, noise = bind(equation), norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    return step_paths(problem, TRUE_LAW, 0.0, 1.0, problem.x0 + 0 * noise, noise, None, None, None)


@pytest.mark.parametrize(
    ("level", "prices"), [(95, (9.0246, 6.7924, 4.8759)), (105, (2.6789, 2.3580, 2.3453))]
)
def test_the_closed_form_gives_haugs_prices(level, prices):
    found = [problems.barrier(strike, level).reference for strike in (90, 100, 110)]
    np.testing.assert_allclose(found, prices, atol=1e-4)


@pytest.mark.slow
def test_a_knock_out_whose_data_jump_at_the_horizon():
    benchmark = problems.barrier(strike=90, level=105)
    solution = dbr.solve(benchmark.equation, small())
    assert abs(solution.y0 - 2.6789) <= solution.error + 5e-5 < 2e-3 * 2.6789
    x = np.array([[90.0], [100.0], [104.9]])
    value, delta = benchmark.field(0.1, x)
    np.testing.assert_allclose(solution.u(0.1, x), value, atol=0.02)
    np.testing.assert_allclose(solution.grad(0.0, x), benchmark.field(0.0, x)[1], atol=0.01)
    np.testing.assert_allclose(solution.u(0.3, [104.9999, 105.0, 130.0]), 3.0, atol=1e-3)
    checked = solution.check(0.1, 100.0)
    assert abs(checked.u - value[1]) <= checked.u_error < 0.025
    assert abs(checked.grad - delta[1]) <= checked.grad_error < 0.01


@pytest.mark.parametrize("inside", [lambda x: x, lambda x: jnp.expm1(x / 4), lambda x: x * (9 - x)])
def test_one_long_step_misses_no_crossing(inside):
    ((chance, lived, spot, *_),) = one_step(bounded(dbr.Absorbing(inside, 0.0))).exits
    assert chance.mean() == pytest.approx(2 * norm.sf(0.5), rel=4e-3)
    # The mean of the time of a hit before 1, by integrating its density.
    assert (chance * lived).mean() == pytest.approx(norm.pdf(0.5) - 0.5 * norm.sf(0.5), rel=0.02)
    assert chance @ np.abs(spot[:, 0]) / chance.sum() < 2e-3


@pytest.mark.core
@pytest.mark.parametrize(
    ("inside", "faces"),
    [
        (lambda x: 1 - jnp.abs(x).max(), 3),
        (lambda x: jnp.minimum((x + 1).min(), (1 - x).min()), 6),
        (lambda x: 1 - jnp.linalg.norm(x, jnp.inf) ** 2, 4),  # Its maximum starts from zero.
        (lambda x: jnp.abs(x).max() - 0.1, 1),  # A union, whose members are no faces.
    ],
)
def test_a_minimum_is_taken_apart_into_faces(inside, faces):
    problem = bind(bounded(dbr.Reflecting(inside), x0=[0.5, 0.2, -0.3]))
    assert len(problem.levels(problem.x0)) == faces


def test_simulated_paths_respect_their_boundaries():
    x = dbr.simulate(bounded(dbr.Absorbing(lambda x: x, 0.0)), 1.0, 20000)
    assert np.mean(np.abs(x) < 1e-4) == pytest.approx(2 * norm.sf(0.5), abs=0.012)
    x = dbr.simulate(bounded(dbr.Reflecting(lambda x: x), x0=[0.0, 0.0]), 1.0, 20000)
    assert x.min() >= 0 and x.mean() == pytest.approx((2 / np.pi) ** 0.5, rel=0.02)


def test_a_basket_with_a_barrier_keeps_its_one_direction():
    model = plan_for(problems.knock_out_basket(dim=5).equation).model
    assert model.closed and model.rank == 1


def test_a_stationary_horizon_follows_the_slowest_decay():
    problem = bind(bounded(dbr.Absorbing(lambda x: 1 - x**2, 1.0), 0.0, math.inf)).completed()
    assert problem.horizon * np.pi**2 / 8 == pytest.approx(7.5, rel=0.15)


@pytest.mark.parametrize(
    ("boundary", "driver"),
    [
        (dbr.Absorbing(lambda x: 1 - x**2, 0.0), lambda t, x, y, z: 1 + 2 * y),
        (dbr.Absorbing(lambda x: x, 0.0), lambda t, x, y, z: 1.0),
        (dbr.Reflecting(lambda x: 1 - x**2), lambda t, x, y, z: 1.0),
    ],
)
def test_a_stationary_problem_with_no_bounded_solution(boundary, driver):
    with pytest.raises(dbr.InputError, match="no bounded solution"):
        dbr.solve(bounded(boundary, horizon=math.inf, driver=driver))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": -1.0}, "`x0` must lie within the domain"),
        ({"x0": 0.0}, "`x0` must lie within the domain"),
        ({"boundary": dbr.Absorbing(lambda x: x > 0, 0.0)}, "`inside` must fall smoothly"),
        (
            {"boundary": dbr.Absorbing(lambda x: x, lambda t, x: jnp.zeros(3))},
            "`value` must return a scalar",
        ),
        ({"boundary": lambda x: x}, "must be an Absorbing, a Reflecting"),
        ({"horizon": math.inf}, "has no `terminal`"),
        ({"horizon": math.inf, "terminal": None, "boundary": None}, "needs an Absorbing"),
        ({"horizon": math.inf, "terminal": None, "driver": lambda t, x, y, z: t}, "depend on t"),
        ({"terminal": None}, "`terminal` must be a function"),
        (
            {"boundary": dbr.Reflecting(lambda x: x), "events": [dbr.Event(0.5, lambda x: x - 1)]},
            "leads out of the reflecting domain",
        ),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(dbr.InputError, match=message):
        dbr.solve(dataclasses.replace(bounded(dbr.Absorbing(lambda x: x, 0.0)), **change))


def test_one_long_step_against_a_reflecting_boundary_feels_its_drift():
    equation = dataclasses.replace(
        bounded(dbr.Reflecting(lambda x: x), x0=0.0), process=dbr.Brownian(1.0, -0.2)
    )
    # It has the law of the running maximum of the free motion. A plain mirror gives 0.81.
    levels = np.linspace(0, 8, 4001)
    above = norm.sf(levels + 0.2) + np.exp(-0.4 * levels) * norm.sf(levels - 0.2)
    assert one_step(equation).x.mean() == pytest.approx(above[1:].sum() / 500, abs=0.015)
