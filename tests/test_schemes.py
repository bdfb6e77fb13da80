"""The paper's schemes against their definitions."""

import dataclasses
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from conftest import small, wave, wave_y0

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.schemes import scheme_class

SIZES = {"steps": 4, "paths": 4096, "iterations": 600}


def discrete_solution(equation, steps, explicit=False):
    """u(0, x0) of the paper's time-discrete scheme in one dimension, by quadrature."""
    h, x = equation.horizon / steps, np.linspace(-8, 8, 1601)
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    weights /= weights.sum()
    y = np.asarray(jax.vmap(equation.terminal)(x[:, None]))
    driver = jax.jit(jax.vmap(equation.driver, (None, 0, 0, 0)))
    for step in reversed(range(steps)):
        later = np.interp(x[:, None] + np.sqrt(h) * nodes, x, y)
        y, z = later @ weights, later @ (weights * nodes) / np.sqrt(h)
        mean = y
        for _ in range(1 if explicit else 1 + int(80 * h)):
            y = mean + h * np.asarray(driver(step * h, x[:, None], y, z[:, None]))
        if equation.obstacle is not None:
            y = np.maximum(y, jax.vmap(equation.obstacle, (None, 0))(step * h, x[:, None]))
    return np.interp(equation.x0, x, y)


NONLINEAR = dbr.Equation(
    dbr.Brownian(1.0),
    x0=0.3,
    horizon=1.0,
    terminal=lambda x: 1 + jnp.sin(x[0]),
    driver=lambda t, x, y, z: -2 * y + z[0] * jnp.cos(y) + t,
)
REFLECTED = dataclasses.replace(
    NONLINEAR, obstacle=lambda t, x: (0.3 + 0.7 * t) * (1 + jnp.sin(x[0]))
)


@pytest.mark.parametrize("scheme", ["dbr", "dbdp1", "dbdp2"])
def test_a_scheme_matches_its_quadrature_with_its_bias(scheme):
    solution = dbr.solve(NONLINEAR, dbr.Config(scheme, **SIZES))
    discrete, limit = discrete_solution(NONLINEAR, 4), discrete_solution(NONLINEAR, 64)
    assert solution.y0 == pytest.approx(discrete, abs=0.008)
    assert abs(discrete - discrete_solution(NONLINEAR, 4, explicit=True)) > 0.03
    if scheme == "dbr":
        with pytest.warns(dbr.AccuracyWarning):
            assert abs(solution.y0 - limit) <= solution.error < 0.1


@pytest.mark.parametrize("scheme", ["rdbr", "dbdp1", "dbdp2"])
def test_reflection_matches_its_quadrature(scheme):
    discrete = discrete_solution(REFLECTED, 4)
    assert discrete > discrete_solution(NONLINEAR, 4) + 0.02
    # DBDP2 ties Z to the slope of Y, so its loss has a slightly different minimiser.
    slack = 0.02 if scheme == "dbdp2" else 0.01
    assert dbr.solve(REFLECTED, dbr.Config(scheme, **SIZES)).y0 == pytest.approx(
        discrete, abs=slack
    )


def test_schemes_never_share_compiled_code():
    class Own(scheme_class("dbr")):
        pass

    kinds = [Own, *map(scheme_class, ["dbr", "rdbr", "dbdp1", "dbdp2"])]
    structures = [jax.tree.structure(kind(None, None, {}, None, None, 8)) for kind in kinds]
    assert [structures.count(structure) for structure in structures] == [1] * len(kinds)


def test_each_step_has_its_own_inner_samples():
    def losses(counts):
        config = dbr.Config("dbr", inner_samples=counts, **SIZES)
        return dbr.solve(NONLINEAR, config).diagnostics["loss"]

    many, few_last = losses([64, 64, 8, 8]), losses([64, 64, 8, 1])
    assert few_last[3] / many[3] == pytest.approx(8, rel=0.3)
    assert few_last[2] / many[2] == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize("scheme", ["dbr", "dbdp1", "dbdp2"])
def test_a_system(scheme):
    equation = dbr.Equation(
        dbr.Brownian(np.array([[1.0, 0.0, 0.5], [0.0, 1.0, 0.0]])),
        x0=[1.0, 2.0],
        horizon=1.0,
        terminal=lambda x: x,
        driver=lambda t, x, y, z: jnp.array([z[1, 1], -z[0, 2]]),
    )
    solution = dbr.solve(equation, dbr.Config(scheme, **SIZES))
    np.testing.assert_allclose(solution.y0, [2.0, 1.5], atol=0.06)
    np.testing.assert_allclose(solution.z0, [[1, 0, 0.5], [0, 1, 0]], atol=0.08)


def test_an_ill_posed_implicit_step_is_named():
    with pytest.warns(dbr.AccuracyWarning, match="at least 3 steps"):
        dbr.solve(NONLINEAR, dbr.Config("dbr", **SIZES | {"steps": 2}))


def test_steps_known_to_be_too_long_are_run_and_not_trusted():
    growing = dataclasses.replace(
        NONLINEAR, driver=lambda t, x, y, z: 3 * y + z[0] * jnp.cos(y) + t
    )
    with pytest.warns(dbr.AccuracyWarning, match="at least [4-9] steps"):
        solution = dbr.solve(growing, dbr.Config("dbr", **SIZES | {"steps": 2}))
    assert solution.diagnostics["growth"].max() / 2 > 1
    with pytest.warns(dbr.AccuracyWarning):
        assert solution.status == "unreliable"


def test_example1_is_outside_the_assumptions_at_ten_steps():
    equation = problems.example1(dim=100).equation
    x = jnp.full(100, -1.0)  # The front, where g is steepest.
    z = 100 * jax.grad(equation.terminal)(x)
    assert 0.1 * jax.grad(equation.driver, 2)(1.0, x, 0.5, z) == pytest.approx(2.5, rel=1e-3)


def test_a_first_order_step_is_biased_on_example2():
    benchmark = problems.example2(dim=1)
    values = np.ravel([discrete_solution(benchmark.equation, steps) for steps in (10, 20, 30)])
    np.testing.assert_allclose(values - benchmark.reference, [0.048, 0.024, 0.016], atol=5e-4)


def test_groupsort_is_lipschitz_for_any_weights():
    for group_size in (2, 4):
        network = dbr.GroupSort(width=8, depth=3, outputs=2, lipschitz=1.5, group_size=group_size)
        x = jax.random.normal(jax.random.key(0), (256, 2))
        params = jax.tree.map(lambda w: 20 * w, network.init(jax.random.key(1), x[0]))
        slopes = jax.vmap(jax.jacrev(lambda x, n=network, p=params: n.apply(p, x)[0]))(x)
        assert 0.1 < jnp.linalg.norm(slopes, axis=-1).max() <= 1.5 + 1e-5


class Gelu(nn.Module):
    width: int = 24
    activation: Callable = nn.gelu

    @nn.compact
    def __call__(self, x):
        return self.activation(nn.Dense(self.width)(x))


@pytest.mark.parametrize(
    "choice", [{"network": "groupsort"}, {"network": Gelu(), "optimizer": optax.adamw(3e-3)}]
)
def test_other_networks_and_optimisers(choice):
    solution = dbr.solve(NONLINEAR, dbr.Config("dbr", **SIZES, **choice))
    assert solution.y0 == pytest.approx(discrete_solution(NONLINEAR, 4), abs=0.03)


def test_the_default_scheme_takes_them_too(tmp_path):
    solution = dbr.solve(wave(), small(network=Gelu(), optimizer=optax.sgd(1e-2)))
    assert solution.y0 == pytest.approx(wave_y0(), abs=2e-3)
    solution.save(tmp_path / "own.dbr")
    with pytest.raises(dbr.InputError, match="network"):
        dbr.load(tmp_path / "own.dbr", wave())
    for other in (Gelu(activation=nn.tanh), Gelu(width=16)):
        with pytest.raises(dbr.InputError, match="different `network`"):
            dbr.load(tmp_path / "own.dbr", wave(), network=other)
    with jax.enable_x64():
        assert dbr.load(tmp_path / "own.dbr", wave(), network=Gelu()).y0 == solution.y0
    loaded = dbr.load(tmp_path / "own.dbr", wave(), network=Gelu())
    assert loaded.u(0.4, [0, 0]) == solution.u(0.4, [0, 0])
