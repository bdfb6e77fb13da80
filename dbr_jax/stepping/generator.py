"""The generator of the equation, linearised at each point about a guess of u.

For any b, shifting a step's noise by h·b and replacing f by f − b·z leaves the PDE unchanged
(Girsanov), and for any a, so does weighing it by exp(a h) and taking a·y out of f. With b and a
near the slopes of f, the remainder F hardly reads y and z. So a step is limited by the curvature of
u, and not by those slopes, which grow with d. A part through which u shapes the process overrides
`Generator`, and linearises more.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.dynamics.admissible import keeps_inside
from dbr_jax.dynamics.base import covariance
from dbr_jax.numerics.calculus import finite_or_zero, over_points, unit, value_and_jacobian
from dbr_jax.runtime.arrays import (
    ABSENT,
    Array,
    Batch,
    Flag,
    Gradient,
    Index,
    Jet,
    Node,
    Noise,
    Scalar,
    State,
    Value,
    Z,
)
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.stepping.feynman_kac import LinearDriver
from dbr_jax.stepping.hessians import Stencil
from dbr_jax.stepping.value_function import ValueFunction

if TYPE_CHECKING:
    from dbr_jax.dynamics.hamiltonian import Hamiltonian
    from dbr_jax.stepping.problem import Problem

_TAMING = 4.0  # Times m / h. A step with h·|∇²u|·|∂²f/∂z²| = 1 in all directions reaches 1.
_EXPLICIT_RATE = 0.3  # Times h. The trapezoid rule takes so much well.
_SECANT_STEPS = 3  # The drift is then right to second order in h·∇²u.
# So that a wild guide throws no path far, a push is at most this many deviations of its noise
# plus this many times the mean push.
_LONGEST_PUSH = (2, 3)
_STRAY = 20  # Times the usual squared sine of the angle between a slope and the lead.
_TRUSTED_PUSH = (1, 3)  # Likewise for inner samples, in deviations of the noise of all steps.


class Linearisation(Node):
    """Of the generator at one point, held fixed over one step."""

    drift: Noise  # b
    rate: Value  # a

    @property
    def is_proper(self) -> Flag:
        """Whether the generator has a linearisation here."""
        return True

    @property
    def is_backward(self) -> Flag:
        """Whether it has none because the equation is not parabolic."""
        return False

    def with_common_rate(self, problem: Problem, h: Scalar) -> Self:
        """For a block: each point's rate gives way to their mean, as far as that is stable.

        A rate that is held fixed, though it swings within the step, would add to the error.
        In a family the rates differ by their parameters, and each point's own is exact.
        """
        if problem.traits.parameters:
            return self
        slack = _EXPLICIT_RATE / h
        common = self.rate.mean(axis=(0, 1), keepdims=True)
        return self.replace(rate=jnp.clip(common, self.rate - slack, self.rate + slack))

    def enter(self, problem: Problem) -> Problem:
        """The problem whose process a step takes."""
        return problem

    def remainder(
        self, problem: Problem, t: Scalar, x: State, y: Value, gradient: Gradient
    ) -> Value:
        """F: what the step leaves to the driver."""
        z = problem.dynamics.z(t, x, gradient)
        f = problem.f(t, x, y, z) - self.rate * y
        return f - z @ self.drift if problem.reads_z else f

    def second_differences(
        self, problem: Problem, t: Scalar, x: State, u: Jet, along: Noise, errors: Jet
    ) -> Array:
        """What the linearisation leaves out for `errors` in y and in |z|, each (n,): a row each."""
        z = problem.dynamics.z(t, x, u.gradient)
        z_shift = errors.gradient[:, None] * along[None]
        return second_differences(
            lambda s: problem.f(t, x, u.value + s[0] * errors.value, z + s[1] * z_shift), 2
        )


class Tamed(Linearisation):
    """Its remainder grows only linearly far from the z at which it was taken.

    What is left of f is quadratic in the distance from that z, so it would square an error of the
    model in each step. It is cut where the drift would change by more than a step's noise can
    hide, and by much of itself. Where the step is short, that alters only a term of order h⁴
    (compare Lionnet, dos Reis and Szpruch 2018).
    """

    z: Z
    most_change: Scalar  # Of the drift, squared.

    def remainder(
        self, problem: Problem, t: Scalar, x: State, y: Value, gradient: Gradient
    ) -> Value:
        z = problem.dynamics.z(t, x, gradient)
        linear = problem.f(t, x, y, self.z) - self.z @ self.drift - self.rate * y
        rest = super().remainder(problem, t, x, y, gradient) - linear
        change = jax.lax.stop_gradient(
            finite_or_zero((2 * rest / jnp.linalg.norm(z - self.z)) ** 2)
        )
        return linear + rest / jnp.hypot(1, change / self.most_change)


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
        z = dynamics.real(dynamics.z(t, x, u.gradient))
        steepest = z[jnp.argmax(jnp.sum(z**2, axis=1))] if len(z) > 1 else z[0]
        lead = cloud.leading_noise(dynamics, t, x)
        # At a crest along the usual direction, the slope that is left points anywhere.
        is_stray = 1 - (unit(steepest) @ unit(lead)) ** 2 > _STRAY * (1 - cloud.lead_share)
        is_stray &= dynamics.is_constant  # Any other process may turn the slope for good.
        return cls(x, u, own, direction(jnp.where(is_stray, lead, steepest), lead))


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
        cloud: Cloud | None,
        t: Scalar,
        h: Scalar,
        x: State,
        u: Jet,
        hessian: Array | None,
    ) -> tuple[Linearisation, LinearDriver]:
        """At the start of a step of length h."""
        driver = _linear_driver(problem, t, x, u)
        return Linearisation(driver.drift, driver.own_rate), driver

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
        no_z = np.zeros((*x.shape[:-1], problem.outputs, problem.noises), x.dtype)
        secant = _Secant(no_z, *[no_z[..., 0, :]] * 3)
        for _ in range(_SECANT_STEPS if problem.reads_z else 1):
            end = _noiseless_step(problem, t, h, x, secant.drift)
            u = later.expand(end)
            secant, own, direction = _secant_step(problem, cloud, t, h, end, u, secant)
        return StepStart(x, u, own, direction)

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
        self, problem: Problem, u: Callable[[State], Value] | None, t: Scalar, x: State, y: Value
    ) -> tuple[Linearisation, LinearDriver]:
        """The equation's own process, given its solution, and what a path collects near this y.

        A long-run average has no meaning but under the drift that its driver stands for.
        """
        if problem.timeline.is_average and problem.reads_z and u is not None:
            driver = _linear_driver(problem, t, x, value_and_jacobian(u, x)._replace(value=y))
            return Linearisation(driver.drift, ABSENT), driver
        driver = LinearDriver.at(problem, t, x, y, jnp.zeros((len(y), problem.noises)))
        return Linearisation(0 * driver.drift, ABSENT), driver._replace(drift=0 * driver.drift)

    def whole(
        self,
        problem: Problem,
        t: Scalar,
        x: State,
        y: Value,
        gradient: Gradient,
        hessian: Array,
        barred: Array,
    ) -> Value:
        """G in u_t + G = 0, but for jumps. `hessian` is (n, d, d).

        For each state, `barred` is the sign of the way in which no action may push it, or zero.
        """
        drift, sigma, z = problem.dynamics.coefficients(t, x, y, gradient)
        return of_process(drift, sigma, gradient, hessian) + problem.f(t, x, y, z)

    def tried(self, problem: Problem, t: Scalar, x: State, share: Scalar) -> tuple[State, Array]:
        """The drift and the covariance under some action, which a `share` in [0, 1] picks."""
        return problem.dynamics.drift(t, x), covariance(problem.dynamics.sigma(t, x), len(x))

    def sigma(self, problem: Problem, t: Scalar, x: State) -> Array:
        """That of the real noises, if it reads no action and no u."""
        sigma = problem.dynamics.sigma(t, x)
        return problem.dynamics.real(sigma) if sigma.ndim == 2 else sigma

    def in_regime(self, regime: Index) -> Self:
        """Of a system whose components have their own actions."""
        return self

    def facing(self, normals: Array) -> Self:
        """See `Problem.facing`."""
        return self

    def can_stay(self, problem: Problem, t: Scalar, x: State, normals: Array) -> Flag:
        """See `Problem.can_stay`."""
        sigma = functools.partial(problem.dynamics.sigma, t)
        return keeps_inside(problem.dynamics.drift(t, x), sigma, sigma, normals, x)

    def collects(self, problem: Problem) -> bool:
        """Whether the driver of `follow` is all of the equation's, if it is affine in y."""
        return not problem.reads_z or problem.timeline.is_average

    def action(self, problem: Problem, u: Callable[[State], Value], t: Scalar, x: State) -> Array:
        """For a generator that has actions."""
        raise NotImplementedError

    @property
    def searched(self) -> Hamiltonian | None:
        """Its Hamiltonian, if the best action is searched for and may be missed."""
        return None

    def with_known_actions(self, problem: Problem, known: Array | None) -> Problem:
        """See `Hamiltonian.known`."""
        return problem

    def stated_f(self, problem: Problem, t: Scalar, x: State, y: Value, z: Z) -> Value:
        """The driver by which files recognise the equation, whatever actions are known."""
        return problem.f(t, x, y, z)

    def at_terminal(self, problem: Problem, t: Scalar, x: State, y: Value | None) -> Value | None:
        """The whole generator for u = g, with y for its value, if it is more than f."""
        return None


def of_process(drift: State, sigma: Array, gradient: Gradient, hessian: Array) -> Value:
    """μ·∇u + ½ Tr(σσᵀ∇²u)"""
    curved = jnp.sum(covariance(sigma, len(drift))[None] * hessian, axis=(1, 2)) / 2
    return jnp.sum(gradient * drift[None], axis=1) + curved


def direction(wanted: Noise, fallback: Noise) -> Noise:
    """A unit vector along the first of them that has a direction."""
    first_axis = (jnp.arange(len(fallback)) == 0).astype(fallback.dtype)
    fallback = jnp.where(jnp.any(fallback != 0), fallback, first_axis)
    usable = jnp.isfinite(wanted).all() & jnp.any(wanted != 0)
    return unit(jnp.where(usable, wanted, fallback)) if len(wanted) > 1 else jnp.ones_like(wanted)


def second_differences(function: Callable[[Array], Value], kinds: int) -> Array:
    """Half of one along each axis, about zero: (kinds, n)."""
    shifts = jnp.concatenate([jnp.eye(kinds), -jnp.eye(kinds), jnp.zeros((1, kinds))])
    values = jax.vmap(function)(shifts)
    return finite_or_zero((values[:kinds] + values[kinds:-1]) / 2 - values[-1:])


def _linear_driver(problem: Problem, t: Scalar, x: State, u: Jet) -> LinearDriver:
    return LinearDriver.at(problem, t, x, u.value, problem.dynamics.z(t, x, u.gradient))


class _Secant(NamedTuple):
    z: Z  # The mixture of those seen so far, as the drift is of their slopes.
    drift: Noise
    last_drift: Noise
    last_gap: Noise


@program
def _noiseless_step(problem: Problem, t: Scalar, h: Scalar, x: Batch, drift: Batch) -> Batch:
    """Beyond the domain the model was not fitted, so a step that leaves it is not taken."""

    def step(x: State, drift: Noise) -> State:
        end = problem.dynamics.step_and_martingale(t, h, x, 0 * drift, h * drift)[0]
        return jnp.where(problem.contains(end), end, x)

    return over_points(step)(x, drift)


@program
def _secant_step(
    problem: Problem, cloud: Cloud, t: Scalar, h: Scalar, end: Batch, u: Jet, last: _Secant
) -> tuple[_Secant, Linearisation, Batch]:
    def step(end: State, u: Jet, last: _Secant) -> tuple[_Secant, Linearisation, Noise]:
        driver = _linear_driver(problem, t + h, end, u)
        if problem.reads_z:
            gap, moved = driver.drift - last.drift, last.drift - last.last_drift
            stiffness = finite_or_zero(jnp.sum((last.last_gap - gap) * moved) / jnp.sum(moved**2))
            share = 1 / jnp.maximum(stiffness, 1)
            z = problem.dynamics.z(t + h, end, u.gradient)
            last = _Secant(last.z + share * (z - last.z), last.drift + share * gap, last.drift, gap)
        own = Linearisation(last.drift, driver.own_rate)
        direction = StepStart.of(problem, cloud, t + h, end, u, own).direction
        if problem.reads_z and problem.outputs == 1:
            own = Tamed(
                own.drift,
                own.rate,
                last.z,
                _TAMING * problem.noises / h + own.drift @ own.drift / 4,
            )
        return last, own, direction

    if problem.reads_z:
        u = _within_trust(problem, t + h, h, end, u)
    last, own, direction = over_points(step)(end, u, last)
    return last, own.with_common_rate(problem, h), direction


def _within_trust(problem: Problem, t: Scalar, h: Scalar, x: Batch, u: Jet) -> Jet:
    """Shrinks the gradients whose drift would carry a step far from the fitted points.

    A push towards the middle of those points is trusted however long it is.
    """

    def pull(x: State, u: Jet) -> tuple[Noise, State]:
        at_rest = _linear_driver(problem, t, x, u._replace(gradient=0 * u.gradient))
        drift = _linear_driver(problem, t, x, u).drift - at_rest.drift
        return jnp.abs(drift), problem.dynamics.diffuse(t, x, h * drift)

    pulls, moves = over_points(pull)(x, u)
    offsets = x - x.mean((0, 1), keepdims=True)
    is_inward = jnp.abs(offsets + moves) <= jnp.maximum(jnp.abs(offsets), _typical(offsets))
    limit = _TRUSTED_PUSH[0] * jnp.sqrt(problem.settling) / h + _TRUSTED_PUSH[1] * _typical(pulls)
    excess = jnp.where(is_inward.all(2), 1, jnp.maximum(pulls / limit, 1).max(2))
    return u._replace(gradient=u.gradient / excess[..., None, None])


def _typical(drifts: Batch) -> Batch:
    """The size of each entry in a block, which outliers hardly move."""
    return jnp.sqrt(jnp.abs(drifts)).mean((0, 1), keepdims=True) ** 2


@program
def _steer(
    problem: Problem, t: Scalar, h: Scalar, x: Batch, u: Jet, shares: Batch
) -> Linearisation:
    drift = over_points(lambda x, u: _linear_driver(problem, t, x, u).drift)(x, u)
    limit = _LONGEST_PUSH[0] * jax.lax.rsqrt(h) + _LONGEST_PUSH[1] * _typical(drift)
    return Linearisation(shares[..., None] * drift.clip(-limit, limit), ABSENT)
