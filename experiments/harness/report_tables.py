"""The tables of the manual's benchmarks: the command behind each, and the columns that it shows."""

from collections.abc import Sequence
from typing import NamedTuple

from experiments.harness import draws
from experiments.harness.summaries import COLD, PEAK, PROBLEM, SECONDS, WARM
from experiments.harness.tables import Column


class Recipe(NamedTuple):
    title: str
    command: str
    source: str  # The name of that command's table.
    columns: Sequence[Column]


_SOLVES = (
    PROBLEM,
    Column("first", "y0", ".6g"),
    Column("true", "Error", ".4%"),
    Column("stated", "Stated", ".4%"),
    Column("covered", "Covered"),
    Column("grad_error", "∇u", ".2%"),
    Column("stated_grad_error", "Stated", ".2%"),
    Column("policy_gap", "Policy", "+.2%"),
    Column("policy_noise", "s.e.", ".2%"),
    COLD._replace(spec=".0f"),
    WARM._replace(spec=".0f"),
    PEAK._replace(heading="GB", spec=".1f"),
    Column("status", "Status"),
)
_STOPPING = (
    PROBLEM,
    *(Column(key, key.capitalize(), ".6g") for key in ("reference", "lower", "upper")),
    Column("y0", "y0", ".6g"),
    Column("total_seconds", "Seconds", ".0f"),
)
_FAMILIES = (
    PROBLEM,
    Column("seed", "Seed", "d"),
    Column("rms", "RMS error", ".2g"),
    Column("quantile", "95th percentile", ".2g"),
    Column("error", "Stated", ".2g"),
    Column("coverage", "Covered", ".0%"),
    Column("field_error", "Error of u", ".2g"),
    SECONDS._replace(spec=".0f"),
)
_DERIVATIVES = (
    PROBLEM,
    Column("name", "Derivative in"),
    Column("error", "Error", ".2%"),
    Column("bound", "Stated", ".2%"),
    Column("coverage", "Covered", ".0%"),
    Column("first_cost", "Cost", ".2f"),
)
_SOBOL = (
    PROBLEM,
    Column("price_error", "Price", ".4%"),
    Column("delta_error", "Deltas", ".2%"),
    WARM,
    Column("sobol_seconds", "Sobol s", ".2g"),
    Column("is_matched", "As accurate"),
)
_SCALING = (
    Column("grown", "Ten times"),
    WARM,
    Column("time_ratio", "Time / base", ".1f"),
    PEAK,
    Column("memory_ratio", "Memory / base", ".1f"),
)


def _solves(title: str, problems: str, runs: int = 1) -> Recipe:
    command = f"benchmark --only={','.join(problems.split())} --runs={runs}"
    return Recipe(title, command, "benchmark", _SOLVES)


TABLES = {
    "standard": _solves(
        "Standard problems",
        "example1:dim=100 example1:dim=200 hjb:dim=100 allen_cahn:dim=100 default_risk",
        runs=3,
    ),
    "control": _solves(
        "Control", "far_target long_wells repelling queues:dim=30 regulator quadcopter"
    ),
    "contracts": _solves(
        "Contracts", "swing convertible:hazard=0.02:drop=1.0 storage autocall worst_of"
    ),
    "hard": _solves(
        "Hard problems",
        "example2:dim=20 two_rates funnel many_well:dim=32 fast_reversion sabr small_ball "
        "rare_digital clusters lorenz",
    ),
    "others": _solves(
        "Other kinds of equation",
        "book:dim=40:seed=3 heston_book knock_out_basket robin_cap committor:radius=1.5 "
        "jump_basket price_impact volatility_control hjb:dim=1000 hjb:dim=10000",
    ),
    "stopping": Recipe(
        "Optimal stopping",
        "american --only=max_call:dim=5:spot=100,product_put:dim=40,put:spot=40 --runs=1",
        "american",
        _STOPPING,
    ),
    "families": Recipe(
        "Families",
        "families --only=european_puts,gaussians,bermudan_puts,hjb_strengths --runs=1",
        "families",
        _FAMILIES,
    ),
    "derivatives": Recipe("Derivatives", "derivatives --runs=1", "derivatives", _DERIVATIVES),
    "equations": Recipe(
        "Random equations", "robustness --draws=24 --equation_seed=1", "robustness", draws.COLUMNS
    ),
    "options": Recipe(
        "Random options, a third starved",
        "contracts --draws=24 --contract_seed=1 --starve",
        "contracts",
        draws.COLUMNS,
    ),
    "sobol": Recipe("Beside Sobol Monte Carlo", "sobol --runs=2", "sobol", _SOBOL),
    "scaling": Recipe("Ten times each size", "scaling", "scaling", _SCALING),
    "scaling_of_contracts": Recipe(
        "Ten times the modes and the dates",
        "scaling --problem=storage:capacity=5:days=36 --grow=capacity,days",
        "scaling",
        _SCALING,
    ),
    "scaling_of_families": Recipe(
        "Ten times the parameters",
        "families --only=basket_calls:dim=2,basket_calls:dim=20 --steps=8 --runs=1",
        "families",
        _FAMILIES,
    ),
}
