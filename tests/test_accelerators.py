"""The branches that an accelerator takes, run on whichever device there is."""

import jax
import manufactured
import numpy as np
import pytest
from conftest import REGRESSION, nonlinear_wave, plan_for, slow_but, small, wave, wave_y0

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.numerics.sweep import Resampling, resample
from experiments.harness import traffic

slow = pytest.mark.slow
CASES = {
    "wave": nonlinear_wave,
    "control": lambda: problems.hjb(dim=20).equation,
    "network": lambda: problems.max_call(dim=2).equation,
    "system": lambda: manufactured.equation(["events", "system", "jumps"]),
    "flags": lambda: problems.autocall().equation,
    "book": lambda: problems.basket_book(size=12).equation,
    "layers": lambda: problems.small_ball().equation,
    "products": lambda: problems.square_root(dim=2).equation,
}


@pytest.mark.parametrize("name", slow_but(CASES, "wave"))
def test_the_device_fits_what_the_host_does_and_seldom_waits(name, lowered_for_cuda):
    equation = CASES[name]()
    with traffic.counting() as by_host:
        host = dbr.solve(equation, small())
    with traffic.as_accelerator(), traffic.counting() as by_device:
        device = dbr.solve(equation, small())
    assert np.abs(device.y0 - host.y0).max() <= host.error
    assert 0.3 < device.error / host.error < 3
    losses = [each.diagnostics["loss"].mean() for each in (device, host)]
    assert losses[0] == pytest.approx(losses[1], rel=0.3 if name == "network" else 0.03)
    assert by_device.waits < by_host.waits - 10 * len(host.times)
    assert any(each.endswith("_fit_linear") for each in lowered_for_cuda)


@slow
@pytest.mark.parametrize(("problem", "most"), [("hjb", 30), ("max_call", 80)])
def test_the_host_seldom_waits(problem, most):
    equation = problems.get(problem, dim=100 if problem == "hjb" else 2).equation
    with traffic.as_accelerator(), traffic.counting() as counts:
        dbr.solve(equation, REGRESSION)
    assert counts.waits <= most


@slow
def test_double_precision_and_a_family():
    with traffic.as_accelerator():
        family = dbr.solve_family(lambda rate: wave(rate), 0.3, 0.7, small())
        assert abs(family.y0(0.5) - wave_y0()) <= family.error < 0.02
        with jax.enable_x64():
            solution = dbr.solve(wave(), small())
            assert abs(solution.y0 - wave_y0()) <= solution.error
            assert solution.u(0.0, [0.2, 0.1]).dtype == np.float64


def test_default_sizes_follow_the_device_at_the_same_counted_work():
    own = plan_for(nonlinear_wave())
    work, batches = own.pass_work, own.block_shape[0]
    with traffic.as_accelerator(parallelism=8):
        wide = plan_for(nonlinear_wave())
        assert wide.block_shape[0] == batches and wide.pass_work == pytest.approx(work)
        assert plan_for(nonlinear_wave(), small()).config.batch_size == 256
    assert (wide.config.paths, wide.check.points) == (8 * own.config.paths, 8 * own.check.points)


def test_resampling_on_the_device_drops_particles_of_no_weight():
    log_weights = jax.numpy.log(np.array([[0.0, 3.0, 1.0, 0.0], [1.0, 1.1, 1.0, 1.0]]))
    with traffic.as_accelerator():
        selection = resample(np.random.default_rng(0), log_weights, Resampling())
    assert isinstance(selection.ancestors, jax.Array)
    assert selection.ancestors.tolist() == [[1, 1, 1, 2], [0, 1, 2, 3]]
    np.testing.assert_allclose(np.exp(selection.log_weights).sum(axis=1), [4, 4.1], rtol=1e-6)


@slow
@pytest.mark.parametrize("scheme", ["whole_paths", "collocation"])
def test_the_other_routes_lower_for_cuda(scheme, lowered_for_cuda):
    config = small(scheme=scheme) if scheme == "whole_paths" else dbr.Config(scheme)
    with traffic.as_accelerator():
        solution = dbr.solve(wave(), config)
    assert abs(solution.y0 - wave_y0()) <= solution.error < 0.02
    assert any(f".{scheme}." in name for name in lowered_for_cuda)
