"""What one path of a linear equation collects, as a function of its noise.

It goes forward piece by piece, and its value is then taken back across the dates, so a system
costs no more than its components. Any other equation is linearised about u = 0 and decided with
foresight, which gives no estimate of u, but shows which paths matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.linear.grid import Grid
from dbr_jax.numerics.calculus import phi
from dbr_jax.runtime.arrays import Array, Flag, Noise, Scalar, State, Tree, Value, static
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.feynman_kac import LinearDriver, Path, weighted
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Mover
from dbr_jax.stepping.transition import Measure
from dbr_jax.tracing.switches import switches
from dbr_jax.tracing.traced import Traced

_MOST_JUMPS = 1.0  # In a step, on average. A step takes only a few.


class Watched(NamedTuple):
    """The functions whose switches a path lists."""

    payoffs: bool = False
    driver: bool = False


class Claim(struct.PyTreeNode):
    problem: Problem
    grid: Grid
    payoff: Traced | None = None  # Of the observed states. It takes the place of g.
    measure: Measure = Measure()
    watched: Watched = static(default=Watched())


class Inputs(NamedTuple):
    """All that drives a path. Each has the leading axes (pieces, steps)."""

    t: Array
    h: Array
    normals: Array  # (..., m)
    draws: Array  # (..., `Problem.draws`), uniform.

    def coarse(self) -> "Inputs":
        """In half as many steps, with the same Brownian path and nearly the same jumps."""
        first, second = (jax.tree.map(lambda a, i=i: a[:, i::2], self) for i in range(2))
        h = first.h + second.h
        normals = sum(jnp.sqrt(each.h / h)[..., None] * each.normals for each in (first, second))
        # The first draw says whether anything happens. The square of the larger is uniform.
        draws = jnp.where(first.draws[..., :1] > second.draws[..., :1], first.draws, second.draws)
        return Inputs(first.t, h, normals, draws.at[..., :1].power(2))  # type: ignore[arg-type]


IN_BLOCK = Inputs(None, None, 0, 0)  # type: ignore[arg-type]  # The paths share their times.


class Collected(NamedTuple):
    value: Value
    switches: Array
    states: Array  # (pieces + 1, d): at the start, and after the events at the end of each piece.
    is_resolved: Flag  # Whether the steps were short beside the wait for a jump.


def collect(claim: Claim, inputs: Inputs) -> Collected:
    problem, grid, x0 = claim.problem, claim.grid, jnp.asarray(claim.problem.x0)
    fresh = jax.tree.map(jnp.asarray, Path.starting(problem, np.zeros(0)))
    instants = jax.vmap(Instant)(grid.ends[1:], grid.dates, grid.may_stop)

    def piece(carry: tuple[State, Noise], given: tuple[Inputs, Instant]) -> Tree:
        own, instant = given
        start = Path(carry[0], fresh.weight, carry[1]), jnp.zeros(problem.outputs), jnp.zeros(())
        (path, total, jumps), found = _scan(jax.checkpoint(lambda *a: _step(claim, *a)), start, own)
        crossing, found = problem.cross(instant, path.x), [found.ravel()]
        for part in problem.parts_in(Mover) if claim.watched.payoffs else ():
            found += part.payoff_switches(problem, instant, path.x)[0]
        passed = crossing.for_values(), path.weight, total
        return (crossing.x, path.owed), (passed, crossing.x, jnp.concatenate(found), jumps)

    def before(later: Value, given: Tree) -> tuple[Value, None]:
        instant, (crossing, weight, total) = given
        return total + weighted(weight, problem.value_before(instant, crossing, later)), None

    landing = problem.land(0.0, x0, x0)
    (x, _), (passed, states, found, jumps) = _scan(piece, (x0, fresh.owed), (inputs, instants))
    states = jnp.concatenate([x0[None], states])
    payoff, read = (claim.payoff, states[grid.observed]) if claim.payoff else (problem.terminal, x)
    assert payoff is not None
    value = _scan(before, payoff(read).reshape(-1), (instants, passed), reverse=True)[0]
    at_end = [switches(Traced.__call__, payoff, read)] if claim.watched.payoffs else []
    value = jnp.where(landing.is_lost, landing.exit_value, value)
    value = jnp.where(problem.admits(x0), value, jnp.nan)
    return Collected(value, jnp.hstack([found.ravel(), *at_end]), states, jumps.max() < _MOST_JUMPS)


def _step(claim: Claim, carry: tuple[Path, Value, Scalar], inputs: Inputs) -> Tree:
    """The driver is read at both ends in x and halfway in t, so it may jump on a date."""
    problem, (path, total, jumps), (t, h, normals, draws) = claim.problem, carry, inputs
    y, z = jnp.zeros(problem.outputs), jnp.zeros((problem.outputs, problem.noises))
    middle, start, rate = t + h / 2, path, problem.random_move_rate(t, path.x)
    before = LinearDriver.at(problem, middle, path.x, y, z)
    path, collected = path.depart(
        problem.without_payoffs, claim.measure, before, t, h, jnp.sqrt(h) * normals, draws, y, z
    )
    after = LinearDriver.at(problem, middle, path.x, y, z)
    path = path.arrive(after, h)
    sources = weighted(start.weight, before.source) + weighted(path.weight, after.source)
    if problem.outputs == 1 or problem.has_separate_components:
        # With this factor the trapezoid rule is exact for a constant driver, however long the step.
        growth = -jnp.abs(h * (before.own_rate + after.own_rate) / 2)
        sources *= 2 * phi(growth) / (1 + jnp.exp(growth))
    total += collected + h / 2 * sources
    if problem.traits.is_nonlocal:
        total = jnp.where(rate < 0, jnp.nan, total)
    ends = (start.x, path.x) if claim.watched.driver else ()
    found = [switches(Problem.f, problem.without_payoffs, middle, x, y, z) for x in ends]
    return (path, total, jnp.maximum(jumps, h * rate)), jnp.hstack([jnp.zeros(0), *found])


def _scan(function: Tree, carry: Tree, each: Tree, reverse: bool = False) -> Tree:
    """A single turn needs no loop, which would keep XLA from fusing it."""
    if len(jax.tree.leaves(each)[0]) > 1:
        return jax.lax.scan(function, carry, each, reverse=reverse)
    carry, result = function(carry, jax.tree.map(lambda a: jnp.asarray(a)[0], each))
    return carry, jax.tree.map(lambda a: jnp.asarray(a)[None], result)
