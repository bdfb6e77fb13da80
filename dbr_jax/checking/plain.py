"""Plain Monte Carlo for a linear equation. It reads no network, so none can spoil it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.checking import doubts
from dbr_jax.checking.estimate import Estimate, size_of_u
from dbr_jax.checking.walkers import exponential
from dbr_jax.planning import sizes
from dbr_jax.planning.check_sizes import BUDGET, halves_steps
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.compiling import kernel
from dbr_jax.runtime.devices import local_layout
from dbr_jax.sampling.randomness import Stream, as_key, key_data, normals
from dbr_jax.traced.problem import Problem, common_drift

_BATCH_NUMBERS = 2**15  # States in one batch of paths, which then stay in the cache.
_PAIRS = (128, 4096)
_LEAST_BATCHES = 32  # With fewer, the noise of their spread is much of the bound.
_MOST_PATHS = 2**24
_PER_CHECK_PATH = 32  # Where the user set `check_paths`: a plain path is that much cheaper.
_POOR = 3e-3  # Of the size of u. A smaller error is not worth compiling for.
_WORTH_TRYING = 1.5  # Times the error that plain paths are expected to have.
_SLOWEST_ORDER = 1 / (2**0.5 - 1)  # A bias that falls as √h is this many times its last fall.


def improve(problem: Problem, plan: Plan, estimate: Estimate) -> Estimate:
    """`estimate`, or plain Monte Carlo's if that is the better. It runs only if it may be."""
    if problem.obstacle is not None or problem.extensions or not plan.profile.linear:
        return estimate
    is_met = estimate.error <= (plan.config.tolerance or 0)
    if plan.small or (is_met and not doubts.about_the_bound(plan, estimate)):
        return estimate  # Plain paths would take longer than the pass, or than the next.
    is_coupled = halves_steps(problem, plan.profile)
    kept = np.ones(len(plan.times), bool) if is_coupled else plan.dates > 0
    kept[[0, -1]] = True
    times, dates = plan.times[kept], plan.dates[kept]
    work = (len(times) - 1) * (1 + 2 * is_coupled) * sizes.work(problem, None, 0) / 2
    asked = plan.config.check_paths
    paths = min(BUDGET / work, _PER_CHECK_PATH * asked if asked else _MOST_PATHS)
    expected = max(
        _WORTH_TRYING * 2 * plan.profile.spread / paths**0.5, _POOR * size_of_u(plan, estimate)
    )
    # A wild value has a wild size, beside which its error would look small.
    if estimate.error < min(expected, _POOR * plan.profile.spread + plan.profile.magnitude):
        return estimate

    pairs = int(np.clip(_BATCH_NUMBERS // max(problem.dim, problem.noises), *_PAIRS))
    put, means = local_layout().put, []
    placed = put((problem, times, dates))
    for batch in range(max(int(paths / pairs / 2), _LEAST_BATCHES)):
        key = put(key_data(plan.config.seed, Stream.PLAIN, batch))
        means.append(jax.device_get(_batch(*placed, key, pairs, is_coupled)))
    plain = _conclude(np.array(means, float), plan, estimate)
    return plain if plain.error < estimate.error else estimate


def _conclude(means: np.ndarray, plan: Plan, checked: Estimate) -> Estimate:
    """From the means of each batch, on the plan's grid and on one twice as fine."""
    fine, fall = means[:, -1], means[:, -1] - means[:, 0]
    error, noise = (a.std(axis=0, ddof=1) / len(a) ** 0.5 for a in (fine, fall))
    value, fall = fine.mean(axis=0), fall.mean(axis=0)
    signal = np.sign(fall) * np.sqrt(np.maximum(fall**2 - noise**2, 0))
    return dataclasses.replace(
        checked,
        value=value + signal,
        correction=checked.correction + value + signal - checked.value,
        sampling=(2 + 3 / len(means)) * np.hypot(error, noise * (signal != 0)),
        regression=plan.profile.unseen
        + plan.profile.rounding
        + 4 * np.finfo(np.float32).eps * np.abs(value),
        time_step=(_SLOWEST_ORDER - 1) * np.abs(signal),
    )


@functools.partial(kernel, static_argnums=(4, 5))
def _batch(problem: Problem, times: Any, dates: Any, key: Any, pairs: int, is_coupled: bool) -> Any:
    """The mean payoff of mirrored paths, (grids, n). Both grids take the same noise."""
    n, m = problem.outputs, problem.noises
    no_y, no_z = jnp.zeros(n), jnp.zeros((n, m))

    def move(path: Any, t: Any, h: Any, dw: jax.Array) -> Any:
        x, weight, total = path
        y_slope, z_slope = problem.slopes(t, x, no_y, no_z)
        moved = problem.dynamics.step(t, h, x, dw + h * common_drift(z_slope))
        later_slope = problem.slopes(t + h, moved, no_y, no_z)[0]
        later = weight @ exponential(h * (y_slope + later_slope) / 2)
        source = weight @ problem.f(t, x, no_y, no_z) + later @ problem.f(t + h, moved, no_y, no_z)
        return moved, later, total + h * source / 2

    def step(index: Any, paths: Any) -> Any:
        t, h = times[index], times[index + 1] - times[index]

        def take(path: Any, halves: jax.Array, is_fine: bool) -> Any:
            if is_fine:
                x, weight, total = move(
                    move(path, t, h / 2, halves[0]), t + h / 2, h / 2, halves[1]
                )
            else:
                x, weight, total = move(path, t, h, halves.sum(axis=0))
            x, paid, _ = problem.cross(dates[index + 1], t + h, x)
            return x, weight, total + weight @ paid

        noise = jnp.sqrt(h / 2) * normals(jax.random.fold_in(as_key(key), index), (pairs, 2, m))
        noise = jnp.concatenate([noise, -noise])
        return [
            jax.vmap(functools.partial(take, is_fine=bool(is_fine)))(grid, noise)
            for is_fine, grid in enumerate(paths)
        ]

    start = [jnp.broadcast_to(a, (2 * pairs, *a.shape)) for a in (problem.x0, jnp.eye(n), no_y)]
    ends = jax.lax.fori_loop(0, len(times) - 1, step, [tuple(start)] * (1 + is_coupled))
    payoff = jax.vmap(lambda x, weight, total: total + weight @ problem.g(x))
    return jnp.stack([payoff(*grid).mean(axis=0) for grid in ends])
