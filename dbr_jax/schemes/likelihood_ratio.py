"""Differentiating a label misses a discontinuity of u or f, which the weight ΔW/h supplies.

By Stein's identity  E[V ΔW] / h = E[∂V/∂ΔW] + (the part of the discontinuities).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from dbr_jax.dynamics.base import Dynamics
from dbr_jax.numerics.calculus import finite_or_zero
from dbr_jax.runtime.arrays import (
    Array,
    Batch,
    Flag,
    Gradient,
    Jet,
    Noise,
    Scalar,
    Value,
    Z,
    static,
)
from dbr_jax.sampling.quadrature import average
from dbr_jax.stepping.generator import StepStart
from dbr_jax.stepping.problem import Problem

# With the end of the step, this share of it gives the trapezoid rule the right slope of f.
_EARLY = 1 / 9


class Pathwise(NamedTuple):
    """A mean over inner samples, with the derivatives that pass along each sample's path."""

    each: Batch  # (samples, batches, points, n)
    mean: Batch
    in_x: Batch  # (batches, points, n, d)
    in_noise: Batch  # (batches, points, n, m)


class Discontinuities(struct.PyTreeNode):
    """Where the labels of one step may have them."""

    value_is_due: Flag  # The step ends at an instant at which u may be discontinuous,
    is_rough: Flag  # or at the horizon, where z may be.
    in_value: bool = static()
    in_driver: bool = static()

    def complete(
        self,
        problem: Problem,
        t: Scalar,
        h: Scalar,
        start: StepStart,
        noise: Batch,
        weights: Batch,
        u: Jet,
        y: Pathwise,
        f: Pathwise,
    ) -> tuple[Jet, Jet]:
        """The means of u and of the driver, with their whole gradients."""

        def missed(is_due: Flag, found: Pathwise) -> Batch:
            def at(start: StepStart, *samples: Array) -> Gradient:
                dynamics = start.linearisation.enter(problem).dynamics
                return _missed(dynamics, t, h, start, *samples)

            given = (start, noise, weights, found.each, found.mean, found.in_noise)
            return jnp.where(is_due, _at_points(at, 0, 1, 1, 1, 0, 0)(*given), 0)

        y_gradient, f_gradient = y.in_x, f.in_x
        if self.in_value:
            y_gradient += missed(self.value_is_due, y)
        if self.in_value or self.in_driver:
            f_gradient += missed(self.is_rough | self.in_driver, f)
        if self.in_driver:
            at_start = functools.partial(_missed_at_start, problem, t, h)
            early = _at_points(at_start, 0, 1, 1, 1)(start, noise, weights, u)
            y_gradient += jnp.where(self.is_rough, 0, h / 2 * early)
        return Jet(y.mean, y_gradient), Jet(f.mean, f_gradient)


def _at_points(function: Callable[..., Gradient], *axes: int) -> Callable[..., Batch]:
    """Arguments that have samples have their batches on axis 1."""
    return jax.vmap(jax.vmap(function, axes), axes)


def _missed(
    dynamics: Dynamics,
    t: Scalar,
    h: Scalar,
    start: StepStart,
    noise: Batch,
    weights: Batch,
    values: Batch,
    mean: Value,
    in_noise: Z,
) -> Gradient:
    """At one point. The plane of the pathwise derivative is a control variate."""
    dw = jnp.sqrt(h) * noise
    rest = values - mean[None] - jnp.sum(dw[:, None] * in_noise[None], axis=2)
    return dynamics.gradient(t, start.x, average(weights, rest[:, :, None] * dw[:, None]) / h)


def _missed_at_start(
    problem: Problem, t: Scalar, h: Scalar, start: StepStart, noise: Batch, weights: Batch, u: Jet
) -> Gradient:
    """For the driver at the start of a step, which no sample smooths: it is read just after.

    u there is interpolated between each sample's and their mean.
    """
    own, h, share = start.linearisation, _EARLY * h, _EARLY**0.5
    dynamics = own.enter(problem).dynamics
    mean = jax.tree.map(lambda a: average(weights, a), u)

    def discontinuous_part(noise: Noise, sample: Jet) -> Value:
        """The driver, less the change that its slope explains along the sample's own move."""

        def driver(size: Scalar) -> Value:
            y, gradient = (m + size * share * (s - m) for m, s in zip(mean, sample, strict=True))
            moved = dynamics.step(t, h, start.x, size * jnp.sqrt(h) * noise + h * own.drift)
            return own.remainder(problem, t + h, moved, y, gradient)

        return driver(1.0) - finite_or_zero(jax.jvp(driver, (0.0,), (1.0,))[1])

    values = jax.vmap(discontinuous_part)(noise, u)
    no_slope = jnp.zeros((problem.outputs, problem.noises))
    return _missed(
        dynamics, t, h, start, noise, weights, values, average(weights, values), no_slope
    )
