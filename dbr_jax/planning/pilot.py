"""The pilot run: plain paths from the start to the horizon, across any events."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dbr_jax.arguments.validation import brief
from dbr_jax.errors import SolverError
from dbr_jax.numerics.discontinuities import neighbours
from dbr_jax.runtime.arrays import ABSENT, TINY
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.randomness import Random, Stream
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.generator import Linearisation
from dbr_jax.stepping.observer import Findings, Observed
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.starts import starting_points
from dbr_jax.stepping.transition import EXPLORING, cross_paths, step_paths

_EXTENDED_STEPS = 32  # A part that extends the generator makes an exact step inexact.
_INEXACT_STEPS = (64, 512)
_RESOLVED = 0.5  # A step times the process's rate.
_MEASURE_EVERY = 8  # Steps.
_LONG_STEP = 0.25  # Of the horizon: over it, any error of a step stands out from rounding.
_SAME_END = 1e-4  # Of the spread of the moves.

Feedback = Callable[[float, float, np.ndarray], np.ndarray]  # Of t, h and the paths.


class Pilot(NamedTuple):
    """Neighbouring paths mirror each other."""

    x: np.ndarray  # (points, d), at the horizon.
    midway: np.ndarray  # (points, d): each path at a time of its own.
    process_rate: float  # The fastest on the way.
    findings: Findings
    parameters: np.ndarray  # (d,): the states that differ between the paths, and never move.
    steps_compose: bool  # Two half steps end where one whole step does, so the step is exact.


def run_pilot(
    problem: Problem,
    placed: Problem,
    dates: Sequence[float],
    random: np.random.Generator,
    count: int,
    feedback: Feedback | None = None,
    spread: np.ndarray | None = None,
) -> Pilot:
    """`placed` is the problem on the device, and `dates` are the times of its events.

    With `feedback`, the paths follow the drifts that it gives.
    """
    horizon, others = float(problem.horizon), Random(LOCAL, 0, Stream.PROBE, 1)
    start = (
        starting_points(problem, random, count // 2, spread)
        .repeat(2, axis=0)
        .astype(problem.x0.dtype)
    )
    date_at = {time: date for date, time in enumerate(dates, 1)}
    drifts: np.ndarray | None = None

    def step(stepped: Problem, t: float, h: float, x: np.ndarray, noise: np.ndarray) -> np.ndarray:
        t, h = LOCAL.put((t, h))
        steered = placed.generator.steer(placed, None, None, t, h, x, np.ones(count))
        if drifts is not None:
            steered = Linearisation(drifts, ABSENT)
        draws = others.uniforms(count, stepped.draws) if stepped.draws else None
        return fetch(step_paths(stepped, EXPLORING, t, h, x, noise, draws, start, steered).x)

    def composes(t: float, x: np.ndarray, first: np.ndarray) -> bool:
        t = (1 - _LONG_STEP) * t
        h = _LONG_STEP * horizon
        second = np.roll(first, 2, axis=0)
        move = functools.partial(step, placed.diffusion_alone)
        whole = move(t, h, x, (first + second) / 2**0.5)
        halves = move(t + h / 2, h / 2, move(t, h / 2, x, first), second)
        rounding = 8 * np.finfo(x.dtype).eps * np.abs(whole)
        return bool(
            (np.abs(whole - halves) <= _SAME_END * (whole - x).std(axis=0) + rounding).all()
        )

    # A few long steps would miss a short change of the process.
    is_timed = any(function.reads("t") for function in problem.dynamics.functions)
    steps_compose = not (problem.extensions or feedback or is_timed)
    is_constant = problem.dynamics.is_constant or problem.dynamics.is_constant_along_paths
    is_exact = is_constant and not (problem.traits.reads_solution or feedback)
    for steps in (_EXTENDED_STEPS if problem.extensions else 1,) if is_exact else _INEXACT_STEPS:
        observers = [part.observer(problem, start, others) for part in problem.parts_in(Observed)]
        times = np.union1d(np.linspace(0, horizon, steps + 1), dates)
        x = start
        rate = 0.0
        midway, moments = start, horizon * (np.arange(count)[:, None] / count) ** 2
        for index, (t, h) in enumerate(zip(times, np.diff(times), strict=False)):
            noise = (random.normal(size=(count // 2, 1, problem.noises)) * [[1], [-1]]).reshape(
                count, -1
            )
            for observer in observers:
                observer.step(t, h, x, noise)
            steps_compose = steps_compose and (is_exact or composes(t, x, noise))
            drifts = None if feedback is None else feedback(t, h, x)
            last, x = x, step(placed.without_payoffs, t, h, x, noise)
            if not np.isfinite(x).all():
                break
            midway = np.where(moments >= t, last + (moments - t) / h * (x - last), midway)
            if not is_exact and (index + 1) % _MEASURE_EVERY == 0 and h > 0.1 * horizon / steps:
                drifts = None if drifts is None else 0 * drifts  # The rate is the process's own.
                pairs = ((last, 0 * noise), (last, noise), (neighbours(last), noise))
                still, moved, other = (step(placed.diffusion_alone, t, h, *pair) for pair in pairs)
                rate = max(rate, _process_rate(last, still, moved, other, h))
            if date := date_at.get(times[index + 1]):
                for observer in observers:
                    observer.instant(t + h, date, x)
                x = fetch(cross_paths(placed, LOCAL.put(Instant(t + h, date)), x).x)
        if np.isfinite(x).all() and (
            rate * horizon / steps < _RESOLVED or steps == _INEXACT_STEPS[-1]
        ):
            findings = Findings(
                paid=np.zeros((count, problem.outputs)),
                updated=np.zeros((count, problem.outputs)),
                payoff_slopes=np.zeros((0, problem.outputs, problem.dim)),
                moved=np.zeros(problem.dim, bool),
                noiseless=np.zeros(problem.dim, bool),
            )
            for observer in observers:
                observer.report(findings, random_line(problem, x, others.host))
            is_parameter = np.isclose(x, start, 1e-6, 0).all(axis=0) & (np.ptp(start, axis=0) > 0)
            is_parameter &= spread is None or spread == 0
            return Pilot(x, midway, rate, findings, is_parameter, steps_compose)
    raise SolverError(process_fault(problem, t, last[~np.isfinite(x).all(axis=1)][0]))


def random_line(problem: Problem, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A direction in the chart, on the scale of the points x."""
    unit = np.abs(x).mean(axis=0) + TINY if problem.chart.logarithmic else 1
    return random.normal(size=problem.dim) * x.std(axis=0) / unit


def _process_rate(
    x: np.ndarray, still: np.ndarray, moved: np.ndarray, neighbour: np.ndarray, h: float
) -> float:
    """Lip(μ) + Lip(σ)², from pairs of paths, in units of each coordinate's spread."""

    def gap(array: np.ndarray) -> np.ndarray:
        return array.astype(float) - neighbours(array)

    spread = np.maximum(gap(moved).std(axis=0), TINY)
    drift = gap(still) - gap(x)
    noise = moved.astype(float) - neighbour - gap(still)
    # A state that only integrates another moves fast relative to its young spread, harmlessly.
    pull = np.abs(np.mean(drift * gap(x), axis=0)) / spread**2
    rates = pull + np.mean(noise**2, axis=0) / spread**2
    return float(rates.max() / h)


def process_fault(problem: Problem, t: float, x: np.ndarray) -> str:
    """Says why a step from the finite point `x` was not finite."""
    where = f"at t = {t:.4g}, x = {brief(x)}"
    if np.abs(x).max() < 1e12 and not problem.dynamics.is_constant:
        for name in ("drift", "sigma"):
            if not np.isfinite(getattr(problem.dynamics, name)(t, x)).all():
                return (
                    f"`{name}` returned a non-finite value {where}. Paths can overshoot its "
                    "domain: guard it, as in `jnp.sqrt(jnp.maximum(x, 0))`"
                )
    return (
        f"the `process` blew up {where}. Check its `drift`, `sigma` and `step`, and the `horizon`"
    )
