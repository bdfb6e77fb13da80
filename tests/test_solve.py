"""The contract of `solve` and `Solution`."""

import dataclasses
import subprocess
import sys
import threading
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import plan_for, small, wave, wave_solution, wave_y0
from hypothesis import given, settings
from hypothesis import strategies as st

import dbr_jax as dbr
from dbr_jax import plot
from dbr_jax.checking import plain, rounds, walkers
from dbr_jax.checking.estimate import Estimate
from dbr_jax.passes import Solver
from dbr_jax.sampling import paths
from dbr_jax.schemes import dbr2
from dbr_jax.traced.bind import bind

seeded = settings(max_examples=2, deadline=None, derandomize=True, database=None)


def test_the_value_is_right_and_within_its_error(solved_wave):
    assert abs(solved_wave.y0 - wave_y0()) <= solved_wave.error < 2e-3
    assert solved_wave.error == pytest.approx(sum(solved_wave.error_parts.values()))
    assert f"{solved_wave.y0:.7g} ±" in str(solved_wave)


@pytest.mark.parametrize("t", [0.0, 0.3, 0.5, 1.0])
def test_the_whole_solution(solved_wave, t):
    x = dbr.simulate(wave(), max(t, 0.01), 32)
    gradient = jax.vmap(jax.grad(wave_solution, 1), (None, 0))(t, x)
    np.testing.assert_allclose(solved_wave.u(t, x), wave_solution(t, x), atol=0.01)
    np.testing.assert_allclose(solved_wave.grad(t, x), gradient, atol=0.02)
    np.testing.assert_allclose(solved_wave.z(t, x.tolist()), gradient, atol=0.02)


def test_the_start_agrees_with_the_functions(solved_wave):
    assert solved_wave.u(0, wave().x0) == pytest.approx(solved_wave.y0, rel=1e-6)
    np.testing.assert_allclose(solved_wave.z(0, wave().x0), solved_wave.z0, rtol=1e-6)


def test_the_functions_work_under_transformations(solved_wave):
    t, x = jnp.array([0.1, 0.6]), jnp.array([[0.1, 0.2], [0.5, -0.3]])
    slopes = jax.jit(jax.vmap(jax.grad(solved_wave.u, 1)))(t, x)
    np.testing.assert_allclose(slopes, solved_wave.grad(t, x), atol=1e-5)


def test_extrapolation_is_flagged(solved_wave):
    assert solved_wave.in_region(0.5, [[0.5, 0.5], [20.0, 0.0]]).tolist() == [True, False]
    with pytest.warns(dbr.AccuracyWarning, match="extrapolating"):
        solved_wave.u(0.5, [20.0, 0.0])


def test_a_region_is_covered():
    solution = dbr.solve(dataclasses.replace(wave(), region=(-4, 4)), small())
    x = np.array([[-4.0, -4.0], [3.0, -2.0], [4.0, 4.0]])
    np.testing.assert_allclose(solution.u(0, x), wave_solution(0.0, x), atol=0.01)


def test_the_seed_decides_the_result(solved_wave):
    assert dbr.solve(wave(), small()).y0 == solved_wave.y0
    assert dbr.solve(wave(), small(seed=1)).y0 != solved_wave.y0


def test_new_numbers_compile_nothing(solved_wave, compilations):
    numbers = {"rate": 0.7, "length": 3.0, "horizon": 0.8}
    equation = wave(**numbers)
    compilations.clear()
    solution = dbr.solve(equation, small(seed=5, steps=11))
    assert compilations == []
    assert solution.y0 == pytest.approx(wave_y0(**numbers), abs=2e-3)


def test_the_check_compiles_once_and_beside_the_loop(solved_wave):
    threads = []

    def listen(event, duration, fun_name="", **details):
        if event.endswith("backend_compile_duration") and "add_residuals" in fun_name:
            threads.append(threading.current_thread())

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        dbr.solve(wave(), small(check_paths=72))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(threads) == 1 and threads[0] is not threading.current_thread()


def test_a_changed_global_is_not_stale(solved_wave):
    numbers = {}
    direction = jnp.array([0.6, 0.8])
    equation = dataclasses.replace(
        wave(), driver=lambda t, x, y, z: -numbers["rate"] * y + 0.3 * direction @ z
    )
    for numbers["rate"] in (0.1, 0.9):
        assert dbr.solve(equation, small()).y0 == pytest.approx(wave_y0(**numbers), abs=3e-3)


def test_the_fit_is_traced_once_for_all_steps(solved_wave, monkeypatch):
    chex.clear_trace_counter()
    monkeypatch.setattr(dbr2, "_loss", chex.assert_max_traces(lambda *a, f=dbr2._loss: f(*a), 1))
    solve_linear = mock.Mock(wraps=dbr2.least_squares.solve)
    monkeypatch.setattr(dbr2.least_squares, "solve", solve_linear)
    for steps in (3, 9):
        solution = dbr.solve(wave(), small(steps=steps, network="groupsort"))
        assert solution.y0 == pytest.approx(wave_y0(), abs=5e-3)
    assert solve_linear.call_count == 1


@pytest.mark.parametrize(("without", "order"), [((), 2), (("second_order",), 1)])
def test_the_order_in_h(without, order):
    steps, exact = np.array([3, 6, 12]), wave_y0(rate=1.0)
    values = [
        dbr.solve(wave(rate=1.0), small(steps=n, without=("correction", *without))).y0
        for n in steps
    ]
    slope = np.polyfit(-np.log(steps), np.log(np.abs(np.array(values) - exact)), 1)[0]
    assert slope == pytest.approx(order, abs=0.3)


def test_a_driver_that_vanishes_on_g_gets_few_steps():
    equation = dbr.Equation(dbr.Brownian(1), 0, 1, jnp.cos, lambda t, x, y, z: jnp.cos(x) - y)
    plan = plan_for(equation)
    assert 8 <= plan.config.steps <= 32


def test_a_tolerance_refines_a_starved_start(monkeypatch):
    # Plain Monte Carlo would meet the tolerance on this linear equation with no second pass.
    monkeypatch.setattr(plain, "improve", lambda problem, plan, estimate: estimate)
    solution = dbr.solve(wave(rate=2.0), small(steps=2, tolerance=3e-4))
    assert solution.status == "tolerance_met" and solution.config.steps > 2
    assert solution.config.paths <= 2048  # The steps were at fault, so they took the effort.
    assert abs(solution.y0 - wave_y0(rate=2.0)) <= solution.error <= 3e-4


@pytest.mark.parametrize("correction, count", [(1e-4, 1), (0.02, 2), (0.5, 1)])
def test_only_a_large_and_doubtful_correction_is_confirmed(correction, count, monkeypatch):
    audit = mock.Mock(rounds=0, points=256, evaluations_per_round=10**12)
    audit.add_round = lambda on_step: setattr(audit, "rounds", audit.rounds + 1)
    audit.field.scheme.problem = bind(wave())
    audit.plan = plan_for(wave())
    estimate = Estimate(*np.array([[1.0], [correction], [0.01], [0.0], [0.0]]), bounds=None)
    monkeypatch.setattr(rounds, "conclude", lambda audit, reports: estimate)
    rounds.check(audit, None)
    assert audit.rounds == count


def test_the_time_limit_returns_the_best_so_far():
    with pytest.warns(dbr.AccuracyWarning, match="time limit"):
        solution = dbr.solve(wave(), small(tolerance=1e-9, time_limit=0.01))
    assert solution.status == "tolerance_not_met"
    assert solution.y0 == pytest.approx(wave_y0(), abs=2e-3)


def test_a_later_pass_ends_at_the_time_limit(fitted_times, monkeypatch):
    # The time runs out in the second step of the second pass.
    monkeypatch.setattr(rounds.Deadline, "allows", lambda self, seconds: len(fitted_times) < 4)
    with pytest.warns(dbr.AccuracyWarning, match="time limit"):
        solution = dbr.solve(wave(rate=2.0), small(steps=2, tolerance=1e-7))
    assert len(fitted_times) == 4 and fitted_times[2] > fitted_times[0]
    assert (solution.status, solution.config.steps) == ("tolerance_not_met", 2)
    assert abs(solution.y0 - wave_y0(rate=2.0)) <= solution.error


def test_a_small_start_meets_a_loose_tolerance(monkeypatch):
    monkeypatch.setattr(plain, "_POOR", 0)
    monkeypatch.setattr(plain, "_WORTH_TRYING", 0)
    monkeypatch.setattr(plain, "_batch", lambda *_: pytest.fail("plain paths were not needed"))
    solution = dbr.solve(wave(), dbr.Config(tolerance=0.05))
    assert solution.status == "tolerance_met" and solution.config.paths <= 256
    assert abs(solution.y0 - wave_y0()) <= solution.error <= 0.05


def test_a_small_pass_that_fails_steers_nothing(monkeypatch):
    passes, make_pass = [], Solver._make_pass

    def failing(solver, plan, attempt):
        passes.append((plan.small, solver.guide))
        if plan.small:
            solver.guide = "what it learned"
            raise dbr.SolverError("its paths strayed")
        return make_pass(solver, plan, attempt)

    monkeypatch.setattr(Solver, "_make_pass", failing)
    solution = dbr.solve(wave(), dbr.Config(tolerance=0.05))
    assert passes == [(True, None), (False, None)] and solution.status == "tolerance_met"


def test_too_few_steps_are_not_trusted():
    with pytest.warns(dbr.AccuracyWarning):
        assert dbr.solve(wave(rate=6.0), small(steps=1)).status == "unreliable"


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_of_a_first_order_scheme_is_tight_when_f_reads_z(seed):
    solution = dbr.solve(wave(push=1.5), small(scheme="dbr", iterations=200, seed=seed))
    error = abs(solution.y0 - wave_y0(push=1.5))
    assert error <= solution.error <= error + 0.015


def test_the_status_of_a_first_order_scheme_waits_for_its_check():
    solution = dbr.solve(wave(), small(scheme="dbr", iterations=0))
    with pytest.warns(dbr.AccuracyWarning, match="large beside u"):
        assert solution.status == "unreliable"


@seeded
@given(st.floats(-3, 3).filter(lambda h: abs(h) > 0.1), st.floats(-3, 3))
def test_a_linear_driver_is_linear_in_g(height, level):
    parts = [dbr.solve(wave(height=1.0, level=shift), small()).y0 for shift in (0.0, 1.0)]
    combined = height * parts[0] + level * (parts[1] - parts[0])
    solution = dbr.solve(wave(height=height, level=level), small())
    assert solution.y0 == pytest.approx(combined, abs=4e-3)


@seeded
@given(st.floats(0.05, 1), st.floats(0.02, 0.5), st.floats(0.02, 0.5))
def test_larger_data_give_a_larger_solution(rate, cut, lift):
    base = dbr.solve(wave(rate=rate), small()).y0
    assert dbr.solve(wave(rate=rate - cut), small()).y0 > base
    assert dbr.solve(wave(rate=rate, level=2 + lift), small()).y0 > base


@seeded
@given(st.integers(-6, 6), st.integers(-8, 8))
def test_units_change_nothing(solved_wave, length, worth):
    length, worth = 10.0**length, 10.0**worth
    solution = dbr.solve(wave(length=length, height=worth, level=2 * worth), small())
    assert solution.y0 / worth == pytest.approx(solved_wave.y0, rel=3e-4)


def test_paths_remade_from_checkpoints_are_the_same(solved_wave, monkeypatch):
    monkeypatch.setattr(paths, "_STORED_BYTES", 1)
    assert dbr.solve(wave(), small()).y0 == solved_wave.y0


@pytest.mark.parametrize(
    ("module", "name"),
    [(dbr2, "make_labels"), (dbr2, "fit"), (dbr2, "solve_linear"), (walkers, "advance")],
)
def test_the_steps_lower_for_cuda(monkeypatch, module, name):
    jitted, exports = getattr(module, name), []

    def export_once(*arguments):
        if not exports:
            exports.append(jax.export.export(jitted, platforms=["cuda"])(*arguments))
        return jitted(*arguments)

    export_once.lower = jitted.lower
    monkeypatch.setattr(module, name, export_once)
    dbr.solve(wave(), small(steps=3, network="groupsort"))
    assert exports[0].platforms == ("cuda",)


def test_float64():
    with jax.enable_x64():
        equation = dbr.Equation(dbr.Brownian(1), 0, 1, lambda x: 1e9 + jnp.cos(x[0]))
        solution = dbr.solve(equation, small())
        assert solution.u(0.5, 0.1).dtype == np.float64
    assert solution.y0 - 1e9 == pytest.approx(np.exp(-0.5), abs=1e-3)


def test_importing_changes_no_setting():
    code = (
        "import jax, flax.linen, optax; before = dict(jax.config.values); import dbr_jax;"
        "dbr_jax.problems; assert dict(jax.config.values) == before"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_every_public_name_is_documented():
    assert all(len(getattr(dbr, name).__doc__) > 40 for name in dbr.__all__)


def test_the_pictures_show_the_solution(solved_wave):
    (line,) = plot.slice_of(solved_wave, times=[0.0]).axes[0].lines
    x = np.stack([line.get_xdata(), np.full(len(line.get_xdata()), 0.1)], axis=1)
    np.testing.assert_allclose(line.get_ydata(), wave_solution(0.0, x), atol=0.02)
    assert len(plot.slice_of(solved_wave, "z").axes[0].lines) == 4
    assert len(plot.diagnostics(solved_wave).axes[0].lines[0].get_xdata()) == 8


def test_the_gradient_is_finite_where_u_is_exactly_zero(solved_wave):
    field, x = solved_wave._field, jnp.array([0.3, 0.1])
    linear = jax.tree.map(jnp.zeros_like, field.levels.params["linear"])
    params = field.levels.params | {"linear": linear, "scale": 0 * field.levels.params["scale"]}
    flat = field.replace(levels=field.levels.replace(params=params))
    np.testing.assert_array_equal(jax.jit(type(flat).grad)(flat, 0.4, x), [[0, 0]])
