"""What no comparison of levels can show, measured at random points of the paths.

All levels may step over a narrow feature of a coefficient, and all may miss the same better action.
To first order, either adds the mean of ∫ (what the generator lacks) dt to the error of y0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.checking.actions import Loss, Visit, measure_loss
from dbr_jax.dynamics.challenge import Situations
from dbr_jax.lattice import points
from dbr_jax.lattice.levels import Ladder, Solved
from dbr_jax.lattice.reading import Reader
from dbr_jax.runtime.arrays import Array, Batch, State, Value
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.problem import Problem

_TIMES, _JETS = 8, 256  # The points at each time at which u is read.
_PER_JET = {1: 32, 2: 16, 3: 8, 4: 4}  # Points nearby that take its jet, for so many states.
_BESIDE = 0.25  # Of a pilot's cell, for the derivatives of u.
_MOVES_LEFT = 2  # Times the last. An edge of waiting converges at first order, and unevenly.
_NODES = 4  # Of a cubic.


class _Jets(NamedTuple):
    t: np.ndarray
    x: np.ndarray
    cells: np.ndarray
    u: np.ndarray  # (points, n)
    gradient: np.ndarray  # (points, n, d)
    hessian: np.ndarray
    weights: np.ndarray  # Of time.


def between_nodes(reader: Reader, level: int) -> np.ndarray:
    """For each component. Along each state, the generator is set beside a cubic through nodes.

    A kink or a jump leaves as much above that cubic as below it, and the levels do show those.
    """
    problem, jets, random = reader.ladder.setting.problem, _jets(reader), np.random.default_rng(0)
    nodes, total = reader.ladder.nodes(level), np.zeros(problem.outputs)
    count = _PER_JET[len(nodes.continuous)]
    t, x, cells, *jet, weights = (np.repeat(array, count, axis=0) for array in jets)
    x = (x + cells * random.uniform(-0.5, 0.5, x.shape)).clip(*reader.survey.box)
    fixed = np.hstack([t[:, None], *(array.reshape(len(t), -1) for array in jet)])

    def generator(x: np.ndarray) -> np.ndarray:
        return points.in_chunks(lambda rows: _generator(problem, rows), np.hstack([x, fixed]))

    own = generator(x)
    for state in nodes.continuous:
        if reader.survey.states.is_constant[state]:
            continue
        places, factors = nodes.along_state(state, x[:, state], _NODES, np)
        is_own = np.arange(problem.dim) == state
        near = np.array(
            [generator(np.where(is_own, nodes.along[state][p, None], x)) for p in places]
        )
        # Only what leaves the range of the nodes is new to them.
        cubic = np.einsum("kp,kpn->pn", factors, near)
        beyond = np.abs(own - own.clip(near.min(axis=0), near.max(axis=0)))
        is_new = beyond > np.ptp(near, axis=0)
        total += np.abs(weights @ np.nan_to_num(is_new * (own - cubic), posinf=0, neginf=0))
    return 2 * total / count


def beside_decision(ladder: Ladder, coarse: Solved, fine: Solved) -> np.ndarray:
    """For each component. All levels may decide at x0, while their edge of waiting nears it.

    If that edge may yet pass x0, the error there is at most that of the nearest node that waits.
    """
    problem, nodes = ladder.setting.problem, ladder.nodes(fine.level)
    x0, errors = np.asarray(problem.x0), np.zeros(problem.outputs)
    for state in nodes.continuous * ladder.setting.is_american:
        x = np.where(np.arange(problem.dim) == state, nodes.along[state][:, None], x0)
        waiting = [
            ladder.nodes(solved.level).read_on_host(solved.first, x).T for solved in (coarse, fine)
        ]
        u = np.array([points.decided(problem, ladder.calendar.start, x, y) for y in waiting])
        # In nodes from x0, for those that wait: (levels, nodes, n).
        steps = np.abs(np.arange(len(x)) - np.abs(x[:, state] - x0[state]).argmin())
        distances = np.where(u == waiting, steps[:, None], np.inf)
        before, now = distances.min(axis=1)
        may_pass = (now > 0) & (now <= _MOVES_LEFT * np.abs(before - now) + 1)
        changes = np.abs(u[1] - u[0])[distances[1].argmin(axis=0), np.arange(problem.outputs)]
        errors = np.maximum(errors, np.where(may_pass & np.isfinite(now), changes, 0))
    return _MOVES_LEFT * errors


def loss_of_actions(reader: Reader, problem: Problem) -> Loss:
    """Fresh actions challenge those that the search finds. `problem` has the user's precision."""
    hamiltonian = problem.generator.searched
    if hamiltonian is None:
        return Loss()
    jets = _jets(reader)
    losses = []
    for regime in range(problem.outputs):
        hessian = jets.hessian[:, regime] if hamiltonian.moves_noise else None
        situations = Situations(jets.t, jets.x, jets.gradient[:, regime], hessian)
        visit = Visit(situations, jets.weights * len(jets.t))
        own = hamiltonian.in_regime(np.asarray(regime, np.int32)) if problem.shape else hamiltonian
        with jax.enable_x64(problem.x0.dtype == np.float64):
            losses.append(measure_loss(own, [visit], np.random.default_rng(0)))
    return max(losses, key=lambda loss: loss.bound)


def _jets(reader: Reader) -> _Jets:
    random, found = np.random.default_rng(1), []
    survey, calendar = reader.survey, reader.ladder.calendar
    dim, states = reader.ladder.setting.problem.dim, survey.continuous
    length = 1.0 if survey.times is None else calendar.horizon - calendar.start
    for t in map(reader.time_at, (np.arange(_TIMES) + random.random(_TIMES)) / _TIMES):
        x, cells = reader.points_at(t, random, _JETS)
        sides = _BESIDE * cells[:, states].T
        moves = sides[..., None] * np.eye(dim)[states, None]
        values = reader.u(t, np.vstack([x[None], x - moves, x + moves]))
        u, below, above = np.split(values, [1, 1 + len(states)], axis=1)
        gradient, curvature = np.zeros((2, _JETS, len(u), dim))
        gradient[..., states] = np.moveaxis((above - below) / (2 * sides), 2, 0)
        curvature[..., states] = np.moveaxis((above + below - 2 * u) / sides**2, 2, 0)
        weights = np.full(_JETS, length * reader.law_at(t).sum() / (_TIMES * _JETS))
        hessian = curvature[..., None] * np.eye(dim)
        found.append((np.full(_JETS, t), x, cells, u[:, 0].T, gradient, hessian, weights))
    return _Jets(*map(np.concatenate, zip(*found, strict=True)))


@program
def _generator(problem: Problem, rows: Batch) -> Batch:
    n, d = problem.outputs, problem.dim

    def at(x: State, t: Array, y: Value, gradient: Array, hessian: Array) -> Value:
        jet = y, gradient.reshape(n, d), hessian.reshape(n, d, d)
        value = problem.generator.whole(problem, t[0], x, *jet, jnp.zeros(d))
        return jnp.where(problem.contains(x), value, jnp.nan)

    return jax.vmap(at)(*jnp.split(rows, np.cumsum([d, 1, n, n * d]), axis=1))
