"""Deep backward regression for high-dimensional PDEs, BSDEs and optimal stopping."""

import importlib
from typing import Any

from dbr_jax.boundaries import Absorbing, Confined, Reflecting
from dbr_jax.checking.answer import Bounds
from dbr_jax.config import Config
from dbr_jax.density import Density, load_density, solve_density
from dbr_jax.derivatives.results import Check
from dbr_jax.equation import Equation, Event, Impulses, Jumps, PathPayoff
from dbr_jax.errors import AccuracyWarning, InputError, SolverError
from dbr_jax.expectation import Expectation, expectation
from dbr_jax.family import Family, load_family, solve_family
from dbr_jax.networks import GroupSort
from dbr_jax.paths import Paths
from dbr_jax.processes import Brownian, Controlled, Coupled, Diffusion, GeometricBrownian, Heston
from dbr_jax.residual import residual
from dbr_jax.schemes.scheme import Scheme, Stage
from dbr_jax.sensitivities import Sensitivities, sensitivities
from dbr_jax.simulate import simulate
from dbr_jax.solution import Impulse, Solution, load
from dbr_jax.solve import solve

__version__ = "0.2.0"

__all__ = [
    "Absorbing",
    "AccuracyWarning",
    "Bounds",
    "Brownian",
    "Check",
    "Config",
    "Confined",
    "Controlled",
    "Coupled",
    "Density",
    "Diffusion",
    "Equation",
    "Event",
    "Expectation",
    "Family",
    "GeometricBrownian",
    "GroupSort",
    "Heston",
    "Impulse",
    "Impulses",
    "InputError",
    "Jumps",
    "PathPayoff",
    "Paths",
    "Reflecting",
    "Scheme",
    "Sensitivities",
    "Solution",
    "SolverError",
    "Stage",
    "expectation",
    "load",
    "load_density",
    "load_family",
    "residual",
    "sensitivities",
    "simulate",
    "solve",
    "solve_density",
    "solve_family",
]


def __getattr__(name: str) -> Any:
    if name in ("plot", "problems"):  # Imported on first use, because they are slow to import.
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
