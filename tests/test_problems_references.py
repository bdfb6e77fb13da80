"""The catalogue's reference values against figures that were computed separately."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

from dbr_jax import problems
from dbr_jax.problems.lognormal_basket import unlike_basket
from dbr_jax.problems.reference.binomial_tree import tree_put
from dbr_jax.problems.reference.one_asset_differences import one_asset_value
from dbr_jax.problems.reference.radial_differences import radial_value
from dbr_jax.problems.reference.two_rates import CallSpread
from dbr_jax.problems.reference.withdrawals import Guarantee, guarantee_value
from dbr_jax.runtime.programs import program


def call_spread(benchmark, **terms):
    equation = benchmark.equation
    return CallSpread(
        dim=len(equation.x0),
        spot=float(equation.x0[0]),
        volatility=float(equation.process.volatility),
        horizon=equation.horizon,
        **terms,
    )


@pytest.mark.parametrize(
    ("name", "parameters", "expected"),
    [
        ("hjb", {"dim": 100}, 4.590162),
        ("hjb", {"dim": 100, "strength": 10.0}, 4.492929),
        ("hjb", {"dim": 100, "strength": 20.0}, 4.367139),
        ("hjb", {"dim": 100, "strength": 50.0}, 3.724176),
        ("hjb", {"dim": 1_000}, 6.906255),
        ("hjb", {"dim": 10_000}, 9.210190),
        ("example1", {"dim": 100}, 0.5),
        ("example1_authors", {"dim": 50}, 0.576700),
        ("example1_authors", {"dim": 80}, 0.561926),
        ("example1_authors", {"dim": 100}, 0.555760),
        ("example1_authors", {"dim": 200}, 0.539909),
        ("example2", {"dim": 1}, 1.377583),
        ("example2", {"dim": 2}, 0.570737),
        ("example2", {"dim": 8}, 1.160317),
        ("example2", {"dim": 15}, -0.452413),
        ("example2", {"dim": 20}, 0.259041),
    ],
)
def test_reference_and_exact_solution_agree_with_known_figures(name, parameters, expected):
    benchmark = problems.get(name, **parameters)
    assert benchmark.reference == pytest.approx(expected, abs=1e-6)
    exact = program(benchmark.exact)
    at_x0 = exact(0.0, jnp.asarray(benchmark.equation.x0))
    assert float(at_x0) == pytest.approx(expected, abs=5e-6)


@pytest.mark.parametrize(
    ("name", "dim", "expected"),
    [
        ("allen_cahn", 10, 0.316513),
        ("allen_cahn", 100, 0.052781),
        ("allen_cahn", 1_000, 0.0055889),
        ("sine_gordon", 10, 0.322926),
        ("sine_gordon", 100, 0.052809),
        ("sine_gordon", 1_000, 0.0055889),
        ("system", 10, (0.476205, 2.457258)),
        ("system", 100, (0.218948, 4.677535)),
    ],
)
def test_radial_references(name, dim, expected):
    assert problems.get(name, dim=dim).reference == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["allen_cahn", "sine_gordon", "system"])
def test_radial_references_belong_to_the_stated_equations(name):
    benchmark = problems.get(name, dim=3)
    equation = benchmark.equation
    terminal = jax.jit(jax.vmap(lambda r: equation.terminal(r * jnp.eye(3)[0]), out_axes=-1))
    driver = jax.jit(jax.vmap(lambda y: equation.driver(0.0, None, y, None), -1, -1))
    value = radial_value(
        3,
        equation.horizon,
        lambda square: np.asarray(terminal(np.sqrt(square)), float),
        lambda u: np.asarray(driver(u)),
    )
    np.testing.assert_allclose(value, benchmark.reference, rtol=1e-5)


def test_two_rates_on_one_asset():
    benchmark = problems.two_rates_one_asset()
    assert benchmark.reference == pytest.approx(2.95845, abs=1e-5)
    assert benchmark.reference_z0 == pytest.approx((0.5532,), abs=1e-4)

    # The same figure must follow from the functions that the solver is given.
    equation = benchmark.equation
    terminal = jax.jit(jnp.vectorize(lambda x: equation.terminal(x[None])))
    driver = jax.jit(jax.vmap(lambda y, z: equation.driver(0.0, None, y, z[None])))
    value, _ = one_asset_value(
        spot=float(equation.x0[0]),
        drift=float(equation.process.drift),
        volatility=float(equation.process.volatility),
        horizon=equation.horizon,
        terminal=lambda x: np.array(terminal(x), float),
        driver=lambda y, z: np.asarray(driver(y, z)),
    )
    assert value == pytest.approx(2.95845, abs=1e-5)


def test_the_linear_price_bounds_two_rates_from_below():
    benchmark = problems.two_rates()
    normal = np.linspace(-1.0, 8.0, 20_001)
    best = 100 * np.exp(0.04 * 0.5 + 0.2 * 0.5**0.5 * normal)
    payoff = jax.jit(jax.vmap(benchmark.equation.terminal))(np.outer(best, [1.0, 0.5]))
    price = np.exp(-0.03) * integrate.trapezoid(np.asarray(payoff), special.ndtr(normal) ** 100)
    assert price == pytest.approx(21.0932, abs=1e-4)
    assert price < benchmark.reference_range[0]
    spread = call_spread(benchmark, lending=0.04, borrowing=0.06, strikes=(120, 150))
    assert spread.linear_price(0.06) == pytest.approx(price, abs=1e-4)


def test_the_bracket_holds_the_finite_difference_price_on_one_asset():
    benchmark = problems.two_rates_one_asset()
    spread = call_spread(benchmark, lending=0.01, borrowing=0.06, strikes=(95, 105))
    bracket = spread.bracket(paths=10_000, steps=32)
    assert bracket.lower < benchmark.reference < bracket.upper < bracket.lower + 0.04


def test_the_published_two_rates_price_lies_above_the_upper_bound():
    benchmark = problems.two_rates()
    spread = call_spread(benchmark, lending=0.04, borrowing=0.06, strikes=(120, 150))
    bracket = spread.bracket(paths=800, steps=24)
    assert benchmark.reference == 21.299 > bracket.upper + 20 * bracket.upper_error
    assert benchmark.reference_range == pytest.approx((bracket.lower, bracket.upper), abs=0.01)


@pytest.mark.parametrize(("y", "intensity"), [(40.0, 0.2), (60.0, 0.11), (80.0, 0.02)])
def test_default_intensity(y, intensity):
    value = problems.default_risk().equation.driver(0.0, None, y, None)
    assert float(value) == pytest.approx(-(intensity / 3 + 0.02) * y, rel=1e-5)


@pytest.mark.parametrize(
    ("dim", "expected"),
    [(1, 0.060903), (5, 0.107376), (10, 0.129967), (20, 0.151079), (40, 0.168020)],
)
def test_product_put(dim, expected):
    assert problems.product_put(dim).reference == pytest.approx(expected, rel=5e-5)


@pytest.mark.parametrize(
    ("spot", "bermudan", "american"),
    [
        (35.5, 4.8367, 4.8461),
        (36.0, 4.4778, 4.4867),
        (36.5, 4.1406, 4.1490),
        (40.0, 2.3141, 2.3196),
        (44.0, 1.1099, 1.1130),
    ],
)
def test_put(spot, bermudan, american):
    assert problems.put(spot, dates=50).reference == pytest.approx(bermudan, abs=1e-4)
    assert problems.put(spot).reference == pytest.approx(american, abs=1e-4)


@pytest.mark.parametrize("dates", [None, 50])
def test_tree_greeks_match_differences_of_prices(dates):
    low, middle, high = (problems.put_greeks(spot, dates) for spot in (35.5, 36.0, 36.5))
    assert middle.delta == pytest.approx(high.price - low.price, abs=1e-3)
    assert middle.gamma == pytest.approx(high.delta - low.delta, rel=0.01)
    assert problems.put(36.0, dates).reference_z0 == pytest.approx((7.2 * middle.delta,))


def test_basket_puts_are_ordered_and_the_tree_meets_put_call_parity():
    basket = unlike_basket(5, rate=0.05)
    european = tree_put(
        spot=basket.spot,
        strike=100.0,
        rate=0.05,
        drift=basket.drift,
        volatility=basket.volatility,
        horizon=1.0,
        exercise_times=(),
    )
    forward = np.exp(-0.05) * (basket.spot * np.exp(basket.drift) - 100)
    assert european.price + forward == pytest.approx(problems.kinked_terminal(5).reference, 1e-4)

    # Early exercise must be worth more than the accuracy that a solver is held to.
    assert problems.geometric_basket_put(5).reference > 1.01 * (
        problems.bermudan_basket_put(5).reference
    )


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("long_wells", 28.2291),
        ("repelling", 108.2646),
        ("far_target", -401.8822),
        ("many_well", -164.695675),
        ("queues", 5 * 14.7315),
        ("settled_queue", 0.5),
        ("small_ball", 0.06527104),
        ("fast_reversion", 1.0),
        ("power_spikes", 5.883827),
        ("autocall", 83.06247),
        ("perpetual_put", 23.2147),
        ("double_touch", 1.9875573e-4),
    ],
)
def test_references_by_reduction(name, expected):
    assert problems.get(name).reference == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["funnel", "clusters", "rare_digital"])
def test_the_field_gives_the_value_that_is_known_by_construction(name):
    benchmark = problems.get(name)
    (value,), _ = benchmark.field(0.0, [benchmark.equation.x0])
    assert value == pytest.approx(benchmark.reference, rel=1e-5, abs=1e-12)


def test_the_quadcopter_has_no_reference():
    assert problems.quadcopter().reference is None


def test_the_autocall_joins_across_its_date_and_has_the_known_delta():
    benchmark = problems.autocall()
    (event,), x = benchmark.equation.events, jnp.array([[3500.0, 1.0], [4400.0, 1.0]])
    u = program(jax.vmap(benchmark.exact, (None, 0)))
    paid, moved = jax.jit(jax.vmap(lambda x: (event.payment(x), event.move(x))))(x)
    np.testing.assert_allclose(u(1 - 1e-5, x), paid + u(1.0, moved), rtol=1e-4)
    assert benchmark.field(0.0, x[:1])[1][0, 0] == pytest.approx(0.0172110, rel=1e-4)


def test_the_worst_of_note_by_simulation_of_its_events():
    benchmark, random, paths = problems.worst_of(), np.random.default_rng(0), 100_000
    equation, x0 = benchmark.equation, np.asarray(benchmark.equation.x0)
    loadings = np.asarray(equation.process.sigma(0.0, x0))[:4] / 100
    growth = np.asarray(equation.process.drift(0.0, x0))[:4] / 100 - np.sum(loadings**2, 1) / 2
    noise = random.normal(size=(paths, 8, 4)) @ loadings.T
    returns = np.pad(np.exp(growth / 4 + noise / 2), [(0, 0), (0, 0), (0, 3)], constant_values=1)

    def discounted(returns):
        x, total = x0, 0.0
        for event, quarter in zip(equation.events, returns, strict=True):
            total += np.exp(-0.03 * event.time) * event.payment(x * quarter)
            x = event.move(x * quarter)
        return total + np.exp(-0.06) * equation.terminal(x)

    values = np.asarray(jax.jit(jax.vmap(discounted))(returns), float)
    assert values.mean() == pytest.approx(benchmark.reference, abs=3 * values.std() / paths**0.5)


def test_the_grid_of_puts_holds_the_monthly_put_at_its_centre():
    terms = {"spot": 100.0, "rate": 0.05, "drift": 0.05, "horizon": 1.0, "steps": 1200}
    benchmark = problems.put_grid()
    dates = benchmark.equation.exercise_times
    centre, corner = (
        tree_put(strike=strike, volatility=volatility, exercise_times=dates, **terms).price
        for strike, volatility in ((100.0, 0.25), (80.0, 0.35))
    )
    assert (centre, corner) == pytest.approx((benchmark.reference, 3.868), abs=2e-3)


@pytest.mark.parametrize(
    ("name", "expected", "within"),
    [
        ("least_time", 1.85967, 1e-5),  # By a search over the time of the switch.
        ("dividend_rate", 7.479030, 1e-6),
        ("lockdown", 0.7748, 1e-4),  # By a search over whole days.
    ],
)
def test_references_of_controls_with_few_states(name, expected, within):
    assert problems.get(name).reference == pytest.approx(expected, abs=within)


def test_a_guarantee_on_an_account_that_drains_is_a_plain_annuity():
    terms = Guarantee(100.0, horizon=10.0, rate=0.05, fee=0.3, volatility=0.2, penalty=0.5, haste=2)
    assert guarantee_value(terms, steps=10) == pytest.approx(-200 * np.expm1(-0.5), abs=0.02)
