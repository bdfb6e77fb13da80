"""Jumps at random times, which add  rate · (E u(t, move) − u)  to the generator.

Paths take them at the end of each step. A mean over one step adds that term to the driver instead:
every sample then takes a jump, however rare they are, and the rate enters as a smooth factor.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.arguments.validation import brief
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError, SolverError
from dbr_jax.numerics.calculus import affine, finite_or_zero, over_points, value_and_jacobian
from dbr_jax.runtime.arrays import ROUNDING, Array, Batch, Index, Jet, Scalar, State, Value
from dbr_jax.runtime.devices import LOCAL, at_once, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random
from dbr_jax.stepping.observer import Findings, Observed, Observer
from dbr_jax.stepping.part import Part, Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Mover, Nonlocal
from dbr_jax.stepping.transition import Exit, Increment, Measure, Transition
from dbr_jax.stepping.value_function import ValueFunction, evaluate
from dbr_jax.tracing.draws import with_draws
from dbr_jax.tracing.traced import SCALAR, Role, Traced, UserFunction, trace

_SEED = 2  # The numbers in [0, 1) that decide one move. Programs pass them as they pass noise.
_MOST_IN_A_STEP = 4  # Steps are short enough for more to be too rare to matter.
_WORK_FACTOR = 2.5  # Each inner sample also takes a jump, from both ends of its step.
_STRATA = 2048
_TRIED_MOVES, _TRIED_NUMBERS = 2**12, 2**24
_MOVES_OF_FORMULA = 2**14  # Their mean then has a noise of about a percent.

_SIGNED_POINTS, _SIGNED_DRAWS, _SIGNED_STATES = 4, 2**14, 16
_QUANTILES = np.array([0.02, 0.15, 0.5, 0.85, 0.98])
_CHANCE = 5  # Standard errors by which quantiles must differ.


class PoissonJumps(Part, Mover, Nonlocal, Observed):
    rate_function: Traced
    move_function: Traced  # Of (seed, t, x).

    keyword: ClassVar[str] = "jumps"
    draws: ClassVar[int] = 1 + _SEED * _MOST_IN_A_STEP
    seed_size: ClassVar[int] = _SEED
    signed: ClassVar[dict[str, bool]] = {"rate": False}
    signature_key: ClassVar[str] = "leaps"

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        if (jumps := equation.jumps) is None:
            return None
        dim, given = problem.dim, jumps.rate
        rate = trace("rate", given if callable(given) else lambda t, x: given, t=(), x=(dim,))
        rate.returning("the `rate` of jumps", *SCALAR)

        def seeded(seed: Array, t: Array, x: State) -> Any:
            return jumps.move(_key_from(seed), t, x)

        move = trace("move", seeded, key=(_SEED,), t=(), x=(dim,))
        move.returning("the `move` of jumps", (dim,), *[()] * (dim == 1))
        return cls(rate, move)

    @property
    def functions(self) -> list[UserFunction]:
        return [
            UserFunction("rate", self.rate_function, ("t", "x"), Role.RATE),
            UserFunction("move", self.move_function, ("seed", "t", "x"), Role.RANDOM_MOVE),
        ]

    def traits(self, problem: Problem) -> Traits:
        return Traits(
            is_nonlocal=True, hides_range=True, extends_generator=True, work_factor=_WORK_FACTOR
        )

    def can_ruin(self, problem: Problem) -> bool:
        """If only from a price that has fallen."""
        random = np.random.default_rng(0)
        plain, x0 = validation.primal("move", (self, problem.x0))
        x = x0 * 10 ** random.uniform(-3, 0, (min(_TRIED_MOVES, 1 + _TRIED_NUMBERS // len(x0)), 1))
        with at_once():
            return bool(fetch(_moves(plain, random.random((len(x), _SEED)), 0.0, x)).min() <= 0)

    def observer(self, problem: Problem, start: np.ndarray, random: Random) -> Observer:
        return _Observer(self, problem, random)

    def rate(self, t: Scalar, x: State) -> Array:
        return self.rate_function(t, x).reshape(())

    def move(self, seed: Array, t: Scalar, x: State) -> State:
        return self.move_function(seed, t, x).reshape(x.shape)

    def even_move(self, seed: Array, t: Scalar, x: State) -> State:
        moved = with_draws(self.move_function, seed[_SEED:], seed[:_SEED], t, x)
        return moved.reshape(x.shape).astype(x.dtype)

    def during_step(
        self, problem: Problem, measure: Measure, x: State, increment: Increment, so_far: Transition
    ) -> Transition:
        """A Poisson number of jumps, which end with the first that leads out of the domain."""
        if measure.least_events is None:
            return so_far
        assert increment.draws is not None
        h, t, x, draws = increment.h, increment.t + increment.h, so_far.x, increment.draws
        h = h if increment.share is None else increment.share * h
        expected = jnp.maximum(self.rate(t, x), 0) * h
        mean = jnp.maximum(expected, measure.least_events / problem.settling * h)
        mean = jax.lax.stop_gradient(mean)
        chances = jnp.cumprod(jnp.append(jnp.exp(-mean), mean / np.arange(1, _MOST_IN_A_STEP)))
        happens = draws[0] > jnp.cumsum(chances)
        seeds = jnp.reshape(draws[1:], (-1, _SEED))

        def jump(index: Index, x: State) -> State:
            return jnp.where(happens[index] & problem.contains(x), self.move(seeds[index], t, x), x)

        spot = jax.lax.fori_loop(0, _MOST_IN_A_STEP, jump, x)
        landing = problem.land(t, spot, x)
        if measure.explores:
            return so_far._replace(x=landing.x)
        ratios = jnp.where(happens, expected / jnp.where(happens, mean, 1), 1)
        weight = so_far.weigh(jnp.exp(mean - expected) * math.prod(ratios))
        exit_ = Exit(weight * landing.is_lost, h, x, spot, landing.exit_value)
        exits = (*so_far.exits, exit_) if problem.traits.ends_paths else so_far.exits
        return so_far._replace(x=landing.x, weight=weight * ~landing.is_lost, exits=exits)

    def nonlocal_term(
        self,
        problem: Problem,
        u: ValueFunction,
        t: Scalar,
        x: Batch,
        at_x: Jet,
        weights: Array,
        random: Random,
        lead: Array,
    ) -> Jet:
        uniforms = random.uniforms(_STRATA, _SEED), random.uniforms(*weights.shape[1:])
        seeds = _stratified_seeds(self, problem, t, lead, weights, *uniforms)
        landed = _landings(self, problem, t, x, seeds)
        return _gains(
            self, problem, t, x, seeds, at_x, evaluate(u, landed, at_x.gradient is not None)
        )

    def gain(
        self,
        problem: Problem,
        u: Callable[[State], Value],
        t: Scalar,
        x: State,
        y: Value,
        seed: Array,
    ) -> Value:
        """One sample of the term of the generator, where u(x) is y."""
        landing = problem.land(t, self.move(seed, t, x), x)
        return self.rate(t, x) * (jnp.where(landing.is_lost, landing.exit_value, u(landing.x)) - y)

    def generator_term(
        self, problem: Problem, u: Callable[[State], Value], t: Scalar, x: State
    ) -> Value:
        seeds = np.random.default_rng(0).random((_MOVES_OF_FORMULA, _SEED), np.float32)
        gain = functools.partial(self.gain, problem, u, t, x, u(x))
        return jax.lax.map(gain, seeds, batch_size=1024).mean(axis=0)

    def signature_values(self, problem: Problem, point: dict[str, Array]) -> dict[str, Array]:
        return {"rate": self.rate_function(point["t"], point["x"]).reshape(1)}

    def sign(self, problem: Problem, points: dict[str, np.ndarray], groups: np.ndarray) -> dict:
        signed = {name: points[name][groups == 0][:_SIGNED_POINTS] for name in ("t", "x")}
        moves, witness = self._signed_moves(problem, signed)
        quantiles = np.quantile(moves, _QUANTILES, axis=1, method="nearest")
        first = moves[:, :_SIGNED_STATES]
        return signed | {"witness": witness, "first": first, "quantiles": quantiles}

    def agrees(self, problem: Problem, saved: dict) -> bool:
        """A key gives other draws in another precision, and may in another release of JAX. Moves
        are then compared in law, which shows a change of about a twentieth of their spread."""
        moves, witness = self._signed_moves(problem, saved)
        slack = ROUNDING * np.abs(saved["quantiles"]).max(axis=0)
        if np.allclose(witness, saved["witness"], rtol=0, atol=1e-5):
            first = np.abs(moves[:, :_SIGNED_STATES] - saved["first"])
            if (first > slack[:, None] + ROUNDING * np.abs(saved["first"])).any():
                return False
        noise = _CHANCE * np.sqrt(2 * _QUANTILES * (1 - _QUANTILES) / _SIGNED_DRAWS)
        low, high = (np.quantile(moves, _QUANTILES + way * noise, axis=1) for way in (-1, 1))
        return not ((saved["quantiles"] < low - slack) | (saved["quantiles"] > high + slack)).any()

    def _signed_moves(self, problem: Problem, points: dict) -> list[np.ndarray]:
        seeds = np.random.default_rng(0).integers(2**23, size=(_SIGNED_DRAWS, _SEED)) / 2**23
        given = (array.astype(problem.x0.dtype) for array in (points["t"], points["x"], seeds))
        return [np.array(array, float) for array in _summaries_of_moves(self, *given)]


def _key_from(seed: Array) -> Array:
    words = jnp.astype(jax.lax.stop_gradient(seed) * 2**23, jnp.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@program
def _moves(jumps: PoissonJumps, seeds: Batch, t: Scalar, x: Batch) -> Batch:
    return jax.vmap(jumps.move, (0, None, 0))(seeds, t, x)


@program
def _stratified_seeds(
    jumps: PoissonJumps,
    problem: Problem,
    t: Scalar,
    lead: Array,
    weights: Batch,
    candidates: Batch,
    shifts: Batch,
) -> Batch:
    """Only the user's `move` knows its law. So candidate moves are sorted, and each sample takes
    the one at its own quantile. Every seed keeps its law, and most of the mean's noise is gone."""
    landed = jax.vmap(lambda seed: problem.chart(jumps.move(seed, t, problem.x0)))(candidates)
    candidates = candidates[jnp.argsort(landed @ lead)]
    shares = (jnp.cumsum(weights, axis=0) - weights / 2 + shifts[None]) % 1
    # Folded, so that the two tails are not neighbours in a periodic rule.
    return candidates[jnp.minimum((jnp.abs(2 * shares - 1) * _STRATA).astype(int), _STRATA - 1)]


def _for_each_sample(function: Callable[..., Any], seeds: Batch, x: Batch, *others: Any) -> Any:
    """x and u there may serve all samples of a point. Seeds repeat for a step taken twice."""
    if x.ndim == 3:
        axes = (0, None, *[None, 0][: len(others)])
        return jax.vmap(over_points(function), axes)(seeds, x, *others)
    return over_points(function, 3)(jnp.concatenate([seeds] * (len(x) // len(seeds))), x, *others)


@program
def _landings(jumps: PoissonJumps, problem: Problem, t: Scalar, x: Batch, seeds: Batch) -> Batch:
    return _for_each_sample(lambda seed, x: problem.land(t, jumps.move(seed, t, x), x).x, seeds, x)


@program
def _gains(
    jumps: PoissonJumps, problem: Problem, t: Scalar, x: Batch, seeds: Batch, at_x: Jet, landed: Jet
) -> Jet:
    def at(seed: Array, x: State, at_x: Jet, landed: Jet) -> tuple[Value, Array | None]:
        if at_x.gradient is None:
            return jumps.gain(problem, lambda _: landed.value, t, x, at_x.value, seed), None
        u = functools.partial(affine, landed)
        jet = value_and_jacobian(lambda x: jumps.gain(problem, u, t, x, affine(at_x, x), seed), x)
        return jet.value, finite_or_zero(jet.gradient)

    gains = Jet(*_for_each_sample(at, seeds, x, at_x, landed))
    return jax.tree.map(lambda a: a.mean(axis=0), gains) if x.ndim == 3 else gains


@program
def _summaries_of_moves(
    jumps: PoissonJumps, t: Batch, x: Batch, seeds: Batch
) -> tuple[Batch, Batch]:
    """Some states after each move and a mixture of all, (points, draws, values); and a witness."""
    dim = x.shape[1]
    kept = np.unique(np.linspace(0, dim - 1, _SIGNED_STATES).astype(int))
    mixture = (1.5 + np.cos(np.arange(dim))) / dim

    def move(point: tuple[Array, State], seed: Array) -> Array:
        moved = jumps.move(seed, *point)
        return jnp.append(moved[kept], moved @ mixture)

    moves = jax.lax.map(lambda p: jax.lax.map(lambda s: move(p, s), seeds, batch_size=256), (t, x))
    return moves, jax.random.normal(jax.random.split(_key_from(seeds[0]))[1], (4,))


class _Observer(Observer):
    def __init__(self, jumps: PoissonJumps, problem: Problem, random: Random) -> None:
        self._jumps, self._problem = LOCAL.put((jumps, problem.without_payoffs))
        self._random, self._rate, self._translates = random, 0.0, True

    def step(self, t: float, h: float, x: np.ndarray, noise: np.ndarray) -> None:
        seeds = self._random.uniforms(len(x), _SEED)
        found = _sample(self._jumps, self._problem, LOCAL.put(t), x, seeds)
        rate, target, is_held, start, move, move_from_x0 = fetch(found)

        def where(bad: np.ndarray) -> str:
            return f"at t = {t:.4g}, x = {brief(x[bad.argmax()])}"

        if (bad := ~(np.isfinite(rate) & (rate >= 0))).any():
            raise InputError(
                "the `rate` of jumps must be finite and not negative, and is "
                f"{brief(rate[bad.argmax()])} {where(bad)}"
            )
        if (bad := ~np.isfinite(target).all(axis=1)).any():
            raise SolverError(f"the `move` of jumps returned a non-finite value {where(bad)}")
        if (bad := is_held & (rate > 0)).any():
            raise InputError(
                f"the `move` of jumps leads out of the reflecting domain {where(bad)}. Make it end "
                "inside"
            )
        rounding = 1e-4 * (np.abs([move, move_from_x0]).max() + np.abs(start).max() / 100)
        self._translates &= bool(np.abs(move - move_from_x0).max() <= rounding)
        self._rate = max(self._rate, float(np.quantile(rate, 0.99)))

    def report(self, findings: Findings, line: np.ndarray) -> None:
        findings.jump_rate = self._rate
        findings.translates &= self._translates


@program
@functools.partial(jax.vmap, in_axes=(None, None, None, 0, 0))
def _sample(
    jumps: PoissonJumps, problem: Problem, t: Scalar, x: State, seed: Array
) -> tuple[Array, ...]:
    chart, x0, target = problem.chart, jnp.asarray(problem.x0), jumps.move(seed, t, x)
    landing = problem.land(t, target, x)
    is_held = jnp.any(landing.x != target) & jnp.logical_not(landing.is_lost)
    moves = chart(target) - chart(x), chart(jumps.move(seed, t, x0)) - chart(x0)
    return jumps.rate(t, x), target, is_held, chart(x), *moves
