"""Differentiating a label misses a jump of g or f. The ΔW weight sees it, and supplies it."""

from typing import Any

import jax
import jax.numpy as jnp

from dbr_jax.regression.model import Labels
from dbr_jax.sampling.quadrature import Samples, average
from dbr_jax.schemes.frame import framed_driver
from dbr_jax.traced.calculus import finite_or_zero
from dbr_jax.traced.dynamics import Dynamics
from dbr_jax.traced.problem import Problem

# With the end of the step, this share of it gives the trapezoid rule the right slope at a jump.
_EARLY = 1 / 9


def at_end(
    dynamics: Dynamics, t: Any, h: Any, x: jax.Array, samples: Samples, values: Any, mean: Labels
) -> jax.Array:
    """What `mean.gradient` lacks. The plane of `mean` is a control variate."""
    dw = jnp.sqrt(h) * samples.noise
    rest = values - mean.value[None] - dw @ dynamics.z(t, x, mean.gradient).T
    return dynamics.gradient(t, x, (samples.weights[:, None] * rest).T @ dw / h)


def at_start(
    problem: Problem, t: Any, h: Any, x: jax.Array, drift: jax.Array, samples: Samples, u: Labels
) -> jax.Array:
    """For the driver at the start of a step, where no sample smooths a jump: it is read just after.

    `u` holds the later level at each sample, from which y and z there are interpolated.
    """
    dynamics, h, share = problem.dynamics, _EARLY * h, _EARLY**0.5
    mean = average(samples.weights, u)

    def driver(x: jax.Array, noise: jax.Array, sample: Labels) -> jax.Array:
        y, gradient = (m + share * (s - m) for m, s in zip(mean, sample, strict=True))
        moved = dynamics.step(t, h, x, jnp.sqrt(h) * noise + h * drift)
        return framed_driver(
            problem, drift, t + h, moved, y, dynamics.z(t, moved, gradient), gradient
        )

    values = jax.vmap(driver, (None, 0, 0))(x, samples.noise, u)

    def smooth_part(noise: jax.Array, sample: Labels) -> jax.Array:
        """The change that the pathwise slopes explain, along one sample's own move."""

        def along(size: jax.Array) -> jax.Array:
            scaled = jax.tree.map(lambda m, s: m + size * (s - m), mean, sample)
            return driver(x, size * noise, scaled)

        return finite_or_zero(jax.jvp(along, (0.0,), (1.0,))[1])

    jumped = values - jax.vmap(smooth_part)(samples.noise, u)
    return at_end(
        dynamics, t, h, x, samples, jumped, Labels(samples.weights @ jumped, 0 * mean.gradient)
    )
