"""By how much the logarithm v of a density misses Fokker and Planck's equation:

v_t = a : (∇²v + ∇v ∇vᵀ) + (2 div a − μ)·∇v + div div a − div μ,    with a = σσᵀ / 2.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from dbr_jax.collocation.model import Model
from dbr_jax.laws.source import Source
from dbr_jax.numerics.calculus import finite_or_zero, unit
from dbr_jax.runtime.arrays import Array, Batch, Scalar, State
from dbr_jax.runtime.programs import program

_BESIDE = 0.03  # In scales. A difference sees a drift that jumps, and a searched action.
_ON_EDGES = 3.0  # The weight of the start and of a wall.
_NEWTON_STEPS = 3


class Point(NamedTuple):
    """With the equation's coefficients there."""

    t: Scalar
    x: State
    scale: State
    length: Scalar  # Of time, over which a residual adds up.
    diffusion: Array
    drift: State  # 2 div a − μ
    source: Scalar
    weight: Scalar = 1.0


class OnWall(NamedTuple):
    """Where  conormal · ∇v = slope."""

    t: Scalar
    x: State
    conormal: State
    slope: Scalar


@program
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
def points(source: Source, t: Scalar, x: State, scale: State, length: Scalar) -> Point:
    def slope(state: Array) -> Scalar:
        move = _BESIDE * scale * (jnp.arange(len(x)) == state)
        below, above = jax.vmap(lambda way: source.coefficients(t, x + way * move, 0).drift[state])(
            jnp.array([-1, 1])
        )
        return (above - below) / (2 * move[state])

    own, (divergence, twice) = source.coefficients(t, x, 0), source.with_slopes(t, x)
    spreading = jnp.sum(jax.vmap(slope)(jnp.arange(len(x))))
    return Point(t, x, scale, length, own.diffusion, 2 * divergence - own.drift, twice - spreading)


@program
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def on_walls(source: Source, point: Point, share: Scalar) -> OnWall:
    """On one of the faces near a point. It does not count if none is."""
    levels, (t, x, scale, *_) = source.problem.levels, point
    distances = levels(x) / jnp.linalg.norm(jax.jacrev(levels)(x) * scale[None], axis=1)
    sums = jnp.cumsum(finite_or_zero(jnp.exp(-(distances**2))))
    face = jnp.minimum(jnp.sum(sums <= share * sums[-1]), len(sums) - 1)
    for _ in range(_NEWTON_STEPS):
        level, slope = jax.value_and_grad(lambda x: levels(x)[face])(x)
        x -= finite_or_zero(level * slope / (slope @ slope))
    own, normal = source.coefficients(t, x, 0), unit(slope)
    conormal = own.diffusion @ normal
    weight = _ON_EDGES * jnp.sqrt(sums[-1]) * jnp.linalg.norm(normal * scale) / (conormal @ normal)
    return OnWall(
        t,
        x,
        *finite_or_zero(
            (weight * conormal, weight * normal @ (own.drift - source.with_slopes(t, x)[0]))
        ),
    )


def _inside(model: Model, point: Point) -> Scalar:
    v = model.expand(point.t, point.x)
    slope = v.gradient[0]
    total = jnp.sum(point.diffusion * v.hessian[0]) + slope @ (
        point.diffusion @ slope + point.drift
    )
    is_stationary = len(model.weights["constant"]) == 1  # Its `rate` takes what the model misses.
    return point.length * (total + point.source - (model.rate if is_stationary else v.in_time[0]))


@program
def residuals(model: Model, points: Point) -> Batch:
    return points.weight * finite_or_zero(jax.vmap(functools.partial(_inside, model))(points))


def implicit_step(pace: Scalar, model: Model, given: tuple[Point, Scalar]) -> Scalar:
    """Of an artificial time, so that the fit comes to the stable solution."""
    point, earlier = given
    return point.weight * (_inside(model, point) - (model(point.t, point.x)[0] - earlier) / pace)


def no_flux(model: Model, point: OnWall) -> Scalar:
    return model.expand(point.t, point.x).gradient[0] @ point.conormal - point.slope


def at_start(model: Model, point: tuple[Scalar, State, Scalar]) -> Scalar:
    """Up to a constant, for which the model's `rate` stands."""
    t, x, target = point
    clock = model.frame.clock
    return _ON_EDGES * (model(t, x)[0] - target - model.rate * (clock.end - clock.start))
