"""The inputs of the default scheme's networks: the directions and summaries that u depends on."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from dbr_jax.traced.problem import Problem

_SHARPNESS_LEVELS = 4


class Features(struct.PyTreeNode):
    """Maps a state to r linear inputs and q nonlinear ones. The probe chooses them.

    Positions and gradients are measured in the process's chart. Gradients are compared in s
    whitened coordinates: the r active directions, then a random sketch of the rest.
    """

    centre: Any  # (d,)
    scale: Any  # (d,)
    basis: Any  # (d, r): from the chart to inputs of unit variance.
    emphasis: Any  # (r,): shrinks the inputs along which the equation hardly varies.
    sketch: Any  # (d, s): from a gradient in the chart to the whitened coordinates.
    basket: Any  # (d,): weights of a sum of the states themselves.
    typical_y: Any  # (n,): where the source term is read.
    sharpness: Any  # Of the softest maximum.
    kinds: tuple[str, ...] = struct.field(pytree_node=False)
    is_ridge: bool = struct.field(pytree_node=False)  # Most slope lies along one direction.

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    def linear(self, problem: Problem, x: jax.Array) -> jax.Array:
        return (problem.dynamics.chart(x) - self.centre) @ self.basis

    def nonlinear(self, problem: Problem, t: Any, x: jax.Array) -> jax.Array:
        chart = problem.dynamics.chart(x)
        no_z = jnp.zeros((problem.outputs, problem.noises))
        recipes = {
            "terminal": lambda: problem.g(x),
            "source": lambda: problem.f(t, x, self.typical_y, no_z),
            "radius": lambda: jnp.mean(((chart - self.centre) / self.scale) ** 2, keepdims=True),
            "basket": lambda: jnp.sum(x * self.basket, keepdims=True),
            "maximum": lambda: _soft_maxima(self.sharpness * chart),
            "minimum": lambda: _soft_maxima(-self.sharpness * chart),
        }
        return jnp.concatenate([jnp.zeros(0), *(recipes[kind]() for kind in self.kinds)])

    def compress(self, problem: Problem, x: jax.Array, gradient: jax.Array) -> jax.Array:
        """From gradients in x, of shape (..., d), to the whitened coordinates."""
        return (gradient * problem.dynamics.chart_unit(x)[None]) @ self.sketch

    def leading_noise(self, problem: Problem, t: Any, x: jax.Array) -> jax.Array:
        """The noise that moves the first linear input most."""
        gradient = self.basis[:, 0] / problem.dynamics.chart_unit(x)
        return problem.dynamics.z(t, x, gradient[None])[0]


def _soft_maxima(values: jax.Array) -> jax.Array:
    """Log-sum-exp at doubling sharpness, as the sharpest one and the gaps between the others.

    Diffusion smooths a maximum over many states into nearly a function of these.
    """
    top = jax.lax.stop_gradient(values.max())
    powers = jnp.exp(values - top)
    maxima = []
    for level in range(_SHARPNESS_LEVELS):
        maxima.append(jnp.log(powers.sum()) / 2**level)
        powers = powers * powers
    gaps = [softer - sharper for softer, sharper in zip(maxima, maxima[1:], strict=False)]
    return jnp.stack([top + maxima[-1], *gaps])
