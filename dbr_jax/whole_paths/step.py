"""One step of a path under the model's policy, and what the path is worth before it.

With the model's z, the drift b = ∂f/∂z and the rate a = ∂f/∂y,

    Yₖ = exp(a h) Yₖ₊₁ + h (f − b·z − a y) − z·ΔW,    Y_N = g.

Its mean solves the equation linearised about the model, so fitting it is a step of Newton's method:
for a control problem, of policy iteration. The last term has mean zero, and removes the noise as
the model becomes right. Drift, rate and source are integrated by Heun's rule.

At the optimum, the slope of Yₖ in Xₖ has the same mean however b is taken to vary with x. With b
fixed it is Pontryagin's adjoint, which overshoots under a strong control. Through the model's own
feedback it has heavy tails between two modes. So b varies as the anchor's feedback does, if at all.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from dbr_jax.numerics.calculus import finite_or_zero, finite_slope, value_and_jacobian
from dbr_jax.runtime.arrays import Array, Jet, Noise, Scalar, State, Value, Z
from dbr_jax.schemes.base import Level
from dbr_jax.stepping.feynman_kac import LinearDriver
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import EXTRAPOLATED, Increment, Transition, transition
from dbr_jax.whole_paths.anchor import Anchor, anchor_gradient
from dbr_jax.whole_paths.model import Frame
from dbr_jax.whole_paths.scheme import WholePaths


class Draws(NamedTuple):
    """For one path and one step."""

    noise: Array  # (1 or 2, m): standard normal, and the bridge if the step is extrapolated.
    uniforms: Array
    radius: Scalar  # The most by which what was learned may change the drift.


class Step(NamedTuple):
    end: State  # After any events there.
    model: Jet  # At the start.
    worth: Callable[[Value, Value], Value]  # Yₖ, from Yₖ₊₁ and the model's value at the end.


class _Policy(NamedTuple):
    drift: Noise
    rate: Value
    source: Value


def take_step(scheme: WholePaths, here: Level, later: Level, x: State, draws: Draws) -> Step:
    problem, t, h = scheme.problem, here.time, later.time - here.time
    dw = jnp.sqrt(h) * problem.dynamics.real(draws.noise)

    def moved(drift: Noise) -> Transition:
        increment = Increment(t, h, dw[0], h * drift, draws.uniforms, halves=(dw[-1], True))
        return transition(problem, EXTRAPOLATED, x, increment)

    def policy(level: Level, x: State, u: Jet) -> _Policy:
        return _policy(problem, level.params["frame"], level.time, h, draws.radius, x, u)

    u = value_and_jacobian(lambda x: scheme.y(here.params, t, x), x)
    early = policy(here, x, u)
    way, ahead = moved(early.drift), u
    if problem.reads_z or problem.outputs > 1:
        ahead = value_and_jacobian(lambda x: scheme.value(later, x), way.x)
    late = policy(later, way.x, ahead)
    if problem.reads_z:
        way = moved((early.drift + late.drift) / 2)
    crossing = problem.cross(later.instant, way.x)

    def before_end(y: Value) -> Value:
        y = problem.value_before(later.instant, crossing, y)
        return y if way.contacts is None else problem.before_step_end(later.time, way, y)

    def worth(label: Value, model: Value) -> Value:
        # A decision is the model's, since a label knows the path's future.
        decided, surprise = jax.jvp(before_end, (model,), (label - model,))
        growth = jnp.exp(h * (early.rate + late.rate) / 2)
        total = h / 2 * early.source + growth * way.weigh(decided + surprise + h / 2 * late.source)
        for exit_ in way.exits:
            value = jnp.exp(early.rate * exit_.lived) * exit_.value
            total += exit_.chance * (value + (exit_.lived - h / 2) * early.source)
        return total - growth * _martingale(scheme, here, h, x, u, dw[0])

    return Step(crossing.x, u, worth)


def _martingale(scheme: WholePaths, here: Level, h: Scalar, x: State, u: Jet, dw: Noise) -> Value:
    """The model's own noise, to second order.

    The signs of ΔW have its covariance, so they stand in for the trace of the Hessian.
    """
    dynamics, t, fixed = scheme.problem.dynamics, here.time, jax.lax.stop_gradient(x)
    signs = jnp.sqrt(h) * jnp.sign(dw)
    first, second = (dynamics.diffuse(t, fixed, each) for each in (dw - signs, dw + signs))

    def slope(x: State) -> Value:
        return value_and_jacobian(lambda x: scheme.y(here.params, t, x), x).gradient @ second

    curvature = finite_or_zero(value_and_jacobian(slope, fixed).gradient @ first)
    at = fixed if dynamics.keeps_positive else finite_slope(x)  # A root's slope has no variance.
    return dynamics.z(t, at, u.gradient) @ dw + curvature / 2


def _policy(
    problem: Problem, frame: Frame, t: Scalar, h: Scalar, radius: Scalar, x: State, u: Jet
) -> _Policy:
    if problem.driver is None:
        return _Policy(jnp.zeros(problem.noises), *jnp.zeros((2, problem.outputs)))
    anchor, live = (
        frame.get("anchor"),
        (u.value, problem.dynamics.z(t, finite_slope(x), u.gradient)),
    )
    fixed, y, own_z = jax.lax.stop_gradient((x, *live))

    def drift_of(z: Z) -> Noise:
        return LinearDriver.at(problem, t, fixed, y, z).drift

    z = own_z
    if problem.reads_z:
        known = 0 * z
        if anchor is not None:
            known = problem.dynamics.z(t, fixed, anchor_gradient(anchor, fixed)[None])
        change = jnp.linalg.norm(drift_of(z) - drift_of(known))
        z = jnp.where(change > radius, known + (z - known) * radius / change, z)
        if anchor is not None:
            z = _damped(problem, anchor, drift_of, t, h, fixed, z)
    linear = LinearDriver.at(problem, t, fixed, y, z)
    drift, rate = linear.drift, linear.own_rate
    if anchor is not None:
        drift += anchor["gain"] @ (x - fixed)
    if problem.outputs > 1:  # What a component reads of the others varies as the model does.
        y, z = live[0], z + live[1] - own_z
    return _Policy(drift, rate, problem.f(t, finite_slope(x), y, z) - z @ drift - rate * y)


def _damped(
    problem: Problem,
    anchor: Anchor,
    drift_of: Callable[[Z], Noise],
    t: Scalar,
    h: Scalar,
    x: State,
    z: Z,
) -> Z:
    """Away from the optimum, the feedback can be so stiff that a step would overshoot."""
    dynamics = problem.dynamics
    usual = dynamics.z(t, x, anchor["gradient"][None])
    push = drift_of(z) - drift_of(usual)
    response = dynamics.z(t, x, (anchor["hessian"] @ dynamics.diffuse(t, x, h * push))[None])
    overshoot = finite_or_zero((drift_of(z) - drift_of(z + response)) @ push / (push @ push))
    return usual + (z - usual) * (1 + overshoot**4) ** -0.25
