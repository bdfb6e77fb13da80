"""Moves the probe's paths among walls and leaps, and notes what they see of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.errors import InputError, SolverError
from dbr_jax.runtime.compiling import kernel
from dbr_jax.runtime.devices import local_layout
from dbr_jax.sampling.paths import restart
from dbr_jax.traced import leaps, passage
from dbr_jax.traced.problem import Problem
from dbr_jax.validation import brief

_LIKELY = 1e-3  # A chance of an exit above which its spot is on the edge.


class Edge(NamedTuple):
    """What the paths saw of the walls."""

    depth: np.ndarray  # (K,): the largest level of each face.
    slope: np.ndarray  # (K,): the usual slope of each level in the noise.
    room: float  # The largest distance from the nearest face, in noise.
    values: tuple[float, float]  # The least and the largest on an absorbing edge, or zeros.
    absorbed: float  # The share of the paths.


class Watch:
    """For one run of the probe's paths, whose arrays are on the host."""

    def __init__(
        self, problem: Problem, placed: Problem, random: np.random.Generator, start: np.ndarray
    ) -> None:
        self._problem, self._placed, self._random, self._start = problem, placed, random, start
        self.paid, self.leap_rate = np.zeros((len(start), problem.outputs)), 0.0
        self._alive, self._values = np.ones(len(start)), [np.zeros(0)]
        self._levels: list[np.ndarray] = []
        self._slopes: list[np.ndarray] = []
        self._room, self.leaps_alike = 0.0, True

    def step(self, t: float, h: float, x: np.ndarray, dw: np.ndarray) -> np.ndarray:
        draws = self._random.random((len(x), leaps.DRAWS + 1))
        given = local_layout().put((t, h, x, dw, draws, self._start))
        seen = jax.device_get(_look(self._placed, *given))
        where = f"at t = {t:.4g}, x = {{}}".format
        if "rate" in seen:
            self._note_leaps(seen, lambda bad: where(brief(x[bad.argmax()])))
        if "levels" in seen:
            self._levels.append(seen["levels"].max(axis=0))
            self._slopes.append(seen["slope"].mean(axis=0))
            self._room = max(self._room, float(seen["room"].max()))
        if "exit" in seen:
            chance, _, spot, _ = seen["exit"]
            is_finite = np.isfinite(seen["value"]).all(axis=1)
            if (bad := ~is_finite & (chance > _LIKELY)).any():
                raise SolverError(
                    f"the boundary's `value` is not finite {where(brief(spot[bad.argmax()]))}"
                )
            self._values.append(seen["value"][is_finite].ravel())
            self.paid += (self._alive * chance)[:, None] * np.nan_to_num(
                seen["value"], posinf=0, neginf=0
            )
            self._alive *= 1 - chance
        return seen["x"]

    def edge(self) -> Edge | None:
        if not self._levels:
            return None
        values = np.concatenate(self._values)
        return Edge(
            depth=np.maximum(np.max(self._levels, axis=0), 1e-15),
            slope=np.mean(self._slopes, axis=0),
            room=self._room,
            values=(float(values.min()), float(values.max())) if len(values) else (0.0, 0.0),
            absorbed=float(1 - self._alive.mean()),
        )

    def _note_leaps(self, seen: dict[str, Any], where: Any) -> None:
        rate = seen["rate"]
        if (bad := ~(np.isfinite(rate) & (rate >= 0))).any():
            raise InputError(
                "the `rate` of jumps must be finite and not negative, and is "
                f"{brief(rate[bad.argmax()])} {where(bad)}"
            )
        if (bad := ~np.isfinite(seen["landed"]).all(axis=1)).any():
            raise SolverError(f"the `move` of jumps returned a non-finite value {where(bad)}")
        if not self._problem.absorbs and (bad := ~seen["lands_inside"] & (rate > 0)).any():
            raise InputError(
                f"the `move` of jumps leads out of the reflecting domain {where(bad)}. Make it end "
                "inside"
            )
        moves = seen["move"]
        rounding = 1e-4 * (np.abs(moves).max() + np.abs(seen["place"]).max() / 100)
        self.leaps_alike &= bool(np.abs(moves[:, 0] - moves[:, 1]).max() <= rounding)
        self.leap_rate = max(self.leap_rate, float(np.quantile(rate, 0.99)))


@kernel
def _look(problem: Problem, t: Any, h: Any, *paths: jax.Array) -> dict[str, Any]:
    def look(x: jax.Array, dw: jax.Array, draws: jax.Array, origin: jax.Array) -> dict[str, Any]:
        seen: dict[str, Any] = {}
        if problem.leaps is not None:
            seed, chart = draws[1 : 1 + leaps.SEED], problem.dynamics.chart
            landed, other = (problem.leaps.move(seed, t, start) for start in (x, problem.x0))
            seen["move"] = jnp.stack([chart(landed) - chart(x), chart(other) - chart(problem.x0)])
            seen["place"] = chart(x)
            seen |= {"rate": problem.leaps.rate(t, x), "landed": landed}
            seen["lands_inside"] = problem.contains(landed)
        if problem.walls is not None:
            faces, levels = problem.walls.faces(problem.dynamics, t, h, x), problem.walls.levels(x)
            seen |= {"levels": levels, "slope": faces.slope, "room": faces.distance(levels).min()}
        if (exit_ := passage.step(problem, t, h, x, dw, 0 * dw).exit) is not None:
            seen |= {"exit": exit_, "value": problem.on_edge(t + exit_.lived, exit_.spot)}
        x, length = restart(problem, h, x, origin, draws[-1]) if problem.is_stationary else (x, h)
        dw *= jnp.sqrt(length / h)
        return seen | {"x": passage.roam(problem, t, length, x, dw, draws[:-1])}

    return jax.vmap(look)(*paths)
