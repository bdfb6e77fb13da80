"""The whole solution, on equations that depend on many directions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small, wave, wave_solution, wave_y0

import dbr_jax as dbr
from dbr_jax import problems


def errors(solution, benchmark):
    """Of y0, of u at T/2 over its spread, and of the gradient there."""
    x = dbr.simulate(benchmark.equation, 0.5, 256)
    u, gradient = benchmark.field(0.5, x)
    size = np.linalg.norm
    return (
        abs(solution.y0 - benchmark.reference) / max(abs(benchmark.reference), u.std()),
        size(solution.u(0.5, x) - u) / size(u - u.mean()),
        size(solution.grad(0.5, x) - gradient) / size(gradient),
    )


@pytest.mark.core
@pytest.mark.slow
def test_a_small_book():
    benchmark = problems.get("book", dim=8)
    solution = dbr.solve(benchmark.equation, dbr.Config(paths=1024, check_paths=4096))
    y0, u, gradient = errors(solution, benchmark)
    assert y0 < 5e-3 and abs(solution.y0 - benchmark.reference) <= solution.error
    assert u < 0.03 and gradient < 0.05
    assert gradient / 4 < solution.field_error["grad"] < max(4 * gradient, 2e-3)


def test_the_step_is_exact_however_steep_a_linear_driver():
    """With h·|∂f/∂z|² from 75 to 300, a step without the Girsanov drift would blow up."""
    numbers, steps = {"push": 30.0, "rate": 1.0}, np.array([3, 6, 12])
    config = {"without": ("correction",)}
    values = [dbr.solve(wave(**numbers), small(steps=n, **config)).y0 for n in steps]
    gaps = np.abs(np.array(values) - wave_y0(**numbers))
    assert gaps.max() < 2e-3


def test_the_check_and_the_plain_paths_hold_under_a_steep_driver():
    solution = dbr.solve(wave(push=5.0), small())
    assert abs(solution.y0 - wave_y0(push=5.0)) <= solution.error < 3e-3
    x = dbr.simulate(wave(), 0.5, 64)
    np.testing.assert_allclose(solution.u(0.5, x), wave_solution(0.5, x, push=5.0), atol=0.02)


def test_a_poor_gradient_is_measured_and_warned_of():
    equation = wave()
    with pytest.warns(dbr.AccuracyWarning, match="gradient is about"):
        config = small(iterations=0, without=("least_squares",), check_paths=8192, tolerance=10.0)
        solution = dbr.solve(equation, config)
    assert solution.field_error["grad"] > 0.33  # It is all of the gradient.
    assert "along the paths: u " in str(solution)


@pytest.mark.filterwarnings("error::dbr_jax.AccuracyWarning")
@pytest.mark.parametrize("level", [0.0, 2.0])
def test_a_solution_with_no_gradient_is_not_warned_of(level):
    equation = dbr.Equation(
        dbr.Brownian(1), 2, 1, lambda x: level + 0 * x[0], lambda t, x, y, z: -y
    )
    solution = dbr.solve(equation, small())
    assert solution.y0 == pytest.approx(level / np.e, rel=3e-3)
    assert solution.field_error["grad"] < 0.01


def test_u_between_the_times_follows_a_curved_mean():
    """u = 2 exp(3t − 3) + a small wave, which a straight line in t would miss by 0.01."""
    numbers = {"rate": 3.0, "height": 0.01}
    solution = dbr.solve(wave(**numbers), small())
    t = (solution.times[-2] + solution.times[-3]) / 2
    assert abs(solution.u(t, [0, 0]) - wave_solution(t, [0.0, 0.0], **numbers)) < 2e-3


@pytest.mark.slow
def test_a_program_that_hides_its_directions_is_solved_by_a_larger_model():
    def terminal(x):
        return jax.lax.cond(True, lambda x: jnp.cos(x[0] + x[1]) + jnp.cos(x[0] - x[1]), jnp.sum, x)

    equation = dbr.Equation(dbr.Brownian(1.0), [0.2, 0.1], 1.0, terminal)
    config = dbr.Config(paths=1024, check_paths=1024, without=("terminal_input",))
    solution = dbr.solve(equation, config)
    x = dbr.simulate(equation, 0.5, 64)
    exact = 2 * np.exp(-0.5) * np.cos(x[:, 0]) * np.cos(x[:, 1])
    np.testing.assert_allclose(solution.u(0.5, x), exact, atol=0.02)
