"""Systems whose components are separate trades."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import plan_for, planner_for, small, wave_solution
from scipy import special

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.checking.answer import Answer, FieldError
from dbr_jax.checking.combination import ValueEstimate, combine
from dbr_jax.sizes import refinement

BOOK = problems.basket_book(12)


@pytest.fixture(scope="module")
def solved():
    return dbr.solve(BOOK.equation, small())


def test_each_trade_is_right_and_bounded_on_its_own_scale(solved):
    exact = np.array(BOOK.reference)
    assert exact.max() > 1e3 * exact.min() and solved.errors.max() == solved.error
    assert np.all(np.abs(solved.y0 - exact) <= 1.5 * solved.errors + 2e-6 * exact)
    assert np.all(solved.errors < 2e-3 * exact)
    x = dbr.simulate(solved, 0.5, 64)
    slopes = BOOK.field(0.5, x)[1]
    misses = np.linalg.norm(solved.grad(0.5, x) - slopes, axis=(0, 2))
    assert np.all(misses < 0.02 * np.linalg.norm(slopes, axis=(0, 2)))


def test_a_book_opens_from_its_file_and_its_paths_collect_its_values(solved, tmp_path):
    solved.save(tmp_path / "book.dbr")
    loaded, x = dbr.load(tmp_path / "book.dbr", BOOK.equation), np.linspace(95, 105, 10)
    np.testing.assert_array_equal(loaded.errors, solved.errors)
    np.testing.assert_array_equal(loaded.u(0.3, x), solved.u(0.3, x))
    paths = loaded.paths([0.5, 1.0], 8000)
    np.testing.assert_allclose(paths.total.mean(axis=0), solved.y0, rtol=0.1)
    np.testing.assert_allclose(paths.discount[3, :, 5], np.exp([-0.015, -0.03]), rtol=1e-5)


@pytest.mark.slow
def test_the_work_and_the_probe_grow_no_faster_than_the_book():
    few, many = (problems.basket_book(size).equation for size in (12, 48))
    assert plan_for(many, small()).work < 4 * plan_for(few, small()).work
    assert planner_for(many).probe.samples.driver.in_z.shape[1:] == (48, 1, 10)


def test_a_trade_on_two_ridges_keeps_the_splines_of_all():
    def terminal(x):
        return BOOK.equation.terminal(x).at[0].set(jnp.abs(x[0] - 100) + jnp.abs(x[9] - 100))

    assert plan_for(BOOK.equation).model.has_own_splines
    assert not plan_for(dataclasses.replace(BOOK.equation, terminal=terminal)).model.has_own_splines


def test_a_small_trade_that_is_rough_asks_for_another_pass_and_takes_the_better_estimate():
    plan = plan_for(BOOK.equation)
    value, zeros = np.array(BOOK.reference), np.zeros(12)
    field = FieldError(1e-4, 1e-4, {"time_step": 0.0, "approximation": 0.0, "estimation": 1e-4})
    errors = value * np.where(value == value.min(), 0.05, 1e-5)
    answer = Answer(value, zeros, zeros, errors, zeros, None, field)
    assert refinement.is_poor(plan, answer) and refinement.excess(dbr.Config(), plan, answer, 0.0)
    each = [
        ValueEstimate(m, value, zeros, e, zeros) for m, e in (("a", errors), ("b", value / 1e3))
    ]
    np.testing.assert_allclose(combine(answer, each).errors, np.minimum(errors, value / 1e3))


@pytest.mark.slow
def test_a_lattice_bounds_a_small_trade_on_its_own_scale():
    amounts = np.array([1e6, 1e-3])
    process = dbr.GeometricBrownian(0.0, 0.2)
    book = dbr.Equation(process, 1.0, 1.0, lambda x: amounts * jnp.maximum(x[0] - 1, 0))
    solution, exact = dbr.solve(book), amounts * (2 * special.ndtr(0.1) - 1)
    assert np.all(np.abs(solution.y0 - exact) <= solution.errors)
    assert np.all(solution.errors < 1e-3 * exact)


def test_the_discount_factor_under_a_random_rate_prices_the_bond():
    """The rate is a Brownian motion, so the bond is worth exp(−r t + σ² t³ / 6)."""
    bond = dbr.Equation(dbr.Brownian(0.1), 0.05, 2.0, lambda x: 1.0, lambda t, x, y, z: -x[0] * y)
    solution, times = dbr.solve(bond), np.array([0.0, 1.0, 2.0])
    paths = solution.paths(times, 20_000)
    exact = np.exp(-0.05 * times + 0.01 * times**3 / 6)
    np.testing.assert_allclose(paths.discount.mean(axis=0), exact, rtol=4e-3)
    np.testing.assert_allclose(paths.discount[:, -1], paths.total, rtol=1e-4)
    np.testing.assert_allclose((paths.discount * paths.u).mean(axis=0), solution.y0, rtol=4e-3)
    assert isinstance(solution.errors, float) and solution.errors == solution.error


def test_check_takes_a_batch_of_points_and_times(solved_wave):
    t, x = np.array([0.2, 0.6, 1.0]), np.array([[0.1, 0.0], [0.3, 0.4], [0.0, 0.2]])
    found = solved_wave.check(t, x)
    assert found.u.shape == found.u_error.shape == (3,) and found.grad.shape == (3, 2)
    np.testing.assert_allclose(found.u, wave_solution(t, x), atol=2e-3)
    assert solved_wave.check(0.6, x[1]).u == found.u[1]
