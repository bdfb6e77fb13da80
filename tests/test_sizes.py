"""How sizes follow from the passes so far. Nothing is solved here."""

import time
import types

import numpy as np
import pytest
from conftest import allowance_for, plan_for, planner_for, wave

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.checking.answer import Answer, FieldError
from dbr_jax.parts.bind import bind
from dbr_jax.planning.work import SECONDS_PER_WORK
from dbr_jax.sizes import rounds
from dbr_jax.sizes.budget import Budget, TooSlow
from dbr_jax.sizes.history import Checked, Failed, Provisional
from dbr_jax.sizes.next_pass import Stop, next_pass
from dbr_jax.sizes.plans import Effort


def after(passes, config=None, planner=None, **allowed):
    config = config or dbr.Config("dbr2")
    planner = planner or planner_for(wave(), config)
    return next_pass(planner, config, passes, allowance_for(planner, config)._replace(**allowed))


def checked(plan, **causes):
    causes = dict.fromkeys(("time_step", "approximation", "estimation"), 1e-4) | causes
    error = max(causes.values())
    return Checked(plan, Answer(*np.eye(5, 1), None, FieldError(error, error, causes)))


def test_a_wanted_pass_that_the_budget_denies_cuts_the_solve_short():
    passes = [checked(plan_for(wave()), time_step=0.2)]
    assert after(passes).reason == "more steps"
    assert after(passes, left=0.0) == Stop(is_cut_short=True)


def test_a_remedy_that_did_not_help_gives_way_to_the_others_while_the_result_is_poor():
    poor, fair = (checked(plan_for(wave()), time_step=error) for error in (0.2, 0.04))
    assert after([poor, poor]).reason == "a larger model and more paths"
    assert after([fair, fair]) == Stop()


def test_a_pass_that_only_guides_is_followed_whatever_the_budget():
    assert after([Provisional(plan_for(wave()))], left=0.0).reason == "paths that follow the drift"


@pytest.mark.parametrize(
    ("cause", "grown"),
    [
        ("time_step", (2, 1, 0)),
        ("estimation", (1, 2, 0)),
        ("approximation", (1, 1, 1)),
        (None, None),
    ],
)
def test_each_cause_of_error_has_its_remedy(cause, grown):
    plan = plan_for(wave())
    causes = {
        name: 0.04 if name == cause else 1e-4
        for name in ("time_step", "approximation", "estimation")
    }
    values = np.array([[1.0], [0.0], [0.0], [0.0], [0.0]])
    answer = Answer(*values, bounds=None, field=FieldError(0.03, 0.03, causes))
    effort = after([Checked(plan, answer)])
    if cause is None:
        assert effort == Stop()
    else:
        old, new = plan.config, effort.config
        assert grown == (new.steps / old.steps, new.paths / old.paths, effort.capacity)
    assert after([Checked(plan, answer)], dbr.Config("dbr2", steps=8)) == Stop()


@pytest.mark.core
def test_a_network_is_trained_longer_the_further_it_is_from_the_tolerance():
    config = dbr.Config("dbr2", field_tolerance=0.01, without=("active_directions",))
    plan, values = plan_for(wave(), config), np.array([[1.0], [0.0], [0.0], [0.0], [0.0]])

    def growth(error):
        causes = {"time_step": 0.0, "approximation": error, "estimation": 0.0}
        answer = Answer(*values, bounds=None, field=FieldError(error, 1.4 * error, causes))
        grown = after([Checked(plan, answer)], config).config
        return grown.iterations / plan.config.iterations, grown.paths / plan.config.paths

    near, far = growth(0.012), growth(0.06)
    assert 1 < near[0] < far[0] and 1 < near[1] < far[1]


def test_a_network_that_the_user_leaves_untrained_stays_so():
    config = dbr.Config("dbr2", iterations=0, without=("active_directions",))
    causes = {"time_step": 0.0, "approximation": 0.05, "estimation": 0.0}
    answer = Answer(*np.eye(5, 1), bounds=None, field=FieldError(0.05, 0.07, causes))
    effort = after([Checked(plan_for(wave(), config), answer)], config)
    assert effort.config.iterations == 0 and effort.reason == "a larger model"


@pytest.mark.parametrize("speed", [4.0, 0.25])
def test_the_time_that_is_left_follows_the_measured_speed_without_compilation(speed, monkeypatch):
    clock = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)
    budget = Budget(np.inf, started=0.0, deadline=100.0, is_counted=False)
    budget.promise(1000 / SECONDS_PER_WORK)
    assert budget.seconds_left is None
    for seconds in (50, *[1 / speed] * 9):
        clock.now += seconds
        budget.spend(1 / SECONDS_PER_WORK)
    assert budget.allowance.left == pytest.approx(speed * (100 - clock.now) / SECONDS_PER_WORK)
    assert budget.seconds_left == pytest.approx(990 / speed)  # The pass that has begun must end.
    with pytest.raises(TooSlow):
        budget.enforce_before_result()


@pytest.mark.parametrize(("sampling", "growth"), [(5e-3, 3), (1e-3, 1)])
def test_only_a_noisy_check_grows_with_the_budget_of_many_states(sampling, growth):
    plan, problem = plan_for(wave()), bind(wave())
    answer = Answer(*np.array([[1.0], [0.0], [sampling], [0.0], [0.0]]), bounds=None)

    def rounds_made(for_dimension):
        sweeps = types.SimpleNamespace(plan=plan, problem=problem, steps=4000, points=256, rounds=1)
        sweeps.is_settled = False
        while not rounds.is_usual_enough(sweeps, answer, for_dimension):
            sweeps.rounds += 1
        return sweeps.rounds

    assert rounds_made(3.0) // rounds_made(1.0) == growth


@pytest.mark.parametrize(("name", "dim", "is_usual"), [("wells", 20, True), ("queues", 30, False)])
def test_a_first_pass_leaves_room_for_a_second_only_if_it_may_need_one(name, dim, is_usual):
    """Both cost over half of the budget. The probe shows the drift of the first alone."""
    planner = planner_for(problems.get(name, dim=dim).equation)
    usual = planner.plan(Effort(dbr.Config("dbr2"), 0))
    assert 0.5 < usual.pass_work / allowance_for(planner).total < 0.7
    assert (after([], planner=planner) == Effort(dbr.Config("dbr2"))) == is_usual


@pytest.mark.parametrize(("dim", "failures"), [(23, 1), (30, 3)])
def test_coarse_passes_that_fail_give_way_to_the_usual_grid(dim, failures, monkeypatch):
    """In 30 dimensions that grid is beyond the budget, so finer coarse ones are tried first."""
    monkeypatch.setattr("dbr_jax.planning.profile._FAST_SOURCE", np.inf)  # As if it had a kink.
    planner, passes = planner_for(problems.example2(dim).equation), []
    plan = planner.plan(after(passes, planner=planner))
    usual = planner.plan(Effort(dbr.Config("dbr2"), plan.capacity))
    for _ in range(failures):
        assert 2 * len(plan.times) < len(usual.times)
        passes.append(Failed(plan))
        plan = planner.plan(after(passes, planner=planner))
    np.testing.assert_array_equal(plan.times, usual.times)
    assert (after([*passes, Failed(plan)], planner=planner) == Stop()) == (failures == 3)


def test_a_fast_source_gets_fewer_paths_and_not_fewer_steps():
    planner = planner_for(problems.example2(30).equation)
    first = planner.plan(after([], planner=planner))
    usual = planner.plan(Effort(dbr.Config("dbr2"), first.capacity))
    assert first.has_midpoint and first.config.paths < usual.config.paths
    np.testing.assert_array_equal(first.times, usual.times)


def test_no_pass_goes_beyond_the_budget_if_the_best_path_can_answer():
    plan = plan_for(wave())
    assert after([Failed(plan, has_last_resort=True)], left=0.0) == Stop()
    assert after([Failed(plan)], left=0.0).reason == "more steps"


def test_a_short_time_limit_starts_small_and_grows_to_the_usual_sizes():
    asked = dbr.Config("dbr2", tolerance=1e-6, time_limit=1e-3)
    plan, usual = plan_for(wave(), asked), plan_for(wave()).config
    assert plan.small and 4 * plan.config.paths * plan.config.steps < usual.paths * usual.steps
    field = FieldError(0.03, 0.03, {"time_step": 0.01, "approximation": 0.01, "estimation": 0.02})
    answer = Answer(*np.array([[1.0], [0.0], [1e-3], [1e-3], [0.0]]), None, field)
    effort = after([Checked(plan, answer)], dbr.Config("dbr2", tolerance=1e-6))
    assert not effort.small and effort.config == dbr.Config("dbr2", tolerance=1e-6)
