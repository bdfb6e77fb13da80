"""How far the process's own paths go, even one among millions. A read there is ordinary."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.equation import INSTANT, TIME_ROUNDING
from dbr_jax.evaluation import trajectories
from dbr_jax.evaluation.field import Field
from dbr_jax.numerics.calculus import over_points
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.arrays import Array, Batch, Scalar, State
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.starts import starting_points

_NUMBERS, _PATHS = 2**18, (256, 2048)
_PERIODS = 32
_DEVIATIONS = 6.5  # One Gaussian point in 10¹⁰ lies beyond.
# Beyond the last percentile, in its distances from the last decile: so far does an exponential tail
# reach for one point in 10⁷, and the logarithm of a lognormal one.
_GAPS, _GAPS_OF_LOGARITHM = 5.0, 3.5
# Rare jumps show only in the last few points. Beyond those: so many times their mean excess.
_LAST_POINTS, _EXCESSES = 8, 20
_FITTED = 0.8  # If fewer of the paths lie among the fitted points, u was learned elsewhere.


class Reach(NamedTuple):
    """For each period, a box in the chart and a ball about its centre."""

    ends: Array  # (periods,)
    low: Array  # (periods, d)
    high: Array
    centre: Array
    spread: Array
    radius: Array  # (periods,): negative where the fit does not cover the paths.

    @classmethod
    def of(cls, problem: Problem, plan: Plan, field: Field) -> "Reach":
        places = np.unique(np.linspace(0, len(plan.times) - 1, _PERIODS + 1).round().astype(int))
        bounds = plan.times[places]
        before_events = bounds[1:] - INSTANT / 4 * bounds[-1] * (plan.dates[places[1:]] > 0)
        wanted = np.stack([bounds[:-1], before_events], axis=1)
        times = trajectories.merged(plan.times, before_events, trajectories.INEXACT_STEPS // 4)
        dates = trajectories.at_times(times, plan.times, plan.dates)
        count = int(np.clip(_NUMBERS // problem.dim, *_PATHS))
        starts = starting_points(problem, np.random.default_rng(0), count)
        reads_u = problem.traits.has_actions or problem.traits.reads_solution
        u = jax.tree_util.Partial(Field.u, field) if reads_u else None
        simulation = trajectories.Simulation(problem, times, dates, u, starts=starts)
        x = simulation.at(wanted.ravel(), count, seed=0)[0].path.x
        x = np.where(np.isfinite(x).all(axis=2, keepdims=True), x, problem.x0)
        x = x.reshape(count, len(wanted), 2, -1).transpose(1, 2, 0, 3)
        periods = [
            _period(problem.traits.is_nonlocal, *fetch(_seen(field, t[1], both)))
            for t, both in zip(wanted, x, strict=True)
        ]
        if not problem.timeline.has_terminal:  # u is then read at time 0, wherever paths get to.
            periods = periods[-1:] * len(periods)
        return cls(bounds[1:], *map(np.array, zip(*periods, strict=True)))

    def contains(self, problem: Problem, t: Scalar, x: State) -> Array:
        period = jnp.minimum(jnp.sum(self.ends <= t), len(self.ends) - 1)
        _, low, high, centre, spread, radius = (array[period] for array in self)
        x = problem.chart(x)
        has_moved = (t > TIME_ROUNDING * self.ends[-1]) | (not problem.timeline.has_terminal)
        in_ball = jnp.sqrt(jnp.mean(((x - centre) / spread) ** 2)) <= radius
        return has_moved & in_ball & ((low <= x) & (x <= high)).all()


def _period(has_jumps: bool, x: np.ndarray, is_fitted: np.ndarray) -> tuple:
    """From the paths at its start and at its end, (2, paths, d)."""
    x = x.astype(float)
    centre = x[1].mean(axis=0)
    spread = np.maximum(x[1].std(axis=0), x.std(axis=(0, 1))) + 1e-4 * np.abs(centre) + 1e-15
    distances = np.sqrt(np.mean(((x - centre) / spread) ** 2, axis=2, keepdims=True))
    low, high, radius = (
        np.max([_farthest(each, has_jumps) for each in a], axis=0) for a in (-x, x, distances)
    )
    return -low, high, centre, spread, radius[0] + 0.1 if is_fitted.mean() > _FITTED else -1.0


def _farthest(samples: np.ndarray, has_jumps: bool) -> np.ndarray:
    """For each column, a level that hardly one in 10⁷ such samples exceeds."""
    decile, percentile = np.quantile(samples, [0.9, 0.99], axis=0)
    is_positive = (samples > 0).all(axis=0)
    ratio = np.divide(percentile, decile, out=np.ones_like(decile), where=is_positive)
    last = np.sort(samples, axis=0)[-_LAST_POINTS - 1 :]
    levels = (
        samples.mean(axis=0) + _DEVIATIONS * samples.std(axis=0),
        np.maximum(percentile + _GAPS * (percentile - decile), samples.max(axis=0)),
        percentile * ratio**_GAPS_OF_LOGARITHM,
        last[0] + has_jumps * _EXCESSES * (last[1:].mean(axis=0) - last[0]),
    )
    return np.max(levels, axis=0) + 1e-4 * np.abs(percentile)


@program
def _seen(field: Field, t: Scalar, x: Batch) -> tuple[Batch, Batch]:
    is_fitted = jax.vmap(field.is_fitted, (None, 0))(t, x[1])
    return over_points(field.scheme.problem.chart)(x), is_fitted
