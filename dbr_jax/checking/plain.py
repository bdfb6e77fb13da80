"""Plain Monte Carlo for a linear equation. It reads no network, so none can spoil it."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arrays import Array, Batch, Noise, Scalar, State, Value
from dbr_jax.checking import status
from dbr_jax.checking.answer import Answer
from dbr_jax.numerics.estimates import FIRST_ORDER, beyond_noise, standard_error, student_factor
from dbr_jax.planning.plan import Plan, halves_steps
from dbr_jax.planning.work import work
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random, Stream
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.feynman_kac import LinearDriver, Path
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import TRUE_LAW

_BATCH_NUMBERS = 2**15  # States in one batch of paths, which then stay in the cache.
_PAIRS = (128, 4096)
_LEAST_BATCHES = 32  # With fewer, the noise of their spread is much of the bound.
_MOST_PATHS = 2**24
_PER_CHECK_PATH = 32  # Where the user set `check_paths`: a plain path is that much cheaper.
_POOR = 3e-3  # Of the size of u. A smaller error is not worth compiling for.
_WORTH_TRYING = 1.5  # Times the error that plain paths are expected to have.
_SLOWEST_ORDER = 1 / (2**0.5 - 1)  # A bias that falls as √h is this many times its last fall.


def applies(problem: Problem, plan: Plan) -> bool:
    return plan.profile.linear and not (problem.traits.stops or problem.extensions)


def solve(
    problem: Problem, plan: Plan, answer: Answer, budget: float
) -> tuple[Answer | None, float]:
    """Runs only if it may beat `answer`. Also returns its work."""
    is_met = answer.error <= (plan.config.tolerance or 0)
    if (
        not applies(problem, plan)
        or plan.small
        or (is_met and not status.about_the_bound(plan, answer))
    ):
        return None, 0.0  # Plain paths would take longer than a small pass, or than the next.
    is_halved = halves_steps(problem, plan.profile)
    kept = np.ones(len(plan.times), bool) if is_halved else plan.dates > 0
    kept[[0, -1]] = True
    times, dates = plan.times[kept], plan.dates[kept]
    per_path = (len(times) - 1) * (1 + 2 * is_halved) * work(problem, None, 0) / 2
    asked = plan.config.check_paths
    paths = min(budget / per_path, _PER_CHECK_PATH * asked if asked else _MOST_PATHS)
    expected = max(_WORTH_TRYING * 2 * plan.profile.spread / paths**0.5, _POOR * answer.size(plan))
    # A wild value has a wild size, beside which its error would look small.
    if answer.error < min(expected, _POOR * plan.profile.spread + plan.profile.magnitude):
        return None, 0.0

    pairs = int(np.clip(_BATCH_NUMBERS // max(problem.dim, problem.noises), *_PAIRS))
    placed, random = LOCAL.put(problem), Random(LOCAL, plan.config.seed, Stream.PLAIN)
    start = (
        Path(problem.x0, np.eye(problem.outputs), np.zeros(problem.noises)),
        np.zeros(problem.outputs),
    )
    start = LOCAL.put(jax.tree.map(lambda a: np.tile(a, (2 * pairs, *[1] * a.ndim)), start))

    def batch() -> list[np.ndarray]:
        """The mean payoff of mirrored paths on each grid. Both take the same noise."""
        coarse = fine = start
        for (t, end), date in zip(itertools.pairwise(times), dates[1:], strict=True):
            noise, h = random.normals(2, pairs, problem.noises), end - t

            def step(
                paths: tuple[Path, Batch], *given: float, noise: Array = noise
            ) -> tuple[Path, Batch]:
                return _step(placed, *LOCAL.put(given), noise, *paths)

            coarse = step(coarse, end, h, date, 0.5, 0.5)
            if is_halved:
                fine = step(step(fine, t + h / 2, h / 2, 0, 1.0, 0.0), end, h / 2, date, 0.0, 1.0)
        return fetch([_mean_payoff(placed, *paths) for paths in [coarse, fine][: 1 + is_halved]])

    means = [batch() for _ in range(max(int(paths / pairs / 2), _LEAST_BATCHES))]
    plain = _conclude(np.array(means, float), plan, answer)
    return plain if plain.is_finite else None, paths * per_path


def _conclude(means: np.ndarray, plan: Plan, checked: Answer) -> Answer:
    """From the means of each batch, on the plan's grid and on one twice as fine."""
    fine, fall = means[:, -1], means[:, -1] - means[:, 0]
    error, noise = standard_error(fine), standard_error(fall)
    value, fall = fine.mean(axis=0), fall.mean(axis=0)
    signal = FIRST_ORDER.share * np.sign(fall) * beyond_noise(fall, noise)
    return dataclasses.replace(
        checked,
        value=value + signal,
        correction=checked.correction + value + signal - checked.value,
        sampling=student_factor(len(means)) * np.hypot(error, noise * (signal != 0)),
        regression=plan.profile.unseen
        + plan.profile.rounding
        + 4 * np.finfo(np.float32).eps * np.abs(value),
        time_step=(_SLOWEST_ORDER - 1) * np.abs(signal),
    )


@program
def _step(
    problem: Problem,
    end: Scalar,
    h: Scalar,
    date: Array,
    first: Scalar,
    second: Scalar,
    noise: Batch,
    paths: Path,
    totals: Batch,
) -> tuple[Path, Batch]:
    """`first` and `second` are the shares of the step's variance from the two halves of `noise`."""
    y, z = jnp.zeros(problem.outputs), jnp.zeros((problem.outputs, problem.noises))

    def driver(t: Scalar, x: State) -> LinearDriver:
        return LinearDriver.of(functools.partial(problem.f, t, x), y, z)

    def step(path: Path, total: Value, dw: Noise) -> tuple[Path, Value]:
        before = driver(end - h, path.x)
        total += path.weight @ (h / 2 * before.source)
        path = path.depart(problem, TRUE_LAW, before, end - h, h, dw, None)[0]
        after, crossing = driver(end, path.x), problem.cross(Instant(end, date), path.x)
        path = path.arrive(after, h)._replace(x=crossing.x)
        return path, total + path.weight @ (h / 2 * after.source + crossing.paid)

    dw = jnp.sqrt(first * h) * noise[0] + jnp.sqrt(second * h) * noise[1]
    return jax.vmap(step)(paths, totals, jnp.concatenate([dw, -dw]))


@program
def _mean_payoff(problem: Problem, paths: Path, totals: Batch) -> Value:
    return (totals + jax.vmap(lambda path: path.weight @ problem.g(path.x))(paths)).mean(axis=0)
