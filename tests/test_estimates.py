"""How estimates of y0 are combined, and the sweep of weighted particles behind them."""

import dataclasses

import numpy as np
import pytest
from conftest import small, wave, wave_y0

import dbr_jax as dbr
from dbr_jax.checking import plain
from dbr_jax.checking.answer import Answer
from dbr_jax.checking.combination import ValueEstimate, combine
from dbr_jax.numerics.sweep import ALWAYS, NEVER, Resampling, log_means, resample, sweep


def estimate(value, error, method="check", **details):
    return ValueEstimate(method, *np.array([[value], [error], [0.0], [0.0]]), **details)


def combined(*candidates, **others):
    own = candidates[0]
    answer = Answer(own.value, 0 * own.value, own.sampling, own.regression, own.time_step, None)
    found = combine(answer, candidates, **others)
    assert found.correction == pytest.approx(found.value - own.value)
    return found.value.item(), pytest.approx(found.error), found.is_contradicted


def test_the_least_bound_wins_if_it_is_clearly_less():
    assert combined(estimate(1.0, 0.1), estimate(1.05, 0.02, "plain")) == (1.05, 0.02, False)
    assert combined(estimate(1.0, 0.1), estimate(1.05, 0.09, "plain")) == (1.0, 0.1, False)


def test_a_contradiction_widens_the_bound_to_cover_both():
    assert combined(estimate(1.0, 0.1), estimate(2.0, 0.01, "plain")) == (2.0, 1.1, True)
    assert combined(estimate(1.0, 0.01), estimate(2.0, 0.1, "plain")) == (1.0, 1.1, True)


def test_a_witness_can_contradict_and_cannot_answer():
    own = estimate(1.0, 0.1)
    assert combined(own, witnesses=[estimate(1.05, 0.01, attempt=1)]) == (1.0, 0.1, False)
    assert combined(own, witnesses=[estimate(2.0, 0.01, attempt=1)]) == (1.0, 1.01, True)


def test_a_doubtful_estimate_gives_way_however_small_its_bound():
    missed = estimate(0.0, 1e-12, is_doubtful=True)
    assert combined(missed, estimate(1e-6, 1e-8, "rare")) == (1e-6, 1e-8, False)


def test_a_refinement_is_not_contradicted_by_the_pass_that_it_refines():
    coarse, fine = estimate(2.0, 0.1), estimate(1.0, 0.01, attempt=1)
    assert combined(fine, coarse) == (1.0, 0.01, False)
    assert combined(fine, dataclasses.replace(coarse, attempt=2)) == (1.0, 1.1, True)


def test_an_estimate_that_can_only_be_too_high_overrules_a_higher_one():
    one_sided = estimate(1.0, 0.2, "annealing", errs_towards=1)
    assert combined(estimate(2.0, 0.1), one_sided) == (1.0, 0.2, False)
    assert combined(estimate(0.0, 0.1), one_sided) == (0.0, 1.2, True)


def test_a_value_is_kept_within_its_limits():
    assert combined(estimate(1.05, 0.1), limits=(0, 1)) == (1.0, 0.1, False)
    assert combined(estimate(1.5, 0.1), limits=(0, 1)) == (1.0, 0.6, False)


def test_a_solve_whose_estimates_contradict_each_other_says_so(monkeypatch):
    wrong = estimate(wave_y0() + 0.01, 1e-7, plain.METHOD)
    monkeypatch.setattr(plain, "solve", lambda *given: (wrong, 0.0))
    with pytest.warns(dbr.AccuracyWarning, match="contradict"):
        solution = dbr.solve(wave(), small())
    assert solution.status == "unreliable"
    assert abs(solution.y0 - wave_y0()) <= solution.error < 0.011


@pytest.mark.parametrize("is_sorted", [False, True])
def test_resampling_keeps_weighted_means_and_drops_particles_of_no_weight(is_sorted):
    random, groups = np.random.default_rng(0), 4000
    weights, x = np.array([0.0, 5.0, 1.0, 0.0, 0.2, 0.0]), np.array([9.0, 1, -2, 9, 4, 9])
    order = np.tile(x, (groups, 1))
    rule = Resampling(order=order if is_sorted else None, interest=1 + np.abs(order))
    with np.errstate(divide="ignore"):
        selection = resample(random, np.log(np.tile(weights, (groups, 1))), rule)
    assert weights[selection.ancestors].min() > 0
    sums = np.sum(np.exp(selection.log_weights) * selection.of(order), axis=1)
    assert sums.mean() == pytest.approx(weights @ x, abs=0.05)


def test_even_groups_and_dead_ones_keep_their_places():
    log_weights = np.array([[0.0, 0.1, 0.0], [-np.inf] * 3])
    selection = resample(np.random.default_rng(0), log_weights, Resampling())
    assert selection.ancestors.tolist() == [[0, 1, 2]] * 2 and (selection.factors == 1).all()


def test_a_sweep_finds_a_mean_that_plain_weights_miss():
    """E exp(6 W₁) is exp(18)."""

    def log_mean(rule):
        random = np.random.default_rng(0)

        def move(h, selection):
            return selection.log_weights + 6 * h**0.5 * random.normal(size=(4, 512))

        return log_means(sweep(random, np.zeros((4, 512)), [0.01] * 100, move, lambda _: rule))

    assert log_mean(ALWAYS).mean() == pytest.approx(18, abs=0.3)
    assert log_mean(NEVER).mean() < 16
