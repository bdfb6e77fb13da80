"""Refuses a solve whose first result could not come within its time limit."""

import jax

from dbr_jax.config import Config
from dbr_jax.equation import Equation, exercise_dates, schedule
from dbr_jax.errors import InputError
from dbr_jax.planning import grid, work
from dbr_jax.planning.plan import Plan
from dbr_jax.sizes.budget import GRACE

_STEPS_PER_JUMP = 2  # With fewer, the jumps' term of the driver makes a pass unstable.
_FASTEST_CPU = 10  # Times the one by which work is counted.


def check_steps(equation: Equation, config: Config) -> None:
    """Before anything is traced. A step takes some time on the host, whatever its sizes."""
    dates = exercise_dates(equation)
    counts = {
        "the dates of `events`": len(schedule(equation)),
        "the `exercise_times`": 0 if dates is None else len(dates),
        "the `steps`": config.steps or 0,
    }
    cause = max(counts, key=counts.__getitem__)
    _require_steps(counts[cause], cause, config)


def check_plan(plan: Plan) -> None:
    config, jumps = plan.config, plan.profile.jump_rate * plan.times[-1]
    if _STEPS_PER_JUMP * jumps > max(grid.MOST_STEPS, len(plan.times)):
        cause = f"jumps at the `rate` {plan.profile.jump_rate:g}"
        _require_steps(int(_STEPS_PER_JUMP * jumps), cause, config)
    seconds = plan.pass_work * work.SECONDS_PER_WORK
    if jax.default_backend() == "cpu" and seconds > _FASTEST_CPU * (config.time_limit + GRACE):
        raise too_slow(plan, seconds)


def too_slow(plan: Plan, seconds: float) -> InputError:
    config = plan.config
    last = "iterations" if plan.training_work else "inner_samples"
    return InputError(
        f"a pass with {len(plan.times) - 1:,} `steps`, {config.paths:,} `paths` and "
        f"{getattr(config, last)} `{last}` would take about {seconds:,.0f} s, and the "
        f"`time_limit` is {config.time_limit:g} s. Raise that, or lower the sizes"
    )


def _require_steps(steps: int, cause: str, config: Config) -> None:
    if (seconds := steps * work.LEAST_OF_STEP * work.SECONDS_PER_WORK) > config.time_limit + GRACE:
        raise InputError(
            f"{cause} need {steps:,} steps, which take at least about {seconds:,.0f} s, and the "
            f"`time_limit` is {config.time_limit:g} s. Raise that, or use fewer"
        )
