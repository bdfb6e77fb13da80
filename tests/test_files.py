"""Saving, loading and resuming."""

import dataclasses
import errno
import json
import os
import pathlib
import signal
import subprocess
import sys

import pytest
from conftest import small, wave

import dbr_jax as dbr
from dbr_jax.schemes.dbr2 import Dbr2
from dbr_jax.storage import files

HERE = pathlib.Path(__file__).parent


def child(*arguments):
    command = [sys.executable, HERE / "child.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


@pytest.fixture
def saved(solved_wave, tmp_path):
    solved_wave.save(tmp_path / "wave.dbr")
    return tmp_path / "wave.dbr"


@pytest.fixture
def fitted_times(monkeypatch):
    times, regress = [], Dbr2.regress

    def note(scheme, step, *rest):
        times.append(float(step.t))
        return regress(scheme, step, *rest)

    monkeypatch.setattr(Dbr2, "regress", note)
    return times


def test_a_fresh_process_gets_identical_values(solved_wave, saved):
    values = json.loads(child("load", saved.parent).stdout)
    assert values == [solved_wave.y0, solved_wave.error, float(solved_wave.u(0.4, [0.3, 0.1]))]
    assert dbr.load(saved, wave()).config == solved_wave.config


@pytest.mark.parametrize("name", ["wave_dbr2", "wave_dbr", "max_call"])
def test_files_of_format_1_still_open(name):
    expected = json.loads((HERE / "data" / "format1.json").read_text())[name]
    equation = dbr.problems.max_call(dim=2).equation if name == "max_call" else wave()
    solution = dbr.load(HERE / "data" / f"{name}.format1.dbr", equation)
    assert (solution.y0, solution.error) == pytest.approx((expected["y0"], expected["error"]), 1e-5)
    assert solution.u(0.4, expected["x"]) == pytest.approx(expected["u"], rel=1e-4)
    assert solution.z(0.4, expected["x"]).tolist() == pytest.approx(expected["z"], rel=1e-3)


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:999] + b"??" + b[1001:]]
)
def test_a_damaged_file_is_refused(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(dbr.InputError, match="truncated or damaged"):
        dbr.load(saved, wave())


def test_a_newer_format_is_refused(solved_wave, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(files, "FORMAT_VERSION", files.FORMAT_VERSION + 1)
        solved_wave.save(tmp_path / "new.dbr")
    with pytest.raises(dbr.InputError, match="newer format"):
        dbr.load(tmp_path / "new.dbr", wave())


@pytest.mark.parametrize(
    ("other", "part"),
    [
        (lambda: wave(rate=0.501), "driver"),
        (lambda: wave(level=2.001), "terminal"),
        (lambda: wave(horizon=2.0), "horizon"),
        (lambda: dataclasses.replace(wave(), x0=[0.2, 0.2]), "x0"),
        (lambda: dataclasses.replace(wave(), process=dbr.Brownian(1, drift=0.01)), "process"),
        (lambda: dataclasses.replace(wave(), obstacle=lambda t, x: 0.0), "obstacle"),
    ],
)
def test_another_equation_is_refused(saved, other, part):
    with pytest.raises(dbr.InputError, match=f"different equation.*`{part}`"):
        dbr.load(saved, other())


def test_a_full_disk_leaves_the_earlier_save(solved_wave, saved, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space.*wave.dbr"):
        solved_wave.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_an_unwritable_checkpoint_fails_before_training(saved, fitted_times):
    with pytest.raises(OSError, match="wave.dbr"):
        dbr.solve(wave(), small(checkpoint_dir=saved / "inside_a_file"))
    assert fitted_times == []


def test_a_killed_solve_resumes(solved_wave, tmp_path, fitted_times):
    assert child("killed", tmp_path).returncode == -signal.SIGKILL
    assert dbr.solve(wave(), small(checkpoint_dir=tmp_path)).y0 == solved_wave.y0
    assert fitted_times == [0.5, 0.375, 0.25, 0.125, 0.0]


def test_an_interrupted_solve_resumes(solved_wave, tmp_path, monkeypatch):
    regress = Dbr2.regress

    def interrupt(scheme, step, *rest):
        if step.t < 0.3:
            signal.raise_signal(signal.SIGINT)
        return regress(scheme, step, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Dbr2, "regress", interrupt)
        dbr.solve(wave(), small(checkpoint_dir=tmp_path))
    assert dbr.solve(wave(), small(checkpoint_dir=tmp_path)).y0 == solved_wave.y0
    assert dbr.solve(wave(), small(checkpoint_dir=tmp_path, seed=1)).y0 != solved_wave.y0
    with pytest.raises(dbr.InputError, match="different equation"):
        dbr.solve(wave(rate=0.6), small(checkpoint_dir=tmp_path))
