"""Checks a learned solution on fresh paths, without any reference value."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.checking import walkers
from dbr_jax.checking.dates import Dates
from dbr_jax.field import Field
from dbr_jax.planning.check_sizes import GROUPS, halves_steps
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.compiling import kernel
from dbr_jax.runtime.devices import Layout
from dbr_jax.sampling.randomness import Stream, key_data
from dbr_jax.schemes.base import BaseScheme, Level

_MOST_MOVES = 4  # Of the paths in one step, so that each is a quarter of the equation's time.


class Sweep(NamedTuple):
    """Means over independent groups of paths, each of shape (groups, n)."""

    lower: Any  # u(0, x0), for a holder who waits at t = 0 and then follows the policy.
    upper: Any  # Its dual bound.
    margin: Any
    reluctance: Any
    step_change: Any
    curvature: Any
    error_variance: Any  # Of the learned solution's error along a path: E ∫ |δz|² dt.
    recent_variance: Any  # The same, weighted by `relevance`.
    recent_noise: Any  # The variance that `recent_variance` would have if there were no error.
    energy: Any  # E ∫ |z|² dt, weighted alike.
    learned: Any  # The networks' own value at x0.
    improper_share: Any  # Of the time; see `walkers.Tally`.
    backward_share: Any
    # (1, steps, n), over all groups: the mean error of u at each time of the sweep.
    offsets: Any = None
    lingering: Any = None  # (1,): the size of Γ in the last step.


def relevance(t: Any, horizon: float) -> Any:
    """How much an error made at time t counts in `field_error`: fully until T/2, and not at T."""
    return np.minimum(2 * (1 - t / horizon), 1)


class Audit:
    """Sweeps on the solver's grid and on one twice as fine, in rounds that can be added to."""

    def __init__(self, field: Field, plan: Plan, fewer_dates: Dates | None = None) -> None:
        self.fewer_dates = fewer_dates
        self.field, self.plan, self._own_start = field.for_checking(), plan, None
        if not field.scheme.widens_paths:
            self._own_start = jax.device_get(_value_at_start(field.scheme, field.placed_level(0)))
        problem = field.scheme.problem
        self.halves_steps = halves_steps(problem, plan.profile)
        self.discounts_exactly = (
            plan.profile.only_discounts and problem.outputs == 1 and not problem.extensions
        )
        devices = len(field.scheme.layout.devices)
        points = min(plan.check.points, -(-(plan.config.check_paths or 10**9) // GROUPS))
        self.points = -(-max(points, 8) // devices) * devices
        # Whether samples lie on a grid is data, and so compiles nothing.
        self.sizes = plan.check._replace(points=self.points, on_grid=False)
        self._cloud = field.scheme.layout.put(plan.cloud)
        self._x0 = jax.device_get(problem.x0)
        self._coarse: list[Sweep] = []
        self._halved: list[Sweep] = []

    @property
    def rounds(self) -> int:
        return len(self._halved if self.halves_steps else self._coarse)

    @property
    def coarse(self) -> Sweep:
        return _join(self._coarse)

    @property
    def fine(self) -> Sweep:
        """The sweep that gives y0."""
        return self.halved if self.halves_steps else self.coarse

    @property
    def halved(self) -> Sweep:
        """The sweep that shows most of u between the solver's times."""
        return _join(self._halved or self._coarse)

    @property
    def steps(self) -> int:
        """The most steps in one round."""
        return (len(self.plan.times) - 1) * (3 if self.halves_steps else 1)

    @property
    def evaluations_per_round(self) -> int:
        return self.steps * self.sizes.evaluations

    def add_round(self, on_step: Callable[[], object]) -> None:
        times, round_ = self.plan.times, self.rounds
        no_error = np.zeros(self.field.scheme.problem.outputs)
        # The coarse sweep counts a quarter as much in the extrapolation, so it needs fewer paths.
        if not self.halves_steps or round_ % 3 == 0:
            self._coarse.append(self._sweep(times, (round_, 0), on_step, no_error, no_error))
        if self.halves_steps or (self.plan.takes_offsets and not round_):
            coarse = self.coarse
            variance = np.maximum(coarse.error_variance.mean(axis=0), 0)
            bias = (coarse.lower - coarse.learned).mean(axis=0)
            y_error, z_error = np.sqrt(variance / 2 + bias**2 / 3), np.sqrt(variance / times[-1])
            halved = np.sort(np.concatenate([times, (times[:-1] + times[1:]) / 2]))
            self._halved.append(self._sweep(halved, (round_, 1), on_step, y_error, z_error))

    def lower(self) -> Iterator[jax.stages.Lowered]:
        """The large kernels of a sweep on one device. They depend on shapes, not on training."""
        field, layout = self.field, self.field.scheme.layout
        key, no_error = key_data(0, Stream.CHECK), np.zeros(field.scheme.problem.outputs)
        move = layout.put(
            walkers.Move(key, 0.0, 0.0, 0.0, True, True, True, 0, 0.0, 0.0, no_error, no_error)
        )
        here, start = field.leaving(0.0), self._start()
        advance = walkers.advance.lower(here, self._cloud, move, *start)
        yield advance
        visits = layout.put(jax.tree.map(lambda a: np.zeros(a.shape), advance.out_info[-1]))
        rule = layout.put((key, walkers.Rule(0.0, 0.0, 0.0, 0.0, True, 0.0)))
        earlier = field.scheme.problem.leaps and here
        yield walkers.add_residuals.lower(
            here, earlier, self._cloud, self.sizes, *rule, visits, *start
        )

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
        regular = set(plan.times[plan.regular])
        dates = dict(zip(plan.times, plan.dates, strict=True))
        floor = 0.0 if plan.profile.nonnegative else -np.inf
        keys = (key_data(plan.config.seed, Stream.CHECK, *place, i) for i in itertools.count())
        state, tally = self._start()
        previous_h, learned, step_means = 0.0, None, []
        for start, end in itertools.pairwise(times):
            moves = int(
                np.clip(
                    math.ceil(_MOST_MOVES * plan.profile.framed_rate * (end - start)),
                    1,
                    _MOST_MOVES,
                )
            )
            moves = moves if self.halves_steps else 1
            h = (end - start) / moves
            later_share = 0.0 if plan.implicit_start and end == times[-1] else 0.5
            weight = relevance((start + end) / 2, times[-1])
            for index in range(moves):
                date = dates.get(start, 0) * (index == 0)
                flags = (index == 0, index == 0 and start in stopping_times, start in regular, date)
                move = walkers.Move(
                    next(keys), h, previous_h, end - start, *flags, floor, weight, *errors
                )
                here = field.leaving(start + index * h)
                state, tally, visits = walkers.advance(
                    here, self._cloud, layout.put(move), state, tally
                )
                previous_h = h
                learned = visits.y if learned is None else learned
                if index == 0:
                    rule = walkers.Rule(
                        start,
                        end - start,
                        self._driver_h(end - start),
                        later_share,
                        plan.check.on_grid,
                        weight,
                    )
                    later, placed = field.arriving(end), layout.put((next(keys), rule))
                    state, tally, means = walkers.add_residuals(
                        later,
                        field.scheme.problem.leaps and here,
                        self._cloud,
                        self.sizes,
                        *placed,
                        visits,
                        state,
                        tally,
                    )
                    step_means.append(means)
            # Waiting bounds the queue of pending work, and the memory that it holds.
            jax.block_until_ready(visits)
            on_step()
        sweep, step_means = jax.device_get((_means(layout, state, tally, learned), step_means))
        sweep = jax.tree.map(lambda array: np.asarray(array, float), sweep)
        sweep = sweep._replace(
            lower=sweep.lower + sweep.learned,
            upper=sweep.upper + sweep.learned,
            improper_share=sweep.improper_share / times[-1],
            backward_share=sweep.backward_share / times[-1],
            offsets=_offsets(step_means)[None],
            lingering=np.abs(step_means[-1][1]).sum(axis=1).max(keepdims=True).astype(float),
        )
        if self._own_start is None:
            return sweep
        return sweep._replace(learned=np.full_like(sweep.learned, self._own_start))

    def _driver_h(self, h: float) -> float:
        """Makes the trapezoid rule exact for a constant discount."""
        half = self.plan.profile.y_lipschitz * h / 2 * self.discounts_exactly
        return h * math.tanh(half) / half if half else h

    def _start(self) -> tuple[walkers.Walker, walkers.Tally]:
        problem = self.field.scheme.problem
        n = problem.outputs
        zeros = np.zeros(n)
        start = (
            walkers.Walker(
                self._x0, np.eye(n), np.zeros(problem.noises), 0.0, np.zeros((2, 2, n)), 1.0
            ),
            walkers.Tally(zeros, zeros > 0, zeros, zeros - np.inf, *[zeros] * 7),
        )
        layout = self.field.scheme.layout
        return _replicate(layout, (GROUPS, self.points), layout.put(start))


def _offsets(step_means: list[Any]) -> np.ndarray:
    """The residuals still to come from each time, in the units of u at that time."""
    residuals, weights = (np.nan_to_num(np.array(a, float)) for a in zip(*step_means, strict=True))
    to_come = np.cumsum(residuals[::-1], axis=0)[::-1]
    return np.einsum("tij,tj->ti", np.linalg.pinv(weights), to_come)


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
    share = state.share[:, :, None, None, None]
    history = jnp.sqrt(share) * (
        state.history - (share * state.history).mean((0, 1), keepdims=True)
    )
    per_path = Sweep(
        lower=jnp.where(tally.stopped, tally.taken, tally.running),
        upper=jnp.maximum(tally.best, tally.running),
        margin=tally.margin,
        reluctance=jnp.where(tally.margin > 0, tally.reluctance, 0),
        step_change=tally.step_change,
        curvature=tally.curvature,
        # The two sets of inner samples share the error, and not their noise.
        error_variance=history[:, :, 0, 0] * history[:, :, 0, 1],
        recent_variance=history[:, :, 1, 0] * history[:, :, 1, 1],
        recent_noise=jnp.diff(history[:, :, 1], axis=2)[:, :, 0] ** 4 / (12 * history.shape[1]),
        energy=tally.energy,
        learned=learned,
        improper_share=tally.improper,
        backward_share=tally.backward,
    )
    means = jax.tree.map(lambda array: array.mean(axis=1), per_path)
    return layout.share(means._replace(learned=learned[:, 0]))
