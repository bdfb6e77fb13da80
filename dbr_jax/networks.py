"""Flax models. Each returns its output and the hidden features that the output is linear in."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp


def _dense(features: int, initializer: Any) -> nn.Dense:
    return nn.Dense(features, kernel_init=initializer, param_dtype=jnp.result_type(float))


class Mlp(nn.Module):
    """A stack of hidden layers with Xavier initialisation.

    Attributes:
        input_gain: If set, the standard deviation of the first layer's weights instead.
    """

    width: int
    depth: int
    activation: Callable[[jax.Array], jax.Array] = nn.tanh
    input_gain: float | None = None

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for layer in range(self.depth):
            initializer = nn.initializers.xavier_uniform()
            if layer == 0 and self.input_gain is not None:
                initializer = _centred_uniform(self.input_gain)
            x = self.activation(_dense(self.width, initializer)(x))
        return x


class Regressor(nn.Module):
    """Hidden features followed by a linear layer."""

    trunk: nn.Module
    outputs: int

    @nn.compact
    def __call__(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        hidden = self.trunk(x).reshape(-1)
        return _dense(self.outputs, nn.initializers.xavier_uniform())(hidden), hidden


class GroupSort(nn.Module):
    """The network x ↦ K β ψ((x + α) / β) of section 3.3 of the paper.

    ψ sorts groups of units in decreasing order. Its first matrix has norm at most 1 from ℓ² to
    ℓ∞, the others from ℓ∞ to ℓ∞, and its biases are bounded. So for any parameters each output
    is `lipschitz`-Lipschitz in the Euclidean norm.
    """

    width: int
    depth: int
    outputs: int
    lipschitz: float
    group_size: int = 2
    bias_bound: float = 10.0

    @nn.compact
    def __call__(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        alpha = self.param("alpha", nn.initializers.zeros, x.shape, x.dtype)
        beta = jnp.exp(self.param("log_beta", nn.initializers.zeros, (), x.dtype))
        hidden = (x + alpha) / beta
        units = -(-self.width // self.group_size) * self.group_size
        for layer in range(self.depth):
            hidden = self._sort(self._contract(layer, hidden, units))
        return self.lipschitz * beta * self._contract(self.depth, hidden, self.outputs), hidden

    def _contract(self, layer: int, x: jax.Array, units: int) -> jax.Array:
        initializer = nn.initializers.xavier_uniform()
        kernel = self.param(f"kernel_{layer}", initializer, (len(x), units), x.dtype)
        bias = self.param(f"bias_{layer}", nn.initializers.zeros, (units,), x.dtype)
        norms = jnp.linalg.norm(kernel, ord=1 if layer else 2, axis=0)
        return x @ kernel / jnp.maximum(norms, 1) + bias.clip(-self.bias_bound, self.bias_bound)

    def _sort(self, x: jax.Array) -> jax.Array:
        groups = x.reshape(-1, self.group_size)
        if self.group_size == 2:  # Far faster than a general sort.
            return jnp.stack([groups.max(axis=1), groups.min(axis=1)], axis=1).reshape(-1)
        return jnp.sort(groups, axis=1, descending=True).reshape(-1)


def _centred_uniform(deviation: float) -> Callable[..., jax.Array]:
    limit = deviation * 3**0.5
    return lambda key, shape, dtype: jax.random.uniform(key, shape, dtype, -limit, limit)
