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
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import dbr_jax as dbr
from dbr_jax.problems import Benchmark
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

_LARGEST_DIM = 30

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
    dim = int(log_uniform(random, 1, _LARGEST_DIM + 1))
    blocks = tuple(kind.draw(random, count) for kind, count in _layout(random, dim).items())
    anisotropy = 1.0 if random.random() < 0.5 else log_uniform(random, 1, 30)
    discounts = [0.0, log_uniform(random, 0.02, 5), -log_uniform(random, 0.02, 3)]
    return Draw(
        blocks,
        rotation=np.linalg.qr(random.normal(size=(dim, dim)))[0],
        lengths=log_uniform(random, 1e-2, 1e3) * anisotropy ** random.uniform(-0.5, 0.5, dim),
        horizon=log_uniform(random, 1e-2, 1e2),
        discount=discounts[random.choice(3, p=[0.5, 0.35, 0.15])],
        unit=log_uniform(random, 1e-3, 1e4),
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
