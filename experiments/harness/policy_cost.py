"""The cost of a learned policy on fresh paths, which no policy can bring below u(0, x0).

A driver that is concave in z is a minimum over controls. At z = `solution.z` the minimiser adds
σ ∂f/∂z to the drift, and has the running cost f − z·∂f/∂z.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

import dbr_jax as dbr

# The best feedback towards a steep final cost grows like 1 / (time left), so steps shrink with it.
_GRADING = 0.05  # The longest step, as a share of the time left,
_LAST_STEP = 1e-5  # down to this share of the horizon.


class Policy(Protocol):
    """What is read of a `Solution`."""

    equation: dbr.Equation
    times: Any

    def z(self, t: Any, x: Any, extrapolate: bool) -> Any: ...


class Cost(NamedTuple):
    mean: float
    standard_error: float


def policy_cost(solution: Policy, paths: int = 1024, steps: int = 2000, seed: int = 0) -> Cost:
    """Follows the policy by Heun's method, in at least `steps` steps that divide those of the fit.

    The standard error leaves out the bias of the steps: double `steps` to see it. A policy whose
    paths blow up has a cost that is not finite.
    """
    equation = solution.equation
    _require_plain_control(equation)
    driver, terminal = equation.driver, equation.terminal
    assert driver is not None and terminal is not None

    def controlled(t: jax.Array, x: jax.Array, z: jax.Array, dw: jax.Array) -> list[jax.Array]:
        """The drift, the running cost and the noise of one path."""
        drift, sigma = _coefficients(equation.process, t, x)
        f, control = jax.value_and_grad(driver, 3)(t, x, jnp.zeros(()), z)
        apply = jnp.matmul if sigma.ndim == 2 else jnp.multiply
        return [drift + apply(sigma, control), f - z @ control, apply(sigma, dw)]

    on_paths = jax.jit(jax.vmap(controlled, (None, 0, 0, 0)))
    random, times = np.random.default_rng(seed), fine_grid(solution.times, steps)
    x, costs = np.tile(np.asarray(equation.x0, float), (paths, 1)), np.zeros(paths)
    for t, later in zip(times, times[1:], strict=False):
        h, z = later - t, np.asarray(solution.z(t, x, extrapolate=True))
        dw = np.sqrt(h) * random.normal(size=z.shape)
        drift, running, noise = jax.device_get(on_paths(t, x, z, dw))
        guess = x + h * drift + noise
        if not np.isfinite(guess).all():
            return Cost(np.inf, np.inf)
        at_guess = on_paths(later, guess, solution.z(later, guess, extrapolate=True), dw)
        later_drift, later_running, _ = jax.device_get(at_guess)
        x = guess + h * (later_drift - drift) / 2
        if not np.isfinite(x).all():
            return Cost(np.inf, np.inf)
        # z·dW has mean zero, and for the best policy it is all of the cost's noise.
        costs += h * (running + later_running) / 2 - np.sum(z * dw, axis=1)
    costs += np.asarray(jax.jit(jax.vmap(terminal))(x))
    return Cost(float(costs.mean()), float(costs.std(ddof=1) / np.sqrt(paths)))


def fine_grid(times: Sequence[float], steps: int) -> np.ndarray:
    """`times`, with each step divided until none is longer than T / `steps` or than its grading."""
    horizon, grid = float(times[-1]), [float(times[0])]
    for end in map(float, times[1:]):
        while (t := grid[-1]) < end:
            longest = min(horizon / steps, max(_GRADING * (horizon - t), _LAST_STEP * horizon))
            pieces = np.ceil((end - t) / longest - 1e-9)
            grid.append(end if pieces <= 1 else t + (end - t) / pieces)
    return np.array(grid)


def _coefficients(process: Any, t: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    if isinstance(process, dbr.Brownian):
        return jnp.asarray(process.drift), jnp.asarray(process.sigma)
    return jnp.asarray(process.drift(t, x)), jnp.asarray(process.sigma(t, x))


def _require_plain_control(equation: dbr.Equation) -> None:
    parts = ("obstacle", "events", "boundary", "jumps", "hessian_driver")
    if part := next((name for name in parts if getattr(equation, name)), None):
        raise dbr.InputError(f"the cost of a policy cannot be measured with `{part}`")
    is_plain = isinstance(equation.process, dbr.Brownian | dbr.Diffusion)
    if not is_plain or equation.driver is None or equation.terminal is None:
        raise dbr.InputError(
            "the cost of a policy needs a Brownian or a Diffusion, a `driver` and a finite horizon"
        )
    t, x0 = jnp.zeros(()), jnp.atleast_1d(jnp.asarray(equation.x0, float))
    sigma = _coefficients(equation.process, t, x0)[1]
    z = jnp.ones(sigma.shape[1] if sigma.ndim == 2 else len(x0))
    if jax.jit(jax.grad(equation.driver, 2))(t, x0, jnp.ones(()), z) != 0:
        raise dbr.InputError("the cost of a policy needs a `driver` that does not depend on y")
