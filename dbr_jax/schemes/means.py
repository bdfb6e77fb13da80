"""The means over one step from a base point, with their gradients in that point."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from dbr_jax.regression.model import Labels
from dbr_jax.sampling import quadrature
from dbr_jax.schemes import missed_slopes, walled
from dbr_jax.schemes.base import BaseScheme, Level, Step
from dbr_jax.schemes.frame import enter, framed_driver
from dbr_jax.traced import passage
from dbr_jax.traced.calculus import finite_or_zero, pull_rows, value_and_jacobian


class Means(BaseScheme):
    """The part of the default scheme that does not depend on its model."""

    implicit_start: Any  # Leave F out at the horizon, where a rough g has no usable z.
    value_jumps: bool = struct.field(pytree_node=False)  # At the horizon, or on a date.
    driver_jumps: bool = struct.field(pytree_node=False)

    def at_level(self, level: Level, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        y, gradient = value_and_jacobian(lambda x: self.value(level, x), x)
        gradient = finite_or_zero(gradient)
        return y, self.problem.dynamics.z(level.time, x, gradient), gradient

    def with_driver(self, level: Level, frame: Any, x: jax.Array) -> tuple[Labels, Labels]:
        """u and F at a level, each with its gradient in x."""
        problem, drift = enter(self.problem, frame)
        if not problem.reads_z:  # The chain rule then needs no second derivative of u.
            y, z, gradient = self.at_level(level, x)
            f, pullback = jax.vjp(
                lambda x, y: framed_driver(problem, drift, level.time, x, y, z, gradient), x, y
            )
            in_x, in_y = pull_rows(pullback, jnp.eye(len(y), dtype=y.dtype))
            through_y = jnp.sum(in_y[:, :, None] * gradient[None], axis=1)
            return Labels(y, gradient), Labels(f, finite_or_zero(in_x + through_y))

        def driver(x: jax.Array) -> tuple[jax.Array, Labels]:
            y, z, gradient = self.at_level(level, x)
            return framed_driver(problem, drift, level.time, x, y, z, gradient), Labels(y, gradient)

        f, f_gradient, u = value_and_jacobian(driver, x, has_aux=True)
        return u, Labels(f, finite_or_zero(f_gradient))

    def gain(self, level: Level, x: jax.Array, u: Labels, seed: Any) -> Labels | None:
        """A sample of what leaps add to the driver, with its gradient. `u` is that at x."""
        if self.problem.leaps is None:
            return None

        def gain(near: jax.Array) -> jax.Array:
            value, y = functools.partial(self.value, level), u.value + u.gradient @ (near - x)
            return passage.leap_gain(self.problem, value, level.time, near, y, seed)

        value, gradient = value_and_jacobian(gain, x)
        return Labels(value, finite_or_zero(gradient))

    def _on_arrival(self, level: Level, frame: Any, seed: Any, x: jax.Array) -> Any:
        """u, F and the gain of leaps."""

        def at(terminal: bool, x: jax.Array) -> Any:
            u, f = self.with_driver(level.replace(terminal=terminal), frame, x)
            return u, f, self.gain(level.replace(terminal=terminal), x, u, seed)

        # Choosing before differentiating saves the slopes of g wherever g is not u.
        return jax.lax.cond(level.terminal, *(functools.partial(at, f) for f in (True, False)), x)

    def expect(
        self, step: Step, x: jax.Array, frame: Any, steep: jax.Array, samples: Any
    ) -> tuple[Labels, ...]:
        """E[Y'] and E[F] at one base point. `steep` is about ∇Y' there."""
        problem, drift = enter(self.problem, frame)
        dynamics, t, h = problem.dynamics, step.t, step.h
        faces, pull_faces = jax.vjp(functools.partial(passage.set_out, problem, t, h), x)

        def pulled_back(noise: jax.Array, seed: Any, move: quadrature.Move) -> Any:
            (moved, kick), pullback = jax.vjp(move, x)
            at_level = functools.partial(self._on_arrival, step.later, frame, seed)
            if faces is None:
                u, f, gain = at_level(moved)
                both, direct = [u, plus(f, gain)], None
            else:
                start, dw = (x, faces, drift, steep), jnp.sqrt(h) * noise
                both, direct = walled.labels(problem, step, at_level, start, moved, dw)
            control = steep[:, : len(kick)] * problem.uses_kick
            return [
                Labels(value - gain @ kick, *pull_rows(pullback, (slope, -gain)))
                for (value, slope), gain in zip(both, (control, 0 * control), strict=True)
            ], direct

        def at_sample(noise: jax.Array, bridge: jax.Array, seed: Any) -> Any:
            label, noise = functools.partial(pulled_back, noise, seed), noise + jnp.sqrt(h) * drift
            return quadrature.at_next_state(label, dynamics, t, h, noise, bridge)[0]

        each, directs = jax.vmap(at_sample)(samples.noise, samples.bridge, samples.seeds)
        means, directs = quadrature.average(samples.weights, (each, directs))
        later, driver = seen = means  # `seen` has the slopes that ΔW can see.
        if faces is not None:
            pairs = list(zip(means, directs, strict=True))
            later, driver = (walled.add_direct(*pair, pull_faces) for pair in pairs)
            seen = [Labels(mean.value, dynamics.gradient(t, x, d.noise)) for mean, d in pairs]
        missed = functools.partial(missed_slopes.at_end, dynamics, t, h, x, samples)
        is_rough = step.later.terminal & (self.value_jumps | self.implicit_start)
        if self.driver_jumps:
            early = missed_slopes.at_start(problem, t, h, x, drift, samples, each[0])
        if self.value_jumps:
            controlled: Any = 0
            if problem.uses_kick:  # The ΔW weight needs the plane that the control took out.
                controlled = jnp.sqrt(h) * samples.noise @ dynamics.z(t, x, steep).T
            active = step.later.terminal | step.later.exercise | (step.later.date > 0)
            later = _steeper(later, active, missed(each[0].value + controlled, seen[0]))
        if self.value_jumps or self.driver_jumps:
            driver = _steeper(driver, is_rough | self.driver_jumps, missed(each[1].value, seen[1]))
        if self.driver_jumps:
            later = _steeper(later, ~is_rough, h / 2 * early)
        return later, driver


def plus(labels: Labels, more: Labels | None) -> Labels:
    return labels if more is None else jax.tree.map(jnp.add, labels, more)


def _steeper(labels: Labels, active: Any, slope: jax.Array) -> Labels:
    return Labels(labels.value, labels.gradient + jnp.where(active, slope, 0))
