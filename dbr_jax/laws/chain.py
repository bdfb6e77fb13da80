"""Masses at the nodes of one lattice, moved by finite volumes.

The flux between two nodes is Scharfetter and Gummel's (1969). It is exact where the density is
exponential, so tails keep their digits, and it is upwind where there is no noise. Steps in time are
implicit, one state after another, and keep every mass positive.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse, special
from scipy.linalg import lapack
from scipy.sparse import linalg

from dbr_jax.lattice import geometry, jumps, law, points
from dbr_jax.lattice.backward import Unsuitable
from dbr_jax.lattice.interpolation import LINEAR
from dbr_jax.lattice.mesh import Mesh, shape_of
from dbr_jax.lattice.solver import in_float64
from dbr_jax.lattice.stationary import ordering
from dbr_jax.laws.source import Source
from dbr_jax.runtime.arrays import ROUNDING, TINY64, Batch, Scalar
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program

_LEAK, _LEAKS = 1e-13, 3  # Of a node's rate, to find a stationary law by inverse iteration.
_EAGERNESS = 100.0  # Of impulses, over the fastest other rate at their node or the usual one.


class Rates(NamedTuple):
    """Out of each node in each regime, (regimes, N)."""

    down: list[np.ndarray]  # For each continuous state.
    up: list[np.ndarray]
    lost: np.ndarray
    leaps: sparse.csr_array | None  # The generator of jumps and of changes of regime.
    impulses: sparse.csr_array | None  # And that of impulses, at a rate of one.
    is_atom: np.ndarray  # On a limit against which the drift presses, with no noise.


class Chain:
    def __init__(self, source: Source, mesh: Mesh, level: int) -> None:
        self.source, self._placed = source, LOCAL.put(source)
        self.along = [axis.refined(level) for axis in mesh]
        self.x = np.stack(np.meshgrid(*self.along, indexing="ij")).reshape(len(mesh), -1)
        with jax.enable_x64():
            self._problem = problem = in_float64(source.problem)
            self.lattice = geometry.build(problem, mesh, level, shape_of(mesh, level))
            self._is_absorbed = points.examine(problem, self.x.T).is_absorbed
            # Another draw on each level, so that their changes show its error too.
            self._rule = jumps.quadrature(problem, len(self.lattice.strides), level)
        self.widths = [
            np.ones(len(own))
            if axis.is_discrete
            else np.diff(np.r_[own[0], (own[1:] + own[:-1]) / 2, own[-1]])
            for axis, own in zip(mesh, self.along, strict=True)
        ]
        self.volumes = functools.reduce(np.multiply.outer, self.widths).ravel()
        self.is_live = np.asarray(self.lattice.is_live)

    def at_start(self) -> np.ndarray:
        """Paths start in the first regime."""
        masses = np.zeros((self.source.regimes, len(self.volumes)))
        if self.source.log_start is None:
            masses[0] = law.placed_at(self.lattice, np.asarray(self._problem.x0)[None], np.ones(1))
            return masses
        logs = points.in_chunks(functools.partial(_log_start, self._placed), self.x.T).astype(float)
        logs = np.where(self.is_live & ~np.isnan(logs), logs, -np.inf)
        masses[0] = np.exp(logs - logs.max()) * self.volumes
        return masses / masses.sum()

    def stationary(self) -> tuple[np.ndarray, Rates]:
        rates, size = self.rates(0.0), self.source.regimes * len(self.volumes)
        bands = [-np.ravel(sum(rates.down) + sum(rates.up))]
        offsets = [0]
        for stride, down, up in zip(self.lattice.strides, rates.down, rates.up, strict=True):
            bands += [down.ravel()[stride:], up.ravel()[:-stride]]
            offsets += [-stride, stride]
        matrix = sparse.diags_array(bands, offsets=offsets, shape=(size, size), format="csr")
        matrix = matrix if rates.leaps is None else matrix + rates.leaps
        speeds = -matrix.diagonal()
        usual = np.median(speeds[speeds > 0]) if (speeds > 0).any() else 1.0
        if rates.impulses is not None:
            matrix += sparse.diags_array(_EAGERNESS * np.maximum(speeds, usual)) @ rates.impulses
        leak = _LEAK * np.maximum(-matrix.diagonal(), usual)
        factors = linalg.splu(
            sparse.csc_array(sparse.diags_array(leak) - matrix),
            **ordering(rates.impulses is not None),
        )
        masses = self.at_start().ravel()
        for _ in range(_LEAKS):
            masses = np.abs(factors.solve(masses, "T"))
            masses /= masses.sum()
        return masses.reshape(self.source.regimes, -1), rates

    def through(self, times: np.ndarray, every: int) -> Iterator[tuple[np.ndarray, Rates]]:
        """At the first of the times, and after every so many steps."""
        masses, rates = self.at_start(), self.rates(0.0)
        yield masses, rates
        for index, (start, end) in enumerate(zip(times[:-1], times[1:], strict=True), 1):
            rates = self.rates((start + end) / 2) if self.source.reads_time else rates
            masses = self._stepped(rates, end - start, masses)
            if not index % every:
                yield masses, rates

    def _stepped(self, rates: Rates, h: float, masses: np.ndarray) -> np.ndarray:
        shape = (len(masses), *self.lattice.nodes.shape)
        for row, state in enumerate(self.lattice.nodes.continuous, 0):
            arrays = (h * rates.down[row], h * rates.up[row], h * rates.lost * (row == 0), masses)
            down, up, lost, given = (np.moveaxis(a.reshape(shape), 1 + state, -1) for a in arrays)
            found = lapack.dgtsv(
                -up.ravel()[:-1], (1 + down + up + lost).ravel(), -down.ravel()[1:], given.ravel()
            )[3]
            masses = np.moveaxis(found.reshape(given.shape), -1, 1 + state).reshape(len(masses), -1)
        flat = masses.ravel()
        if rates.leaps is not None:
            flat = flat + (flat * h / (1 - h * rates.leaps.diagonal())) @ rates.leaps
        if rates.impulses is not None:
            flat = flat + flat @ rates.impulses
        return flat.clip(min=0).reshape(masses.shape)

    def rates(self, t: float) -> Rates:
        lattice, regimes, count = self.lattice, self.source.regimes, len(self.volumes)
        at_nodes, leaps = self._coefficients(t, np.asarray(lattice.x).T), None
        variances = np.einsum("rpii->rpi", at_nodes.diffusion)
        if (
            np.abs(at_nodes.diffusion * (1 - np.eye(len(self.x))))
            > ROUNDING * np.sqrt(variances[..., None] * variances[..., None, :])
        ).any():
            raise Unsuitable("it takes no correlated noises for a density")
        short_drift = short_variance = np.zeros(self.x.shape)
        if self._rule is not None:
            with jax.enable_x64():
                landings = fetch(jumps.land(self._problem, lattice, self._rule, np.float64(t)))
            leaps = sparse.block_diag([law.of_jumps(lattice, landings)] * regimes, format="csr")
            short_drift, short_variance = landings.drift, landings.variance
        if regimes > 1:
            blocks = [
                [sparse.diags_array(own * self.is_live) for own in row.T]
                for row in at_nodes.switching
            ]
            switching = sparse.block_array(blocks, format="csr")
            switching -= sparse.diags_array(switching.sum(axis=1))
            leaps = switching if leaps is None else leaps + switching

        rates = Rates(
            [],
            [],
            np.zeros((regimes, count)),
            leaps,
            self._impulses(t),
            np.zeros((regimes, count), bool),
        )
        for state, stride in zip(lattice.nodes.continuous, lattice.strides, strict=True):
            place = np.arange(count) // stride % len(self.along[state])
            above = np.where(
                place + 1 < len(self.along[state]), np.arange(count) + stride, np.arange(count)
            )
            is_usable = self.is_live | self._is_absorbed
            is_link = (
                (above > np.arange(count))
                & is_usable
                & is_usable[above]
                & (self.is_live | self.is_live[above])
            )
            length = np.where(is_link, self.x[state, above] - self.x[state], 1)
            middle = self._coefficients(
                t, np.where(is_link, (self.x + self.x[:, above]) / 2, lattice.x).T
            )
            own = variances[..., state] + short_variance[state] / 2
            diffusion = (
                middle.diffusion[..., state, state]
                + (short_variance[state] + short_variance[state, above]) / 4
            )
            slope = np.where(
                self.is_live & self.is_live[above],
                own[:, above] - own,
                2 * np.where(self.is_live, diffusion - own, own[:, above] - diffusion),
            )
            speed = (
                middle.drift[..., state]
                + (short_drift[state] + short_drift[state, above]) / 2
                - slope / length
            )
            upwards, downwards = (
                is_link * _flux(way * speed, diffusion / length) for way in (1, -1)
            )
            widths = self.widths[state][place]
            up, down = (
                upwards * self.is_live / widths,
                np.roll(downwards, stride, axis=1) * self.is_live / widths,
            )
            ends_up, ends_down = self._is_absorbed[above], np.roll(self._is_absorbed, stride)
            rates.lost[:] += up * ends_up + down * ends_down
            rates.up.append(up * ~ends_up)
            rates.down.append(down * ~ends_down)
            is_pressed = (diffusion == 0) & is_link
            has_below = np.roll(is_link, stride)
            rates.is_atom[:] |= is_pressed & (speed < 0) & ~has_below
            rates.is_atom[:] |= np.roll(is_pressed & (speed > 0), stride, axis=1) & ~is_link
        rates.is_atom[:] &= self.is_live
        return rates

    def _coefficients(self, t: float, x: np.ndarray) -> Batch:
        found = points.in_chunks(functools.partial(_coefficients, self._placed, LOCAL.put(t)), x)
        return jax.tree.map(lambda a: np.nan_to_num(a.swapaxes(0, 1).astype(float)), found)

    def _impulses(self, t: float) -> sparse.csr_array | None:
        if not self.source.problem.traits.intervenes:
            return None
        count = len(self.volumes)
        acts, _, targets = points.in_chunks(
            functools.partial(_chosen, self._placed, LOCAL.put(t)), np.asarray(self.lattice.x).T
        )
        nodes, regimes = np.nonzero(acts & self.is_live[:, None])
        places, weights = map(
            np.array, self.lattice.nodes.stencil(targets[nodes, regimes].astype(float), LINEAR, np)
        )
        weights = weights * (self.is_live | self._is_absorbed)[places]
        weights = weights / (weights.sum(axis=0) + TINY64) * self.is_live[places]
        rows, shape = regimes * count + nodes, (acts.size, acts.size)
        entries = (
            weights.ravel(),
            (np.broadcast_to(rows, places.shape).ravel(), (regimes * count + places).ravel()),
        )
        return sparse.csr_array(entries, shape) - sparse.csr_array(
            (np.ones(len(rows)), (rows, rows)), shape
        )


def _flux(speed: np.ndarray, conductance: np.ndarray) -> np.ndarray:
    """Out of a node, for a density of one there and a `speed` away from it."""
    peclet = (speed / (conductance + 1e-150)).clip(-600, 600)
    return np.where(
        np.abs(peclet) < 600, conductance / special.exprel(-peclet), np.maximum(speed, 0)
    )


@program
def _coefficients(source: Source, t: Scalar, x: Batch) -> Batch:
    return jax.vmap(jax.vmap(source.coefficients, (None, None, 0)), (None, 0, None))(
        t, x, np.arange(source.regimes)
    )


@program
def _chosen(source: Source, t: Scalar, x: Batch) -> Batch:
    assert source.field is not None
    at = functools.partial(source.field.chosen_impulse, source.policy_time(t))
    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(x, np.arange(source.regimes))


@program
def _log_start(source: Source, x: Batch) -> Batch:
    assert source.log_start is not None
    return jax.vmap(source.log_start)(x).reshape(-1)
