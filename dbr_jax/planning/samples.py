"""The equation's coefficients and their slopes at many points. Slopes in x refer to the chart."""

import functools
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.dynamics.base import Dynamics
from dbr_jax.numerics.calculus import value_and_jacobian
from dbr_jax.runtime import devices
from dbr_jax.runtime.arrays import TINY64, Array, Batch, Scalar, State, Tree, Value, Z
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import Program, program
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.problem import Problem
from dbr_jax.tracing.traced import Role


class _Results:
    """Each is read from the device when it is first asked for, unless it `stays`."""

    def __init__(self, arrays: Sequence[Array], stays: bool = False) -> None:
        self._arrays, self._stays = dict(zip(self.__annotations__, arrays, strict=True)), stays

    def __getattr__(self, name: str) -> Array:
        if name not in self.__annotations__:
            raise AttributeError(name)
        if not self._stays:
            self._arrays[name] = fetch(self._arrays[name])
        return self._arrays[name]


class Sampled(_Results):
    value: np.ndarray  # (points, values)
    slope: np.ndarray  # (points, values, d)
    z: np.ndarray  # (points, values, m): the slope in the noise.


class SampledDriver(_Results):
    """For separate components, each has only its own column of `in_y` and of `in_z`."""

    value: np.ndarray
    slope: np.ndarray
    squared_z: np.ndarray  # (points, n): of the slope in the noise.
    in_t: np.ndarray
    in_y: np.ndarray
    in_z: np.ndarray

    @property
    def own_rates(self) -> np.ndarray:
        """(points, n): the diagonal of ∂f/∂y."""
        rates = known(self.in_y)
        return rates[..., 0] if rates.shape[2] == 1 else np.einsum("pii->pi", rates)

    def rates_less(self, own: np.ndarray) -> np.ndarray:
        """∂f/∂y, less this on its diagonal."""
        rates = known(self.in_y)
        return rates - own[..., None] * (1 if rates.shape[2] == 1 else np.eye(rates.shape[2]))


class SampledProcess(_Results):
    chart: np.ndarray
    unit: np.ndarray
    mixture: np.ndarray  # (points, 2): of the entries of μ, and of those of σ.
    is_noisy: np.ndarray  # (points, d): the states that noise moves.


Results = TypeVar("Results", bound=_Results)


class CoefficientSamples:
    """At points with one row each. A function is evaluated when it is first asked for."""

    def __init__(self, placed: Problem, *point: Batch, stays: bool = False) -> None:
        """With `stays`, points and results may remain on an accelerator."""
        self._problem, self._stays = placed, stays and devices.is_accelerated()
        self.t, self.x, self.y, self.z = (
            array.astype(placed.x0.dtype, copy=False) for array in point
        )

    def at(self, stays: bool = False, /, **changed: Array) -> "CoefficientSamples":
        point = (changed.get(name, getattr(self, name)) for name in "txyz")
        return CoefficientSamples(self._problem, *point, stays=stays)

    @functools.cached_property
    def terminal(self) -> Sampled:
        return self._evaluate(Sampled, _terminal, self._problem)

    @functools.cached_property
    def reward(self) -> Sampled:
        """That for stopping, if there is one; then what any constraint makes of y."""
        traits = self._problem.traits
        is_given = traits.stops or traits.constrains
        return self._evaluate(Sampled, _reward, self._problem) if is_given else self._none

    @functools.cached_property
    def others(self) -> Sampled:
        """Any whole generator for u = g, the data on a boundary, and rates of random moves."""
        return (
            self._evaluate(Sampled, _others, self._generator)
            if self._problem.extensions
            else self._none
        )

    @functools.cached_property
    def driver(self) -> SampledDriver:
        return self._evaluate(SampledDriver, _driver, self._generator)

    @functools.cached_property
    def process(self) -> SampledProcess:
        return self._evaluate(SampledProcess, _process, self._problem.without_payoffs)

    def level_changes(self, drifts: np.ndarray) -> np.ndarray:
        """How fast each of these drifts of the noise changes the level of each face."""
        z = drifts[:, None].astype(self.z.dtype)
        return fetch(_level_changes(self._problem.without_payoffs, self.t, self.x, self.y, z))

    def begin(self, *names: str) -> "CoefficientSamples":
        """Sets these going, so that the host waits once for them all."""
        for name in names:
            getattr(self, name)
        return self

    @property
    def _generator(self) -> Problem:
        problem = self._problem
        return problem if problem.traits.reads_solution else problem.without_payoffs

    @property
    def _none(self) -> Sampled:
        shapes = ((), self.x.shape[1:], self.z.shape[2:])
        return Sampled([np.zeros((len(self.x), 0, *shape), self.x.dtype) for shape in shapes])

    def _evaluate(self, kind: type[Results], function: Program, problem: Problem) -> Results:
        return kind(function(problem, self.t, self.x, self.y, self.z), self._stays)


def known(slopes: np.ndarray) -> np.ndarray:
    return np.nan_to_num(slopes.astype(float), posinf=0, neginf=0)


def noises_along(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """For each direction in the chart, the noise that moves x0 along it most: of unit length."""
    noises = known(fetch(_noises_along(*LOCAL.put((problem.dynamics, problem.x0, rows)))))
    return noises / (np.linalg.norm(noises, axis=1, keepdims=True) + TINY64)


@program
def _noises_along(dynamics: Dynamics, x: State, rows: Array) -> Array:
    return dynamics.z(0.0, x, rows / dynamics.chart.unit(x)[None])


def _at_points(function: Tree) -> Program:
    return program(jax.vmap(function, in_axes=(None, 0, 0, 0, 0)))


def _sampled(problem: Problem, t: Scalar, x: State, function: Tree) -> tuple[Array, ...]:
    value, gradient = value_and_jacobian(function, x)
    return value, gradient * problem.chart.unit(x)[None], problem.dynamics.z(t, x, gradient)


@_at_points
def _terminal(problem: Problem, t: Scalar, x: State, y: Value, z: Z) -> Tree:
    return _sampled(problem, t, x, problem.g)


@_at_points
def _reward(problem: Problem, t: Scalar, x: State, y: Value, z: Z) -> Tree:
    def values(x: State) -> Array:
        decided = problem.decide(problem.choice(Instant(t, may_stop=True), x), y)
        traits = problem.traits
        return jnp.concatenate(
            [problem.reward(t, x)] * traits.stops + [decided] * traits.constrains
        )

    return _sampled(problem, t, x, values)


@_at_points
def _others(problem: Problem, t: Scalar, x: State, y: Value, z: Z) -> Tree:
    def others(x: State) -> Array:
        whole = problem.generator.at_terminal(problem, t, x, None)
        values = [
            f.traced(t, x, *(y.reshape(aval.shape) for aval in f.traced.inputs[2:])).reshape(-1)
            for f in problem.functions
            if f.role in (Role.FLUX, Role.EXIT_VALUE, Role.RATE)
        ]
        return jnp.concatenate([x[:0] if whole is None else whole, *values])

    return _sampled(problem, t, x, others)


@_at_points
def _driver(problem: Problem, t: Scalar, x: State, y: Value, z: Z) -> Tree:
    if problem.has_separate_components:
        value, push = jax.linearize(lambda t, y: problem.f(t, x, y, z), t, y)
        in_t, in_y = push(jnp.ones_like(t), 0 * y), push(0 * t, jnp.ones_like(y))[:, None]
        in_x = value_and_jacobian(lambda x: problem.f(t, x, y, z), x).gradient
        in_z = jnp.zeros_like(z)[:, None]
    else:
        value, (in_t, in_x, in_y, in_z) = value_and_jacobian(lambda p: problem.f(*p), (t, x, y, z))
    if problem.traits.reads_solution:
        in_y = jax.jacrev(problem.generator.at_terminal, 3)(problem, t, x, y)
    squared_z = jnp.sum(problem.dynamics.z(t, x, in_x) ** 2, axis=1)
    return value, in_x * problem.chart.unit(x)[None], squared_z, in_t, in_y, in_z


@_at_points
def _level_changes(problem: Problem, t: Scalar, x: State, y: Value, z: Z) -> Tree:
    return jax.jvp(problem.levels, (x,), (problem.dynamics.diffuse(t, x, z[0]),))[1]


@_at_points
def _process(problem: Problem, t: Scalar, x: State, y: Value, z: Z) -> Tree:
    dynamics = problem.dynamics
    states, noises = (1.5 + np.cos(np.arange(n)) for n in (len(x), problem.noises))
    noise = dynamics.diffuse(t, x, jnp.asarray(noises))
    mixture = jnp.stack([dynamics.drift(t, x), noise]) @ states
    return problem.chart(x), problem.chart.unit(x), mixture, noise != 0
