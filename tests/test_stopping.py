"""American and Bermudan options."""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import REGRESSION
from scipy.stats import norm

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.schemes.levels import Levels
from dbr_jax.storage.solutions import levels_of


def option(spot=36.0, rate=0.06, sign=-1.0, dates=None):
    def payoff(x):
        return jnp.maximum(sign * (x[0] - 40.0), 0.0)

    return dbr.Equation(
        dbr.GeometricBrownian(rate, 0.2),
        x0=spot,
        horizon=1.0,
        terminal=payoff,
        driver=lambda t, x, y, z: -rate * y,
        obstacle=lambda t, x: payoff(x),
        exercise_times=dates,
    )


def european(spot, rate, sign):
    d1 = (np.log(spot / 40) + rate + 0.02) / 0.2
    return sign * (spot * norm.cdf(sign * d1) - 40 * np.exp(-rate) * norm.cdf(sign * (d1 - 0.2)))


FIFTY = np.arange(1, 51) / 50
QUICK = dbr.Config(steps=24, check_paths=2048)


def test_an_american_put_and_its_greeks():
    solution, tree = dbr.solve(option(), REGRESSION), problems.put_greeks(36.0, None)
    bounds = solution.bounds()
    assert solution.y0 == pytest.approx(4.4867, rel=1e-3)
    assert bounds.lower <= solution.y0 <= bounds.upper
    assert bounds.lower - 3 * bounds.lower_se < 4.4867 < bounds.upper + 3 * bounds.upper_se
    assert solution.grad(0, 36.0)[0] == pytest.approx(tree.delta, abs=5e-3)
    assert solution.hessian(0, 36.0)[0, 0] == pytest.approx(tree.gamma, rel=0.05)
    assert solution.exercise(0.5, [30.0, 38.0, 48.0]).tolist() == [True, False, False]


def test_a_bermudan_put_over_a_region():
    solution = dbr.solve(
        dataclasses.replace(option(40.0, dates=FIFTY), region=(35, 45)), REGRESSION
    )
    prices = solution.u(0, [35.5, 36, 40, 44])
    np.testing.assert_allclose(prices, [4.8367, 4.4778, 2.3141, 1.1099], rtol=1e-3)
    assert solution.exercise(0.5, 30.0) and not solution.exercise(0.51, 30.0)


@pytest.mark.parametrize("rate", [0.06, 0.0, -0.03])
def test_more_dates_are_worth_more(rate):
    american = dbr.solve(option(rate=rate), QUICK)
    bermudan = dbr.solve(option(rate=rate, dates=[0.13, 0.7, 0.71]), dbr.Config(check_paths=8192))
    assert american.y0 >= bermudan.y0 - american.error - bermudan.error
    assert bermudan.y0 >= european(36, rate, -1) - bermudan.error
    if rate <= 0:  # Early exercise then never pays.
        assert american.y0 == pytest.approx(european(36, rate, -1), rel=1e-3)
    else:
        assert american.y0 - 0.05 > bermudan.y0 > european(36, rate, -1) + 0.3


def test_a_call_without_dividends_is_european():
    assert dbr.solve(option(sign=1.0), QUICK).y0 == pytest.approx(european(36, 0.06, 1), rel=1e-3)


def test_far_from_the_money():
    assert dbr.solve(option(spot=20.0), QUICK).y0 == 20.0
    assert 0 <= dbr.solve(option(spot=70.0), QUICK).y0 < 5e-3


@pytest.mark.slow
def test_bounds_hold_for_untrained_networks():
    config = dbr.Config(iterations=0, without=("least_squares",))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dbr.AccuracyWarning)
        solution = dbr.solve(option(dates=FIFTY), config)
    bounds = solution.bounds()
    assert bounds.lower - 3 * bounds.lower_se < 4.4778 < bounds.upper + 3 * bounds.upper_se
    assert bounds.upper - bounds.lower > 0.2 and abs(solution.y0 - 4.4778) <= solution.error


def test_a_model_that_is_negative_out_of_the_money_does_not_raise_the_price():
    solution = dbr.solve(option(44.0, dates=FIFTY), REGRESSION)
    levels = levels_of(solution._problem, solution._record)
    lowered = levels.scheme.shifted(levels.params, np.full((len(solution.times), 1), -0.01))
    sweeps = Sweeps(Levels(levels.scheme, levels.plan, lowered))
    sweeps.add_round()
    assert sweeps.fine.lower.mean() == pytest.approx(1.1099, abs=2e-3)


@pytest.mark.slow
def test_a_nonlinear_driver_has_a_price_and_no_bounds():
    """A put's hedge lends, so with a dearer borrowing rate its price does not change."""

    def driver(t, x, y, z):
        return -0.06 * y + 0.04 * jnp.maximum(z[0] / 0.2 - y, 0)

    solution = dbr.solve(dataclasses.replace(option(), driver=driver), QUICK)
    assert solution.y0 == pytest.approx(4.4867, rel=2e-3)
    with pytest.raises(dbr.InputError, match="driver"):
        solution.bounds()


def test_a_singular_correlation_is_valid():
    process = dbr.GeometricBrownian(0.0, 0.2, correlation=np.ones((3, 3)))
    x = dbr.simulate(dbr.Equation(process, [1, 1, 1], 1.0, jnp.sum), 1.0, 4000)
    np.testing.assert_allclose(x[:, 0], x[:, 2], rtol=1e-5)
    assert np.log(x[:, 0]).std() == pytest.approx(0.2, rel=0.05)


@pytest.mark.parametrize(
    ("name", "value", "within"),
    [("tiny_volatility", 0.00061312, 0.02), ("huge_volatility", 99.2035, 1e-3)],
)
def test_an_extreme_volatility(name, value, within):
    solution = dbr.solve(problems.get(name).equation, QUICK)
    bounds = solution.bounds()
    assert solution.y0 == pytest.approx(value, rel=within) and solution.status == "ok"
    assert abs(solution.y0 - value) <= solution.error and bounds.lower < value < bounds.upper


def test_the_best_time_to_stop_without_noise_lies_between_the_dates():
    """The discounted reward 40 exp(−t/2) − 36 exp(−t·2/3) is largest at t = 6 ln 1.2."""
    equation = option(rate=0.5)
    equation = dataclasses.replace(
        equation, process=dbr.GeometricBrownian(-1 / 6, 0.0), horizon=3.0
    )
    solution, value = dbr.solve(equation, QUICK), 40 / 1.2**3 - 36 / 1.2**4
    bounds = solution.bounds()
    assert abs(solution.y0 - value) <= solution.error < 5e-3 * value
    assert bounds.lower <= value <= bounds.upper


def test_the_effect_of_the_dates_is_measured_at_a_concave_kink():
    """A capped put is stopped on first touching 35, which dates miss by O(√h)."""

    def payoff(x):
        return jnp.clip(40.0 - x[0], 0.0, 5.0)

    process = dbr.GeometricBrownian(0.02, 0.2)
    equation = dbr.Equation(process, 39.0, 1.0, payoff, obstacle=lambda t, x: payoff(x))
    depth, ends = np.log(39 / 35) / 0.2, np.linspace(0, 8, 8001)
    alive = norm.pdf(ends - depth) - norm.pdf(ends + depth)
    value = 10 * norm.sf(depth) + np.maximum(40 - 35 * np.exp(0.2 * ends), 0) @ alive / 1000
    solution = dbr.solve(equation, dataclasses.replace(QUICK, steps=32))
    assert abs(solution.y0 - value) <= solution.error < 0.05 * value
    assert solution.y0 == pytest.approx(value, rel=0.01)
    assert solution.bounds().lower < value < solution.bounds().upper
