"""The time grid: how many steps, and where."""

import itertools
import math

import numpy as np
from scipy import integrate, interpolate

from dbr_jax.equation import (
    INSTANT,
    TIME_ROUNDING,
    Equation,
    exercise_dates,
    has_exercise,
    is_american,
    schedule,
)
from dbr_jax.planning.probe import Probe
from dbr_jax.planning.profile import Profile
from dbr_jax.planning.time_scan import TimeScan
from dbr_jax.runtime.arrays import TINY64
from dbr_jax.stepping.cloud import Cloud

MOST_STEPS = 600
_LAYER_RATE = 8  # A driver flattens a sharp corner of g within a time of one over its rate.
_MOST_BREAKS = 1024  # More breaks than this are left to average out.
_CROWDING = 0.3  # A time closer than this share of its step to a date gives way to it.
_SETTLING_RANGE = (1e-8, 1e-4)  # Of the horizon: below the first there is no noise to resolve.
_FIRST_STEP = 1.6  # Times the settling time over the number of steps.
_THINNING = 4
_TRANSIENT_STEP = 0.25  # Of the time since a transient began, plus its own time.
_RESOLVED_STEP = 0.5  # Times the rate of a feedback, which a step holds fixed.
_SHORTEST = 1e-6  # Of the horizon. Float32 cannot tell much closer times apart.


def paper_steps(equation: Equation, profile: Profile) -> int:
    """For the first-order schemes, whose implicit step needs h·L_y < 1."""
    needed = max(profile.rate, 1.5 * profile.y_lipschitz) * float(equation.horizon)
    return min(max(math.ceil(needed), 40 if is_american(equation) else 20), MOST_STEPS)


def even_times(equation: Equation, steps: int) -> np.ndarray:
    """Even steps. With dates, each gap between them is split to at least the same fineness."""
    horizon, dates, knots = float(equation.horizon), exercise_dates(equation), [0.0]
    for date in np.union1d([] if dates is None else dates, list(schedule(equation))):
        if min(date - knots[-1], horizon - date) > TIME_ROUNDING * horizon:
            knots.append(float(date))
    pieces = [
        np.linspace(start, end, max(math.ceil((end - start) / horizon * steps - 1e-4), 1), False)
        for start, end in zip(knots, [*knots[1:], horizon], strict=True)
    ]
    return np.concatenate([*pieces, [horizon]])


def settling_time(equation: Equation, probe: Probe, cloud: Cloud, has_lead: bool) -> float:
    """The time after which the drift outweighs the noise, if that is before the horizon.

    Whether to stop an American option is mostly decided within a few such times.
    """
    horizon = float(equation.horizon)
    if not probe.problem.timeline.has_terminal:
        return float(probe.problem.settling)
    if not (is_american(equation) and has_lead) or equation.events:
        return horizon
    positions = (probe.chart - probe.start.process.chart[0]) @ cloud.lead
    share = positions.var() / max(positions.mean() ** 2, TINY64)
    return horizon * (1 if share < _SETTLING_RANGE[0] else np.clip(share, _SETTLING_RANGE[1], 1))


def adapted_times(
    equation: Equation, probe: Probe, profile: Profile, steps: int, settling: float
) -> np.ndarray:
    """Steps that are short where u changes fast."""
    times, even = even_times(equation, steps), np.linspace(0, 1, steps + 1)
    if not probe.problem.timeline.has_terminal:
        return times
    if is_graded(equation, profile, steps):
        shares = 1 - 0.8 * (1 - even) ** 1.7 - 0.2 * (1 - even)
        if probe.problem.reads_z and steps >= 24:
            # A kink of f reaches z0 undamped through the last step, so that one is short too.
            shares = even - 0.9 * np.sin(2 * np.pi * even) / (2 * np.pi)
        times = _through(times[-1] * np.abs(shares.round(12)), list(schedule(equation)))
    early, longest = [0.0], times[-1] / steps
    while (h := _FIRST_STEP * settling / steps * (1 + early[-1] / settling) ** 1.5) < longest:
        early.append(early[-1] + h)
    if len(early) > 1 and early[-1] < times[-1] - longest:
        count = round((times[-1] - early[-1]) / longest)
        times = np.concatenate([early[:-1], np.linspace(early[-1], times[-1], count + 1)])
    return through_changes(times, probe.breaks, probe.scan)


def through_changes(times: np.ndarray, breaks: np.ndarray, scan: TimeScan | None) -> np.ndarray:
    """With more times wherever the equation changes abruptly, or for a short while."""
    times = straddle(times, breaks) if len(breaks) <= _MOST_BREAKS else times
    return times if scan is None else scan.resolving(times, len(times) + MOST_STEPS)


def with_transients(times: np.ndarray, at_start: float, at_end: float) -> np.ndarray:
    """Adds steps that shrink geometrically towards each end whose rate is not resolved."""
    horizon, extra = times[-1], []
    for rate, distances, way in ((at_start, times, 1), (at_end, horizon - times[::-1], -1)):
        if not rate * distances[1] > 1:
            continue
        own = max(1 / rate, _SHORTEST * horizon / _TRANSIENT_STEP)
        for start, end in itertools.pairwise(distances):
            count = round(math.log((end + own) / (start + own)) / math.log1p(_TRANSIENT_STEP))
            added = np.geomspace(start + own, end + own, count + 1)[1:-1] - own
            extra += list(added if way > 0 else horizon - added)
    return np.union1d(times, extra)


def resolving(times: np.ndarray, at: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Splits the steps that are long beside a rate, which is given at some times."""
    needed = integrate.cumulative_trapezoid(rates, at, initial=0) / _RESOLVED_STEP
    extra = [
        np.interp(np.linspace(first, last, math.ceil(last - first) + 1)[1:-1], needed, at)
        for first, last in itertools.pairwise(np.interp(times, at, needed))
    ]
    return np.union1d(times, np.concatenate(extra))


def refined(times: np.ndarray, is_fixed: np.ndarray, factor: float) -> np.ndarray:
    """With `factor` times the steps, graded as these are."""
    counts = np.minimum(factor, np.diff(times) / (_SHORTEST * times[-1]) + 1e-3)
    total = np.append(0, np.cumsum(counts))
    time_at, pieces = interpolate.PchipInterpolator(total, times), [times[-1:]]
    for first, last in itertools.pairwise(
        np.union1d(np.flatnonzero(is_fixed), [0, len(times) - 1])
    ):
        is_instant = times[last] - times[first] < 2.5 * INSTANT * times[-1] and last == first + 1
        count = 1 if is_instant else max(round(total[last] - total[first]), 1)
        pieces += [
            times[first : first + 1],
            time_at(np.linspace(total[first], total[last], count + 1)[1:-1]),
        ]
    return np.unique(np.concatenate(pieces))


def event_dates(equation: Equation, times: np.ndarray) -> np.ndarray | None:
    """For each time, the date of its events or 0; `None` if some date is not among the times."""
    dates = np.zeros(len(times), int)
    for date, time in enumerate(schedule(equation), 1):
        nearest = np.abs(times - time).argmin()
        if abs(times[nearest] - time) > 2 * TIME_ROUNDING * times[-1] or dates[nearest]:
            return None
        dates[nearest] = date
    return dates


def are_regular(times: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """The times that stand in for continuous time, and would be closer on a finer grid.

    The others are beside a break, where a holder stops however fine the grid is.
    """
    is_instant = np.diff(times) < 2.5 * INSTANT * times[-1]
    is_instant[0] = False
    is_lone_date = (dates > 0) & (np.roll(dates, 1) == 0)
    return ~(np.append(is_instant, False) | np.append(False, is_instant) | is_lone_date)


def thinned(regular: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """The indices of a grid with a quarter of the regular times."""
    kept = np.union1d(np.flatnonzero(~regular | (dates > 0)), [0, len(dates) - 1])
    pieces = [np.linspace(a, b, -(-(b - a) // _THINNING) + 1) for a, b in itertools.pairwise(kept)]
    return np.unique(np.concatenate(pieces).round().astype(int))


def stopping_flags(equation: Equation, times: np.ndarray) -> np.ndarray | None:
    """For each time, whether stopping is allowed; `None` if some date is not among the times."""
    dates = exercise_dates(equation)
    if dates is None:
        return np.full(len(times), has_exercise(equation))
    flags = np.zeros(len(times), bool)
    nearest = np.interp(dates, times, range(len(times))).round()
    flags[nearest.astype(int)] = True
    is_matched = np.abs(times[nearest.astype(int)] - dates) <= TIME_ROUNDING * times[-1]
    return flags if is_matched.all() else None


def is_graded(equation: Equation, profile: Profile, steps: int) -> bool:
    """A rough or quickly varying g changes fastest just before the horizon."""
    rate = max(profile.terminal_rate / 2, _LAYER_RATE * profile.curvature_rate)
    has_layer = profile.rough or rate * float(equation.horizon) > steps
    return has_layer and not has_exercise(equation)


def _through(times: np.ndarray, knots: list[float]) -> np.ndarray:
    distance = np.array([np.abs(np.subtract(knots, t)).min(initial=np.inf) for t in times])
    stays = distance > _CROWDING * np.gradient(times)
    return np.union1d([0, *times[stays], times[-1]], knots)


def straddle(times: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Puts a time an instant before each break, and one right after it.

    A step that reads the process at its start or in its middle is then on the right side of the
    break. The trapezoid rule moves every break by the same half instant, so a window keeps its
    length.
    """
    gap, rounding = INSTANT * times[-1], TIME_ROUNDING * times[-1]

    def distances(extra: np.ndarray) -> np.ndarray:
        return np.abs(extra[:, None] - times[None]).min(axis=1, initial=np.inf)

    # A time that lies on a break may count to either side of it.
    after = np.where(distances(breaks) < gap / 4, breaks + gap, breaks + rounding / 2)
    extra = np.concatenate([breaks - gap, after])
    is_kept = (distances(extra) > gap / 8) & (extra > 0) & (extra < times[-1])
    return np.sort(np.concatenate([times, extra[is_kept]]))
