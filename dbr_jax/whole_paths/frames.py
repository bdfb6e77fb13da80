"""The coordinates and units of the model at each time, from the paths of the first policy."""

import numpy as np

from dbr_jax.dynamics.chart import Chart
from dbr_jax.planning.plan import Plan
from dbr_jax.whole_paths.anchor import Anchor
from dbr_jax.whole_paths.labels import Labelled
from dbr_jax.whole_paths.model import REACH, Frame
from dbr_jax.whole_paths.polynomials import Polynomials

_BEYOND_KNOTS = 1e-3  # The share of the points on each side.
_NORMAL_MEDIAN = 0.6745  # Of |x|, in deviations.
_NARROWEST = 0.1  # Of a state's widest spread,
_NEGLIGIBLE = 1e-3  # and of what is usual over all times.
_OF_MISFIT = 10.0  # The anchor's usual misfit hides a far larger one in the tails.


def first_frames(plan: Plan, outputs: int, anchor: Anchor | None) -> Frame:
    """They only serve to draw those paths."""
    count = len(plan.times)
    centre, scale = (np.tile(each, (count, 1)) for each in (plan.cloud.centre, plan.cloud.scale))
    size = np.ones((count, outputs))
    frames = Frame(centre=centre, scale=scale, travel=0 * centre, size=size, offset=0 * size)
    if anchor is not None:
        frames["anchor"] = anchor
    return frames


def measured_frames(plan: Plan, chart: Chart, first: Frame, paths: Labelled) -> Frame:
    """They are as smooth in time as the weights are, which could not follow their noise."""
    frames, smoothed = first.copy(), Polynomials.of(plan).smoothed
    charted, units = (np.asarray(read(paths.x)) for read in (chart, chart.unit))

    def lengths(slopes: np.ndarray) -> np.ndarray:
        in_scales = slopes * (units * frames["scale"][:-1, None])[:, :, None]
        return np.linalg.norm(in_scales, axis=3)

    if "anchor" in frames:
        along = np.asarray(chart(frames["anchor"]["x"]))
        frames["centre"] = along + smoothed(np.median(charted, axis=1) - along[:-1])
        spread = np.median(np.abs(charted - frames["centre"][:-1, None]), axis=1) / _NORMAL_MEDIAN
        spread = np.hypot(spread, _NARROWEST * spread.max(axis=0)) + _NEGLIGIBLE * plan.cloud.scale
        frames["scale"] = np.exp(smoothed(np.log(spread)))
        misfit = np.median(
            lengths(np.asarray(paths.labels.gradient - paths.model.gradient)), axis=1
        )
        misfit += _NEGLIGIBLE * misfit.mean() or 1.0
        frames["size"] = _OF_MISFIT * np.exp(smoothed(np.log(misfit)))
        return frames

    frames["centre"] = smoothed(charted.mean(axis=1))
    frames["travel"] = frames["centre"][-1] - frames["centre"]
    if plan.model.knots:
        low, high = np.quantile(charted, [_BEYOND_KNOTS, 1 - _BEYOND_KNOTS], axis=(0, 1))
        frames["centre"] = np.broadcast_to((low + high) / 2, frames["centre"].shape)
        frames["scale"] = np.maximum((high - low) / (2 * REACH), _NARROWEST * frames["scale"])
    usual = np.mean(np.sqrt(lengths(np.asarray(paths.labels.gradient))), axis=(0, 1)) ** 2
    frames["size"] = frames["size"] * np.where(usual > 0, usual, 1)
    return frames
