"""Answers that come from paths which plain sampling never draws."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small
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


def test_a_small_answer_of_one_sign_is_judged_against_itself():
    """No paths that read no model can take the mean for a nonlinear driver."""
    equation = dataclasses.replace(digital(4.0), driver=lambda t, x, y, z: -(y**2) / 100)
    with pytest.warns(dbr.AccuracyWarning):
        solution = dbr.solve(equation, small())
    assert solution.status == "unreliable" or np.isclose(solution.y0, norm.sf(4.0), rtol=0.05)
