"""A file knows its equation from any other, and from itself in another form."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import plan_for, wave
from release_0_1 import put

import dbr_jax as dbr
from dbr_jax.parts.bind import bind
from dbr_jax.storage import signature


def comparer(equation):
    problem = bind(equation)
    saved = signature.sign(problem, plan_for(equation))
    return lambda other: signature.first_difference(saved, other, bind(other))


def digital(strike, dim=1):
    process = dbr.GeometricBrownian(0.0, 0.2)
    return dbr.Equation(process, [100.0] * dim, 1.0, lambda x: 1.0 * (x.mean() > strike))


def two_scales(rate):
    process = dbr.Brownian(np.array([2e3, 0.01]))
    return dbr.Equation(process, [1e4, rate], 1.0, lambda x: x[0] * jnp.exp(-x[1]))


def behind_a_step(sigma):
    process = dbr.Diffusion(lambda t, x: 0.0, lambda t, x: sigma, lambda t, h, x, dw: x + dw)
    return dbr.Equation(process, 0.0, 1.0, lambda x: jnp.cos(x[0]))


def switching(time):
    return dataclasses.replace(wave(), driver=lambda t, x, y, z: -y * (t > time))


def paying_on_one_day(amount):
    return dataclasses.replace(wave(), driver=lambda t, x, y, z: amount * (abs(t - 0.7) < 0.001))


def far(start):
    return dbr.Equation(dbr.Brownian(1.0), start, 1.0, lambda x: jnp.cos(x[0] - 1000.1))


@pytest.mark.parametrize(
    ("make", "saved", "other", "part"),
    [
        (put, 55.0, 60.0, "terminal"),
        (put, 30.0, 30.1, "terminal"),
        (digital, 100.0, 100.5, "terminal"),
        (digital, 60.0, 60.05, "terminal"),
        (lambda strike: digital(strike, dim=50), 110.0, 110.05, "terminal"),
        (two_scales, 0.03, 0.07, "x0"),
        (behind_a_step, 1.0, 1.01, "process"),
        (switching, 0.5, 0.501, "driver"),
        (paying_on_one_day, 5.0, 10.0, "driver"),
        (paying_on_one_day, 0.0, 10.0, "driver"),
        (far, 1000.0, 1000.005, "x0"),
    ],
)
def test_a_small_change_is_seen_and_a_change_of_precision_is_not(make, saved, other, part):
    difference = comparer(make(saved))
    assert difference(make(other)) == part
    assert difference(make(saved)) is None
    with jax.enable_x64():
        assert difference(make(other)) == part
        assert difference(make(saved)) is None


def test_a_float64_signature_serves_float32():
    with jax.enable_x64():
        difference = comparer(far(1000.0))
    assert difference(far(1000.0)) is None


@pytest.mark.parametrize("strike", [55.0, 100.3])
@pytest.mark.parametrize(
    "payoff",
    [
        lambda x, strike: strike * jax.nn.relu(1 - x / strike),
        lambda x, strike: jnp.maximum(x - strike, 0) - x + strike,
        lambda x, strike: strike - jnp.exp(jnp.minimum(jnp.log(x), jnp.log(strike))),
    ],
)
def test_a_rewritten_equation_is_the_same(payoff, strike):
    rewritten = dataclasses.replace(put(strike), terminal=lambda x: payoff(x[0], strike))
    assert comparer(put(strike))(rewritten) is None


def test_dates_on_every_step_are_not_american():
    american = dataclasses.replace(put(100.0), obstacle=lambda t, x: jnp.maximum(100.0 - x[0], 0))
    dates = plan_for(american).times
    bermudan = dataclasses.replace(american, exercise_times=dates)
    assert comparer(american)(bermudan) == "exercise_times"
