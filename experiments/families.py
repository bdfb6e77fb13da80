"""Error and time of `solve_family`, at fresh parameters, against references.

python -m experiments.families --out=results/families
python -m experiments.families --only=basket_calls:dim=2,basket_calls:dim=20
"""

import functools
import sys
import time
import warnings

import jax
import numpy as np

import dbr_jax as dbr
from dbr_jax.problems import families
from experiments.harness import summaries
from experiments.harness.cases import Case
from experiments.harness.cli import Command
from experiments.harness.options import Options, Settings, one_of
from experiments.harness.runs import Record
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_NAMES = (
    "european_puts",
    "gaussians",
    "paraboloids",
    "bermudan_puts",
    "heston_calls",
    "hjb_strengths",
    "basket_calls",
)
_FRESH_SEED = 987_654
_FIELD_POINTS, _TIMED_VALUES = 1000, 100_000
_COLUMNS = (
    summaries.PROBLEM,
    Column("seed", "Seed", "d"),
    Column("rms", "RMS error", ".2g"),
    Column("relative_rms", "Relative", ".3%"),
    Column("quantile", "95th percentile", ".2g"),
    Column("error", "Stated", ".2g"),
    Column("coverage", "Covered", ".0%"),
    Column("field_error", "Error of u", ".2g"),
    Column("status", "Status"),
    summaries.SECONDS,
    Column("evaluation_seconds", f"{_TIMED_VALUES:,} values, s", ".2f"),
    Column("failure", "Failure"),
)
_NOTE = (
    "The first errors are of y0. That of u is the mean of |error| / (1 + |u|) over uniform times, "
    "points of the region and parameters, as Berner, Dablander and Grohs (2020) measure it. A "
    "problem's first seed includes its compilation."
)


def _family(name: str) -> families.FamilyBenchmark:
    case = Case.parse(name)
    try:
        return getattr(families, one_of(_NAMES)(case.problem))(**case.parameters)
    except TypeError as error:
        raise ValueError(str(error)) from None


def _known(name: str) -> str:
    _family(name)
    return name


@functools.cache
def _references(name: str, count: int) -> tuple[list[families.Params], np.ndarray]:
    benchmark, random = _family(name), np.random.default_rng(_FRESH_SEED)
    drawn = [benchmark.draw(random) for _ in range(count)]
    return drawn, np.array([benchmark.value(params) for params in drawn])


def _stacked(drawn: list[families.Params]) -> families.Params:
    return jax.tree.map(lambda *each: np.stack(each), *drawn)


def _field_error(benchmark: families.FamilyBenchmark, family: dbr.Family) -> float | None:
    if benchmark.exact is None:
        return None
    random = np.random.default_rng(_FRESH_SEED)
    equation = benchmark.make(benchmark.low)
    assert equation.region is not None
    drawn = [benchmark.draw(random) for _ in range(_FIELD_POINTS)]
    t = equation.horizon * random.random(_FIELD_POINTS)
    x = random.uniform(*equation.region, (_FIELD_POINTS, equation.dim))
    exact = np.array([benchmark.exact(*point) for point in zip(t, x, drawn, strict=True)])
    return float(
        np.mean(
            np.abs(family.u(t, x, _stacked(drawn), extrapolate=True) - exact) / (1 + np.abs(exact))
        )
    )


def _solve(name: str, settings: Settings, count: int) -> Record:
    benchmark, start = _family(name), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dbr.AccuracyWarning)
        try:
            config = dbr.Config(**settings)
            family = dbr.solve_family(benchmark.make, benchmark.low, benchmark.high, config)
        except dbr.SolverError as error:
            return {"failure": str(error)}
        record: Record = {"seconds": time.perf_counter() - start, "status": family.status}
        record["field_error"] = _field_error(benchmark, family)
    (drawn, exact), y0 = _references(name, count), jax.jit(jax.vmap(family.y0))
    many = jax.tree.map(lambda a: np.resize(a, (_TIMED_VALUES, *a.shape[1:])), _stacked(drawn))
    errors, start = np.abs(np.asarray(y0(many))[:count] - exact), time.perf_counter()
    y0(many).block_until_ready()
    return record | {
        "evaluation_seconds": time.perf_counter() - start,
        "rms": np.sqrt(np.mean(errors**2)),
        "relative_rms": np.sqrt(np.mean(errors**2) / np.mean(exact**2)),
        "quantile": np.quantile(errors, 0.95),
        "error": family.error,
        "coverage": np.mean(errors <= family.error),
    }


def _define() -> Options:
    options = Options(timed=True)
    options.add_list("only", ",".join(_NAMES), "The families, each with any `:dim=`.", _known)
    options.add_integer("points", 100, "Fresh parameters at which y0 is judged.")
    return options


def _body(study: Study) -> None:
    options, rows = study.options, list[Row]()
    settings = options.single_setting()
    for name in options.only:
        for seed in options.seeds():
            arguments = (name, settings | {"seed": seed}, options.points)
            record = study.remember(name, arguments, functools.partial(_solve, *arguments))
            rows.append(record | {"problem": name, "seed": seed})
            study.say(f"{name} seed={seed}: {record.get('status', 'failed')}")
            study.publish(Table("families", "Families", _COLUMNS, rows, _NOTE))
        jax.clear_caches()


main = Command("families", __doc__, _define, _body)

if __name__ == "__main__":
    sys.exit(main())
