"""The draws and the statistics of `experiments.lattice`. Nothing here calls the solver."""

import json
import types

import jax
import numpy as np
import pytest

import dbr_jax as dbr
from experiments import lattice
from experiments.harness import cache, few_states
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


def test_a_system_is_judged_by_its_worst_known_component():
    record = {"y0": [10.1, 1.3], "error": 0.2, "status": "ok"}
    both, first = lattice.judge(record, (10.0, 1.0)), lattice.judge(record, 10.0)
    assert (both["relative_error"], both["is_covered"]) == (pytest.approx(0.03), False)
    assert (first["slack"], first["is_covered"]) == (pytest.approx(2), True)
    assert lattice.judge(record, (10.0, 1.0), uncertainty=0.15)["is_covered"]
    assert not lattice.judge(record | {"error": None}, 10.0)["is_covered"]


def test_coverage_counts_misses_and_failures(monkeypatch, capfd):
    indices = KINDS.index("digital") + len(KINDS) * np.arange(4)
    values = [few_states.draw(0, index).reference for index in indices]
    answers = iter([(values[0], 1e-4), (values[1], 5e-4), (values[2], 2e-3)])

    def solve(equation, config):
        assert config.scheme == "auto"
        value, error = next(answers)  # The fourth solve raises.
        return types.SimpleNamespace(y0=value * (1 + error), error=1e-3 * value, status="ok")

    monkeypatch.setattr(dbr, "solve", solve)
    monkeypatch.setattr(cache, "enable", lambda folder: None)
    assert lattice.main(["--study=coverage", "--kind=digital", "--draws=4", "--json"]) == 0
    total = json.loads(capfd.readouterr().out)["tables"]["lattice_coverage"][-1]
    assert (total["coverage"], total["raised"], total["silent_misses"]) == (0.5, 1, 1)
    assert total["slack"] == pytest.approx(2)
