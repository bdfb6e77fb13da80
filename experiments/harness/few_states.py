"""Random equations with one to three states, and their exact values.

Draws take the `KINDS` in turn. Those of one kind differ only in their numbers, so they can share
compiled code. The kinds are rotated blocks with closed forms, smooth solutions with a manufactured
source, and options.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import signal, special

import dbr_jax as dbr
from dbr_jax.problems.barriers import knock_out_call
from dbr_jax.problems.reference.binomial_tree import tree_put
from dbr_jax.problems.reference.heston_fourier import Period, heston_call
from experiments.harness import equations
from experiments.harness.blocks import (
    Block,
    Control,
    Flag,
    KnockOut,
    Queue,
    Random,
    Reversion,
    Spikes,
    log_uniform,
)
from experiments.harness.draws import Known

_TREE_STEPS = 8000
_BERMUDAN_DATES = 6
_BERMUDAN_GRID = (10, 2**14)  # Deviations and nodes on each side of the spot.


def _blocks(random: Random, layout: list[tuple[type[Block], int, str | None]]) -> Known:
    """The layout gives each block's type, its number of coordinates and its payoff's shape."""
    blocks = []
    for kind, count, shape in layout:
        block: Any = kind.draw(random, count)
        blocks.append(dataclasses.replace(block, shape=shape) if shape else block)
    dim = sum(count for _, count, _ in layout)
    draw = equations.Draw(
        tuple(blocks),
        rotation=_rotation(random, dim),
        lengths=log_uniform(random, 1e-2, 1e3) * 3 ** random.uniform(-0.5, 0.5, dim),
        horizon=log_uniform(random, 1e-2, 1e2),
        discount=random.uniform(-1, 2),
        unit=log_uniform(random, 1e-3, 1e4),
    )
    return Known(draw.equation(), draw.reference, exact=draw.exact)


def _rotation(random: Random, dim: int) -> np.ndarray:
    return np.linalg.qr(random.normal(size=(dim, dim)))[0]


@dataclasses.dataclass(frozen=True, eq=False)
class _Wave:
    """u = unit · (2 + sin(k · w + phase + frequency · t / period)), where w = x / lengths.

    In w and t / period, the noise, the reversion and the nonlinear term are of order one.
    """

    unit: float
    lengths: np.ndarray
    period: float
    start: np.ndarray  # w at time 0, within the unit ball.
    wavenumbers: np.ndarray
    phase: float
    frequency: float | None  # None for a stationary equation, which must not read t.
    noise: np.ndarray
    reversion: np.ndarray
    discount: float
    coupling: np.ndarray  # Of the driver to y, and to each entry of z.

    @classmethod
    def draw(cls, random: Random, dim: int, noises: int, is_stationary: bool = False) -> "_Wave":
        loadings = random.normal(size=(dim, noises))
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
        return cls(
            unit=log_uniform(random, 1e-3, 1e4),
            lengths=log_uniform(random, 1e-2, 1e3) * 10 ** random.uniform(-0.5, 0.5, dim),
            period=log_uniform(random, 1e-2, 1e2),
            start=random.uniform(-0.5, 0.5, dim),
            wavenumbers=random.uniform(0.5, 2.5, dim) * random.choice([-1, 1], dim),
            phase=random.uniform(0, 2 * math.pi),
            frequency=None if is_stationary else random.uniform(-3, 3),
            noise=random.uniform(0.3, 1.2, (dim, 1)) * loadings,
            reversion=random.uniform(0.1, 2, dim),
            discount=random.uniform(1, 2),  # Above the coupling to y, so that u is unique.
            coupling=random.uniform(-0.8, 0.8, 1 + noises),
        )

    def u(self, t: Any, x: Array) -> Array:
        angle = x @ (self.wavenumbers / self.lengths) + self.phase
        if self.frequency is not None:
            angle += self.frequency * t / self.period
        return self.unit * (2 + jnp.sin(angle))

    def drift(self, t: Array, x: Array) -> Array:
        return -self.reversion / self.period * x

    def sigma(self, t: Array, x: Array) -> Array:
        level = 1 + jnp.sin(x[0] / self.lengths[0]) / 4
        return level * (self.lengths[:, None] * self.noise / math.sqrt(self.period))

    def driver(self, t: Array, x: Array, y: Array, z: Array) -> Array:
        """A nonlinear term, less the source that makes u the solution."""
        rate, gradient = jax.grad(self.u, (0, 1))(t, x)
        sigma = self.sigma(t, x)
        diffusion = jnp.vdot(jax.hessian(self.u, 1)(t, x), sigma @ sigma.T) / 2
        source = rate + gradient @ self.drift(t, x) + diffusion
        return self._nonlinear(y, z) - self._nonlinear(self.u(t, x), gradient @ sigma) - source

    def known(self, **parts: Any) -> Known:
        is_stationary = self.frequency is None
        given: dict[str, Any] = {
            "process": dbr.Diffusion(self.drift, self.sigma),
            "x0": self.lengths * self.start,
            "horizon": math.inf if is_stationary else self.period,
            "terminal": None if is_stationary else functools.partial(self.u, self.period),
            "driver": self.driver,
        }
        value = self.unit * (2 + math.sin(self.wavenumbers @ self.start + self.phase))
        return Known(dbr.Equation(**(given | parts)), value, exact=self.u)

    def _nonlinear(self, y: Array, z: Array) -> Array:
        y, z = y / self.unit, z * math.sqrt(self.period) / self.unit
        terms = self.coupling[0] * jnp.sin(y) + jnp.sqrt(1 + z**2) @ self.coupling[1:]
        return self.unit / self.period * (terms - self.discount * y)


def _semilinear(random: Random, dim: int, noises: int) -> Known:
    return _Wave.draw(random, dim, noises).known()


def _event(random: Random) -> Known:
    """On one date the state shrinks and shifts, and a payment makes up the difference in u."""
    wave = _Wave.draw(random, 1, 1)
    date, factor = random.uniform(0.1, 0.9) * wave.period, random.uniform(0.3, 0.95)
    shift = random.uniform(-1, 1) * wave.lengths

    def move(x: Array) -> Array:
        return factor * x + shift

    event = dbr.Event(date, move, lambda x: wave.u(date, x) - wave.u(date, move(x)))
    return wave.known(events=[event])


def _bounded_control(random: Random) -> Known:
    """A push at a quadratic cost. Its bounds hold where u is steep."""
    wave, most = _Wave.draw(random, 1, 1), random.uniform(0.3, 2)
    speed, price = wave.lengths[0] / wave.period, wave.unit / wave.period

    def cost(t: Array, x: Array, a: Array) -> Array:
        gain = speed / price * jax.grad(wave.u, 1)(t, x)[0]
        best = jnp.clip(-gain, -most, most)
        return price * (a[0] ** 2 / 2 - best * gain - best**2 / 2)

    process = dbr.Controlled(
        drift=lambda t, x, a: wave.drift(t, x) + speed * a,
        sigma=lambda t, x, a: wave.sigma(t, x),
        cost=cost,
        bounds=(-most, most),
    )
    return wave.known(process=process)


def _stationary_interval(random: Random) -> Known:
    """It absorbs above, and has a Robin condition below."""
    wave = _Wave.draw(random, 1, 1, is_stationary=True)
    low, high = wave.lengths[0] * random.uniform(0.6, 2, 2) * np.array([-1, 1])
    leak = log_uniform(random, 0.1, 10) / wave.lengths[0]

    def flux(t: Array, x: Array, y: Array) -> Array:
        return leak * (wave.u(t, x) - y) - jax.grad(wave.u, 1)(t, x)[0]

    edges = [
        dbr.Absorbing(lambda x: high - x[0], wave.u),
        dbr.Reflecting(lambda x: x[0] - low, flux),
    ]
    return wave.known(boundary=edges)


def _stationary_ellipse(random: Random) -> Known:
    wave = _Wave.draw(random, 2, 2, is_stationary=True)
    to_disc = _rotation(random, 2) / np.outer(wave.lengths, random.uniform(0.9, 2, 2))
    edge = dbr.Absorbing(lambda x: 1 - jnp.sum((x @ to_disc) ** 2), wave.u)
    return wave.known(boundary=edge)


class _Market(NamedTuple):
    """One lognormal price, and a strike within 1.5 deviations of it."""

    spot: float
    strike: float
    rate: float
    drift: float
    volatility: float
    horizon: float

    @classmethod
    def draw(cls, random: Random) -> "_Market":
        spot, rate = log_uniform(random, 1e-2, 1e4), random.uniform(0.005, 0.1)
        volatility, horizon = log_uniform(random, 0.08, 0.7), log_uniform(random, 0.02, 5)
        strike = spot * math.exp(random.uniform(-1.5, 1.5) * volatility * math.sqrt(horizon))
        return cls(spot, strike, rate, rate - random.uniform(0, 0.05), volatility, horizon)

    @property
    def deviation(self) -> float:
        return self.volatility * math.sqrt(self.horizon)

    def call(self, x: Array) -> Array:
        return jnp.maximum(x[0] - self.strike, 0.0)

    def put(self, x: Array) -> Array:
        return jnp.maximum(self.strike - x[0], 0.0)

    def equation(self, payoff: Callable[[Array], Array], **parts: Any) -> dbr.Equation:
        given: dict[str, Any] = {
            "process": dbr.GeometricBrownian(self.drift, self.volatility),
            "x0": [self.spot],
            "driver": lambda t, x, y, z: -self.rate * y,
        }
        return dbr.Equation(horizon=self.horizon, terminal=payoff, **(given | parts))

    def digitals(self) -> tuple[float, float]:
        """The values of the asset and of one unit of cash, each paid above the strike."""
        forward = self.spot * math.exp(self.drift * self.horizon)
        score = math.log(forward / self.strike) / self.deviation + self.deviation / 2
        bond = math.exp(-self.rate * self.horizon)
        return bond * forward * special.ndtr(score), bond * special.ndtr(score - self.deviation)


def _digital(random: Random) -> Known:
    market, cash = _Market.draw(random), log_uniform(random, 1e-2, 1e6)
    equation = market.equation(lambda x: jnp.where(x[0] > market.strike, cash, 0.0))
    return Known(equation, cash * market.digitals()[1])


def _barrier(random: Random) -> Known:
    """An up-and-out call, whose payoff is largest where it is cancelled."""
    market = _Market.draw(random)
    spot, strike, rate, drift, volatility, horizon = market
    level = max(spot, strike) * math.exp(random.uniform(0.3, 2) * market.deviation)
    with jax.enable_x64(True):
        value = float(knock_out_call(horizon, spot, strike, level, -1, rate, drift, volatility, 0))
    edge = dbr.Absorbing(lambda x: level - x[0], 0.0)
    return Known(market.equation(market.call, boundary=edge), value)


def _american(random: Random) -> Known:
    """The tree is of first order. The error of its limit is taken to be the last correction."""
    market = _Market.draw(random)
    coarse, fine = (tree_put(**market._asdict(), steps=n * _TREE_STEPS).price for n in (1, 2))
    equation = market.equation(market.put, obstacle=lambda t, x: market.put(x))
    return Known(equation, 2 * fine - coarse, abs(fine - coarse))


def _bermudan(random: Random) -> Known:
    """The reference convolves with the normal density of ln S from each date to the one before."""
    market, (reach, half) = _Market.draw(random), _BERMUDAN_GRID
    h, moves = market.horizon / _BERMUDAN_DATES, np.linspace(-reach, reach, 2 * half + 1)
    moves *= market.deviation
    mean, variance = (market.drift - market.volatility**2 / 2) * h, market.volatility**2 * h
    weights = special.softmax(-((moves - mean) ** 2) / (2 * variance)) * math.exp(-market.rate * h)
    payoff = np.maximum(market.strike - market.spot * np.exp(moves), 0.0)
    values = np.zeros_like(payoff)
    for _ in range(_BERMUDAN_DATES):
        values = signal.correlate(np.maximum(values, payoff), weights, "same", "fft")
    dates = h * np.arange(1, _BERMUDAN_DATES + 1)
    equation = market.equation(
        market.put, obstacle=lambda t, x: market.put(x), exercise_times=dates
    )
    return Known(equation, values[half])


def _exchange(random: Random) -> Known:
    """Margrabe's option on two correlated prices. The second starts at the market's strike."""
    market, correlation = _Market.draw(random), random.uniform(-0.9, 0.9)
    volatilities = market.volatility * np.array([1, random.uniform(0.5, 1.5)])
    correlations = np.array([[1, correlation], [correlation, 1]])
    equation = market.equation(
        lambda x: jnp.maximum(x[0] - x[1], 0.0),
        process=dbr.GeometricBrownian([market.drift, 0.0], volatilities, correlations),
        x0=[market.spot, market.strike],
    )
    of_ratio = volatilities * np.array([1, -1])
    asset, cash = market._replace(volatility=(of_ratio @ correlations @ of_ratio) ** 0.5).digitals()
    return Known(equation, asset - market.strike * cash)


def _heston(random: Random) -> Known:
    """A call. Feller's condition fails in many draws."""
    market = _Market.draw(random)
    variance, speed = market.volatility**2, log_uniform(random, 0.5, 5)
    level, volatility = variance * log_uniform(random, 0.5, 2), random.uniform(1, 3) * variance**0.5
    model = (speed, level, volatility, random.uniform(-0.9, 0.2))
    equation = market.equation(
        market.call, process=dbr.Heston(market.rate, *model), x0=[market.spot, variance]
    )
    start = np.array([market.spot]), np.array([variance])
    periods = [Period(market.horizon, *model)]
    return Known(equation, heston_call(*start, market.strike, market.rate, periods)[0].item())


def _of_blocks(*layout: tuple[type[Block], int, str | None]) -> Callable[[Random], Known]:
    return functools.partial(_blocks, layout=list(layout))


KINDS: dict[str, Callable[[Random], Known]] = {
    "semilinear": functools.partial(_semilinear, dim=1, noises=1),
    "digital": _digital,
    "reverting_call": _of_blocks((Reversion, 1, "call")),
    "stationary_interval": _stationary_interval,
    "american": _american,
    "jumps": _of_blocks((Spikes, 1, "wave")),
    "bounded_control": _bounded_control,
    "barrier": _barrier,
    "quadratic_control": _of_blocks((Control, 1, "kink")),
    "event": _event,
    "bermudan": _bermudan,
    "reflecting": _of_blocks((Queue, 1, None)),
    "correlated": functools.partial(_semilinear, dim=2, noises=2),
    "singular": functools.partial(_semilinear, dim=2, noises=1),
    "stationary_ellipse": _stationary_ellipse,
    "exchange": _exchange,
    "heston": _heston,
    "oblique_barrier": _of_blocks((Reversion, 1, "square"), (KnockOut, 1, "digital")),
    "flag": _of_blocks((Flag, 1, None)),
    "three_states": functools.partial(_semilinear, dim=3, noises=3),
}


def kind_of(index: int) -> str:
    return list(KINDS)[index % len(KINDS)]


def draw(seed: int, index: int) -> Known:
    return KINDS[kind_of(index)](np.random.default_rng([seed, index]))
