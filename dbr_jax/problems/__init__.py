"""A catalogue of equations with known answers.

>>> from dbr_jax import problems
>>> benchmark = problems.get("hjb", dim=100, strength=20.0)
>>> round(benchmark.reference, 4)
4.3671
"""

import inspect
from collections.abc import Callable
from typing import Any

from dbr_jax.errors import InputError
from dbr_jax.problems.barriers import barrier, knock_out_basket
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.problems.controlled import (
    bounded_forces,
    consumption,
    listed_actions,
    regulator,
    restated,
)
from dbr_jax.problems.coupled import bender_zhang, price_impact
from dbr_jax.problems.decisions import (
    bermudan_swaption,
    callable_note,
    convertible,
    gas_storage,
    plant,
    put_strip,
    storage,
    swing,
)
from dbr_jax.problems.dividends import cash_dividend, escrowed_dividend
from dbr_jax.problems.domains import box_survival, committor, fisher_kpp, reflecting_walls, two_body
from dbr_jax.problems.driver_kinds import (
    discontinuous_driver,
    kinked_driver,
    linear_quadratic,
    long_horizon,
    time_dependent_driver,
)
from dbr_jax.problems.early_exercise import (
    asymmetric_max_call,
    bermudan_basket_put,
    geometric_basket_put,
    max_call,
    perpetual_put,
    product_put,
    put,
    put_greeks,
    put_grid,
)
from dbr_jax.problems.entangled import lorenz, surrogate
from dbr_jax.problems.extremes import (
    huge_volatility,
    mean_reversion,
    put_on_maximum,
    tiny_volatility,
)
from dbr_jax.problems.first_passage import (
    accumulators,
    escape,
    fixation,
    mueller,
    neuron,
    ruin_by_jumps,
)
from dbr_jax.problems.fully_nonlinear import (
    merton_portfolio,
    uncertain_volatility,
    volatility_control,
)
from dbr_jax.problems.held_out import (
    HELD_OUT,
    held_out_a,
    held_out_b,
    held_out_c,
    held_out_d,
    held_out_e,
)
from dbr_jax.problems.hidden_features import (
    gated_chain,
    quiet_state,
    rare_nonlinear,
    rare_update,
    stiff_robin,
)
from dbr_jax.problems.jump_models import jump_basket, merton_call, merton_put
from dbr_jax.problems.many_directions import basket_book, book, chain, mixture, tracker, wells
from dbr_jax.problems.mixed_boundaries import robin_cap
from dbr_jax.problems.mixed_structures import bumps, creases, exchanges, products, swirl
from dbr_jax.problems.nonlinear_pricing import (
    default_risk,
    short_default_risk,
    two_rates,
    two_rates_one_asset,
)
from dbr_jax.problems.optimal_control import far_target, long_wells, quadcopter, repelling
from dbr_jax.problems.paper_examples import example1, example1_authors, example2
from dbr_jax.problems.process_kinds import degenerate, extra_noises, square_root, state_dependent
from dbr_jax.problems.queueing import queues, settled_queue
from dbr_jax.problems.radial import allen_cahn, hjb, sine_gordon, system
from dbr_jax.problems.rare_events import double_touch, rare_digital, small_ball
from dbr_jax.problems.rough_costs import large_units, narrow_dip, setup_cost, tariff, tied_actions
from dbr_jax.problems.rugged_costs import oscillating, rosenbrock
from dbr_jax.problems.sampling_densities import clusters, funnel, many_well
from dbr_jax.problems.soft_maximum import soft_maximum
from dbr_jax.problems.steering import least_time, lockdown, logistic, pendulum, walk_home
from dbr_jax.problems.stiff_processes import fast_reversion, power_spikes
from dbr_jax.problems.stochastic_volatility import (
    heston_book,
    heston_put,
    rough_put,
    sabr,
    sticky_variance,
    ten_years,
)
from dbr_jax.problems.strong_control import crossing_wells, satellite
from dbr_jax.problems.structured_notes import (
    autocall,
    autocall_by_update,
    worst_of,
    worst_of_by_modes,
)
from dbr_jax.problems.term_structures import earnings_day, local_volatility
from dbr_jax.problems.terminal_kinds import constant_terminal, digital, heat, kinked_terminal
from dbr_jax.problems.wealth import annuity, dividend_rate, growth, smile, tarf, trading_costs

__all__ = [
    "HELD_OUT",
    "Benchmark",
    "accumulators",
    "allen_cahn",
    "annuity",
    "asymmetric_max_call",
    "autocall",
    "autocall_by_update",
    "barrier",
    "basket_book",
    "bender_zhang",
    "bermudan_basket_put",
    "bermudan_swaption",
    "book",
    "bounded_forces",
    "box_survival",
    "bumps",
    "callable_note",
    "cash_dividend",
    "chain",
    "clusters",
    "committor",
    "constant_terminal",
    "consumption",
    "convertible",
    "creases",
    "default_risk",
    "degenerate",
    "digital",
    "discontinuous_driver",
    "dividend_rate",
    "double_touch",
    "escape",
    "escrowed_dividend",
    "example1",
    "example1_authors",
    "example2",
    "exchanges",
    "extra_noises",
    "far_target",
    "fast_reversion",
    "fisher_kpp",
    "fixation",
    "funnel",
    "geometric_basket_put",
    "get",
    "growth",
    "heat",
    "held_out_a",
    "held_out_b",
    "held_out_c",
    "held_out_d",
    "held_out_e",
    "heston_book",
    "heston_put",
    "hjb",
    "huge_volatility",
    "jump_basket",
    "kinked_driver",
    "kinked_terminal",
    "knock_out_basket",
    "least_time",
    "linear_quadratic",
    "listed_actions",
    "lockdown",
    "logistic",
    "long_horizon",
    "long_wells",
    "lorenz",
    "many_well",
    "max_call",
    "mean_reversion",
    "merton_call",
    "merton_portfolio",
    "merton_put",
    "mixture",
    "mueller",
    "names",
    "neuron",
    "pendulum",
    "perpetual_put",
    "plant",
    "power_spikes",
    "price_impact",
    "product_put",
    "products",
    "put",
    "put_greeks",
    "put_grid",
    "put_on_maximum",
    "put_strip",
    "quadcopter",
    "crossing_wells",
    "satellite",
    "oscillating",
    "rosenbrock",
    "queues",
    "rare_digital",
    "reflecting_walls",
    "regulator",
    "repelling",
    "restated",
    "robin_cap",
    "ruin_by_jumps",
    "rough_put",
    "sabr",
    "settled_queue",
    "short_default_risk",
    "sine_gordon",
    "small_ball",
    "smile",
    "soft_maximum",
    "setup_cost",
    "tarf",
    "tariff",
    "tied_actions",
    "large_units",
    "narrow_dip",
    "earnings_day",
    "local_volatility",
    "gated_chain",
    "stiff_robin",
    "quiet_state",
    "rare_nonlinear",
    "rare_update",
    "gas_storage",
    "square_root",
    "state_dependent",
    "sticky_variance",
    "storage",
    "surrogate",
    "swing",
    "swirl",
    "system",
    "ten_years",
    "time_dependent_driver",
    "tiny_volatility",
    "tracker",
    "trading_costs",
    "two_body",
    "two_rates",
    "two_rates_one_asset",
    "uncertain_volatility",
    "volatility_control",
    "walk_home",
    "wells",
    "worst_of",
    "worst_of_by_modes",
]

_CATALOGUE: tuple[Callable[..., Benchmark], ...] = (
    example1,
    example1_authors,
    example2,
    hjb,
    allen_cahn,
    sine_gordon,
    system,
    default_risk,
    two_rates,
    two_rates_one_asset,
    heat,
    kinked_terminal,
    digital,
    constant_terminal,
    kinked_driver,
    discontinuous_driver,
    time_dependent_driver,
    long_horizon,
    linear_quadratic,
    state_dependent,
    degenerate,
    extra_noises,
    square_root,
    max_call,
    product_put,
    put,
    geometric_basket_put,
    bermudan_basket_put,
    held_out_a,
    held_out_b,
    held_out_c,
    held_out_d,
    held_out_e,
    book,
    basket_book,
    chain,
    mixture,
    tracker,
    wells,
    exchanges,
    swirl,
    bumps,
    products,
    creases,
    asymmetric_max_call,
    sticky_variance,
    ten_years,
    heston_book,
    heston_put,
    cash_dividend,
    escrowed_dividend,
    tiny_volatility,
    huge_volatility,
    put_on_maximum,
    mean_reversion,
    barrier,
    knock_out_basket,
    box_survival,
    reflecting_walls,
    fisher_kpp,
    committor,
    two_body,
    merton_call,
    merton_put,
    jump_basket,
    bender_zhang,
    price_impact,
    uncertain_volatility,
    merton_portfolio,
    volatility_control,
    short_default_risk,
    long_wells,
    repelling,
    far_target,
    quadcopter,
    crossing_wells,
    satellite,
    oscillating,
    rosenbrock,
    many_well,
    funnel,
    clusters,
    surrogate,
    lorenz,
    queues,
    settled_queue,
    small_ball,
    rare_digital,
    double_touch,
    fast_reversion,
    power_spikes,
    rough_put,
    sabr,
    autocall,
    worst_of,
    perpetual_put,
    put_grid,
    swing,
    storage,
    plant,
    convertible,
    callable_note,
    put_strip,
    bermudan_swaption,
    autocall_by_update,
    worst_of_by_modes,
    restated,
    regulator,
    consumption,
    bounded_forces,
    listed_actions,
    robin_cap,
    soft_maximum,
    setup_cost,
    tariff,
    tied_actions,
    large_units,
    narrow_dip,
    earnings_day,
    local_volatility,
    gated_chain,
    stiff_robin,
    quiet_state,
    rare_nonlinear,
    rare_update,
    gas_storage,
    pendulum,
    least_time,
    walk_home,
    logistic,
    lockdown,
    escape,
    ruin_by_jumps,
    fixation,
    mueller,
    accumulators,
    neuron,
    dividend_rate,
    growth,
    trading_costs,
    annuity,
    tarf,
    smile,
)
_FACTORIES = {factory.__name__: factory for factory in _CATALOGUE}


def names() -> tuple[str, ...]:
    """The names that `get` accepts."""
    return tuple(_FACTORIES)


def get(name: str, **parameters: Any) -> Benchmark:
    """Build the problem called `name`. Parameters that are left out keep their defaults."""
    if name not in _FACTORIES:
        raise InputError(f"unknown problem {name!r}; the known ones are {', '.join(names())}")
    factory = _FACTORIES[name]
    accepted = inspect.signature(factory).parameters
    for parameter in parameters:
        if parameter not in accepted:
            raise InputError(
                f"problem {name!r} has no parameter `{parameter}`; "
                f"it takes {', '.join(accepted) or 'none'}"
            )
    return factory(**parameters)
