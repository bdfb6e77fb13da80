"""Chooses the splines whose shapes must depend on a second direction.

A kink along one direction is smoothed by that direction's variance, which may vary along another.
And a state that only events move, such as a running sum, changes what is still owed.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from dbr_jax.dynamics.base import Dynamics
from dbr_jax.numerics.calculus import finite_or_zero
from dbr_jax.planning.geometry import Geometry
from dbr_jax.planning.probe import Probe
from dbr_jax.runtime.arrays import TINY, Array, Batch, Scalar, State
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.tracing.traced import Role

MOST_PAIRS = 64
_POINTS = 64
_VARIES = 0.2  # The least relative change of a variance over one deviation of a direction.
_FEW_STATES = 3  # With events, so few are all paired.
_DEGREES = (6, 4)  # Of the polynomials, for a few pairs and for many.
_FEW_PAIRS = 3
_SLOPE_WEIGHT = 1e-3  # Keeps the polynomials of a direction with few values apart.


def find_pairs(probe: Probe, geometry: Geometry, leads: np.ndarray) -> np.ndarray:
    """From unit directions in which u is curved: those that need a second one, and those."""
    problem, dim = probe.problem, probe.problem.dim
    leads = leads[:MOST_PAIRS]
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    are_few = geometry.is_continuous.sum() <= _FEW_STATES
    if geometry.moves_state and dim > 1:
        quiet = np.flatnonzero(geometry.is_continuous & (are_few | probe.findings.noiseless))
        axes = np.equal.outer(quiet[:_FEW_STATES], np.arange(dim)).astype(float)
        pairs += [(lead, axis) for lead in leads for axis in axes if abs(lead @ axis) < 1 - 1e-6]
    varies = any(f.role == Role.VOLATILITY and f.reads("x") for f in problem.functions)
    if varies and len(leads) and not (pairs and are_few):
        x, scale = probe.x[: 2 * _POINTS : 2], geometry.cloud.scale
        placed = LOCAL.put((problem.dynamics, problem.horizon / 2, x, leads / scale))
        variance, slopes = (np.asarray(a, float) for a in fetch(_variances(*placed)))
        slopes = slopes * scale * geometry.is_continuous / (variance[:, None] + TINY)
        slopes -= np.sum(slopes * leads, axis=1, keepdims=True) * leads
        sizes = np.linalg.norm(slopes, axis=1)
        pairs += [(leads[j], slopes[j] / sizes[j]) for j in np.flatnonzero(sizes > _VARIES)]
    return np.reshape(pairs[:MOST_PAIRS], (-1, 2, dim)).swapaxes(0, 1)


def shape_factors(across: np.ndarray, coordinates: np.ndarray) -> dict[str, Any]:
    """The other fields of a `TensorProduct`, from the probe's points."""
    degree = _DEGREES[len(across) > _FEW_PAIRS]
    levels = coordinates @ across.T
    centre = np.median(levels, axis=0)
    width = np.quantile(np.abs(levels - centre), 0.8, axis=0) + 0.05
    levels = np.arcsinh((levels - centre) / width)
    reach = 1.5 * np.abs(levels).max(axis=0) + 1
    return {
        "across": across / width[:, None],
        "offset": centre / width,
        "reach": reach,
        "powers": np.stack([_orthogonal(each, degree) for each in np.tanh(levels / reach).T]),
    }


def _orthogonal(levels: np.ndarray, degree: int) -> np.ndarray:
    """Polynomials of mean zero whose values are orthogonal, and whose slopes are too.

    Each spline of a member can then be fitted nearly as if it were alone.
    """
    size = levels.std() + 0.05
    # Paths that start early, or have not got far, lie where those at the horizon do not.
    levels = np.concatenate([levels, np.linspace(levels.min(), levels.max() + size, 64)]) / size
    k = np.arange(1, degree + 1)
    values, slopes = levels[:, None] ** k, k * levels[:, None] ** (k - 1)
    mean = values.mean(axis=0)
    mass, stiffness = ((a.T @ a) / len(a) for a in (values - mean, slopes))
    rows = linalg.eigh(stiffness, mass + _SLOPE_WEIGHT * stiffness)[1].T
    return np.column_stack([-rows @ mean, rows / size**k])


@program
def _variances(dynamics: Dynamics, t: Scalar, x: Batch, rows: Batch) -> tuple[Batch, Batch]:
    """The mean variance along each row, and its mean gradient."""

    def variance(x: State) -> Array:
        return jnp.sum(dynamics.z(t, x, rows) ** 2, axis=1)

    found = jax.lax.map(lambda x: (variance(x), jax.jacrev(variance)(x)), x)
    return jax.tree.map(lambda array: finite_or_zero(array).mean(axis=0), found)
