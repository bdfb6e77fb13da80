"""Events on dates: u(t−, x) = payment(x) + update(x, u(t+, move(x))).

They are held in tables, so that one program serves every date. Dates count from 1, and date 0 has
no event. A date has a slot for each of its events.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.arguments import validation
from dbr_jax.arguments.validation import brief
from dbr_jax.equation import Equation, schedule
from dbr_jax.errors import InputError, SolverError
from dbr_jax.numerics import comparison
from dbr_jax.numerics.calculus import value_and_jacobian
from dbr_jax.numerics.discontinuities import find_discontinuities
from dbr_jax.runtime.arrays import Array, Batch, Index, State, Tree, Value
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random
from dbr_jax.stepping.crossing import Choice, Crossing, Instant
from dbr_jax.stepping.observer import Findings, Observed, Observer
from dbr_jax.stepping.part import Part, Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Mover
from dbr_jax.stepping.transition import cross_paths
from dbr_jax.tracing.switches import FAR, switches_if
from dbr_jax.tracing.traced import Role, Traced, UserFunction, trace

_SIGNED_NUMBERS = 2**16  # In the points of all dates together, which bounds the size of a file.
_LEAST_SIGNED_POINTS = 6  # For each date.
# Of the values on which an update is tried. A cap or a floor may lie anywhere among them.
_TRIED_SIZES = np.array([0, 1, 1e3, -1e3, 30, 1e6, -1e6])
_SIGNED_SIZES = 5
_FEW_KINDS = 2  # Of programs in a table. Each further one would be compiled too.
_UPDATED_POINTS = 256
_AFFINE = 1e-4  # A relative error that is rounding.


class Table(struct.PyTreeNode):
    """One function, or none, for each event. Those that share a program share its code."""

    kinds: tuple[Traced, ...]  # Each with the numbers of its members stacked.
    kind: Array  # (dates + 1, slots): 0 for no function, or else one more than its index.
    row: Array  # (dates + 1, slots): its place in that stack.

    def __call__(self, date: Index, slot: Index, absent: Array, *arguments: Array) -> Array:
        row, kind = (jnp.asarray(table)[date, slot] for table in (self.row, self.kind))

        def branch(stacked: Traced) -> Callable[..., Array]:
            member = jax.tree.map(lambda stack: jnp.asarray(stack)[row], stacked)
            return lambda _, *arguments: jnp.broadcast_to(member(*arguments), absent.shape)

        branches = [lambda absent, *_: absent, *map(branch, self.kinds)]
        return jax.lax.switch(kind, branches, absent, *arguments)


class EventStep(NamedTuple):
    """What one event needs to map the value after it to the value before it."""

    payment: Value
    x: State | None  # For an update.
    choice: Choice | None  # A holder may also decide just before each event.


class Events(Part, Mover, Observed):
    counts: Array  # (dates + 1,): the slots in use.
    moves: Table
    payments: Table
    updates: Table

    keyword: ClassVar[str] = "events"
    acts_during_steps: ClassVar[bool] = False
    signature_key: ClassVar[str] = "events"

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        if not (dates := schedule(equation)):
            return None
        dim, shape = problem.dim, problem.shape
        like_u = [shape, *[(), (1,)] * (problem.outputs == 1)]
        return cls(
            counts=np.array([0, *map(len, dates.values())]),
            moves=_tabulate(equation, dates, "move", [(dim,), *[()] * (dim == 1)]),
            payments=_tabulate(equation, dates, "payment", [shape, (), (1,)]),
            updates=_tabulate(equation, dates, "update", like_u, y=shape),
        )

    @property
    def functions(self) -> list[UserFunction]:
        """The last member of each kind stands for it."""
        tables = {"payment": self.payments, "move": self.moves, "update": self.updates}
        return [
            UserFunction(name, last, ("x", "y")[: len(last.inputs)], Role.PAYOFF)
            for name, table in tables.items()
            for last in jax.tree.map(lambda a: a[-1] if np.ndim(a) else a, table.kinds)
        ]

    def traits(self, problem: Problem) -> Traits:
        updates = bool(self.updates.kinds)
        return Traits(decides=updates, updates=updates, moves_state=bool(self.moves.kinds))

    def can_ruin(self, problem: Problem) -> bool:
        return bool(self.moves.kinds)

    def observer(self, problem: Problem, start: np.ndarray, random: Random) -> Observer:
        return _Observer(self, problem, start)

    def at_instant(self, problem: Problem, instant: Instant, so_far: Crossing) -> Crossing:
        def apply(x: State, slot: Index) -> tuple[State, EventStep]:
            moved, payment = self._event(instant.date, slot, x, problem.outputs)
            choice = problem.choice(instant, x, is_before=True)
            return moved, EventStep(
                payment, instant.guarded(x) if self.updates.kinds else None, choice
            )

        x, steps = self._scan(apply, so_far.x, self._slots)
        landing = problem.land(instant.time, x, so_far.x) if self.moves.kinds else so_far.landing
        return Crossing(landing, x, steps.payment.sum(axis=0), steps)

    def before_instant(self, problem: Problem, instant: Instant, steps: Tree, y: Value) -> Value:
        def undo(y: Value, given: tuple[Index, EventStep]) -> tuple[Value, None]:
            slot, step = given
            y = step.payment + self._update(problem, instant.date, slot, step.x, y)
            return jnp.where(self._is_used(instant, slot), problem.decide(step.choice, y), y), None

        return self._scan(undo, y, (self._slots, steps), reverse=True)[0]

    def payoff_switches(
        self, problem: Problem, instant: Instant, x: State
    ) -> tuple[list[Array], State]:
        found, date, y = list[Array](), instant.date, jnp.zeros(problem.outputs)
        for slot in self._slots:

            def event(events: Events, x: State, slot: int = slot) -> tuple[State, ...]:
                updated = events._update(problem, date, slot, x, y)
                return *events._event(date, slot, x, problem.outputs), updated

            is_used = self._is_used(instant, slot)
            found.append(switches_if(is_used, event, self, x))
            found += [jnp.where(is_used, s, FAR) for s in problem.choice_switches(instant, x, True)]
            x = event(self, x)[0]
        return found, x

    def sign(self, problem: Problem, points: dict[str, np.ndarray], groups: np.ndarray) -> dict:
        """What each date does to a few points, with some on both sides of each discontinuity."""
        cloud, groups = points["x"][groups >= 0], groups[groups >= 0]
        dates = np.arange(1, len(self.counts))
        size = _SIGNED_NUMBERS // (len(dates) * problem.dim)
        size = int(np.clip(size, _LEAST_SIGNED_POINTS, len(cloud)))
        rows = ((np.arange(size) * len(cloud) // size)[None] + dates[:, None]).ravel() % len(cloud)
        x, date = cloud[rows].astype(float), dates.repeat(size)

        def between(share: np.ndarray) -> np.ndarray:
            return x + share[:, None] * (np.roll(x, 1, axis=0) - x)

        *sides, found = comparison.bracket(lambda s: _results(problem, date, between(s)), len(x))
        signed = {
            "x": np.concatenate([x, *(between(side)[found] for side in sides)]),
            "date": np.concatenate([date, date[found], date[found]]),
            "groups": np.pad(groups[rows], (0, 2 * found.sum()), constant_values=-1),
        }
        signed["x"] = signed["x"].astype(problem.x0.dtype)
        return signed | {"results": _compared(problem, signed)}

    def agrees(self, problem: Problem, saved: dict) -> bool:
        return comparison.agree(saved["results"], _compared(problem, saved), saved["groups"] == 0)

    def _event(self, date: Index, slot: Index, x: State, outputs: int) -> tuple[State, Value]:
        payment = self.payments(date, slot, jnp.zeros(outputs, x.dtype), x)
        return self.moves(date, slot, x, x), payment

    def _update(
        self, problem: Problem, date: Index, slot: Index, x: State | None, y: Value
    ) -> Value:
        if x is None or not self.updates.kinds:
            return y
        return self.updates(date, slot, y, x, y.reshape(problem.shape))

    def _is_used(self, instant: Instant, slot: Index) -> Array:
        return slot < jnp.asarray(self.counts)[instant.date]

    @property
    def _slots(self) -> np.ndarray:
        return np.arange(self.moves.kind.shape[1])

    def _scan(self, function: Callable, carry: Tree, each: Tree, reverse: bool = False) -> Tree:
        """Over the slots. A single one needs no loop, which would keep XLA from fusing it."""
        if len(self._slots) > 1:
            return jax.lax.scan(function, carry, each, reverse=reverse)
        carry, result = function(carry, jax.tree.map(lambda a: a[0], each))
        return carry, jax.tree.map(lambda a: jnp.asarray(a)[None], result)


def _tabulate(
    equation: Equation,
    dates: dict[float, list[int]],
    name: str,
    shapes: list[tuple[int, ...]],
    **others: tuple[int, ...],
) -> Table:
    table = np.zeros((2, len(dates) + 1, max(map(len, dates.values()))), int)
    members: dict[Any, list[Traced]] = {}
    seen: dict[int, tuple[int, int]] = {}
    vetted: set[object] = set()
    for date, places in enumerate(dates.values(), 1):
        for slot, place in enumerate(places):
            if (function := getattr(equation.events[place], name)) is None:
                continue
            if id(function) not in seen:
                label, given = f"events[{place}].{name}", {"x": (equation.dim,)} | others
                code = getattr(function, "__code__", id(function))
                traced = trace(label, function, code in vetted, **given)
                traced.returning(f"`{label}`", *shapes)
                vetted.add(code)
                if traced.program not in members and len(members) >= _FEW_KINDS:
                    traced = trace(label, _with_constants_folded(function), **given)
                alike = members.setdefault(traced.program, [])
                seen[id(function)] = (list(members).index(traced.program) + 1, len(alike))
                alike.append(traced)
            table[:, date, slot] = seen[id(function)]
    return Table(tuple(jax.tree.map(_stack, *each) for each in members.values()), *table)


def _with_constants_folded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Events that differ only in which entry of a table they read then share a program."""

    def folded(*arguments: Array) -> Any:
        with jax.ensure_compile_time_eval():
            return function(*arguments)

    return folded


def _stack(*numbers: Array) -> Array:
    return jnp.stack(numbers) if validation.is_traced(numbers) else np.stack(numbers)


class _Observer(Observer):
    """Each path is kept just before one date. Dates with unlike programs get equal shares."""

    def __init__(self, events: Events, problem: Problem, start: np.ndarray) -> None:
        programs = np.hstack([events.moves.kind, events.payments.kind, events.updates.kind])[1:]
        _, group, sizes = np.unique(programs, axis=0, return_inverse=True, return_counts=True)
        ends = np.cumsum(1 / sizes[group.ravel()]) / len(sizes)
        self._dates = 1 + np.searchsorted(ends, (np.arange(len(start)) + 0.5) / len(start))
        self._problem, self._kept = LOCAL.put(problem), start
        self._paid, self._range = np.zeros((len(start), problem.outputs)), np.zeros(2)
        self._chooses, self._updated = False, np.zeros((1, problem.outputs))

    def instant(self, t: float, date: int, x: np.ndarray) -> None:
        crossing = fetch(cross_paths(self._problem, LOCAL.put(Instant(t, date)), x))
        for name, values in (("move", crossing.spot), ("payment", crossing.paid)):
            if len(bad := np.flatnonzero(~np.isfinite(values).all(axis=1))):
                raise SolverError(
                    f"the `{name}` of the event at t = {t:.6g} returned the non-finite value "
                    f"{brief(values[bad[0]])} at x = {brief(x[bad[0]])}"
                )
        if (is_held := (crossing.x != crossing.spot).any(axis=1) & ~crossing.landing.is_lost).any():
            raise InputError(
                f"the `move` of the event at t = {t:.6g} leads out of the reflecting domain, from "
                f"x = {brief(x[is_held.argmax()])}. Make it end inside"
            )
        if self._problem.traits.updates:
            self._note_updates(t, date, x)
        self._kept = np.where((self._dates == date)[:, None], x, self._kept)
        self._paid += crossing.paid
        self._range += [min(crossing.paid.min(), 0), max(crossing.paid.max(), 0)]

    def _note_updates(self, t: float, date: int, x: np.ndarray) -> None:
        x = x[:: max(len(x) // _UPDATED_POINTS, 1)]
        values = fetch(_each_updated(self._problem, LOCAL.put(date), x)).astype(float)
        if (bad := ~np.isfinite(values).all(axis=2).any(axis=1)).any():
            raise SolverError(
                f"the `update` of the event at t = {t:.6g} returned the non-finite value "
                f"{brief(values[bad.argmax(), 0])} at x = {brief(x[bad.argmax()])}"
            )
        self._updated = self._updated + np.nan_to_num(values[:, 0], posinf=0, neginf=0)
        line = (
            values[:, :1]
            + _TRIED_SIZES[:, None] / _TRIED_SIZES[2] * (values - values[:, :1])[:, 2:3]
        )
        sizes = np.abs(values[:, :1]) + np.abs(_TRIED_SIZES[:, None])
        self._chooses |= not (np.abs(values - line) <= _AFFINE * sizes).all()

    def report(self, findings: Findings, line: np.ndarray) -> None:
        def read(x: np.ndarray) -> tuple[np.ndarray, ...]:
            return fetch(_sample(self._problem, line, self._dates, x))

        results, _, payment_slopes, noise = read(self._kept)
        is_moved = results[:, : len(line)] != self._kept.astype(results.dtype)
        findings.paid += self._paid
        findings.payment_range = (float(self._range[0]), float(self._range[1]))
        findings.payoff_slopes = np.nan_to_num(payment_slopes, posinf=0, neginf=0)
        findings.moved = is_moved.any(axis=0)
        findings.noiseless = findings.moved & ~noise.any(axis=0)
        findings.updated += np.resize(self._updated, findings.updated.shape)
        findings.chooses = self._chooses
        findings.kinks = (
            self._chooses or len(find_discontinuities(lambda x: read(x)[1], self._kept)) > 0
        )
        findings.discontinuous = len(find_discontinuities(lambda x: read(x)[0], self._kept)) > 0


def _updated(problem: Problem, date: Index, x: State) -> Array:
    """The value before a date, for made-up values after it: (sizes, n)."""
    instant = Instant(problem.horizon, date)
    pattern = 1.5 + np.cos(np.arange(problem.outputs))
    before = functools.partial(problem.value_before, instant, problem.cross(instant, x))
    return jax.vmap(before)(jnp.asarray(np.outer(_TRIED_SIZES, pattern), x.dtype))


@program
def _each_updated(problem: Problem, date: Index, x: Batch) -> Batch:
    return jax.vmap(functools.partial(_updated, problem, date))(x)


def _moved_and_paid(problem: Problem, date: Index, x: State) -> Array:
    crossing = problem.cross(Instant(problem.horizon, date), x)
    if not any(function.name == "update" for function in problem.functions):
        return jnp.concatenate([crossing.spot, crossing.paid])
    mixture = (1.5 + np.sin(np.arange(problem.outputs))) / problem.outputs
    updated = _updated(problem, date, x)[:_SIGNED_SIZES] @ mixture
    return jnp.concatenate([crossing.spot, crossing.paid, updated])


@program
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def _sample(problem: Problem, line: State, date: Index, x: State) -> tuple[Array, ...]:
    cross = functools.partial(_moved_and_paid, problem, date)
    unit = problem.chart.unit(x)
    results, slopes = jax.jvp(cross, (x,), (line * unit,))
    payment_slopes = value_and_jacobian(lambda x: cross(x)[problem.dim :], x).gradient * unit[None]
    some_noise = 1.5 + jnp.cos(jnp.arange(problem.noises))
    return (
        results,
        slopes,
        payment_slopes,
        problem.dynamics.diffuse(problem.horizon / 2, x, some_noise),
    )


@program
def _each_moved_and_paid(problem: Problem, date: Batch, x: Batch) -> Batch:
    return jax.vmap(functools.partial(_moved_and_paid, problem))(date, x)


def _results(problem: Problem, date: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.array(_each_moved_and_paid(problem, date, x.astype(problem.x0.dtype)))


def _compared(problem: Problem, signed: dict) -> comparison.Arrays:
    def results(moved: comparison.Arrays) -> comparison.Arrays:
        return {"results": _results(problem, signed["date"], moved["x"])}

    found = comparison.take(results, {"x": signed["x"]}, signed["groups"], problem.x0.dtype)
    return found["results"]
