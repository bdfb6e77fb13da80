"""Derivatives in an equation's numbers, and families, on a lattice."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import manufactured
import numpy as np
import pytest
from jax.scipy.stats import norm
from test_combinations import SOLVED

import dbr_jax as dbr
from dbr_jax.lattice import adjoint, derivatives
from dbr_jax.problems import term_structures

PUT = {"spot": 100.0, "strike": 105.0, "volatility": 0.2, "rate": 0.05, "horizon": 1.0}


def put(p):
    return dbr.Equation(
        dbr.GeometricBrownian(p["rate"], p["volatility"]),
        p["spot"],
        p["horizon"],
        lambda x: jnp.maximum(p["strike"] - x[0], 0),
        lambda t, x, y, z: -p["rate"] * y,
    )


def put_value(p):
    deviation = p["volatility"] * p["horizon"] ** 0.5
    strike = p["strike"] * jnp.exp(-p["rate"] * p["horizon"])
    below = jnp.log(strike / p["spot"]) / deviation - deviation / 2
    return strike * norm.cdf(below + deviation) - p["spot"] * norm.cdf(below)


def ruin(p):
    """The chance of ever falling to a level, which is itself one of the numbers."""
    face = dbr.Absorbing(lambda x: x[0] - p["level"], 1.0)
    return dbr.Equation(dbr.Brownian(p["noise"], p["drift"]), 1.0, math.inf, None, boundary=face)


def ruin_value(p):
    return jnp.exp(-2 * p["drift"] * (1 - p["level"]) / p["noise"] ** 2)


CASES = {
    "put": (put, put_value, PUT),
    "ruin": (ruin, ruin_value, {"level": 0.3, "noise": 0.9, "drift": 0.6}),
}


@pytest.fixture
def adjoints(monkeypatch):
    calls, original = [], adjoint.slopes
    monkeypatch.setattr(adjoint, "slopes", lambda *given: calls.append(1) or original(*given))
    return calls


@pytest.mark.parametrize("by_adjoint", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_derivatives_are_within_their_bounds(name, by_adjoint, adjoints, monkeypatch):
    make, value, numbers = CASES[name]
    if by_adjoint:  # As if differences were dear.
        monkeypatch.setattr(derivatives, "_FOR_ADJOINT", -np.inf)
    found = dbr.sensitivities(make, numbers)
    assert found.solution.config.scheme == "lattice" and bool(adjoints) == by_adjoint
    for key, exact in jax.grad(value)(numbers).items():
        assert abs(found.grad[key] - exact) <= found.error[key] < 5e-3 * abs(exact), key


@pytest.mark.slow
@pytest.mark.parametrize("parts", SOLVED)
def test_the_adjoint_agrees_with_differences_for_all_parts(parts, monkeypatch):
    equation = manufactured.equation(parts.split())

    def make(source):
        def driver(t, x, y, z):
            return equation.driver(t, x, y, z) + source * jnp.exp(-(x[0] ** 2))

        return dataclasses.replace(equation, driver=driver)

    below, above = (dbr.solve(make(source)).y0 for source in (0.05, 0.15))
    monkeypatch.setattr(derivatives, "_FOR_ADJOINT", -np.inf)
    monkeypatch.setattr(derivatives, "_AGREES", np.inf)
    np.testing.assert_allclose(dbr.sensitivities(make, 0.1).grad, (above - below) / 0.1, rtol=0.02)


@pytest.mark.slow
def test_the_vegas_of_a_table_of_volatilities(adjoints):
    def y0(table):
        return dbr.solve(term_structures.put_on_table(table)).y0

    vegas = jax.grad(y0)(jnp.asarray(term_structures.skewed_table()))
    for place, vega in term_structures.VEGAS.items():
        assert vegas[place] == pytest.approx(vega, rel=0.01)
    assert adjoints


@pytest.mark.slow
def test_a_family_of_puts_and_its_vega(tmp_path):
    low, high = {"volatility": 0.1, "strike": 80.0}, {"volatility": 0.5, "strike": 120.0}
    family = dbr.solve_family(lambda p: put(PUT | p), low, high)
    random = np.random.default_rng(0)
    drawn = {key: random.uniform(low[key], high[key], 200) for key in low}
    errors = np.abs(family.y0(drawn) - put_value(PUT | drawn))
    assert family.config.scheme == "lattice" and np.quantile(errors, 0.95) < min(family.error, 6e-4)
    found, exact = (jax.vmap(jax.grad(f))(drawn) for f in (family.y0, lambda p: put_value(PUT | p)))
    np.testing.assert_allclose(found["volatility"], exact["volatility"], rtol=0.01)
    family.save(tmp_path / "puts.dbr")
    loaded = dbr.load_family(tmp_path / "puts.dbr", lambda p: put(PUT | p), low, high)
    np.testing.assert_array_equal(loaded.y0(drawn), family.y0(drawn))
