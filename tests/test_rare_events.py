"""Answers that come from paths which plain sampling never draws."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import plan_for, small
from scipy.stats import norm

import dbr_jax as dbr

pytestmark = pytest.mark.filterwarnings("ignore:the gradient is about")


def digital(above, below=-1e4):
    def payoff(x):
        return jnp.where((x[0] > above) | (x[1] < below), 1.0, 0.0)

    return dbr.Equation(dbr.Brownian(1.0), [0.0, 0.0], 1.0, payoff)


def assert_holds(solution, chance):
    assert solution.status == "ok"
    assert abs(solution.y0 - chance) <= solution.error < 0.03 * chance


@pytest.mark.core
@pytest.mark.parametrize(("above", "below"), [(3.7, -1e4), (6.0, -1e4), (5.0, -5.3)])
def test_a_far_digital(above, below):
    assert_holds(dbr.solve(digital(above, below), small()), norm.sf(above) + norm.cdf(below))


def test_the_derivative_of_a_rare_chance():
    slope = jax.grad(lambda above: dbr.solve(digital(above), small()).y0)(5.0)
    assert slope == pytest.approx(-norm.pdf(5.0), rel=0.05)


def test_nothing_found_is_said_and_a_plain_zero_is_not():
    with pytest.warns(dbr.AccuracyWarning, match="no path found anything"):
        assert dbr.solve(digital(1e4), small()).status == "unreliable"
    nothing = dataclasses.replace(digital(0.0), terminal=lambda x: 0.0)
    assert dbr.solve(nothing, small()).status == "ok"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the error bound")
def test_a_rare_chance_under_a_nonlinear_driver():
    solution = dbr.solve(discounted_if_positive(digital(5.0)), dbr.Config("dbr2"))
    chance = np.exp(-0.5) * norm.sf(5.0)
    assert abs(solution.y0 - chance) <= min(solution.error, 0.1 * chance)


def discounted_if_positive(equation):
    return dataclasses.replace(equation, driver=lambda t, x, y, z: -jnp.maximum(y, 0) / 2)


def test_a_driver_is_linear_only_if_it_is_so_from_zero_to_the_farthest_payoff():
    jackpot = dataclasses.replace(digital(0.0), terminal=lambda x: x[1] + 1e8 * (x[0] > 5))
    capped = dataclasses.replace(jackpot, driver=lambda t, x, y, z: -jnp.minimum(y, 100))
    positive = dataclasses.replace(digital(0.0), terminal=lambda x: 100 + x[0])
    assert plan_for(dataclasses.replace(jackpot, driver=lambda t, x, y, z: -y)).profile.linear
    for equation in (capped, *map(discounted_if_positive, (digital(5.0), positive))):
        assert not plan_for(equation).profile.linear
