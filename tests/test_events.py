"""Dividends, coupons, fixings and barriers on dates."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import plan_for, small
from scipy.stats import multivariate_normal, norm

import dbr_jax as dbr
from dbr_jax import problems


def walk(*events, **changes):
    """u is linear in x, so any order of moves and payments has a plain answer."""
    fields = {"terminal": lambda x: x[0], "driver": lambda t, x, y, z: -0.1 * y} | changes
    return dbr.Equation(dbr.Brownian(0.5), 1.0, 1.0, events=events, **fields)


def affine(time, gain=1.0, shift=0.0, share=0.0):
    return dbr.Event(time, lambda x: gain * x + shift, lambda x: share * x[0])


def assert_holds(solution, value, within):
    assert solution.status == "ok" and solution.y0 == pytest.approx(value, rel=within)
    assert abs(solution.y0 - value) <= solution.error + 1e-5 * abs(value)


@pytest.mark.core
def test_events_on_one_date_apply_in_order_and_pay_before_they_move():
    double, add = affine(0.3, gain=2.0, share=0.5), affine(0.3, shift=1.0, share=0.25)
    early, late = np.exp(-0.03), np.exp(-0.1)
    solution = dbr.solve(walk(double, add), small())
    assert_holds(solution, early * (0.5 + 0.5) + late * 3, 1e-4)
    assert_holds(dbr.solve(walk(add, double), small()), early * (0.25 + 1) + late * 4, 1e-4)
    # On its date, u is the value after the events.
    assert solution.u(0.3, 3.0) == pytest.approx(3 * np.exp(-0.07), rel=1e-3)
    assert solution.u(0.299, 1.0) == pytest.approx(1 + 3 * np.exp(-0.07), rel=1e-3)


def test_events_at_both_ends_count():
    events = affine(1.0, gain=3.0, share=1.0), affine(0.0, shift=1.0, share=2.0), affine(1.0)
    solution = dbr.solve(walk(*events), small())
    assert_holds(solution, 2 + np.exp(-0.1) * (2 + 6), 1e-4)
    assert solution.u(1.0, 5.0) == pytest.approx(5.0)


@pytest.mark.slow
def test_a_year_of_daily_events_compiles_as_two_do(compilations):
    days = np.arange(1, 253) / 252
    solution = dbr.solve(walk(*(affine(day, shift=day / 252) for day in days)), small())
    assert_holds(solution, np.exp(-0.1) * (1 + days.mean()), 1e-4)
    assert max(map(compilations.count, compilations)) <= 4  # Once for each shape of its points.


def test_a_papers_scheme_crosses_events():
    config = small(scheme="dbdp1", steps=4, iterations=400)
    solution = dbr.solve(walk(affine(0.3, gain=2.0, share=0.5)), config)
    assert solution.y0 == pytest.approx(0.5 * np.exp(-0.03) + 2 * np.exp(-0.1), rel=0.02)


@pytest.mark.parametrize(
    ("name", "value"), [("cash_dividend", 124.3031), ("escrowed_dividend", 123.6005)]
)
def test_an_american_call_is_stopped_just_before_its_dividend(name, value):
    benchmark = problems.get(name)
    assert benchmark.reference == pytest.approx(value, abs=1e-4)
    solution = dbr.solve(benchmark.equation, dbr.Config(steps=16, check_paths=2048))
    assert_holds(solution, value, 2e-4)
    bounds = solution.bounds()
    assert bounds.lower - 4 * bounds.lower_se < value < bounds.upper + 4 * bounds.upper_se


@pytest.mark.slow
def test_a_barrier_may_move_a_price_to_zero():
    """A digital that pays if the price is below 110 at t = ½ and above 95 at T."""
    equation = dbr.Equation(
        dbr.GeometricBrownian(0.02, 0.2),
        100.0,
        1.0,
        terminal=lambda x: jnp.where(x[0] > 95, 1.0, 0.0),
        events=[dbr.Event(0.5, lambda x: jnp.where(x > 110, 0.0, x))],
    )
    first, second = np.log(1.1) / 0.2, np.log(0.95) / 0.2
    both = multivariate_normal.cdf([first, second], cov=[[0.5, 0.5], [0.5, 1]])
    solution = dbr.solve(equation, small())
    assert_holds(solution, norm.cdf(first / 0.5**0.5) - both, 1e-2)
    assert solution.u(0.75, 0.0) == pytest.approx(0, abs=0.01)


@pytest.mark.slow
def test_an_asian_option_with_a_running_sum():
    fixings = np.array([0.25, 0.5, 0.75, 1.0])
    equation = dbr.Equation(
        dbr.Brownian(jnp.array([1.0, 0.0])),
        [0.0, 0.0],
        1.0,
        terminal=lambda x: jnp.maximum(x[1] - 0.2, 0.0),
        events=[dbr.Event(t, lambda x: x.at[1].add(x[0] / 4)) for t in fixings],
    )
    deviation = np.minimum.outer(fixings, fixings).mean() ** 0.5
    value = deviation * norm.pdf(0.2 / deviation) - 0.2 * norm.sf(0.2 / deviation)
    solution = dbr.solve(equation, small(check_paths=2**17))
    assert_holds(solution, value, 3e-3)
    assert solution.grad(0.0, [0.0, 0.0])[0] == pytest.approx(norm.sf(0.2 / deviation), rel=0.03)


def test_simulate_applies_the_events_up_to_its_time():
    equation = walk(affine(0.3, shift=10.0), affine(0.6, gain=2.0))
    means = [dbr.simulate(equation, t, 4000).mean() for t in (0.29, 0.3, 0.6)]
    np.testing.assert_allclose(means, [1, 11, 22], atol=0.05)


def test_a_file_belongs_to_its_events(tmp_path):
    def equation(time=0.3, shift=1.0, order=1):
        return walk(*[affine(0.3, gain=2.0), affine(time, shift=shift)][::order])

    solution, path = dbr.solve(equation(), small()), tmp_path / "u.dbr"
    solution.save(path)
    loaded = dbr.load(path, equation())
    assert (loaded.y0, loaded.u(0.1, 1.2)) == (solution.y0, solution.u(0.1, 1.2))
    for other in (equation(time=0.31), equation(shift=1.01), equation(order=-1), walk()):
        with pytest.raises(dbr.InputError, match="`events` differs"):
            dbr.load(path, other)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (lambda: [dbr.Event(1.5, jnp.abs)], r"events\[0\]` must lie in \[0, horizon\]"),
        (lambda: [affine(0.5), dbr.Event(-0.1)], r"events\[1\]` must lie"),
        (lambda: [dbr.Event([0.1, 0.2])], "must be one number"),
        (lambda: [dbr.Event(0.5, payment=5.0)], "`payment` must be a function of x"),
        (lambda: dbr.Event(0.5), "must be a list of Event"),
        (lambda: [dbr.Event(0.5, lambda x: jnp.ones(3))], r"move` must return shape \(1,\)"),
        (lambda: [dbr.Event(0.5, None, lambda x: jnp.ones(3))], r"payment` must return a scalar"),
    ],
)
def test_a_bad_event_is_named(events, message):
    with pytest.raises(dbr.InputError, match=message):
        dbr.solve(dataclasses.replace(walk(), events=events()))


def test_an_event_that_is_not_finite_is_named():
    with pytest.raises(dbr.SolverError, match="`move` of the event at t = 0.5"):
        dbr.solve(walk(dbr.Event(0.5, lambda x: jnp.log(x - 1))))


def test_a_window_that_opens_later_gets_times_on_both_sides():
    equation = walk(obstacle=lambda t, x: jnp.where(t >= 0.377, x[0], -10.0))
    plan = plan_for(equation)
    near = np.abs(plan.times - 0.377) < 1e-4
    assert np.sign(plan.times[near] - 0.377).tolist() == [-1, 1] and not plan.regular[near].any()


def test_a_jump_hidden_in_a_step_is_warned_of():
    def step(t, h, x, dw):
        return x + 0.5 * dw - 0.4 * ((t < 0.377) & (t + h >= 0.377))

    process = dbr.Diffusion(lambda t, x: 0.0, lambda t, x: 0.5, step)
    with pytest.warns(dbr.AccuracyWarning, match=r"`step` jumps at t = 0\.377"):
        solution = dbr.solve(dataclasses.replace(walk(), process=process), small())
    assert solution.y0 == pytest.approx(0.6 * np.exp(-0.1), rel=1e-3)
