"""Files that earlier releases wrote keep their values."""

import dataclasses
import json
import pathlib
import shutil
import warnings

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import release_format2
from conftest import small
from release_0_1 import CASES, FOLDER, Trunk, measure, put, tiny

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.runtime.programs import program

FORMAT_2 = release_format2.cases("3142947") | release_format2.cases("6c4cf5e")


def load(name, path=None):
    equation, config = CASES[name]
    own = {"network": Trunk()} if isinstance(config.network, Trunk) else {}
    return dbr.load(path or FOLDER / f"{name}.dbr", equation, **own)


def released_values(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_a_released_solution_keeps_its_values_when_opened_and_saved_again(name, tmp_path):
    solution = load(name)
    values, released = measure(solution, program), released_values(name)
    if "error" in released:
        assert solution.error == pytest.approx(released.pop("error"), rel=1e-12)
    for quantity, expected in released.items():
        # Other processors round differently. Second derivatives of a saturated unit magnify that.
        atol = (3e-4 if quantity == "hessian" else 2e-5) * np.abs(expected).max()
        np.testing.assert_allclose(values[quantity], expected, 1e-4, atol, err_msg=quantity)
    solution.save(tmp_path / "again.dbr")
    again = load(name, tmp_path / "again.dbr")
    assert (repr(again), again.config) == (repr(solution), solution.config)
    with warnings.catch_warnings(action="ignore"):
        assert np.array_equal(
            again.u(0.3, solution.equation.x0), solution.u(0.3, solution.equation.x0)
        )


@pytest.mark.parametrize("name", ["far_ridge_own_network", "far_put", "system_diffusion"])
def test_a_float32_file_opens_under_x64(name):
    with jax.enable_x64():
        assert np.array_equal(load(name).y0, released_values(name)["y0"])


def _with_other_sigma_behind_the_step(equation):
    drift, sigma = equation.process.drift, equation.process.sigma

    def step(t, h, x, dw):
        return x + h * drift(t, x) + sigma(t, x) * dw

    process = dbr.Diffusion(drift, lambda t, x: 1.2 * sigma(t, x), step)
    return dataclasses.replace(equation, process=process)


def _as_diffusion(equation):
    def step(t, h, x, dw):
        return x * jnp.exp(0.2 * dw - 0.02 * h)

    process = dbr.Diffusion(lambda t, x: 0.0, lambda t, x: 0.2 * x, step)
    return dataclasses.replace(equation, process=process)


@pytest.mark.parametrize(
    ("name", "change", "part"),
    [
        ("far_put", lambda equation: put(60.0), "terminal"),
        ("far_put", _as_diffusion, "process"),
        ("far_ridge_own_network", lambda e: dataclasses.replace(e, x0=1000.005), "x0"),
        ("system_diffusion", _with_other_sigma_behind_the_step, "process"),
        (
            "minimum_bermudan",
            lambda e: dataclasses.replace(e, exercise_times=None),
            "exercise_times",
        ),
    ],
)
def test_a_released_file_refuses_another_equation(name, change, part):
    with pytest.raises(dbr.InputError, match=f"different equation.*`{part}`"):
        dbr.load(FOLDER / f"{name}.dbr", change(CASES[name][0]), network=Trunk())


@pytest.mark.parametrize("name", ["far_ridge_own_network", "unchecked_own_network"])
def test_a_released_file_refuses_another_network(name):
    class Other(nn.Module):
        @nn.compact
        def __call__(self, x):
            return nn.tanh(nn.Dense(5)(x))

    with pytest.raises(dbr.InputError, match="different `network`"):
        dbr.load(FOLDER / f"{name}.dbr", CASES[name][0], network=Other())


class FirstFit(Exception):
    """Carries the index of the first step that a solve did not find on disk."""


def first_fit(name, folder, monkeypatch, **changes):
    replace, (equation, config) = pathlib.Path.replace, CASES[name]

    def stop(draft, path):
        if path.name.startswith("step"):
            raise FirstFit(int(path.stem.removeprefix("step")))
        return replace(draft, path)

    monkeypatch.setattr(pathlib.Path, "replace", stop)
    with pytest.raises(FirstFit) as stopped:
        dbr.solve(equation, dataclasses.replace(config, checkpoint_dir=folder, **changes))
    return stopped.value.args[0]


def test_a_released_checkpoint_of_a_paper_scheme_resumes(tmp_path, monkeypatch):
    folder = shutil.copytree(FOLDER / "paper.steps", tmp_path / "steps")
    equation, config = CASES["paper"]
    with pytest.raises(dbr.InputError, match="different equation"):
        dbr.solve(dataclasses.replace(equation, x0=[0.2, 0.2]), small(checkpoint_dir=folder))
    with monkeypatch.context() as patch:
        assert first_fit("paper", folder, patch) == 0
        with pytest.warns(dbr.AccuracyWarning, match="your own scheme, network or optimiser"):
            assert first_fit("paper", folder, patch, optimizer=optax.sgd(0.1)) > 0
    solution = dbr.solve(equation, dataclasses.replace(config, checkpoint_dir=folder))
    assert solution.y0 == pytest.approx(released_values("paper")["y0"], rel=1e-4)


def test_a_released_checkpoint_of_the_default_scheme_is_left_and_redone(tmp_path, monkeypatch):
    folder = shutil.copytree(FOLDER / "ridge_reading_z.steps", tmp_path / "steps")
    before = {path: path.read_bytes() for path in folder.rglob("*.dbr")}
    with pytest.warns(dbr.AccuracyWarning, match="does every step again"):
        assert first_fit("ridge_reading_z", folder, monkeypatch) > 0
    assert all(path.read_bytes() == content for path, content in before.items())


@pytest.mark.parametrize(("scheme", "y0"), [("dbr", 0.4512028), ("dbdp1", 0.5690719)])
def test_the_papers_preset_gives_what_the_release_gave(scheme, y0):
    """At smaller sizes. The tables of `docs/paper.md` hold for as long as this does."""
    config = tiny(scheme=scheme, standardize=False, decay=False)
    assert dbr.solve(problems.example2(2).equation, config).y0 == pytest.approx(y0, rel=1e-4)


@pytest.mark.parametrize("name", FORMAT_2)
def test_a_file_of_format_2_keeps_its_values_when_opened_and_saved_again(name, tmp_path):
    equation, folder = FORMAT_2[name][0], release_format2.FOLDER
    released = json.loads((folder / f"{name}.json").read_text())
    solution = dbr.load(folder / f"{name}.dbr", equation, network=Trunk())
    for quantity, values in release_format2.measure(solution, program).items():
        expected = released["measured"][quantity]
        np.testing.assert_allclose(values, expected, 1e-4, 2e-5 * np.abs(expected).max())
    solution.save(tmp_path / "again.dbr")
    again = dbr.load(tmp_path / "again.dbr", equation, network=Trunk())
    assert release_format2.stated(again) == released["stated"]


def test_a_family_of_format_2_keeps_its_values():
    folder = release_format2.FOLDER
    family = dbr.load_family(folder / "family.dbr", release_format2.family_of_waves, 0.5, 1.0)
    released = json.loads((folder / "family.json").read_text())
    assert family.y0(0.7) == pytest.approx(released["y0"], rel=1e-4)
    assert family.error == released["error"]


def test_a_checkpoint_of_format_2_resumes(tmp_path, saved_steps):
    name, folder = release_format2.UNFINISHED, release_format2.FOLDER
    steps = shutil.copytree(folder / f"{name}.steps", tmp_path / "steps")
    equation, config = FORMAT_2[name]
    solution = dbr.solve(equation, dataclasses.replace(config, checkpoint_dir=steps))
    released = json.loads((folder / f"{name}.json").read_text())["stated"]
    assert saved_steps == [0]
    assert abs(solution.y0 - released["y0"]) <= solution.error + sum(
        released["error_parts"].values()
    )
