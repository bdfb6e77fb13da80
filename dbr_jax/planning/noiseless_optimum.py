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
from scipy import integrate, interpolate, linalg, optimize

from dbr_jax.dynamics.extrapolation import extrapolated_step
from dbr_jax.planning.probe import Probe
from dbr_jax.planning.profile import curvatures
from dbr_jax.planning.samples import known
from dbr_jax.runtime.arrays import TINY, TINY64, Array, Batch, Noise, Scalar, State, Value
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
_FOR_COST = 8.0  # In ∫ rate dt: the steps that go where the cost accrues.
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
    gain: np.ndarray  # (times, K, m, d): of the best feedback, the slope of the drift in x.
    rates: np.ndarray  # (times, K): the fastest at which that pulls paths together.
    cost_of_noise: np.ndarray  # (times, K): ∫ Tr(σσᵀ∇²u) / 2 from then on.

    @property
    def step_rates(self) -> np.ndarray:
        """(times,): what a grid must resolve. Steps also gather where the cost accrues."""
        accruing = np.abs(np.gradient(self.value[:, 0], self.times))
        share = accruing / (np.trapezoid(accruing, self.times) + TINY64)
        return self.rates.max(axis=1) + _FOR_COST * share

    def feedback(self, t: float, h: float, x: np.ndarray) -> np.ndarray:
        """The drift of each path over a step. Groups of four take the optima in turn."""
        drift, gain, rate = (self.at(t + h / 2, a) for a in (self.drift, self.gain, self.rates))
        centre, own = self.at(t, self.x), np.arange(len(x)) // 4 % len(drift)
        damped = gain / (1 + h * rate)[:, None, None]  # As an implicit step would be.
        each = drift[:, None] + (x[None] - centre[:, None]) @ damped.mT
        return each[own, np.arange(len(x))]

    def guide(self, t: float, h: float) -> tuple["Quadratics", Stencil]:
        arrays = (self.at(t, array) for array in self[2:6])
        return LOCAL.put(Quadratics(*arrays)), Stencil(np.zeros(0), 0)

    def at(self, t: np.ndarray | float, array: np.ndarray) -> np.ndarray:
        return interpolate.make_interp_spline(self.times, array, k=1)(t)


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
    problem, samples = probe.problem, probe.samples
    is_plain = problem.timeline.has_terminal and not (
        problem.traits.decides or problem.traits.reads_solution
    )
    if not (is_plain and problem.reads_z) or problem.outputs > 1 or problem.dim > _MOST_STATES:
        return None
    horizon, drifts = float(problem.horizon), known(samples.driver.in_z)[:, 0, 0]
    curvature = curvatures(probe)
    is_definite = (curvature < 0).all() or (curvature > 0).all()
    if not is_definite or np.abs(drifts).mean(axis=0).max() * horizon**0.5 < least_distance / 2:
        return None
    sign, unit = -np.sign(curvature[0]), 1 / np.abs(curvature).mean()
    search = _Search(LOCAL.put(problem), LOCAL.put(samples.y.mean(axis=0)), sign, unit)
    found: list[tuple[float, Optima]] = []
    aside = np.random.default_rng(0).normal(size=problem.noises) / horizon**0.5
    for start in (0 * aside, aside, -aside)[:_STARTS]:
        cost, path = search.starting_at(unit * start)
        if path is not None and all(_differ(path, other) for _, other in found):
            found.append((cost, path))
    # Noise moves paths to a worse optimum with a chance of about the exponential of the gap.
    found.sort(key=lambda each: each[0])
    kept = [path for cost, path in found if cost <= found[0][0] + _FAR**2 / 2]
    distances = [_mean_in_time(path, np.abs(path.drift)).max() * horizon**0.5 for path in kept]
    if not kept or max(distances) < least_distance:
        return None
    times = kept[0].times
    each = [[path.at(times, array) for array in path[1:]] for path in kept]
    return Optima._make([times, *(np.concatenate(a, axis=1) for a in zip(*each, strict=True))])


class _Search(NamedTuple):
    placed: Problem
    y: Value
    sign: float  # Of a cost: −1 for a reward.
    unit: float  # The z that makes a drift of one.

    def starting_at(self, z: np.ndarray) -> tuple[float, Optima | None]:
        """The cost in that unit, and the optimum if it is a regular one."""
        nodes = np.linspace(0, float(self.placed.horizon), _STEPS + 1)
        cost, costates = self._minimised(nodes, np.tile(z, (_STEPS, 1)))
        found = _Path.of(self.placed, self.y, nodes, costates)
        if not np.linalg.norm(found.defects) <= _CONVERGED or (path := _expand(found)) is None:
            return cost, None
        # A narrow optimum can cost so much in noise that a path short of it is better.
        short = _expand(_Path.of(self.placed, self.y, nodes, _SHORT * costates))
        is_narrow = short and self.sign * (path.value - short.value)[0, 0] > self.unit
        return cost, None if is_narrow else path

    def _minimised(self, nodes: np.ndarray, costates: np.ndarray) -> tuple[float, np.ndarray]:
        steps = np.diff(nodes)[:, None]
        units = self.unit * np.sqrt(steps.mean() / steps)  # Each then adds alike to the cost.

        def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
            given = (self.placed, self.y, nodes, units * flat.reshape(_STEPS, -1))
            (value, _), (slope, _) = fetch(_cost(*given))
            return self.sign * value / self.unit, (self.sign * units / self.unit * slope).ravel()

        options = {"maxiter": _ITERATIONS, "maxfun": _ITERATIONS, "ftol": 1e-9, "maxcor": 20}
        start = (costates / units).ravel()
        best = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options=options)
        return best.fun, units * best.x.reshape(_STEPS, -1)


class _Path(NamedTuple):
    """At the nodes, and undiscounted."""

    nodes: np.ndarray
    x: np.ndarray
    drift: np.ndarray  # Over each step.
    values: np.ndarray
    gradient: np.ndarray
    growth: np.ndarray  # ∫ ∂f/∂y dt.
    implied: np.ndarray  # The drift that the gradient asks for,
    responses: np.ndarray  # and its slopes in x and in the gradient.
    hamiltonians: np.ndarray  # Second derivatives in the same two.
    covariances: np.ndarray  # σσᵀ.
    hessian: np.ndarray  # Of g, at the end.

    @classmethod
    def of(cls, placed: Problem, y: Value, nodes: np.ndarray, costates: np.ndarray) -> "_Path":
        (_, (x, drift, values, growth)), (_, gradient) = fetch(_cost(placed, y, nodes, costates))
        values, gradient = values / np.exp(growth), gradient / np.exp(growth)[:, None]
        second = (a.astype(float) for a in fetch(_second_order(placed, y, nodes, x, gradient)))
        return cls(nodes, x, drift, values, gradient, growth, *second)

    @property
    def defects(self) -> np.ndarray:
        """Of Pontryagin's condition in each step, relative to the whole drift."""
        roots = np.sqrt(np.diff(self.nodes))[:, None]
        gaps = roots * ((self.implied[1:] + self.implied[:-1]) / 2 - self.drift)
        return np.linalg.norm(gaps, axis=1) / (np.linalg.norm(roots * self.drift) + TINY)


def _mean_in_time(path: Optima, array: np.ndarray) -> np.ndarray:
    return np.trapezoid(array, path.times, axis=0) / path.times[-1]


def _differ(first: Optima, second: Optima) -> bool:
    gap, size = (
        np.sqrt(first.times[-1] * _mean_in_time(first, drift**2).sum())
        for drift in (first.drift - second.at(first.times, second.drift), first.drift)
    )
    return bool(gap > max(_SAME, _CONVERGED * size))


def _expand(path: _Path) -> Optima | None:
    """`None` if the path is no regular optimum."""
    nodes, hamiltonians, dim = path.nodes, path.hamiltonians, path.x.shape[1]
    if not all(np.isfinite(array).all() for array in path):
        return None
    horizon, last = nodes[-1], nodes[-1] - nodes[-2]
    count = np.ceil(np.log(last / (_SHORTEST * horizon)) / np.log(_GRADING))
    times = np.union1d(nodes, horizon - last * _GRADING ** -np.arange(1, count))

    def at(times: np.ndarray, array: np.ndarray) -> np.ndarray:
        return interpolate.make_interp_spline(nodes, array, k=1)(times)

    hessians, growth = [path.hessian], at(times, path.growth)
    between = at((times[1:] + times[:-1]) / 2, hamiltonians)
    steps = zip(between, np.diff(times), np.diff(growth), strict=True)
    for second, h, rise in reversed(list(steps)):
        # Hamilton's equations move (δx, δp) linearly, and ∇²u is the ratio of the two.
        flow = linalg.expm(-h * np.concatenate([second[dim:], -second[:dim]]))
        half_discount = np.exp(rise / 2)
        in_x, in_p = np.split(flow @ np.concatenate([np.eye(dim), half_discount * hessians[-1]]), 2)
        if not np.linalg.slogdet(in_x)[0] > 0:  # A conjugate point.
            return None
        hessians.append(half_discount * np.linalg.solve(in_x.T, in_p.T))

    hessian = np.stack(hessians[::-1])
    rates = np.abs(np.linalg.eigvals(at(times, hamiltonians[:, dim:, dim:]) @ hessian)).max(axis=1)
    if rates[-1] * horizon > 1 / _SHORTEST:
        return None
    traces = np.einsum("tij,tij->t", at(times, path.covariances), hessian) / 2
    noise = -integrate.cumulative_trapezoid((np.exp(growth) * traces)[::-1], times[::-1], initial=0)
    noise = noise[::-1] / np.exp(growth)
    in_x, in_p = np.split(at(times, path.responses), 2, axis=2)
    # A stiff feedback would magnify what a straight line misses of the path.
    drift, x, values, gradient = (
        interpolate.CubicSpline(nodes, array)(times)
        for array in (path.implied, path.x, path.values, path.gradient)
    )
    arrays = (drift, x, values + noise, gradient, hessian, in_x + in_p @ hessian, rates, noise)
    return Optima._make([times, *(array[:, None] for array in arrays)])


def _driver(problem: Problem, y: Value, t: Scalar, x: State, z: Noise) -> Scalar:
    return problem.f(t, x, y, z[None])[0]


@jax.jit  # With a program's options, XLA cannot compile a small loop that stores arrays.
def _cost(problem: Problem, y: Value, nodes: Array, costates: Batch) -> tuple:
    """With the path, its drifts, its costs to come and ∫ ∂f/∂y dt; and slopes in costates and
    states. Costs and slopes are discounted to time 0."""
    dynamics, with_slopes = problem.dynamics, jax.value_and_grad(_driver, (1, 4))

    def total(costates: Batch, nudges: Batch) -> tuple[Scalar, tuple[Batch, ...]]:
        def step(x: State, given: tuple[Scalar, Scalar, Noise, State]) -> tuple[State, tuple]:
            t, h, z, nudge = given
            early = with_slopes(problem, y, t, x, z)[1][1]
            middle = dynamics.step_and_martingale(t, h / 2, x, 0 * z, h / 2 * early)[0]
            f, (rate, drift) = with_slopes(problem, y, t + h / 2, middle, z)
            moved = extrapolated_step(dynamics, t, h, x, 0 * z, 0 * z, h * drift)
            return moved + nudge, (x, drift, h * (f - drift @ z - rate @ y), h * rate[0])

        steps = (nodes[:-1], jnp.diff(nodes), costates, nudges[1:])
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
    """The last five fields of `_Path`."""
    dynamics = problem.dynamics

    def at(t: Scalar, x: State, p: State) -> tuple[Array, ...]:
        def hamiltonian(pair: Array) -> Scalar:
            x, p = jnp.split(pair, 2)
            return dynamics.drift(t, x) @ p + _driver(
                problem, y, t, x, dynamics.z(t, x, p[None])[0]
            )

        def drift(pair: Array) -> Noise:
            x, p = jnp.split(pair, 2)
            return jax.grad(_driver, 4)(problem, y, t, x, dynamics.z(t, x, p[None])[0])

        pair = jnp.concatenate([x, p])
        sigma = dynamics.real(dynamics.z(t, x, jnp.eye(len(x))))
        return drift(pair), jax.jacfwd(drift)(pair), jax.hessian(hamiltonian)(pair), sigma @ sigma.T

    return *jax.vmap(at)(t, x, p), jax.hessian(lambda x: problem.g(x)[0])(x[-1])
