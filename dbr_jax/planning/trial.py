"""The probe's paths: plain ones from the start to the horizon, across any events."""

from typing import Any, NamedTuple

import jax
import numpy as np

from dbr_jax.errors import InputError, SolverError
from dbr_jax.planning.discontinuities import neighbours
from dbr_jax.planning.watch import Edge, Watch
from dbr_jax.runtime.compiling import kernel
from dbr_jax.runtime.devices import local_layout
from dbr_jax.sampling.paths import starting_points
from dbr_jax.traced import hessians, tangents
from dbr_jax.traced.problem import Problem
from dbr_jax.validation import brief

_FEATURE_STEPS = 32  # Walls and leaps make an exact step inexact.


class Trial(NamedTuple):
    """Neighbouring paths mirror each other."""

    x: np.ndarray  # (points, d), at the horizon.
    midway: np.ndarray  # (points, d): each path at a time of its own.
    process_rate: float  # The fastest on the way.
    paid: np.ndarray  # (points, n): the sum of each path's payments.
    payment_range: np.ndarray  # The sums over the dates of the least and of the largest payment.
    date: np.ndarray  # (points,): one for each path, or 0.
    before: np.ndarray  # (points, d): each path just before its date.
    edge: Edge | None = None
    leap_rate: float = 0.0  # The largest.
    leaps_alike: bool = True  # Whether a leap moves all points by the same amount, in the chart.


def run_trial(problem: Problem, placed: Problem, random: np.random.Generator, count: int) -> Trial:
    """`placed` is the problem on the device."""
    put, horizon = local_layout().put, float(problem.horizon)
    start = starting_points(problem, random, count // 2).repeat(2, axis=0)
    if problem.walls is not None:
        start = jax.device_get(_brought_inside(placed, put(start)))
    knots = np.zeros(0) if problem.events is None else problem.events.times.astype(float)
    dates, chosen = (
        {time: date for date, time in enumerate(knots, 1)},
        _choose_dates(problem, count),
    )

    def step(t: float, h: float, x: np.ndarray, dw: np.ndarray) -> np.ndarray:
        return jax.device_get(step_all(placed, *put((t, h, x, dw))))

    is_watched = bool(problem.extensions) and problem.coupling is None
    is_exact = problem.dynamics.exact and problem.coupling is None
    for steps in (_FEATURE_STEPS if is_watched else 1,) if is_exact else (64, 512):
        watch = Watch(problem, placed, random, start)
        times = np.union1d(np.linspace(0, horizon, steps + 1), knots)
        x, before, rates, payments = start, start, [0.0], [np.zeros((count, problem.outputs))]
        midway, moments = start, horizon * (np.arange(count)[:, None] / count) ** 2
        for index, (t, h) in enumerate(zip(times, np.diff(times), strict=False)):
            noise = random.normal(size=(count // 2, 1, problem.noises)) * [[1], [-1]]
            dw = np.sqrt(h) * noise.reshape(count, -1)
            last, x = x, watch.step(t, h, x, dw) if is_watched else step(t, h, x, dw)
            if not np.isfinite(x).all():
                break
            midway = np.where(moments >= t, last + (moments - t) / h * (x - last), midway)
            if not is_exact and index % 8 == 7 and h > 0.1 * horizon / steps:
                still, other = step(t, h, last, 0 * dw), step(t, h, neighbours(last), dw)
                free = step(t, h, last, dw) if is_watched else x
                rates.append(_process_rate(last, still, free, other, h))
            if date := dates.get(times[index + 1]):
                before = np.where((chosen == date)[:, None], x, before)
                x, payment = _cross_or_refuse(problem, placed, date, t + h, x)
                payments.append(payment)
        if np.isfinite(x).all() and (max(rates) * horizon / steps < 0.5 or steps == 512):
            paid = np.array(payments, float)
            ends = [np.minimum(paid, 0).min((1, 2)).sum(), np.maximum(paid, 0).max((1, 2)).sum()]
            found = (x, midway, max(rates), paid.sum(axis=0) + watch.paid, np.array(ends))
            return Trial(*found, chosen, before, watch.edge(), watch.leap_rate, watch.leaps_alike)
    raise SolverError(process_fault(problem, t, last[~np.isfinite(x).all(axis=1)][0]))


def _choose_dates(problem: Problem, count: int) -> np.ndarray:
    """Dates with unlike programs get equal shares of the paths, in runs of neighbours."""
    if (events := problem.events) is None:
        return np.zeros(count, int)
    programs = np.concatenate([events.moves.kind, events.payments.kind], axis=1)[1:]
    _, group, sizes = np.unique(programs, axis=0, return_inverse=True, return_counts=True)
    ends = np.cumsum(1 / sizes[group.ravel()]) / len(sizes)
    return 1 + np.searchsorted(ends, (np.arange(count) + 0.5) / count)


def _cross_or_refuse(
    problem: Problem, placed: Problem, date: int, t: float, x: np.ndarray
) -> list[np.ndarray]:
    *results, is_inside = jax.device_get(_cross(placed, *local_layout().put((date, t, x))))
    for name, values in zip(("move", "payment"), results, strict=True):
        if len(bad := np.flatnonzero(~np.isfinite(values).all(axis=1))):
            raise SolverError(
                f"the `{name}` of the event at t = {t:.6g} returned the non-finite value "
                f"{brief(values[bad[0]])} at x = {brief(x[bad[0]])}"
            )
    if not (problem.absorbs or is_inside.all()):
        raise InputError(
            f"the `move` of the event at t = {t:.6g} leads out of the reflecting domain, from "
            f"x = {brief(x[is_inside.argmin()])}. Make it end inside"
        )
    return [np.where(is_inside[:, None], results[0], x), results[1]]


def _process_rate(
    x: np.ndarray, still: np.ndarray, moved: np.ndarray, neighbour: np.ndarray, h: float
) -> float:
    """Lip(μ) + Lip(σ)², from pairs of paths, in units of each coordinate's spread."""

    def gap(array: np.ndarray) -> np.ndarray:
        return array.astype(float) - neighbours(array)

    spread = np.maximum(gap(moved).std(axis=0), 1e-30)
    drift = gap(still) - gap(x)
    noise = moved.astype(float) - neighbour - gap(still)
    # A state that only integrates another moves fast relative to its young spread, harmlessly.
    pull = np.abs(np.mean(drift * gap(x), axis=0)) / spread**2
    rates = pull + np.mean(noise**2, axis=0) / spread**2
    return float(rates.max() / h)


def process_fault(problem: Problem, t: float, x: np.ndarray) -> str:
    """Says why a step from the finite point `x` was not finite."""
    where = f"at t = {t:.4g}, x = {brief(x)}"
    if np.abs(x).max() < 1e12 and not problem.dynamics.exact:
        for name in ("drift", "sigma"):
            if not np.isfinite(getattr(problem.dynamics, name)(t, x)).all():
                return (
                    f"`{name}` returned a non-finite value {where}. Paths can overshoot its "
                    "domain: guard it, as in `jnp.sqrt(jnp.maximum(x, 0))`"
                )
    return (
        f"the `process` blew up {where}. Check its `drift`, `sigma` and `step`, and the `horizon`"
    )


@kernel
def step_all(problem: Problem, t: Any, h: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
    def step(x: jax.Array, dw: jax.Array) -> jax.Array:
        if problem.coupling is None:
            return problem.dynamics.step(t, h, x, dw)
        found = hessians.of_terminal(problem, x)
        return tangents.follow(problem, t, h, x, dw, found, 1.0, np.inf)

    return jax.vmap(step)(x, dw)


@kernel
def _cross(problem: Problem, date: Any, t: Any, x: jax.Array) -> Any:
    moved, paid, _ = jax.vmap(lambda x: problem.cross(date, t, x))(x)
    return moved, paid, jax.vmap(problem.contains)(moved)


@kernel
def _brought_inside(problem: Problem, x: jax.Array) -> jax.Array:
    return jax.vmap(problem.brought_inside)(x)
