"""Measures the error of the gradient that users read, in their own states, at several times.

The residuals along a path add up to the error of u at its start. Two paths that start a small step
apart and share their noise so give the error of one derivative, plus noise. The product of two
independent such pairs is its square, without bias.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.checking.answer import FieldError
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.evaluation import trajectories
from dbr_jax.evaluation.evaluator import Evaluator
from dbr_jax.evaluation.field import Field
from dbr_jax.numerics.calculus import over_points
from dbr_jax.numerics.estimates import standard_error
from dbr_jax.planning.plan import GROUPS
from dbr_jax.runtime.arrays import TINY64, Batch
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Stream, key_data
from dbr_jax.schemes.levels import Levels
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage.record import Record
from dbr_jax.storage.solutions import levels_of

_SHARES_OF_HORIZON = np.array([0.5, 0.8, 0.1])  # In the order in which the work allows them.
_SWEEPS, _MOST_WORK = 4, 1.2e10  # The second is a quarter of a usual budget.
_FOR_FIRST = 4  # Times that, for the first time alone.
_BEYOND_EXPECTED = 4  # Times the check's estimate: the most that a noisy measurement is believed.
_NUMBERS, _CANDIDATES = 2**19, (256, 2**14)  # Points at each time, among which the pairs start.
_APART = 0.03  # Of the spread of the paths. Nearer pairs would magnify every discontinuity.
_WANDERING_STEPS = 32  # Within an absorbing boundary. They lead about three spreads from the paths.
_PLAUSIBLE = 2  # Standard errors.
_FIRST_PLACE = 3  # Among the check's random numbers, after those of its own sweeps.


class _Points(NamedTuple):
    t: float
    x: np.ndarray


def with_measured_gradient(problem: Problem, record: Record) -> Record:
    """Its error is then the largest over the times. Where noise hides that, the check's stands."""
    answer, plan = record.answer, record.plan
    if answer is None or answer.field is None or not answer.field.is_provisional:
        return record
    evaluator, levels = Evaluator(problem, record), levels_of(problem, record)
    random = np.random.default_rng(key_data(plan.config.seed, Stream.CHECK, _FIRST_PLACE))
    ranges, work = [], 0.0
    for place, points in enumerate(_fresh_points(problem, levels, evaluator.field)):
        work += _SWEEPS * np.sum(plan.times > points.t) * Sweeps(levels).step_work
        if work > _MOST_WORK * (1 if place else _FOR_FIRST):
            break
        shares = _squared_errors(problem, levels, evaluator, points, random, place)
        if shares is not None:
            margins = np.outer([-1, 0, 1], _PLAUSIBLE * standard_error(shares))
            ranges.append(shares.mean(axis=0) + margins)
    field = dataclasses.replace(answer.field, is_provisional=False)
    if ranges:
        field = _revised(field, np.array(ranges).clip(min=0))
    return dataclasses.replace(record, answer=dataclasses.replace(answer, field=field))


def _revised(field: FieldError, ranges: np.ndarray) -> FieldError:
    """`ranges` has the least, the mean and the most of each squared error: (times, 3, n)."""
    least, mean, most = ranges.swapaxes(0, 1)
    # These paths take the solver's own steps, and cannot show what those miss.
    of_grid, expected = field.causes["time_step"] ** 2, field.grad**2
    believed = np.minimum(mean, np.where(least > 0, np.inf, _BEYOND_EXPECTED**2 * expected))
    grad = float(np.sqrt(max(believed.max() + of_grid, min(expected, most.max() + of_grid))))
    causes = dict(field.causes)
    # What the check could not see is due to the model, or to its straight line between two times.
    unseen = np.sqrt(max(grad**2 - expected, 0) / 2)
    for name in ("approximation", "time_step"):
        causes[name] = float(np.hypot(causes[name], unseen))
    return dataclasses.replace(field, grad=grad, causes=causes)


def _fresh_points(problem: Problem, levels: Levels, field: Field) -> list[_Points]:
    """Of the paths that go on, midway between two times of the grid."""
    plan = levels.plan
    times, count = plan.times, int(np.clip(_NUMBERS // problem.dim, *_CANDIDATES))
    steps = dict.fromkeys(np.searchsorted(times, _SHARES_OF_HORIZON * times[-1]) - 1)
    wanted = np.array([times[step : step + 2].mean() for step in steps])
    if plan.profile.cost_sign and problem.is_diffusion and not problem.traits.has_actions:
        return [_Points(t, _steered(levels, t)) for t in wanted]
    is_earlier = times < wanted.max()
    grid = trajectories.merged(times[is_earlier], wanted, 0)
    dates = trajectories.at_times(grid, times[is_earlier], plan.dates[is_earlier])
    reads_u = problem.traits.has_actions or problem.traits.reads_solution
    u = jax.tree_util.Partial(Field.u, field) if reads_u else None
    seen = trajectories.Simulation(problem, grid, dates, u).at(wanted, count, seed=0)[0]
    x = np.asarray(seen.path.x)
    is_kept = np.asarray(seen.is_alive) & np.isfinite(x).all(axis=2)
    if problem.timeline.has_terminal:
        return [_Points(t, x[is_kept[:, i], i]) for i, t in enumerate(wanted)]
    if not problem.traits.ends_paths:
        return [_Points(0.0, x[is_kept])]
    # A stationary u is read all over its domain, and most paths end before they get far.
    random, on_paths = np.random.default_rng(0), np.resize(x[is_kept], (count, problem.dim))
    wandering, spread = on_paths[None], np.asarray(field.extents.spread[0])
    for _ in range(_WANDERING_STEPS * bool(is_kept.any())):
        moves = spread * random.normal(size=wandering.shape) * random.random((1, count, 1))
        moved, is_inside = fetch(_beside(*LOCAL.put((problem.without_payoffs, wandering, moves))))
        wandering = np.where(is_inside[..., None], moved, wandering)
    points = np.concatenate([on_paths[: count // 4], wandering[0]])[: is_kept.any() * 2 * count]
    return [_Points(0.0, random.permutation(points))]


def _steered(levels: Levels, t: float) -> np.ndarray:
    """A driver that is a control has its gradient read where its policy leads."""
    times, zeros = np.append(levels.plan.times[levels.plan.times < t], t), np.zeros(1)
    found = Sweeps(levels).particles(times, (0, _FIRST_PLACE + 2), lambda: None, zeros, zeros)[0]
    x = fetch(found.paths.x).reshape(-1, levels.scheme.problem.dim)
    return x[np.isfinite(x).all(axis=1)]


def _squared_errors(
    problem: Problem,
    levels: Levels,
    evaluator: Evaluator,
    points: _Points,
    random: np.random.Generator,
    place: int,
) -> np.ndarray | None:
    """(groups, n): estimates of the mean of |error|², over that of |∇u|²."""
    plan, (t, x), n = levels.plan, points, problem.outputs
    if not len(x):
        return None
    x = np.resize(x, (int(np.clip(_NUMBERS // problem.dim, *_CANDIDATES)), problem.dim))
    modes = evaluator.field.modes
    counts = np.ones(problem.dim) if modes is None else ~np.asarray(modes.is_discrete)
    counts = counts * (np.arange(problem.dim) < problem.dim - problem.traits.parameters)
    gradients = evaluator.at_points("grad", t, x).reshape(len(x), n, -1).astype(float)
    squares = np.nan_to_num(gradients**2) * counts
    energy = squares.sum(axis=2).mean(axis=0)
    if not energy.any():
        return None
    # Half of the pairs are where the gradient is, since its error often is there too.
    chances = (squares / (energy[:, None] + TINY64)).sum(axis=1)
    chances = chances / chances.sum() + counts / (counts.sum() * len(x))
    shape = (GROUPS, Sweeps(levels).points)
    drawn = random.choice(chances.size, shape, p=chances.ravel() / 2)
    rows, states = np.divmod(drawn, problem.dim)
    moves = _APART * plan.cloud.scale * (np.arange(problem.dim) == states[..., None])
    first = x[rows]
    second, is_inside = fetch(_beside(*LOCAL.put((problem.without_payoffs, first, moves))))
    lengths = np.abs(second.astype(float) - first).sum(axis=2, keepdims=True)

    def shown(name: str, x: np.ndarray) -> np.ndarray:
        return evaluator.at_points(name, t, x.reshape(-1, problem.dim)).reshape(*shape, n)

    def errors(x: np.ndarray) -> np.ndarray:
        """(2, groups, points, n): of u as users see it, from two independent paths."""
        sweeps = Sweeps(levels, starts=x, is_paired=True)
        times, zeros = np.append(t, plan.times[plan.times > t]), np.zeros(n)
        places = [(place, _FIRST_PLACE + replicate) for replicate in range(2)]
        to_come = [sweeps.particles(times, each, lambda: None, zeros, zeros)[1] for each in places]
        own = fetch(levels.leaving(t).value(sweeps.start.x)).astype(float) - shown("u", x)
        return own + np.array([each.residuals for each in to_come])

    slopes = (errors(second) - errors(first)) / (lengths + TINY64)
    products = np.nan_to_num(slopes.prod(axis=0), posinf=0, neginf=0) * is_inside[..., None]
    if plan.american:  # Where a path stops at once, u is the user's own function.
        for each in (first, second):
            products *= shown("u", each) == shown("waiting", each)
    weights = 2 / (len(x) * chances.ravel()[drawn])
    return np.mean(weights[..., None] * products, axis=1) / (energy + TINY64)


@program
def _beside(problem: Problem, x: Batch, moves: Batch) -> tuple[Batch, Batch]:
    """x after the moves in the chart or their opposites, and whether that is in the domain."""

    def at(x: Batch, move: Batch) -> tuple[Batch, Batch]:
        ahead = problem.chart.moved(x, move)
        moved = jnp.where(problem.contains(ahead), ahead, problem.chart.moved(x, -move))
        return moved, jnp.asarray(problem.contains(moved))

    return over_points(at)(x, moves)
