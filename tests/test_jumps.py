"""Compound Poisson jumps. The manual's page solves an American put with them."""

import dataclasses

import jax
import jax.numpy as jnp
import pytest
from conftest import plan_for

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.parts.bind import bind
from dbr_jax.storage import signature


def counter(rate, move=lambda key, t, x: x + 1):
    return dbr.Equation(dbr.Brownian(1e-3), 0.0, 1.0, jnp.sum, jumps=dbr.Jumps(rate, move))


@pytest.mark.parametrize("rate", [0.3, 400.0])
def test_simulated_jumps_are_poisson(rate):
    x = dbr.simulate(counter(rate), 1.0, 4000)
    assert abs(x.mean() - rate) < 4 * (rate / 4000) ** 0.5
    assert x.var() == pytest.approx(rate, rel=0.15)


def test_the_series_gives_mertons_price():
    assert problems.merton_call().reference == pytest.approx(4.391246, rel=1e-5)


def test_only_jumps_that_move_all_points_alike_keep_one_direction():
    equation = problems.jump_basket(dim=4).equation
    assert plan_for(equation).model.rank == 1
    swap = dbr.Jumps(0.5, lambda key, t, x: x.at[0].set(x[1]))
    assert plan_for(dataclasses.replace(equation, jumps=swap)).model.rank == 4


def test_a_file_knows_its_jumps_in_any_precision():
    def gaussian(spread):
        return counter(1.0, lambda key, t, x: x + spread * jax.random.normal(key))

    def difference(spread):
        return signature.first_difference(saved, gaussian(spread), bind(gaussian(spread)))

    saved = signature.sign(bind(gaussian(0.3)), plan_for(gaussian(0.3)))
    assert (difference(0.3), difference(0.301)) == (None, "jumps")
    with jax.enable_x64(True):
        assert (difference(0.3), difference(0.34)) == (None, "jumps")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: counter(-1.0), "`rate` of jumps must be one number that is not negative"),
        (lambda: counter(lambda t, x: 0.5 - t), "`rate` of jumps must be finite and not negative"),
        (lambda: counter(lambda t, x: jnp.ones(2)), "`rate` of jumps must return a scalar"),
        (lambda: counter(1.0, lambda key, t, x: jnp.ones(2)), r"must return shape \(1,\)"),
        (
            lambda: dataclasses.replace(counter(1.0), boundary=dbr.Reflecting(lambda x: 1 - x**2)),
            "leads out of the reflecting domain",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(dbr.InputError, match=message):
        dbr.solve(make())
