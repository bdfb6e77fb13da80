"""What is read from an equation before a solve."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import plan_for, wave
from flax import serialization
from scipy import special

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.numerics.estimates import with_offset
from dbr_jax.regression import knots, splines
from dbr_jax.regression.inputs import Axes, LogSumExp, Ridges
from dbr_jax.storage import models

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]


def model_for(terminal, process=None, x0=1.0):
    equation = dbr.Equation(process or dbr.Brownian(1.0), np.full(6, x0), 1.0, terminal)
    return plan_for(equation).model


def cosines(model, directions):
    """Of each direction with the nearest of the model's."""
    rows = np.concatenate([i.matrix for i in model.inputs if isinstance(i, Ridges)]) / model.scale
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return np.abs(directions @ rows.T).max(axis=1) / np.linalg.norm(directions, axis=1)


@pytest.mark.core
def test_rotated_directions_are_found_inside_nested_functions():
    inner = jax.jit(lambda x: jax.nn.relu(x @ ROTATION[:, :3]) + jnp.tanh(x @ ROTATION[:, 3:]))
    np.testing.assert_allclose(cosines(model_for(lambda x: inner(x).sum()), ROTATION.T), 1, 1e-5)


def test_ratios_of_prices_are_directions():
    model = model_for(lambda x: jnp.abs(x[1:] / x[:-1] - 1).sum(), dbr.GeometricBrownian(0, 0.2))
    np.testing.assert_allclose(cosines(model, np.diff(np.eye(6), axis=0)), 1, 1e-5)


def test_the_place_of_a_discontinuity_is_a_direction():
    model = model_for(lambda x: jnp.where(x @ ROTATION[0] > 0.5, 1.0, 0.0))
    assert model.rank == 1 and cosines(model, ROTATION[:1]) == pytest.approx(1)


def test_a_maximum_keeps_the_states_that_seldom_lead():
    model = plan_for(problems.asymmetric_max_call(dim=50).equation).model
    assert model.rank == 50 and any(isinstance(input_, LogSumExp) for input_ in model.inputs)


def test_the_model_is_linear_in_d_for_a_quadratic_of_many_states():
    def size(dim):
        equation = dbr.Equation(dbr.Brownian(1.0), np.zeros(dim), 1.0, lambda x: x @ jnp.cumsum(x))
        model = plan_for(equation).model
        assert model.quadratic and not any(isinstance(input_, Axes) for input_ in model.inputs)
        return sum(np.size(array) for array in jax.tree.leaves(model))

    assert size(1200) < 2.1 * size(600)


def test_a_program_with_too_many_directions_is_thinned():
    directions = np.random.default_rng(0).normal(size=(500, 6))
    model = model_for(lambda x: jnp.tanh(directions @ x).sum())
    assert [len(input_.matrix) for input_ in model.inputs] == [96]


@pytest.mark.parametrize("name", ["mixture", "constant_terminal", "max_call"])
def test_every_kind_of_input_is_saved_whole(name):
    model = plan_for(problems.get(name, dim=3).equation, capacity=2).model
    saved = serialization.msgpack_restore(serialization.msgpack_serialize(models.write(model)))
    chex.assert_trees_all_equal(models.read(saved), model)


def test_steps_follow_the_curvature_of_the_driver_and_not_its_size():
    straight = plan_for(wave(push=30.0), capacity=0).config.steps
    assert straight == plan_for(wave(push=0.3), capacity=0).config.steps
    bent = dataclasses.replace(wave(), driver=lambda t, x, y, z: -5 * z @ z)
    assert plan_for(bent, capacity=0).config.steps > straight


def test_splines_have_their_own_derivatives_and_go_on_straight():
    grid = knots.Knots(*np.array([[0.3], [0.5], [-2.0], [2.0]])).grid(cells=8)
    polynomials = jnp.asarray(knots.to_polynomials(np.sin(np.arange(11.0))[None]))

    def spline(a):
        return splines.values(polynomials, jax.tree.map(jnp.asarray, grid), a[None])[0]

    functions = map(jax.jit, (spline, jax.grad(spline), jax.grad(jax.grad(spline))))
    value, slope, curvature = (lambda a, f=f: float(f(a)) for f in functions)
    for a in jnp.array([-1.1, 0.45]):
        assert slope(a) == pytest.approx((value(a + 1e-2) - value(a - 1e-2)) / 2e-2, rel=1e-2)
        assert curvature(a) == pytest.approx((slope(a + 1e-2) - slope(a - 1e-2)) / 2e-2, rel=1e-2)
    edge, beyond = jnp.array([2.0, 5.0])
    assert value(beyond) == pytest.approx(value(edge) + 3 * slope(edge), rel=1e-5)


def test_a_bound_with_an_offset_covers_as_often_as_one_without():
    offsets = np.array([0.0, 0.3, 1.0, 3.0, 30.0])
    bounds = with_offset(special.ndtri(0.975), offsets)
    covered = special.ndtr(bounds - offsets) - special.ndtr(-bounds - offsets)
    np.testing.assert_allclose(covered, 0.955, atol=0.0101)
    assert covered.min() > 0.95 - 1e-9


def asian_plan(volatility):
    """A call on the mean of four fixings, whose second state has no noise."""
    process = dbr.Diffusion(
        lambda t, x: jnp.array([0.03 * x[0], 0.0]), lambda t, x: jnp.array([volatility(x[0]), 0.0])
    )
    fixings = [dbr.Event(n / 4, lambda x: x.at[1].add(x[0] / 4)) for n in range(1, 5)]
    return plan_for(
        dbr.Equation(process, [1.0, 0.0], 1.0, lambda x: jnp.maximum(x[1] - 1, 0), events=fixings)
    )


def test_one_noise_is_summed_on_a_grid_and_only_a_biased_step_is_taken_twice():
    exact, biased = asian_plan(lambda s: 0.2 * s), asian_plan(lambda s: 0.2 * s / (1 + s))
    assert exact.on_grid and biased.on_grid
    assert biased.work > 1.5 * exact.work


def test_only_a_loose_tolerance_starts_small():
    usual, tight, loose = (
        plan_for(wave(), dbr.Config("dbr2", tolerance=t)) for t in (None, 1e-4, 0.05)
    )
    assert (tight.config.steps, tight.config.paths) == (usual.config.steps, usual.config.paths)
    assert 2 * loose.config.steps <= usual.config.steps
    assert 4 * loose.config.paths <= usual.config.paths
    assert 4 * loose.check.points <= usual.check.points
