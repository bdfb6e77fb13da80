"""The solver's routes, inputs and corrections: what each is there for, and how to switch it off."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

from dbr_jax.runtime.randomness import draw_normals
from experiments.gate.cases import Entry
from experiments.harness.cases import Case

_NEVER = 1e20  # A threshold that nothing reaches, and that float32 can still multiply.


class Mechanism(NamedTuple):
    """
    Attributes:
        entry: A problem that needs it.
        replaced: For some names within `dbr_jax`, what takes their place.
    """

    entry: Entry
    replaced: dict[str, Any]

    @contextlib.contextmanager
    def switched_off(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for name, replacement in self.replaced.items():
                stack.enter_context(mock.patch(f"dbr_jax.{name}", replacement))
            yield


def _giving(result: Any) -> Callable[..., Any]:
    return lambda *given: result


def _passing(index: int) -> Callable[..., Any]:
    return lambda *given: given[index]


def _on(text: str, name: str, replacement: Any, **settings: object) -> Mechanism:
    return Mechanism(Entry(Case.parse(text).using(**settings)), {name: replacement})


def _on_dbr2(text: str, name: str, replacement: Any) -> Mechanism:
    return _on(text, name, replacement, scheme="dbr2")


def _on_small(text: str, name: str, replacement: Any) -> Mechanism:
    return _on(text, name, replacement, paths=1024, check_paths=1024)


_NONE, _NOTHING = _giving(None), _giving([])
MECHANISMS = {
    # Routes.
    "lattice": _on("barrier", "solving.routes._suits_lattice", _giving(False)),
    "whole_paths": _on("lorenz:dim=6", "sizes.turns._Turn.is_for_whole_paths", _giving(False)),
    "single_index": _on("example1:dim=100", "planning.single_index.applies", _giving(False)),
    "relative_iteration": _on_dbr2("queues:dim=1", "sizes.relative_iteration._USUAL_STEPS", 10**9),
    # What the model is built on.
    "tensor_products": _on("heston_book:assets=2", "planning.basis._tensor_products", _NOTHING),
    "boundary_layers": _on("box_survival:dim=5", "planning.basis._MOST_IN_LAYER", 0),
    "soft_maxima": _on("soft_maximum:dim=20", "planning.structure._group", _NOTHING),
    "products": _on_small("products:dim=3", "planning.structure._plane", _NOTHING),
    "source_input": _on("rippled_cost", "planning.basis._given", _NOTHING),
    "bisectors": _on_small("chain:dim=3", "planning.directions.fan", lambda lines, *_: lines[:0]),
    "steep_directions": _on_dbr2("plant", "planning.basis._STEEP", _NEVER),
    "turning_directions": _on_small("swirl:dim=3", "schemes.dbr2.transported", _passing(0)),
    "crowded_knots": _on_dbr2("put", "regression.knots._NARROWEST", 1.0),
    "knots_beside_jumps": _on_dbr2("merton_call", "regression.knots._NARROWINGS", 0),
    "own_splines": _on("basket_book:size=12", "planning.books.own_ridges", _NONE),
    "logarithmic_scale": _on("rare_nonlinear", "sizes.explorer.Compression", _NONE),
    "discrete_states": _on_dbr2("autocall", "sizes.plans.find_modes", _NONE),
    "trained_constants": _on("clusters:dim=8", "sizes.whole_paths.find_constants", _NOTHING),
    "gauss_newton": _on_dbr2("european_puts", "sizes.plans._newton_weights", _giving(0)),
    # Where the base paths go.
    "tails": Mechanism(
        Entry(Case.parse("kinked_terminal:dim=2").using(scheme="dbr2"), checks_tails=True),
        {"sizes.explorer._MOST_DIRECTIONS": 0},
    ),
    "quiet_states": _on("quiet_state", "sizes.plans.start_spread", _NONE),
    "heated_paths": _on("crossing_wells:dim=4", "sizes.explorer.Explorer.heat", _giving(1.0)),
    "tilted_paths": _on("rare_nonlinear", "checking.rare_events.find_paths", _NONE),
    "best_path": _on("far_target", "sizes.plans.find_optima", _NONE),
    # The step and its labels.
    "simpson": _on("example2:dim=8", "planning.profile._FAST_SOURCE", math.inf),
    "samples_at_a_crest": _on("example2:dim=8", "stepping.generator._STRAY", _NEVER),
    "latin_hypercube": _on(
        "oscillating:dim=20",
        "sampling.quadrature._latin_normals",
        lambda layout, shape, key: draw_normals(layout, key, shape),
    ),
    "likelihood_ratio": _on(
        "discontinuous_driver:dim=10",
        "schemes.likelihood_ratio._missed",
        lambda dynamics, t, h, start, *_: 0 * start.u.gradient,
    ),
    "common_rate": _on("example1:dim=100", "stepping.generator._EXPLICIT_RATE", 0.0),
    "secant_steps": _on("far_target", "stepping.generator._SECANT_STEPS", 1),
    "taming": _on_dbr2("funnel:dim=3", "stepping.generator._TAMING", _NEVER),
    "trusted_push": _on_dbr2("funnel:dim=3", "stepping.generator._within_trust", _passing(4)),
    "weights_by_drift": _on("repelling", "regression.emphasis._USUAL_DRIFTS", _NEVER),
    "transients": _on("stiff_robin", "planning.grid.with_transients", _passing(0)),
    "early_steps": _on_dbr2("tiny_volatility", "planning.grid._FIRST_STEP", _NEVER),
    "stop_at_kinks": _on("default_risk:dim=100", "sizes.refinement.FEW_DIRECTIONS", math.inf),
    # The check, and the other estimates of y0.
    "spherical_rule": _on("book:dim=40", "sizes.check_sizes._SPHERICAL", range(0)),
    "even_particles": _on_dbr2(
        "two_rates_one_asset",
        "checking.particles.lattice",
        lambda random, shape: random.normal(size=shape),
    ),
    "resampling_by_slope": _on("example1:dim=100", "checking.sweeps._LEAST_INTEREST", 1e3),
    "damped_correction": _on("bender_zhang:dim=10", "checking.value._damped", _passing(0)),
    "fewer_dates": _on_dbr2("put", "solving.one_pass._LEAST_TO_THIN", math.inf),
    "plain_mean": _on("basket_book:size=12", "checking.plain.solve", _giving((None, 0.0))),
    "rare_paths": _on_dbr2("rare_digital", "checking.rare_events.solve", _NONE),
    "cole_hopf": _on("many_well:dim=32", "solving.other_estimates.guided", _NONE),
    "annealing": _on_dbr2("funnel:dim=3", "checking.annealing.solve", _giving((None, 0.0))),
    # The lattice.
    "cell_means": _on("two_rates_one_asset", "lattice.backward._LEAST_SAMPLES", math.inf),
    "damped_steps": _on("put", "lattice.times._DAMPED", 0),
}
