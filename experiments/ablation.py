"""What each part of the solver buys: the error and time with that part switched off.

--parts are those that `Config(without=...)` names. --mechanisms are all the others, each on a
problem of its own.

python -m experiments.ablation --problem=example1:dim=100 --out=results/ablation
python -m experiments.ablation --mechanisms=all --nocache --out=results/mechanisms
"""

import sys

import numpy as np

from dbr_jax.config import PARTS
from dbr_jax.errors import InputError
from experiments.gate import ablation
from experiments.gate.mechanisms import MECHANISMS
from experiments.harness import measures, summaries
from experiments.harness.cases import add_problem_flag, expand
from experiments.harness.cli import Command
from experiments.harness.options import Options, one_of
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_PROBLEMS = "example1:dim=100,hjb:dim=100:strength=20,example2:dim=8,two_rates:dim=100"
_COLUMNS = (
    summaries.PROBLEM,
    summaries.SETTINGS,
    Column("without", "Without"),
    summaries.RUNS,
    summaries.FAILED,
    summaries.ABSOLUTE_ERROR,
    Column("error_ratio", "Error / full", ".2f"),
    summaries.STATED_ERROR,
    summaries.U_ERROR,
    summaries.Z_ERROR,
    Column("least_seconds", "Seconds", ".1f"),
    Column("time_ratio", "Time / full", ".2f"),
)
_NOTE = "Times are of the fastest seed, which leaves compilation out when there are two or more."


def _define() -> Options:
    options = Options(runs=3, defaults={"scheme": "dbr2"}, timed=True)
    add_problem_flag(options, _PROBLEMS)
    options.add_list("parts", ",".join(PARTS), "The parts to switch off in turn.", one_of(PARTS))
    text = f"In place of the parts: all, or any of {', '.join(MECHANISMS)}."
    options.add_list("mechanisms", None, text, one_of(("all", *MECHANISMS)))
    return options


def _body(study: Study) -> None:
    options = study.options
    if not options.mechanisms:
        return _of_parts(study)
    settings = options.single_setting()
    if len(settings) > 1 or any(map(options.given, ("problem", "parts", "runs", "scheme"))):
        raise InputError("--mechanisms have their own problems and settings, and take one seed")
    names = list(MECHANISMS) if "all" in options.mechanisms else options.mechanisms
    ablation.run(study, names, {"seed": options.seed})


def _of_parts(study: Study) -> None:
    cases = expand(study.options, study.options.problem)
    if any(case.scheme != "dbr2" for case in cases):
        raise InputError("only --scheme=dbr2 has parts to switch off")
    rows: list[Row] = []
    for case in cases:
        full: Row = {}
        for part in (None, *study.options.parts):
            variant = case.using(without=[part]) if part else case
            records = study.solve(variant, [measures.stated_error, measures.field_errors])
            row = summaries.summarize(variant, records)
            row |= {"settings": case.label(), "without": part or "nothing"}
            row["least_seconds"] = summaries.over(records, "seconds", np.min)
            full = full or row
            for name, key in (("error", "mean_absolute_error"), ("time", "least_seconds")):
                row[f"{name}_ratio"] = summaries.ratio(row.get(key), full.get(key))
            rows.append(row)
            study.publish(Table("ablation", "Ablation", _COLUMNS, rows, _NOTE))


main = Command("ablation", __doc__, _define, _body, expects_failures=True)

if __name__ == "__main__":
    sys.exit(main())
