"""Problems that the lattice and another grid solver both state, and their times at equal error."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.problems.steering import TARGET_RADIUS

_YEAR = 360  # Days, so that a quarter is a whole number of them.
_DAMPING = 2  # Implicit steps, which smooth the payoff's kink.
_BOX = ((-0.5, -1.5), (1.5, 0.5))  # Of the level set: about the best path, with x0 on a node.
_LOOK_EVERY, _LATEST = 0.02, 4.0  # Times at which the level set is read.


class Point(NamedTuple):
    """One timed solve."""

    error: float
    seconds: float


class Contest(NamedTuple):
    """One problem, and how a peer solves it.

    Attributes:
        module: What the peer needs to import.
        reference: Returns u(0, x0) and its error, neither from the lattice.
        methods: The ways to run the peer. Each takes a fineness of at least one, to which all the
            sizes of its grid are proportional. The fastest at each error counts.
        compiles: The peer's first run on each grid is not timed.
    """

    peer: str
    module: str
    equation: Callable[[], dbr.Equation]
    reference: Callable[[], tuple[float, float]]
    methods: dict[str, Callable[[float], float]]
    compiles: bool = False


def seconds_at(error: float, points: Sequence[Point], interpolate: bool) -> float | None:
    """The time to reach an error, from runs in order of fineness; None if none does.

    A run counts with the worst error of itself and all finer ones, since an error that changes its
    sign passes through zero by luck. Interpolation is in the logarithms, between two runs.
    """
    settled = np.maximum.accumulate([point.error for point in reversed(points)])[::-1]
    first = next((index for index, each in enumerate(settled) if each <= error), None)
    if first is None:
        return None
    if first == 0 or not interpolate or not 0 < settled[first] < settled[first - 1] < math.inf:
        return points[first].seconds
    share = math.log(settled[first - 1] / error) / math.log(settled[first - 1] / settled[first])
    return points[first - 1].seconds ** (1 - share) * points[first].seconds ** share


def extrapolated(
    value: Callable[[int, int], float], time_order: int, space_order: int = 2
) -> tuple[float, float]:
    """The limit of `value(time fineness, space fineness)`, and its change with the last level."""
    value = functools.cache(value)

    def limit(coarse: int) -> float:
        base = value(coarse, coarse)
        of_time = (value(2 * coarse, coarse) - base) / (1 - 2.0**-time_order)
        of_space = (value(coarse, 2 * coarse) - base) / (1 - 2.0**-space_order)
        return base + of_time + of_space

    return limit(2), abs(limit(2) - limit(1))


class _Option(NamedTuple):
    """An American put, or with a barrier a down-and-out call."""

    spot: float
    strike: float
    days: int
    rate: float
    variance: float
    heston: tuple[float, float, float, float] | None = None  # In the order of `dbr.Heston`.
    barrier: float | None = None

    def equation(self) -> dbr.Equation:
        sign = -1.0 if self.barrier is None else 1.0

        def payoff(x: jax.Array) -> jax.Array:
            return jnp.maximum(sign * (x[0] - self.strike), 0.0)

        parts: dict[str, Any] = {}
        if self.heston is None:
            parts["process"] = dbr.GeometricBrownian(self.rate, math.sqrt(self.variance))
            parts["x0"] = [self.spot]
        else:
            parts["process"] = dbr.Heston(self.rate, *self.heston)
            parts["x0"] = [self.spot, self.variance]
        if self.barrier is None:
            parts["obstacle"] = lambda t, x: payoff(x)
        else:
            parts["boundary"] = dbr.Absorbing(lambda x: x[0] - self.barrier, 0.0)
        return dbr.Equation(
            horizon=self.days / _YEAR,
            terminal=payoff,
            driver=lambda t, x, y, z: -self.rate * y,
            **parts,
        )

    def on_grid(self, sizes: Sequence[int], fineness: float = 1.0) -> float:
        """By QuantLib's default scheme, with so many times, prices and any variances."""
        import QuantLib as ql

        model, grid = self._model(ql), [round(fineness * size) for size in sizes]
        if self.barrier is not None:
            return self._value(ql, ql.FdHestonBarrierEngine(model, *grid, _DAMPING))
        engine = ql.FdHestonVanillaEngine if self.heston else ql.FdBlackScholesVanillaEngine
        return self._value(ql, engine(model, *grid, _DAMPING))

    def by_integral_equation(self) -> tuple[float, float]:
        """The fixed point for the exercise boundary, and its change from a rougher quadrature."""
        import QuantLib as ql

        engine = ql.QdFpAmericanEngine
        rough, fine = (
            self._value(ql, engine(self._model(ql), scheme))
            for scheme in (engine.accurateScheme(), engine.highPrecisionScheme())
        )
        return fine, abs(fine - rough)

    def by_extrapolation(self, steps: int, prices: int, variances: int) -> tuple[float, float]:
        """Exercise at any time makes the error of the steps of first order."""
        return extrapolated(
            lambda time, space: self.on_grid((time * steps, space * prices, space * variances)),
            time_order=1 if self.barrier is None else 2,
        )

    def _model(self, ql: Any) -> Any:
        today, days = ql.Settings.instance().evaluationDate, ql.Actual360()
        spot = ql.QuoteHandle(ql.SimpleQuote(self.spot))
        rate, no_yield = (
            ql.YieldTermStructureHandle(ql.FlatForward(today, level, days))
            for level in (self.rate, 0.0)
        )
        if self.heston is not None:
            process = ql.HestonProcess(rate, no_yield, spot, self.variance, *self.heston)
            return ql.HestonModel(process)
        flat = ql.BlackConstantVol(today, ql.NullCalendar(), math.sqrt(self.variance), days)
        return ql.BlackScholesProcess(spot, rate, ql.BlackVolTermStructureHandle(flat))

    def _value(self, ql: Any, engine: Any) -> float:
        today = ql.Settings.instance().evaluationDate
        if self.barrier is None:
            payoff = ql.PlainVanillaPayoff(ql.Option.Put, self.strike)
            option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + self.days))
        else:
            payoff = ql.PlainVanillaPayoff(ql.Option.Call, self.strike)
            exercise = ql.EuropeanExercise(today + self.days)
            option = ql.BarrierOption(ql.Barrier.DownOut, self.barrier, 0.0, payoff, exercise)
        option.setPricingEngine(engine)
        return float(option.NPV())


def _against_quantlib(
    option: _Option, reference: Callable[[], tuple[float, float]], *grids: tuple[int, ...]
) -> Contest:
    methods: dict[str, Callable[[float], float]] = {
        " × ".join(map(str, sizes)): functools.partial(option.on_grid, sizes) for sizes in grids
    }
    return Contest("QuantLib", "QuantLib", option.equation, reference, methods)


@functools.cache
def _arrival(accuracy: str) -> Callable[[Any], jax.Array]:
    """From a grid, the time at which the set of states that can reach the disc takes in x0."""
    import hj_reachability as hj

    class DoubleIntegrator(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, state: jax.Array, time: jax.Array) -> jax.Array:
            return jnp.array([state[1], 0.0])

        def control_jacobian(self, state: jax.Array, time: jax.Array) -> jax.Array:
            return jnp.array([[0.0], [1.0]])

        def disturbance_jacobian(self, state: jax.Array, time: jax.Array) -> jax.Array:
            return jnp.zeros((2, 1))

    force, calm = (hj.sets.Box(-jnp.full(1, most), jnp.full(1, most)) for most in (1.0, 0.0))
    dynamics, x0 = DoubleIntegrator("min", "max", force, calm), problems.least_time().equation.x0
    settings = hj.SolverSettings.with_accuracy(
        accuracy, hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
    )

    def arrival(grid: Any) -> jax.Array:
        def height(values: jax.Array) -> jax.Array:
            return grid.interpolate(values, jnp.asarray(x0))

        def is_outside(carry: tuple[Any, ...]) -> jax.Array:
            elapsed, values, _ = carry
            return (height(values) > 0) & (elapsed < _LATEST)

        def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            elapsed, values, _ = carry
            later = hj.step(settings, dynamics, grid, 0.0, values, -_LOOK_EVERY, progress_bar=False)
            return elapsed + _LOOK_EVERY, later, height(values)

        distance = jnp.linalg.norm(grid.states, axis=-1) - TARGET_RADIUS
        first = (0.0, distance, height(distance))
        elapsed, values, before = jax.lax.while_loop(is_outside, advance, first)
        after = height(values)
        return jnp.where(after > 0, jnp.inf, elapsed + _LOOK_EVERY * after / (before - after))

    return jax.jit(arrival)


def _by_level_set(accuracy: str, fineness: float) -> float:
    import hj_reachability as hj

    nodes, box = 4 * round(8 * fineness) + 1, hj.sets.Box(*map(np.array, _BOX))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, (nodes, nodes))
    return float(_arrival(accuracy)(grid))


def _exact_least_time() -> tuple[Any, float]:
    return problems.least_time().reference, 0.0


# The catalogue's `put` and `heston_put`, and a barrier under a usual skew.
_PUT = _Option(36.0, 40.0, _YEAR, rate=0.06, variance=0.04)
_HESTON_PUT = _Option(10.0, 10.0, 90, rate=0.1, variance=0.0625, heston=(5.0, 0.16, 0.9, 0.1))
_HESTON_BARRIER = _Option(
    100.0, 100.0, _YEAR, rate=0.03, variance=0.04, heston=(2.0, 0.04, 0.3, -0.7), barrier=90.0
)

CONTESTS = {
    "american_put": _against_quantlib(
        _PUT, _PUT.by_integral_equation, (25, 25), (100, 25), (400, 25)
    ),
    "heston_put": _against_quantlib(
        _HESTON_PUT,
        functools.partial(_HESTON_PUT.by_extrapolation, 400, 150, 60),
        (10, 20, 10),
        (40, 20, 6),
    ),
    "heston_barrier": _against_quantlib(
        _HESTON_BARRIER,
        functools.partial(_HESTON_BARRIER.by_extrapolation, 100, 200, 60),
        (10, 20, 10),
        (10, 40, 8),
    ),
    "least_time": Contest(
        "hj-reachability",
        "hj_reachability",
        lambda: problems.least_time().equation,
        _exact_least_time,
        {name: functools.partial(_by_level_set, name) for name in ("medium", "very_high")},
        compiles=True,
    ),
}
