"""The parts of an equation through which the solution shapes the process."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax import processes, validation
from dbr_jax.errors import InputError
from dbr_jax.runtime.devices import at_once
from dbr_jax.traced.calculus import finite_or_zero, value_and_jacobian
from dbr_jax.traced.dynamics import Dynamics, in_noise
from dbr_jax.traced.processes import count_noises
from dbr_jax.traced.tracing import Traced, trace

_TRIED = 96  # Hessians on which a driver must ignore all but the diagonal.


class Coupled(Dynamics):
    """As a process in its own right, which the probe needs, it takes g for u."""

    drift_function: Traced
    sigma_function: Traced
    terminal: Traced
    exact: ClassVar[bool] = False

    @property
    def extrapolated(self) -> bool:
        return False

    def sigma_at(self, t: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        return self.sigma_function(t, x, y.reshape(self.terminal.shape))

    def drift_at(self, t: Any, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        shape = self.terminal.shape
        drift = self.drift_function(t, x, y.reshape(shape), z.reshape(*shape, -1))
        return jnp.broadcast_to(drift, x.shape)

    def sigma(self, t: Any, x: jax.Array) -> jax.Array:
        return self.sigma_at(t, x, self.terminal(x))

    def drift(self, t: Any, x: jax.Array) -> jax.Array:
        y, gradient = value_and_jacobian(lambda x: self.terminal(x).reshape(-1), x)
        return self.drift_at(t, x, y, in_noise(self.sigma_at(t, x, y), finite_or_zero(gradient)))


class Coupling(struct.PyTreeNode):
    """An equation has this if its process is `Coupled` or it has a Hessian driver."""

    hessian_driver: Traced | None
    # Whether the equation reads only the diagonal of ∇²u, which then stands for the matrix.
    diagonal: bool = struct.field(pytree_node=False)


def bind_coupled(process: processes.Coupled, terminal: Traced, dim: int) -> Coupled:
    sigma = trace("sigma", process.sigma, t=(), x=(dim,), y=terminal.shape)
    noises = count_noises(sigma.shape, dim)
    shapes = {"t": (), "x": (dim,), "y": terminal.shape, "z": (*terminal.shape, noises)}
    drift = trace("drift", process.drift, **shapes)
    if drift.shape not in ((), (dim,)):
        raise InputError(
            f"`drift` must return a scalar or shape ({dim},), found shape {drift.shape}"
        )
    return Coupled(noises, drift, sigma, terminal)


def bind_coupling(
    hessian_driver: Any, dynamics: Dynamics, shape: tuple[int, ...], x0: np.ndarray
) -> Coupling | None:
    """`shape` is that of u."""
    if hessian_driver is None and not isinstance(dynamics, Coupled):
        return None
    dim, is_diagonal = len(x0), jax.eval_shape(dynamics.sigma, 0.0, 1.0 * x0).ndim < 2
    if hessian_driver is None:
        return Coupling(None, is_diagonal)
    if shape:
        raise InputError(
            f"`hessian_driver` needs a scalar equation, but `terminal` returns a system of shape "
            f"{shape}"
        )
    if dynamics.noises != dim:
        raise InputError(
            f"with a `hessian_driver`, `process` needs one noise for each of the {dim} states, and "
            f"has {dynamics.noises}. Pad `sigma` with columns of zeros"
        )
    shapes = {"t": (), "x": (dim,), "y": (), "z": (dim,), "hessian": (dim, dim)}
    driver = trace("hessian_driver", hessian_driver, **shapes)
    if driver.shape not in ((), (1,)):
        raise InputError(f"`hessian_driver` must return a scalar, found shape {driver.shape}")
    return Coupling(driver, is_diagonal and _reads_diagonal(driver, x0))


def _reads_diagonal(driver: Traced, x0: np.ndarray) -> bool:
    random, plain = np.random.default_rng(0), validation.primal("hessian_driver", driver)
    sizes = 10 ** random.uniform(-3, 2, (_TRIED, 3)) * random.choice([-1, 1], (_TRIED, 3))
    points = (
        np.stack([random.random(_TRIED), *sizes.T], axis=1),
        random.normal(size=(_TRIED, len(x0))),
    )
    with at_once(), jax.transfer_guard("allow"):
        whole, part = jax.device_get(_with_and_without(plain, x0, points))
    return bool(np.isfinite(whole).any() and np.allclose(whole, part, 1e-5, 0, equal_nan=True))


@jax.jit
def _with_and_without(driver: Traced, x0: jax.Array, points: Any) -> Any:
    def at(point: Any) -> Any:
        (t, y, slope, bend), noise = point
        hessian = bend * (jnp.outer(noise, noise) + jnp.diag(1 + noise))
        x = x0 * jnp.exp(noise / 4) + (x0 == 0) * noise
        return [driver(t, x, y, slope * noise, h) for h in (hessian, jnp.diag(jnp.diag(hessian)))]

    return jax.lax.map(at, points)
