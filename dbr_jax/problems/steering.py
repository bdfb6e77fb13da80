"""Control of one to three states with little or no noise: machines and epidemics."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import integrate, optimize, special

from dbr_jax.boundaries import Absorbing
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.processes import Controlled

TARGET_RADIUS = 0.1  # Of `least_time`.


def pendulum() -> Benchmark:
    """A swing-up from rest, with 40% of the torque that would lift the pendulum directly.

    The states are the angle from the top and its speed. The reference is good to 0.1%, within
    which a grid's value and the simulated cost of its policy agree.
    """
    gravity, gain, most_torque = 15.0, 3.0, 2.0

    def drift(t: Array, x: Array, a: Array) -> Array:
        angle, speed = x
        return jnp.stack([speed, gravity * jnp.sin(angle) + gain * a[0]])

    def cost(t: Array, x: Array, a: Array) -> Array:
        angle, speed = x
        return 2 * (1 - jnp.cos(angle)) + 0.1 * speed**2 + 0.001 * a[0] ** 2

    process = Controlled(
        drift, lambda t, x, a: np.array([0.0, 1.0]), cost, bounds=(-most_torque, most_torque)
    )
    equation = Equation(process, x0=[math.pi, 0.0], horizon=4.0, terminal=lambda x: 0.0)
    return Benchmark("pendulum", equation, "finite differences", compute_reference=lambda: 9.575)


def least_time() -> Benchmark:
    """The least time in which a force of at most one takes a unit mass from rest at 1 to a disc.

    The disc is about the origin of position and speed. The best force switches once, so the
    reference is a minimum over the point of arrival, exact to rounding. After
    RobotLocomotion/drake.
    """
    process = Controlled(
        drift=lambda t, x, a: jnp.stack([x[1], a[0]]),
        sigma=lambda t, x, a: np.zeros(2),
        cost=lambda t, x, a: 1.0,
        bounds=(-1.0, 1.0),
    )
    target = Absorbing(lambda x: jnp.sum(x**2) - TARGET_RADIUS**2, 0.0)
    equation = Equation(process, x0=[1.0, 0.0], horizon=math.inf, terminal=None, boundary=target)

    def duration(angle: float) -> float:
        position, speed = TARGET_RADIUS * math.cos(angle), TARGET_RADIUS * math.sin(angle)
        switch = math.sqrt(1 - position + speed**2 / 2)
        return 2 * switch + speed

    def value() -> float:
        return optimize.minimize_scalar(duration, bounds=(-math.pi, 0.0)).fun

    return Benchmark("least_time", equation, "the best single switch", compute_reference=value)


def walk_home() -> Benchmark:
    """The least mean time to reach zero from 1, at a speed of at most one, with noise.

    With no action that time is infinite. At full speed it is the distance, exactly.
    """
    process = Controlled(
        drift=lambda t, x, a: a,
        sigma=lambda t, x, a: 0.3,
        cost=lambda t, x, a: 1.0,
        bounds=(-1.0, 1.0),
    )
    home = Absorbing(lambda x: x[0], 0.0)
    equation = Equation(process, x0=[1.0], horizon=math.inf, terminal=None, boundary=home)
    return Benchmark("walk_home", equation, "closed form", compute_reference=lambda: 1.0)


def logistic() -> Benchmark:
    """The least share that is infected at the horizon, if contacts can be halved at no cost.

    No path leaves [0, 1], and outside it the drift blows up. The reference is exact.
    """
    rate, most_cut, start, horizon = 0.5, 0.5, 0.01, 20.0
    process = Controlled(
        drift=lambda t, x, a: rate * (1 - a) * x * (1 - x),
        sigma=lambda t, x, a: 0.0,
        cost=lambda t, x, a: 0.0,
        bounds=(0.0, most_cut),
    )
    equation = Equation(process, x0=[start], horizon=horizon, terminal=lambda x: x[0])
    value = special.expit(special.logit(start) + rate * (1 - most_cut) * horizon)
    return Benchmark("logistic", equation, "closed form", compute_reference=lambda: value)


def lockdown() -> Benchmark:
    """The least share ever infected in an SIR epidemic, with 15 days on which contacts are halved.

    The states are the susceptible and the infected shares, and the days that are left to use.
    The reference is the best single lockdown, to eight digits. That splitting it gains nothing was
    checked by a search over daily actions, and is not proved for this horizon.
    """
    contact, recovery, cut, budget, horizon = 0.5, 0.2, 0.5, 15.0, 100.0
    start = np.array([0.99, 0.01])

    def drift(t: Array, x: Array, a: Array) -> Array:
        susceptible, infected, days = x
        closed = jnp.where(days > 0, a[0], 0.0)
        infections = contact * (1 - cut * closed) * susceptible * infected
        return jnp.stack([-infections, infections - recovery * infected, -closed])

    process = Controlled(drift, lambda t, x, a: np.zeros(3), bounds=(0.0, 1.0))
    equation = Equation(process, x0=[*start, budget], horizon=horizon, terminal=lambda x: 1 - x[0])

    def change(t: float, shares: np.ndarray, rate: float) -> list[float]:
        infections = rate * shares[0] * shares[1]
        return [-infections, infections - recovery * shares[1]]

    def ever_infected(first_day: float) -> float:
        shares, lengths = start, (first_day, budget, horizon - first_day - budget)
        for length, rate in zip(lengths, contact * np.array([1, 1 - cut, 1]), strict=True):
            path = integrate.solve_ivp(
                change, (0, length), shares, "DOP853", args=(rate,), rtol=1e-11, atol=1e-13
            )
            shares = path.y[:, -1]
        return 1 - shares[0]

    def value() -> float:
        return optimize.minimize_scalar(ever_infected, bounds=(0.0, horizon / 3)).fun

    return Benchmark("lockdown", equation, "the best single lockdown", compute_reference=value)
