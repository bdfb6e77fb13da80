"""A check that measures only what has changed since a nearby solution's.

Fresh paths with the same noise run through both solutions. Their difference has little noise, and
is added to what the earlier check found on its many paths: that is a control variate, which has no
bias however unlike the two are. If it does not lower the noise, it is dropped.
"""

from collections.abc import Callable

from dbr_jax.checking.accumulators import SweepMeans
from dbr_jax.checking.answer import Anchor
from dbr_jax.checking.exercise_dates import ExerciseGrid
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.numerics.estimates import standard_error
from dbr_jax.runtime.randomness import Stream
from dbr_jax.schemes.levels import Levels

_USEFUL = 0.6  # Of the noise of the new sweeps alone: the most that the difference may keep.
_SETTLED = 0.6  # Of the anchor's noise. Less adds little to it.


class _SameNoise(Sweeps):
    stream = Stream.PAIRED  # The earlier check has drawn none of it.

    def __init__(self, levels: Levels, fewer_dates: ExerciseGrid | None = None) -> None:
        super().__init__(levels, fewer_dates, is_paired=True)


class PairedSweeps(_SameNoise):
    def __init__(
        self, levels: Levels, fewer_dates: ExerciseGrid | None, earlier: Levels, anchor: Anchor
    ) -> None:
        super().__init__(levels, fewer_dates)
        self._earlier = _SameNoise(earlier)
        self.anchor: Anchor | None = anchor

    def add_round(self, on_step: Callable[[], object] = lambda: None) -> None:
        if self.is_settled:  # More is wanted than the anchor can give.
            self.anchor = None
        super().add_round(on_step)
        if self.anchor is not None:
            self._earlier.add_round()
            alone = standard_error(super().halved.lower)
            if not (standard_error(self.halved.lower) <= _USEFUL * alone).all():
                self.anchor = None

    @property
    def is_settled(self) -> bool:
        if self.anchor is None or not self.rounds:
            return False
        return bool((standard_error(self.fine.lower) <= _SETTLED * self.anchor.noise).all())

    @property
    def step_work(self) -> float:
        return super().step_work * (1 if self.anchor is None else 2)

    @property
    def coarse(self) -> SweepMeans:
        return self._anchored(super().coarse, lambda: self._earlier.coarse, 0)

    @property
    def halved(self) -> SweepMeans:
        return self._anchored(super().halved, lambda: self._earlier.halved, 1)

    def _anchored(
        self, own: SweepMeans, earlier: Callable[[], SweepMeans], grid: int
    ) -> SweepMeans:
        if self.anchor is None or self._earlier.rounds < self.rounds:
            return own
        old, pairs = earlier(), zip(Anchor.MEANS, self.anchor.means[grid], strict=True)
        return own._replace(**{k: getattr(own, k) - getattr(old, k) + mean for k, mean in pairs})
