"""Measurements of a solution that several commands share."""

import time
from typing import Any

import jax
import numpy as np

from dbr_jax.numerics.estimates import standard_error
from dbr_jax.parts.bind import bind
from dbr_jax.problems import Benchmark
from dbr_jax.processes import Controlled, Coupled
from dbr_jax.simulate import sample
from dbr_jax.solution import Solution
from experiments.harness import machine
from experiments.harness.policy_cost import policy_cost
from experiments.harness.runs import Record, Solved

_FRESH_POINTS = 2048
_POLICY_PATHS = 8192
_FEW_MODES = 8  # A path of n modes costs n², so a larger system gets fewer.
_FEW_VALUES = 32  # Of a flag or a counter, in which u has no slope to compare.
_ROUNDING = 1e-5  # A smaller share of the usual gradient is zero, and has no relative error.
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


def policy_value(solved: Solved) -> Record:
    """What the learned actions or decisions collect on fresh paths, beside y0."""
    solution, equation = solved.solution, solved.benchmark.equation
    decides = equation.constraint is not None or any(event.update for event in equation.events)
    if not (decides or isinstance(equation.process, Controlled)):
        return {}
    count = _POLICY_PATHS * _FEW_MODES // max(np.size(solution.y0), _FEW_MODES)
    total = solution.paths([0.0], count, _FRESH_SEED).total
    if total is None:
        return {}
    first, y0 = total.reshape(len(total), -1)[:, 0], np.ravel(solution.y0)[0]
    return _beside(y0, first.mean(), standard_error(first))


def implied_policy_value(solved: Solved) -> Record:
    """The same for the policy that z implies, where the user has minimised over the controls."""
    return _beside(solved.solution.y0, *policy_cost(solved.solution, seed=_FRESH_SEED))


def _beside(y0: Any, collected: Any, noise: Any) -> Record:
    return {"policy_gap": (collected - y0) / abs(y0), "policy_noise": noise / abs(y0)}


def machine_speed(solved: Solved) -> Record:
    return {"matmul_gflops": machine.matmul_gflops()}


def field_errors(solved: Solved) -> Record:
    """Relative errors at the start and on fresh points at T/2, and the solver's own estimates."""
    stated = solved.solution.field_error
    return {"stated_u_error": stated["u"], "stated_grad_error": stated["grad"]} | true_errors(
        solved
    )


def true_errors(solved: Solved) -> Record:
    benchmark, solution, record = solved.benchmark, solved.solution, Record()
    if benchmark.reference_z0 is not None:
        record["z0_error"] = _relative_l2(solution.z0, benchmark.reference_z0)
    if not benchmark.knows_field:
        return record
    x0, t = np.asarray(benchmark.equation.x0), benchmark.equation.horizon / 2
    t = t if np.isfinite(t) else solution.times[-1] / 2
    if benchmark.points is None:
        x = fresh_points(benchmark, t, _FRESH_POINTS, solution)
    else:
        t, x = 0.0, benchmark.points(_FRESH_POINTS)
    u, gradient = benchmark.field(t, x)
    # The mean of u is the easy part of it, so its error is measured against what is left.
    mean = u.mean(axis=0)
    is_continuous = np.array([len(np.unique(column)) > _FEW_VALUES for column in x.T])
    at_start = benchmark.field(0.0, x0[None])[1][..., is_continuous]
    at_start = at_start * (np.abs(at_start).max() > _ROUNDING * np.abs(gradient).max())
    return record | {
        "u_spread": u.std(axis=0),
        "u_error": _relative_l2(
            np.asarray(solution.u(t, x, extrapolate=True), float) - mean, u - mean
        ),
        "z_error": _relative_l2(
            solution.z(t, x, extrapolate=True), _as_z(benchmark, t, x, gradient)
        ),
        "grad_error": _relative_l2(
            solution.grad(t, x, extrapolate=True)[..., is_continuous], gradient[..., is_continuous]
        ),
        "grad0_error": _relative_l2(solution.grad(0.0, x0)[..., is_continuous], at_start),
    }


def fresh_points(
    benchmark: Benchmark, t: float, count: int, solution: Solution | None = None
) -> np.ndarray:
    """Of the paths that no boundary has absorbed, unless the problem draws its own."""
    if benchmark.sample_states is not None:
        return benchmark.sample_states(t, np.random.default_rng(_FRESH_SEED), count)
    equation, exact = benchmark.equation, None
    if (isinstance(equation.process, Controlled) or equation.impulses) and solution is not None:
        paths = solution.paths([t], count, _FRESH_SEED)
        return paths.x[paths.alive]
    if isinstance(equation.process, Coupled) and (formula := benchmark.exact) is not None:
        exact = jax.tree_util.Partial(lambda t, x: formula(t, x).reshape(-1))
    x, is_absorbed = sample(equation, bind(equation), t, count, _FRESH_SEED, exact)
    return np.asarray(x[~is_absorbed])


def exact_values(benchmark: Benchmark, t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exact u with shape (points, n), and σᵀ∇u with shape (points, n, m)."""
    u, gradient = benchmark.field(t, x)
    return u.reshape(len(x), -1), _as_z(benchmark, t, x, gradient)


def _as_z(benchmark: Benchmark, t: float, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    dynamics = bind(benchmark.equation).dynamics
    y = benchmark.field(t, x)[0].reshape(len(x), -1)
    at_points = jax.jit(jax.vmap(lambda *point: dynamics.coefficients(t, *point)[2]))
    with jax.default_matmul_precision("highest"):
        z = np.asarray(at_points(x, y, gradient.reshape(len(x), -1, x.shape[1])))
    return z[..., : dynamics.real_noises]


def _relative_l2(estimate: Any, exact: Any) -> float | None:
    estimate, exact = (np.asarray(array, float).ravel() for array in (estimate, exact))
    size = np.linalg.norm(exact)
    return float(np.linalg.norm(estimate - exact) / size) if size else None
