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
if task in ("devices", "parts"):
    jax.config.update("jax_num_cpu_devices", 4)
if task == "hosts":
    jax.distributed.initialize(f"127.0.0.1:{arguments[0]}", 2, int(arguments[1]))

from conftest import small, wave  # noqa: E402

import dbr_jax as dbr  # noqa: E402
from dbr_jax import backward  # noqa: E402
from dbr_jax.checking import refinement, rounds, walkers  # noqa: E402
from dbr_jax.planning import probe  # noqa: E402
from dbr_jax.schemes import dbr2  # noqa: E402
from dbr_jax.schemes.dbr2 import Dbr2  # noqa: E402

if task == "parts":
    from manufactured import X0, equation, solution

    def also_for_cuda(module, name):
        jitted, seen = getattr(module, name), set()

        def call(*arguments):
            if (kind := jax.tree.structure(arguments)) not in seen:
                seen.add(kind)
                jitted.trace(*arguments).lower(lowering_platforms=("cuda",))
            return jitted(*arguments)

        setattr(module, name, call)

    also_for_cuda(dbr2, "make_labels")
    also_for_cuda(walkers, "advance")
    found = []
    for parts in (["absorbing", "stationary", "jumps"], ["coupled", "hessian"]):
        solved = dbr.solve(equation(parts), small(steps=24, inner_samples=16))
        found.append([solved.y0 - float(solution(parts)(0.0, X0)), solved.error])
    print(json.dumps(found))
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
    check_step, pieces = backward.check_step, set()

    def note_sharding(scheme, plan, index, step, params, x, report):
        pieces.add(x.size // x.addressable_shards[0].data.size)
        check_step(scheme, plan, index, step, params, x, report)

    backward.check_step = note_sharding
    config = small(checkpoint_dir=folder / "steps", progress=True)
    if jax.process_index() == 1:  # What this process would find or decide must not count.
        config = small(checkpoint_dir=folder / "unseen", progress=True)
        probe._simulate = rounds._is_enough = refinement.after_check = pytest.fail
    solution = dbr.solve(wave(), config)
    solution.save(folder / f"from{jax.process_index()}.dbr")
    assert pieces == {jax.device_count()} or jax.process_index() == 1

if task == "hosts":
    Dbr2.regress = None  # Every step is on disk.
    assert dbr.solve(wave(), config).y0 == solution.y0
    with pytest.raises(dbr.InputError, match="different equation"):
        dbr.solve(wave(rate=0.6), config)
    with pytest.raises(OSError, match="cannot write the checkpoint"):
        dbr.solve(wave(), small(checkpoint_dir=folder / "from0.dbr" / "inside_a_file"))

print(json.dumps([solution.y0, solution.error, float(solution.u(0.4, [0.3, 0.1]))]))
