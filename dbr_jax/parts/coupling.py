"""An equation whose process depends on its solution: a `Coupled` one, or a `hessian_driver`.

Write the whole PDE as u_t + G(t, x, u, q, H) = 0, with q and H the first and second derivatives of
u in the chart. At each point, ∂G/∂q is a drift and ∂G/∂H half a covariance. A step takes that
Gaussian, and leaves the rest of G to the driver. The rest is stationary in H, so H is read once
for each step, and its errors count only squared.
"""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.dynamics.base import variances
from dbr_jax.dynamics.coupled import CoupledDynamics
from dbr_jax.dynamics.exact import gaussian_in_chart
from dbr_jax.equation import Equation, starting_point
from dbr_jax.errors import InputError
from dbr_jax.numerics.calculus import finite_or_zero, finite_slope, value_and_jacobian
from dbr_jax.numerics.estimates import Extrapolation
from dbr_jax.runtime.arrays import (
    ROUNDING,
    TINY,
    Array,
    Batch,
    Gradient,
    Jet,
    Noise,
    Scalar,
    State,
    Value,
    Z,
    static,
)
from dbr_jax.runtime.devices import at_once, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping import hessians
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.stepping.feynman_kac import LinearDriver
from dbr_jax.stepping.generator import Linearisation, second_differences
from dbr_jax.stepping.part import Part, Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.second_order import ERRORS_PER_SPREAD, SecondOrder
from dbr_jax.tracing.traced import SCALAR, Role, Traced, UserFunction, trace

_TRIED_HESSIANS = 96  # On which a driver must ignore all but the diagonal.
_LEAST_STEPS = 24  # Their error is of first order too, and twice as large at a kink of g.
_WORK_FACTOR = 1.5
# A step errs at first order, whose share is 1, and at second, whose share is a third. With a
# Hessian driver it is mostly the first.
_OF_PROCESS, _OF_HESSIAN_DRIVER = Extrapolation(2 / 3, 0.6), Extrapolation(0.9, 0.6)


class LinearisedGenerator(Linearisation):
    """The Gaussian of one step, in the chart. Its Girsanov drift is zero."""

    mean: State  # ∂G/∂q
    sigma: Array  # (d,) or (d, m)
    hessian: Array  # At which G was linearised.
    exists: Array  # Otherwise these are the process's own, and only f is left to the driver.
    has_negative_variance: Array

    @property
    def is_proper(self) -> Array:
        return self.exists

    @property
    def is_backward(self) -> Array:
        return self.has_negative_variance

    def enter(self, problem: Problem) -> Problem:
        return problem.replace(dynamics=gaussian_in_chart(problem.dynamics, self.mean, self.sigma))

    def remainder(
        self, problem: Problem, t: Scalar, x: State, y: Value, gradient: Gradient
    ) -> Value:
        q = gradient * problem.chart.unit(x)[None]
        rest = _whole(problem, t, x, y, q, self.hessian)
        rest -= q @ self.mean + _half_trace(self.sigma, self.hessian)
        z = problem.dynamics.coefficients(t, x, y, gradient)[2]
        return jnp.where(self.exists, rest, problem.f(t, x, y, z))

    def second_differences(
        self, problem: Problem, t: Scalar, x: State, u: Jet, along: Noise, errors: Jet
    ) -> Array:
        """Errors of the gradient and of the Hessian lie along ∇u."""
        z, z_error = self.enter(problem).dynamics.z(t, x, u.gradient), errors.gradient
        slope = finite_or_zero(u.gradient / jnp.linalg.norm(z, axis=1, keepdims=True))
        q = slope * problem.chart.unit(x)[None]
        curvature = q**2 if self.hessian.ndim == 2 else q[:, :, None] * q[:, None]
        size = z_error * ERRORS_PER_SPREAD / jnp.sqrt(problem.settling)
        curvature *= jnp.expand_dims(size, range(1, curvature.ndim))

        def remainder(s: Array) -> Value:
            y = u.value + s[0] * errors.value
            gradient = u.gradient + s[1] * z_error[:, None] * slope
            moved = self.replace(hessian=self.hessian + s[2] * curvature)
            return moved.remainder(problem, t, x, y, gradient)

        return second_differences(remainder, 3)


class Coupling(Part, SecondOrder):
    hessian_driver: Traced | None
    is_coupled: bool = static()  # Whether the process is,
    drift_varies: bool = static()  # and whether its drift is then more than a constant.
    # Whether the equation reads only the diagonal of ∇²u, which then stands for the matrix.
    diagonal: bool = static()

    keyword: ClassVar[str] = "hessian_driver"
    signed: ClassVar[dict[str, bool]] = {"hessian_driver": False}

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        is_coupled, dim = isinstance(problem.dynamics, CoupledDynamics), problem.dim
        if equation.hessian_driver is None and not is_coupled:
            return None
        x0 = starting_point(equation)
        is_diagonal = jax.eval_shape(problem.dynamics.sigma, 0.0, x0).ndim < 2
        drift = problem.dynamics.functions[0] if is_coupled else None
        drift_varies = drift is not None and any(map(drift.reads, drift.arguments))
        if equation.hessian_driver is None:
            return cls(None, is_coupled, drift_varies, is_diagonal)
        if problem.shape:
            raise InputError(
                "`hessian_driver` needs a scalar equation, but `terminal` returns a system of "
                f"shape {problem.shape}"
            )
        if problem.noises != dim:
            raise InputError(
                f"with a `hessian_driver`, `process` needs one noise for each of the {dim} states, "
                f"and has {problem.noises}. Pad `sigma` with columns of zeros"
            )
        shapes = {"t": (), "x": (dim,), "y": (), "z": (dim,), "hessian": (dim, dim)}
        driver = trace("hessian_driver", equation.hessian_driver, **shapes)
        driver.returning("`hessian_driver`", *SCALAR)
        return cls(
            driver, is_coupled, drift_varies, is_diagonal and _reads_only_diagonal(driver, x0)
        )

    @property
    def description(self) -> str:
        return "a Coupled `process`" if self.is_coupled else "a `hessian_driver`"

    @property
    def functions(self) -> list[UserFunction]:
        if self.hessian_driver is None:
            return []
        arguments = ("t", "x", "y", "z", "hessian")
        return [UserFunction("hessian_driver", self.hessian_driver, arguments, Role.OF_SOLUTION)]

    def traits(self, problem: Problem) -> Traits:
        has_driver = self.hessian_driver is not None
        return Traits(
            confines_paths=True,
            reads_solution=True,
            mixes_components=True,
            reads_gradient=has_driver or self.drift_varies,
            extends_generator=True,
            extrapolation=_OF_HESSIAN_DRIVER if has_driver else _OF_PROCESS,
            least_steps=_LEAST_STEPS,
            least_rough_steps=2 * _LEAST_STEPS,
            work_factor=_WORK_FACTOR,
            hessian_entries=0 if self.diagonal else problem.dim**2,
        )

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
        own = _linearise(problem, cloud, t + h / 2, x, u, hessian)
        dynamics = own.enter(problem).dynamics

        guess = dynamics.z(t, x, u.gradient)

        def remainder(y: Value, z: Z) -> Value:
            # The mean has taken up all of the slope in z, unless there are several components.
            moved = u.gradient + (dynamics.gradient(t, x, z - guess) if len(y) > 1 else 0)
            return own.remainder(problem, t, x, y, moved)

        return own, LinearDriver.of(remainder, u.value, guess)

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
        mean, sigma = _own(problem, t, x, u)
        full = _linearise(problem, cloud, t, x, u, hessian)
        if self.hessian_driver is not None:  # Two roots of one covariance could cancel.
            sigma = _root(sigma**2 if sigma.ndim == 1 else sigma @ sigma.T)[0]
        mean, sigma = mean + share * (full.mean - mean), sigma + share * (full.sigma - sigma)
        return full.replace(mean=mean, sigma=sigma)

    def follow(
        self, problem: Problem, u: Callable[[State], Value] | None, t: Scalar, x: State, y: Value
    ) -> tuple[Linearisation, LinearDriver]:
        """Without u, a Hessian driver leaves its reference process as it is."""
        if u is None and self.is_coupled:
            raise InputError("a Coupled `process` depends on u: pass `solution=solve(equation)`")
        own, driver = super().follow(problem, u, t, x, y)
        if u is not None:
            share = float(self.hessian_driver is not None)
            own = self.between(problem, None, t, x, *self.expand(problem, u, x), share)
        return own, driver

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
        total = super().whole(problem, t, x, y, gradient, hessian, barred)
        if self.hessian_driver is None:
            return total
        z = problem.dynamics.coefficients(t, x, y, gradient)[2]
        return total + self.hessian_driver(t, x, y[0], z[0], hessian[0]).reshape(1)

    def collects(self, problem: Problem) -> bool:
        return self.hessian_driver is None and not (problem.driver and problem.driver.reads(3))

    def at_terminal(self, problem: Problem, t: Scalar, x: State, y: Value | None) -> Value:
        u, hessian = self.expand(problem, problem.g, x)
        q = u.gradient * problem.chart.unit(x)[None]
        return _whole(problem, t, x, u.value if y is None else y, q, hessian)

    def generator_term(
        self, problem: Problem, u: Callable[[State], Value], t: Scalar, x: State
    ) -> Value | None:
        if self.hessian_driver is None:
            return None
        y, gradient = value_and_jacobian(u, x)
        z = problem.dynamics.coefficients(t, x, y, gradient)[2]
        return self.hessian_driver(t, x, y[0], z[0], jax.hessian(u)(x)[0]).reshape(1)

    def signature_values(self, problem: Problem, point: dict[str, Array]) -> dict[str, Array]:
        t, x, y, z, dw = (jnp.asarray(point[name]) for name in ("t", "x", "y", "z", "dw"))
        values, process = dict[str, Array](), problem.dynamics
        if isinstance(process, CoupledDynamics):
            sigma = process.sigma_at(t, x, y)
            moves = process.drift_at(t, x, y, z), sigma @ dw if sigma.ndim == 2 else sigma * dw
            values["coupled"] = jnp.concatenate(moves)
        if (driver := self.hessian_driver) is not None:
            # Of each sign, of mixed signs, and of about the size that z suggests.
            slope = jnp.abs(z[0]).mean() / problem.chart.unit(x) ** 2 / problem.horizon
            noise = dw * jnp.sqrt(slope / point["h"])
            bowl = jnp.outer(noise, noise) + jnp.diag(slope)
            tried = jnp.stack([bowl, -bowl, bowl - jnp.diag(2 * slope + noise**2 / 2)])
            values["hessian_driver"] = jax.vmap(lambda a: driver(t, x, y[0], z[0], a))(
                tried
            ).ravel()
        return values

    @property
    def wanted(self) -> hessians.Wanted:
        return hessians.Wanted(self.diagonal, exact=self.hessian_driver is not None)


def _coupling(problem: Problem) -> Coupling:
    assert isinstance(coupling := problem.generator, Coupling)
    return coupling


def _whole(problem: Problem, t: Scalar, x: State, y: Value, q: Gradient, hessian: Array) -> Value:
    """G."""
    coupling, unit = _coupling(problem), problem.chart.unit(x)
    gradient = q / unit[None]
    if problem.chart.logarithmic:
        hessian = hessian - (q if coupling.diagonal else jax.vmap(jnp.diag)(q))
        hessian /= (unit**2 if coupling.diagonal else unit[:, None] * unit[None])[None]
    drift, sigma, z = problem.dynamics.coefficients(t, x, y, gradient)
    total = gradient @ drift + _half_trace(sigma, hessian) + problem.f(t, x, y, z)
    if coupling.hessian_driver is None:
        return total
    matrix = jnp.diag(hessian[0]) if coupling.diagonal else hessian[0]
    return total + coupling.hessian_driver(t, x, y[0], z[0], matrix).reshape(1)


def _linearise(
    problem: Problem, cloud: Cloud | None, t: Scalar, x: State, u: Jet, hessian: Array
) -> LinearisedGenerator:
    """A huge variance, as a singular G gives where the model is flat, is no linearisation."""
    q = u.gradient * problem.chart.unit(x)[None]
    value, (in_q, in_hessian) = value_and_jacobian(
        lambda pair: _whole(problem, t, x, u.value, *pair), (q, hessian)
    )
    mean = jnp.einsum("iid->d", in_q) / len(q)
    own_mean, own_sigma = _own(problem, t, x, u)
    sigma = own_sigma
    is_backward: Array = jnp.asarray(False)
    if _coupling(problem).hessian_driver is not None:
        sigma, is_backward = _root(finite_slope(2 * in_hessian[0, 0]))
    most = jnp.inf if cloud is None else cloud.most_variance(problem.settling)
    is_tame = (variances(sigma, len(x)) <= most).all()
    exists = jnp.isfinite(value.sum() + mean.sum()) & is_tame & ~is_backward
    return LinearisedGenerator(
        drift=jnp.zeros(problem.noises),
        rate=jnp.zeros(problem.outputs),
        mean=jnp.where(exists, mean, finite_or_zero(own_mean)),
        sigma=jnp.where(exists, sigma, finite_or_zero(own_sigma)),
        hessian=hessian,
        exists=exists,
        has_negative_variance=is_backward,
    )


def _own(problem: Problem, t: Scalar, x: State, u: Jet) -> tuple[State, Array]:
    """The drift and σ of the process itself, in the chart."""
    unit = problem.chart.unit(x)
    drift, sigma, _ = problem.dynamics.coefficients(t, x, *u)
    sigma = sigma / (unit[:, None] if sigma.ndim == 2 else unit)
    mean = drift / unit - problem.chart.logarithmic * variances(sigma, len(x)) / 2
    return mean, sigma if _coupling(problem).diagonal or sigma.ndim == 2 else jnp.diag(sigma)


def _half_trace(sigma: Array, hessian: Array) -> Value:
    if sigma.ndim == 2:
        return jnp.sum((sigma @ sigma.T)[None] * hessian, axis=(1, 2)) / 2
    diagonal = hessian if hessian.ndim == 2 else jnp.diagonal(hessian, axis1=1, axis2=2)
    return diagonal @ jnp.broadcast_to(sigma**2, diagonal.shape[1:]) / 2


def _root(covariance: Array) -> tuple[Array, Array]:
    """Also returns whether it has none."""
    if covariance.ndim == 1:
        slack = ROUNDING * jnp.abs(covariance).max()
        return jnp.sqrt(jnp.maximum(covariance, 0)), jnp.any(covariance < -slack)
    diagonal = jnp.abs(jnp.diag(covariance))
    slack = ROUNDING * (diagonal + ROUNDING * diagonal.max()) + TINY
    root = jnp.linalg.cholesky((covariance + covariance.T) / 2 + jnp.diag(slack))
    return root, jnp.isfinite(covariance).all() & ~jnp.isfinite(root).all()


def _reads_only_diagonal(driver: Traced, x0: np.ndarray) -> bool:
    random = np.random.default_rng(0)
    plain = validation.primal("hessian_driver", driver)
    shape = (_TRIED_HESSIANS, 3)
    sizes = 10 ** random.uniform(-3, 2, shape) * random.choice([-1, 1], shape)
    numbers = np.stack([random.random(_TRIED_HESSIANS), *sizes.T], axis=1)
    noise = random.normal(size=(_TRIED_HESSIANS, len(x0)))
    with at_once():
        whole, part = fetch(_with_and_without(plain, x0, numbers, noise))
    return bool(np.isfinite(whole).any() and np.allclose(whole, part, 1e-5, 0, equal_nan=True))


@program
def _with_and_without(driver: Traced, x0: State, numbers: Batch, noise: Batch) -> list[Batch]:
    def at(point: tuple[jax.Array, jax.Array]) -> list[Array]:
        (t, y, slope, curvature), noise = point
        hessian = curvature * (jnp.outer(noise, noise) + jnp.diag(1 + noise))
        x = x0 * jnp.exp(noise / 4) + (x0 == 0) * noise
        return [driver(t, x, y, slope * noise, h) for h in (hessian, jnp.diag(jnp.diag(hessian)))]

    return jax.lax.map(at, (numbers, noise))
