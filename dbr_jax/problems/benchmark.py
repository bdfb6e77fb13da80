"""An equation together with what is known about its solution."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dbr_jax.equation import Equation

Value = float | tuple[float, ...]
Exact = Callable[[ArrayLike, jax.Array], jax.Array]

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
        compute_reference: returns u(0, x0). If None, `exact` is evaluated instead.
        compute_z0: returns Z at (0, x0), or is None.
    """

    name: str
    equation: Equation = dataclasses.field(repr=False)
    source: str
    exact: Exact | None = dataclasses.field(default=None, repr=False)
    reference_range: tuple[float, float] | None = None
    compute_reference: Callable[[], ArrayLike] | None = dataclasses.field(default=None, repr=False)
    compute_z0: Callable[[], ArrayLike] | None = dataclasses.field(default=None, repr=False)

    @functools.cached_property
    def reference(self) -> Value | None:
        """u(0, x0): a float, a tuple for a system, or None where no value is known."""
        if self.compute_reference is not None:
            value = np.asarray(self.compute_reference())
        elif self.exact is not None:
            value = np.asarray(jax.jit(self.exact)(0.0, jnp.asarray(self.equation.x0)))
        else:
            return None
        return tuple(value.tolist()) if value.ndim else float(value)

    @functools.cached_property
    def reference_z0(self) -> tuple[float, ...] | None:
        """Z at (0, x0), one entry a noise, for problems that have a computed Z and no `exact`."""
        if self.compute_z0 is None:
            return None
        return tuple(np.atleast_1d(self.compute_z0()).tolist())
