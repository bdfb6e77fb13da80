"""An equation that varies along one direction is solved in one state, and read in all of them."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import plan_for, small

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.parts.bind import bind
from dbr_jax.planning import single_index

DIM = 8
DIRECTION = np.linspace(-0.3, 0.6, DIM)
SIGMA, DRIFT = np.linspace(0.5, 1.2, DIM), np.linspace(0.3, -0.2, DIM)
PUSH = np.linspace(0.1, 0.5, DIM)  # It is not along the direction.
RIDGE = dbr.Equation(
    dbr.Brownian(SIGMA, DRIFT),
    np.linspace(0, 1, DIM),
    1.0,
    terminal=lambda x: jnp.cos(DIRECTION @ x),
    driver=lambda t, x, y, z: -y / 2 + PUSH @ z,
)


def is_restated(equation):
    return single_index.applies(bind(equation), plan_for(equation).model)


def test_u_and_its_gradient_hold_in_every_state():
    assert is_restated(RIDGE)
    solution, x = dbr.solve(RIDGE, small()), dbr.simulate(RIDGE, 0.5, 64)
    speed, variance = DIRECTION @ (DRIFT + SIGMA * PUSH), np.sum((SIGMA * DIRECTION) ** 2)

    def exact(left, x):
        size, phase = np.exp(-left * (1 + variance) / 2), x @ DIRECTION + left * speed
        return size * np.cos(phase), -size * np.sin(phase)[..., None] * DIRECTION

    assert abs(solution.y0 - exact(1.0, np.asarray(RIDGE.x0))[0]) <= solution.error < 1e-3
    u, gradient = exact(0.5, np.asarray(x))
    np.testing.assert_allclose(solution.u(0.5, x), u, atol=5e-3)
    np.testing.assert_allclose(solution.grad(0.5, x), gradient, atol=1e-2)


def test_a_reward_is_restated_too():
    benchmark = problems.get("geometric_basket_put", dim=DIM)
    assert is_restated(benchmark.equation)
    solution = dbr.solve(benchmark.equation, small(steps=16))
    assert abs(solution.y0 - benchmark.reference) <= solution.error < 0.02 * benchmark.reference


@pytest.mark.parametrize(
    "change",
    [
        {"terminal": lambda x: jnp.cos(DIRECTION @ x) + jnp.sin(x[0])},
        {"boundary": dbr.Absorbing(lambda x: 4 - DIRECTION @ x, 0.0)},
    ],
    ids=["a second direction", "a part that ends paths"],
)
def test_other_equations_keep_all_their_states(change):
    assert not is_restated(dataclasses.replace(RIDGE, **change))
