"""Fresh points of an equation's forward process."""

import math

import jax
import numpy as np

from dbr_jax import validation
from dbr_jax.arrays import Batch, Scalar, State, Tree
from dbr_jax.bind import bind
from dbr_jax.equation import TIME_ROUNDING, Equation, horizon_of, schedule
from dbr_jax.errors import InputError
from dbr_jax.field import Field
from dbr_jax.runtime.devices import LOCAL, at_once, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random, Stream
from dbr_jax.solution import Solution
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import TRUE_LAW, cross_paths, step_paths

_INEXACT_STEPS = 256
_STEPS_PER_JUMP = 8


def simulate(
    equation: Equation | Solution,
    t: float,
    paths: int = 1000,
    seed: int = 0,
    solution: Solution | None = None,
) -> np.ndarray:
    """Samples the process at time `t`, from `x0`, on paths that no solve has seen.

    A `Brownian` or a `GeometricBrownian` with no boundary and no jumps is sampled exactly, and all
    else in about 256 steps. Events up to and including `t` have happened. A path that was absorbed
    stays where it left the domain.

    A `Coupled` process needs the equation's `solution`, which may also take the place of
    `equation`. With it, the paths of a `hessian_driver` follow the drift and the covariance that
    the solution implies; without it, the reference process.

    Returns:
        Points of shape `(paths, d)`.
    """
    if isinstance(equation, Solution):
        solution = equation
        equation = solution.equation
    problem = bind(equation)
    if solution is not None and not (
        isinstance(solution, Solution)
        and solution._problem.x0.shape == problem.x0.shape
        and solution._problem.shape == problem.shape
    ):
        raise InputError("`solution` must be what `solve` returned for this equation")
    u = None if solution is None else jax.tree_util.Partial(Field.u, solution._evaluator.field)
    return sample(equation, problem, t, paths, seed, u)[0]


def sample(
    equation: Equation, problem: Problem, t: float, paths: int, seed: int, u: Tree = None
) -> tuple[np.ndarray, np.ndarray]:
    """The points of `simulate`, and which have been absorbed. `u(t, x)` must be a pytree."""
    if not 0 <= validation.finite_array("t", t) <= equation.horizon:
        raise InputError(f"`t` must lie in [0, {equation.horizon:g}], found {t!r}")
    start = np.tile(problem.x0, (validation.whole_number("paths", paths), 1))
    seed, reached = (
        validation.whole_number("seed", seed, least=0),
        float(t) + TIME_ROUNDING * horizon_of(equation),
    )
    knots, traits = [date for date in schedule(equation) if date <= reached], problem.traits
    follows_u = traits.reads_solution and u is not None
    is_exact = problem.dynamics.exact and not (
        traits.first_order or traits.is_nonlocal or follows_u
    )
    steps = 1 if is_exact else _INEXACT_STEPS
    while True:
        even = np.linspace(0, float(t), steps + 1)
        times = np.concatenate([even, knots])
        order = np.argsort(times, kind="stable")
        dates = np.concatenate([np.zeros(len(even), int), 1 + np.arange(len(knots))])[order]
        with at_once():
            random = Random(LOCAL, seed, Stream.SIMULATION)
            x, is_absorbed, rate = _walk(LOCAL.put(problem), u, random, times[order], dates, start)
        if (needed := math.ceil(_STEPS_PER_JUMP * rate * float(t))) <= 2 * steps:
            return x, is_absorbed
        steps = needed


def _walk(
    problem: Problem, u: Tree, random: Random, times: np.ndarray, dates: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Also returns the largest mean rate of random moves."""
    count, largest_rate = len(x), 0.0
    is_absorbed, spots = np.zeros(count, bool), x

    def absorb(is_lost: np.ndarray, where: np.ndarray) -> None:
        nonlocal is_absorbed, spots
        spots, is_absorbed = (
            np.where((is_lost & ~is_absorbed)[:, None], where, spots),
            is_absorbed | is_lost,
        )

    for start, end, date in zip(times, times[1:], dates[1:], strict=False):
        t, h = LOCAL.put((start, end - start))
        if problem.traits.is_nonlocal:
            rates = np.where(is_absorbed, 0, fetch(_rates(problem.without_payoffs, t, x)))
            if not rates.min() >= 0:
                raise InputError(f"the `rate` of jumps must not be negative, found {rates.min():g}")
            largest_rate = max(largest_rate, rates.mean())
        draws = random.normals(count, problem.noises), random.uniforms(count, problem.draws)
        own = problem.generator.follow(problem, u, t, x)
        step = step_paths(problem.without_payoffs, TRUE_LAW, t, h, x, *draws, None, own)
        x, luck = step.x, random.uniforms(count)
        for exit_ in fetch(step.exits):
            luck = luck - exit_.chance
            absorb(luck < 0, exit_.spot)
        if date:
            crossing = fetch(cross_paths(problem, LOCAL.put(Instant(end, date)), x))
            absorb(crossing.landing.is_lost, crossing.spot)
            x = crossing.x
    return np.where(is_absorbed[:, None], spots, fetch(x)), is_absorbed, largest_rate


@program
def _rates(problem: Problem, t: Scalar, x: Batch) -> Batch:
    def rate(x: State) -> jax.Array:
        return problem.random_move_rate(t, x)

    return jax.vmap(rate)(x)
