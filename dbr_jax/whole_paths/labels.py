"""Labels for u and ∇u at every point of fresh paths that follow the current policy.

The label of u is what the path is worth from there on. That of ∇u is its slope, by the adjoint of
the path. A slope's noise grows wherever paths fly apart, so that label gradually gives way to the
model's own gradient further on, as in TD(λ) (Sutton 1988).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from dbr_jax.dynamics.extrapolation import is_extrapolated
from dbr_jax.numerics.calculus import finite_or_zero, jacobians, value_and_jacobian
from dbr_jax.runtime.arrays import Array, Batch, Flag, Jet, Scalar, State, Value
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import as_key, normals
from dbr_jax.schemes.base import Level
from dbr_jax.stepping.problem import Problem
from dbr_jax.whole_paths.model import Slice
from dbr_jax.whole_paths.scheme import WholePaths
from dbr_jax.whole_paths.step import Draws, take_step

# One path in so many ignores what was learned until a random time, since users also read u where
# the policy does not lead, and a better policy may lie there.
_EXPLORING = 4
_HEAD_START = 0.2  # Of the settling time: the longest for which noise spreads the starts.


class Rollout(NamedTuple):
    """How paths are drawn and labelled."""

    grid: Level  # Stacked over the times, with no `params`.
    starts: Batch
    heat: Scalar  # The most by which the noise of an exploring path is multiplied.
    forgetting: Scalar
    radius: Scalar  # The most by which what was learned may change the drift of the noise.
    has_twins: Flag  # Neighbouring paths are one until a random step, which alone counts.


class Labelled(NamedTuple):
    """Arrays have the steps on their first axis, and then the paths."""

    x: Batch
    labels: Jet
    model: Jet
    counts: Batch  # Whether the path follows the policy from there on, and stays finite.
    is_lost: Batch  # It does not stay finite. Then x is x0.


class _Later(NamedTuple):
    label: Jet
    model: Value


@program
def label_paths(scheme: WholePaths, slices: Slice, rollout: Rollout, key: Array) -> Labelled:
    problem, levels = scheme.problem, rollout.grid.replace(params=slices)
    starts, draws, counts = _draw(scheme, rollout, key)
    ends = [jax.tree.map(lambda a, s=s: a[s], levels) for s in (slice(-1), slice(1, None))]

    def forward(x: Batch, given: tuple) -> tuple[Batch, Batch]:
        here, later, draws = given
        return jax.vmap(lambda *own: take_step(scheme, here, later, *own).end)(x, draws), x

    def backward(to_come: _Later, given: tuple) -> tuple[_Later, tuple[Jet, Jet]]:
        here, later, draws, x = given
        kept = jnp.exp(-rollout.forgetting * (later.time - here.time))
        label, model = jax.vmap(lambda *own: _label(scheme, here, later, *own))(x, draws, to_come)
        label = label._replace(gradient=kept * label.gradient + (1 - kept) * model.gradient)
        return _Later(label, model.value), (label, model)

    last, x = jax.lax.scan(forward, starts, (*ends, draws))
    g = jax.vmap(lambda x: value_and_jacobian(problem.g, x))(last)
    jets = jax.lax.scan(backward, _Later(g, g.value), (*ends, draws, x), reverse=True)[1]
    squares = (jnp.sum(a**2, axis=range(2, a.ndim)) for a in jax.tree.leaves(jets))
    is_lost = ~jnp.isfinite(sum(squares))

    def finite(array: Batch, otherwise: Array | float = 0.0) -> Batch:
        return jnp.where(jnp.expand_dims(is_lost, range(2, array.ndim)), otherwise, array)

    labels, model = jax.tree.map(finite, jets)
    return Labelled(finite(x, problem.x0[None, None]), labels, model, counts & ~is_lost, is_lost)


def _label(
    scheme: WholePaths, here: Level, later: Level, x: State, draws: Draws, to_come: _Later
) -> tuple[Jet, Jet]:
    """And the model's own u."""

    def worth(x: State) -> tuple[Value, Jet]:
        step = take_step(scheme, here, later, x, draws)
        move = step.end - jax.lax.stop_gradient(step.end)
        label = to_come.label.value + to_come.label.gradient @ move
        return step.worth(label, to_come.model), step.model

    value, pullback, model = jax.vjp(worth, x, has_aux=True)
    return Jet(value, jacobians(pullback, value, (x,))[0]), model


def _draw(scheme: WholePaths, rollout: Rollout, key: Array) -> tuple[Batch, Draws, Batch]:
    """The starts, the draws of all steps, and the points that count."""
    problem, steps, count = scheme.problem, jnp.size(rollout.grid.time) - 1, len(rollout.starts)
    of_noise, of_uniforms, of_starts, of_moments = jax.random.split(as_key(key), 4)
    shape = (steps, count, 1 + is_extrapolated(problem.dynamics), problem.noises)
    noise = scheme.layout.split(normals(of_noise, shape))
    uniforms = jax.random.uniform(of_uniforms, (steps, count, problem.draws))
    step, path = jnp.arange(steps)[:, None], jnp.arange(count)
    elder = path - path % 2 * rollout.has_twins
    moments = jax.random.randint(of_moments, (count,), 0, steps)[elder][None]

    is_shared = (step < moments)[..., None]
    uniforms = jnp.where(is_shared, uniforms[:, elder], uniforms)
    noise = jnp.where(is_shared[..., None], noise[:, elder], noise)
    is_explorer = (path % _EXPLORING == 0) & problem.reads_z & ~rollout.has_twins
    explores = is_explorer[None] & (step < moments)
    noise *= jnp.where(explores, jnp.linspace(1, rollout.heat, count)[None], 1)[..., None, None]
    spread = _spread(problem, rollout.starts, normals(of_starts, (count, problem.noises)))
    return (
        jnp.where(rollout.has_twins, rollout.starts[elder], spread),
        Draws(noise, uniforms, jnp.where(explores, 0, rollout.radius)),
        jnp.where(rollout.has_twins, step == moments, ~explores),
    )


def _spread(problem: Problem, starts: Batch, noise: Batch) -> Batch:
    """So that the points surround x0 at t = 0."""
    dynamics = problem.dynamics

    def moved(x: State, noise: Array, share: Scalar) -> State:
        dw = share * jnp.sqrt(_HEAD_START * problem.settling) * noise
        target = x + finite_or_zero(dynamics.shift(0.0, x, dw) - x)
        target = jnp.where(dynamics.keeps_positive & (target * x <= 0), x, target)
        return jnp.where(problem.contains(target), target, x)

    return jax.vmap(moved)(starts, noise, jnp.linspace(1, 0, len(starts)))


def mean_by_step(paths: Labelled, values: Batch) -> Array:
    """Over the points that count, of values with one more axis."""
    counts = paths.counts[..., None]
    return (values * counts).sum(axis=1) / counts.sum(axis=1).clip(min=1)
