"""What `solve` returns."""

import dataclasses
import functools
import os
import time
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.arguments.validation import brief
from dbr_jax.checking.answer import Answer, Bounds
from dbr_jax.config import Config
from dbr_jax.density import Density, density_of, require_no_exit
from dbr_jax.derivatives import results, rules
from dbr_jax.derivatives.numbers import Live
from dbr_jax.derivatives.results import Check
from dbr_jax.equation import TIME_ROUNDING, Equation
from dbr_jax.errors import InputError
from dbr_jax.laws.source import Source
from dbr_jax.parts.bind import bind
from dbr_jax.paths import Paths, sample_paths
from dbr_jax.runtime.devices import at_once, fetch
from dbr_jax.solving.results import Collocated, Regressed, Result, Tabulated
from dbr_jax.storage import solutions
from dbr_jax.storage.format3 import AnyRecord, CollocatedRecord, LatticeRecord

_OF_POLICY = 3.0  # Towards its tails, a law changes by more than its policy does.


class Impulse(NamedTuple):
    """What `Solution.impulse` returns. Each gains the axes of a batch, and then that of a system.

    Attributes:
        acts: Whether an impulse is given at once.
        action: Its action, of shape `(k,)`, or zeros where there is none.
        target: The state after it, of shape `(d,)`.
    """

    acts: jax.Array
    action: jax.Array
    target: jax.Array


class Solution:
    """u(t, x) for one equation, with its gradient and their errors.

    `u`, `grad`, `z`, `hessian`, `policy`, `impulse`, `exercise` and `in_region` take a time in
    [0, T] and one point `(d,)` or a batch `(..., d)`, with one time or one per point. They work
    under `jit`, `vmap` and `grad`. For a system, results gain an axis of length n after the batch
    axes.

    Outside what was solved they raise an `InputError`. Under `jit` or `vmap` they give NaN instead,
    and `exercise` gives false. With `extrapolate=True` they give a value that no error covers.

    Attributes:
        equation: The equation that was solved.
        config: The settings, with every size filled in.
        times: The time grid.
        seconds: The wall time of the solve, compilation included.
        timings: Its main parts: `"probe"`, `"backward"` and `"check"`.
        diagnostics: For each step, the final `"loss"` and the `"growth"`, the mean of ∂f/∂y. The
            scheme `dbr2` adds `"steering"`, the mean of |∂f/∂z|², and two relative mean square
            errors of the gradient: `"misfit"`, which the model cannot hold, and `"scatter"`, which
            is due to few points and noisy labels.
            `"backward_share"` is the share of its points at which the equation is not parabolic.
    """

    def __init__(self, equation: Equation, result: Result) -> None:
        self.equation, self.config, self.times = equation, result.course.config, result.course.times
        self.seconds, self.timings = result.record.seconds, result.record.timings
        self.diagnostics = result.diagnostics
        self._result, self._problem, self._evaluator = result, result.problem, result.evaluator
        self._live: list[Any] = []  # The equation's numbers, while they are being differentiated.
        value = result.value
        self._y0: Any = np.asarray(value, float) if result.problem.shape else float(value[0])

    @property
    def y0(self) -> Any:
        """u(0, x0), or with `average` the cost per unit of time: a float, or `(n,)` for a system.

        Under `jax.grad` it has derivatives.
        """
        return self._live_y0 if rules.is_under_way(self._live) else self._y0

    @property
    def z0(self) -> np.ndarray:
        """σᵀ∇u(0, x0), of shape `(m,)`, or `(n, m)` for a system."""
        return self._guard("z0", self._z0)

    @functools.cached_property
    def _z0(self) -> np.ndarray:
        return self._evaluator.at("z", 0.0, self._problem.x0).reshape(*self._problem.shape, -1)

    @property
    def error(self) -> float:
        """A 95% bound on the absolute error of `y0`; for a system, of its worst component."""
        return self._guard("error", self._answer().error)

    @property
    def errors(self) -> Any:
        """A 95% bound for each component, shaped like `y0`. The largest is `error`."""
        answer = self._answer()
        # Nothing says how small a component is that no path has seen.
        errors = np.where((answer.value == 0) & (answer.sampling == 0), answer.error, answer.errors)
        return self._guard("errors", errors if self._problem.shape else float(errors[0]))

    @property
    def error_parts(self) -> dict[str, float]:
        """The terms that sum to `error`: `"sampling"`, `"regression"` and `"time_step"`."""
        return self._guard("error_parts", self._answer().parts)

    @property
    def field_error(self) -> dict[str, float]:
        """Estimates of the errors along the paths, typically within a factor of two.

        `"u"` is the root mean square error of u over the spread of u, and `"grad"` is the relative
        root mean square error of what `grad` returns, at the worst of several times. For a system,
        they are of the worst component. The first read may take about as long as the solve.
        """
        field = self._result.with_field_error().field
        assert field is not None
        return self._guard("field_error", {"u": field.u, "grad": field.grad})

    @property
    def region_error(self) -> float | None:
        """A bound on the absolute error of u(0, ·) that holds at 95% of the points of `region`."""
        if self.equation.region is None:
            return None
        answer = self._result.with_region_error()
        return self._guard("region_error", answer.region.error if answer.region else answer.error)

    @property
    def status(self) -> str:
        """`"ok"`, `"tolerance_met"`, `"tolerance_not_met"` or `"unreliable"`."""
        self._answer()  # A solve that is not yet checked must not be called "ok".
        return self._record.status

    def u(self, t: Any, x: Any, extrapolate: bool = False) -> jax.Array:
        """The solution."""
        return self._guard("u", self._evaluator.evaluate("u", t, x, extrapolate))

    def grad(self, t: Any, x: Any, extrapolate: bool = False) -> jax.Array:
        """∇u, with a last axis of length d: the deltas of an option."""
        return self._guard("grad", self._evaluator.evaluate("grad", t, x, extrapolate))

    def z(self, t: Any, x: Any, extrapolate: bool = False) -> jax.Array:
        """σᵀ∇u, with a last axis of length m."""
        return self._guard("z", self._evaluator.evaluate("z", t, x, extrapolate))

    def hessian(self, t: Any, x: Any, extrapolate: bool = False) -> jax.Array:
        """∇²u, with last axes (d, d): the gammas of an option."""
        return self._guard("hessian", self._evaluator.evaluate("hessian", t, x, extrapolate))

    def exercise(self, t: Any, x: Any, extrapolate: bool = False) -> jax.Array:
        """Whether the learned policy takes the `obstacle`; for a system, for each component.

        It is false at times when stopping is not allowed.
        """
        self._require_obstacle("exercise")
        return self._evaluator.evaluate("exercise", t, x, extrapolate)

    def policy(self, t: Any, x: Any, extrapolate: bool = False) -> jax.Array:
        """The best action of a `Controlled` process, with a last axis of length k."""
        if not self._problem.traits.has_actions:
            raise InputError(
                "`policy` needs an equation whose `process` is Controlled. "
                "For `impulses`, call `impulse`"
            )
        return self._guard("policy", self._evaluator.evaluate("policy", t, x, extrapolate))

    def impulse(self, t: Any, x: Any, extrapolate: bool = False) -> Impulse:
        """Whether the learned policy gives an impulse, by which action, and where that leads."""
        if not self._problem.traits.intervenes:
            raise InputError("`impulse` needs an equation with `impulses`")
        rows, dim = self._evaluator.evaluate("impulse", t, x, extrapolate), self._problem.dim
        return Impulse(
            rows[..., 0] > 0, *self._guard("impulse", (rows[..., 1:-dim], rows[..., -dim:]))
        )

    def paths(self, times: Any, paths: int = 1000, seed: int = 0, regime: int = 0) -> Paths:
        """Fresh paths from x0 at the given times, under the learned actions and decisions.

        In a system whose components have their own actions, they start in the given `regime`.
        """
        given = (self._problem, self._result.course, self._evaluator)
        return sample_paths(*given, times, paths, seed, regime)

    def density(self, horizon: float | None = None, config: Config | None = None) -> Density:
        """The law of the paths from x0 under the learned policy, as `solve_density` gives it.

        By default it is up to the equation's horizon, and so for an infinite one in the long run.
        """
        started, equation, problem = time.perf_counter(), self.equation, self._problem
        if rules.is_under_way(self._live):
            raise InputError("a `density` has no derivative in the equation's numbers")
        for name in ("events", "obstacle", "constraint"):
            if getattr(equation, name):
                raise InputError(f"a `density` cannot be had with `{name}`. Draw `paths` instead")
        horizon = equation.horizon if horizon is None else horizon
        if np.ndim(horizon) == 0 and horizon == np.inf == equation.horizon:
            require_no_exit(equation)
        elif validation.positive_number("horizon", horizon) > equation.horizon:
            raise InputError(f"`horizon` must not exceed the equation's, found {horizon!r}")
        field = self._evaluator.field
        source = Source(problem, float(horizon))
        if problem.paths_read_solution:
            source = Source(problem, float(horizon), None, field, field.box, self._policy_error())
        return density_of(source, config, started)

    def _policy_error(self) -> float:
        """Relative. The edge of waiting is off by the root of the error of u."""
        errors = self.field_error
        return _OF_POLICY * max(
            errors["grad"], self._problem.traits.intervenes * errors["u"] ** 0.5
        )

    def in_region(self, t: Any, x: Any) -> jax.Array:
        """Whether x lies within what was solved for time t, so that u can be read there."""
        return self._evaluator.evaluate("in_region", t, x)

    def check(self, t: Any, x: Any) -> Check:
        """u and ∇u from fresh paths that start at each point, with 95% bounds.

        It takes points as `u` does, each in up to about the time of the solve, but not under `jit`.
        """
        t, x = validation.finite_array("t", t), validation.finite_array("x", x)
        with at_once():
            t, x = fetch(self._evaluator.checked(t, x))
            batch, dim = np.broadcast_shapes(t.shape, x.shape[:-1]), x.shape[-1]
            t, x = np.broadcast_to(t, batch).ravel(), np.broadcast_to(x, (*batch, dim))
            self._evaluator.require_admitted(x := x.reshape(-1, dim))
            each = list(map(self._check_point, t, x))
        shapes = [(*batch, *self._problem.shape, *last) for last in [(), (dim,)] * 2]
        arrays = [np.reshape([own[i] for own in each], shape) for i, shape in enumerate(shapes)]
        return Check(*self._guard("check", [a if a.ndim else float(a) for a in arrays]))

    def _check_point(self, t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
        grad = self._evaluator.at("grad", t, x).astype(float)
        is_beyond = self._problem.traits.ends_paths and not self._problem.contains(x)
        if t < self.times[-1] * (1 - TIME_ROUNDING) and not is_beyond:
            return self._result.check(float(t), x, grad)
        u = self._evaluator.at("u", t, x).astype(float)
        return u, grad, 0 * u, 0 * grad

    def bounds(self) -> Bounds:
        """Lower and upper bounds on the price of a stopping problem, valid for any networks.

        Raises:
            InputError: There is no obstacle, there are other decisions too, or the driver is not
                c(t, x) − r(t, x) y.
        """
        if self._problem.traits.updates:
            raise InputError(
                "`bounds` cannot be had with an `update` or a `constraint`, whose decisions need "
                "not all be the holder's. `y0` and `error` still apply"
            )
        self._require_obstacle("bounds")
        if not self._result.has_bounds:
            raise InputError(
                "`bounds` need a `driver` of the form c(t, x) − r(t, x) y, and this one reads z, "
                "is nonlinear in y or mixes its components. `y0` and `error` still apply"
            )
        bounds = self._answer().bounds
        assert bounds is not None
        return Bounds(*self._guard("bounds", dataclasses.astuple(bounds)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the solution to one file, atomically. `load` reads it."""
        solutions.save(path, self._problem, self._record)

    def __repr__(self) -> str:
        config, answer = self.config, self._record.answer
        value = brief(self._y0) if self._problem.shape else f"{self._y0:.7g}"
        lines = [f"{'average' if self._problem.timeline.is_average else 'u(0, x0)'} = {value}"]
        if answer is not None:
            lines[0] += f" ± {answer.error:.2g} (95%), status {self.status}"
            parts = ", ".join(f"{k.replace('_', ' ')} {v:.2g}" for k, v in answer.parts.items())
            lines.append(f"error: {parts}")
            if answer.region is not None:
                lines.append(
                    f"in the region: u(0, ·) ± {answer.region.error:.2g} at 95% of its points"
                )
            if (field := answer.field) is not None:
                grad = "in `field_error`" if field.is_provisional else f"{field.grad:.2%}"
                lines.append(f"along the paths: u {field.u:.2%} of its spread, gradient {grad}")
            if answer.bounds is not None and self._result.has_bounds:
                ends = (answer.bounds.lower, answer.bounds.upper)
                lower, upper = (brief(end) if np.ndim(end) else f"{end:.7g}" for end in ends)
                lines.append(f"bounds: {lower} to {upper}")
        scheme = getattr(config.scheme, "__name__", config.scheme)
        lines.append(
            f"{scheme}, d = {self._problem.dim}: {len(self.times) - 1} steps, "
            f"{self._result.sizes}, {self.seconds:.1f} s"
        )
        return "\n  ".join(lines)

    def _follow(self, live: Live) -> None:
        """Gives `y0` its derivatives in the live arrays, and refuses those of all else."""

        def slopes() -> list[np.ndarray]:
            (estimate, size), numbers = self._result.slopes(live), live.numbers
            values = [*numbers.pick(numbers.problem), live.dates.times]
            results.warn_if_loose(estimate, values, size)
            return estimate.mean

        self._live_y0 = rules.with_slopes(self._y0, live.arrays, slopes)
        self._live = live.arrays

    def _guard(self, name: str, value: Any) -> Any:
        is_live = rules.is_under_way(self._live)
        return rules.without_slopes(name, value, self._live) if is_live else value

    def _answer(self) -> Answer:
        return self._result.answer()

    @property
    def _record(self) -> AnyRecord:
        return self._result.record

    def _require_obstacle(self, name: str) -> None:
        if not self._problem.traits.stops:
            raise InputError(
                f"`{name}` needs an equation with an `obstacle`. What an `update` or a "
                "`constraint` chooses follows from `u`"
            )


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
    problem = problem.with_known_actions(record.known_actions)
    if isinstance(record, LatticeRecord):
        return Solution(equation, Tabulated(equation, problem, record))
    if isinstance(record, CollocatedRecord):
        return Solution(equation, Collocated(problem, record))
    return Solution(equation, Regressed(problem, record))
