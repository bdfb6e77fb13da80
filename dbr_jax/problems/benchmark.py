"""An equation together with what is known about its solution."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dbr_jax.equation import Equation
from dbr_jax.errors import InputError

Value = float | tuple[float, ...]
ComputeValue = Callable[[], ArrayLike | Sequence[float]]
Exact = Callable[[ArrayLike, jax.Array], jax.Array]
ValuesAndGradients = tuple[np.ndarray, np.ndarray]
ExactBatch = Callable[[float, np.ndarray], ValuesAndGradients]
SampleStates = Callable[[float, np.random.Generator, int], np.ndarray]

UNKNOWN = "no value is known for these parameters"


@dataclasses.dataclass(frozen=True, eq=False)
class Benchmark:
    """A problem of the catalogue. References are computed on first use, then kept.

    Attributes:
        name: the name that `problems.get` accepts.
        equation: the equation to solve.
        source: how the reference is computed, or where it is published.
        exact: the solution u(t, x) at one point, differentiable in x, or None.
        reference_range: lower and upper estimates of u(0, x0), or None. Both are Monte Carlo
            means, so the lower one can exceed the upper one slightly. A published `reference`
            can lie outside them, and `source` then says so.
        compute_reference: returns u(0, x0). If None, the exact solution is evaluated instead.
        compute_z0: returns Z at (0, x0), or is None.
        exact_batch: in place of `exact`, a NumPy function from t and points (count, d) to u and ∇u.
        points: for a stationary problem, gives that many points on which to judge u.
        sample_states: `sample_states(t, random, count)` draws at most `count` points on which to
            judge u at time t, in place of those of the process. For a control problem they follow
            the optimal paths. They are few where u has to be sampled at each.
    """

    name: str
    equation: Equation = dataclasses.field(repr=False)
    source: str
    exact: Exact | None = dataclasses.field(default=None, repr=False)
    reference_range: tuple[float, float] | None = None
    compute_reference: ComputeValue | None = dataclasses.field(default=None, repr=False)
    compute_z0: Callable[[], ArrayLike] | None = dataclasses.field(default=None, repr=False)
    exact_batch: ExactBatch | None = dataclasses.field(default=None, repr=False)
    points: Callable[[int], np.ndarray] | None = dataclasses.field(default=None, repr=False)
    sample_states: SampleStates | None = dataclasses.field(default=None, repr=False)

    @property
    def knows_field(self) -> bool:
        """Whether u is known everywhere, so that `field` can be called."""
        return self.exact is not None or self.exact_batch is not None

    def field(self, t: float, points: ArrayLike) -> ValuesAndGradients:
        """The exact u and ∇u at time t, on points of shape (count, d)."""
        if self.exact_batch is not None:
            return self.exact_batch(float(t), np.asarray(points, float))
        if self.exact is None:
            raise InputError(f"problem {self.name!r} has no exact solution away from x0")
        exact, slope = self.exact, jax.jacrev(self.exact, 1)
        at_points = jax.jit(jax.vmap(lambda x: (exact(t, x), slope(t, x))))
        with jax.default_matmul_precision("highest"):
            values, gradients = at_points(jnp.asarray(points, float))
        return np.asarray(values, float), np.asarray(gradients, float)

    @functools.cached_property
    def reference(self) -> Value | None:
        """u(0, x0): a float, a tuple for a system, or None where no value is known."""
        if self.compute_reference is not None:
            value = np.asarray(self.compute_reference())
        elif self.exact is not None:
            value = np.asarray(jax.jit(self.exact)(0.0, jnp.asarray(self.equation.x0)))
        elif self.exact_batch is not None:
            value = self.field(0.0, np.asarray(self.equation.x0)[None])[0][0]
        else:
            return None
        return tuple(value.tolist()) if value.ndim else float(value)

    @functools.cached_property
    def reference_z0(self) -> tuple[float, ...] | None:
        """Z at (0, x0), one entry a noise, for problems that have a computed Z and no `exact`."""
        if self.compute_z0 is None:
            return None
        return tuple(np.atleast_1d(self.compute_z0()).tolist())
