"""A quick look at the equation on plain paths, from which every default is chosen."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dbr_jax.arguments.validation import brief
from dbr_jax.errors import InputError, SolverError
from dbr_jax.numerics.discontinuities import find_discontinuities, neighbours
from dbr_jax.planning.breaks import distinct, find_breaks, find_hidden_breaks
from dbr_jax.planning.far_payoffs import FarPayoffs, measure_far_payoffs
from dbr_jax.planning.pilot import Feedback, Pilot, random_line, run_pilot
from dbr_jax.planning.samples import CoefficientSamples, known
from dbr_jax.planning.tails import Tails, measure_tails
from dbr_jax.planning.time_scan import TimeScan
from dbr_jax.runtime.arrays import Array
from dbr_jax.runtime.devices import LOCAL
from dbr_jax.runtime.randomness import Stream, key_data
from dbr_jax.runtime.resident import namespace, resident
from dbr_jax.stepping.observer import Findings
from dbr_jax.stepping.problem import Problem

_POINTS, _FEW_POINTS = 2048, 256
_FEW_FROM = 512  # Dimensions.
_LOOSE = 160_000  # Plain paths: 1% of the spread of g. A usual pass does ten times better.
_SAME_SPREAD = 0.8  # If few points show less of it, rare paths matter.


@dataclasses.dataclass(frozen=True)
class Probe:
    """It uses no seed, so every seed gets the same plan."""

    problem: Problem
    dates: Sequence[float]  # Of its events.
    pilot: Pilot
    samples: CoefficientSamples  # At random times, with a guess of u that is mostly g.
    perturbed: CoefficientSamples  # The same with y and z disturbed, to find what that guess hides.
    start: CoefficientSamples  # At x0 and t = 0.
    terminal_kinks: bool
    terminal_discontinuous: bool
    driver_discontinuous: bool
    source_kinks: bool
    breaks: np.ndarray  # Times at which f, μ, σ, the obstacle or the user's step is discontinuous.
    hidden_breaks: np.ndarray  # Those of the step.
    scan: TimeScan | None
    lacks_smooth_pasting: bool  # The obstacle is discontinuous, or has a concave kink.
    tails: Tails
    far: FarPayoffs

    @property
    def x(self) -> np.ndarray:
        """(points, d), at the horizon."""
        return self.pilot.x

    @property
    def chart(self) -> np.ndarray:
        return self.samples.process.chart.astype(float)

    @property
    def findings(self) -> Findings:
        return self.pilot.findings


def plain_paths(spread: float, tolerance: float | None) -> float:
    """How many would meet the tolerance, with half of it left for other errors."""
    return (4 * spread / tolerance) ** 2 if tolerance and spread > 0 else np.inf


def is_loose(spread: float, tolerance: float | None) -> bool:
    return plain_paths(spread, tolerance) < _LOOSE


class _FirstLook(NamedTuple):
    random: np.random.Generator
    pilot: Pilot
    at_horizon: CoefficientSamples

    @property
    def spread(self) -> float:
        return float((self.at_horizon.terminal.value + self.pilot.findings.paid).std(axis=0).max())


def run_probe(
    problem: Problem,
    dates: Sequence[float],
    tolerance: float | None = None,
    feedback: Feedback | None = None,
    start_spread: np.ndarray | None = None,
) -> Probe:
    """For a problem whose arrays are on the host. A loose tolerance gets by on few points."""
    placed = LOCAL.put(problem)
    horizon = float(problem.horizon)
    traits = problem.traits

    def first_look(count: int) -> _FirstLook:
        random = np.random.default_rng(key_data(0, Stream.PROBE)[:1])
        pilot = run_pilot(problem, placed, dates, random, count, feedback, start_spread)
        y = np.zeros((count, problem.outputs))
        at_horizon = CoefficientSamples(
            placed, np.full(count, horizon), pilot.x, y, np.zeros((*y.shape, problem.noises))
        )
        _check_terminal(problem, pilot.x, at_horizon)
        return _FirstLook(random, pilot, at_horizon)

    look = first_look(_POINTS if problem.dim <= _FEW_FROM else _FEW_POINTS)
    if problem.dim <= _FEW_FROM and is_loose(look.spread, tolerance):
        few = first_look(_FEW_POINTS)
        look = few if few.spread > _SAME_SPREAD * look.spread else look
    random, pilot, at_horizon = look
    x, t = pilot.x, horizon * random.random(len(pilot.x))
    y = at_horizon.terminal.value + traits.ends_paths * pilot.findings.paid
    z = known(at_horizon.terminal.z)
    if not problem.timeline.has_terminal:  # u is then mostly what the driver pays.
        driver = at_horizon.at(t=t, y=y, z=z).driver
        damping = 1 + problem.settling * np.abs(driver.in_y).sum(axis=2)
        y = y + np.nan_to_num(problem.settling * driver.value / damping)
    samples = at_horizon.at(t=t, y=y, z=z)
    _check_finite("driver", samples.driver.value, t=t, y=y, x=x)
    rewards, decided = np.split(samples.reward.value, [problem.outputs * traits.stops], axis=1)
    _check_finite("obstacle", rewards, t=t, x=x)
    _check_finite("constraint", decided, t=t, y=y, x=x)
    size = (
        y.std(axis=0)
        + 0.1 * np.abs(y).mean(axis=0)
        + 1e-3 * np.abs(samples.driver.value).mean(axis=0)
    )
    z_size = size[:, None] / np.sqrt(horizon * problem.noises)
    perturbed = samples.at(
        y=y + size / 2 * random.normal(size=y.shape), z=z + z_size / 2 * random.normal(size=z.shape)
    )
    start = samples.at(t=0 * t, x=np.tile(problem.x0, (len(x), 1)))
    for each in (samples, start):
        each.begin("terminal", "reward", "process")
    perturbed.begin("driver")
    line = random_line(problem, x, random)

    def is_discontinuous(
        select: Callable[[CoefficientSamples], np.ndarray], at: CoefficientSamples = perturbed
    ) -> bool:
        """At a fixed time: a discontinuity in t does not spoil gradients in x."""
        return len(_discontinuities(problem, select, at, at.y, at.z)) > 0

    def has_kinks(
        slope: Callable[[CoefficientSamples], np.ndarray], at: CoefficientSamples
    ) -> bool:
        is_finite = np.isfinite(slope(start)).all() and np.isfinite(slope(at)).all()
        return not is_finite or is_discontinuous(lambda s: slope(s) @ line, at)

    has_source = problem.driver is not None and problem.driver.reads(1)
    fixed = samples.at(
        t=np.full_like(t, horizon / 2), y=np.tile(y.mean(axis=0), (len(x), 1)), z=0 * z
    )
    hidden_breaks = find_hidden_breaks(problem, placed, x[0])
    breaks, scan = find_breaks(problem, perturbed)
    return Probe(
        problem=problem,
        dates=dates,
        pilot=pilot,
        samples=samples,
        perturbed=perturbed,
        start=start,
        terminal_kinks=has_kinks(lambda s: s.terminal.slope, samples)
        or not np.isfinite(start.terminal.value).all(),
        terminal_discontinuous=is_discontinuous(lambda s: s.terminal.value),
        driver_discontinuous=(
            problem.driver is not None and is_discontinuous(lambda s: s.driver.value)
        )
        or (traits.is_nonlocal and is_discontinuous(lambda s: s.others.value[:, -1:])),
        source_kinks=has_source and has_kinks(lambda s: s.driver.slope, fixed),
        lacks_smooth_pasting=traits.lacks_smooth_pasting
        or ((traits.stops or traits.constrains) and is_discontinuous(lambda s: s.reward.value))
        or (traits.stops and _has_concave_kink(problem, fixed, line)),
        breaks=distinct(np.concatenate([breaks, hidden_breaks]), horizon),
        hidden_breaks=hidden_breaks,
        scan=scan,
        tails=measure_tails(problem, pilot, samples),
        far=FarPayoffs() if feedback else measure_far_payoffs(problem, samples, dates),
    )


def _discontinuities(
    problem: Problem,
    select: Callable[[CoefficientSamples], np.ndarray],
    at: CoefficientSamples,
    *others: np.ndarray,
) -> np.ndarray:
    """Prices are bisected in their logarithms, since they may differ by orders of magnitude."""
    in_chart = problem.chart.logarithmic and (at.x > 0).all()
    there, back = (np.log, _exp) if in_chart else (lambda x: x,) * 2

    def values(x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        return select(at.at(True, x=back(x), **dict(zip("yz", others, strict=False))))

    return back(find_discontinuities(values, there(at.x.astype(float)), *others))


@resident
def _exp(x: Array) -> Array:
    return namespace().exp(x)


def _has_concave_kink(problem: Problem, samples: CoefficientSamples, line: np.ndarray) -> bool:
    x = samples.x
    if not len(kinks := _discontinuities(problem, lambda s: s.reward.slope @ line, samples)):
        return False
    kinks, step = np.resize(kinks, x.shape), 0.01 * (neighbours(x) - x)
    if problem.chart.logarithmic:
        step = 0.02 * kinks * (neighbours(x) - x) / (np.abs(neighbours(x)) + np.abs(x))
    low, middle, high = (samples.at(x=kinks + s * step).reward.value for s in (-1, 0, 1))
    curvature = low + high - 2 * middle
    return bool(np.mean(curvature < -0.2 * np.abs(curvature).mean()) > 0.02)


def _check_terminal(problem: Problem, x: np.ndarray, samples: CoefficientSamples) -> None:
    _check_finite("terminal", samples.terminal.value, x=x)
    if not problem.traits.stops:
        return
    g, reward = samples.terminal.value, samples.reward.value[:, : problem.outputs]
    shortfall = (reward - g).max(axis=1)
    if shortfall.max() > 1e-4 * np.abs([reward, g]).max():
        worst = shortfall.argmax()
        raise InputError(
            f"`terminal` must not be below `obstacle` at the horizon; at x = {brief(x[worst])} "
            f"found {brief(g[worst])} against {brief(reward[worst])}"
        )


def _check_finite(name: str, values: np.ndarray, **arguments: np.ndarray) -> None:
    bad = np.flatnonzero(~np.isfinite(values).all(axis=1))
    if len(bad):
        where = ", ".join(f"{key} = {brief(value[bad[0]])}" for key, value in arguments.items())
        raise SolverError(
            f"before the first step, `{name}` returned the non-finite value "
            f"{brief(values[bad[0]])} at {where}. It must be finite wherever the paths go: guard "
            "logarithms, roots and divisions with `jnp.maximum`"
        )
