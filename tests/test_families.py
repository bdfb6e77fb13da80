"""One solve for a box of parameters, and u on a region."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small

import dbr_jax as dbr

LOW = {"sigma": 0.5, "start": -0.5, "horizon": 0.5, "fixed": np.array([2.0])}
HIGH = {"sigma": 1.0, "start": 0.5, "horizon": 1.0, "fixed": np.array([2.0])}


def make(p):
    return dbr.Equation(
        dbr.Brownian(p["sigma"]),
        p["start"],
        p["horizon"],
        terminal=lambda x: p["fixed"][0] + jnp.cos(x[0]),
        driver=lambda t, x, y, z: -p["sigma"] * y,
    )


def exact(t, x, p):
    left = p["horizon"] - t
    return jnp.exp(-p["sigma"] * left) * (2 + jnp.exp(-(p["sigma"] ** 2) * left / 2) * jnp.cos(x))


def draws(count):
    random = np.random.default_rng(0)
    return jax.tree.map(lambda a, b: random.uniform(a, b, (count, *np.shape(a))), LOW, HIGH)


@pytest.fixture(scope="module")
def family():
    return dbr.solve_family(make, LOW, HIGH, small(steps=6, iterations=50))


def test_a_family_is_a_jax_function_with_an_honest_error(family, tmp_path):
    params = draws(200)
    errors = np.abs(jax.jit(jax.vmap(family.y0))(params) - exact(0, params["start"], params))
    assert family.status == "ok" and np.mean(errors <= family.error) >= 0.9 and family.error < 4e-3

    p = jax.tree.map(lambda a: a[0], params)
    for order, within in ((jax.grad, 0.01), (lambda f: jax.grad(jax.grad(f)), 0.1)):
        found, true = (
            order(lambda sigma, y0=y0: y0(p | {"sigma": sigma}))(p["sigma"])
            for y0 in (family.y0, lambda p: exact(0, p["start"], p))
        )
        assert float(found) == pytest.approx(float(true), abs=within)
    assert family.u(0.3, 0.4, p) == pytest.approx(float(exact(0.3, 0.4, p)), abs=5e-3)
    assert abs(family.grad(0.3, 0.4, p)[0] - jax.grad(exact, 1)(0.3, 0.4, p)) < 0.01
    outside = p | {"sigma": 1.05}
    with pytest.raises(dbr.InputError, match=r"params\['sigma'\]` lies outside"):
        family.y0(outside)
    assert np.isnan(jax.jit(jax.grad(family.y0))(outside)["start"])
    extrapolated = family.y0(outside, extrapolate=True)
    np.testing.assert_allclose(extrapolated, exact(0, p["start"], outside), 0.02)
    # The paths spread twice as far at one end of the box as at the other.
    calm, wild = (p | {"sigma": sigma, "start": 0.0, "horizon": 1.0} for sigma in (0.5, 1.0))
    assert family.u(0.5, 2.5, wild) == pytest.approx(float(exact(0.5, 2.5, wild)), abs=0.02)
    with pytest.raises(dbr.InputError, match="outside all that was solved"):
        family.u(0.5, 2.5, calm)

    family.save(tmp_path / "family.dbr")
    loaded = dbr.load_family(tmp_path / "family.dbr", make, LOW, HIGH)
    assert loaded.y0(p) == family.y0(p) and loaded.error == family.error
    with pytest.raises(dbr.InputError, match="different equation"):
        dbr.load_family(tmp_path / "family.dbr", make, LOW, HIGH | {"sigma": 1.1})


def dated(p):
    return dataclasses.replace(make(p), events=[dbr.Event(p["sigma"] / 4, payment=jnp.sum)])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((make, LOW, HIGH | {"sigma": 0.1}), r"params\['sigma'\]` must have `low` <= `high`"),
        ((make, LOW, HIGH | {"rate": 0.1}), r"alike.*params\['rate'\]"),
        ((make, LOW, HIGH | {"fixed": 2.0}), r"params\['fixed'\]` has shape"),
        ((make, LOW | {"horizon": -0.5}, HIGH), r"params\['horizon'\]` = -0.5.*positive"),
        ((dated, LOW, HIGH), r"`time` of an event.*params\["),
        ((make, LOW, LOW), "must differ"),
    ],
)
def test_a_wrong_box_names_its_parameter(given, message):
    with pytest.raises(dbr.InputError, match=message):
        dbr.solve_family(*given)


def test_solve_under_jit_points_to_families():
    with pytest.raises(dbr.InputError, match="solve_family"):
        jax.jit(lambda sigma: dbr.solve(make(LOW | {"sigma": sigma})).y0)(0.5)


@pytest.mark.core
def test_a_region_has_a_bound_of_its_own(solved_wave):
    assert solved_wave.region_error is None
    equation = dbr.Equation(dbr.Brownian(0.3), [0.0, 0.0], 1.0, jnp.prod, region=(-2, 2))
    equation = dataclasses.replace(
        equation, terminal=lambda x: jnp.cos(2 * x[0]) * jnp.cos(2 * x[1])
    )
    solution = dbr.solve(equation, small(paths=256, iterations=0))
    x = np.random.default_rng(0).uniform(-2, 2, (400, 2))
    errors = np.abs(solution.u(0, x) - np.exp(-0.36) * np.cos(2 * x).prod(axis=1))
    assert np.mean(errors <= solution.region_error) >= 0.9
    assert solution.region_error < 4 * np.quantile(errors, 0.95) + 1e-4
    assert "in the region" in repr(solution)
    assert solution.u(0, equation.x0) == pytest.approx(solution.y0, abs=1e-6)
