"""Fresh points of an equation's forward process."""

from typing import Any

import jax
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.equation import TIME_ROUNDING, Equation, horizon_of, schedule
from dbr_jax.errors import InputError
from dbr_jax.evaluation import trajectories
from dbr_jax.evaluation.field import Field
from dbr_jax.parts.bind import bind
from dbr_jax.planning import grid
from dbr_jax.planning.breaks import find_breaks
from dbr_jax.planning.samples import CoefficientSamples
from dbr_jax.runtime.arrays import Tree
from dbr_jax.runtime.devices import LOCAL, at_once
from dbr_jax.solution import Solution
from dbr_jax.stepping.problem import Problem

_SCANNED_POINTS = 2048  # As in the pilot run.


def simulate(
    equation: Equation | Solution,
    t: Any,
    paths: int = 1000,
    seed: int = 0,
    solution: Solution | None = None,
) -> np.ndarray:
    """Samples the process at the time or the times `t`, from `x0`, on paths that no solve has seen.

    A `Brownian` or a `GeometricBrownian` with no boundary and no jumps is sampled exactly, and all
    else in about 256 steps. Events up to and including `t` have happened. A path that was absorbed
    stays where it left the domain.

    A `Coupled` or `Controlled` process, or `impulses`, need the equation's `solution`, which may
    also take the place of `equation`. With it, the paths of a `hessian_driver` follow the drift
    and the covariance that the solution implies; without it, the reference process.

    Returns:
        Points of shape `(paths, d)`, or for a list of times whole paths, `(paths, len(t), d)`.
    """
    if isinstance(equation, Solution):
        solution = equation
        equation = solution.equation
    problem = bind(equation)
    if solution is not None and not (
        isinstance(solution, Solution)
        and solution._problem.x0.shape == problem.x0.shape
        and solution._problem.shape == problem.shape
    ):
        raise InputError("`solution` must be what `solve` returned for this equation")
    if solution is not None:
        problem = problem.with_known_actions(solution._problem.known_actions)
    if solution is None:
        if problem.traits.intervenes:
            raise InputError(
                "`impulses` follow the learned policy: pass `solution=solve(equation)`"
            )
        return sample(equation, problem, t, paths, seed)[0]
    field = solution._evaluator.field
    u = jax.tree_util.Partial(Field.u, field)
    return sample(equation, problem, t, paths, seed, u, problem.intervener and field)[0]


def sample(
    equation: Equation,
    problem: Problem,
    t: Any,
    paths: int,
    seed: int,
    u: Tree = None,
    impulse: Tree = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The points of `simulate`, and which have been absorbed. `u(t, x)` must be a pytree."""
    wanted = trajectories.checked_times("t", t, equation.horizon)
    count = validation.whole_number("paths", paths)
    seed = validation.whole_number("seed", seed, 0)
    reached = wanted.max() + TIME_ROUNDING * horizon_of(equation)
    knots = np.array([0, *(d for d in schedule(equation) if d <= reached)])
    traits = problem.traits
    follows_u = problem.paths_read_solution and u is not None
    is_exact = problem.dynamics.exact and not (
        traits.first_order or traits.is_nonlocal or follows_u
    )
    steps = trajectories.STEPS_AT_EDGES if traits.needs_collocation else trajectories.INEXACT_STEPS
    times = trajectories.merged(knots, wanted.ravel(), 0 if is_exact else steps)
    if not is_exact and times[-1] > 0:
        with at_once():
            times = _through_changes(problem, times)
    simulation = trajectories.Simulation(
        problem,
        times,
        trajectories.at_times(times, knots, np.arange(len(knots))),
        u,
        impulse=impulse,
    )
    with at_once():
        seen = simulation.at(wanted.ravel(), count, seed)[0]
    shape = (count, *wanted.shape)
    return np.reshape(seen.path.x, (*shape, -1)), ~np.reshape(seen.is_alive, shape)


def _through_changes(problem: Problem, times: np.ndarray) -> np.ndarray:
    """Of the process alone, as they show at x0."""
    parts = problem.without_payoffs.parts
    alone = problem.replace(driver=None, parts=parts, horizon=np.asarray(times[-1]))
    if not any(function.reads("t") for function in alone.functions):
        return times
    x, y = np.tile(problem.x0, (_SCANNED_POINTS, 1)), np.zeros((_SCANNED_POINTS, problem.outputs))
    z = np.zeros((*y.shape, problem.noises))
    samples = CoefficientSamples(LOCAL.put(alone), y[:, 0], x, y, z)
    return grid.through_changes(times, *find_breaks(alone, samples))
