"""What the backward loop asks of a scheme."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.planning.plan import Plan
from dbr_jax.regression.training import Trainer
from dbr_jax.runtime.devices import Layout
from dbr_jax.traced.calculus import value_and_jacobian
from dbr_jax.traced.hessians import Stencil
from dbr_jax.traced.problem import Problem


class Level(struct.PyTreeNode):
    """The solution at one time of the grid."""

    time: Any
    params: Any
    terminal: Any  # At the horizon the value is g, and `params` are only a starting point.
    exercise: Any  # Whether stopping is allowed at this time.
    date: Any = 0  # Of the events at this time, or 0. `params` hold u just after them.


class Step(struct.PyTreeNode):
    """One step of the backward loop.

    Attributes:
        t: The time of the networks being fitted.
        h: The distance to the next time.
        later: The level at `t + h`, for `Scheme.value`.
        inner_samples: How many inner samples this step asks for.
    """

    t: Any
    h: Any
    later: Level
    inner_samples: Any
    key: Any
    trainer: Trainer


class Report(NamedTuple):
    """The diagnostics of one step."""

    loss: Any
    growth: Any  # The mean of ∂f/∂y: above 1 / h, the grid cannot follow the solution.
    # The default scheme alone measures the rest. Misfit and scatter are its `Quality`.
    steering: Any = 0.0  # The mean of |∂f/∂z|².
    misfit: Any = 0.0
    scatter: Any = 0.0
    backward_share: Any = 0.0  # Of the points, where the equation is not parabolic.


class BaseScheme(struct.PyTreeNode):
    """A way to get the solution at one time from the solution at the next."""

    problem: Problem
    layout: Layout = struct.field(pytree_node=False)
    # JAX finds two dataclasses with the same fields equal, and may then swap their compiled code.
    kind: type | None = struct.field(pytree_node=False, default=None, kw_only=True)

    reflects: ClassVar[bool] = True
    widens_paths: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", type(self))

    @classmethod
    def build(cls, problem: Problem, layout: Layout, plan: Plan) -> Self:
        raise NotImplementedError

    def lower_fits(self, step: Step, params: Any, shape: tuple[int, int]) -> Iterator[Any]:
        """Kernels of `regress` that can compile while its first one does."""
        return iter(())

    def shifted(self, params: Any, offsets: np.ndarray) -> Any:
        """Parameters, stacked over the times, for a u that is larger by `offsets`, (times, n)."""
        raise NotImplementedError

    def stencil(self, h: Any) -> Stencil | None:
        """How to read the Hessian for a step of length h."""
        return None

    def initial(self, key: jax.Array) -> Any:
        """Untrained parameters."""
        raise NotImplementedError

    def trained_weights(self, params: Any) -> list[Any]:
        """The parts of `params` that the optimiser sees, one for each fit of a step."""
        return [params]

    def regress(self, step: Step, params: Any, x: jax.Array) -> tuple[Any, Report]:
        """Fits `params` at time `step.t`, on base points of shape (chunks, points, d)."""
        raise NotImplementedError

    def y(self, params: Any, t: Any, x: jax.Array) -> jax.Array:
        """The Y network at one point, with shape (n,)."""
        raise NotImplementedError

    @property
    def has_z_network(self) -> bool:
        return False

    def z(self, params: Any, t: Any, x: jax.Array) -> jax.Array:
        """The scheme's estimate of σᵀ∇u at one point, with shape (n, m)."""
        gradient = value_and_jacobian(lambda x: self.y(params, t, x), x)[1]
        return self.problem.dynamics.z(t, x, gradient)

    def value(self, level: Level, x: jax.Array) -> jax.Array:
        """u on reaching a level, before any events there, with shape (n,)."""
        if self.problem.events is None:
            return self._value_after_events(level, x)
        x, paid, best = self.problem.cross(level.date, level.time, x)
        value = paid + self._value_after_events(level, x)
        if self.problem.obstacle is None:
            return value
        return jnp.where((level.exercise | level.terminal) & (best > value), best, value)

    def _value_after_events(self, level: Level, x: jax.Array) -> jax.Array:
        if not self.problem.absorbs or not (self.problem.has_moves or self.problem.leaps):
            return self._value_inside(level, x)  # No path asks for a point beyond the edge.
        problem, is_inside = self.problem, self.problem.contains(x)
        beyond = problem.edge_value(level.time, jnp.where(is_inside, jax.lax.stop_gradient(x), x))
        within = self._value_inside(level, jnp.where(is_inside, x, problem.x0))
        return jnp.where(is_inside, within, beyond)

    def _value_inside(self, level: Level, x: jax.Array) -> jax.Array:
        """g at the horizon, else Y, reflected where it may stop."""
        if isinstance(level.terminal, bool):
            value = self.problem.g(x) if level.terminal else self.y(level.params, level.time, x)
        else:
            # The gate keeps a NaN slope of g out of the gradient at the times when g is not u.
            g = self.problem.g(jnp.where(level.terminal, x, jax.lax.stop_gradient(x)))
            value = jnp.where(level.terminal, g, self.y(level.params, level.time, x))
        if self.problem.obstacle is None:
            return value
        reward = self.problem.reward(level.time, x)
        return jnp.where(level.exercise & (reward > value), reward, value)
