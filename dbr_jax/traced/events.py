"""An equation's events as tables, so that one compiled step serves every date."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax import validation
from dbr_jax.equation import Equation, schedule
from dbr_jax.errors import InputError
from dbr_jax.traced.tracing import Traced, trace


class Crossing(NamedTuple):
    """What a date does to one path."""

    x: jax.Array  # After its events.
    paid: jax.Array  # (n,)
    best: jax.Array  # (1,): the most to be had by stopping just before one of them, or −∞.


class Functions(struct.PyTreeNode):
    """One function, or none, for each event. Those that share a program share its code."""

    kinds: tuple[Traced, ...]  # Each with the numbers of its members stacked.
    kind: Any  # (dates + 1, slots): 0 for no function, or else one more than its index.
    row: Any  # (dates + 1, slots): its place in that stack.

    def member(self, kind: int, row: Any) -> Traced:
        traced = self.kinds[kind]
        return traced.replace(numbers=[jnp.asarray(stack)[row] for stack in traced.numbers])

    def __call__(self, date: Any, slot: Any, x: jax.Array, absent: jax.Array) -> jax.Array:
        row, kind = (jnp.asarray(table)[date, slot] for table in (self.row, self.kind))

        def branch(kind: int) -> Callable[[jax.Array], jax.Array]:
            return lambda x: jnp.broadcast_to(self.member(kind, row)(x), absent.shape)

        return jax.lax.switch(kind, [lambda _: absent, *map(branch, range(len(self.kinds)))], x)


class Events(struct.PyTreeNode):
    """Dates count from 1, and date 0 has no event. A date has a slot for each of its events."""

    times: Any  # (dates,)
    counts: Any  # (dates + 1,): the slots in use.
    moves: Functions
    payments: Functions

    def at(self, date: Any, slot: Any, x: jax.Array, outputs: int) -> tuple[jax.Array, jax.Array]:
        """The move and the payment of one event."""
        payment = self.payments(date, slot, x, jnp.zeros(outputs, x.dtype))
        return self.moves(date, slot, x, x), payment

    def cross(
        self, date: Any, x: jax.Array, outputs: int, reward: Callable[..., jax.Array] | None
    ) -> Crossing:
        def apply(slot: Any, crossing: Crossing) -> Crossing:
            x, paid, best = crossing
            if reward is not None:
                offer = paid + reward(x)
                best = jnp.where(
                    (slot < jnp.asarray(self.counts)[date]) & (offer > best), offer, best
                )
            moved, payment = self.at(date, slot, x, outputs)
            return Crossing(moved, paid + payment, best)

        start = Crossing(x, jnp.zeros(outputs, x.dtype), jnp.full(1, -jnp.inf, x.dtype))
        slots = self.moves.kind.shape[1]
        return apply(0, start) if slots == 1 else jax.lax.fori_loop(0, slots, apply, start)


def bind_events(equation: Equation, shape: tuple[int, ...]) -> Events | None:
    """`shape` is that of u."""
    if not (dates := schedule(equation)):
        return None
    dim = equation.dim
    return Events(
        times=np.array(list(dates)),
        counts=np.array([0, *map(len, dates.values())]),
        moves=_gather(equation, dates, "move", [(dim,), *[()] * (dim == 1)]),
        payments=_gather(equation, dates, "payment", [shape, (), (1,)]),
    )


def _gather(
    equation: Equation, dates: dict[float, list[int]], name: str, shapes: list[tuple[int, ...]]
) -> Functions:
    table = np.zeros((2, len(dates) + 1, max(map(len, dates.values()))), int)
    members: dict[Any, list[Traced]] = {}
    seen: dict[int, tuple[int, int]] = {}
    for date, places in enumerate(dates.values(), 1):
        for slot, place in enumerate(places):
            if (function := getattr(equation.events[place], name)) is None:
                continue
            if id(function) not in seen:
                traced = trace(f"events[{place}].{name}", function, x=(equation.dim,))
                if traced.shape not in shapes:
                    raise InputError(
                        f"`events[{place}].{name}` must return shape {shapes[0]}, "
                        f"found shape {traced.shape}"
                    )
                alike = members.setdefault(traced.program, [])
                seen[id(function)] = (list(members).index(traced.program) + 1, len(alike))
                alike.append(traced)
            table[:, date, slot] = seen[id(function)]
    return Functions(tuple(jax.tree.map(_stack, *each) for each in members.values()), *table)


def _stack(*numbers: Any) -> Any:
    return jnp.stack(numbers) if validation.is_traced(numbers) else np.stack(numbers)
