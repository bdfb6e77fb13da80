"""A solve in a process of its own: `child.py TASK FOLDER [ARGUMENT ...]` prints JSON."""

import json
import os
import pathlib
import signal
import sys

import jax
import pytest

task, folder, *arguments = sys.argv[1:]
folder = pathlib.Path(folder)
if task in ("devices", "parts", "expectation", "routes"):
    jax.config.update("jax_num_cpu_devices", 4)
if task in ("hosts", "parts_on_hosts", "routes_on_hosts"):
    jax.distributed.initialize(f"127.0.0.1:{arguments[0]}", 2, int(arguments[1]))

from conftest import small, wave  # noqa: E402

import dbr_jax as dbr  # noqa: E402
from dbr_jax.runtime.programs import Program  # noqa: E402


def noting_pieces(run):
    """Into how many the points of each fit are split."""

    def call(program, *given):
        if program.__name__ == "fit_encode":
            x = given[2].x
            pieces.add(x.size // x.addressable_shards[0].data.size)
        return run(program, *given)

    return call


if task.startswith("parts"):
    from manufactured import X0, equation, solution

    found = []
    for parts in map(str.split, arguments[2:] if "hosts" in task else arguments):
        solved = dbr.solve(equation(parts), small(steps=24, inner_samples=16))
        found.append([abs(solved.y0 - solution(parts)(0.0, X0)).max().item(), solved.error])
    print(json.dumps(found))
    sys.exit()

if task.startswith("routes"):
    from experiments.harness import traffic

    solved = [dbr.solve(wave(), small(scheme="whole_paths"))]
    with traffic.as_accelerator():
        solved.append(dbr.solve(wave(), small()))
    mean = dbr.expectation(wave(), 2**13)
    print(json.dumps([*([s.y0, s.error] for s in solved), [float(mean.value), float(mean.error)]]))
    sys.exit()

if task == "expectation":

    def value(level):
        return dbr.expectation(wave(level=level), 2**13).value

    compiled = jax.jit(jax.value_and_grad(value)).lower(2.0).compile()
    is_spread = "all-reduce" in compiled.as_text()
    print(json.dumps([float(value(2.0)), *map(float, compiled(2.0)), is_spread]))
    sys.exit()

if task == "load":
    solution = dbr.load(folder / "wave.dbr", wave())
elif task == "killed":
    replace = pathlib.Path.replace

    def die_while_writing(draft, path):
        if path.name == "step4.dbr":
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(draft, path)

    pathlib.Path.replace = die_while_writing
    solution = dbr.solve(wave(), small(checkpoint_dir=folder))
else:
    config = small(checkpoint_dir=folder / "steps", progress=True)
    if jax.process_index() == 1:  # This process must neither read nor write.
        config = small(checkpoint_dir=folder / "unseen", progress=True)
    Program.__call__, pieces = noting_pieces(Program.__call__), set()
    solution = dbr.solve(wave(), config)
    assert pieces == {jax.device_count()}
    solution.save(folder / f"from{jax.process_index()}.dbr")

if task == "hosts":
    pieces.clear()
    assert dbr.solve(wave(), config).y0 == solution.y0 and not pieces  # Every step is on disk.
    with pytest.raises(dbr.InputError, match="different equation"):
        dbr.solve(wave(rate=0.6), config)
    with pytest.raises(OSError, match="cannot write the checkpoint"):
        dbr.solve(wave(), small(checkpoint_dir=folder / "from0.dbr" / "inside_a_file"))

print(json.dumps([solution.y0, solution.error, float(solution.u(0.4, [0.3, 0.1]))]))
