"""Paths of the equation as it is linearised about a model: under its policy, with its discount.

They only weigh residuals, so Euler's step is enough. Each path takes steps of its own length.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from dbr_jax.collocation import conditions
from dbr_jax.collocation.conditions import Policy, Site
from dbr_jax.dynamics.base import Dynamics, in_noise, variances
from dbr_jax.errors import InputError
from dbr_jax.numerics.calculus import exponential, finite_or_zero, unit
from dbr_jax.runtime.arrays import TINY, Array, Batch, Flag, Index, Scalar, State
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import as_key, normals
from dbr_jax.stepping.faults import no_way_inside
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Domain, Nonlocal
from dbr_jax.stepping.transition import EXPLORING, TRUE_LAW, Increment, transition

PATHS = 512
SITES, STRIDE = 8, 4  # Of a path in one walk, and its steps from each to the next.
_LONGEST_MOVE, _MOST_EVENTS = 0.3, 0.25  # Of a step: in scales, and of anything at random times.
_MOST_URGENCY = 0.5  # Times a step.


class Path(NamedTuple):
    t: Scalar
    x: State
    component: Index
    weight: Scalar


class Manner(NamedTuple):
    """Of each path. Those that train a model start again whenever they end."""

    step: Scalar  # The longest.
    fineness: Scalar  # Multiplies every step.
    starts: Path
    restarts: Flag
    restart_rate: Scalar
    heat: Scalar  # Multiplies the noise.
    leeway: Scalar  # In scales, beyond the points that the model was fitted on.
    caprice: Scalar  # The rate of impulses at random, to show what they lead to.


class Seen(NamedTuple):
    """At one step of one path. The lists have an entry for each kind of face with a condition."""

    site: Site
    weight: Scalar  # With the step's length.
    faces: list[Site]
    contacts: list[Scalar]  # The chance of an exit, or the mean push, with the path's weight.
    drift: State
    variance: State
    events: Scalar  # The rate of jumps, of changes of regime and of the discount.
    astray: Scalar  # By how many scales it had to be held back, with its weight.
    is_stuck: Flag  # On a face that nothing can keep it from crossing.
    is_mixed: Flag  # One component reads the gradient of another.


class _Frozen(Dynamics):
    own_drift: State
    own_sigma: Array
    is_constant: ClassVar[bool] = True

    def drift(self, t: Scalar, x: State) -> State:
        return self.own_drift

    def sigma(self, t: Scalar, x: State) -> Array:
        return self.own_sigma


@program
def walk(policy: Policy, manner: Manner, paths: Path, key: Array) -> tuple[Path, Seen]:
    """What is seen has the axes (SITES, paths), and each stands for `STRIDE` steps."""
    problem, count = policy.problem, len(paths.x)
    noises = problem.dim if problem.traits.reads_solution else problem.noises
    of_noise, of_uniforms = jax.random.split(as_key(key))
    shape = (SITES, STRIDE, count)
    draws = (
        normals(of_noise, (*shape, noises)),
        jax.random.uniform(of_uniforms, (*shape, 5 + conditions.SEED + problem.draws)),
    )

    def step(paths: Path, draws: tuple[Batch, Batch]) -> tuple[Path, Seen]:
        return jax.vmap(lambda *own: _step(policy, *own))(manner, paths, *draws)

    def stride(paths: Path, draws: tuple[Batch, Batch]) -> tuple[Path, Seen]:
        paths, seen = jax.lax.scan(step, paths, draws)
        chosen = jnp.astype(draws[1][0, :, 0] * STRIDE, int)
        return paths, jax.tree.map(lambda a: a[chosen, jnp.arange(count)], seen)

    return jax.lax.scan(stride, paths, draws)


@program
def shaken(problem: Problem, spread: State, x: Batch, noise: Batch) -> Batch:
    """Points moved at random within the domain."""
    edges = tuple(part for part in problem.parts if isinstance(part, Domain))

    def at(x: State, noise: State) -> State:
        dynamics = _Frozen(len(x), 0 * x, spread * problem.chart.unit(x))
        local = problem.replace(dynamics=dynamics, parts=edges)
        return _positive(
            problem, x, transition(local, EXPLORING, x, Increment(0.0, 1.0, noise, 0 * noise)).x
        )

    return jax.vmap(at)(x, noise)


def require_sound(seen: Seen) -> None:
    """On the host."""
    if (stuck := np.asarray(seen.is_stuck)).any():
        raise no_way_inside(
            float(np.asarray(seen.site.t)[stuck][0]), np.asarray(seen.site.x)[stuck][0]
        )
    if np.any(seen.is_mixed):
        raise InputError("collocation cannot take a system in which a component reads another's z")


def _step(
    policy: Policy, manner: Manner, path: Path, noise: Array, uniforms: Array
) -> tuple[Path, Seen]:
    problem, model, (t, x, component, weight) = policy.problem, policy.model, path
    (_, to_switch, to_act, to_restart, share), seed = uniforms[:5], uniforms[5:][: conditions.SEED]
    dynamics, rates, is_mixed = _linearised(policy, t, x, component)
    scale = model.frame.at(t)[1] * problem.chart.unit(x)
    drift, variance = dynamics.own_drift, variances(dynamics.own_sigma, len(x))
    events = jnp.abs(rates[0][component]).max() + problem.random_move_rate(t, x)
    is_urgent = problem.traits.intervenes or problem.traits.decides
    fastest = jnp.array(
        [
            jnp.abs(drift / scale).max() / _LONGEST_MOVE,
            (variance / scale**2).max() / (2 * _LONGEST_MOVE) ** 2,
            events / _MOST_EVENTS,
            is_urgent * policy.urgency / _MOST_URGENCY,
        ]
    )
    left = jnp.maximum(problem.timeline.time_left(problem, t), 0)
    h = jnp.minimum(manner.fineness / jnp.maximum(1 / manner.step, fastest.max()), left)
    site = Site(t, x, component, h, seed)

    acting = (part for part in problem.parts if isinstance(part, Domain | Nonlocal))
    local = problem.replace(dynamics=dynamics, parts=tuple(acting))
    dw, draws = manner.heat * jnp.sqrt(h) * noise, uniforms[5 + conditions.SEED :]
    moved = transition(local, TRUE_LAW, x, Increment(t, h, dw, 0 * dw, draws))
    end, kept = _positive(problem, x, moved.x), moved.weigh(jnp.ones(()))
    faces, contacts, growth = [], [], h * (rates[0] + rates[1])
    for part in conditions.with_conditions(problem):
        if part.reflects:
            face, contact = _mean_push(part, dynamics, t, h, x, share)
            growth += contact * jax.jacfwd(lambda y, p=part: p.flux_on_face(t, x, 0.0, y))(
                model(t, x)
            )
            faces.append(site._replace(face=face))
        else:
            exit_ = moved.exits[0]
            face, contact = jnp.argmin(part.levels(exit_.spot)), exit_.chance
            faces.append(site._replace(t=t + exit_.lived, x=exit_.spot, face=face))
        contacts.append(weight * contact)

    is_stuck = ~jnp.asarray(problem.can_stay(t, x))
    if (intervener := problem.intervener) is not None:
        impulse = conditions.best_impulse(policy, t, x, component)
        acts = impulse.is_forced | (impulse.is_due & (to_act < policy.urgency * h))
        at_random = intervener.outcome(problem, t, x, intervener.tried(share)).landing.x
        end = jnp.where(1 - to_act < manner.caprice * h, at_random, end)
        end = jnp.where(acts, impulse.outcome.landing.x, end)
        kept = jnp.where(acts, ~impulse.outcome.landing.is_lost, kept)
        is_stuck &= ~impulse.is_forced

    row = exponential(finite_or_zero(growth))[component]
    sums = jnp.cumsum(jnp.abs(row))
    following = jnp.minimum(jnp.sum(sums <= to_switch * sums[-1]), len(row) - 1).astype(np.int32)
    later = Path(
        t + h * problem.timeline.has_terminal,
        end,
        following,
        weight * kept * sums[-1] * jnp.sign(row[following]),
    )
    # Where the model was never fitted, its policy may lead on without end.
    low, high = policy.trusted.whole
    held = jnp.where(jnp.isfinite(end), end, x).clip(
        low - manner.leeway * scale, high + manner.leeway * scale
    )
    held = jnp.where(problem.contains(held), held, x)
    astray = jnp.abs(weight) * jnp.nan_to_num(jnp.abs((end - held) / scale).max(), nan=1).clip(
        max=1
    )
    later = later._replace(x=held)
    has_ended = (to_restart >= jnp.abs(later.weight) - manner.restart_rate * h) | (left <= h)
    again = jax.tree.map(
        lambda a, b: jnp.where(has_ended, a, b), manner.starts, later._replace(weight=1.0)
    )
    later = jax.tree.map(lambda a, b: jnp.where(manner.restarts, a, b), again, later)
    return later, Seen(
        site,
        weight * h,
        faces,
        contacts,
        drift,
        variance,
        events,
        astray,
        is_stuck & (weight * h != 0),
        is_mixed,
    )


def _linearised(
    policy: Policy, t: Scalar, x: State, component: Index
) -> tuple[_Frozen, Array, Flag]:
    """The process of one component; the slopes in y of both `local_terms`; and `Seen.is_mixed`."""
    problem, u = policy.problem, policy.model.expand(t, x)
    if not problem.traits.reads_solution:
        u = u._replace(hessian=jnp.zeros_like(u.hessian))

    def terms(value: Array, gradient: Array, hessian: Array) -> Array:
        own = u._replace(value=value, gradient=gradient, hessian=hessian)
        return jnp.stack(conditions.local_terms(policy, t, x, own))

    rates = finite_or_zero(jax.jacfwd(terms)(*u[:3]))
    slopes, curvatures = finite_or_zero(
        jax.grad(lambda *a: terms(u.value, *a)[0, component], (0, 1))(*u[1:3])
    )
    is_mixed = (slopes * (jnp.arange(len(slopes)) != component)[:, None]).any()
    if not problem.traits.reads_solution:
        sigma = problem.in_regime(component).generator.sigma(problem, t, x)
        return _Frozen(problem.noises, slopes[component], sigma), rates, is_mixed
    covariance = curvatures[component] + curvatures[component].T
    root = jnp.linalg.cholesky(covariance + jnp.diag(1e-5 * jnp.diag(covariance) + TINY))
    return _Frozen(len(x), slopes[component], finite_or_zero(root)), rates, is_mixed


def _mean_push(
    wall: Domain, dynamics: _Frozen, t: Scalar, h: Scalar, x: State, share: Scalar
) -> tuple[Index, Scalar]:
    """Of a mirror, from all faces together, and one face drawn by its share of that."""
    slopes = jax.jacrev(wall.levels)(x)
    directions = jax.vmap(unit)(slopes)
    mean = (
        wall.levels(x) / jnp.sum(slopes * directions, axis=1) + h * directions @ dynamics.own_drift
    )
    deviation = jnp.sqrt(h * jnp.sum(in_noise(dynamics.own_sigma, directions) ** 2, axis=1)) + 1e-20
    scores = (mean / deviation).clip(-10, 10)
    pushes = jnp.cumsum(
        finite_or_zero(2 * (deviation * norm.pdf(scores) - mean * norm.cdf(-scores)).clip(0))
    )
    return jnp.minimum(jnp.sum(pushes <= share * pushes[-1]), len(pushes) - 1), pushes[-1]


def _positive(problem: Problem, x: State, end: State) -> State:
    """Euler's step could take a price or a variance below zero."""
    return jnp.where(problem.dynamics.positive & (x > 0), jnp.abs(end), end)
