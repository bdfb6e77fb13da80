"""How an equation's time ends. `parts/infinite_horizon.py` overrides it for one that never does."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from dbr_jax.runtime.arrays import Node, Scalar, State, Value

if TYPE_CHECKING:
    from dbr_jax.stepping.problem import Problem


class Timeline(Node):
    """That of a finite horizon, at which u is g."""

    # Without a terminal condition, g is only a first guess, and the grid ends where u has settled.
    has_terminal: ClassVar[bool] = True
    is_average: ClassVar[bool] = False  # Then y0 is a rate, and u is known up to a constant.
    unfinished_share: ClassVar[float] = 0.0  # Of the paths, when the grid ends.

    def completed(self, problem: Problem) -> Problem:
        """With any `horizon` and `settling` that have to be measured on paths."""
        return problem

    def lasting(self, problem: Problem, horizon: float, settling: float) -> Problem:
        """With such times as were measured before."""
        return problem

    def clock(self, t: Any) -> Any:
        """Where on the grid u(t, ·) is held: for a time, or for the index of one."""
        return t

    def time_left(self, problem: Problem, t: Scalar) -> Scalar:
        return problem.horizon - t

    def latest(self, end: float) -> float:
        """The last time at which u has a value, if the grid ends at `end`."""
        return end

    def closing(self, problem: Problem, learned: Value) -> Callable[[State], Value]:
        """What a path collects where the grid ends, and u has this learned value."""
        return problem.g

    def payoffs(self, collected: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """What stands for the answer on the pilot's paths: what they collect, or a guess of u."""
        return collected

    def head_start(self, problem: Problem, end: float) -> float | None:
        """For how long all base paths must run before time 0, if they must."""
        return None
