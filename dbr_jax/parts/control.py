"""A `Controlled` process. It is restated as its reference process, and a term of the generator.

An action that moves only the drift is a Girsanov drift θ of the noise: σθ = μ(a) − μ(reference).
The Hamiltonian is then a driver, the best of θ·z + cost, and the rest of the solver sees nothing
new. States that no noise reaches get virtual noises, which only exploring paths feel.

An action that moves the noise is held fixed over each step, whose error is then of first order
(Krylov 1999). The step is that of the process under this action, and the driver gains its cost.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.dynamics.admissible import best_admissible
from dbr_jax.dynamics.base import covariance, in_noise, variances
from dbr_jax.dynamics.channels import Channels, find_channels
from dbr_jax.dynamics.diffusion import General
from dbr_jax.dynamics.hamiltonian import Hamiltonian, Trials
from dbr_jax.equation import Equation, starting_point
from dbr_jax.errors import InputError
from dbr_jax.numerics.calculus import finite_or_zero, value_and_jacobian
from dbr_jax.numerics.estimates import Extrapolation
from dbr_jax.processes import Brownian, Controlled, Diffusion
from dbr_jax.runtime.arrays import (
    ABSENT,
    Array,
    Flag,
    Gradient,
    Jet,
    Noise,
    Scalar,
    State,
    Value,
    Z,
    static,
)
from dbr_jax.stepping import hessians
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.stepping.feynman_kac import LinearDriver
from dbr_jax.stepping.generator import Generator, Linearisation, of_process
from dbr_jax.stepping.part import Part, Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.second_order import ERRORS_PER_SPREAD, SecondOrder
from dbr_jax.tracing.modes import without_unused_steps
from dbr_jax.tracing.traced import SCALAR, Traced, trace

_WORK_PER_EVALUATION = 1.5  # For each state and each entry of the action.
_LEAST_STEPS = 24
_OF_HELD_ACTIONS = Extrapolation(0.9, 0.6)  # Their error is mostly of first order.
_SAMPLES_PER_SEARCH = 6  # A held action is found once for all the inner samples of a point.


class Control(Part, Generator):
    hamiltonian: Hamiltonian

    keyword: ClassVar[str] = "process"
    signed: ClassVar[dict[str, bool]] = {"control": False}

    @classmethod
    def restate(cls, equation: Equation) -> tuple[Equation, Part | None]:
        if not isinstance(equation.process, Controlled):
            return equation, None
        hamiltonian, trials = Hamiltonian.of(equation)
        if hamiltonian.moves_noise:
            return NoiseControl.restated(equation, hamiltonian)
        return DriftControl.restated(equation, hamiltonian, trials)

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        return None

    @property
    def description(self) -> str:
        return "a Controlled `process`"

    def signature_values(self, problem: Problem, point: dict[str, Array]) -> dict[str, Array]:
        """The best action for slopes of two sizes, and what it gains."""
        t = point["t"]
        x = jnp.asarray(point["x"])
        hamiltonian = self.hamiltonian.replace(known=None)  # What a solve learns must not count.
        values = []
        for size in (1, -100):
            gradient = size * jnp.cos(jnp.arange(len(x))) * point["z"][0, 0]
            curvature = (1 - 2 * hamiltonian.maximize) * (1 + jnp.abs(gradient))
            given = (t, x, gradient, curvature if hamiltonian.moves_noise else None)
            values.append(hamiltonian(*given, hamiltonian.best(*given)))
        return {"control": jnp.stack(values)}

    @property
    def searched(self) -> Hamiltonian | None:
        return self.hamiltonian if self.hamiltonian.choices is None else None

    def with_known_actions(self, problem: Problem, known: Array | None) -> Problem:
        own = self.replace(hamiltonian=self.hamiltonian.replace(known=known))
        return problem.replace(parts=tuple(own if p is self else p for p in problem.parts))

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
        total, z = self.under_best(t, x, gradient, hessian, barred)
        return total + self._stated(problem, t, x, y, z)

    def under_best(
        self, t: Scalar, x: State, gradient: Gradient, hessian: Array, barred: Array
    ) -> tuple[Value, Z]:
        """The generator without the driver, and z.

        The action has no derivative, which to first order the Hamiltonian does not notice. On a
        face that holds only with the price of its constraint.
        """
        own = self.hamiltonian
        point = (t, x, gradient[0], hessian[0] if own.moves_noise else None)
        if own.normals is None:
            action, price = jax.lax.stop_gradient(own.best(*jax.lax.stop_gradient(point))), None
        else:
            action, price, _ = best_admissible(own, own.normals, *point)
        leads_out = (barred * own.drift(t, x, action) > 0) & (barred * own.push(t, x, action) > 0)
        action = jnp.where(own.is_bounded(action) & ~leads_out.any(), action, own.reference)
        drift, sigma = own.drift(t, x, action), own.sigma_function(t, x, action)
        total = of_process(drift, sigma, gradient, hessian) + own.cost(t, x, action)
        if price is not None:
            total += price @ (drift - jax.lax.stop_gradient(drift))
        return total, in_noise(sigma, gradient)

    def facing(self, normals: Array) -> Self:
        return self.replace(hamiltonian=self.hamiltonian.replace(normals=normals))

    def can_stay(self, problem: Problem, t: Scalar, x: State, normals: Array) -> Flag:
        own = self.hamiltonian
        hessian = (1 - 2 * own.maximize) * jnp.eye(len(x)) if own.moves_noise else None
        return best_admissible(
            own, normals, t, x, jnp.abs(normals).sum(axis=0) * (2 * own.maximize - 1), hessian
        ).exists

    def tried(self, problem: Problem, t: Scalar, x: State, share: Scalar) -> tuple[State, Array]:
        own = self.hamiltonian
        low, high, inner, _ = own.box
        shares = (share * (1 + 2 * np.arange(len(inner))) ** 2) % 1
        action = inner + (shares - 0.5) * jnp.where(jnp.isfinite(high - low), high - low, 1)
        action = jnp.clip(action, low, high)
        if own.choices is not None:
            action = jnp.asarray(own.choices)[jnp.astype(share * len(own.choices), int)]
        return own.drift(t, x, action), covariance(own.sigma_function(t, x, action), len(x))

    def _stated(self, problem: Problem, t: Scalar, x: State, y: Value, z: Z) -> Value:
        """The user's own driver."""
        return problem.f(t, x, y, z)

    def _search_work(self, problem: Problem) -> float:
        size = problem.dim + len(self.hamiltonian.reference)
        return _WORK_PER_EVALUATION * self.hamiltonian.evaluations * size

    def _require_solution(self, u: Any) -> None:
        if u is None:
            raise InputError(
                "a Controlled `process` follows the learned policy: pass `solution=solve(equation)`"
            )


class DriftControl(Control):
    channels: Channels
    stated_driver: Traced | None
    real_noises: int = static()

    @classmethod
    def restated(
        cls, equation: Equation, hamiltonian: Hamiltonian, trials: Trials
    ) -> tuple[Equation, Self]:
        x0, reference = starting_point(equation), hamiltonian.reference
        channels = find_channels(equation, hamiltonian, trials)
        shape = hamiltonian.sigma_function.shape
        noises, stated = shape[1] if len(shape) == 2 else len(x0), None
        if equation.driver is not None:
            stated = trace("driver", equation.driver, t=(), x=x0.shape, y=(), z=(noises,))
            stated.returning("`driver`", *SCALAR)
        part = cls(hamiltonian, channels, stated, noises)

        def drift(t: Scalar, x: State) -> State:
            return hamiltonian.drift_function(t, x, reference)

        def sigma(t: Scalar, x: State) -> Array:
            own = hamiltonian.sigma_function(t, x, reference)
            if channels.virtual is None:
                return own
            matrix = jnp.diag(jnp.broadcast_to(own, x.shape)) if own.ndim < 2 else own
            return jnp.concatenate([matrix, channels.loadings(own)], axis=1)

        process: Any = Diffusion(drift, sigma)
        functions = (hamiltonian.drift_function, hamiltonian.sigma_function)
        if not any(function.reads(place) for function in functions for place in (0, 1)):
            process = Brownian(sigma(0.0, jnp.asarray(x0)), drift(0.0, jnp.asarray(x0)))
        return dataclasses.replace(
            equation, process=process, driver=without_unused_steps(part._driver)
        ), part

    def with_known_actions(self, problem: Problem, known: Array | None) -> Problem:
        problem = super().with_known_actions(problem, known)
        own = problem.generator
        assert isinstance(own, DriftControl)
        shapes = {"t": (), "x": (problem.dim,), "y": (), "z": (problem.noises,)}
        return problem.replace(driver=trace("driver", without_unused_steps(own._driver), **shapes))

    def stated_f(self, problem: Problem, t: Scalar, x: State, y: Value, z: Z) -> Value:
        plain = self.replace(hamiltonian=self.hamiltonian.replace(known=None))
        return plain._driver(t, x, y[0], z[0]).reshape(1)

    def _driver(self, t: Scalar, x: State, y: Scalar, z: Noise) -> Array:
        hamiltonian, stated = self.hamiltonian, self.stated_driver
        gradient = self.channels.gradient(
            hamiltonian.sigma_function(t, x, hamiltonian.reference), z
        )
        value = hamiltonian(t, x, gradient, None, hamiltonian.best(t, x, gradient, None))
        return (
            value if stated is None else value + stated(t, x, y, z[: self.real_noises]).reshape(())
        )

    def _stated(self, problem: Problem, t: Scalar, x: State, y: Value, z: Z) -> Value:
        stated = self.stated_driver
        return 0 * y if stated is None else stated(t, x, y[0], z[0]).reshape(1)

    def adjusted(self, problem: Problem) -> Problem:
        if self.channels.virtual is None:
            return problem
        return problem.replace(dynamics=problem.dynamics.with_real_noises(self.real_noises))

    def traits(self, problem: Problem) -> Traits:
        return Traits(has_actions=True, work=self._search_work(problem))

    def collects(self, problem: Problem) -> bool:
        return self.stated_driver is None or not self.stated_driver.reads(3)

    def action(self, problem: Problem, u: Callable[[State], Value], t: Scalar, x: State) -> Array:
        return self.hamiltonian.best(t, x, finite_or_zero(jax.jacrev(u)(x)[0]), None)

    def follow(
        self, problem: Problem, u: Callable[[State], Value] | None, t: Scalar, x: State, y: Value
    ) -> tuple[Linearisation, LinearDriver]:
        self._require_solution(u)
        assert u is not None
        hamiltonian, action = self.hamiltonian, self.action(problem, u, t, x)
        to_gradient = functools.partial(
            self.channels.gradient, hamiltonian.sigma_function(t, x, action)
        )
        z = jnp.zeros((1, problem.noises))
        (drift,) = jax.linear_transpose(to_gradient, z[0])(hamiltonian.push(t, x, action))

        def f(y: Value, z: Z) -> Value:
            cost = hamiltonian.cost(t, x, action).reshape(1)
            stated = self.stated_driver
            return cost if stated is None else cost + stated(t, x, y[0], z[0, : self.real_noises])

        return Linearisation(drift, ABSENT), LinearDriver.of(f, y, z)._replace(drift=drift)


class UnderAction(General):
    """The traced coefficients of `General` are those of the reference action."""

    hamiltonian: Hamiltonian | None = None
    action: Array = ABSENT

    def drift(self, t: Scalar, x: State) -> State:
        assert self.hamiltonian is not None
        return self.hamiltonian.drift(t, x, self.action)

    def sigma(self, t: Scalar, x: State) -> Array:
        assert self.hamiltonian is not None
        return self.hamiltonian.sigma_function(t, x, self.action)


class HeldAction(Linearisation):
    action: Array
    hessian: Array  # (d,) or (d, d): for which it is the best.
    exists: Array  # Otherwise it is the reference action.

    @property
    def is_proper(self) -> Array:
        return self.exists

    def enter(self, problem: Problem) -> Problem:
        own, hamiltonian = problem.dynamics, _control(problem).hamiltonian
        assert isinstance(own, General)
        fields = (own.noises, own.drift_function, own.sigma_function, None, own.positive_states)
        return problem.replace(dynamics=UnderAction(*fields, hamiltonian, self.action))

    def remainder(
        self, problem: Problem, t: Scalar, x: State, y: Value, gradient: Gradient
    ) -> Value:
        cost = _control(problem).hamiltonian.cost(t, x, self.action)
        return cost + super().remainder(self.enter(problem), t, x, y, gradient)

    def second_differences(
        self, problem: Problem, t: Scalar, x: State, u: Jet, along: Noise, errors: Jet
    ) -> Array:
        """With what the action loses for errors of the gradient and the Hessian along ∇u."""
        local, hamiltonian = self.enter(problem), _control(problem).hamiltonian
        slope = finite_or_zero(u.gradient[0] / jnp.linalg.norm(local.dynamics.z(t, x, u.gradient)))
        curvature = slope**2 if self.hessian.ndim == 1 else jnp.outer(slope, slope)
        curvature *= ERRORS_PER_SPREAD / jnp.sqrt(problem.settling)

        def loss(size: Scalar) -> Scalar:
            given = (t, x, u.gradient[0] + size * slope, self.hessian - size * curvature)
            best = hamiltonian.best(*given, near=self.action)
            gain = hamiltonian(*given, best) - hamiltonian(*given, self.action)
            return jnp.where(hamiltonian.is_bounded(best) & self.exists, gain, 0)

        losses = finite_or_zero(jax.vmap(loss)(errors.gradient * jnp.array([-1, 1])))
        of_driver = super().second_differences(local, t, x, u, along, errors)
        return jnp.concatenate([of_driver, losses.mean().reshape(1, 1)])


class NoiseControl(Control, SecondOrder):
    @classmethod
    def restated(cls, equation: Equation, hamiltonian: Hamiltonian) -> tuple[Equation, Self]:
        process = Diffusion(
            lambda t, x: hamiltonian.drift_function(t, x, hamiltonian.reference),
            lambda t, x: hamiltonian.sigma_function(t, x, hamiltonian.reference),
        )
        return dataclasses.replace(equation, process=process), cls(hamiltonian)

    def traits(self, problem: Problem) -> Traits:
        return Traits(
            has_actions=True,
            confines_paths=True,
            reads_solution=True,
            extends_generator=True,
            extrapolation=_OF_HELD_ACTIONS,
            least_steps=_LEAST_STEPS,
            least_rough_steps=2 * _LEAST_STEPS,
            work=self._search_work(problem) / _SAMPLES_PER_SEARCH,
            hessian_entries=0 if self.wanted.diagonal else problem.dim**2,
        )

    @property
    def wanted(self) -> hessians.Wanted:
        shape = self.hamiltonian.sigma_function.shape
        return hessians.Wanted(diagonal=len(shape) < 2 or shape[0] == 1, exact=True)

    def action(self, problem: Problem, u: Callable[[State], Value], t: Scalar, x: State) -> Array:
        return self._hold(problem, t, x, *self.expand(problem, u, x)).action

    def linearise(
        self,
        problem: Problem,
        cloud: Cloud | None,
        t: Scalar,
        h: Scalar,
        x: State,
        u: Jet,
        hessian: Array | None,
    ) -> tuple[Linearisation, LinearDriver]:
        assert hessian is not None
        own = self._hold(problem, t + h / 2, x, u, hessian, cloud)
        driver = LinearDriver.at(
            problem, t, x, u.value, own.enter(problem).dynamics.z(t, x, u.gradient)
        )
        driver = driver._replace(source=driver.source + self.hamiltonian.cost(t, x, own.action))
        return own.replace(drift=driver.drift, rate=driver.own_rate), driver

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
        own = self._hold(problem, t, x, u, hessian, cloud)
        low, high = self.hamiltonian.box[:2]
        action = own.action + (1 - share) * (self.hamiltonian.reference - own.action)
        if self.hamiltonian.choices is not None:
            action = jnp.where(share > 0.5, own.action, self.hamiltonian.reference)
        return own.replace(action=jnp.clip(action, low, high))

    def follow(
        self, problem: Problem, u: Callable[[State], Value] | None, t: Scalar, x: State, y: Value
    ) -> tuple[Linearisation, LinearDriver]:
        self._require_solution(u)
        assert u is not None
        jet, hessian = self.expand(problem, u, x)
        own, driver = self.linearise(problem, None, t, 0.0, x, jet._replace(value=y), hessian)
        return own, driver._replace(drift=0 * driver.drift)

    def at_terminal(self, problem: Problem, t: Scalar, x: State, y: Value | None) -> Value:
        u, hessian = self.expand(problem, problem.g, x)
        own = self._hold(problem, t, x, u, hessian)
        given = (t, x, u.gradient[0], hessian[0])
        z = own.enter(problem).dynamics.z(t, x, u.gradient)
        f = problem.f(t, x, u.value if y is None else y, z)
        return f + u.gradient @ problem.dynamics.drift(t, x) + self.hamiltonian(*given, own.action)

    def generator_term(
        self, problem: Problem, u: Callable[[State], Value], t: Scalar, x: State
    ) -> Value:
        (y, gradient), hessian = value_and_jacobian(u, x), jax.hessian(u)(x)
        own = self._hold(problem, t, x, Jet(y, gradient), hessian)
        given = (t, x, gradient[0], hessian[0])
        reference, hamiltonian = self.hamiltonian.reference, self.hamiltonian
        gain = hamiltonian(*given, own.action) - hamiltonian(*given, reference)
        drivers = [
            problem.f(t, x, y, p.dynamics.z(t, x, gradient)) for p in (own.enter(problem), problem)
        ]
        return gain + hamiltonian.cost(t, x, reference) + drivers[0] - drivers[1]

    def _hold(
        self,
        problem: Problem,
        t: Scalar,
        x: State,
        u: Jet,
        hessian: Array,
        cloud: Cloud | None = None,
    ) -> HeldAction:
        """The action has no derivative, which to first order its value does not notice."""
        hamiltonian = self.hamiltonian
        point = jax.lax.stop_gradient((t, x, u.gradient[0], hessian[0]))
        action = hamiltonian.best(*point)
        noise = variances(hamiltonian.sigma_function(t, x, action), len(x))
        most = jnp.inf if cloud is None else cloud.most_variance(problem.settling)
        exists = hamiltonian.is_bounded(action) & (noise <= most).all()
        action = jnp.where(exists, action, hamiltonian.reference)
        return HeldAction(jnp.zeros(problem.noises), jnp.zeros(1), action, hessian[0], exists)


def _control(problem: Problem) -> Control:
    assert isinstance(control := problem.generator, Control)
    return control
