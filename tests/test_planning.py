"""What is read from an equation before a solve, and how sizes grow after one."""

import dataclasses
import time
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import controller_for, plan_for, wave
from flax import serialization
from scipy import special

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.checking.answer import Answer, FieldError
from dbr_jax.numerics.estimates import with_offset
from dbr_jax.parts.bind import bind
from dbr_jax.planning.work import SECONDS_PER_WORK
from dbr_jax.regression import knots, splines
from dbr_jax.regression.inputs import Axes, LogSumExp, Ridges
from dbr_jax.sizes import rounds
from dbr_jax.sizes.budget import Budget
from dbr_jax.sizes.plans import Effort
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


@pytest.mark.parametrize(
    ("cause", "grown"),
    [
        ("time_step", (2, 1, 0)),
        ("estimation", (1, 2, 0)),
        ("approximation", (1, 1, 1)),
        (None, None),
    ],
)
def test_each_cause_of_error_has_its_remedy(cause, grown):
    plan = plan_for(wave())
    causes = {
        name: 0.04 if name == cause else 1e-4
        for name in ("time_step", "approximation", "estimation")
    }
    values = np.array([[1.0], [0.0], [0.0], [0.0], [0.0]])
    answer = Answer(*values, bounds=None, field=FieldError(0.03, 0.03, causes))
    effort = controller_for(wave()).after_check(plan, answer)
    old, new = plan.config, effort and effort.config
    assert grown == (effort and (new.steps / old.steps, new.paths / old.paths, effort.capacity))
    assert controller_for(wave(), dbr.Config(steps=8)).after_check(plan, answer) is None


@pytest.mark.core
def test_a_network_is_trained_longer_the_further_it_is_from_the_tolerance():
    config = dbr.Config(field_tolerance=0.01, without=("active_directions",))
    plan, values = plan_for(wave(), config), np.array([[1.0], [0.0], [0.0], [0.0], [0.0]])

    def growth(error):
        causes = {"time_step": 0.0, "approximation": error, "estimation": 0.0}
        answer = Answer(*values, bounds=None, field=FieldError(error, 1.4 * error, causes))
        grown = controller_for(wave(), config).after_check(plan, answer).config
        return grown.iterations / plan.config.iterations, grown.paths / plan.config.paths

    near, far = growth(0.012), growth(0.06)
    assert 1 < near[0] < far[0] and 1 < near[1] < far[1]


def test_a_network_that_the_user_leaves_untrained_stays_so():
    config = dbr.Config(iterations=0, without=("active_directions",))
    causes = {"time_step": 0.0, "approximation": 0.05, "estimation": 0.0}
    answer = Answer(*np.eye(5, 1), bounds=None, field=FieldError(0.05, 0.07, causes))
    effort = controller_for(wave(), config).after_check(plan_for(wave(), config), answer)
    assert effort.config.iterations == 0 and effort.reason == "a larger model"


@pytest.mark.parametrize(("speed", "gain"), [(4.0, 4.0), (0.25, 1.0)])
def test_a_faster_machine_fits_more_work_before_the_time_limit(speed, gain, monkeypatch):
    monkeypatch.setattr(time, "perf_counter", lambda: 10.0)
    budget = Budget(np.inf, started=0.0, deadline=30.0, is_counted=False)
    nominal, budget.spent = budget.left, speed * 10 / SECONDS_PER_WORK
    assert budget.left == pytest.approx(gain * nominal)


@pytest.mark.parametrize(("sampling", "growth"), [(5e-3, 3), (1e-3, 1)])
def test_only_a_noisy_check_grows_with_the_budget_of_many_states(sampling, growth):
    plan, problem = plan_for(wave()), bind(wave())
    answer = Answer(*np.array([[1.0], [0.0], [sampling], [0.0], [0.0]]), bounds=None)

    def rounds_made(for_dimension):
        sweeps = types.SimpleNamespace(plan=plan, problem=problem, steps=4000, points=256, rounds=1)
        while not rounds.is_usual_enough(sweeps, answer, for_dimension):
            sweeps.rounds += 1
        return sweeps.rounds

    assert rounds_made(3.0) // rounds_made(1.0) == growth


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
    usual, tight, loose = (plan_for(wave(), dbr.Config(tolerance=t)) for t in (None, 1e-4, 0.05))
    assert (tight.config.steps, tight.config.paths) == (usual.config.steps, usual.config.paths)
    assert 2 * loose.config.steps <= usual.config.steps
    assert 4 * loose.config.paths <= usual.config.paths
    assert 4 * loose.check.points <= usual.check.points


@pytest.mark.parametrize(("name", "dim", "is_usual"), [("wells", 20, True), ("queues", 30, False)])
def test_a_first_pass_leaves_room_for_a_second_only_if_it_may_need_one(name, dim, is_usual):
    """Both cost over half of the budget. The probe shows the drift of the first alone."""
    controller = controller_for(problems.get(name, dim=dim).equation)
    usual = controller.plan(Effort(dbr.Config(), 0))
    assert 0.5 < usual.pass_work / controller.budget.total < 0.7
    assert (controller.first() == Effort(dbr.Config())) == is_usual


@pytest.mark.parametrize(("dim", "failures"), [(30, 1), (50, 3)])
def test_coarse_passes_that_fail_give_way_to_the_usual_grid(dim, failures):
    """In 50 dimensions that grid is beyond the budget, so finer coarse ones are tried first."""
    controller = controller_for(problems.example2(dim).equation)
    plan = controller.plan(controller.first())
    usual = controller.plan(Effort(dbr.Config(), plan.capacity))
    for _ in range(failures):
        assert 2 * len(plan.times) < len(usual.times)
        plan = controller.plan(controller.after_failure(plan))
    np.testing.assert_array_equal(plan.times, usual.times)
    assert (controller.after_failure(plan) is None) == (failures == 3)


def test_no_pass_goes_beyond_the_budget_if_the_best_path_can_answer():
    equation = problems.hjb(dim=2).equation
    for may_expand in (False, True):
        controller = controller_for(dataclasses.replace(equation, x0=[1.0, 1.0]))
        plan, controller.budget.spent = controller.plan(controller.first()), controller.budget.total
        assert (controller.after_failure(plan, may_expand) is None) == may_expand


def test_a_short_time_limit_starts_small_and_grows_to_the_usual_sizes():
    asked = dbr.Config(tolerance=1e-6, time_limit=1e-3)
    plan, usual = plan_for(wave(), asked), plan_for(wave()).config
    assert plan.small and 4 * plan.config.paths * plan.config.steps < usual.paths * usual.steps
    field = FieldError(0.03, 0.03, {"time_step": 0.01, "approximation": 0.01, "estimation": 0.02})
    answer = Answer(*np.array([[1.0], [0.0], [1e-3], [1e-3], [0.0]]), None, field)
    effort = controller_for(wave(), dbr.Config(tolerance=1e-6)).after_check(plan, answer)
    assert not effort.small and effort.config == dbr.Config(tolerance=1e-6)
