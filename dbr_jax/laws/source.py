"""The process whose law is wanted, under any policy, and how it starts."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.dynamics.base import covariance
from dbr_jax.evaluation.field import Field
from dbr_jax.runtime.arrays import Array, Index, Scalar, State, static
from dbr_jax.stepping.problem import Problem
from dbr_jax.tracing.traced import Traced


class Coefficients(NamedTuple):
    drift: State
    diffusion: Array  # (d, d): half the covariance.
    switching: Array  # The rates of a change to each regime.


class Source(struct.PyTreeNode):
    problem: Problem
    horizon: float = static()
    log_start: Traced | None = None
    field: Field | None = None  # The solution whose policy it follows,
    box: Array | None = None  # and (2, d): where that is known.
    policy_error: float = 0.0  # What its distance from the best one adds to that of the law.

    @property
    def is_stationary(self) -> bool:
        return self.horizon == np.inf

    @property
    def regimes(self) -> int:
        """If there are several, a point of the law has its regime as one more state."""
        return self.problem.outputs if self.problem.has_regimes else 1

    @property
    def reads_time(self) -> bool:
        has_policy = self.field is not None and self.problem.timeline.has_terminal
        return has_policy or any(function.reads("t") for function in self.problem.functions)

    def coefficients(self, t: Scalar, x: State, regime: Index) -> Coefficients:
        problem, u = self.problem.in_regime(regime).restrained_at(x), None
        if self.field is not None:
            u = functools.partial(self.field.u, self.policy_time(t))
        own, driver = problem.generator.follow(problem, u, t, x, jnp.zeros(problem.outputs))
        dynamics = own.enter(problem).dynamics
        sigma = dynamics.sigma(t, x)
        diffusion = covariance(dynamics.real(sigma) if sigma.ndim == 2 else sigma, len(x)) / 2
        switching = jnp.zeros(1)
        if self.regimes > 1:
            switching = jnp.abs(driver.rate[regime]) * (jnp.arange(self.regimes) != regime)
        return Coefficients(
            dynamics.drift(t, x) + dynamics.diffuse(t, x, driver.drift), diffusion, switching
        )

    def policy_time(self, t: Scalar) -> Scalar:
        """Just before the horizon u is still the solution, and not g."""
        assert self.field is not None
        if not self.problem.timeline.has_terminal:
            return 0.0
        return jnp.minimum(t, (1 - 1e-5) * self.field.times[-1])

    def with_slopes(self, t: Scalar, x: State) -> tuple[State, Scalar]:
        """The divergence of the diffusion, and that of this again."""

        def divergence(x: State) -> State:
            return jnp.trace(
                jax.jacfwd(lambda x: self.coefficients(t, x, 0).diffusion)(x), axis1=1, axis2=2
            )

        if (
            not any(f.reads("x") for f in self.problem.functions if f.name == "sigma")
            and not self.problem.chart.logarithmic
        ):
            return 0 * x, 0.0
        return divergence(x), jnp.trace(jax.jacfwd(divergence)(x))
