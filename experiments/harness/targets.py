"""The accuracy, time and memory that the default scheme aims for, and the choice of rows."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from dbr_jax.errors import InputError
from experiments.harness import machine
from experiments.harness.cases import Case, expand
from experiments.harness.options import Options, one_of

_NOMINAL_GFLOPS = 128.0
SCALING_NOTE = (
    f"Time limits are for a CPU whose large float32 product runs at {_NOMINAL_GFLOPS:g} GFlop/s. "
    "On a CPU they are scaled by the measured rate."
)


@dataclasses.dataclass(frozen=True)
class Target:
    """Upper limits; None sets none. Errors are means over the seeds."""

    absolute: float | None = None
    relative: float | None = None
    seconds: float | None = None
    gigabytes: float | None = 2.0
    runs: int = 5
    z0: float | None = None  # Relative.
    outside_range: float | None = None  # y0 beyond the published range, relative.
    shortfall: float | None = None  # The lower bound under the published one, relative.
    gap: float | None = None  # Between the bounds, relative.
    delta: float | None = None
    gamma: float | None = None  # Relative.
    scaled: float | None = None  # Of y0, over the larger of |y0| and the spread of u at T/2.
    grad0: float | None = None  # Relative, at x0.
    u: float | None = None  # At T/2, over the spread of u.
    grad: float | None = None  # Relative, at T/2.
    is_hamiltonian: bool = False  # The driver is a minimum over controls, so z gives a policy.

    def time_limit(self, gflops: float | None) -> float | None:
        # An accelerator's product says little about a solve, most of which is then compilation.
        if self.seconds is None or not gflops or machine.hardware()["backend"] != "cpu":
            return self.seconds
        return self.seconds * _NOMINAL_GFLOPS / gflops


Suites = Mapping[str, Sequence[tuple[Case, Target]]]


def _rows(problem: str, dims: Sequence[int | None], target: Target) -> list[tuple[Case, Target]]:
    return [(Case.parse(problem).at(dim), target) for dim in dims]


def _options(problem: str, dims: Sequence[int | None], **limits: Any) -> list[tuple[Case, Target]]:
    return _rows(problem, dims, Target(gigabytes=None, runs=3, **limits))


def _instances(problem: str, dim: int, target: Target) -> list[tuple[Case, Target]]:
    """Three random instances, the first of which is the catalogue's default."""
    first = Case(problem).full_parameters()["seed"]
    return [(Case(problem, {"dim": dim, "seed": first + i}), target) for i in range(3)]


def _timed(*rows: tuple[str, float, float]) -> list[tuple[Case, Target]]:
    """From each problem, its relative error and its seconds."""
    return [(Case.parse(name), Target(relative=r, seconds=s, runs=3)) for name, r, s in rows]


def _whole(grad0: float, u: float, grad: float) -> Target:
    return Target(scaled=5e-4, grad0=grad0, u=u, grad=grad, seconds=90, runs=3)


_LARGE_BOOK = Target(scaled=1e-3, grad0=0.03, u=0.03, grad=0.05, seconds=600, gigabytes=8, runs=3)
_KIND_TARGET = Target(relative=3e-3, u=0.01, grad=0.05, seconds=120)
_STRUCTURE_TARGET = Target(scaled=1e-3, grad0=0.02, u=0.03, grad=0.05, seconds=90, runs=3)
_STRUCTURES = ("exchanges", "swirl", "bumps", "products", "creases")
_KINDS = (
    "heat",
    "kinked_terminal",
    "digital",
    "constant_terminal",
    "kinked_driver",
    "discontinuous_driver",
    "time_dependent_driver",
    "long_horizon",
    "linear_quadratic",
    "state_dependent",
    "degenerate",
    "extra_noises",
    "square_root",
)

BENCHMARK: Suites = {
    "core": [
        *_rows("example1", [100, 50, 80], Target(absolute=0.001, seconds=60)),
        *_rows("example1", [200], Target(absolute=0.002, seconds=180)),
        *_rows("hjb:strength=1", [100], Target(relative=1e-4, seconds=20)),
        *_rows("hjb:strength=20", [100], Target(relative=1e-3, seconds=60)),
        *_rows("allen_cahn", [100], Target(relative=3e-4, seconds=20)),
        *_rows("sine_gordon", [100], Target(relative=3e-4, seconds=20)),
        *_rows("default_risk", [100], Target(relative=1e-3, seconds=45)),
        *_rows("two_rates", [100], Target(relative=2e-3, seconds=120)),
        *_rows("two_rates_one_asset", [None], Target(relative=5e-4, z0=5e-3, seconds=20)),
    ],
    "kinds": [r for kind in _KINDS for r in _rows(kind, [10, 50], _KIND_TARGET)],
    "system": _rows("system", [100], Target(relative=1e-3, seconds=60)),
    "example2": [
        *_rows("example2", [1, 2], Target(absolute=0.002, seconds=120, runs=10)),
        *_rows("example2", [8], Target(absolute=0.005, seconds=120, runs=10)),
        (
            Case("example2", {"dim": 8}, {"without": ["terminal_input"]}),
            Target(gigabytes=None, runs=10),
        ),
        *_rows("example2", [15, 20], Target(absolute=0.01, seconds=120, runs=10)),
        *_rows("example2", [30, 50], Target(absolute=0.03, seconds=900, gigabytes=None, runs=10)),
    ],
    "general": [
        *_instances("book", 40, _whole(grad0=0.01, u=0.01, grad=0.02)),
        *_instances("tracker", 30, _whole(grad0=0.01, u=0.01, grad=0.02)),
        *_instances("wells", 20, _whole(grad0=0.01, u=0.01, grad=0.02)),
        *_instances("chain", 50, _whole(grad0=0.02, u=0.02, grad=0.03)),
        *_instances("mixture", 50, _whole(grad0=0.02, u=0.02, grad=0.03)),
        *_instances("tracker", 3, _whole(grad0=0.005, u=0.005, grad=0.01)),
        *_instances("chain", 3, _whole(grad0=0.005, u=0.005, grad=0.01)),
    ],
    "structures": [(Case(problem), _STRUCTURE_TARGET) for problem in _STRUCTURES],
    "practice": _timed(
        ("sticky_variance", 3e-3, 60),
        ("ten_years", 3e-3, 60),
        ("heston_book", 1e-3, 120),
        ("heston_put", 1e-3, 60),
        ("cash_dividend", 1e-3, 30),
        ("escrowed_dividend", 1e-3, 30),
        ("mean_reversion", 1e-3, 30),
        ("huge_volatility", 1e-3, 30),
        ("tiny_volatility", 2e-2, 120),
        ("put_on_maximum", 5e-3, 120),
    ),
    "boundaries": _timed(
        *(
            (f"barrier:level={level}:strike={strike}", 2e-3, 30)
            for level in (95, 105)
            for strike in (90, 100, 110)
        ),
        ("knock_out_basket", 3e-3, 90),
        ("box_survival", 3e-3, 90),
        ("reflecting_walls", 3e-3, 90),
        ("fisher_kpp", 1e-3, 60),
        ("committor:radius=1.2", 3e-3, 90),
        ("committor:radius=1.5", 3e-3, 90),
        ("two_body", 2e-2, 300),
        ("robin_cap", 3e-3, 90),
    ),
    "jumps": _timed(
        ("merton_call", 1e-3, 45),
        *((f"merton_put:spot={spot}", 1e-3, 45) for spot in (90, 100, 110)),
        ("jump_basket", 2e-3, 120),
    ),
    "nonlinear": _timed(
        ("bender_zhang:dim=10", 1e-3, 60),
        ("bender_zhang:dim=100", 5e-3, 300),
        ("price_impact", 2e-3, 120),
        *((f"uncertain_volatility:dim={dim}", 2e-3, 120) for dim in (1, 2, 5, 20)),
        ("merton_portfolio", 5e-4, 60),
        ("volatility_control", 2e-3, 120),
    ),
    "control": [
        *(
            (Case(name), Target(relative=3e-3, seconds=120, runs=3, is_hamiltonian=True))
            for name in ("far_target", "long_wells", "repelling")
        ),
        *_timed(("queues:dim=5", 5e-3, 120), ("queues:dim=30", 5e-3, 300)),
        (Case("quadcopter"), Target(seconds=180, runs=3, is_hamiltonian=True)),
    ],
    "controlled": [
        *_timed(
            ("regulator", 1e-3, 60),
            ("consumption", 1e-3, 90),
            ("bounded_forces", 3e-3, 120),
            ("listed_actions", 3e-3, 120),
        ),
        *(
            (Case("restated", {"problem": name}), Target(relative=limit, seconds=156, runs=3))
            for name, limit in (("far_target", 3e-3), ("long_wells", 3e-3), ("queues", 5e-3))
        ),
        (Case("restated", {"problem": "quadcopter"}), Target(seconds=234, runs=3)),
    ],
    "densities": [
        (Case.parse(name), Target(absolute=limit, seconds=seconds, runs=3))
        for name, limit, seconds in (
            ("funnel", 0.05, 120),
            ("many_well:dim=32", 0.02, 120),
            ("many_well:dim=128", 0.1, 120),
            ("many_well:dim=512", 0.5, 600),
        )
    ],
    "stiff": _timed(
        ("settled_queue", 3e-3, 45),
        ("fast_reversion", 3e-3, 45),
        ("power_spikes", 3e-3, 45),
        ("sabr", 3e-3, 120),
    ),
    "rare": _timed(
        ("small_ball", 3e-3, 45), ("rare_digital", 3e-2, 90), ("double_touch", 3e-2, 90)
    ),
    "entangled": [
        (Case(name), Target(seconds=150, runs=3)) for name in ("clusters", "lorenz", "surrogate")
    ],
    "decisions": [
        *_timed(
            ("swing", 5e-4, 30),
            ("callable_note", 5e-4, 30),
            ("convertible", 5e-4, 60),
            ("convertible:hazard=0.02", 5e-4, 60),
            ("convertible:hazard=0.02:drop=1.0", 5e-4, 60),
            ("storage", 2e-3, 180),
            ("plant", 5e-3, 120),
            ("autocall", 3e-3, 45),
            ("autocall_by_update", 5e-4, 60),
            ("worst_of", 1e-3, 120),
            ("put_strip", 2e-3, 45),
        ),
        (Case("worst_of_by_modes"), Target(seconds=60, runs=3)),
        (Case("plant", {"dim": 10}), Target(seconds=300, runs=3)),
    ],
    "few_states": _timed(
        *((name, 5e-4, 6) for name in ("escape", "dividend_rate", "growth", "logistic")),
        *((name, 2e-3, 20) for name in ("mueller", "pendulum", "tarf", "trading_costs")),
        ("smile", 5e-4, 30),
        ("least_time", 5e-3, 60),
    ),
    "long_run": _timed(
        *((name, 3e-3, 90) for name in ("ring_regulator", "average_queues", "resets")),
        *((name, 1e-3, 20) for name in ("saving", "lump_dividends")),
    ),
    "large": [
        *_rows("hjb:strength=1", [1000], Target(relative=1e-4, seconds=60)),
        *_rows("allen_cahn", [1000], Target(relative=5e-4, gigabytes=None)),
        *_rows("hjb:strength=1", [10_000], Target(relative=1e-4, seconds=600, gigabytes=8)),
        *_instances("book", 1000, _LARGE_BOOK),
    ],
}

_CALLS = [f"max_call:spot={spot}" for spot in (90, 100, 110)]
_PUTS = [f"put:spot={spot}{dates}" for dates in ("", ":dates=50") for spot in (36, 40, 44)]

AMERICAN: Suites = {
    "max_call": [
        row
        for dim in (2, 5, 10)
        for call in _CALLS
        for row in _options(call, [dim], outside_range=1e-3, gap=4e-3, seconds=120)
    ],
    "large": _options("max_call:spot=100", [50, 100], shortfall=1e-3, gap=1e-2, seconds=300),
    "asymmetric": _options(
        "asymmetric_max_call", [10, 50, 100], shortfall=0.0, gap=3e-3, seconds=120
    ),
    "product_put": _options("product_put", [1, 5, 10, 20, 40], relative=2e-3, seconds=120),
    "put": [
        row
        for put in _PUTS
        for row in _options(put, [None], relative=1e-3, delta=5e-3, gamma=0.05, seconds=30)
    ],
    "basket": [
        *_options("geometric_basket_put", [5, 20], relative=3e-3, seconds=120),
        *_options("bermudan_basket_put", [5, 20], relative=3e-3, seconds=120),
    ],
    "rates": _options("bermudan_swaption", [None], gap=1e-2, seconds=180),
}


def add_selection_flags(options: Options, suites: Suites, default: str) -> None:
    known = (*suites, "all", "none")
    options.add_list("suite", default, f"Any of {', '.join(known)}.", one_of(known))
    text = (
        "Only the rows that match one of these, such as hjb or hjb:dim=100:strength=20. Unless "
        "--suite is given, all suites are searched. --dim moves rows to other dimensions."
    )
    options.add_list("only", None, text, Case.parse)


def select(options: Options, suites: Suites) -> list[tuple[Case, Target]]:
    """The chosen rows under the flags. A row moved to a dimension without a target has none."""
    everything = [row for suite in suites.values() for row in suite]
    rows = [row for name in options.suite for row in suites.get(name, ())]
    if "all" in options.suite or (options.only and not options.given("suite")):
        rows = everything
    if options.only:
        for pattern in options.only:
            if not any(_matches(pattern, case) for case, _ in rows):
                known = ", ".join(dict.fromkeys(case.name for case, _ in rows)) or "none"
                raise InputError(f"--only={pattern.name} matches no row; the rows are {known}")
        rows = [row for row in rows if any(_matches(pattern, row[0]) for pattern in options.only)]

    chosen: list[tuple[Case, Target]] = []
    for row, target in rows:
        for case in expand(options, [row]):
            moved = dataclasses.replace(row, parameters=case.parameters)
            untargeted = Target(gigabytes=None, runs=target.runs)
            own = next((known for other, known in everything if other == moved), untargeted)
            if all(case != other for other, _ in chosen):
                chosen.append((case, own))
    return chosen


def _matches(pattern: Case, case: Case) -> bool:
    parameters = case.full_parameters().items()
    return pattern.problem == case.problem and pattern.parameters.items() <= parameters
