"""u at one time: what is known beforehand, plus a network.

    u(x) = Σₖ wₖ g(Aₖ x + bₖ; cₖ) + network(x),    or    u(x) = anchor(x) + network(x).

The first has copies of the user's own g, with trained constants. Diffusion and control often keep
the form of g and change only its numbers, and a mean over noise is a mean of shifted copies. Under
a strong control u soon forgets g, and is near its expansion about the noiseless optimum instead.
"""

from typing import NotRequired, Self, TypedDict

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.dynamics.chart import Chart
from dbr_jax.networks import Mlp
from dbr_jax.numerics.calculus import finite_or_zero, finite_slope
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.arrays import Array, State, Tree, Value
from dbr_jax.stepping.problem import Problem
from dbr_jax.tracing.traced import Traced
from dbr_jax.whole_paths.anchor import Anchor, anchor_value
from dbr_jax.whole_paths.constants import Places, places_in, with_changes

TRUNK = "trunk"  # The only weights that never vanish at the horizon.
REACH = 3.0  # In scales, of the knots along each state.
_MOST_MIXED = 32  # States. With more, A is diagonal and there is no quadratic form.
_APART = 0.3  # In scales: the first shifts of the copies, which would otherwise stay alike.
_KNOT_GAIN = 16.0  # Few points reach each knot, so its weight has to move faster.


class Frame(TypedDict):
    """Where the paths are at one time, in the chart, and the size of u there."""

    centre: Array  # (d,)
    scale: Array  # (d,)
    travel: Array  # (d,): of the paths, until the horizon.
    size: Array  # (n,): how much the network can easily change over one `scale`.
    offset: Array  # (n,): is added to u.
    anchor: NotRequired[Anchor]


class Slice(TypedDict):
    """The model at one time. Files hold these keys, and those of the weights."""

    weights: Tree
    frame: Frame


class Ansatz(nn.Module):
    """With every weight at zero but those of the trunk, u is g, or the anchor."""

    width: int
    depth: int
    copies: int
    knots: int
    shapes: tuple[tuple[int, ...], ...]  # Of the constants.
    places: Places

    @classmethod
    def of(cls, problem: Problem, plan: Plan) -> Self:
        """On the host."""
        config, design = plan.config, plan.model
        assert problem.terminal is not None and config.width
        shapes = tuple(each.shape for each in design.constants)
        places = places_in(problem.terminal, design.constants)
        return cls(config.width, config.depth, design.copies, design.knots, shapes, places)

    @nn.compact
    def __call__(self, g: Traced, chart: Chart, frame: Frame, x: State) -> Value:
        standard = (chart(x) - frame["centre"]) / frame["scale"]
        if self.copies:
            known = self._copies(g, chart, frame, x, standard)
        else:
            known = jnp.atleast_1d(anchor_value(frame["anchor"], x))
        return frame["offset"] + known + frame["size"] * self._network(standard, len(frame["size"]))

    def _network(self, standard: State, outputs: int) -> Value:
        dim = len(standard)
        hidden = Mlp(self.width, self.depth, nn.silu, dim**-0.5, name=TRUNK)(jnp.asarray(standard))
        total = hidden @ self._zeros("readout", self.width, outputs) / self.width**0.5
        total += standard @ self._zeros("slope", dim, outputs) / dim**0.5
        if dim <= _MOST_MIXED:
            curvature = self._zeros("curvature", dim, outputs, dim)
            total += jnp.tensordot(standard, curvature, 1) @ standard / dim
        if self.knots:
            width = 4 * REACH / (self.knots - 1)
            knots = np.linspace(-REACH, REACH, self.knots)
            steps = width * _smooth_step((standard[:, None] - knots[None]) / width)
            heights = self._zeros("heights", outputs, dim, self.knots)
            total += _KNOT_GAIN * jnp.sum(steps[None] * heights, axis=(1, 2)) / dim**0.5
        return total

    def _copies(self, g: Traced, chart: Chart, frame: Frame, x: State, standard: State) -> Value:
        dim, apart = len(x), nn.initializers.normal(_APART)
        moves = self.param("shifts", apart, (self.copies, dim), jnp.result_type(float))
        moves += standard[None] * self._zeros("stretches", self.copies, dim)
        if dim <= _MOST_MIXED:
            maps = self._zeros("maps", dim, self.copies, dim)
            moves += jnp.tensordot(standard, maps, 1) / dim**0.5
        changes = [
            finite_slope(self._zeros(f"constant{place}", self.copies, *shape))
            for place, shape in enumerate(self.shapes)
        ]

        def copy(index: int) -> Value:
            own = with_changes(g, self.places, [each[index] for each in changes])
            moved = chart.moved(x, frame["travel"] + frame["scale"] * moves[index])
            return own(finite_slope(moved)).reshape(-1)

        # A copy that has left the domain of g says nothing.
        copies = finite_or_zero(jnp.stack([copy(index) for index in range(self.copies)]))
        return jnp.mean((1 + self._zeros("shares", *copies.shape)) * copies, axis=0)

    def _zeros(self, name: str, *shape: int) -> jax.Array:
        return self.param(name, nn.initializers.zeros, shape, jnp.result_type(float))


def _smooth_step(r: Array) -> Array:
    """Its slope is the bump (1 − r²)², so each weight moves the gradient only near its knot."""
    r = jnp.clip(r, -1, 1)
    return r * (1 - r**2 * (2 / 3 - r**2 / 5))
