"""Queues in heavy traffic: Brownian motions that are reflected at zero."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr
from jax.typing import ArrayLike
from scipy import optimize

from dbr_jax.arguments import validation
from dbr_jax.boundaries import Reflecting
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.problems.formulas import normal_call, root
from dbr_jax.processes import Brownian


def queues(dim: int = 5) -> Benchmark:
    """Parallel queues that cost 2 for their length and 1 for a rate of service in [0, 2].

    The horizon is infinite, and the discount rate 0.1. It is best to serve at the full rate above
    a threshold, where ∂u/∂x = 1, and not at all below it. After nian-si/RBMSolver.
    """
    dim = validation.whole_number("dim", dim)
    holding, capacity, discount = 2.0, 2.0, 0.1

    def driver(t: Array, x: Array, y: Array, z: Array) -> Array:
        return jnp.sum(holding * x + capacity * jnp.minimum(1 - z, 0)) - discount * y

    equation = Equation(
        process=Brownian(1.0),
        x0=np.zeros(dim),
        horizon=math.inf,
        terminal=None,
        driver=driver,
        boundary=Reflecting(lambda x: x),
    )

    # One queue costs slope · x + h(x), where h solves a linear equation on each side of the
    # threshold. There h has the value `level` and the derivative 1 − slope.
    slope, idle_rate = holding / discount, math.sqrt(2 * discount)
    busy_rate = capacity - math.sqrt(capacity**2 + 2 * discount)
    level = (1 - slope) * (capacity / discount + 1 / busy_rate)

    def slope_at_zero(threshold: float) -> float:
        phase = idle_rate * threshold
        return slope + (1 - slope) * math.cosh(phase) - level * idle_rate * math.sinh(phase)

    threshold = optimize.brentq(slope_at_zero, 0.0, 1.0, xtol=1e-14)

    def exact(t: ArrayLike, x: Array) -> Array:
        excess = x - threshold
        phase = idle_rate * jnp.where(excess < 0, excess, 0.0)
        idle = level * jnp.cosh(phase) + (1 - slope) * jnp.sinh(phase) / idle_rate
        busy = level + (1 - slope) * jnp.expm1(busy_rate * excess) / busy_rate
        return jnp.sum(slope * x + jnp.where(excess < 0, idle, busy))

    def points(count: int) -> np.ndarray:
        """The stationary law of the optimal queues: flat, then exponential past the threshold."""
        random, tail = np.random.default_rng(0), 1 / (2 * capacity)
        x = random.uniform(0, threshold + tail, (count, dim))
        return np.where(x < threshold, x, threshold + random.exponential(tail, x.shape))

    return Benchmark("queues", equation, "closed form in each queue", exact, points=points)


def settled_queue(drain: float = 1.0, horizon: float = 50.0) -> Benchmark:
    """The mean length of a queue that starts at 1, long after it has forgotten its start."""
    drain = validation.positive_number("drain", drain)
    horizon = validation.positive_number("horizon", horizon)
    equation = Equation(
        process=Brownian(1.0, drift=-drain),
        x0=[1.0],
        horizon=horizon,
        terminal=lambda x: x[0],
        boundary=Reflecting(lambda x: x[0]),
    )

    def exact(t: ArrayLike, x: Array) -> Array:
        return reflected_mean(jnp.subtract(horizon, t), x[0], drain)

    return Benchmark("settled_queue", equation, "closed form by reflection", exact)


def reflected_mean(left: ArrayLike, x: Array, drain: ArrayLike) -> Array:
    """E X after the time `left`, for dX = −drain dt + dW from x, reflected at zero."""
    deviation, drained = root(left), jnp.multiply(drain, left)
    image = jnp.exp(2 * x * drain + log_ndtr(-(x + drained) / deviation))
    pushed_back = (ndtr((drained - x) / deviation) - image) / drain / 2
    return normal_call(x - drained, left) + pushed_back
