"""Notes that may be repaid early. Flags among the states record what has happened."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from dbr_jax.equation import Equation, Event
from dbr_jax.problems.benchmark import UNKNOWN, Benchmark
from dbr_jax.problems.formulas import root
from dbr_jax.processes import Diffusion, GeometricBrownian

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_TAIL = 8.0  # Standard deviations beyond which nothing counts.
# The four assets of the notes on the worst price.
_YIELDS = np.array([0.01, 0.02, 0.0, 0.03])
_VOLATILITIES = np.array([0.25, 0.3, 0.35, 0.2])
_CORRELATION = 0.5 + 0.5 * np.eye(4)


def autocall() -> Benchmark:
    """Repays 110 after a year or 120 after two, if the index is above 4,000; else a 40th of it.

    The index starts at 3,500. The second state is 1 while the note lives.
    """
    rate, volatility, trigger, date, horizon = 0.04, 0.3, 4000.0, 1.0, 2.0
    early, late, units = 110.0, 120.0, 1 / 40
    call = Event(
        date,
        move=lambda x: x.at[1].multiply(x[0] < trigger),
        payment=lambda x: early * x[1] * (x[0] >= trigger),
    )
    equation = Equation(
        process=GeometricBrownian(np.array([rate, 0.0]), np.array([volatility, 0.0])),
        x0=[3500.0, 1.0],
        horizon=horizon,
        terminal=lambda x: x[1] * jnp.where(x[0] >= trigger, late, units * x[0]),
        driver=lambda t, x, y, z: -rate * y,
        events=[call],
    )

    def lead(left: ArrayLike, index: Array) -> tuple[Array, Array]:
        """By how many deviations the median ends above the trigger, and that deviation."""
        deviation = volatility * root(left)
        return (jnp.log(index / trigger) + rate * left) / deviation - deviation / 2, deviation

    def after_the_date(left: ArrayLike, index: Array) -> Array:
        above, deviation = lead(left, index)
        return late * jnp.exp(-rate * left) * ndtr(above) + units * index * ndtr(-above - deviation)

    def before_the_date(left: ArrayLike, index: Array) -> Array:
        above, deviation = lead(left, index)
        half_width = (_TAIL - jnp.clip(above, -_TAIL, _TAIL)) / 2
        normals = half_width * (_NODES + 1) - _TAIL
        later = after_the_date(horizon - date, trigger * jnp.exp(deviation * (above + normals)))
        alive = half_width * jnp.sum(_WEIGHTS * norm.pdf(normals) * later)
        return jnp.exp(-rate * left) * (early * ndtr(above) + alive)

    def exact(t: ArrayLike, x: Array) -> Array:
        wait, left = jnp.subtract(date, t), jnp.subtract(horizon, t)
        before = before_the_date(jnp.where(wait > 0, wait, date), x[0])
        return x[1] * jnp.where(wait > 0, before, after_the_date(left, x[0]))

    return Benchmark("autocall", equation, "quadrature over the index on the first date", exact)


def worst_of() -> Benchmark:
    """A two-year note on the worst of four prices, which start at 100 and are read each quarter.

    Above 70 it pays a coupon of 2.5, and those that were missed. Above 100 it is repaid, from the
    second quarter on. Once below 60, it bears the final loss of the worst price. The last three
    states are: alive, coupons missed, knocked in.
    """
    rate, assets, flags = 0.03, 4, 3
    notional, coupon, coupon_level, knock_in_level = 100.0, 2.5, 70.0, 60.0
    carry, loadings = rate - _YIELDS, _VOLATILITIES[:, None] * np.linalg.cholesky(_CORRELATION)

    def drift(t: Array, x: Array) -> Array:
        return jnp.concatenate([carry * x[:assets], jnp.zeros(flags)])

    def sigma(t: Array, x: Array) -> Array:
        return jnp.concatenate([x[:assets, None] * loadings, jnp.zeros((flags, assets))])

    def observation(time: float, may_call: float) -> Event:
        def payment(x: Array) -> Array:
            worst, (alive, missed, _) = x[:assets].min(), x[assets:]
            coupons = (worst >= coupon_level) * coupon * (1 + missed)
            return alive * (coupons + may_call * (worst >= notional) * notional)

        def move(x: Array) -> Array:
            worst, (alive, missed, knocked_in) = x[:assets].min(), x[assets:]
            alive = alive * (1 - may_call * (worst >= notional))
            missed = jnp.where(worst >= coupon_level, 0.0, missed + 1)
            knocked_in = jnp.where(worst < knock_in_level, 1.0, knocked_in)
            return jnp.concatenate([x[:assets], jnp.stack([alive, missed, knocked_in])])

        return Event(time, move, payment)

    def redemption(x: Array) -> Array:
        worst, (alive, _, knocked_in) = x[:assets].min(), x[assets:]
        return alive * (notional - knocked_in * jnp.maximum(notional - worst, 0.0))

    equation = Equation(
        process=Diffusion(drift, sigma),
        x0=[notional] * assets + [1.0, 0.0, 0.0],
        horizon=2.0,
        terminal=redemption,
        driver=lambda t, x, y, z: -rate * y,
        events=[observation(quarter / 4, float(quarter > 1)) for quarter in range(1, 9)],
    )
    source = "Monte Carlo, with a standard error of 0.013; the deltas are .123, .225, .260 and .068"
    return Benchmark("worst_of", equation, source, compute_reference=lambda: 90.144)


def autocall_by_update(spot: ArrayLike = 3500.0, volatility: ArrayLike = 0.3) -> Benchmark:
    """`autocall` with a decision in place of its flag."""
    rate, trigger = 0.04, 4000.0
    equation = Equation(
        process=GeometricBrownian(rate, volatility),
        x0=spot,
        horizon=2.0,
        terminal=lambda x: jnp.where(x[0] >= trigger, 120.0, x[0] / 40),
        driver=lambda t, x, y, z: -rate * y,
        events=[Event(1.0, update=lambda x, y: jnp.where(x[0] >= trigger, 110.0, y))],
    )
    # Under `jax.grad` the numbers are tracers, which cannot be compared.
    if any(isinstance(n, Array) for n in (spot, volatility)) or (spot, volatility) != (3500, 0.3):
        return Benchmark("autocall_by_update", equation, UNKNOWN)
    flagged = autocall()

    def reference() -> np.ndarray:
        return np.asarray(flagged.reference)

    return Benchmark("autocall_by_update", equation, flagged.source, compute_reference=reference)


def worst_of_by_modes(spots: ArrayLike = (100.0,) * 4) -> Benchmark:  # type: ignore[assignment]
    """`worst_of` as a system.

    Its modes are the note, the same once knocked in, and the value of one missed coupon.
    """
    rate, notional, coupon = 0.03, 100.0, 2.5

    def observation(time: float, may_call: bool) -> Event:
        def update(x: Array, y: Array) -> Array:
            worst, (note, knocked_in, owed) = x.min(), y
            notes = jnp.stack([jnp.where(worst < 60, knocked_in, note), knocked_in])
            notes = jnp.where(may_call & (worst >= notional), notional, notes)
            owed = jnp.where(worst >= 70, coupon, owed)
            return jnp.append(notes + owed, owed)

        return Event(time, update=update)

    equation = Equation(
        process=GeometricBrownian(rate - _YIELDS, _VOLATILITIES, _CORRELATION),
        x0=spots,
        horizon=2.0,
        terminal=lambda x: jnp.array([notional, jnp.minimum(x.min(), notional), 0.0]),
        driver=lambda t, x, y, z: -rate * y,
        events=[observation(quarter / 4, quarter > 1) for quarter in range(1, 9)],
    )
    return Benchmark("worst_of_by_modes", equation, "for the first mode, see `worst_of`")
