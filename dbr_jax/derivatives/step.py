"""One step of a fresh path, and its adjoint.

Along a path, the driver is linearised at the learned (y, z), and so is each decision. The mean
payoff of that linear problem is u to second order in the learned errors, and has the derivatives
of u. Only the user's own functions are differentiated, never the model.

Arrays have a leading axis of paths.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from dbr_jax.derivatives import discontinuities
from dbr_jax.derivatives.discontinuities import Site, Smoothness
from dbr_jax.derivatives.numbers import Numbers
from dbr_jax.numerics.calculus import (
    affine,
    finite_or_zero,
    finite_slope,
    over_points,
    pull_rows,
    value_and_jacobian,
)
from dbr_jax.runtime.arrays import (
    Array,
    Batch,
    Flag,
    Index,
    Jet,
    Noise,
    Scalar,
    State,
    Tree,
    Value,
    Z,
)
from dbr_jax.runtime.programs import program, program_with_static
from dbr_jax.stepping.crossing import Crossing, Instant
from dbr_jax.stepping.feynman_kac import LinearDriver, Path
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Mover
from dbr_jax.stepping.transition import Measure
from dbr_jax.tracing.switches import switches, switches_if

# More would spread the weights of the paths, on which all noise rests here.
_MEASURE = Measure(least_events=0.075)


class Clock(NamedTuple):
    t: Scalar
    before: Scalar  # The length of the step that ends at t.
    h: Scalar  # Of the step that starts at t.


class GridPoint(NamedTuple):
    """A time of the grid."""

    clock: Clock
    date: Index
    may_stop: Flag
    is_regular: Flag  # A stop here stands in for one between the grid's times.
    is_last: Flag
    floor: Scalar  # Stopping must beat this.
    smooth_time: Scalar  # See `Smoothness.time`.
    smooth_share: Scalar  # Its share of the time that the paths have run.

    @property
    def instant(self) -> Instant:
        return Instant(self.clock.t, self.date, self.may_stop, self.is_last, self.floor)

    @property
    def guarded_instant(self) -> Instant:
        return self.instant.replace(guards_slopes=True)

    @property
    def has_payoff(self) -> Flag:
        return self.is_last | self.may_stop | (self.date > 0)


class Disturbance(NamedTuple):
    """Errors put in on purpose, to see how much those of the same size matter."""

    y: Scalar = 0.0  # As a share of the spread of u.
    z: Scalar = 0.0  # Relative.
    widening: Scalar = 1.0  # Of the kernel at discontinuities.


class PaidPath(NamedTuple):
    path: Path  # Before the instant of its time.
    payoff: Value


class Guess(NamedTuple):
    """What the learned solution says on one side of a time."""

    y: Value
    z: Z
    site: Site | None  # Of the driver.
    gradient: Array | None  # These two are for a generator that reads them.
    hessian: Array | None


class Held(NamedTuple):
    """All that a step takes from the learned solution. The adjoint holds it fixed."""

    arriving: Guess | None  # Only where an instant can set it apart from `leaving`.
    leaving: Guess
    site: Site | None  # Of g and of what acts at instants.
    uniforms: Array | None


class Watched(NamedTuple):
    """Whose switches may be discontinuities."""

    payoffs: bool
    driver: bool


@program
def start(problem: Problem, weights: Batch) -> PaidPath:
    n, m, x0 = problem.outputs, problem.noises, jnp.asarray(problem.x0)
    return jax.vmap(lambda w: PaidPath(Path(x0, w * jnp.eye(n), jnp.zeros(m)), jnp.zeros(n)))(
        weights
    )


@program
def locate_payoff_sites(
    problem: Problem, point: GridPoint, disturbance: Disturbance, x: Batch, normals: Batch
) -> tuple[Site, Crossing]:
    """Sites that still lack the size of their discontinuity, and what happens on their sides."""
    smoothness = _smoothness(problem, point, disturbance, x)
    levels = functools.partial(_payoff_switches, problem, point)

    def at(x: State, normals: Array) -> tuple[Site, Crossing]:
        site, sides = discontinuities.locate(
            levels, problem.dynamics, point.clock.t, x, smoothness, normals
        )
        return site, jax.vmap(functools.partial(problem.cross, point.instant))(sides)

    return jax.vmap(at)(x, normals)


@program
def measure_payoff_sites(
    problem: Problem,
    point: GridPoint,
    disturbance: Disturbance,
    sites: Site,
    sides: Crossing,
    y: Batch,
) -> Site:
    before = over_points(functools.partial(problem.value_before, point.instant))
    values = before(sides, y * (1 + disturbance.y * ~point.is_last))
    return jax.vmap(discontinuities.measured)(sites, values)


@program_with_static("watched")
def forward(
    watched: Watched,
    problem: Problem,
    point: GridPoint,
    disturbance: Disturbance,
    paths: PaidPath,
    u: Jet,
    hessians: Tree,
    sites: Site | None,
    dw: Batch,
    normals: Tree,
    uniforms: Tree,
) -> tuple[PaidPath, Held, Array]:
    """`u` is that just after the instant. Also returns the mean margin by which decisions win."""
    t = point.clock.t
    dynamics = problem.dynamics
    smoothness = _smoothness(problem, point, disturbance, paths.path.x)
    shift = disturbance.y * ~point.is_last * u.value.std(axis=0, keepdims=True)
    u = Jet(u.value + shift, u.gradient * (1 + disturbance.z))

    def guess(x: State, u: Jet, hessian: Array | None, normals: Array) -> Guess:
        local = problem
        if hessian is not None:
            local = problem.generator.linearise(problem, None, t, 0.0, x, u, hessian)[0].enter(
                problem
            )
        z = local.dynamics.z(t, x, u.gradient)
        found = Guess(u.value, z, None, None if hessian is None else u.gradient, hessian)
        if not watched.driver:
            return found

        def arguments(near: State) -> tuple:
            return problem, t, near, u.value + u.gradient @ (near - x), z

        def levels(near: State) -> Array:
            return switches(Problem.f, *arguments(near))

        site, sides = discontinuities.locate(levels, dynamics, t, x, smoothness, normals)
        values = jax.vmap(lambda x: Problem.f(*arguments(x)))(sides)
        return found._replace(site=discontinuities.measured(site, values))

    def walk(
        paid: PaidPath,
        u: Jet,
        hessian: Array,
        site: Site | None,
        dw: Noise,
        normals: Array,
        uniforms: Array,
    ) -> tuple:
        x, weight, _ = paid.path
        crossing, arriving = problem.cross(point.instant, x), None

        def on_arrival(x: State) -> Value:
            crossing = problem.cross(point.guarded_instant, x)
            return problem.value_before(point.instant, crossing, affine(u, crossing.x))

        if problem.is_driven and not all(part.acts_during_steps for part in problem.parts):
            arriving = guess(x, finite_or_zero(value_and_jacobian(on_arrival, x)), hessian, normals)
        held = Held(arriving, guess(crossing.x, u, hessian, normals), site, uniforms)
        before = functools.partial(problem.value_before, point.instant, crossing)
        # The learned martingale has mean zero, and takes out much of the payoff's noise.
        hedge = weight @ _push(before, u.value, held.leaving.z @ dynamics.real(dw))
        moved = _advance(problem, point, held, paid, _standard(dw, point))
        decided = problem.decide(crossing.choice, u.value)
        through_events = functools.partial(problem.before_events, point.instant, crossing)
        margin = point.is_regular * weight @ _push(through_events, decided, decided - u.value)
        return moved._replace(payoff=moved.payoff - hedge), held, margin

    moved, held, margins = jax.vmap(walk)(paths, u, hessians, sites, dw, normals, uniforms)
    return moved, held, margins.mean(axis=0)


@program
def finish(paths: PaidPath) -> Jet:
    """The mean payoff, and its derivative in the paths, with a leading axis for its components."""
    return value_and_jacobian(lambda paths: paths.payoff.mean(axis=0), paths)


@program
def backward(
    numbers: Numbers,
    point: GridPoint,
    held: Held,
    paths: PaidPath,
    dw: Batch,
    later: PaidPath,
    sums: Tree,
) -> tuple[PaidPath, Tree, Clock]:
    """Pulls derivatives back through a step, and adds those in the chosen numbers to `sums`."""
    noise = _standard(dw, point)

    def advance(values: list[Array], clock: Clock, paths: PaidPath) -> PaidPath:
        step = functools.partial(_advance, numbers.with_values(values), point._replace(clock=clock))
        return jax.vmap(step)(held, paths, noise)

    pullback = jax.vjp(advance, numbers.pick(numbers.problem), point.clock, paths)[1]
    slopes, clock, earlier = pull_rows(pullback, later)
    return earlier, jax.tree.map(jnp.add, sums, slopes), clock


@program
def close(numbers: Numbers, first: PaidPath, sums: Tree) -> Tree:
    """Adds the derivative in the starting point, if that is chosen."""
    pullback = jax.vjp(lambda v: numbers.with_values(v).x0, numbers.pick(numbers.problem))[1]
    return jax.tree.map(jnp.add, sums, pull_rows(pullback, first.path.x.sum(axis=1))[0])


def _advance(
    problem: Problem, point: GridPoint, held: Held, paid: PaidPath, noise: Noise
) -> PaidPath:
    (t, before, h), (path, payoff) = point.clock, paid
    crossing = problem.cross(point.guarded_instant, path.x)
    local, leaving = _linearised(problem, t, crossing.x, held.leaving)
    arriving = (
        leaving if held.arriving is None else _linearised(problem, t, path.x, held.arriving)[1]
    )
    collected, nothing = before / 2 * arriving.source, jnp.zeros_like(payoff)
    if (site := held.site) is not None:
        x = finite_slope(path.x)
        collected += jax.lax.cond(
            point.has_payoff,
            lambda: site.term(_payoff_switches(problem, point, x)),
            lambda: nothing,
        )
    g = problem.timeline.closing(problem, held.leaving.y)
    y = jax.lax.cond(point.is_last, g, lambda _: held.leaving.y, finite_slope(crossing.x))
    decide = functools.partial(problem.value_before, point.instant, crossing)
    value, slope = value_and_jacobian(decide, y)
    slope = jnp.where(point.is_last, 0, finite_or_zero(slope))
    path = path.arrive(arriving, before)
    payoff += path.weight @ (collected + value - slope @ held.leaving.y)

    path = Path(crossing.x, path.weight * slope if len(y) == 1 else path.weight @ slope, path.owed)
    payoff += path.weight @ (h / 2 * leaving.source)
    h = jnp.where(point.is_last, jax.lax.stop_gradient(before), h)  # Nothing reads that last move.
    drawn, (y, z, *_) = (jnp.sqrt(h) * noise, held.uniforms), held.leaving
    path, on_boundary = path.depart(local, _MEASURE, leaving, t, h, *drawn, y, z)
    return PaidPath(path, payoff + jnp.where(point.is_last, 0, on_boundary))


def _linearised(
    problem: Problem, t: Scalar, x: State, guess: Guess
) -> tuple[Problem, LinearDriver]:
    """The problem whose process the path follows, and its driver."""
    x = finite_slope(x)
    if guess.hessian is not None and guess.gradient is not None:
        u = Jet(guess.y, guess.gradient)
        own, driver = problem.generator.linearise(problem, None, t, 0.0, x, u, guess.hessian)
        if guess.site is not None:
            term = guess.site.term(switches(Problem.f, problem, t, x, guess.y, guess.z))
            driver = driver._replace(source=driver.source + term)
        return own.enter(problem), driver

    def f(y: Value, z: Z) -> Value:
        value = problem.f(t, x, y, z)
        return (
            value
            if guess.site is None
            else value + guess.site.term(switches(Problem.f, problem, t, x, y, z))
        )

    return problem, LinearDriver.of(f, guess.y, guess.z, problem.has_separate_components)


def _push(function: Callable[[Value], Value], y: Value, move: Value) -> Value:
    return finite_or_zero(jax.jvp(function, (y,), (move,))[1])


def _payoff_switches(problem: Problem, point: GridPoint, x: State) -> Array:
    found = []
    for part in problem.parts_in(Mover):
        own, x = part.payoff_switches(problem, point.instant, x)
        found += own
    found += problem.choice_switches(point.instant, x, is_before=False)
    return jnp.concatenate([*found, switches_if(point.is_last, Problem.g, problem, x)])


def _smoothness(
    problem: Problem, point: GridPoint, disturbance: Disturbance, x: Batch
) -> Smoothness:
    chart = finite_or_zero(jax.vmap(problem.chart)(x))
    spread = jnp.abs(chart - chart.mean(axis=0, keepdims=True)).mean(axis=0)
    return Smoothness(
        point.smooth_time, spread * jnp.sqrt(point.smooth_share), disturbance.widening
    )


def _standard(dw: Batch, point: GridPoint) -> Batch:
    return dw * jnp.where(point.is_last, 0, jax.lax.rsqrt(point.clock.h))
