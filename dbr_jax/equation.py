"""The equation, as users write it."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from dbr_jax.arguments import labelled, validation
from dbr_jax.arguments.actions import checked_actions
from dbr_jax.boundaries import Absorbing, Edge, Reflecting
from dbr_jax.errors import InputError
from dbr_jax.processes import Controlled, Process

_Edge = TypeVar("_Edge")

TIME_ROUNDING = 1e-6  # Times closer than this share of the horizon are the same time.
MOST_DATES = 20_000  # Each is a step of the grid, and these take an hour or more.
INSTANT = 2e-5  # Of the horizon: the length of a step that only holds a discontinuity in t.


@dataclasses.dataclass(frozen=True, eq=False)
class Event(validation.Checked):
    """Something that happens on a date: u(t−, x) = payment(x) + update(x, u(t+, move(x))).

    Attributes:
        time: The date, in [0, T].
        move: Optional. `move(x)` returns the state after the event, of shape `(d,)`.
        payment: Optional. `payment(x)` is paid out; it reads the state before the move.
        update: Optional. `update(x, y)` is a decision: from the value `y` after it, it returns the
            value before it. For a system it may mix the components. `x` is before the move.
    """

    time: float
    move: Callable[..., Any] | None = None
    payment: Callable[..., Any] | None = None
    update: Callable[..., Any] | None = None

    def _check(self) -> None:
        if validation.parameter("time", self.time).ndim:
            raise InputError(f"an event's `time` must be one number, found {self.time!r}")
        for name, arguments in (("move", "x"), ("payment", "x"), ("update", "(x, y)")):
            if getattr(self, name) is not None:
                validation.function(name, getattr(self, name), arguments)


@dataclasses.dataclass(frozen=True, eq=False)
class PathPayoff(validation.Checked):
    """A `terminal` that reads the whole path. Only `expectation` takes it.

    Attributes:
        times: The k times in [0, T] at which the path is read, after any events there.
        payoff: `payoff(path)` is paid at the horizon, and `path` has shape `(k, d)`.
    """

    times: Any
    payoff: Callable[..., Any]

    def _check(self) -> None:
        validation.function("payoff", self.payoff, "the path")
        times = validation.parameter("times", self.times)
        if times.ndim != 1 or not 0 < len(times) <= MOST_DATES:
            raise InputError(
                f"`times` must list 1 to {MOST_DATES:,} times, found shape {times.shape}"
            )

    def __call__(self, path: Any) -> Any:
        return self.payoff(path)


@dataclasses.dataclass(frozen=True, eq=False)
class Jumps(validation.Checked):
    """Jumps at random times, which add rate · (E u(t, move) − u) to the PDE.

    The drift is not compensated for them.

    Attributes:
        rate: Jumps per unit of time: a number, or `rate(t, x)`.
        move: `move(key, t, x)` draws the state after a jump, of shape `(d,)`, with `jax.random`.
    """

    rate: Any
    move: Callable[..., Any]

    def _check(self) -> None:
        validation.function("move", self.move, "(key, t, x)")
        if not callable(self.rate):
            rate = validation.parameter("rate", self.rate)
            if rate.ndim or rate < 0:
                raise InputError(
                    f"the `rate` of jumps must be one number that is not negative, found {rate}"
                )


@dataclasses.dataclass(frozen=True, eq=False)
class Impulses(validation.Checked):
    """Actions that move the state at once, and may be taken at any time.

    Attributes:
        move: `move(t, x, a)` returns the state after the action a, which has shape `(k,)`.
        payment: `payment(t, x, a)` is added to u. It reads the state before the move.
        bounds: `(low, high)`, of shape `(k,)` and perhaps infinite. Two scalars mean k = 1.
        choices: In place of `bounds`, a list of actions, `(count, k)`.
        maximize: The payment is a reward, and not a cost.
    """

    move: Callable[..., Any]
    payment: Callable[..., Any]
    bounds: tuple[Any, Any] | None = None
    choices: Any = None
    maximize: bool = False

    def _check(self) -> None:
        for name in ("move", "payment"):
            validation.function(name, getattr(self, name), "(t, x, a)")
        object.__setattr__(self, "maximize", validation.flag("maximize", self.maximize))
        self.actions()

    def actions(self) -> tuple[Any, Any, Any]:
        """The least and the largest of each entry, and the list of actions if there is one."""
        return checked_actions("`Impulses`", self.bounds, self.choices)


@dataclasses.dataclass(frozen=True, eq=False)
class Equation(validation.Checked):
    """u_t + μ·∇u + ½ Tr(σσᵀ∇²u) + f(t, x, u, σᵀ∇u) = 0, with u(T, x) = g(x).

    Write each function for one point, with `jax.numpy`. With d states and m noises, `x` is
    `(d,)`, `y` is a scalar and `z` is `(m,)`. If `terminal` returns `(n,)`, the equation is a
    system: `y` is `(n,)` and `z` is `(n, m)`.

    Attributes:
        process: Gives μ and σ: a `Brownian`, `GeometricBrownian`, `Heston`, `Diffusion`,
            `Coupled` or `Controlled`.
        x0: The starting point, `(d,)`, or a scalar for d = 1.
        horizon: The final time T, or `math.inf` for a stationary problem, which has no u_t.
        terminal: g(x), a `PathPayoff`, or `None` for a stationary problem.
        driver: f(t, x, y, z) with z = σᵀ∇u, or `None` for f = 0.
        region: `(low, high)`, scalars or `(d,)`: u(0, ·) is wanted on this box too.
        obstacle: Φ(t, x), the reward for stopping. It makes this an optimal stopping problem.
            For a system it has shape `(n,)`, and each component stops on its own.
        exercise_times: The times at which the `obstacle` and the `constraint` act. `None` means
            always.
        events: What happens on dates. Events on one date apply in the order given.
        boundary: An `Absorbing`, `Reflecting` or `Confined` edge, which limits the PDE to a
            domain. With a list of them, the domain is where all are inside.
        jumps: Jumps of the state at random times.
        hessian_driver: F(t, x, y, z, ∇²u), which is added to the PDE. `process` is then only a
            reference: the solver adds ∂F/∂(∇²u) to its covariance.
        constraint: `constraint(t, x, y)` is the value after a decision that may be taken at any
            time, so that u = constraint(t, x, u). For a system it may mix the components.
        average: With an infinite horizon and no discount: `y0` is the long-run cost per unit of
            time, which takes the place of −u_t, and u is the relative value, zero at `x0`.
        impulses: Actions that move the state at once.
    """

    process: Process
    x0: Any
    horizon: float
    terminal: Callable[..., Any] | None
    driver: Callable[..., Any] | None = None
    region: tuple[Any, Any] | None = None
    obstacle: Callable[..., Any] | None = None
    exercise_times: Any = None
    events: Sequence[Event] = ()
    boundary: Edge | Sequence[Edge] | None = None
    jumps: Jumps | None = None
    hessian_driver: Callable[..., Any] | None = None
    constraint: Callable[..., Any] | None = None
    average: bool = False
    impulses: Impulses | None = None

    def _check(self) -> None:
        if not isinstance(self.process, Process):
            raise InputError(
                "`process` must be a Brownian, a GeometricBrownian, a Heston, a Diffusion, a "
                f"Coupled or a Controlled, found {self.process!r}"
            )
        if isinstance(self.boundary, list):
            object.__setattr__(self, "boundary", tuple(self.boundary))
        if not all(isinstance(edge, Edge) for edge in edges(self, object)):
            raise InputError(
                "`boundary` must be an Absorbing, a Reflecting or a Confined, or a list of them, "
                f"found {self.boundary!r}"
            )
        if not isinstance(self.jumps, Jumps | None):
            raise InputError(f"`jumps` must be a Jumps, found {self.jumps!r}")
        if not isinstance(self.impulses, Impulses | None):
            raise InputError(f"`impulses` must be an Impulses, found {self.impulses!r}")
        object.__setattr__(self, "average", validation.flag("average", self.average))
        if self.hessian_driver is not None:
            validation.function("hessian_driver", self.hessian_driver, "(t, x, y, z, hessian)")
        _align_labels(self)
        _check_combination(self)
        if is_stationary(self):
            _check_stationary(self)
        else:
            validation.positive_number("horizon", validation.primal("horizon", self.horizon))
            validation.function("terminal", self.terminal, "x")
        if self.driver is not None:
            validation.function("driver", self.driver, "(t, x, y, z)")
        if self.obstacle is not None:
            validation.function("obstacle", self.obstacle, "(t, x)")
        if self.constraint is not None:
            validation.function("constraint", self.constraint, "(t, x, y)")
        starting_box(self)
        if not validation.is_unknown([self.horizon, self.exercise_times]):
            exercise_dates(self)
        given = () if self.events is None else self.events
        is_list = isinstance(given, Iterable)
        events = tuple(itertools.islice(given, MOST_DATES + 1)) if is_list else ()
        _check_count("events", len(events))
        if not is_list or not all(isinstance(event, Event) for event in events):
            raise InputError(f"`events` must be a list of Event, found {self.events!r}")
        object.__setattr__(self, "events", events)
        if not validation.is_unknown([self.horizon, [event.time for event in events]]):
            schedule(self)

    @property
    def dim(self) -> int:
        """The number of states, d."""
        return len(starting_point(self))


def with_plain_numbers(equation: Equation) -> Equation:
    """The equation with no derivatives attached to its start and its times."""
    names = ("x0", "horizon", "region", "exercise_times")
    numbers = {name: getattr(equation, name) for name in names}
    if not validation.is_traced([numbers, [event.time for event in equation.events]]):
        return equation
    events = [
        dataclasses.replace(e, time=validation.primal("time", e.time)) for e in equation.events
    ]
    numbers = {name: validation.primal(name, value) for name, value in numbers.items()}
    return dataclasses.replace(equation, events=events, **numbers)


def is_stationary(equation: Equation) -> bool:
    horizon = validation.primal("horizon", equation.horizon)
    return np.asarray(horizon).dtype.kind == "f" and np.array_equal(horizon, math.inf)


def edges(equation: Equation, kind: type[_Edge]) -> list[_Edge]:
    given: Any = equation.boundary
    listed = () if given is None else given if isinstance(given, tuple | list) else (given,)
    return [edge for edge in listed if isinstance(edge, kind)]


def has_exercise(equation: Equation) -> bool:
    return equation.obstacle is not None or equation.constraint is not None


def is_american(equation: Equation) -> bool:
    return has_exercise(equation) and equation.exercise_times is None


def _align_labels(equation: Equation) -> None:
    states = labelled.labels_of(equation.x0)
    object.__setattr__(equation, "process", labelled.aligned_fields(equation.process, states))
    if states and isinstance(equation.region, tuple | list):
        corners = tuple(labelled.aligned(corner, states) for corner in equation.region)
        object.__setattr__(equation, "region", corners)


def _check_count(name: str, count: int) -> None:
    if count > MOST_DATES:
        raise InputError(
            f"`{name}` may list at most {MOST_DATES:,} times. For what happens all the time, use "
            "a `driver`, or an `obstacle` or a `constraint` without `exercise_times`"
        )


def _check_combination(equation: Equation) -> None:
    if equation.hessian_driver is not None and isinstance(equation.process, Controlled):
        raise InputError(
            "a Controlled `process` cannot be combined with a `hessian_driver`. Let the action "
            "move `sigma` instead"
        )
    process, impulses = equation.process, equation.impulses
    if isinstance(process, Controlled) and impulses and process.maximize != impulses.maximize:
        raise InputError("`maximize` must be the same for the `process` and for its `impulses`")
    if equation.average:
        if not is_stationary(equation):
            raise InputError("`average` needs an infinite `horizon`: pass `math.inf`")
        if edges(equation, Absorbing) or equation.obstacle is not None:
            raise InputError(
                "`average` needs paths that never end, so it cannot be combined with an Absorbing "
                "`boundary` or an `obstacle`"
            )


def _check_stationary(equation: Equation) -> None:
    for name in ("terminal", "events", "exercise_times"):
        if (given := getattr(equation, name)) is not None and not (name == "events" and not given):
            raise InputError(
                f"`horizon` is infinite, and a stationary problem has no `{name}`: pass None"
            )
    has_flux = any(edge.flux is not None for edge in edges(equation, Reflecting))
    has_driver = equation.driver is not None or equation.hessian_driver is not None
    if not (has_driver or has_flux or edges(equation, Absorbing) or equation.average):
        raise InputError(
            "`horizon` is infinite, and nothing fixes a bounded solution: a stationary problem "
            "needs an Absorbing `boundary`, a `driver` that discounts, or `average=True`"
        )


def horizon_of(equation: Equation) -> float:
    """One stands in for an infinite horizon, until a solve measures how long paths matter."""
    return 1.0 if is_stationary(equation) else float(validation.primal("horizon", equation.horizon))


def cut_off(equation: Equation, horizon: float) -> Equation:
    """For a stationary problem, one with a finite horizon, from which a time grid can be made."""
    if not is_stationary(equation):
        return equation
    return dataclasses.replace(
        equation, horizon=float(horizon), terminal=lambda x: 0.0, average=False
    )


def starting_point(equation: Equation) -> np.ndarray:
    x0 = np.atleast_1d(validation.parameter("x0", equation.x0))
    if x0.ndim != 1 or not x0.size:
        raise InputError(f"`x0` must be a scalar or have shape (d,), found shape {x0.shape}")
    return x0


def starting_box(equation: Equation) -> tuple[np.ndarray, np.ndarray]:
    """The corners of `region`; both are x0 when there is none."""
    x0 = starting_point(equation)
    if equation.region is None:
        return x0, x0
    try:
        low, high = equation.region
    except (TypeError, ValueError) as error:
        raise InputError(f"`region` must be (low, high), found {equation.region!r}") from error
    low, high = (validation.per_state("region", corner, len(x0)) for corner in (low, high))
    if (low > high).any() and not validation.is_unknown(equation.region):
        raise InputError(f"`region` must have low <= high, found low {low} and high {high}")
    return low, high


def schedule(equation: Equation) -> dict[float, list[int]]:
    """For each date in turn, the places of its events in `events`.

    An event at time 0 happens an instant later, so that u(0, x0) includes it.
    """
    horizon, dates = horizon_of(equation), dict[float, list[int]]()
    times = [float(validation.primal("time", event.time)) for event in equation.events]
    rounding, last = TIME_ROUNDING * horizon, -np.inf
    for time, place in sorted(zip(times, range(len(times)), strict=True)):
        if not -rounding <= time <= horizon + rounding:
            raise InputError(
                f"the `time` of `events[{place}]` must lie in [0, horizon] = [0, {horizon:g}], "
                f"found {time:g}"
            )
        time = horizon if time > horizon - rounding else max(time, INSTANT * horizon)
        last = time if time - last > rounding else last
        dates.setdefault(last, []).append(place)
    return {date: sorted(places) for date, places in dates.items()}


def exercise_dates(equation: Equation) -> np.ndarray | None:
    """The sorted Bermudan dates, or `None` when there are none."""
    if equation.exercise_times is None:
        return None
    if not has_exercise(equation):
        raise InputError(
            "`exercise_times` needs an `obstacle`, the reward for stopping, or a `constraint`"
        )
    dates = np.atleast_1d(validation.parameter("exercise_times", equation.exercise_times))
    if dates.ndim != 1 or not dates.size:
        raise InputError(f"`exercise_times` must list at least one time, found shape {dates.shape}")
    _check_count("exercise_times", len(dates))
    horizon = horizon_of(equation)
    outside = np.abs(dates - dates.clip(0, horizon)) > TIME_ROUNDING * horizon
    if outside.any():
        raise InputError(
            f"`exercise_times` must lie in [0, horizon] = [0, {horizon:g}], "
            f"found {dates[outside][0]:g}"
        )
    return np.unique(dates.clip(0, horizon))
