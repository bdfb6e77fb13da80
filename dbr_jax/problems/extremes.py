"""Simple contracts whose numbers or shapes defeat the usual assumptions."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.processes import Diffusion, GeometricBrownian


def tiny_volatility() -> Benchmark:
    """An American put at the money, which is decided in the first hours of its half year."""
    equation = _american(GeometricBrownian(0.03, 0.001), [100.0], 180 / 365, lambda x: 100 - x[0])
    return Benchmark("tiny_volatility", equation, "QuantLib", compute_reference=lambda: 0.00061312)


def huge_volatility() -> Benchmark:
    """An American put with a volatility of 1,000%."""
    equation = _american(GeometricBrownian(0.0, 10.0), [110.0], 1.0, lambda x: 100 - x[0])
    return Benchmark("huge_volatility", equation, "QuantLib", compute_reference=lambda: 99.2035)


def put_on_maximum() -> Benchmark:
    """An American put on the dearest of three assets. Its obstacle has concave kinks."""
    process = GeometricBrownian(0.05, np.array([0.2, 0.3, 0.5]))
    equation = _american(process, [40.0] * 3, 1 / 3, lambda x: 40 - jnp.max(x))
    source = "finite differences in three dimensions, to about 0.002"
    return Benchmark("put_on_maximum", equation, source, compute_reference=lambda: 0.555)


def mean_reversion() -> Benchmark:
    """The variance of a state that falls quickly from far above its level."""
    target = 5 * np.exp(-3.0)

    def exact(t: ArrayLike, x: Array) -> Array:
        decay = jnp.exp(-3 * jnp.subtract(1.0, t))
        return (decay * x[0] - target) ** 2 + (1 - decay**2) / 24

    process = Diffusion(lambda t, x: -3 * x, lambda t, x: 0.5)
    equation = Equation(process, [5.0], 1.0, terminal=lambda x: (x[0] - target) ** 2)
    return Benchmark("mean_reversion", equation, "closed form", exact)


def _american(
    process: GeometricBrownian, x0: list[float], horizon: float, gain: Callable[[Array], Array]
) -> Equation:
    return Equation(
        process=process,
        x0=x0,
        horizon=horizon,
        terminal=lambda x: jnp.maximum(gain(x), 0.0),
        driver=lambda t, x, y, z: -0.05 * y,
        obstacle=lambda t, x: jnp.maximum(gain(x), 0.0),
    )
