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
if task in ("hosts", "parts_on_hosts"):
    jax.distributed.initialize(f"127.0.0.1:{arguments[0]}", 2, int(arguments[1]))

from conftest import small, wave  # noqa: E402

import dbr_jax as dbr  # noqa: E402
from dbr_jax import backward  # noqa: E402
from dbr_jax.checking import refinement, rounds  # noqa: E402
from dbr_jax.planning import probe  # noqa: E402
from dbr_jax.schemes.dbr2 import Dbr2  # noqa: E402

if task.startswith("parts"):
    from manufactured import X0, equation, solution

    found = []
    for parts in map(str.split, arguments[2:] if "hosts" in task else arguments):
        solved = dbr.solve(equation(parts), small(steps=24, inner_samples=16))
        found.append([abs(solved.y0 - solution(parts)(0.0, X0)).max().item(), solved.error])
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
        probe.run_trial = rounds._is_enough = refinement.after_check = pytest.fail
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
