"""Solving again from the solution of a nearby equation."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import nonlinear_wave, small, wave, wave_y0

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.schemes.dbr2 import Dbr2


def bermudan(volatility=0.2, strike=40.0):
    def payoff(x):
        return jnp.maximum(strike - x[0], 0)

    return dbr.Equation(
        dbr.GeometricBrownian(0.06, volatility),
        36.0,
        1.0,
        payoff,
        lambda t, x, y, z: -0.06 * y,
        obstacle=lambda t, x: payoff(x),
        exercise_times=np.arange(1, 9) / 8,
    )


@pytest.fixture
def fits(monkeypatch):
    """The times of the steps that are fitted from nothing, and from a start."""
    seen = {"fit": [], "adapt": []}

    def noting(run):
        def call(self, step, *given):
            seen[run.__name__].append(float(step.t))
            return run(self, step, *given)

        return call

    for name in seen:
        monkeypatch.setattr(Dbr2, name, noting(getattr(Dbr2, name)))
    return seen


def test_a_small_change_adapts_a_loaded_model_and_measures_the_difference(tmp_path, fits):
    config = dbr.Config("dbr2")
    dbr.solve(bermudan(), config).save(tmp_path / "put.dbr")
    before = dbr.load(tmp_path / "put.dbr", bermudan())
    fits["fit"].clear()
    after = dbr.solve(bermudan(0.202), config, before)
    assert fits["adapt"] and not fits["fit"] and after.error < 2 * before.error
    assert after._record.answer.anchor.drift.all()
    exact = [dbr.solve(bermudan(volatility)) for volatility in (0.2, 0.202)]
    assert abs(after.y0 - exact[1].y0) <= after.error + exact[1].error
    assert after.y0 - before.y0 == pytest.approx(exact[1].y0 - exact[0].y0, rel=5e-3)


@pytest.mark.slow
def test_a_bad_start_costs_no_accuracy():
    config, far = dbr.Config("dbr2"), bermudan(0.6, 30.0)
    alone, exact = dbr.solve(far, config), dbr.solve(far)
    for start in (dbr.solve(bermudan(), small(paths=256)), dbr.solve(bermudan(), config)):
        found = dbr.solve(far, config, start)
        assert abs(found.y0 - exact.y0) <= found.error + exact.error
        assert found.error < 2 * alone.error and found.config.paths == alone.config.paths


def test_a_start_whose_weights_are_wrong_is_fitted_again(solved_wave):
    found = dbr.solve(wave(height=-40.0, push=-1.0), small(), solved_wave)
    assert abs(found.y0 - wave_y0(height=-40.0, push=-1.0)) <= found.error < 0.05


def test_a_tighter_tolerance_goes_on_from_the_same_fit(fits):
    equation = nonlinear_wave()
    rough = dbr.solve(equation, small())
    fits["fit"].clear()
    again = dbr.solve(equation, dbr.Config("dbr2", tolerance=2 * rough.error), rough)
    assert again.status == "tolerance_met" and not (fits["fit"] or fits["adapt"])
    fine = dbr.solve(equation, dbr.Config("dbr2", tolerance=rough.error / 4), rough)
    assert abs(fine.y0 - wave_y0(rate=2.0)) <= fine.error <= rough.error / 4


@pytest.mark.slow
def test_a_lattice_keeps_its_mesh():
    before = dbr.solve(bermudan())
    after, alone = (dbr.solve(bermudan(0.202), start=start) for start in (before, None))
    assert abs(after.y0 - alone.y0) <= after.error + alone.error
    ends = [each._record.nodes[0][[0, -1]].tolist() for each in (before, after, alone)]
    assert ends[0] == ends[1] != ends[2]


@pytest.mark.slow
def test_a_stationary_lattice_and_the_other_route_can_be_starts(solved_wave):
    benchmark = problems.dividend_rate()
    start = dbr.solve(dataclasses.replace(benchmark.equation, x0=1.1))
    found = dbr.solve(benchmark.equation, start=start)
    assert abs(found.y0 - benchmark.reference) <= found.error + 1e-5
    on_lattice = dbr.solve(wave(), start=solved_wave)
    assert on_lattice.y0 == pytest.approx(wave_y0(), abs=1e-3)
    assert dbr.solve(wave(), small(), on_lattice).y0 == solved_wave.y0


@pytest.mark.slow
def test_whole_paths_go_on_from_their_model():
    equation, config = problems.lorenz(6).equation, dbr.Config("whole_paths")
    before = dbr.solve(equation, config)
    moved = dataclasses.replace(equation, x0=1.01 * np.array(equation.x0))
    after, alone = (dbr.solve(moved, config, start) for start in (before, None))
    assert abs(after.y0 - alone.y0) <= after.error + alone.error
    assert after.field_error["grad"] < 1.5 * alone.field_error["grad"]
    assert after._record.work < 0.7 * alone._record.work


def test_a_start_of_another_shape_is_refused(solved_wave):
    with pytest.raises(dbr.InputError, match="`start` solves an equation with 2 states"):
        dbr.solve(bermudan(), start=solved_wave)
    with pytest.raises(dbr.InputError, match="`start` must be"):
        dbr.solve(wave(), start="wave.dbr")
