"""The default scheme's model as release 0.1.0 had it, for evaluation alone."""

from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import struct

from dbr_jax.networks import GroupSort, Mlp, Regressor
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.arrays import Array, Scalar, State, Tree, Value
from dbr_jax.runtime.devices import Layout
from dbr_jax.schemes.base import BaseScheme
from dbr_jax.stepping.problem import Problem

# The saved weights were fitted with these values.
_DIRECT_INPUTS = 8
_SHARPNESS_LEVELS = 4
_LIPSCHITZ = 8.0


class Inputs(struct.PyTreeNode):
    """Maps a state to r linear inputs, in the process's chart, and then the nonlinear `kinds`."""

    centre: Any  # (d,)
    scale: Any  # (d,)
    basis: Any  # (d, r)
    basket: Any  # (d,): weights of a sum of the states themselves.
    typical_y: Any  # (n,): where the source term is read.
    sharpness: Any  # Of the softest maximum.
    kinds: tuple[str, ...] = struct.field(pytree_node=False)
    is_ridge: bool = struct.field(pytree_node=False)

    deep, has_tensor_products = True, False  # As a `Basis` would say, for counting work.

    @classmethod
    def read(cls, saved: dict[str, Any]) -> Self:
        return cls(
            centre=saved["centre"],
            scale=saved["scale"],
            basis=saved["basis"],
            basket=saved["basket"],
            typical_y=saved["typical_y"],
            sharpness=saved["sharpness"],
            kinds=tuple(saved["kinds"]),
            is_ridge=saved["is_ridge"],
        )

    def write(self) -> dict[str, Any]:
        return {
            "centre": self.centre,
            "scale": self.scale,
            "basis": self.basis,
            "basket": self.basket,
            "typical_y": self.typical_y,
            "sharpness": self.sharpness,
            "kinds": list(self.kinds),
            "is_ridge": self.is_ridge,
        }

    def __call__(self, problem: Problem, t: Scalar, x: State) -> Array:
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
        linear = (chart - self.centre) @ self.basis
        return jnp.concatenate([linear, *(recipes[kind]() for kind in self.kinds)])


class ReleasedDbr2(BaseScheme):
    """mean + scale · (network + readout) of standardised inputs. It cannot train."""

    inputs: Inputs
    network: nn.Module = struct.field(pytree_node=False)

    is_general = True

    @classmethod
    def build(cls, problem: Problem, layout: Layout, plan: Plan) -> Self:
        config = plan.config
        assert config.width
        network: nn.Module
        if isinstance(config.network, nn.Module):
            network = Regressor(config.network, problem.outputs)
        elif config.network == "groupsort":
            network = GroupSort(config.width, config.depth, problem.outputs, _LIPSCHITZ)
        else:
            network = Regressor(Mlp(config.width, config.depth, nn.silu), problem.outputs)
        return layout.put(cls(problem, layout, plan.model, network))

    def y(self, params: Tree, t: Scalar, x: State) -> Value:
        inputs = (self.inputs(self.problem, t, x) - params["shift"]) * params["gain"]
        beyond = jnp.zeros(2)
        if self.problem.reads_z and self.inputs.is_ridge:
            # Past the edge of the base points, u goes on as a straight line.
            inside = inputs[0].clip(*params["edges"])
            beyond = (inputs[0] - inside) * (jnp.array([-1, 1]) * (inputs[0] - inside) > 0)
            inputs = jnp.concatenate([inside[None], inputs[1:]])
        output, hidden = self.network.apply(params["weights"], inputs)
        rank = self.inputs.basis.shape[1]
        steps = jnp.tanh((inputs[0] - params["knots"]) * params["sharpness"])
        direct = inputs[: min(rank, _DIRECT_INPUTS)]
        basis: Any = [hidden, steps, direct, inputs[rank:], jnp.ones(1)]
        output = output + jnp.concatenate(basis) @ params["readout"]
        return params["mean"] + params["scale"] * (output + beyond @ params["edge_slopes"])


def _soft_maxima(values: Array) -> Array:
    """Log-sum-exp at doubling sharpness, as the sharpest one and the gaps between the others."""
    top = jax.lax.stop_gradient(values.max())
    powers = jnp.exp(values - top)
    maxima = []
    for level in range(_SHARPNESS_LEVELS):
        maxima.append(jnp.log(powers.sum()) / 2**level)
        powers = powers * powers
    gaps = [softer - sharper for softer, sharper in zip(maxima, maxima[1:], strict=False)]
    return jnp.stack([top + maxima[-1], *gaps])
