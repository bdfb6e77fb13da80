"""The commands' sweeps, files and statistics, with a stand-in whose answers are known."""

import contextlib
import csv
import dataclasses
import importlib
import io
import json
import os
import shlex
import stat
import subprocess
import sys
import types
import warnings

import interface
import jax
import numpy as np
import pytest

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.config import PARTS
from experiments import calibration
from experiments.harness import cache, isolation, label_variance, machine, measures, runs, targets
from experiments.harness.cases import Case
from experiments.harness.options import Options
from experiments.harness.report_tables import TABLES
from experiments.harness.store import Store
from experiments.harness.tables import Column, Table
from experiments.report import _with_all_seeds

COMMANDS = (
    "example1",
    "example2",
    "benchmark",
    "american",
    "convergence",
    "calibration",
    "derivatives",
    "ablation",
    "scaling",
    "throughput",
    "frontier",
)
enable_cache = cache.enable


class StandIn:
    """Takes the place of `solve`. By default y0 is 0.51 for even seeds and 0.47 for odd ones."""

    def __init__(self):
        self.configs = []
        self.fields = lambda config: {}
        self.answer = lambda config: 0.47 if config.seed % 2 else 0.51

    def __call__(self, equation, config):
        y0 = self.answer(config)
        self.configs.append(config)
        print("a stray line")
        os.write(1, b"and one from native code\n")
        sizes = {name: getattr(config, name) or 16 for name in ("steps", "paths", "iterations")}
        bounds = types.SimpleNamespace(lower=y0 - 0.01, upper=y0 + 0.01, lower_se=0, upper_se=0)
        solution = types.SimpleNamespace(
            y0=y0,
            z0=np.zeros(1),
            error=0.02,
            error_parts={},
            field_error={"u": 0.1, "grad": 0.2},
            status="ok",
            timings={},
            config=dataclasses.replace(config, **sizes),
            u=lambda t, x, extrapolate=False: 1.1 * jax.nn.sigmoid(t + x.mean(axis=1)),
            z=lambda t, x, extrapolate=False: 0 * x,
            grad=lambda t, x, extrapolate=False: 0 * x,
            bounds=lambda: bounds,
            exercise=lambda t, x, extrapolate=False: x[:, 0] > 150,
        )
        vars(solution).update(self.fields(config))
        return solution


@pytest.fixture(autouse=True)
def solver(monkeypatch, tmp_path):
    stand_in = StandIn()
    monkeypatch.setattr(dbr, "solve", stand_in)
    monkeypatch.setattr(cache, "enable", lambda folder: None)
    monkeypatch.setattr(machine, "matmul_gflops", lambda: 64.0)
    monkeypatch.setattr(isolation, "run_in_child", lambda cs, ms: (runs.run(c, ms) for c in cs))
    monkeypatch.chdir(tmp_path)
    return stand_in


def command(line):
    name, *arguments = shlex.split(line)
    return importlib.import_module(f"experiments.{name}").main(arguments)


@pytest.fixture
def report(capfd):
    def run(line, status=0):
        capfd.readouterr()
        assert command(f"{line} --json") == status
        return json.loads(capfd.readouterr().out)

    return run


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_the_shared_flags_and_no_other_commands(name, capfd):
    assert command(f"{name} --help") == 0
    text = capfd.readouterr().out
    for flag in ("--dim", "--scheme", "--runs", "--out", "--[no]json", "--depth (default: 2)"):
        assert flag in text
    assert "Units in each hidden layer" in text
    assert ("--preset" in text) == name.startswith("example")


RELEASED_FLAGS = json.loads(interface.PINNED.read_text())["flags"]
FLAG_VALUES = {
    **{"problem": "example1", "dim": 1, "seed": 1, "runs": 1, "out": "o", "cache_dir": "c"},
    **{"flagfile": "flags", "scheme": "dbr2", "steps": 2, "paths": 300, "inner_samples": 4},
    **{"tolerance": 0.5, "time_limit": 6, "iterations": 7, "batch_size": 8, "learning_rate": 0.9},
    **{"width": 10, "depth": 3, "network": "groupsort", "check_paths": 512},
    **{"without": "inner_grid", "checkpoint_dir": "k", "parts": "correction", "suite": "all"},
    **{"first": 0, "contract_seed": 1, "quantlib_paths": 1000, "quantlib_order": 2, "effort": 4},
    **{"peer_point": "other=9,2%", "grow": "dim", "factor": 2, "draws": 1},
    **{"field_tolerance": 0.5, "points": 10, "equation_seed": 1, "power": 10},
    "peer": "other=" + shlex.join([sys.executable, "-c", "print(0.5)"]),
}
ONLY = {"american": "max_call", "derivatives": "call", "report": "standard"}
ONLY |= {"families": "european_puts", "sobol": "worst_of"}


def spellings(flag):
    """Each way to give a flag that the help shows as `[no]name`, `name=a|b` or `name`."""
    name, _, choices = flag.removeprefix("[no]").partition("=")
    if flag.startswith("[no]"):
        return [f"--{name}", f"--no{name}"]
    return [f"--{name}={value}" for value in choices.split("|") if value] or [
        f"--{name}={FLAG_VALUES[name]}"
    ]


@pytest.mark.parametrize("name", RELEASED_FLAGS)
def test_every_released_flag_works(name, solver, tmp_path, monkeypatch):
    def break_down(config):
        solver.configs.append(config)
        raise dbr.SolverError("the flags have reached the solver")

    solver.answer = break_down
    monkeypatch.setattr(jax.distributed, "initialize", lambda **launcher: None)
    monkeypatch.setitem(FLAG_VALUES, "only", ONLY.get(name, "example1"))
    (tmp_path / "flags").write_text("--runs=1")
    main = importlib.import_module(f"experiments.{name}").main
    ways = [spellings(flag) for flag in RELEASED_FLAGS[name]]
    for turn in range(max(map(len, ways))):
        main.define().parse([way[turn % len(way)] for way in ways])

    if name in ("report", "families", "sobol"):  # They do other work before they call `solve`.
        return
    if name in (
        "contracts",
        "derivatives",
        "robustness",
    ):  # Each of their cases has its own equation.
        ways = [way for way in ways if not way[0].startswith(("--dim", "--checkpoint_dir"))]
    if name == "contracts":
        pytest.importorskip("QuantLib")
    monkeypatch.setattr(dbr, "sensitivities", lambda make, params, config: break_down(config))
    assert main([way[0] for way in ways]) in (0, 1)
    config = solver.configs[0]
    assert (config.seed, config.width, config.depth, config.network) == (1, 10, 3, "groupsort")
    assert (config.batch_size, config.tolerance, config.warm_start) == (8, 0.5, True)


def test_every_released_suite_remains():
    assert targets.BENCHMARK.keys() >= {"core", "kinds", "system", "example2", "large"}
    assert targets.AMERICAN.keys() >= {"max_call", "large", "product_put", "put", "basket"}


def test_every_setting_but_the_optimizer_has_a_flag():
    text = Options().help().replace("[no]", "")
    missing = [f.name for f in dataclasses.fields(dbr.Config) if f"--{f.name} " not in text]
    assert missing == ["optimizer"]


def test_the_papers_columns_and_nothing_written_without_out(report, tmp_path):
    result = report("example1 --dim=2,3 --scheme=dbr,dbdp1 --runs=2")
    rows = result["tables"]["example1"]
    assert [(r["dim"], r["scheme"]) for r in rows] == [
        (dim, scheme) for dim in (2, 3) for scheme in ("dbr", "dbdp1")
    ]
    assert (result["y0"], result["exact"]) == pytest.approx((0.49, 0.5))
    assert result["seconds"] > 0
    assert rows[0]["deviation"] == pytest.approx(0.04 / 2**0.5)
    assert rows[0]["mean_absolute_error"] == pytest.approx(0.02)
    assert rows[0]["relative_error_of_mean"] == pytest.approx(0.02)
    assert not list(tmp_path.iterdir())


def test_an_interrupted_sweep_resumes_and_only_matching_runs_are_reused(solver, report, tmp_path):
    def interrupt(config):
        if config.seed == 2:
            raise KeyboardInterrupt
        return 0.5

    solver.answer = interrupt
    assert command("example1 --runs=3 --out=o") == 130
    solver.answer = lambda config: 0.6
    result = report("example1 --runs=3 --out=o --progress")
    assert [run["y0"] for run in result["runs"]] == [0.5, 0.5, 0.6]
    assert result["runs"][0]["versions"]["jax"] == jax.__version__
    assert json.loads((tmp_path / "o/example1.json").read_text()) == result
    assert {path.suffix for path in tmp_path.glob("o/*.*")} == {".csv", ".json", ".md", ".tex"}
    for change in ("--dim=3", "--width=7", "--nodecay", "--equation=authors", "--noresume"):
        assert report(f"example1 --out=o {change}")["y0"] == 0.6
    for path in tmp_path.glob("o/runs/*"):
        path.write_text(path.read_text()[:50])
    assert report("example1 --seed=1 --out=o")["y0"] == 0.6


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("no space left")

    store = Store("o")
    store.write("table.md", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError):
        store.write("table.md", "new")
    assert [path.read_text() for path in tmp_path.glob("o/*.*")] == ["old"]


def test_only_the_first_process_writes(monkeypatch, tmp_path, capfd):
    monkeypatch.setattr(jax, "process_index", lambda: 1)
    assert command("example1 --out=o --json") == 0
    assert not capfd.readouterr().out and not list(tmp_path.iterdir())


def test_the_preset_yields_to_flags_and_spares_dbr2(solver):
    command("example1 --preset=paper --dim=50 --paths=99")
    command("example2 --preset=paper --dim=15 --scheme=dbdp1,dbr2 --decay")
    first, second, default = solver.configs
    assert (first.scheme, first.width, first.paths, first.decay) == ("dbr", 160, 99, False)
    assert (second.steps, second.decay, second.standardize) == (120, True, False)
    assert default == dbr.Config("dbr2")


def test_each_run_has_its_own_checkpoints(solver):
    command("example1 --runs=2 --inner_samples=4:8 --scheme=dbr --checkpoint_dir=c")
    assert len({config.checkpoint_dir for config in solver.configs}) == 2
    assert solver.configs[0].inner_samples == (4, 8)


def test_a_sweep_outlives_a_solve_that_breaks_down(solver, report):
    def answer(config):
        if config.steps == 2:
            raise dbr.SolverError("blew up")
        return 0.5

    solver.answer = answer
    rows = report("example1 --steps=2,4", status=1)["tables"]["example1"]
    assert [(row["failed"], row["y0"]) for row in rows] == [(1, None), (None, 0.5)]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("example1 --dim=2,0", "dim"),
        ("example1 --dim=two", "'two'"),
        ("example1 --steps=", "steps"),
        ("example1 --scheme=dbr2,euler", "dbdp1"),
        ("example1 --learning_rate=nan", "learning_rate"),
        ("example1 --runs=0", "runs"),
        ("example1 --dimm=3", "dimm"),
        ("example1 100", "100"),
        ("example1 --figure", "--out"),
        ("example1 --out=file/below", "--out"),
        ("example1 --flagfile=absent", "absent"),
        ("example1 --flagfile=file", "includes itself"),
        ("benchmark --only=hjb:dim=7", "matches no row"),
        ("benchmark --peer=nameless", "name=command"),
        ("ablation --scheme=dbr", "dbr2"),
        ("calibration --problem=two_rates:dim=3", "no reference"),
        ("scaling --problem=nothing", "unknown problem"),
        ("scaling --grow=dates", "has dim"),
        ("families --only=basket_calls:assets=2", "assets"),
        ("frontier --peer_point=other=12", "seconds"),
    ],
)
def test_a_mistake_gives_one_line_before_any_solve(line, cause, solver, capfd, tmp_path):
    (tmp_path / "file").write_text("--flagfile=file")
    assert command(line) == 2
    out, error = capfd.readouterr()
    assert not out and error.count("\n") == 1 and cause in error
    assert not solver.configs


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_flag_files_in_any_unicode_encoding(encoding, solver, tmp_path):
    text = '--steps=3\r\n# é\r\n\r\n --scheme="dbr" \r\n--paths=5'
    (tmp_path / "flags").write_bytes(text.encode(encoding))
    assert command("example1 --flagfile flags --paths=7") == 0
    assert solver.configs == [dbr.Config(scheme="dbr", steps=3, paths=7)]


def test_flag_files_with_comments_and_powers_of_ten(solver, tmp_path):
    (tmp_path / "flags").write_text('--paths=1e4  # More.\n--out="a # b" # Keep.\n--steps=2, 48')
    assert command("example1 --flagfile flags") == 0
    assert solver.configs == [dbr.Config("dbr2", steps=steps, paths=10_000) for steps in (2, 48)]
    assert (tmp_path / "a # b").is_dir()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--paths=2,048", "Write 2048 for the number"),
        ("--paths=10,000", "Write 10000 for the number"),
        ("--paths=4,500", "Write 4500 for the number"),
        ("--out=results #1", "may start a comment or be part of the value"),
        ("--paths=1.5e0", "whole number"),
    ],
)
def test_an_ambiguous_flag_is_named(line, message, solver, tmp_path, capfd):
    (tmp_path / "flags").write_text(line)
    assert command("example1 --flagfile flags") == 2
    assert message in capfd.readouterr().err and not solver.configs


def test_an_unwritable_cache_is_not_fatal(tmp_path, monkeypatch, capfd):
    updates = {}
    monkeypatch.setattr(jax.config, "update", updates.__setitem__)
    (tmp_path / "file").touch()
    enable_cache("file/cache")
    assert updates == {"jax_enable_compilation_cache": False}
    assert "--cache_dir" in capfd.readouterr().err
    enable_cache("cache")
    assert updates["jax_compilation_cache_dir"] == "cache"


@pytest.fixture
def cache_settings(monkeypatch):
    updates = {}
    monkeypatch.setattr(jax.config, "update", updates.__setitem__)
    return updates


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such permissions")
def test_a_new_cache_folder_is_private(cache_settings, tmp_path):
    tmp_path.chmod(0o755)
    usual = os.umask(0)
    try:
        enable_cache("new/cache")
    finally:
        os.umask(usual)
    modes = [stat.S_IMODE(os.stat(name).st_mode) for name in (".", "new", "new/cache")]
    assert modes == [0o755, 0o700, 0o700]


@pytest.mark.parametrize("from_flag", [True, False])
def test_a_cache_url_passes_unchanged(from_flag, cache_settings, tmp_path, monkeypatch):
    url = "memory://bucket/cache/"
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "other" if from_flag else url)
    enable_cache(url if from_flag else None)
    assert cache_settings["jax_compilation_cache_dir"] == url
    assert not list(tmp_path.iterdir())


def test_a_spreadsheet_runs_no_cell():
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=A1", ["=A1", 2]]
    harmless = [-0.5, -1e-7, -3, [-1.0, 2.0], "a=b"]
    table = Table("t", "T", [Column("c", "C")], [{"c": cell} for cell in formulas + harmless])
    assert [cell for (cell,) in csv.reader(table.csv().splitlines())] == [
        *("c", "'=1+1", "'+A1", "'-2+3", "'@SUM(A1)", "'=A1", "'=A1, 2"),
        *("-0.5", "-1e-07", "-3", "-1.0, 2.0", "a=b"),
    ]


def test_tables_escape_text():
    text = 'a|b_c & 5%, "d"\\'
    table = Table("t", "T", [Column("n", "N"), Column("e", "E", ".0%")], [{"n": text, "e": 0.5}])
    assert r'| a\|b_c & 5%, "d"\\ |' in table.markdown()
    assert r'a\textbar{}b\_c \& 5\%, "d"\textbackslash{} & 50\% \\' in table.latex()
    assert list(csv.reader(table.csv().splitlines())) == [["n", "e"], [text, "0.5"]]


def test_every_target_has_a_problem_with_a_reference():
    for suite in (*targets.BENCHMARK.values(), *targets.AMERICAN.values()):
        for case, target in suite:
            case.checked()
            errors = ("absolute", "relative", "scaled", "outside_range", "shortfall")
            if any(getattr(target, name) is not None for name in errors):
                case.require_reference()


def test_benchmark_judges_resumes_and_times_a_peer(solver, report, monkeypatch):
    monkeypatch.setattr(machine, "peak_memory", lambda: {"peak_gb": 1.0})
    peer = shlex.quote("other=" + shlex.join([sys.executable, "-c", "print(0.51)"]))
    line = f"benchmark --only=example1:dim=50 --runs=2 --out=o --peer={peer}"
    solver.answer = lambda config: 0.5005
    tables = report(line)["tables"]
    (row,) = tables["benchmark"]
    assert (row["verdict"], row["time_limit"]) == ("pass", 120)
    u = jax.nn.sigmoid(0.5 + measures.fresh_points(problems.example1(50), 0.5, 2048).mean(axis=1))
    u_error = float(0.1 * np.sqrt(np.mean(u**2)) / u.std())
    assert (row["u_error"], row["z_error"]) == pytest.approx((u_error, 1.0), rel=1e-4)
    assert [seed["start"] for seed in tables["benchmark_seeds"]] == ["cold", "warm"]
    assert tables["benchmark_peers"][0]["error_ratio"] == pytest.approx(20)
    solver.answer = lambda config: 0.502
    assert report(line)["tables"] == tables
    assert report(f"{line} --noresume")["tables"]["benchmark"][0]["verdict"] == "FAIL: error"


def test_the_whole_solution_is_judged_for_each_instance_and_over_them(solver, report, monkeypatch):
    def fields(config):
        instance = len(solver.configs) - 1
        benchmark = problems.chain(dim=3, seed=4 + instance)
        slip = (0.0, 0.003, 0.009)[instance]

        def u(t, x, extrapolate):
            exact = benchmark.field(t, x)[0]
            return exact + slip * exact.std()

        def grad(t, x, extrapolate=False):
            return (1.002 if t else 1.001) * benchmark.field(t, np.atleast_2d(x))[1]

        stated = {"u": 0.25, "grad": 0.5}
        return {"y0": benchmark.reference * 1.0001, "u": u, "grad": grad, "field_error": stated}

    solver.fields = fields
    monkeypatch.setattr(machine, "peak_memory", lambda: {"peak_gb": 1.0})
    tables = report("benchmark --suite=general --only=chain:dim=3 --runs=1")["tables"]
    assert [row["verdict"] for row in tables["benchmark"]] == ["pass", "pass", "FAIL: u"]
    assert [tables["benchmark"][0][f"stated_{name}_error"] for name in ("u", "grad")] == [0.25, 0.5]
    (pooled,) = tables["benchmark_instances"]
    errors = [pooled[f"{name}_error"] for name in ("mean_scaled", "grad0", "u", "grad")]
    assert errors == pytest.approx([1e-4, 0.001, 0.004, 0.002], rel=1e-3)
    assert (pooled["problem"], pooled["verdict"]) == ("chain:dim=3", "pass")


def test_a_lower_bound_must_beat_the_published_one(solver, report):
    for y0, verdict in ((104.71, "pass"), (104.69, "FAIL: lower bound")):
        solver.answer = lambda config, y0=y0: y0
        rows = report("american --only=asymmetric_max_call:dim=10 --runs=1")["tables"]["american"]
        assert rows[0]["verdict"] == verdict


def test_american_judges_against_the_published_range_and_draws(solver, report, tmp_path):
    solver.answer = lambda config: 13.91  # In range at spot 100, but not at 90.
    result = report("american --only=max_call:dim=2:spot=90,max_call:dim=2:spot=100 --out=o")
    verdicts = [row["verdict"] for row in result["tables"]["american"]]
    assert verdicts == ["FAIL: outside the range", "pass"]
    assert (tmp_path / "o/exercise_region_dbr2_100.png").read_bytes().startswith(b"\x89PNG")


def test_quantlib_prices_the_same_option(report):
    pytest.importorskip("QuantLib")
    line = "american --only=max_call:dim=5:spot=100 --quantlib_paths=10000 --quantlib_order=2"
    theirs = report(line)["tables"]["american_quantlib"][0]
    assert -0.05 < theirs["relative_error"] < 0.01  # The European call is 12% cheaper.


def test_convergence_recovers_known_orders(solver, report):
    solver.answer = lambda c: 0.5 + c.steps ** (-2.0 if "correction" in c.without else -1.0)
    tables = report("convergence --problem=example1 --dim=1 --inner_samples=2,4 --out=o")["tables"]
    slopes = [row["error_slope"] for row in tables["convergence_slopes"]]
    assert slopes == pytest.approx([-1, 0, -2, 0], abs=1e-6)
    assert len(tables["label_variance"]) == 2


def test_label_variances_of_a_linear_solution():
    benchmark = dataclasses.replace(problems.example1(dim=1), exact=lambda t, x: x[0])
    row = label_variance.measure(benchmark, steps=10, inner_samples=8, seed=0)
    measured = [row[name] for name in ("dbdp1_y", "dbr_y", "dbdp1_z")]
    assert measured == pytest.approx([0.1, 0.1 / 8, 2], rel=0.1)
    assert row["dbdp1_residual"] < 1e-10


def test_calibration_tells_silent_misses_from_warned_ones(solver, report):
    def answer(config):
        if config.steps == 2:
            warnings.warn("too few steps", dbr.AccuracyWarning, stacklevel=1)
        return 0.6 if config.steps == 2 or config.paths == 128 else 0.51

    solver.answer = answer
    total = report("calibration --problem=example1 --starve=all")["tables"]["calibration"][0]
    assert (total["coverage"], total["warned"], total["silent_misses"]) == (0.5, 5, 5)
    assert total["verdict"] == "FAIL: coverage, silent misses"


def test_a_third_of_the_calibration_is_held_out():
    options = calibration.main.define()
    options.parse([])
    held_out = [case.checked().problem in problems.HELD_OUT for case in options.problem]
    assert len(held_out) >= 12 and 3 * sum(held_out) >= len(held_out)


def test_ablation_switches_off_each_part(solver, report):
    solver.answer = lambda config: 0.53 if config.without == ("correction",) else 0.51
    rows = report("ablation --problem=example1:dim=2 --runs=1")["tables"]["ablation"]
    expected = {part: 1 for part in ("nothing", *PARTS)} | {"correction": 3}
    assert {row["without"]: row["error_ratio"] for row in rows} == pytest.approx(expected)


def test_scaling_grows_one_size_at_a_time(report):
    rows = report("scaling --dim=2 --paths=3 --inner_samples=4 --steps=5")["tables"]["scaling"]
    sizes = [[row[key] for key in ("dim", "paths", "inner_samples", "steps")] for row in rows]
    assert sizes == [[2, 3, 4, 5], [20, 3, 4, 5], [2, 30, 4, 5], [2, 3, 40, 5], [2, 3, 4, 50]]


def test_scaling_grows_a_size_of_the_problem(report):
    rows = report("scaling --problem=put:dates=3 --grow=dates")["tables"]["scaling"]
    assert [(row["grown"], row["problem"]) for row in rows] == [
        ("nothing", "put:dates=3"),
        ("dates", "put:dates=30"),
    ]


def test_a_row_is_chosen_by_the_name_that_its_table_prints():
    assert Case.parse("restated:problem=queues") == Case("restated", {"problem": "queues"})
    with pytest.raises(ValueError, match="number"):
        Case.parse("hjb:dim=many")


def test_frontier_scales_the_chosen_sizes_and_plots_peers(solver, report, tmp_path):
    line = "frontier --dim=2 --scheme=dbr --runs=1 --effort=4 '--peer_point=$a_$=9,2%' --out=o"
    assert report(line)["tables"]["frontier"][0]["mean_relative_error"] == 0.02
    assert [config.steps for config in solver.configs] == [None, 32]
    assert (tmp_path / "o/frontier.png").exists()


def test_frontier_makes_one_curve_of_a_sweep_of_tolerances(solver, report):
    rows = report("frontier --scheme=dbr2 --runs=1 --tolerance=0.1,0.01")["tables"]["frontier"]
    assert [row["solver"] for row in rows] == ["dbr2", "dbr2"]
    assert [(c.tolerance, c.steps) for c in solver.configs] == [(0.1, None), (0.01, None)]


def test_a_third_of_the_draws_are_starved(solver, report):
    report("robustness --draws=6 --starve")
    sizes = [(config.paths is not None, config.steps is not None) for config in solver.configs]
    assert sizes == [(True, False), *[(False, False)] * 2, (False, True), *[(False, False)] * 2]


def test_the_report_gathers_the_tables_of_its_commands(solver, report, monkeypatch, tmp_path):
    def in_process(arguments, **_):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            importlib.import_module(arguments[2]).main(arguments[3:])
        return types.SimpleNamespace(stdout=printed.getvalue())

    monkeypatch.setattr(subprocess, "run", in_process)
    recipe = TABLES["standard"]._replace(command="benchmark --only=example1:dim=50 --runs=2")
    monkeypatch.setitem(TABLES, "standard", recipe)
    (row,) = report(f"report --only=standard --out={tmp_path}")["tables"]["standard"]
    assert row["true"] == pytest.approx(0.02 / 0.49) and row["covered"].endswith("of 2")
    assert "Standard problems" in (tmp_path / "report.md").read_text()


def test_the_report_gives_absolute_errors_where_the_reference_is_zero():
    row = {"problem": "funnel", "y0": 0.03, "exact": 0.0, "error": 0.15}
    seed = row | {"failure": None, "status": "ok", "true_error": 0.03}
    shown = _with_all_seeds(row | {"mean_absolute_error": 0.03}, [seed])
    assert (shown["true"], shown["stated"]) == (0.03, 0.15)


def test_each_problem_of_the_report_is_a_row_of_its_command():
    suites = {"benchmark": targets.BENCHMARK, "american": targets.AMERICAN}
    recipes = [recipe for recipe in TABLES.values() if recipe.source in suites]
    assert recipes
    for recipe in recipes:
        only = [Case.parse(name) for name in recipe.command.split()[1].partition("=")[2].split(",")]
        rows = [case for suite in suites[recipe.source].values() for case, _ in suite]
        assert [p.name for p in only if not any(targets._matches(p, row) for row in rows)] == []
