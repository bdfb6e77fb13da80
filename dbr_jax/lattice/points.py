"""What the equation is like at any number of points, for the host. Each program compiles once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.numerics.calculus import unit
from dbr_jax.runtime.arrays import Array, Batch, Scalar, State, Tree
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.crossing import Instant, Landing
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Domain, Restraint, Starter

CHUNK = 2048
_HUGE = 1e35  # Just beyond, float32 overflows.
# Of a path's action in the horizon. A few keep theirs, to show what a policy can reach.
_TURNS = 37.7 * (np.arange(CHUNK) < CHUNK - CHUNK // 16)
_SHARES = np.random.default_rng(0).random((2, CHUNK))


class Findings(NamedTuple):
    """With one row for each point."""

    is_absorbed: np.ndarray
    is_walled: np.ndarray  # Beyond a reflecting boundary.
    is_barred: np.ndarray  # Beyond a `Restraint`.
    is_finite: np.ndarray  # The process and g are.
    terminal: np.ndarray
    drift: np.ndarray  # Under an action that differs from point to point, if there are actions.
    covariance: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        return np.einsum("pii->pi", self.covariance)

    @property
    def is_live(self) -> np.ndarray:
        return self.is_finite & ~self.is_absorbed & ~self.is_walled & ~self.is_barred


def in_chunks(function: Callable[[np.ndarray], Tree], x: np.ndarray) -> Tree:
    padded = np.resize(x, (max(-(-len(x) // CHUNK), 1), CHUNK, *x.shape[1:]))
    found = fetch([function(chunk) for chunk in padded])
    return jax.tree.map(lambda *each: np.concatenate(each)[: len(x)], *found)


def examine(problem: Problem, x: np.ndarray, t: float | None = None) -> Findings:
    """At the time t, or else each point at a time of its own."""
    times = float(problem.horizon) * _SHARES[0] if t is None else np.full(CHUNK, t)
    shares = (_SHARES[1] + _TURNS * times / problem.horizon) % 1
    return in_chunks(lambda x: _examine(problem, x, shares, times), x)


def of_region(problem: Problem, shares: np.ndarray) -> np.ndarray:
    """At these shares of its box. A family's parameters say where its other states start."""
    x = np.asarray(problem.low + shares * (problem.high - problem.low))
    for part in problem.parts_in(Starter):
        x = part.starts(problem, np.random.default_rng(0), x, is_fair=True)
    return x


def conormals(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Of the reflecting face at each point: σσᵀn, with one unit along the inward normal n."""
    return in_chunks(lambda x: _conormals(problem, x), x)


def moved(problem: Problem, t: float, date: int, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where the events of a date lead, whether a path then goes on, and whether it is `held`."""
    return in_chunks(lambda x: _moved(problem, t, date, x), x)


def after_any_impulse(problem: Problem, t: float, x: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each point takes the action that its share picks, if that keeps it in the domain."""
    return in_chunks(lambda both: _after_impulse(problem, t, both), np.column_stack([x, shares]))


@program
def _after_impulse(problem: Problem, t: Scalar, both: Batch) -> Batch:
    def at(row: Array) -> State:
        assert (part := problem.intervener) is not None
        end = part.outcome(problem, t, row[:-1], part.tried(row[-1])).landing.x
        return jnp.where(jnp.isfinite(end), end, row[:-1])

    return jax.vmap(at)(both)


def decided(problem: Problem, t: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """u at these points if stopping is allowed, from the value y of waiting, (points, n)."""
    return in_chunks(lambda both: _decided(problem, t, both), np.hstack([x, y]))


@program
def _decided(problem: Problem, t: Scalar, both: Batch) -> Batch:
    def at(x: State, y: Array) -> Array:
        return problem.decide(problem.choice(Instant(t, may_stop=True), x), y)

    return jax.vmap(at)(*jnp.split(both, [problem.dim], axis=1))


@program
def _examine(problem: Problem, *points: Batch) -> Findings:
    def at(x: State, share: Scalar, t: Scalar) -> tuple[Array, ...]:
        is_beyond = [jnp.asarray(False)] * 3
        for part in problem.parts_in(Domain):
            kind = 2 if isinstance(part, Restraint) else int(part.reflects)
            is_beyond[kind] = ~jnp.asarray(part.contains(x))
        drift, covariance = problem.generator.tried(problem, t, x, share)
        is_finite = (
            abs(jnp.concatenate([drift, jnp.diag(covariance), problem.g(x)])) < _HUGE
        ).all()
        return *is_beyond, is_finite, problem.g(x), drift, covariance

    return Findings._make(jax.vmap(at)(*points))


@program
def _conormals(problem: Problem, x: Batch) -> Batch:
    wall, dynamics = next(p for p in problem.parts_in(Domain) if p.reflects), problem.dynamics

    def at(x: State) -> State:
        normal = unit(jax.jacrev(wall.levels)(x)[jnp.argmin(wall.levels(x))])
        conormal = dynamics.diffuse(0.0, x, dynamics.real(dynamics.z(0.0, x, normal[None])[0]))
        return jnp.where(conormal @ normal > 0, conormal / (conormal @ normal), normal)

    return jax.vmap(at)(x)


@program
def _moved(problem: Problem, t: Scalar, date: int, x: Batch) -> tuple[Batch, ...]:
    crossing = jax.vmap(lambda x: problem.cross(Instant(t, date), x))(x)
    landing = crossing.landing
    end = jnp.where(jnp.isfinite(landing.x), landing.x, x)
    return end, ~landing.is_lost, jax.vmap(held)(crossing.spot, landing)


def held(target: State, landing: Landing) -> Array:
    """Whether a move was not finite, or led beyond a reflecting face."""
    return ~jnp.isfinite(target).all() | ((landing.x != target).any() & ~landing.is_lost)
