"""Labels and their slopes for a step that may meet a wall."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from dbr_jax.regression.model import Labels
from dbr_jax.schemes.base import Step
from dbr_jax.schemes.frame import framed_driver
from dbr_jax.traced import passage
from dbr_jax.traced.calculus import pull_rows, value_and_jacobian
from dbr_jax.traced.problem import Problem


class Direct(NamedTuple):
    """The slopes of a label that do not pass through the end of its step."""

    x: Any
    faces: Any
    noise: Any  # Its whole slope in ΔW, by which the ΔW weight is judged.


def labels(
    problem: Problem,
    step: Step,
    at_level: Callable[[jax.Array], Any],
    start: tuple[Any, ...],
    end: jax.Array,
    dw: jax.Array,
) -> tuple[list[Labels], list[Direct]]:
    """Y' and F with their gradients in `end`, and their other slopes.

    `at_level` gives u, F and the gain of leaps within the domain. `start` holds the base point,
    its faces, the frame's drift, and about ∇Y'.
    """
    x, faces, drift, steep = start
    t, h, dynamics = step.t, step.h, problem.dynamics

    def arrive(x: jax.Array, faces: Any, end: jax.Array, dw: jax.Array) -> passage.Passage:
        return passage.arrive(problem, faces, t, h, x, end, dw, h * drift)

    passed, pullback = jax.vjp(arrive, x, faces, end, dw)
    found = at_level(passed.x)

    def driver(t: Any, spot: jax.Array, y: jax.Array) -> jax.Array:
        return framed_driver(problem, drift, t, spot, y, dynamics.z(t, x, steep))

    def collected(part: int, near: passage.Passage) -> jax.Array:
        y, f, gain = (a and a.value + a.gradient @ (near.x - passed.x) for a in found)
        return passage.collect(near.exit, t, h, y, f, gain, driver)[part]

    results = []
    for part in range(2):
        value, slopes = value_and_jacobian(functools.partial(collected, part), passed)
        in_x, in_faces, in_end, in_dw = pull_rows(pullback, slopes)
        direct = Direct(in_x, in_faces, in_dw + dynamics.z(t + h, end, in_end))
        results.append((Labels(value, in_end), direct))
    return [a for a, _ in results], [b for _, b in results]


def add_direct(mean: Labels, direct: Direct, pull_faces: Callable[..., Any]) -> Labels:
    """For means over the samples, since all of them share the faces."""
    return Labels(mean.value, mean.gradient + direct.x + pull_rows(pull_faces, direct.faces)[0])
