"""Finds the faces that `inside` has joined with a minimum, since corners need them apart."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from dbr_jax import validation
from dbr_jax.runtime.devices import at_once
from dbr_jax.runtime.programs import program
from dbr_jax.tracing.traced import Traced, trace

_REDUCTIONS, _PAIRS = {"reduce_min", "reduce_max"}, {"min", "max"}
_POINTS, _MOST_NUMBERS = 256, 2**24


class _Choice(NamedTuple):
    """An array that is one of `members`, along their first axis, by a minimum or a maximum."""

    members: jax.Array


def with_faces_apart(inside: Traced, x0: np.ndarray) -> Traced:
    """A function with one level for each face, whose least is that of `inside`."""
    if not _chooses(inside.program.jaxpr):
        return inside

    def levels(x: jax.Array) -> jax.Array:
        (result,) = _run(inside.program.jaxpr, [*inside.numbers, x])
        return jnp.ravel(result.members if isinstance(result, _Choice) else result)

    try:
        apart = trace("inside", levels, x=x0.shape)
    except Exception:  # Some operation joins several choices.
        return inside
    # A union of domains also takes a maximum. Its members are no faces, which the values show.
    random = np.random.default_rng(0)
    count = min(_POINTS, 1 + _MOST_NUMBERS // len(x0))
    reach = (np.abs(x0).max() or 1) * 10 ** random.uniform(-2, 2, (count, 1))
    x = x0 + reach * random.normal(size=(count, len(x0)))
    plain = validation.primal("inside", (inside, apart))
    with at_once():
        whole, parts = jax.device_get(_least(plain, x))
    return apart if np.allclose(whole, parts, rtol=1e-4, atol=0, equal_nan=True) else inside


@program
def _least(functions: Sequence[Traced], x: jax.Array) -> list[jax.Array]:
    return [jax.vmap(function)(x).reshape(len(x), -1).min(axis=1) for function in functions]


def _chooses(jaxpr: Any) -> bool:
    return any(
        step.primitive.name in _REDUCTIONS | _PAIRS
        or any(map(_chooses, core.jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )


def _run(jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return known[atom] if isinstance(atom, core.Var) else atom.val

    for step in jaxpr.eqns:
        values = [read(atom) for atom in step.invars]
        if step.primitive.name == "jit":
            inner = step.params["jaxpr"]
            results = _run(inner.jaxpr, [*inner.consts, *values])
        else:
            results = _apply(jaxpr, step, values)
        known.update(zip(step.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(jaxpr: Any, step: Any, values: list[Any]) -> list[Any]:
    name, shape = step.primitive.name, step.outvars[0].aval.shape
    members = [v.members if isinstance(v, _Choice) else jnp.asarray(v)[None] for v in values]
    if name in _REDUCTIONS and not shape:
        return [_Choice(members[0].reshape(-1))]
    if name in _PAIRS:
        alike = [jax.vmap(lambda a: jnp.broadcast_to(a, shape))(m) for m in members]
        return [_Choice(jnp.concatenate(alike))]
    slots = [core.Var(atom.aval) for atom in step.invars]
    single = jaxpr.replace(
        constvars=[], invars=slots, eqns=[step.replace(invars=slots)], outvars=step.outvars
    )

    def evaluate(*arrays: Any) -> list[Any]:
        return jax.core.eval_jaxpr(single, (), *arrays)

    axes = [0 if isinstance(value, _Choice) else None for value in values]
    if 0 not in axes:
        return evaluate(*values)
    arrays = [value.members if isinstance(value, _Choice) else value for value in values]
    return [_Choice(result) for result in jax.vmap(evaluate, axes)(*arrays)]
