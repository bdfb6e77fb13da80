"""Controls whose best action no local, smooth search finds.

The first action pushes the mean of the states, and g is linear in that mean. So the best action is
the same everywhere, and u grows at the rate of the least of slope · a + cost(a).
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.processes import Controlled

_LIMIT = 3.0


def setup_cost(dim: int = 6) -> Benchmark:
    """Any effort at all costs 3, which is more than it can gain."""
    return _steered(
        "setup_cost", dim, lambda a: a[0] ** 2 / 2 + 3.0 * (a[0] > 0), ([0.0], [_LIMIT]), -2.0, 0.0
    )


def tariff(dim: int = 6) -> Benchmark:
    """An effort beyond 1 costs 3 more, so the best one lies at the very edge of that."""

    def cost(a: Array) -> Array:
        return a[0] ** 2 / 2 + jnp.where(jnp.abs(a[0]) > 1, 3.0, 0.0)

    return _steered("tariff", dim, cost, ([-_LIMIT], [_LIMIT]), 2.0, -1.5)


def tied_actions(dim: int = 6, actions: int = 2) -> Benchmark:
    """A convex cost whose kinks make all the actions equal."""

    def cost(a: Array) -> Array:
        return a @ a / 2 + 3 * jnp.abs(jnp.diff(a)).sum()

    box = np.full(actions, -_LIMIT), np.full(actions, _LIMIT)
    return _steered("tied_actions", dim, cost, box, 2.0, -2 / actions)


def large_units(dim: int = 6, unit: float = 1000.0) -> Benchmark:
    """An effort with no limits, whose cost steepens beyond one `unit`."""

    def cost(a: Array) -> Array:
        return a[0] ** 2 / 2 + 5 * jnp.maximum(jnp.abs(a[0]) - 1, 0)

    return _steered("large_units", dim, cost, ([-np.inf], [np.inf]), 2.0, -1.5, unit)


def narrow_dip(dim: int = 6, width: float = 0.05) -> Benchmark:
    """A smooth cost with a second minimum, which is deep and narrow."""
    centre, depth = 1.3, 4.0

    def cost(a: Array) -> Array:
        return a[0] ** 2 / 2 - depth * jnp.exp(-(((a[0] - centre) / width) ** 2) / 2)

    def rate(widths: float) -> float:
        a = centre + width * widths
        return a + a**2 / 2 - depth * np.exp(-(widths**2) / 2)

    least = optimize.minimize_scalar(rate, bounds=(-1, 1)).fun
    return _steered("narrow_dip", dim, cost, ([-_LIMIT], [_LIMIT]), 1.0, least)


def _steered(
    name: str,
    dim: int,
    cost: Callable[[Array], Array],
    bounds: tuple,
    slope: float,
    least: float,
    unit: float = 1.0,
) -> Benchmark:
    process = Controlled(
        lambda t, x, a: jnp.full(dim, a[0] / unit),
        lambda t, x, a: 0.5,
        lambda t, x, a: cost(a / unit),
        bounds,
    )
    equation = Equation(process, np.zeros(dim), 1.0, lambda x: slope * x.mean())
    return Benchmark(name, equation, "closed form", lambda t, x: slope * x.mean() + (1 - t) * least)
