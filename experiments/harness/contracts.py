"""Random contracts and models, over ranges from the usual to the extreme."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

import dbr_jax as dbr

MODELS = ("black_scholes", "local_volatility", "heston", "square_root_rate")
STYLES = ("european", "bermudan", "american")
YEAR = 365
_WIDEST = 2.0  # The deviation of the logarithm of a price at expiry.


@dataclasses.dataclass(frozen=True)
class Contract:
    """A call or a put. With a square-root rate it is on a bond, and `dividends` are coupons."""

    model: str
    style: str
    sign: int  # 1 for a call.
    spot: float
    strike: float
    days: int
    rate: float
    dividend_yield: float
    volatility: float
    dividends: tuple[tuple[int, float], ...]  # Days and amounts.
    exercise_days: tuple[int, ...]
    numbers: dict[str, float]  # Of the model.

    @property
    def horizon(self) -> float:
        return self.days / YEAR

    def local_volatility(self, t: Any, price: Any, numpy: Any = np) -> Any:
        width = 2 * self.volatility * self.horizon**0.5
        skew = self.numbers["skew"] * numpy.tanh(numpy.log(self.spot / price) / width)
        return self.volatility * (1 + skew) * (1 + self.numbers["trend"] * (t / self.horizon - 0.5))

    def bond_factors(self) -> tuple[float, float]:
        """A and B of the price A exp(−B r) at expiry, under Cox, Ingersoll and Ross."""
        speed, level, left = (self.numbers[name] for name in ("speed", "level", "tenor"))
        gap = (speed**2 + 2 * self.volatility**2) ** 0.5
        below = 2 * gap + (speed + gap) * np.expm1(gap * left)
        power = 2 * speed * level / self.volatility**2
        factor = (2 * gap * np.exp((speed + gap) * left / 2) / below) ** power
        return float(factor), float(2 * np.expm1(gap * left) / below)

    def equation(self) -> dbr.Equation:
        if self.model == "square_root_rate":
            return self._bond_option()
        drift, numbers, x0 = self.rate - self.dividend_yield, self.numbers, [self.spot]
        process: Any = dbr.GeometricBrownian(drift, self.volatility)
        if self.model == "local_volatility":
            process = dbr.Diffusion(
                lambda t, x: drift * x,
                lambda t, x: x * self.local_volatility(t, jnp.maximum(x, 1e-20), jnp),
            )
        if self.model == "heston":
            names = ("speed", "level", "volatility", "correlation")
            process = dbr.Heston(drift, *(numbers[name] for name in names))
            x0 = [self.spot, self.volatility**2]

        def payoff(x: Any) -> Any:
            return jnp.maximum(float(self.sign) * (x[0] - self.strike), 0.0)

        def dividend(day: int, amount: float) -> dbr.Event:
            return dbr.Event(day / YEAR, lambda x: x.at[0].set(jnp.maximum(x[0] - amount, 0.0)))

        return dbr.Equation(
            process,
            x0,
            self.horizon,
            terminal=payoff,
            driver=lambda t, x, y, z: -self.rate * y,
            obstacle=None if self.style == "european" else lambda t, x: payoff(x),
            exercise_times=[day / YEAR for day in self.exercise_days] or None,
            events=[dividend(*each) for each in self.dividends],
        )

    def _bond_option(self) -> dbr.Equation:
        factor, duration = self.bond_factors()

        def coupon(day: int, amount: float) -> dbr.Event:
            return dbr.Event(day / YEAR, payment=lambda x: amount)

        return dbr.Equation(
            dbr.Diffusion(
                lambda t, x: self.numbers["speed"] * (self.numbers["level"] - x),
                lambda t, x: self.volatility * jnp.sqrt(jnp.maximum(x, 0)),
            ),
            [self.rate],
            self.horizon,
            terminal=lambda x: jnp.maximum(
                float(self.sign) * (factor * jnp.exp(-duration * x[0]) - self.strike), 0.0
            ),
            driver=lambda t, x, y, z: -x[0] * y,
            events=[coupon(*each) for each in self.dividends],
        )


def draw(seed: int, index: int) -> Contract:
    random = np.random.default_rng([seed, index])

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    model, style = str(random.choice(MODELS)), str(random.choice(STYLES))
    days, spot = round(between(10, 10 * YEAR)), between(0.1, 1e4)
    horizon, moneyness = days / YEAR, float(np.clip(random.normal(), -2.5, 2.5))
    volatility = min(between(0.02, 1.5), _WIDEST / horizon**0.5)
    rate = random.uniform(-0.02, 0.15)
    dividend_yield = max(random.uniform(-0.05, 0.1), 0.0)
    numbers: dict[str, float] = {}
    if model == "local_volatility":
        numbers = {"skew": random.uniform(-0.3, 0.7), "trend": random.uniform(-0.8, 0.8)}
    if model == "heston":
        volatility = between(0.08, 0.7)
        numbers = {"speed": between(0.2, 6), "level": (volatility * between(0.6, 1.6)) ** 2}
        numbers |= {"volatility": between(0.1, 1.2), "correlation": random.uniform(-0.95, 0.3)}
    # Dividends and exercise dates fall on different days, where conventions cannot differ.
    chosen = [int(day) for day in random.permutation(np.arange(1, days))]
    paid = sorted(chosen[: random.integers(1, 4) * (random.random() < 0.5)])
    allowed = sorted(chosen[3 : 3 + random.integers(2, 13)]) if style == "bermudan" else []
    deviation = volatility * horizon**0.5
    contract = Contract(
        model=model,
        style=style,
        sign=int(random.choice([-1, 1])),
        spot=spot,
        strike=spot * float(np.exp((rate - dividend_yield) * horizon / 2 + moneyness * deviation)),
        days=days,
        rate=rate,
        dividend_yield=dividend_yield,
        volatility=volatility,
        dividends=tuple((day, spot * between(0.02, 0.3) * min(deviation, 0.3)) for day in paid),
        exercise_days=tuple(allowed),
        numbers=numbers,
    )
    if model != "square_root_rate":
        return contract

    # QuantLib prices these only when they are European and meet Feller's condition.
    speed, level, rate = between(0.05, 3), between(0.01, 0.12), between(0.002, 0.15)
    volatility = (2 * speed * level * between(0.05, 0.98)) ** 0.5
    numbers = {"speed": speed, "level": level, "tenor": between(0.25, 10)}
    changes: dict[str, Any] = {"rate": rate, "volatility": volatility, "numbers": numbers}
    contract = dataclasses.replace(contract, style="european", exercise_days=(), **changes)
    mean = level + (rate - level) * np.exp(-speed * horizon)
    deviation = volatility * (-np.expm1(-2 * speed * horizon) / (2 * speed) / mean) ** 0.5
    factor, duration = contract.bond_factors()
    return dataclasses.replace(
        contract,
        strike=float(factor * np.exp(-duration * mean * np.exp(moneyness * min(deviation, 0.8)))),
        dividends=tuple((day, between(1e-4, 1e-2)) for day in paid),
    )
