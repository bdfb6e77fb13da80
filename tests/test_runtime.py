"""Compiler options, limits on memory, and what an accelerator needs."""

import math
import pathlib
import re
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from conftest import ALL_CORES, plan_for, small, wave

import dbr_jax as dbr
from dbr_jax.parts.bind import bind
from dbr_jax.runtime import host_memory, lapack_batches
from dbr_jax.runtime.programs import program, program_with_static
from dbr_jax.sizes import memory

GB = 10**9


@pytest.mark.core
@pytest.mark.parametrize("backend", ["cpu", "gpu", "tpu"])
def test_only_a_cpu_gets_compiler_options(backend, monkeypatch):
    given, jit = [], jax.jit
    double = program(lambda x: 2 * x)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(jax, "jit", lambda f, **named: given.append(named) or jit(f, **named))
    assert double(1.0) == double(1.0) == 2
    (settings,) = (named for named in given if "compiler_options" in named)
    tuned = backend == "cpu" and jax.__version_info__[:2] == (0, 10)
    assert bool(settings["compiler_options"]) == tuned


def factorise(matrix):
    """Also in a branch, a loop, and functions with their own derivative rules."""
    cholesky = jax.lax.scan(lambda a, _: (a, jnp.linalg.cholesky(a)), matrix, length=2)[1]
    slope = jax.grad(lambda a: jnp.linalg.solve(a, a[0] ** 2).sum())(matrix)
    eigenvalues = jax.lax.cond(True, jnp.linalg.eigvalsh, jnp.diag, matrix)
    return cholesky, slope, eigenvalues, jnp.linalg.pinv(matrix[:5]), jnp.linalg.qr(matrix)[1]


@pytest.mark.skipif(not lapack_batches.CAN_DEADLOCK, reason="this jaxlib needs no small batches")
def test_no_batch_of_matrices_is_large_enough_for_jaxlib_to_spread_it_and_deadlock():
    roots = np.random.default_rng(0).normal(size=(3, 101, 12, 12)).astype(np.float32)
    matrices = roots @ roots.mT / 12 + np.eye(12, dtype=np.float32)
    batched = program_with_static("depth")(lambda depth, a: jax.vmap(jax.vmap(factorise))(a))
    lowered = batched.jitted.lower(2, matrices).as_text()
    shapes = re.findall(r"@lapack_\w+_ffi.* : \(tensor<([\dx]+)xf32>", lowered)
    counts = [math.prod(map(int, shape.split("x")[:-2])) for shape in shapes]
    assert len(counts) > 5 and max(counts) * 12**3 < 2e5
    found = batched(2, matrices)
    for place in ((0, 0), (1, 50), (2, 100)):
        for array, alone in zip(found, jax.jit(factorise)(matrices[place]), strict=True):
            np.testing.assert_allclose(array[place], alone, rtol=1e-4, atol=1e-4)


@pytest.mark.core
def test_large_batches_of_factorisations_at_once_come_to_an_end():
    """With `jax.jit` in place of `program`, this hangs on two cores before jaxlib 0.11.2."""
    code = f"""
import os, jax, jax.numpy as jnp
from dbr_jax.runtime.programs import program
if {ALL_CORES}:
    os.sched_setaffinity(0, sorted({ALL_CORES})[:2])
run = program(lambda matrices: [jnp.linalg.inv(each) for each in matrices])
matrices = [jnp.tile(size * jnp.eye(12), (4096, 1, 1)) for size in range(1, 5)]
for _ in range(20):
    jax.block_until_ready(run(matrices))
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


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

    def read_text(path, read=pathlib.Path.read_text, **options):
        return read(tmp_path / path.name if path.is_relative_to("/proc/self") else path, **options)

    monkeypatch.setattr(pathlib.Path, "read_text", read_text)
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


def test_an_accelerator_takes_whole_blocks_if_they_fit(monkeypatch):
    problem, plan = bind(wave()), plan_for(wave(), small(inner_samples=4096))

    def takes_whole_blocks(backend, available):
        monkeypatch.setattr(jax, "default_backend", lambda: backend)
        monkeypatch.setattr(memory, "device_memory", lambda: available)
        return memory.takes_whole_blocks(problem, plan)

    assert takes_whole_blocks("gpu", 800 * GB)
    assert not takes_whole_blocks("cpu", 800 * GB) and not takes_whole_blocks("gpu", GB)


def test_whole_blocks_and_single_batches_give_the_same_solution(monkeypatch):
    found = []
    for is_whole in (False, True):
        monkeypatch.setattr(memory, "takes_whole_blocks", lambda *_, is_whole=is_whole: is_whole)
        found.append(dbr.solve(wave(), small()))
    assert abs(found[0].y0 - found[1].y0) < found[0].error < 2e-3


def test_a_solve_is_not_stopped_by_the_transfer_guard(solved_wave):
    equation = wave()
    with jax.transfer_guard("disallow"):
        assert dbr.solve(equation, small()).y0 == solved_wave.y0


@pytest.mark.parametrize(("states", "noises", "rank"), [(3, 3, 3), (5, 2, 2), (2, 5, 2), (4, 4, 2)])
def test_a_volatility_that_varies_is_inverted_without_an_svd(states, noises, rank):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(states, rank)) @ random.normal(size=(rank, noises))
    process = dbr.Diffusion(lambda t, x: 0.0, lambda t, x: (2 + jnp.sin(x[0])) * matrix)
    varying, constant = (
        bind(dbr.Equation(each, -np.ones(states), 1.0, jnp.sum)).dynamics
        for each in (process, dbr.Brownian(2 * matrix))
    )
    point = (0.0, jnp.zeros(states), jnp.asarray(random.normal(size=(1, states)) @ matrix))
    assert "svd" not in str(jax.make_jaxpr(varying.gradient)(*point))
    np.testing.assert_allclose(varying.gradient(*point), constant.gradient(*point), atol=1e-4)
