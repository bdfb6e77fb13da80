"""Runs the problems of the gate side by side, and reports on each."""

import functools
from collections.abc import Callable, Sequence

from dbr_jax.config import Config
from dbr_jax.errors import InputError
from experiments.gate import results, routes, verdict
from experiments.gate.cases import ENTRIES, Entry
from experiments.gate.measure import measure
from experiments.gate.workers import Workers
from experiments.harness.options import Options, Settings, one_of
from experiments.harness.runs import Record
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_COLUMNS = (
    Column("problem", "Problem"),
    Column("error", "Error", ".1e"),
    Column("bound", "Bound", ".1e"),
    Column("gradient_error", "Error of ∇u", ".1e"),
    Column("status", "Status"),
    Column("work", "Work", ".1e"),
    Column("compilations", "Compilations", "d"),
    Column("faults", "Faults"),
)


def define() -> Options:
    options = Options(timed=True)
    problems = sorted({entry.case.problem for entry in ENTRIES})
    options.add_list("only", None, "Problems of the gate, by name.", one_of(problems), "all")
    options.add_switch("quick", False, "Only the few that continuous integration runs.")
    options.add_switch("update", False, "Run every seed, and rewrite the stored results.")
    options.add_integer("jobs", None, "Solves at a time.", shown="one a core, or one on a GPU")
    return options


def body(study: Study) -> None:
    options, settings = study.options, study.options.single_setting()
    Config(**settings)
    if options.cluster or options.given("seed") or options.given("runs"):
        raise InputError("the gate has its own seeds and processes: no --seed, --runs or --cluster")
    if options.update and settings:
        raise InputError("--update stores the default settings' results, so it takes no other")
    entries = [
        entry
        for entry in ENTRIES
        if (entry.is_quick or not options.quick)
        and (options.only is None or entry.case.problem in options.only)
    ]
    stored, rows, taken = results.read(results.PATH), list[Row](), set[str]()
    workers = Workers(study, options.jobs)
    solve = functools.partial(_solve, workers, settings)
    examine = functools.partial(_runs, solve, stored, options.update)
    for entry, runs in zip(entries, workers.map(examine, entries), strict=True):
        faults = _faults(entry, runs, stored)
        study.say(f"{entry.name}: {'; '.join(faults) or 'no worse'}")
        rows.append(runs[0] | {"problem": entry.name, "faults": "; ".join(faults)})
        study.publish(Table("gate", "The gate, by each problem's first seed", _COLUMNS, rows))
        taken.update(route for run in runs for route in run.get("routes", ()))
        if options.update:
            kept = stored | {entry.name: runs}
            stored = {each.name: kept[each.name] for each in ENTRIES if each.name in kept}
            results.write(results.PATH, stored)
        elif faults:
            study.fail(entry.name)
    if len(entries) == len(ENTRIES) and (missed := sorted(routes.known() - taken)):
        study.fail(f"no problem takes {', '.join(missed)}")


def _runs(
    solve: Callable[[Entry, int], Record],
    stored: dict[str, list[Record]],
    needs_all: bool,
    entry: Entry,
) -> list[Record]:
    """One seed is enough to pass. It takes all of them to fail, if they can differ."""
    first, *others = results.SEEDS
    runs = [solve(entry, first)]
    is_random = runs[0].get("routes") != ["lattice"]
    if is_random and (needs_all or _faults(entry, runs, stored)):
        runs += [solve(entry, seed) for seed in others]
    return runs


def _faults(entry: Entry, runs: Sequence[Record], stored: dict[str, list[Record]]) -> list[str]:
    if entry.name not in stored:
        return ["it has no stored result"]
    return verdict.faults(runs, stored[entry.name], entry.reference_error)


def _solve(workers: Workers, settings: Settings, entry: Entry, seed: int) -> Record:
    seeded = settings | {"seed": seed}
    return {"seed": seed} | workers.call(entry.case.problem, measure, entry, seeded)
