"""What the commands on random problems share: their flags, the solve of a draw, and its tables."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

import dbr_jax as dbr
from experiments.harness import summaries
from experiments.harness.options import Options, Settings
from experiments.harness.runs import Record
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_ACCURATE = 0.01
_STARVE_EVERY = 3
_FEW = {"paths": (64, 128, 256, 512), "steps": (3, 4, 6, 8)}
_EACH = (
    Column("draw", "Draw", "d"),
    Column("kind", "Kind"),
    Column("dim", "d", "d"),
    Column("route", "Route"),
    Column("y0", "y0", ".7g"),
    Column("reference", "Reference", ".7g"),
    Column("reference_error", "Its error", ".1e"),
    Column("relative_error", "Rel. error", ".1e"),
    Column("relative_bound", "Stated", ".1e"),
    Column("status", "Status"),
    summaries.SECONDS,
    Column("failure", "Failure"),
)
COLUMNS = (
    Column("group", "With"),
    Column("draws", "Draws", "d"),
    Column("raised", "Raised", "d"),
    Column("not_ok", "Not ok", "d"),
    Column("accurate", f"Within {_ACCURATE:.0%}", "d"),
    Column("covered", "Covered", "d"),
    Column("silent_misses", "Silent misses", "d"),
    Column("median_error", "Median error", ".1e"),
    Column("slack", "Bound / error", ".1f"),
    Column("median_seconds", "Median s", ".0f"),
    Column("longest_seconds", "Longest s", ".0f"),
)
_NOTE = (
    "A draw counts in the row of each of its kinds, and of the route that answered. It is covered "
    "if its error is within the bound plus the reference's own error. A silent miss has the status "
    "ok, and is beyond twice the bound plus that error. The ratio is of the two medians. A solve "
    "that raised is not ok, and its time counts."
)


class Known(NamedTuple):
    """An equation, and what only its judge may read."""

    equation: dbr.Equation
    reference: float  # u(0, x0).
    reference_error: float = 0.0  # Zero where it is below 1e-7 of the reference.
    exact: Callable[[float, jax.Array], jax.Array] | None = None


def add_draw_flags(options: Options, noun: str) -> None:
    options.add_integer("draws", 100, f"How many {noun}s.")
    options.add_integer("first", 0, f"The index of the first {noun}.", least=0)
    options.add_integer(f"{noun}_seed", 0, f"The seed of the {noun}s.", least=0)
    options.add_switch("starve", False, "Give every third draw too few paths or too few steps.")


def draw_settings(options: Options) -> Iterator[tuple[int, Settings]]:
    """Each draw's index, and its arguments of `Config`."""
    settings, seeds = options.single_setting(), options.seeds()
    if len(seeds) > 1:
        raise dbr.InputError("each draw is solved once, so this takes no --runs")
    dbr.Config(**settings)  # Raises now, and not as the failure of each draw.
    for index in range(options.first, options.first + options.draws):
        is_starved = options.starve and index % _STARVE_EVERY == 0
        yield index, settings | (_too_few(index) if is_starved else {}) | {"seed": seeds[0] + index}


def solve(known: Known, settings: Settings, by_expectation: bool = False) -> Record:
    record: Record = {"dim": known.equation.dim, "reference": known.reference}
    record["reference_error"], start = known.reference_error, time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=dbr.AccuracyWarning):
            record |= (_mean if by_expectation else _solution)(known.equation, settings)
    except Exception as error:  # Every draw is valid, so a refusal or a crash is a result too.
        record["failure"] = f"{type(error).__name__}: {error}"
    else:
        size, record["true_error"] = abs(known.reference), abs(record["y0"] - known.reference)
        record["relative_error"] = summaries.ratio(record["true_error"], size)
        record["relative_bound"] = summaries.ratio(record["error"], size)
    return record | {"seconds": time.perf_counter() - start}


def describe(record: Record) -> str:
    if "failure" in record:
        return f"{record['failure']}, {record['seconds']:.3g} s"
    true, bound = np.array([record["relative_error"], record["relative_bound"]], float)
    return f"{true:.1e} off, states {bound:.1e}, {record['status']}, {record['seconds']:.3g} s"


def statistics(records: Sequence[Record]) -> Row:
    # A number that is missing or not finite becomes NaN here, and meets no threshold.
    true, bound, doubt, size, seconds = (
        np.array([record.get(key, math.nan) for record in records], float)
        for key in ("true_error", "error", "reference_error", "reference", "seconds")
    )
    is_ok = np.array([record.get("status") == "ok" for record in records])
    is_covered, is_known = true <= bound + doubt, np.isfinite(true + bound) & (size != 0)
    error, stated = (
        float(np.median(each[is_known] / np.abs(size[is_known]))) if is_known.any() else None
        for each in (true, bound)
    )
    return {
        "draws": len(records),
        "raised": sum("failure" in record for record in records),
        "not_ok": int(np.sum(~is_ok)),
        "accurate": int(np.sum(true <= _ACCURATE * np.abs(size))),
        "covered": int(np.sum(is_covered)),
        "coverage": float(np.mean(is_covered)),
        "strict_coverage": float(np.mean(true <= bound)),
        "silent_misses": int(np.sum(is_ok & ~(true <= 2 * bound + doubt))),
        "median_error": error,
        "median_bound": stated,
        "slack": summaries.ratio(stated, error),
        "median_seconds": float(np.nanmedian(seconds)),
        "longest_seconds": float(np.nanmax(seconds)),
    }


def publish(study: Study, title: str, rows: Sequence[Row]) -> None:
    """After each draw. Its kind may join several with a plus."""
    study.say(f"draw {rows[-1]['draw']}, {rows[-1]['kind']}: {describe(rows[-1])}")
    groups: dict[str, list[Row]] = {"all": list(rows)}
    for row in rows:
        for name in [*row["kind"].split("+"), *([f"by {row['route']}"] if "route" in row else [])]:
            groups.setdefault(name, []).append(row)
    totals = [{"group": name} | statistics(group) for name, group in groups.items()]
    study.publish(
        Table(f"{study.name}_draws", "Each draw", _EACH, rows),
        Table(study.name, title, COLUMNS, totals, _NOTE),
    )


def _solution(equation: dbr.Equation, settings: Settings) -> Record:
    solution = dbr.solve(equation, dbr.Config(**settings))
    return {
        "y0": solution.y0,
        "error": solution.error,
        "status": solution.status,
        "route": solution.config.scheme,
        "error_parts": solution.error_parts,
        "steps": len(solution.times) - 1,
    }


def _mean(equation: dbr.Equation, settings: Settings) -> Record:
    given = {name: settings[name] for name in ("paths", "steps", "seed") if name in settings}
    found = dbr.expectation(equation, **given)
    numbers = {"y0": float(found.value), "error": float(found.error)}
    return numbers | {"status": "ok", "route": "expectation"}


def _too_few(index: int) -> Settings:
    name = list(_FEW)[index // _STARVE_EVERY % len(_FEW)]
    return {name: int(np.random.default_rng(index).choice(_FEW[name]))}
