"""The mean of `cole_hopf` by annealed importance sampling (Neal 2001), which reads no model.

With constant coefficients, exp(−λu) is the mean of exp(−V(w)) over one standard normal w, the
noise of the whole horizon. Particles pass through the laws φ exp(−βV) from β = 0 to 1 by
Hamiltonian Monte Carlo, and the product of their mean weights is that mean.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from dbr_jax.checking.combination import ValueEstimate
from dbr_jax.numerics.calculus import finite_or_zero
from dbr_jax.numerics.estimates import standard_error, student_factor
from dbr_jax.numerics.sweep import Selection, log_means, sweep
from dbr_jax.planning.plan import GROUPS, Plan
from dbr_jax.planning.work import work
from dbr_jax.runtime.arrays import Array, Batch, Noise, Scalar
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Stream, key_data
from dbr_jax.stepping.feynman_kac import LinearDriver
from dbr_jax.stepping.problem import Problem

METHOD = "annealing"
_PARTICLES = 128  # In each group.
_LEAPFROGS = 12
_STAGES = (200, 6000)
_SHORT_RUN = 0.25  # Of the stages. What a run that is this much shorter misses shows the bias.
_LOGITS = 12  # β is even in its logit, since the laws can change as fast near one as near zero.
_STEP_RANGE = 10  # Each move draws its step within this factor of the usual one, for every scale.
_ACCEPTANCE = 0.55


def solve(problem: Problem, plan: Plan, budget: float) -> tuple[ValueEstimate | None, float]:
    """Also returns its work."""
    per_stage = GROUPS * _PARTICLES * _LEAPFROGS * work(problem, None, 0)
    stages = min(int(budget / per_stage / (1 + _SHORT_RUN)), _STAGES[1])
    if not problem.dynamics.is_constant or stages < _STAGES[0]:
        return None, 0.0
    aversion = plan.profile.aversion
    random = np.random.default_rng(key_data(plan.config.seed, Stream.RARE))
    short, logarithms = (
        _anneal(problem, aversion, int(share * stages), random) for share in (_SHORT_RUN, 1)
    )
    rough, mean = (special.logsumexp(each) - np.log(GROUPS) for each in (short, logarithms))
    noise = student_factor(GROUPS) * standard_error(np.exp(logarithms - mean))
    value = np.array([-mean / aversion])
    found = ValueEstimate(
        METHOD,
        value,
        # Where one group holds all of the mean, their spread in the logarithm still shows it.
        sampling=np.array([max(noise, mean - logarithms.mean())]) / abs(aversion),
        regression=abs((mean - rough) / aversion) + plan.profile.rounding + 0 * value,
        time_step=0 * value,
        errs_towards=int(np.sign(aversion)),  # A mode that is missed makes the mean too small.
    )
    return found, (1 + _SHORT_RUN) * stages * per_stage


def _anneal(
    problem: Problem, aversion: float, stages: int, random: np.random.Generator
) -> np.ndarray:
    """The logarithm of each group's estimate."""
    shape, dtype = (GROUPS, _PARTICLES, problem.noises), problem.x0.dtype
    hamiltonian_move = functools.partial(_move, *LOCAL.put((problem, aversion)))
    powers = np.append(0, special.expit(np.linspace(-_LOGITS, _LOGITS, stages)))
    powers[-1] = 1
    w, step = random.standard_normal(shape, dtype), 0.3

    def move(stage: tuple[float, float], selection: Selection) -> np.ndarray:
        nonlocal w, step
        (power, next_power), w = stage, selection.of(w)
        sample = w[:, ::8]
        spread = np.abs(sample - sample.mean(axis=(0, 1))).mean(axis=(0, 1))
        steps = step * _STEP_RANGE ** random.uniform(-1, 1, (*shape[:2], 1)) * spread
        drawn = (random.standard_normal(shape, dtype), np.log(random.random(shape[:2])))
        w, potential, is_taken = fetch(hamiltonian_move(*LOCAL.put((power, w, steps, *drawn))))
        step *= np.exp(0.3 * (is_taken.mean() - _ACCEPTANCE))
        return selection.log_weights - (next_power - power) * potential.astype(float)

    return log_means(sweep(random, np.zeros(shape[:2]), itertools.pairwise(powers), move))


@program
def _move(problem: Problem, aversion: Scalar, power: Scalar, *points: Batch) -> tuple[Batch, ...]:
    """Keeps the law φ exp(−power · V). Returns the particles, V there, and which have moved."""
    horizon, x0 = problem.horizon, jnp.asarray(problem.x0)
    at_rest = LinearDriver.at(problem, 0.0, x0, jnp.zeros(1), jnp.zeros((1, problem.noises)))

    def energy(w: Noise) -> tuple[Scalar, Scalar]:
        x = problem.dynamics.step(0.0, horizon, x0, jnp.sqrt(horizon) * w + horizon * at_rest.drift)
        potential = aversion * (problem.g(x)[0] + horizon * at_rest.source[0])
        return w @ w / 2 + power * potential, potential

    evaluate = jax.value_and_grad(energy, has_aux=True)

    def at(w: Noise, step: Noise, momentum: Noise, threshold: Scalar) -> tuple[Array, ...]:
        def leapfrog(_: int, state: tuple) -> tuple:
            w, momentum, (_, slope) = state
            momentum -= step / 2 * finite_or_zero(slope)
            found = evaluate(w := w + step * momentum)
            return w, momentum - step / 2 * finite_or_zero(found[1]), found

        (before, potential), _ = first = evaluate(w)
        moved, last, ((after, other), _) = jax.lax.fori_loop(
            0, _LEAPFROGS, leapfrog, (w, momentum, first)
        )
        gain = before - after + (momentum @ momentum - last @ last) / 2
        is_taken = (threshold < gain) & jnp.isfinite(after)
        return jnp.where(is_taken, moved, w), jnp.where(is_taken, other, potential), is_taken

    return jax.vmap(jax.vmap(at))(*points)
