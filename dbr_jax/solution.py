"""What `solve` returns."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax import validation
from dbr_jax.checking import doubts, rounds
from dbr_jax.checking.audit import Audit
from dbr_jax.checking.estimate import Bounds, Estimate, size_of_u
from dbr_jax.derivatives import results, rules
from dbr_jax.derivatives.findings import Findings
from dbr_jax.derivatives.numbers import Live
from dbr_jax.derivatives.refusals import refuse_coupling
from dbr_jax.derivatives.results import Check
from dbr_jax.derivatives.sweep import Learned
from dbr_jax.equation import TIME_ROUNDING, Equation
from dbr_jax.errors import AccuracyWarning, InputError, SolverError
from dbr_jax.field import Field
from dbr_jax.runtime.devices import at_once, full_precision, local_layout
from dbr_jax.storage import models, solutions
from dbr_jax.storage.record import Record
from dbr_jax.traced.bind import bind
from dbr_jax.traced.problem import Problem
from dbr_jax.validation import brief


class Solution:
    """u(t, x) for one equation, with its gradient and their errors.

    `u`, `grad`, `z`, `hessian`, `exercise` and `in_region` take a time in [0, T] and one point
    `(d,)` or a batch `(..., d)`, with one time or one per point. They work under `jit`, `vmap`
    and `grad`. For a system, results gain an axis of length n after the batch axes.

    Attributes:
        equation: The equation that was solved.
        config: The settings, with every size filled in.
        times: The time grid.
        seconds: The wall time of the solve, compilation included.
        timings: Its main parts: `"probe"`, `"backward"` and `"check"`.
        diagnostics: For each step, the final `"loss"` and the `"growth"`, the mean of ∂f/∂y. The
            default scheme adds `"steering"`, the mean of |∂f/∂z|², and two relative mean square
            errors of the gradient: `"misfit"`, which the model cannot hold, and `"scatter"`.
            `"backward_share"` is the share of its points at which the equation is not parabolic.
    """

    def __init__(self, equation: Equation, problem: Problem, record: Record) -> None:
        plan = record.plan
        problem = problem.lasting(plan.times[-1], plan.settling)
        self.equation, self.config, self.times = equation, plan.config, plan.times
        self.seconds, self.timings = record.seconds, record.timings
        self.diagnostics: dict[str, np.ndarray] = record.reports._asdict()
        self._problem, self._record = problem, record
        self._live: list[Any] = []  # The equation's numbers, while they are being differentiated.

        layout = local_layout()
        scheme = models.build_scheme(problem, layout, plan)
        field = Field.of(scheme, plan, record.params, record.extents)
        if record.estimate is not None:
            field = field.replace(correction=record.estimate.correction)
            if plan.american and plan.profile.limits[0] == 0:
                # What the dates lose shrinks with the chance of stopping, and so with the price.
                field = field.replace(anchor=(record.estimate.value - field.correction).item())
        if record.sags is not None:
            field = field.replace(sags=record.sags)
        self._field = layout.put(field)
        value = (
            self._at_start("u")
            if record.estimate is None or not plan.corrects
            else record.estimate.value
        )
        if not np.isfinite(value).all():
            raise SolverError("the networks at step 0 (t = 0) are not finite at `x0`")
        self._y0: Any = np.asarray(value, float) if problem.shape else float(value[0])

    @property
    def y0(self) -> Any:
        """u(0, x0): a float, or shape `(n,)` for a system. Under `jax.grad` it has derivatives."""
        return self._live_y0 if rules.is_under_way(self._live) else self._y0

    @property
    def z0(self) -> np.ndarray:
        """σᵀ∇u(0, x0), of shape `(m,)`, or `(n, m)` for a system."""
        return self._guard("z0", self._z0)

    @functools.cached_property
    def _z0(self) -> np.ndarray:
        return self._at_start("z").reshape(*self._problem.shape, -1)

    @property
    def error(self) -> float:
        """A 95% bound on the absolute error of `y0`; for a system, of its worst component."""
        return self._guard("error", self._estimate().error)

    @property
    def error_parts(self) -> dict[str, float]:
        """The terms that sum to `error`: `"sampling"`, `"regression"` and `"time_step"`."""
        return self._guard("error_parts", self._estimate().parts)

    @property
    def field_error(self) -> dict[str, float]:
        """Estimates of the errors along the paths, typically within a factor of three.

        `"u"` is the root mean square error of u over the spread of u, and `"grad"` is the relative
        root mean square error of its gradient. For a system, they are of the worst component.
        """
        field = self._whole_estimate().field
        assert field is not None
        return self._guard("field_error", {"u": field.u, "grad": field.grad})

    @property
    def status(self) -> str:
        """`"ok"`, `"tolerance_met"`, `"tolerance_not_met"` or `"unreliable"`."""
        self._estimate()  # A solve that is not yet checked must not be called "ok".
        return self._record.status

    def u(self, t: Any, x: Any) -> jax.Array:
        """The solution."""
        return self._evaluate("u", t, x)

    def grad(self, t: Any, x: Any) -> jax.Array:
        """∇u, with a last axis of length d: the deltas of an option."""
        return self._evaluate("grad", t, x)

    def z(self, t: Any, x: Any) -> jax.Array:
        """σᵀ∇u, with a last axis of length m."""
        return self._evaluate("z", t, x)

    def hessian(self, t: Any, x: Any) -> jax.Array:
        """∇²u, with last axes (d, d): the gammas of an option."""
        return self._evaluate("hessian", t, x)

    def exercise(self, t: Any, x: Any) -> jax.Array:
        """Whether the learned policy stops. It is false at times when stopping is not allowed."""
        self._require_obstacle("exercise")
        return self._evaluate("exercise", t, x)

    def in_region(self, t: Any, x: Any) -> jax.Array:
        """Whether the solve saw points like x at time t. Elsewhere u is an extrapolation."""
        return self._evaluate("in_region", t, x)

    def check(self, t: Any, x: Any) -> Check:
        """u and ∇u at one point, from fresh paths that start there, with 95% bounds.

        It takes up to about as long as the solve, and does not work under `jit`.
        """
        refuse_coupling(self._problem, "`check`")
        t, x = validation.finite_array("t", t), validation.finite_array("x", x)
        with at_once():
            t, x = jax.device_get(self._check_point(t, x))
            if t.ndim or x.ndim > 1:
                raise InputError(
                    f"`check` takes one time and one point, found {t.shape}, {x.shape}"
                )
            self._require_inside(x[None])
            grad = self._at("grad", t, x).astype(float)
            is_beyond = self._problem.absorbs and not self._problem.contains(x)
            if t >= self.times[-1] * (1 - TIME_ROUNDING) or is_beyond:
                u = self._at("u", t, x).astype(float)
                arrays: tuple[np.ndarray, ...] = (u, grad, 0 * u, 0 * grad)
            else:
                learned, estimate = self._learned(self._record), self._whole_estimate()
                arrays = results.check_point(self._problem, learned, estimate, float(t), x, grad)
        shaped = [a if self._problem.shape else a[0] if a.ndim > 1 else float(a[0]) for a in arrays]
        return Check(*self._guard("check", shaped))

    def bounds(self) -> Bounds:
        """Lower and upper bounds on the price of a stopping problem, valid for any networks.

        Raises:
            InputError: There is no obstacle, or the driver is not c(t, x) − r(t, x) y.
        """
        self._require_obstacle("bounds")
        if not self._record.plan.profile.affine:
            raise InputError(
                "`bounds` need a `driver` of the form c(t, x) − r(t, x) y, and this one reads z or "
                "is nonlinear in y. `y0` and `error` still apply"
            )
        bounds = self._estimate().bounds
        assert bounds is not None
        return Bounds(*self._guard("bounds", dataclasses.astuple(bounds)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the solution to one file, atomically. `load` reads it."""
        solutions.save(path, self._problem, self._record)

    def __repr__(self) -> str:
        config, estimate = self.config, self._record.estimate
        value = brief(self._y0) if self._problem.shape else f"{self._y0:.7g}"
        lines = [f"u(0, x0) = {value}"]
        if estimate is not None:
            lines[0] += f" ± {estimate.error:.2g} (95%), status {self.status}"
            parts = ", ".join(f"{k.replace('_', ' ')} {v:.2g}" for k, v in estimate.parts.items())
            lines.append(f"error: {parts}")
            if (field := estimate.field) is not None:
                lines.append(
                    f"along the paths: u {field.u:.2%} of its spread, gradient {field.grad:.2%}"
                )
            if estimate.bounds is not None and self._record.plan.profile.affine:
                lines.append(f"bounds: {estimate.bounds.lower:.7g} to {estimate.bounds.upper:.7g}")
        scheme = getattr(config.scheme, "__name__", config.scheme)
        lines.append(
            f"{scheme}, d = {self._problem.dim}: {len(self.times) - 1} steps, "
            f"{config.paths} paths, {config.inner_samples} inner samples, seed {config.seed}, "
            f"{self.seconds:.1f} s"
        )
        return "\n  ".join(lines)

    def _follow(self, live: Live, find_slopes: Callable[[], Findings]) -> None:
        """Gives `y0` its derivatives in the live arrays, and refuses those of all else."""

        def slopes() -> list[np.ndarray]:
            findings, numbers = find_slopes(), live.numbers
            values = [*numbers.pick(numbers.problem), live.dates.times]
            results.warn_if_loose(findings, values, size_of_u(self._record.plan, self._estimate()))
            return findings.mean

        self._live_y0 = rules.with_slopes(self._y0, live.arrays, slopes)
        self._live = live.arrays

    def _guard(self, name: str, value: Any) -> Any:
        is_live = rules.is_under_way(self._live)
        return rules.without_slopes(name, value, self._live) if is_live else value

    def _slopes(self, live: Live, fewer_dates: Record | None) -> Findings:
        with at_once():
            learned, fewer = (
                self._learned(self._record),
                self._learned(fewer_dates) if fewer_dates else None,
            )
            estimate = self._whole_estimate()
            return results.slopes_at_start(live.numbers, live.dates, learned, estimate, fewer)

    def _learned(self, record: Record) -> Learned:
        field = Field.of(self._field.scheme, record.plan, record.params, record.extents)
        return Learned(field.for_checking(), record.plan)

    def _whole_estimate(self) -> Estimate:
        estimate = self._estimate()
        if estimate.field is None:  # An older file, whose y0 and error stay as they were saved.
            estimate = dataclasses.replace(estimate, field=self._check().field)
            self._record = dataclasses.replace(self._record, estimate=estimate)
        return estimate

    def _estimate(self) -> Estimate:
        if self._record.estimate is None:
            plan, estimate = self._record.plan, self._check()
            if not np.isfinite(estimate.error):
                estimate = dataclasses.replace(
                    estimate,
                    value=np.atleast_1d(self._y0),
                    **dict.fromkeys(estimate.parts, np.full(self._problem.outputs, np.inf)),  # type: ignore[arg-type]
                )
            status = self._record.status
            if doubt := doubts.about_the_bound(plan, estimate):
                status = "unreliable"
            if doubt := doubt or doubts.about_the_gradient(estimate):
                warnings.warn(doubt, AccuracyWarning, stacklevel=3)
            self._record = dataclasses.replace(self._record, estimate=estimate, status=status)
        assert self._record.estimate is not None
        return self._record.estimate

    def _check(self) -> Estimate:
        record = self._record
        field = Field.of(self._field.scheme, record.plan, record.params, record.extents)
        with at_once():
            return rounds.check(Audit(field, record.plan), record.reports)

    def _at_start(self, name: str) -> np.ndarray:
        return self._at(name, 0.0, self._problem.x0)

    def _at(self, name: str, t: Any, x: np.ndarray) -> np.ndarray:
        with at_once():
            t, batch = local_layout().put((t, x[None]))
            return jax.device_get(_evaluate(name, self._field, t, batch))[0][0]

    def _evaluate(self, name: str, t: Any, x: Any) -> jax.Array:
        t, x = self._check_point(t, x)
        batch = jnp.broadcast_shapes(t.shape, x.shape[:-1])
        x = jnp.broadcast_to(x, (*batch, x.shape[-1])).reshape(-1, x.shape[-1])
        t = jnp.broadcast_to(t, batch).reshape(-1) if t.ndim else t
        with full_precision():
            if name != "in_region":
                self._require_inside(x)
            values, all_inside = _evaluate(name, self._field, t, x)
        if name != "in_region" and not isinstance(all_inside, jax.core.Tracer) and not all_inside:
            warnings.warn(
                f"`{name}` is extrapolating: some `x` lie far from all that the solve saw at that "
                "time. `in_region` tells which; give the equation a `region` that holds them",
                AccuracyWarning,
                stacklevel=3,
            )
        if name in ("exercise", "in_region"):
            return values.reshape(batch)
        return self._guard(name, values.reshape(*batch, *self._problem.shape, *values.shape[2:]))

    def _check_point(self, t: Any, x: Any) -> tuple[jax.Array, jax.Array]:
        dim, horizon = self._problem.dim, self.times[-1]
        if self._problem.is_stationary:
            t = np.zeros(np.shape(t))
        elif not validation.is_traced(t):
            t = validation.finite_array("t", t)
            if np.any(np.abs(t - t.clip(0, horizon)) > TIME_ROUNDING * horizon):
                raise InputError(f"`t` must lie in [0, {horizon:g}], found {brief(t)}")
        if not validation.is_traced(x):
            x = validation.finite_array("x", x)
            is_positive = getattr(self._problem.dynamics, "knee", 0) is None
            if is_positive and np.any(x <= 0):
                raise InputError(f"`x` must be positive for a GeometricBrownian, found {x.min():g}")
        t, x = (jnp.asarray(value, self._problem.x0.dtype) for value in (t, x))
        if dim == 1 and x.shape[-1:] != (1,):
            x = x[..., None]
        if x.shape[-1:] != (dim,):
            raise InputError(f"`x` must have shape ({dim},) or (..., {dim}), found shape {x.shape}")
        if t.ndim and x.ndim > 1 and t.shape != x.shape[:-1]:
            raise InputError(f"`t` must be a scalar or have shape {x.shape[:-1]}, found {t.shape}")
        return t, x

    def _require_inside(self, x: jax.Array) -> None:
        """Where the values are not known yet, as under `jit`, u is NaN outside instead."""
        if self._problem.walls is None or self._problem.absorbs:
            return
        is_inside = _nearly_contains(self._field.scheme.problem, x)
        if not validation.is_traced(is_inside) and not is_inside.all():
            raise InputError(
                f"`x` must lie within the reflecting domain, found {brief(x[is_inside.argmin()])}"
            )

    def _require_obstacle(self, name: str) -> None:
        if self._problem.obstacle is None:
            raise InputError(f"`{name}` needs an equation with an `obstacle`")


def load(
    path: str | os.PathLike[str],
    equation: Equation,
    *,
    scheme: type | None = None,
    network: nn.Module | None = None,
) -> Solution:
    """Reads a solution that `Solution.save` wrote.

    Args:
        path: The file.
        equation: The equation that was solved. Files hold no code, so it must be given again.
        scheme: The class, if the solve used a scheme of your own.
        network: The Flax module, if the solve used one of your own.

    Raises:
        InputError: The file is damaged, has a newer format, or belongs to another equation,
            scheme or network.
    """
    problem = bind(equation)
    record = solutions.load(path, equation, problem, {"scheme": scheme, "network": network})
    return Solution(equation, problem, record)


@jax.jit
def _nearly_contains(problem: Problem, x: jax.Array) -> jax.Array:
    assert problem.walls is not None
    return jax.vmap(problem.walls.nearly_contains)(x)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(name: str, field: Field, t: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    axes = (0 if t.ndim else None, 0)
    return jax.vmap(getattr(field, name), axes)(t, x), jax.vmap(field.in_region, axes)(t, x).all()
