"""Stiff drifts, strong control, discrete states and the budget."""

import dataclasses
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import REGRESSION, plan_for, planner_for, small, wave, wave_solution, wave_y0
from scipy import integrate, linalg, stats

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.checking import annealing, value
from dbr_jax.checking.answer import FieldError
from dbr_jax.parts.bind import bind
from dbr_jax.schemes.dbr2 import Dbr2
from dbr_jax.schemes.diagnosis import Unstable


def steered_to(target, steepness=50.0):
    """A quadratic cost, whose value is known."""
    equation = dbr.Equation(
        dbr.Brownian(1.0),
        0.0,
        1.0,
        lambda x: steepness / 2 * (x[0] - target) ** 2,
        lambda t, x, y, z: -z @ z / 2,
    )
    return equation, (np.log1p(steepness) + steepness / (1 + steepness) * target**2) / 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the gradient is about")
def test_steps_do_not_follow_a_fast_linear_drift():
    equation = problems.get("fast_reversion").equation
    assert len(plan_for(equation).times) < 50
    assert dbr.solve(equation, small(steps=4)).y0 == pytest.approx(1.0, abs=3e-3)


def test_a_coupled_linear_drift_has_its_exact_law():
    rates = np.array([[-300.0, 100.0], [0.0, -2.0]])
    process = dbr.Diffusion(lambda t, x: rates @ x, lambda t, x: 1.0)
    x = dbr.simulate(dbr.Equation(process, [1.0, 1.0], 0.5, lambda x: x[0]), 0.5, 20_000)
    flow, steady = linalg.expm(rates / 2), linalg.solve_continuous_lyapunov(rates, -np.eye(2))
    np.testing.assert_allclose(np.mean(x, axis=0), flow @ [1, 1], atol=0.01)
    np.testing.assert_allclose(np.cov(x.T), steady - flow @ steady @ flow.T, rtol=0.05)


def test_a_steep_well_holds_its_paths():
    process = dbr.Diffusion(lambda t, x: -1e3 * x**3, lambda t, x: 1.0)
    x = dbr.simulate(dbr.Equation(process, 10.0, 1.0, lambda x: x[0]), 1.0, 256)
    assert np.abs(x).max() < 1


@pytest.mark.filterwarnings("ignore:the gradient is about")  # Between its two steps, it is.
def test_a_linear_equation_is_stable_at_any_step():
    solution = dbr.solve(wave(rate=-12.0), small(steps=2))
    assert solution.y0 == pytest.approx(wave_y0(rate=-12.0), rel=2e-3)
    x = np.array([0.5, -0.3])
    t = solution.times[1]
    np.testing.assert_allclose(solution.u(t, x), wave_solution(t, x, rate=-12.0), rtol=0.01)


@pytest.mark.core
def test_a_steep_and_far_cost_is_found():
    equation, exact = steered_to(12.0)
    solution = dbr.solve(equation, REGRESSION)
    assert abs(solution.y0 - exact) <= solution.error < 3e-3 * exact
    assert solution.z0 == pytest.approx(-12 * 50 / 51, rel=0.01)


def test_the_best_path_is_discounted_and_guides_an_equation_with_jumps():
    equation, exact = steered_to(12.0)
    equation = dataclasses.replace(
        equation,
        driver=lambda t, x, y, z: -3 * y - z @ z / 2 * jnp.exp(3 * (1 - t)),
        jumps=dbr.Jumps(0.1, lambda key, t, x: x + 0.01),
    )
    optima = planner_for(equation).optima
    assert optima.value[0, 0] == pytest.approx(np.exp(-3) * exact, rel=3e-3)
    assert optima.gradient[0, 0, 0] == pytest.approx(-np.exp(-3) * 12 * 50 / 51, rel=0.01)
    assert optima.hessian[0, 0, 0, 0] == pytest.approx(np.exp(-3) * 50 / 51, rel=0.03)


def test_the_best_path_answers_when_no_fit_is_stable(monkeypatch):
    def fit(*arguments):
        raise Unstable("it is not")

    monkeypatch.setattr(Dbr2, "fit", fit)
    equation, exact = steered_to(12.0)
    with pytest.warns(dbr.AccuracyWarning):
        solution = dbr.solve(equation, REGRESSION)
    assert solution.status == "unreliable" and solution.y0 == pytest.approx(exact, rel=2e-3)
    assert solution.z0 == pytest.approx(-12 * 50 / 51, rel=0.02)


def test_the_best_path_answers_for_an_equation_with_a_flag(monkeypatch):
    def fit(*arguments):
        raise Unstable("it is not")

    monkeypatch.setattr(Dbr2, "fit", fit)
    plain, exact = steered_to(12.0)
    equation = dataclasses.replace(
        plain,
        process=dbr.Brownian(np.array([1.0, 0.0])),
        x0=[0.0, 1.0],
        terminal=lambda x: plain.terminal(x) + x[1] * jnp.cos(x[0]),
        driver=lambda t, x, y, z: -(z[0] ** 2) / 2,
        events=[dbr.Event(0.5, lambda x: x.at[1].multiply(x[0] > 6))],
    )
    with pytest.warns(dbr.AccuracyWarning):
        solution = dbr.solve(equation, REGRESSION)
    assert solution.status == "unreliable" and solution.y0 == pytest.approx(exact, abs=1)


@pytest.mark.slow
def test_a_normalising_constant_has_no_error_from_the_grid():
    def energy(x):
        return 2 * (x**2 - 2) ** 2 + x / 2

    equation = dataclasses.replace(
        steered_to(0.0)[0], x0=np.zeros(12), terminal=lambda x: energy(x).sum()
    )
    exact = -12 * np.log(integrate.quad(lambda x: np.exp(-energy(x)) * stats.norm.pdf(x), -5, 5)[0])
    solution = dbr.solve(equation, dbr.Config(steps=20))
    assert solution.error_parts["time_step"] == 0
    assert abs(solution.y0 - exact) <= solution.error < 0.04


def test_a_note_with_many_modes_needs_three_anchors():
    modes = plan_for(problems.get("worst_of").equation).model.modes
    assert modes.is_discrete.tolist() == 4 * [False] + 3 * [True]
    assert len(modes.anchors) == 3 and len(modes.values) > 18
    assert not modes.weights[modes.values[:, 4] == 0].any()


@pytest.mark.slow
def test_a_flag_under_geometric_brownian_motion(tmp_path):
    benchmark = problems.get("autocall")
    solution = dbr.solve(benchmark.equation, small())
    assert abs(solution.y0 - benchmark.reference) <= solution.error < 0.25
    assert solution.grad(0.0, [3500.0, 1.0])[0] == pytest.approx(0.017211, rel=0.01)
    solution.save(tmp_path / "note")
    x = np.array([[4500.0, 0.0], [3500.0, 1.0]])
    called, alive = dbr.load(tmp_path / "note", benchmark.equation).u(1.5, x)
    assert called == pytest.approx(0, abs=0.05) and alive == solution.u(1.5, x)[1]


@pytest.mark.slow
def test_a_regime_that_jumps_and_sets_the_volatility():
    process = dbr.Diffusion(lambda t, x: 0.0, lambda t, x: jnp.array([1 + x[1], 0.0]))
    jumps = dbr.Jumps(1.0, lambda key, t, x: x.at[1].set(1 - x[1]))
    equation = dbr.Equation(process, [0.0, 0.0], 1.0, lambda x: jnp.cos(x[0]), jumps=jumps)
    solution, exact = dbr.solve(equation, small(steps=16)), linalg.expm([[-1.5, 1], [1, -3]])
    np.testing.assert_allclose(solution.u(0.0, np.eye(2) * [0, 1]), exact.sum(axis=1), atol=0.01)


@pytest.mark.slow
def test_u_is_right_a_few_radii_from_a_small_obstacle():
    benchmark = problems.get("small_ball")
    solution = dbr.solve(benchmark.equation, small(steps=24, paths=8192))  # Few points come near.
    x = np.outer([0.15, 0.2, 0.3], [0.6, 0.8, 0.0])
    np.testing.assert_allclose(solution.u(0.5, x), benchmark.field(0.5, x)[0], rtol=0.2)


@pytest.mark.slow
def test_a_controlled_queue_needs_only_part_of_its_lifetime():
    benchmark = problems.get("queues", dim=1)
    solution = dbr.solve(benchmark.equation, dbr.Config("dbr2", tolerance=0.1))
    assert abs(solution.y0 - benchmark.reference) <= solution.error <= 0.1
    assert solution.times[-1] < 50
    assert solution.check(0.0, benchmark.equation.x0).u == pytest.approx(
        benchmark.reference, rel=0.05
    )


def test_the_best_value_outlives_a_pass_whose_model_is_dropped(monkeypatch):
    answers = []

    def conclude(*given, original=value.conclude):
        answer = original(*given)
        poor = FieldError(0.5, 0.5, {"time_step": 0.5, "approximation": 0.0, "estimation": 0.0})
        changes = {"sampling": answer.sampling + 0.01} if answers else {"field": poor}
        answers.append(dataclasses.replace(answer, **changes))
        return answers[-1]

    monkeypatch.setattr(value, "conclude", conclude)
    solution = dbr.solve(wave(), small(field_tolerance=0.1))
    assert solution.field_error["u"] == answers[1].field.u and solution.field_error["grad"] < 0.1
    assert (solution.y0, solution.error) == (answers[0].value, answers[0].error)
    assert solution.u(0.0, wave().x0) == pytest.approx(solution.y0, abs=1e-6)


@pytest.mark.slow
def test_slopes_stay_sane_where_most_paths_end_at_zero():
    solution = dbr.solve(
        problems.get("sabr").equation, dbr.Config(steps=30, paths=2048, check_paths=2000)
    )
    assert 0.4 < solution.grad(0.0, [0.07, 0.4])[0] < 1


@pytest.mark.slow
def test_a_field_tolerance_buys_a_better_gradient():
    starved = small(steps=2, inner_samples=2)
    first = dbr.solve(wave(), starved).field_error["grad"]
    solution = dbr.solve(wave(), dataclasses.replace(starved, field_tolerance=first / 3))
    assert solution.status == "tolerance_met" and solution.field_error["grad"] <= first / 3
    x = dbr.simulate(wave(), 0.5, 64)
    exact = jax.vmap(jax.grad(wave_solution, 1), (None, 0))(0.5, x)
    assert np.linalg.norm(solution.grad(0.5, x) - exact) < first / 2 * np.linalg.norm(exact)


def test_progress_goes_to_the_log_outside_a_terminal(caplog):
    with caplog.at_level(logging.INFO, "dbr_jax"):
        solution = dbr.solve(wave(), small())
    assert "solving, 8 steps" in caplog.text and "s left" in caplog.text
    assert f"y0 = {solution.y0:.6g}" in caplog.text


@pytest.mark.slow
def test_a_move_along_a_turned_reflecting_face_stays_inside():
    normal, tangent = jnp.array([0.6, 0.8]), jnp.array([-0.8, 0.6])
    equation = dbr.Equation(
        dbr.Brownian(1.0),
        0.0 * normal,
        1.0,
        lambda x: x @ tangent,
        boundary=dbr.Reflecting(lambda x: x @ normal),
        events=[dbr.Event(0.0, lambda x: x - (x @ normal) * normal + 0.7 * tangent)],
    )
    assert dbr.solve(equation, small()).y0 == pytest.approx(0.7, abs=2e-3)


def test_annealing_finds_the_mass_of_a_funnel():
    equation = problems.funnel(dim=3).equation
    found, _ = annealing.solve(bind(equation), plan_for(equation), budget=1e9)
    assert abs(found.value[0]) <= found.error < 0.2
