"""Measurements of a solution that several commands share."""

import time
from typing import Any

import jax
import numpy as np

import dbr_jax as dbr
from dbr_jax.problems import Benchmark
from dbr_jax.traced.problem import bind
from experiments import machine
from experiments.runs import Record, Solved

_FRESH_POINTS = 2048
_FRESH_SEED = 987_654  # The same points for every run, so that seeds and schemes compare.


def stated_error(solved: Solved) -> Record:
    """The solver's own bound. The paper's schemes compute it only now."""
    solution, start = solved.solution, time.perf_counter()
    return {
        "error": solution.error,
        "error_seconds": time.perf_counter() - start,
        "error_parts": solution.error_parts,
        "status": solution.status,
        "summary": str(solution),
    }


def machine_speed(solved: Solved) -> Record:
    return {"matmul_gflops": machine.matmul_gflops()}


def whole_solution(solved: Solved) -> Record:
    """Relative errors of Z at the start, and of u and Z on fresh points at T/2, where known."""
    benchmark, solution = solved.benchmark, solved.solution
    record = {}
    if benchmark.reference_z0 is not None:
        record["z0_error"] = _relative_l2(solution.z0, benchmark.reference_z0)
    if benchmark.exact is not None:
        t = benchmark.equation.horizon / 2
        x = fresh_points(benchmark, t, _FRESH_POINTS)
        u, z = exact_values(benchmark, t, x)
        record["u_error"] = _relative_l2(solution.u(t, x), u)
        record["z_error"] = _relative_l2(solution.z(t, x), z)
    return record


def fresh_points(benchmark: Benchmark, t: float, count: int) -> np.ndarray:
    return np.asarray(dbr.simulate(benchmark.equation, t, count, _FRESH_SEED))


def exact_values(benchmark: Benchmark, t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exact u with shape (points, n), and σᵀ∇u with shape (points, n, m)."""
    exact, dynamics = benchmark.exact, bind(benchmark.equation).dynamics
    assert exact is not None

    def at_point(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        gradient = jax.jacrev(exact, 1)(t, x).reshape(-1, len(x))
        return exact(t, x).reshape(-1), dynamics.z(t, x, gradient)

    with jax.default_matmul_precision("highest"):
        return jax.device_get(jax.jit(jax.vmap(at_point))(x))


def _relative_l2(estimate: Any, exact: Any) -> float | None:
    estimate, exact = (np.asarray(array, float).ravel() for array in (estimate, exact))
    size = np.linalg.norm(exact)
    return float(np.linalg.norm(estimate - exact) / size) if size else None
