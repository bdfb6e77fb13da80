"""The linear part of the model on a block of points, as an operator A that is never formed.

These programs hold all of a fit that grows with the points. Blocks have shape (batches, points,
...); inside, the points come first and the two axes are one, so that a split array stays split.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.numerics.calculus import finite_or_zero, hashed_signs
from dbr_jax.regression import splines
from dbr_jax.regression.inputs import Point, Ridges
from dbr_jax.regression.model import Encoder, Features, Linear, Trained
from dbr_jax.runtime.arrays import ABSENT, TINY, Array, Batch, Index, Jet, Scalar, State, Tree
from dbr_jax.runtime.programs import program, program_with_static, stored

_OUTPUTS_AT_ONCE = 32  # The arrays of more would not stay in a CPU's cache.


class Data(NamedTuple):
    """Base points with their labels, whose gradients are in x."""

    x: Batch
    columns: dict[str, Jet]
    labels: Jet


class Encoded(NamedTuple):
    x: Batch
    coordinates: Batch
    columns: dict[str, Jet]
    features: Features
    goal: Jet  # The labels, with gradients in the coordinates and under the metric.


class Summary(NamedTuple):
    """What the host reads before it places the knots."""

    mean: Array  # (d,): this block's share of the mean of the coordinates.
    steepness: Array  # (points, n): the norm of each gradient of the goal.
    noise: Array  # (pairs, n): that of its difference between twins.
    fed: Array | None  # What the network reads.


class Design(NamedTuple):
    offset: Batch  # The coordinates, about their mean.
    along: Batch | None  # The same along the directions of the basis, for a quadratic form.
    place: splines.Place | None
    centred: Batch | None  # The features that have one weight each, about their means.


class Sums(NamedTuple):
    """Over the points, for the diagonal blocks of AᵀA."""

    variance: Array  # (d,), of the offsets.
    covariance: Array | None  # Of `Design.along`.
    moments: Array | None  # See `splines.moments`.
    steepness: Array | None  # (J,): the mean square slope of each spline's input.
    weighted_slopes: Array | None  # (points, H), along a random direction of each point's own.


class ResidualSums(NamedTuple):
    """Of goal − A·weights, about the mean of its values, with W the weights of the equations."""

    pull: Linear  # AᵀW times it.
    square: Array  # Its weighted square.
    level: Array  # That mean, times the block's share of the points.
    shared: Array  # (pairs,): the product of its gradients at twins,
    apart: Array  # and half the square of their difference.


class Selection(NamedTuple):
    """The numbers that say which residual is wanted."""

    of_values: Scalar  # The importance of the values,
    of_gradients: Scalar  # and of the gradients.
    output: Index  # The index of the component of u.
    level: Scalar  # Is taken out of the goal's values, which keeps their digits.
    gain: Scalar  # On the goal.
    is_flipped: Scalar  # Whether `pull` takes the residual with random signs.


def twins(array: Array, batches: int) -> tuple[Array, Array]:
    """The first and the second of each pair of points in the first batch."""
    first_batch = array[::batches]
    return first_batch[: len(first_batch) // 2 * 2 : 2], first_batch[1::2]


@program
def fit_encode(
    encoder: Encoder, trained: Trained, data: Data, used: Batch
) -> tuple[Encoded, Summary]:
    """`used` weighs the points."""
    batches = len(data.x)
    x, columns, labels = jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(-1, *a.shape[2:]), data)

    def encode(x: State, columns: dict[str, Jet], labels: Jet) -> tuple[Encoded, Array | None]:
        coordinates, metric = encoder.coordinates(x), encoder.metric(x)
        features, fed = encoder.features(trained, _point(trained, x, coordinates, columns))
        unit = encoder.unit(x) * (1 if metric is None else metric)
        goal = Jet(labels.value, labels.gradient * unit[None])
        return Encoded(x, coordinates, columns, features, goal), fed

    encoded, fed = jax.vmap(encode)(x, columns, labels)
    largest = jnp.abs(labels.value).max(axis=0, keepdims=True) + TINY  # Squares may overflow.
    gradients = encoded.goal.gradient / largest[..., None]
    steepness, noise = (
        largest * jnp.sqrt(jnp.sum(a**2, axis=2))
        for a in (gradients, jnp.subtract(*twins(gradients, batches)))
    )
    return encoded, Summary(used @ encoded.coordinates, steepness, noise, fed)


@program_with_static("rows")
def fit_design(
    encoder: Encoder,
    trained: Trained,
    encoded: Encoded,
    used: Batch,
    importance: Array,
    origin: Array,
    means: Array | None,
    grid: Array | None,
    rows: int,
) -> tuple[Design, Sums]:
    """`importance` weighs values and gradients.

    The size of each feature's gradient is measured by its slope along random signs.
    """
    features, offset = encoded.features, encoded.coordinates - origin[None]
    slopes = _linearize(encoder, trained, encoded)[0](stored(_signs(offset)))
    along = covariance = place = moments = steepness = centred = None
    if encoder.basis.quadratic:
        along = offset @ encoder.basis.directions
        covariance = along.T @ (used[:, None] * along)
    if features.splined is not None and grid is not None:
        knots = splines.Grid(*grid)
        inside = jnp.clip(features.splined, knots.low[None], knots.high[None])
        place = stored(jax.vmap(functools.partial(splines.locate, knots, rows))(inside))
        squares = splines.scaled(slopes.splined, features.factors) ** 2
        on_factors = None
        if slopes.factors is not None:
            on_factors = importance[1] * used[:, None] * slopes.factors**2
        on_values = _on_values(features, importance[0] * used, on_factors, power=2)
        moments = splines.moments(rows, place, on_values, importance[1] * used[:, None] * squares)
        steepness = used @ squares
    if features.weighted is not None and means is not None:
        centred = features.weighted - means[None]
    sums = Sums(used @ offset**2, covariance, moments, steepness, slopes.weighted)
    return Design(offset, along, place, centred), sums


@program_with_static("shapes", "batches")
def fit_residual(
    encoder: Encoder,
    trained: Trained,
    encoded: Encoded,
    design: Design,
    used: Batch,
    numbers: Array,
    shapes: tuple,
    batches: int,
) -> Array:
    """Each row of `numbers` is a `Selection` and then a `Linear` of these shapes, for one output.

    Each row of the result is a `ResidualSums`. They are flat, since the host sends and reads them
    at every iteration.
    """
    of_output = functools.partial(
        _residual, encoder, trained, encoded, design, used, shapes, batches
    )
    if len(numbers) > _OUTPUTS_AT_ONCE and jax.default_backend() == "cpu":
        return jax.lax.map(of_output, numbers)
    return jax.vmap(of_output)(numbers) if len(numbers) > 1 else of_output(numbers[0])[None]


def _residual(
    encoder: Encoder,
    trained: Trained,
    encoded: Encoded,
    design: Design,
    used: Batch,
    shapes: tuple,
    batches: int,
    numbers: Array,
) -> Array:
    count = len(Selection._fields)
    chosen = Selection(*numbers[:count])
    weights = Linear(*unpack(numbers[count:], shapes))
    if encoder.basis.has_own_splines:
        encoder, encoded, design = _with_own_spline(
            chosen.output, weights, encoder, encoded, design
        )
    push, pull = _linearize(encoder, trained, encoded)
    fitted = _predict(encoder, encoded.features, design, pull, weights)
    goal = jax.tree.map(functools.partial(_component, chosen.output), encoded.goal)
    values = chosen.gain * (goal.value - chosen.level) - fitted.value
    gradients = chosen.gain * goal.gradient - fitted.gradient
    level = used @ values
    values -= level / used.sum()  # The constant takes it up.
    # Flattening the weighted gradients for one product would take a third of an iteration.
    steepness = gradients**2 @ jnp.ones(gradients.shape[1])
    square = used @ (chosen.of_values * values**2 + chosen.of_gradients * steepness)

    signed = used * jnp.where(chosen.is_flipped > 0, _signs(used[:, None])[:, 0], 1)
    weighed = Jet(
        chosen.of_values * signed * values, chosen.of_gradients * signed[:, None] * gradients
    )
    sums = _transpose(encoder, encoded.features, design, push, weights, weighed)
    first, second = twins(gradients, batches)
    products = jnp.sum(first * second, axis=1), jnp.sum((first - second) ** 2, axis=1) / 2
    return jnp.concatenate(
        [jnp.ravel(a) for a in jax.tree.leaves(ResidualSums(sums, square, level, *products))]
    )


def _with_own_spline(
    output: Index, like: Linear, encoder: Encoder, encoded: Encoded, design: Design
) -> tuple[Encoder, Encoded, Design]:
    """As if that of this output were the only one."""
    (ridges,), index = encoder.basis.inputs, jnp.asarray(output, int)
    assert isinstance(ridges, Ridges) and design.place is not None and like.polynomials is not None
    ridges = ridges.replace(matrix=ridges.matrix[index][None], offset=ridges.offset[index][None])
    features, place = jax.tree.map(lambda a: a[:, index][:, None], (encoded.features, design.place))
    place = place._replace(row=place.row % like.polynomials.shape[1])
    return (
        encoder.replace(basis=encoder.basis.replace(inputs=(ridges,))),
        encoded._replace(features=features),
        design._replace(place=place),
    )


def unpack(flat: Array, shapes: tuple) -> list:
    """Arrays of these shapes after any leading axes, or `None` where a shape is."""
    arrays, first = [], 0
    for shape in shapes:
        size = 0 if shape is None else math.prod(shape)
        piece = flat[..., first : first + size]
        arrays.append(None if shape is None else piece.reshape(flat.shape[:-1] + shape))
        first += size
    return arrays


def _predict(
    encoder: Encoder,
    features: Features,
    design: Design,
    pull: Callable[..., Batch],
    weights: Linear,
) -> Jet:
    """A · weights: values, but for a constant, and gradients."""
    value, gradient = design.offset @ weights.slope, jnp.asarray(weights.slope)[None]
    in_features: dict[str, Batch] = dict.fromkeys(Features._fields, ABSENT)
    if design.place is not None:
        values, slopes = splines.read(jnp.asarray(weights.polynomials), design.place)
        value += splines.scaled(values, features.factors) @ jnp.ones(values.shape[1])
        in_features["splined"] = splines.scaled(slopes, features.factors)
        if features.factors is not None:
            in_features["factors"] = values[:, -features.factors.shape[1] :]
    for name, columns, row in (
        ("weighted", design.centred, weights.readout),
        ("output", features.output, weights.on_output),
    ):
        if columns is not None and row is not None:
            value += columns @ row
            in_features[name] = jnp.broadcast_to(row, columns.shape)
    if weights.diagonal is not None:
        value += design.offset**2 @ weights.diagonal / 2
        gradient += design.offset * weights.diagonal[None]
    if design.along is not None:
        turned = design.along @ weights.quadratic
        value += jnp.sum(turned * design.along, axis=1) / 2
        gradient += turned @ encoder.basis.directions.T
    return Jet(value, pull(Features(**in_features), gradient))


def _transpose(
    encoder: Encoder,
    features: Features,
    design: Design,
    push: Callable[..., tuple[Features, Batch]],
    like: Linear,
    errors: Jet,
) -> Linear:
    """Aᵀ · errors. The network's own output is no unknown."""
    value, ones = errors.value, jnp.ones_like(errors.value)
    slopes, gradient = push(errors.gradient, with_move=True)
    sums = Linear(value @ design.offset + ones @ gradient, *[None] * 5)
    if like.diagonal is not None:
        sums = sums._replace(
            diagonal=ones @ ((gradient + value[:, None] * design.offset / 2) * design.offset)
        )
    if design.along is not None:
        turned = gradient @ encoder.basis.directions + value[:, None] * design.along / 2
        sums = sums._replace(quadratic=design.along.T @ turned)
    if design.place is not None and like.polynomials is not None:
        on_values = _on_values(features, value, slopes.factors)
        on_slopes = splines.scaled(slopes.splined, features.factors)
        rows = like.polynomials.shape[1]
        sums = sums._replace(polynomials=splines.spread(rows, design.place, on_values, on_slopes))
    if design.centred is not None:
        sums = sums._replace(readout=value @ design.centred + ones @ slopes.weighted)
    return sums


def _on_values(features: Features, value: Batch, on_factors: Batch | None, power: int = 1) -> Batch:
    """What falls on each spline's value: `value` through its factor, and that factor's slope."""
    if features.splined is None or features.factors is None:
        return value[:, None]
    scaled = value[:, None] * features.factors**power + (0 if on_factors is None else on_factors)
    plain = jnp.broadcast_to(
        value[:, None], (len(value), features.splined.shape[1] - scaled.shape[1])
    )
    return jnp.concatenate([plain, scaled], axis=1)


def _point(trained: Trained, x: State, coordinates: State, columns: dict[str, Jet]) -> Point:
    return Point(
        x, coordinates, {name: jet.value for name, jet in columns.items()}, trained.inverse_time
    )


def _linearize(encoder: Encoder, trained: Trained, encoded: Encoded) -> tuple[Callable, Callable]:
    """From a move of the coordinates to that of the features, and back. Both apply the metric."""
    x, unit = encoded.x, jax.vmap(encoder.unit)(encoded.x)
    metric = jax.vmap(encoder.metric)(x)

    def encode(x: State, coordinates: State, columns: dict[str, Array]) -> Features:
        return encoder.features(trained, Point(x, coordinates, columns, trained.inverse_time))[0]

    columns = {name: jet.value for name, jet in encoded.columns.items()}
    slopes = jax.linearize(jax.vmap(encode), x, encoded.coordinates, columns)[1]

    def along(move: Batch) -> Features:
        in_x = unit * move
        moved = {
            k: jnp.sum(jet.gradient * in_x[:, None], axis=2) for k, jet in encoded.columns.items()
        }
        return slopes(in_x, move, moved)

    def push(move: Batch, with_move: bool = False) -> Tree:
        move = move if metric is None else move * metric
        found = finite_or_zero(along(move))
        return (found, move) if with_move else found

    def pull(in_features: Features, direct: Batch) -> Batch:
        gradient = direct + finite_or_zero(jax.linear_transpose(along, x)(in_features)[0])
        return gradient if metric is None else gradient * metric

    return push, pull


def _component(index: Index, array: Batch) -> Batch:
    if array.shape[1] == 1:
        return array[:, 0]
    return jax.lax.dynamic_index_in_dim(array, jnp.asarray(index, int), axis=1, keepdims=False)


def _signs(like: Batch) -> Batch:
    point, state = (jax.lax.broadcasted_iota(jnp.uint32, like.shape, axis) for axis in (0, 1))
    return hashed_signs(point * np.uint32(0x9E3779B1) + state * np.uint32(0x85EBCA6B), like.dtype)
