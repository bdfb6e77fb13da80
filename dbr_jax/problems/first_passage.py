"""Where and when a path with one or two states first leaves a domain. There is no horizon."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import integrate, special, stats

from dbr_jax.arguments import validation
from dbr_jax.boundaries import Absorbing
from dbr_jax.equation import Equation, Jumps
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.processes import Brownian, Diffusion

# The Müller–Brown potential is Σ height · exp((x − centre)ᵀ form (x − centre)).
_HEIGHTS = np.array([-200.0, -100.0, -170.0, 15.0])
_CENTRES = np.array([[1.0, 0.0], [0.0, 0.5], [-0.5, 1.5], [-1.0, 1.0]])
_FORMS = np.array(
    [[[-1, 0], [0, -10]], [[-1, 0], [0, -10]], [[-6.5, 5.5], [5.5, -6.5]], [[0.7, 0.3], [0.3, 0.7]]]
)
_WELLS = np.array([[-0.558, 1.441], [0.623, 0.028]])


def escape() -> Benchmark:
    """The chance that a Brownian motion which drifts away ever reaches zero. It is exact."""
    drift, start = 1.0, 0.5
    ruin = Absorbing(lambda x: x[0], 1.0)
    equation = Equation(Brownian(1.0, drift), [start], math.inf, terminal=None, boundary=ruin)
    value = math.exp(-2 * drift * start)
    return Benchmark("escape", equation, "closed form", compute_reference=lambda: value)


def ruin_by_jumps(reserve: float = 5.0) -> Benchmark:
    """The chance of ruin in the Cramér–Lundberg model, with exponential claims. It is exact.

    There is no diffusion, so only a jump leaves the domain and u is discontinuous at its edge.
    """
    reserve = validation.positive_number("reserve", reserve)
    premium, rate, mean_claim = 1.25, 1.0, 1.0
    equation = Equation(
        process=Brownian(0.0, drift=premium),
        x0=[reserve],
        horizon=math.inf,
        terminal=None,
        boundary=Absorbing(lambda x: x[0], 1.0),
        jumps=Jumps(rate, lambda key, t, x: x - mean_claim * jax.random.exponential(key, (1,))),
    )
    with_no_reserve = rate * mean_claim / premium
    value = with_no_reserve * math.exp(-(1 - with_no_reserve) * reserve / mean_claim)
    return Benchmark("ruin_by_jumps", equation, "closed form", compute_reference=lambda: value)


def fixation(population: int = 1000, advantage: float = 0.01) -> Benchmark:
    """The chance that one mutant gene takes over a diploid population, by Kimura's exact formula.

    The noise vanishes at both ends, and x0 is very near one. After cooplab/popgen-notes.
    """
    genes = 2 * validation.whole_number("population", population)
    advantage = validation.positive_number("advantage", advantage)
    equation = Equation(
        process=Diffusion(
            drift=lambda t, x: advantage / 2 * x * (1 - x),
            sigma=lambda t, x: jnp.sqrt(jnp.maximum(x * (1 - x), 0.0) / genes),
        ),
        x0=[1 / genes],
        horizon=math.inf,
        terminal=None,
        boundary=Absorbing(
            lambda x: jnp.stack([x[0], 1 - x[0]]), lambda t, x: jnp.where(x[0] > 0.5, 1.0, 0.0)
        ),
    )
    value = math.expm1(-advantage) / math.expm1(-genes * advantage)
    return Benchmark("fixation", equation, "closed form", compute_reference=lambda: value)


def mueller() -> Benchmark:
    """The committor at the main saddle of the Müller–Brown potential, whose walls are exponential.

    The reference is from a grid, and has four digits. After
    mar1akc/transition_path_theory_FEM_distmesh.
    """
    temperature, radius = 10.0, 0.1

    def potential(x: Array) -> Array:
        offsets = x[None] - _CENTRES
        return jnp.exp(jnp.einsum("ki,kij,kj->k", offsets, _FORMS, offsets)) @ _HEIGHTS

    equation = Equation(
        process=Diffusion(
            lambda t, x: -jax.grad(potential)(x), lambda t, x: math.sqrt(2 * temperature)
        ),
        x0=[-0.82, 0.62],
        horizon=math.inf,
        terminal=None,
        boundary=Absorbing(
            lambda x: jnp.sum((x[None] - _WELLS) ** 2, axis=1) - radius**2,
            lambda t, x: jnp.where(x[0] > 0, 1.0, 0.0),
        ),
    )
    return Benchmark("mueller", equation, "a grid", compute_reference=lambda: 0.3361)


def accumulators() -> Benchmark:
    """The chance that the faster of two independent drifting states is the first to reach one.

    The data jump at the corner. The reference integrates one inverse Gaussian density against the
    other's tail, to eight digits.
    """
    drifts, noise = np.array([1.0, 0.6]), 0.7
    equation = Equation(
        process=Brownian(noise, drifts),
        x0=np.zeros(2),
        horizon=math.inf,
        terminal=None,
        boundary=Absorbing(lambda x: 1 - x, lambda t, x: jnp.where(x[0] > x[1], 1.0, 0.0)),
    )

    def value() -> float:
        faster, slower = (stats.invgauss(noise**2 / drift, scale=noise**-2) for drift in drifts)
        return integrate.quad(lambda t: faster.pdf(t) * slower.sf(t), 0, np.inf)[0]

    return Benchmark("accumulators", equation, "quadrature", compute_reference=value)


def neuron(noise: float = 0.3) -> Benchmark:
    """The mean time until dV = −V dt + noise dW first goes from 0 to 1: by default about 37,000.

    The reference is Siegert's integral, √π ∫ exp(s²) (1 + erf s) ds up to 1 / noise, to eight
    digits.
    """
    noise = validation.positive_number("noise", noise)
    equation = Equation(
        process=Diffusion(lambda t, x: -x, lambda t, x: noise),
        x0=[0.0],
        horizon=math.inf,
        terminal=None,
        driver=lambda t, x, y, z: 1.0,
        boundary=Absorbing(lambda x: 1 - x[0], 0.0),
    )

    def value() -> float:
        return math.sqrt(math.pi) * integrate.quad(lambda s: special.erfcx(-s), 0, 1 / noise)[0]

    return Benchmark("neuron", equation, "quadrature", compute_reference=value)
