"""A checkpoint serves only the solve that would have computed the same steps."""

import dataclasses

import flax.linen as nn
import jax
import optax
import pytest
from conftest import plan_for, small, wave

import dbr_jax as dbr
from dbr_jax.parts.bind import bind
from dbr_jax.schemes.base import Report
from dbr_jax.schemes.dbr import Dbr
from dbr_jax.sizes.plans import Planner
from dbr_jax.storage.checkpoint import Checkpoint


def test_a_resumed_solve_keeps_its_plan(solved_wave, tmp_path, monkeypatch):
    make_plan = Planner.plan

    def rounded_otherwise(*arguments):
        plan = make_plan(*arguments)
        return dataclasses.replace(plan, model=jax.tree.map(lambda a: -a, plan.model))

    dbr.solve(wave(), small(checkpoint_dir=tmp_path))
    next(tmp_path.glob("*/step0.dbr")).unlink()
    monkeypatch.setattr(Planner, "plan", rounded_otherwise)
    resumed = dbr.solve(wave(), small(checkpoint_dir=tmp_path, time_limit=77))
    assert (resumed.y0, resumed.config.time_limit) == (solved_wave.y0, 77)


def trunk(activation):
    class Trunk(nn.Module):
        @nn.compact
        def __call__(self, x):
            return activation(nn.Dense(4)(x))

    return Trunk()


def scheme(weight):
    class Own(Dbr):
        def labels(self, step, key, x):
            labels = super().labels(step, key, x)
            return labels | {"z": weight * labels["z"]}

    return Own


def dropping(count):
    return optax.sgd(optax.piecewise_constant_schedule(0.1, {count: 0.5}))


@pytest.mark.parametrize(
    ("setting", "make", "first", "second"),
    [
        ("optimizer", lambda kind: kind(1e-2), optax.adam, optax.adamw),
        ("optimizer", dropping, 390, 391),  # The first fit has 400 iterations.
        ("network", trunk, nn.tanh, nn.gelu),
        ("scheme", scheme, 1.0, 0.9),
    ],
)
def test_own_code_is_told_apart_by_what_it_computes(setting, make, first, second, tmp_path):
    problem = bind(wave())

    def begin(choice):
        config, checkpoint = small(**{setting: make(choice)}), Checkpoint(tmp_path)
        checkpoint.begin_pass(problem, config, plan_for(wave(), config), attempt=0)
        return checkpoint

    begin(first).save(0, {}, Report(1.0, 0.0))
    assert begin(second).load(0) is None
    assert begin(first).load(0) is not None


def test_the_order_of_parts_does_not_matter(tmp_path):
    problem = bind(wave())
    for without in (("correction", "inner_grid"), ("inner_grid", "correction")):
        config = small(without=without)
        plan = plan_for(wave(), config)
        Checkpoint(tmp_path).begin_pass(problem, config, plan, attempt=0)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("name", ["step3.dbr", "plan.dbr"])
def test_a_truncated_file_is_computed_again(name, solved_wave, tmp_path, saved_steps):
    dbr.solve(wave(), small(checkpoint_dir=tmp_path))
    path = next(tmp_path.glob(f"*/{name}"))
    path.write_bytes(path.read_bytes()[:100])
    saved_steps.clear()
    assert dbr.solve(wave(), small(checkpoint_dir=tmp_path)).y0 == solved_wave.y0
    assert sorted(saved_steps) == ([3] if name == "step3.dbr" else list(range(8)))
