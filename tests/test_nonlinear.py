"""Processes that depend on u. The manual's page solves an uncertain volatility."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.parts.bind import bind


@pytest.mark.slow
def test_the_reference_process_does_not_matter():
    for reference in (0.3, 2.0):
        benchmark = problems.merton_portfolio(reference)
        solution = dbr.solve(benchmark.equation, small(steps=16))
        assert abs(solution.y0 + np.exp(-0.68)) <= solution.error < 1e-3
        holding = -0.6 * solution.grad(0.0, 1.0)[0] / solution.hessian(0.0, 1.0)[0, 0]
        assert holding == pytest.approx(1.2, rel=0.02)
    assert dbr.simulate(solution, 1.0, 4000).std() == pytest.approx(1.2, rel=0.05)


@pytest.mark.slow
def test_control_of_a_volatility_needs_the_whole_hessian():
    benchmark = problems.volatility_control(dim=3)
    assert not bind(benchmark.equation).generator.diagonal
    solution = dbr.solve(benchmark.equation, small(steps=16))
    assert abs(solution.y0 - benchmark.reference) <= solution.error < 0.015 * solution.y0


def test_a_driver_that_reads_the_diagonal_is_found_to():
    assert bind(problems.uncertain_volatility(dim=3).equation).generator.diagonal


def test_the_differences_give_the_known_upper_price():
    assert problems.uncertain_volatility(dim=2).reference == pytest.approx(10.5010, rel=1e-4)


def test_an_equation_that_is_not_parabolic_is_refused():
    equation = dataclasses.replace(
        problems.merton_portfolio().equation, hessian_driver=lambda t, x, y, z, h: -h[0, 0]
    )
    with pytest.raises(dbr.SolverError, match="not parabolic"):
        dbr.solve(equation, small())


def test_a_whole_hessian_that_cannot_fit_is_refused():
    equation = dbr.Equation(
        dbr.Brownian(1.0), np.zeros(1500), 1.0, jnp.sum, hessian_driver=lambda *a: a[-1][0, 1]
    )
    with pytest.raises(dbr.InputError, match="whole Hessian"):
        dbr.solve(equation)


def test_a_coupled_process_needs_its_solution():
    with pytest.raises(dbr.InputError, match="solution="):
        dbr.simulate(problems.bender_zhang().equation, 0.5)
