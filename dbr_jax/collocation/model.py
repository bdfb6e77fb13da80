"""u(t, x): a quadratic form, a spline in each state, and one layer of hidden units.

A unit is the tanh of a quadratic, so one alone can follow a plane or an ellipsoid. The weights of
all three are polynomials in time. The Hessian is in closed form, and costs little more than u.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from scipy import special

from dbr_jax.dynamics.chart import Chart
from dbr_jax.runtime.arrays import Array, Gradient, Scalar, State, Tree, Value
from dbr_jax.runtime.devices import fetch

_CONSTANT_GAIN = 30.0  # A slow discount makes the constant far larger than the rest.
_BEYOND_KNOTS = 2.7  # The normal score of the outermost.
_OUTER_KNOTS = 0.5  # In scales, by how much evenly spaced ones would reach further.
_EVEN_KNOTS = 0.5  # Their blend between even spacing and equal shares of the points.
MOST_TURNED = 16  # States. Up to so many, the axes of the splines are learned too.
_WIDTH = 1.5  # Of a hyperbola, in the spacing of the knots.
_SHRINKAGE = 1e-3  # Of the correlations, so that they have an inverse.
_WEIGHTS = (600, 2600, 5200)  # For each capacity, the most in the quadratic form.
_IN_SPLINES, _KNOTS = (400, 700, 1400), (10, 16, 28)  # Likewise, and the most for each state.
_IN_UNITS, _UNITS = (150, 900, 2000), (12, 48, 96)
_TERMS = (4, 6, 8)  # Of a polynomial in time.
# u is linear in all other weights.
OF_UNITS = ("directions", "squares", "shell", "bias", "lateness", "turn")
POLYNOMIAL = ("constant", "slope", "form", "powers", "rate")
CAPACITIES = len(_UNITS)


class Expansion(NamedTuple):
    """Of u at one point."""

    value: Value
    gradient: Gradient
    hessian: Array  # (n, d, d)
    in_time: Value


class Clock(NamedTuple):
    """It runs from −1 to 1 between two times, as the logarithm of the distance from an origin."""

    origin: Scalar
    start: Scalar
    end: Scalar

    def reading(self, t: Array) -> Array:
        first, now, last = (jnp.log(jnp.abs(s - self.origin)) for s in (self.start, t, self.end))
        return 2 * (now - first) / (last - first) - 1

    def times(self, readings: np.ndarray) -> np.ndarray:
        first, last = self.start - self.origin, self.end - self.origin
        return self.origin + first * (last / first) ** ((readings + 1) / 2)

    def terms(self, t: Scalar, count: int) -> Array:
        """Chebyshev's polynomials."""
        terms = [jnp.ones(()), *([self.reading(jnp.asarray(t))] if count > 1 else [])]
        while len(terms) < count:
            terms.append(2 * terms[1] * terms[-1] - terms[-2])
        return jnp.stack(terms)


class Frame(NamedTuple):
    """Where the points lie, in the chart. The first two are polynomials in time."""

    centre: Array  # (terms, d)
    log_scale: Array
    clock: Clock
    knots: Array  # (d, K), in scales from the centre.
    precision: Array  # (d, d): the inverse of the correlations.
    size: Scalar  # By how much u varies.

    @classmethod
    def of(
        cls,
        centre: np.ndarray,
        log_scale: np.ndarray,
        clock: Clock,
        standard: np.ndarray,
        knots: int,
        size: float,
        axes: np.ndarray | None = None,
    ) -> Self:
        """On the host. `standard` has the points in scales from the centre."""
        dim = standard.shape[1]
        shares = special.ndtr(np.linspace(-_BEYOND_KNOTS, _BEYOND_KNOTS, knots))
        places = np.quantile(standard if axes is None else standard @ axes.T, shares, axis=0)
        low, high = (
            np.minimum(places[0], 0) - _OUTER_KNOTS,
            np.maximum(places[-1], 0) + _OUTER_KNOTS,
        )
        places += _EVEN_KNOTS * (np.linspace(low, high, knots) - places)
        second = standard.T @ standard / len(standard)
        precision = np.linalg.inv(
            second + np.diag(np.maximum(1 - second.diagonal(), 0) + _SHRINKAGE)
        )
        return cls(centre, log_scale, clock, places.T.reshape(dim, knots), precision, size)

    def at(self, t: Scalar) -> tuple[State, State]:
        """The centre and the scale."""
        terms = self.clock.terms(t, len(self.centre))
        return terms @ self.centre, jnp.exp(terms @ self.log_scale)


class Sizes(NamedTuple):
    terms: int
    is_full: bool  # Whether the quadratic form has products of different states.
    knots: int
    units: int
    # A cubic and a quartic in each state. A value has none: beyond the points, they could turn its
    # policy outwards, and paths that follow it there would keep it so.
    powers: int = 0

    @classmethod
    def of(cls, capacity: int, dim: int, outputs: int, has_time: bool) -> Self:
        terms = _TERMS[capacity] if has_time else 1
        each = terms * outputs
        knots = int(np.clip(_IN_SPLINES[capacity] // (each * dim), 2, _KNOTS[capacity]))
        units = min(-(-_IN_UNITS[capacity] // (2 * dim + 3 + each)), _UNITS[capacity])
        return cls(terms, each * dim * (dim + 1) // 2 <= _WEIGHTS[capacity], knots, units)


class Model(struct.PyTreeNode):
    """Files hold the names of the weights."""

    weights: dict[str, Array]
    frame: Frame
    chart: Chart

    @classmethod
    def zero(
        cls, sizes: Sizes, frame: Frame, chart: Chart, outputs: int, random: np.random.Generator
    ) -> Self:
        """On the host. Half of the units start as planes, and half as shells about the centre."""
        dim, units, each = len(frame.knots), sizes.units, (sizes.terms, outputs)
        is_shell = np.arange(units) % 2
        directions = random.normal(size=(units, dim)) @ np.linalg.cholesky(frame.precision).T
        radii = random.chisquare(dim, units) * random.uniform(0.5, 1.5, units)
        weights = {
            "constant": np.zeros(each),
            "slope": np.zeros((*each, dim)),
            "form": np.zeros((*each, dim * (dim + 1) // 2 if sizes.is_full else dim)),
            "heights": np.zeros((*each, dim, sizes.knots)),
            "powers": np.zeros((*each, dim, sizes.powers)),
            "readout": np.zeros((*each, units)),
            "directions": directions * np.where(is_shell, 0.1, 0.7)[:, None] / dim**0.5,
            "squares": np.zeros((units, dim)),
            "shell": 1.0 * is_shell,
            "bias": np.where(is_shell, (dim - radii) / (2 * dim) ** 0.5, random.normal(size=units)),
            "lateness": np.zeros(units * (sizes.terms > 1)),
            "turn": np.zeros((dim, dim) if 1 < dim <= MOST_TURNED else (0, 0)),
            "rate": np.zeros(()),  # A long-run average, over `size`.
        }
        return cls(weights, frame, chart)

    def write(self) -> dict[str, Any]:
        frame = self.frame._asdict() | {"clock": self.frame.clock._asdict()}
        return fetch({"weights": self.weights, "frame": frame})

    @classmethod
    def read(cls, saved: dict[str, Any], chart: Chart) -> Self:
        frame = Frame(**saved["frame"] | {"clock": Clock(**saved["frame"]["clock"])})
        return cls(saved["weights"], frame, chart)

    def with_rate(self, rate: Scalar) -> Self:
        """On the host."""
        dtype = self.weights["rate"].dtype
        unit = self.replace(weights={"rate": np.ones((), dtype)}).rate
        return self.replace(weights=self.weights | {"rate": np.asarray(rate / unit, dtype)})

    def levelled(self, rise: float, duration: float) -> Self:
        """On the host. What u gained in a step of that duration belongs to its `rate`."""
        constant = np.array(self.weights["constant"])
        constant[0] -= rise / (_CONSTANT_GAIN * self.frame.size)
        lowered = self.replace(weights=self.weights | {"constant": constant})
        return lowered.with_rate(self.rate + rise / duration)

    def with_axes(self, axes: np.ndarray) -> Self:
        """On the host: those of its splines, if it has any but the states' own."""
        turn = self.weights["turn"]
        return (
            self.replace(
                weights=self.weights | {"turn": (axes - np.eye(len(axes))).astype(turn.dtype)}
            )
            if turn.size
            else self
        )

    def towards(self, weights: dict[str, Array], share: Scalar) -> "Between":
        return Between(self.weights, self.frame, self.chart, weights, share)

    def with_weights_of(self, other: "Model", names: Sequence[str] = OF_UNITS) -> Self:
        """On the host. Its first units, or its first terms, take what the other has learned."""
        weights = {name: np.array(array) for name, array in self.weights.items()}
        for name in names:
            own = np.asarray(other.weights[name])
            if name != "form" or own.shape[2:] == weights[name].shape[2:]:
                weights[name][tuple(map(slice, own.shape))] = own
        return self.replace(weights=weights)

    @property
    def count(self) -> int:
        return sum(array.size for array in self.weights.values())

    @property
    def rate(self) -> Scalar:
        """A long-run average. The clock's length stands for the time in which paths settle."""
        clock = self.frame.clock
        return _CONSTANT_GAIN * self.weights["rate"] * self.frame.size / (clock.end - clock.start)

    def standard(self, t: Scalar, x: State) -> State:
        centre, scale = self.frame.at(t)
        return (self.chart(x) - centre) / scale

    def __call__(self, t: Scalar, x: State) -> Value:
        own, s = self._at(t), self.standard(t, x)
        total = _CONSTANT_GAIN * own["constant"] + own["slope"] @ s + self._form(own) @ s @ s
        total += jnp.sum(
            own["heights"] * self._curves(self._axes @ s if self._is_turned else s)[0][None],
            axis=(1, 2),
        )
        return self.frame.size * (total + own["readout"] @ jnp.tanh(self._levels(own, s)))

    def expand(self, t: Scalar, x: State) -> Expansion:
        own, s, dim = self._at(t), self.standard(t, x), len(x)
        form, curves = self._form(own), self._curves(self._axes @ s if self._is_turned else s)
        slope, diagonal = (jnp.sum(own["heights"] * each[None], 2) for each in curves[1:])
        hessian = 2 * form
        if self._is_turned:
            hessian += jnp.einsum("nk,ki,kj->nij", diagonal, self._axes, self._axes)
            slope, diagonal = slope @ self._axes, 0 * diagonal
        slope += own["slope"] + 2 * form @ s
        if len(own["bias"]):
            hidden, gain = jnp.tanh(self._levels(own, s)), _gain(dim)
            normals = own["directions"] + 2 * gain * (
                own["squares"] * s[None] + own["shell"][:, None] * (self.frame.precision @ s)[None]
            )
            first = own["readout"] * (1 - hidden**2)[None]
            slope += first @ normals
            diagonal += 2 * gain * first @ own["squares"]
            hessian += 2 * gain * (first @ own["shell"])[:, None, None] * self.frame.precision[None]
            hessian += jnp.einsum("nk,ki,kj->nij", -2 * first * hidden[None], normals, normals)

        def stretch(x: State) -> State:
            return jax.jvp(lambda x: self.standard(t, x), (x,), (jnp.ones_like(x),))[1]

        first, second = jax.jvp(stretch, (x,), (jnp.ones_like(x),))
        diagonal = diagonal * first[None] ** 2 + slope * second[None]
        hessian = hessian * jnp.outer(first, first)[None] + diagonal[:, None] * jnp.eye(dim)[None]
        t = jnp.asarray(t, x.dtype)
        value, in_time = jax.jvp(lambda t: self(t, x), (t,), (jnp.ones_like(t),))
        return Expansion(
            value, self.frame.size * slope * first[None], self.frame.size * hessian, in_time
        )

    @property
    def _is_turned(self) -> bool:
        return bool(self.weights["turn"].size)

    @property
    def _axes(self) -> Array:
        """Unit rows."""
        axes = jnp.eye(len(self.weights["turn"])) + self.weights["turn"]
        return axes / jnp.linalg.norm(axes, axis=1, keepdims=True)

    def _at(self, t: Scalar) -> dict[str, Array]:
        own, clock = dict(self.weights), self.frame.clock
        if (count := len(own["constant"])) > 1:
            own["bias"] += own["lateness"] * clock.reading(jnp.asarray(t))
        terms = clock.terms(t, count) / np.arange(1, count + 1)
        for name in ("constant", "slope", "form", "heights", "powers", "readout"):
            own[name] = jnp.tensordot(terms, own[name], 1) if count > 1 else own[name][0]
        own["heights"] = jnp.concatenate([own["heights"], own["powers"]], axis=2)
        return own

    def _form(self, own: dict[str, Array]) -> Array:
        """(n, d, d)"""
        entries, dim = own["form"], own["slope"].shape[1]
        if entries.shape[1] == dim:
            return entries[:, None] * jnp.eye(dim)[None] / 2
        places = np.zeros((dim, dim), int)
        places[np.triu_indices(dim)] = places.T[np.triu_indices(dim)] = np.arange(entries.shape[1])
        return entries[:, places] / 2

    def _curves(self, s: State) -> list[Array]:
        """For each state a hat at each knot, and any powers; with two derivatives.

        A hat is a second difference of hyperbolas, and so is smooth. The outer two are ramps.
        """
        knots = jnp.asarray(self.frame.knots)
        widths, reach = (
            _WIDTH * jnp.asarray(jnp.gradient(knots, axis=1)),
            jnp.abs(knots).max(axis=1),
        )
        offsets, r = (s[:, None] - knots) / widths, s / reach
        inverse = jax.lax.rsqrt(1 + offsets**2)
        hyperbolas = (widths * (1 + offsets**2) * inverse, offsets * inverse, inverse**3 / widths)
        lines = (s[:, None] - knots, jnp.ones_like(knots), 0 * knots)
        powers = ((s * s * r / 6, (s * r) ** 2 / 12), (s * r / 2, s * r * r / 3), (r, r * r))
        return [
            jnp.column_stack(
                [
                    (own - line)[:, 0],
                    jnp.diff(jnp.diff(own, axis=1) / jnp.diff(knots, axis=1), axis=1),
                    (own + line)[:, -1],
                    *others[: self.weights["powers"].shape[-1]],
                ]
            )
            for own, line, others in zip(hyperbolas, lines, powers, strict=True)
        ]

    def _levels(self, own: dict[str, Array], s: State) -> Array:
        shell = s @ self.frame.precision @ s - len(s)
        curved = own["squares"] @ (s**2 - 1) + own["shell"] * shell
        return own["bias"] + own["directions"] @ s + _gain(len(s)) * curved


class Between(Model):
    """This model, and a `share` of the way to the function that other weights give."""

    others: dict[str, Array]
    share: Scalar

    def _blended(self, read: Callable[[Model], Tree]) -> Tree:
        ends = (read(Model(own, self.frame, self.chart)) for own in (self.weights, self.others))
        return jax.tree.map(lambda a, b: a + self.share * (b - a), *ends)

    @property
    def rate(self) -> Scalar:
        return self._blended(lambda model: model.rate)

    def __call__(self, t: Scalar, x: State) -> Value:
        return self._blended(lambda model: model(t, x))

    def expand(self, t: Scalar, x: State) -> Expansion:
        return self._blended(lambda model: model.expand(t, x))


def _gain(dim: int) -> float:
    """One over the deviation of a sum of so many squares."""
    return (2 * dim) ** -0.5
