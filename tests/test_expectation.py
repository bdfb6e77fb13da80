import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import linalg, special

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.linear import sobol

FEW = 2**13


def discount(rate):
    return lambda t, x, y, z: -rate * y


def assert_within(found, exact, relative):
    assert found.value.shape == found.error.shape == np.shape(exact)
    assert np.all(np.abs(found.value - np.asarray(exact)) <= found.error)
    assert np.all(found.error <= relative * np.abs(exact))


def digital(p):
    spot, strike, volatility, rate, horizon = p
    process = dbr.GeometricBrownian(rate, volatility)
    return dbr.Equation(process, spot, horizon, lambda x: x[0] > strike, discount(rate))


def digital_formula(p):
    spot, strike, volatility, rate, horizon = p
    lead = jnp.log(spot / strike) + (rate - volatility**2 / 2) * horizon
    return jnp.exp(-rate * horizon) * norm.cdf(lead / volatility / horizon**0.5)


DIGITAL = np.array([100, 115, 0.2, 0.03, 1], np.float32)


@pytest.mark.core
def test_a_digital_has_its_value_and_all_its_slopes_in_either_mode_and_under_jit():
    def value(p):
        return dbr.expectation(digital(p), FEW).value

    assert_within(dbr.expectation(digital(DIGITAL), FEW), digital_formula(DIGITAL), 5e-3)
    exact = jax.grad(digital_formula)(DIGITAL)
    for slopes in (jax.grad(value), jax.jit(jax.jacfwd(value))):
        np.testing.assert_allclose(slopes(DIGITAL), exact, rtol=0.01)
    with pytest.raises(dbr.InputError, match="only first derivatives"):
        jax.jit(jax.hessian(value))(DIGITAL)


@pytest.mark.core
def test_a_ladder_of_scenarios_and_seeds_is_one_program():
    ladder = DIGITAL * np.linspace(0.8, 1.2, 4, dtype=np.float32)[:, None]
    ladder[:, 1] = 115
    found = jax.jit(jax.vmap(lambda p, seed: dbr.expectation(digital(p), FEW, seed=seed)))(
        ladder, np.arange(4)
    )
    assert_within(found, jax.vmap(digital_formula)(ladder), 0.1)
    alone = dbr.expectation(digital(ladder[3]), FEW, seed=3)
    np.testing.assert_allclose(found.value[3], alone.value, rtol=1e-4)
    assert len({float(dbr.expectation(plain(), 64, seed=seed).value) for seed in range(3)}) == 3


def test_each_scramble_is_a_net_and_together_they_are_as_even_as_one_sequence():
    digits, dimensions = 6, 5
    block = sobol.points(sobol.directions(dimensions, digits), jnp.arange(64, dtype=jnp.uint32))
    words = jax.random.bits(jax.random.key(1), (sobol.SCRAMBLES + 1, dimensions), jnp.uint32)
    shares = np.array([sobol.scrambled(block, words, k, digits) for k in range(sobol.SCRAMBLES)])
    for own in shares:
        assert len(np.unique((8 * own[:, :2]).astype(int), axis=0)) == 64
    cells = np.sort((512 * shares.reshape(512, -1)).astype(int), axis=0)
    assert (cells == np.arange(512)[:, None]).all()


def test_a_basket_is_far_more_accurate_than_random_paths_and_its_bound_covers():
    dim, volatility = 24, np.linspace(0.15, 0.35, 24)
    correlation = 0.4 + 0.6 * np.eye(dim)
    process = dbr.GeometricBrownian(0.0, volatility, correlation)
    call = dbr.Equation(
        process, np.ones(dim), 1.0, lambda x: jnp.maximum(jnp.exp(jnp.log(x).mean()) - 1, 0)
    )
    mean, deviation = (
        -np.mean(volatility**2) / 2,
        (volatility @ correlation @ volatility) ** 0.5 / dim,
    )
    exact = math.exp(mean + deviation**2 / 2) * special.ndtr(mean / deviation + deviation)
    exact -= special.ndtr(mean / deviation)
    found = jax.vmap(lambda seed: dbr.expectation(call, FEW, seed=seed))(np.arange(60))
    errors = np.abs(found.value - exact)
    assert np.mean(errors <= found.error) >= 0.92
    assert np.sqrt(np.mean(errors**2)) < 0.1 / FEW**0.5 / 20  # A payoff's deviation is 0.1.


@pytest.mark.slow
def test_a_note_on_a_diffusion_takes_exact_steps_and_agrees_with_its_system_of_modes():
    flags = dbr.expectation(problems.worst_of().equation)
    modes = dbr.expectation(problems.worst_of_by_modes().equation)
    assert_within(flags, 90.144, 2e-3)
    assert abs(modes.value[0] - 90.144) < modes.error[0] and modes.error[2] < modes.error[0] / 10


def test_a_coupled_system_with_sources_and_a_drift_in_the_driver():
    rates, source = np.array([[-1.0, 0.8], [0.5, -0.7]]), np.array([1.0, 2.0])
    equation = dbr.Equation(
        dbr.Brownian(1.0),
        0.2,
        1.0,
        lambda x: x[0] * jnp.array([1.0, 3.0]),
        lambda t, x, y, z: rates @ y + source + 0.5 * z[:, 0],
    )
    flow = linalg.expm(rates)
    exact = 0.7 * flow @ [1, 3] + np.linalg.solve(rates, (flow - np.eye(2)) @ source)
    assert_within(dbr.expectation(equation, FEW), exact, 0.005)


def test_a_constant_source_is_exact_in_one_long_step():
    equation = dbr.Equation(dbr.Brownian(1.0), 0.0, 30.0, lambda x: 0.0, lambda t, x, y, z: 2 - y)
    assert_within(dbr.expectation(equation, 64), 2.0, 1e-5)


@pytest.mark.slow
def test_a_volatility_that_is_high_for_one_day_is_not_missed():
    sigma = lambda t, x: jnp.where(jnp.abs(t - 0.4035) < 1 / 730, 19.0, 1.0)  # noqa: E731
    equation = dbr.Equation(dbr.Diffusion(lambda t, x: 0.0, sigma), 0.0, 1.0, lambda x: x @ x)
    found = dbr.expectation(equation)
    assert abs(found.value - (1 + 360 / 365)) < found.error


def test_a_process_is_not_taken_for_exact_because_it_looks_so_near_stand_ins():
    def value(x0):
        process = dbr.Diffusion(lambda t, x: -jnp.maximum(x - 50, 0), lambda t, x: 0.0)
        return dbr.expectation(dbr.Equation(process, x0, 3.0, lambda x: x[0]), 64)

    assert_within(jax.jit(value)(150.0), 50 + 100 * math.exp(-3), 0.01)


@pytest.mark.slow
def test_heston_takes_the_same_steps_when_its_numbers_are_traced():
    def value(p):
        process = dbr.Heston(*p[1:])
        call = dbr.Equation(process, [1.0, p[0]], 1.0, lambda x: jnp.maximum(x[0] - 1, 0))
        return dbr.expectation(call, 256, steps=4).value

    p = np.array([0.04, 0.03, 1.5, 0.05, 0.7, -0.7], np.float32)
    np.testing.assert_allclose(jax.jit(value)(p), value(p), rtol=1e-4)


def test_jumps_give_mertons_price():
    found = dbr.expectation(problems.merton_call().equation)
    assert_within(found, 4.391246, 0.03)


@pytest.mark.slow
def test_too_many_jumps_for_the_steps_leave_no_bound():
    jumps = dbr.Jumps(500.0, lambda key, t, x: x + 1)
    equation = dbr.Equation(dbr.Brownian(0.0), 0.0, 1.0, lambda x: x[0], jumps=jumps)
    assert dbr.expectation(equation, 64, steps=8).error == np.inf


@pytest.mark.slow
def test_a_reflecting_edge_with_a_flux():
    edge = dbr.Reflecting(lambda x: x[0], lambda t, x, y: -y)
    equation = dbr.Equation(dbr.Brownian(1.0), 0.3, 1.0, lambda x: 1.0, boundary=edge)
    near = 0.3 / 2**0.5
    exact = special.erf(near) + np.exp(-(near**2)) * special.erfcx(near + 0.5**0.5)
    assert_within(dbr.expectation(equation, FEW), exact, 0.02)


def knock_out(p):
    spot, barrier, volatility = p
    edge = dbr.Absorbing(lambda x: x[0] - barrier, 0.25)
    return dbr.Equation(dbr.Brownian(volatility), spot, 1.0, lambda x: 1.0, boundary=edge)


@pytest.mark.slow
def test_a_barrier_has_its_slopes_and_a_scenario_beyond_it_has_the_rebate():
    def exact(p):
        return 0.25 + 0.75 * (2 * norm.cdf((p[0] - p[1]) / p[2]) - 1)

    p = np.array([1.0, 0.4, 0.8], np.float32)
    both = jax.jit(jax.value_and_grad(lambda p: dbr.expectation(knock_out(p)).value))
    np.testing.assert_allclose(np.hstack(both(p)), np.hstack(jax.value_and_grad(exact)(p)), 0.01)
    assert both(np.array([0.3, 0.4, 0.8], np.float32))[0] == 0.25


def test_a_huge_payoff_beyond_all_paths_is_in_the_bound():
    def terminal(x):
        return jnp.abs(x[0]) + 1e7 * (x[0] < -5)

    found = dbr.expectation(dbr.Equation(dbr.Brownian(1.0), 0.0, 1.0, terminal), FEW)
    assert_within(found, (2 / np.pi) ** 0.5 + 1e7 * special.ndtr(-5), 3)


def test_a_payoff_that_no_path_finds_is_not_called_certain():
    found = dbr.expectation(dbr.Equation(dbr.Brownian(1.0), 0.0, 1.0, lambda x: 7 * (x[0] > 5.5)))
    assert found.value == 0 and 7 * special.ndtr(-5.5) < found.error < 1e-3


def test_a_payoff_of_the_path_reads_it_after_the_events_at_plain_or_traced_times():
    def value(times, date):
        payoff = dbr.PathPayoff(times, lambda path: path[:, 0] ** 2)
        events = [dbr.Event(date, lambda x: x + 2)]
        equation = dbr.Equation(dbr.Brownian(1.0), 0.0, 1.0, payoff, discount(0.1), events=events)
        return dbr.expectation(equation, FEW)

    times = np.array([1.0, 0.25, 0.5], np.float32)
    exact = math.exp(-0.1) * np.array([5, 0.25, 4.5])
    assert_within(value(times, 0.5), exact, 0.01)
    assert_within(jax.jit(value)(times, 0.5), exact, 0.01)
    assert np.isnan(jax.jit(value)(times, 1.5).value).all()


@pytest.mark.slow
def test_a_barrier_that_a_long_loop_watches_has_its_slope():
    def value(level):
        def survives(path):
            return jax.lax.scan(lambda alive, x: (alive * (x[0] > level), None), 1.0, path)[0]

        payoff = dbr.PathPayoff(np.arange(1, 51) / 50, survives)
        return dbr.expectation(dbr.Equation(dbr.Brownian(1.0), 0.0, 1.0, payoff)).value

    shifted = 0.7 + 0.5826 / 50**0.5  # Broadie, Glasserman and Kou 1997.
    np.testing.assert_allclose(jax.grad(value)(-0.7), -2 * norm.pdf(shifted), rtol=0.03)


@pytest.mark.slow
def test_an_autocall_has_its_delta_and_a_range_accrual_too():
    note = problems.autocall()

    def value(spot):
        return dbr.expectation(dataclasses.replace(note.equation, x0=[spot, 1.0]), FEW).value

    exact = jax.grad(lambda spot: note.exact(0.0, jnp.array([spot, 1.0])))(3500.0)
    np.testing.assert_allclose(jax.grad(value)(3500.0), exact, rtol=0.01)

    def accrual(level):
        above = lambda t, x, y, z: x[0] > level  # noqa: E731
        equation = dbr.Equation(dbr.Brownian(1.0), 0.0, 1.0, lambda x: 0.0, above)
        return dbr.expectation(equation, FEW, steps=32).value

    exact = -4 * (norm.pdf(0.5) - 0.5 * norm.cdf(-0.5)) / 2
    np.testing.assert_allclose(jax.grad(accrual)(0.5), exact, rtol=0.03)


def plain(**parts):
    given = {"process": dbr.Brownian(1.0), "x0": [0.0, 0.0], "horizon": 1.0, "terminal": jnp.sum}
    return dbr.Equation(**given | parts)


@pytest.mark.parametrize(
    "parts, message",
    [
        (lambda p: {"terminal": lambda x: jnp.argmax(x + p)}, "`terminal` jumps in x"),
        (
            lambda p: {"process": dbr.Diffusion(lambda t, x: 0, lambda t, x: p + (x > 0))},
            "`sigma` jumps in x",
        ),
        (lambda p: {"driver": lambda t, x, y, z: t > p}, "`driver` jumps in t"),
    ],
)
def test_a_jump_that_a_derivative_cannot_see_is_refused_or_not_a_number(parts, message):
    slope = jax.grad(lambda p: dbr.expectation(plain(**parts(p)), 64).value)
    with pytest.raises(dbr.InputError, match=message):
        slope(0.5)
    if "terminal" in message:
        assert np.isnan(jax.jit(slope)(0.5))


@pytest.mark.core
@pytest.mark.parametrize(
    "parts, name",
    [
        ({"driver": lambda t, x, y, z: y**2}, "`driver`"),
        ({"driver": lambda t, x, y, z: y * z[0]}, "`driver`"),
        ({"driver": lambda t, x, y, z: jnp.sign(y)}, "`driver`"),
        ({"driver": lambda t, x, y, z: jnp.maximum(y - 1e6, 0)}, "`driver`"),
        ({"horizon": math.inf, "terminal": None, "driver": lambda t, x, y, z: -y}, "`horizon`"),
        ({"obstacle": lambda t, x: x[0]}, "`obstacle`"),
        ({"events": [dbr.Event(0.5, update=lambda x, y: jnp.minimum(y, 1))]}, "`update`"),
        ({"boundary": dbr.Reflecting(lambda x: x[0] + 1, lambda t, x, y: -(y**4))}, "`flux`"),
        ({"process": dbr.Coupled(lambda t, x, y, z: y, lambda t, x, y: 1.0)}, "Coupled"),
    ],
)
def test_a_nonlinear_part_is_named(parts, name):
    with pytest.raises(dbr.InputError, match=f"{name}.*Call `solve`"):
        dbr.expectation(plain(**parts))


def test_bad_input_is_named():
    for arguments in ({"paths": 0}, {"paths": 2**40}, {"steps": 1.5}, {"seed": -1}):
        with pytest.raises(dbr.InputError, match=f"`{next(iter(arguments))}`"):
            dbr.expectation(plain(), **arguments)
    with pytest.raises(dbr.InputError, match="`times` of a PathPayoff"):
        dbr.expectation(plain(terminal=dbr.PathPayoff([2.0], jnp.sum)))
    with pytest.raises(dbr.InputError, match="only `expectation` takes a PathPayoff"):
        dbr.solve(plain(terminal=dbr.PathPayoff([1.0], jnp.sum)))
    with pytest.raises(dbr.SolverError, match="`terminal`"):
        dbr.expectation(plain(terminal=lambda x: jnp.log(x[0])), 64)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_paths_and_the_program_lowers_for_cuda():
    def needed(paths):
        slopes = jax.jit(jax.grad(lambda p: dbr.expectation(digital(p), paths).value))
        slopes.trace(DIGITAL).lower(lowering_platforms=("cuda",))
        return slopes.lower(DIGITAL).compile().memory_analysis().temp_size_in_bytes

    assert needed(2**24) < 1.2 * needed(2**16)


@pytest.mark.slow
def test_a_target_redemption_forward_and_a_smile_with_the_defaults():
    tarf, smile = problems.tarf(), problems.smile()
    assert dbr.expectation(tarf.equation).value == pytest.approx(tarf.reference, rel=2e-3)
    found, exact = dbr.expectation(smile.equation), np.array(smile.reference)
    assert np.mean(np.abs(found.value / exact - 1)) < 0.01
    assert np.mean(np.abs(found.value - exact) <= found.error) > 0.9


@pytest.mark.slow
def test_the_deltas_of_a_note_on_the_worst_of_four():
    deltas = jax.grad(lambda x: dbr.expectation(problems.worst_of_by_modes(x).equation).value[0])
    exact = np.array([0.123, 0.224, 0.260, 0.069])
    assert np.linalg.norm(deltas(jnp.full(4, 100.0)) - exact) < 0.02 * np.linalg.norm(exact)
