"""Processes whose laws are known, for `solve_density`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

from dbr_jax.processes import Diffusion

_POINTS = 2000


@dataclasses.dataclass(frozen=True)
class DensityBenchmark:
    """
    Attributes:
        arguments: Those of `solve_density`.
        known: Gives points at a time, and the logarithm of the density at each.
    """

    arguments: dict[str, Any]
    known: Callable[[float], tuple[np.ndarray, np.ndarray]]


def bistable(horizon: float = 2.0) -> DensityBenchmark:
    """A double well, from a narrow Gaussian. It is known at x = 1, at t = 2 and in the long run."""
    process = Diffusion(lambda t, x: x * (1 - x @ x), lambda t, x: 1.0)
    arguments = {"process": process, "x0": 0.0, "horizon": horizon}
    values = {2.0: 0.393841, math.inf: 0.395780}
    return DensityBenchmark(
        arguments | {"log_start": lambda x: -2 * x @ x},
        lambda t: (np.ones((1, 1)), np.log([values[t]])),
    )


def swirling_gaussian(dim: int = 10) -> DensityBenchmark:
    """A rotating Ornstein–Uhlenbeck process with correlated noise, from N(1, I/4)."""
    pull = np.diag(np.linspace(0.5, 1.5, dim)) + np.eye(dim, k=1) - np.eye(dim, k=-1)
    noise = linalg.toeplitz(0.5 ** np.arange(dim))
    settled, root = linalg.solve_continuous_lyapunov(pull, noise), np.linalg.cholesky(noise)

    def known(t: float) -> tuple[np.ndarray, np.ndarray]:
        flow = linalg.expm(-t * pull)
        covariance = settled + flow @ (np.eye(dim) / 4 - settled) @ flow.T
        law = stats.multivariate_normal(flow.sum(axis=1), covariance, seed=0)
        x = law.rvs(_POINTS).reshape(-1, dim)
        return x, law.logpdf(x)

    arguments = {
        "process": Diffusion(lambda t, x: -pull @ x, lambda t, x: root),
        "x0": np.ones(dim),
        "horizon": 1.0,
        "log_start": lambda x: -2 * (x - 1) @ (x - 1),
    }
    return DensityBenchmark(arguments, known)


def turned_wells(dim: int = 8) -> DensityBenchmark:
    """A double well along each of some turned axes, in the long run. Its drift is no gradient."""
    axes = stats.ortho_group.rvs(dim, random_state=0) if dim > 1 else np.eye(1)
    mobility = (np.eye(dim) + np.eye(dim, k=1) - np.eye(dim, k=-1)) / 2

    def log_well(y: Any) -> Any:
        return y**2 - y**4 / 2

    def known(t: float) -> tuple[np.ndarray, np.ndarray]:
        line = np.linspace(-4, 4, 4001)
        well = np.exp(log_well(line))
        y = np.random.default_rng(0).choice(line, (_POINTS, dim), p=well / well.sum())
        return y @ axes, np.sum(log_well(y) - np.log(np.trapezoid(well, line)), axis=1)

    slope = jax.grad(lambda x: jnp.sum(log_well(axes @ x)))
    process = Diffusion(lambda t, x: mobility @ slope(x), lambda t, x: 1.0)
    return DensityBenchmark({"process": process, "x0": np.zeros(dim), "horizon": math.inf}, known)
