"""Control problems whose optimal paths go where the uncontrolled ones do not.

Each driver is a minimum over the control: f(z) = min over a of (a·z + the running cost of a).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import integrate

from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark, ValuesAndGradients
from dbr_jax.problems.formulas import brownian_bridge
from dbr_jax.problems.reference.double_well import controlled_well_states, double_well_cost
from dbr_jax.problems.reference.logarithmic_cost import LogarithmicCost
from dbr_jax.problems.reference.riccati import quadratic_cost
from dbr_jax.processes import Brownian, Diffusion

_WELL_WALL = 2.5  # Paths of `long_wells` stay within ±2, with or without control.


def long_wells() -> Benchmark:
    """Ten double wells, three of them deep, with a running cost until T = 4.

    Each starts on its barrier. After lclaeys/eigenfunction-solver.
    """
    horizon, counts = 4.0, (3, 7)
    kinds = ((5.0, 5.0), (1.0, 3.0))  # The depth of a well, and the weight of its running cost.
    depths, weights = np.repeat(kinds, counts, axis=0).T
    equation = Equation(
        process=Diffusion(lambda t, x: -4 * depths * x * (x**2 - 1), lambda t, x: 1.0),
        x0=np.zeros(sum(counts)),
        horizon=horizon,
        terminal=lambda x: jnp.zeros(()),
        driver=lambda t, x, y, z: (x**2 - 1) ** 2 @ weights - z @ z / 2,
    )

    def sum_of_wells(t: float, x: np.ndarray) -> ValuesAndGradients:
        each_kind = [
            double_well_cost(horizon - t, w, depth, penalty=0.0, running=weight, wall=_WELL_WALL)
            for w, (depth, weight) in zip(np.split(x, counts[:1], axis=1), kinds, strict=True)
        ]
        costs, slopes = np.concatenate(each_kind, axis=-1)
        return costs.sum(axis=1), slopes

    def optimal_states(t: float, random: np.random.Generator, count: int) -> np.ndarray:
        each_kind = [
            controlled_well_states(t, horizon - t, depth, weight, random, (count, wells))
            for wells, (depth, weight) in zip(counts, kinds, strict=True)
        ]
        return np.hstack(each_kind)

    source = "Cole–Hopf transform and collocation in each well"
    return Benchmark(
        "long_wells", equation, source, exact_batch=sum_of_wells, sample_states=optimal_states
    )


def repelling() -> Benchmark:
    """Holding 20 states near the origin against the drift x, at a quadratic cost until T = 4.

    After lclaeys/eigenfunction-solver.
    """
    dim, horizon, squared_distance = 20, 4.0, 4.329385
    x0, identity = np.full(dim, np.sqrt(squared_distance / dim)), np.eye(dim)
    equation = Equation(
        process=Diffusion(lambda t, x: x, lambda t, x: 1.0),
        x0=x0,
        horizon=horizon,
        terminal=lambda x: x @ x / 2,
        driver=lambda t, x, y, z: x @ x - z @ z / 2,
    )

    def riccati(t: float, x: np.ndarray) -> ValuesAndGradients:
        return quadratic_cost(horizon - t, x, identity, identity, identity / 2)

    def moment_rates(t: float, moments: np.ndarray) -> list[float]:
        """Of the mean and variance of one state. Its optimal drift x − ∂u/∂x is linear."""
        growth = 1 - riccati(t, identity[:1])[1][0, 0]
        return [growth * moments[0], 2 * growth * moments[1] + 1]

    def optimal_states(t: float, random: np.random.Generator, count: int) -> np.ndarray:
        mean, variance = integrate.solve_ivp(moment_rates, (0, t), [x0[0], 0], rtol=1e-6).y[:, -1]
        return random.normal(mean, np.sqrt(variance), (count, dim))

    source = "closed form (Riccati equation)"
    return Benchmark(
        "repelling", equation, source, exact_batch=riccati, sample_states=optimal_states
    )


def far_target() -> Benchmark:
    """Steering 100 states to a steep minimum that lies 53 standard deviations away.

    g = 1000 ln((1 + |x − 3|²)/2) and f = −|∇u|². After EmoryMLIP/NeuralSOC.
    """
    dim, target, weight, variance = 100, 3.0, 1000.0, 0.32
    equation = Equation(
        process=Brownian(variance**0.5),
        x0=np.zeros(dim),
        horizon=1.0,
        terminal=lambda x: weight * jnp.log((1 + (x - target) @ (x - target)) / 2),
        driver=lambda t, x, y, z: -z @ z / variance,
    )
    cost = LogarithmicCost(weight, strength=2 / variance)

    def optimal_states(t: float, random: np.random.Generator, count: int) -> np.ndarray:
        ends = target + cost.optimal_ends(variance, np.full(dim, -target), random, count)
        return brownian_bridge(t, ends, random, variance**0.5)

    return Benchmark(
        "far_target",
        equation,
        "Cole–Hopf transform and quadrature",
        exact_batch=lambda t, x: cost.field(variance * (1 - t), x - target),
        sample_states=optimal_states,
    )


def quadcopter() -> Benchmark:
    """Flying a quadcopter to a point, by its thrust and three torques. The value is not known.

    The states are the position, the yaw, pitch and roll, and the rates of those six. One policy
    is known to cost 2,648, which bounds the value from above. After EmoryMLIP/NeuralSOC.
    """
    sigma, gravity = 0.2, np.array([0.0, 0.0, -9.81, 0.0, 0.0, 0.0])
    start, goal = (np.concatenate([np.full(3, place), np.zeros(9)]) for place in (-1.5, 2.0))

    def driver(t: Array, x: Array, y: Array, z: Array) -> Array:
        """The running cost is 2 + thrust² + |torques|²."""
        along_thrust, along_torques = thrust_direction(x[3:6]) @ z[6:9], z[9:]
        return 2 - (along_thrust**2 + along_torques @ along_torques) / (4 * sigma**2)

    equation = Equation(
        process=Diffusion(lambda t, x: jnp.concatenate([x[6:], gravity]), lambda t, x: sigma),
        x0=start,
        horizon=1.0,
        terminal=lambda x: 2500 * (x - goal) @ (x - goal),
        driver=driver,
    )
    return Benchmark("quadcopter", equation, "no value is known; one policy costs 2,648")


def thrust_direction(angles: Array) -> Array:
    """The quadcopter's upward axis, from its yaw, pitch and roll."""
    sin_yaw, sin_pitch, sin_roll = jnp.sin(angles)
    cos_yaw, cos_pitch, cos_roll = jnp.cos(angles)
    return jnp.stack(
        [
            sin_yaw * sin_roll + cos_yaw * sin_pitch * cos_roll,
            sin_yaw * sin_pitch * cos_roll - cos_yaw * sin_roll,
            cos_pitch * cos_roll,
        ]
    )
