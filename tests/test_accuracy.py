"""The default scheme, untuned, on each kind of equation that has a closed-form answer."""

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import REGRESSION, slow_but

import dbr_jax as dbr
from dbr_jax import problems

KINDS = [
    ("heat", 3),
    ("kinked_terminal", 3),
    ("digital", 3),
    ("constant_terminal", 2),
    ("kinked_driver", 3),
    ("discontinuous_driver", 2),
    ("time_dependent_driver", 2),
    ("long_horizon", 2),
    ("state_dependent", 2),
    ("degenerate", 2),
    ("extra_noises", 2),
    ("square_root", 2),
    ("system", 10),
]


@pytest.mark.parametrize("kind", slow_but(KINDS, ("kinked_terminal", 3), ("kinked_driver", 3)))
def test_closed_form(kind):
    name, dim = kind
    benchmark = problems.get(name, dim=dim)
    solution = dbr.solve(benchmark.equation, dbr.Config(check_paths=2048))
    np.testing.assert_allclose(solution.y0, benchmark.reference, rtol=3e-3)
    assert np.abs(solution.y0 - np.array(benchmark.reference)).max() <= solution.error
    assert solution.status == "ok"
    if not benchmark.knows_field:
        assert solution.field_error["grad"] < 0.05
        return
    t = benchmark.equation.horizon / 2
    x = dbr.simulate(benchmark.equation, t, 256)
    u, gradient = benchmark.field(t, x)
    assert np.linalg.norm(solution.u(t, x) - u) < 0.02 * np.linalg.norm(u)
    assert np.linalg.norm(solution.grad(t, x) - gradient) < 0.05 * np.linalg.norm(gradient) + 1e-3


def test_a_jump_in_g_crossed_in_two_steps_is_not_trusted():
    equation = problems.get("digital", dim=3).equation
    with pytest.warns(dbr.AccuracyWarning, match="at least 4 steps"):
        solution = dbr.solve(equation, dbr.Config(steps=2, check_paths=2048))
    assert solution.status == "unreliable"


def test_coefficients_that_jump_in_time():
    equation = dbr.Equation(
        dbr.Diffusion(lambda t, x: 0.0, lambda t, x: jnp.where(t < 0.3, 2.0, 0.5)),
        x0=0.0,
        horizon=1.0,
        terminal=lambda x: jnp.cos(x[0]),
        driver=lambda t, x, y, z: jnp.where(t < 0.5, -y, y / 2),
    )
    exact = np.exp(-(4 * 0.3 + 0.25 * 0.7) / 2 - 0.5 + 0.25)
    solution = dbr.solve(equation, REGRESSION)
    assert solution.y0 == pytest.approx(exact, rel=5e-4)
    later = np.exp(-0.25 * 0.6 / 2 - 0.1 + 0.25) * np.cos(1.0)
    assert solution.u(0.4, 1.0) == pytest.approx(later, rel=5e-3)


def test_units_and_rotation_do_not_matter():
    """A kinked ridge under unequal noises, rotated and in units 1e4 and 1e-6 times as large."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    weights, sigma = np.array([1.0, -2.0, 0.5]), np.diag([1.0, 0.1, 3.0])
    for turn, length, worth in [(np.eye(3), 1.0, 1.0), (rotation, 1e4, 1e-6)]:
        direction = jnp.asarray(turn @ weights / length)
        equation = dbr.Equation(
            dbr.Brownian(length * turn @ sigma),
            x0=np.zeros(3),
            horizon=1.0,
            terminal=lambda x, d=direction, w=worth: w * jnp.maximum(d @ x, 0),
        )
        solution = dbr.solve(equation, REGRESSION)
        exact = np.linalg.norm(weights @ sigma) / np.sqrt(2 * np.pi)
        assert solution.y0 / worth == pytest.approx(exact, rel=1e-3)
        np.testing.assert_allclose(solution.z0 / worth, weights @ sigma / 2, rtol=0.01)


@pytest.mark.slow
def test_a_diffusion_step_has_second_order():
    """Euler's error in E (X + 1)², with X + 1 lognormal, halves with h; this one falls by 4."""
    process = dbr.Diffusion(lambda t, x: x + 1, lambda t, x: (x + 1) / 2)
    equation = dbr.Equation(process, 0.0, 0.25, lambda x: (x[0] + 1) ** 2)
    config = {"without": ("correction",), "inner_samples": 128, "paths": 16384}
    errors = [
        abs(dbr.solve(equation, dbr.Config(steps=steps, **config)).y0 / np.exp(0.5625) - 1)
        for steps in (1, 2, 4)
    ]
    assert np.log2(errors[0] / errors[2]) / 2 > 1.5


def test_the_bound_holds_for_a_plain_call_on_most_seeds():
    """Its bound is 2e-5 of the price, so the least bias of the inner samples would show."""
    call = dbr.Equation(
        dbr.GeometricBrownian(0.0, 0.2), 100.0, 1.0, lambda x: jnp.maximum(x[0] - 100, 0)
    )
    solutions = [dbr.solve(call, dbr.Config("dbr2", seed=seed)) for seed in range(5)]
    assert sum(abs(s.y0 - 7.965567) <= s.error < 1e-3 for s in solutions) >= 4


def test_the_bound_allows_for_a_tail_that_no_path_reaches():
    """With this seed no particle meets the far tail, where the spline leaves the parabola."""
    equation = dbr.Equation(dbr.Brownian(1.0), 0.17, 1.0, lambda x: (x[0] - 0.4933) ** 2)
    solution = dbr.solve(equation, dbr.Config("dbr2", seed=19))
    assert abs(solution.y0 - 1 - 0.3233**2) <= solution.error < 3e-4
