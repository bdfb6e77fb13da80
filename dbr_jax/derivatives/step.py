"""One step of a fresh path, and its adjoint.

Along a path, the driver is replaced by its tangent at the learned (y, z), and the learned policy
stops. The mean payoff of that linear problem is u to second order in the learned errors, and has
the derivatives of u. Only the user's own functions are differentiated, never the model.
Arrays have a leading axis of paths; y is (n,) and z is (n, m).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dbr_jax.checking.walkers import exponential
from dbr_jax.derivatives import jumps
from dbr_jax.derivatives.jumps import Scatter, Site
from dbr_jax.derivatives.numbers import Numbers
from dbr_jax.derivatives.switches import FAR, switches
from dbr_jax.field import View
from dbr_jax.runtime.compiling import kernel
from dbr_jax.sampling.randomness import as_key, normals
from dbr_jax.traced import passage
from dbr_jax.traced.calculus import finite_or_zero, finite_slope, pull_rows, value_and_jacobian
from dbr_jax.traced.problem import Problem, common_drift

_LEAP_BOOST = 0.15  # More would spread the weights of the paths, on which all noise rests here.


class Clock(NamedTuple):
    t: Any
    before: Any  # The length of the step that ends at t.
    h: Any  # Of the step that starts at t.


class Node(NamedTuple):
    """A time of the sweep."""

    place: Any
    clock: Clock
    date: Any
    may_stop: Any
    is_regular: Any  # A stop here stands in for one between the grid's times.
    is_last: Any
    floor: Any  # Stopping must beat this.
    smooth_time: Any  # See `Scatter.time`.
    smooth_share: Any  # Its share of the time that the paths have run.


class Disturbance(NamedTuple):
    """Errors put in on purpose, to see how much those of the same size matter."""

    y: Any = 0.0  # As a share of the spread of u.
    z: Any = 0.0  # Relative.
    widening: Any = 1.0  # Of the kernel at jumps.


class Path(NamedTuple):
    x: Any  # Before the events of its time.
    weight: Any  # Γ, (n, n).
    owed: Any  # (m,): the push that completes the last step's drift to a trapezoid rule.
    payoff: Any  # (n,)


class Guess(NamedTuple):
    """What the learned solution says on one side of a time."""

    y: Any
    z: Any
    site: Site | None  # Of the driver.


class Seen(NamedTuple):
    """All that a step takes from the learned solution. The adjoint holds it fixed."""

    arriving: Guess | None  # Only where events or a stop can set it apart from `leaving`.
    leaving: Guess
    stops: Any
    site: Site | None  # Of g, the obstacle and the events.
    leaps: Any = None  # The draws that decide those of the step.


class Jumpy(NamedTuple):
    """Whose switches are watched."""

    payoffs: bool
    driver: bool


@kernel
def start(problem: Problem, weights: jax.Array) -> Path:
    n, m = problem.outputs, problem.noises
    return jax.vmap(lambda w: Path(problem.x0, w * jnp.eye(n), jnp.zeros(m), jnp.zeros(n)))(weights)


@functools.partial(kernel, static_argnums=0)
def forward(
    jumpy: Jumpy,
    problem: Problem,
    view: View,
    node: Node,
    disturbance: Disturbance,
    key: jax.Array,
    paths: Path,
    dw: jax.Array,
) -> tuple[Path, Seen, jax.Array]:
    """Also returns the mean margin by which stopping wins."""
    t, dynamics = node.clock.t, problem.dynamics
    crossed = jax.vmap(lambda x: problem.cross(node.date, t, x).x)(paths.x)
    y, gradient = jax.vmap(view.expand)(crossed)
    y += disturbance.y * ~node.is_last * y.std(axis=0, keepdims=True)
    gradient *= 1 + disturbance.z
    chart = finite_or_zero(jax.vmap(dynamics.chart)(paths.x))
    spread = jnp.abs(chart - chart.mean(axis=0, keepdims=True)).mean(axis=0)
    scatter = Scatter(node.smooth_time, spread * jnp.sqrt(node.smooth_share), disturbance.widening)
    count = jumps.draws_per_site(dynamics, problem.dim) * any(jumpy)
    key = jax.random.fold_in(as_key(key), node.place)
    draws, leaps = normals(key, (len(y), count)), passage.leap_draws(problem, key, len(y))

    def guess(x: jax.Array, y: jax.Array, gradient: jax.Array, draws: jax.Array) -> Guess:
        z = dynamics.z(t, x, gradient)
        if not jumpy.driver:
            return Guess(y, z, None)

        def f(near: jax.Array) -> jax.Array:
            return problem.f(t, near, y + gradient @ (near - x), z)

        def levels(near: jax.Array) -> jax.Array:
            return switches(Problem.f, problem, t, near, y + gradient @ (near - x), z)

        return Guess(y, z, jumps.find_site(f, levels, dynamics, t, x, scatter, draws))

    def payoff_site(x: jax.Array, draws: jax.Array) -> Site:
        def value(x: jax.Array) -> jax.Array:
            if not _has_two_sides(problem):
                return problem.g(x)
            after, paid, offer = _cross(problem, node, x)
            waiting = view.expand(after, with_z=False)[0] * (1 + disturbance.y * ~node.is_last)
            return paid + jnp.maximum(waiting, offer)

        levels = functools.partial(_payoff_switches, problem, node, t)
        return jumps.find_site(value, levels, dynamics, t, x, scatter, draws)

    def walk(path: Path, x: Any, y: Any, gradient: Any, dw: Any, draws: Any, leaps: Any) -> Any:
        offer = _cross(problem, node, path.x)[2]
        stops = (offer > jnp.maximum(y, node.floor))[0]

        def on_arrival(before: jax.Array) -> jax.Array:
            after, paid, offer = _cross(problem, node, before)
            return paid + jnp.where(stops, offer, y + gradient @ (after - x))

        arriving = site = None
        if _has_two_sides(problem) and problem.driver is not None:
            early, slope = value_and_jacobian(on_arrival, path.x)
            arriving = guess(path.x, early, finite_or_zero(slope), draws)
        if jumpy.payoffs:
            none = functools.partial(jumps.no_site, problem.outputs)
            site = jax.lax.cond(_has_payoff(node), lambda: payoff_site(path.x, draws), none)
        seen = Seen(arriving, guess(x, y, gradient, draws), stops, site, leaps)
        # The learned martingale has mean zero, and takes out much of the payoff's noise.
        hedge = ~stops * path.weight @ seen.leaving.z @ dw
        moved = _advance(problem, node, seen, path, _standard(dw, node))
        margin = jnp.where(stops & node.is_regular, path.weight[0, 0] * (offer - y)[0], 0)
        return moved._replace(payoff=moved.payoff - hedge), seen, margin

    moved, seen, margins = jax.vmap(walk)(paths, crossed, y, gradient, dw, draws, leaps)
    return moved, seen, margins.mean()


@kernel
def finish(paths: Path) -> tuple[jax.Array, Path]:
    """The mean payoff, and its derivative in the paths, with a leading axis for its components."""
    return value_and_jacobian(lambda paths: paths.payoff.mean(axis=0), paths)


@kernel
def backward(
    numbers: Numbers, node: Node, seen: Seen, paths: Path, dw: jax.Array, later: Path, sums: Any
) -> tuple[Path, Any, Clock]:
    """Pulls derivatives back through a step, and adds those in the chosen numbers to `sums`."""
    noise = _standard(dw, node)

    def advance(values: list[Any], clock: Clock, paths: Path) -> Path:
        step = functools.partial(_advance, numbers.with_values(values), node._replace(clock=clock))
        return jax.vmap(step)(seen, paths, noise)

    pullback = jax.vjp(advance, numbers.pick(numbers.problem), node.clock, paths)[1]
    slopes, clock, earlier = pull_rows(pullback, later)
    return earlier, jax.tree.map(jnp.add, sums, slopes), clock


@kernel
def close(numbers: Numbers, first: Path, sums: Any) -> Any:
    """Adds the derivative in the starting point, if that is chosen."""
    pullback = jax.vjp(lambda v: numbers.with_values(v).x0, numbers.pick(numbers.problem))[1]
    return jax.tree.map(jnp.add, sums, pull_rows(pullback, first.x.sum(axis=1))[0])


def _advance(problem: Problem, node: Node, seen: Seen, path: Path, noise: jax.Array) -> Path:
    t, before, h = node.clock
    x, weight, owed, payoff = path
    after, paid, offer = _cross(problem, node, x)
    leaving = _tangent(problem, t, after, seen.leaving)
    rate, z_slope, source = (
        leaving if seen.arriving is None else _tangent(problem, t, x, seen.arriving)
    )
    weight = weight @ exponential(rate * before / 2)
    owed += before / 2 * common_drift(z_slope)
    collected = before / 2 * source + paid
    if seen.site is not None:
        term = seen.site.term
        collected += jax.lax.cond(
            _has_payoff(node),
            lambda: term(_payoff_switches(problem, node, t, finite_slope(x, 1.0))),
            lambda: jnp.zeros_like(paid),
        )
    g = (lambda _: seen.leaving.y) if problem.is_stationary else problem.g
    last, ends = (
        jax.lax.cond(node.is_last, g, lambda _: 0 * paid, finite_slope(after, 1.0)),
        seen.stops,
    )
    if problem.absorbs and problem.has_moves:
        is_lost = ~problem.contains(after)
        last = jnp.where(is_lost, _beyond(problem, t, after, is_lost), last)
        ends, after = ends | is_lost, problem.or_else(after, x)
    payoff += weight @ (collected + jnp.where(seen.stops, offer, last))
    weight = jnp.where(ends, 0, weight)

    rate, z_slope, source = leaving
    payoff += weight @ (h / 2 * source)
    h = jnp.where(node.is_last, jax.lax.stop_gradient(before), h)  # Nothing reads that last move.
    drift, dw = common_drift(z_slope), jnp.sqrt(h) * noise
    weight = weight @ exponential(rate * h / 2)
    if problem.outputs > 1:  # One drift cannot serve all components; the rest goes into Γ.
        weight += weight @ (z_slope @ dw - jnp.eye(problem.outputs) * (drift @ dw))
    moved, exit_ = passage.step(problem, t, h, after, dw, h * drift + owed)

    def on_exit(lived: Any, spot: jax.Array, value: jax.Array) -> jax.Array:
        """What an absorbed path collects, as seen from the middle of the step."""
        y, z = jax.lax.stop_gradient(value), seen.leaving.z
        f = finite_or_zero(problem.f(finite_slope(t + lived, 1.0), spot, y, z))
        extra = lived - h / 2
        grown = exponential(rate * extra) @ value
        return ~node.is_last * (grown + extra * (f - rate @ y - jnp.tensordot(z_slope, z)))

    if exit_ is not None:
        payoff += exit_.chance * weight @ on_exit(*exit_[1:])
        weight *= 1 - exit_.chance
    if seen.leaps is not None:
        moved, ratio, is_lost, spot = passage.leap(
            problem, t + h, h, moved, seen.leaps, _LEAP_BOOST
        )
        weight *= ratio
        if problem.absorbs:
            payoff += is_lost * weight @ on_exit(h, moved, _beyond(problem, t + h, spot, is_lost))
            weight *= 1 - is_lost
    return Path(moved, weight, -h / 2 * drift, payoff)


def _beyond(problem: Problem, t: Any, x: jax.Array, is_lost: Any) -> jax.Array:
    """The boundary's value where a path was carried out of the domain, and else zero."""
    return jnp.where(is_lost, problem.edge_value(finite_slope(t, 1.0), finite_slope(x, 1.0)), 0)


def _tangent(problem: Problem, t: Any, x: jax.Array, guess: Guess) -> tuple[Any, Any, Any]:
    """∂f/∂y, ∂f/∂z, and what is left of f without those two terms."""
    x = finite_slope(x, 1.0)

    def f(y: jax.Array, z: jax.Array) -> jax.Array:
        value = problem.f(t, x, y, z)
        if guess.site is None:
            return value
        return value + guess.site.term(switches(Problem.f, problem, t, x, y, z))

    value, pullback = jax.vjp(f, guess.y, guess.z)
    rate, z_slope = map(finite_or_zero, pull_rows(pullback, jnp.eye(problem.outputs)))
    return rate, z_slope, value - rate @ guess.y - jnp.tensordot(z_slope, guess.z)


def _cross(problem: Problem, node: Node, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The state after any events, their payments, and the most that stopping adds to those."""
    t = node.clock.t
    x, paid, best = problem.cross(node.date, t, finite_slope(x, 1.0))
    if problem.obstacle is None:
        return x, paid, best
    after = jnp.where(
        node.may_stop & ~node.is_last & problem.contains(x),
        problem.reward(t, finite_slope(x, 1.0)),
        -jnp.inf,
    )
    before = jnp.where(node.may_stop | node.is_last, best - paid, -jnp.inf)
    return x, paid, jnp.where(before > after, before, after)


def _payoff_switches(problem: Problem, node: Node, t: Any, x: jax.Array) -> jax.Array:
    found = []

    def read(used: Any, function: Any, *arguments: Any) -> None:
        levels = switches(function, *arguments, x)
        found.append(jnp.where(used, levels, FAR))

    if (events := problem.events) is not None:
        for slot in range(events.moves.kind.shape[1]):
            is_used = slot < events.counts[node.date]
            read(is_used, lambda e, x: e.at(node.date, slot, x, problem.outputs), events)  # noqa: B023
            if problem.obstacle is not None:
                read(is_used & (node.may_stop | node.is_last), Problem.reward, problem, t)
            x = events.at(node.date, slot, x, problem.outputs)[0]
    if problem.obstacle is not None:
        read(node.may_stop & ~node.is_last, Problem.reward, problem, t)
    read(node.is_last, Problem.g, problem)
    return jnp.concatenate(found)


def _has_two_sides(problem: Problem) -> bool:
    return problem.events is not None or problem.obstacle is not None


def _has_payoff(node: Node) -> Any:
    return node.is_last | node.may_stop | (node.date > 0)


def _standard(dw: jax.Array, node: Node) -> jax.Array:
    return dw * jnp.where(node.is_last, 0, jax.lax.rsqrt(node.clock.h))
