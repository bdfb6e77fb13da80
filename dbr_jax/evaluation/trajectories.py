"""Whole paths under their true law: each takes every exit, event and decision for good."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.equation import TIME_ROUNDING
from dbr_jax.errors import InputError, SolverError
from dbr_jax.evaluation.field import Field
from dbr_jax.numerics.calculus import finite_or_zero, value_and_jacobian
from dbr_jax.runtime.arrays import ABSENT, Array, Batch, Flag, Index, Noise, Scalar, State, Value
from dbr_jax.runtime.devices import LOCAL, device_memory, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random, Stream
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.feynman_kac import Path, weighted
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import TRUE_LAW

INEXACT_STEPS = 256
STEPS_AT_EDGES = 1024  # Where a policy acts on reaching an edge, it is late by a part of each.
_ACTING = 64
_STEPS_PER_JUMP = 8
_WORKING_COPIES = 4  # Of the paths at one time, during a step.

Function = Callable[[Scalar, State], Value]  # Of t and x. It must be a pytree.


class Particle(NamedTuple):
    """One path, or a batch of them. One that has ended stays where it did."""

    path: Path
    is_alive: Flag
    total: Value  # What it has collected, discounted.
    is_affine: Flag  # Whether the driver was c − r y all the way, so that the total has a meaning.
    log_discount: Value  # The integral of ∂f/∂y, for a y that is the same in all components.
    regime: Index = 0
    impulses: Index = 0  # How many it has been given.


class Simulation(NamedTuple):
    """Paths along one grid.

    Attributes:
        u: The solution, for a process that reads it.
        waiting: The value of deciding nothing. With it, paths decide and collect.
        starts: One for each path, in place of x0.
        impulse: The solution, if it gives impulses.
        regime: The one in which all paths or each of them start, if `Problem.has_regimes`.
    """

    problem: Problem
    times: np.ndarray
    dates: np.ndarray  # For each time, the date of its events, or 0.
    u: Function | None = None
    waiting: Function | None = None
    exercise: np.ndarray | None = None
    floor: float = -np.inf
    starts: np.ndarray | None = None
    impulse: Field | None = None
    regime: int | np.ndarray = 0

    def at(self, wanted: np.ndarray, count: int, seed: int) -> tuple[Particle, Particle]:
        """The paths at the times nearest those wanted, (count, times, ...), and at the end."""
        _require_memory(self.problem, count, len(wanted))
        places = np.abs(self.times[:, None] - wanted).argmin(axis=0)
        for parts in (4**power for power in range(8)):
            kept, jumps_per_step = {}, 0.0
            for index, (particles, jumps) in enumerate(self._run(count, seed, parts)):
                jumps_per_step = max(jumps_per_step, jumps)
                if index in places:
                    kept[index] = fetch(
                        particles._replace(path=Path(particles.path.x, ABSENT, ABSENT))
                    )
            is_finite = all(
                np.isfinite(a).all() for a in fetch((particles.path.x, particles.total))
            )
            if jumps_per_step * _STEPS_PER_JUMP <= 2 and (is_finite or parts > 1):
                break
        if self.waiting is not None and not is_finite:
            raise SolverError(
                "some paths blew up under the learned policy, which is poor where they went. "
                "Solve with a `field_tolerance`, or give the action finite `bounds`"
            )
        each = [kept[place] for place in places]
        return jax.tree.map(lambda *arrays: np.stack(arrays, axis=1), *each), fetch(particles)

    def _run(self, count: int, seed: int, parts: int) -> Iterator[tuple[Particle, float]]:
        """After each time's instant, with the mean number of jumps in a part of the last step."""
        problem = LOCAL.put(self.problem)
        random = Random(LOCAL, seed, Stream.SIMULATION)
        u, waiting, impulse = LOCAL.put((self.u, self.waiting, self.impulse))
        n, last_h, jumps = problem.outputs * (waiting is not None), 0.0, 0.0
        weight = np.ones(n) if problem.is_book else np.eye(n)
        path = Path(problem.x0, weight, np.zeros(problem.noises))
        start = Particle(path, True, np.zeros(n), True, np.zeros(n), *np.zeros(2, np.int32))
        particles = jax.tree.map(lambda a: np.tile(a, (count, *[1] * np.ndim(a))), start)
        if self.starts is not None:
            particles = particles._replace(path=particles.path._replace(x=self.starts))
        if problem.has_regimes:  # Each row of Γ is then one number, in the place of the regime.
            regimes = np.full(count, self.regime, np.int32)
            weights = np.eye(problem.outputs)[regimes, None].repeat(problem.outputs, axis=1)
            particles = particles._replace(
                path=particles.path._replace(weight=weights), regime=regimes
            )
        particles = LOCAL.put(particles)
        step = functools.partial(_step, problem.without_payoffs, u)
        for index, t in enumerate(self.times):
            is_last = index == len(self.times) - 1
            may_stop = self.exercise is not None and bool(self.exercise[index])
            if impulse is not None and is_last:  # The last may come just before the horizon.
                before = t * (1 - 3 * TIME_ROUNDING)
                particles = _act(problem, u, impulse, *LOCAL.put((before, last_h)), particles)
                last_h = 0.0
            if self.dates[index] or may_stop or (is_last and n):
                instant = Instant(
                    t,
                    self.dates[index],
                    may_stop,
                    is_last and problem.timeline.has_terminal,
                    self.floor,
                )
                particles = _cross(
                    problem, u, waiting, *LOCAL.put((instant, last_h, is_last)), particles
                )
                last_h = 0.0
            if impulse is not None and not is_last:
                particles = _act(problem, u, impulse, *LOCAL.put((t, last_h)), particles)
                last_h = 0.0
            yield particles, jumps
            h = 0.0 if is_last else (self.times[index + 1] - t) / parts
            for part in range(parts * (not is_last)):
                drawn = (
                    random.normals(count, problem.noises),
                    random.uniforms(count, 1 + problem.draws + problem.has_regimes),
                )
                particles, rates = step(*LOCAL.put((t + part * h, h, last_h)), particles, *drawn)
                last_h = h
                if problem.traits.is_nonlocal:
                    if not (rates := fetch(rates)).min() >= 0:
                        raise InputError(
                            f"the `rate` of jumps must not be negative, found {rates.min():g}"
                        )
                    jumps = h * rates.mean()


def _require_memory(problem: Problem, count: int, times: int) -> None:
    numbers = count * (times + _WORKING_COPIES) * (problem.dim + problem.outputs)
    if (needed := numbers * problem.x0.dtype.itemsize) > (available := device_memory()):
        raise InputError(
            f"{count:,} `paths` at {times:,} times need about {needed / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:,.1f} GB exist. Draw them in parts, each with its own `seed`"
        )


def checked_times(name: str, given: object, horizon: float) -> np.ndarray:
    times = validation.finite_array(name, given)
    if times.ndim > 1 or not times.size:
        raise InputError(f"`{name}` must be a time or a list of times, found shape {times.shape}")
    if times.min() < 0 or times.max() > horizon * (1 + TIME_ROUNDING):
        raise InputError(f"`{name}` must lie in [0, {horizon:g}], found {given!r}")
    return times.clip(max=horizon)


def merged(fixed: np.ndarray, others: np.ndarray, steps: int) -> np.ndarray:
    """The fixed times, those of the others that differ from them, and more up to about `steps`."""
    rounding = TIME_ROUNDING * max(fixed.max(), others.max())
    others = np.unique(others[np.abs(others[:, None] - fixed).min(axis=1) > rounding])
    times = np.union1d(fixed, others[np.diff(others, prepend=-np.inf) > rounding])
    counts = [math.ceil(steps * h / times[-1] - 1e-6) or 1 for h in np.diff(times)]
    pieces = (np.linspace(*piece, False) for piece in zip(times, times[1:], counts, strict=False))
    return np.concatenate([*pieces, times[-1:]])


def at_times(times: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Zeros, but for `values` at the `knots`, which are among the times."""
    found = np.zeros(len(times), values.dtype)
    found[np.searchsorted(times, knots)] = values
    return found


def _follow(
    problem: Problem, u: Function | None, t: Scalar, last_h: Scalar, particle: Particle
) -> tuple:
    """Completes the last step's trapezoid rule."""
    path, y = particle.path, jnp.zeros(problem.outputs)
    problem = problem.in_regime(particle.regime).restrained_at(path.x)
    follow = functools.partial(
        problem.generator.follow,
        problem,
        u and functools.partial(u, problem.timeline.clock(t)),
        t,
        path.x,
    )
    own, driver = follow(y)
    if not particle.total.size:
        owing = path._replace(owed=path.owed + last_h / 2 * driver.drift)
        return (
            own,
            driver,
            particle._replace(path=path.arrive(driver, last_h) if problem.has_regimes else owing),
        )
    other = follow(y + 1 + jnp.abs(driver.source))[1]
    is_affine = jnp.allclose(driver.rate, other.rate) & jnp.allclose(
        driver.source, other.source, 1e-3, 1e-4
    )
    is_affine &= problem.generator.collects(problem)
    path = path.arrive(driver, last_h)
    total = particle.total + weighted(path.weight, last_h / 2 * driver.source)
    is_affine &= particle.is_affine
    return own, driver, particle._replace(path=path, total=total, is_affine=is_affine)


def _discount_rates(problem: Problem, t: Scalar, x: State) -> Value:
    y, z = jnp.zeros(problem.outputs), jnp.zeros((problem.outputs, problem.noises))
    return jax.jvp(lambda y: problem.f(t, x, y, z), (y,), (y + 1,))[1]


def _unless_ended(particle: Particle, moved: Particle) -> Particle:
    return jax.tree.map(functools.partial(jnp.where, particle.is_alive), moved, particle)


@program
def _step(
    problem: Problem, u: Function | None, t: Scalar, h: Scalar, last_h: Scalar, *points: Batch
) -> tuple[Particle, Batch]:
    """Also returns the rate of random moves."""

    def at(particle: Particle, noise: Noise, uniforms: Array) -> tuple[Particle, Scalar]:
        own, driver, (path, _, total, is_affine, log_discount, regime, impulses) = _follow(
            problem, u, t, last_h, particle
        )
        local, n = own.enter(problem.in_regime(regime)), problem.outputs
        if total.size:
            total += weighted(path.weight, h / 2 * driver.source)
        elif not problem.has_regimes:
            path = path._replace(weight=jnp.ones(n) if path.weight.ndim == 1 else jnp.eye(n))
            driver = jax.tree.map(jnp.zeros_like, driver)._replace(drift=driver.drift)
        drawn = (
            jnp.sqrt(h) * noise,
            uniforms[1:][: problem.draws],
            jnp.zeros(n),
            jnp.zeros((n, problem.noises)),
        )
        path, collected = path.depart(local, TRUE_LAW, driver, t, h, *drawn, uniform=uniforms[0])
        is_alive, kept = path.weight.any(), len(total)
        if problem.has_regimes:
            path, regime = path.in_one_regime(uniforms[-1])
        else:
            path = path._replace(weight=path.weight[(slice(kept),) * path.weight.ndim])
        rates = sum(_discount_rates(problem, t + h / 2, x) for x in (particle.path.x, path.x))
        log_discount += (h / 2 * jnp.asarray(rates))[:kept]
        moved = Particle(
            path, is_alive, total + collected[:kept], is_affine, log_discount, regime, impulses
        )
        rate = jnp.where(particle.is_alive, problem.random_move_rate(t, particle.path.x), 0)
        return _unless_ended(particle, moved), rate

    return jax.vmap(at)(*points)


@program
def _cross(
    problem: Problem,
    u: Function | None,
    waiting: Function | None,
    instant: Instant,
    last_h: Scalar,
    is_last: Flag,
    particles: Particle,
) -> Particle:
    def at(particle: Particle) -> Particle:
        before = instant.time - 2 * TIME_ROUNDING * problem.horizon * (last_h > 0)
        path, _, total, *others = _follow(problem, u, before, last_h, particle)[2]
        crossing = problem.cross(instant, path.x)
        is_lost = crossing.landing.is_lost
        path = path._replace(x=jnp.where(is_lost, crossing.spot, crossing.x))
        if waiting is None:
            return _unless_ended(particle, Particle(path, ~is_lost, total, *others))
        y = waiting(problem.timeline.clock(instant.time), crossing.x)
        decide = functools.partial(problem.value_before, instant, crossing)
        if problem.is_book:
            value, slope = jax.jvp(decide, (y,), (jnp.ones_like(y),))
        else:
            value, slope = value_and_jacobian(decide, y)
        slope = finite_or_zero(slope)
        total += weighted(path.weight, value - ~is_last * weighted(slope, y))
        weight = path.weight * slope if problem.is_book else path.weight @ slope
        moved = Particle(path._replace(weight=weight), weight.any(), total, *others)
        if problem.has_regimes:
            moved = moved._replace(regime=jnp.abs(weight[0]).argmax().astype(np.int32))
        return _unless_ended(particle, moved)

    return jax.vmap(at)(particles)


@program
def _act(
    problem: Problem,
    u: Function | None,
    field: Field,
    t: Scalar,
    last_h: Scalar,
    particles: Particle,
) -> Particle:
    """Only the paths that may act search for the best action, a few at a time."""

    def at(arrived: Particle) -> Particle:
        assert (part := problem.intervener) is not None
        path, chosen = arrived.path, field.chosen_impulse(now, arrived.path.x, arrived.regime)
        outcome = part.outcome(problem, t, path.x, chosen.action)
        paid = weighted(path.weight, outcome.collected) if arrived.total.size else 0
        moved = arrived._replace(
            path=path._replace(x=chosen.target),
            is_alive=~outcome.landing.is_lost,
            total=arrived.total + paid,
            impulses=arrived.impulses + 1,
        )
        return jax.tree.map(
            functools.partial(jnp.where, chosen.acts & arrived.is_alive), moved, arrived
        )

    def some_act(turn: Index, particles: Particle) -> Particle:
        rows = jax.lax.dynamic_slice_in_dim(order, turn * _ACTING, _ACTING)
        moved = jax.vmap(at)(
            jax.tree.map(lambda a: jnp.take(a, rows, axis=0, mode="clip"), particles)
        )
        return jax.tree.map(lambda a, b: a.at[rows].set(b, mode="drop"), particles, moved)

    now = problem.timeline.clock(t)
    particles = jax.vmap(lambda own: _unless_ended(own, _follow(problem, u, t, last_h, own)[2]))(
        particles
    )
    may_act = jnp.asarray(particles.is_alive) & jax.vmap(functools.partial(field.may_act, now))(
        particles.path.x, particles.regime
    )
    (order,) = jnp.nonzero(may_act, size=len(may_act) + _ACTING, fill_value=len(may_act))
    return jax.lax.fori_loop(0, -(-may_act.sum() // _ACTING), some_act, particles)
