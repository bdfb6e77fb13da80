"""The law of a process, on the lattice and by a model."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import dbr_jax as dbr
from dbr_jax.problems import densities

slow = pytest.mark.slow
PULL = dbr.Diffusion(lambda t, x: -x, lambda t, x: 1.0)


def assert_right(law, t, x, logs, within):
    errors = np.abs(law.log_pdf(t, x) - logs)
    assert law.status == "ok"
    assert np.quantile(errors, 0.9) <= law.error_at(t) and np.sqrt(np.mean(errors**2)) < within


@pytest.fixture(scope="module")
def pulled():
    return dbr.solve_density(PULL, 1.0, 2.0)


def test_a_law_from_a_point(pulled):
    for t in (0.5, 2.0):
        exact = stats.norm(math.exp(-t), math.sqrt(-math.expm1(-2 * t) / 2))
        x = exact.rvs(200, random_state=0)
        assert_right(pulled, t, x, exact.logpdf(x), 1e-3)
        assert pulled.mean(t) == pytest.approx([exact.mean()], abs=1e-3)
        assert stats.kstest(pulled.sample(t, 4000)[:, 0], exact.cdf).pvalue > 1e-3
    score = jax.jit(jax.vmap(jax.grad(pulled.log_pdf, 1), (None, 0)))(2.0, jnp.array([0.0, 1.0]))
    np.testing.assert_allclose(score, (exact.mean() - np.arange(2)) / exact.var(), atol=2e-3)


def test_a_law_is_saved_and_drawn(pulled, tmp_path):
    pulled.save(tmp_path / "law.dbr")
    loaded = dbr.load_density(tmp_path / "law.dbr")
    assert loaded.log_pdf(1.0, 0.2) == pulled.log_pdf(1.0, 0.2) and loaded.error == pulled.error
    with pytest.raises(dbr.InputError, match="boundary"):
        dbr.load_density(tmp_path / "law.dbr", dbr.Reflecting(jnp.sum))
    assert len(dbr.plot.density(loaded).axes[0].patches) == 3
    pyplot.close("all")


@pytest.mark.parametrize(("t", "words"), [(3.0, "must lie in"), (0.0, "too narrow")])
def test_a_time_without_a_law_is_refused(pulled, t, words):
    with pytest.raises(dbr.InputError, match=words):
        pulled.log_pdf(t, 1.0)
    assert jnp.isnan(jax.jit(pulled.log_pdf)(t, 1.0))


def test_absorbed_mass_is_reported():
    law = dbr.solve_density(dbr.Brownian(1.0), 1.0, 1.0, boundary=dbr.Absorbing(jnp.sum, 0.0))
    x = np.linspace(0.2, 2.5, 20)
    assert_right(law, 1.0, x, np.log(stats.norm.pdf(x - 1) - stats.norm.pdf(x + 1)), 1e-3)
    assert law.mass_on_limit(1.0) == pytest.approx(2 * stats.norm.cdf(-1), abs=1e-4)
    assert law.log_pdf(1.0, -0.1) == -np.inf


@pytest.mark.parametrize("dim", [1, pytest.param(4, marks=slow)])
def test_a_reflected_law(dim, tmp_path):
    wall = dbr.Reflecting(lambda x: x)
    law = dbr.solve_density(dbr.Brownian(1.0, -1.0), np.zeros(dim), math.inf, boundary=wall)
    x = np.random.default_rng(0).exponential(0.5, (500, dim))
    law.save(tmp_path / "law.dbr")
    law = dbr.load_density(tmp_path / "law.dbr", wall)
    assert_right(law, 0.0, x, np.sum(np.log(2) - 2 * x, axis=1), 0.03)
    assert law.mean(0.0) == pytest.approx(np.full(dim, 0.5), rel=0.05)


@slow
@pytest.mark.parametrize("dim", [1, 4])
def test_noise_that_depends_on_the_state(dim):
    process = dbr.Diffusion(lambda t, x: 1.5 - x, lambda t, x: jnp.sqrt(jnp.maximum(x, 0)))
    exact = stats.gamma(3, scale=0.5)
    x = exact.rvs((1000, dim), random_state=0)
    law = dbr.solve_density(process, np.ones(dim), math.inf)
    assert_right(law, 0.0, x, exact.logpdf(x).sum(axis=1), 0.03)


@slow
def test_a_curved_law_is_not_lost_to_a_false_solution():
    def unbent(x):
        return x.at[1::2].add(-0.3 * x[::2] ** 2)

    mobility = (np.eye(8) + np.eye(8, k=1) - np.eye(8, k=-1)) / 2
    slope = jax.grad(lambda x: -unbent(x) @ unbent(x) / 2)
    process = dbr.Diffusion(lambda t, x: mobility @ slope(x), lambda t, x: 1.0)
    z = np.random.default_rng(0).normal(size=(1000, 8))
    x = 2 * z - jax.vmap(unbent)(jnp.asarray(z))
    law = dbr.solve_density(process, np.zeros(8), math.inf)
    assert_right(law, 0.0, x, stats.norm.logpdf(z).sum(axis=1), 0.05)


@slow
def test_a_law_in_time_by_a_model():
    benchmark = densities.swirling_gaussian(3)
    law = dbr.solve_density(**benchmark.arguments)
    assert law.scheme == "collocation"
    for t in (0.3, 1.0):
        assert_right(law, t, *benchmark.known(t), 0.02)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"process": dbr.Brownian(1.0)}, "does not settle"),
        ({"boundary": dbr.Absorbing(jnp.sum, 0.0)}, "finite `horizon`"),
        ({"horizon": 1.0, "log_start": lambda x: jnp.log(x - 5).sum()}, "log_start"),
        ({"config": dbr.Config("dbr")}, "scheme"),
    ],
)
def test_a_fault_is_named(changes, words):
    with pytest.raises(dbr.InputError, match=words):
        dbr.solve_density(**{"process": PULL, "x0": 1.0, "horizon": math.inf} | changes)
