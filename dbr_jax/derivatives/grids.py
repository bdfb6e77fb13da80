"""The two time grids of a derivative, whose difference measures the error of the step."""

from typing import NamedTuple

import jax
import numpy as np

from dbr_jax.derivatives.numbers import Numbers
from dbr_jax.numerics.estimates import FIRST_TO_SECOND_ORDER, SECOND_ORDER, Extrapolation
from dbr_jax.planning.grid import with_transients
from dbr_jax.planning.plan import Plan, halves_steps

_STIFFEST = 0.5  # A coarse step, in units of the equation's time.
_FEWEST = 6  # Even coarse steps. With fewer, errors of different orders can cancel.
_MOST_PARTS = 4  # Of a step of the solver.
_EARLIEST = 500  # Steps grow geometrically from the horizon over this: a day in two years.
_THIN_ENOUGH = 0.6  # Of the fine grid's times. Dates may leave too few that can be dropped.


class Grids(NamedTuple):
    """The later ones are among the fine times, and `None` where they would show no error."""

    fine: np.ndarray
    coarse: np.ndarray | None = None
    extrapolation: Extrapolation = Extrapolation()
    # For paths that decide on fewer dates. It is compared with the coarsest of the others.
    with_fewer_dates: np.ndarray | None = None
    of_dates: Extrapolation = Extrapolation()


def reads_learned_u(numbers: Numbers, plan: Plan) -> bool:
    """A driver that is linear as it stands may not be so once its own numbers change."""
    return not plan.profile.linear or any(jax.tree.leaves(numbers.marks.driver))


def choose_grids(numbers: Numbers, plan: Plan, start: float, fewer_dates: Plan | None) -> Grids:
    times = np.append(start, plan.times[plan.times > start])
    if fewer_dates is None:
        return _of_steps(numbers, plan, times)
    # What dates lose is of first order, or less at a concave kink.
    share = 1 / (len(times) / len(fewer_dates.times) - 1)
    of_dates = Extrapolation(share, share / (2 - plan.profile.lacks_smooth_pasting))
    if numbers.problem.dynamics.exact:
        return Grids(times, with_fewer_dates=fewer_dates.times, of_dates=of_dates)
    grids = _of_steps(numbers, plan, times)
    return grids._replace(with_fewer_dates=grids.coarse, of_dates=of_dates)


def _of_steps(numbers: Numbers, plan: Plan, times: np.ndarray) -> Grids:
    problem, start = numbers.problem, times[0]
    later = plan.times > start
    needed = np.append(True, (plan.exercise | (plan.dates > 0) | ~plan.regular)[later])
    needed[-1] = True
    # A step that is exact only for these numbers has no exact derivative in them.
    is_exact = problem.dynamics.exact and not halves_steps(problem, plan.profile)
    if is_exact and not reads_learned_u(numbers, plan):
        return Grids(times[needed])

    if any(jax.tree.leaves(numbers.marks.dynamics)) and not problem.dynamics.exact:
        # A number may act only near the start, as the first entries of a table do.
        graded = with_transients(times - start, _EARLIEST / (times[-1] - start), 0.0)
        graded = np.union1d(times, np.setdiff1d(graded, times - start) + start)
        times, needed = graded, np.isin(graded, times[needed])
    places = np.arange(len(times))
    since = places - np.maximum.accumulate(places * needed)
    fine, coarse = times, times[since % 2 == 0]
    rate = max(plan.profile.remainder_rate / _STIFFEST, _FEWEST / (times[-1] - start))
    # Where u steers the paths, errors of different orders can cancel on a coarser grid.
    is_steered = problem.traits.reads_solution or (problem.reads_z and not plan.profile.linear)
    is_too_coarse = is_steered or rate * np.diff(coarse).max() > 1
    if len(coarse) > _THIN_ENOUGH * len(fine) or is_too_coarse:
        parts = np.clip(np.ceil(rate * np.diff(times)), 1, _MOST_PARTS).astype(int)
        steps = zip(times, times[1:], parts, strict=False)
        fine = np.concatenate([*(np.linspace(a, b, 2 * n, False) for a, b, n in steps), times[-1:]])
        coarse = fine[::2]
    if problem.dynamics.exact and problem.outputs == 1 and not problem.extensions:
        return Grids(fine, coarse, SECOND_ORDER)
    return Grids(fine, coarse, FIRST_TO_SECOND_ORDER)
