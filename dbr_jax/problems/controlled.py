"""Control problems as their users state them: dynamics, a cost, and limits on the action."""

import dataclasses
import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import fft, integrate, optimize

from dbr_jax.equation import Equation
from dbr_jax.errors import InputError
from dbr_jax.problems.benchmark import Benchmark, ValuesAndGradients
from dbr_jax.problems.optimal_control import far_target, long_wells, quadcopter, thrust_direction
from dbr_jax.problems.queueing import queues
from dbr_jax.problems.reference.one_asset_differences import one_asset_value
from dbr_jax.processes import Controlled, Diffusion

_EACH_AXIS = "finite differences along each axis"


def restated(problem: str = "far_target") -> Benchmark:
    """`far_target`, `long_wells`, `quadcopter` or `queues`, with a `Controlled` process."""
    known: dict[str, tuple[Callable[[], Benchmark], Callable[[Equation], Equation]]] = {
        "far_target": (far_target, _steered_to_target),
        "long_wells": (long_wells, _steered_in_wells),
        "quadcopter": (quadcopter, _flown),
        "queues": (queues, _served),
    }
    if problem not in known:
        raise InputError(f"`problem` must be one of {', '.join(known)}, found {problem!r}")
    build, restate = known[problem]
    benchmark = build()
    return dataclasses.replace(benchmark, name="restated", equation=restate(benchmark.equation))


def _steered_to_target(equation: Equation) -> Equation:
    process = Controlled(
        drift=lambda t, x, a: 2 * a,
        sigma=lambda t, x, a: 0.32**0.5,
        cost=lambda t, x, a: a @ a,
        bounds=_unlimited(equation.dim),
    )
    return dataclasses.replace(equation, process=process, driver=None)


def _steered_in_wells(equation: Equation) -> Equation:
    free, driver = equation.process, equation.driver
    assert isinstance(free, Diffusion) and driver is not None
    process = Controlled(
        drift=lambda t, x, a: free.drift(t, x) + a,
        sigma=lambda t, x, a: 1.0,
        cost=lambda t, x, a: driver(t, x, 0.0, jnp.zeros_like(x)) + a @ a / 2,
        bounds=_unlimited(equation.dim),
    )
    return dataclasses.replace(equation, process=process, driver=None)


def _flown(equation: Equation) -> Equation:
    """The action is the thrust, and then the three torques."""
    free = equation.process
    assert isinstance(free, Diffusion)

    def drift(t: Array, x: Array, a: Array) -> Array:
        thrust = a[0] * thrust_direction(x[3:6])
        return free.drift(t, x) + jnp.concatenate([jnp.zeros(6), thrust, a[1:]])

    process = Controlled(drift, lambda t, x, a: 0.2, lambda t, x, a: 2 + a @ a, _unlimited(4))
    return dataclasses.replace(equation, process=process, driver=None)


def _served(equation: Equation) -> Equation:
    process = Controlled(
        drift=lambda t, x, a: -a,
        sigma=lambda t, x, a: 1.0,
        cost=lambda t, x, a: jnp.sum(2 * x + a),
        bounds=(np.zeros(equation.dim), np.full(equation.dim, 2.0)),
    )
    return dataclasses.replace(equation, process=process, driver=lambda t, x, y, z: -0.1 * y)


def regulator(dim: int = 20, noise: float = 0.5) -> Benchmark:
    """Linear-quadratic control of a chain of masses. Their positions have no noise.

    Each action pushes a mass, and drags its position a little.
    """
    masses, horizon = dim // 2, 1.0
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    feedback = np.block([[0 * springs, np.eye(masses)], [springs, -0.3 * np.eye(masses)]])
    gains = np.vstack([0.5 * np.eye(masses), np.eye(masses)])
    sigma = np.repeat([0, noise], masses)
    equation = Equation(
        process=Controlled(
            drift=lambda t, x, a: feedback @ x + gains @ a,
            sigma=lambda t, x, a: sigma,
            cost=lambda t, x, a: x @ x + a @ a,
            bounds=_unlimited(masses),
        ),
        x0=np.concatenate([1 + np.cos(np.arange(masses)) / 2, np.zeros(masses)]),
        horizon=horizon,
        terminal=lambda x: x @ x,
    )

    def rates(_: float, flat: np.ndarray) -> np.ndarray:
        form = flat[1:].reshape(feedback.shape)
        change = (
            form @ feedback + feedback.T @ form + np.eye(len(form)) - form @ gains @ gains.T @ form
        )
        return np.append(sigma**2 @ np.diag(form), change)

    def riccati(t: float, x: np.ndarray) -> ValuesAndGradients:
        start = np.append(0, np.eye(len(feedback)))
        flat = integrate.solve_ivp(rates, (0, horizon - t), start, rtol=1e-9, atol=1e-9).y[:, -1]
        gradients = 2 * x @ flat[1:].reshape(feedback.shape)
        return np.sum(x * gradients, axis=1) / 2 + flat[0], gradients

    return Benchmark("regulator", equation, "Riccati equation", exact_batch=riccati)


def consumption(assets: int = 10) -> Benchmark:
    """Merton's problem with no short sales. The state is wealth, and the utility is 2√c.

    The action is the share of wealth in each asset, and then the share that is consumed each year.
    """
    rate, impatience, power, horizon = 0.02, 0.1, 0.5, 1.0
    premia, loadings = market(assets)

    def drift(t: Array, x: Array, a: Array) -> Array:
        return x * (rate + a[:-1] @ premia - a[-1])

    equation = Equation(
        process=Controlled(
            drift=drift,
            sigma=lambda t, x, a: x[0] * (a[:-1] @ loadings)[None],
            cost=lambda t, x, a: (a[-1] * x[0]) ** power / power,
            bounds=(np.zeros(assets + 1), np.full(assets + 1, np.inf)),
            maximize=True,
        ),
        x0=[1.0],
        horizon=horizon,
        terminal=lambda x: x[0] ** power / power,
        driver=lambda t, x, y, z: -impatience * y,
    )
    weights = best_weights(assets, 1 - power)
    decay = (impatience - power * (rate + weights @ premia / 2)) / (1 - power)

    def exact(t: ArrayLike, x: Array) -> Array:
        annuity = 1 / decay + (1 - 1 / decay) * jnp.exp(-decay * jnp.subtract(horizon, t))
        return annuity ** (1 - power) * x[0] ** power / power

    return Benchmark("consumption", equation, "closed form, after a quadratic programme", exact)


def market(assets: int) -> tuple[np.ndarray, np.ndarray]:
    """The risk premia of `consumption`, and the loadings of its returns on the noises."""
    volatility = np.linspace(0.2, 0.4, assets)
    loadings = volatility[:, None] * np.linalg.cholesky(0.3 + 0.7 * np.eye(assets))
    return volatility * (0.08 + 0.07 * np.cos(np.arange(assets))), loadings


def best_weights(assets: int, risk_aversion: float) -> np.ndarray:
    premia, loadings = market(assets)
    return optimize.nnls(loadings.T, np.linalg.solve(loadings, premia) / risk_aversion)[0]


def bounded_forces(dim: int = 12) -> Benchmark:
    """Forces of at most one, along turned axes, bring a Brownian motion near the origin."""
    axes, start = fft.dct(np.eye(dim), norm="ortho"), np.linspace(-1.5, 2, dim)
    equation = Equation(
        process=Controlled(
            lambda t, x, a: a @ axes,
            lambda t, x, a: 1.0,
            lambda t, x, a: a @ a / 2,
            (-np.ones(dim), np.ones(dim)),
        ),
        x0=start @ axes,
        horizon=1.0,
        terminal=lambda x: jnp.sum((axes @ x) ** 2),
    )

    def least(z: np.ndarray) -> np.ndarray:
        action = np.clip(-z, -1, 1)
        return action * z + action**2 / 2

    return Benchmark(
        "bounded_forces", equation, _EACH_AXIS, compute_reference=lambda: _along_axes(start, least)
    )


def listed_actions(dim: int = 6) -> Benchmark:
    """Two thrusters, along turned axes, are each off or fire either way: nine actions in all."""
    axes = fft.dct(np.eye(dim), norm="ortho")[:2]
    start = np.array([1.0, -0.5])
    price = 0.5
    equation = Equation(
        process=Controlled(
            lambda t, x, a: a @ axes,
            lambda t, x, a: 1.0,
            lambda t, x, a: price * jnp.abs(a).sum(),
            choices=list(itertools.product((-1, 0, 1), repeat=2)),
        ),
        x0=start @ axes,
        horizon=1.0,
        terminal=lambda x: jnp.sum((axes @ x) ** 2),
    )

    def value() -> float:
        return _along_axes(start, lambda z: np.minimum(price - np.abs(z), 0))

    return Benchmark("listed_actions", equation, _EACH_AXIS, compute_reference=value)


def _along_axes(starts: np.ndarray, hamiltonian: Callable[[np.ndarray], np.ndarray]) -> float:
    """The sum of one value for each start, where each state has g = x² and unit noise."""
    line = {"drift": 0.5, "volatility": 1.0, "horizon": 1.0}  # Of its exponential.
    return sum(
        one_asset_value(
            spot=np.exp(x),
            terminal=lambda s: np.log(s) ** 2,
            driver=lambda y, z: hamiltonian(z),
            **line,
        )[0]
        for x in starts
    )


def _unlimited(size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.full(size, -np.inf), np.full(size, np.inf)
