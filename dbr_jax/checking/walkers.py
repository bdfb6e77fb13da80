"""Fresh paths that add up how far a learned solution is from satisfying its own step.

If r is the residual of a step, the error at x0 is E Σ Γ r to first order, where the paths follow
the drift σ ∂f/∂z and Γ compounds ∂f/∂y. Adding that sum is one step of Newton's method.
Arrays have shape (groups, points, ...); the groups are independent of each other.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.checking.bends import of_driver, of_rest
from dbr_jax.field import View
from dbr_jax.planning.check_sizes import CheckSizes
from dbr_jax.planning.cloud import Cloud
from dbr_jax.runtime.compiling import large_kernel
from dbr_jax.sampling import quadrature, seeds
from dbr_jax.sampling.randomness import as_key, normal_quantile, normal_share, normals
from dbr_jax.schemes.frame import enter, find_tangent, framed_driver, framed_slopes
from dbr_jax.traced import passage, tangents
from dbr_jax.traced.calculus import over_paths, unit
from dbr_jax.traced.problem import Problem, common_drift

_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Walker(NamedTuple):
    x: Any
    weight: Any  # Γ, (n, n).
    drift: Any  # ∂f/∂z at the last point, (m,).
    steepness: Any  # |z| at the last point.
    # (2, 2, n): the residuals so far, whole and weighted by their relevance, each from two
    # independent sets of inner samples.
    history: Any
    share: Any  # How many plain paths it stands for, where that matters; otherwise one.


class Tally(NamedTuple):
    """Sums over one path, each of shape (n,) and relative to the learned value at x0."""

    running: Any  # The residuals, less what the path gave up by not stopping.
    stopped: Any  # Whether the learned policy has stopped.
    taken: Any  # The controlled payoff where it stopped.
    best: Any  # The largest controlled payoff so far, whose mean is the dual bound.
    margin: Any  # By how much stopping beat continuing, where the policy stopped.
    reluctance: Any  # By how much continuing beat stopping, on the date before that.
    step_change: Any  # What halving the forward step added to the residuals.
    curvature: Any  # What the linearisation leaves out, for errors of the expected size.
    energy: Any  # ∫ |z|² dt, weighted by the square of the relevance.
    improper: Any  # The time spent where the equation has no tangent,
    backward: Any  # and where that is because it is not parabolic.


class Visit(NamedTuple):
    """The start of a step."""

    x: Any
    y: Any
    steep: Any  # ∇y if the kick serves as a control, or else empty.
    f: Any  # In the frame.
    frame: Any
    direction: Any
    weight: Any


class Move(struct.PyTreeNode):
    """One move of the paths. A step of the grid may take several."""

    key: Any
    h: Any
    previous_h: Any
    step_h: Any
    starts_step: Any
    may_stop: Any
    is_regular: Any  # A stop now stands in for one between the grid's times.
    date: Any  # Of the events that the paths cross first.
    floor: Any  # Stopping must beat this too.
    relevance: Any
    y_error: Any  # (n,): the expected size of the learned solution's errors.
    z_error: Any


class Rule(NamedTuple):
    """The step whose residual is taken."""

    t: Any
    h: Any
    driver_h: Any  # The weight of the driver at both ends together.
    later_share: Any  # Of that.
    on_grid: Any
    relevance: Any


@large_kernel
def advance(
    here: View, cloud: Cloud, move: Move, walkers: Walker, tally: Tally
) -> tuple[Walker, Tally, Visit]:
    problem, layout, t = here.scheme.problem, here.scheme.layout, here.time

    def walk(walker: Walker, tally: Tally, noise: jax.Array, along: jax.Array, draws: Any) -> Any:
        problem, tangent = here.scheme.problem, None
        crossed, paid, best = problem.cross(move.date, t, walker.x)
        x = problem.or_else(crossed, walker.x) if problem.has_moves else crossed
        is_lost = ~problem.contains(crossed) if problem.absorbs and problem.has_moves else None
        if problem.coupling is None:
            y, gradient = here.expand(x)
        else:
            middle = t + move.h / 2
            tangent, y, gradient = find_tangent(
                here.scheme, cloud, here.expand, middle, move.step_h, x
            )
            problem = tangents.enter(problem, tangent)
            tally = tally._replace(
                improper=tally.improper + move.h * ~tangent.is_proper,
                backward=tally.backward + move.h * tangent.is_backward,
            )
        lead = quadrature.direction(jnp.zeros((1, len(noise))), cloud.leading_noise(problem, t, x))
        noise += (along - noise @ lead) * lead
        z, steep = problem.dynamics.z(t, x, gradient), gradient[:, : len(x) * problem.uses_kick]
        y_slope, z_slope = framed_slopes(problem, t, x, y, z, gradient)
        weight = walker.weight @ exponential(y_slope * move.previous_h / 2)
        direction = quadrature.direction(z, lead)
        if problem.obstacle is not None:
            reward, waiting = problem.reward(t, x), y
            if is_lost is not None:
                reward = jnp.where(is_lost, -jnp.inf, reward)
                waiting = jnp.where(is_lost, problem.edge_value(t, crossed), y)
            tally = _offer_stop(tally, move, weight[0], reward, best - paid, waiting)
        weight = weight if is_lost is None else weight * ~is_lost
        centred = weight @ exponential(y_slope * move.step_h / 2)
        drift = common_drift(z_slope)
        framed = framed_driver(problem, drift, t, x, y, z, gradient)
        visit = Visit(
            x, y, steep, framed, drift if tangent is None else tangent, direction, centred
        )
        energy = walker.share * move.h * move.relevance**2 * jnp.sum(z**2, axis=1)
        tally = tally._replace(energy=tally.energy + _if_alive(problem, weight, energy))

        if problem.is_driven:
            errors = (move.y_error, move.z_error)
            if tangent is None:
                bends = of_driver(problem, t, x, y, z, unit(direction + unit(noise)), *errors)
            else:
                bends = of_rest(problem, t, x, y, z, gradient, *errors)
            curvature = move.h * jnp.abs(weight) @ jnp.abs(bends).sum(axis=0)
            tally = tally._replace(curvature=tally.curvature + ~tally.stopped * curvature)

        dw = jnp.sqrt(move.h) * noise
        weight = weight @ exponential(y_slope * move.h / 2)
        if problem.outputs > 1:  # One drift cannot serve all components; the rest goes into Γ.
            weight += weight @ (z_slope @ dw - jnp.eye(problem.outputs) * (drift @ dw))
        # The last term completes the previous move to a trapezoid rule, for weak order two.
        push = move.h * drift + move.previous_h * (drift - walker.drift) / 2
        moved, exit_ = passage.step(problem, t, move.h, x, dw, push)
        if exit_ is not None:
            weight *= 1 - exit_.chance
        if draws is not None:
            moved, ratio, is_lost, _ = passage.leap(problem, t + move.h, move.h, moved, draws)
            weight *= jnp.where(is_lost, 0, ratio)
        return Walker(moved, weight, drift, jnp.linalg.norm(z), *walker[-2:]), tally, visit

    def group(walkers: Walker, tally: Tally, draws: jax.Array, leaps: Any) -> Any:
        # Sorted along the leading direction, walkers take their noise along it from a randomly
        # shifted lattice. Each path keeps its law, and together they spread far more evenly.
        order = jnp.argsort(jax.vmap(lambda x: cloud.leading_position(problem, x))(walkers.x))
        shifts = normal_share(draws[:2, -1])
        walkers, tally = jax.tree.map(lambda array: array[order], (walkers, tally))
        is_uneven = problem.is_driven or problem.dynamics.has_kick or problem.absorbs
        if is_uneven and problem.obstacle is None:
            walkers = _resample(walkers, shifts[0], move.starts_step, cloud.lead_share)
            if not problem.dynamics.has_kick:  # Only there do walkers crowd into a far tail.
                walkers = walkers._replace(share=jnp.ones_like(walkers.share))
        lattice = (np.arange(len(order)) * _GOLDEN_RATIO % 1 + shifts[1]) % 1
        return jax.vmap(walk)(walkers, tally, draws[:, :-1], normal_quantile(lattice), leaps)

    draws = normals(as_key(move.key), (*walkers.x.shape[:2], problem.noises + 1))
    leaps = passage.leap_draws(problem, as_key(move.key), *walkers.x.shape[:2])
    return layout.split(jax.vmap(group)(walkers, tally, draws, leaps))


@functools.partial(large_kernel, static_argnames=("sizes",))
def add_residuals(
    later: View,
    earlier: View | None,
    cloud: Cloud,
    sizes: CheckSizes,
    key: jax.Array,
    rule: Rule,
    visits: Visit,
    walkers: Walker,
    tally: Tally,
) -> tuple[Walker, Tally, Any]:
    """Adds the residual of the step from `visits` to `later`, by the trapezoid rule.

    Leaps need u at its start too, in `earlier`. Also returns the means of Γ r and of Γ.
    """
    problem, layout = later.scheme.problem, later.scheme.layout
    t, h, driver_h, later_share, on_grid, relevance = rule
    dynamics = problem.dynamics

    def residual(visit: Visit, samples: quadrature.Samples, early: Any) -> Any:
        problem, drift = enter(later.scheme.problem, visit.frame)
        faces = passage.set_out(problem, t, h, visit.x)

        def gain(view: Any, x: jax.Array, y: jax.Array, seed: Any) -> Any:
            def u(x: jax.Array) -> jax.Array:
                return view.expand(x, with_z=False)[0]

            return passage.leap_gain(problem, u, view.time, x, y, seed)

        def label(noise: jax.Array, seed: Any, move: quadrature.Move) -> jax.Array:
            end, kick = move(visit.x)
            dw, push = jnp.sqrt(h) * noise, h * drift
            x, exit_ = passage.arrive(problem, faces, t, h, visit.x, end, dw, push)
            y, *slopes = later.expand(x, with_z=problem.reads_z)
            gradient = slopes[0] if slopes else jnp.zeros((len(y), len(x)))
            z = problem.dynamics.z(later.time, x, gradient)
            driver = functools.partial(framed_driver, problem, drift, z=z, gradient=gradient)
            f = driver(later.time, x, y)
            y, f = passage.collect(exit_, t, h, y, f, gain(later, x, y, seed), driver)
            control = visit.steep @ kick if problem.uses_kick else 0
            # Subtracting before averaging keeps the rounding of a large u out of the sum.
            return (y - visit.y - control) + later_share * driver_h * f

        def at_sample(noise: jax.Array, bridge: jax.Array, seed: Any) -> Any:
            own, noise = functools.partial(label, noise, seed), noise + jnp.sqrt(h) * drift
            return quadrature.at_next_state(own, problem.dynamics, t, h, noise, bridge)

        each = jax.vmap(at_sample)(samples.noise, samples.bridge, samples.seeds)
        (mean, change), f = quadrature.average(samples.weights, each), visit.f
        if earlier is not None:
            f += jax.vmap(functools.partial(gain, earlier, visit.x, visit.y))(early).mean(axis=0)
        return mean + (1 - later_share) * driver_h * f, 0 * mean if change is None else change

    def group(key: jax.Array, visits: Visit) -> Any:
        copies = jax.tree.map(lambda array: jnp.repeat(array, sizes.sets, axis=0), visits)
        if sizes.in_frames:
            samples = quadrature.draw_frames(key, dynamics, len(copies.x))
        elif sizes.on_line:
            samples = quadrature.draw_lines(key, copies.direction, sizes.samples)
        else:
            samples = quadrature.draw(key, dynamics, copies.direction, sizes.samples, on_grid)
        even = jnp.ones_like(samples.weights[:, ::2]) / samples.weights[0, ::2].size
        late, early = seeds.draw(problem, key, t, cloud.lead, samples.weights, even)
        found = jax.vmap(residual)(copies, samples._replace(seeds=late), early)
        return [array.reshape(len(visits.x), sizes.sets, -1) for array in found]

    found = layout.map_chunks(group, jax.random.split(as_key(key), len(visits.x)), visits)
    weighted, change = (jnp.einsum("gpij,gpj->gpi", visits.weight, a.mean(axis=2)) for a in found)
    residuals = over_paths(functools.partial(_if_alive, problem))(visits.weight, found[0])
    tally = tally._replace(
        running=tally.running + weighted, step_change=tally.step_change + ~tally.stopped * change
    )
    walkers = walkers._replace(
        history=walkers.history + jnp.stack([residuals, relevance * residuals], axis=2)
    )
    means = layout.share((weighted.mean((0, 1)), visits.weight.mean((0, 1))))
    return *layout.split((walkers, tally)), means


def _if_alive(problem: Problem, weight: jax.Array, amount: jax.Array) -> jax.Array:
    return amount * jnp.any(weight != 0) if problem.absorbs else amount


def _offer_stop(
    tally: Tally, move: Move, weight: Any, after: Any, before: Any, waiting: Any
) -> Tally:
    """The rewards are those for stopping `after` the events of this time and `before` them."""
    reward = jnp.maximum(after, before)
    gain = weight * (reward - waiting)
    stops = move.may_stop & ~tally.stopped & (reward > jnp.maximum(waiting, move.floor))
    payoff = tally.running + jnp.minimum(gain, 0)
    return tally._replace(
        running=tally.running - move.may_stop * jnp.maximum(gain, 0),
        stopped=tally.stopped | stops,
        taken=jnp.where(stops, payoff, tally.taken),
        best=jnp.where(move.may_stop, jnp.maximum(tally.best, payoff), tally.best),
        margin=jnp.where(stops & move.is_regular & (after >= before), gain, tally.margin),
        reluctance=jnp.where(move.may_stop & ~tally.stopped & ~stops, -gain, tally.reluctance),
    )


def _resample(walkers: Walker, shift: jax.Array, allowed: jax.Array, lead_share: Any) -> Walker:
    """Splits heavy walkers and drops light ones, since Γ can vary by many orders of magnitude."""
    count = len(walkers.x)
    # Along one direction, residuals arise where u is steep, so walkers there are worth more.
    interest = 0.5 + lead_share * walkers.steepness / (walkers.steepness.mean() + 1e-30)
    sizes = interest * jnp.abs(walkers.weight).sum((1, 2)) + 1e-30
    shares = sizes / sizes.sum()
    needed = allowed & (count * jnp.sum(shares**2) > 1.3)
    marks = (jnp.arange(count) + shift) / count
    chosen = jnp.minimum(
        jnp.searchsorted(jnp.cumsum(shares), marks, method="compare_all"), count - 1
    )
    factor = jnp.where(needed, 1 / (count * shares), 1)
    walkers = walkers._replace(
        weight=walkers.weight * factor[:, None, None], share=walkers.share * factor
    )
    return jax.tree.map(lambda a: a[jnp.where(needed, chosen, jnp.arange(count))], walkers)


def exponential(matrix: jax.Array) -> jax.Array:
    if len(matrix) == 1:
        return jnp.exp(matrix)
    identity = jnp.eye(len(matrix))
    return identity + matrix @ (identity + matrix @ (identity + matrix / 3) / 2)
