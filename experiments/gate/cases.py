"""The problems of the gate. Between them they use every part of an equation and every route."""

from typing import NamedTuple

from experiments.harness.cases import Case


class Entry(NamedTuple):
    """
    Attributes:
        reference_error: How far the reference itself may be off, if it is published or sampled.
        is_quick: Whether CI runs it.
        checks_gradient: The gradient is that of `Solution.check` at x0, from paths with an adjoint.
        checks_field_error: Whether `field_error`, which is dear, is set beside the true error.
        checks_tails: Whether the error of u is measured where only one path in very many goes.
    """

    case: Case
    reference_error: float = 0.0
    is_quick: bool = False
    checks_gradient: bool = False
    checks_field_error: bool = False
    checks_tails: bool = False

    @property
    def name(self) -> str:
        return " ".join(filter(None, [self.case.name, self.case.label()]))


def _case(text: str, **settings: object) -> Case:
    return Case.parse(text).using(**settings)


ENTRIES = (
    # Semilinear equations, by what their programs show: one direction, sums, a maximum, or nothing.
    Entry(_case("example1:dim=100")),
    Entry(_case("hjb:dim=100:strength=20"), is_quick=True),
    Entry(_case("allen_cahn:dim=100")),
    Entry(_case("default_risk:dim=100"), reference_error=0.01),
    Entry(_case("soft_maximum:dim=20"), is_quick=True),
    Entry(_case("system:dim=10")),
    Entry(_case("example2:dim=2", scheme="dbr2")),
    Entry(_case("example2:dim=8")),
    Entry(_case("oscillating:dim=20")),
    Entry(_case("two_rates_one_asset", scheme="dbr2")),
    Entry(_case("digital:dim=10"), checks_gradient=True),
    Entry(_case("discontinuous_driver:dim=10")),
    Entry(_case("book:dim=40"), checks_gradient=True),
    Entry(_case("basket_book:size=12")),
    Entry(_case("tracker:dim=4")),
    Entry(_case("bumps:dim=3", scheme="dbr2")),
    Entry(_case("lorenz:dim=6")),
    Entry(_case("clusters:dim=8")),
    Entry(_case("short_default_risk:dim=100", tolerance=0.08)),
    # Processes.
    Entry(_case("state_dependent:dim=10")),
    Entry(_case("degenerate:dim=10")),
    Entry(_case("square_root:dim=2", scheme="dbr2")),
    Entry(_case("fast_reversion", scheme="dbr2")),
    Entry(_case("heston_book:assets=2")),
    # Decisions and events.
    Entry(_case("put", scheme="dbr2"), reference_error=1e-4, is_quick=True),
    Entry(_case("max_call:dim=2", scheme="dbr2")),
    Entry(_case("product_put:dim=5"), reference_error=1e-5),
    Entry(_case("swing", scheme="dbr2")),
    Entry(_case("convertible", scheme="dbr2"), reference_error=0.01),
    Entry(_case("autocall", scheme="dbr2"), is_quick=True),
    Entry(_case("cash_dividend", scheme="dbr2")),
    # Boundaries and stationary problems.
    Entry(_case("barrier", scheme="dbr2"), is_quick=True),
    Entry(_case("knock_out_basket:dim=20")),
    Entry(_case("robin_cap:dim=3", scheme="dbr2")),
    Entry(_case("committor:dim=3", scheme="dbr2"), checks_field_error=True),
    Entry(_case("queues:dim=1", scheme="dbr2")),
    Entry(_case("perpetual_put", scheme="dbr2")),
    # Jumps, and processes that u shapes.
    Entry(_case("jump_basket:dim=100")),
    Entry(_case("merton_put", scheme="dbr2"), reference_error=1e-4),
    Entry(_case("bender_zhang:dim=10")),
    Entry(_case("uncertain_volatility:dim=1", scheme="dbr2")),
    # Control.
    Entry(_case("regulator:dim=4")),
    Entry(_case("listed_actions:dim=2", scheme="dbr2")),
    Entry(_case("far_target")),
    Entry(_case("repelling")),
    Entry(_case("quadcopter")),
    Entry(_case("crossing_wells:dim=4")),
    # Means that the check does not give.
    Entry(_case("many_well:dim=32")),
    Entry(_case("funnel:dim=3", scheme="dbr2")),
    Entry(_case("rare_digital", scheme="dbr2"), is_quick=True),
    # What points near x0, and a local search, do not show.
    *(Entry(_case(name)) for name in ("setup_cost", "tariff", "tied_actions", "large_units")),
    *(
        Entry(_case(name))
        for name in ("narrow_dip", "gated_chain", "rare_nonlinear", "rare_update")
    ),
    Entry(_case("earnings_day:dim=6")),
    Entry(_case("local_volatility", scheme="dbr2"), reference_error=1e-3),
    Entry(_case("quiet_state"), checks_field_error=True),
    Entry(_case("stiff_robin")),
    # Few states by default: the same problems, and then some that only a lattice solves.
    *(
        Entry(_case(text))
        for text in (
            *("example2:dim=2", "two_rates_one_asset", "bumps:dim=3", "square_root:dim=2"),
            *("fast_reversion", "autocall", "cash_dividend", "robin_cap:dim=3"),
            *("queues:dim=1", "perpetual_put", "uncertain_volatility:dim=1"),
            *("listed_actions:dim=2", "rare_digital", "european_puts"),
        )
    ),
    Entry(_case("barrier"), is_quick=True),
    Entry(_case("swing"), reference_error=1e-4),
    Entry(_case("put"), reference_error=1e-4),
    Entry(_case("max_call:dim=2"), reference_error=0.004),
    Entry(_case("convertible"), reference_error=0.01),
    Entry(_case("committor:dim=3")),
    Entry(_case("merton_put"), reference_error=1e-4),
    Entry(_case("local_volatility"), reference_error=1e-3),
    Entry(_case("dividend_rate"), reference_error=1e-5, is_quick=True),
    *(
        Entry(_case(name))
        for name in ("logistic", "escape", "growth", "fixation", "ruin_by_jumps", "regulator:dim=2")
    ),
    *(Entry(_case(name)) for name in ("pendulum", "least_time", "tarf", "trading_costs", "smile")),
    Entry(_case("sabr"), reference_error=5e-5),
    Entry(_case("tiny_volatility"), reference_error=1e-8),
    # The long run, by collocation and on a lattice, and then densities.
    *(
        Entry(_case(name))
        for name in (
            *("ring_regulator", "average_queues", "resets", "draining", "regime_regulator"),
            *("ground_state:dim=1", "order_quantity", "lump_dividends"),
        )
    ),
    Entry(_case("saving"), reference_error=1e-3),
    Entry(_case("bistable"), reference_error=2e-6),
    *(Entry(_case(name)) for name in ("swirling_gaussian", "turned_wells")),
    # A family, and the paper's schemes.
    Entry(_case("european_puts", scheme="dbr2")),
    Entry(_case("example1:dim=2", scheme="dbr")),
    Entry(_case("example1:dim=2", scheme="dbdp1")),
    Entry(_case("put:dates=10", scheme="rdbr")),
    # Small sizes, at which a poor model shows sooner.
    *(
        Entry(_case(text, paths=1024, check_paths=1024))
        for text in (
            *("wells:dim=3", "chain:dim=3", "mixture:dim=8", "exchanges:dim=3"),
            *("swirl:dim=3", "products:dim=3", "creases:dim=8"),
        )
    ),
    Entry(_case("ten_years", steps=40, paths=4096, check_paths=4096)),
    Entry(_case("small_ball", steps=8, paths=1024, check_paths=20_000), checks_field_error=True),
    Entry(_case("double_touch", steps=8, paths=1024, check_paths=2048)),
)
