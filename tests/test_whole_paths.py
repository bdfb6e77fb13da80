"""One model for all times: its labels, its policy iteration, and when the solver turns to it."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import REGRESSION, allowance_for, planner_for

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.checking.answer import Answer, FieldError
from dbr_jax.checking.combination import ValueEstimate
from dbr_jax.schemes.dbr2 import Dbr2
from dbr_jax.schemes.diagnosis import LostStability
from dbr_jax.sizes import turns
from dbr_jax.sizes.history import Checked, Failed
from dbr_jax.sizes.next_pass import Stop
from dbr_jax.sizes.plans import Planner
from dbr_jax.tracing.traced import trace
from dbr_jax.whole_paths import constants, fit, training

SHORT = dbr.Config("whole_paths", iterations=2400)


def gradient_error(benchmark, solution):
    t = benchmark.equation.horizon / 2
    if benchmark.sample_states:
        x = benchmark.sample_states(t, np.random.default_rng(0), 512)
    else:
        x = dbr.simulate(solution, t, 256)
    exact = benchmark.field(t, x)[1]
    return np.linalg.norm(solution.grad(t, x, extrapolate=True) - exact) / np.linalg.norm(exact)


def checked(plan, value=1.0, error=1e-4, gradient=0.3, cause="approximation"):
    parts = np.array([[value], [error], [0.0], [0.0]])
    causes = dict.fromkeys(("time_step", "approximation", "estimation"), 0.0) | {cause: gradient}
    answer = Answer(parts[0], parts[2], *parts[1:], None, FieldError(gradient, gradient, causes))
    return Checked(plan, answer, estimates=(ValueEstimate("check", *parts),))


@pytest.fixture(scope="module")
def network():
    """A planner, and its first backward plan, for a u that no sum of terms holds."""
    planner = planner_for(problems.surrogate(dim=12, width=8).equation)
    planner = dataclasses.replace(planner, may_train=True)
    return planner, planner.plan(turn(planner, []))


def turn(planner, passes, asked=REGRESSION):
    return turns.next_turn(planner, asked, passes, allowance_for(planner, asked))


def is_training(choice):
    return not isinstance(choice, Stop) and choice.whole_paths is not None


def test_whole_paths_follow_a_model_that_cannot_hold_u(network):
    planner, first = network
    assert not first.training_work
    assert is_training(turn(planner, [checked(first)]))
    assert is_training(turn(planner, [Failed(first, lost_stability=True)]))
    coarse = dataclasses.replace(first, provisional=True)
    for other in (
        checked(first, gradient=0.01),
        checked(first, cause="estimation"),
        checked(first, cause="time_step"),
        Failed(first),
        Failed(coarse, lost_stability=True),
    ):
        assert not is_training(turn(planner, [other]))


@pytest.mark.parametrize(
    ("settings", "may_train"), [({}, True), ({"scheme": "dbr2"}, False), ({"width": 16}, False)]
)
def test_a_setting_of_backward_passes_keeps_to_them(monkeypatch, settings, may_train):
    def planned(*given):
        raise StopIteration(given[-1])

    monkeypatch.setattr(Planner, "of", planned)
    with pytest.raises(StopIteration, match=str(may_train)):
        dbr.solve(problems.heat(dim=8).equation, dbr.Config(**settings))


def test_the_better_kind_of_pass_goes_on(network):
    planner, first = network
    asked = dbr.Config("dbr2", field_tolerance=0.01)
    trained = turn(planner, [checked(first)], asked).whole_paths
    longer = turn(planner, [checked(first), checked(trained, gradient=0.05)], asked).whole_paths
    assert longer.training_work > 3 * trained.training_work
    assert turn(planner, [checked(first), checked(trained, gradient=0.005)], asked) == Stop()
    backward = turn(planner, [checked(first), checked(trained, gradient=0.6)], asked)
    assert backward.whole_paths is None and backward.capacity > first.capacity


def test_a_longer_training_is_believed_unless_it_is_clearly_worse(network):
    planner, first = network
    asked = dbr.Config("dbr2", field_tolerance=0.001)
    short = checked(turn(planner, [checked(first)], asked).whole_paths, gradient=0.01)
    longer = turn(planner, [checked(first), short], asked).whole_paths
    assert longer.model.copies == 2 * short.plan.model.copies
    assert turns.is_better(asked, checked(longer, gradient=0.015), short)
    assert not turns.is_better(asked, checked(longer, gradient=0.05), short)
    assert not turns.is_better(
        asked, checked(longer, gradient=0.015), checked(first, gradient=0.01)
    )


def test_a_policy_is_worse_if_one_path_runs_away():
    random = np.random.default_rng(0)
    earlier = 2650 + 30 * random.normal(size=384)
    costs = earlier + 3 * random.normal(size=384)
    assert not training._is_worse(costs, earlier)
    costs[7] = 1e8
    assert training._is_worse(costs, earlier)


def test_a_policy_that_costs_more_than_an_earlier_one_is_refused(network):
    _, first = network
    plan = dataclasses.replace(first, profile=dataclasses.replace(first.profile, cost_sign=1))
    earlier = [checked(plan, value=88.0, error=3.0)]
    assert turns.costs_more(checked(plan, value=105.0, error=0.3), earlier)
    assert not turns.costs_more(checked(plan, value=90.0, error=0.3), earlier)
    assert not turns.costs_more(checked(plan, value=70.0, error=0.3), earlier)


@pytest.mark.parametrize(
    ("name", "settings", "reason"),
    [
        ("digital", {}, "discontinuity"),
        ("put", {}, "exercise_times"),
        ("heat", {"inner_samples": 4}, "no `inner_samples`"),
    ],
)
def test_what_whole_paths_cannot_fit_is_refused(name, settings, reason):
    with pytest.raises(dbr.InputError, match=reason):
        dbr.solve(problems.get(name).equation, dbr.Config("whole_paths", **settings))


def test_equal_numbers_of_g_move_as_one_and_keep_their_sign():
    variances = np.array([0.5, 2.0])
    g = trace("terminal", lambda x: jnp.sum(x**2 / variances + jnp.log(variances * x)), x=(2,))
    found = constants.find_constants(g)
    assert len(found) == 1
    changed = constants.with_changes(g, constants.places_in(g, found), [jnp.array([-3.0, 1.0])])
    moved = variances * np.exp([-3.0, 1.0])
    assert changed(jnp.ones(2)) == pytest.approx(np.sum(1 / moved + np.log(moved)), rel=1e-5)


@pytest.fixture(scope="module")
def mixture(tmp_path_factory):
    benchmark = problems.clusters(dim=5, modes=3)
    config = dataclasses.replace(SHORT, checkpoint_dir=tmp_path_factory.mktemp("passes"))
    return benchmark, config, dbr.solve(benchmark.equation, config)


@pytest.mark.slow
def test_a_mixture_is_learned_saved_and_resumed(mixture, tmp_path, monkeypatch):
    benchmark, config, solution = mixture
    assert abs(solution.y0) <= 1.5 * solution.error < 0.03
    assert gradient_error(benchmark, solution) < 0.04
    assert solution.config.scheme == "whole_paths"

    solution.save(tmp_path / "u.dbr")
    loaded, x = dbr.load(tmp_path / "u.dbr", benchmark.equation), np.full(5, 0.2)
    np.testing.assert_array_equal(loaded.grad(0.4, x), solution.grad(0.4, x))

    monkeypatch.setattr(fit, "fit_round", None)
    assert dbr.solve(benchmark.equation, config).y0 == solution.y0


@pytest.mark.slow
def test_a_solution_of_whole_paths_has_all_its_methods(mixture):
    benchmark, _, solution = mixture
    x0 = np.zeros(5)
    assert 0.5 < solution.field_error["grad"] / gradient_error(benchmark, solution) < 4
    curvature = jax.jacfwd(lambda x: solution.grad(0.5, x))(jnp.asarray(x0))
    np.testing.assert_allclose(solution.hessian(0.5, x0), curvature, atol=1e-4)
    assert np.isfinite(solution.paths([0.0, 0.5], 100).u).all()


@pytest.mark.slow
def test_a_derivative_goes_through_whole_paths():
    def value(volatility):
        equation = dbr.Equation(
            dbr.Brownian(volatility), np.full(4, 0.2), 1.0, lambda x: jnp.cos(x.sum())
        )
        return dbr.solve(equation, SHORT).y0

    exact = -4 * 0.5 * np.cos(0.8) * np.exp(-2 * 0.5**2)
    assert jax.grad(value)(0.5) == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
def test_a_step_that_raises_the_cost_is_undone(monkeypatch):
    benchmark, rounds, original = problems.clusters(dim=5, modes=3), [], fit.fit_round

    def spoiled(*given):
        learner, slices = original(*given)
        rounds.append(None)
        if len(rounds) == 100:  # The last.
            slices["weights"]["slope"] += 1.0
        return learner, slices

    monkeypatch.setattr(training.fit, "fit_round", spoiled)
    solution = dbr.solve(benchmark.equation, SHORT)
    assert len(rounds) == 100 and gradient_error(benchmark, solution) < 0.04


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters", "most"),
    [
        ("state_dependent", {"dim": 5}, 0.01),
        ("square_root", {"dim": 4}, 0.03),
        ("regulator", {"dim": 4}, 0.002),
        ("reflecting_walls", {}, 0.015),
        ("robin_cap", {"dim": 3}, 0.02),
    ],
)
def test_the_gradient_under_each_kind_of_process_and_edge(name, parameters, most):
    benchmark = problems.get(name, **parameters)
    solution = dbr.solve(benchmark.equation, SHORT)
    assert abs(solution.y0 - benchmark.reference) <= 1.5 * solution.error
    assert gradient_error(benchmark, solution) < most


def cosine(**parts):
    """In four states, with u = cos(Σx) exp(−(1 − t)/2) where no part acts."""
    return dbr.Equation(
        dbr.Brownian(0.5), np.full(4, 0.1), 1.0, lambda x: jnp.cos(x.sum()), **parts
    )


def with_jumps():
    def u(t, x):
        exponent = 2 * (np.exp(0.8j) - 1) - 0.5
        return jnp.real(jnp.exp(1j * x.sum() + exponent * (1 - t)))

    return cosine(jumps=dbr.Jumps(2.0, lambda key, t, x: x + 0.2)), u


def with_an_event():
    def u(t, x):
        paid = jnp.sin(x[0]) * jnp.exp(-(0.7 - t) / 8)
        return jnp.cos(x.sum() + 0.6) * jnp.exp(-(1 - t) / 2) + paid

    return cosine(events=[dbr.Event(0.7, lambda x: x + 0.15, lambda x: jnp.sin(x[0]))]), u


def with_an_absorbing_edge():
    def u(t, x):
        return jnp.cos(x.sum()) * jnp.exp(-(1 - t) / 2)

    return cosine(boundary=dbr.Absorbing(lambda x: 0.6 - x[0], u)), u


def as_a_system():
    def u(t, x):
        phase = x.sum() + 1.5 * (1 - t)
        return jnp.stack([jnp.cos(phase), jnp.sin(phase)]) * jnp.exp(-(1 - t) / 2)

    def driver(t, x, y, z):
        return jnp.stack([-y[1], y[0]]) + z[:, 0]

    return dataclasses.replace(cosine(driver=driver), terminal=lambda x: u(1.0, x)), u


@pytest.mark.slow
@pytest.mark.parametrize("case", [with_jumps, with_an_event, with_an_absorbing_edge, as_a_system])
def test_the_gradient_with_each_part(case):
    equation, u = case()
    solution = dbr.solve(equation, SHORT)
    assert np.abs(solution.y0 - u(0.0, np.asarray(equation.x0))).max() <= 1.5 * solution.error
    x = np.random.default_rng(0).uniform(-0.3, 0.45, (64, 4))
    exact = jax.vmap(jax.jacrev(u, 1), (None, 0))(0.4, x)
    assert np.linalg.norm(solution.grad(0.4, x) - exact) < 0.04 * np.linalg.norm(exact)


@pytest.mark.slow
def test_a_bermudan_lies_between_its_published_bounds():
    benchmark = problems.max_call(dim=5)
    solution = dbr.solve(benchmark.equation, SHORT)
    assert abs(solution.y0 - benchmark.reference) <= solution.error < 0.15


@pytest.mark.slow
def test_a_fit_that_loses_its_stability_gives_way(monkeypatch):
    def lost(*arguments):
        raise LostStability("it has")

    monkeypatch.setattr(Dbr2, "fit", lost)
    benchmark = problems.regulator(dim=4)
    solution = dbr.solve(benchmark.equation)
    assert solution.status == "ok" and solution.y0 == pytest.approx(benchmark.reference, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("satellite", 0.003), ("crossing_wells", 0.005)])
def test_strong_control_by_default(name, most):
    benchmark = problems.get(name)
    solution = dbr.solve(benchmark.equation)
    assert solution.status == "ok"
    assert abs(solution.y0 - benchmark.reference) <= solution.error < most * benchmark.reference


@pytest.mark.slow
def test_the_quadcopter_beats_its_known_policy():
    solution = dbr.solve(problems.quadcopter().equation)
    assert solution.status == "ok" and solution.error < 0.01 * solution.y0
    # The cost of this policy on a grid twelve times as fine is 2,647 ± 1.
    assert abs(solution.y0 - 2647) < solution.error


@pytest.mark.slow
def test_no_mode_is_dropped_without_a_sign():
    benchmark = problems.many_well(dim=16)
    with warnings.catch_warnings(action="ignore", category=dbr.AccuracyWarning):
        solution = dbr.solve(benchmark.equation, SHORT)
    assert abs(solution.y0 - benchmark.reference) <= 1.5 * solution.error


def test_paths_are_heated_only_where_a_control_may_cross_a_barrier():
    def heat(equation):
        planner = planner_for(equation)
        return planner.explorer.heat(planner.plan(turn(planner, [])))

    wells = problems.crossing_wells(dim=4).equation
    assert heat(wells) > 3
    assert heat(dataclasses.replace(wells, driver=None)) == 1
    # From the top of the barrier, plain paths reach both wells.
    assert heat(dataclasses.replace(wells, x0=np.zeros(4))) == 1
