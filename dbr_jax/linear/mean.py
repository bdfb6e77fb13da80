"""The mean over blocks of paths, one block at a time, and a bound on its error."""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.linear import sobol
from dbr_jax.linear.crossings import find_sites
from dbr_jax.linear.noise import Noise
from dbr_jax.linear.path import IN_BLOCK, Claim, Inputs, collect
from dbr_jax.numerics.calculus import finite_or_zero
from dbr_jax.numerics.estimates import FIRST_ORDER, SECOND_ORDER, SLOWEST_ORDER, student_factor
from dbr_jax.runtime.arrays import Array, Batch, Index, Value
from dbr_jax.runtime.devices import Layout, full_precision
from dbr_jax.runtime.programs import program_with_static
from dbr_jax.runtime.randomness import as_key
from dbr_jax.stepping.problem import Problem
from dbr_jax.tracing.traced import Traced

_ON_CPU, _ON_ACCELERATOR = 2**19, 2**25  # Numbers in a block, on each device.
_LEAST_NUMBERS = 2**8  # That a path counts for: its working arrays should stay in a CPU's cache.
_FOR_SKEWED = 4  # Such a step holds many arrays. Its derivative is twice as fast in a small block.
_LEAST_BLOCK = 8  # Paths.
_MOST_UNRESOLVED = 0.01  # Of the paths. Beyond it, two grids say nothing of the error.
_ROUNDINGS = 4
# Wide paths look for what the others all miss. Half of them stretch the first coordinate, and have
# weights. The others stretch all the noise, by up to the second factor, and show only a size.
_STRETCH, _WIDEST = 3.0, 6.0
_FAR = 4  # Times the most by which the paths of a block differ: such a payoff is seldom met.
_FOR_FAR = 2  # Times the mean of those payoffs, which few wide paths measure.
_UNSEEN_PATHS = 3  # If none of the paths meets an event, its chance is at most so many of them.


@dataclasses.dataclass(frozen=True)
class Sizes:
    layout: Layout
    size: int  # Paths in a block.
    blocks: int  # In each scramble.

    @classmethod
    def of(cls, claim: Claim, paths: int, layout: Layout) -> Self:
        problem, grid = claim.problem, claim.grid
        numbers = grid.pieces * (grid.steps * problem.noises + problem.dim + problem.outputs)
        numbers *= _FOR_SKEWED if problem.dynamics.is_skewed else 1
        room = (
            _ON_CPU if jax.default_backend() == "cpu" else _ON_ACCELERATOR
        ) * layout.device_count
        wanted = math.ceil(paths / sobol.SCRAMBLES)
        size = max(min(room // max(numbers, _LEAST_NUMBERS), wanted), _LEAST_BLOCK)
        size = 2 ** int(math.log2(size))
        return cls(layout, size, math.ceil(wanted / size))

    @property
    def paths(self) -> int:
        return sobol.SCRAMBLES * self.blocks * self.size


class Mean(NamedTuple):
    """With the parts of its 95% bound."""

    value: jax.Array
    sampling: Value
    time_step: Value


class _Block(NamedTuple):
    value: jax.Array
    fall: jax.Array  # From the coarse grid to the fine one.
    size: jax.Array  # Of what paths collect.
    departure: jax.Array  # Typically, of a path that collects anything else than the first.
    departs: jax.Array  # Whether any does.
    largest: jax.Array  # Of those departures.
    far: jax.Array  # The mean of those that are far beyond it, from wide paths.
    unresolved: jax.Array  # The share of the paths.


@program_with_static("sizes", "for_slopes")
def mean(claim: Claim, key: Array, sizes: Sizes, for_slopes: bool) -> Mean:
    """Its derivative counts the discontinuities of the functions that the claim watches.

    After all the others comes one block of wide paths; but not `for_slopes`, since theirs need
    not be finite.
    """
    claim = jax.tree.map(
        lambda node: node.with_finite_slopes() if isinstance(node, Traced) else jnp.asarray(node),
        claim,
        is_leaf=lambda node: isinstance(node, Traced),
    )
    count = sobol.SCRAMBLES * sizes.blocks
    has_coarse = claim.grid.steps > 1 and bool(_extrapolation(claim.problem) or not for_slopes)

    @jax.checkpoint
    def add(means: _Block, index: jax.Array) -> tuple[_Block, None]:
        """The running means have a row for each scramble, and one for the wide paths."""
        is_wide, usual = index == count, jax.tree.map(lambda a: _mean_of(a[:-1]), means)
        found = _block(
            claim, noise, sizes, has_coarse, index, is_wide, jax.lax.stop_gradient(usual)
        )
        row = jnp.where(is_wide, sobol.SCRAMBLES, index % sobol.SCRAMBLES)
        share = jnp.where(is_wide, 1, 1 / (1 + index // sobol.SCRAMBLES))
        return jax.tree.map(lambda a, b: a.at[row].add(share * (b - a[row])), means, found), None

    with full_precision():
        noise = Noise.of(claim.problem, claim.grid, as_key(key), sizes.size, sizes.blocks)
        zeros = jnp.zeros((sobol.SCRAMBLES + 1, claim.problem.outputs))
        start = _Block._make([zeros] * len(_Block._fields))
        means = jax.lax.scan(add, start, jnp.arange(count + (not for_slopes)))[0]
    return Mean(_mean_of(means.value[:-1]), *_errors(claim, sizes, jax.lax.stop_gradient(means)))


def inputs_of(claim: Claim, normals: Batch, key: jax.Array) -> Inputs:
    """If anything reads t, each block has its own times, so that together they miss little."""
    problem, grid = claim.problem, claim.grid
    shift_key, draws_key = jax.random.split(key)
    is_timed = grid.steps > 1 and any(f.reads("t") for f in problem.without_payoffs.functions)
    t, h = grid.steps_at(jax.random.uniform(shift_key) if is_timed else None)
    draws = jax.random.uniform(draws_key, (len(normals), *h.shape, problem.draws))
    return Inputs(t, h, normals.reshape(len(normals), *h.shape, -1), draws)


def _extrapolation(problem: Problem) -> float:
    """The share of the fall from the coarse grid to the fine one that is still to come."""
    if problem.dynamics.is_skewed:  # Its error is small, and of no one order.
        return 0.0
    is_second_order = problem.dynamics.exact and not problem.extensions
    return (SECOND_ORDER if is_second_order else FIRST_ORDER).share


def _block(
    claim: Claim,
    noise: Noise,
    sizes: Sizes,
    has_coarse: bool,
    index: Index,
    is_wide: Array,
    usual: _Block,
) -> _Block:
    places = np.linspace(-1, 1, sizes.size)
    has_weight = is_wide & (places < 0)
    normals, weights, key = noise.block(index, jnp.where(has_weight, _STRETCH, 1))
    normals *= (1 + is_wide * (_WIDEST - 1) * places.clip(min=0))[:, None, None]
    if sizes.size % sizes.layout.device_count == 0:
        normals = sizes.layout.split(normals, 0)
    inputs = inputs_of(claim, normals, key)
    fine = jax.vmap(collect, (None, IN_BLOCK))(claim, inputs)
    value, fall = _mean_of(fine.value), jnp.zeros(claim.problem.outputs)
    if has_coarse:
        coarse = jax.vmap(lambda own: collect(claim, own.coarse()).value, (IN_BLOCK,))(inputs)
        fall = _mean_of(fine.value - coarse)
        if share := _extrapolation(claim.problem):
            value += share * fall
    if fine.switches.size:
        value += find_sites(claim, inputs, key).term(fine.switches) / sizes.size
    values, fall = jax.lax.stop_gradient((fine.value, fall))
    gaps = finite_or_zero(jnp.abs(values - jnp.where(is_wide, usual.value, values[0])[None]))
    far = 2 * has_weight * weights @ (gaps * (gaps > _FAR * usual.largest[None])) / sizes.size
    departing = jnp.count_nonzero(gaps, axis=0)
    departure = finite_or_zero(jnp.exp(finite_or_zero(jnp.log(gaps)).sum(axis=0) / departing))
    size, unresolved = jnp.abs(values).mean(axis=0), 1 - jnp.mean(fine.is_resolved)
    return _Block(
        value, fall, size, departure, departing.clip(max=1), gaps.max(axis=0), far, unresolved
    )


def _mean_of(values: Batch) -> jax.Array:
    """About the first, which keeps the digits of a large constant."""
    first = jax.lax.stop_gradient(values[0])
    return first + (values - first[None]).mean(axis=0)


def _errors(claim: Claim, sizes: Sizes, rows: _Block) -> tuple[Value, Value]:
    means, wide = (jax.tree.map(lambda a, i=i: a[i], rows) for i in (slice(-1), -1))
    count, steps = sobol.SCRAMBLES, claim.grid.pieces * claim.grid.steps
    deviations = means.value - _mean_of(means.value)[None]
    sampling = student_factor(count) * deviations.std(axis=0, ddof=1) / count**0.5
    # Student's interval is too short for a skewed mean, which one scramble then stands out from.
    sampling += jnp.abs(deviations).max(axis=0) / count
    # All scrambles may count a digital's paths alike, and still be off by one.
    departs = means.departs.sum(axis=0)
    of_one = means.departure.sum(axis=0) / departs
    sampling += jnp.where(departs > 0, of_one, _UNSEEN_PATHS * wide.departure) / sizes.paths
    sampling += _FOR_FAR * wide.far
    sampling += _ROUNDINGS * jnp.finfo(sampling.dtype).eps * steps**0.5 * means.size.mean(axis=0)
    time_step = (SLOWEST_ORDER - _extrapolation(claim.problem)) * jnp.abs(means.fall.mean(axis=0))
    return sampling, jnp.where(means.unresolved.mean() < _MOST_UNRESOLVED, time_step, jnp.inf)
