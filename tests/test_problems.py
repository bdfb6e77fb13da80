"""The catalogue's interface, and every exact solution against its own equation."""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.errors import InputError
from dbr_jax.parts.bind import bind
from dbr_jax.processes import Brownian, Diffusion, Heston, heston_diffusion
from dbr_jax.runtime.programs import program

# Points in the domain, then points on its boundary: random paths would seldom come near it.
AT_CHOSEN_POINTS = {
    "queues": ([[0.1, 0.3, 0.6, 1.0, 3.0]], [[0.0] * 5]),
    "settled_queue": ([[0.2], [3.0]], [[0.0]]),
    "small_ball": ([[0.06, 0.0, 0.02], [0.3, -0.4, 1.0]], [[0.03, 0.0, 0.04]]),
    "double_touch": ([[81.0], [110.0], [123.0]], [[80.0], [125.0]]),
    "autocall": ([[3000.0, 1.0], [4200.0, 1.0]], []),
}
WITH_EXACT = [
    name
    for name in problems.names()
    if problems.get(name).exact is not None and name not in AT_CHOSEN_POINTS
]

SAMPLED = ("surrogate", "lorenz")  # Their noise is too large for differences.
WITH_BATCH = [
    name
    for name in problems.names()
    if problems.get(name).exact_batch is not None
    and "seed" in inspect.signature(getattr(problems, name)).parameters
    and name not in SAMPLED
]


def has_own_paths(benchmark):
    """Whether they have a horizon, and do not depend on u."""
    equation = benchmark.equation
    return equation.terminal is not None and not isinstance(
        equation.process, dbr.Coupled | dbr.Controlled
    )


def build(name, dim):
    if "dim" in inspect.signature(getattr(problems, name)).parameters:
        return problems.get(name, dim=dim)
    return problems.get(name)


def coefficients(process, t, x):
    """The drift and the full σ, from the process's fields and not from the solver's methods."""
    if isinstance(process, Heston):
        process = heston_diffusion(*process.per_asset(len(x) // 2), None)
    if isinstance(process, Diffusion):
        drift, sigma = process.drift(t, x), process.sigma(t, x)
    elif isinstance(process, Brownian):
        drift, sigma = process.drift, process.sigma
    else:
        drift, sigma = x * process.drift, x * process.volatility
        if process.correlation is not None:
            sigma = jnp.diag(sigma) @ np.linalg.cholesky(np.asarray(process.correlation))
    if jnp.ndim(sigma) < 2:
        sigma = jnp.diag(jnp.broadcast_to(sigma, x.shape))
    return jnp.broadcast_to(drift, x.shape), sigma


def residual(equation, u, t, x):
    drift, sigma = coefficients(equation.process, t, x)
    rate, gradient = jax.jacfwd(u, (0, 1))(t, x)
    hessian = jax.jacfwd(jax.jacfwd(u, 1), 1)(t, x)
    total = rate + gradient @ drift + jnp.tensordot(hessian, sigma @ sigma.T, 2) / 2
    if equation.driver is None:
        return total
    return total + equation.driver(t, x, u(t, x), gradient @ sigma)


def points(equation, count=16, spread=1.0):
    """Times before the horizon, and states around x0 that are positive where they must be."""
    rng = np.random.default_rng(0)
    x0 = np.asarray(equation.x0, float)
    noise = spread * rng.standard_normal((count, x0.size))
    signed = isinstance(equation.process, Brownian)
    states = x0 + noise if signed else x0 * np.exp(0.2 * noise)
    return rng.uniform(0, 0.95 * equation.horizon, count), states


def evaluate(function, *batches):
    return program(jax.vmap(function))(*batches)


def assert_solves(benchmark):
    equation, u = benchmark.equation, benchmark.exact
    if isinstance(equation.process, dbr.Controlled):  # A search finds its action only so nearly.
        assert dbr.residual(equation, u) < (
            1e-4 if bind(equation).known_actions is not None else 1e-6
        )
        return
    if bind(equation).extensions:
        assert dbr.residual(equation, u) < (0.03 if equation.jumps else 1e-6)
        return

    def errors(t, x):
        return residual(equation, u, t, x), u(equation.horizon, x) - equation.terminal(x)

    interior, terminal = evaluate(errors, *points(equation))
    np.testing.assert_allclose(interior, 0, atol=1e-7)
    np.testing.assert_allclose(terminal, 0, atol=1e-8)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", WITH_EXACT)
@pytest.mark.slow
def test_exact_solution_solves_its_equation(name, float64):
    assert_solves(build(name, dim=5))


@pytest.mark.parametrize("name", AT_CHOSEN_POINTS)
def test_exact_solution_holds_inside_and_on_the_boundary(name, float64):
    benchmark = problems.get(name)
    equation, u, boundary = benchmark.equation, benchmark.exact, benchmark.equation.boundary
    inside, on_boundary = AT_CHOSEN_POINTS[name]

    def errors(t, x):
        at_end = u(equation.horizon, x) - equation.terminal(x) if equation.terminal else 0.0
        if isinstance(boundary, dbr.Absorbing):
            miss = u(t, x) - (boundary.value(t, x) if callable(boundary.value) else boundary.value)
        else:
            miss = jnp.abs(jax.grad(u, 1)(t, x)).max()
        return residual(equation, u, t, x), at_end, miss

    at_points = program(jax.vmap(errors, (None, 0)))
    for t in min(equation.horizon, 100.0) * np.array([0.3, 0.97]):
        interior, terminal, misses = np.asarray(at_points(t, np.array(inside + on_boundary)))
        np.testing.assert_allclose([interior[: len(inside)], terminal[: len(inside)]], 0, atol=1e-7)
        np.testing.assert_allclose(misses[len(inside) :], 0, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("hjb", {"dim": 1, "strength": 0.2}),
        ("hjb", {"dim": 30, "strength": 50.0}),
        ("degenerate", {"dim": 2}),
        ("long_horizon", {"dim": 1, "horizon": 25.0}),
    ],
)
def test_exact_solution_holds_at_extreme_parameters(name, parameters, float64):
    assert_solves(problems.get(name, **parameters))


@pytest.mark.core
@pytest.mark.parametrize("name", [*WITH_BATCH, "many_well", "funnel"])
def test_batch_solution_solves_its_equation(name, float64):
    benchmark = problems.get(name, dim=3, **({"seed": 1} if name in WITH_BATCH else {}))
    equation, field = benchmark.equation, benchmark.field
    t, h, x = 0.4, 1e-4, points(equation, count=6)[1]
    u, gradient = field(t, x)
    rate = (field(t + h, x)[0] - field(t - h, x)[0]) / (2 * h)
    nearby = x[:, None, None] + h * np.stack([np.eye(3), -np.eye(3)])
    values, gradients = field(t, nearby.reshape(-1, 3))
    slope = -np.diff(values.reshape(-1, 2, 3), axis=1)[:, 0] / (2 * h)
    hessian = -np.diff(gradients.reshape(-1, 2, 3, 3), axis=1)[:, 0] / (2 * h)

    def other_terms(x, u, gradient, hessian):
        drift, sigma = coefficients(equation.process, t, x)
        generator = gradient @ drift + jnp.vdot(hessian, sigma @ sigma.T) / 2
        if equation.hessian_driver is not None:
            added = equation.hessian_driver(t, x, u, gradient @ sigma, hessian)
            return generator + added, equation.terminal(x)
        return generator + equation.driver(t, x, u, gradient @ sigma), equation.terminal(x)

    others, terminal = evaluate(other_terms, x, u, gradient, hessian)
    np.testing.assert_allclose(slope, gradient, atol=1e-6)
    np.testing.assert_allclose(rate + others, 0, atol=1e-5)
    np.testing.assert_allclose(field(1.0, x)[0], terminal, atol=1e-8)
    np.testing.assert_allclose(field(1 - 1e-7, x)[0], terminal, atol=1e-4)


@pytest.mark.parametrize("name", WITH_BATCH)
def test_the_seed_chooses_the_instance(name):
    instances = (problems.get(name, dim=2, seed=seed) for seed in (0, 0, 1))
    first, again, other = (each.field(0.5, [each.equation.x0])[0][0] for each in instances)
    assert first == again != other


@pytest.mark.parametrize("name", ["long_wells", "repelling", "far_target"])
def test_the_cost_of_control_solves_its_equation_on_the_optimal_paths(name, float64):
    benchmark = problems.get(name)
    equation, field = benchmark.equation, benchmark.field
    horizon, random, h = equation.horizon, np.random.default_rng(0), 1e-4
    t = 0.9 * horizon
    (x,), steps = benchmark.sample_states(t, random, 1), h * np.eye(equation.dim)
    values, gradients = field(t, np.vstack([x, x + steps, x - steps]))
    (up, down), (slope_up, slope_down) = np.split(values[1:], 2), np.split(gradients[1:], 2)
    rate = (field(t + h, [x])[0] - field(t - h, [x])[0])[0] / (2 * h)
    drift, sigma = map(np.asarray, coefficients(equation.process, t, x))
    diffusion = np.vdot(slope_up - slope_down, sigma @ sigma.T) / (4 * h)
    driver = equation.driver(t, x, values[0], gradients[0] @ sigma)
    np.testing.assert_allclose((up - down) / (2 * h), gradients[0], rtol=1e-4, atol=1e-4)
    assert rate + gradients[0] @ drift + diffusion == pytest.approx(-driver, abs=1e-4 * abs(rate))
    assert field(horizon, [x])[0][0] == pytest.approx(float(equation.terminal(x)), abs=1e-6)


@pytest.mark.parametrize(
    "name", ["long_wells", "repelling", "far_target", "many_well", "funnel", "clusters"]
)
def test_sampled_states_move_with_the_optimal_drift(name):
    """By Itô's formula for a bounded function of the states."""
    benchmark = problems.get(name)
    equation, random, count = benchmark.equation, np.random.default_rng(0), 20_000
    t, h = 0.5 * equation.horizon, 0.1 * equation.horizon
    before, x, after = (benchmark.sample_states(t + s, random, count) for s in (-h, 0, h))
    x = x[: count // 40]
    gradients = benchmark.field(t, x)[1]

    def drift_and_variance(x, gradient):
        drift, sigma = coefficients(equation.process, t, x)
        control = jax.grad(equation.driver, 3)(t, x, 0.0, gradient @ sigma)
        return drift + sigma @ control, jnp.sum(sigma**2, axis=1)

    drift, variance = map(np.asarray, evaluate(drift_and_variance, x, gradients))
    rates = np.mean(-drift * np.sin(x) - variance * np.cos(x) / 2, axis=1)
    changes = np.mean(np.cos(after) - np.cos(before), axis=1) / (2 * h)
    noise = np.hypot(*(each.std() / len(each) ** 0.5 for each in (rates, changes)))
    assert changes.mean() == pytest.approx(rates.mean(), abs=4 * noise + 0.03 * abs(rates.mean()))


@pytest.mark.parametrize("name", SAMPLED)
def test_a_sampled_solution_starts_from_the_generator_of_its_terminal(name):
    benchmark = problems.get(name, dim=5)
    equation, left = benchmark.equation, 0.002
    x = benchmark.sample_states(0.1, np.random.default_rng(0), 2048)
    assert len(x) == 128
    x = x[:32]

    def euler_step(x):
        def generator(x):
            return residual(equation, lambda t, x: equation.terminal(x), 0.0, x)

        return equation.terminal(x), generator(x), jax.grad(equation.terminal)(x)

    g, rates, slopes = evaluate(euler_step, x)
    values, gradients = benchmark.field(equation.horizon - left, x)
    assert np.linalg.norm((values - g) / left - rates) < 0.05 * np.linalg.norm(rates)
    assert np.linalg.norm(gradients - slopes) < 0.03 * np.linalg.norm(slopes)


def test_field_differentiates_a_closed_form():
    values, gradients = problems.long_horizon(dim=4).field(10.0, np.zeros((3, 4)))
    np.testing.assert_allclose(values, np.full(3, 0.5))
    np.testing.assert_allclose(gradients, np.full((3, 4), 0.125))
    with pytest.raises(InputError, match="'put' has no exact solution"):
        problems.put().field(0.0, [[36.0]])


def test_the_check_rejects_the_front_for_the_authors_equation(float64):
    wrong = dataclasses.replace(problems.example1_authors(5), exact=problems.example1(5).exact)
    with pytest.raises(AssertionError):
        assert_solves(wrong)


@pytest.mark.parametrize("name", [n for n in problems.names() if has_own_paths(problems.get(n))])
def test_functions_are_finite_far_from_x0_in_float32(name):
    benchmark = build(name, dim=50)
    equation = benchmark.equation

    def outputs(t, x):
        y = equation.terminal(x)
        z = jnp.zeros(y.shape + coefficients(equation.process, t, x)[1].shape[1:])
        values = [y, jax.jacrev(equation.terminal)(x)]
        if equation.driver is not None:
            assert equation.driver(t, x, y, z).shape == y.shape
            values += jax.jacrev(equation.driver, (1, 2, 3))(t, x, y, z)
        if benchmark.exact is not None:
            values.append(benchmark.exact(t, x))
        return jnp.concatenate([jnp.ravel(value) for value in values])

    has_logarithms = name in ("storage", "plant")  # Their prices then span as many orders.
    times, states = points(equation, spread=3.0 if has_logarithms else 20.0)
    times[0] = equation.horizon
    with jax.enable_x64(False):
        values = evaluate(outputs, times, states)
    assert benchmark.name == name
    assert np.isfinite(values).all()


@pytest.mark.parametrize("name", ["max_call", "product_put", "put", "bermudan_basket_put"])
def test_options_can_be_exercised_for_their_payoff(name):
    equation = problems.get(name).equation
    x = jnp.asarray(equation.x0) * (1.2 if name == "max_call" else 0.8)
    assert equation.obstacle(0.5, x) == equation.terminal(x) > 0


def test_exercise_dates():
    assert problems.put().equation.exercise_times is None
    np.testing.assert_allclose(problems.put(dates=4).equation.exercise_times, [0.25, 0.5, 0.75, 1])
    np.testing.assert_allclose(problems.max_call().equation.exercise_times, np.arange(1, 10) / 3)


def test_a_reference_is_computed_on_first_use_and_once():
    calls = []
    benchmark = dataclasses.replace(
        problems.heat(), compute_reference=lambda: calls.append(None) or 2.0
    )
    assert not calls
    assert benchmark.reference == benchmark.reference == 2.0
    assert len(calls) == 1


def test_published_values_apply_to_their_own_parameters_only():
    assert problems.default_risk().reference == 57.3
    assert problems.default_risk(dim=10).reference is None
    assert problems.two_rates(dim=10).reference is None
    assert problems.max_call(5, spot=90.0).reference_range == (16.648, 16.640)
    assert problems.max_call(5, spot=95.0).reference_range is None
    assert problems.max_call(3).reference is None
    assert problems.asymmetric_max_call(50).reference_range == (227.386, 228.386)
    assert problems.asymmetric_max_call(3).reference is None


def test_held_out_problems_are_in_the_catalogue():
    assert set(problems.HELD_OUT) < set(WITH_EXACT)


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("hbj", {}, "unknown problem 'hbj'.*example1.*hjb"),
        ("put", {"dim": 3}, "no parameter `dim`; it takes spot, dates"),
        ("example1", {"dim": 0}, "`dim` must be a positive integer"),
        ("heat", {"dim": 2.5}, "`dim`.*found 2.5"),
        ("degenerate", {"dim": 1}, "at least 2"),
        ("hjb", {"strength": 0.0}, "`strength` must be a positive"),
        ("max_call", {"spot": float("nan")}, "`spot`"),
        ("book", {"seed": -1}, "`seed`"),
        ("put", {"dates": 0}, "`dates`"),
        ("lorenz", {"dim": 4}, "at least 5"),
        ("settled_queue", {"drain": 0.0}, "`drain` must be a positive"),
    ],
)
def test_mistakes_are_named(name, parameters, message):
    with pytest.raises(InputError, match=message):
        problems.get(name, **parameters)
