"""The learned u at all times: a pure function of (t, x), and views of it for kernels."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.equation import TIME_ROUNDING
from dbr_jax.planning.plan import Plan
from dbr_jax.sampling.extent import Extent
from dbr_jax.schemes.base import BaseScheme, Level
from dbr_jax.traced import hessians, tangents
from dbr_jax.traced.calculus import finite_or_zero, value_and_jacobian

_JOIN = 0.5  # In deviations of the noise that is to come: the layer in which u joins its edge.
_LEAST_ANCHOR = 1e-18  # The slope of a ratio divides by its square, which must not underflow.
_SHY = 1e-3  # Keeps a point of the edge inside, whatever the rounding.


class View(struct.PyTreeNode):
    """Two neighbouring levels of a field, so that a kernel's shapes do not depend on N."""

    scheme: BaseScheme
    early: Level
    late: Level
    lateness: Any
    time: Any

    def evaluate(self, x: jax.Array, with_z: bool = True) -> tuple[jax.Array, jax.Array]:
        """Returns (y, z) at one point, with z = σᵀ∇y, or zero if it is not wanted."""
        problem, (y, *gradient) = self.scheme.problem, self.expand(x, with_z)
        if not with_z:
            return y, jnp.zeros((problem.outputs, problem.noises))
        return y, problem.dynamics.z(self.time, x, *gradient)

    def derivatives(self, x: jax.Array, h: Any) -> Any:
        """`hessians.derivatives`, for a step of length h."""
        return hessians.derivatives(self.scheme.problem, self.expand, x, self.scheme.stencil(h))

    def expand(self, x: jax.Array, with_z: bool = True) -> tuple[jax.Array, ...]:
        """Returns y, and then ∇y if it is wanted."""

        def add(index: jax.Array, sums: Any) -> Any:
            level = jax.tree.map(lambda *both: jnp.where(index == 0, *both), self.early, self.late)
            share = jnp.where(index == 0, 1 - self.lateness, self.lateness)

            def terms_at(terminal: bool) -> Any:
                value = functools.partial(self.scheme.value, level.replace(terminal=terminal))
                return value_and_jacobian(value, x) if with_z else (value(x),)

            terms = jax.lax.cond(level.terminal, lambda: terms_at(True), lambda: terms_at(False))
            return [total + share * term.ravel() for total, term in zip(sums, terms, strict=True)]

        # A loop compiles the network once, and skips the second level at a time of the grid.
        problem = self.scheme.problem
        zeros = [jnp.zeros(problem.outputs), jnp.zeros(problem.outputs * problem.dim)]
        y, *gradient = jax.lax.fori_loop(0, 1 + (self.lateness > 0), add, zeros[: 1 + with_z])
        return y, *(finite_or_zero(flat).reshape(problem.outputs, -1) for flat in gradient)


class Field(struct.PyTreeNode):
    """u at all times, interpolated between those of the grid. Methods take one point.

    `of` leaves the levels on the host, where `leaving` and `arriving` need them. To evaluate the
    field itself under `jit`, put it on a device first.
    """

    scheme: BaseScheme
    times: Any
    levels: Level  # Stacked over the times.
    extents: Any  # An `Extent`, stacked over the steps.
    correction: Any  # y0 less the networks' own value at x0.
    anchor: Any  # That value, where the correction fades as u does; otherwise zero.
    sags: Any  # (steps, n): how far u lies above a straight line in t, midway between the times.
    length: Any  # (d,): how far from x0, in the chart, that correction says anything.
    floor: Any  # A value that u is known not to fall below.
    american: Any
    rough: Any  # Whether g has a kink or a jump.

    @classmethod
    def of(cls, scheme: BaseScheme, plan: Plan, params: Any, extents: Extent | None) -> Self:
        """From parameters on the host, stacked over the times."""
        at_horizon = np.arange(len(plan.times)) == len(plan.times) - 1
        if scheme.problem.is_stationary:  # The first level has had the longest to settle.
            params = jax.tree.map(lambda a: np.broadcast_to(a[:1], a.shape), params)
            at_horizon[-1] = False
        profile, stops = plan.profile, scheme.problem.obstacle is not None
        return cls(
            scheme=scheme,
            times=plan.times,
            levels=Level(plan.times, params, at_horizon, plan.exercise, plan.dates),
            extents=extents,
            correction=np.zeros(scheme.problem.outputs),
            anchor=0.0,
            sags=np.zeros((len(plan.times) - 1, scheme.problem.outputs)),
            length=plan.cloud.scale,
            floor=0.0 if profile.nonnegative and (stops or profile.limits[0] == 0) else -np.inf,
            american=plan.american,
            rough=profile.rough,
        )

    def for_checking(self) -> Self:
        """The guess that fresh paths use.

        Fitted at x0 alone, the first network of the paper's schemes has an arbitrary slope, which
        the driver would turn into a first-order bias. The second one takes its place.
        """
        if self.scheme.widens_paths:
            return self
        order = np.maximum(np.arange(len(self.times)), 1)
        return self.replace(levels=jax.tree.map(lambda a: a[order], self.levels))

    def leaving(self, t: float) -> View:
        """u just after t, for a path that has crossed any events at t and has not stopped."""
        times, put = self.times, self.scheme.layout.put
        index = min(int(np.searchsorted(times, t, side="right")) - 1, len(times) - 2)
        lateness = (t - times[index]) / (times[index + 1] - times[index])
        if self.scheme.problem.is_stationary or (index == len(times) - 2 and self.rough):
            lateness = 0.0  # A rough g says nothing of z just before the horizon.
        early = self.placed_level(index).replace(exercise=put(False), date=put(0))
        return View(self.scheme, early, self.placed_level(index + 1), *put((lateness, t)))

    def arriving(self, t: float) -> View:
        """u at t, for a path that has yet to cross any events at t, and may still stop."""
        index = int(np.searchsorted(self.times, t))
        if self.times[index] != t:
            return self.leaving(t)
        level = self.placed_level(index)
        return View(self.scheme, level, level, *self.scheme.layout.put((0.0, t)))

    @functools.cached_property
    def placed_level(self) -> Callable[[int], Level]:
        """Gives the level at an index, copied to the devices once."""
        levels, put = self.levels, self.scheme.layout.put
        return functools.cache(lambda index: put(jax.tree.map(lambda a: a[index], levels)))

    def u(self, t: jax.Array, x: jax.Array) -> jax.Array:
        problem = self.scheme.problem
        if problem.walls is None:
            return self._inner(t, x)
        if not problem.walls.absorbs:
            return self._inner(t, x) * jnp.where(problem.walls.nearly_contains(x), 1, jnp.nan)
        is_inside = problem.contains(x)
        beyond = problem.edge_value(t, jnp.where(is_inside, jax.lax.stop_gradient(x), x))
        return jnp.where(is_inside, self._joined(t, problem.or_else(x, problem.x0)), beyond)

    def _inner(self, t: jax.Array, x: jax.Array) -> jax.Array:
        value = self._waiting(t, x)
        if self.scheme.problem.obstacle is None:
            return value
        return jnp.where(self.exercise(t, x), self.scheme.problem.reward(t, x), value)

    def _joined(self, t: jax.Array, x: jax.Array) -> jax.Array:
        """u, less a fading share of what the model misses on the nearest face."""
        problem = self.scheme.problem
        walls, dynamics = problem.walls, problem.dynamics
        assert walls is not None
        now, here = jax.lax.stop_gradient((t, x))
        left = problem.lifetime if problem.is_stationary else self.times[-1] - now
        left = jnp.maximum(left, self._rounding)
        faces, at_start = (walls.faces(dynamics, now, left, point) for point in (here, problem.x0))
        distances = faces.distance(walls.levels(x))
        # The layer never holds x0, where u is y0.
        room = at_start.distance(walls.levels(problem.x0)).min()
        share = jnp.maximum(1 - distances.min() / jnp.minimum(_JOIN * jnp.sqrt(left), room), 0) ** 2
        foot = walls.project(dynamics, faces, now, here, distances.argmin())
        miss = problem.on_edge(now, foot) - self._inner(now, foot + _SHY * (here - foot))
        return self._inner(t, x) + share * ~self._at_horizon(t) * finite_or_zero(miss)

    def grad(self, t: jax.Array, x: jax.Array) -> jax.Array:
        slope = jax.jacrev(self.u, 1)(t, x)
        if not self.scheme.has_z_network:
            return slope
        learned = self.scheme.problem.dynamics.gradient(t, x, self._z_network(t, x))
        return jnp.where(self._is_known(t, x), slope, learned)

    def z(self, t: jax.Array, x: jax.Array) -> jax.Array:
        y, gradient = value_and_jacobian(functools.partial(self.u, t), x)
        if self.scheme.problem.coupling is not None:
            return tangents.coefficients(self.scheme.problem.dynamics, t, x, y, gradient)[2]
        slope = self.scheme.problem.dynamics.z(t, x, gradient)
        if not self.scheme.has_z_network:
            return slope
        return jnp.where(self._is_known(t, x), slope, self._z_network(t, x))

    def hessian(self, t: jax.Array, x: jax.Array) -> jax.Array:
        return jax.jacfwd(self.grad, 1)(t, x)

    def exercise(self, t: jax.Array, x: jax.Array) -> jax.Array:
        reward = self.scheme.problem.reward(t, x)[0]
        at_time = jnp.abs(self.times - t) <= self._rounding
        allowed = self.american | jnp.any(at_time & self.levels.exercise)
        # At the horizon, waiting is worth g, which the reward can equal but not beat.
        allowed &= self.scheme.problem.contains(x)
        return allowed & (reward >= self._waiting(t, x)[0]) & (reward > self.floor)

    def in_region(self, t: jax.Array, x: jax.Array) -> jax.Array:
        index, lateness = self._locate(t)
        index = jnp.minimum(index + (lateness > 0), len(self.times) - 2)
        extent = jax.tree.map(lambda array: array[index], self.extents)
        problem = self.scheme.problem
        is_seen = extent.contains(problem.dynamics, x) | self._at_horizon(t)
        if problem.walls is None:
            return is_seen
        return (
            is_seen | ~problem.contains(x)
            if problem.absorbs
            else is_seen & problem.walls.nearly_contains(x)
        )

    def _waiting(self, t: jax.Array, x: jax.Array) -> jax.Array:
        """The value of not stopping at t, after any events there."""
        index, lateness = self._locate(t)
        early = self.scheme.value(self._level(index).replace(exercise=False, date=0), x)
        level = self._level(index + 1)
        late = self.scheme.value(level.replace(date=level.date * ~self._at_horizon(t)), x)
        problem = self.scheme.problem
        offset = problem.dynamics.displacement(x, problem.x0) / self.length
        # One at x0, and in proportion to u only where u is smaller: the chance to stop saturates.
        fades = self.anchor > _LEAST_ANCHOR
        size = jnp.where(fades, jnp.abs(early) + 2 * self.anchor, 1)
        share = jnp.where(fades, 3 * early / size, 1)
        early += (index == 0) * self.correction * share * jnp.exp(-jnp.mean(offset**2) / 2)
        between = (1 - lateness) * (early + 4 * lateness * self.sags[index]) + lateness * late
        value = jnp.where(self._at_horizon(t), late, between)
        return jnp.where(value < self.floor, self.floor, value)

    def _z_network(self, t: jax.Array, x: jax.Array) -> jax.Array:
        level = self._level(self._locate(t)[0])
        return self.scheme.z(level.params, level.time, x)

    def _is_known(self, t: jax.Array, x: jax.Array) -> jax.Array:
        """Whether u is the user's own g or obstacle here."""
        stops = self.scheme.problem.obstacle is not None and self.exercise(t, x)
        return self._at_horizon(t) | stops

    def _locate(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        times = self.times
        index = jnp.clip(jnp.sum(times <= t + self._rounding) - 1, 0, len(times) - 2)
        return index, (t - times[index]) / (times[index + 1] - times[index])

    def _level(self, index: jax.Array) -> Level:
        return jax.tree.map(lambda array: array[index], self.levels)

    def _at_horizon(self, t: jax.Array) -> jax.Array:
        return t >= self.times[-1] - self._rounding

    @property
    def _rounding(self) -> jax.Array:
        return TIME_ROUNDING * self.times[-1]
