"""One solve, as the gate stores it: errors and counts, which do not depend on a machine's speed."""

import warnings
from typing import Any

import jax
import numpy as np

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.problems import densities, families
from experiments.gate import routes
from experiments.gate.cases import Entry
from experiments.harness import measures
from experiments.harness.runs import Record, Solved

_FAMILY_POINTS, _TAIL_POINTS = 200, 2**19
_COVERED = 0.9  # A bound holds 95% of a box, and these few points show at least this share.


def measure(entry: Entry, settings: dict[str, Any]) -> Record:
    """It counts compilations, so it needs a fresh process."""
    with warnings.catch_warnings(action="ignore", category=dbr.AccuracyWarning):
        return _measure(entry, settings)


def _measure(entry: Entry, settings: dict[str, Any]) -> Record:
    config, compiled = dbr.Config(**entry.case.using(**settings).settings), []

    def count(event: str, duration_secs: float, **kwargs: str | int) -> None:
        if event.endswith("backend_compile_duration"):
            compiled.append(event)

    name = entry.case.problem
    is_family, is_density = name not in problems.names(), hasattr(densities, name)
    if is_family:
        benchmark: Any = getattr(densities if is_density else families, name)()
    else:
        benchmark = entry.case.build()
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        if is_density:
            density = dbr.solve_density(**benchmark.arguments, config=config)
            return {"compilations": len(compiled)} | _of_density(benchmark, density)
        if is_family:
            family = dbr.solve_family(benchmark.make, benchmark.low, benchmark.high, config)
            solution = family._solution
        else:
            solution = dbr.solve(benchmark.equation, config)
        record = {"status": solution.status, "compilations": len(compiled)}
    except dbr.SolverError:
        return {"status": "raised"}
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    record |= {"work": solution._record.work, "routes": routes.taken(solution)}
    if is_family:
        return record | _family_errors(benchmark, family)
    return record | _errors(entry, Solved(entry.case, benchmark, solution))


def _errors(entry: Entry, solved: Solved) -> Record:
    benchmark, solution = solved.benchmark, solved.solution
    found = measures.true_errors(solved)
    gradient_error = found.get("grad_error", found.get("z0_error"))
    if entry.checks_gradient:
        x0 = np.asarray(benchmark.equation.x0)
        exact = benchmark.field(0.0, x0[None])[1][0]
        gradient_error = np.linalg.norm(solution.check(0.0, x0).grad - exact) / np.linalg.norm(
            exact
        )
    errors = {
        "error": _distance(solution.y0, benchmark),
        "bound": solution.error,
        "noise": _noise(solution),
        "gradient_error": gradient_error,
        "stated_gradient_error": solution.field_error["grad"] if entry.checks_field_error else None,
        "tail_error": _tail_error(solved) if entry.checks_tails else None,
    }
    return {name: error for name, error in errors.items() if error is not None}


def _tail_error(solved: Solved) -> float:
    """The largest error of u at T/2 among very many paths, over the spread of u."""
    t = solved.benchmark.equation.horizon / 2
    x = measures.fresh_points(solved.benchmark, t, _TAIL_POINTS)
    u = solved.benchmark.field(t, x)[0]
    return float(np.abs(solved.solution.u(t, x, extrapolate=True) - u).max() / u.std())


def _noise(solution: dbr.Solution) -> float:
    """The error that chance explains. A lattice's depends on where its nodes happen to lie, and
    that of collocation on the model that a seed happens to reach."""
    if solution.config.scheme in ("lattice", "collocation"):
        return solution.error
    return solution.error_parts["sampling"]


def _distance(y0: Any, benchmark: problems.Benchmark) -> float | None:
    if benchmark.reference_range is not None:
        low, high = sorted(benchmark.reference_range)
        return max(low - y0, y0 - high, 0.0)
    if benchmark.reference is None:
        return None
    return np.abs(y0 - np.asarray(benchmark.reference)).max()


def _of_density(benchmark: densities.DensityBenchmark, density: dbr.Density) -> Record:
    x, logs = benchmark.known(density.horizon)
    error = np.quantile(np.abs(np.asarray(density.log_pdf(density.horizon, x)) - logs), _COVERED)
    errors = {"error": error, "bound": density.error, "noise": density.error / 2}
    return errors | {"status": density.status, "work": density._work, "routes": [density.scheme]}


def _family_errors(benchmark: families.FamilyBenchmark, family: dbr.Family) -> Record:
    random = np.random.default_rng(0)
    drawn = [benchmark.draw(random) for _ in range(_FAMILY_POINTS)]
    found = family.y0(jax.tree.map(lambda *each: np.stack(each), *drawn))
    errors = np.abs(found - np.array([benchmark.value(params) for params in drawn]))
    noise = family.error * (family.config.scheme == "lattice")
    return {"error": np.quantile(errors, _COVERED), "bound": family.error, "noise": noise}
