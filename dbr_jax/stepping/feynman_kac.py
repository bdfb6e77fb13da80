"""A weighted path of the linearised equation, for the check, plain Monte Carlo and derivatives.

About a guess of (y, z) the driver is  source + rate·y + slope·z.  By Feynman–Kac and Girsanov, the
solution of that linear equation is the mean of Γ_T g + ∫ Γ source dt, where the noise has the
drift ∂f/∂z and dΓ = Γ rate dt. Drift and rate are integrated by the trapezoid rule: a path takes
half of each as it leaves a time, and half as it arrives at the next.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from dbr_jax.arrays import Array, Noise, Scalar, State, Value, Z
from dbr_jax.numerics.calculus import exponential, finite_or_zero, pull_rows
from dbr_jax.stepping.transition import Exit, Increment, Measure, transition

if TYPE_CHECKING:
    from dbr_jax.stepping.problem import Problem


class LinearDriver(NamedTuple):
    source: Value
    rate: jax.Array  # ∂f/∂y, (n, n).
    slope: jax.Array  # ∂f/∂z, (n, n, m).

    @classmethod
    def of(cls, f: Callable[[Value, Z], Value], y: Value, z: Z) -> LinearDriver:
        value, pullback = jax.vjp(f, y, z)
        rate, slope = finite_or_zero(pull_rows(pullback, jnp.eye(len(y), dtype=y.dtype)))
        return cls(value - cls(0 * value, rate, slope)(y, z), rate, slope)

    def __call__(self, y: Value, z: Z) -> Value:
        linear = jnp.sum(self.rate * y[None], axis=1) + jnp.sum(self.slope * z[None], axis=(1, 2))
        return self.source + linear

    @property
    def drift(self) -> Noise:
        """The Girsanov drift; for a system, its mean over the components."""
        return sum(self.slope[i, i] for i in range(len(self.slope))) / len(self.slope)

    def grow(self, weight: jax.Array, duration: Scalar) -> jax.Array:
        factor = exponential(self.rate * duration)
        return weight * factor if len(factor) == 1 else weight @ factor


class Path(NamedTuple):
    x: State
    weight: Array  # Γ, (n, n).
    owed: Noise  # The push that completes the last step's drift to a trapezoid rule.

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
    ) -> tuple[Path, list[tuple[jax.Array, Exit]]]:
        """Also returns each exit, with its weight as seen from the middle of the step."""
        drift, weight = driver.drift, driver.grow(self.weight, h / 2)
        if problem.outputs > 1:  # One drift cannot serve all components; the rest goes into Γ.
            weight += weight @ (driver.slope @ dw - jnp.eye(problem.outputs) * (drift @ dw))
        increment = Increment(t, h, dw, h * drift + self.owed, draws)
        step = transition(problem, measure, self.x, increment)
        exits = [(exit_.chance * weight, exit_) for exit_ in step.exits]
        return Path(step.x, jnp.asarray(step.weigh(weight)), -h / 2 * drift), exits
