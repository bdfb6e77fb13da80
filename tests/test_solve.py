"""The contract of `solve` and `Solution`."""

import dataclasses
import pathlib
import re
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import nonlinear_wave, plan_for, small, wave, wave_solution, wave_y0
from hypothesis import given, settings
from hypothesis import strategies as st

import dbr_jax as dbr
from dbr_jax import plot
from dbr_jax.sampling import base_paths
from dbr_jax.solving.one_pass import Pass

seeded = settings(max_examples=2, deadline=None, derandomize=True, database=None)


def test_the_value_is_right_and_within_its_error(solved_wave):
    assert abs(solved_wave.y0 - wave_y0()) <= solved_wave.error < 2e-3
    assert f"{solved_wave.y0:.7g} ±" in str(solved_wave)


def test_each_part_of_the_error_follows_its_cause():
    usual, coarse, noisy = (
        dbr.solve(nonlinear_wave(), small(**change)).error_parts
        for change in ({"steps": 16}, {"steps": 4}, {"steps": 16, "check_paths": 16 * 2048})
    )
    assert coarse["time_step"] > 8 * usual["time_step"]
    assert noisy["sampling"] < usual["sampling"] / 2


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


def test_a_region_is_covered():
    solution = dbr.solve(dataclasses.replace(wave(), region=(-4, 4)), small())
    x = np.array([[-4.0, -4.0], [3.0, -2.0], [4.0, 4.0]])
    np.testing.assert_allclose(solution.u(0, x), wave_solution(0.0, x), atol=0.01)


def test_the_seed_decides_the_result(solved_wave):
    assert dbr.solve(wave(), small()).y0 == solved_wave.y0
    assert dbr.solve(wave(), small(seed=1)).y0 != solved_wave.y0


def test_a_changed_global_is_not_stale(solved_wave):
    numbers = {}
    direction = jnp.array([0.6, 0.8])
    equation = dataclasses.replace(
        wave(), driver=lambda t, x, y, z: -numbers["rate"] * y + 0.3 * direction @ z
    )
    for numbers["rate"] in (0.1, 0.9):
        assert dbr.solve(equation, small()).y0 == pytest.approx(wave_y0(**numbers), abs=3e-3)


@pytest.mark.parametrize(("without", "order"), [((), 2), (("second_order",), 1)])
def test_the_order_in_h(without, order):
    steps, exact = np.array([3, 6, 12]), wave_y0(rate=2.0)
    values = [
        dbr.solve(nonlinear_wave(), small(steps=n, without=("correction", *without))).y0
        for n in steps
    ]
    slope = np.polyfit(-np.log(steps), np.log(np.abs(np.array(values) - exact)), 1)[0]
    assert slope == pytest.approx(order, abs=0.3)


def test_a_driver_that_vanishes_on_g_gets_few_steps():
    equation = dbr.Equation(dbr.Brownian(1), 0, 1, jnp.cos, lambda t, x, y, z: jnp.cos(x) - y)
    plan = plan_for(equation)
    assert 8 <= plan.config.steps <= 32


def test_a_tolerance_refines_a_starved_start():
    solution = dbr.solve(nonlinear_wave(), small(steps=2, tolerance=3e-4))
    assert solution.status == "tolerance_met" and solution.config.steps > 2
    assert solution.config.paths <= 2048  # The steps were at fault, so they took the effort.
    assert abs(solution.y0 - wave_y0(rate=2.0)) <= solution.error <= 3e-4


def test_the_time_limit_returns_the_best_so_far():
    with pytest.warns(dbr.AccuracyWarning, match="time limit"):
        solution = dbr.solve(wave(), small(tolerance=1e-9, time_limit=0.01))
    assert solution.status == "tolerance_not_met"
    assert solution.y0 == pytest.approx(wave_y0(), abs=2e-3)


def test_a_later_pass_ends_at_the_time_limit(saved_steps, tmp_path, monkeypatch):
    # The time runs out in the second step of the second pass.
    monkeypatch.setattr(time, "perf_counter", lambda: 1e6 * (len(saved_steps) >= 4))
    with pytest.warns(dbr.AccuracyWarning, match="time limit"):
        solution = dbr.solve(
            nonlinear_wave(), small(steps=2, tolerance=1e-7, checkpoint_dir=tmp_path)
        )
    assert len(saved_steps) == 4 and saved_steps[2] > saved_steps[0]
    assert (solution.status, solution.config.steps) == ("tolerance_not_met", 2)
    assert abs(solution.y0 - wave_y0(rate=2.0)) <= solution.error


def test_a_small_start_meets_a_loose_tolerance():
    solution = dbr.solve(wave(), dbr.Config("dbr2", tolerance=0.05))
    assert solution.status == "tolerance_met" and solution.config.paths <= 256
    assert abs(solution.y0 - wave_y0()) <= solution.error <= 0.05


def test_a_small_pass_that_fails_is_followed_by_a_usual_one(monkeypatch):
    regress = Pass.regress

    def failing(self, *arguments):
        if self.plan.small:
            raise dbr.SolverError("its paths strayed")
        return regress(self, *arguments)

    monkeypatch.setattr(Pass, "regress", failing)
    solution = dbr.solve(wave(), dbr.Config("dbr2", tolerance=0.05))
    assert solution.config.paths > 512 and solution.status == "tolerance_met"


def test_too_few_steps_are_not_trusted():
    with pytest.warns(dbr.AccuracyWarning):
        assert dbr.solve(nonlinear_wave(), small(steps=1)).status == "unreliable"


@pytest.mark.filterwarnings("ignore::dbr_jax.AccuracyWarning")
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
    monkeypatch.setattr(base_paths, "device_memory", lambda: 1)
    assert dbr.solve(wave(), small()).y0 == solved_wave.y0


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


def test_the_manual_lists_every_public_name():
    page = (pathlib.Path(__file__).parents[1] / "docs" / "api.md").read_text()
    assert set(re.findall(r"^::: .*\.(\w+)$", page, re.MULTILINE)) >= set(dbr.__all__) - set(
        vars(dbr.errors)
    )


def test_the_pictures_show_the_solution(solved_wave):
    (line,) = plot.slice_of(solved_wave, times=[0.0]).axes[0].lines
    x = np.stack([line.get_xdata(), np.full(len(line.get_xdata()), 0.1)], axis=1)
    np.testing.assert_allclose(line.get_ydata(), wave_solution(0.0, x), atol=0.02)
    assert len(plot.slice_of(solved_wave, "z").axes[0].lines) == 4
    assert len(plot.diagnostics(solved_wave).axes[0].lines[0].get_xdata()) == 8


def test_the_gradient_is_finite_where_u_is_exactly_zero():
    solution = dbr.solve(wave(height=0.0, level=0.0), small())
    np.testing.assert_array_equal(solution.grad(0.4, [0.3, 0.1]), [0, 0])
