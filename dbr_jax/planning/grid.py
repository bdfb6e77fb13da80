"""The time grid: how many steps, and where."""

import math

import numpy as np

from dbr_jax.equation import TIME_ROUNDING, Equation, exercise_dates
from dbr_jax.planning.probe import Survey
from dbr_jax.planning.profile import Profile

MOST_STEPS = 600
_LAYER_BENDS = 8  # A driver flattens a sharp bend of g within a time of one over its rate.
_MOST_BREAKS = 64  # More jumps in time than this are left to average out.


def paper_steps(equation: Equation, profile: Profile) -> int:
    """For the first-order schemes, whose implicit step needs h·L_y < 1."""
    needed = max(profile.rate, 1.5 * profile.y_lipschitz) * float(equation.horizon)
    return min(max(math.ceil(needed), 40 if is_american(equation) else 20), MOST_STEPS)


def even_times(equation: Equation, steps: int) -> np.ndarray:
    """Even steps. With dates, each gap between them is split to at least the same fineness."""
    horizon, dates, knots = float(equation.horizon), exercise_dates(equation), [0.0]
    for date in () if dates is None else dates:
        if min(date - knots[-1], horizon - date) > TIME_ROUNDING * horizon:
            knots.append(float(date))
    pieces = [
        np.linspace(start, end, max(math.ceil((end - start) / horizon * steps - 1e-4), 1), False)
        for start, end in zip(knots, [*knots[1:], horizon], strict=True)
    ]
    return np.concatenate([*pieces, [horizon]])


def adapted_times(equation: Equation, survey: Survey, profile: Profile, steps: int) -> np.ndarray:
    """Steps that are short where u changes fast."""
    times, even = even_times(equation, steps), np.linspace(0, 1, steps + 1)
    if is_graded(equation, profile, steps):
        shares = 1 - 0.8 * (1 - even) ** 1.7 - 0.2 * (1 - even)
        if survey.problem.reads_z and steps >= 24:
            # A kink of f reaches z0 undamped through the last step, so that one is short too.
            shares = even - 0.9 * np.sin(2 * np.pi * even) / (2 * np.pi)
        times = times[-1] * np.abs(shares.round(12))
    return _straddle(times, survey.breaks) if len(survey.breaks) <= _MOST_BREAKS else times


def is_american(equation: Equation) -> bool:
    return equation.obstacle is not None and equation.exercise_times is None


def stopping_flags(equation: Equation, times: np.ndarray) -> np.ndarray | None:
    """For each time, whether stopping is allowed; `None` if some date is not among the times."""
    dates = exercise_dates(equation)
    if dates is None:
        return np.full(len(times), equation.obstacle is not None)
    matches = np.abs(times[:, None] - dates[None]) <= TIME_ROUNDING * times[-1]
    return matches.any(axis=1) if matches.any(axis=0).all() else None


def is_graded(equation: Equation, profile: Profile, steps: int) -> bool:
    """A rough or quickly varying g changes fastest just before the horizon."""
    rate = max(profile.terminal_rate / 2, _LAYER_BENDS * profile.bend_rate)
    has_layer = profile.rough or rate * float(equation.horizon) > steps
    return has_layer and equation.obstacle is None


def _straddle(times: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Puts a time just before and just after each jump, which then spoils only a tiny step."""
    gap = 2e-5 * times[-1]
    extra = np.concatenate([breaks - gap, breaks + gap])
    apart = np.abs(extra[:, None] - times[None]).min(axis=1, initial=np.inf) > gap / 4
    return np.sort(np.concatenate([times, extra[apart & (extra > 0) & (extra < times[-1])]]))
