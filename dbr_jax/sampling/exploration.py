"""Where base paths go besides where the process takes them.

A few go far into the tails, so that u is right wherever one path in millions leads. If a rare
payoff matters, many go towards it. Both follow a drift of the noise, which unlike more noise keeps
a cloud in many dimensions on its shell. Where a control may cross a barrier of the drift, nothing
says in which direction that lies, so many paths get more noise instead.
"""

from typing import NamedTuple

import numpy as np

from dbr_jax.runtime.arrays import TINY64

_TAIL_SHARE, _RARE_SHARE = 16, 4  # One path in so many.
_DEVIATIONS = (2.0, 6.5)  # By which a path to the tails is shifted.
_TAIL_HEAD_START = 0.3  # Of the time in which paths spread.
_TAIL_WEIGHT = 0.01  # In a fit. It decides where no other point is, and nowhere else.
_OF_THE_WAY = (0.3, 1.3)  # To a rare payoff.


class RarePaths(NamedTuple):
    """The mean noise of the paths that collect a rare payoff, for each way of getting there."""

    chances: np.ndarray  # (ways,)
    times: np.ndarray
    noises: np.ndarray  # (ways, times, m): W at those times.

    def drifts(self, t: float, h: float) -> np.ndarray:
        """(ways, m), over the step from t."""
        places = np.interp([t, t + h], self.times, np.arange(len(self.times)))
        hats = np.maximum(1 - np.abs(places[:, None] - np.arange(len(self.times))), 0)
        return (hats[1] - hats[0]) @ self.noises / h


class Exploration(NamedTuple):
    """
    Attributes:
        tails: (count, m): noises that move the directions along which u varies, the leading first.
        rate: At which the process forgets a push.
        start_spread: (d,): in the chart, of the starts of states that have little noise.
        heat: The most by which the noise of a path is multiplied, so that it crosses barriers.
    """

    tails: np.ndarray | None = None
    rate: float = 0.0
    rare: RarePaths | None = None
    start_spread: np.ndarray | None = None
    heat: float = 1.0

    @property
    def goes_far(self) -> bool:
        return self.tails is not None or self.rare is not None or self.heat > 1


class Shifts(NamedTuple):
    """For the paths of one block, each (batches, points, ...). Most are not shifted."""

    exploration: Exploration
    head_start: np.ndarray
    to_tail: np.ndarray  # (…, m): in deviations.
    way: np.ndarray  # To a rare payoff,
    share_of_way: np.ndarray  # and how much of it a path goes.

    @classmethod
    def draw(
        cls,
        exploration: Exploration,
        random: np.random.Generator,
        head_start: np.ndarray,
        settling: float,
    ) -> "Shifts | None":
        """The first batch may be held back to judge a fit, so its paths are ordinary ones."""
        tails, rare, shape = exploration.tails, exploration.rare, head_start.shape
        if tails is None and rare is None:
            return None
        places, may_shift = np.arange(shape[1]), np.arange(shape[0])[:, None] > 0
        to_tail, way, share = np.zeros((*shape, 1)), np.zeros(shape, int), np.zeros(shape)
        if tails is not None:
            is_far = may_shift & (places % _TAIL_SHARE == 0)
            mixtures = random.normal(size=(*shape, len(tails)))
            mixtures[..., 1:] *= random.random((*shape, 1)) < 0.5
            directions = mixtures @ tails
            directions /= np.linalg.norm(directions, axis=2, keepdims=True) + TINY64
            to_tail = (is_far * random.uniform(*_DEVIATIONS, shape))[..., None] * directions
            head_start = np.where(is_far, _TAIL_HEAD_START * settling, head_start)
        if rare is not None:
            way = random.choice(len(rare.chances), shape, p=rare.chances)
            share = (may_shift & (places % _RARE_SHARE == 1)) * random.uniform(*_OF_THE_WAY, shape)
        return cls(exploration, head_start, to_tail, way, share)

    @property
    def emphasis(self) -> np.ndarray:
        return np.where(self.to_tail.any(axis=2), _TAIL_WEIGHT, 1.0)

    def of_noise(self, start: float, end: float) -> np.ndarray:
        """What is added to the standard normals of the step between these times."""
        before, after = (np.maximum(t + self.head_start, 0) for t in (start, end))
        spreading = (np.sqrt(after) - np.sqrt(before)) / (np.sqrt(after - before) + TINY64)
        holding = np.sqrt(self.exploration.rate / 2 * (after - before))
        shift = np.maximum(spreading, holding)[..., None] * self.to_tail
        if (rare := self.exploration.rare) is not None:
            drifts = rare.drifts(start, end - start)[self.way]
            shift = shift + (self.share_of_way * np.sqrt(after - before))[..., None] * drifts
        return shift
