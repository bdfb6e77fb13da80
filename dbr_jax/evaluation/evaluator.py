"""Evaluates a solution at users' points, and checks those points."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dbr_jax.arguments import validation
from dbr_jax.arguments.validation import brief
from dbr_jax.equation import TIME_ROUNDING
from dbr_jax.errors import InputError
from dbr_jax.evaluation.field import Field
from dbr_jax.evaluation.reach import Reach
from dbr_jax.runtime.arrays import Array, Batch
from dbr_jax.runtime.devices import LOCAL, at_once, fetch, full_precision
from dbr_jax.runtime.lapack_batches import in_small_batches
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage.record import Record
from dbr_jax.storage.solutions import levels_of


class Evaluator:
    """`name` is always that of a method of `Field`."""

    def __init__(self, problem: Problem, record: Record) -> None:
        self._problem, self._horizon, self._record = problem, record.plan.times[-1], record

    @functools.cached_property
    def field(self) -> Field:
        record, plan = self._record, self._record.plan
        with at_once(), jax.enable_x64(self._problem.x0.dtype == np.float64):
            field = Field.of(levels_of(self._problem, record), record.extents)
            if record.answer is not None:
                field = field.replace(correction=record.answer.correction)
                if plan.american and plan.profile.limits[0] == 0:
                    # What the dates lose shrinks with the chance to stop, and so with the price.
                    field = field.replace(anchor=(record.answer.value - field.correction).item())
                if record.answer.region and (smooth := record.answer.region.correction):
                    at_x0 = smooth.features(self._problem.x0[None], np)[0] @ smooth.weights
                    field = field.replace(region=smooth, correction=field.correction - at_x0)
            if record.midpoint_corrections is not None:
                field = field.replace(midpoint_corrections=record.midpoint_corrections)
            return LOCAL.put(field)

    def at(self, name: str, t: ArrayLike, x: Array) -> np.ndarray:
        """At one point, now, even while the caller is traced."""
        with at_once():
            return fetch(_evaluate(name, self.field, *LOCAL.put((t, x[None])))[0])[0]

    def at_points(self, name: str, t: float, x: Array) -> np.ndarray:
        """Likewise at a batch, in the shape that users see."""
        with at_once():
            given = LOCAL.put((float(self._problem.timeline.clock(t)), x))
            values = fetch(_evaluate(name, self.field, *given)[0])
        return values.reshape(len(x), *self._problem.shape, *values.shape[2:])

    @functools.cached_property
    def reach(self) -> Reach:
        with at_once(), jax.enable_x64(self._problem.x0.dtype == np.float64):
            return LOCAL.put(Reach.of(self._problem, self._record.plan, self.field))

    def evaluate(
        self, name: str, t: ArrayLike, x: ArrayLike, extrapolate: bool = False
    ) -> jax.Array:
        """Outside what was solved it raises, or gives NaN where the points are not known yet."""
        extrapolate = validation.flag("extrapolate", extrapolate)
        t, x = self.checked(t, x)
        batch = jnp.broadcast_shapes(t.shape, x.shape[:-1])
        x = jnp.broadcast_to(x, (*batch, x.shape[-1])).reshape(-1, x.shape[-1])
        t = jnp.broadcast_to(t, batch).reshape(-1) if t.ndim else t
        with full_precision():
            if name != "in_region":
                self.require_admitted(x)
            values, is_inside = _evaluate(name, self.field, t, x)
            if not extrapolate:
                is_inside = self._with_ordinary_points(is_inside, t, x)
        if name == "in_region":
            values = is_inside
        elif not extrapolate and validation.is_traced(is_inside):
            values = masked(values, is_inside)
        elif not (extrapolate or is_inside.all()):
            raise self._refusal(name, jnp.broadcast_to(t, len(x)), x, is_inside)
        own = (
            values.shape[1:] if values.dtype == bool else (*self._problem.shape, *values.shape[2:])
        )
        return values.reshape((*batch, *own))

    def _with_ordinary_points(self, is_inside: jax.Array, t: jax.Array, x: Batch) -> jax.Array:
        """A few paths go beyond the fitted points. How far is measured when first needed."""
        if self._problem.traits.parameters or (
            not validation.is_traced(is_inside) and is_inside.all()
        ):
            return is_inside
        return is_inside | _is_reached(self.field, self.reach, *jax.lax.stop_gradient((t, x)))

    def _refusal(self, name: str, t: jax.Array, x: Batch, is_inside: jax.Array) -> InputError:
        t, x = (np.asarray(jax.lax.stop_gradient(a))[np.argmin(is_inside)] for a in (t, x))
        x = x[: len(x) - self._problem.traits.parameters]
        place, modes = f"`{name}` was read at t = {t:g}, x = {brief(x)}", self.field.modes
        if modes is not None and not self._problem.traits.parameters and not modes.knows(x):
            states = np.flatnonzero(modes.is_discrete)
            return InputError(
                f"{place}, but the states {states.tolist()} never have those values. They take "
                f"only {brief(np.asarray(modes.values)[:, states].squeeze())}"
            )
        return InputError(
            f"{place}, which lies outside all that was solved for that time. Give the equation a "
            "`region` that holds such points. `in_region` tells which are inside, and "
            "`extrapolate=True` gives a value that no error covers"
        )

    def checked(self, t: ArrayLike, x: ArrayLike) -> tuple[jax.Array, jax.Array]:
        problem, dim, horizon = self._problem, self._problem.dim, self._horizon
        t = problem.timeline.clock(t)
        if not validation.is_traced(t):
            t = validation.finite_array("t", t)
            if np.any(np.abs(t - t.clip(0, horizon)) > TIME_ROUNDING * horizon):
                raise InputError(f"`t` must lie in [0, {horizon:g}], found {brief(t)}")
        if not validation.is_traced(x):
            x = validation.finite_array("x", x)
            if getattr(problem.chart, "knee", 0) is None and np.any(x <= 0):
                raise InputError(f"`x` must be positive for a GeometricBrownian, found {x.min():g}")
        t, x = (jnp.asarray(value, problem.x0.dtype) for value in (t, x))
        if dim == 1 and x.shape[-1:] != (1,):
            x = x[..., None]
        if x.shape[-1:] != (dim,):
            raise InputError(f"`x` must have shape ({dim},) or (..., {dim}), found shape {x.shape}")
        if t.ndim and x.ndim > 1 and t.shape != x.shape[:-1]:
            raise InputError(f"`t` must be a scalar or have shape {x.shape[:-1]}, found {t.shape}")
        return t, x

    def require_admitted(self, x: Batch) -> None:
        """Where the values are not known yet, as under `jit`, u is NaN outside instead."""
        if not self._problem.traits.confines_paths:
            return
        is_admitted = _admits(self.field.scheme.problem.without_payoffs, x)
        if not validation.is_traced(is_admitted) and not is_admitted.all():
            raise InputError(
                f"`x` must lie within the reflecting domain, found {brief(x[is_admitted.argmin()])}"
            )


def masked(values: jax.Array, is_kept: jax.Array) -> jax.Array:
    """NaN where a leading entry is not kept, in the derivatives too; false for truth values."""
    is_kept = jnp.expand_dims(is_kept, range(is_kept.ndim, values.ndim))
    return values & is_kept if values.dtype == bool else values * jnp.where(is_kept, 1, jnp.nan)


@jax.jit
def _is_reached(field: Field, reach: Reach, t: jax.Array, x: Batch) -> Batch:
    def at(t: jax.Array, x: jax.Array) -> Array:
        return reach.contains(field.scheme.problem, t, x) & field.can_be_read(t, x)

    return jax.vmap(at, (0 if t.ndim else None, 0))(t, x)


@jax.jit
def _admits(problem: Problem, x: Batch) -> Batch:
    return jax.vmap(lambda x: jnp.asarray(problem.admits(x)))(x)


@functools.partial(jax.jit, static_argnames="name")
@functools.partial(in_small_batches, static=["name"])
def _evaluate(name: str, field: Field, t: jax.Array, x: Batch) -> tuple[Batch, Batch]:
    axes = (0 if t.ndim else None, 0)
    is_inside = jax.vmap(lambda *at: field.is_fitted(*at) & field.can_be_read(*at), axes)(t, x)
    values = is_inside if name == "in_region" else jax.vmap(getattr(field, name), axes)(t, x)
    return values, is_inside
