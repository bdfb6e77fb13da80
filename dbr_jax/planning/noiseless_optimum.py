"""The optimal path of a control problem without its noise, and u to second order about it.

A driver that is concave in z is the least over b of b·z + L(b), with b = ∂f/∂z and L = f − b·z.
So the costates z(t) that minimise ∫ L dt + g along dx = (μ + σ b) dt give Pontryagin's optimum, and
the Riccati equation of the Hamiltonian H(x, p) = μ·p + f(x, σᵀp) gives ∇²u along it. All costs are
discounted at the rate −∂f/∂y.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, optimize

from dbr_jax.planning.probe import Probe
from dbr_jax.planning.samples import known
from dbr_jax.runtime.arrays import Array, Batch, Noise, Scalar, State, Value
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.hessians import Stencil
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.value_function import Pointwise

_STEPS = 48
_STARTS = 3  # One from rest, and a mirrored pair, which find the two sides of a saddle.
_ITERATIONS = 1500
_MOST_STATES = 256  # The Riccati equation costs d³.
_FAR = 3.5  # Deviations of one noise over the horizon. Plain paths reach a nearer optimum.
_CONVERGED = 0.1  # The share of the drift by which Pontryagin's condition may fail.
_SHORT = 0.7
_SAME = 1.0  # Optima whose drifts differ by less than this many deviations are one.
_GRADING = 1.2  # Of the times at which ∇²u is kept, towards the horizon.
_SHORTEST = 1e-7  # Of the horizon.


class Optima(NamedTuple):
    """K local ones, the best first. Arrays have the times on their first axis, and then K."""

    times: np.ndarray
    drift: np.ndarray  # (times, K, m)
    x: np.ndarray  # (times, K, d)
    value: np.ndarray  # With the `cost_of_noise`.
    gradient: np.ndarray
    hessian: np.ndarray
    rates: np.ndarray  # (times, K): the fastest at which the best feedback pulls paths together.
    cost_of_noise: np.ndarray  # (times, K): ∫ Tr(σσᵀ∇²u) / 2 from then on.

    def drift_at(self, t: float) -> np.ndarray:
        return self._at(t, self.drift)

    def guide(self, t: float, h: float) -> tuple["Quadratics", Stencil]:
        arrays = (self._at(t, array) for array in self[2:6])
        return LOCAL.put(Quadratics(*arrays)), Stencil(np.zeros(0), 0)

    def _at(self, t: float, array: np.ndarray) -> np.ndarray:
        index, lateness = divmod(np.interp(t, self.times, np.arange(len(self.times))), 1)
        return (1 - lateness) * array[int(index)] + lateness * array[
            min(int(index) + 1, len(array) - 1)
        ]


class Quadratics(Pointwise):
    """That of K expansions whose centre is nearest."""

    centres: Array
    values: Array
    gradients: Array
    hessians: Array

    name: ClassVar[str] = "quadratics"

    def __call__(self, x: State) -> Value:
        offsets = x[None] - self.centres
        slopes = self.gradients + jnp.einsum("kij,kj->ki", self.hessians, offsets) / 2
        values = self.values + jnp.sum(slopes * offsets, axis=1)
        return values[jnp.argmin(jnp.sum(offsets**2, axis=1))][None]


def find_optima(probe: Probe, least_distance: float = _FAR) -> Optima | None:
    """`None` unless this is a control problem whose optimum lies so far from the plain paths.

    The path ignores any jumps, events and boundaries.
    """
    problem, samples, perturbed = probe.problem, probe.samples, probe.perturbed
    is_plain = problem.timeline.has_terminal and not (
        problem.traits.decides or problem.traits.reads_solution
    )
    if not (is_plain and problem.reads_z) or problem.outputs > 1 or problem.dim > _MOST_STATES:
        return None
    horizon, drifts = float(problem.horizon), known(samples.driver.in_z)[:, 0, 0]
    change = known(samples.at(z=perturbed.z).driver.in_z)[:, 0, 0] - drifts
    moved = (perturbed.z - samples.z)[:, 0]
    curvature = np.sum(change * moved, axis=1) / np.sum(moved**2, axis=1)
    is_definite = (curvature < 0).all() or (curvature > 0).all()
    if not is_definite or np.abs(drifts).mean(axis=0).max() * horizon**0.5 < least_distance / 2:
        return None
    sign, unit = -np.sign(curvature[0]), 1 / np.abs(curvature).mean()
    placed, y = LOCAL.put((problem, samples.y.mean(axis=0)))

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        (value, _), (slope, _) = fetch(_cost(placed, y, unit * flat.reshape(_STEPS, -1)))
        return sign * value / unit, sign * slope.ravel().astype(float)

    found: list[tuple[float, Optima]] = []
    aside = np.random.default_rng(0).normal(size=problem.noises) / horizon**0.5
    for start in (0 * aside, aside, -aside)[:_STARTS]:
        options = {"maxiter": _ITERATIONS, "maxfun": _ITERATIONS, "ftol": 1e-9, "maxcor": 20}
        best = optimize.minimize(
            cost, np.tile(start, _STEPS), jac=True, method="L-BFGS-B", options=options
        )
        costates = unit * best.x.reshape(_STEPS, -1)
        path = _expand(placed, y, costates, _CONVERGED)
        # A narrow optimum can cost so much in noise that a path short of it is better.
        short = None if path is None else _expand(placed, y, _SHORT * costates, np.inf)
        if path is None or (short and sign * (path.value - short.value)[0, 0] > unit):
            continue
        if all(_differ(path, other, horizon) for _, other in found):
            found.append((best.fun, path))
    # Noise moves paths to a worse optimum with a chance of about the exponential of the gap.
    found.sort(key=lambda each: each[0])
    kept = [path for fun, path in found if fun <= min(fun for fun, _ in found) + _FAR**2 / 2]
    distances = [np.abs(path.drift).mean(axis=0).max() * horizon**0.5 for path in kept]
    if not kept or max(distances) < least_distance:
        return None
    arrays = (np.concatenate(each, axis=1) for each in list(zip(*kept, strict=True))[1:])
    return Optima._make([kept[0].times, *arrays])


def _differ(first: Optima, second: Optima, horizon: float) -> bool:
    gap, size = (
        np.sqrt(horizon * np.mean(np.sum(drift**2, axis=2)))
        for drift in (first.drift - second.drift, first.drift)
    )
    return bool(gap > max(_SAME, _CONVERGED * size))


def _expand(placed: Problem, y: Value, costates: np.ndarray, slack: float) -> Optima | None:
    """`None` if the path is no regular optimum."""
    horizon, dim = float(placed.horizon), placed.dim
    (_, (x, drift, values, growth)), (_, gradient) = fetch(_cost(placed, y, costates))
    nodes = np.linspace(0, horizon, _STEPS + 1)
    values, gradient = values / np.exp(growth), gradient / np.exp(growth)[:, None]
    implied, hamiltonians, covariances, hessian = (
        a.astype(float) for a in fetch(_second_order(placed, y, nodes, x, gradient))
    )
    if not np.linalg.norm((implied[1:] + implied[:-1]) / 2 - drift) <= slack * np.linalg.norm(
        drift
    ):
        return None
    if not (np.isfinite(hamiltonians).all() and np.isfinite(hessian).all()):
        return None
    last = (
        horizon
        / _STEPS
        * _GRADING ** -np.arange(np.ceil(np.log(_SHORTEST * _STEPS) / -np.log(_GRADING)))
    )
    times, hessians = np.union1d(nodes, horizon - last[1:]), [hessian]
    for start, end in zip(times[-2::-1], times[:0:-1], strict=True):
        # Hamilton's equations move (δx, δp) linearly, and ∇²u is the ratio of the two.
        second = hamiltonians[min(int((start + end) / 2 / horizon * _STEPS + 0.5), _STEPS)]
        flow = linalg.expm((start - end) * np.concatenate([second[dim:], -second[:dim]]))
        in_x, in_p = np.split(flow @ np.concatenate([np.eye(dim), hessians[-1]]), 2)
        if not np.linalg.slogdet(in_x)[0] > 0:  # A conjugate point.
            return None
        discount = np.exp(np.diff(np.interp([start, end], nodes, growth)))
        hessians.append(discount * np.linalg.solve(in_x.T, in_p.T))

    def at_times(array: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(lambda column: np.interp(times, nodes, column), 0, array)

    in_order = np.stack(hessians[::-1])
    nearest = (times / horizon * _STEPS).round().astype(int)
    rates = np.abs(np.linalg.eigvals(hamiltonians[nearest, dim:, dim:] @ in_order)).max(axis=1)
    if rates[-1] * horizon > 1 / _SHORTEST:
        return None
    traces = np.einsum("tij,tij->t", covariances[nearest], in_order) / 2
    weights = np.exp(at_times(growth))
    noise = -integrate.cumulative_trapezoid((weights * traces)[::-1], times[::-1], initial=0)
    noise = noise[::-1] / weights
    drift, x, values, gradient = map(
        at_times, (np.concatenate([drift, drift[-1:]]), x, values, gradient)
    )
    arrays = (drift, x, values + noise, gradient, in_order, rates, noise)
    return Optima._make([times, *(array[:, None] for array in arrays)])


def _driver(problem: Problem, y: Value, t: Scalar, x: State, z: Noise) -> Scalar:
    return problem.f(t, x, y, z[None])[0]


@jax.jit  # With a program's options, XLA cannot compile a small loop that stores arrays.
def _cost(problem: Problem, y: Value, costates: Batch) -> tuple:
    """With the path, its drifts, its costs to come and ∫ ∂f/∂y dt; and slopes in costates and
    states. Costs and slopes are discounted to time 0."""
    h = problem.horizon / _STEPS

    def total(costates: Batch, nudges: Batch) -> tuple[Scalar, tuple[Batch, ...]]:
        def step(x: State, given: tuple[Scalar, Noise, State]) -> tuple[State, tuple]:
            t, z, nudge = given
            middle = problem.dynamics.step(t, h / 2, x, 0 * z)
            at_middle = jax.value_and_grad(_driver, (1, 4))
            f, (rate, drift) = at_middle(problem, y, t + h / 2, middle, z)
            moved = problem.dynamics.step_and_martingale(t, h, x, 0 * z, h * drift)[0]
            return moved + nudge, (x, drift, h * (f - drift @ z - rate @ y), h * rate[0])

        steps = (h * jnp.arange(_STEPS), costates, nudges[1:])
        end, (x, drift, running, rises) = jax.lax.scan(step, problem.x0 + nudges[0], steps)
        growth = jnp.cumsum(jnp.append(0, rises))
        costs = jnp.append(running * jnp.exp(rises / 2), problem.g(end)) * jnp.exp(growth)
        to_come = jnp.cumsum(costs[::-1])[::-1]
        return to_come[0], (jnp.concatenate([x, end[None]]), drift, to_come, growth)

    return jax.value_and_grad(total, (0, 1), has_aux=True)(
        costates, jnp.zeros((_STEPS + 1, problem.dim))
    )


@program
def _second_order(problem: Problem, y: Value, t: Batch, x: Batch, p: Batch) -> tuple[Batch, ...]:
    """The drift that each p implies, the Hamiltonian's second derivatives, σσᵀ, and ∇²g."""
    dynamics = problem.dynamics

    def at(t: Scalar, x: State, p: State) -> tuple[Array, ...]:
        def hamiltonian(pair: Array) -> Scalar:
            x, p = jnp.split(pair, 2)
            return dynamics.drift(t, x) @ p + _driver(
                problem, y, t, x, dynamics.z(t, x, p[None])[0]
            )

        drift = jax.grad(_driver, 4)(problem, y, t, x, dynamics.z(t, x, p[None])[0])
        sigma = dynamics.real(dynamics.z(t, x, jnp.eye(len(x))))
        return drift, jax.hessian(hamiltonian)(jnp.concatenate([x, p])), sigma @ sigma.T

    return *jax.vmap(at)(t, x, p), jax.hessian(lambda x: problem.g(x)[0])(x[-1])
