"""Updates, constraints, and obstacles for systems."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.parts.bind import bind
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.crossing import Instant

QUICK = dbr.Config(paths=1024, check_paths=2048)


def assert_holds(solution, value, within):
    assert solution.status == "ok"
    assert np.abs(solution.y0 - np.array(value)).max() <= solution.error < within


@pytest.mark.core
@pytest.mark.slow
def test_all_the_rights_of_a_swing_in_one_solve(tmp_path):
    equation = problems.swing().equation
    solution = dbr.solve(equation, QUICK)
    assert_holds(solution, [5.56042, 10.38534, 14.53846], 0.01)
    totals = solution.paths([0.5], 4000).total
    assert (abs(totals.mean(axis=0) - solution.y0) < 4 * totals.std(axis=0) / 63).all()
    with pytest.raises(dbr.InputError, match="`bounds`.*`update`"):
        solution.bounds()

    solution.save(tmp_path / "swing.dbr")
    np.testing.assert_array_equal(dbr.load(tmp_path / "swing.dbr", equation).y0, solution.y0)
    capped = [
        dataclasses.replace(e, update=lambda x, y, use=e.update: jnp.minimum(use(x, y), 500))
        for e in equation.events
    ]
    with pytest.raises(dbr.InputError, match="`events` differs"):
        dbr.load(tmp_path / "swing.dbr", dataclasses.replace(equation, events=capped))


def test_the_order_of_a_call_and_a_coupon_is_the_users():
    equation = problems.callable_note().equation
    assert_holds(dbr.solve(equation, QUICK), problems.callable_note().reference, 0.005)
    call_first = [
        dbr.Event(
            e.time, update=lambda x, y, late=e.time == 2: jnp.minimum(y + 2.5, 100 + 1e6 * late)
        )
        for e in equation.events
    ]
    solution = dbr.solve(dataclasses.replace(equation, events=call_first), QUICK)
    assert solution.y0 == pytest.approx(99.20, abs=0.01)


@pytest.mark.slow
def test_a_convertible_is_a_game_with_a_constraint():
    solution = dbr.solve(problems.convertible().equation, QUICK)
    assert_holds(solution, 125.9529, 0.06)
    # Called just before a coupon, it pays the accrued interest; just after, there is none.
    assert solution.u(2.4999, 112.0) <= 114 and solution.u(2.5, 112.0) == pytest.approx(112)


@pytest.mark.slow
def test_each_put_of_a_strip_has_its_price_bounds_and_policy():
    strip = problems.put_strip(count=8)
    solution = dbr.solve(strip.equation, QUICK)
    assert_holds(solution, strip.reference, 0.005)
    bounds = solution.bounds()
    assert (bounds.lower - 0.003 < strip.reference).all() and (bounds.upper > bounds.lower).all()
    assert (bounds.upper + 0.003 > strip.reference).all()
    assert solution.exercise(0.5, 80.0).tolist() == [False] * 4 + [True] * 4


def test_the_error_covers_the_loss_of_a_poor_policy():
    config = dbr.Config(steps=12, paths=16, inner_samples=2, without=("gradient_labels",))
    with pytest.warns(dbr.AccuracyWarning):
        solution = dbr.solve(problems.swing().equation, config)
    assert 1e-3 < np.abs(solution.y0 - [5.56042, 10.38534, 14.53846]).max() <= solution.error


@pytest.mark.slow
def test_derivatives_across_an_autocalls_trigger():
    found = dbr.sensitivities(
        lambda p: problems.autocall_by_update(*p).equation, (3500.0, 0.3), QUICK
    )
    assert_holds(found.solution, 83.06247, 0.06)
    np.testing.assert_allclose(found.grad, [0.0172110, -42.6423], rtol=0.02)
    assert (abs(np.subtract(found.grad, [0.0172110, -42.6423])) <= found.error).all()


def test_a_chain_of_switches_is_followed_to_its_end():
    """Only the last mode earns, and each switch leads just one mode on."""
    equation = dbr.Equation(
        dbr.Brownian(1.0),
        0.0,
        1.0,
        terminal=lambda x: jnp.array([0, 0, 0, 10.0]),
        constraint=lambda t, x, y: jnp.maximum(y, jnp.append(y[1:] - 1, y[-1])),
        exercise_times=[0.5],
    )
    np.testing.assert_allclose(dbr.solve(equation, small()).y0, [7, 8, 9, 10], rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        ({"constraint": lambda t, x, y: y + 1}, dbr.InputError, "`constraint` never settles"),
        ({"constraint": lambda t, x, y: y[:2]}, dbr.InputError, r"`constraint`.*\(3,\).*\(2,\)"),
        ({"constraint": lambda t, x, y: y + jnp.nan}, dbr.SolverError, "`constraint`.*non-finite"),
        ({"obstacle": lambda t, x: -1.0}, dbr.InputError, r"`obstacle`.*\(3,\)"),
        (
            {"events": [dbr.Event(0.5, update=lambda x, y: y[0])]},
            dbr.InputError,
            r"update`.*\(3,\)",
        ),
        (
            {"events": [dbr.Event(0.5, update=lambda x, y: y + jnp.log(x[0]))]},
            dbr.SolverError,
            "`update` of the event at t = 0.5",
        ),
    ],
)
def test_a_wrong_decision_is_named(change, kind, message):
    with pytest.raises(kind, match=message):
        dbr.solve(dataclasses.replace(problems.swing().equation, **change))


def test_a_constraint_that_takes_a_maximum_compiles_at_one_point():
    equation = dbr.Equation(
        dbr.Brownian(1.0),
        0.0,
        1.0,
        lambda x: jnp.zeros(3),
        constraint=lambda t, x, y: jnp.maximum(y, y.max() - jnp.exp(x[0])),
    )
    instant = Instant(0.0, may_stop=True)
    decide = program(lambda p, y: p.decide(p.choice(instant, p.x0), y))
    np.testing.assert_allclose(decide(bind(equation), np.array([0, 5.0, 2])), [4, 5, 4])
