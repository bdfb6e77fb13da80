"""What a second solve has to compile."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import REGRESSION, small, wave, wave_y0

import dbr_jax as dbr
from dbr_jax.runtime.programs import Program


def of_the_model(compilations):
    return [name for name in compilations if "model_" in name or "fit_" in name]


def test_new_numbers_compile_nothing(solved_wave, compilations):
    numbers = {"rate": 0.7, "length": 3.0, "horizon": 0.8}
    equation = wave(**numbers)
    compilations.clear()
    solution = dbr.solve(equation, small(seed=5))
    assert compilations == []
    assert solution.y0 == pytest.approx(wave_y0(**numbers), abs=2e-3)


@pytest.mark.core
@pytest.mark.parametrize("more", [{"steps": 16}, {"paths": 2048}, {"paths": 4096}])
def test_more_steps_or_paths_compile_nothing(more, solved_wave, compilations):
    equation = wave()
    compilations.clear()
    solution = dbr.solve(equation, small(**more))
    assert compilations == []
    assert abs(solution.y0 - wave_y0()) <= solution.error < 2e-3


@pytest.mark.core
def test_another_payoff_compiles_nothing_of_the_model(compilations):
    def option(payoff):
        return dbr.Equation(dbr.GeometricBrownian(0.0, 0.2), 100.0, 1.0, payoff)

    jax.clear_caches()
    call = dbr.solve(option(lambda x: jnp.maximum(x[0] - 95, 0)), REGRESSION)
    assert of_the_model(compilations)
    compilations.clear()
    put = dbr.solve(option(lambda x: jax.nn.relu(95 - x[0])), REGRESSION)
    assert compilations and not of_the_model(compilations)
    assert call.y0 - put.y0 == pytest.approx(5, abs=2 * (call.error + put.error))


def test_training_is_compiled_once_for_all_steps_and_lowers_for_cuda(compilations, monkeypatch):
    run, lowered = Program.__call__, set()

    def call(program, *arguments):
        if program.__name__ == "fit_weights" and not lowered:
            lowered.add(program.jitted.trace(*arguments).lower(lowering_platforms=("cuda",)))
        return run(program, *arguments)

    monkeypatch.setattr(Program, "__call__", call)
    config = small(network="groupsort", width=6)
    values = [dbr.solve(wave(), dataclasses.replace(config, steps=n)).y0 for n in (3, 9)]
    np.testing.assert_allclose(values, wave_y0(), atol=5e-3)
    assert lowered and sum("fit_weights" in name for name in compilations) == 1
