"""One solve for a whole box of parameters, as a JAX function of them."""

import os
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.config import Config
from dbr_jax.equation import TIME_ROUNDING, Equation, horizon_of
from dbr_jax.errors import InputError
from dbr_jax.evaluation.evaluator import masked
from dbr_jax.families.box import Box
from dbr_jax.families.joint import Joint
from dbr_jax.runtime.devices import at_once
from dbr_jax.solution import Solution, load
from dbr_jax.solve import solve


class Family:
    """u(t, x) for all the equations of a box of parameters.

    `y0`, `u` and `grad` work under `jit`, `vmap` and `grad`, to second order too. The arrays of
    `params` may also have leading axes of points. Outside the box, or outside what was solved,
    they refuse as those of a `Solution` do.

    Attributes:
        config: The settings, with every size filled in.
        seconds: The wall time of the solve, compilation included.
    """

    def __init__(self, joint: Joint, solution: Solution) -> None:
        self._joint, self._solution = joint, solution
        self.config, self.seconds = solution.config, solution.seconds
        self._start, self._speed = (
            jax.jit(jnp.vectorize(function, signature=signature))
            for function, signature in ((joint.start, "(j)->(d)"), (joint.speed, "(j)->()"))
        )

    @property
    def error(self) -> float:
        """A bound on the absolute error of `y0` that holds at 95% of the box."""
        error = self._solution.region_error
        assert error is not None
        return error

    @property
    def status(self) -> str:
        """As for a `Solution`. A `tolerance` refers to `error`."""
        return self._solution.status

    def y0(self, params: Any, extrapolate: bool = False) -> jax.Array:
        """u(0, x0) of the equation `make(params)`."""
        states = self._states("y0", params, extrapolate)
        x0 = self._start(self._joined(np.zeros(self._joint.dim), states))
        joined = self._joined(x0, states)
        values = self._solution._evaluator.evaluate("u", 0.0, joined, extrapolate=True)
        return self._masked(values, joined, params, extrapolate)

    def u(self, t: Any, x: Any, params: Any, extrapolate: bool = False) -> jax.Array:
        """The solution, at one point `(d,)` or a batch `(..., d)`."""
        return self._evaluate("u", t, x, params, extrapolate)

    def grad(self, t: Any, x: Any, params: Any, extrapolate: bool = False) -> jax.Array:
        """∇u in x, with a last axis of length d. `jax.grad` gives derivatives in the parameters."""
        return self._evaluate("grad", t, x, params, extrapolate)[..., : self._joint.dim]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the family to one file, atomically. `load_family` reads it."""
        self._solution.save(path)

    def __repr__(self) -> str:
        count, solution = len(self._joint.box.varies), self._solution
        return (
            f"a family of {count} parameters: y0 ± {self.error:.2g} at 95% of the box, status "
            f"{self.status}\n  d = {self._joint.dim}: {len(solution.times) - 1} steps, "
            f"{solution._result.sizes}, {self.seconds:.1f} s"
        )

    def _evaluate(self, name: str, t: Any, x: Any, params: Any, extrapolate: bool) -> jax.Array:
        states = self._states(name, params, extrapolate)
        dim = self._joint.dim
        central = self._joint.central
        x = jnp.asarray(x if validation.is_traced(x) else validation.finite_array("x", x), float)
        x = x[..., None] if dim == 1 and x.shape[-1:] != (1,) else x
        if x.shape[-1:] != (dim,):
            raise InputError(f"`x` must have shape ({dim},) or (..., {dim}), found shape {x.shape}")
        joined = self._joined(x, states)
        if self._joint.moves_horizon:
            t = jnp.divide(*jnp.broadcast_arrays(jnp.asarray(t, float), self._speed(joined)))
            if not validation.is_traced(t) and t.max() > horizon_of(central) * (1 + TIME_ROUNDING):
                raise InputError("`t` must not lie beyond the horizon of these `params`")
        values = self._solution._evaluator.evaluate(name, t, joined, extrapolate)
        return self._masked(values, joined, params, extrapolate)

    def _states(self, name: str, params: Any, extrapolate: bool) -> jax.Array:
        """Under `grad` the values are known, and under `jit` they are not."""
        box = self._joint.box
        flat = box.flat(params)
        known = jax.lax.stop_gradient(flat)
        is_checked = not (
            validation.flag("extrapolate", extrapolate) or validation.is_traced(known)
        )
        if is_checked and (outside := box.first_outside(np.asarray(known))):
            raise InputError(
                f"`{name}` was read where `{outside}` lies outside the box from `low` to `high`. "
                "Solve for a wider box; `extrapolate=True` gives a value that no error covers"
            )
        return jnp.asarray(box.states(flat))

    def _masked(
        self, values: jax.Array, joined: jax.Array, params: Any, extrapolate: bool
    ) -> jax.Array:
        flat = jax.lax.stop_gradient(self._joint.box.flat(params))
        if extrapolate or not validation.is_traced(flat):
            return values
        is_inside = ~self._joint.box.are_outside(flat).any(axis=-1)
        return masked(values, jnp.broadcast_to(is_inside, joined.shape[:-1]))

    @staticmethod
    def _joined(x: Any, states: jax.Array) -> jax.Array:
        batch = jnp.broadcast_shapes(x.shape[:-1], states.shape[:-1])
        return jnp.concatenate(
            [jnp.broadcast_to(a, (*batch, a.shape[-1])) for a in (x, states)], -1
        )


def solve_family(
    make: Callable[[Any], Equation], low: Any, high: Any, config: Config | None = None
) -> Family:
    """Solves `make(params)` at once for all `params` between `low` and `high`.

    Args:
        make: Builds the equation from the parameters, with `jax.numpy`.
        low: A pytree of numbers and arrays: the least value of each parameter.
        high: The same tree, with the largest values.
        config: The settings of the solve.

    Raises:
        InputError: As for `solve`, or the box or some equation within it is not valid.

    Example:
        >>> from dbr_jax import Brownian
        >>> make = lambda sigma: Equation(Brownian(sigma), [0.0, 0.0], 1.0, lambda x: x @ x)
        >>> round(float(solve_family(make, 0.5, 1.0).y0(0.7)), 2)
        0.98
    """
    joint = _joint(make, low, high)
    return Family(joint, solve(joint.equation(), config))


def load_family(
    path: str | os.PathLike[str],
    make: Callable[[Any], Equation],
    low: Any,
    high: Any,
    *,
    network: nn.Module | None = None,
) -> Family:
    """Reads a family that `Family.save` wrote. Its arguments are those of `solve_family`."""
    joint = _joint(make, low, high)
    return Family(joint, load(path, joint.equation(), network=network))


def _joint(make: Callable[[Any], Equation], low: Any, high: Any) -> Joint:
    validation.function("make", make, "the parameters")
    with at_once():
        return Joint.of(make, Box.of(low, high))
