"""Every name and argument of each release still works. `test_experiments` runs its flags."""

import ast
import dataclasses
import importlib
import json

import interface
import jax
import numpy as np
import optax
import pytest
from conftest import small, wave, wave_solution
from matplotlib import pyplot

import dbr_jax as dbr
from dbr_jax import problems

pytestmark = pytest.mark.core

RELEASED = json.loads(interface.PINNED.read_text())
CHANGED = {("Config", "scheme"): "'auto'"}  # Each has an upgrade step in the changelog.
FLAX_OWN = ("parent", "name")  # Flax puts these after the fields of a module.


def call(path, /, **given):
    """Calls with every released argument, by position where that was allowed."""
    pinned = [p for p in RELEASED["signatures"][path] if p[0] != "self"]
    values = {name: given[name] if name in given else ast.literal_eval(d) for name, _, d in pinned}
    assert given.keys() <= values.keys()
    by_name = {name: values.pop(name) for name, kind, _ in pinned if kind == "KEYWORD_ONLY"}
    return interface.find(path)(*values.values(), **by_name)


@pytest.mark.parametrize("release", interface.RELEASES, ids=lambda path: path.stem)
def test_every_name_is_still_exported(release):
    for module, names in json.loads(release.read_text())["exported"].items():
        assert set(names) <= set(importlib.import_module(module).__all__)
    assert set(RELEASED["problems"]) <= set(problems.names())
    assert issubclass(dbr.AccuracyWarning, Warning) and issubclass(dbr.InputError, ValueError)


@pytest.mark.parametrize("release", interface.RELEASES, ids=lambda path: path.stem)
def test_arguments_keep_their_names_order_and_defaults(release):
    for path, released in json.loads(release.read_text())["signatures"].items():
        found = interface.find(path)
        if released is None:
            continue
        current = interface.parameters(found)
        if path.endswith("GroupSort"):
            released, current = (
                [p for p in ps if p[0] not in FLAX_OWN] for ps in (released, current)
            )
        by_name = {name: (kind, default) for name, kind, default in current}
        for place, (name, kind, default) in enumerate(released):
            now_kind, now_default = by_name.pop(name)
            default = CHANGED.get((path.partition(":")[2], name), default)
            assert now_kind == kind and default in (None, now_default), (path, name)
            assert kind == "KEYWORD_ONLY" or current[place][0] == name, (path, name)
        assert all(d is not None or k.startswith("VAR") for k, d in by_name.values()), path


def test_every_problem_builds():
    for name in RELEASED["problems"]:
        benchmark = call(f"dbr_jax.problems:{name}")
        assert benchmark.name == problems.get(name).name == name
    parts = {"name": "wave", "equation": wave(), "source": "closed form", "exact": wave_solution}
    own = call("dbr_jax.problems:Benchmark", **parts, compute_z0=lambda: 1.0)
    assert own.reference > 0 and own.reference_z0 == (1.0,) and own.reference_range is None
    greeks = call("dbr_jax.problems:put_greeks", dates=2)
    assert greeks.price > 0 > greeks.delta and greeks.gamma > 0
    assert set(problems.HELD_OUT) < set(problems.names())


def test_what_users_write_keeps_its_values():
    def f(*arguments):
        return 0.0

    written = {
        "Brownian": {"sigma": 2.0, "drift": 0.5},
        "GeometricBrownian": {"drift": 0.1, "volatility": 0.2, "correlation": np.eye(2)},
        "Diffusion": {"drift": f, "sigma": abs, "step": max},
        "Equation": {
            **{"process": dbr.Brownian(1.0), "x0": 0.5, "horizon": 2.0, "terminal": f},
            **{"driver": abs, "region": (0, 1), "obstacle": max, "exercise_times": (1.0, 2.0)},
        },
        "Config": {
            **{"scheme": "dbr", "seed": 1, "steps": 2, "paths": 300, "inner_samples": 4},
            **{"tolerance": 0.5, "time_limit": 6.0, "iterations": 7, "batch_size": 8},
            **{"learning_rate": 0.9, "decay": False, "standardize": False, "width": 10},
            **{"depth": 11, "network": "groupsort", "optimizer": optax.sgd(0.1)},
            **{"warm_start": True, "check_paths": 512, "checkpoint_dir": "a", "progress": False},
        },
        "Bounds": {"lower": 1.0, "upper": 2.0, "lower_se": 0.1, "upper_se": 0.2},
        "Stage": {"networks": ("y",), "residual": f},
    }
    for name, values in written.items():
        made = dataclasses.replace(call(f"dbr_jax:{name}", **values))
        for field, value in values.items():
            np.testing.assert_equal(getattr(made, field), value, f"{name}.{field}")
    assert set(dbr.Config(without=RELEASED["parts"]).without) == set(RELEASED["parts"])
    for scheme in ("dbr2", "dbr", "rdbr", "dbdp1", "dbdp2", dbr.Scheme):
        assert dbr.Config(scheme).scheme == scheme

    network = dbr.GroupSort(4, 1, 3, 2.0, 2, 5.0)
    (outputs, hidden), _ = jax.eval_shape(network.init_with_output, jax.random.key(0), np.ones(2))
    assert (outputs.shape, hidden.shape, network.bias_bound) == ((3,), (4,), 5.0)


def test_a_solution_has_every_attribute(solved_wave):
    solution = solved_wave
    assert isinstance(solution, dbr.Solution) and solution.equation.dim == 2
    assert isinstance(solution.y0, float) and solution.z0.shape == (2,)
    assert solution.status == "ok" and solution.config.steps == len(solution.times) - 1
    assert solution.error == pytest.approx(sum(solution.error_parts.values()))
    assert solution.error_parts.keys() >= {"sampling", "regression", "time_step"}
    assert solution.seconds > 0 and solution.timings.keys() >= {"probe", "backward", "check"}
    assert all(len(solution.diagnostics[n]) == solution.config.steps for n in ("loss", "growth"))

    point = {"t": 0.4, "x": [0.3, 0.1]}
    shapes = {"u": (), "grad": (2,), "z": (2,), "hessian": (2, 2), "in_region": ()}
    for name, shape in shapes.items():
        assert getattr(solution, name)(**point).shape == shape
    with pytest.raises(dbr.InputError, match="obstacle"):
        solution.exercise(**point)
    with pytest.raises(dbr.InputError, match="obstacle"):
        solution.bounds()


def test_every_function_takes_its_arguments(solved_wave, tmp_path):
    equation, path = wave(), tmp_path / "wave.dbr"
    assert call("dbr_jax:solve", equation=equation, config=small()).y0 == solved_wave.y0
    solved_wave.save(path=path)
    assert call("dbr_jax:load", path=path, equation=equation).y0 == solved_wave.y0
    assert call("dbr_jax:simulate", equation=equation, t=0.5, paths=256).shape == (256, 2)
    residual = call("dbr_jax:residual", equation=equation, candidate=wave_solution)
    assert residual == max(residual.pde, residual.terminal) < 1e-5 and residual.values.size

    drawn = {"quantity": "u", "times": [0.0], "axis": 1, "exact": wave_solution}
    assert len(call("dbr_jax.plot:slice_of", solution=solved_wave, **drawn).axes[0].lines) == 2
    assert call("dbr_jax.plot:diagnostics", solution=solved_wave).axes
    pyplot.close("all")
