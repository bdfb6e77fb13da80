"""What the host adds up along the particles of one sweep."""

import dataclasses
from typing import NamedTuple

import numpy as np

from dbr_jax.checking.particles import Seen
from dbr_jax.stepping.crossing import Crossing


class SweepMeans(NamedTuple):
    """Over each independent group of paths, with shape (groups, n)."""

    lower: np.ndarray  # u(0, x0), for a holder who waits at t = 0 and then follows the policy.
    upper: np.ndarray  # Its dual bound.
    learned: np.ndarray  # The model's own value at x0.
    margin: np.ndarray  # By how much stopping beat continuing, where the policy stopped.
    continuation_premium: np.ndarray  # By how much continuing won, on the date before that.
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


@dataclasses.dataclass
class _PerPath:
    """With shape (groups, points, n), and relative to the learned value at x0."""

    running: np.ndarray  # The residuals, less what the path gave up by not stopping.
    stopped: np.ndarray
    taken: np.ndarray  # The controlled payoff where it stopped.
    best: np.ndarray  # The largest controlled payoff so far, whose mean is the dual bound.
    premium: np.ndarray  # Of continuing, at the last chance to stop.
    # (groups, points, 2, 2, n): the residuals so far, whole and weighted by their relevance, each
    # from two independent sets of inner samples.
    history: np.ndarray


class Accumulators:
    def __init__(self, shape: tuple[int, int], outputs: int, horizon: float) -> None:
        zeros = np.zeros((*shape, outputs))
        history = np.zeros((*shape, 2, 2, outputs))
        self._paths = _PerPath(zeros, zeros > 0, zeros, zeros - np.inf, zeros, history)
        self._multiplicity = np.ones((*shape, 1))  # How many plain paths each stands for.
        self._horizon, self._groups = horizon, np.arange(shape[0])[:, None]
        names = (
            "margin continuation_premium step_change remainder energy improper_share backward_share"
        )
        self._sums = {name: np.zeros((shape[0], outputs)) for name in names.split()}
        self._steps: list[tuple[np.ndarray, np.ndarray]] = []  # The means of Γ r and of Γ.

    def inherit(self, ancestors: np.ndarray, factors: np.ndarray | None, may_stop: bool) -> None:
        """Without stopping only the mean of the running sums counts, so they stay in place."""
        for name in vars(self._paths) if may_stop else ["history"]:
            setattr(self._paths, name, getattr(self._paths, name)[self._groups, ancestors])
        if factors is not None:
            self._multiplicity = self._multiplicity[self._groups, ancestors] * factors[..., None]

    def offer_stop(
        self, crossing: Crossing, y: np.ndarray, weight: np.ndarray, floor: float, is_regular: bool
    ) -> None:
        """A regular stop stands in for one between the grid's times."""
        paths, is_open = self._paths, np.isfinite(crossing.offer)
        gain = weight[..., 0] * np.where(is_open, crossing.offer - crossing.continuation(y), 0)
        stops = crossing.stops(y, floor) & ~paths.stopped
        margin = np.where(stops & is_regular & ~crossing.is_early, gain, 0)
        self._add(margin=margin, continuation_premium=np.where(margin > 0, paths.premium, 0))
        payoff = paths.running + np.minimum(gain, 0)
        paths.running = paths.running - np.maximum(gain, 0)
        paths.taken, paths.best = (
            np.where(stops, payoff, paths.taken),
            np.maximum(paths.best, payoff),
        )
        paths.stopped, paths.premium = paths.stopped | stops, -gain

    def add_move(self, seen: Seen, h: float, middle: float) -> None:
        weight = h * relevance(middle, self._horizon) ** 2 * self._multiplicity
        self._add(
            energy=weight * _is_alive(seen) * seen.squared_z,
            remainder=~self._paths.stopped * seen.remainder,
            improper_share=h / self._horizon * seen.is_improper[..., None],
            backward_share=h / self._horizon * seen.is_backward[..., None],
        )

    def add_residuals(
        self, seen: Seen, residuals: np.ndarray, changes: np.ndarray, middle: float
    ) -> None:
        weighted, change = (np.matvec(seen.centred, a.mean(axis=2)) for a in (residuals, changes))
        self._add(step_change=~self._paths.stopped * change)
        self._paths.running = self._paths.running + weighted
        weights = np.array([1, relevance(middle, self._horizon)])[:, None, None]
        self._paths.history += weights * (_is_alive(seen)[..., None] * residuals)[:, :, None]
        self._steps.append((weighted.mean(axis=1), seen.centred.mean(axis=(0, 1))))

    def means(self, learned: np.ndarray) -> SweepMeans:
        """`learned` is the value that the residuals refer to, (groups, n)."""
        paths, share = self._paths, self._multiplicity[..., None, None]
        history = np.sqrt(share) * (paths.history - (share * paths.history).mean(axis=(0, 1)))
        # The two sets of inner samples share the error, and not their noise.
        whole, recent = np.moveaxis(history.prod(axis=3).mean(axis=1), 1, 0)
        noise = np.mean((history[:, :, 1, 0] - history[:, :, 1, 1]) ** 4, axis=1) / 12
        residuals, weights = (
            np.nan_to_num(np.array(a, float)) for a in zip(*self._steps, strict=True)
        )
        to_come = np.cumsum(residuals[::-1].mean(axis=1), axis=0)[::-1]
        return SweepMeans(
            lower=learned + np.where(paths.stopped, paths.taken, paths.running).mean(axis=1),
            upper=learned + np.maximum(paths.best, paths.running).mean(axis=1),
            learned=learned,
            error_variance=whole,
            recent_variance=recent,
            recent_noise=noise / history.shape[1],
            residuals=residuals.swapaxes(0, 1),
            offsets=np.matvec(np.linalg.pinv(weights), to_come)[None],
            weights=np.abs(weights).sum(axis=2).max(axis=1)[None],
            tail_change=0 * learned,
            **self._sums,
        )

    def _add(self, **amounts: np.ndarray) -> None:
        for name, amount in amounts.items():
            self._sums[name] += amount.mean(axis=1)


def _is_alive(seen: Seen) -> np.ndarray:
    return (seen.centred != 0).any(axis=(2, 3))[..., None]
