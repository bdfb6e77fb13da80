"""The draws with few states, and the times at equal error of `experiments.lattice`."""

import json

import jax
import pytest

import dbr_jax as dbr
from experiments import lattice, robustness
from experiments.harness import few_states
from experiments.harness.grid_peers import Point, extrapolated, seconds_at

KINDS = list(few_states.KINDS)


@pytest.mark.parametrize("kind", ["stationary_interval", "bounded_control"])
def test_a_manufactured_solution_solves_its_equation(kind):
    with jax.enable_x64(True):
        known = few_states.draw(0, KINDS.index(kind))
        assert dbr.residual(known.equation, known.exact) < 1e-9
        assert float(known.exact(0.0, known.equation.x0)) == pytest.approx(known.reference)


def test_a_draw_depends_on_its_seed_and_its_index_alone():
    index = KINDS.index("digital")
    places = [(0, index), (0, index), (1, index), (0, index + len(KINDS))]
    first, again, *others = (few_states.draw(*place).reference for place in places)
    assert first == again and first not in others


def test_a_lucky_grid_does_not_set_the_time():
    points = [Point(1e-2, 1.0), Point(1e-7, 2.0), Point(1e-3, 4.0), Point(1e-5, 16.0)]
    assert seconds_at(1e-4, points, interpolate=True) == pytest.approx(8.0)
    assert seconds_at(1e-4, points, interpolate=False) == 16.0
    assert seconds_at(0.1, points, interpolate=True) == 1.0
    assert seconds_at(1e-6, points, interpolate=True) is None


def test_the_ratio_is_to_the_best_method_that_reaches_the_error():
    def run(error, seconds):
        return [{"y0": 1.0, "relative_error": error, "seconds": seconds}]

    theirs = [run(1e-2, 0.1), run(1e-4, 4.0), run(1e-4, 2.0)]
    assert lattice.at_equal_error(run(1e-4, 1.0), theirs, 1e-3)["ratio"] == 0.5
    assert lattice.at_equal_error([{"failure": "raised"}], theirs, 1e-3)["ratio"] is None


def test_extrapolation_takes_out_an_error_of_each_order():
    def value(time, space):
        return 3 + 1 / time - 2 / space**2

    assert extrapolated(value, time_order=1) == pytest.approx((3, 0))
    limit, error = extrapolated(value, time_order=2)
    assert 0.1 < abs(limit - 3) <= error * (1 + 1e-9)


@pytest.mark.slow
def test_linear_draws_can_go_to_expectation(monkeypatch, capfd):
    monkeypatch.setattr("experiments.harness.cache.enable", lambda folder: None)
    first = KINDS.index("digital")
    flags = ["--few_states", "--expectation", f"--first={first}", "--draws=3", "--paths=4096"]
    assert robustness.main([*flags, "--json"]) == 0
    rows = json.loads(capfd.readouterr().out)["tables"]["robustness"]
    groups = {row["group"]: row for row in rows}
    assert groups["stationary_interval"]["raised"] == 1
    assert (groups["by expectation"]["draws"], groups["by expectation"]["silent_misses"]) == (2, 0)
