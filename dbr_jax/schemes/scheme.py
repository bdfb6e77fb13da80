"""The paper's setting: Y and Z networks of (t, x), fitted to labels by one or more losses."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.networks import GroupSort, Mlp, Regressor
from dbr_jax.planning.plan import Plan
from dbr_jax.regression.training import fit
from dbr_jax.runtime.compiling import kernel
from dbr_jax.runtime.devices import Layout
from dbr_jax.sampling.randomness import as_key, normals
from dbr_jax.schemes.base import BaseScheme, Report, Step
from dbr_jax.traced.calculus import over_paths
from dbr_jax.traced.problem import Problem


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Stage:
    """One fit of a step.

    Attributes:
        networks: Those to train: `("y",)`, `("z",)` or both. The other is held fixed.
        residual: `residual(scheme, params, step, x, label)` at one base point. The loss is the
            mean of its squared norm.
    """

    networks: tuple[str, ...]
    residual: Callable[..., jax.Array]


class Scheme(BaseScheme):
    """The base class for a scheme of your own: define `labels`, and list its `stages`.

    Both see one base point, with `y` of shape (n,) and `z` of shape (n, m) even for a scalar
    equation. They can call `self.y(params, t, x)`, `self.z(params, t, x)`,
    `self.problem.f(t, x, y, z)` and `self.sample`. Pass the class as `Config(scheme=...)`.
    """

    scales: dict[str, Any]
    y_network: nn.Module = struct.field(pytree_node=False)
    z_network: nn.Module = struct.field(pytree_node=False)
    inner_samples: int = struct.field(pytree_node=False)

    stages: ClassVar[tuple[Stage, ...]] = ()

    def labels(self, step: Step, key: jax.Array, x: jax.Array) -> Any:
        """Returns any arrays that the stages need at the base point `x`."""
        raise NotImplementedError

    def sample(self, step: Step, key: jax.Array, x: jax.Array, count: int) -> tuple[Any, Any]:
        """Takes `count` Euler steps from `x`: returns ΔW (count, m) and u there (count, n)."""
        dw = jnp.sqrt(step.h) * normals(key, (count, self.problem.noises))
        moved = jax.vmap(lambda dw: self.problem.dynamics.euler(step.t, step.h, x, dw))(dw)
        return dw, jax.vmap(lambda x: self.value(step.later, x))(moved)

    @classmethod
    def build(cls, problem: Problem, layout: Layout, plan: Plan) -> Self:
        config, n = plan.config, problem.outputs
        assert config.width and config.steps and config.inner_samples

        def network(outputs: int, lipschitz: float) -> nn.Module:
            assert config.width
            if config.network == "groupsort":
                return GroupSort(config.width, config.depth, outputs, lipschitz)
            custom = isinstance(config.network, nn.Module)
            trunk: Any = config.network if custom else Mlp(config.width, config.depth)
            return Regressor(trunk, outputs)

        scales = plan.scales
        if not config.standardize:
            scales = {k: np.full_like(v, k.endswith("scale")) for k, v in scales.items()}
        # The paper's theorem allows Z a constant √(d / h) times that of Y.
        lipschitz = 2.0 ** np.ceil(np.log2(plan.profile.lipschitz))
        z_lipschitz = lipschitz * np.sqrt(problem.dim * config.steps)
        return cls(
            problem,
            layout,
            scales,
            network(n, float(lipschitz)),
            network(n * problem.noises, float(z_lipschitz)),
            int(np.max(config.inner_samples)),
        )

    def initial(self, key: jax.Array) -> Any:
        inputs = self._inputs(self.problem.horizon, self.problem.x0)
        y_key, z_key = jax.random.split(key)
        params = {"y": self.y_network.init(y_key, inputs)}
        if self.has_z_network:
            params["z"] = self.z_network.init(z_key, inputs)
        return params

    def trained_weights(self, params: Any) -> list[Any]:
        return [{name: params[name] for name in stage.networks} for stage in self.stages]

    def y(self, params: Any, t: Any, x: jax.Array) -> jax.Array:
        """The Y network at one point, with shape (n,)."""
        output = self.y_network.apply(params["y"], self._inputs(t, x))[0]
        return self.scales["y_centre"] + self.scales["y_scale"] * output

    def z(self, params: Any, t: Any, x: jax.Array) -> jax.Array:
        """The Z network at one point, with shape (n, m); σᵀ∇Y if no stage trains one."""
        if not self.has_z_network:
            return super().z(params, t, x)
        output: Any = self.z_network.apply(params["z"], self._inputs(t, x))[0]
        return self.scales["z_scale"][:, None] * output.reshape(self.problem.outputs, -1)

    def regress(self, step: Step, params: Any, x: jax.Array) -> tuple[Any, Report]:
        labels = make_labels(self, step, x)
        for stage in self.stages:
            weights = {name: params[name] for name in stage.networks}
            context = (self, stage, params, step)
            weights, _ = fit(_stage_loss, step.trainer, weights, context, (x, labels))
            params = params | weights
        return params, _report(self, step, params, x, labels)

    @property
    def has_z_network(self) -> bool:
        return any("z" in stage.networks for stage in self.stages)

    def _inputs(self, t: Any, x: jax.Array) -> jax.Array:
        time = jnp.reshape(t / self.scales["t_scale"], 1)
        return jnp.concatenate([time, (x - self.scales["x_centre"]) / self.scales["x_scale"]])


@kernel
def make_labels(scheme: Scheme, step: Step, x: jax.Array) -> Any:
    keys = jax.random.split(as_key(step.key), x.shape[:2])
    chunk = jax.vmap(functools.partial(scheme.labels, step))
    return scheme.layout.split(scheme.layout.map_chunks(chunk, keys, x))


def _stage_loss(weights: Any, context: Any, point: Any) -> jax.Array:
    scheme, stage, params, step = context
    residual = stage.residual(scheme, params | weights, step, *point)
    # A constant factor, so that Adam's epsilon means the same in any units.
    return jnp.sum((residual / scheme.scales["y_scale"].max()) ** 2)


@kernel
def _report(scheme: Scheme, step: Step, params: Any, x: jax.Array, labels: Any) -> Report:
    def at_point(x: jax.Array, label: Any) -> Report:
        loss = _stage_loss({}, (scheme, scheme.stages[-1], params, step), (x, label))
        y, z = scheme.y(params, step.t, x), scheme.z(params, step.t, x)
        y_slope = scheme.problem.slopes(step.t, x, y, z)[0]
        return Report(loss + 0 * z.sum(), jnp.diag(y_slope).max())

    return scheme.layout.share(jax.tree.map(jnp.mean, over_paths(at_point)(x, labels)))
