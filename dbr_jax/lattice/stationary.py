"""A stationary problem on one lattice, by Newton's method. For a control it is policy iteration.

From u = 0 the first turns are implicit steps of growing length. They lead to the stable solution,
and keep u finite under a policy that never arrives. The monotone weights are factorised, and if
the equation has more than those, that preconditions GMRES.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from dbr_jax.lattice import generator, jumps
from dbr_jax.lattice.backward import Setting
from dbr_jax.lattice.generator import Coefficients, Slopes, Weights
from dbr_jax.lattice.geometry import Lattice
from dbr_jax.lattice.step import decided
from dbr_jax.runtime.arrays import Array
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.problem import Problem

# In the usual times that a path stays at a node. From the second on, a step is Newton's.
_FIRST_STEP, _LONG_STEP, _LONGEST_STEP = 10.0, 3e7, 1e15
_LENGTHENING = 8.0
_MOST_TURNS = 80
_SETTLED = 2e-7  # The mean change of a turn, over the mean size of u.
_ROUNDING = 1e-15  # Keeps a trap that no path leaves from making the matrix singular.
_UNSETTLED = 1e-3  # If it is still so large after all the turns, u has no bound.
_KRYLOV = {"rtol": 1e-4, "restart": 60, "maxiter": 3}
_KRYLOV_OF_ADJOINT = _KRYLOV | {"rtol": 1e-7}
# SuperLU's relaxed supernodes take ten times as long on upwind weights.
FACTORISING = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "relax": 1, "panel_size": 4}
_MOST_FACTORISED = 2  # States. With more, an incomplete factorisation has to do.


class Turn(NamedTuple):
    residual: Array
    waiting: Array
    linearised: generator.Linearised
    stay: Array  # (N,): the time for which a decision is put off, to compare the two values.
    kept: Array | None  # (n, n, N): the slope of the decision.


class Settled(NamedTuple):
    u: np.ndarray
    waiting: np.ndarray
    change: np.ndarray  # That of the last turn.
    turn: Turn  # The last.
    landings: jumps.Landings | None
    is_bounded: bool

    @property
    def rate(self) -> np.ndarray:
        """(N,): the largest ∂F/∂y."""
        return np.asarray(self.turn.linearised.coefficients.own_rate.max(axis=0))


def settle(setting: Setting, lattice: Lattice, guess: np.ndarray | None) -> Settled:
    problem, rule, is_live = setting.problem, setting.rule, np.asarray(lattice.is_live)
    landings = None if rule is None else jumps.land(problem, lattice, rule, 0.0)
    u = np.where(is_live, _first_guess(problem, lattice) if guess is None else guess, 0)
    earlier = _no_policy(problem, lattice)
    length, usual_stay = _FIRST_STEP if guess is None else _LONG_STEP, 0.0
    for _ in range(_MOST_TURNS):
        turn = fetch(_linearise(problem, lattice, landings, u, earlier))
        earlier = earlier and turn.linearised.slopes
        usual_stay = usual_stay or float(np.median(turn.stay[is_live]))
        change = _implicit_step(problem, lattice, landings, turn, u, length * usual_stay)
        u = u + change
        size = np.abs(change).sum() / (np.abs(u).sum() + 1e-300)
        if not size > _SETTLED and length >= _LONG_STEP:
            break
        length = min(length * _LENGTHENING, _LONGEST_STEP)
    waiting = turn.waiting if problem.traits.decides else u
    is_bounded = size < _UNSETTLED and _attracts(problem, lattice, landings, turn, u, usual_stay)
    return Settled(u, waiting, change, turn, landings, is_bounded)


def _attracts(
    problem: Problem,
    lattice: Lattice,
    landings: jumps.Landings | None,
    turn: Turn,
    u: np.ndarray,
    stay: float,
) -> bool:
    """Whether long horizons lead to this root. If ∂F/∂y outgrows the exits, a gain lowers it."""
    rate = np.asarray(turn.linearised.coefficients.rate)[..., lattice.is_live]
    is_mixed = rate.shape[1] > 1 and (rate[~np.eye(len(rate), dtype=bool)] < 0).any()
    if is_mixed or not (rate.sum(axis=1) > 0).any():
        return True
    gain = turn._replace(residual=np.ones_like(u))
    effect = _implicit_step(problem, lattice, landings, gain, u, _LONGEST_STEP * stay)
    return bool(effect.min() > -_UNSETTLED * effect.max())


def solve_transposed(
    lattice: Lattice, settled: Settled, given: np.ndarray, pull: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The λ for which λ ∂R/∂u is `given`, where R is the residual. `pull` makes that product."""
    is_live, turn = np.tile(lattice.is_live, len(given)), settled.turn
    ending = 1 / (_LONGEST_STEP * np.median(turn.stay[np.asarray(lattice.is_live)]))
    matrix = _jacobian(lattice, settled.landings, turn) - ending * sparse.eye_array(given.size)
    solve = _factorised(-matrix[is_live][:, is_live], len(lattice.strides), is_transposed=True)

    def whole(at_live: np.ndarray) -> np.ndarray:
        return _spread(at_live, is_live).reshape(given.shape)

    def preconditioned(weights: np.ndarray) -> np.ndarray:
        return solve(ending * weights - pull(whole(weights)).ravel()[is_live])

    operator = linalg.LinearOperator((is_live.sum(),) * 2, preconditioned, dtype=float)
    return whole(linalg.gmres(operator, solve(-given.ravel()[is_live]), **_KRYLOV_OF_ADJOINT)[0])


def rehearse(setting: Setting, lattice: Lattice) -> Array:
    """Compiles the largest program of `settle`."""
    problem, rule = setting.problem, setting.rule
    landings = None if rule is None else jumps.land(problem, lattice, rule, 0.0)
    u = np.zeros((problem.outputs, len(lattice.is_live)))
    return fetch(_linearise(problem, lattice, landings, u, _no_policy(problem, lattice)).waiting)


def _no_policy(problem: Problem, lattice: Lattice) -> Slopes | None:
    hessian = np.zeros((1, problem.dim, problem.dim, len(lattice.is_live)))
    return Slopes(hessian[:, 0], hessian) if problem.traits.has_actions else None


def _implicit_step(
    problem: Problem,
    lattice: Lattice,
    landings: jumps.Landings | None,
    turn: Turn,
    u: np.ndarray,
    h: float,
) -> np.ndarray:
    """The change of u over a step of length h, under the policy of this turn."""
    is_live, own = np.tile(lattice.is_live, len(u)), turn.linearised.coefficients
    matrix = sparse.eye_array(u.size) / h - _jacobian(lattice, landings, turn)
    solve = _factorised(matrix[is_live][:, is_live], len(lattice.strides))

    def whole(at_live: np.ndarray) -> np.ndarray:
        return _spread(at_live, is_live).reshape(u.shape)

    def preconditioned(change: np.ndarray) -> np.ndarray:
        given = (own, turn.stay, turn.kept, u, whole(change))
        slope = fetch(_slope(problem, lattice, landings, *given))
        return solve(change / h - slope.ravel()[is_live])

    change = solve(np.ravel(turn.residual)[is_live])
    if not _is_factorised_whole(problem, lattice, own):
        operator = linalg.LinearOperator((len(change),) * 2, preconditioned, dtype=float)
        change = linalg.gmres(operator, change, **_KRYLOV)[0]
    return whole(change)


def _spread(at_live: np.ndarray, is_live: np.ndarray) -> np.ndarray:
    array = np.zeros(is_live.shape)
    array[is_live] = at_live
    return array


def along_states(strides: list[int], weights: Weights, rows: int) -> sparse.csr_array:
    """The weights as a matrix, with so many components one after another."""
    size = rows * weights.lower[0].shape[1]

    def flat(array: Array) -> np.ndarray:
        return np.resize(array, size)

    bands, offsets = [sum(map(flat, weights.diagonal))], [0]
    for stride, lower, upper in zip(strides, weights.lower, weights.upper, strict=True):
        bands += [flat(lower)[stride:], flat(upper)[:-stride]]
        offsets += [-stride, stride]
    return sparse.diags_array(bands, offsets=offsets, format="csr")


def _jacobian(lattice: Lattice, landings: jumps.Landings | None, turn: Turn) -> sparse.csr_array:
    """Without mixed derivatives, the weights of ghosts, and where jumps land."""
    weights, rate, kept = turn.linearised.weights, turn.linearised.coefficients.rate, turn.kept
    matrix = along_states(lattice.strides, weights, len(rate)) + _between_components(rate)
    if landings is not None:
        matrix -= sparse.diags_array(np.tile(landings.rate, len(rate)))
    if kept is None:
        return matrix
    lost = _between_components((kept - np.eye(len(kept))[..., None]) / turn.stay)
    return _between_components(kept) @ matrix + lost


def _between_components(blocks: Array) -> sparse.csr_array:
    if blocks.shape[1] == 1:
        return sparse.diags_array(blocks.ravel(), format="csr")
    return sparse.block_array([list(map(sparse.diags_array, row)) for row in blocks], format="csr")


def _factorised(
    matrix: sparse.csr_array, states: int, is_transposed: bool = False
) -> Callable[[np.ndarray], np.ndarray]:
    """Rows are scaled alike. A monotone matrix then needs no pivoting."""
    scale = 1 / abs(matrix).sum(axis=1).ravel()
    scaled = sparse.csc_array(
        sparse.diags_array(scale) @ matrix + _ROUNDING * sparse.eye_array(len(scale))
    )
    scaled.data[np.abs(scaled.data) < _ROUNDING] = 0  # What is left of an upwind weight.
    scaled.eliminate_zeros()
    factors = (linalg.splu if states <= _MOST_FACTORISED else linalg.spilu)(scaled, **FACTORISING)
    if is_transposed:
        return lambda given: scale * factors.solve(given, "T")
    return lambda given: factors.solve(scale * given)


def _is_factorised_whole(problem: Problem, lattice: Lattice, own: Coefficients) -> bool:
    is_mixed = np.asarray(own.diffusion)[:, ~np.eye(problem.dim, dtype=bool)].any()
    has_more = is_mixed or lattice.ghosts is not None or problem.traits.is_nonlocal
    return len(lattice.strides) <= _MOST_FACTORISED and not has_more


@program
def _first_guess(problem: Problem, lattice: Lattice) -> Array:
    return jax.vmap(problem.g, 1, 1)(lattice.x)


@program
def _linearise(
    problem: Problem,
    lattice: Lattice,
    landings: jumps.Landings | None,
    u: Array,
    earlier: Slopes | None,
) -> Turn:
    rivals = generator.all_rivals(len(lattice.strides)) | (earlier is not None)
    return turn_under(problem, lattice, landings, u, generator.Contest(rivals, earlier))


def turn_under(
    problem: Problem,
    lattice: Lattice,
    landings: jumps.Landings | None,
    u: Array,
    policy: generator.Contest | Slopes | None,
) -> Turn:
    """With a decision D, the residual is (D(u + stay · F) − u) / stay."""
    own = generator.linearised(problem, lattice, landings, 0.0, u, policy, is_monotone=True)
    rates = jnp.abs(own.coefficients.own_rate) - sum(own.weights.diagonal)
    rates = rates.max(axis=0) + (0 if landings is None else landings.rate)
    stay = 1 / jnp.where(rates > 0, rates, jnp.where(rates.any(), rates.mean(), 1))
    stay = jax.lax.stop_gradient(stay)
    waiting = u + stay[None] * own.value
    if not problem.traits.decides:
        return Turn(own.value, waiting, own, stay, None)
    value, slope = jax.linearize(lambda y: decided(problem, lattice, 0.0, y), waiting)
    units = jnp.broadcast_to(jnp.eye(len(u))[..., None], (len(u), *u.shape))
    kept = jax.vmap(slope, out_axes=1)(units)
    # A constraint that decides nothing may still round y, which a short stay would magnify.
    is_idle = (kept == jnp.eye(len(u))[..., None]).all(axis=1)
    is_idle &= jnp.abs(value - waiting) <= _SETTLED * jnp.abs(waiting)
    gain = jnp.where(is_idle, 0, value - waiting)
    return Turn(own.value + gain / stay[None], waiting, own, stay, kept)


@program
def _slope(
    problem: Problem,
    lattice: Lattice,
    landings: jumps.Landings | None,
    own: Coefficients,
    stay: Array,
    kept: Array | None,
    u: Array,
    change: Array,
) -> Array:
    """Of the residual, under the same policy."""

    def value(change: Array) -> Array:
        return generator.frozen(problem, lattice, landings, own, u, change)

    slope = jax.jvp(value, (0 * change,), (change,))[1]
    if kept is None:
        return slope
    lost = (kept - jnp.eye(len(kept))[..., None]) / stay[None, None]
    return jnp.sum(kept * slope[None] + lost * change[None], axis=1)
