"""Groups of independent coordinates with solutions in closed form, from which draws are made."""

import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr
from jax.scipy.stats import norm

from dbr_jax.problems.formulas import normal_call, root
from dbr_jax.problems.queueing import reflected_mean

Random = np.random.Generator

_SPREAD = 2.0  # A coordinate's numbers lie within this factor of its block's.


def log_uniform(random: Random, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _around(random: Random, low: float, high: float, count: int) -> np.ndarray:
    """Alike within a block, so that a draw in many dimensions need not hold every extreme."""
    return log_uniform(random, low, high) * _SPREAD ** random.uniform(-1, 1, count)


def _signs(random: Random, count: int) -> np.ndarray:
    return random.choice([-1.0, 1.0], count)


def _decayed(rate: np.ndarray, left: Any, numpy: Any = jnp) -> Any:
    """∫ exp(−rate · s) ds from 0 to `left`."""
    is_zero = rate == 0
    return numpy.where(is_zero, left, -numpy.expm1(-rate * left) / np.where(is_zero, 1.0, rate))


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """dw = (drift − stiffness · w) dt + dW from `start`. Arrays have one entry a coordinate."""

    name: ClassVar[str]
    start: np.ndarray
    drift: np.ndarray
    stiffness: np.ndarray

    @classmethod
    def draw(cls, random: Random, count: int) -> "Block":
        raise NotImplementedError

    def payoff(self, w: Array) -> Array:
        raise NotImplementedError

    def value(self, left: Any, w: Array) -> Array:
        """The solution in each coordinate, with the time `left`."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class Reversion(Block):
    """Ornstein–Uhlenbeck states that may start far from their mean, with a square, call or wave."""

    name = "reversion"
    shape: str
    centre: np.ndarray  # The payoff reads (w − centre) / width, which is of order one at the end.
    width: np.ndarray

    @classmethod
    def draw(cls, random: Random, count: int) -> Block:
        stiffness = _around(random, 0.02, 300, count) * (random.random() < 0.85)
        width = np.sqrt(_decayed(2 * stiffness, 1.0, np))
        start = width * _signs(random, count) * _around(random, 0.1, 20, count)
        centre = start * np.exp(-stiffness) + width * random.uniform(-1, 1, count)
        shape = str(random.choice(["square", "call", "wave"]))
        return cls(start, np.zeros(count), stiffness, shape, centre, width)

    def payoff(self, w: Array) -> Array:
        v = (w - self.centre) / self.width
        if self.shape == "call":
            return jnp.maximum(v, 0.0)
        return v**2 if self.shape == "square" else 1 + jnp.cos(v)

    def value(self, left: Any, w: Array) -> Array:
        mean = (w * jnp.exp(-self.stiffness * left) - self.centre) / self.width
        variance = _decayed(2 * self.stiffness, left) / self.width**2
        if self.shape == "call":
            return normal_call(mean, variance)
        if self.shape == "square":
            return mean**2 + variance
        return 1 + jnp.exp(-variance / 2) * jnp.cos(mean)


@dataclasses.dataclass(frozen=True, eq=False)
class Control(Block):
    """Steering at the cost a²/2 to a target that may be steep or distant: u = −ln E exp(−g).

    The final cost is a parabola, a kink, or the soft minimum of parabolas at ± `target`.
    """

    name = "control"
    shape: str
    steepness: np.ndarray  # One over the distance from the target at which g is of order one.
    target: np.ndarray

    @classmethod
    def draw(cls, random: Random, count: int) -> Block:
        reverting = _around(random, 0.1, 10, count)
        repelling = -_around(random, 0.1, 1.5, count)
        stiffness = [np.zeros(count), reverting, repelling][random.choice(3, p=[0.6, 0.2, 0.2])]
        shape = str(random.choice(["parabola", "kink", "two_targets"]))
        steepness = _around(random, 0.3, 30, count)
        target = _signs(random, count) * _around(random, 0.1, 20, count)
        return cls(random.normal(size=count), np.zeros(count), stiffness, shape, steepness, target)

    def payoff(self, w: Array) -> Array:
        if self.shape == "kink":
            return self.steepness * jnp.abs(w - self.target)
        return self._parabolas(w, self.steepness**2)

    def value(self, left: Any, w: Array) -> Array:
        mean = w * jnp.exp(-self.stiffness * left)
        variance = _decayed(2 * self.stiffness, left)
        widening = self.steepness**2 * variance
        if self.shape != "kink":
            curvature = self.steepness**2 / (1 + widening)
            return jnp.log1p(widening) / 2 + self._parabolas(mean, curvature)
        gap, deviation = self.steepness * (mean - self.target), root(widening)
        above, below = (log_ndtr(side / deviation - deviation) - side for side in (gap, -gap))
        return -widening / 2 - jnp.logaddexp(above, below)

    def _parabolas(self, w: Array, curvature: Any) -> Array:
        cost, mirrored = (curvature * (w - at) ** 2 / 2 for at in (self.target, -self.target))
        return cost if self.shape == "parabola" else math.log(2) - jnp.logaddexp(-cost, -mirrored)


@dataclasses.dataclass(frozen=True, eq=False)
class Spikes(Block):
    """Ornstein–Uhlenbeck states that jump together, each by an exponential amount of its own."""

    name = "jumps"
    shape: str
    rate: float
    size: np.ndarray  # The mean jump, of either sign.
    centre: np.ndarray  # As for `Reversion`.
    width: np.ndarray

    @classmethod
    def draw(cls, random: Random, count: int) -> Block:
        stiffness, rate = _around(random, 0.05, 100, count), log_uniform(random, 0.1, 30)
        size = _signs(random, count) * _around(random, 0.1, 5, count)
        start = np.zeros(count)
        width = np.sqrt((1 + 2 * rate * size**2) * _decayed(2 * stiffness, 1.0, np))
        centre = rate * size * _decayed(stiffness, 1.0, np) + width * random.uniform(-1, 1, count)
        shape = str(random.choice(["square", "wave"]))
        return cls(start, np.zeros(count), stiffness, shape, rate, size, centre, width)

    def payoff(self, w: Array) -> Array:
        v = (w - self.centre) / self.width
        return v**2 if self.shape == "square" else 1 + jnp.cos(v)

    def value(self, left: Any, w: Array) -> Array:
        decay, size = jnp.exp(-self.stiffness * left), self.size / self.width
        mean = (w * decay - self.centre) / self.width
        variance = _decayed(2 * self.stiffness, left) / self.width**2
        if self.shape == "square":
            mean += self.rate * size * _decayed(self.stiffness, left)
            return mean**2 + variance * (1 + 2 * self.rate * self.size**2)
        # The jumps multiply E exp(iv) by ((1 − i size decay) / (1 − i size)) ** power.
        power = self.rate / self.stiffness
        damping = power * (np.log1p(size**2) - jnp.log1p((size * decay) ** 2))
        phase = power * (np.arctan(size) - jnp.arctan(size * decay))
        return 1 + jnp.exp(-(variance + damping) / 2) * jnp.cos(mean + phase)


@dataclasses.dataclass(frozen=True, eq=False)
class Queue(Block):
    """The mean of states that drift towards a reflecting boundary at zero."""

    name = "reflecting"

    @classmethod
    def draw(cls, random: Random, count: int) -> Block:
        return cls(
            _around(random, 0.02, 2, count), -_around(random, 0.1, 10, count), np.zeros(count)
        )

    def payoff(self, w: Array) -> Array:
        return w

    def value(self, left: Any, w: Array) -> Array:
        return reflected_mean(left, w, -self.drift)


@dataclasses.dataclass(frozen=True, eq=False)
class KnockOut(Block):
    """A state that pays 1, or itself, unless it is absorbed at zero first."""

    name = "absorbing"
    shape: str

    @classmethod
    def draw(cls, random: Random, count: int) -> Block:
        start, drift = _around(random, 0.2, 1.5, count), random.uniform(-1, 2, count)
        return cls(start, drift, np.zeros(count), str(random.choice(["digital", "linear"])))

    def payoff(self, w: Array) -> Array:
        return jnp.ones_like(w) if self.shape == "digital" else w

    def value(self, left: Any, w: Array) -> Array:
        def ending_inside(w: Array) -> Array:
            mean = w + self.drift * left
            return ndtr(mean / root(left)) if self.shape == "digital" else normal_call(mean, left)

        return ending_inside(w) - jnp.exp(-2 * self.drift * w) * ending_inside(-w)


@dataclasses.dataclass(frozen=True, eq=False)
class Flag(Block):
    """A state that pays 1 + w² if it was positive on a date, which one more state remembers."""

    name = "flag"
    date: float

    @classmethod
    def draw(cls, random: Random, count: int) -> Block:
        date = random.uniform(0.1, 0.9)
        start = np.sqrt(date) * random.uniform(-1.5, 1.5, count)
        return cls(start, np.zeros(count), np.zeros(count), date)

    def payoff(self, w: Array) -> Array:
        return 1 + w**2

    def value(self, left: Any, w: Array) -> Array:
        """While the flag is up."""
        wait, unconditional = left - (1 - self.date), 1 + w**2 + left
        deviation = jnp.sqrt(jnp.where(wait > 0, wait, 1.0))
        before = unconditional * ndtr(w / deviation) + w * deviation * norm.pdf(w / deviation)
        return jnp.where(wait > 0, before, unconditional)
