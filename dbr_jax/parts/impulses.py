"""Impulses: at any time the state may be moved at once, for a payment. With

    M u(x) = the best over actions a of  payment(x, a) + u(move(x, a)),

u is never worse than M u, and the PDE holds wherever it is better (Bensoussan and Lions 1984).
Each route adds κ (M u − u) to the PDE where that is a gain, for a large rate κ. It then needs no
fixed cost, and so takes singular control too.
"""

import functools
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.arguments.validation import brief
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError
from dbr_jax.numerics import global_search
from dbr_jax.numerics.minimisation import SearchBox, best_of, inner_point
from dbr_jax.runtime.arrays import TINY, Array, Batch, Index, Scalar, State, static
from dbr_jax.runtime.devices import at_once, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.part import Part, Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Intervener, Outcome
from dbr_jax.tracing.traced import SCALAR, Role, Traced, UserFunction, trace

# Towards an infinite side, actions of these sizes are tried first, in units of x0 or of one.
_SIZES = 2.0 ** np.arange(-10, 20)
_TRIED_LOOPS, _LONGEST_LOOP = 256, 4
_CLOSED, _PROFIT = 1e-4, 1e-2  # Of a loop's moves, and of its payments.


class ImpulseControl(Part, Intervener):
    move: Traced
    payment: Traced
    box: SearchBox
    choices: Array | None
    ladder: Array  # (count, k): the first actions that a search tries.
    maximize: bool = static()

    keyword: ClassVar[str] = "impulses"
    signed: ClassVar[dict[str, bool]] = {"impulses": True}

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        if (given := equation.impulses) is None:
            return None
        low, high, choices = given.actions()
        ends = [np.asarray(validation.primal("bounds", end), float) for end in (low, high)]
        dim, shapes = problem.dim, {"t": (), "x": (problem.dim,), "a": ends[0].shape}
        move = trace("move", given.move, **shapes)
        move.returning("the `move` of impulses", (dim,), *[()] * (dim == 1))
        payment = trace("payment", given.payment, **shapes)
        payment.returning("the `payment` of impulses", *SCALAR, problem.shape)
        unit = np.abs(validation.primal("x0", problem.x0)).max() or 1.0
        box = SearchBox(low, high, inner_point(*ends), np.asarray(unit))
        ladder = np.clip(0, *ends)[None]
        if np.isinf(ends).any():
            ladder = np.unique(
                (ladder + unit * np.r_[0, _SIZES, -_SIZES][:, None]).clip(*ends), axis=0
            )
        return cls(move, payment, box, choices, ladder, given.maximize)

    def adjusted(self, problem: Problem) -> Problem:
        if not validation.is_unknown(problem):
            _require_no_free_loop(*validation.primal("impulses", (self, problem.without_payoffs)))
        return problem

    @property
    def functions(self) -> list[UserFunction]:
        given = (("move", self.move), ("payment", self.payment))
        return [UserFunction(name, f, ("t", "x", "a"), Role.IMPULSE) for name, f in given]

    @property
    def is_listed(self) -> bool:
        return self.choices is not None

    @property
    def evaluations(self) -> int:
        if self.choices is not None:
            return len(self.choices)
        return len(self.ladder) + global_search.evaluations(len(self.box.inner), 2)

    @property
    def sign(self) -> int:
        return 1 if self.maximize else -1

    @property
    def idle(self) -> Array:
        return jnp.zeros_like(self.box.inner)

    def traits(self, problem: Problem) -> Traits:
        return Traits(
            intervenes=True, mixes_components=True, extends_generator=True, needs_collocation=True
        )

    def signature_values(self, problem: Problem, point: dict[str, Array]) -> dict[str, Array]:
        t, x = point["t"], point["x"]
        actions = jax.vmap(self.tried)(jnp.array([0.0, 0.37, 0.999]))
        values = [jax.vmap(f, (None, None, 0))(t, x, actions) for f in (self.move, self.payment)]
        listed = actions if self.choices is None else self.choices
        return {"impulses": jnp.concatenate([*map(jnp.ravel, values), self.sign * listed.ravel()])}

    def tried(self, share: Scalar) -> Array:
        if self.choices is not None:
            return jnp.asarray(self.choices)[jnp.astype(share * len(self.choices), int)]
        low, high = self.box.searched
        return low + (high - low) * ((share * (1 + 2 * np.arange(len(low))) ** 2) % 1)

    def outcome(self, problem: Problem, t: Scalar, x: State, action: Array) -> Outcome:
        target = self.move(t, x, action).reshape(x.shape).astype(x.dtype)
        landing, payment = problem.land(t, target, x), self.payment(t, x, action).reshape(-1)
        is_allowed = (landing.x == target).all() | landing.is_lost
        return Outcome(landing, target, payment + landing.exit_value, is_allowed)

    def best(
        self,
        problem: Problem,
        u: Callable[[State], Scalar],
        component: Index,
        t: Scalar,
        x: State,
        earlier: Array | None = None,
    ) -> Array:
        fixed, problem, t, x = jax.lax.stop_gradient((self, problem, t, x))

        def cost(action: Array) -> Array:
            value = fixed.outcome(problem, t, x, action).worth(u, component)
            return jnp.nan_to_num(
                -self.sign * jax.lax.stop_gradient(value), nan=jnp.inf, posinf=jnp.inf
            )

        if self.choices is not None:
            return jnp.asarray(self.choices)[jnp.argmin(jax.vmap(cost)(jnp.asarray(fixed.choices)))]
        first = best_of(cost, jnp.asarray(fixed.ladder, x.dtype))
        starts = jnp.stack([first, first if earlier is None else earlier])
        return self.box.at_limits(global_search.search(cost, fixed.box, starts))


def _require_no_free_loop(part: ImpulseControl, problem: Problem) -> None:
    """A few actions at random, and then the one that leads back most nearly."""
    random, x0 = np.random.default_rng(0), np.asarray(problem.x0)
    noise = random.normal(size=(_TRIED_LOOPS, len(x0))) * np.linspace(0, 1, _TRIED_LOOPS)[:, None]
    x = np.where(x0 == 0, noise, x0 * np.exp(noise))
    t, shares = problem.horizon * random.random(len(x)), random.random((len(x), _LONGEST_LOOP - 1))
    shares = np.where(
        np.arange(shares.shape[1]) < np.arange(len(x))[:, None] % _LONGEST_LOOP, shares, -1
    )
    with at_once():
        profits = fetch(_profits(part, problem, t, x, shares))
    if (profits > 0).any():
        at = np.argmax(profits > 0)
        raise InputError(
            f"`impulses` can earn without end: from x = {brief(x[at])} they lead back there in no "
            f"time, and gain {profits[at]:.3g}. Check `maximize` and the sign of `payment`"
        )


@program
def _profits(part: ImpulseControl, problem: Problem, *points: Batch) -> Batch:
    def at(t: Scalar, start: State, shares: Array) -> Scalar:
        outcome = functools.partial(part.outcome, problem, t)

        def act(x: Batch, share: Batch) -> tuple[Batch, tuple[Batch, Batch]]:
            own = outcome(x, part.tried(jnp.abs(share) % 1))
            counts = (share >= 0) & own.is_allowed & ~own.landing.is_lost
            end = jnp.where(counts, own.target, x)
            return end, (jnp.where(counts, own.collected, 0), jnp.abs(end - x))

        start = problem.brought_inside(start)
        x, (payments, moves) = jax.lax.scan(act, start, shares)
        size = moves.sum() + _CLOSED * jnp.abs(start).sum() + TINY

        def miss(action: Array) -> Array:
            own = outcome(x, action)
            is_back = own.is_allowed & ~own.landing.is_lost
            return jnp.where(is_back, jnp.abs(own.target - start).sum() / size, jnp.inf)

        if part.choices is None:
            starts = jnp.stack([best_of(miss, jnp.asarray(part.ladder)), part.box.inner])
            last = global_search.search(miss, part.box, starts)
        else:
            last = best_of(miss, jnp.asarray(part.choices))
        payments = jnp.concatenate([payments, outcome(x, last).collected[None]])
        profit = part.sign * payments.sum(axis=0)
        # Rounding can swallow a tiny move and keep its payment.
        is_real = profit > _PROFIT * jnp.abs(payments).sum(axis=0) + _CLOSED * jnp.abs(start).sum()
        return jnp.where((miss(last) < _CLOSED) & is_real, profit, 0).max()

    return jax.vmap(at)(*points)
