"""The accuracy gate fails for what it should, and for nothing else."""

import dataclasses
import json
import pkgutil
import shutil

import pytest

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.parts import PARTS, Parameters
from dbr_jax.parts.bind import bind
from experiments import gate
from experiments.gate import ablation, results, routes, verdict
from experiments.gate.cases import ENTRIES
from experiments.gate.measure import measure
from experiments.gate.mechanisms import MECHANISMS
from experiments.harness import cache, isolation

STORED = results.read(results.PATH)
RUN = {"status": "ok", "error": 1.0, "bound": 10.0, "noise": 2.0, "gradient_error": 0.01}
RUN |= {"work": 100.0, "compilations": 40}


def test_each_problem_has_stored_results_which_pass():
    assert list(STORED) == [entry.name for entry in ENTRIES]
    for entry in ENTRIES:
        runs = STORED[entry.name]
        assert [run["seed"] for run in runs] in (list(results.SEEDS), [0])
        assert not verdict.faults(runs, runs, entry.reference_error), entry.name


@pytest.mark.slow
def test_the_problems_use_every_part():
    cases = [entry.case for entry in ENTRIES if entry.case.problem in problems.names()]
    used = [part for case in cases for part in bind(case.build().equation).parts]
    assert [kind for kind in PARTS if not any(isinstance(p, kind) for p in used)] == [Parameters]
    assert len(cases) < len(ENTRIES)  # The rest are families, which have parameters.


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"error": 11.0}, "1.1 times its bound"),
        ({"error": None}, "inf times its bound"),
        ({"error": 3.1}, "error grew"),
        ({"gradient_error": 0.02}, "gradient error grew"),
        ({"bound": 20.0}, "bound grew"),
        ({"bound": 5.0}, "bound fell"),
        ({"work": 140.0}, "work grew"),
        ({"compilations": 60}, "compilations grew"),
        ({"status": "unreliable"}, "status is unreliable, and was ok"),
        ({"status": "raised"}, "status is raised"),
    ],
)
def test_a_change_is_a_fault_if_most_seeds_show_it(change, fault):
    assert fault in verdict.faults([RUN | change, RUN, RUN | change], [RUN] * 3)[0]
    assert not verdict.faults([RUN | change, RUN, RUN], [RUN] * 3)


def test_what_seeds_explain_is_no_fault():
    assert not verdict.faults([RUN | {"error": 2.9, "work": 120.0, "bound": 12.0}], [RUN] * 3)
    assert not verdict.faults([RUN | {"work": 200.0}], [RUN, RUN | {"work": 180.0}])
    assert not verdict.faults([RUN], [RUN | {"status": "unreliable"}])


def faults_of(problem):
    (entry,) = (entry for entry in ENTRIES if entry.name == problem)
    found = verdict.faults([measure(entry, {})], STORED[problem], entry.reference_error)
    return "; ".join(found)


@pytest.mark.slow
def test_a_driver_of_the_wrong_sign_is_caught(monkeypatch):
    def solve(equation, config, original=dbr.solve):
        flipped = dataclasses.replace(equation, driver=lambda *given: -equation.driver(*given))
        return original(flipped, config)

    monkeypatch.setattr(dbr, "solve", solve)
    assert "times its bound" in faults_of("barrier scheme=dbr2")


def test_a_halved_bound_is_caught(monkeypatch):
    whole = dbr.Solution.error.fget
    monkeypatch.setattr(dbr.Solution, "error", property(lambda solution: whole(solution) / 2))
    assert "bound fell" in faults_of("barrier scheme=dbr2")


def test_a_route_that_is_switched_off_is_caught():
    with MECHANISMS["rare_paths"].switched_off():
        assert "the status is unreliable" in faults_of("rare_digital scheme=dbr2")


def test_each_switch_names_something_that_exists():
    for name, mechanism in MECHANISMS.items():
        with mechanism.switched_off():
            for target, replacement in mechanism.replaced.items():
                assert pkgutil.resolve_name(f"dbr_jax.{target}") is replacement, name


def test_an_ablation_gives_ratios_and_says_what_broke():
    row = ablation.compared(RUN | {"error": 30.0, "bound": 20.0, "status": "unreliable"}, RUN)
    assert (row["error"], row["bound"], row["work"], row["seconds"]) == (30, 2, 1, None)
    assert row["outcome"] == "unreliable, beyond its bound"
    assert ablation.compared({"status": "raised"}, RUN)["outcome"] == "raised"


@pytest.fixture
def solves(monkeypatch, tmp_path):
    """Replays the stored runs, with the changes in `solves.changes`, and lists what was asked."""

    class Solves(list):
        changes = {}

    def replay(function, entry, settings, core):
        asked.append((entry.name, settings["seed"]))
        run = STORED[entry.name][settings["seed"] % len(STORED[entry.name])] | {
            "routes": sorted(routes.known())
        }
        return run | asked.changes.get(entry.name, {}) | asked.changes.get("all", {})

    asked = Solves()
    monkeypatch.setattr(isolation, "call_in_child", replay)
    monkeypatch.setattr(cache, "enable", lambda folder: None)
    monkeypatch.setattr(results, "PATH", shutil.copy(results.PATH, tmp_path / "results.jsonl"))
    monkeypatch.chdir(tmp_path)
    return asked


def test_the_command_names_a_problem_until_its_results_are_rewritten(solves, capfd):
    solves.changes = {"lorenz:dim=6": {"work": 1e15}}
    assert gate.main(["--only=lorenz,tracker"]) == 1
    assert capfd.readouterr().err.splitlines()[-1] == "gate: failed: lorenz:dim=6"
    assert sorted(solves) == [*(("lorenz:dim=6", seed) for seed in range(3)), ("tracker:dim=4", 0)]
    assert gate.main(["--only=lorenz", "--update"]) == 0
    stored = results.read(results.PATH)
    assert [name for name in STORED if stored[name] != STORED[name]] == ["lorenz:dim=6"]
    capfd.readouterr()
    assert gate.main(["--only=lorenz", "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["tables"]["gate"][0]["work"] == 1e15


def test_the_command_resumes(solves):
    assert gate.main(["--only=lorenz", "--out=gate"]) == 0
    assert gate.main(["--only=lorenz,tracker", "--out=gate"]) == 0
    assert solves == [("lorenz:dim=6", 0), ("tracker:dim=4", 0)]


def test_a_route_that_no_problem_takes_is_named(solves, capfd):
    solves.changes = {"all": {"routes": sorted(routes.known() - {"annealing"})}}
    assert gate.main([]) == 1
    assert capfd.readouterr().err.splitlines()[-1] == "gate: failed: no problem takes annealing"


@pytest.mark.parametrize("flags", [["--only=nothing"], ["--update", "--steps=2"], ["--seed=4"]])
def test_a_mistake_is_refused_before_any_solve(solves, flags):
    assert gate.main(flags) == 2 and not solves
