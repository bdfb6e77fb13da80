"""The learned u as users see it: a pure function of one time and one point."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.equation import TIME_ROUNDING
from dbr_jax.numerics.calculus import value_and_jacobian
from dbr_jax.regression.modes import Modes
from dbr_jax.regression.smoothing import Smooth
from dbr_jax.runtime.arrays import Array, Flag, Gradient, Index, Jet, Noise, Scalar, State, Value, Z
from dbr_jax.sampling.extent import Extent
from dbr_jax.schemes.backward import stack
from dbr_jax.schemes.base import BaseScheme, Level
from dbr_jax.schemes.levels import Levels
from dbr_jax.stepping.crossing import Choice, Instant
from dbr_jax.stepping.roles import Domain

_LEAST_ANCHOR = 1e-18  # The slope of a ratio divides by its square, which must not underflow.
_PREFERENCE, _ROUNDING = 1e-4, 1e-6  # Of u, in the choice of an impulse.


class Chosen(NamedTuple):
    acts: Flag
    action: Array  # Zeros, if it does not.
    target: State


class Field(struct.PyTreeNode):
    """u at all times, interpolated between those of the grid."""

    scheme: BaseScheme
    times: Array
    levels: Level  # Stacked over the times.
    extents: Extent  # Stacked over the steps.
    correction: Array  # (n,): y0 less the model's own value at x0.
    anchor: Scalar  # That value, where the correction fades as u does; otherwise zero.
    length: Array  # (d,): how far from x0, in the chart, that correction says anything.
    midpoint_corrections: Array  # (steps, n): how far u lies above a straight line in t.
    floor: Scalar  # A value that u is known not to fall below.
    american: Flag
    region: Smooth | None = None  # Corrects u(0, ·), and `correction` is then what it leaves at x0.
    modes: Modes | None = None

    @classmethod
    def of(cls, levels: Levels, extents: Extent) -> Self:
        """With no corrections."""
        scheme, plan, outputs = levels.scheme, levels.plan, levels.scheme.problem.outputs
        each = (levels[index] for index in range(len(plan.times)))
        prepared = [
            level.replace(params=scheme.prepare(level.params, float(level.time))) for level in each
        ]
        has_floor = plan.profile.nonnegative and (
            scheme.problem.traits.stops or plan.profile.limits[0] == 0
        )
        return cls(
            scheme=scheme,
            times=plan.times,
            levels=stack(prepared),
            extents=extents,
            correction=np.zeros(outputs),
            anchor=0.0,
            length=plan.cloud.scale,
            midpoint_corrections=np.zeros((len(plan.times) - 1, outputs)),
            floor=0.0 if has_floor else -np.inf,
            american=plan.american,
            modes=getattr(plan.model, "modes", None),
        )

    @property
    def box(self) -> np.ndarray | None:
        """On the host, (2, d): if known, the box beyond which u says nothing of a policy."""
        return None

    def u(self, t: Scalar, x: State) -> Value:
        u, problem = self._within_domain, self.scheme.problem
        for part in problem.parts_in(Domain):
            u = functools.partial(part.extend, problem, u)
        return u(t, x)

    def grad(self, t: Scalar, x: State) -> Gradient:
        slope = jax.jacrev(self.u, 1)(t, x)
        if not self.scheme.has_z_network:
            return slope
        learned = self.scheme.problem.dynamics.gradient(t, x, self._z_network(t, x))
        return jnp.where(self._is_known(t, x), slope, learned)

    def z(self, t: Scalar, x: State) -> Z:
        problem = self.scheme.problem
        u = value_and_jacobian(functools.partial(self.u, t), x)
        slope = problem.dynamics.coefficients(t, x, *u)[2]
        if problem.traits.reads_solution and problem.traits.has_actions:
            slope = jax.vmap(functools.partial(self._z_under_action, t, x, u))(
                jnp.arange(len(slope))
            )
        slope = slope[:, : problem.dynamics.real_noises]
        if not self.scheme.has_z_network:
            return slope
        return jnp.where(self._is_known(t, x), slope, self._z_network(t, x)[:, : slope.shape[1]])

    def hessian(self, t: Scalar, x: State) -> Array:
        return jax.jacfwd(self.grad, 1)(t, x)

    def policy(self, t: Scalar, x: State) -> Array:
        problem = self.scheme.problem.restrained_at(x)
        action = problem.generator.action(problem, functools.partial(self.u, t), t, x)
        return action.reshape(problem.outputs, -1)

    def impulse(self, t: Scalar, x: State) -> Array:
        """For each component, the `Chosen` impulse in one row."""
        components = jnp.arange(self.scheme.problem.outputs)
        chosen = jax.vmap(functools.partial(self.chosen_impulse, t, x))(components)
        return jnp.column_stack([chosen.acts, chosen.action, chosen.target])

    def chosen_impulse(self, t: Scalar, x: State, component: Index) -> Chosen:
        problem, size = self.scheme.problem, jnp.abs(self.waiting(t, x)[component])
        assert (part := problem.intervener) is not None

        def later(x: State) -> Scalar:
            """With no fixed cost, a move that stops short is as good, but leaves more to do."""
            share = self.impulse_share(t, x)
            undone = 0 if share is None else _PREFERENCE * size * share[component]
            value = self._within_domain(t, x)[component] - part.sign * undone
            return jnp.where(self.may_land(t, x), value, jnp.nan)

        action = part.best(problem, later, component, t, x)
        outcome, share = part.outcome(problem, t, x, action), self.impulse_share(t, x)
        gain = part.sign * (outcome.worth(later, component) - self._within_domain(t, x)[component])
        is_due = gain > _ROUNDING * size if share is None else share[component] > 0.5
        acts = (
            (is_due | ~jnp.asarray(problem.can_stay(t, x)))
            & ~jnp.isnan(gain)
            & ~self._is_given(t, x)
        )
        return Chosen(acts, acts * action, jnp.where(acts, outcome.target, x))

    def may_land(self, t: Scalar, x: State) -> Flag:
        """Whether an impulse may lead there."""
        return self.is_fitted(t, x)

    def may_act(self, t: Scalar, x: State, component: Index) -> Flag:
        """False only where `chosen_impulse` gives none."""
        if (share := self.impulse_share(t, x)) is None:
            return jnp.asarray(True)
        return (share[component] > 0.5) | ~jnp.asarray(self.scheme.problem.can_stay(t, x))

    def impulse_share(self, t: Scalar, x: State) -> Value | None:
        """For each component, above one half where an impulse is given, if u does not show that."""
        return None

    def exercise(self, t: Scalar, x: State) -> Flag:
        """For a system, of each component."""
        problem = self.scheme.problem
        choice = self._choice(t, x)
        y = self.waiting(t, x)
        stops: Array = jnp.zeros(len(y), bool)
        if choice is not None and choice.offer is not None:
            stops = (choice.offer >= y) & (problem.decide(choice, y) == choice.offer)
        return (stops if len(y) > 1 else stops[0]) & problem.contains(x)

    def is_fitted(self, t: Scalar, x: State) -> Flag:
        """Whether u is given at x, or was fitted on points around it."""
        index, lateness = self._locate(t)
        index = jnp.minimum(index + (lateness > 0), len(self.times) - 2)
        extent = jax.tree.map(lambda array: array[index], self.extents)
        problem, counts = self.scheme.problem, self.modes is None or ~self.modes.is_discrete
        in_box = ((problem.low <= x) & (x <= problem.high)).all() & (t <= self._rounding)
        is_around = extent.contains(problem.chart, x, counts) | (
            in_box & (not problem.traits.parameters)
        )
        return is_around | self._is_given(t, x)

    def can_be_read(self, t: Scalar, x: State) -> Flag:
        """Whether u has a meaning there at all."""
        in_time = (-self._rounding <= t) & (t <= self.times[-1] + self._rounding)
        has_mode = self.modes is None or self.modes.knows(x) | self._is_given(t, x)
        return in_time & has_mode & self.scheme.problem.admits(x)

    def _is_given(self, t: Scalar, x: State) -> Flag:
        problem = self.scheme.problem
        return self._at_horizon(t) | problem.land(t, x, x).is_lost

    def _within_domain(self, t: Scalar, x: State) -> Value:
        return self.scheme.problem.decide(self._choice(t, x), self.waiting(t, x))

    def _choice(self, t: Scalar, x: State) -> Choice | None:
        at_time = jnp.abs(self.times - t) <= self._rounding
        may_stop = self.american | jnp.any(at_time & self.levels.exercise)
        date = jnp.max(at_time * self.levels.date) * ~self._at_horizon(t)
        return self.scheme.problem.choice(Instant(t, date, may_stop, floor=self.floor), x)

    def waiting(self, t: Scalar, x: State) -> Value:
        """The value of not stopping at t, after any events there."""
        index, lateness = self._locate(t)
        level = self._level(index)
        early = self.scheme.y(level.params, level.time, x)
        level = self._level(index + 1)
        late = self.scheme.value(level.replace(date=level.date * ~self._at_horizon(t)), x)
        problem = self.scheme.problem
        offset = problem.chart.displacement(x, problem.x0) / self.length
        # One at x0, and in proportion to u only where u is smaller: the chance to stop saturates.
        fades = self.anchor > _LEAST_ANCHOR
        size = jnp.where(fades, jnp.abs(early) + 2 * self.anchor, 1)
        share = jnp.where(fades, 3 * early / size, 1)
        early += (index == 0) * self.correction * share * jnp.exp(-jnp.mean(offset**2) / 2)
        if self.region is not None:
            early += (index == 0) * self.region(x)
        early += 4 * lateness * self.midpoint_corrections[index]
        value = jnp.where(self._at_horizon(t), late, (1 - lateness) * early + lateness * late)
        return jnp.where(value < self.floor, self.floor, value)

    def _z_under_action(self, t: Scalar, x: State, u: Jet, regime: Index) -> Noise:
        problem = self.scheme.problem.in_regime(regime).restrained_at(x)
        own = problem.generator.follow(problem, functools.partial(self.u, t), t, x, u.value)[0]
        return own.enter(problem).dynamics.z(t, x, u.gradient)[regime]

    def _z_network(self, t: Scalar, x: State) -> Z:
        level = self._level(self._locate(t)[0])
        return self.scheme.z(level.params, level.time, x)

    def _is_known(self, t: Scalar, x: State) -> Flag:
        """Whether u is the user's own g or obstacle here."""
        return self._at_horizon(t) | jnp.reshape(self.exercise(t, x), (-1, 1))

    def _locate(self, t: Scalar) -> tuple[Array, Array]:
        times = jnp.asarray(self.times)
        index = jnp.clip(jnp.sum(times <= t + self._rounding) - 1, 0, len(times) - 2)
        return index, (t - times[index]) / (times[index + 1] - times[index])

    def _level(self, index: Array) -> Level:
        return jax.tree.map(lambda array: array[index], self.levels)

    def _at_horizon(self, t: Scalar) -> Array:
        return jnp.asarray(t >= self.times[-1] - self._rounding)

    @property
    def _rounding(self) -> Scalar:
        return TIME_ROUNDING * self.times[-1]
