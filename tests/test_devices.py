"""One solve over several devices, and over several processes on loopback."""

import json
import os
import pathlib
import socket
import subprocess
import sys

import pytest
from conftest import ALL_CORES, wave_y0

CHILD = pathlib.Path(__file__).with_name("child.py")


def run_together(*commands):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    children = [subprocess.Popen([sys.executable, CHILD, *c], **pipes) for c in commands]
    for child in children if ALL_CORES else ():  # They wait for each other, so one core is slow.
        os.sched_setaffinity(child.pid, ALL_CORES)
    try:
        outputs = [child.communicate(timeout=400) for child in children]
    finally:
        for child in children:
            child.kill()
    assert [child.returncode for child in children] == [0] * len(children), outputs
    return [(json.loads(out.splitlines()[-1]), log) for out, log in outputs]


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return str(free.getsockname()[1])


def test_four_devices(solved_wave, tmp_path):
    (((y0, error, _), _),) = run_together(["devices", tmp_path])
    assert abs(y0 - solved_wave.y0) <= error < 2e-3


@pytest.mark.slow
def test_an_expectation_spreads_its_paths_over_four_devices(tmp_path):
    (((value, under_jit, slope, is_spread), _),) = run_together(["expectation", tmp_path])
    assert [value, under_jit] == pytest.approx([wave_y0()] * 2, rel=2e-4)
    assert slope == pytest.approx(wave_y0(level=3.0) - wave_y0(), rel=1e-4) and is_spread


@pytest.mark.slow
def test_two_processes(solved_wave, tmp_path):
    port = free_port()
    (first, log), (second, quiet) = run_together(*(["hosts", tmp_path, port, i] for i in "01"))
    assert first == second
    assert abs(first[0] - solved_wave.y0) <= first[1] < 2e-3
    assert "solving" in log and "y0 = " in log and "solving" not in quiet
    assert sorted(path.name for path in tmp_path.iterdir()) == ["from0.dbr", "steps"]


@pytest.mark.slow
def test_the_optional_parts_on_four_devices(tmp_path):
    ((found, _),) = run_together(["parts", tmp_path, "absorbing stationary jumps"])
    assert all(miss - 1e-5 <= error < 0.015 for miss, error in found) and found


@pytest.mark.slow
def test_the_optional_parts_in_two_processes(tmp_path):
    port, parts = free_port(), ("reflecting events obstacle", "coupled hessian")
    first, second = run_together(*(["parts_on_hosts", tmp_path, port, i, *parts] for i in "01"))
    assert first[0] == second[0] and len(first[0]) == 2
    assert all(miss - 1e-5 <= error < 0.015 for miss, error in first[0])


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_whole_paths_an_accelerators_fit_and_an_expectation_are_spread(processes, tmp_path):
    port = free_port()
    on_hosts = (["routes_on_hosts", tmp_path, port, i] for i in "01")
    (first, _), *others = run_together(*(on_hosts if processes > 1 else [["routes", tmp_path]]))
    assert all(found == first for found, _ in others) and len(first) == 3
    assert all(abs(value - wave_y0()) <= error < 0.02 for value, error in first)
