"""u(0, x0) of a linear equation, as a JAX function of its numbers."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.equation import (
    MOST_DATES,
    TIME_ROUNDING,
    Equation,
    PathPayoff,
    horizon_of,
    is_stationary,
    schedule,
)
from dbr_jax.errors import InputError, SolverError
from dbr_jax.linear import forms, sobol
from dbr_jax.linear.grid import Grid
from dbr_jax.linear.mean import Sizes
from dbr_jax.linear.path import Claim
from dbr_jax.linear.slopes import differentiable_mean
from dbr_jax.parts.bind import bind_live
from dbr_jax.planning.probe import run_probe
from dbr_jax.runtime.arrays import Array
from dbr_jax.runtime.devices import Layout, at_once, full_precision
from dbr_jax.runtime.randomness import Stream, key_data
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import Measure
from dbr_jax.tracing.traced import Role, Traced, trace

_MOST_PATHS = sobol.SCRAMBLES * 2**sobol.MOST_DIGITS
_STEPS = 64
# For a constant process that is only absorbed: at one point, and otherwise. A Brownian bridge does
# the work of further steps, which would add noise to a derivative.
_STEPS_TO_A_POINT, _STEPS_TO_FACES = 4, 16
_STEPS_PER_JUMP = 4
# Rare jumps are drawn this often. More would put the noise of their weights into every path.
_MEASURE = Measure(least_events=0.05)


class Expectation(NamedTuple):
    """What `expectation` returns. Both are JAX arrays, of shape `()`, or `(n,)` for a system.

    Attributes:
        value: u(0, x0).
        error: A 95% bound on the absolute error of each component.
    """

    value: jax.Array
    error: jax.Array


def expectation(
    equation: Equation, paths: int = 2**16, steps: int | None = None, seed: Any = 0
) -> Expectation:
    """u(0, x0) of a linear equation, as a mean over scrambled Sobol paths.

    It works under `jit`, `vmap` and `grad`, in any number that built the equation. Derivatives
    count the paths that cross a discontinuity, as those of a digital do.

    Args:
        equation: Its driver, updates and flux are linear in y and z, and it has no decisions and
            a finite horizon. Its `terminal` may be a `PathPayoff`.
        paths: They are rounded up to whole blocks.
        steps: The least number of time steps. By default, one from each date to the next if that
            is exact, and otherwise about 64.
        seed: The same seed gives the same paths, also when the equation's numbers change.

    Raises:
        InputError: The equation is not linear, or an argument is wrong.
        SolverError: A path met a NaN. Under `jit` or `vmap` the value is NaN instead.

    Example:
        >>> from dbr_jax import Brownian
        >>> digital = lambda k: Equation(Brownian(1.0), 0.0, 1.0, lambda x: x[0] > k)
        >>> round(float(jax.grad(lambda k: expectation(digital(k)).value)(0.0)), 2)
        -0.4
    """
    if not isinstance(equation, Equation):
        raise InputError(f"`equation` must be an Equation, found {equation!r}")
    paths = _at_most("paths", paths, _MOST_PATHS)
    steps = None if steps is None else _at_most("steps", steps, MOST_DATES)
    forms.require_linear_parts(equation)
    with full_precision(), jax.transfer_guard("allow"), validation.with_stand_ins():
        claim, key = _claim(equation, steps), _key(seed)
    found = differentiable_mean(claim, key, Sizes.of(claim, paths, Layout.of_all_devices(False)))
    problem = claim.problem
    error = jnp.add(found.sampling, found.time_step)
    if not validation.is_unknown(found.value):
        _require_finite(claim, validation.primal("value", found.value))
    return Expectation(found.value.reshape(problem.shape), error.reshape(problem.shape))


def _at_most(name: str, given: Any, most: int, least: int = 1) -> int:
    if (count := validation.whole_number(name, given, least)) > most:
        raise InputError(f"`{name}` may be at most {most:,}, found {count:,}")
    return count


def _key(seed: Any) -> Array:
    """A seed may be traced. An odd factor gives each its own key."""
    if not (isinstance(seed, jax.Array) and seed.shape == () and seed.dtype.kind in "iu"):
        seed = np.uint32(_at_most("seed", seed, 2**32 - 1, least=0))
    return key_data(0, Stream.EXPECTATION) + seed.astype(np.uint32)[None] * np.uint32(0x9E3779B9)


def _claim(equation: Equation, steps: int | None) -> Claim:
    if is_stationary(equation):
        raise InputError("`expectation` needs a finite `horizon`, at which paths end. Call `solve`")
    terminal, payoff, observed = equation.terminal, None, np.zeros(0)
    if isinstance(terminal, PathPayoff):
        observed = validation.live(terminal.times, validation.parameter("times", terminal.times))
        payoff = _traced_payoff(terminal, len(observed), equation.dim)
        terminal = functools.partial(_nothing, payoff.shape)
    horizon: Any = equation.horizon
    times = [event.time for event in equation.events]
    equation = dataclasses.replace(equation, terminal=terminal, region=None)
    if is_traced := validation.is_traced([horizon, times, observed]):
        # Binding only has to give each event a date of its own. The grid puts them in order.
        dated = [dataclasses.replace(e, time=i + 1.0) for i, e in enumerate(equation.events)]
        equation = dataclasses.replace(equation, horizon=len(dated) + 1.0, events=dated)
    problem = bind_live(equation)
    forms.require_linear_functions(problem)
    problem, is_exact = forms.with_exact_steps(problem)
    steps = steps or (0 if is_exact else _usual_steps(problem, horizon))
    if is_traced:
        horizon = jnp.asarray(horizon, float)
        grid = Grid.of_traced(horizon, jnp.asarray(times, float), observed, steps)
        fixed = jax.lax.stop_gradient(horizon)
        return Claim(problem.replace(horizon=fixed, settling=fixed), grid, payoff, _MEASURE)
    horizon = horizon_of(equation)
    if (outside := np.abs(observed - observed.clip(0, horizon)) > TIME_ROUNDING * horizon).any():
        raise InputError(
            f"the `times` of a PathPayoff must lie in [0, horizon] = [0, {horizon:g}], found "
            f"{observed[outside][0]:g}"
        )
    grid = Grid.of(horizon, list(schedule(equation)), observed, steps)
    return Claim(problem, grid, payoff, _MEASURE)


def _nothing(shape: tuple[int, ...], x: Array) -> Array:
    return jnp.zeros(shape)


def _traced_payoff(terminal: PathPayoff, times: int, dim: int) -> Traced:
    payoff = trace("payoff", terminal.payoff, path=(times, dim))
    if len(payoff.shape) > 1 or payoff.shape == (0,):
        raise InputError(
            f"`payoff` must return a scalar, or shape (n,) for a system, found {payoff.shape}"
        )
    return payoff


def _usual_steps(problem: Problem, horizon: Any) -> int:
    traits, steps = problem.traits, _STEPS
    is_bridged = traits.ends_paths and problem.dynamics.is_constant and len(problem.extensions) == 1
    if is_bridged and forms.has_constant_driver(problem):
        steps = _STEPS_TO_A_POINT if traits.face_entries == 1 else _STEPS_TO_FACES
    rates = [f.traced for f in problem.functions if f.role == Role.RATE]
    if not rates or validation.is_unknown([rates, horizon, rates[0].reads(1) and problem.x0]):
        return steps
    rate, x0, horizon = validation.primal("rate", (rates[0], problem.x0, horizon))
    with at_once():
        jumps = np.nan_to_num(float(rate(0.0, x0).sum()) * float(horizon))
    return min(max(steps, math.ceil(_STEPS_PER_JUMP * jumps)), MOST_DATES)


def _require_finite(claim: Claim, value: np.ndarray) -> None:
    """The pilot run of a solve names the function at fault, if it meets the same."""
    if np.isfinite(value).all():
        return
    problem, grid = validation.primal("equation", (claim.problem, claim.grid))
    with at_once():
        run_probe(problem, [float(t) for t in grid.ends[1:][grid.dates > 0]])
    raise SolverError(
        "a path collected a value that is not finite. Guard logarithms and roots with "
        "`jnp.maximum`, or take more `steps`"
    )
