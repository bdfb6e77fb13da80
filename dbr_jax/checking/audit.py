"""Checks a learned solution on fresh paths, without any reference value."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.checking import walkers
from dbr_jax.field import Field
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.compiling import kernel
from dbr_jax.runtime.devices import Layout
from dbr_jax.sampling.randomness import Stream, key_data
from dbr_jax.schemes.base import BaseScheme, Level

GROUPS = 8
_GROUP_POINTS = 256


class Sweep(NamedTuple):
    """Means over independent groups of paths, each of shape (groups, n)."""

    lower: Any  # u(0, x0), for a holder who waits at t = 0 and then follows the policy.
    upper: Any  # Its dual bound.
    margin: Any
    curvature: Any
    error_variance: Any  # Of the learned solution's error along a path: E ∫ |δz|² dt.
    learned: Any  # The networks' own value at x0.


class Audit:
    """Sweeps on the solver's grid and on one twice as fine, in rounds that can be added to."""

    def __init__(self, field: Field, plan: Plan) -> None:
        self.field, self.plan, self._own_start = field, plan, None
        if not field.scheme.widens_paths:
            # Fitted at x0 alone, the first network has an arbitrary slope, which the driver would
            # turn into a first-order bias of the check. Any guess may be checked in its place.
            order = np.maximum(np.arange(len(plan.times)), 1)
            self.field = field.replace(levels=jax.tree.map(lambda a: a[order], field.levels))
            self._own_start = jax.device_get(_value_at_start(field.scheme, field.placed_level(0)))
        problem = field.scheme.problem
        # Constant discounting of exact steps has a time-step error that is known, and tiny.
        self.halves_steps = not (plan.profile.only_discounts and problem.dynamics.exact)
        devices = len(field.scheme.layout.devices)
        # Smooth equations in many directions often need few paths, so their rounds are halved.
        self.is_brief = not (plan.frame.is_ridge or plan.profile.rough or plan.exercise.any())
        points = _GROUP_POINTS // (1 + self.is_brief)
        points = min(points, -(-(plan.config.check_paths or 10**9) // GROUPS))
        self.points = -(-max(points, 8) // devices) * devices
        # A second set tells error from noise. A grid along the only direction has little noise.
        sets = 1 if plan.on_grid and plan.frame.rank == 1 and problem.dynamics.exact else 2
        self.samples_shape = (sets, _inner_samples(plan))
        self._frame = field.scheme.layout.put(plan.frame)
        self._x0 = jax.device_get(problem.x0)
        self._coarse: list[Sweep] = []
        self._fine: list[Sweep] = []

    @property
    def rounds(self) -> int:
        return len(self._fine or self._coarse)

    @property
    def coarse(self) -> Sweep:
        return _join(self._coarse)

    @property
    def fine(self) -> Sweep:
        return _join(self._fine or self._coarse)

    @property
    def steps(self) -> int:
        """The most steps in one round."""
        return (len(self.plan.times) - 1) * (3 if self.halves_steps else 1)

    @property
    def evaluations_per_round(self) -> int:
        return self.steps * GROUPS * self.points * math.prod(self.samples_shape)

    def add_round(self, on_step: Callable[[], object]) -> None:
        times, round_ = self.plan.times, self.rounds
        no_error = np.zeros(self.field.scheme.problem.outputs)
        # The coarse sweep counts a quarter as much in the extrapolation, so it needs fewer paths.
        if not self.halves_steps or round_ % 3 == 0:
            self._coarse.append(self._sweep(times, (round_, 0), on_step, no_error, no_error))
        if self.halves_steps:
            coarse = self.coarse
            variance = np.maximum(coarse.error_variance.mean(axis=0), 0)
            bias = (coarse.lower - coarse.learned).mean(axis=0)
            y_error, z_error = np.sqrt(variance / 2 + bias**2 / 3), np.sqrt(variance / times[-1])
            halved = np.sort(np.concatenate([times, (times[:-1] + times[1:]) / 2]))
            self._fine.append(self._sweep(halved, (round_, 1), on_step, y_error, z_error))

    def lower(self) -> list[jax.stages.Lowered]:
        """The large kernels of a sweep on one device. They depend on shapes, not on training."""
        field, layout = self.field, self.field.scheme.layout
        key, no_error = key_data(0, Stream.CHECK), np.zeros(field.scheme.problem.outputs)
        move = layout.put(walkers.Move(key, 0.0, 0.0, 0.0, True, True, 0.0, no_error, no_error))
        here, start = field.leaving(0.0), self._start()
        advance = walkers.advance.lower(here, self._frame, move, *start)
        visits = layout.put(jax.tree.map(lambda a: np.zeros(a.shape), advance.out_info[-1]))
        rule = layout.put((key, (0.0, 0.0, 0.0, True)))
        return [
            advance,
            walkers.add_residuals.lower(here, self.samples_shape, *rule, visits, *start),
        ]

    def _sweep(
        self,
        times: np.ndarray,
        place: tuple[int, int],
        on_step: Callable[[], object],
        *errors: np.ndarray,
    ) -> Sweep:
        field, plan = self.field, self.plan
        layout = field.scheme.layout
        stopping_times = set(plan.times[1:][plan.exercise[1:]])
        floor = 0.0 if plan.profile.nonnegative else -np.inf
        keys = (key_data(plan.config.seed, Stream.CHECK, *place, i) for i in itertools.count())
        state, tally = self._start()
        previous_h, learned = 0.0, None
        for start, end in itertools.pairwise(times):
            moves = int(np.clip(math.ceil(4 * plan.profile.rate * (end - start)), 1, 4))
            moves = moves if self.halves_steps else 1
            h = (end - start) / moves
            later_share = 0.0 if plan.implicit_start and end == times[-1] else 0.5
            for index in range(moves):
                flags = (index == 0, index == 0 and start in stopping_times)
                move = walkers.Move(next(keys), h, previous_h, end - start, *flags, floor, *errors)
                here = field.leaving(start + index * h)
                state, tally, visits = walkers.advance(
                    here, self._frame, layout.put(move), state, tally
                )
                previous_h = h
                learned = visits.y if learned is None else learned
                if index == 0:
                    rule = layout.put((next(keys), (start, end - start, later_share, plan.on_grid)))
                    state, tally = walkers.add_residuals(
                        field.arriving(end), self.samples_shape, *rule, visits, state, tally
                    )
            # Waiting bounds the queue of pending work, and the memory that it holds.
            jax.block_until_ready(visits)
            on_step()
        sweep = Sweep(
            *(np.asarray(a, float) for a in jax.device_get(_means(layout, state, tally, learned)))
        )
        sweep = sweep._replace(lower=sweep.lower + sweep.learned, upper=sweep.upper + sweep.learned)
        if self._own_start is None:
            return sweep
        return sweep._replace(learned=np.full_like(sweep.learned, self._own_start))

    def _start(self) -> tuple[walkers.Walker, walkers.Tally]:
        problem = self.field.scheme.problem
        n = problem.outputs
        zeros = np.zeros(n)
        start = (
            walkers.Walker(self._x0, np.eye(n), np.zeros(problem.noises), 0.0, np.zeros((2, n))),
            walkers.Tally(zeros, zeros > 0, zeros, zeros - np.inf, zeros, zeros),
        )
        layout = self.field.scheme.layout
        return _replicate(layout, (GROUPS, self.points), layout.put(start))


def _inner_samples(plan: Plan) -> int:
    if plan.exercise.any() and not plan.on_grid:
        return 64  # Noise in the martingale biases the dual bound upwards.
    if plan.config.scheme != "dbr2":
        return 8
    return (32 if plan.profile.rough or plan.profile.driver_jumps else 16) if plan.on_grid else 8


def _join(sweeps: list[Sweep]) -> Sweep:
    return Sweep(*(np.concatenate(arrays) for arrays in zip(*sweeps, strict=True)))


@kernel
def _value_at_start(scheme: BaseScheme, level: Level) -> jax.Array:
    return scheme.layout.share(scheme.y(level.params, level.time, scheme.problem.x0))


@functools.partial(kernel, static_argnums=(0, 1))
def _replicate(layout: Layout, shape: tuple[int, int], tree: Any) -> Any:
    return layout.split(jax.tree.map(lambda a: jnp.broadcast_to(a, shape + a.shape), tree))


@functools.partial(kernel, static_argnums=0)
def _means(layout: Layout, state: walkers.Walker, tally: walkers.Tally, learned: Any) -> Sweep:
    history = state.history - state.history.mean((0, 1), keepdims=True)
    per_path = Sweep(
        lower=jnp.where(tally.stopped, tally.taken, tally.running),
        upper=jnp.maximum(tally.best, tally.running),
        margin=tally.margin,
        curvature=tally.curvature,
        # The two sets of inner samples share the error, and not their noise.
        error_variance=history[:, :, 0] * history[:, :, 1],
        learned=learned,
    )
    means = jax.tree.map(lambda array: array.mean(axis=1), per_path)
    return layout.share(means._replace(learned=learned[:, 0]))
