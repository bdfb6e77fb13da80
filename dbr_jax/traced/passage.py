"""What walls and leaps do to one step of one path, and what the path collects on the way.

Base paths, labels, the check, derivatives and `simulate` all use these. For an equation that has
neither, they add no operation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.traced import leaps
from dbr_jax.traced.calculus import finite_or_zero, finite_slope
from dbr_jax.traced.problem import Problem
from dbr_jax.traced.walls import Faces

# Paths that only have to cover the states leap at least this often over the horizon.
_LEAST_LEAPS = 0.5
_MOST_DRIFT = 0.75  # In deviations of a step. More would push a mirrored end out again.


class Exit(NamedTuple):
    """How a step may have ended on an absorbing edge."""

    chance: Any
    lived: Any  # The mean time until then.
    spot: Any
    value: Any  # (n,)


class Passage(NamedTuple):
    x: Any  # Inside the domain. A path that is surely absorbed stays where it was.
    exit: Exit | None = None


class Landing(NamedTuple):
    """After a step's leaps."""

    x: Any  # Inside the domain.
    weight: Any  # The likelihood ratio.
    is_lost: Any  # Whether one led beyond an absorbing edge,
    spot: Any  # and where to.


def set_out(problem: Problem, t: Any, h: Any, x: jax.Array) -> Faces | None:
    """What all steps from x share."""
    return None if problem.walls is None else problem.walls.faces(problem.dynamics, t, h, x)


def arrive(
    problem: Problem, faces: Any, t: Any, h: Any, x: Any, end: Any, dw: Any, push: Any
) -> Passage:
    """For a step that would take x to `end`, with the noise `dw` and `push` added to it.

    Between its ends the distance from a face is a Brownian bridge, whose chance to touch zero is
    known. A path goes on with the rest of its weight, so all that it collects is continuous in x.
    """
    walls, dynamics = problem.walls, problem.dynamics
    if walls is None:
        return Passage(end)
    root = jnp.sqrt(h) + 1e-15
    before, after = (faces.distance(walls.levels(finite_slope(y, 1.0))) / root for y in (x, end))
    before, after = jnp.maximum(before, 0), jnp.where(jnp.isfinite(after), after, -1)
    if not walls.absorbs:
        opposite = faces.distance(
            walls.levels(finite_slope(dynamics.step(t, h, x, push - dw), 1.0))
        )
        drift = finite_or_zero((after + opposite / root) / 2 - before)
        extra = root * _beyond_mirror(before, jnp.abs(after), drift)
        return Passage(problem.or_else(walls.mirror(dynamics, faces, t + h, end, extra), x))
    touches = jnp.exp(-2 * before * jnp.maximum(after, 0))
    is_inside = after.min() > 0
    survival = jnp.exp(jnp.sum(jnp.log(jnp.maximum(1 - touches, 1e-30))))
    shares = before * _mills_ratio(before + jnp.abs(after))
    share = jnp.clip(touches @ shares / (touches.sum() + 1e-12), 1e-6, 1)
    # Along the face the noise is independent of the exit, and only its variance matters.
    free = dynamics.step(t, share * h, x, jnp.sqrt(share) * dw + share * push)
    spot = walls.project(dynamics, faces, t, free, jnp.argmax(touches * (2 - shares)))
    spot = finite_slope(jnp.where(jnp.isfinite(spot), spot, x), 1.0)
    value = finite_or_zero(problem.on_edge(finite_slope(t + share * h, 1.0), spot))
    exit_ = Exit(jnp.where(is_inside, 1 - survival, 1), share * h, spot, value)
    return Passage(jnp.where(is_inside, end, x), exit_)


def step(problem: Problem, t: Any, h: Any, x: jax.Array, dw: jax.Array, push: Any) -> Passage:
    end = problem.dynamics.step(t, h, x, dw + push)
    return arrive(problem, set_out(problem, t, h, x), t, h, x, end, dw, push)


def collect(
    exit_: Exit | None, t: Any, h: Any, y: Any, f: Any, gain: Any, driver: Callable[..., Any]
) -> tuple[jax.Array, jax.Array]:
    """u and the driver at the end of a step, for a rule that integrates over all of the step.

    `y`, `f` and the `gain` of leaps are those of a path that survives, and `driver(t, x, y)` gives
    f elsewhere. An absorbed path stands still, and gives back what the rule then adds too much.
    """
    if exit_ is not None:
        chance, lived, spot, value = exit_
        on_edge = finite_or_zero(driver(finite_slope(t + lived, 1.0), spot, value))
        excess = (h - lived) * (on_edge if gain is None else on_edge + gain)
        y, f = y + chance * (value - excess - y), f + chance * (on_edge - f)
    return y, f if gain is None else f + gain


def leap_gain(
    problem: Problem, u: Callable[[jax.Array], jax.Array], t: Any, x: Any, y: Any, seed: Any
) -> Any:
    """A sample of what leaps add to the driver at x, where u is y; `None` if there are none.

    Every sample takes a leap, however rare they are, and the rate enters as a smooth factor.
    """
    if problem.leaps is None:
        return None
    landed = problem.leaps.move(seed, t, x)
    if problem.walls is not None and not problem.walls.absorbs:
        landed = problem.or_else(landed, x)
    return problem.leaps.rate(t, x) * (u(landed) - y)


def leap_draws(problem: Problem, key: jax.Array, *shape: int) -> Any:
    """For `leap`."""
    if problem.leaps is None:
        return None
    return jax.random.uniform(jax.random.fold_in(key, 1), (*shape, leaps.DRAWS))


def leap(problem: Problem, t: Any, h: Any, x: Any, draws: Any, boost: float = 1.0) -> Landing:
    """Takes the leaps of a step at its end, t. Without a `boost` they have their true law."""
    assert problem.leaps is not None
    least = boost * _LEAST_LEAPS / problem.settling
    spot, weight = problem.leaps.take(t, h, x, draws, least, problem.contains)
    is_lost = problem.absorbs and ~problem.contains(spot)
    return Landing(problem.or_else(spot, x), weight, is_lost, spot)


def roam(problem: Problem, t: Any, h: Any, x: jax.Array, dw: jax.Array, draws: Any) -> jax.Array:
    """A step of a path that only has to cover the states: no wall ends it, and it leaps often."""
    end = problem.dynamics.step(t, h, x, dw)
    if problem.walls is not None:
        faces = problem.walls.faces(problem.dynamics, t, h, x)
        end = problem.or_else(problem.walls.mirror(problem.dynamics, faces, t + h, end), x)
    return end if problem.leaps is None else leap(problem, t + h, h, end, draws).x


def _beyond_mirror(before: jax.Array, after: jax.Array, drift: jax.Array) -> jax.Array:
    """A mirror reflects the drift too, and a wall does not. To first order, this move of the end
    turns the one law into the other. All are in deviations of the step."""
    touches, drift = jnp.exp(-2 * before * after), jnp.clip(drift, -_MOST_DRIFT, _MOST_DRIFT)
    return 2 * drift * after * _mills_ratio(before + after) * touches / (1 + touches)


def _mills_ratio(z: jax.Array) -> jax.Array:
    """The normal tail over the normal density, for z ≥ 0, within about one percent."""
    return np.pi / ((np.pi - 1) * z + jnp.sqrt(z**2 + 2 * np.pi))
