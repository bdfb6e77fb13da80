"""What the paper's two examples share: the sweep, its table and its figure."""

import functools
from collections.abc import Callable

import numpy as np

from dbr_jax.errors import InputError
from experiments.harness import figures, measures, summaries
from experiments.harness.cases import Case, expand
from experiments.harness.options import Options, Settings
from experiments.harness.runs import Measure, Record, Solved
from experiments.harness.study import Study
from experiments.harness.tables import Column, Table

_FIGURE_TIMES = {
    "example1": (0.2, 0.4, 0.6, 0.8),
    "example1_authors": (0.2, 0.4, 0.6, 0.8),
    "example2": (0.3, 0.5, 0.7, 0.9),
}
_COLUMNS = (
    summaries.SCHEME,
    Column("dim", "d", "d"),
    Column("steps", "N", "d"),
    summaries.SETTINGS,
    summaries.RUNS,
    summaries.FAILED,
    summaries.EXACT._replace(heading="Exact"),
    summaries.MEAN,
    summaries.DEVIATION,
    summaries.ABSOLUTE_ERROR._replace(spec=".6f"),
    Column("relative_error_of_mean", "Rel. error of mean", ".4%"),
    summaries.STATED_ERROR._replace(spec=".6f"),
    summaries.SECONDS,
)


def define(dim: int, preset_note: str) -> Options:
    options = Options(defaults={"dim": str(dim)})
    text = (
        f"The paper's sizes: {preset_note}. They apply to the paper's schemes, and make dbr the "
        "default in place of dbr2. Other flags override them."
    )
    options.add_choice("preset", None, text, ("paper",))
    text = (
        "Draw u against the exact solution at four times, in --out. It makes --dim=1 the default."
    )
    options.add_switch("figure", False, text)
    return options


def sweep(study: Study, title: str, problem: str, preset: Callable[[int], Settings]) -> None:
    options = study.options
    varied = [name for name in options.varied() if name not in ("scheme", "steps")]
    rows, curves = [], {}
    for case in _cases(options, problem, preset):
        dim = case.parameters["dim"]
        drawn = options.figure and dim == 1
        wanted: list[Measure] = [measures.stated_error, *([_slices] if drawn else [])]
        records = study.solve(case, wanted)
        row = summaries.summarize(case, records) | {"dim": dim, "settings": case.label(varied)}
        rows.append(row)
        study.publish(Table(study.name, title, _COLUMNS, rows))
        if drawn and "slices" in records[0]:
            curves[f"{case.scheme}, N = {row['steps']} {row['settings']}"] = records[0]["slices"]
            study.draw(problem, functools.partial(figures.slices, f"{title}, d = 1", curves))
    if len(study.records) == 1 and "summary" in study.records[0]:
        study.say(f"\n{study.records[0]['summary']}\n")


def _cases(options: Options, problem: str, preset: Callable[[int], Settings]) -> list[Case]:
    if options.figure:
        if options.out is None:
            raise InputError("--figure needs --out, the folder to draw in")
        if not options.given("dim"):
            options.parse(["--dim=1"])
        if 1 not in options.dim:
            raise InputError("--figure draws the solution for d = 1, which --dim leaves out")
    cases = expand(options, [Case(problem).using(scheme="dbr" if options.preset else "dbr2")])
    return [_with_preset(case, preset) for case in cases] if options.preset else cases


def _with_preset(case: Case, preset: Callable[[int], Settings]) -> Case:
    if case.scheme in ("dbr2", "lattice", "auto"):
        return case
    sizes = {"decay": False, "standardize": False} | preset(case.parameters["dim"])
    if isinstance(case.settings.get("inner_samples"), tuple):
        del sizes["steps"]  # One count for each step says how many there are.
    return Case(case.problem, case.parameters, sizes | case.settings).checked()


def _slices(solved: Solved) -> Record:
    """u and its estimate over the central 99% of the process, at each time of the figure."""
    cuts = []
    for t in _FIGURE_TIMES[solved.case.problem]:
        low, high = np.quantile(measures.fresh_points(solved.benchmark, t, 2048), [0.005, 0.995])
        x = np.linspace(low, high, 101)[:, None]
        exact = measures.exact_values(solved.benchmark, t, x)[0][:, 0]
        cuts.append(
            {"t": t, "x": x[:, 0], "u": solved.solution.u(t, x, extrapolate=True), "exact": exact}
        )
    return {"slices": cuts}
