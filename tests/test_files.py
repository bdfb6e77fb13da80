"""Saving, loading and resuming."""

import dataclasses
import errno
import json
import os
import pathlib
import signal
import stat
import subprocess
import sys

import jax
import numpy as np
import pytest
from conftest import small, wave
from release_0_1 import CASES, FOLDER

import dbr_jax as dbr
from dbr_jax.storage import files

HERE = pathlib.Path(__file__).parent


def child(*arguments):
    command = [sys.executable, HERE / "child.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


@pytest.fixture
def saved(solved_wave, tmp_path):
    solved_wave.save(tmp_path / "wave.dbr")
    return tmp_path / "wave.dbr"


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


def test_saving_again_keeps_permissions_and_links(solved_wave, saved):
    link = saved.with_name("latest.dbr")
    link.symlink_to(saved.name)
    saved.write_bytes(b"")
    saved.chmod(0o640)
    solved_wave.save(link)
    assert link.is_symlink() and stat.S_IMODE(saved.stat().st_mode) == 0o640
    assert dbr.load(saved, wave()).y0 == solved_wave.y0


def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    path, synced = tmp_path / "file.dbr", []

    def note(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), path.exists()))

    monkeypatch.setattr(os, "fsync", note)
    files.write(path, "solution", {})
    assert synced == [(False, False), (True, True)]


def test_a_seed_of_128_bits_is_saved(tmp_path):
    solution = dbr.solve(wave(), small(seed=2**127 + 1, checkpoint_dir=tmp_path))
    solution.save(tmp_path / "wave.dbr")
    assert dbr.load(tmp_path / "wave.dbr", wave()).config == solution.config


def test_results_first_read_under_jit_are_numbers():
    def load():
        return dbr.load(FOLDER / "unchecked_numpy_flag.dbr", CASES["unchecked_numpy_flag"][0])

    traced, plain = load(), load()
    total = jax.jit(lambda x: x + traced.z0 + traced.error)(0.0)
    assert traced.error == plain.error
    np.testing.assert_array_equal(traced.z0, plain.z0)
    np.testing.assert_allclose(total, plain.z0 + plain.error, rtol=1e-6)


def test_an_unwritable_checkpoint_fails_before_training(saved, capsys):
    with pytest.raises(OSError, match="wave.dbr"):
        dbr.solve(wave(), small(checkpoint_dir=saved / "inside_a_file", progress=True))
    assert "solving" not in capsys.readouterr().err


def test_a_killed_solve_resumes(solved_wave, tmp_path, saved_steps):
    assert child("killed", tmp_path).returncode == -signal.SIGKILL
    assert dbr.solve(wave(), small(checkpoint_dir=tmp_path)).y0 == solved_wave.y0
    assert saved_steps == [4, 3, 2, 1, 0]


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_an_interrupted_solve_resumes(solved_wave, tmp_path, monkeypatch, interruptible):
    replace = pathlib.Path.replace

    def interrupt(draft, path):
        if path.name == "step2.dbr":
            signal.raise_signal(signal.SIGINT)
        return replace(draft, path)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pathlib.Path, "replace", interrupt)
        dbr.solve(wave(), small(checkpoint_dir=tmp_path))
    assert dbr.solve(wave(), small(checkpoint_dir=tmp_path)).y0 == solved_wave.y0
    assert dbr.solve(wave(), small(checkpoint_dir=tmp_path, seed=1)).y0 != solved_wave.y0
    with pytest.raises(dbr.InputError, match="different equation"):
        dbr.solve(wave(rate=0.6), small(checkpoint_dir=tmp_path))
