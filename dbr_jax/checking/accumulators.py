"""What is added up along the particles of one sweep."""

from typing import NamedTuple

import numpy as np

from dbr_jax.checking.induction import Collected, Decided, ToCome
from dbr_jax.checking.particles import Seen
from dbr_jax.regression.compression import Compression
from dbr_jax.runtime.arrays import Array, Batch, Scalar
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.resident import namespace, near, read, resident
from dbr_jax.stepping.feynman_kac import weighted

# A step's noise averages over errors that are finer than it, so residuals miss part of those of the
# gradient. This factor centres their estimate on equations with known solutions.
FOR_ROUGH_ERRORS = 1.4


class SweepMeans(NamedTuple):
    """Over each independent group of paths, with shape (groups, n)."""

    lower: np.ndarray  # u(0, x0), for a holder who waits at t = 0 and then follows the policy.
    upper: np.ndarray  # Its dual bound.
    learned: np.ndarray  # The model's own value at x0.
    lone_path: np.ndarray  # The most that one particle adds to `lower`.
    gap_size: np.ndarray  # These four are as in `induction.ToCome`.
    margin: np.ndarray
    margin_size: np.ndarray
    continuation_premium: np.ndarray
    step_change: np.ndarray  # What halving the forward step added to the residuals.
    remainder: np.ndarray  # What the linearisation leaves out, for errors of the expected size.
    error_variance: np.ndarray  # Of the learned solution's error along a path: E ∫ |δz|² dt.
    recent_variance: np.ndarray  # The same, weighted by `relevance`.
    recent_noise: np.ndarray  # The variance that `recent_variance` would have with no error.
    energy: np.ndarray  # E ∫ |z|² dt, weighted alike.
    improper_share: np.ndarray  # Of the time, in which the generator has no linearisation,
    backward_share: np.ndarray  # and in which that is because it is not parabolic.
    residuals: np.ndarray  # (groups, steps, n): of Γ r.
    offsets: np.ndarray  # (1, steps, n), over all groups: the mean error of u at each time.
    weights: np.ndarray  # (1, steps): the size of Γ.
    tail_change: np.ndarray  # See `stationary`.


def relevance(t: np.ndarray | float, horizon: float) -> np.ndarray:
    """How much an error made at time t counts in `field_error`: fully until T/2, and not at T."""
    return np.minimum(2 * (1 - t / horizon), 1)


class _Sums(NamedTuple):
    collected: Collected  # Since the last decision.
    # (groups, points, 2, 2, n): the residuals so far, whole and weighted by their relevance,
    # each from two independent sets of inner samples.
    history: Array
    multiplicity: Array  # How many plain paths each stands for.
    of_groups: dict[str, Array]


class Accumulators:
    """Particles that meet decisions must keep their places. For others only the means count."""

    def __init__(
        self, shape: tuple[int, int], outputs: int, horizon: float, dtype: np.dtype
    ) -> None:
        self._zeros: np.ndarray = np.zeros((*shape, outputs), dtype)
        names = ("energy", "improper_share", "backward_share")
        self._sums = _Sums(
            Collected(*[self._zeros.astype(float)] * 3),
            np.zeros((*shape, 2, 2, outputs)),
            np.ones((*shape, 1)),
            {name: np.zeros((shape[0], outputs)) for name in names},
        )
        self._closed, self.decided = list[Collected](), list[Decided]()
        self._horizon = horizon
        self._steps: list[tuple[Array, Array]] = []  # The means of Γ r and of Γ.

    @property
    def collected(self) -> list[Collected]:
        return [*self._closed, self._sums.collected]

    def inherit(self, ancestors: Array, factors: Array | None) -> None:
        self._sums = _inherited(self._sums, ancestors, factors)

    def add_decision(self, decided: Decided) -> None:
        self.decided.append(decided)
        self._closed.append(self._sums.collected)
        self._sums = self._sums._replace(collected=Collected(*[self._zeros] * 3))

    def add_move(self, seen: Seen, h: float, middle: float) -> None:
        weight = h * relevance(middle, self._horizon) ** 2
        self._sums = _with_move(self._sums, seen, weight, h / self._horizon)

    def add_residuals(
        self,
        seen: Seen,
        found: tuple[Batch, Batch],
        compressed: tuple[Compression, Batch] | None,
        middle: float,
        is_rough: bool,
    ) -> None:
        """Errors of a `compressed` u are judged as the model holds them. `is_rough` says that u is
        not meant to hold within this step."""
        counts = np.array([1, relevance(middle, self._horizon) * (not is_rough)])
        self._sums, means = _with_residuals(self._sums, seen, found, compressed, counts)
        self._steps.append(means)

    def means(self, learned: np.ndarray, to_come: ToCome) -> SweepMeans:
        """`learned` is the value that the residuals refer to, (groups, n)."""
        history, multiplicity, of_groups = read(self._sums[1:])
        share, totals = multiplicity[..., None, None], to_come._asdict()
        history = np.sqrt(share) * (history - (share * history).mean(axis=(0, 1)))
        # The two sets of inner samples share the error, and not their noise.
        whole, recent = np.moveaxis(history.prod(axis=3).mean(axis=1), 1, 0)
        noise = np.mean((history[:, :, 1, 0] - history[:, :, 1, 1]) ** 4, axis=1) / 12
        residuals, weights = (
            np.nan_to_num(np.array(a, float)) for a in zip(*fetch(self._steps), strict=True)
        )
        later = np.cumsum(residuals[::-1].mean(axis=1), axis=0)[::-1]
        # A diagonal Γ is as many matrices with one entry each.
        matrices = weights if weights.ndim == 3 else weights[..., None, None]
        offsets = np.matvec(np.linalg.pinv(matrices), later.reshape(matrices.shape[:-1]))
        totals = {name: array.mean(axis=1) for name, array in totals.items()}
        lower = learned + totals.pop("residuals")
        return SweepMeans(
            lower=lower,
            upper=lower + totals.pop("gap"),
            learned=learned,
            lone_path=np.abs(to_come.residuals - (lower - learned)[:, None]).max(axis=1)
            / history.shape[1],
            error_variance=whole,
            recent_variance=recent,
            recent_noise=noise / history.shape[1],
            residuals=residuals.swapaxes(0, 1),
            offsets=offsets.reshape(1, *later.shape),
            weights=np.abs(matrices).sum(axis=-1).reshape(later.shape).max(axis=1)[None],
            tail_change=0 * learned,
            **totals,
            **of_groups,
        )


@resident
def _inherited(sums: _Sums, ancestors: Array, factors: Array | None) -> _Sums:
    rows = np.arange(len(ancestors))[:, None], ancestors
    sums = sums._replace(history=sums.history[rows])
    if factors is None:
        return sums
    return sums._replace(multiplicity=sums.multiplicity[rows] * factors[..., None])


@resident
def _with_move(sums: _Sums, seen: Seen, weight: Scalar, share: Scalar) -> _Sums:
    seen = near(seen)
    amounts = {
        "energy": weight * sums.multiplicity * _is_alive(seen) * seen.squared_z,
        "improper_share": share * seen.is_improper[..., None],
        "backward_share": share * seen.is_backward[..., None],
    }
    return sums._replace(
        collected=sums.collected._replace(remainder=sums.collected.remainder + seen.remainder),
        of_groups={name: sums.of_groups[name] + a.mean(axis=1) for name, a in amounts.items()},
    )


@resident
def _with_residuals(
    sums: _Sums,
    seen: Seen,
    found: tuple[Batch, Batch],
    compressed: tuple[Compression, Batch] | None,
    counts: Array,
) -> tuple[_Sums, tuple[Array, Array]]:
    xp, seen, residuals = namespace(), near(seen), found[0]
    own, change = (weighted(seen.centred, array.mean(axis=2)) for array in found)
    alive = _is_alive(seen)[..., None] * residuals
    if compressed is not None:
        u = read(compressed[1])[:, :, None]
        alive = alive / compressed[0].gain(xp.maximum(xp.abs(u), xp.abs(u + residuals)))
    so_far = sums.collected
    sums = sums._replace(
        collected=Collected(so_far.residuals + own, so_far.step_change + change, so_far.remainder),
        history=sums.history + counts[:, None, None] * alive[:, :, None],
    )
    return sums, (own.mean(axis=1), seen.centred.mean(axis=(0, 1)))


def _is_alive(seen: Seen) -> Array:
    return (seen.centred != 0).reshape(*seen.size.shape, -1).any(axis=2, keepdims=True)
