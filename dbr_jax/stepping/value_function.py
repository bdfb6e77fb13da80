"""u at one time, for batches of points, as a chain of programs.

The model and the user's functions meet only here, by the chain rule: each link sees the next as
its expansion to first order, and second derivatives pass as Hessian–vector products.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import jax
import jax.numpy as jnp

from dbr_jax.numerics.calculus import (
    affine,
    finite_or_zero,
    over_points,
    pull_rows,
    value_and_jacobian,
)
from dbr_jax.runtime.arrays import ABSENT, Array, Batch, Jet, Node, Scalar, State, Tree, Value
from dbr_jax.runtime.programs import Program, program
from dbr_jax.stepping.crossing import Instant

if TYPE_CHECKING:
    from dbr_jax.stepping.problem import Problem


class ValueFunction(Protocol):
    """Every array has the leading axes of x."""

    def value(self, x: Batch) -> Batch: ...

    def expand(self, x: Batch) -> Jet: ...

    def curvature(self, x: Batch, rows: Batch) -> Batch:
        """For `rows` (k, n, d), the gradients in x of their products with ∇u, (k, d)."""
        ...


def evaluate(u: ValueFunction, x: Batch, with_gradient: bool) -> Jet:
    return u.expand(x) if with_gradient else Jet(u.value(x), ABSENT)


class Pointwise(Node):
    """A `ValueFunction` from a JAX function of one point. `name` starts its programs' names."""

    name: ClassVar[str]

    def __call__(self, x: Tree) -> Value:
        raise NotImplementedError

    def value(self, x: Batch) -> Batch:
        return _named(self.name, _value)(self, x)

    def expand(self, x: Batch) -> Jet:
        return _named(self.name, _expand)(self, x)

    def curvature(self, x: Batch, rows: Batch) -> Batch:
        return _named(self.name, _curvature)(self, x, rows)


class Terminal(Pointwise):
    g: Callable[[State], Array]
    name: ClassVar[str] = "terminal"

    def __call__(self, x: State) -> Value:
        return self.g(x).reshape(-1)


class Link(Node):
    """User code around another function: u(x) = `outer`(x, v(`inner`(x)))."""

    def inner(self, x: State) -> Tree:
        raise NotImplementedError

    def outer(self, x: State, value: Value) -> Value:
        return value

    def __call__(self, v: Callable[[Tree], Value], x: State) -> Value:
        return self.outer(x, v(self.inner(x)))


class AtInstant(Link):
    """From u just after an instant to u just before it."""

    problem: Problem
    instant: Instant

    def inner(self, x: State) -> State:
        return self.problem.cross(self.instant, x).x

    def outer(self, x: State, value: Value) -> Value:
        return self.problem.value_before(self.instant, self.problem.cross(self.instant, x), value)


@dataclasses.dataclass(frozen=True)
class Composite:
    link: Link
    rest: ValueFunction
    moves: bool = True  # Otherwise `link.inner` is known to be the identity.

    def value(self, x: Batch) -> Batch:
        return _link_value(self.link, x, self.rest.value(self._inner(x)))

    def expand(self, x: Batch) -> Jet:
        return _link_expand(self.link, x, self.rest.expand(self._inner(x)))

    def curvature(self, x: Batch, rows: Batch) -> Batch:
        inner = self._inner(x)
        direct, inner_rows = _link_curvature(self.link, x, self.rest.expand(inner), rows)
        return _link_pull(self.link, x, direct, self.rest.curvature(inner, inner_rows))

    def _inner(self, x: Batch) -> Tree:
        return _link_inner(self.link, x) if self.moves else x


@dataclasses.dataclass(frozen=True)
class Blend:
    """(1 − lateness) · early + lateness · late."""

    early: ValueFunction
    late: ValueFunction
    shares: tuple[Scalar, Scalar]

    def value(self, x: Batch) -> Batch:
        return combine(self.shares, (self.early.value(x), self.late.value(x)))

    def expand(self, x: Batch) -> Jet:
        return combine(self.shares, (self.early.expand(x), self.late.expand(x)))

    def curvature(self, x: Batch, rows: Batch) -> Batch:
        return combine(self.shares, (self.early.curvature(x, rows), self.late.curvature(x, rows)))


@program
def combine(factors: tuple[Scalar, Scalar], terms: tuple[Tree, Tree]) -> Tree:
    return jax.tree.map(lambda first, second: factors[0] * first + factors[1] * second, *terms)


@functools.cache
def _named(prefix: str, function: Callable[..., Any]) -> Program:
    def named(*arguments: Any) -> Any:
        return function(*arguments)

    named.__name__ = named.__qualname__ = prefix + function.__name__
    return program(named)


def _over(function: Callable[..., Tree], x: Tree, *others: Tree) -> Tree:
    return over_points(function, jax.tree.leaves(x)[0].ndim - 1)(x, *others)


def _value(u: Pointwise, x: Batch) -> Batch:
    return _over(u, x)


def _expand(u: Pointwise, x: Batch) -> Jet:
    return _over(functools.partial(_finite_jet, u), x)


def _curvature(u: Pointwise, x: Batch, rows: Batch) -> Batch:
    def at(x: Tree, rows: Tree) -> Tree:
        pullback = jax.vjp(lambda x: value_and_jacobian(u, x).gradient, x)[1]
        return finite_or_zero(pull_rows(pullback, rows)[0])

    return _over(at, x, rows)


def _finite_jet(u: Callable[[Tree], Value], x: Tree) -> Jet:
    value, gradient = value_and_jacobian(u, x)
    return Jet(value, finite_or_zero(gradient))


@program
def _link_inner(link: Link, x: Batch) -> Tree:
    return _over(link.inner, x)


@program
def _link_value(link: Link, x: Batch, value: Batch) -> Batch:
    return _over(link.outer, x, value)


@program
def _link_expand(link: Link, x: Batch, rest: Jet) -> Jet:
    return _over(lambda x, rest: _finite_jet(_linked(link, rest), x), x, rest)


@program
def _link_curvature(link: Link, x: Batch, rest: Jet, rows: Batch) -> tuple[Batch, Batch]:
    """The part that holds the rest's gradient fixed, and the rows for the rest's own curvature."""

    def at(x: State, rest: Jet, rows: Array) -> Tree:
        def gradient(x: State, of_rest: Tree) -> Array:
            return value_and_jacobian(_linked(link, Jet(rest.value, of_rest)), x).gradient

        return finite_or_zero(pull_rows(jax.vjp(gradient, x, rest.gradient)[1], rows))

    return _over(at, x, rest, rows)


@program
def _link_pull(link: Link, x: Batch, direct: Batch, rows: Batch) -> Batch:
    def at(x: State, direct: Array, rows: Tree) -> Array:
        return direct + finite_or_zero(pull_rows(jax.vjp(link.inner, x)[1], rows)[0])

    return jnp.asarray(_over(at, x, direct, rows))


def _linked(link: Link, rest: Jet) -> Callable[[State], Value]:
    return functools.partial(link, functools.partial(affine, rest))
