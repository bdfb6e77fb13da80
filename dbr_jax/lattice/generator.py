"""The equation on a lattice: u_t + F(t, u) = 0, and the weights of its linearisation.

At each node the whole generator is linearised, to  a : ∇²u + b·∇u + rest.  Differences are central,
with just so much more diffusion as keeps every weight positive. Where u is smooth, a limiter takes
that back. If the generator is not linear in ∇u, it is also linearised at the slopes on each side,
and the best of those monotone stencils is taken, as a control would. That picks the viscosity
solution at a kink (Barles and Souganidis 1991).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.dynamics.base import covariance
from dbr_jax.lattice.differences import Differences, continued, differences, limited
from dbr_jax.lattice.geometry import EDGE, OPEN, Lattice
from dbr_jax.lattice.jumps import Landings
from dbr_jax.numerics.calculus import finite_or_zero
from dbr_jax.runtime.arrays import Array, Gradient, Index, Scalar, State, Value
from dbr_jax.runtime.programs import stored
from dbr_jax.stepping.problem import Problem


class Slopes(NamedTuple):
    """At which the generator is linearised. The last axis lists the nodes."""

    gradient: Array  # (n, d, N)
    hessian: Array  # (n, d, d, N)


class Contest(NamedTuple):
    """Between the slopes at which a node may be linearised."""

    # Which take part: the central ones, those below and above along each state, and `earlier`.
    rivals: Array
    earlier: Slopes | None = None


def all_rivals(states: int) -> np.ndarray:
    """But for an earlier policy."""
    return np.arange(2 * states + 2) <= 2 * states


class Coefficients(NamedTuple):
    """The leading axis has length 1 where all components share an array."""

    diffusion: Array  # (n, d, d, N): half the covariance.
    drift: Array  # (n, d, N)
    rate: Array  # (n, n, N): the slope in y. It is (n, 1, N) if no component reads another.
    rest: Array  # (n, N)

    @property
    def own_rate(self) -> Array:
        return self.rate[:, 0] if self.rate.shape[1] == 1 else self.rate.diagonal().T


class Weights(NamedTuple):
    """For each continuous state, (n, N): those of the node below, the node itself, and above."""

    lower: list[Array]
    diagonal: list[Array]
    upper: list[Array]


class Linearised(NamedTuple):
    value: Array  # F
    weights: Weights
    coefficients: Coefficients
    slopes: Slopes | None
    matter: Array | None  # The rivals whose stencils differed from that of the first.


def is_linear_in_slopes(problem: Problem) -> bool:
    return not (problem.reads_z or problem.traits.has_actions or problem.traits.reads_solution)


def follows_policy(problem: Problem) -> bool:
    """Whether it takes u to tell where paths go."""
    return problem.traits.intervenes or not is_linear_in_slopes(problem)


def is_correlated(problem: Problem) -> bool:
    sigma = jax.eval_shape(problem.dynamics.sigma, 0.0, problem.x0)
    return bool(sigma.ndim == 2 or problem.traits.hessian_entries)


def linearised(
    problem: Problem,
    lattice: Lattice,
    landings: Landings | None,
    t: Scalar,
    u: Array,
    policy: Contest | Slopes | None,
    is_monotone: bool = False,
) -> Linearised:
    """A monotone scheme has no limiter. The `policy` is still to be chosen, or is given."""
    found = differences(problem, lattice, t, u, is_correlated(problem))
    slopes = matter = None
    if is_linear_in_slopes(problem):
        own = jax.vmap(functools.partial(_of_process, problem, t), -1, -1)(lattice.x, u)
    elif (
        len(u) > 1 and not problem.traits.has_actions
    ):  # One component's side would be the wrong one for another.
        slopes = central_slopes(lattice, stored(found), problem.dim)
        own = _tangents(problem, lattice, t, u, slopes)
        matter = policy.rivals if isinstance(policy, Contest) else None
    elif isinstance(policy, Contest):
        own, slopes, matter = _best(
            problem, lattice, landings, t, u, stored(found), is_monotone, policy
        )
    else:
        assert policy is not None
        own = _tangents(problem, lattice, t, u, policy)
    own = stored(_with_short_jumps(own, landings))
    value = _evaluated(lattice, landings, own, u, found, is_monotone)
    return Linearised(value, _weights(lattice, own, found), own, slopes, matter)


def frozen(
    problem: Problem,
    lattice: Lattice,
    landings: Landings | None,
    own: Coefficients,
    u: Array,
    change: Array,
) -> Array:
    """The monotone F of a stationary problem at u + `change`, with the coefficients of u."""
    found = differences(problem, lattice, 0.0, u + change, is_correlated(problem))
    gain = (own.rate * (change[:, None] if own.rate.shape[1] == 1 else change[None])).sum(axis=1)
    own = own._replace(rest=own.rest + gain)
    return _evaluated(lattice, landings, own, u + change, found, is_monotone=True)


def _with_short_jumps(own: Coefficients, landings: Landings | None) -> Coefficients:
    if landings is None:
        return own
    diffusion = np.eye(len(landings.drift))[..., None] * landings.variance[None] / 2
    return own._replace(
        drift=own.drift + landings.drift[None], diffusion=own.diffusion + diffusion[None]
    )


def _evaluated(
    lattice: Lattice,
    landings: Landings | None,
    own: Coefficients,
    u: Array,
    found: Differences,
    is_monotone: bool,
) -> Array:
    value = _stencil(lattice, own, found, is_monotone)
    if landings is not None:
        value += landings.term(lattice, continued(lattice, u, found))
    if lattice.pin is not None:
        value -= u[0, lattice.pin]
    return jnp.where(lattice.is_live[None], value, 0)


def _monotone(lattice: Lattice, own: Coefficients, row: int) -> tuple[Array, Array, Array]:
    """The diffusion and the drift along one state, and the diffusion that has to be added.

    At the edge of the box the state may only drift inwards. That is exact at a natural limit.
    """
    state, is_edge = lattice.nodes.continuous[row], lattice.links[row, :, None] == EDGE
    (down, up), drift = lattice.arms[row, :, None], own.drift[:, state]
    diffusion = jnp.where(is_edge.any(axis=0), 0, own.diffusion[:, state, state])
    drift = jnp.where(jnp.where(drift < 0, is_edge[0], is_edge[1]), 0, drift)
    return diffusion, drift, jnp.maximum(jnp.maximum(drift * up, -drift * down) / 2 - diffusion, 0)


def upwind_rates(lattice: Lattice, own: Coefficients) -> list[Array]:
    """For each state, how often a node's drift crosses its cell, beyond what the noise does."""
    return [
        2 * _monotone(lattice, own, row)[2].max(axis=0) / (down * up)
        for row, (down, up) in enumerate(lattice.arms)
    ]


def _stencil(lattice: Lattice, own: Coefficients, found: Differences, is_monotone: bool) -> Array:
    value, states = own.rest, lattice.nodes.continuous
    for row, along in enumerate(found.along):
        diffusion, drift, added = stored(_monotone(lattice, own, row))
        upwind = limited(along.curvature, jnp.where(drift > 0, along.near[1], along.near[0]))
        value += (diffusion + added) * along.curvature + drift * along.slope
        if not is_monotone:
            # A rough maximum must not rise, or a control would pump it up without end.
            is_rough = (along.slopes[0] * along.slopes[1] <= 0) & (
                along.near[0] * along.near[1] <= 0
            )
            value -= added * jnp.where(is_rough, 0, upwind)
        value = stored(value)
    is_inner = (lattice.links != EDGE).all(axis=1)[:, None]
    for (i, j), (negative, positive) in found.across.items():
        mixed = jnp.where(is_inner[i] & is_inner[j], 2 * own.diffusion[:, states[i], states[j]], 0)
        value += mixed * jnp.where(mixed > 0, positive, negative)
    return value


def _weights(lattice: Lattice, own: Coefficients, found: Differences) -> Weights:
    weights = Weights([], [], [])
    for row, ((down, up), links) in enumerate(zip(lattice.arms, lattice.links, strict=True)):
        diffusion, drift, added = _monotone(lattice, own, row)
        lower = (2 * (diffusion + added) - drift * up[None]) / (down * (down + up))[None]
        upper = (2 * (diffusion + added) + drift * down[None]) / (up * (down + up))[None]
        leaks = (1.0, 1.0) if found.leaks is None else found.leaks[row, :, None]
        if lattice.mirrors is not None:
            mirrors, is_open = lattice.mirrors[row, :, None], links[:, None] == OPEN
            gains = upper * mirrors[1] * is_open[0], lower * mirrors[0] * is_open[1]
            lower, upper = lower + gains[0], upper + gains[1]
        weights.lower.append(jnp.where(links[0, None] == OPEN, lower, 0))
        weights.upper.append(jnp.where(links[1, None] == OPEN, upper, 0))
        diagonal = -lower * leaks[0] - upper * leaks[1]
        weights.diagonal.append(jnp.where(lattice.is_live[None], diagonal, 0))
    return weights


def _of_process(problem: Problem, t: Scalar, x: State, y: Value) -> Coefficients:
    def f(y: Value) -> Value:
        return problem.f(t, x, y, jnp.zeros((len(y), problem.noises)))

    if problem.has_separate_components or len(y) == 1:
        rest, rate = jax.jvp(f, (y,), (jnp.ones_like(y),))
        rate = rate[:, None]
    else:
        rest, rate = f(y), jax.jacfwd(f)(y)
    diffusion = covariance(problem.dynamics.sigma(t, x), len(x)) / 2
    drift = problem.dynamics.drift(t, x)
    return Coefficients(diffusion[None], drift[None], finite_or_zero(rate), rest)


def _tangent(
    problem: Problem,
    t: Scalar,
    x: State,
    barred: Array,
    y: Value,
    gradient: Gradient,
    hessian: Array,
) -> Coefficients:
    def whole(y: Value, gradient: Gradient, hessian: Array) -> tuple[Value, Value]:
        return (problem.generator.whole(problem, t, x, y, gradient, hessian, barred),) * 2

    slopes, value = jax.jacrev(whole, (0, 1, 2), has_aux=True)(y, gradient, hessian)
    rate, drift, diffusion = finite_or_zero(slopes)
    drift, diffusion = (jnp.stack([a[k, k] for k in range(len(y))]) for a in (drift, diffusion))
    diffusion = (diffusion + diffusion.mT) / 2
    rest = value - jnp.sum(drift * gradient, axis=1) - jnp.sum(diffusion * hessian, axis=(1, 2))
    return Coefficients(diffusion, drift, rate, rest)


def _tangents(
    problem: Problem, lattice: Lattice, t: Scalar, u: Array, slopes: Slopes
) -> Coefficients:
    """No action may push against the edge of the box, where it would get something for nothing."""
    tangents = jax.vmap(functools.partial(_tangent, problem, t), -1, -1)
    own = tangents(lattice.x, lattice.outwards, u, *slopes)
    if (rim := lattice.rim) is None or not problem.traits.has_actions:
        return own
    x, outwards, *jets = (
        jnp.take(array, rim.places, axis=-1, mode="clip")
        for array in (lattice.x, lattice.outwards, u, *slopes)
    )

    def on_rim(normals: Array, *point: Array) -> Coefficients:
        return _tangent(problem.facing(normals), t, *point)

    held = jax.vmap(on_rim, (0, *[-1] * 5), -1)(rim.normals, x, outwards - rim.outwards.T, *jets)
    return jax.tree.map(lambda a, b: a.at[..., rim.places].set(b, mode="drop"), own, held)


def _best(
    problem: Problem,
    lattice: Lattice,
    landings: Landings | None,
    t: Scalar,
    u: Array,
    found: Differences,
    is_monotone: bool,
    contest: Contest,
) -> tuple[Coefficients, Slopes, Array]:
    """Also returns, for each rival, whether its stencil differs anywhere from the first one's."""
    central = central_slopes(lattice, found, problem.dim)

    def slopes_of(rival: Index) -> Slopes:
        gradient = [central.gradient[:, state] for state in range(problem.dim)]
        for row, state in enumerate(lattice.nodes.continuous):
            for side, slope in enumerate(found.along[row].slopes):
                gradient[state] = jnp.where(rival == 1 + 2 * row + side, slope, gradient[state])
        own, is_earlier = Slopes(jnp.stack(gradient, 1), central.hessian), rival == last
        return jax.tree.map(functools.partial(jnp.where, is_earlier), contest.earlier or own, own)

    def compete(turn: Index, best: tuple) -> tuple:
        first, least, chosen, matter = best
        slopes = slopes_of(order[turn])
        own = stored(_tangents(problem, lattice, t, u, slopes))
        value = _stencil(lattice, _with_short_jumps(own, landings), found, is_monotone)
        first = jax.tree.map(
            functools.partial(jnp.where, turn == 0), (own.drift, own.diffusion), first
        )
        # A least cost is concave in the slopes, and a largest gain convex.
        turns = (own.drift - first[0]) * (slopes.gradient - central.gradient)
        convexity = functools.reduce(jnp.add, turns.swapaxes(0, 1))
        if contest.earlier is not None and problem.traits.reads_solution:
            bends = (own.diffusion - first[1]) * (slopes.hessian - central.hessian)
            convexity += sum(bends.reshape(len(u), -1, u.shape[1]).swapaxes(0, 1))
        wins = (turn == 0) | ((value - least) * convexity > 0)
        least, chosen = jax.tree.map(
            functools.partial(_pick, wins), (least, chosen), (value, (own, slopes))
        )
        return first, least, chosen, matter.at[order[turn]].set((turn == 0) | convexity.any())

    last, order = len(contest.rivals) - 1, jnp.argsort(~contest.rivals)
    rate = jnp.zeros((len(u), *u.shape))
    unset = Coefficients(central.hessian, central.gradient, rate, u), central
    start = (tuple(central), u, unset, jnp.zeros_like(contest.rivals))
    *_, (own, slopes), matter = jax.lax.fori_loop(0, contest.rivals.sum(), compete, start)
    return own, slopes, matter


def _pick(wins: Array, old: Array, new: Array) -> Array:
    return jnp.where(jnp.expand_dims(wins, range(1, new.ndim - 1)), new, old)


def central_slopes(lattice: Lattice, found: Differences, dim: int) -> Slopes:
    states, zero = lattice.nodes.continuous, jnp.zeros_like(found.along[0].slope)
    gradient = {state: along.slope for state, along in zip(states, found.along, strict=True)}
    hessian = {(s, s): along.curvature for s, along in zip(states, found.along, strict=True)}
    for (i, j), both in found.across.items():
        hessian[states[i], states[j]] = hessian[states[j], states[i]] = (both[0] + both[1]) / 2
    rows = [jnp.stack([hessian.get((i, j), zero) for j in range(dim)], 1) for i in range(dim)]
    return Slopes(jnp.stack([gradient.get(i, zero) for i in range(dim)], 1), jnp.stack(rows, 1))
