"""What the parts of an equation find on the pilot run."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from dbr_jax.runtime.randomness import Random

if TYPE_CHECKING:
    from dbr_jax.stepping.problem import Problem


@dataclasses.dataclass
class Findings:
    """What the parts see on the probe's paths. Slopes refer to the chart."""

    paid: np.ndarray  # (points, n): what each path collects before the horizon.
    updated: np.ndarray  # (points, n): the sum of what updates make of a later value of zero.
    payoff_slopes: np.ndarray  # (rows, n, d): of what is collected at instants.
    moved: np.ndarray  # (d,): the states that are moved at instants,
    noiseless: np.ndarray  # and those of them that noise does not move.
    payment_range: tuple[float, float] = (0.0, 0.0)  # Of the sum of a path's payments.
    exit_range: tuple[float, float] = (0.0, 0.0)  # Of the values on the boundary.
    unseen: float = 0.0  # A part of the answer that may come from paths too rare to be sampled.
    kinks: bool = False  # Of what happens at instants.
    discontinuous: bool = False
    chooses: bool = False  # Some update is not affine in y.
    boundary_rate: float = 0.0  # How fast noise crosses the domain.
    face_slopes: np.ndarray | None = None  # Of each face's level, in the noise.
    jump_rate: float = 0.0
    translates: bool = True  # Whether a step moves all points alike, in the chart.
    # For each face at which u vanishes, its largest level and the slope of its level in the noise.
    boundary_layer: tuple[np.ndarray, np.ndarray] | None = None


class Observer:
    """Follows one run of the probe's paths on the host, and raises if a function misbehaves."""

    def step(self, t: float, h: float, x: np.ndarray, noise: np.ndarray) -> None:
        """Before each step from the points x."""

    def instant(self, t: float, date: int, x: np.ndarray) -> None:
        """Before the points x cross a date."""

    def report(self, findings: Findings, line: np.ndarray) -> None:
        """Kinks are looked for in the slope along `line`, a direction in the chart."""


class Observed:
    """A part whose functions the pilot run watches."""

    def observer(self, problem: Problem, start: np.ndarray, random: Random) -> Observer:
        raise NotImplementedError
