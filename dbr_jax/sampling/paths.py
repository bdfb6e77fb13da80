"""Base paths: the points on which each step's networks are fitted."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax import hosts
from dbr_jax.runtime.compiling import kernel, large_kernel
from dbr_jax.runtime.devices import Layout, device_memory
from dbr_jax.sampling.randomness import Stream, as_key, key_data, normals
from dbr_jax.traced import hessians, passage, tangents
from dbr_jax.traced.calculus import finite_or_zero, over_paths
from dbr_jax.traced.problem import Problem, common_drift

# The longest, as a share of the horizon. Few dimensions get up to the second figure more, so that
# a fit knows the tails. Many cannot: a cloud that is wider is then simply somewhere else.
_HEAD_START = (0.2, 1.5)
_LIFETIMES = 3  # After these, paths that keep starting afresh have a steady law.
_STORED_BYTES = 2**29
# Quantiles of the share of the driver's drift that a path follows. Most follow none of it, where
# users evaluate u, or all of it, where u(0, x0) is decided. Some overshoot, as the guide may err.
_STEERING = ((0, 0.3, 0.55, 0.9, 1), (0, 0, 1, 1, 1.3))
# So that a wild guide throws no path far, a push is at most this many deviations of its noise
# plus this many times the mean push.
_LONGEST_PUSH = (2, 3)


@dataclasses.dataclass(frozen=True)
class BasePaths:
    """Simulates paths forward and hands their points back, last step first.

    Attributes:
        dates: For each time, the date of its events, or 0.
        settling: The time in which noise shapes u near the start: the horizon, or less.
        shape: (chunks, points).
        widened: Use the process's own step, and give each path a clock that is a little early or
            late. The points then surround x0 at t = 0, and cover the times between the steps.
            Otherwise these are the paper's Euler paths.
        guide: Gives, for a time, an estimate of u, by whose drift σ ∂f/∂z the paths are steered.
            Where the process depends on u, they follow its coefficients, or at first those of g.
        most_variance: See `tangents.linearise`.
    """

    problem: Problem
    layout: Layout
    times: np.ndarray
    dates: np.ndarray
    settling: float
    shape: tuple[int, int]
    seed: int
    widened: bool
    guide: Callable[[float], Any] | None = None
    most_variance: Any = np.inf

    def backward(self) -> Iterator[tuple[int, jax.Array]]:
        """Yields (step, points). Paths too large to store are remade from checkpoints."""
        steps = len(self.times) - 1
        size = math.prod(self.shape) * self.problem.dim * self.problem.x0.dtype.itemsize
        budget = min(_STORED_BYTES, hosts.decide(device_memory) // 8) * len(self.layout.devices)
        stride = steps if size * steps <= budget else math.isqrt(steps)
        x, advance = self._start()

        checkpoints = {0: x}
        for step in range((steps - 1) // stride * stride):
            x = advance(step, x)
            if (step + 1) % stride == 0:
                checkpoints[step + 1] = x
        while checkpoints:
            first, x = checkpoints.popitem()
            stretch = [x]
            for step in range(first, min(first + stride, steps) - 1):
                stretch.append(advance(step, stretch[-1]))
            while stretch:
                yield first + len(stretch) - 1, stretch.pop()

    def _start(self) -> tuple[jax.Array, Callable[[int, jax.Array], jax.Array]]:
        random = np.random.default_rng(key_data(self.seed, Stream.PATHS))
        longest = min(np.diff(self.times).max(), self.settling)
        share = _HEAD_START[0] + _HEAD_START[1] / max(self.problem.dim, 3)
        lead = longest + share * self.settling if self.widened else 0.0
        lag = longest if self.widened else 0.0
        head_start = (lead + lag) * random.random(self.shape) ** 2 - lag
        if self.problem.is_stationary:
            lead = _LIFETIMES * self.settling
            head_start = np.full(self.shape, lead)
        steering = np.interp(random.random(self.shape), *_STEERING)
        host = jax.device_get(self.problem)
        x: Any = starting_points(host, random, math.prod(self.shape)).reshape(*self.shape, -1)
        x, head_start, steering, most = self.layout.put(
            (x, head_start, steering, self.most_variance)
        )

        early_steps = math.ceil(lead / longest)
        clock = np.concatenate([np.linspace(-lead, 0, early_steps, endpoint=False), self.times])

        def advance(step: int, x: jax.Array) -> jax.Array:
            start, end = clock[early_steps + step : early_steps + step + 2]
            key = key_data(self.seed, Stream.PATHS, early_steps + step)
            guide = self.guide and self.guide(max(start, 0.0))
            moment = self.layout.put((key, start, end, self.dates[max(step + 1, 0)], guide))
            habits = (head_start, steering, origin, self.problem.coupling and most)
            return _advance(self.problem, self.layout, self.widened, *moment, x, *habits)

        x = _split(self.layout, x, self.problem.walls and self.problem)
        origin = x if self.problem.is_stationary else None
        for step in range(-early_steps, 0):
            x = advance(step, x)
        return x, advance


def starting_points(problem: Problem, random: np.random.Generator, count: int) -> np.ndarray:
    """x0, or with a region a quarter at x0 and the rest over the box and along its diagonal."""
    if (problem.low == problem.x0).all() and (problem.high == problem.x0).all():
        return np.tile(problem.x0, (count, 1))
    # Uniform points in many dimensions never have all their coordinates high or low together.
    together = (2 * random.random((count, 1)) - 0.7).clip(0, 1)
    position = together * random.random((count, 1))
    position = position + (1 - together) * random.random((count, problem.dim))
    points = problem.low + (problem.high - problem.low) * (1.2 * position - 0.1).clip(0, 1)
    points[::4] = problem.x0
    return points


@functools.partial(kernel, static_argnums=0)
def _split(layout: Layout, x: jax.Array, walled: Problem | None) -> jax.Array:
    return layout.split(x if walled is None else over_paths(walled.brought_inside)(x))


def restart(problem: Problem, h: Any, x: Any, origin: Any, chance: Any) -> tuple[Any, Any]:
    """A path of a stationary problem begins again at random, at some moment of its step.

    So the paths lie where all the time is spent. `chance` is uniform; returns the start and length.
    """
    share = chance / -jnp.expm1(-h / problem.lifetime)
    return jnp.where(share < 1, origin, x), h * jnp.minimum(share, 1)


@functools.partial(large_kernel, static_argnames=("layout", "own_step"))
def _advance(
    problem: Problem,
    layout: Layout,
    own_step: bool,
    key: jax.Array,
    start: jax.Array,
    end: jax.Array,
    date: jax.Array,
    guide: Any,
    x: jax.Array,
    head_start: jax.Array,
    steering: jax.Array,
    origin: Any,
    most_variance: Any,
) -> jax.Array:
    t, key = jnp.maximum(start, 0), as_key(key)

    def driver_drift(x: jax.Array) -> jax.Array:
        return finite_or_zero(common_drift(problem.slopes(t, x, *guide.evaluate(x))[1]))

    def move(x: Any, noise: Any, head_start: Any, drift: Any, draws: Any, birth: Any) -> jax.Array:
        h = jnp.clip(end + head_start, 0, end - start)
        if birth is not None:
            x, h = restart(problem, h, x, *birth)
        dw = jnp.sqrt(h) * noise + (0 if drift is None else h * drift)
        if own_step:
            moved = passage.roam(problem, t, h, x, dw, draws)
        else:
            moved = problem.dynamics.euler(t, h, x, dw)
        crossed = problem.cross(date, end, moved).x
        return problem.or_else(crossed, moved) if problem.has_moves else crossed

    def follow(x: jax.Array, noise: jax.Array, head_start: jax.Array, share: Any) -> jax.Array:
        h = jnp.clip(end + head_start, 0, end - start)
        found = (
            hessians.of_terminal(problem, x) if guide is None else guide.derivatives(x, end - start)
        )
        return tangents.follow(problem, t, h, x, jnp.sqrt(h) * noise, found, share, most_variance)

    noise = layout.split(normals(key, (*x.shape[:2], problem.noises)))
    if problem.coupling is not None:
        return layout.split(over_paths(follow)(x, noise, head_start, steering))
    drift = None
    if guide is not None:
        drift = over_paths(driver_drift)(x)
        typical = jnp.abs(drift).mean((0, 1), keepdims=True)
        limit = _LONGEST_PUSH[0] * jax.lax.rsqrt(end - start) + _LONGEST_PUSH[1] * typical
        drift = steering[..., None] * drift.clip(-limit, limit)
    draws, birth = passage.leap_draws(problem, key, *x.shape[:2]), None
    if origin is not None:
        birth = origin, jax.random.uniform(jax.random.fold_in(key, 2), x.shape[:2])
    return layout.split(over_paths(move)(x, noise, head_start, drift, draws, birth))
