"""The sizes of a first pass. `checking.refinement` grows them from the errors that it shows.

Work is counted, and never timed, so that a seed decides the result. Its unit takes about
`SECONDS_PER_WORK` on two CPU cores.
"""

import math
from typing import Any

import jax

from dbr_jax.config import Config
from dbr_jax.equation import Equation
from dbr_jax.planning import grid
from dbr_jax.planning.geometry import Geometry
from dbr_jax.planning.profile import Profile
from dbr_jax.processes import Diffusion, Heston
from dbr_jax.regression.inputs import Axes, Forms, Gated, Pool, Walled
from dbr_jax.regression.model import Dictionary
from dbr_jax.traced.problem import Problem

SECONDS_PER_WORK = 2e-9
PATHS = 2048
WIDTH = 32
LEAST_GRID = 16  # With fewer inner samples, a grid is too coarse to beat strata.
COARSENING = 3  # A pass with this many times fewer steps is rough, and seldom unstable.
_LEAD_SHARE = 0.6  # Of the slope along one direction, from which a grid along it pays.

# The work of a sample: itself, each state, each spline, and each weight of a matrix product.
_PER_SAMPLE, _PER_STATE, _PER_SPLINE, _PER_WEIGHT = 60, 8, 8, 0.04
_PER_FACE = 16
_FOR_TANGENTS, _PER_ENTRY = 1.5, 3  # The second is for each entry of a whole Hessian.
_FOR_LEAPS = 2.5  # Each sample also takes one, from both ends of its step.
_PER_COEFFICIENT = 50  # In weights.
_EXTRAPOLATION = 2  # An inexact step is taken twice.
# Below this work a pass takes less time than compiling it, and can have twice the inner samples.
# Below half of it, twice the steps too.
_CHEAP = 800

_FEW_DIRECTIONS = 6

_LEAST_STEPS = 8
_DIFFUSION_STEPS = 20  # Its step is not exact, even where nothing that the probe measures is fast.
_AMERICAN_STEPS = 64  # Exercise between them is then worth about a tenth of a percent.
_TANGENT_STEPS = 24  # Their error is of first order too, and larger at a kink of g.
_WALL_STEPS = 16  # Curved faces and corners leave an error of first order.
_PER_LIFETIME = 7  # Of a stationary problem.
_FOR_WALLS, _FOR_LEAP_RATE = 4, 4
_JUMP_STEPS = 32  # A jump of f makes the step first order.
# Steps for each unit of rate · T, which keep the error of second order near half a percent.
_FOR_GROWTH, _FOR_SOURCE, _FOR_PROCESS = 3, 2.5, 12
_FOR_ROOTS = 6  # Their step is far closer than Euler's.
_FOR_BEND = 9  # Times the root of rate · T, since the driver soon flattens a sharp bend.
_MOST_FOR_ACCURACY = 64  # Beyond this, a fast source or process gets only what keeps it stable.
_FOR_GRADING = 1.5  # A graded grid's longest step is then about that of an even one.
_WORTH_STEERING = 1.0  # The squared distance, in deviations, that the driver moves the paths.


def work(problem: Problem, model: Dictionary | None, width: int) -> float:
    """Of evaluating u and its gradient after one step."""
    splines, weights = 0, width * (problem.dim + width)
    if model is not None:
        rank, fed = model.basis.shape[1], len(model.emphasis)
        weights = model.quadratic * rank * (problem.dim + rank)
        weights += model.deep * (fed * problem.dim + width * (fed + 4 * width))
        for input_ in model.inputs:
            summed = input_.members if isinstance(input_, Pool | Walled) else input_
            splines += input_.powers[..., 0].size if isinstance(input_, Gated) else 0
            is_matrix = isinstance(summed, Forms)
            splines += len(summed.matrix) if is_matrix else problem.dim * isinstance(summed, Axes)  # type: ignore[attr-defined]
            weights += summed.matrix.size if is_matrix else 0  # type: ignore[attr-defined]
    weights += sum(array.size for array in jax.tree.leaves(problem.replace(events=None)))
    if problem.dynamics.has_kick:  # Its step reads the whole of σ several times.
        weights += _PER_COEFFICIENT * math.prod(problem.dynamics.programs["sigma"].shape)
    total = _PER_SAMPLE + _PER_STATE * problem.dim + _PER_SPLINE * splines + _PER_WEIGHT * weights
    total += _PER_FACE * problem.walls.count if problem.walls else 0
    if problem.coupling is not None:
        total = (
            _FOR_TANGENTS * total + (not problem.coupling.diagonal) * _PER_ENTRY * problem.dim**2
        )
    total *= _FOR_LEAPS if problem.leaps else 1
    return float(total * problem.outputs * (_EXTRAPOLATION if problem.dynamics.extrapolated else 1))


def has_lead(geometry: Geometry) -> bool:
    """Whether one direction holds most of the slope, so that inner samples can lie along it."""
    return bool(geometry.cloud.lead_share > _LEAD_SHARE)


def default_sizes(
    equation: Equation,
    problem: Problem,
    profile: Profile,
    model: Dictionary,
    has_lead: bool,
    work: float,
) -> dict[str, Any]:
    # Mirrored samples cancel the noise of a smooth function, and not that of a kink.
    is_kinked = profile.rough or profile.rough_events or problem.obstacle or problem.absorbs
    samples = 16 if is_kinked or has_lead or work < _CHEAP else 8
    least = _LEAST_STEPS * (2 if 2 * work < _CHEAP else 1)
    least = max(least, _DIFFUSION_STEPS * isinstance(equation.process, Diffusion | Heston))
    # With few equations at each point, terms in several directions need more points.
    interacts = model.quadratic or model.is_gated
    is_sparse = 1 < model.rank <= _FEW_DIRECTIONS and interacts and work < _CHEAP
    if is_sparse:
        samples = LEAST_GRID if profile.terminal_jumps or profile.event_jumps else 8
    elif is_kinked and has_lead and not problem.uses_kick:
        samples = 2 * LEAST_GRID
    trains_on_noise = model.deep and bool(is_kinked)
    return {
        "steps": _steps(equation, problem, profile, least),
        "paths": PATHS * (4 if is_sparse else 2 if trains_on_noise else 1),
        "inner_samples": samples,
        "iterations": 200 if trains_on_noise else 100,
        "learning_rate": 1e-2,
        "width": WIDTH,
        "warm_start": True,
    }


def stable_steps(profile: Profile, horizon: float) -> float:
    return max(profile.framed_rate, _FOR_GROWTH * profile.y_rate) * horizon


def paper_sizes(equation: Equation, profile: Profile) -> dict[str, Any]:
    return {
        "steps": grid.paper_steps(equation, profile),
        "paths": 8192,
        "inner_samples": 64,
        "iterations": 1000,
        "learning_rate": 1e-2,
        "width": min(max(equation.dim + 10, 32), 128),
        "warm_start": False,
    }


def needs_steering(config: Config, squared_shift: Any) -> bool:
    """Whether ∫ |∂f/∂z|² dt is so large that plain paths miss where u(0, x0) is decided."""
    return bool(squared_shift > _WORTH_STEERING and "steered_paths" not in config.without)


def scouting_steps(equation: Equation, profile: Profile, config: Config) -> int:
    """A third of the steps, or what keeps them stable."""
    assert config.steps
    stable = math.ceil(1.5 * profile.framed_rate * float(equation.horizon))
    return min(max(config.steps // COARSENING, stable, _LEAST_STEPS // 2), config.steps)


def _steps(equation: Equation, problem: Problem, profile: Profile, least: int) -> int:
    horizon = float(equation.horizon)
    if equation.exercise_times is not None and profile.only_discounts and not problem.extensions:
        return min(max(math.ceil(10 * profile.rate * horizon), 4), grid.MOST_STEPS)
    accurate = max(
        _FOR_SOURCE * profile.source_rate * horizon,
        (_FOR_ROOTS if problem.dynamics.has_kick else _FOR_PROCESS)
        * profile.process_rate
        * horizon,
        least + _FOR_BEND * math.sqrt(profile.bend_rate * horizon),
        _JUMP_STEPS * profile.driver_jumps,
        _TANGENT_STEPS * (problem.coupling is not None) * (1 + profile.rough),
        _WALL_STEPS * (problem.walls is not None),
        _PER_LIFETIME * horizon / float(problem.settling) * problem.is_stationary,
        _FOR_WALLS * profile.wall_rate * horizon,
        _FOR_LEAP_RATE * profile.leap_rate * horizon,
        _AMERICAN_STEPS * grid.is_american(equation),
    )
    stable = stable_steps(profile, horizon)
    steps = round(max(stable, min(accurate, _MOST_FOR_ACCURACY)))
    if profile.rough and grid.is_graded(equation, profile, steps):
        steps = max(steps, math.ceil(_FOR_GRADING * max(stable, least)))
    return min(steps, grid.MOST_STEPS)
