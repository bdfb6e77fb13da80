"""Time and memory when one size alone grows tenfold. Each size runs in a fresh process.

The sizes are d, M, K, N, and any whole number that a problem takes, such as its dates or modes.

python -m experiments.scaling --out=results/scaling
python -m experiments.scaling --problem=storage:capacity=5:days=36 --grow=capacity,days
"""

import dataclasses
import sys

from dbr_jax.errors import InputError
from experiments.harness import summaries
from experiments.harness.cases import Case, add_problem_flag, expand
from experiments.harness.cli import Command
from experiments.harness.options import Options
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_AXES = {"dim": "d", "paths": "M", "inner_samples": "K", "steps": "N"}
_SETTINGS = ("paths", "inner_samples", "steps")
_COLUMNS = (
    summaries.PROBLEM._replace(key="base"),
    summaries.SETTINGS,
    Column("grown", "Grown"),
    *(Column(axis, letter, "d") for axis, letter in _AXES.items()),
    summaries.FAILED,
    summaries.RELATIVE_ERROR,
    summaries.COLD,
    summaries.WARM,
    Column("time_ratio", "Time / base", ".1f"),
    summaries.PEAK,
    Column("device_peak_gb", "Device GB", ".2f"),
    Column("memory_ratio", "Memory / base", ".1f"),
    summaries.VERDICT._replace(heading="At most linear"),
)
_NOTE = (
    "The time ratio is of warm runs, or of cold ones if there is only one seed. Peak memory "
    "includes the fixed cost of Python and JAX."
)


def _sizes(case: Case) -> dict[str, int]:
    sizes = case.full_parameters() | {name: case.settings.get(name) for name in _SETTINGS}
    return {name: size for name, size in sizes.items() if isinstance(size, int)}


def _grown(case: Case, axis: str, factor: int) -> Case:
    if axis not in (sizes := _sizes(case)):
        raise InputError(
            f"--grow={axis} needs one whole number; {case.name} has {', '.join(sizes)}"
        )
    grown = {axis: factor * sizes[axis]}
    if axis in _SETTINGS:
        return case.using(**grown)
    return dataclasses.replace(case, parameters=case.parameters | grown).checked()


def _against(base: Row, row: Row, factor: int) -> Row:
    time = "warm_seconds" if base["warm_seconds"] else "cold_seconds"
    memory = "device_peak_gb" if base["device_peak_gb"] else "peak_gb"
    time_ratio, memory_ratio = (summaries.ratio(row[key], base[key]) for key in (time, memory))
    verdict = summaries.verdict({"time": (time_ratio, factor), "memory": (memory_ratio, factor)})
    return {"time_ratio": time_ratio, "memory_ratio": memory_ratio, "verdict": verdict}


def _define() -> Options:
    sizes = {"paths": "2048", "inner_samples": "8", "steps": "8"}
    options = Options(runs=2, defaults=sizes, timed=True)
    add_problem_flag(options, "hjb:dim=100")
    options.add_list("grow", ",".join(_AXES), "The sizes to grow in turn.")
    options.add_integer("factor", 10, "How many times larger each becomes.", least=2)
    return options


def _body(study: Study) -> None:
    options = study.options
    rows: list[Row] = []
    for case in expand(options, options.problem):
        variants = {_AXES.get(a, a): _grown(case, a, options.factor) for a in options.grow}
        settings = case.label(name for name in case.settings if name not in _AXES)
        base: Row = {}
        for grown, variant in ({"nothing": case} | variants).items():
            records = study.solve_cold(variant)
            row = summaries.summarize(variant, records) | summaries.cold_and_warm(records)
            row |= _sizes(variant) | {"base": case.name, "settings": settings, "grown": grown}
            rows.append(row | _against(base, row, options.factor) if base else row)
            base = base or row
            study.publish(Table("scaling", "Scaling", _COLUMNS, rows, _NOTE))


main = Command("scaling", __doc__, _define, _body)

if __name__ == "__main__":
    sys.exit(main())
