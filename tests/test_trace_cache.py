"""A second process neither traces nor compiles the large kernels, and never gets a wrong one."""

import json
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import folder_of_traces
from jax.extend import core

from dbr_jax.runtime import trace_cache
from dbr_jax.runtime.compiling import large_kernel
from dbr_jax.traced.tracing import trace

PAGE = pathlib.Path(__file__).parents[1] / "docs" / "devices.md"
SCRIPT = """
import json, jax, jax.numpy as jnp, dbr_jax as dbr
from dbr_jax.regression import least_squares
events, solve = [], least_squares.solve
least_squares.solve = lambda *arguments: events.append("traced") or solve(*arguments)
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
equation = dbr.Equation(dbr.Brownian(1.0), [0.0], 1.0, lambda x: jnp.cos(x[0]))
y0 = dbr.solve(equation, dbr.Config(steps=2, paths=256, check_paths=64)).y0
print(json.dumps([y0, events.count("traced"), events.count("cache_misses")]))
"""


@pytest.mark.core
def test_the_manuals_line_spares_a_second_process_tracing_and_compiling(tmp_path):
    (line,) = (line for line in PAGE.read_text().splitlines() if line.startswith("export JAX_"))
    command = [
        "sh",
        "-c",
        f'HOME="$2"; {line}; exec "$0" -c "$1"',
        sys.executable,
        SCRIPT,
        tmp_path,
    ]
    first, second = (json.loads(subprocess.check_output(command)) for _ in range(2))
    assert first[1] > 0 and first[2] > 0
    assert second == [first[0], 0, 0]


@pytest.fixture
def in_new_process(tmp_path, monkeypatch):
    """Applies a user's function in a kernel that JAX has not seen. Says whether that was traced."""
    monkeypatch.setattr(trace_cache, "folder", lambda: tmp_path)

    def run(function, x):
        traces = []

        def value_and_slope(traced, x):
            traces.append(x)
            return {"value": traced(x), "slope": jax.grad(traced)(x)}

        found = large_kernel(value_and_slope)(trace("terminal", function, x=()), np.float32(x))
        return float(found["value"]), float(found["slope"]), bool(traces)

    return run


def with_slope(rule):
    function = jax.custom_jvp(lambda x: x * x)
    function.defjvp(lambda x, dx: (function(*x), rule(*x) * dx[0]))
    return function


@pytest.mark.core
def test_a_trace_serves_other_numbers_and_no_other_program(in_new_process):
    assert in_new_process(lambda x: 2.0 * x, 3) == (6, 2, True)
    assert in_new_process(lambda x: 5.0 * x, 4) == (20, 5, False)
    assert in_new_process(lambda x: 5.0 + x, 4) == (9, 1, True)
    assert in_new_process(with_slope(lambda x: x + x), 3) == (9, 6, True)
    assert in_new_process(with_slope(lambda x: x - x), 3) == (9, 0, True)
    assert in_new_process(with_slope(lambda x: x + x), 3) == (9, 6, False)


def test_other_code_or_settings_or_a_damaged_file_trace_again(
    in_new_process, tmp_path, monkeypatch
):
    in_new_process(jnp.square, 3)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert in_new_process(jnp.square, 3) == (9, 6, True)
    assert in_new_process(jnp.square, 3) == (9, 6, False)
    with jax.default_matmul_precision("highest"):
        assert in_new_process(jnp.square, 3) == (9, 6, True)
    monkeypatch.setattr(trace_cache, "_CODE", ["another release"])
    assert in_new_process(jnp.square, 3) == (9, 6, True)


def test_what_has_no_text_is_not_kept(in_new_process, tmp_path):
    def noisy(x):
        jax.debug.callback(lambda: None)
        return x * x

    assert in_new_process(noisy, 3) == in_new_process(noisy, 3) == (9, 6, True)
    assert not list(tmp_path.iterdir())
    for value in (core.Primitive("sin"), noisy, type("Model", (), {}), np.ones(2)):
        with pytest.raises(trace_cache._Opaque):
            trace_cache._text(value)


def test_an_unwritable_folder_only_costs_time(in_new_process, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(trace_cache, "folder", lambda: tmp_path / "file" / "traces")
    assert in_new_process(jnp.square, 3) == (9, 6, True)


@pytest.mark.parametrize(
    "change",
    [
        {"jax_compilation_cache_dir": None},
        {"jax_compilation_cache_dir": "gs://bucket"},
        {"jax_enable_compilation_cache": False},
    ],
)
def test_traces_are_kept_only_beside_a_local_cache(change, monkeypatch):
    assert folder_of_traces().name == "traces"
    values = jax.config.values | change
    monkeypatch.setattr(type(jax.config), "values", values)
    assert folder_of_traces() is None
