"""Reads a table between its nodes, on the host or in a program. Beyond them it is constant."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.runtime.arrays import Array, static

LINEAR, CUBIC = 2, 4  # The nodes that each reads along one state.
_SLACK = 1e-2  # Of the last cell. A point on a limit must keep its slope, however that was rounded.


class Nodes(struct.PyTreeNode):
    """Those of a table whose last axis lists all their combinations, the last state fastest."""

    along: tuple[Array, ...]  # For each state, padded with infinities.
    counts: Array  # (d,): without the padding.
    continuous: tuple[int, ...] = static()  # The other states are read at their nearest node.

    @classmethod
    def of(
        cls, along: Sequence[np.ndarray], continuous: tuple[int, ...], shape: Sequence[int] = ()
    ) -> "Nodes":
        counts = np.array([len(nodes) for nodes in along], np.int32)
        padded = (
            np.append(nodes, np.full(size - len(nodes), np.inf))
            for nodes, size in zip(along, shape or counts, strict=True)
        )
        return cls(tuple(padded), counts, continuous)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(nodes) for nodes in self.along)

    @property
    def strides(self) -> list[int]:
        return [int(np.prod(self.shape[state + 1 :])) for state in range(len(self.along))]

    def stencil(self, x: Array, order: int, xp: Any = jnp) -> tuple[list, list]:
        """For points (..., d): the nodes around each, and their weights."""
        places: list = [0]
        weights: list = [1.0]
        for state, stride in enumerate(self.strides):
            own = self.along_state(state, x[..., state], order, xp)
            places = [place + stride * node for place in places for node in own[0]]
            weights = [weight * factor for weight in weights for factor in own[1]]
        return places, weights

    def read(
        self, table: Array, x: Array, order: int = CUBIC, xp: Any = jnp, start: Any = 0
    ) -> Array:
        """`table` is (n, nodes), from the column `start` on, and the result (n, ...)."""
        places, weights = self.stencil(x, order, xp)
        places = [start + place for place in places]
        first = table[:, places[0]]  # Differences keep their digits.
        terms = ((table[:, p] - first) * w[None] for p, w in zip(places, weights, strict=True))
        return first + functools.reduce(operator.add, terms)

    def read_on_host(self, table: Array, x: Array, order: int = CUBIC) -> np.ndarray:
        return np.asarray(self.read(table, x, order, np))

    def along_state(
        self, state: int, x: Array, order: int, xp: Any
    ) -> tuple[list[Array], list[Array]]:
        nodes, count = xp.asarray(self.along[state]), self.counts[state]
        low, high = nodes[0], nodes[count - 1]
        if order == CUBIC and state in self.continuous:
            low, high = low - _SLACK * (nodes[1] - low), high + _SLACK * (high - nodes[count - 2])
        x = xp.where(x < low, low, xp.where(x > high, high, x))
        if state not in self.continuous:
            borders = xp.append((nodes[1:] + nodes[:-1]) / 2, xp.inf)
            return [xp.searchsorted(borders, x)], [xp.ones_like(x)]
        first = xp.clip(xp.searchsorted(nodes, x, side="right") - order // 2, 0, count - order)
        places = [first + offset for offset in range(order)]
        points = [nodes[place] for place in places]
        weights = [
            functools.reduce(
                operator.mul, ((x - other) / (own - other) for other in points if other is not own)
            )
            for own in points
        ]
        return places, weights
