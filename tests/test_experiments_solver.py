"""The commands with the real solver, at tiny sizes."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from conftest import small

import dbr_jax as dbr
from experiments import derivatives, throughput
from experiments.harness import draws
from experiments.harness.sobol_payoffs import CONTRACTS

TINY = [
    "--dim=1",
    "--steps=2",
    "--paths=256",
    "--iterations=20",
    "--check_paths=256",
    "--network=groupsort",
    "--json",
]


def run(name, *arguments):
    command = [sys.executable, "-m", f"experiments.{name}", *TINY, *map(str, arguments)]
    quick = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}  # Compiling is most of the time.
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", env=quick)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


@pytest.mark.slow
def test_example1_and_throughput_share_a_cache(tmp_path):
    result, log = run("example1", "--figure", "--out", tmp_path, "--cache_dir", tmp_path / "cache")
    assert result["y0"] == pytest.approx(result["exact"], abs=0.05)
    assert "y0 = " in log and result["error"] > 0
    assert (tmp_path / "example1.png").read_bytes().startswith(b"\x89PNG")
    assert list((tmp_path / "cache").iterdir())

    # The same solve, so its compiled code is in the cache.
    result, _ = run("throughput", "--problem=example1", "--cache_dir", tmp_path / "cache")
    labels, fitting, least_squares, rest = result["tables"]["throughput"]
    assert labels["gflops"] > 0 and fitting["gflops"] > 0 and 0 < rest["time_share"] < 1
    assert 0 < least_squares["time_share"] < 1
    own, accelerator = result["tables"]["traffic"]
    assert 0 < 3 * accelerator["waits"] < own["waits"]


@pytest.mark.slow
def test_benchmark_is_cold_and_then_warm(tmp_path):
    result, _ = run("benchmark", "--only=example1", "--runs=2", "--cache_dir", tmp_path)
    (row,) = result["tables"]["benchmark"]
    assert row["cold_seconds"] > 2 * row["warm_seconds"]
    assert 0.05 < row["peak_gb"] < 4 and 0 < row["u_error"] < 0.2
    assert not list(tmp_path.iterdir())


def test_derivatives_are_set_beside_their_references(capsys):
    sizes = ["--steps=8", "--paths=1024", "--iterations=100", "--check_paths=2048"]
    assert not derivatives.main(["--only=call", "--runs=1", "--nocache", "--json", *sizes])
    rows = json.loads(capsys.readouterr().out)["tables"]["derivatives"]
    assert [row["name"] for row in rows] == ["spot", "strike", "volatility", "rate", "horizon"]
    assert all(0 < row["error"] < 5e-3 and row["verdict"] == "pass" for row in rows)


def test_a_contract_is_a_silent_miss_only_if_it_is_ok_and_far_outside():
    usual = {"error": 1.0, "reference_error": 0.1, "reference": 10.0, "seconds": 1.0}
    results = [(0.5, "ok"), (1.05, "ok"), (1.9, "ok"), (3.0, "ok"), (3.0, "unreliable")]
    records = [usual | {"true_error": error, "status": status} for error, status in results]
    row = draws.statistics([*records, {"failure": "blew up"}])
    assert (row["coverage"], row["strict_coverage"]) == pytest.approx((2 / 6, 1 / 6))
    assert (row["silent_misses"], row["not_ok"]) == (1, 2)


def test_the_meter_counts_every_pass_of_a_loop():
    power = jax.jit(lambda a, n: jax.lax.fori_loop(0, n, lambda _, b: a @ b, a))
    meter = throughput.Meter()
    meter.call(power, (jnp.eye(128), jnp.asarray(7)), passes=7)
    assert meter.flops == pytest.approx(7 * 2 * 128**3, rel=0.02)


@pytest.mark.slow
def test_the_payoffs_of_the_sobol_comparison_are_those_of_the_equations():
    basket = CONTRACTS["basket"]()
    solution = dbr.solve(basket.equation, small())
    assert basket.by_sobol(2**12, 0)[0] == pytest.approx(solution.y0, abs=0.02)
    price, *deltas = CONTRACTS["worst_of"]().by_sobol(2**16, 0)
    assert price == pytest.approx(90.144, abs=0.15)
    assert deltas == pytest.approx([0.123, 0.225, 0.260, 0.068], abs=0.03)
