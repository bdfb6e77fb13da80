"""Finds the faces that `inside` has joined with a minimum, since corners need them apart."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.runtime.devices import at_once
from dbr_jax.runtime.programs import program
from dbr_jax.tracing.interpreter import Evaluation, Jaxpr, Step, primitives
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
        (result,) = _Choices().read(inside.program.jaxpr, [*inside.numbers, x])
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


def _chooses(program: Jaxpr) -> bool:
    return not (_REDUCTIONS | _PAIRS).isdisjoint(primitives(program))


class _Choices(Evaluation):
    """Computes arrays, but keeps all the members of each minimum or maximum."""

    def call(self, step: Step, body: Jaxpr, inputs: list[Any]) -> list[Any]:
        """A call that chooses nothing stays whole, and so keeps any rule for its derivative."""
        return self.read(body, inputs) if _chooses(body) else self.primitive(step, inputs)

    def primitive(self, step: Step, inputs: list[Any]) -> list[Any]:
        if step.name in _REDUCTIONS and not step.outputs[0].shape:
            return [_Choice(_members(inputs[0]).reshape(-1))]
        if step.name in _PAIRS:
            spread = jax.vmap(lambda member: jnp.broadcast_to(member, step.outputs[0].shape))
            return [_Choice(jnp.concatenate([spread(_members(value)) for value in inputs]))]
        axes = [0 if isinstance(value, _Choice) else None for value in inputs]
        if 0 not in axes:
            return step(*inputs)
        arrays = [value.members if isinstance(value, _Choice) else value for value in inputs]
        return [_Choice(result) for result in jax.vmap(step, axes)(*arrays)]


def _members(value: Any) -> jax.Array:
    return value.members if isinstance(value, _Choice) else jnp.asarray(value)[None]
