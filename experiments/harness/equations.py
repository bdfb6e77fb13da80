"""Random equations with exact solutions, by rotation and reduction.

A block is a group of independent coordinates w, each with unit noise over a unit of time and a
solution in closed form. A draw adds or multiplies its blocks, discounts the result, and hides them
by a rotation and by units of length, time and value. Every block is positive and is scaled to 1 at
the start, so nothing cancels in u(0, x0) and each block is a visible share of it.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr
from jax.scipy.stats import norm

import dbr_jax as dbr
from dbr_jax.problems import Benchmark
from dbr_jax.problems.formulas import normal_call, root
from dbr_jax.problems.queueing import reflected_mean

Random = np.random.Generator

_LARGEST_DIM = 30
_SPREAD = 2.0  # A coordinate's numbers lie within this factor of its block's.


def _between(random: Random, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _around(random: Random, low: float, high: float, count: int) -> np.ndarray:
    """Alike within a block, so that a draw in many dimensions need not hold every extreme."""
    return _between(random, low, high) * _SPREAD ** random.uniform(-1, 1, count)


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
        stiffness, rate = _around(random, 0.05, 100, count), _between(random, 0.1, 30)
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


# How often a draw tries to include each block.
_CHANCES: dict[type[Block], float] = {
    Reversion: 0.5,
    Control: 0.45,
    Spikes: 0.2,
    Queue: 0.2,
    KnockOut: 0.25,
    Flag: 0.2,
}
_SINGLE = (KnockOut, Flag)  # These take one coordinate.
BLOCKS = tuple(block.name for block in _CHANCES)


@dataclasses.dataclass(frozen=True, eq=False)
class Draw:
    """u = unit · exp(−discount · (1 − t/T)) · Π factors · Σ terms, at x = rotation (lengths · w).

    A `KnockOut` or a `Flag` is a factor, so that it cancels the whole contract. With a `Control`,
    whose equation is not linear, they are terms, and an absorbing boundary pays the other terms.
    """

    blocks: tuple[Block, ...]
    rotation: np.ndarray
    lengths: np.ndarray  # The deviation of each coordinate's noise over the horizon.
    horizon: float
    discount: float  # Over the whole horizon. A negative one is growth.
    unit: float

    @property
    def dim(self) -> int:
        """The number of states, with the flag."""
        return len(self.lengths) + (self._find(Flag) is not None)

    @property
    def kind(self) -> str:
        names = [block.name for block in self.blocks]
        return "+".join(
            names + ["discount"] * (self.discount > 0) + ["growth"] * (self.discount < 0)
        )

    @property
    def reference(self) -> float:
        """u(0, x0)."""
        terms = sum(not self._is_factor(block) for block in self.blocks)
        return self.unit * math.exp(-self.discount) * max(terms, 1)

    def benchmark(self) -> Benchmark:
        return Benchmark(
            self.kind,
            self.equation(),
            "closed form in rotated coordinates",
            self.exact,
            compute_reference=lambda: self.reference,
        )

    def exact(self, t: Any, x: Array) -> Array:
        left, w = 1 - t / self.horizon, self._coordinates(x)
        values = [block.value(left, w[place]) for block, place in self._places()]
        return jnp.exp(-self.discount * left) * self._combine(values, x)

    def equation(self) -> dbr.Equation:
        def terminal(x: Array) -> Array:
            w = self._coordinates(x)
            return self._combine([block.payoff(w[place]) for block, place in self._places()], x)

        x0 = self._axes @ self._joined("start")
        x0[len(self.lengths) :] = 1.0  # The flag is up.
        return dbr.Equation(
            self._process(),
            x0,
            self.horizon,
            terminal,
            driver=self._driver if self.discount or self._find(Control) else None,
            events=self._events(),
            boundary=self._boundary(),
            jumps=self._jumps(),
        )

    def _process(self) -> dbr.Brownian | dbr.Diffusion:
        """σ is symmetric, so that z does not give the rotation away."""
        sigma: Any = self._axes @ self.rotation.T / math.sqrt(self.horizon)
        if np.ptp(self.lengths) == 0:  # As a user would write it: a number, or a diagonal.
            level = self.lengths[0] / math.sqrt(self.horizon)
            sigma = np.append(np.full(len(self.lengths), level), 0.0) if self._find(Flag) else level
        drift, stiffness = (self._joined(name) / self.horizon for name in ("drift", "stiffness"))
        if not stiffness.any():
            return dbr.Brownian(sigma, self._axes @ drift)
        return dbr.Diffusion(
            lambda t, x: jnp.matmul(self._axes, drift - stiffness * self._coordinates(x)),
            lambda t, x: sigma,
        )

    def _driver(self, t: Array, x: Array, y: Array, z: Array) -> Array:
        f = -self.discount / self.horizon * y
        if found := self._find(Control):
            block, place = found
            steered = z[: len(self.lengths)] @ self.rotation[:, place]
            # The price of control is discounted like the rest, which keeps Cole–Hopf exact.
            price: Any = self.unit * self._weights[block]
            if self.discount:
                price = price * jnp.exp(-self.discount * (1 - t / self.horizon))
            f -= steered @ steered / (2 * price)
        return f

    def _events(self) -> list[dbr.Event]:
        if not (found := self._find(Flag)):
            return []
        block, place = found

        def move(x: Array) -> Array:
            return x.at[-1].multiply(self._coordinates(x)[place.start] > 0)

        return [dbr.Event(block.date * self.horizon, move)]

    def _boundary(self) -> dbr.Absorbing | dbr.Reflecting | None:
        if not (found := self._find(Queue) or self._find(KnockOut)):
            return None
        block, place = found

        def inside(x: Array) -> Array:
            return x[: len(self.lengths)] @ self.rotation[:, place]

        def other_terms(t: Array, x: Array) -> Array:
            left, w = 1 - t / self.horizon, self._coordinates(x)
            values = [
                jnp.zeros(1) if other is block else other.value(left, w[at])
                for other, at in self._places()
            ]
            return jnp.exp(-self.discount * left) * self._combine(values, x)

        if isinstance(block, Queue):
            return dbr.Reflecting(inside)
        return dbr.Absorbing(inside, 0.0 if self._is_factor(block) else other_terms)

    def _jumps(self) -> dbr.Jumps | None:
        if not (found := self._find(Spikes)):
            return None
        block, place = found

        def move(key: Array, t: Array, x: Array) -> Array:
            amounts = block.size * jax.random.exponential(key, block.size.shape)
            return x + jnp.matmul(self._axes[:, place], amounts)

        return dbr.Jumps(block.rate / self.horizon, move)

    def _combine(self, values: list[Array], x: Array) -> Array:
        factors: list[Array] = []
        terms: list[Array] = []
        for block, value in zip(self.blocks, values, strict=True):
            share = self._weights[block] * jnp.sum(value)
            share = x[-1] * share if isinstance(block, Flag) else share
            (factors if self._is_factor(block) else terms).append(share)
        return self.unit * math.prod(factors) * (sum(terms) if terms else 1.0)  # type: ignore

    def _is_factor(self, block: Block) -> bool:
        return isinstance(block, _SINGLE) and not self._find(Control)

    def _coordinates(self, x: Array) -> Array:
        return x[: len(self.lengths)] @ (self.rotation / self.lengths)

    @property
    def _axes(self) -> np.ndarray:
        """∂x/∂w, with a row of zeros for the flag."""
        return np.pad(self.rotation * self.lengths, [(0, self.dim - len(self.lengths)), (0, 0)])

    @functools.cached_property
    def _weights(self) -> dict[Block, float]:
        # JAX remembers the precision in which it last saw an array, so it is given copies.
        blocks = copy.deepcopy(self.blocks)

        def at_start() -> list[Array]:
            return [block.value(1.0, jnp.asarray(block.start)).sum() for block in blocks]

        # Compiled apart, since the first call may come while `exact` is being traced.
        with jax.enable_x64(True):
            values = jax.jit(at_start).lower().compile()()
        return {block: 1 / float(value) for block, value in zip(self.blocks, values, strict=True)}

    def _joined(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(block, name) for block in self.blocks])

    def _places(self) -> Iterator[tuple[Block, slice]]:
        end = 0
        for block in self.blocks:
            start, end = end, end + len(block.start)
            yield block, slice(start, end)

    def _find(self, kind: type[Block]) -> tuple[Any, slice] | None:
        return next((each for each in self._places() if isinstance(each[0], kind)), None)


def draw(seed: int, index: int) -> Draw:
    random = np.random.default_rng([seed, index])
    dim = int(_between(random, 1, _LARGEST_DIM + 1))
    blocks = tuple(kind.draw(random, count) for kind, count in _layout(random, dim).items())
    anisotropy = 1.0 if random.random() < 0.5 else _between(random, 1, 30)
    discounts = [0.0, _between(random, 0.02, 5), -_between(random, 0.02, 3)]
    return Draw(
        blocks,
        rotation=np.linalg.qr(random.normal(size=(dim, dim)))[0],
        lengths=_between(random, 1e-2, 1e3) * anisotropy ** random.uniform(-0.5, 0.5, dim),
        horizon=_between(random, 1e-2, 1e2),
        discount=discounts[random.choice(3, p=[0.5, 0.35, 0.15])],
        unit=_between(random, 1e-3, 1e4),
    )


def _layout(random: Random, dim: int) -> dict[type[Block], int]:
    """The kinds of block in a draw, and how many of the `dim` coordinates each takes."""
    wanted = [kind for kind, chance in _CHANCES.items() if random.random() < chance]
    kept = {wanted[index] for index in random.permutation(len(wanted))[:dim]}
    # An equation has one boundary; and one that pays the other terms would jump at a flag's date.
    if Queue in kept or {Control, Flag} <= kept:
        kept.discard(KnockOut)
    if len(kept) < dim and kept <= set(_SINGLE):
        kept.add(Reversion)
    counts = {kind: 1 for kind in _CHANCES if kind in kept}
    wide = [kind for kind in counts if kind not in _SINGLE]
    for _ in range(dim - len(counts)):
        counts[wide[random.integers(len(wide))]] += 1
    return counts
