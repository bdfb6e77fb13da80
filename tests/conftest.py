# ruff: noqa: E402
import dataclasses
import gc
import os
import pathlib
import time

ALL_CORES = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None

# XLA and BLAS start a thread for each core that they may use, and idle ones spin: workers get their
# own. This comes before the imports, so that child processes round as their parent does.
if "PYTEST_XDIST_WORKER" in os.environ and ALL_CORES:
    workers = int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    cores = sorted(ALL_CORES)
    own = cores[int(os.environ.pop("PYTEST_XDIST_WORKER").removeprefix("gw")) :: workers]
    os.sched_setaffinity(0, own or cores)

import jax
import jax.numpy as jnp
import pytest

import dbr_jax as dbr
from dbr_jax.parts.bind import bind
from dbr_jax.runtime.programs import Program
from dbr_jax.sizes.budget import Budget
from dbr_jax.sizes.plans import Effort, Planner

jax.config.update("jax_numpy_rank_promotion", "raise")

# Compiling is most of the time of these tests, so workers and child processes share the work.
cache = pathlib.Path(__file__).parents[1] / ".pytest_cache" / "xla"
jax.config.update("jax_compilation_cache_dir", str(cache))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
REGRESSION = dbr.Config("dbr2")  # With few states, the default is a lattice.
SMALL = dbr.Config("dbr2", steps=8, paths=1024, iterations=100, check_paths=2048)


def small(**changes):
    """Sizes that keep their shapes, so that tests share compiled code."""
    return dataclasses.replace(SMALL, **changes)


def slow_but(cases, *quick):
    """For `parametrize`: only the `quick` cases run by default."""
    return [case if case in quick else pytest.param(case, marks=pytest.mark.slow) for case in cases]


def planner_for(equation, config=None):
    return Planner.of(equation, bind(equation).completed(), config or REGRESSION)


def allowance_for(planner, config=None):
    return Budget.of(config or REGRESSION, planner.probe.problem, time.perf_counter()).allowance


def plan_for(equation, config=None, capacity=None):
    config = config or REGRESSION
    planner = planner_for(equation, config)
    first = planner.first_effort(config, allowance_for(planner, config).total)
    return planner.plan(first if capacity is None else Effort(config, capacity))


def wave(rate=0.5, push=0.3, height=1.0, level=2.0, length=1.0, horizon=1.0):
    """A linear equation in two states whose numbers can change without a new compilation."""
    direction = jnp.array([0.6, 0.8])
    return dbr.Equation(
        process=dbr.Brownian(length),
        x0=[0.2 * length, 0.1 * length],
        horizon=horizon,
        terminal=lambda x: level + height * jnp.cos(direction @ x / length),
        driver=lambda t, x, y, z: -rate * y + push * direction @ z,
    )


def wave_solution(t, x, rate=0.5, push=0.3, height=1.0, level=2.0, length=1.0, horizon=1.0):
    left = horizon - t
    phase = jnp.asarray(x) @ jnp.array([0.6, 0.8]) / length + push * left
    return jnp.exp(-rate * left) * (level + height * jnp.exp(-left / 2) * jnp.cos(phase))


def wave_y0(**numbers):
    return float(wave_solution(0.0, wave(**numbers).x0, **numbers))


def nonlinear_wave():
    """It has the solution of `wave(rate=2.0)`, which neither one step nor plain paths find."""
    linear = wave(rate=0.0)

    def driver(t, x, y, z):
        u = wave_solution(t, x, rate=2.0)
        return linear.driver(t, x, y, z) - 2 * u + jnp.sin(y - u) ** 2 / 4

    return dataclasses.replace(linear, driver=driver)


@pytest.fixture(scope="module", autouse=True)
def room_for_code():
    """Compiled code holds memory maps, and Linux ends a process that has 65,530 of them."""
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def solved_wave():
    return dbr.solve(wave(), small())


@pytest.fixture
def compilations(request):
    """The names of the functions that XLA compiles during a test."""
    if "solved_wave" in request.fixturenames:  # Its code may have been dropped since.
        dbr.solve(wave(), small())
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def saved_steps(monkeypatch):
    """The steps that checkpoints write during a test, and so the ones that were fitted."""
    steps, replace = [], pathlib.Path.replace

    def note(draft, path):
        if path.name.startswith("step"):
            steps.append(int(path.stem.removeprefix("step")))
        return replace(draft, path)

    monkeypatch.setattr(pathlib.Path, "replace", note)
    return steps


@pytest.fixture
def lowered_for_cuda(monkeypatch):
    """The programs that a test has run. Each is lowered for CUDA too, when first called."""
    names, run = set(), Program.__call__

    def call(program, *arguments):
        if (name := f"{program.__module__}.{program.__name__}") not in names:
            names.add(name)
            program.jitted.trace(*arguments).lower(lowering_platforms=("cuda",))
        return run(program, *arguments)

    monkeypatch.setattr(Program, "__call__", call)
    return names
