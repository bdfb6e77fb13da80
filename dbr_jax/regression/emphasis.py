"""Factors on the weights of a fit's points, (blocks, batches, points), from a list by block."""

from dbr_jax.runtime.arrays import TINY64, Array, Batch, Scalar
from dbr_jax.runtime.resident import namespace, near, read, resident

_USUAL_DRIFTS = 4  # Times the lower quartile of the squared drift, plus the noise's own.
_USUAL_VALUES = 3  # Times the distance from the median within which nine in ten lie.
_LEAST_USUAL = 1e-5  # Of the largest distance. Float32 holds no smaller one beside it.


@resident
def of_drifts(drifts: list[Batch], of_noise: Scalar) -> Array:
    """Where the drift is far above the usual one, u is steep and controlled paths seldom go.

    Errors there count only relative to that drift, or a few such points would decide the fit.
    """
    xp = namespace()
    squares = xp.stack([xp.einsum("...m,...m", own, own) for own in near(drifts)])
    squares = xp.nan_to_num(squares, nan=xp.inf)
    usual = _USUAL_DRIFTS * (xp.quantile(squares, 0.25) + of_noise)
    return xp.maximum(usual / xp.maximum(squares, usual), 1e-12)


@resident
def of_tails(own: Array, values: list[Batch], are_lost: list[Batch]) -> Array:
    """Where a point's `own` is below one, an error counts only relative to how unusual u is."""
    xp = namespace()
    labels = xp.nan_to_num(xp.stack(read(values)))
    distances = xp.abs(labels - xp.median(labels[0, 0], axis=0)).max(axis=3)
    usual = _USUAL_VALUES * xp.quantile(distances[0, 0], 0.9)
    usual = usual + _LEAST_USUAL * distances.max() + TINY64
    return own / xp.where(own < 1, 1 + (distances / usual) ** 2, 1) * ~xp.stack(near(are_lost))
