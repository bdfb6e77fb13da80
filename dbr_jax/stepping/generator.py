"""The generator of the equation, linearised at each point about a guess of u.

For any b, shifting a step's noise by h·b and replacing f by F = f − b·z leaves the PDE unchanged
(Girsanov). With b near ∂f/∂z, the remainder F hardly reads z, so a step is limited by the curvature
of u and not by |∂f/∂z|², which grows with d. A part through which u shapes the process overrides
`Generator`, and linearises more.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arrays import Array, Batch, Flag, Gradient, Jet, Node, Noise, Scalar, State, Value
from dbr_jax.dynamics.base import Dynamics
from dbr_jax.numerics.calculus import finite_or_zero, over_points, unit
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.stepping.feynman_kac import LinearDriver
from dbr_jax.stepping.hessians import Stencil
from dbr_jax.stepping.value_function import ValueFunction

if TYPE_CHECKING:
    from dbr_jax.stepping.problem import Problem

_SECANT_STEPS = 3  # The drift is then right to second order in h·∇²u.
# So that a wild guide throws no path far, a push is at most this many deviations of its noise
# plus this many times the mean push.
_LONGEST_PUSH = (2, 3)


class Linearisation(Node):
    """Of the generator at one point, held fixed over one step."""

    drift: Noise  # b

    @property
    def is_proper(self) -> Flag:
        """Whether the generator has a linearisation here."""
        return True

    @property
    def is_backward(self) -> Flag:
        """Whether it has none because the equation is not parabolic."""
        return False

    def enter(self, problem: Problem) -> Problem:
        """The problem whose process a step takes."""
        return problem

    def remainder(
        self, problem: Problem, t: Scalar, x: State, y: Value, gradient: Gradient
    ) -> Value:
        """F: what the step leaves to the driver."""
        z = problem.dynamics.z(t, x, gradient)
        f = problem.f(t, x, y, z)
        return f - z @ self.drift if problem.reads_z else f

    def second_differences(
        self, problem: Problem, t: Scalar, x: State, u: Jet, along: Noise, errors: Jet
    ) -> jax.Array:
        """What the linearisation leaves out for `errors` in y and in |z|, each (n,): a row each."""
        z, z_shift = problem.dynamics.z(t, x, u.gradient), errors.gradient[:, None] * along[None]
        return second_differences(
            lambda s: problem.f(t, x, u.value + s[0] * errors.value, z + s[1] * z_shift), 2
        )


class StepStart(NamedTuple):
    """All that the inner samples of a step need from its first point."""

    x: State
    u: Jet  # About the value and gradient that the samples will meet.
    linearisation: Linearisation
    direction: Noise  # A unit vector along which u changes fastest.

    @classmethod
    def of(
        cls, problem: Problem, cloud: Cloud, t: Scalar, x: State, u: Jet, own: Linearisation
    ) -> StepStart:
        dynamics = own.enter(problem).dynamics
        z = dynamics.z(t, x, u.gradient)
        steepest = z[jnp.argmax(jnp.sum(z**2, axis=1))] if len(z) > 1 else z[0]
        return cls(x, u, own, direction(steepest, cloud.leading_noise(dynamics, t, x)))


class Generator(Node):
    """That of a semilinear equation. Methods that take a `ValueFunction` take batches."""

    def hessian(
        self, problem: Problem, u: ValueFunction, stencil: Stencil, x: Batch
    ) -> Batch | None:
        """∇²u, for a generator that reads it."""
        return None

    def linearise(
        self,
        problem: Problem,
        cloud: Cloud,
        t: Scalar,
        h: Scalar,
        x: State,
        u: Jet,
        hessian: jax.Array | None,
    ) -> tuple[Linearisation, LinearDriver]:
        """At the start of a step of length h."""
        driver = _linear_driver(problem, t, x, u)
        return Linearisation(driver.drift), driver

    def look_ahead(
        self,
        problem: Problem,
        cloud: Cloud,
        later: ValueFunction,
        stencil: Stencil,
        t: Scalar,
        h: Scalar,
        x: Batch,
    ) -> StepStart:
        """Linearises where only u at t + h is known: b = ∂f/∂z where a noiseless step with b ends.

        Secant steps find b, since plain iteration overshoots wherever h·∇²u is large.
        """
        secant = _Secant(*[_no_drift(problem.dynamics, x)] * 3)
        for _ in range(_SECANT_STEPS if problem.reads_z else 1):
            end = _noiseless_step(problem.dynamics, t, h, x, secant.drift)
            u = later.expand(end)
            secant, direction = _secant_step(problem, cloud, t, h, end, u, secant)
        return StepStart(x, u, Linearisation(secant.drift), direction)

    def steer(
        self,
        problem: Problem,
        cloud: Cloud | None,
        guide: tuple[ValueFunction, Stencil] | None,
        t: Scalar,
        h: Scalar,
        x: Batch,
        shares: Batch,
    ) -> Linearisation | None:
        """For paths that each follow their share of what the `guide` does to the process."""
        if guide is None:
            return None
        return _steer(problem.without_payoffs, t, h, x, guide[0].expand(x), shares)

    def follow(
        self, problem: Problem, u: Callable[[Scalar, State], Value] | None, t: Scalar, x: Batch
    ) -> Linearisation | None:
        """The equation's own process, given its solution as a pytree."""
        return None

    def at_terminal(self, problem: Problem, t: Scalar, x: State, y: Value | None) -> Value | None:
        """The whole generator for u = g, with y for its value, if it is more than f."""
        return None


def direction(wanted: Noise, fallback: Noise) -> Noise:
    """A unit vector along the first of them that has a direction."""
    first_axis = (jnp.arange(len(fallback)) == 0).astype(fallback.dtype)
    fallback = jnp.where(jnp.any(fallback != 0), fallback, first_axis)
    usable = jnp.isfinite(wanted).all() & jnp.any(wanted != 0)
    return unit(jnp.where(usable, wanted, fallback)) if len(wanted) > 1 else jnp.ones_like(wanted)


def second_differences(function: Callable[[jax.Array], Value], kinds: int) -> jax.Array:
    """Half of one along each axis, about zero: (kinds, n)."""
    shifts = jnp.concatenate([jnp.eye(kinds), -jnp.eye(kinds), jnp.zeros((1, kinds))])
    values = jax.vmap(function)(shifts)
    return finite_or_zero((values[:kinds] + values[kinds:-1]) / 2 - values[-1:])


def _linear_driver(problem: Problem, t: Scalar, x: State, u: Jet) -> LinearDriver:
    z = problem.dynamics.z(t, x, u.gradient)
    return LinearDriver.of(functools.partial(problem.f, t, x), u.value, z)


class _Secant(NamedTuple):
    drift: Batch
    last_drift: Batch
    last_gap: Batch


def _no_drift(dynamics: Dynamics, x: Batch) -> Array:
    return np.zeros((*x.shape[:-1], dynamics.noises), x.dtype)


@program
def _noiseless_step(dynamics: Dynamics, t: Scalar, h: Scalar, x: Batch, drift: Batch) -> Batch:
    return over_points(lambda x, drift: dynamics.step(t, h, x, h * drift))(x, drift)


@program
def _secant_step(
    problem: Problem, cloud: Cloud, t: Scalar, h: Scalar, end: Batch, u: Jet, last: _Secant
) -> tuple[_Secant, Batch]:
    def step(end: State, u: Jet, last: _Secant) -> tuple[_Secant, Noise]:
        direction = StepStart.of(problem, cloud, t + h, end, u, Linearisation(last.drift)).direction
        if not problem.reads_z:
            return last, direction
        gap = _linear_driver(problem, t + h, end, u).drift - last.drift
        moved = last.drift - last.last_drift
        stiffness = finite_or_zero(jnp.sum((last.last_gap - gap) * moved) / jnp.sum(moved**2))
        return _Secant(last.drift + gap / jnp.maximum(stiffness, 1), last.drift, gap), direction

    return over_points(step)(end, u, last)


@program
def _steer(
    problem: Problem, t: Scalar, h: Scalar, x: Batch, u: Jet, shares: Batch
) -> Linearisation:
    drift = over_points(lambda x, u: _linear_driver(problem, t, x, u).drift)(x, u)
    typical = jnp.abs(drift).mean((0, 1), keepdims=True)
    limit = _LONGEST_PUSH[0] * jax.lax.rsqrt(h) + _LONGEST_PUSH[1] * typical
    return Linearisation(shares[..., None] * drift.clip(-limit, limit))
