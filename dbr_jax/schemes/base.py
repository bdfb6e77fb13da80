"""What the backward loop asks of a scheme."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.numerics.calculus import value_and_jacobian
from dbr_jax.planning.plan import Plan
from dbr_jax.regression.training import Trainer
from dbr_jax.runtime.arrays import Array, Flag, Index, Node, Scalar, State, Tree, Value, Z, static
from dbr_jax.runtime.devices import Layout
from dbr_jax.sampling.base_paths import Block
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.hessians import Stencil
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.value_function import AtInstant, Composite, Pointwise, Terminal, ValueFunction


class Level(struct.PyTreeNode):
    """The solution at one time of the grid."""

    time: Scalar
    params: Tree
    terminal: Flag  # At the horizon the value is g, and `params` are only a starting point.
    exercise: Flag  # Whether stopping is allowed at this time.
    date: Index = 0  # Of the events at this time, or 0. `params` hold u just after them.
    floor: Scalar = -np.inf  # See `Instant`.

    @property
    def instant(self) -> Instant:
        return Instant(self.time, self.date, self.exercise, self.terminal, self.floor)


class Step(struct.PyTreeNode):
    """One step of the backward loop.

    Attributes:
        t: The time of the networks being fitted.
        h: The distance to the next time.
        later: The level at `t + h`, for `Scheme.value`.
        inner_samples: How many inner samples this step asks for.
    """

    t: Scalar
    h: Scalar
    later: Level
    inner_samples: Index
    key: Array
    trainer: Trainer


class Report(NamedTuple):
    """The diagnostics of one step, or of all steps as arrays."""

    loss: Scalar
    growth: Scalar  # The mean of ∂f/∂y: above 1 / h, the grid cannot follow the solution.
    # The default scheme alone measures the rest.
    squared_drift: Scalar = 0.0  # The mean of |∂f/∂z|².
    approximation_error: Scalar = 0.0  # See `least_squares.Quality`.
    estimation_variance: Scalar = 0.0
    backward_share: Scalar = 0.0  # Of the points, where the equation is not parabolic.
    work: Scalar = 0.0


class BaseScheme(Node):
    """A way to get the solution at one time from the solution at the next."""

    problem: Problem
    layout: Layout = static()

    reflects: ClassVar[bool] = True  # Whether it can handle an obstacle.
    # Whether it is of second order, fits a `Basis` on widened paths, and handles every part.
    is_general: ClassVar[bool] = False

    @classmethod
    def build(cls, problem: Problem, layout: Layout, plan: Plan) -> Self:
        """From a problem on the host. The result is on the devices."""
        raise NotImplementedError

    def untrained(self, key: np.ndarray) -> Tree:
        raise NotImplementedError

    def trained_weights(self, params: Tree) -> list[Tree]:
        """The parts of `params` that the optimiser sees, one for each fit of a step."""
        raise NotImplementedError

    def adapt(
        self, step: Step, params: Tree, loss: float, blocks: list[Block]
    ) -> tuple[Tree, Report] | None:
        """As `fit`, from a nearby solution's weights and their loss; `None` if they mislead."""
        return self.fit(step, params, blocks)

    def fit(self, step: Step, params: Tree, blocks: list[Block]) -> tuple[Tree, Report]:
        """Fits `params` at time `step.t`. The step is on the host."""
        raise NotImplementedError

    def shifted(self, params: Tree, offsets: np.ndarray) -> Tree:
        """Parameters, stacked over the times, for a u that is larger by `offsets`, (times, n)."""
        raise NotImplementedError

    def stencil(self, h: float) -> Stencil:
        """How to read the Hessian for a step of length h."""
        return Stencil(np.zeros(0), 0)

    # For batches, from a level on the host.

    def prepare(self, params: Tree, t: float) -> Tree:
        """The form of `params` that `y` reads."""
        return params

    def fitted(self, params: Tree, t: float) -> ValueFunction:
        return _Network(self, *self.layout.put((params, t)))

    def after(self, level: Level) -> ValueFunction:
        """u just after a level's instant."""
        if level.terminal:
            assert self.problem.terminal is not None
            return Terminal(self.problem.terminal)
        return self.fitted(level.params, float(level.time))

    def before(self, level: Level, after: ValueFunction) -> ValueFunction:
        if not (level.date or level.exercise):
            return after
        link = AtInstant(self.problem, self.layout.put(level.instant))
        return Composite(link, after, moves=bool(level.date) and self.problem.traits.moves_state)

    # For one point, in a program.

    def y(self, params: Tree, t: Scalar, x: State) -> Value:
        """The Y network at one point, with shape (n,)."""
        raise NotImplementedError

    @property
    def has_z_network(self) -> bool:
        return False

    def z(self, params: Tree, t: Scalar, x: State) -> Z:
        """The scheme's estimate of σᵀ∇u at one point, with shape (n, m)."""
        gradient = value_and_jacobian(lambda x: self.y(params, t, x), x).gradient
        return self.problem.dynamics.z(t, x, gradient)

    def value(self, level: Level, x: State) -> Value:
        """u on reaching a level, before any events there, with shape (n,)."""

        def after(x: State) -> Value:
            # This keeps a NaN slope of g out of the gradient at the times when g is not u.
            g = self.problem.g(jnp.where(level.terminal, x, jax.lax.stop_gradient(x)))
            return jnp.where(level.terminal, g, self.y(level.params, level.time, x))

        return AtInstant(self.problem, level.instant)(after, x)


class _Network(Pointwise):
    scheme: BaseScheme
    params: Tree
    t: Scalar

    name: ClassVar[str] = "network"

    def __call__(self, x: State) -> Value:
        return self.scheme.y(self.params, self.t, x)
