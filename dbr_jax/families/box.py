"""A box of parameters, and the states that stand for those of them that vary."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.errors import InputError
from dbr_jax.runtime.arrays import Array, Tree

_WIDEST_RATIO = 10  # A positive parameter within it is its own state, whose logarithm is natural.
_MOST_TRIED_ALONE = 24  # Entries of one array. Those of a larger one are tried together.
_TRIED_WITHIN = 8


@dataclasses.dataclass(frozen=True)
class Box:
    """Its arrays list all the entries of the parameters, one after another."""

    structure: Any
    names: list[str]  # Of the leaves,
    shapes: list[tuple[int, ...]]
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, low: Tree, high: Tree) -> "Box":
        lows, structure = jax.tree.flatten_with_path(low)
        highs = jax.tree.leaves_with_path(high)
        names, others = ([f"params{jax.tree_util.keystr(p)}" for p, _ in e] for e in (lows, highs))
        other_structure: Any = jax.tree.structure(high)
        if other_structure != structure:
            odd = next((n for n in names + others if n not in names or n not in others), "params")
            raise InputError(f"`low` and `high` must be alike, and differ at `{odd}`")
        ends = []
        for name, (_, least), (_, most) in zip(names, lows, highs, strict=True):
            least, most = (validation.finite_array(name, end) for end in (least, most))
            if least.shape != most.shape:
                raise InputError(
                    f"`{name}` has shape {least.shape} in `low` and {most.shape} in `high`"
                )
            if (least > most).any():
                raise InputError(
                    f"`{name}` must have `low` <= `high`, found {validation.brief(least)} and "
                    f"{validation.brief(most)}"
                )
            ends.append(np.stack([least.ravel(), most.ravel()]))
        flat = np.hstack([np.zeros((2, 0)), *ends])
        if not (flat[0] < flat[1]).any():
            raise InputError(
                "`low` and `high` must differ in some parameter. For one, call `solve`"
            )
        return cls(structure, names, [np.shape(leaf) for _, leaf in lows], *flat)

    @property
    def varies(self) -> np.ndarray:
        return np.flatnonzero(self.low < self.high)

    @property
    def centre(self) -> np.ndarray:
        return (self.low + self.high) / 2

    def states(self, flat: Array) -> Array:
        """All are positive, so that they suit any chart."""
        return flat[..., self.varies] + np.broadcast_to(
            self._shift, (*flat.shape[:-1], len(self.varies))
        )

    def params(self, states: Array) -> Tree:
        """For one point, under tracing. A leaf that does not vary stays a plain array."""
        values, leaves = states - self._shift, []
        for first, last, shape in self._spans():
            own = (self.varies >= first) & (self.varies < last)
            leaf: Any = self.low[first:last]
            if own.any():
                places = np.flatnonzero(own)
                given = values[places[0] : places[-1] + 1]
                is_whole = len(given) == len(leaf)
                leaf = (
                    given if is_whole else jnp.asarray(leaf).at[self.varies[own] - first].set(given)
                )
            leaves.append(leaf.reshape(shape))
        return self.structure.unflatten(leaves)

    def tree(self, flat: np.ndarray) -> Tree:
        return self.structure.unflatten(
            [jnp.asarray(flat[first:last].reshape(shape)) for first, last, shape in self._spans()]
        )

    def flat(self, params: Tree) -> Array:
        """Leaves may have leading axes of points, which are broadcast together."""
        try:
            leaves = self.structure.flatten_up_to(params)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"`params` must have the entries of `low`: {', '.join(self.names)}"
            ) from error
        pieces = []
        for name, leaf, shape in zip(self.names, leaves, self.shapes, strict=True):
            leaf = jnp.asarray(
                leaf if validation.is_traced(leaf) else validation.finite_array(name, leaf), float
            )
            if leaf.shape[max(leaf.ndim - len(shape), 0) :] != shape:
                raise InputError(f"`{name}` must have shape {shape}, found shape {leaf.shape}")
            pieces.append(leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape)))
        batch = jnp.broadcast_shapes(*(piece.shape[:-1] for piece in pieces))
        return jnp.concatenate(
            [jnp.broadcast_to(p, (*batch, p.shape[-1])) for p in pieces], axis=-1
        )

    def are_outside(self, flat: Array) -> Array:
        slack = 1e-6 * (np.abs(self.low) + np.abs(self.high))
        low, high = (
            np.broadcast_to(end, flat.shape) for end in (self.low - slack, self.high + slack)
        )
        return (flat < low) | (flat > high)

    def first_outside(self, flat: np.ndarray) -> str | None:
        is_outside = np.reshape(self.are_outside(flat), (-1, len(self.low))).any(axis=0)
        return next(iter(self._names_of(np.asarray(is_outside))), None)

    def trials(self) -> Iterator[tuple[str, np.ndarray]]:
        """Points that show whether the whole box is valid, each with words for it."""
        places = np.arange(len(self.low))
        for first, last, _ in self._spans():
            own = self.varies[(self.varies >= first) & (self.varies < last)]
            for group in [own] if len(own) > _MOST_TRIED_ALONE else own[:, None]:
                for side, end in (("low", self.low), ("high", self.high)):
                    is_moved = np.isin(places, group)
                    name = self._names_of(is_moved)[0]
                    yield (
                        f"`{name}` = {validation.brief(end[is_moved])}, from `{side}`",
                        np.where(is_moved, end, self.centre),
                    )
        random = np.random.default_rng(0)
        corners = [
            np.where(random.random(len(places)) < share, self.low, self.high)
            for share in (0, 1, *[0.5] * _TRIED_WITHIN)
        ]
        for flat in corners * (len(self.varies) > 1):
            spans = zip(self.names, self._spans(), strict=True)
            yield (
                ", ".join(f"`{name}` = {validation.brief(flat[a:b])}" for name, (a, b, _) in spans),
                flat,
            )

    @property
    def _shift(self) -> np.ndarray:
        low, high = self.low[self.varies], self.high[self.varies]
        return np.where((low > 0) & (high <= _WIDEST_RATIO * low), 0, high - 2 * low)

    def _names_of(self, is_chosen: np.ndarray) -> list[str]:
        names = []
        for name, (first, last, shape) in zip(self.names, self._spans(), strict=True):
            chosen = np.argwhere(is_chosen[first:last].reshape(shape))
            index = "".join(f"[{i}]" for i in chosen[0]) if len(chosen) == 1 else ""
            names += [name + index] * bool(len(chosen))
        return names

    def _spans(self) -> list[tuple[int, int, tuple[int, ...]]]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return list(zip(ends, ends[1:], self.shapes, strict=False))


Make = Callable[[Tree], Any]
