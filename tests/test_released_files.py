"""Files that release 0.1.0 wrote keep their values."""

import json

import chex
import numpy as np
import pytest
from release_0_1 import CASES, FOLDER, Trunk, measure

import dbr_jax as dbr
from dbr_jax.runtime.compiling import kernel


def load(name, path=None):
    equation, config = CASES[name]
    own = {"network": Trunk()} if isinstance(config.network, Trunk) else {}
    return dbr.load(path or FOLDER / f"{name}.dbr", equation, **own)


def released_values(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_a_released_solution_keeps_its_values_when_opened_and_saved_again(name, tmp_path):
    solution = load(name)
    values, released = measure(solution, kernel), released_values(name)
    if "error" in released:
        assert solution.error == pytest.approx(released.pop("error"), rel=1e-12)
    for quantity, expected in released.items():
        # Other processors round differently, and the readout's large weights magnify that.
        rounding = 1e-4 * np.abs(expected).max(axis=-1 if np.ndim(expected) > 1 else None)
        gap = np.abs(np.subtract(values[quantity], expected))
        assert (gap.T <= (rounding + 1e-5 * np.abs(expected).max()).T).all(), quantity
    solution.save(tmp_path / "again.dbr")
    again = load(name, tmp_path / "again.dbr")
    assert (repr(again), again.config) == (repr(solution), solution.config)
    chex.assert_trees_all_equal(again._field, solution._field)  # Spares a second compilation.
