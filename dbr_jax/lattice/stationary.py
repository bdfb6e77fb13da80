"""A stationary problem on one lattice, by Newton's method. For a control it is policy iteration.

From u = 0 the first turns are implicit steps of growing length. They lead to the stable solution,
and keep u finite under a policy that never arrives. The monotone weights are factorised, and if
the equation has more than those, that preconditions GMRES.

For a long-run average, the generator less u at one node is set to zero. That node's value is then
the average, and the rest differ from the relative values by a constant.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from dbr_jax.lattice import generator, jumps
from dbr_jax.lattice.backward import Setting
from dbr_jax.lattice.generator import Coefficients, Slopes, Weights
from dbr_jax.lattice.geometry import Lattice
from dbr_jax.lattice.impulses import Acts, best_acts
from dbr_jax.lattice.step import decided
from dbr_jax.runtime.arrays import TINY64, Array, Scalar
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
# The rate of impulses, over that at which a path leaves its node. The edge of waiting moves by
# its reach in a turn, so it starts at the first, or near a guess at the second, and then grows.
_EAGERNESS, _FIRST_EAGERNESS, _MORE_EAGER = 8.0, (1e-4, 0.1), 3.0
_MOST_FACTORISED = 2  # States. With more, an incomplete factorisation has to do.


class Turn(NamedTuple):
    residual: Array
    waiting: Array
    linearised: generator.Linearised
    stay: Array  # (N,): the time for which a decision is put off, to compare the two values.
    kept: Array | None  # (n, n, N): the slope of the decision.
    acts: Acts | None = None
    urgency: Array | None = None  # (N,): the rate at which those are taken.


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
    actions = _no_impulses(problem, u)
    eagerness = _EAGERNESS if actions is None else _FIRST_EAGERNESS[guess is not None]
    for _ in range(_MOST_TURNS):
        turn = fetch(_linearise(problem, lattice, landings, u, earlier, actions, eagerness))
        earlier, actions = earlier and turn.linearised.slopes, turn.acts and turn.acts.action
        usual_stay = usual_stay or float(np.median(turn.stay[is_live]))
        change = _implicit_step(problem, lattice, landings, turn, u, length * usual_stay)
        u = u + change
        size = np.abs(change).sum() / (np.abs(u).sum() + TINY64)
        if not size > _SETTLED and length >= _LONG_STEP and eagerness == _EAGERNESS:
            break
        eagerness = min(eagerness * _MORE_EAGER, _EAGERNESS)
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
    if is_mixed or lattice.pin is not None or not (rate.sum(axis=1) > 0).any():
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
    solve = _solver(lattice, turn, -matrix, is_transposed=True)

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
    earlier = (_no_policy(problem, lattice), _no_impulses(problem, u), _EAGERNESS)
    return fetch(_linearise(problem, lattice, landings, u, *earlier).waiting)


def _no_impulses(problem: Problem, u: np.ndarray) -> np.ndarray | None:
    part = problem.intervener
    return None if part is None else np.zeros((*u.shape, len(part.idle)))


def _no_policy(problem: Problem, lattice: Lattice) -> Slopes | None:
    hessian = np.zeros((problem.outputs, problem.dim, problem.dim, len(lattice.is_live)))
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
    solve = _solver(lattice, turn, matrix)

    def whole(at_live: np.ndarray) -> np.ndarray:
        return _spread(at_live, is_live).reshape(u.shape)

    def preconditioned(change: np.ndarray) -> np.ndarray:
        slope = fetch(_slope(problem, lattice, landings, turn, u, whole(change)))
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
    matrix = along_states(lattice.strides, weights, len(rate)) + between_components(rate)
    if landings is not None:
        matrix -= sparse.diags_array(np.tile(landings.rate, len(rate)))
    if turn.acts is not None and turn.urgency is not None:
        matrix += sparse.diags_array(np.tile(turn.urgency, len(rate))) @ turn.acts.matrix()
    if kept is None:
        return matrix
    lost = between_components((kept - np.eye(len(kept))[..., None]) / turn.stay)
    return between_components(kept) @ matrix + lost


def between_components(blocks: Array) -> sparse.csr_array:
    if blocks.shape[1] == 1:
        return sparse.diags_array(blocks.ravel(), format="csr")
    return sparse.block_array([list(map(sparse.diags_array, row)) for row in blocks], format="csr")


def _solver(
    lattice: Lattice, turn: Turn, matrix: sparse.csr_array, is_transposed: bool = False
) -> Callable[[np.ndarray], np.ndarray]:
    """On the live nodes. A pinned one adds a column of ones, by Sherman and Morrison's formula."""
    is_live = np.tile(lattice.is_live, len(turn.residual))
    options = ordering(turn.acts is not None)
    solve = _factorised(matrix[is_live][:, is_live], len(lattice.strides), options, is_transposed)
    if lattice.pin is None:
        return solve
    pin = 1.0 * (np.flatnonzero(is_live) == lattice.pin)
    column, row = (pin, 1 + 0 * pin) if is_transposed else (1 + 0 * pin, pin)
    effect = solve(column)

    def pinned(given: np.ndarray) -> np.ndarray:
        free = solve(given)
        found = free - effect * (row @ free) / (1 + row @ effect)
        if is_transposed:
            return found
        # Both terms are huge along the constants, so that part is set from their ratio.
        return found - row @ found + (row @ free) / (1 + row @ effect)

    return pinned


def ordering(has_impulses: bool) -> dict[str, Any]:
    """Many impulses land on one node, and so full a column stalls the usual ordering."""
    return FACTORISING | {"permc_spec": "COLAMD"} if has_impulses else FACTORISING


def _factorised(
    matrix: sparse.csr_array, states: int, options: dict[str, Any], is_transposed: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """Rows are scaled alike. A monotone matrix then needs no pivoting."""
    scale = 1 / abs(matrix).sum(axis=1).ravel()
    scaled = sparse.csc_array(
        sparse.diags_array(scale) @ matrix + _ROUNDING * sparse.eye_array(len(scale))
    )
    scaled.data[np.abs(scaled.data) < _ROUNDING] = 0  # What is left of an upwind weight.
    scaled.eliminate_zeros()
    factors = (linalg.splu if states <= _MOST_FACTORISED else linalg.spilu)(scaled, **options)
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
    actions: Array | None,
    eagerness: Scalar,
) -> Turn:
    rivals = generator.all_rivals(len(lattice.strides)) | (earlier is not None)
    contest = generator.Contest(rivals, earlier)
    return turn_under(problem, lattice, landings, u, contest, actions, eagerness)


def turn_under(
    problem: Problem,
    lattice: Lattice,
    landings: jumps.Landings | None,
    u: Array,
    policy: generator.Contest | Slopes | None,
    actions: Array | None = None,
    eagerness: Scalar = _EAGERNESS,
) -> Turn:
    """With a decision D, the residual is (D(u + stay · F) − u) / stay."""
    own = generator.linearised(problem, lattice, landings, 0.0, u, policy, is_monotone=True)
    rates = jnp.abs(own.coefficients.own_rate) - sum(own.weights.diagonal)
    rates = rates.max(axis=0) + (0 if landings is None else landings.rate)
    stay = 1 / jnp.where(rates > 0, rates, jnp.where(rates.any(), rates.mean(), 1))
    stay = jax.lax.stop_gradient(stay)
    acts = urgency = None
    if problem.traits.intervenes:
        acts = best_acts(problem, lattice, 0.0, u, actions)
        usual = jnp.exp(jnp.mean(jnp.log(stay), where=lattice.is_live))
        urgency = eagerness / jnp.minimum(stay, usual)
        own = own._replace(value=own.value + urgency[None] * acts.gain(u))
        stay = 1 / (1 / stay + urgency * acts.is_acting.any(axis=0))
    waiting = u + stay[None] * own.value
    if not problem.traits.decides:
        return Turn(own.value, waiting, own, stay, None, acts, urgency)
    value, slope = jax.linearize(lambda y: decided(problem, lattice, 0.0, y), waiting)
    units = jnp.broadcast_to(jnp.eye(len(u))[..., None], (len(u), *u.shape))
    kept = jax.vmap(slope, out_axes=1)(units)
    # A constraint that decides nothing may still round y, which a short stay would magnify.
    is_idle = (kept == jnp.eye(len(u))[..., None]).all(axis=1)
    is_idle &= jnp.abs(value - waiting) <= _SETTLED * jnp.abs(waiting)
    gain = jnp.where(is_idle, 0, value - waiting)
    return Turn(own.value + gain / stay[None], waiting, own, stay, kept, acts, urgency)


@program
def _slope(
    problem: Problem,
    lattice: Lattice,
    landings: jumps.Landings | None,
    turn: Turn,
    u: Array,
    change: Array,
) -> Array:
    """Of the residual, under the same policy."""
    own, stay, kept = turn.linearised.coefficients, turn.stay, turn.kept

    def value(change: Array) -> Array:
        total = generator.frozen(problem, lattice, landings, own, u, change)
        if turn.acts is None or turn.urgency is None:
            return total
        return total + turn.urgency[None] * turn.acts.gain(change)

    slope = jax.jvp(value, (0 * change,), (change,))[1]
    if kept is None:
        return slope
    lost = (kept - jnp.eye(len(kept))[..., None]) / stay[None, None]
    return jnp.sum(kept * slope[None] + lost * change[None], axis=1)
