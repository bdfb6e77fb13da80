"""Runs sweeps until their noise is small, and bounds what is left of each kind of error.

The same paths run on a coarser grid, which extrapolates the time step, and with a disturbed
solution, which shows how much the learned one's errors matter.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from dbr_jax.checking.dates import usual_loss
from dbr_jax.checking.field_error import FieldError
from dbr_jax.derivatives.findings import Findings
from dbr_jax.derivatives.grids import Grids, choose_grids, reads_learned_u
from dbr_jax.derivatives.knots import Knots
from dbr_jax.derivatives.noise import Noise
from dbr_jax.derivatives.numbers import Dates, Numbers
from dbr_jax.derivatives.refusals import find_jumpy
from dbr_jax.derivatives.step import Disturbance, Guess, Jumpy
from dbr_jax.derivatives.sweep import Learned, Outcome, Sweep
from dbr_jax.errors import SolverError
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.devices import local_layout

DISTURBANCE = 1  # The place, among the biases, of that from the learned u.
_STATES_PER_BATCH = 2**16  # Paths times dimensions. The adjoint keeps them for every step.
_PATHS = (32, 4096)
_MOST_BATCHES, _ENOUGH_PATHS = 128, 2**16  # Small batches may go on to that many paths.
# Even points leave an error that a few lone paths decide, and that all groups can happen to share.
_LONE_PATHS = 4
_GROUPS = 8  # Independent means, from which the noise is read.
_DISTURBED_SHARE = 4  # One batch in this many runs disturbed too.
_NOISE_GOAL = 1e-3  # Of each array of derivatives, in norm.
_LEAST_WORK = 2e9  # As `planning.sizes` counts it: a second or two.
_PER_PATH_STEP = 4  # In evaluations of u.
_WIDENING = 1.5  # Of the kernel at jumps, which multiplies its bias by five.
_DATES_DOUBT = 4  # A derivative's share of error beside the price's, where dates are not measured.
_TILTS = (2.0, 5.0)  # In deviations. Plain paths cover a smaller one, and a larger is not believed.
_ROUNDINGS = 64
_OUTLIVING = 2e-3  # Of a stationary problem: the share of paths that the sweep leaves unfinished.


def differentiate(
    numbers: Numbers,
    dates: Dates,
    learned: Learned,
    errors: FieldError,
    start: float = 0.0,
    fewer_dates: Learned | None = None,
) -> Findings:
    """Estimates of u at (`start`, x0) and of its derivatives, as `Outcome`s.

    `fewer_dates` is the same American problem, solved on some of the times of its grid.
    """
    plan = learned.plan
    problem = numbers.problem.lasting(plan.times[-1], plan.settling)
    numbers = local_layout().put(numbers.replace(problem=problem))
    knots = Knots.find(numbers, dates, plan)
    grids = choose_grids(numbers, plan, start, fewer_dates and fewer_dates.plan)
    count = 2 ** int(math.log2(_STATES_PER_BATCH / (problem.dim * problem.outputs)))
    count, times = int(np.clip(count, *_PATHS)), knots.among(grids.fine)
    noise_with = functools.partial(Noise, plan.config.seed, times, count)

    fine = Sweep(numbers, Jumpy(False, False), learned, times, knots)
    jumpy = find_jumpy(numbers, lambda: fine.sample(noise_with(np.zeros(problem.noises))))
    fine = dataclasses.replace(fine, jumpy=jumpy)
    noise = noise_with(_tilt(fine.first_guess(count), plan, times[-1] - start))
    coarse = disturbed = fine
    if grids.coarse is not None:
        times, learned = knots.among(grids.coarse), fewer_dates or learned
        coarse = disturbed = dataclasses.replace(fine, times=times, learned=learned)
    if any(fine.jumpy) or plan.exercise.any() or reads_learned_u(numbers, plan):
        disturbed = dataclasses.replace(
            coarse, disturbance=Disturbance(errors.u, errors.grad, _WIDENING)
        )

    steps = len(fine.times) + (coarse is not fine) * len(coarse.times)
    per_step = _PER_PATH_STEP * (1 + (problem.walls is not None)) * plan.work
    batches = max(plan.pass_work, _LEAST_WORK) / (per_step * count * steps)
    batches = min(batches, max(_MOST_BATCHES, _ENOUGH_PATHS / count))
    for done, findings in _rounds((fine, coarse, disturbed), grids, noise):
        _require_finite(findings.mean)
        if done + _GROUPS / 2 > batches or _is_quiet(findings.samples, dates):
            break
    rounding = _ROUNDINGS * np.finfo(problem.x0.dtype).eps
    rounding += _OUTLIVING * problem.is_stationary
    findings = findings.with_share(rounding + _LONE_PATHS / (count * done**0.5))
    return _beyond_dates(findings, plan) if plan.american and fewer_dates is None else findings


def _tilt(first: Guess, plan: Plan, duration: float) -> np.ndarray:
    """The drift z / y leads to where a payoff comes from, be it a rare event or a heavy tail."""
    drift = np.nan_to_num(first.z[0].astype(float) / max(first.y[0], 1e-30))
    deviations = np.linalg.norm(drift) * duration**0.5
    if not (plan.profile.nonnegative and deviations > _TILTS[0]):
        return 0 * drift
    return drift * min(_TILTS[1] / deviations, 1)


def _rounds(
    sweeps: tuple[Sweep, ...], grids: Grids, noise: Noise
) -> Iterator[tuple[int, Findings]]:
    """Each time that all groups gain a batch, yields how many there are and what they found."""
    fine, coarse, disturbed = sweeps
    groups: list[Any] = [None] * _GROUPS
    changes = shifts = None
    for batch in itertools.count():
        own = fine.run(noise, batch)
        rough = own if coarse is fine else coarse.run(noise, batch)
        change = _add(own, rough, -1)
        estimate = _add(own, change, grids.share)._replace(margin=own.margin)
        groups[batch % _GROUPS] = _add(groups[batch % _GROUPS], estimate)
        changes = _add(changes, change)
        if not batch % _DISTURBED_SHARE:
            shifted = rough if disturbed is coarse else disturbed.run(noise, batch)
            shifts = _add(shifts, _add(shifted, rough, -1), _DISTURBED_SHARE)
        if not (done := batch + 1) % _GROUPS:
            assert shifts is not None
            biases = [_add(None, changes, grids.doubt), shifts]
            yield done, Findings(_stack(groups, _GROUPS / done), _stack(biases, 1 / done))


def _beyond_dates(findings: Findings, plan: Plan) -> Findings:
    """Adds to u what exercise between the dates usually does, and doubts the derivatives."""
    samples, mean = findings.samples, findings.mean
    loss = usual_loss(plan.profile.pointed_obstacle) * mean.margin
    findings = findings._replace(samples=samples._replace(value=samples.value + loss))
    share = loss / (np.abs(mean.value) + 1e-30)
    biases = findings.with_share(_DATES_DOUBT * share).biases
    biases.value[-1] = loss / 2
    return findings._replace(biases=biases)


def _is_quiet(samples: Outcome, dates: Dates) -> bool:
    arrays = [*samples.slopes[:-1], samples.slopes[-1][..., dates.moves]]
    return all(
        a.var(axis=0, ddof=1).sum() / len(a) <= _NOISE_GOAL**2 * np.sum(a.mean(axis=0) ** 2)
        for a in arrays
    )


def _require_finite(mean: Outcome) -> None:
    if not all(np.isfinite(array).all() for array in jax.tree.leaves(mean)):
        raise SolverError(
            "the derivative met a non-finite value on fresh paths: one of the equation's functions "
            "has no finite slope there. Guard roots, powers and logarithms with `jnp.maximum`"
        )


def _add(total: Outcome | None, term: Outcome, factor: float = 1.0) -> Outcome:
    scaled = jax.tree.map(lambda a: factor * a, term)
    return scaled if total is None else jax.tree.map(np.add, total, scaled)


def _stack(outcomes: list[Outcome], factor: float) -> Outcome:
    return jax.tree.map(lambda *arrays: factor * np.stack(arrays), *outcomes)
