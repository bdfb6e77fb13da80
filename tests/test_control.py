"""Controlled processes, their policies, and whole paths."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small, wave

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.parts.bind import bind
from dbr_jax.problems.controlled import best_weights


def steered(cost, drift=lambda t, x, a: a, **actions):
    """u is linear in x, so the best action is the same everywhere."""
    process = dbr.Controlled(drift, lambda t, x, a: 1.0, cost, **actions)
    return dbr.Equation(process, [0.0, 0.0], 1.0, lambda x: x @ jnp.array([1.0, -3.0]))


def box(size):
    return {"bounds": (np.full(2, -size), np.full(2, size))}


COUPLING = np.array([[2.0, 1.0], [1.0, 2.0]])
IN_TWO_WELLS = np.array([-1, 1]) * (1 + np.arcsin(np.array([1, 3]) / (4 * np.pi)) / np.pi)


@pytest.mark.parametrize(
    ("cost", "actions", "best"),
    [
        (lambda t, x, a: a @ a / 2, box(2), [-1, 2]),
        (None, box(2) | {"maximize": True}, [2, -2]),
        (lambda t, x, a: 2 * jnp.abs(a).sum(), box(2), [0, 2]),
        (lambda t, x, a: jnp.sum(a**4) / 4, box(np.inf), [-1, 3 ** (1 / 3)]),
        (lambda t, x, a: a @ COUPLING @ a / 2, box(np.inf), [-5 / 3, 7 / 3]),
        (lambda t, x, a: a @ COUPLING @ a / 2, box(2), [-1.5, 2]),
        (lambda t, x, a: 4 * jnp.cos(np.pi * a).sum(), box(1.5), IN_TWO_WELLS),
        (lambda t, x, a: a @ a, {"choices": [[0, 0], [-1, 1], [0, 1.5]]}, [0, 1.5]),
    ],
)
def test_the_best_action_is_found_for_each_form_of_the_hamiltonian(cost, actions, best):
    slope = np.array([1.0, -3.0])
    gain = slope @ best + (cost(0, 0, np.array(best, float)) if cost else 0)
    equation = steered(cost, **actions)
    assert dbr.residual(equation, lambda t, x: x @ slope + (1 - t) * gain, points=4) < 1e-4


@pytest.mark.core
@pytest.mark.slow
def test_states_with_no_noise_are_controlled_and_paths_attain_the_value():
    benchmark = problems.regulator(dim=2)
    solution = dbr.solve(benchmark.equation, small(steps=16))
    assert abs(solution.y0 - benchmark.reference) <= solution.error < 1e-3 * solution.y0
    paths = solution.paths([0.0, 0.5], 2000)
    assert paths.total.mean() == pytest.approx(solution.y0, rel=0.02) and paths.alive.all()
    x, (_, gradients) = paths.x[:, 1], benchmark.field(0.5, paths.x[:, 1])
    np.testing.assert_allclose(paths.action[:, 1, 0], -gradients @ [0.25, 0.5], atol=0.01)
    np.testing.assert_allclose(jax.jit(solution.policy)(0.5, x), paths.action[:, 1], atol=1e-5)
    assert solution.z0.shape == (2,) and solution.z0[0] == 0
    with pytest.raises(dbr.InputError, match="solution"):
        dbr.simulate(benchmark.equation, 0.5)
    with pytest.raises(dbr.InputError, match="Controlled"):
        dbr.solve(benchmark.equation, dbr.Config("dbr"))

    calm = problems.regulator(dim=2, noise=0.0)
    solution = dbr.solve(calm.equation, small(steps=16))
    assert abs(solution.y0 - calm.reference) <= solution.error < 1e-3 * solution.y0
    assert solution.paths([1.0], 2000).total == pytest.approx(calm.reference, rel=2e-3)


@pytest.mark.slow
def test_an_action_that_moves_the_noise():
    benchmark = problems.consumption(assets=3)
    solution = dbr.solve(benchmark.equation, small())
    assert solution.y0 == pytest.approx(benchmark.reference, rel=1e-4)
    np.testing.assert_allclose(solution.policy(0.5, 0.8)[:3], best_weights(3, 0.5), atol=0.01)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: steered(None, **box(np.inf)), "Hamiltonian is unbounded"),
        (lambda: steered(lambda t, x, a: a @ a, maximize=True, **box(np.inf)), "no maximum"),
        (lambda: steered(lambda t, x, a: jnp.abs(a).sum(), **box(np.inf)), "unbounded"),
        (lambda: steered(None, bounds=([0, 1], [1, 0])), "low <= high"),
        (lambda: steered(None, bounds=(np.zeros(3), np.ones(3))), r"`drift`.*\(2,\).*\(3,\)"),
        (lambda: steered(lambda t, x, a: a[2], **box(1)), "`cost` uses the index 2"),
        (lambda: steered(None), "either `bounds` or `choices`"),
        (lambda: steered(None, choices=np.zeros((2, 2, 2))), r"\(count, k\)"),
    ],
)
def test_a_wrong_control_is_named(build, message):
    with pytest.raises(dbr.InputError, match=message):
        dbr.solve(build())


def test_several_times_give_whole_paths():
    x = dbr.simulate(dbr.Equation(dbr.Brownian(1.0), 0.0, 1.0, jnp.sum), [1.0, 0.25], 4000)
    assert x.shape == (4000, 2, 1)
    np.testing.assert_allclose(np.cov(x[..., 0].T), [[1, 0.25], [0.25, 0.25]], atol=0.05)


def test_a_total_has_no_meaning_for_a_driver_that_reads_z(solved_wave):
    paths = solved_wave.paths([0.0, 0.4], 16)
    assert paths.total is None and paths.action is None
    np.testing.assert_allclose(paths.u[:, 1], solved_wave.u(0.4, paths.x[:, 1]), rtol=1e-6)
    with pytest.raises(dbr.InputError, match="Controlled"):
        solved_wave.policy(0.0, wave().x0)
    with pytest.raises(dbr.InputError, match="`times`"):
        solved_wave.paths([2.0])


def test_a_stopped_path_stays_where_it_took_its_reward():
    equation = dataclasses.replace(problems.put().equation, exercise_times=[0.25, 0.5, 0.75])
    solution = dbr.solve(equation, dbr.Config(check_paths=2048))
    paths = solution.paths([0.25, 1.0], 4000)
    stopped, x = ~paths.alive[:, 0], paths.x[..., 0]
    assert 0.1 < stopped.mean() < 0.9 and (x[stopped, 0] == x[stopped, 1]).all()
    np.testing.assert_allclose(
        paths.total[stopped], np.exp(-0.015) * (40 - x[stopped, 0]), rtol=1e-4
    )
    assert abs(paths.total.mean() - solution.y0) < 4 * paths.total.std() / 63


@pytest.mark.parametrize("name", ["far_target", "long_wells", "quadcopter", "queues"])
def test_a_restated_problem_has_the_hamiltonian_that_was_minimised_by_hand(name):
    by_hand, restated = bind(problems.get(name).equation), bind(problems.restated(name).equation)
    x, p = jnp.asarray(np.random.default_rng(0).uniform(0.2, 1.8, (2, by_hand.dim)))

    @jax.jit
    def hamiltonian(problem):
        z = problem.dynamics.z(0.5, x, p[None])
        return problem.dynamics.drift(0.5, x) @ p + problem.f(0.5, x, jnp.ones(1), z)[0]

    np.testing.assert_allclose(hamiltonian(restated), hamiltonian(by_hand), rtol=1e-4)
