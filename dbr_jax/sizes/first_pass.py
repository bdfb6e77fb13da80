"""The sizes of a first pass. `refinement` grows them from the errors that it shows."""

import math
from typing import Any

from dbr_jax.config import Config
from dbr_jax.equation import Equation
from dbr_jax.planning import grid
from dbr_jax.planning.geometry import Geometry
from dbr_jax.planning.profile import Profile
from dbr_jax.regression.basis import Basis
from dbr_jax.stepping.problem import Problem

PATHS = 2048
WIDTH = 32
LEAST_GRID = 16  # With fewer inner samples, a grid is too coarse to beat strata.
COARSENING = 3  # A pass with this many times fewer steps is rough, and seldom unstable.
# A rare path then moves about one deviation in each step. Inner samples would miss a longer move.
STEPS_TO_FAR_PAYOFFS = 16
_LEAD_SHARE = 0.6  # Of the slope along one direction, from which a grid along it pays.

# Below this work a pass takes less time than compiling it, and can have twice the inner samples.
# Below half of it, twice the steps too.
_CHEAP = 800

FEW_DIRECTIONS = 6
_STEPS_WITH_PARAMETERS, _WIDTH_WITH_PARAMETERS = 16, 20  # Gauss–Newton steps cost the width⁴.

_LEAST_STEPS = 8
_DIFFUSION_STEPS = 20  # Its step is not exact, even where nothing that the probe measures is fast.
_FOR_BOUNDARY, _FOR_JUMPS = 4, 4
_DISCONTINUOUS_STEPS = 32  # A discontinuity of f makes the step first order.
# Steps for each unit of rate · T, which keep the error of second order near half a percent.
_FOR_GROWTH, _FOR_SOURCE, _FOR_PROCESS = 3, 2.5, 12
_FOR_STABILITY = 1.5  # Likewise, for a pass that only has to stay stable.
_FOR_ROOTS = 6  # Their step is far closer than Euler's.
_FOR_CURVATURE = 9  # Times the root of rate · T, since the driver soon flattens a sharp corner.
_MOST_FOR_ACCURACY = 64  # Beyond this, a fast source or process gets only what keeps it stable.
_FOR_GRADING = 1.5  # A graded grid's longest step is then about that of an even one.
_WORTH_GUIDING = 1.0  # The squared distance, in deviations, that the driver moves the paths.


def has_lead(geometry: Geometry) -> bool:
    """Whether one direction holds most of the slope, so that inner samples can lie along it."""
    return bool(geometry.cloud.lead_share > _LEAD_SHARE)


def default_sizes(
    equation: Equation,
    problem: Problem,
    profile: Profile,
    model: Basis,
    has_lead: bool,
    has_one_noise: bool,
    work: float,
) -> dict[str, Any]:
    # Mirrored samples cancel the noise of a smooth function, and not that of a kink.
    is_kinked = (
        profile.rough or profile.rough_events or problem.traits.decides or problem.traits.ends_paths
    )
    samples = 16 if is_kinked or has_lead or work < _CHEAP else 8
    least = _LEAST_STEPS * (2 if 2 * work < _CHEAP else 1)
    least = max(least, _DIFFUSION_STEPS * (not problem.dynamics.exact))
    # With few equations at each point, terms in several directions need more points.
    interacts = model.quadratic or model.has_tensor_products
    is_sparse = 1 < model.rank <= FEW_DIRECTIONS and interacts and work < _CHEAP
    if is_sparse:
        # In one noise a grid leaves the labels almost exact, and half as many points will do.
        is_discontinuous = profile.terminal_discontinuous or profile.events_discontinuous
        samples = LEAST_GRID if is_discontinuous or has_one_noise else 8
    elif is_kinked and has_lead and not problem.uses_control_variate:
        samples = 2 * LEAST_GRID
    if model.has_parameters:
        return {
            "steps": _steps(equation, problem, profile, _STEPS_WITH_PARAMETERS),
            "paths": 2 * PATHS,
            "inner_samples": LEAST_GRID
            * (2 if is_kinked and has_lead and not problem.uses_control_variate else 1),
            "iterations": 100,
            "learning_rate": 1e-2,
            "width": _WIDTH_WITH_PARAMETERS,
            "warm_start": True,
        }
    trains_on_noise = model.deep and bool(is_kinked)
    more_paths = (2 if has_one_noise else 4) if is_sparse else 2 if trains_on_noise else 1
    return {
        "steps": _steps(equation, problem, profile, least),
        "paths": PATHS * more_paths,
        "inner_samples": samples,
        "iterations": 200 if trains_on_noise else 100,
        "learning_rate": 1e-2,
        "width": WIDTH,
        "warm_start": True,
    }


def least_steps(problem: Problem, profile: Profile) -> int:
    """With fewer, some explicit term could make a pass unstable, or its check say nothing."""
    rates = [
        0.0,
        2 * profile.jump_rate,
        profile.boundary_rate * problem.traits.opposes_drift,
        2 * profile.process_rate * (not problem.dynamics.is_stable),
    ]
    rates += [profile.lasting_rate] * (problem.outputs > 1 or problem.traits.reads_solution)
    return min(max(math.ceil(max(rates) * float(problem.horizon)), _LEAST_STEPS), grid.MOST_STEPS)


def resolving_steps(profile: Profile, horizon: float) -> float:
    """Each is then as long as the equation's time."""
    return (
        max(profile.remainder_rate, _FOR_GROWTH * profile.y_rate * (not profile.linear)) * horizon
    )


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


def needs_guide(config: Config, squared_shift: float) -> bool:
    """Whether ∫ |∂f/∂z|² dt is so large that plain paths miss where u(0, x0) is decided."""
    return bool(squared_shift > _WORTH_GUIDING and "steered_paths" not in config.without)


def provisional_steps(equation: Equation, profile: Profile, config: Config) -> int:
    """A third of the steps, or what keeps them stable."""
    assert config.steps
    rate = max(profile.remainder_rate, profile.y_rate * (not profile.linear))
    stable = math.ceil(_FOR_STABILITY * rate * float(equation.horizon))
    return min(max(config.steps // COARSENING, stable, _LEAST_STEPS // 2), config.steps)


def _steps(equation: Equation, problem: Problem, profile: Profile, least: int) -> int:
    horizon, traits = float(equation.horizon), problem.traits
    if equation.exercise_times is not None and profile.only_discounts and not problem.extensions:
        return min(max(math.ceil(10 * profile.remainder_rate * horizon), 4), grid.MOST_STEPS)
    accurate = max(
        _FOR_GROWTH * profile.y_rate * horizon,
        _FOR_SOURCE * profile.source_rate * horizon,
        (_FOR_ROOTS if problem.dynamics.is_skewed else _FOR_PROCESS)
        * profile.process_rate
        * horizon
        * (not problem.dynamics.exact),
        least + _FOR_CURVATURE * math.sqrt(profile.curvature_rate * horizon),
        _DISCONTINUOUS_STEPS * profile.driver_discontinuous,
        max(traits.least_steps, profile.rough * traits.least_rough_steps),
        traits.steps_per_settling * horizon / float(problem.settling),
        _FOR_BOUNDARY * profile.boundary_rate * horizon,
        _FOR_JUMPS * profile.jump_rate * horizon,
    )
    stable = resolving_steps(profile, horizon)
    steps = round(max(stable, min(accurate, _MOST_FOR_ACCURACY)))
    if profile.rough and grid.is_graded(equation, profile, steps):
        steps = max(steps, math.ceil(_FOR_GRADING * max(stable, least)))
    return min(steps, grid.MOST_STEPS)
