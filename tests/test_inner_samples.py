"""The means over one step: their samples, their rule in time, and a stiff factor beside a price."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import plan_for, small
from scipy import stats

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.parts.bind import bind
from dbr_jax.runtime.arrays import Jet
from dbr_jax.runtime.devices import LOCAL
from dbr_jax.runtime.randomness import Random
from dbr_jax.sampling import quadrature
from dbr_jax.stepping.generator import Linearisation, StepStart

NOISES, SAMPLES = 100, 16


@pytest.fixture(scope="module")
def noise():
    """(samples, points, noises), stratified along the first axis."""
    dynamics = bind(dbr.Equation(dbr.Brownian(1.0), np.zeros(NOISES), 1.0, jnp.sum)).dynamics
    directions = np.broadcast_to(np.eye(NOISES, dtype=np.float32)[0], (1, 512, NOISES))
    samples = quadrature.draw(quadrature.Rule(SAMPLES), dynamics, directions, Random(LOCAL, 0))
    return np.asarray(samples.rows(directions)[0].noise)[:, 0]


def test_each_inner_sample_is_standard_normal(noise):
    for sample in noise[[0, 3]]:
        assert stats.kstest(sample[:, 1:].ravel(), "norm").statistic < 0.01
        for power in (1, 2):
            pairs = sample[:, 2::2].ravel() ** power, sample[:, 3::2].ravel() ** power
            assert abs(np.corrcoef(*pairs)[0, 1]) < 0.025


def test_a_function_of_one_noise_has_far_less_noise_than_with_plain_pairs(noise):
    means = np.cos(1.5 * noise).mean(axis=0)
    of_plain_pairs = (1 - np.exp(-(1.5**2))) ** 2 / 2 / (SAMPLES / 2)
    assert means.mean() == pytest.approx(np.exp(-(1.5**2) / 2), abs=2e-3)
    assert means.var() < of_plain_pairs / 8


def test_samples_at_a_crest_lie_along_the_wave():
    equation = problems.example2(dim=8).equation
    problem, cloud = bind(equation).completed(), plan_for(equation).cloud
    across = jnp.zeros((1, 8)).at[0, :2].set(jnp.array([2.0, -1.0]))
    own = Linearisation(jnp.zeros(8), jnp.zeros(1))
    start = StepStart.of(problem, cloud, 0.5, problem.x0, Jet(jnp.ones(1), across), own)
    wave = np.arange(1, 9) / np.linalg.norm(np.arange(1, 9))
    assert abs(start.direction @ wave) > 0.999


@pytest.mark.slow
def test_a_fast_source_is_followed_by_steps_as_long_as_its_own_time():
    benchmark = problems.example2(dim=8)
    solution = dbr.solve(benchmark.equation, small(steps=16))
    assert abs(solution.y0 - benchmark.reference) <= solution.error < 0.01
    x = dbr.simulate(benchmark.equation, 0.5, 256)
    exact = benchmark.field(0.5, x)[1]
    # The trapezoid rule would make the wave 5% too high.
    assert np.linalg.norm(solution.grad(0.5, x) - exact) < 0.01 * np.linalg.norm(exact)


def test_a_stiff_factor_beside_a_price_keeps_its_variance_with_long_steps():
    equation = dataclasses.replace(problems.rough_put().equation, exercise_times=None)
    dynamics, h, rate = bind(equation).dynamics, 0.05, 264.842
    x = jnp.array([1.0, 0.0, 0.0, 0.1])
    still, moved = (dynamics.step(0.5, h, x, jnp.array([dw, 0.0])) for dw in (0.0, h**0.5))
    assert still[3] == pytest.approx(0.1 * np.exp(-rate * h), abs=1e-6)
    assert (moved[3] - still[3]) ** 2 == pytest.approx(1 / (2 * rate), rel=1e-3)
