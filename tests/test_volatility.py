"""Stochastic volatility, square roots and heavy tails."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import plan_for, small, wave, wave_y0

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.checking import status
from dbr_jax.checking.answer import Answer
from dbr_jax.checking.combination import ValueEstimate, combine
from dbr_jax.parts.bind import bind

QUICK = dbr.Config(steps=20, paths=4096, check_paths=4096)


@pytest.mark.parametrize(
    ("name", "value"),
    [("sticky_variance", 0.1495752), ("ten_years", 13.08467), ("heston_book", 93.24451)],
)
def test_the_fourier_prices_are_the_published_ones_and_their_slopes_fit(name, value):
    benchmark = problems.get(name)
    assert benchmark.reference == pytest.approx(value, rel=2e-6)
    x0 = np.asarray(benchmark.equation.x0)
    (low, high), slopes = benchmark.field(0.1, np.outer([0.999, 1.001], x0))
    assert (high - low) / 0.002 == pytest.approx(slopes.mean(axis=0) @ x0, rel=1e-3)


@pytest.mark.filterwarnings("ignore:the gradient is about")
@pytest.mark.slow
def test_a_sticky_variance_as_a_plain_diffusion():
    benchmark = problems.sticky_variance()
    config = dataclasses.replace(QUICK, check_paths=9000)
    solution, x0 = dbr.solve(benchmark.equation, config), benchmark.equation.x0
    assert abs(solution.y0 - 0.1495752) <= solution.error < 0.02 * solution.y0
    delta = benchmark.field(0.0, x0[None])[1][0, 0]
    assert solution.status == "ok" and solution.grad(0.0, x0)[0] == pytest.approx(delta, rel=0.03)


def test_many_heston_assets_have_their_moments():
    process = dbr.Heston(0.05, 2.0, [0.04, 0.09], 0.3, [-0.7, 0.5], [[1, 0.8], [0.8, 1]])
    equation = dbr.Equation(process, [1, 2, 0.04, 0.2], 1.0, jnp.sum)
    x = dbr.simulate(equation, 0.05, 10000)
    means = [np.exp(0.0025), 2 * np.exp(0.0025), 0.04, 0.09 + 0.11 * np.exp(-0.1)]
    np.testing.assert_allclose(x.mean(axis=0), means, rtol=0.01)
    found = np.corrcoef(x.T)[[0, 0, 1, 2], [1, 2, 3, 3]]
    np.testing.assert_allclose(found, [0.8, -0.7, 0.5, -0.28], atol=0.03)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: (dbr.Heston(0, -1, 0.04, 1), [1, 0.04]), "`speed` must not be negative"),
        (lambda: (dbr.Heston(0, 1, 0.04, 1, 1.2), [1, 0.04]), "`correlation` must lie in"),
        (lambda: (dbr.Heston(0, 1, 0.04, 1), [1, 1, 0.04]), "`x0` must list positive prices"),
        (lambda: (dbr.Heston(0, 1, 0.04, 1), [1, -0.04]), "`x0` must list positive prices"),
        (lambda: (dbr.Heston(0, 1, [0.1, 0.2], 1), [1, 0.04]), r"`level` must have shape \(1,\)"),
        (lambda: (dbr.Heston(0, 1, 0.04, 1, 0, np.eye(2)), [1, 0.04]), "`asset_correlation` must"),
    ],
)
def test_a_bad_heston_is_named(make, message):
    with pytest.raises(dbr.InputError, match=message):
        dbr.solve(dbr.Equation(*make(), 1.0, jnp.sum))


def test_states_are_told_apart_by_how_they_near_zero():
    def sigma(t, x):
        root = jnp.sqrt(jnp.maximum(x[1], 0))
        return jnp.stack([root * x[0], root, root, 1 + x[3] ** 2, jnp.sqrt(jnp.abs(x[4]))])

    process = dbr.Diffusion(lambda t, x: jnp.array([0, 1, 0, 0, -1.0]) - x, sigma)
    states = bind(dbr.Equation(process, np.ones(5), 1.0, jnp.sum)).dynamics.positive_states
    assert np.flatnonzero(states.prices).tolist() == [0]
    assert np.flatnonzero(states.square_roots).tolist() == [1]


@pytest.mark.core
def test_a_square_root_keeps_its_law_near_zero():
    process = dbr.Diffusion(lambda t, x: 0.5 * (0.04 - x), lambda t, x: jnp.sqrt(x))
    x = dbr.simulate(dbr.Equation(process, 0.04, 5.0, jnp.sum), 5.0, 20000)
    scale = -np.expm1(-2.5)
    transform = (1 + 100 * scale) ** -0.04 * np.exp(-4 * np.exp(-2.5) / (1 + 100 * scale))
    assert x.min() >= 0 and 1 - np.exp(-100 * x).mean() == pytest.approx(1 - transform, rel=0.05)


def test_a_fast_mean_reversion_is_within_its_error():
    solution = dbr.solve(problems.mean_reversion().equation, small(steps=24))
    assert abs(solution.y0 - 0.0415634) <= solution.error < 0.05 * solution.y0


@pytest.mark.filterwarnings("ignore:the gradient is about")
@pytest.mark.slow
def test_useless_networks_give_no_worse_than_plain_monte_carlo():
    config = small(iterations=0, without=("least_squares",), check_paths=64)
    solution = dbr.solve(wave(), config)
    plain = 2 * np.exp(-0.5) * 0.45 / 64**0.5  # g has a deviation of about 0.45.
    assert abs(solution.y0 - wave_y0()) <= solution.error < plain / 30


def answer(value, error):
    zero = np.zeros(1)
    return Answer(zero + value, zero, zero + error, zero, zero, None)


def call(volatility, strike=100.0, sign=1.0):
    process = dbr.GeometricBrownian(0.0, volatility)
    return dbr.Equation(process, 100.0, 1.0, lambda x: jnp.maximum(sign * (x[0] - strike), 0.0))


def test_a_value_outside_the_comparison_principle_is_moved_in_and_distrusted():
    plan = plan_for(call(1.0, sign=-1.0))
    assert plan.profile.limits == (0, pytest.approx(100, rel=1e-3))

    def within_limits(value):
        checked = answer(value, 1.0)
        parts = (checked.value, checked.sampling, checked.regression, checked.time_step)
        return combine(checked, [ValueEstimate("check", *parts)], limits=plan.profile.limits)

    moved = within_limits(1e8)
    assert moved.value <= 100 and status.about_the_bound(plan, moved)
    assert within_limits(-0.1).value == 0


def test_the_bound_is_judged_against_the_answer_however_small_that_is():
    heavy, far = plan_for(call(2.0)), plan_for(call(0.1, strike=150.0))
    assert status.about_the_bound(heavy, answer(68.0, 0.06 * 68))
    assert not status.about_the_bound(heavy, answer(68.0, 0.04 * 68))
    sampled = dataclasses.replace(answer(7e-5, 2e-6), tilt=np.ones(1))
    assert not status.about_the_bound(far, sampled)
    assert status.about_the_bound(far, dataclasses.replace(sampled, sampling=np.array([2e-5])))


def test_a_call_whose_value_no_path_can_see_is_unreliable():
    plan = plan_for(call(10.0))
    assert plan.profile.unseen == pytest.approx(100, rel=0.05)
    assert "too rare" in status.about_the_bound(plan, answer(0.0, 100.0))


@pytest.mark.slow
def test_the_gradient_passes_through_a_local_volatility():
    benchmark = problems.get("state_dependent", dim=3)
    solution, x0 = dbr.solve(benchmark.equation, small(steps=14)), np.full(3, 2.0)
    np.testing.assert_allclose(solution.grad(0.0, x0), jax.grad(benchmark.exact, 1)(0.0, x0), 0.015)
