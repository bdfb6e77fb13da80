"""What the generators share whose linearisation reads ∇²u."""

import functools
from collections.abc import Callable

from dbr_jax.numerics.calculus import finite_or_zero, over_points, value_and_jacobian
from dbr_jax.runtime.arrays import Array, Batch, Jet, Scalar, State, Value
from dbr_jax.runtime.programs import program
from dbr_jax.stepping import hessians
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.stepping.generator import Generator, Linearisation, StepStart
from dbr_jax.stepping.hessians import Stencil
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.value_function import ValueFunction

ERRORS_PER_SPREAD = 6  # An error of z changes sign about this often across the paths.


class SecondOrder(Generator):
    """It is linearised at the start of each step, about u at its end."""

    @property
    def wanted(self) -> hessians.Wanted:
        raise NotImplementedError

    def between(
        self,
        problem: Problem,
        cloud: Cloud | None,
        t: Scalar,
        x: State,
        u: Jet,
        hessian: Array,
        share: Scalar,
    ) -> Linearisation:
        """That share of the way from the process's own step to the linearised one."""
        raise NotImplementedError

    def hessian(self, problem: Problem, u: ValueFunction, stencil: Stencil, x: Batch) -> Batch:
        return hessians.blurred(problem, self.wanted, u, stencil, x)

    def expand(self, problem: Problem, u: Callable[[State], Value], x: State) -> tuple[Jet, Array]:
        y, gradient = value_and_jacobian(u, x)
        hessian = hessians.at_point(problem.chart, self.wanted, u, x)
        return Jet(y, finite_or_zero(gradient)), hessian

    def look_ahead(
        self,
        problem: Problem,
        cloud: Cloud,
        later: ValueFunction,
        stencil: Stencil,
        t: Scalar,
        h: Scalar,
        x: Batch,
    ) -> StepStart:
        hessian = self.hessian(problem, later, stencil, x)
        return _step_starts(problem, cloud, t, h, x, later.expand(x), hessian)

    def steer(
        self,
        problem: Problem,
        cloud: Cloud | None,
        guide: tuple[ValueFunction, Stencil] | None,
        t: Scalar,
        h: Scalar,
        x: Batch,
        shares: Batch,
    ) -> Linearisation:
        """For want of a guide, paths take g for u."""
        if guide is None:
            u, hessian = _expand_terminal(problem, x)
        else:
            u, hessian = guide[0].expand(x), self.hessian(problem, *guide, x)
        return _between(problem.without_payoffs, cloud, t, x, u, hessian, shares)


def _generator(problem: Problem) -> SecondOrder:
    assert isinstance(generator := problem.generator, SecondOrder)
    return generator


@program
def _step_starts(
    problem: Problem, cloud: Cloud, t: Scalar, h: Scalar, x: Batch, u: Jet, hessian: Batch
) -> StepStart:
    def at(x: State, u: Jet, hessian: Array) -> StepStart:
        own = problem.generator.linearise(problem, cloud, t, h, x, u, hessian)[0]
        return StepStart.of(problem, cloud, t, x, u, own)

    return over_points(at)(x, u, hessian)


@program
def _between(problem: Problem, cloud: Cloud | None, t: Scalar, x: Batch, *others: Batch) -> Batch:
    between = functools.partial(_generator(problem).between, problem, cloud, t)
    return over_points(between, x.ndim - 1)(x, *others)


@program
def _expand_terminal(problem: Problem, x: Batch) -> tuple[Jet, Batch]:
    expand = functools.partial(_generator(problem).expand, problem, problem.g)
    return over_points(expand, x.ndim - 1)(x)
