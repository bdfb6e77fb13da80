"""The penalty of a fit, and the inverses of the diagonal blocks of its normal equations."""

import dataclasses

import numpy as np

from dbr_jax.regression import knots
from dbr_jax.regression.basis import Basis
from dbr_jax.regression.design import Sums
from dbr_jax.runtime.arrays import TINY
from dbr_jax.runtime.resident import namespace

Weights = dict[str, np.ndarray]  # The linear ones but for the constant, with a row for each output.

_RIDGE = 1e-4  # On the readout, relative to the square of each feature.
_NUDGE = 1e-5  # Keeps a matrix with a unit diagonal positive definite, though float32 summed it.
_COLLINEAR = 1e-2  # Likewise for the user's functions, which have no ridge and may be collinear.


@dataclasses.dataclass
class Preconditioner:
    basis: Basis
    slope: np.ndarray  # (d,): the diagonal of the slope's block.
    diagonal: np.ndarray  # (d,): likewise.
    axes: np.ndarray  # (r, r): the principal ones of the points, along which
    quadratic: np.ndarray  # (r, r) is the diagonal of the quadratic form's block.
    roughness: np.ndarray  # (J, size, size)
    tables: np.ndarray  # (J, size, size): inverses.
    ridge: np.ndarray  # (H,)
    readout: np.ndarray  # (H, H): an inverse.

    @classmethod
    def of(
        cls,
        basis: Basis,
        sums: Sums,
        centred: np.ndarray,
        count: np.ndarray,
        size: int,
        placed: knots.Knots,
        scaled_count: int,
        stiffness: np.ndarray,
        importance: np.ndarray,
    ) -> "Preconditioner":
        """`centred` has a row for each point, of which `count` are fitted and the others zero.

        A spline has `size` coefficients, and resists bending as a point of weight `stiffness` does.
        """
        xp = namespace()
        of_values, of_gradients = importance
        data = roughness = xp.zeros((0, size, size))
        if sums.moments is not None and sums.steepness is not None:
            resistance = stiffness * (sums.steepness + 1e-12)
            roughness = resistance[:, None, None] * knots.roughness(placed, size, scaled_count)
            data = knots.gram(xp.asarray(sums.moments), size)
        tables = _inverse(data + roughness)

        slopes = centred if sums.weighted_slopes is None else xp.asarray(sums.weighted_slopes)
        largest = xp.maximum(xp.abs(centred).max(axis=0), xp.abs(slopes).max(axis=0))
        gram = (of_values * centred.T @ centred + of_gradients * slopes.T @ slopes) / count
        # One or two of the user's functions may hold u exactly; many hidden units would cancel.
        floor = 1e-2 * xp.where(largest > 0, largest, 1) ** 2
        ridge = (_RIDGE if basis.deep else _NUDGE**2) * (xp.diag(gram) + floor)

        slope = of_gradients + of_values * (xp.asarray(sums.variance) + 1e-6)
        spectrum, axes = xp.ones(1), xp.zeros((0, 0))
        if sums.covariance is not None:
            spectrum, axes = xp.linalg.eigh(xp.nan_to_num(sums.covariance))
            spectrum = xp.maximum(spectrum, 0) + 1e-3 * spectrum[-1] + 1e-6
        if basis.has_own_splines:
            tables, roughness = tables[:, None], roughness[:, None]
        first, second = spectrum[:, None], spectrum[None]
        return cls(
            basis,
            slope=slope,
            diagonal=slope * sums.variance + 1e-6,
            axes=axes,
            quadratic=(of_gradients * (first + second) + of_values * first * second) / 2,
            roughness=roughness,
            tables=tables,
            ridge=ridge,
            readout=_inverse(gram + xp.diag(ridge), _NUDGE if basis.deep else _COLLINEAR),
        )

    def solve(self, sums: Weights) -> Weights:
        xp = namespace()
        directions, axes = xp.asarray(self.basis.directions), self.axes
        slope = sums["slope"] / self.slope
        if self.basis.closed:
            slope = sums["slope"] @ directions @ directions.T / self.slope.mean()
        return {
            "slope": slope,
            "diagonal": sums["diagonal"] / self.diagonal[: sums["diagonal"].shape[1]],
            "quadratic": axes @ (axes.T @ sums["quadratic"] @ axes / self.quadratic) @ axes.T,
            "table": xp.matvec(self.tables, sums["table"]),
            "readout": sums["readout"] @ self.readout.T,
        }

    def penalty(self, weights: Weights) -> Weights:
        """The gradient of half the penalty, for the weights that have one."""
        xp = namespace()
        table = xp.matvec(self.roughness, weights["table"])
        return {"table": table, "readout": self.ridge * weights["readout"]}


def _inverse(gram: np.ndarray, nudge: float = _NUDGE) -> np.ndarray:
    xp = namespace()
    if not gram.size:
        return gram
    is_finite, identity = xp.isfinite(gram).all(), xp.eye(gram.shape[-1])
    gram = xp.where(is_finite, gram, identity)
    root = (xp.diagonal(gram, axis1=-2, axis2=-1) + TINY) ** -0.5
    scaling = root[..., :, None] * root[..., None, :]
    return xp.where(is_finite, scaling * xp.linalg.inv(gram * scaling + nudge * identity), xp.nan)
