"""Derivatives of y0 in an equation's numbers, against closed forms and a tree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small, wave, wave_solution
from jax.scipy.stats import norm

import dbr_jax as dbr
from experiments.harness import parametric

WAVE = {"rate": 0.5, "push": 0.3, "height": 1.0, "level": 2.0, "length": 1.0, "horizon": 1.0}


def assert_right(found, exact, share):
    """Each entry is within `share`, and its bound is neither a gross miss nor useless."""
    for name, slope in exact.items():
        error, size = np.abs(found.grad[name] - slope), np.abs(slope).max()
        assert np.shape(found.grad[name]) == np.shape(found.error[name]) == np.shape(slope), name
        assert np.all(error <= share * size), (name, found.grad[name], slope)
        assert np.all(error <= found.error[name] + 1e-5 * size), (name, error, found.error)
        assert np.all(found.error[name] <= 8 * share * size), (name, found.error[name], slope)


def wave_y0(p):
    return wave_solution(0.0, jnp.array([0.2, 0.1]) * p["length"], **p)


@pytest.mark.core
def test_grad_and_sensitivities_agree_and_a_loop_compiles_once(compilations):
    solve = jax.value_and_grad(lambda p: dbr.solve(wave(**p), small()).y0)
    value, grad = solve(WAVE)
    assert value == pytest.approx(float(wave_y0(WAVE)), rel=1e-3)
    compilations.clear()
    nearby = WAVE | {"rate": 0.499, "height": 1.002, "horizon": 0.999}
    change = sum(float(grad[name]) * (nearby[name] - WAVE[name]) for name in WAVE)
    assert float(solve(nearby)[0]) - float(value) == pytest.approx(change, rel=0.03)
    assert not compilations

    found = dbr.sensitivities(lambda p: wave(**p), WAVE, small())
    assert type(found.solution.y0) is type(found.grad["rate"]) is float
    assert found.grad == pytest.approx(jax.tree.map(float, grad), abs=1e-5)
    assert abs(found.grad["length"]) < 1e-3  # It only changes the unit of x.
    exact = jax.grad(wave_y0)(WAVE)
    assert_right(found, {name: exact[name] for name in WAVE if name != "length"}, 0.02)


@pytest.mark.slow
def test_a_digital_on_correlated_prices():
    params = {"volatility": np.array([0.2, 0.35]), "correlation": 0.4, "strike": 1.6, "horizon": 2}

    def make(p):
        correlation = jnp.array([[1, p["correlation"]], [p["correlation"], 1]])

        def terminal(x):  # The same comparison twice must not count twice.
            return (x[0] / x[1] > p["strike"]) * jnp.where(x[0] / x[1] > p["strike"], 1.0, 5.0)

        process = dbr.GeometricBrownian(0.0, p["volatility"], correlation)
        return dbr.Equation(process, [1.0, 1.0], p["horizon"], terminal)

    def exact(p):
        (first, second), horizon = p["volatility"], p["horizon"]
        variance = (first**2 + second**2 - 2 * p["correlation"] * first * second) * horizon
        return norm.cdf(
            ((second**2 - first**2) * horizon / 2 - jnp.log(p["strike"])) / variance**0.5
        )

    slopes = jax.grad(exact)(jax.tree.map(lambda a: jnp.asarray(a, float), params))
    assert_right(dbr.sensitivities(make, params, small()), slopes, 0.01)


def test_a_call_whose_value_lies_in_a_heavy_tail():
    case = parametric.call()
    params = case.params | {"volatility": 2.0, "horizon": 2.0}
    with pytest.warns(dbr.AccuracyWarning, match="the gradient is about"):
        found = dbr.sensitivities(case.make, params, small())
    assert abs(found.solution.y0 - parametric.call_price(**params)) <= found.solution.error < 2
    for name, slope in parametric.differences(parametric.call_price, params).items():
        assert found.grad[name] == pytest.approx(slope, rel=0.02)


@pytest.mark.slow
def test_jumps_of_the_driver_and_of_an_event():
    params = {
        "edge": 0.3,
        "start": 0.35,
        "date": 0.6,
        "barrier": -0.2,
        "shift": 0.4,
        "horizon": 1.0,
    }

    def make(p):
        event = dbr.Event(
            p["date"], move=lambda x: x - p["shift"], payment=lambda x: x[0] > p["barrier"]
        )
        return dbr.Equation(
            process=dbr.Brownian(1.0),
            x0=0.0,
            horizon=p["horizon"],
            terminal=lambda x: x[0] ** 2 / 4,
            driver=lambda t, x, y, z: (t > p["start"]) * jnp.where(x[0] > p["edge"], 2.0, 0.0),
            events=[event],
        )

    def exact(p):
        def above(start, end, edge):
            t = start + (end - start) * (jnp.arange(400) + 0.5) / 400
            return (end - start) * norm.sf(edge / t**0.5).mean()

        time_above = above(p["start"], p["date"], p["edge"])
        time_above += above(p["date"], p["horizon"], p["edge"] + p["shift"])
        paid = norm.sf(p["barrier"] / p["date"] ** 0.5)
        return 2 * time_above + paid + (p["horizon"] + p["shift"] ** 2) / 4

    assert_right(dbr.sensitivities(make, params, small()), jax.grad(exact)(params), 0.04)


@pytest.mark.slow
def test_a_nonlinear_system():
    """The first component is an HJB equation, and the second reads its y and z."""
    params = {"strength": 0.8, "coupling": 0.5}

    def make(p):
        def driver(t, x, y, z):
            return jnp.stack([-p["strength"] * z[0] @ z[0] / 2, p["coupling"] * (y[0] + z[0, 0])])

        return dbr.Equation(dbr.Brownian(1.0), 0.5, 1.0, lambda x: jnp.append(x**2 / 2, x), driver)

    def exact(p):
        def first(t):
            widening = 1 + p["strength"] * (1 - t)
            mean_u = (0.25 + t) / (2 * widening) + jnp.log(widening) / (2 * p["strength"])
            return mean_u, 0.5 / widening

        second = 0.5 + p["coupling"] * sum(first((jnp.arange(400) + 0.5) / 400)).mean()
        return jnp.stack([first(0.0)[0], second])

    found = dbr.sensitivities(make, params, small(steps=24))
    assert_right(found, jax.jacrev(exact)(params), 0.02)
    jacobian = jax.jacrev(lambda p: dbr.solve(make(p), small(steps=24)).y0)(params)
    np.testing.assert_allclose(jacobian["coupling"], found.grad["coupling"], atol=1e-5)


@pytest.mark.slow
def test_an_american_put():
    case = parametric.american_put()
    found = dbr.sensitivities(case.make, case.params)
    assert_right(found, case.slopes(), 0.01)
    stopped = found.solution.check(0.5, 30.0)
    assert (stopped.u, *stopped.grad) == pytest.approx((10.0, -1.0))


def test_a_check_corrects_a_loaded_solution(solved_wave, tmp_path):
    solved_wave.save(tmp_path / "wave.dbr")
    t, x = 0.3, jnp.array([0.9, -0.4])
    check = dbr.load(tmp_path / "wave.dbr", wave()).check(t, x)
    u, grad = jax.value_and_grad(wave_solution, 1)(t, x)
    assert abs(check.u - u) < check.u_error < 2e-3
    assert np.all(np.abs(check.grad - grad) < check.grad_error)
    assert check.grad_error.shape == (2,) and check.grad_error.max() < 2e-3
    assert solved_wave.check(1.0, x).u == pytest.approx(float(wave_solution(1.0, x)))
    with pytest.raises(dbr.InputError, match="`t` must be a scalar or have shape"):
        solved_wave.check([t, t], jnp.zeros((3, 2)))


@pytest.mark.core
@pytest.mark.slow
def test_nothing_else_has_a_silent_zero():
    def solved(rate):
        return dbr.solve(wave(rate), small())

    reads = (lambda s: s.u(0.5, [0.0, 0.0]), lambda s: s.z0[0], lambda s: s.error)
    for read in reads:
        with pytest.raises(dbr.InputError, match="only `y0` has"):
            jax.grad(lambda rate, read=read: read(solved(rate)))(0.5)
    with pytest.raises(dbr.InputError, match="only `y0` has"):
        jax.jacfwd(lambda rate: solved(rate).error)(0.5)
    with pytest.raises(dbr.InputError, match="first derivatives"):
        jax.grad(jax.grad(lambda rate: solved(rate).y0))(0.5)
    with pytest.raises(dbr.InputError, match="only `solve`"):
        jax.grad(lambda length: dbr.simulate(wave(length=length), 0.5).sum())(1.0)

    def logged(rate):
        solution = solved(rate)
        kept.append(solution)
        assert "status ok" in repr(solution)
        return solution.y0, solution.error

    kept = []
    slope, error = jax.grad(logged, has_aux=True)(0.5)
    assert slope < 0 < error == pytest.approx(kept[0].error)
    assert type(kept[0].y0) is float


@pytest.mark.core
@pytest.mark.parametrize("name", ["rate", "length", "horizon"])
def test_jit_and_vmap_say_what_to_write(name):
    def value(number):
        return dbr.solve(wave(**{name: number}), small()).y0

    for transformed in (jax.jit(value), jax.jit(jax.grad(value))):
        with pytest.raises(dbr.InputError, match="`solve_family`.*loop over them in Python"):
            transformed(1.0)
    with pytest.raises(dbr.InputError, match="`solve_family`.*loop over them in Python"):
        jax.vmap(value)(jnp.ones(2))


def test_a_plain_equation_is_solved_under_jit(solved_wave):
    equation = wave()
    doubled = jax.jit(lambda factor: factor * dbr.solve(equation, small()).y0)(2.0)
    assert doubled == pytest.approx(2 * solved_wave.y0)


def test_a_rule_that_hides_a_parameter_is_refused():
    def value(height):
        @jax.custom_jvp
        def terminal(x):
            return height * x[0]

        terminal.defjvp(lambda x, dx: (terminal(*x), height * dx[0][0]))
        return dbr.solve(dbr.Equation(dbr.Brownian(1.0), 0.0, 1.0, terminal)).y0

    with pytest.raises(dbr.InputError, match="closes over"):
        jax.grad(value)(1.0)
