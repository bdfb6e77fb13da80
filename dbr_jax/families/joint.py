"""The one equation of a family, whose state is x and then the parameters that vary.

Each of its functions calls `make` on the parameters of its own point. If they set the horizon T,
its clock runs at the speed λ = T / T(centre). Drifts and rates gain that factor, and noises gain
its root.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax import processes
from dbr_jax.arguments import validation
from dbr_jax.boundaries import Absorbing, Reflecting
from dbr_jax.dynamics.parametric import ParametricProcess
from dbr_jax.equation import (
    TIME_ROUNDING,
    Equation,
    Event,
    Jumps,
    edges,
    horizon_of,
    starting_box,
    starting_point,
)
from dbr_jax.errors import InputError, SolverError
from dbr_jax.families.box import Box, Make
from dbr_jax.parts.bind import bind
from dbr_jax.parts.parameters import FamilyEquation
from dbr_jax.runtime.arrays import Array, Scalar, State
from dbr_jax.stepping.problem import Problem
from dbr_jax.tracing.modes import without_unused_steps

Function = Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class Joint:
    make: Make
    box: Box
    central: Equation  # At the centre of the box.
    noises: int
    moves_horizon: bool

    @classmethod
    def of(cls, make: Make, box: Box) -> "Joint":
        """Raises if the equation is not valid, or not alike, all over the box."""
        central, problem = _member(make, box, box.centre, "the centre of the box")
        for part in problem.parts:
            if part.traits(problem).needs_collocation:
                raise InputError(
                    f"a family cannot have {part.description}. Solve each member, with `start=`"
                )
        moves_horizon = False
        for words, flat in box.trials():
            equation, other = _member(make, box, flat, words)
            if name := _first_unlike(central, problem, equation, other):
                raise InputError(f"a family's parameters cannot set {name}, as they do at {words}")
            moves_horizon |= horizon_of(equation) != horizon_of(central)
        return cls(
            make, box, central, problem.dynamics.real_noises or problem.noises, moves_horizon
        )

    @property
    def dim(self) -> int:
        return self.central.dim

    def speed(self, x: State) -> Scalar:
        return self._at(x).horizon / horizon_of(self.central) if self.moves_horizon else 1.0

    def start(self, x: State) -> State:
        return jnp.asarray(self._at(x).x0, float).reshape(self.dim)

    def equation(self) -> FamilyEquation:
        central, box, lift = self.central, self.box, self._lift
        corners = zip(starting_box(central), (box.low, box.high), strict=True)
        return FamilyEquation(
            process=self._process(),
            x0=np.append(starting_point(central), box.states(box.centre)),
            horizon=central.horizon,
            terminal=lift(lambda e: e.terminal, "x"),
            driver=lift(lambda e: e.driver, "txyz", power=1),
            region=tuple(np.append(own, box.states(end)) for own, end in corners),  # type: ignore[arg-type]
            obstacle=lift(lambda e: e.obstacle, "tx"),
            exercise_times=central.exercise_times,
            events=self._events(),
            boundary=self._boundary(),
            jumps=central.jumps and self._jumps(),
            hessian_driver=lift(lambda e: e.hessian_driver, "txyzH", power=1),
            constraint=lift(lambda e: e.constraint, "txy"),
            start=without_unused_steps(self.start),
        )

    def _at(self, x: State) -> Any:
        with validation.suspended():
            return self.make(self.box.params(x[self.dim :]))

    def _lift(self, pick: Function, arguments: str, power: float = 0, result: str = "") -> Any:
        """The function that `pick` takes from an equation, as one of the joint state.

        Args:
            arguments: A letter for each: t, h, x, y, z, a, w for dw, k for a key, H for a Hessian.
            power: Of the clock's speed, by which the result is multiplied.
            result: A "moved" state keeps the parameters. A "drift" or a "sigma" leaves them still.
        """
        if pick(self.central) is None:
            return None
        dim, noises = self.dim, self.noises

        def lifted(*values: Array) -> Any:
            x = values[arguments.index("x")]
            speed, given, extra = self.speed(x), pick(self._at(x)), len(x) - dim
            own = {
                "t": lambda t: speed * t,
                "h": lambda h: speed * h,
                "x": lambda x: x[:dim],
                "z": lambda z: z[..., :noises] / speed**0.5,
                "w": lambda dw: dw[:noises] * speed**0.5,
                "H": lambda hessian: hessian[:dim, :dim],
            }
            pairs = zip(arguments, values, strict=True)
            passed = [own[name](value) if name in own else value for name, value in pairs]
            value = jnp.asarray(given(*passed) if callable(given) else given, float) * speed**power
            if result == "sigma" and (value.ndim == 2 or dim <= extra):
                matrix = value if value.ndim == 2 else jnp.diag(jnp.broadcast_to(value, dim))
                return jnp.pad(matrix, ((0, extra), (0, extra * self._is_square)))
            if result:
                return jnp.append(
                    jnp.broadcast_to(value, dim), x[dim:] if result == "moved" else jnp.zeros(extra)
                )
            return value

        return lifted if "k" in arguments else without_unused_steps(lifted)

    @property
    def _is_square(self) -> bool:
        return self.central.hessian_driver is not None

    def _process(self) -> processes.Process:
        process, lift = self.central.process, self._lift

        def coefficients(drift: str, sigma: str, own: Function = lambda e: e.process) -> tuple:
            return (
                lift(lambda e: own(e).drift, drift, 1, "drift"),
                lift(lambda e: own(e).sigma, sigma, 0.5, "sigma"),
            )

        if isinstance(process, processes.Coupled):
            return processes.Coupled(*coefficients("txyz", "txy"))
        if isinstance(process, processes.Controlled):
            drift, sigma = coefficients("txa", "txa")
            return dataclasses.replace(
                process, drift=drift, sigma=sigma, cost=lift(lambda e: e.process.cost, "txa", 1)
            )
        if isinstance(process, processes.Diffusion):
            step = lift(lambda e: e.process.step, "thxw", result="moved")
            return processes.Diffusion(*coefficients("tx", "tx"), step)  # type: ignore[call-arg]
        if isinstance(process, processes.Heston):
            return processes.Diffusion(
                *coefficients("tx", "tx", lambda e: _heston(e.process, self.dim // 2))
            )
        is_geometric = isinstance(process, processes.GeometricBrownian)
        loadings = (
            (lambda e: _loadings(e.process, self.dim))
            if is_geometric
            else (lambda e: e.process.sigma)
        )
        if self._is_square:
            return processes.Diffusion(
                *coefficients("tx", "tx", lambda e: _general(e.process, loadings(e), is_geometric))
            )
        drift = lift(lambda e: e.process.drift, "tx", 1)
        sigma = lift(loadings, "tx", 0.5)
        return ParametricProcess(drift, sigma, None, self.dim, is_geometric)

    def _jumps(self) -> Jumps:
        rate = self._lift(lambda e: e.jumps.rate, "tx", power=1)
        return Jumps(rate, self._lift(lambda e: e.jumps.move, "ktx", result="moved"))

    def _events(self) -> list[Event]:
        """Events that share a function share its program."""
        shared: dict[tuple[str, int], Any] = {}

        def lifted(place: int, name: str) -> Any:
            key = name, id(getattr(self.central.events[place], name))
            if key not in shared:
                arguments, result = "xy"[: 1 + (name == "update")], "moved" * (name == "move")
                shared[key] = self._lift(
                    lambda e: getattr(list(e.events)[place], name), arguments, 0, result
                )
            return shared[key]

        return [
            Event(event.time, *(lifted(place, name) for name in ("move", "payment", "update")))
            for place, event in enumerate(self.central.events)
        ]

    def _boundary(self) -> list[Absorbing | Reflecting]:
        def lifted(place: int, name: str, arguments: str) -> Any:
            return self._lift(lambda e: getattr(_edges(e)[place], name), arguments)

        return [
            Absorbing(lifted(place, "inside", "x"), lifted(place, "value", "tx"))
            if isinstance(edge, Absorbing)
            else Reflecting(lifted(place, "inside", "x"), self._flux(place))
            for place, edge in enumerate(_edges(self.central))
        ]

    def _flux(self, place: int) -> Function | None:
        """A normal that leans towards the parameters shortens each push, by the cosine of that."""
        inside = self._lift(lambda e: _edges(e)[place].inside, "x")
        flux = self._lift(lambda e: _edges(e)[place].flux, "txy")

        def lifted(t: Scalar, x: State, y: Array) -> Array:
            slope = jax.grad(lambda x: jnp.min(inside(x)))(x)
            return flux(t, x, y) * jnp.linalg.norm(slope) / jnp.linalg.norm(slope[: self.dim])

        return flux and lifted


def _edges(equation: Equation) -> list[Any]:
    return edges(equation, object)


def _member(make: Make, box: Box, flat: np.ndarray, words: str) -> tuple[Equation, Problem]:
    try:
        equation = make(box.tree(flat))
        if not isinstance(equation, Equation):
            raise InputError(f"`make` must return an Equation, found {equation!r}")
        return equation, bind(equation)
    except (InputError, SolverError) as error:
        raise InputError(f"the equation is not valid at {words}: {error}") from error


def _first_unlike(
    first: Equation, problem: Problem, second: Equation, other: Problem
) -> str | None:
    def shares(equation: Equation, times: Any) -> np.ndarray:
        return np.ravel(np.asarray([] if times is None else times, float)) / horizon_of(equation)

    def limits(equation: Equation) -> np.ndarray:
        actions = (
            equation.process.actions() if isinstance(equation.process, processes.Controlled) else ()
        )
        return np.hstack([[], *(np.ravel(a) for a in actions if a is not None)])

    readers: dict[str, Function] = {
        "the `time` of an event, unless in proportion to the horizon": lambda e: shares(
            e, [v.time for v in e.events]
        ),
        "`exercise_times`, unless in proportion to the horizon": lambda e: shares(
            e, e.exercise_times
        ),
        "the `bounds` or the `choices` of an action": limits,
    }
    if len({(each.dim, each.shape, type(each.timeline)) for each in (problem, other)}) > 1:
        return "the shape of the equation"
    for part, read in readers.items():
        mine, theirs = read(first), read(second)
        if mine.shape != theirs.shape or not np.allclose(mine, theirs, 0, TIME_ROUNDING):
            return part
    return None


def _loadings(process: processes.GeometricBrownian, dim: int) -> Array:
    volatility = jnp.broadcast_to(jnp.asarray(process.volatility, float), dim)
    if process.correlation is None:
        return volatility
    return volatility[:, None] * _root(process.correlation)


def _root(correlation: Any) -> Array:
    if validation.is_traced(correlation):
        return jnp.linalg.cholesky(jnp.asarray(correlation))
    return processes.correlation_root(correlation)


def _general(process: Any, loadings: Array, is_geometric: bool) -> processes.Diffusion:
    def sigma(t: Scalar, x: State) -> Array:
        return (x * jnp.asarray(loadings).T).T if is_geometric else loadings

    return processes.Diffusion(lambda t, x: process.drift * (x if is_geometric else 1), sigma)


def _heston(process: processes.Heston, count: int) -> processes.Diffusion:
    names = ("drift", "speed", "level", "volatility", "correlation")
    rate, speed, level, volatility, correlation = (
        jnp.broadcast_to(jnp.asarray(getattr(process, name), float), count) for name in names
    )
    given = process.asset_correlation
    prices = None if given is None else _root(given)
    return processes.heston_diffusion(
        rate, speed, level, volatility, correlation, prices, fixes_variance=given is None
    )
