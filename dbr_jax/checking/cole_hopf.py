"""For f = c + b·z − λ|z|²/2 with constant coefficients, exp(−λu) is a plain mean of exp(−λg).

Sequential Monte Carlo takes that mean, with the learned u as its twisting function (Heng, Bishop,
Deligiannidis and Doucet 2020). The model and the grid then add noise, and no bias.
"""

import itertools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy import special

from dbr_jax.checking import particles
from dbr_jax.checking.answer import Answer
from dbr_jax.checking.combination import ValueEstimate
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.numerics.calculus import over_points
from dbr_jax.numerics.estimates import standard_error, student_factor
from dbr_jax.numerics.sweep import Selection, log_means, sweep
from dbr_jax.planning.plan import GROUPS, Plan
from dbr_jax.planning.work import of_check_step
from dbr_jax.runtime.arrays import Batch, Gradient, Noise, Scalar, State
from dbr_jax.runtime.devices import Layout, fetch
from dbr_jax.runtime.programs import program_with_static
from dbr_jax.runtime.randomness import Random, Stream
from dbr_jax.stepping.feynman_kac import LinearDriver
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import TRUE_LAW, Increment, transition

METHOD = "Cole–Hopf"
_WORTH_TRYING, _GOAL = 0.05, 0.015  # Errors of λu, and so relative errors of the mean.
_STEP_VARIANCE = 0.02  # Of the logarithm of the weights. More would soon leave few ancestors.
_MOST_SPLIT = 8  # Into so many steps, of each of the solver's.
_ROUNDS = (2, 64)


def applies(problem: Problem, plan: Plan) -> bool:
    is_plain = problem.dynamics.exact and problem.is_diffusion and plan.corrects
    is_plain &= problem.dynamics.real_noises is None
    return is_plain and bool(plan.profile.aversion) and not (plan.small or plan.config.check_paths)


def is_worth_trying(plan: Plan, answer: Answer) -> bool:
    return abs(plan.profile.aversion) * answer.error > _allowed_error(plan)


def _allowed_error(plan: Plan) -> float:
    return min(_WORTH_TRYING, abs(plan.profile.aversion) * (plan.config.tolerance or np.inf))


def solve(
    sweeps: Sweeps,
    answer: Answer,
    may_spend: Callable[[float], bool],
    on_work: Callable[[float], object],
) -> ValueEstimate:
    """`answer` is that of the check. All processes run it together."""
    aversion, times = sweeps.plan.profile.aversion, sweeps.plan.times
    wanted = _allowed_error(sweeps.plan)
    assert answer.field is not None
    step_work = of_check_step(sweeps.plan.work, 3 * GROUPS * sweeps.points) / 2
    variance = _sweep(sweeps, times, 0, lambda: on_work(step_work))[1]
    split = math.ceil(np.clip(np.nan_to_num(variance / _STEP_VARIANCE) ** 0.5, 1, _MOST_SPLIT))
    times = np.interp(np.arange(split * (len(times) - 1) + 1) / split, range(len(times)), times)

    logarithms = np.zeros(0)
    for round_ in range(1, _ROUNDS[1] + 1):
        logarithms = np.append(
            logarithms, _sweep(sweeps, times, round_, lambda: on_work(step_work))[0]
        )
        mean = special.logsumexp(logarithms) - math.log(len(logarithms))
        noise = student_factor(len(logarithms)) * standard_error(np.exp(logarithms - mean))
        is_done = not noise > _GOAL / _WORTH_TRYING * wanted
        if round_ >= _ROUNDS[0] and (is_done or not may_spend(step_work * len(times))):
            break

    value = np.array([-mean / aversion])
    # Particles miss a mode that the model misses. The gain over the check is its sign.
    missed = min(2 * answer.field.grad, 1) * np.abs(value - answer.value)
    return ValueEstimate(
        METHOD,
        value,
        sampling=np.array([noise / (1 - min(noise, 0.9)) / abs(aversion)]),
        regression=missed
        + sweeps.plan.profile.rounding
        + 4 * np.finfo(np.float32).eps * abs(value),
        time_step=0 * value,
        errs_towards=int(np.sign(aversion)),  # A mode that is missed makes the mean too small.
    )


def _sweep(
    sweeps: Sweeps, times: np.ndarray, round_: int, on_step: Callable[[], object]
) -> tuple[np.ndarray, float]:
    """The logarithm of each group's mean, and the usual variance that a step adds to a weight's."""
    layout, levels, aversion = sweeps.layout, sweeps.levels, sweeps.plan.profile.aversion
    random = Random(layout, sweeps.plan.config.seed, Stream.PLAIN, round_)
    x = sweeps.start.x
    shape = x.shape[:2]
    problem = sweeps.problem.without_payoffs
    u = levels.leaving(0.0).expand(x)
    twist = -aversion * fetch(u.value)[..., 0].astype(float)
    variances = []

    def move(step: tuple[float, float], selection: Selection) -> np.ndarray:
        nonlocal x, u, twist
        start, end = step
        given = (x, u.gradient, selection.ancestors, random.normals(*shape, problem.noises))
        x, ratio = _move(layout, problem, *layout.put((start, end - start, aversion)), *given)
        u, last = levels.arriving(end).expand(x), selection.of(twist)
        twist = -aversion * fetch(u.value)[..., 0].astype(float)
        change = np.nan_to_num(twist - last + fetch(ratio), nan=-1e30)
        variances.append(np.subtract(*np.quantile(change, [0.84, 0.16])) ** 2 / 4)
        on_step()
        return selection.log_weights + change

    log_weights = sweep(random.host, twist, itertools.pairwise(times), move)
    return log_means(log_weights), float(np.mean(variances))


@program_with_static("layout")
def _move(
    layout: Layout,
    problem: Problem,
    t: Scalar,
    h: Scalar,
    aversion: Scalar,
    x: Batch,
    gradients: Batch,
    ancestors: Batch,
    noise: Batch,
) -> tuple[Batch, Batch]:
    """Also returns the logarithm of the likelihood ratio, with the constant part of f."""

    def at(x: State, gradient: Gradient, noise: Noise) -> tuple[State, Scalar]:
        z = problem.dynamics.z(t, x, gradient)
        at_rest = LinearDriver.of(lambda y, z: problem.f(t, x, y, z), jnp.zeros(1), 0 * z)
        dw, tilt = jnp.sqrt(h) * noise, -aversion * z[0]
        increment = Increment(t, h, dw + h * tilt, h * at_rest.drift)
        ratio = -jnp.sum(tilt * (dw + h * tilt / 2)) - aversion * h * at_rest.source[0]
        return transition(problem, TRUE_LAW, x, increment).x, ratio

    return layout.split(over_points(at)(*particles.inherited((x, gradients), ancestors), noise))
