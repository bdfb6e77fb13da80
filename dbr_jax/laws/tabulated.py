"""A law as tables on a lattice: the logarithm of its density, and any masses on its limits."""

import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from dbr_jax.lattice.interpolation import Nodes
from dbr_jax.laws.law import Law, Region
from dbr_jax.runtime.arrays import Array, Scalar, State

_LEAST_FALL = 1.0  # Of the logarithm beyond the box, over the length of the last cell.


class TabulatedLaw(Law):
    nodes: Nodes  # The first axis is a clock, and has one node for a stationary law.
    logs: Array  # (1, nodes), without `Region.log_distance`.
    masses: Array  # (times, nodes of the states): that have a density,
    atoms: Array  # and that have none.
    origin: Scalar  # The clock reads log(1 + t / origin).

    def log_pdf(self, t: Scalar, x: State) -> Scalar:
        point = jnp.append(jnp.log1p(t / self.origin), x)
        beyond = jnp.zeros(())
        for state in set(self.nodes.continuous) - {0}:
            own, at = self.nodes.along[state], point[state]
            outside = jnp.maximum(
                (own[0] - at) / (own[1] - own[0]), (at - own[-1]) / (own[-1] - own[-2])
            )
            beyond += jnp.where(outside > 0.01, outside, 0)
        return (
            self.nodes.read(self.logs, point)[0]
            - _LEAST_FALL * beyond
            + self.region.log_distance(x)
        )

    def weighted_points(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """Each cell is read in its halves, so a function may jump at a node."""
        (masses, atoms), x = self._at(t), self._points
        places = np.array(np.unravel_index(np.arange(len(x)), self.nodes.shape[1:]))
        for state in set(self.nodes.continuous) - {0}:
            cells = np.pad(np.diff(self.nodes.along[state]), 1)
            arms = np.concatenate([-cells[places[state - 1]], cells[places[state - 1] + 1]])
            x, places, masses = np.tile(x, (2, 1)), np.tile(places, 2), np.tile(masses, 2)
            x[:, state - 1] += arms / 4
            masses *= np.abs(arms) / (np.abs(arms) + np.abs(np.roll(arms, len(arms) // 2)))
        shares = np.concatenate([masses, atoms])
        return np.concatenate([x, self._points]), shares / shares.sum()

    def sample(self, t: float, count: int, random: np.random.Generator) -> np.ndarray:
        masses = np.concatenate(self._at(t))
        is_atom, nodes = np.divmod(
            random.choice(len(masses), count, p=masses / masses.sum()), len(self._points)
        )
        x, places = self._points[nodes], np.unravel_index(nodes, self.nodes.shape[1:])
        for state in set(self.nodes.continuous) - {0}:
            cells = np.pad(np.diff(self.nodes.along[state]), 1)
            moves = random.uniform(-cells[places[state - 1]], cells[places[state - 1] + 1]) / 2
            x[:, state - 1] += moves * (1 - is_atom)
        return x

    def write(self) -> dict[str, Any]:
        names = ("times", "errors", "on_limit", "logs", "masses", "atoms", "origin")
        nodes = {"along": list(self.nodes.along), "continuous": list(self.nodes.continuous)}
        return {name: getattr(self, name) for name in names} | {"nodes": nodes}

    @classmethod
    def read(cls, saved: dict[str, Any], region: Region) -> Self:
        nodes = Nodes.of(saved["nodes"]["along"], tuple(map(int, saved["nodes"]["continuous"])))
        fields: dict[str, Any] = saved | {"nodes": nodes}
        return cls(**fields, region=region)

    @functools.cached_property
    def _points(self) -> np.ndarray:
        along = self.nodes.along[1:]
        return np.stack(np.meshgrid(*along, indexing="ij"), axis=-1).reshape(-1, len(along))

    def _at(self, t: float) -> list[np.ndarray]:
        places, weights = self.nodes.along_state(0, np.log1p(t / self.origin), 4, np)
        tables = (np.asarray(own)[np.array(places)] for own in (self.masses, self.atoms))
        return [np.tensordot(np.array(weights, float), own, 1).clip(min=0) for own in tables]
