"""What the commands on random problems share: their flags, and the settings of each draw."""

from collections.abc import Iterator

import numpy as np

from dbr_jax.errors import InputError
from experiments.harness.options import Options, Settings

_STARVE_EVERY = 3
_FEW = {"paths": (64, 128, 256, 512), "steps": (3, 4, 6, 8)}


def add_draw_flags(options: Options, noun: str) -> None:
    options.add_integer("draws", 100, f"How many {noun}s.")
    options.add_integer("first", 0, f"The index of the first {noun}.", least=0)
    options.add_integer(f"{noun}_seed", 0, f"The seed of the {noun}s.", least=0)
    options.add_switch("starve", False, "Give every third draw too few paths or too few steps.")


def draw_settings(options: Options) -> Iterator[tuple[int, Settings]]:
    """Each draw's index, and its arguments of `Config`."""
    settings, seeds = options.single_setting(), options.seeds()
    if len(seeds) > 1:
        raise InputError("each draw is solved once, so this takes no --runs")
    for index in range(options.first, options.first + options.draws):
        is_starved = options.starve and index % _STARVE_EVERY == 0
        yield index, settings | (_too_few(index) if is_starved else {}) | {"seed": seeds[0] + index}


def _too_few(index: int) -> Settings:
    name = list(_FEW)[index // _STARVE_EVERY % len(_FEW)]
    return {name: int(np.random.default_rng(index).choice(_FEW[name]))}
