"""A weighted path of the linearised equation, for the check, plain Monte Carlo and derivatives.

About a guess of (y, z) the driver is  source + rate·y + slope·z.  By Feynman–Kac and Girsanov, the
solution of that linear equation is the mean of Γ_T g + ∫ Γ source dt, where the noise has the
drift ∂f/∂z and dΓ = Γ rate dt. Drift and rate are integrated by the trapezoid rule: a path takes
half of each as it leaves a time, and half as it arrives at the next.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.numerics.calculus import (
    exponential,
    finite_or_zero,
    finite_slope,
    pull_rows,
    value_and_jacobian,
)
from dbr_jax.runtime.arrays import Array, Noise, Scalar, State, Value, Z
from dbr_jax.stepping.transition import Increment, Measure, transition

if TYPE_CHECKING:
    from dbr_jax.stepping.problem import Problem


class LinearDriver(NamedTuple):
    """If no component reads another, `rate` is only the diagonal, and there is no `slope`."""

    source: Value
    rate: Array  # ∂f/∂y, (n, n).
    slope: Array | None  # ∂f/∂z, (n, n, m).
    drift: Noise  # The Girsanov drift; for a system, its mean over the components.

    @classmethod
    def of(
        cls, f: Callable[[Value, Z], Value], y: Value, z: Z, is_separate: bool = False
    ) -> LinearDriver:
        value, pullback = jax.vjp(f, y, z)
        if is_separate:
            rate = finite_or_zero(pullback(jnp.ones_like(y))[0])
            return cls(value - rate * y, rate, None, jnp.zeros(z.shape[1]))
        rate, slope = finite_or_zero(pull_rows(pullback, jnp.eye(len(y), dtype=y.dtype)))
        drift = functools.reduce(jnp.add, (slope[i, i] for i in range(len(y)))) / len(y)
        linear = cls(0 * value, rate, slope, drift)
        return linear._replace(source=value - linear(y, z))

    @classmethod
    def at(cls, problem: Problem, t: Scalar, x: State, y: Value, z: Z) -> LinearDriver:
        return cls.of(functools.partial(problem.f, t, x), y, z, problem.has_separate_components)

    def __call__(self, y: Value, z: Z) -> Value:
        in_z = 0 if self.slope is None else jnp.sum(self.slope * z[None], axis=(1, 2))
        return self.source + weighted(self.rate, y) + in_z

    @property
    def own_rate(self) -> Value:
        return self.rate if self.rate.ndim == 1 else jnp.diag(self.rate)

    def less(self, own_rate: Value) -> LinearDriver:
        return self._replace(
            rate=self.rate - (jnp.diag(own_rate) if self.rate.ndim == 2 else own_rate)
        )

    def grow(self, weight: Array, duration: Scalar) -> Array:
        if self.rate.ndim == 1:
            return weight * jnp.broadcast_to(jnp.exp(self.rate * duration), weight.shape)
        factor = exponential(self.rate * duration)
        return weight * factor if len(factor) == 1 else weight @ factor


def weighted(weight: Array, value: Array) -> Array:
    """Γ times a value, on the host or in a program. A diagonal Γ may be held as a vector."""
    return weight * value if weight.ndim == value.ndim else (weight * value[..., None, :]).sum(-1)


def size_of(weight: Array) -> Scalar:
    return jnp.abs(weight).sum() / len(weight)


class Path(NamedTuple):
    x: State
    weight: Array  # Γ, (n, n), or its diagonal for separate components.
    owed: Noise  # The push that completes the last step's drift to a trapezoid rule.

    @classmethod
    def starting(cls, problem: Problem, x: np.ndarray) -> Path:
        """On the host, from a batch of points."""
        n = problem.outputs
        arrays = (
            np.ones(n) if problem.has_separate_components else np.eye(n),
            np.zeros(problem.noises),
        )
        return cls(x, *(np.tile(a, (*x.shape[:-1], *[1] * a.ndim)) for a in arrays))

    def restarted(self) -> Path:
        """With Γ as a multiple of the identity, of the same size."""
        identity = (
            jnp.eye(len(self.weight)) if self.weight.ndim == 2 else jnp.ones_like(self.weight)
        )
        return self._replace(weight=size_of(self.weight) * identity)

    def in_one_regime(self, uniform: Scalar) -> tuple[Path, Array]:
        """Draws one, from a Γ whose rows are alike, and gives it all the weight."""
        sums = jnp.cumsum(jnp.abs(self.weight[0]))
        regime = jnp.minimum(jnp.sum(sums <= uniform * sums[-1]), len(sums) - 1).astype(np.int32)
        row = jnp.where(jnp.arange(len(sums)) == regime, jnp.sign(self.weight[0]) * sums[-1], 0)
        return self._replace(weight=jnp.broadcast_to(row, self.weight.shape)), regime

    def arrive(self, driver: LinearDriver, last_h: Scalar) -> Path:
        owed = self.owed + last_h / 2 * driver.drift
        return Path(self.x, driver.grow(self.weight, last_h / 2), owed)

    def depart(
        self,
        problem: Problem,
        measure: Measure,
        driver: LinearDriver,
        t: Scalar,
        h: Scalar,
        dw: Noise,
        draws: Array | None,
        y: Value,
        z: Z,
        uniform: Scalar | None = None,
    ) -> tuple[Path, Value]:
        """Also returns what the path collects on the boundary. `driver` was taken at y and z.

        With `uniform`, exits are sampled instead of weighted.
        """
        drift, weight = driver.drift, driver.grow(self.weight, h / 2)
        if problem.outputs > 1 and driver.slope is not None:
            # One drift cannot serve all components; the rest goes into Γ.
            weight += weight @ (driver.slope @ dw - jnp.eye(problem.outputs) * (drift @ dw))
        increment = Increment(t, h, dw, h * drift + self.owed, draws)
        step = transition(problem, measure, self.x, increment)
        step = step if uniform is None else step.sampled(uniform)
        collected = jnp.zeros_like(y)
        for exit_ in step.exits:
            # The caller adds the source for half of the step, and the weight has grown for as long.
            last, extra = jax.lax.stop_gradient(exit_.value), exit_.lived - h / 2
            f = problem.f(finite_slope(t + exit_.lived), exit_.last, last, z)
            change = f - problem.f(t, finite_slope(self.x), y, z) - weighted(driver.rate, last - y)
            source = extra * (driver.source + finite_or_zero(change))
            value = weighted(driver.grow(weight, extra), exit_.value) + weighted(weight, source)
            collected += exit_.chance * value
        weight = jnp.asarray(step.weigh(weight))
        if step.contacts is not None:
            before = functools.partial(problem.before_step_end, t + h, step)
            value, slope = value_and_jacobian(before, y)
            collected, weight = collected + weight @ (value - slope @ y), weight @ slope
        return Path(step.x, weight, -h / 2 * drift), collected
