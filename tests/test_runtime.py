"""Compiler options, limits on memory, an accelerator's chunks, and what the host reads."""

import json
import os
import pathlib
import subprocess
import sys
import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from conftest import ALL_CORES, small, wave

import dbr_jax as dbr
from dbr_jax.planning import memory
from dbr_jax.runtime import host_memory
from dbr_jax.runtime.compiling import kernel
from dbr_jax.runtime.devices import Layout
from dbr_jax.traced.bind import bind

GB = 10**9


@pytest.mark.core
@pytest.mark.parametrize("backend", ["cpu", "gpu", "tpu"])
def test_only_a_cpu_gets_compiler_options(backend, monkeypatch):
    given, jit = [], jax.jit
    double = kernel(lambda x: 2 * x)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(jax, "jit", lambda f, **named: given.append(named) or jit(f, **named))
    assert double(1.0) == double(1.0) == 2
    (settings,) = given
    tuned = backend == "cpu" and jax.__version_info__[:2] == (0, 10)
    assert bool(settings["compiler_options"]) == tuned


@pytest.mark.core
def test_a_kernel_lowers_and_exports():
    power = kernel(lambda x, n: x**n, static_argnames="n")
    assert power.lower(2.0, n=3).compile()(2.0) == 8
    assert jax.export.export(power, platforms=["cuda"])(2.0, n=3).platforms == ("cuda",)


@pytest.mark.core
def test_importing_starts_no_backend():
    # The number of devices can be set only until a backend starts.
    code = "import jax, dbr_jax.problems; jax.config.update('jax_num_cpu_devices', 3)"
    subprocess.run([sys.executable, "-c", code], check=True)


V2 = "30 25 0:26 {root} {folder} rw shared:4 - cgroup2 cgroup2 rw"
V1 = "31 25 0:27 {root} {folder} rw - cgroup cgroup rw,cpu,memory"
NO_V1_LIMIT = 2**63 - 4096


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    """Describes a machine with 64 GB, and the groups of this process on it."""

    def describe(mount, root, membership, files):
        folder = tmp_path / "control groups"
        mount = mount.format(root=root, folder=str(folder).replace(" ", r"\040"))
        (tmp_path / "mountinfo").write_text(f"22 1 8:1 / / rw - ext4 /dev/sda1 rw\n{mount}\n")
        (tmp_path / "cgroup").write_text(f"7:pids:/elsewhere\n{membership}\n")
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(f"{content}\n")

    monkeypatch.setattr(host_memory, "_OWN_PROCESS", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(total=64 * GB))
    return describe


GROUPS = {
    "docker": (V2, "/", "0::/", {"memory.max": 2 * GB}, 2),
    "no limit": (V2, "/", "0::/a", {"a/memory.max": "max", "b/memory.max": GB}, 64),
    "above the machine's": (V2, "/", "0::/", {"memory.max": 99 * GB}, 64),
    "slurm": (
        V2,
        "/",
        "0::/job/step/task",
        {
            "job/memory.max": 3 * GB,
            "job/step/memory.max": 5 * GB,
            "job/step/task/memory.max": "max",
        },
        3,
    ),
    "docker 1": (V1, "/docker/c", "4:cpu,memory:/docker/c", {"memory.limit_in_bytes": GB}, 1),
    "slurm 1": (
        V1,
        "/",
        "4:cpu,memory:/job/step",
        {"memory.limit_in_bytes": NO_V1_LIMIT, "job/memory.limit_in_bytes": 4 * GB},
        4,
    ),
    "nested 1": (V1, "/pod", "4:memory:/pod/c", {"c/memory.limit_in_bytes": 6 * GB}, 6),
    "inherited 1": (V1, "/c", "4:memory:/c", {"memory.stat": f"hierarchical_memory_limit {GB}"}, 1),
}


@pytest.mark.parametrize("name", GROUPS)
def test_the_tightest_control_group_limits_memory(name, control_groups):
    *description, gigabytes = GROUPS[name]
    control_groups(*description)
    assert host_memory.host_memory() == gigabytes * GB


def test_without_control_groups_the_machine_is_the_limit(control_groups):
    assert host_memory.host_memory() == 64 * GB


def test_a_solve_too_large_for_its_container_is_refused(control_groups):
    control_groups(V2, "/", "0::/", {"memory.max": 1000})
    with pytest.raises(dbr.InputError, match="GB of memory"):
        dbr.solve(wave(), small())


@pytest.mark.core
@pytest.mark.parametrize("at_once", [1, 3, 7])
def test_chunks_are_taken_as_many_at_once_as_asked(at_once):
    batches = []

    @jax.custom_batching.custom_vmap
    def difference(a, b):
        return a - b

    @difference.def_vmap
    def _(size, batched, a, b):
        batches.append(size)
        return a - b, True

    a = np.arange(14.0).reshape(7, 2)
    layout = Layout(tuple(jax.devices()), chunks_at_once=at_once)
    np.testing.assert_array_equal(layout.map_chunks(difference, jnp.asarray(3 * a), a), 2 * a)
    assert max(batches, default=1) == at_once


def test_an_accelerator_takes_the_chunks_that_fit(monkeypatch):
    problem = bind(wave())

    def at_once(backend, available):
        monkeypatch.setattr(jax, "default_backend", lambda: backend)
        monkeypatch.setattr(memory, "device_memory", lambda: available)
        return memory.choose_layout(problem, small(), 10**6).chunks_at_once

    assert at_once("cpu", 80 * GB) == at_once("gpu", 1) == 1
    assert 1 < at_once("gpu", 8 * GB) == pytest.approx(at_once("gpu", 80 * GB) / 10, abs=1)
    assert at_once("gpu", 10**9 * GB) == 10**6


def test_an_accelerators_chunks_give_the_same_solution(solved_wave, monkeypatch):
    used, map_chunks = set(), Layout.map_chunks

    def noted(layout, *arguments):
        used.add(layout.chunks_at_once)
        return map_chunks(layout, *arguments)

    # Only the layout is told, so that everything else keeps its compiled code.
    monkeypatch.setattr(memory, "jax", mock.Mock(wraps=jax, default_backend=lambda: "gpu"))
    monkeypatch.setattr(Layout, "map_chunks", noted)
    solution = dbr.solve(wave(), small())
    assert max(used) > 1
    assert abs(solution.y0 - solved_wave.y0) < solved_wave.error / 10


def test_the_host_reads_nothing_unasked_and_no_paths_between_steps():
    script = pathlib.Path(__file__).with_name("host_reads.py")
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE) as child:
        if ALL_CORES:  # Devices wait for each other, so one core is slow.
            os.sched_setaffinity(child.pid, ALL_CORES)
        report = json.loads(child.communicate()[0])

    *implicit, explicit = ([read["asked"] for read in reads] for reads in report["controls"])
    assert all(asked and not any(asked) for asked in implicit) and explicit == [True]
    assert report["short"]
    assert not {read["place"] for read in report["short"] + report["long"] if not read["asked"]}
    short, long = (sum(read["of_paths"] for read in report[name]) for name in ("short", "long"))
    assert long <= short
