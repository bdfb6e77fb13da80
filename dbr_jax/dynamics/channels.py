"""The noises through which an action moves the drift, so that it is a Girsanov drift."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.arguments import validation
from dbr_jax.dynamics.base import variances
from dbr_jax.dynamics.hamiltonian import Hamiltonian, Trials
from dbr_jax.equation import Equation, horizon_of, starting_point
from dbr_jax.numerics.calculus import over_points
from dbr_jax.runtime.arrays import TINY, Array, Batch, Noise, Scalar, State
from dbr_jax.runtime.devices import at_once, fetch
from dbr_jax.runtime.programs import program

_EXPLORED = 0.3  # Of how far a state without noise is likely to be moved.
_IN_RANGE = 1e-4


class Channels(struct.PyTreeNode):
    """With neither field, σ is diagonal."""

    inverse: Array | None = None  # (m, d): that of a constant σ.
    # (d, virtual noises), with one entry in each column. It is a factor on a state's own noise, or
    # else the noise itself.
    virtual: Array | None = None

    def loadings(self, sigma: Array) -> Array:
        assert self.virtual is not None
        own = jnp.sqrt(variances(sigma, len(self.virtual)) + TINY)
        return jnp.where(self.virtual < 0, own[:, None], self.virtual)

    def gradient(self, sigma: Array, z: Noise) -> State:
        """One that has the same product with every push as the true one."""
        if self.virtual is not None:
            loadings = self.loadings(sigma)
            return jnp.sign(loadings) @ (z[-loadings.shape[1] :] / loadings.sum(axis=0))
        if self.inverse is not None:
            return z @ self.inverse
        return z * jnp.where(sigma == 0, 0, 1 / jnp.where(sigma == 0, 1, sigma))


def find_channels(equation: Equation, hamiltonian: Hamiltonian, trials: Trials) -> Channels:
    """The process's own noises if they can carry every push, and otherwise virtual ones."""
    function = hamiltonian.sigma_function
    x0 = starting_point(equation)
    horizon = horizon_of(equation)
    values = validation.primal("process", hamiltonian)
    with at_once():
        found = _pushes_and_noises(values, trials)
        pushes, noises, sigma = (np.nan_to_num(a.astype(float)) for a in fetch(found))
    pushes = pushes.reshape(-1, len(x0))
    is_moved, has_noise = pushes.any(axis=0), (noises[1:] > 0).all(axis=0)
    if sigma.ndim < 2 and has_noise[is_moved].all():
        return Channels()
    if sigma.ndim == 2 and not (function.reads(0) or function.reads(1)):
        units = np.where(has_noise, noises[0], 1)
        inverse = np.linalg.pinv(sigma / units[:, None], rtol=_IN_RANGE) / units
        if (
            np.abs(pushes @ (sigma @ inverse).T - pushes) <= _IN_RANGE * np.abs(pushes).max(0)
        ).all():
            if validation.is_traced(function):
                live = function(0.0, x0, hamiltonian.reference) / units[:, None]
                return Channels(inverse=jnp.linalg.pinv(live, rtol=_IN_RANGE) / units[None])
            return Channels(inverse=inverse)
    distance = np.where(x0 != 0, np.abs(x0), np.abs(x0).max() or 1)
    if np.isfinite(values.box[:2]).all():
        distance = np.abs(pushes).max(axis=0) * horizon / 2
    sizes = np.where(has_noise, -1, _EXPLORED * distance / horizon**0.5)
    return Channels(virtual=np.diag(sizes)[:, is_moved])


@program
def _pushes_and_noises(hamiltonian: Hamiltonian, trials: Trials) -> tuple[Batch, Batch, Array]:
    """Also returns σ at x0."""

    def at(t: Scalar, x: State, actions: Batch) -> tuple[Batch, State]:
        actions = actions if hamiltonian.choices is None else hamiltonian.choices
        sigma = hamiltonian.sigma_function(t, x, hamiltonian.reference)
        pushes = over_points(functools.partial(hamiltonian.push, t, x), 1)(actions)
        return pushes, jnp.sqrt(variances(sigma, len(x)))

    at_x0 = hamiltonian.sigma_function(trials.t[0], trials.x[0], hamiltonian.reference)
    return *jax.vmap(at)(trials.t, trials.x, trials.actions), at_x0
