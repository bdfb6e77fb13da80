"""A `Controlled` system. Each component is a regime, with its own best action.

The process's functions may return one row for each regime. The driver couples the regimes, and a
path changes its own at the rates ∂f/∂y.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.dynamics.base import in_noise
from dbr_jax.dynamics.hamiltonian import Hamiltonian, sigma_of
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError
from dbr_jax.numerics.calculus import finite_or_zero, value_and_jacobian
from dbr_jax.parts.control import Control, HeldAction
from dbr_jax.parts.infinite_horizon import first_guess
from dbr_jax.processes import Controlled, Diffusion
from dbr_jax.runtime.arrays import ABSENT, Array, Gradient, Index, Scalar, State, Value, Z
from dbr_jax.stepping.feynman_kac import LinearDriver
from dbr_jax.stepping.generator import Linearisation, of_process
from dbr_jax.stepping.part import Part, Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.tracing.traced import trace


class Regimes(Control):
    @classmethod
    def restate(cls, equation: Equation) -> tuple[Equation, Part | None]:
        if not isinstance(equation.process, Controlled) or not (shape := _shape_of_u(equation)):
            return equation, None
        hamiltonian, driver = Hamiltonian.of(equation, shape[0])[0], equation.driver
        process = Diffusion(
            lambda t, x: hamiltonian.drift_function(t, x, hamiltonian.reference),
            lambda t, x: hamiltonian.sigma_function(t, x, hamiltonian.reference),
        )

        def shaped(t: Scalar, x: State, y: Value, z: Z) -> Value:
            """Without a terminal condition, the shape of u is read from the driver."""
            return jnp.zeros(shape) + (0.0 if driver is None else driver(t, x, y, z))

        return dataclasses.replace(equation, process=process, driver=shaped), cls(hamiltonian)

    @property
    def description(self) -> str:
        return "a Controlled system"

    def traits(self, problem: Problem) -> Traits:
        moves_noise = self.hamiltonian.moves_noise
        is_matrix = len(self.hamiltonian.sigma_function.shape) == 2
        return Traits(
            has_actions=True,
            mixes_components=True,
            reads_solution=moves_noise,
            extends_generator=True,
            needs_collocation=True,
            work=self._search_work(problem) * problem.outputs,
            hessian_entries=problem.dim**2 * (moves_noise and is_matrix),
        )

    def signature_values(self, problem: Problem, point: dict[str, Array]) -> dict[str, Array]:
        def of_regime(regime: Index) -> Array:
            return Control.signature_values(self.in_regime(regime), problem, point)["control"]

        return {"control": jax.vmap(of_regime)(jnp.arange(problem.outputs)).ravel()}

    def in_regime(self, regime: Index) -> Self:
        return self.replace(hamiltonian=self.hamiltonian.in_regime(regime))

    def sigma(self, problem: Problem, t: Scalar, x: State) -> Array:
        return self.hamiltonian.sigma_function(t, x, self.hamiltonian.reference)

    def whole(
        self,
        problem: Problem,
        t: Scalar,
        x: State,
        y: Value,
        gradient: Gradient,
        hessian: Array,
        barred: Array,
    ) -> Value:
        def of_regime(regime: Index, gradient: Gradient, hessian: Array) -> tuple[Value, Z]:
            return self.in_regime(regime).under_best(t, x, gradient, hessian, barred)

        total, z = jax.vmap(of_regime)(jnp.arange(len(y)), gradient[:, None], hessian[:, None])
        return total[:, 0] + problem.f(t, x, y, z[:, 0])

    def tried(self, problem: Problem, t: Scalar, x: State, share: Scalar) -> tuple[State, Array]:
        regime, share = jnp.divmod(share * problem.outputs, 1)
        return Control.tried(self.in_regime(regime.astype(int)), problem, t, x, share)

    def action(self, problem: Problem, u: Callable[[State], Value], t: Scalar, x: State) -> Array:
        regimes = jnp.arange(problem.outputs)
        return jax.vmap(lambda regime: self.in_regime(regime)._own_action(u, t, x))(regimes)

    def follow(
        self, problem: Problem, u: Callable[[State], Value] | None, t: Scalar, x: State, y: Value
    ) -> tuple[Linearisation, LinearDriver]:
        """In its own regime. A path has no weight in the others, so their cost does not count."""
        self._require_solution(u)
        assert u is not None
        action, z = self._own_action(u, t, x), jnp.zeros((len(y), problem.noises))
        cost = self.hamiltonian.cost(t, x, action)
        driver = LinearDriver.of(lambda y, z: cost + problem.f(t, x, y, z), y, z)
        held = HeldAction(z[0], ABSENT, action, ABSENT, jnp.asarray(True))
        return held, driver._replace(slope=None, drift=z[0])

    def generator_term(
        self, problem: Problem, u: Callable[[State], Value], t: Scalar, x: State
    ) -> Value:
        (y, gradient), hessian = value_and_jacobian(u, x), jax.hessian(u)(x)
        drift, sigma = problem.dynamics.drift(t, x), problem.dynamics.sigma(t, x)
        plain = of_process(drift, sigma, gradient, hessian)
        plain += problem.f(t, x, y, in_noise(sigma, gradient))
        return self.whole(problem, t, x, y, gradient, hessian, 0 * x) - plain

    def _own_action(self, u: Callable[[State], Value], t: Scalar, x: State) -> Array:
        own = self.hamiltonian
        slope = jax.grad(lambda x: u(x)[own.regime])
        hessian = finite_or_zero(jax.jacfwd(slope)(x)) if own.moves_noise else None
        action = own.best(t, x, finite_or_zero(slope(x)), hessian)
        return jnp.where(own.is_bounded(action), action, own.reference)


def _shape_of_u(equation: Equation) -> tuple[int, ...]:
    process, dim = equation.process, equation.dim
    assert isinstance(process, Controlled)
    if equation.terminal is not None:
        return trace("terminal", equation.terminal, x=(dim,)).shape
    given: dict[str, Any] = {"t": (), "x": (dim,), "a": np.shape(process.actions()[0])}
    cost = trace("cost", process.cost or (lambda t, x, a: 0.0), **given)
    if np.prod(cost.shape) > 1:
        return cost.shape

    def suits_driver(shape: tuple[int, ...]) -> bool:
        if equation.driver is None:
            return True
        try:
            noises = sigma_of(process, given, shape[0] if shape else 0)[1]
            driver = trace("driver", equation.driver, t=(), x=(dim,), y=shape, z=(*shape, noises))
        except InputError:
            return False
        return np.prod(driver.shape) == np.prod(shape)

    return trace("terminal", first_guess(equation, suits_driver), x=(dim,)).shape
