"""Fresh paths that add up how far a learned solution is from satisfying its own step.

If r is the residual of a step, the error at x0 is E Σ Γ r to first order, where the paths follow
the Girsanov drift and Γ compounds ∂f/∂y. Adding that sum is one step of Newton's method.

Arrays have shape (groups, points, ...); the groups are independent of each other.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from dbr_jax.numerics.calculus import over_points, unit
from dbr_jax.regression.compression import Compression
from dbr_jax.runtime.arrays import Array, Batch, Flag, Jet, Noise, Scalar, Tree
from dbr_jax.runtime.devices import Layout
from dbr_jax.runtime.programs import program_with_static
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.stepping.feynman_kac import LinearDriver, Path, weighted
from dbr_jax.stepping.generator import Linearisation, StepStart, direction
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import WEIGHTED

_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Move(NamedTuple):
    """Of all particles. A step of the grid may take several."""

    t: Scalar
    h: Scalar
    last_h: Scalar
    step_h: Scalar
    restarts: Flag  # Whether Γ does, as it must after a decision.
    is_paired: Flag  # Whether inner samples must not turn with u's gradient, which may flip them.
    errors: Jet  # (n,) each: the expected sizes of the learned solution's errors in y and in |z|.
    compression: Compression | None  # Those sizes then refer to the compressed u.


class Draws(NamedTuple):
    """For each particle."""

    ancestor: Array  # The one in its group whose place it takes,
    factor: Array  # and what that multiplies its weight by.
    along: Array  # Standard normal: its noise along the leading direction.
    noise: Array
    uniforms: Array | None
    shift: Array | None  # Of the whole noise, towards a rare payoff.


class Seen(NamedTuple):
    """What the sums read of each particle's move."""

    weight: Array  # Γ on arrival, before any instant acts.
    centred: Array  # Γ for the residual, whose rule is implicit in what F keeps of ∂f/∂y.
    squared_z: Array  # (n,)
    remainder: Array  # (n,): what the linearisation leaves out, for errors of the expected size.
    is_improper: Array
    is_backward: Array
    position: Array  # After the move, along the leading direction,
    size: Array  # and the sum of |Γ| there.
    noise: Array | None  # If it was shifted.


@program_with_static("layout")
def advance(
    layout: Layout,
    problem: Problem,
    cloud: Cloud,
    move: Move,
    paths: Path,
    u: Jet,
    hessian: Batch | None,
    is_lost: Batch | None,
    draws: Draws,
) -> tuple[Path, StepStart, Seen]:
    t, h = move.t, move.h

    def at(
        path: Path,
        u: Jet,
        own: Linearisation,
        driver: LinearDriver,
        is_lost: Array | None,
        draws: Draws,
    ) -> tuple:
        x = path.x
        local, start = own.enter(problem), StepStart.of(problem, cloud, t, x, u, own)
        leading = cloud.leading_noise(local.dynamics, t, x)
        lead = direction(leading, leading)
        start = start._replace(direction=jnp.where(move.is_paired, lead, start.direction))
        noise: Noise = draws.noise + (draws.along - draws.noise @ lead) * lead
        shifted = noise if draws.shift is None else noise + draws.shift
        arrived = path._replace(weight=draws.factor * path.weight).arrive(driver, move.last_h)
        weight = jnp.where(move.restarts, arrived.restarted().weight, arrived.weight)
        path = arrived._replace(weight=weight if is_lost is None else weight * ~is_lost)
        gain = 1.0 if move.compression is None else move.compression.gain(u.value)
        remainder: Array = jnp.zeros_like(u.value)
        if problem.is_driven:
            along = unit(start.direction + unit(noise))
            errors = jax.tree.map(lambda size: gain * size, move.errors)
            differences = own.second_differences(problem, t, x, u, along, errors)
            remainder = h * weighted(jnp.abs(path.weight), jnp.abs(differences).sum(axis=0))
        dw, z = jnp.sqrt(h) * shifted, local.dynamics.z(t, x, u.gradient)
        moved = path.depart(local, WEIGHTED, driver, t, h, dw, draws.uniforms, u.value, z)[0]
        seen = Seen(
            weight=arrived.weight,
            centred=driver.less(own.rate).grow(path.weight, move.step_h / 2),
            squared_z=jnp.sum(z**2, axis=1) / gain**2,
            remainder=remainder,
            is_improper=jnp.logical_not(own.is_proper),
            is_backward=jnp.asarray(own.is_backward),
            position=cloud.leading_position(local.dynamics, moved.x),
            size=jnp.abs(moved.weight).sum(),
            noise=None if draws.shift is None else shifted,
        )
        return moved, start, seen

    paths, u, hessian, is_lost = inherited((paths, u, hessian, is_lost), draws.ancestor)
    linearise = functools.partial(problem.generator.linearise, problem, cloud, t, h)
    own, driver = over_points(linearise)(paths.x, u, hessian)
    given = (paths, u, own.with_common_rate(problem, move.step_h), driver, is_lost, draws)
    return layout.split(over_points(at)(*given))


def inherited(arrays: Tree, ancestors: Batch) -> Tree:
    """In a program: each particle takes the entries of its ancestor in its group."""
    pick = jax.vmap(lambda group, rows: group.at[rows].get(mode="promise_in_bounds"))
    return jax.tree.map(lambda array: pick(array, ancestors), arrays)


def lattice(random: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Standard normals for sorted particles, from a randomly shifted lattice in each group.

    Each path keeps its law, and together they spread far more evenly (L'Ecuyer's array-RQMC).
    """
    shares = (np.arange(shape[1]) * _GOLDEN_RATIO + random.random((shape[0], 1))) % 1
    return special.ndtri(shares.clip(1e-7, 1 - 1e-7))
