"""Answers that neither points near x0 nor a local search would give, with several states."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small
from scipy.stats import norm

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.dynamics.hamiltonian import Hamiltonian
from dbr_jax.problems import term_structures
from dbr_jax.problems.decisions import EMPTY_GAS_STORE

REGRESSION = dbr.Config(scheme="dbr2")


def assert_right(solution, value, size=None):
    size = np.abs(value).max() if size is None else size
    assert solution.status == "ok"
    assert np.abs(solution.y0 - np.asarray(value)).max() <= solution.error < 0.02 * size


ROUGH_COSTS = {
    "setup_cost": ({}, [0.0]),
    "tariff": ({}, [-1.0]),
    "tied_actions": ({"actions": 3}, [-2 / 3] * 3),
    "large_units": ({"unit": 1e6}, [-1e6]),
    "narrow_dip": ({}, [1.2986]),
}


@pytest.mark.parametrize("name", ROUGH_COSTS)
def test_the_best_action_is_found_whatever_its_cost(name):
    numbers, best = ROUGH_COSTS[name]
    benchmark = problems.get(name, **numbers)
    hamiltonian, x = Hamiltonian.of(benchmark.equation)[0], jnp.zeros(6)
    gradient = jax.grad(benchmark.exact, 1)(0.0, x)
    slopes = np.outer(1 + 1e-4 * np.arange(32), gradient)  # One alone may be lucky.
    search = jax.vmap(lambda h, slope: h.best(0.0, x, slope, None), (None, 0))
    found = jax.jit(search)(hamiltonian, slopes)
    np.testing.assert_allclose(found, np.tile(best, (32, 1)), rtol=0.01, atol=1e-3)


@pytest.mark.slow
def test_actions_that_only_the_check_finds_improve_the_policy():
    """The dip of the cost opens only beyond where the noise alone takes the paths."""

    def cost(t, x, a):
        return a[0] ** 2 / 2 - 4 * (x.mean() > 1) * jnp.exp(-(((a[0] - 1.3) / 0.05) ** 2) / 2)

    process = dbr.Controlled(
        lambda t, x, a: jnp.zeros(6) + 4.0, lambda t, x, a: 0.1, cost, ([-3.0], [3.0])
    )
    solution = dbr.solve(dbr.Equation(process, np.zeros(6), 1.0, lambda x: x.mean()), REGRESSION)
    a = np.linspace(1, 1.5, 5001)
    least = np.min(a**2 / 2 - 4 * np.exp(-(((a - 1.3) / 0.05) ** 2) / 2))
    assert abs(solution.y0 - (4 + 0.75 * least)) <= solution.error < 0.1
    assert solution.policy(0.6, np.full(6, 2.4))[0] == pytest.approx(1.3, abs=0.01)


def test_a_chain_of_decisions_that_is_closed_near_x0():
    benchmark = problems.gated_chain()
    assert_right(dbr.solve(benchmark.equation, small(scheme="dbr2")), benchmark.reference)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the gradient is about")
def test_a_rare_payoff_lies_within_the_bounds_of_an_option():
    """Stopping for the call's own payoff never pays, so the value is the European one."""
    call = problems.rare_nonlinear()
    payoff = lambda t, x: jnp.maximum(jnp.exp(jnp.log(x).mean()) - 100, 0) / 2  # noqa: E731
    equation = dataclasses.replace(
        call.equation,
        driver=lambda t, x, y, z: -0.05 * y,
        obstacle=payoff,
        exercise_times=[0.25, 0.5, 0.75],
    )
    solution = dbr.solve(equation, REGRESSION)
    assert_right(solution, call.reference)
    bounds = solution.bounds()
    assert bounds.lower - 3 * bounds.lower_se < call.reference < bounds.upper + 3 * bounds.upper_se


@pytest.mark.filterwarnings("ignore:the gradient is about")
@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1.0, 0), (0.1, 0), (1.0, 1)])
def test_a_short_change_of_the_volatility(shape):
    benchmark = problems.earnings_day(2, *shape)
    assert_right(
        dbr.solve(benchmark.equation, small(scheme="dbr2", steps=None)), benchmark.reference
    )


@pytest.mark.slow
def test_derivatives_in_the_entries_of_a_table():
    found = dbr.sensitivities(
        term_structures.put_on_table, term_structures.skewed_table(), REGRESSION
    )
    for entry, vega in term_structures.VEGAS.items():
        assert abs(found.grad[entry] - vega) <= found.error[entry] + 1e-3, entry
        assert abs(found.grad[entry] - vega) < 0.02 * max(term_structures.VEGAS.values()), entry


def relative_error(solution, exact, t):
    x = dbr.simulate(solution.equation, t, 4096, seed=1)
    errors = solution.grad(t, x) - exact(t, x)
    return np.sqrt(np.sum(errors**2) / np.sum(exact(t, x) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-3, 0.0])
def test_the_gradient_in_a_quiet_state_is_learned(noise):
    benchmark = problems.quiet_state(noise=noise)
    solution = dbr.solve(benchmark.equation, REGRESSION)
    exact = lambda t, x: benchmark.field(t, x)[1]  # noqa: E731
    error = max(relative_error(solution, exact, t) for t in np.linspace(0.02, 0.98, 25))
    assert error < 0.05 and error / 2 < solution.field_error["grad"] < max(2 * error, 0.005)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the gradient is about")
def test_the_stated_error_of_a_far_delta():
    process = dbr.GeometricBrownian(0.0, 0.2)
    equation = dbr.Equation(process, 100.0, 1.0, lambda x: jnp.maximum(x[0] - 190, 0))

    def delta(t, x):
        deviation = 0.2 * (1 - t) ** 0.5
        return norm.cdf(np.log(x / 190) / deviation + deviation / 2)

    solution = dbr.solve(equation, REGRESSION)
    error = max(relative_error(solution, delta, t) for t in (0.1, 0.5, 0.8))
    assert 0.5 < solution.field_error["grad"] / error < 2


@pytest.mark.slow
def test_an_update_that_pads_with_infinities():
    solution = dbr.solve(problems.gas_storage(days=52).equation, REGRESSION)
    empty = EMPTY_GAS_STORE[52]
    assert abs(solution.y0[0] - empty) <= min(solution.error, 0.02 * empty)
