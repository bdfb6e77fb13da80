"""By how much a model misses the equation: inside the domain, on its faces, and at the horizon.

Decisions and impulses are taken at a large rate κ, the `urgency`, so they add κ times their gain
to the PDE. That costs about c / κ, and the mean of this same term is that cost again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from dbr_jax.collocation.model import Expansion, Model
from dbr_jax.numerics.calculus import finite_or_zero, unit
from dbr_jax.runtime.arrays import Array, Flag, Index, Scalar, State, Value
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Domain, Nonlocal, Outcome, Restraint

_NEWTON_STEPS = 3
SEED = 8  # Uniform numbers that decide the jumps from a point.
_JUMPS = 16
_REMOTE = 5  # Deviations of the squared distance from the centre.


class Site(NamedTuple):
    t: Scalar
    x: State
    component: Index
    h: Scalar  # The step that a path takes from there.
    seed: Array
    face: Index = 0  # For a condition on the boundary. x is then a point near it.
    action: Array | None = None  # The best impulse, if it is known.


class Trusted(NamedTuple):
    """Boxes, (2, d)."""

    whole: Array  # Of all the points that a model was fitted on.
    dense: Array  # Of nearly all.

    def may_land(self, problem: Problem, model: Model, t: Scalar, x: State) -> Flag:
        """A search among many landings would find where the model errs, unless points are dense."""
        assert problem.intervener is not None
        if problem.intervener.is_listed:
            return (x == x.clip(*self.whole)).all()
        s = model.standard(t, x)
        is_near = s @ model.frame.precision @ s < len(x) + _REMOTE * (2 * len(x)) ** 0.5
        return (x == x.clip(*self.dense)).all() & (is_near | (len(x) == 1))


class Policy(NamedTuple):
    """All that says where paths go."""

    problem: Problem
    model: Model
    urgency: Scalar
    trusted: Trusted


class Impulse(NamedTuple):
    action: Array
    outcome: Outcome
    gain: Scalar  # M u − u
    is_due: Flag
    is_forced: Flag  # A path could not stay in the domain without it.


def with_conditions(problem: Problem) -> list[Domain]:
    return [part for part in problem.parts_in(Domain) if not isinstance(part, Restraint)]


def local_terms(policy: Policy, t: Scalar, x: State, u: Expansion) -> tuple[Value, Value]:
    """The generator without jumps, and the term of decisions."""
    problem = policy.problem.restrained_at(x)
    own = problem.generator.whole(problem, t, x, u.value, u.gradient, u.hessian, 0 * x)
    decided = problem.decide(problem.choice(Instant(t, may_stop=True), x), u.value)
    return own, policy.urgency * (decided - u.value)


def best_impulse(
    policy: Policy, t: Scalar, x: State, component: Index, action: Array | None = None
) -> Impulse:
    problem, model = policy.problem, policy.model
    assert (part := problem.intervener) is not None

    def trusted(x: State) -> Scalar:
        value = jax.lax.stop_gradient(model)(t, x)[component]
        return jnp.where(policy.trusted.may_land(problem, model, t, x), value, jnp.nan)

    action = part.best(problem, trusted, component, t, x) if action is None else action
    outcome = part.outcome(problem, t, x, action)
    is_possible = jnp.isfinite(outcome.worth(trusted, component))
    gain = outcome.worth(lambda x: model(t, x)[component], component) - model(t, x)[component]
    is_forced = is_possible & ~jnp.asarray(problem.can_stay(t, x))
    return Impulse(
        action, outcome, gain, is_forced | (is_possible & (part.sign * gain > 0)), is_forced
    )


def inside(policy: Policy, site: Site) -> tuple[Scalar, Scalar]:
    """u_t + G(u), less any long-run average; and the part of it that `urgency` multiplies."""
    problem, model, (t, x, component, h, *_) = policy.problem, policy.model, site
    for part in problem.parts_in(Restraint):  # A point on a face moves with it.
        normals, fixed = jax.lax.stop_gradient((part.touched(x), part))
        assert isinstance(part, Domain) and isinstance(fixed, Domain)
        lengths = jnp.sum(jax.jacrev(fixed.levels)(x) * normals, axis=1)
        x -= (part.levels(x) - fixed.levels(x)) / jnp.where(lengths > 0, lengths, 1) @ normals
    u = model.expand(t, x)
    own, urgent = (term[component] for term in local_terms(policy, t, x, u))
    total = u.in_time[component] + own + _of_jumps(policy, site._replace(x=x), u.value)
    if problem.timeline.is_average:
        total -= model.rate
    if problem.traits.intervenes:
        impulse = best_impulse(policy, t, x, component, site.action)
        urgent += jnp.where(impulse.is_due, policy.urgency * impulse.gain, 0)
        total = jnp.where(impulse.is_forced, impulse.gain / h, total)
        urgent = jnp.where(impulse.is_forced, 0, urgent)
    return total + urgent, urgent


def on_face(policy: Policy, part: Domain, site: Site) -> Scalar:
    """The value that an absorbing face pays, less u; or the flux for each unit of a push."""
    problem, model, t, x = policy.problem, policy.model, site.t, site.x
    for _ in range(_NEWTON_STEPS):
        level, slope = jax.value_and_grad(lambda x: part.levels(x)[site.face])(x)
        x -= finite_or_zero(level * slope / (slope @ slope))
    u = model.expand(t, x)
    if not part.reflects:
        return (part.limit(problem, t, x) - u.value)[site.component]
    dynamics, normal = problem.dynamics, unit(slope)
    conormal = dynamics.diffuse(t, x, dynamics.real(dynamics.z(t, x, normal[None])[0]))
    has_noise = conormal @ normal > 0
    conormal = jnp.where(has_noise, conormal / jnp.where(has_noise, conormal @ normal, 1), normal)
    return (u.gradient @ conormal + part.flux_on_face(t, x, 0.0, u.value))[site.component]


def at_horizon(policy: Policy, site: Site) -> Scalar:
    """What is due there, after a last decision or impulse, less u."""
    problem, t, x, component = policy.problem, policy.problem.horizon, site.x, site.component

    def due(x: State) -> Scalar:
        choice = problem.choice(Instant(t, may_stop=True, is_horizon=True), x, is_before=True)
        return problem.decide(choice, problem.g(x))[component]

    value = due(x)
    if (part := problem.intervener) is not None:
        action = part.best(problem, due, component, t, x)
        after = part.outcome(problem, t, x, action).worth(due, component)
        value = jnp.where(part.sign * (after - value) > 0, after, value)
    return value - policy.model(t, x)[component]


def _of_jumps(policy: Policy, site: Site, y: Value) -> Scalar:
    """By a lattice rule that is shifted at random, in pairs that mirror each other."""
    problem, t, x = policy.problem, site.t, site.x
    if not (parts := problem.parts_in(Nonlocal)):
        return 0.0
    steps = jnp.arange(_JUMPS // 2)[:, None] * (1 + 2 * jnp.arange(SEED) % 7)[None] / (_JUMPS // 2)
    seeds = (site.seed[None] + steps) % 1
    seeds = jnp.concatenate([seeds, 1 - seeds]).clip(1e-6, 1 - 1e-6)

    def landed(seed: Array) -> Scalar:
        landing = problem.land(t, parts[0].even_move(seed, t, x), x)
        return jnp.where(landing.is_lost, landing.exit_value, policy.model(t, landing.x))[
            site.component
        ]

    return parts[0].rate(t, x) * (jnp.mean(jax.vmap(landed)(seeds)) - y[site.component])
