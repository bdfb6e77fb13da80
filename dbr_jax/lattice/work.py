"""The counted work of a lattice, in the units of `planning.work`."""

import math

from dbr_jax.dynamics.hamiltonian import Form
from dbr_jax.lattice.backward import Setting, samples_per_cell
from dbr_jax.lattice.generator import is_linear_in_slopes
from dbr_jax.lattice.times import Times
from dbr_jax.tracing.traced import Role

OF_COMPILING = 8e8
_PER_STEP = 2e5  # On the host.
# For a node in one stage: each component along each state, each linearisation, and each jump.
_PER_VALUE, _PER_TANGENT, _PER_JUMP = 7, 12, 2
_PER_IMPULSE = 4  # Likewise, for each that a search tries.
_CACHED_NODES, _UNCACHED = 4e4, 2.5  # Far more nodes than that are each so many times slower.
_PER_OPERATION = 0.05  # Of the user's functions.
_OF_GENERATOR = (Role.DRIFT, Role.VOLATILITY, Role.DRIVER, Role.OF_SOLUTION)
_TURNS, _PER_FACTORISED = 8, 90  # Of Newton's method; and a node, times the root of their count.
_SWEEPS_FOR_JUMPS = 8  # In a turn. The factors leave jumps to GMRES.


def of_solve(
    setting: Setting,
    states: int,
    padded: tuple[int, ...],
    shape: tuple[int, ...],
    times: Times | None,
) -> float:
    if times is None:
        return _of_stationary(setting, states, padded, shape)
    return _of_backward(setting, states, padded, times)


def _of_backward(setting: Setting, states: int, shape: tuple[int, ...], times: Times) -> float:
    problem, instants = setting.problem, times.are_instants[1:-1].sum() + 1
    reads = 4**states * problem.traits.moves_state + 2
    at_instants = instants * samples_per_cell(states, instants) * problem.outputs * reads
    steps, nodes = len(times.is_damped), math.prod(shape)
    slowness = min(max(nodes / _CACHED_NODES, 1) ** 0.5, _UNCACHED)
    return steps * _PER_STEP + nodes * (
        2 * steps * slowness * _of_node(setting, states) + at_instants
    )


def _of_stationary(
    setting: Setting, states: int, padded: tuple[int, ...], shape: tuple[int, ...]
) -> float:
    unknowns = math.prod(shape) * setting.problem.outputs
    factorised = _PER_FACTORISED * unknowns * max(unknowns ** ((states - 1) / 2 / states), 10)
    sweeps = 1 if setting.rule is None else _SWEEPS_FOR_JUMPS
    of_nodes = sweeps * math.prod(padded) * _of_node(setting, states)
    return _TURNS * (10 * _PER_STEP + of_nodes + factorised)


def _of_node(setting: Setting, states: int) -> float:
    problem = setting.problem
    tangents = 1 if is_linear_in_slopes(problem) else (1 + setting.rivals.sum()) / 2
    each = _PER_VALUE * problem.outputs * states * (1 + setting.is_correlated / 2)
    of_functions = sum(f.operations for f in problem.functions if f.role in _OF_GENERATOR)
    of_search, searched = (
        problem.traits.work / 4 * problem.traits.has_actions,
        problem.generator.searched,
    )
    if searched is not None and searched.form == Form.GENERAL:  # Each node factorises a matrix.
        of_search *= max(len(searched.reference) ** 2 / 4, 1)
    each += tangents * (_PER_TANGENT * states + of_search + _PER_OPERATION * of_functions)
    if problem.intervener is not None:
        each += _PER_IMPULSE * problem.intervener.evaluations * 2**states * problem.outputs
    if setting.rule is not None:
        each += _PER_JUMP * len(setting.rule.weights) * 2**states * problem.outputs
    return each
